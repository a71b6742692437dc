"""What every backend offers to the stepping code."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from .._graph.outputs import Outputs
from .._graph.program import Sum
from .._graph.switches import firm

Real = int | float | np.ndarray | Array  # As a user may give it.
Scalar = Float[Array, ""]
Vector = Float[Array, " state"]
Table = Float[Array, "order state"]

# Taylor coefficients in τ = (t − t₀)/scale, one order to a row. The table of y has one row more
# than the others. Unused rows are zero, but for the operands and quotients, where none is read.
Tables = Outputs[Array]


class Point(NamedTuple):
    """Where to expand: the inputs of a field."""

    t: Scalar
    y: Vector
    signs: Float[Array, " switches"]  # ±1 chooses a branch, and 0 leaves it to the comparison.
    params: Sequence[Array]

    def inputs(self) -> list[Array]:
        return [self.t, self.y, firm(self.signs), *self.params]


class Engine(NamedTuple):
    """`expand(point, scale, top, missing)` computes the rows of y up to `top`.

    `missing` is NaN, to mark a power that has no series, or zero when differentiating.
    """

    expand: Callable[[Point, Scalar, ArrayLike, float], Tables]
    slope: Callable[[Point], Vector]
    reversible: bool  # Reverse-mode differentiation may follow, so loops need fixed lengths.


Arrays = list[Array]


class Orders(NamedTuple):
    """Any recurrence with inner sums, as a loop over the order k from 1.

    `body(k, carry, entries, totals)` is given one row of each table that the loop reads, and the
    inner sums. It gives the new carry, coefficient k of the sums' operands, and a row of each table
    that the loop writes.
    """

    body: Callable[[Array, Arrays, Arrays, Arrays], tuple[Arrays, Arrays, Arrays]]
    sums: Sequence[Sum]
    rows: Sequence[jax.ShapeDtypeStruct]  # The types of the sums' operands.
    length: int  # Of the tables that it writes, in which only the rows that it reaches are set.


# Of `Orders`, the k to stop before, a carry, tables to read at row k, and tables to read at row
# stop − k. The stop is the same for a whole batch. It gives the carry and the written tables.
OverOrders = Callable[[Orders, Array, Arrays, Arrays, Arrays], tuple[Arrays, Arrays]]


def zero_table(rows: int, y: Vector) -> Table:
    return jnp.zeros((rows + 1, y.size), y.dtype)
