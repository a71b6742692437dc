"""Errors that point at the user's own line."""

from typing import Any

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
