"""A look-up in a sorted table, with the same few switching functions however long the table is.

The distinct knots are taken in blocks. The edge of a block that is nearest to the point is watched,
with the edges on either side of it, and a binary search within the block does the rest. So knots
may lie so close together that a whole block of them is passed in one instant.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .rules import freeze

_DEPTH = 5
_BLOCK = 1 << _DEPTH
_EDGES = 3
MIN_KNOTS = 1 << (_DEPTH + _EDGES)  # A binary search among fewer makes no more comparisons.


def _at(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Distinct(NamedTuple):
    """A table in which equal knots are one."""

    ranks: Any  # The number of the distinct knot in each place.
    firsts: Any  # The first place of each, and then the table's length.
    knots: Any

    @classmethod
    def of(cls, knots: Any) -> "Distinct":
        """NumPy does this once for a known table, where JAX would at every solve."""
        xp, size = np if isinstance(knots, np.ndarray) else jnp, len(knots)
        new = xp.append(True, knots[1:] != knots[:-1])
        if xp is np:
            firsts = np.append(np.flatnonzero(new), np.full(size + 1, size))[: size + 1]
        else:
            firsts = jnp.nonzero(new, size=size + 1, fill_value=size)[0]
        ranks = xp.cumsum(new, dtype=np.int32) - 1
        return cls(ranks, firsts.astype(np.int32), knots[xp.minimum(firsts, size - 1)])


def search(
    plain: Callable[..., Sequence[Array]], known: np.ndarray | None, knots: Array, x: Array
) -> Array:
    """How many `knots` are below x, where `plain(knots, x)` is JAX's own search for that.

    `known` is their value, if that is at hand.
    """
    size, point = len(knots), freeze(x)
    (found,) = plain(knots, point)
    # Whether a knot that equals x counts is known only to JAX's search, so that is asked.
    inclusive = plain(knots, jnp.broadcast_to(knots[0], x.shape))[0] > 0
    ranks, firsts, distinct = map(jnp.asarray, Distinct.of(knots if known is None else known))

    def passed(numbers: Array) -> Array:
        marks = _at(distinct, jnp.clip(numbers, 0, size))
        marks = jnp.where(numbers < 0, -np.inf, jnp.where(numbers > ranks[-1], np.inf, marks))
        return jnp.where(inclusive, x >= marks, x > marks)

    nearest = (_at(ranks, jnp.minimum(found, size - 1)) + _BLOCK // 2) >> _DEPTH
    # An edge is known by its number's remainder, so it keeps its switching function as x moves.
    columns = np.arange(_EDGES, dtype=np.int32).reshape(-1, *[1] * x.ndim)
    offsets = (columns - nearest + 1) % _EDGES - 1
    edges = passed((nearest + offsets) * _BLOCK)
    behind, central, ahead = (jnp.any(edges & (offsets == k), 0) for k in (-1, 0, 1))
    # An outer edge counts only if the nearest one agrees with it.
    block = nearest + jnp.where(central, ahead.astype(np.int32), behind.astype(np.int32) - 2)
    last = block * _BLOCK
    for level in reversed(range(_DEPTH)):
        last = jnp.where(passed(last + (1 << level)), last + (1 << level), last)
    return jnp.where(
        jnp.isfinite(point), _at(firsts, jnp.clip(last + 1, 0, size)).astype(found.dtype), found
    )
