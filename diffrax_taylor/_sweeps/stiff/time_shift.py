"""Keeps a tangent small inside a fast jump.

A nearby solution makes the jump a little earlier or later, so its tangent is a huge multiple of the
field. Errors in proportion to that would outlast the jump. But to compare the two solutions at
times that differ is to describe the same derivative, and the delay that takes the multiple away
leaves a tangent of ordinary size.

The same serves where a component runs dry in finite time. Its tangent then vanishes only in the
last instant, which time cannot resolve, unless a delay has taken its place before.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.engine import Scalar, Table, Vector
from ..._driver.tape import AugmentedState
from ..._methods.implicit.small import derivative_ratios

# A series is that of a power if its terms' ratios rise evenly, to within this share. A solution at
# rest would pass for one that runs dry without this test.
_ALIKE = 0.1
_POWERS = 1.01, 2.5  # The lower is an ordinary crossing, and past the higher the tangent is gone.


def runs_dry(table: Table, units: Vector) -> Array:
    """Marks the components that fall to zero as a low power of the time that is left."""
    table = table[:, : len(units)]
    first, second, third = derivative_ratios(table, 3)
    nearness = second - first  # One over that time.
    steady = jnp.abs(third - second - nearness) < _ALIKE * nearness
    steady &= jnp.abs(table[0]) > jnp.finfo(table.dtype).eps * units  # It is more than noise.
    return steady & (-first > _POWERS[0] * nearness) & (-first < _POWERS[1] * nearness)


class TimeShift(NamedTuple):
    """A linear map on the last level's tangents, at the end of an implicit substep."""

    rates: Table  # The derivative in t of the parent's coefficients there.
    weights: Vector  # The product of these weights with the solution's tangent is the delay.

    @classmethod
    def of(cls, table: Table, scale: Scalar, units: Vector) -> "TimeShift":
        """`table` is the parent's polynomial about the substep's end."""
        orders = np.arange(1, len(table), dtype=table.dtype)[:, None]
        rates = jnp.pad(orders * table[1:] / scale, ((0, 1), (0, 0)))
        dry = runs_dry(table, units)
        units = jnp.where(dry | ~jnp.any(dry), units, np.inf)
        slope = rates[0, : len(units)] / units
        return cls(rates, -slope / (units * jnp.sum(jnp.square(slope))))

    def push(self, at: AugmentedState, table: Table) -> tuple[AugmentedState, Table]:
        """The augmented state and the polynomial of the whole system."""
        half = len(at.t) // 2
        delay = jnp.sum(self.weights * at.y[half])
        moved = jnp.pad(delay * self.rates, ((0, 0), (self.rates.shape[1], 0)))
        t = at.t + jnp.where(np.arange(len(at.t)) == half, delay, 0)
        return at._replace(t=t, y=at.y + moved[0].reshape(at.y.shape)), table + moved

    def pull(self, adjoint: AugmentedState, of_table: Table) -> AugmentedState:
        """The transpose, which leaves the cotangents of the polynomial as they are."""
        of_delay = jnp.sum(of_table * self.rates) + jnp.sum(adjoint.y.ravel() * self.rates[0])
        first = (np.arange(len(adjoint.t)) == 0)[:, None]
        moved = jnp.where(first, (of_delay + adjoint.t[0]) * self.weights, 0)
        return adjoint._replace(y=adjoint.y + moved)
