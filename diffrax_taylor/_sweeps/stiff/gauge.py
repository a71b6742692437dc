"""Keeps a tangent small inside a fast jump.

A nearby solution makes the jump a little earlier or later, so its tangent is a huge multiple of the
field. Errors in proportion to that would outlast the jump. But to compare the two solutions at
times that differ is to describe the same derivative, and the delay that takes the multiple away
leaves a tangent of ordinary size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._backends.engine import Scalar, Table, Vector
from ..._driver.tape import Phase


class Gauge(NamedTuple):
    """A linear map on the last level's tangents, at the end of an implicit piece."""

    rates: Table  # The derivative in t of the parent's coefficients there.
    weights: Vector  # Their product with the solution's tangent is the delay.

    @classmethod
    def of(cls, table: Table, scale: Scalar, units: Vector) -> "Gauge":
        """`table` is the parent's polynomial about the piece's end."""
        orders = np.arange(1, len(table), dtype=table.dtype)[:, None]
        rates = jnp.pad(orders * table[1:] / scale, ((0, 1), (0, 0)))
        slope = rates[0, : len(units)] / units
        return cls(rates, -slope / (units * jnp.sum(jnp.square(slope))))

    def push(self, at: Phase, table: Table) -> tuple[Phase, Table]:
        """The phase and the polynomial of the whole system."""
        half = len(at.t) // 2
        delay = jnp.sum(self.weights * at.y[half])
        moved = jnp.pad(delay * self.rates, ((0, 0), (self.rates.shape[1], 0)))
        t = at.t + jnp.where(np.arange(len(at.t)) == half, delay, 0)
        return at._replace(t=t, y=at.y + moved[0].reshape(at.y.shape)), table + moved

    def pull(self, adjoint: Phase, of_table: Table) -> Phase:
        """The transpose, which leaves the cotangents of the polynomial as they are."""
        of_delay = jnp.sum(of_table * self.rates) + jnp.sum(adjoint.y.ravel() * self.rates[0])
        first = (np.arange(len(adjoint.t)) == 0)[:, None]
        moved = jnp.where(first, (of_delay + adjoint.t[0]) * self.weights, 0)
        return adjoint._replace(y=adjoint.y + moved)
