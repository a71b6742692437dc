"""The arrays of a solve in double-double, each with a last axis for its two parts."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._backends.expander import Expander
from .._compiler import kernel
from .._compiler.ir import NotNativeError
from .._graph.refusal import UnsupportedPrimitiveError

T = TypeVar("T")


def _has_parts(x: Any) -> bool:
    return jnp.result_type(x) in (np.float64, np.complex128)


def widened(tree: T) -> T:
    """With low parts of zero."""

    def one(x: Any) -> Any:
        if isinstance(x, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct((*x.shape, 2), x.dtype)
        return jnp.stack([x, jnp.zeros_like(x)], -1) if _has_parts(x) else x

    return jax.tree.map(one, tree)


def part(tree: T, which: int) -> T:
    """The high parts for 0, and the low parts for 1."""
    return jax.tree.map(lambda x: x[..., which] if _has_parts(x) else x, tree)


def run_wide(expander: Expander, function: Callable[..., T], *args: Any, long: bool = False) -> T:
    """`function(form, *args)` in double-double, which only native code can keep exact."""
    try:
        return kernel.run(function, args, expander.options(long=long, wide=True))
    except NotNativeError as error:
        raise UnsupportedPrimitiveError(
            f"This problem cannot be solved in double-double: {expander.obstacle(error)}. Write it "
            "with other operations, or leave `precision` out."
        ) from None
