"""The one walk over a jaxpr. Subclasses say what a value is and what each primitive does to it."""

import abc
import collections
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .indexing import Params

V = TypeVar("V")
AnyJaxpr = Jaxpr | ClosedJaxpr

# Primitives that only call a jaxpr.
_CALLS = frozenset(
    """call checkpoint closed_call core_call custom_jvp_call custom_vjp_call eval_jaxpr jit
    remat2""".split()
)


def opened(jaxpr: AnyJaxpr) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def callee(eqn: JaxprEqn) -> AnyJaxpr | None:
    """The jaxpr that `eqn` calls, if that is all it does."""
    if eqn.primitive.name not in _CALLS:
        return None
    return eqn.params["jaxpr"] if "jaxpr" in eqn.params else eqn.params["call_jaxpr"]


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, traced once however often it is called. Native code holds a long one once too.

    It is for parts of a step, so natively a failed `equinox.error_if` in it gives NaN.
    """

    def taylor_subroutine(*args: Any) -> Any:
        return function(*args)

    return jax.jit(taylor_subroutine)


def rarely(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `subroutine` that few solves spend time in. Native code for a long one is not optimised."""

    def taylor_rare_subroutine(*args: Any) -> Any:
        return function(*args)

    return jax.jit(taylor_rare_subroutine)


def is_rare(eqn: JaxprEqn) -> bool:
    return eqn.params.get("name") == "taylor_rare_subroutine"


def is_subroutine(eqn: JaxprEqn) -> bool:
    return eqn.params.get("name") == "taylor_subroutine" or is_rare(eqn)


def read_through(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks the body of a `custom_jvp` function whose series come from that body, not its rule."""

    def taylor_read_through(*args: Any) -> Any:
        return function(*args)

    return jax.jit(taylor_read_through)


def is_read_through(eqn: JaxprEqn) -> bool:
    return eqn.params.get("name") == "taylor_read_through"


def needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that lead to an output or have an effect."""
    wanted, kept = {id(atom) for atom in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or any(id(var) in wanted for var in eqn.outvars):
            wanted.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def scan_operands(params: Params, args: Sequence[V]) -> tuple[list[V], list[V], list[V]]:
    """A `scan`'s operands as its constants, its carry and those that it scans over."""
    if "ft_in" in params:
        consts, carried, _ = (len(part) for part in params["ft_in"].unpack())
    else:
        consts, carried = params["num_consts"], params["num_carry"]
    end = consts + carried
    return list(args[:consts]), list(args[consts:end]), list(args[end:])


def while_operands(params: Params, args: Sequence[V]) -> tuple[list[V], list[V], list[V]]:
    """A `while`'s operands as the constants of its test, those of its body, and its carry."""
    tests, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return list(args[:tests]), list(args[tests:end]), list(args[end:])


def partial_jvp(
    function: Callable[[list[Any]], Any],
    primals: Sequence[Any],
    varied: Sequence[bool],
    tangents: Sequence[Any],
) -> tuple[Any, Any]:
    """`jax.jvp` of a function of a list, along the entries marked in `varied`."""
    moving = [x for x, v in zip(primals, varied, strict=True) if v]
    return jax.jvp(lambda *xs: function(merge(primals, varied, xs)), moving, list(tangents))


def merge(values: Sequence[V], marked: Sequence[bool], others: Sequence[V]) -> list[V]:
    """`values`, with `others` in the marked places."""
    given = iter(others)
    return [next(given) if mark else x for x, mark in zip(values, marked, strict=True)]


class Interpreter(abc.ABC, Generic[V]):
    """Evaluates jaxprs on values of type `V`."""

    @abc.abstractmethod
    def constant(self, value: Any, aval: ShapedArray) -> V:
        """A literal, or a value that the jaxpr closed over."""

    @abc.abstractmethod
    def primitive(self, eqn: JaxprEqn, args: list[V]) -> Sequence[V]:
        """The results of an equation that is not a call."""

    def call(self, eqn: JaxprEqn, body: AnyJaxpr, args: list[V]) -> Sequence[V]:
        return self.run(body, args)

    def shared(self, value: V) -> V:
        """What to keep of a value that is used more than once."""
        return value

    def equation(self, eqn: JaxprEqn, args: list[V], last: Sequence[bool]) -> Sequence[V]:
        """The results of any equation. `last` marks the operands that nothing uses after it."""
        body = callee(eqn)
        return self.primitive(eqn, args) if body is None else self.call(eqn, body, args)

    def run(self, closed: AnyJaxpr, args: Sequence[V]) -> list[V]:
        jaxpr, values = opened(closed), {}
        equations = needed(jaxpr)
        uses = collections.Counter(map(id, jaxpr.outvars))
        uses.update(id(atom) for eqn in equations for atom in eqn.invars)

        def define(variables: Sequence[Any], results: Sequence[V]) -> None:
            for var, x in zip(variables, results, strict=True):
                values[var] = self.shared(x) if uses[id(var)] > 1 else x

        def read(atom: Any) -> V:
            aval = atom.aval
            return self.constant(atom.val, aval) if isinstance(atom, Literal) else values[atom]

        pairs: Any = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
        define(jaxpr.constvars, [self.constant(value, var.aval) for value, var in pairs])
        define(jaxpr.invars, args)
        for eqn in equations:
            last = [uses[id(atom)] == 1 for atom in eqn.invars]
            uses.subtract(map(id, eqn.invars))
            define(eqn.outvars, self.equation(eqn, [read(atom) for atom in eqn.invars], last))
        return [read(atom) for atom in jaxpr.outvars]
