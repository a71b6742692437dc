"""Types under `jax.set_mesh`.

An array that is made under a mesh with explicit axes has that mesh in its type. One that is traced
from a bare shape does not, and JAX refuses to write either kind into the other.
"""

import jax
import jax.core
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree


def in_mesh(x: Array) -> Array:
    bare = jax.typeof(x).sharding.mesh.empty and jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.reshard(x, jax.P()) if bare else x


def type_in_mesh(like: PyTree) -> jax.core.ShapedArray:
    mesh = jax.sharding.get_abstract_mesh()
    sharding = jax.NamedSharding(mesh, jax.P()) if mesh.explicit_axes else None
    return jax.core.ShapedArray(like.shape, like.dtype, sharding=sharding)


def put_row(table: Array, value: ArrayLike, k: ArrayLike) -> Array:
    """Write row k, whichever of the two has the mesh."""
    if not table.size:
        return table
    row = in_mesh(lax.expand_dims(value, [0]))
    return lax.dynamic_update_slice_in_dim(in_mesh(table), row, k, 0, allow_negative_indices=False)
