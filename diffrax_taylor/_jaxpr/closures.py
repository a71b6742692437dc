"""Separates a function from the traced values that it closes over, and rewrites it on the way."""

import contextlib
import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from .checks import contains, is_error_check, within
from .interpreter import AnyJaxpr, Interpreter, opened
from .origin import from_library

T = TypeVar("T")


class Evaluator(Interpreter[Any]):
    """Runs the equations that are needed, as JAX code. Calls are opened where `opens` says so."""

    _site: JaxprEqn | None = None  # The call into a library whose body is being run.

    def located(self, eqn: JaxprEqn) -> contextlib.AbstractContextManager[Any]:
        """Gives the equations that are traced inside it the user's source line for `eqn`."""
        return source_info_util.user_context((self._site or eqn).source_info.traceback)

    def opens(self, eqn: JaxprEqn) -> bool:
        return False

    def constant(self, value: Any, aval: Any) -> Any:
        return value

    def call(self, eqn: JaxprEqn, body: AnyJaxpr, args: list[Any]) -> Sequence[Any]:
        if not (self.opens(eqn) or (eqn.primitive.name == "jit" and contains(body, self.opens))):
            return self.primitive(eqn, args)
        outer, self._site = self._site, self._site or (eqn if from_library(body) else None)
        results, self._site = self.run(body, args), outer
        return results

    def primitive(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        with self.located(eqn), eqn.ctx.manager:
            results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
        return results if eqn.primitive.multiple_results else [results]


class ErrorsAsNan(Evaluator):
    """Gives NaN where `equinox.error_if` would raise, which needs no call to Python."""

    def opens(self, eqn: JaxprEqn) -> bool:
        return within(eqn, is_error_check)

    def primitive(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        if not is_error_check(eqn):
            return super().primitive(eqn, args)
        passed = self.run(eqn.params["branches"][0], args[1:])
        return [jnp.where(args[0] > 0, np.nan, x) if eqx.is_inexact_array(x) else x for x in passed]


class Closed:
    """A function of arrays whose traced constants have been moved to a list of parameters."""

    def __init__(
        self, function: Callable[..., Any], types: Sequence[Any], params: list[Array]
    ) -> None:
        """Appends to `params` those that are not yet in it."""
        closed, self._shapes, self._static = eqx.filter_make_jaxpr(lambda xs: function(*xs))(types)
        jaxpr, self._known, self._places = opened(closed), {}, {}
        self.jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        for i, const in enumerate(closed.consts):
            if not isinstance(const, jax.core.Tracer):
                self._known[i] = const
            elif (place := next((j for j, x in enumerate(params) if x is const), None)) is None:
                self._places[i] = len(params)
                params.append(const)
            else:
                self._places[i] = place

    def constants(self, params: Sequence[Array]) -> list[Array]:
        """The jaxpr's first operands."""
        given = self._known | {i: params[place] for i, place in self._places.items()}
        return [given[i] for i in range(len(given))]

    def __call__(self, params: Sequence[Array], *args: Any, by: Evaluator | None = None) -> Any:
        consts, leaves = self.constants(params), jax.tree.leaves(args)
        if by is None:
            results = jax.core.eval_jaxpr(self.jaxpr, [], *consts, *leaves)
        else:
            results = by.run(self.jaxpr, [*consts, *leaves])
        return eqx.combine(jax.tree.structure(self._shapes).unflatten(results), self._static)

    @property
    def parts(self) -> list[Any]:
        """All that it is made of, for `digest`."""
        results = jax.tree.structure(self._shapes)
        return [self.jaxpr, *self._known.values(), [*self._places.items()], results]


def digest(jaxprs: Any, addresses: bool = False) -> bytes:
    """Of a jaxpr, or of a list with some in it.

    Without the `addresses` of the functions in them, two traces of the same code are equal.
    """
    hashed = hashlib.sha256()

    def write(x: str | bytes) -> None:
        if isinstance(x, str):
            x = (x if addresses else re.sub(r"0x[0-9a-f]+", "", x)).encode()
        hashed.update(x + b"\0")

    _describe(write, jaxprs)
    return hashed.digest()


def _describe(write: Callable[[str | bytes], None], x: Any) -> None:
    if hasattr(x, "f_transformed"):  # A custom rule, which prints only its name.
        write(f"{x!r} {id(x):#x}")
    elif hasattr(x, "eqns"):
        jaxpr, numbers = opened(x), {}

        def names(atoms: Sequence[Any]) -> list[Any]:
            return [
                a.val if isinstance(a, Literal) else (numbers.setdefault(a, len(numbers)), a.aval)
                for a in atoms
            ]

        _describe(write, [getattr(x, "consts", ()), names([*jaxpr.constvars, *jaxpr.invars])])
        for eqn in jaxpr.eqns:
            params = sorted(eqn.params.items())
            _describe(write, [eqn.primitive.name, names([*eqn.invars, *eqn.outvars]), params])
        _describe(write, names(jaxpr.outvars))
    elif isinstance(x, (list, tuple)):
        for item in x:
            _describe(write, item)
    elif isinstance(x, jax.core.Tracer):
        write(repr(x.aval))
    elif hasattr(x, "__array__") and isinstance(x.dtype, np.dtype):
        write(np.asarray(x).tobytes())
    else:
        write(repr(x))


def pruned(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, without the work whose results are not used."""
    params: list[Array] = []
    return Closed(function, args, params)(params, *args, by=Evaluator())
