"""Errors that point at the user's own line."""

from typing import Any

from .._jaxpr.approximations import find_approximation
from .._jaxpr.interpreter import AnyJaxpr, opened
from .._jaxpr.origin import users_line
from .._jaxpr.primitives import UNKNOWN


class UnsupportedPrimitiveError(NotImplementedError):
    """The vector field applies, to t or y, an operation that has no Taylor series rule."""


def line_of(source: Any) -> str:
    """A node's source is its traceback, and the source of the call that it lies in."""
    tracebacks = []
    while source:
        traceback, source = source
        tracebacks.append(traceback)
    return users_line(tracebacks)


def refusal(op: str, source: Any, reason: str) -> UnsupportedPrimitiveError:
    return UnsupportedPrimitiveError(
        f"The vector field applies `{op.removesuffix(UNKNOWN)}` to a value that depends on t or y, "
        f"at {line_of(source)}, and there is no Taylor series rule for it. {reason} Write it with "
        "other JAX operations, wrap it in a `jax.custom_jvp`, or call "
        "`diffrax_taylor.register_rule`."
    )


def refuse_approximations(jaxpr: AnyJaxpr, moving: int) -> None:
    """For a function that runs in double-double, of which so many last operands are t and y."""
    count = len(opened(jaxpr).invars)
    if found := find_approximation(jaxpr, [i >= count - moving for i in range(count)]):
        raise UnsupportedPrimitiveError(
            f"This problem cannot be solved in double-double: JAX's `{found[0]}` is built to give "
            f"16 digits and no more, at {users_line(found[1])}. Write it with other operations, "
            "or leave `precision` out."
        )
