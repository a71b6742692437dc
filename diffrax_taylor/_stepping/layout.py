"""Pytrees of arrays as one real vector, and back."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree, PyTreeDef

from .._jaxpr.meshes import in_mesh
from .._jaxpr.precision import epsilon


@dataclasses.dataclass(frozen=True)
class Layout:
    """A complex leaf takes its real parts, then its imaginary parts."""

    tree: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype  # Real, and wide enough for every leaf.

    @classmethod
    def of(cls, example: PyTree, narrowest: DTypeLike) -> "Layout":
        leaves, tree = jax.tree.flatten(example)
        types = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
        reals = [jnp.finfo(x.dtype).dtype for x in types if jnp.issubdtype(x.dtype, jnp.inexact)]
        return cls(tree, types, max([np.dtype(narrowest), *reals], key=lambda d: d.itemsize))

    @property
    def size(self) -> int:
        return sum(x.size * (2 if x.dtype.kind == "c" else 1) for x in self.leaves)

    @property
    def eps(self) -> float:
        """The rounding error of the least precise leaf."""
        return max(float(jnp.finfo(x.dtype).eps) for x in (self, *self.leaves))

    @property
    def rounding(self) -> Array | float:
        """`eps`, or less where the code is compiled for double-double."""
        return epsilon(self.dtype) if self.eps == jnp.finfo(self.dtype).eps else self.eps

    def flatten(self, tree: PyTree) -> Array:
        parts = []
        for x, like in zip(self.tree.flatten_up_to(tree), self.leaves, strict=True):
            x = jnp.ravel(x)
            parts += [x.real, x.imag] if like.dtype.kind == "c" else [x]
        parts = [x.astype(self.dtype) for x in parts if x.size]
        return lax.concatenate(parts, 0) if parts else jnp.zeros(0, self.dtype)

    def unflatten(self, vector: Array) -> PyTree:
        """Any axes of `vector` before its last become leading axes of every leaf."""
        leaves = []
        start = 0
        vector = in_mesh(vector)

        def take(shape: tuple[int, ...]) -> Array:
            nonlocal start
            first = start
            start = start + math.prod(shape)
            part = lax.slice_in_dim(vector, first, start, axis=-1)
            return lax.reshape(part, (*vector.shape[:-1], *shape))

        for like in self.leaves:
            x = take(like.shape)
            x = lax.complex(x, take(like.shape)) if like.dtype.kind == "c" else x
            leaves.append(lax.convert_element_type(x, like.dtype))
        return self.tree.unflatten(leaves)
