"""A look-up in a sorted table, with the same few switching functions however long the table is.

The knot that is nearest to the point is watched, with two more on each side of it. Those matter
when knots lie so close together that they are all passed in one instant.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .rules import freeze

_SIDE = 2
_MARKS = 2 * _SIDE + 1
MIN_KNOTS = 1 << _MARKS  # A binary search among fewer makes no more comparisons.


def _at(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def search(plain: Callable[..., Sequence[Array]], knots: Array, x: Array) -> Array:
    """How many `knots` are below x, where `plain(knots, x)` is JAX's own search for that."""
    size, point = len(knots), freeze(x)
    (found,) = plain(knots, point)
    # Whether a knot that equals x counts is known only to JAX's search, so that is asked.
    zeros = jnp.zeros_like(knots), jnp.zeros(x.shape, x.dtype)
    inclusive = plain(*zeros)[0] > 0
    # Equal knots are one. These tables have the first place of each, and the number of each place.
    new = jnp.append(True, knots[1:] != knots[:-1])
    ranks = jnp.cumsum(new, dtype=np.int32) - 1
    firsts = jnp.nonzero(new, size=size + 1, fill_value=size)[0].astype(found.dtype)

    below, above = jnp.maximum(found - 1, 0), jnp.minimum(found, size - 1)
    nearest = jnp.where(_at(knots, above) - point < point - _at(knots, below), above, below)
    centre = _at(ranks, nearest)
    # A knot is known by its number's remainder, so it keeps its switching function as x moves.
    columns = np.arange(_MARKS, dtype=np.int32).reshape(-1, *[1] * x.ndim)
    offsets = (columns - centre + _SIDE) % _MARKS - _SIDE
    numbers = centre + offsets
    marks = _at(knots, jnp.minimum(_at(firsts, jnp.clip(numbers, 0, size)), size - 1))
    marks = jnp.where(numbers < 0, -np.inf, jnp.where(numbers > ranks[-1], np.inf, marks))
    passed = jnp.where(inclusive, x >= marks, x > marks)

    # A mark counts only if all those between it and the nearest one agree with it.
    first_ahead = jnp.min(jnp.where(~passed & (offsets >= 0), offsets, _SIDE + 1), 0)
    last_behind = jnp.max(jnp.where(passed & (offsets < 0), offsets, -_SIDE - 1), 0)
    count = centre + jnp.where(first_ahead > 0, first_ahead, last_behind + 1)
    return jnp.where(jnp.isfinite(point), _at(firsts, jnp.clip(count, 0, size)), found)
