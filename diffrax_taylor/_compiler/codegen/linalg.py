"""Dense factorisations and triangular solves, as JAX code that the compiler can take."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..llvm.ir import NotNativeError

T = TypeVar("T")

_MAX_UNROLLED = 6  # Rows. Up to here a matrix fits the registers, more or less.
_MAX_ROWS = 128  # Past this, LAPACK's blocked routines, through XLA, are the better choice.


def _over_rows(count: int, body: Callable[[Any, T], T], carry: T) -> T:
    if count > _MAX_ROWS:
        raise NotNativeError(f"it factorises a matrix of over {_MAX_ROWS} rows")
    if count > _MAX_UNROLLED:
        return lax.scan(lambda c, i: (body(i, c), None), carry, np.arange(count, dtype=np.int32))[0]
    for i in range(count):
        carry = body(np.int32(i), carry)
    return carry


def _row(x: Array, i: Any) -> Array:
    return lax.dynamic_index_in_dim(x, i, -2, allow_negative_indices=False)


def _column(x: Array, i: Any) -> Array:
    return lax.dynamic_index_in_dim(x, i, -1, allow_negative_indices=False)


def _swap_rows(x: Array, i: Any, j: Array) -> Array:
    """Exchange row i with row j, where j has the batch's shape and two more axes of one."""
    rows = np.arange(x.shape[-2], dtype=np.int32)[:, None]
    other = jnp.sum(jnp.where(rows == j, x, 0), -2, keepdims=True, dtype=x.dtype)
    return jnp.where(rows == i, other, jnp.where(rows == j, _row(x, i), x))


def pivots_to_permutation(pivots: Array, *, permutation_size: int) -> Array:
    rows = np.arange(permutation_size, dtype=pivots.dtype)[:, None]
    start = jnp.broadcast_to(rows, (*pivots.shape[:-1], *rows.shape))

    def swap(i: Any, order: Array) -> Array:
        return _swap_rows(order, i, _column(pivots[..., None, :], i))

    return _over_rows(pivots.shape[-1], swap, start)[..., 0]


def lu(a: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting."""
    *batch, height, width = a.shape
    rows, columns = np.arange(height, dtype=np.int32)[:, None], np.arange(width, dtype=np.int32)
    count = min(height, width)

    def eliminate(i: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, pivots = carry
        sizes = jnp.where(rows >= i, jnp.abs(_column(a, i)), -1)
        best = lax.argmax(sizes, len(batch), np.int32)[..., None]
        a = _swap_rows(a, i, best)
        pivot = _column(_row(a, i), i)
        factors = _column(a, i) / jnp.where(pivot == 0, 1, pivot)
        below = jnp.where(columns == i, factors, a - factors * _row(a, i))
        a = jnp.where((rows > i) & (columns >= i), below, a)
        return a, jnp.where(columns[:count] == i, best[..., 0], pivots)

    a, pivots = _over_rows(count, eliminate, (a, jnp.zeros((*batch, count), np.int32)))
    return a, pivots, pivots_to_permutation(pivots, permutation_size=height)


def cholesky(a: Array) -> Array:
    columns = np.arange(a.shape[-1], dtype=np.int32)

    def eliminate(i: Any, a: Array) -> Array:
        factor = _column(a, i) / jnp.sqrt(_column(_row(a, i), i))
        rest = jnp.where(columns > i, a - factor * jnp.swapaxes(factor, -1, -2), a)
        return jnp.where(columns == i, factor, rest)

    return jnp.tril(_over_rows(len(columns), eliminate, a))


def triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Array:
    if transpose_a == left_side:
        a, lower = jnp.swapaxes(a, -1, -2), not lower
    size = a.shape[-1]
    rows = np.arange(size, dtype=np.int32)[:, None]

    def substitute(count: Any, x: Array) -> Array:
        i = count if lower else size - 1 - count
        solved = _row(x, i) if unit_diagonal else _row(x, i) / _column(_row(a, i), i)
        rest = jnp.where(rows > i if lower else rows < i, x - _column(a, i) * solved, x)
        return jnp.where(rows == i, solved, rest)

    if left_side:
        return _over_rows(size, substitute, b)
    return jnp.swapaxes(_over_rows(size, substitute, jnp.swapaxes(b, -1, -2)), -1, -2)
