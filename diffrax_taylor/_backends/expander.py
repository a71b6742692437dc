"""Chooses a backend for a vector field and runs code on it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax

from .._graph.field import Field, trace_field
from .._graph.nodes import reachable
from . import xla
from .engine import Engine
from .native import call
from .native.ir import NotNativeError

Backend = Literal["auto", "llvm", "xla", "jet"]

# Scalar operations up to which a field is split into scalars. XLA compiles them more slowly.
_MAX_SCALARS_NATIVE = 2000
_MAX_SCALARS_XLA = 120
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

    def _suits_native(self) -> bool:
        products = [node for node in reachable(self.field.outputs) if node.op == "dot_general"]
        return all(arg.size <= _MAX_MATRIX_NATIVE for node in products for arg in node.args)

    def run(self, function: Callable[..., Any], *args: Any, differentiable: bool = False) -> Any:
        """`function(engine, *args)`, as one native call where that is possible."""
        if self.backend == "llvm" or (self.backend == "auto" and self._suits_native()):
            scalar = self.field.cost <= _MAX_SCALARS_NATIVE
            program = self.field.scalar_program if scalar else self.field.array_program
            target = call.Target(program, self.rows, scalar, self._portable, self.backend == "llvm")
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
