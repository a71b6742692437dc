"""Dense matrices that may be singular, and whose entries span many decades."""

import jax.numpy as jnp
from jax import Array

# A singular value within so many rounding errors of zero counts as that. A conservation law gives a
# Jacobian such a value, and so does a floating capacitor give one to a mass.
_NULL_ULPS = 256


def balancing(matrix: Array, *others: Array) -> tuple[Array, list[Array]]:
    """Factors on its entries that give its rows and columns like sizes, and the scaled ones."""

    def scales(x: Array, axis: int) -> Array:
        sizes = jnp.max(jnp.abs(x), axis, keepdims=True)
        return 1 / jnp.where(sizes > 0, sizes, 1)

    of_rows = scales(matrix, 1)
    factors = of_rows * scales(of_rows * matrix, 0)
    return factors, [factors * x for x in (matrix, *others)]


def balanced_inverse(matrix: Array) -> Array:
    """The pseudo-inverse of a matrix that has been balanced."""
    return jnp.linalg.pinv(matrix, rtol=_NULL_ULPS * jnp.finfo(matrix.dtype).eps)


def keeping_rank(matrix: Array, change: Array) -> Array:
    """A change of a matrix, without the part that joins its null spaces and so raises its rank."""
    factors, (matrix, change) = balancing(matrix, change)
    inverse = balanced_inverse(matrix)
    raising = change - matrix @ (inverse @ change)
    raising -= raising @ inverse @ matrix
    kept = change - raising
    rounding = _NULL_ULPS * jnp.finfo(matrix.dtype).eps * jnp.max(jnp.abs(change))
    return jnp.where(jnp.abs(kept) > rounding, kept, 0) / factors
