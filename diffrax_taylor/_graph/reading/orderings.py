"""Reductions, sorts and scatters, restated through comparisons and products of pairs."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._jaxpr.indexing import Params
from .rules import freeze, maximum, minimum

Combine = Callable[[Array, Array], Array]

_FEW = 3  # So many elements are combined in turn, with no arrays of pairs.
_COMBINATIONS: dict[str, tuple[Combine, float]] = {
    "max": (maximum, -np.inf),
    "min": (minimum, np.inf),
    "mul": (lax.mul, 1),
}


def _tournament(combine: Callable[..., Any], operands: Any, axes: Sequence[int]) -> Any:
    """Reduce over `axes` in pairs, keeping the order of the elements."""

    def lead(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes)))
        return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])

    def take(tree: PyTree, *where: int | None) -> Any:
        return jax.tree.map(lambda x: x[slice(*where)], tree)

    operands = jax.tree.map(lead, operands)
    while (size := len(jax.tree.leaves(operands)[0])) > _FEW:
        even = size - size % 2
        winners = combine(take(operands, 0, even, 2), take(operands, 1, even, 2))
        odd = take(operands, even, None)
        operands = jax.tree.map(lambda *parts: jnp.concatenate(parts), winners, odd)
    rest = [jax.tree.map(operator.itemgetter(i), operands) for i in range(size)]
    return functools.reduce(combine, rest)


def _reduce(op: str, x: Array, *, axes: Sequence[int], **_: object) -> Array:
    combine, neutral = _COMBINATIONS[op]
    if x.size:
        return _tournament(combine, x, axes)
    return jnp.full([n for axis, n in enumerate(x.shape) if axis not in axes], neutral, x.dtype)


def monomials(numbers: np.ndarray, exponents: np.ndarray, axes: Sequence[int], x: Array) -> Array:
    """The product over `axes` of the elements of x that have these `numbers`, to these powers."""
    numbers, exponents = (np.moveaxis(a, axes, range(-len(axes), 0)) for a in (numbers, exponents))
    shape = numbers.shape[: numbers.ndim - len(axes)]
    rows = zip(*(a.reshape(math.prod(shape), -1) for a in (numbers, exponents)), strict=True)
    factors = [np.repeat(*row) for row in rows]
    most = max(1, *map(len, factors))
    places = np.array([np.pad(f, (0, most - len(f)), constant_values=x.size) for f in factors])
    return _reduce("mul", jnp.append(x, jnp.ones(1, x.dtype))[places], axes=(1,)).reshape(shape)


def _cumulative(combine: Combine) -> Callable[..., Array]:
    return lambda x, *, axis, reverse: lax.associative_scan(combine, x, reverse, axis)


def _is_nan(x: Array) -> Array:
    return x != x


def _arg_extreme(beaten: Combine) -> Callable[..., Array]:
    """The first NaN wins, and otherwise the first of the extremes."""

    def winner(a: tuple[Array, Array], b: tuple[Array, Array]) -> Any:
        loses = beaten(a[0], b[0]) | (_is_nan(b[0]) & ~_is_nan(a[0]))
        return jax.tree.map(functools.partial(jnp.where, loses), b, a)

    def rule(x: Array, *, axes: Sequence[int], index_dtype: Any) -> Array:
        index = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
        return _tournament(winner, (x, index), axes)[1]

    return rule


def _in_order(
    operands: Sequence[Array], keys: Sequence[Array], axis: int, falling: bool
) -> list[Array]:
    """Rank by comparing all pairs: any two elements that cross change the result.

    NaN is above every number, and equal elements keep their order.
    """
    size = operands[0].shape[axis]
    follows: Any = np.tri(size, k=-1, dtype=bool)
    for key in (jnp.moveaxis(x, axis, -1) for x in reversed(keys)):
        a, b = jnp.broadcast_arrays(key[..., :, None], key[..., None, :])[:: -1 if falling else 1]
        above, level = (a > b) | (_is_nan(a) & ~_is_nan(b)), (a == b) | (_is_nan(a) & _is_nan(b))
        follows = above | (level & follows)
    placed = jnp.sum(follows, -1)[..., None, :] == np.arange(size)[:, None]
    rows = [jnp.moveaxis(x, axis, -1)[..., None, :] for x in operands]
    return [
        jnp.moveaxis(jnp.sum(jnp.where(placed, x, 0), -1).astype(x.dtype), -1, axis) for x in rows
    ]


def _sort(*operands: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    return _in_order(operands, operands[:num_keys], dimension, falling=False)


def _top_k(x: Array, *, k: int, axis: int = -1, **_: object) -> list[Array]:
    index = lax.broadcasted_iota(np.int32, x.shape, axis % x.ndim)
    return [
        lax.slice_in_dim(z, 0, k, axis=axis) for z in _in_order([x, index], [x], axis, falling=True)
    ]


def _hits(params: Params, x: Array, indices: Array, weights: Array) -> Array:
    """The sum of the weights of the updates that fall on each element."""
    zeros = jnp.zeros(x.shape, weights.dtype)
    return lax.scatter_add(
        zeros, indices, weights, params["dimension_numbers"], mode=params["mode"]
    )


def scatter_reduction(
    op: str, params: Params, rows: np.ndarray | None, x: Array, indices: Array, updates: Array
) -> Array:
    """A scatter by product, minimum or maximum. `rows` is the index map of known indices."""
    neutral = _COMBINATIONS[op][1]
    if rows is None:  # Any update may fall on any element.
        each = jnp.eye(updates.size, dtype=np.int32).reshape(updates.size, *updates.shape)
        falls = jax.vmap(functools.partial(_hits, params, x, indices), out_axes=-1)(each) > 0
        candidates = jnp.concatenate([x[..., None], jnp.where(falls, updates.ravel(), neutral)], -1)
        return _reduce(op, candidates, axes=(x.ndim,))
    rows = rows.reshape(x.size, rows.shape[-1])
    hit = np.flatnonzero(np.any(rows[:, 1:] >= 0, 1))
    own, others = x.ravel()[hit], rows[hit, 1:] - x.size - indices.size
    candidates = jnp.where(others < 0, neutral, updates.ravel()[np.maximum(others, 0)])
    new = _reduce(op, jnp.concatenate([own[None], candidates.T]), axes=(0,)) if len(hit) else own
    return x.ravel().at[hit].set(new, unique_indices=True).reshape(x.shape)


def _scatter_apply(x: Array, indices: Array, updates: Array, **params: Any) -> Array:
    """`x.at[...].apply(f)`, which applies f once for each index that names an element."""
    jaxpr, consts = params["update_jaxpr"], params["update_consts"]
    counts = _hits(params, x, indices, jnp.ones(updates.shape, np.int32))

    def function(old: Array) -> Array:
        return jax.core.eval_jaxpr(jaxpr, consts, old, jnp.zeros_like(old))[0]

    for done in range(1 if params["unique_indices"] else math.prod(indices.shape[:-1])):
        # The elements that are left alone may be outside the function's domain, or on its kinks.
        given = jnp.where(counts > done, x, lax.stop_gradient(freeze(x)))
        x = jnp.where(counts > done, jax.vmap(function)(given.ravel()).reshape(x.shape), x)
    return x


KINKED: dict[str, Callable[..., Any]] = {
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
    "reduce_max": functools.partial(_reduce, "max"),
    "reduce_min": functools.partial(_reduce, "min"),
}

JUMPING: dict[str, Callable[..., Any]] = {
    "argmax": _arg_extreme(lax.lt),
    "argmin": _arg_extreme(lax.gt),
    "cumlogsumexp": _cumulative(jnp.logaddexp),
    "cumprod": _cumulative(lax.mul),
    "reduce_prod": functools.partial(_reduce, "mul"),
    "scatter-apply": _scatter_apply,
    "sort": _sort,
    "top_k": _top_k,
}
