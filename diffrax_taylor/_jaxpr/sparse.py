"""The product of a sparse matrix with vectors, as a primitive."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad, batching, mlir
from jaxtyping import ArrayLike

from .pattern import Pattern
from .primitives import own_primitive

Product = Callable[..., Array]  # Of x, and of whether the matrix is transposed.

_DENSE, _MAX_DENSE = 8, 32  # A small matrix with over one entry in so many is multiplied in full.

sparse_product_p = own_primitive("sparse_product")


def sparse_product(pattern: Pattern, entries: Array, x: Array, transposed: bool = False) -> Array:
    """The matrix or its transpose, applied along the last axis of `x`."""
    return sparse_product_p.bind(entries, x, pattern=pattern, transposed=transposed)


def taken(x: Array, places: np.ndarray) -> Array:
    """Along the last axis, at places that are known to be in range."""
    return x.at[..., places.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def multiplier(pattern: Pattern, entries: Array) -> Product:
    """`sparse_product` with a square matrix, in the quickest form for one that is used often."""
    size, padded = pattern.shape[0], jnp.append(entries, jnp.zeros(1, entries.dtype))
    if np.array_equal(pattern.rows, pattern.columns):
        diagonal = taken(padded, pattern.find(*[np.arange(size)] * 2))
        return lambda x, transposed=False: x * diagonal
    if size * size <= _DENSE * len(pattern) and size <= _MAX_DENSE:
        places = pattern.find(*np.indices(pattern.shape))
        full = taken(padded, places.T), taken(padded, places)
        return lambda x, transposed=False: x @ full[transposed]
    return functools.partial(sparse_product, pattern, entries)


def ends_of(pattern: Pattern, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the element of the result that it adds to and the one of x that it takes."""
    return (pattern.columns, pattern.rows) if transposed else (pattern.rows, pattern.columns)


def sum_of_no_terms(lengths: np.ndarray) -> float:
    """For rows of these lengths. Only −0 keeps the sign of a zero, but an empty row is +0."""
    return -0.0 if lengths.all() else 0.0


def _type(_: Any, x: Any, *, pattern: Pattern, transposed: bool) -> jax.core.ShapedArray:
    return jax.core.ShapedArray((*x.shape[:-1], pattern.shape[transposed]), x.dtype)


@jax.numpy_rank_promotion("allow")
def _in_jax(entries: Array, x: Array, *, pattern: Pattern, transposed: bool) -> Array:
    targets, sources = ends_of(pattern, transposed)
    lengths = np.bincount(targets, minlength=pattern.shape[transposed])
    zeros = jnp.full((*x.shape[:-1], len(lengths)), sum_of_no_terms(lengths), x.dtype)
    return zeros.at[..., targets.astype(np.int32)].add(entries * taken(jnp.asarray(x), sources))


def _transpose(
    cotangent: Any, entries: Any, x: Any, *, pattern: Pattern, transposed: bool
) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(x):
        return [None, sparse_product(pattern, entries, cotangent, not transposed)]
    targets, sources = ends_of(pattern, transposed)
    products = taken(jnp.asarray(cotangent), targets) * taken(jnp.asarray(x), sources)
    return [jnp.sum(products, range(x.ndim - 1)), None]


def _batched(args: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Array, int]:
    if axes[0] is not None:
        return jax.vmap(functools.partial(_in_jax, **params), tuple(axes))(*args), 0
    return sparse_product_p.bind(args[0], jnp.moveaxis(args[1], axes[1], 0), **params), 0


sparse_product_p.def_abstract_eval(_type)
sparse_product_p.def_impl(_in_jax)
mlir.register_lowering(sparse_product_p, mlir.lower_fun(_in_jax, multiple_results=False))
ad.defjvp(
    sparse_product_p,
    lambda d_entries, _, x, **params: sparse_product_p.bind(d_entries, x, **params),
    lambda dx, entries, _, **params: sparse_product_p.bind(entries, dx, **params),
)
ad.primitive_transposes[sparse_product_p] = _transpose
batching.primitive_batchers[sparse_product_p] = _batched


class SparseMatrix(eqx.Module):
    pattern: Pattern = eqx.field(static=True)
    entries: Array

    @classmethod
    def of(
        cls, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: ArrayLike
    ) -> "SparseMatrix":
        """From entries in any order. Those at one place add up."""
        pattern, values = Pattern.of(shape, rows, columns), jnp.asarray(values)
        places = pattern.find(rows, columns)
        if np.array_equal(places, np.arange(len(pattern))):
            return cls(pattern, values)
        return cls(pattern, jnp.zeros(len(pattern), values.dtype).at[places].add(values))

    def dense(self) -> Array:
        zeros = jnp.zeros(self.pattern.shape, self.entries.dtype)
        return zeros.at[self.pattern.rows, self.pattern.columns].set(self.entries)
