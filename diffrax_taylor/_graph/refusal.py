"""Errors that point at the user's own line."""

from .._jaxpr.origin import users_line
from .nodes import Node


class UnsupportedPrimitiveError(NotImplementedError):
    """The vector field applies, to t or y, an operation that has no Taylor series rule."""


def line_of(node: Node) -> str:
    """A node's source is its traceback, and the source of the call that it lies in."""
    tracebacks, source = [], node.source
    while source:
        traceback, source = source
        tracebacks.append(traceback)
    return users_line(tracebacks)


def refusal(node: Node, reason: str) -> UnsupportedPrimitiveError:
    return UnsupportedPrimitiveError(
        f"The vector field applies `{node.op}` to a value that depends on t or y, at "
        f"{line_of(node)}, and there is no Taylor series rule for it. {reason} Write it with other "
        "JAX operations, wrap it in a `jax.custom_jvp`, or call `diffrax_taylor.register_rule`."
    )
