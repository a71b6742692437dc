"""Gives a `custom_vjp` function a forward rule, which is the transpose of its own.

Every derivative of a solve starts from a forward one, and JAX has none for such a function.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from .checks import contains, within
from .closures import Closed, Evaluator
from .interpreter import AnyJaxpr, merge
from .origin import from_library, origin


def has_reverse_rule(eqn: JaxprEqn) -> bool:
    """Equinox gives its loops such rules only to save memory, so their bodies will do."""
    if eqn.primitive.name != "custom_vjp_call":
        return False
    body = eqn.params["call_jaxpr"]
    return not from_library(body) and "equinox" not in origin(body).partition(" at ")[2]


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


class _FollowsRules(Evaluator):
    def opens(self, eqn: JaxprEqn) -> bool:
        return has_reverse_rule(eqn)

    def call(self, eqn: JaxprEqn, body: AnyJaxpr, args: list[Any]) -> Sequence[Any]:
        if has_reverse_rule(eqn):
            return with_forward_rule(eqn, *args)
        return self.run(body, args) if within(eqn, self.opens) else self.primitive(eqn, args)

    def primitive(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        """Loops and branches are bound again with their bodies rewritten."""
        if not within(eqn, self.opens):
            return super().primitive(eqn, args)

        def rewritten(x: Any) -> Any:
            if type(x) is tuple:  # The branches of a `cond`.
                return tuple(map(rewritten, x))
            if not hasattr(x, "eqns"):
                return x
            body: Any = x
            return jax.make_jaxpr(lambda *xs: self.run(body, xs))(*body.in_avals)

        params = {name: rewritten(x) for name, x in eqn.params.items()}
        return super().primitive(eqn.replace(params=params), args)


def by_rules(function: Closed) -> Callable[..., Any]:
    """The function, with a forward rule for each `custom_vjp` function in it."""
    has_rules = contains(function.jaxpr, has_reverse_rule)
    return functools.partial(function, by=_FollowsRules() if has_rules else None)


def with_forward_rule(eqn: JaxprEqn, *args: Array) -> list[Array]:
    """The results of this call of a `custom_vjp` function."""
    body = eqn.params["call_jaxpr"]

    @jax.custom_jvp
    def function(*args: Array) -> list[Array]:
        return Evaluator().run(body, args)

    def pushed(marks: list[bool], primals: list[Array], tangents: list[Array]) -> list[Array]:
        def original(*moving: Array) -> list[Array]:
            return list(
                filter(_is_inexact, Evaluator().primitive(eqn, merge(primals, marks, moving)))
            )

        results, pull = jax.vjp(original, *(x for x, m in zip(primals, marks, strict=True) if m))
        try:
            return jax.linear_transpose(pull, results)(tuple(tangents))[0]
        except (AssertionError, NotImplementedError, ValueError) as error:
            raise NotImplementedError(
                f"The `custom_vjp` rule of {origin(body)} is not linear in its cotangent, or has a "
                "`while_loop`, so a solve cannot use it. Give that function a `custom_jvp` rule, "
                "or call it outside and pass its result in `args`."
            ) from error

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        marks = [_is_inexact(d) and not isinstance(d, SymbolicZero) for d in tangents]
        given = list(primals), [d for d, m in zip(tangents, marks, strict=True) if m]
        # The rule may call the function itself, which a higher derivative has to differentiate.
        params: list[Array] = []
        rule = Closed(functools.partial(pushed, marks), given, params)
        results, moved = function(*primals), by_rules(rule)(params, *given)
        zeros = [np.zeros(x.shape, jax.dtypes.float0) for x in results]
        return results, merge(zeros, list(map(_is_inexact, results)), moved)

    return function(*args)
