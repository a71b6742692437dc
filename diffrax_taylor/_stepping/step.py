"""One step between two times that a controller gives, stage by stage.

A step expands at its *end*. That expansion is the next step's, so each step costs one, and it
also gives the field's true slope there, for the defect.

A policy that proposes the next step also evaluates it beforehand, as the *lookahead*. Unless
diffrax changes that step, the table is then never read again, and need not be carried from one
step to the next if there is no dense output.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from .._backends.engine import Scalar, Table, Tables, Vector
from .._compiler.uniform import anywhere
from .._graph.field import Field
from . import collapse
from .advance import Endpoint, advance, estimate_error, two_sum
from .control import choose, row, when
from .crossing import Crossed, cross, is_moving_jump
from .plan import Candidate, Count, Flag, Plan, Policy, Setting, blank_plan
from .planning import make_plan, off_surface

_LEAP = 3  # A step that grows by more than this was not limited by its own error.


class Lookahead(NamedTuple):
    t1: Scalar
    end: Endpoint


class State(NamedTuple):
    plan: Plan
    y: Vector
    compensation: Vector  # What rounding has left out of y.
    progress: collapse.Progress
    signature: Float[Array, " parameters"]  # Of the field that the table was made for.
    lookahead: Lookahead | None


class Branches(NamedTuple):
    """How a step went through the switches of its field."""

    signs: Float[Array, " switches"]
    hits_switch: Flag
    split: Scalar  # Where its first polynomial ended.
    column: Count
    crowded: Flag
    sliding: Flag
    moving_jump: Flag


class StepChoices(NamedTuple):
    """How the step was taken, for dense output and for derivatives."""

    scale: Scalar
    degree: Count
    finite: Flag
    reexpanded: Flag  # It did not use the table of the step before.
    branches: Branches | None


class StepResult(NamedTuple):
    state: State
    report: Any  # The policy's, for the controller.
    status: Count
    taken: StepChoices


class ResultWithTables(NamedTuple):
    result: StepResult
    tables: Tables  # For the next step.
    table: Table  # This step's own, if `taken.reexpanded`.


class _Opening(NamedTuple):
    plan: Plan
    end: Endpoint
    table: Table
    reexpanded: Flag


def field_signature(policy: Policy, field: Field, params: Sequence[Array]) -> Array:
    """Constant steps cannot reject a table that was made before `args` changed."""
    return jnp.zeros(0, field.dtype) if policy.proposes else field.signature(params)


def replan(
    setting: Setting, t0: Scalar, t1: Scalar, y0: Vector, known: Plan, moved: Flag, stale: Flag
) -> tuple[Plan, Tables]:
    """Expand at a step's start. Unless the plan is `stale`, this only makes its table again."""
    scale = jnp.where(stale, setting.policy.scale(known, t1 - t0), known.scale)
    window = jnp.where(moved, 0, known.switches.window if known.switches else jnp.zeros_like(t0))
    before = off_surface(known, moved)
    plan, tables = make_plan(setting, t0, y0, scale, before, window, jnp.array(True))
    return plan._replace(history=choose(stale, plan.history, known.history)), tables


def _begin(
    setting: Setting, t0: Scalar, t1: Scalar, y0: Vector, state: State, table: Any, moved: Flag
) -> _Opening:
    """Follow the first polynomial, reusing what the step before left where that still holds."""
    known, length = state.plan, t1 - t0
    stale = moved | (length > setting.policy.max_growth * known.scale)

    def expand() -> tuple[Plan, Table]:
        plan, tables = replan(setting, t0, t1, y0, known, moved, stale)
        return plan, tables.y

    if state.lookahead is None:
        plan, table = when(stale, expand, (known, table))
        imposed = stale | is_imposed(setting.policy, known, length)
        return _Opening(plan, advance(setting, plan, table, t1, imposed), table, jnp.array(True))

    prepared = known, jax.tree.map(lambda x: jnp.where(length > 0, x, 0), state.lookahead.end)
    changed = stale | ((t1 != state.lookahead.t1) & (length > 0))

    def redo() -> tuple[Plan, Endpoint, Table]:
        plan, table = expand()
        return *choose(changed, (plan, advance(setting, plan, table, t1, True)), prepared), table

    unused = setting.engine.unused_table
    plan, end, table = lax.cond(anywhere(changed), redo, lambda: (*prepared, unused(y0)))
    return _Opening(plan, end, table, changed)


def look_ahead(setting: Setting, plan: Plan, table: Table, t1: Scalar) -> Lookahead:
    t1 = setting.representable(t1)
    return Lookahead(t1, advance(setting, plan, table, t1, False))


def _branches(start: Plan, t1: Scalar, crowded: Flag, moving_jump: Flag) -> Branches | None:
    switches = start.switches
    return switches and Branches(
        signs=switches.signs,
        hits_switch=start.hits_switch(t1),
        split=start.split(t1),
        column=switches.column,
        crowded=crowded,
        sliding=switches.sliding,
        moving_jump=moving_jump,
    )


