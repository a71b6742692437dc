"""What every backend offers to the stepping code."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Tables(NamedTuple):
    """Taylor coefficients in τ = (t − t₀)/scale, one order to a row. Unused rows are zero."""

    y: Array
    switches: Array  # This table and the next have one row fewer.
    ramps: Array
    noise: Array  # The rounding error of each switching function at order 0.


class Point(NamedTuple):
    """Where to expand: the inputs of a field."""

    t: Array
    y: Array
    hints: Array
    params: Sequence[Array]

    def inputs(self) -> list[Array]:
        return [self.t, self.y, self.hints, *self.params]


class Engine(NamedTuple):
    """`expand(point, scale, top, poison)` computes the rows of y up to `top`.

    `poison` is NaN, to mark a power that has no series, or zero when differentiating.
    """

    expand: Callable[[Point, Array, Any, Any], Tables]
    slope: Callable[[Point], Array]
    unused_table: Callable[[Array], Array]  # One of y's shape that nothing reads.
    reversible: bool  # Reverse-mode differentiation may follow, so loops need fixed lengths.


def zero_table(rows: int, y: Array) -> Array:
    return jnp.zeros((rows + 1, y.size), y.dtype)
