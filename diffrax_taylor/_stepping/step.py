"""One step: evaluate the polynomial, expand at its end, and estimate the error.

The expansion at the end is the next step's, so each step costs one. It also gives the field's
true slope there. The mismatch with the polynomial's slope, the *defect*, exposes errors that
the last term hides.

A step may hold one switch. It then has two pieces, and the expansion is made at the switch.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .control import row, when
from .plan import Plan, Setting, event_overshoot, look
from .polynomial import horner

MAX_STALLS = 50  # Steps in a row that get nowhere, after which a solve fails.

FINE, NOT_FINITE, COLLAPSED = range(3)

_INSIDE = (5**0.5 - 1) / 2  # Where to probe a step, away from any simple fraction of it.
_BEFORE_SWITCH = 63 / 64
_UNDERFLOW = 1e4  # Within this many of the shortest steps at t = 0, coefficients underflow.
_CLEAR = 1024  # A probe stays this many slacks from a switch, so as to be on its known side.


class State(NamedTuple):
    plan: Plan
    carry: Array  # What rounding has left out of y.
    stalls: Array


class Taken(NamedTuple):
    """How the step was taken, for dense output and for derivatives."""

    scale: Array
    degree: Array
    hints: Array
    lands: Array  # It reached a switch.
    split: Array  # Where its first piece ended.
    column: Array
    sound: Array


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
    y1: Array
    report: Any
    status: Array
    taken: Taken


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


class _Piece(NamedTuple):
    """A plan's polynomial, followed for some time."""

    plan: Plan
    length: Array
    increment: Array
    slope: Array
    term: Array  # The first term left out.

    def defect(self, slope: Array, length: Array, eps: float, y: Array) -> Array:
        """The error of a step of this length, implied by the field's true slope at this point."""
        mismatch = jnp.abs(slope - self.slope) * (
            length / (self.plan.used + 1).astype(length.dtype)
        )
        rounding = eps * (jnp.abs(y) + jnp.abs(self.increment) + jnp.abs(slope) * length)
        return mismatch - rounding


def _follow(plan: Plan, table: Array, length: Array) -> _Piece:
    tau = length / plan.scale
    increment, slope, power = horner(table, plan.used, tau)
    term = jnp.where(plan.rough, 0, jnp.abs(row(table, plan.degree + 1)) * (power * tau))
    return _Piece(plan, length, increment, slope / plan.scale, term)


def _probe(setting: Setting, plan: Plan, table: Array, length: Array, fraction: Any) -> Array:
    """The defect at a fraction of a piece, from one more evaluation of the field."""
    t = setting.representable(plan.t + fraction * length)
    piece = _follow(plan, table, t - plan.t)
    y = row(table, 0) + piece.increment
    return piece.defect(setting.engine.slope(setting.point(t, y)), length, setting.layout.eps, y)


def step(
    setting: Setting, t0: Array, t1: Array, y0: Array, state: State, table: Array, jumped: Array
) -> tuple[Result, Array, Array]:
    """The result, the table for the next step, and the table that this one used."""
    policy, field, eps = setting.policy, setting.field, setting.layout.eps
    known, length, zero = state.plan, t1 - t0, jnp.zeros_like(t0)
    moved = jumped | (known.t != t0) | jnp.any(row(table, 0) != y0)
    stale = moved | (length > policy.max_growth * known.scale)

    def restart() -> tuple[Plan, Array]:
        plan, tables = look(
            setting, t0, y0, policy.scale(known, length), known, zero, jnp.array(True)
        )
        return plan, tables.y

    start, table = when(stale, restart, (known, table))
    lands = t1 >= start.switch - start.slack if field.switches else jnp.array(False)
    split = jnp.where(lands, jnp.minimum(start.switch, t1), t1)
    first = _follow(start, table, split - t0)
    y1, carry = _two_sum(y0, first.increment + jnp.where(moved, 0, state.carry))

    scale, slack = policy.scale(start, length), jnp.where(lands, start.slack, 0)
    end, tables = look(setting, split, y1, scale, start, slack, length == 0)
    slope = row(tables.y, 1) / scale
    defect = first.defect(slope, first.length, eps, y0)
    if (
        field.switches
    ):  # Past a switch the slope is another branch's. A late landing feels the jump.
        jump = jnp.where(start.blur > 0, jnp.abs(slope - first.slope) * start.blur, 0)
        defect = jnp.where(lands, jump, defect)
    error = jnp.maximum(first.term, defect)

    # With no last term, a defect of zero at the end may be chance.
    blind = jnp.any(first.term <= eps * eps * (1 + jnp.abs(y0)))
    clear = first.length > _CLEAR * slack
    fraction = jnp.where(lands, _BEFORE_SWITCH, zero + _INSIDE)
    error = when(
        (blind | lands) & clear & (length > 0),
        lambda: jnp.maximum(error, _probe(setting, start, table, first.length, fraction)),
        error,
    )
    allowed = jnp.where(lands, start.horizon == np.inf, t1 <= start.horizon)

    def cross() -> tuple[Array, Array, Array]:
        second = _follow(end, tables.y, t1 - split)
        probed = _probe(setting, end, tables.y, second.length, 1.0)
        more = jnp.maximum(second.term, jnp.where(second.length > _CLEAR * slack, probed, 0))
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
    stalls = jnp.where(stalled, state.stalls + 1, jnp.where(onwards, 0, state.stalls))
    # A controller that rejects this step never sees the failure. One that cannot must not go on.
    overrun = lands & (split < t1) & (t1 > end.switch + end.slack + 8 * setting.resolution(t1))
    collapsed = verdict.collapsed | (stalls > MAX_STALLS) | overrun
    status = jnp.where(finite, jnp.where(collapsed, COLLAPSED, FINE), NOT_FINITE).astype(jnp.int32)
    sound = finite & (~lands | jnp.all(jnp.isfinite(slope)))
    taken = Taken(start.scale, start.used, start.hints, lands, split, start.column, sound)
    return Result(State(end, carry, stalls), y1, verdict.report, status, taken), tables.y, table
