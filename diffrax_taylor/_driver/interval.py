"""The driver over one step of diffrax's own loop, which may change anything between two steps.

The step is taken as if it were kept, in pieces if need be, since diffrax judges it only afterwards.

A policy that proposes the next step also evaluates it beforehand, as the *lookahead*. Unless
diffrax changes that step, the table is then never read again, and need not be carried from one
step to the next if there is no dense output.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from .._backends.engine import Scalar, Table, Vector
from .._methods.explicit.method import ExplicitMethod
from .._methods.method import Endpoint, Expansion, Lookahead
from .._stepping.adaptive import StepProposal
from .._stepping.collapse import Progress, Status, no_progress
from .._stepping.control import choose, if_needed, row, until, when
from .._stepping.plan import Count, Flag, Plan, Setting, Verdict, blank_plan
from .march import March, MarchCarry, MarchCursor, Mode, Pass
from .problem import Buffers, Decision, Params, State

MAX_PIECES = 1 << 14  # Of one step, where they count as steps.


class Branches(NamedTuple):
    """How a step went through the switches of its field."""

    signs: Float[Array, " switches"]
    hits_switch: Flag
    split: Scalar  # Where its first polynomial ended.
    column: Count
    sliding: Flag
    later_signs: Float[Array, " switches"]  # The rest are of its second polynomial.
    later_scale: Scalar
    later_degree: Count


class Choices(NamedTuple):
    """How a step was taken, for dense output and for derivatives."""

    scale: Scalar
    degree: Count
    finite: Flag
    crowded: Flag
    branches: Branches | None


class Crossing(NamedTuple):
    """All the numbers that come of a step, apart from tables."""

    state: State
    verdict: Verdict
    status: Count
    taken: Choices
    jumped: Flag  # As `Attempt.jumps`, in any piece.
    reexpanded: Flag  # It did not use the table of the step before.
    # Its own two times. If XLA read them from diffrax's loop, it would have to copy them first.
    # With those operations it takes the loop for one worth spreading over threads, which is slower.
    span: tuple[Scalar, Scalar]


class Stepped(NamedTuple):
    crossing: Crossing
    own: Table  # It holds anything unless the step `reexpanded`,
    later: Table | None  # and this unless it met a switch.
    following: Table  # For the next step.


_Carry = tuple[MarchCursor, Crossing, list[Table]]


def keep_unless_refused(
    _: Params, t0: Scalar, t1: Scalar, y0: Vector, y1: Vector, report: object, state: None
) -> Decision:
    """The control of one step. Only a policy's own rejection is known before diffrax's."""
    keep = report.keep > 0 if isinstance(report, StepProposal) else jnp.array(True)
    return Decision(keep, t1, t1, jnp.array(False), jnp.array(False), state)


def state_of(
    setting: Setting, plan: Plan, y: Vector, compensation: Vector, progress: Progress
) -> State:
    if not setting.policy.proposes:
        return State(plan, y, compensation, progress, setting.field.signature(setting.params), None)
    # It needs no signature, as it would reject a step whose table was made before `args` changed.
    unknown = Lookahead(jnp.full_like(plan.t, np.inf), Endpoint(*[jnp.zeros_like(y)] * 3))
    return State(plan, y, compensation, progress, y[:0], unknown)


def state_at(setting: Setting, cursor: MarchCursor) -> State:
    at = cursor.at
    plan = at.plan._replace(t=jnp.where(cursor.stale, np.inf, at.plan.t))
    return state_of(setting, plan, at.y, at.compensation, at.progress)


def _choices(start: Plan, end: Plan, t1: Scalar, finite: Flag, crowded: Flag) -> Choices:
    if (implicit := start.implicit) is not None:
        return Choices(start.scale, implicit.terms + implicit.known - 1, finite, crowded, None)
    if start.switches is None or end.switches is None:
        return Choices(start.scale, start.used, finite, crowded, None)
    switches, later = start.switches, (end.switches.signs, end.scale, end.used)
    way = switches.signs, start.hits_switch(t1), start.split(t1), switches.column, switches.sliding
    return Choices(start.scale, start.used, finite, crowded, Branches(*way, *later))


def no_step(setting: Setting, y: Vector, t: Scalar, length: Scalar) -> Crossing:
    """One of no length, before a step of about this length."""
    policy, no, zeros = setting.policy, jnp.array(False), jnp.zeros_like(y)
    plan = blank_plan(policy, setting.field, policy.first_degree(y), length)
    state = state_of(setting, plan, y, zeros, no_progress(y.dtype))
    taken = _choices(plan, plan, t, ~no, no)._replace(degree=jnp.int32(1))
    verdict = Verdict(zeros, ~no, t + length, no)
    return Crossing(state, verdict, jnp.int32(Status.FINE), taken, no, no, (t, t))


def _unset(like: Table) -> Table:
    return lax.empty(like.shape, like.dtype)


def _resumed(march: March, table: Table | None, made_jump: ArrayLike) -> MarchCursor:
    """The cursor at the step's start, with what the step before left if that still holds."""
    cursor, old, (t0, y0, _) = march.start(), march.given.resumed, march.inputs
    assert old is not None
    at = cursor.at
    stale = (old.plan.t != t0) | jnp.any(old.y != y0) | made_jump
    stale |= jnp.any(old.signature != state_at(march.setting, cursor).signature)
    if old.lookahead is not None:  # A step in pieces, or any other one, needs the table.
        outruns = march.given.t1 - t0 > march.setting.policy.max_growth * old.plan.scale
        stale |= outruns | (old.lookahead.t1 != march.given.t1) | (old.plan.stop < march.given.t1)
    plan, table = (
        choose(stale, at.plan, old.plan),
        _unset(at.expansion.table) if table is None else table,
    )
    at = at._replace(expansion=Expansion(plan, table, at.expansion.series), lookahead=old.lookahead)
    return cursor._replace(at=at, stale=stale, begun=jnp.array(True))


