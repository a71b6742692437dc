"""One step: evaluate the polynomial, expand at its end, and estimate the error.

The expansion at the end is the next step's, so each step costs one. It also gives the field's
true slope there. The mismatch with the polynomial's slope, the *defect*, exposes errors that
the last term hides.

A policy that proposes the next step also evaluates it *ahead*. Unless diffrax changes that step,
the table is then never read again, and XLA drops it from the loop if there is no dense output.

A step may hold one switch. It then has two pieces, and the expansion is made at the switch.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._graph.field import Field
from .control import choose, row, when
from .plan import Plan, Setting, blank, event_overshoot, look
from .polynomial import horner

MAX_STALLS = 50  # Steps in a row that get nowhere, after which a solve fails.
MAX_CREEPS = 100_000  # The same for steps that are `_CREEP` times the longest so far, or less.

FINE, NOT_FINITE, COLLAPSED = range(3)

_INSIDE = (5**0.5 - 1) / 2  # Where to probe a step, away from any simple fraction of it.
_CREEP = 1e-6
_LEAP = 3  # A step that grows by more than this was not limited by its own error.
_BEFORE_SWITCH = 63 / 64
_UNDERFLOW = 1e4  # Within this many of the shortest steps at t = 0, coefficients underflow.
_CLEAR = 1024  # A probe stays this many slacks from a switch, so as to be on its known side.


class Piece(NamedTuple):
    """The end of a stretch along one polynomial."""

    increment: Array
    slope: Array
    error: Array  # As far as it is known without the field's slope there.

    def defect(self, slope: Array, length: Array, degree: Array, eps: float, y: Array) -> Array:
        """The error of a step of this length, implied by the field's true slope at this point."""
        mismatch = jnp.abs(slope - self.slope) * (length / (degree + 1).astype(length.dtype))
        rounding = eps * (jnp.abs(y) + jnp.abs(self.increment) + jnp.abs(slope) * length)
        return mismatch - rounding


class State(NamedTuple):
    plan: Plan
    y: Array
    carry: Array  # What rounding has left out of y.
    stalls: Array
    longest: Array
    signature: Array  # Of the field that the table was made for.
    ahead: tuple[Array, Piece] | None  # The end of the step that was proposed, and its piece.


class Taken(NamedTuple):
    """How the step was taken, for dense output and for derivatives."""

    scale: Array
    degree: Array
    hints: Array
    lands: Array  # It reached a switch.
    split: Array  # Where its first piece ended.
    column: Array
    sound: Array
    afresh: Array  # It did not use the table of the step before.


class Outcome(NamedTuple):
    start: Plan
    end: Plan
    t1: Array
    y0: Array
    y1: Array
    error: Array
    lands: Array
    tiny: Array  # The step is at the resolution of time.


class Result(NamedTuple):
    state: State
    report: Any
    status: Array
    taken: Taken


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _follow(plan: Plan, table: Array, length: Array) -> Piece:
    tau = length / plan.scale
    increment, slope, power = horner(table, plan.used, tau)
    term = jnp.where(plan.rough, 0, jnp.abs(row(table, plan.degree + 1)) * (power * tau))
    return Piece(increment, slope * (1 / plan.scale), term)


def _probe(setting: Setting, plan: Plan, table: Array, length: Array, fraction: Any) -> Array:
    """The defect at a fraction of a piece, from one more evaluation of the field."""
    t = setting.representable(plan.t + fraction * length)
    piece = _follow(plan, table, t - plan.t)
    y = row(table, 0) + piece.increment
    slope = setting.engine.slope(setting.point(t, y))
    return piece.defect(slope, length, plan.used, setting.layout.eps, y)


def _signature(policy: Any, field: Field, params: Sequence[Array]) -> Array:
    """Constant steps cannot reject a table that was made before `args` changed."""
    return jnp.zeros(0, field.dtype) if policy.proposes else field.signature(params)


def _landing(setting: Setting, plan: Plan, t1: Array) -> tuple[Array, Array]:
    """Whether a step to t1 reaches a switch, and where its first piece ends."""
    lands = t1 >= plan.switch - plan.slack if setting.field.switches else jnp.array(False)
    return lands, jnp.where(lands, jnp.minimum(plan.switch, t1), t1)


def _first_piece(setting: Setting, plan: Plan, table: Array, t1: Array, imposed: Any) -> Piece:
    """`imposed` says that the coefficients had no part in choosing t1."""
    lands, split = _landing(setting, plan, t1)
    length, eps = split - plan.t, setting.layout.eps
    piece = _follow(plan, table, length)
    # A small defect at the end may be chance: if there is no last term, or t1 is a round number.
    blind = imposed | jnp.any(piece.error <= eps * eps * (1 + jnp.abs(row(table, 0))))
    clear = length > _CLEAR * jnp.where(lands, plan.slack, 0)
    fraction = jnp.where(lands, _BEFORE_SWITCH, jnp.full_like(t1, _INSIDE))
    error = when(
        (blind | lands) & clear,
        lambda: jnp.maximum(piece.error, _probe(setting, plan, table, length, fraction)),
        piece.error,
    )
    return piece._replace(error=error)


