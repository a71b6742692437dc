"""Tells when it is stability, and not the tolerance, that limits explicit steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Table, Vector
from .._stepping.control import row, until, when
from .._stepping.plan import Count, Flag, Plan, StepContext
from .._stepping.tolerance import Tolerance
from .._switches.sliding import slope_in_motion

EVERY = 32  # An explicit solve looks for stiffness after so many steps.
# A step counts as limited by stability from this share of the stable length. Between two saturated
# enzymes, steps stay a little under it.
_AT_THE_EDGE = 0.75
_PER_DEGREE, _AT_DEGREE_0 = 0.37, 1.3  # A line fitted to the real stability limit, near p/e.
# A field that is linear in a term predicts the next ones to within this share. An orbit near its
# pericentre would pass for stiff without this test.
_LINEAR = 0.3


def stable_length(degree: Count, dtype: np.dtype) -> Scalar:
    """The h·λ up to which the explicit method damps a decaying mode."""
    return _PER_DEGREE * degree.astype(dtype) + _AT_DEGREE_0


def is_at_the_edge(exponent: Scalar, degree: Count) -> Flag:
    """Whether stability limits a step with this h·λ."""
    return exponent >= _AT_THE_EDGE * stable_length(degree, exponent.dtype)


def is_stiff(context: StepContext, tolerance: Tolerance, plan: Plan, table: Table) -> Flag:
    """Whether the last terms are those of one fast mode, at the edge of stability.

    Near a pole they fall as slowly, so the field is asked whether it is linear in them. It is
    asked over two orders, since in mechanics the positions' terms always follow linearly from the
    velocities'.
    """
    degree = plan.degree
    y = row(table, 0)
    before, after = row(table, degree - 1), row(table, degree + 1)
    squared = tolerance.term_norm(context.layout, table)
    p = degree.astype(y.dtype)

    def norm(x: Vector) -> Scalar:
        return jnp.sqrt(squared(x))

    rate = jnp.sqrt(norm(after) / norm(before) * p * (p + 1))
    fast = is_at_the_edge(rate * (plan.target - plan.t) / plan.scale, degree)

    def next_term(last: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        """The term that follows this one of this order, if the field is linear in it."""
        order, term = last
        nudge = context.layout.eps**0.5 / (tolerance.relative(y) * norm(term))
        point = context.point(plan.t, y + nudge * term)._replace(signs=context.held(plan))
        change = plan.scale * slope_in_motion(context, plan, point) - row(table, 1)
        return order + 1, change / (nudge * (order + 1))

    def is_linear() -> Flag:
        _, product = until(lambda x: x[0] > p, next_term, (p - 1, before))
        return norm(product - after) < _LINEAR * norm(after)

    return when(fast & ~plan.singular, is_linear, jnp.array(False))


class StiffSpell(NamedTuple):
    """How many steps an explicit solve has been stiff for, and how long the first was."""

    steps: Count
    length: Scalar

    def after(self, stiff: Flag, length: Scalar) -> "StiffSpell":
        """A problem whose steps grow may be leaving its stiffness behind, so the count restarts."""
        fresh = (self.steps == 0) | (length > 4 * self.length)
        steps = jnp.where(fresh, 0, self.steps) + jnp.where(stiff, EVERY, -2 * EVERY)
        return StiffSpell(
            jnp.maximum(steps, 0).astype(np.int32), jnp.where(fresh, length, self.length)
        )
