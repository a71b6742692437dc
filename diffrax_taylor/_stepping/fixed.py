"""The policy of `Taylor`: one degree, with the step size left to diffrax's controller."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Tables, Vector
from .._backends.expander import Expander
from .control import row, when
from .layout import Layout
from .plan import Candidate, Choice, Count, ErrorTest, Flag, Plan, Stiff
from .tolerance import NOISE_ULPS

# A step is about this share of the radius of convergence at the tightest tolerances. That says how
# well a switch can be located. A relay takes three times the steps at degree 3 without this.
_TYPICAL_RATIO = 0.03


class FixedDegree(eqx.Module):
    order: int = eqx.field(static=True)
    estimates: bool = eqx.field(static=True, default=True)  # The controller reads a step's error.
    # The table has the first term that a step leaves out. Nothing may have a use for it.
    spare_row: bool = eqx.field(static=True, default=True)

    proposes: ClassVar[bool] = False
    follows_sliding: ClassVar[bool] = False

    @property
    def stiff(self) -> Stiff:
        return False

    @property
    def max_rows(self) -> int:
        return self.order + 1

    @property
    def max_growth(self) -> float:
        return 12.0  # Just over what `PIDController` allows itself.

    @property
    def may_be_forced(self) -> bool:
        return True

    def for_field(self, expander: Expander) -> "FixedDegree":
        return dataclasses.replace(self, spare_row=self.estimates or expander.field.is_watched)

    def first_degree(self, y: Vector) -> int:
        return self.order

    def blank_history(self, dtype: np.dtype) -> None:
        return None

    def rows(self, degree: Count) -> Count:
        return jnp.int32(self.order + self.spare_row)

    def scale(self, plan: Plan, length: Scalar) -> Scalar:
        return jnp.where(length > 0, length, 1)

    def choose(
        self, layout: Layout, tables: Tables, before: Plan, scale: Scalar, least: Scalar, hold: Flag
    ) -> Choice:
        top = self.order + self.spare_row
        previous, last = (jnp.abs(row(tables.y, k)) for k in (top - 1, top))

        def is_singular() -> Flag:
            """Whether a singular point is so near that the shortest step's series diverges."""
            value, first = (jnp.abs(row(tables.y, k)) for k in (0, 1))
            grows = (last * least > previous) & (previous > 0)
            diverges = grows & (last * least**top > layout.eps * (value + first * least))
            return jnp.any(~jnp.isfinite(last) | diverges)

        # Most tables pass this cheaper test.
        falls = jnp.all(last * least - previous <= 0)
        singular = when(~falls, is_singular, jnp.array(False))
        one = jnp.ones_like(scale)
        accuracy = max(_TYPICAL_RATIO**self.max_rows, layout.eps)
        return Choice(
            degree=before.degree,
            singular=singular,
            ratio=one,
            history=None,
            reach=self.max_growth * one,
            accuracy=accuracy * one,
        )

    def test_error(self, layout: Layout, outcome: Candidate) -> ErrorTest:
        """Report the error. A step too short to shorten is let through, and fails if it is bad."""
        size = jnp.max(jnp.abs(outcome.y0), initial=0)
        short = outcome.at_resolution
        bad = ~jnp.all(outcome.error <= NOISE_ULPS * layout.eps * size)
        collapsed = short & bad & ~outcome.start.hits_switch(outcome.t1)
        return ErrorTest(
            error=jnp.where(short, 0, outcome.error),
            keep=jnp.array(True),
            next_t1=outcome.t1,
            collapsed=collapsed,
        )