class Attempt(NamedTuple):
    """A step that has been taken and judged. Whether it is kept is the controller's decision."""

    end: Plan
    tables: Tables
    y1: Vector
    compensation: Vector
    slope: Vector  # The field's, where `end` was planned.
    crossed: Crossed
    report: Any
    progress: collapse.Progress
    status: Count


def attempt(
    setting: Setting,
    start: Plan,
    first: Endpoint,
    t1: Scalar,
    y0: Vector,
    compensation: Vector,
    progress: collapse.Progress,
    scale: Scalar,
    window: Scalar,
    plan_at: Callable[..., tuple[Plan, Tables]] = make_plan,
) -> Attempt:
    """The step whose first polynomial ends at `first`. `scale` and `window` are for the next plan.

    A step of no length only makes a new plan.
    """
    t0, policy = start.t, setting.policy

    # Advance, to t1 or to the first switch, and expand there.
    reached = two_sum(y0, first.increment + compensation)
    end, tables = plan_at(setting, start.split(t1), reached[0], scale, start, window, t1 == t0)

    # Estimate the error, and go on past the switch.
    slope = row(tables.y, 1) * (1 / end.scale)
    error = estimate_error(setting, start, y0, first, slope, t1)
    crossed = cross(setting, start, end, tables, t1, y0, reached, error)
    y1, error, finite = crossed.y1, crossed.error, jnp.all(jnp.isfinite(crossed.y1))

    # Judge the step, and detect a collapse.
    short = collapse.at_resolution(setting, t0, t1)
    outcome = Candidate(start, end, t1, y0, y1, jnp.where(finite, error, np.inf), short)
    verdict = policy.judge(setting.layout, outcome)
    progress = choose(crossed.crowded, progress, collapse.track(setting, progress, start, end, t1))
    status = collapse.status(y1, verdict.collapsed | progress.collapsed | crossed.stuck, start, end)
    return Attempt(end, tables, y1, reached[1], slope, crossed, verdict.report, progress, status)


def is_imposed(policy: Policy, plan: Plan, length: Scalar) -> Flag:
    """Whether a step of this length was chosen by something other than its own error."""
    return length != plan.target - plan.t if policy.proposes else length > _LEAP * plan.scale


def step(
    setting: Setting,
    t0: Scalar,
    t1: Scalar,
    y0: Vector,
    state: State,
    table: Table | None,
    made_jump: ArrayLike,
) -> ResultWithTables:
    """`attempt`, for diffrax's own loop, which may change anything between two steps.

    `table` is the last step's, and is needed only where the state has no lookahead.
    """
    policy = setting.policy
    signature = field_signature(policy, setting.field, setting.params)
    moved = (state.plan.t != t0) | jnp.any(state.y != y0) | made_jump
    moved |= jnp.any(state.signature != signature)
    start, first, own_table, reexpanded = _begin(setting, t0, t1, y0, state, table, moved)
    carried = jnp.where(moved, 0, state.compensation), state.progress
    following = policy.scale(start, t1 - t0), start.window_at(t1)
    tried = attempt(setting, start, first, t1, y0, *carried, *following)
    end, tables, crossed, hits = tried.end, tried.tables, tried.crossed, start.hits_switch(t1)

    lookahead = state.lookahead and look_ahead(setting, end, tables.y, tried.report.next_t1)
    end = end._replace(t=jnp.where(crossed.crowded, np.inf, end.t))
    finite = jnp.all(jnp.isfinite(tried.y1)) & (~hits | jnp.all(jnp.isfinite(tried.slope)))
    jump = crossed.moving_jump | (hits & is_moving_jump(setting, end, first.slope, tried.slope))
    branches = _branches(start, t1, crossed.crowded, jump)
    taken = StepChoices(start.scale, start.used, finite, reexpanded, branches)
    state = State(end, tried.y1, tried.compensation, tried.progress, signature, lookahead)
    return ResultWithTables(StepResult(state, tried.report, tried.status, taken), tables, own_table)


def blank_result(
    policy: Policy, field: Field, params: Sequence[Array], y: Vector, step_size: Scalar
) -> StepResult:
    """What stands for the step before the first."""
    plan = blank_plan(policy, field, policy.first_degree(y), step_size)
    zero, no, zeros = jnp.int32(0), jnp.array(False), jnp.zeros_like(y)
    state = State(
        plan=plan,
        y=y,
        compensation=zeros,
        progress=collapse.no_progress(y.dtype),
        signature=field_signature(policy, field, params),
        lookahead=Lookahead(plan.t, Endpoint(zeros, zeros, zeros)) if policy.proposes else None,
    )
    taken = StepChoices(plan.scale, zero, no, no, _branches(plan, plan.t, no, no))
    return StepResult(state, policy.blank_report(y), zero, taken)
