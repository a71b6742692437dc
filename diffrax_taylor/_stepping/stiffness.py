"""Tells when it is stability, and not the tolerance, that limits explicit steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Table, Vector
from .adaptive import AdaptiveDegree
from .control import row, until
from .plan import Count, Flag, Plan, Setting

EVERY = 32  # Steps, between two looks in an explicit solve.


def stable_length(degree: Count, dtype: np.dtype) -> Scalar:
    """The h·λ up to which the explicit method damps a decaying mode."""
    return 0.37 * degree.astype(dtype) + 1.3


def is_stiff(setting: Setting, plan: Plan, table: Table) -> Flag:
    """Whether the last terms are those of one fast mode, at the edge of stability.

    Near a pole they fall as slowly, so the field is asked whether it is linear in them. It is
    asked over two orders, since in mechanics the positions' terms always follow linearly from the
    velocities'.
    """
    policy, degree, y = setting.policy, plan.degree, row(table, 0)
    assert isinstance(policy, AdaptiveDegree)
    before, after = row(table, degree - 1), row(table, degree + 1)
    squared, p = policy.tolerance.term_norm(setting.layout, table), degree.astype(y.dtype)

    def norm(x: Vector) -> Scalar:
        return jnp.sqrt(squared(x))

    rate = jnp.sqrt(norm(after) / norm(before) * p * (p + 1))
    fast = rate * (plan.target - plan.t) >= 0.75 * stable_length(degree, y.dtype) * plan.scale

    def next_term(last: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        """The term that follows this one of this order, if the field is linear in it."""
        order, term = last
        nudge = setting.layout.eps**0.5 / (policy.tolerance.relative(y) * norm(term))
        point = setting.point(plan.t, y + nudge * term)._replace(signs=setting.held(plan))
        change = plan.scale * setting.engine.slope(point) - row(table, 1)
        return order + 1, change / (nudge * (order + 1))

    _, product = until(lambda x: x[0] > p, next_term, (p - 1, before))
    return fast & (norm(product - after) < 0.3 * norm(after)) & ~plan.singular


class Strain(NamedTuple):
    """For how many steps an explicit solve has been stiff, and how long the first of them was."""

    steps: Count
    length: Scalar

    def after(self, stiff: Flag, length: Scalar) -> "Strain":
        """A problem whose steps grow may be leaving its stiffness behind, so the count restarts."""
        fresh = (self.steps == 0) | (length > 4 * self.length)
        steps = jnp.where(fresh, 0, self.steps) + jnp.where(stiff, EVERY, -2 * EVERY)
        return Strain(jnp.maximum(steps, 0).astype(np.int32), jnp.where(fresh, length, self.length))
