"""The policy of `Taylor`: one degree, with the step size left to diffrax's controller."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._layout import Layout
from .control import row
from .plan import Choice, Plan, Verdict
from .step import Outcome

_NEGLIGIBLE_ULPS = 1000


class FixedDegree(eqx.Module):
    order: int = eqx.field(static=True)

    proposes: ClassVar[bool] = False

    @property
    def max_rows(self) -> int:
        return self.order + 1

    @property
    def max_growth(self) -> float:
        return 12.0  # Just over what `PIDController` allows itself.

    def first_degree(self, y: Array) -> int:
        return self.order

    def blank_report(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def rows(self, degree: Array) -> Array:
        return jnp.int32(self.max_rows)

    def scale(self, plan: Plan, length: Array) -> Array:
        return jnp.where(length > 0, length, 1)

    def choose(
        self, layout: Layout, table: Array, before: Plan, scale: Array, least: Array, hold: Array
    ) -> Choice:
        value, first, previous, last = (
            jnp.abs(row(table, k)) for k in (0, 1, self.order, self.max_rows)
        )
        # So near to a singular point that the series diverges over the shortest step.
        grows = (last * least > previous) & (previous > 0)
        diverges = grows & (last * least**self.max_rows > layout.eps * (value + first * least))
        rough = jnp.any(~jnp.isfinite(last) | diverges)
        one = jnp.ones_like(scale)
        accuracy = max(0.03**self.max_rows, layout.eps)
        return Choice(
            before.degree, rough, one, before.memory, self.max_growth * one, accuracy * one
        )

    def judge(self, layout: Layout, outcome: Outcome) -> Verdict:
        """Report the error. A step too short to shorten is let through, and fails if it is bad."""
        size = jnp.max(jnp.abs(outcome.y0), initial=0)
        bad = ~jnp.all(outcome.error <= _NEGLIGIBLE_ULPS * layout.eps * size)
        report = jnp.where(outcome.tiny, 0, outcome.error)
        return Verdict(report, outcome.tiny & bad & ~outcome.lands)
