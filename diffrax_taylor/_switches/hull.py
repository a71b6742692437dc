"""Bounds a function along an implicit step by the convex hull of its Bernstein coefficients.

An implicit polynomial is fitted to both ends of its step. Even a rounding error there gives it
large coefficients that cancel, so the sizes of those say little of how far it moves.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Table
from .._backends.expander import SWITCH_ROWS

# The degree of the series along an implicit polynomial, which has fewer terms itself.
WATCHED_DEGREE = 20
HULL_ROWS = WATCHED_DEGREE + SWITCH_ROWS + 1


@functools.cache
def to_bernstein(rows: int) -> np.ndarray:
    """The matrix that takes a polynomial's coefficients to its Bernstein coefficients on [0, 1]."""
    ways = np.array([[math.comb(i, k) for k in range(rows)] for i in range(rows)], float)
    return ways / ways[-1]


def range_of_change(table: Table, reach: Scalar) -> tuple[Array, Array]:
    """Bounds from below and above on how far each column is from its row 0, for τ up to `reach`."""
    terms = table[1:HULL_ROWS]
    orders = np.arange(1, len(terms) + 1, dtype=reach.dtype)[:, None]
    matrix = jnp.asarray(to_bernstein(len(terms) + 1)[:, 1:], reach.dtype)
    coefficients = matrix @ (terms * jnp.exp(orders * jnp.log(reach)))
    return jnp.min(coefficients, 0), jnp.max(coefficients, 0)
