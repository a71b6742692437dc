"""The arrays of a solve in double-double, each with a last axis for its two parts."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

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
