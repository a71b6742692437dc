"""Chooses a backend for a vector field and runs code on it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax
import jax.core
import numpy as np

from .._graph.field import Field, trace_field
from .._graph.nodes import Node, reachable
from . import xla
from .engine import Engine
from .native import call
from .native.ir import NotNativeError

Backend = Literal["auto", "llvm", "xla", "jet"]

# Scalar operations up to which a field is split into scalars. XLA compiles them more slowly.
_MAX_SCALARS_NATIVE = 2000
_MAX_SCALARS_XLA = 120
_MIN_DENSE = 128
_MAX_MATRIX_NATIVE = 1 << 18  # Elements. XLA's threaded products win on larger matrices.


def check_backend(backend: Any) -> None:
    if not (isinstance(backend, str) and backend in get_args(Backend)):
        choices = ", ".join(map(repr, get_args(Backend)))
        raise ValueError(f"Unknown backend {backend!r}. Choose one of {choices}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Expander:
    """Expands one field, to at most `rows` orders past the state."""

    field: Field
    rows: int
    backend: Backend
    function: Callable[..., Any] | None = None  # The field itself, for "jet".

    def _portable(self, reversible: bool) -> Engine:
        if self.function is not None:
            from . import jet

            return jet.engine(self.function, self.rows)
        small = self.field.cost <= _MAX_SCALARS_XLA
        program = self.field.scalar_program if small else self.field.array_program
        return xla.engine(program, self.rows, reversible)

    def _factors(self) -> list[Node]:
        products = [node for node in reachable(self.field.outputs) if node.op == "dot_general"]
        return [arg for node in products for arg in node.args]

    def _is_dense(self) -> bool:
        """Whether most of the work is in matrices, which are faster whole than split."""
        sizes = (x.size if x.value is None else np.count_nonzero(x.value) for x in self._factors())
        return sum(int(size) for size in sizes if size >= _MIN_DENSE) > self.field.cost / 2

    def _suits_native(self) -> bool:
        return all(x.size <= _MAX_MATRIX_NATIVE for x in self._factors())

    def run(self, function: Callable[..., Any], *args: Any, differentiable: bool = False) -> Any:
        """`function(engine, *args)`, as one native call where that is possible."""
        if self.backend == "llvm" or (self.backend == "auto" and self._suits_native()):
            small = self.field.cost <= _MAX_SCALARS_NATIVE
            scalar = small and not self._is_dense()
            program = self.field.scalar_program if scalar else self.field.array_program
            required = self.backend == "llvm"
            target = call.Target(program, self.rows, scalar, small, self._portable, required)
            try:
                return call.run(target, function, args)
            except NotNativeError as error:
                if self.backend == "llvm":
                    raise NotImplementedError(
                        f'backend="llvm" cannot compile this problem: {error}. '
                        'Use backend="auto" or backend="xla".'
                    ) from None
        return function(self._portable(differentiable), *args)


def prepare(
    function: Callable[[Any, Any], tuple[Any, Sequence[Any]]],
    size: int,
    dtype: Any,
    rows: Callable[[int], int],
    backend: Backend,
    simplify: bool = True,
) -> tuple[Expander, list[Any]]:
    """An expander for `function(t, y) -> (y′, event conditions)`, and its parameters' values.

    `rows` gives the orders needed, from the number of switches.
    """
    t, y = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size,), dtype)
    field, params = trace_field(function, t, y, rows(1), simplify)
    if backend != "jet":
        return Expander(field, rows(field.switches), backend), params
    if field.switches:
        raise NotImplementedError(
            'backend="jet" cannot locate kinks, switches or events, and this problem has some. '
            'Use backend="auto".'
        )
    closed = jax.make_jaxpr(lambda t, y: function(t, y)[0])(t, y)
    plain = functools.partial(_evaluate, closed.jaxpr)
    return Expander(field, rows(0), backend, plain), list(closed.consts)


def _evaluate(jaxpr: Any, t: Any, y: Any, params: Sequence[Any]) -> Any:
    return jax.core.eval_jaxpr(jaxpr, params, t, y)[0]