def _recorded(so_far: Crossing, this: Pass, reexpanded: Flag) -> Crossing:
    tried = this.attempt
    start, end, t1 = tried.along.plan, tried.end.plan, tried.t1
    finite = jnp.all(jnp.isfinite(tried.y1))
    finite &= ~start.hits_switch(t1) | jnp.all(jnp.isfinite(row(tried.end.table, 1)))
    taken, state = (
        _choices(start, end, t1, finite, tried.crowded),
        so_far.state._replace(y=tried.y1),
    )
    return so_far._replace(state=state, verdict=tried.verdict, taken=taken, reexpanded=reexpanded)


def _wanted(crossing: Crossing) -> list[Flag]:
    """Whether each of the step's tables is. To copy one takes as long as a good part of a step."""
    way = crossing.taken.branches
    return [crossing.reexpanded, *([way.hits_switch] if way else [])]


def cross(march: March, table: Table | None, made_jump: ArrayLike) -> Stepped:
    """`table` is the last step's, and is needed only where the state has no lookahead."""
    setting, (t0, y0, _), t1 = march.setting, march.inputs, march.given.t1
    first = _resumed(march, table, made_jump)
    outputs = Buffers([], [], *[jnp.zeros(0, t0.dtype)] * len(Buffers._fields[2:]))

    def going(cursor: MarchCursor) -> Flag:
        unfinished = (cursor.course.steps == 0) | (cursor.at.plan.t < cursor.course.goal)
        return unfinished & march.going(cursor)

    def one(state: _Carry) -> _Carry:
        before, crossing, tables = state
        (cursor, _, _), this = march.one_pass(MarchCarry(before, outputs, None), going(before))
        tried, steps = this.attempt, this.is_in(Mode.STEP)
        recorded = _recorded(crossing, this, before.planned | bool(setting.policy.stiff))
        jumped = crossing.jumped | (tried.jumps & (this.mode >= Mode.STEP.value))
        crossing = choose(steps, recorded, crossing)._replace(jumped=jumped)
        tables = [
            if_needed(wanted, functools.partial(choose, steps, new.table, old), old)
            for wanted, new, old in zip(
                _wanted(crossing), (tried.along, tried.end), tables, strict=False
            )
        ]
        if (ahead := cursor.at.lookahead) is not None:  # It served the first attempt at most.
            spent = ahead._replace(t1=jnp.full_like(t1, np.inf))
            cursor = cursor._replace(at=cursor.at._replace(lookahead=spent))
        return cursor, crossing, tables

    blank, like = no_step(setting, y0, t1, first.at.plan.step_size), first.at.expansion.table
    # Of its state, only y is carried.
    blank = blank._replace(state=State._make([None] * len(State._fields))._replace(y=y0))
    start = first, blank, [_unset(like) for _ in _wanted(blank)]
    cursor, crossing, tables = until(lambda x: ~going(x[0]), one, start)
    at, moved, state = cursor.at, cursor.at.plan.t > t0, state_at(setting, cursor)
    following = when(~moved, lambda: jnp.zeros_like(like), at.expansion.table)
    if state.lookahead is not None:
        ahead = at.expansion._replace(table=following), crossing.verdict.next_t1
        state = state._replace(lookahead=ExplicitMethod(setting).look_ahead(*ahead))
    unfinished = (at.plan.t < cursor.course.goal) & (cursor.status == Status.FINE.value)
    crossing = crossing._replace(
        state=state._replace(y=jnp.where(moved, at.y, crossing.state.y)),
        status=jnp.where(unfinished, Status.TOO_MANY_STEPS.value, cursor.status),
        span=(t0, t1),
    )
    own, *later = (
        if_needed(x, lambda y=y: y + 0, y) for x, y in zip(_wanted(crossing), tables, strict=True)
    )
    return Stepped(crossing, own, later[0] if later else None, following)
