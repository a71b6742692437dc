"""Many small arrays as one vector for each dtype.

XLA runs a separate operation on each array that a loop carries, and compiles each one too.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

Packed = list[Array]


@dataclasses.dataclass(frozen=True)
class Packing:
    tree: PyTree
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, example: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(example)
        return cls(
            tree, tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        )

    @property
    def _dtypes(self) -> list[np.dtype]:
        return list(dict.fromkeys(x.dtype for x in self.leaves if x.size))

    def pack(self, tree: PyTree) -> Packed:
        pairs = list(zip(self.tree.flatten_up_to(tree), self.leaves, strict=True))

        def vector(dtype: np.dtype) -> Array:
            own = (x for x, like in pairs if like.dtype == dtype and like.size)
            return lax.concatenate([jnp.ravel(jnp.asarray(x, dtype)) for x in own], 0)

        return list(map(vector, self._dtypes))

    def unpack(self, packed: Packed) -> PyTree:
        vectors = dict(zip(self._dtypes, packed, strict=True))
        used = {}
        leaves = []
        for like in self.leaves:
            start = used.get(like.dtype, 0)
            end = used[like.dtype] = start + like.size
            part = vectors[like.dtype][start:end] if like.size else jnp.zeros(0, like.dtype)
            leaves.append(part.reshape(like.shape))
        return self.tree.unflatten(leaves)
