"""Steps that keep no table from one to the next, for solves that are interrupted often.

Each expands at its own start, so the state may be changed between any two. It pays for that with
one more value of the field, for the defect.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Table, Vector
from . import collapse
from .adaptive import AdaptiveDegree, retry_factor
from .advance import BEFORE_END, CLEARANCE, advance, probe, two_sum
from .control import choose, row, set_row
from .plan import Count, Flag, Plan, Setting, blank_plan
from .planning import make_plan


class Position(NamedTuple):
    t: Scalar
    y: Vector
    compensation: Vector
    plan: Plan  # The last one. Its step size is the time scale to expect next.
    window: Scalar  # Switches this near count as reached.
    retry: Scalar  # The longest step to try, after a rejection.
    progress: collapse.Progress
    status: Count

    def moved_to(self, y: Vector) -> "Position":
        return self._replace(y=y, compensation=jnp.zeros_like(y))


def start_at(setting: Setting, t: Scalar, y: Vector, span: Scalar) -> Position:
    policy, zero = setting.policy, jnp.zeros_like(t)
    plan = blank_plan(policy, setting.field, policy.first_degree(y), jnp.where(span > 0, span, 1))
    progress = collapse.no_progress(y.dtype)
    return Position(t, y, jnp.zeros_like(y), plan, zero, zero + np.inf, progress, jnp.int32(0))


def plan_towards(setting: Setting, at: Position, end: Scalar) -> tuple[Plan, Table]:
    """Told how short the step will be, the policy lowers the degree to suit."""
    policy = setting.policy
    assert isinstance(policy, AdaptiveDegree) and policy.dtmax is not None
    longest = jnp.minimum(jnp.minimum(end - at.t, at.retry), policy.dtmax)
    longest = jnp.maximum(longest, setting.resolution(at.t))
    setting = dataclasses.replace(setting, policy=dataclasses.replace(policy, dtmax=longest))
    scale = jnp.minimum(longest, at.plan.step_size)
    before = at.plan._replace(step_size=scale)
    plan, tables = make_plan(setting, at.t, at.y, scale, before, at.window, jnp.array(False))
    plan = plan._replace(step_size=jnp.minimum(plan.step_size, longest))
    # At a singular point a derivative's slope can be 0·∞. The defect vouches for taking it as 0.
    slope = row(tables.y, 1)
    return plan, set_row(
        tables.y, jnp.int32(1), jnp.where(jnp.isnan(slope), 0, slope), plan.singular
    )


def attempt(
    setting: Setting, at: Position, plan: Plan, table: Table, end: Scalar
) -> tuple[Position, Flag]:
    """Try the planned step, to `end` at most. Gives the new position, and whether it moved."""
    policy = setting.policy
    assert isinstance(policy, AdaptiveDegree)
    arrives = (plan.t + plan.step_size >= end - 4 * setting.resolution(end)) & (plan.stop >= end)
    t1 = jnp.where(arrives, end, jnp.minimum(setting.representable(plan.target), end))
    length, window = t1 - at.t, plan.window_at(t1)
    piece = advance(setting, plan, table, t1, False)
    probed = probe(setting, plan, table, length, BEFORE_END)
    error = jnp.maximum(piece.error, jnp.where(length > CLEARANCE * window, probed, 0))
    y, compensation = two_sum(at.y, piece.increment + at.compensation)
    squared = policy.tolerance.error_norm(setting.layout, error, at.y, y)
    short = collapse.at_resolution(setting, at.t, t1)
    keep = (squared <= 1) | (short & (plan.hits_switch(t1) | arrives))
    # A step that was cut short says nothing of the time scale, or of a collapse.
    progress = collapse.track(setting, at.progress, plan, plan, t1)
    progress = choose(arrives, at.progress, progress)
    pace = jnp.where(arrives, jnp.maximum(at.plan.step_size, length), plan.step_size)
    status = collapse.status(y, progress.collapsed, plan)
    never, window = jnp.full_like(t1, np.inf), jnp.maximum(window, at.window - length)
    moved = Position(
        t1, y, compensation, plan._replace(step_size=pace), window, never, progress, status
    )
    stayed = at._replace(
        retry=retry_factor(squared, plan.used) * length, status=collapse.status(at.y, short, plan)
    )
    return choose(keep, moved, stayed), keep