def _begin(
    setting: Setting, t0: Array, t1: Array, y0: Array, state: State, table: Any, moved: Array
) -> tuple[Plan, Piece, Array, Array]:
    """The step's plan and first piece, then its table if that is new, and whether it is."""
    policy, known, length = setting.policy, state.plan, t1 - t0
    stale = moved | (length > policy.max_growth * known.scale)

    def expand() -> tuple[Plan, Array]:
        scale = jnp.where(stale, policy.scale(known, length), known.scale)
        slack = jnp.where(moved, 0, known.reached)
        plan, tables = look(setting, t0, y0, scale, known, slack, jnp.array(True))
        return plan._replace(memory=jnp.where(stale, plan.memory, known.memory)), tables.y

    if state.ahead is None:
        start, table = when(stale, expand, (known, table))
        imposed = stale | (length > _LEAP * known.scale)
        return start, _first_piece(setting, start, table, t1, imposed), table, jnp.array(True)

    planned, piece = state.ahead
    prepared = known, jax.tree.map(lambda x: jnp.where(length > 0, x, 0), piece)
    afresh = stale | ((t1 != planned) & (length > 0))

    def redo() -> tuple[Plan, Piece, Array]:
        plan, table = expand()
        return *choose(
            afresh, (plan, _first_piece(setting, plan, table, t1, True)), prepared
        ), table

    unused = setting.engine.unused_table
    return *lax.cond(eqxi.unvmap_any(afresh), redo, lambda: (*prepared, unused(y0))), afresh


def step(
    setting: Setting, t0: Array, t1: Array, y0: Array, state: State, table: Any, jumped: Any
) -> tuple[Result, Array, Array]:
    """The result, the table for the next step, and this step's own if `taken.afresh`.

    `table` is the last step's, and is needed only where the state has nothing `ahead`.
    """
    policy, field, eps = setting.policy, setting.field, setting.layout.eps
    length, zero = t1 - t0, jnp.zeros_like(t0)
    signature = _signature(policy, field, setting.params)
    moved = jumped | (state.plan.t != t0) | jnp.any(state.y != y0)
    moved |= jnp.any(state.signature != signature)
    start, first, table, afresh = _begin(setting, t0, t1, y0, state, table, moved)
    lands, split = _landing(setting, start, t1)
    y1, carry = _two_sum(y0, first.increment + jnp.where(moved, 0, state.carry))

    scale, slack = policy.scale(start, length), jnp.where(lands, start.slack, 0)
    end, tables = look(setting, split, y1, scale, start, slack, length == 0)
    slope = row(tables.y, 1) * (1 / scale)
    defect = first.defect(slope, split - t0, start.used, eps, y0)
    if field.switches:
        # Past a switch the slope is another branch's. A late landing feels the jump.
        jump = jnp.where(start.blur > 0, jnp.abs(slope - first.slope) * start.blur, 0)
        defect = jnp.where(lands, jump, defect)
    error = jnp.maximum(first.error, defect)
    allowed = jnp.where(lands, start.horizon == np.inf, t1 <= start.horizon)

    def cross() -> tuple[Array, Array, Array]:
        second = _follow(end, tables.y, t1 - split)
        probed = _probe(setting, end, tables.y, t1 - split, 1.0)
        more = jnp.maximum(second.error, jnp.where(t1 - split > _CLEAR * slack, probed, 0))
        limit = jnp.minimum(end.horizon, end.switch - end.slack)
        if field.events:
            limit = jnp.minimum(
                limit, split + slack + scale * event_overshoot(field, tables, start.column)
            )
        return y1 + (second.increment + carry), error + more, allowed & (t1 <= limit)

    if field.switches:
        y1, error, allowed = when(split < t1, cross, (y1, error, allowed))

    finite = jnp.all(jnp.isfinite(y1))
    error = jnp.where(allowed & finite, error, np.inf)
    tiny = length <= 2 * setting.resolution(t0)
    verdict = policy.judge(setting.layout, Outcome(start, end, t1, y0, y1, error, lands, tiny))
    underflows = length < _UNDERFLOW * setting.resolution(zero)
    stalled = tiny | underflows | start.rough | (lands & ~end.settled)
    # While a solution slides along a switch, the steps between landings only lead back to it.
    onwards = end.settled & (lands | (end.switch == np.inf))
    creeps = length < _CREEP * state.longest
    stalls = jnp.where(onwards & ~creeps, 0, state.stalls + creeps.astype(jnp.int32))
    stalls = jnp.where(stalled, state.stalls + MAX_CREEPS // MAX_STALLS, stalls)
    # A controller that rejects this step never sees the failure. One that cannot must not go on.
    overrun = lands & (split < t1) & (t1 > end.switch + end.slack + 8 * setting.resolution(t1))
    collapsed = verdict.collapsed | (stalls > MAX_CREEPS) | overrun
    status = jnp.where(finite, jnp.where(collapsed, COLLAPSED, FINE), NOT_FINITE).astype(jnp.int32)
    sound = finite & (~lands | jnp.all(jnp.isfinite(slope)))
    taken = Taken(start.scale, start.used, start.hints, lands, split, start.column, sound, afresh)
    ahead = None
    if state.ahead is not None:
        proposed = setting.representable(verdict.report.next_t1)
        ahead = proposed, _first_piece(setting, end, tables.y, proposed, False)
    state = State(end, y1, carry, stalls, jnp.maximum(state.longest, length), signature, ahead)
    return Result(state, verdict.report, status, taken), tables.y, table


def blank_result(
    policy: Any, field: Field, params: Sequence[Array], y: Array, natural: Array
) -> Result:
    """What stands for the step before the first."""
    signature = _signature(policy, field, params)
    plan = blank(y.dtype, field.switches, policy.first_degree(y), natural)
    zero, no, zeros = jnp.int32(0), plan.rough, jnp.zeros_like(y)
    ahead = (plan.t, Piece(zeros, zeros, zeros)) if policy.proposes else None
    taken = Taken(plan.scale, zero, plan.hints, no, plan.t, zero, no, no)
    return Result(
        State(plan, y, zeros, zero, plan.slack, signature, ahead),
        policy.blank_report(y),
        zero,
        taken,
    )
