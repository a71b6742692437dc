"""The stage of a step that goes on past a switch.

A step may hold one switch, and then has two polynomials. One that holds more is *crowded*. It is
given an infinite error, so only a controller that cannot reject keeps it. For that controller's
sake it is still followed, from switch to switch.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Tables, Vector
from .advance import CLEARANCE, follow, probe, two_sum
from .control import choose, until, when
from .plan import Count, Flag, Plan, Setting, may_be_crowded
from .planning import make_plan
from .roots import event_overshoot

# A crowded step is given up where it chatters, or after so many pieces in a row under this share
# of its length. Passing a singular point takes a few hundred. Switches that pile up never end.
_SHORT, _MAX_SHORT = 1e-7, 1000
_JUMP = 1e-4  # A smaller relative change of slope may be a polynomial's own error, at a kink.


class Crossed(NamedTuple):
    y1: Vector
    error: Vector
    crowded: Flag
    stuck: Flag  # The step is crowded, and could not be followed to its end.
    moving_jump: Flag  # It is crowded, and passed what `is_moving_jump` finds.


class _Pieces(NamedTuple):
    plan: Plan
    t: Scalar
    y: Vector
    compensation: Vector
    window: Scalar
    short: Count
    slope: Vector
    moving_jump: Flag


def is_moving_jump(setting: Setting, plan: Plan, before: Vector, after: Vector) -> Flag:
    """Whether the slope jumps where `plan` starts, on a surface that the field marks as moving."""
    moving, size = setting.field.moving, setting.primal_size
    if plan.switches is None or moving is None or not moving.any():
        return jnp.array(False)
    before, after = before[:size], after[:size]
    sizes = jnp.maximum(jnp.abs(before), jnp.abs(after)), jnp.abs(after - before)
    # At a kink the slopes may both be zero, so the jump must also show beside the state.
    matters = sizes[1] * plan.scale > setting.layout.eps**0.5 * jnp.max(
        sizes[0] * plan.scale + 1e-3
    )
    return jnp.any((plan.switches.signs != 0) & moving) & jnp.any(
        matters & (sizes[1] > _JUMP * sizes[0])
    )


def _in_pieces(setting: Setting, start: Plan, y0: Vector, t1: Scalar) -> tuple[Vector, Flag, Flag]:
    """The state at t1 by as many polynomials as it takes, then `stuck` and `moving_jump`."""
    assert start.switches is not None
    length = t1 - start.t

    def done(last: _Pieces) -> Flag:
        return ~(last.t < t1) | (last.short > _MAX_SHORT) | ~jnp.all(jnp.isfinite(last.y))

    def piece(last: _Pieces) -> _Pieces:
        # Near a singular point the series overflows at the scale of the whole step.
        went = last.t - last.plan.t
        scale = jnp.where(went > 0, jnp.clip(64 * went, _SHORT * length, length), length)
        before = last.plan._replace(step_size=scale)
        plan, tables = make_plan(
            setting, last.t, last.y, scale, before, last.window, jnp.array(True)
        )
        t = jnp.minimum(plan.stop, t1)
        end = follow(setting.form, plan, tables.y, t - last.t)
        y, compensation = two_sum(last.y, end.increment + last.compensation)
        jump = is_moving_jump(setting, plan, last.slope, tables.y[1] / scale) & (went > 0)
        short = jnp.where(t - last.t < _SHORT * length, last.short + 1, 0)
        assert plan.switches is not None
        short = jnp.where(plan.switches.consistent, short, _MAX_SHORT + 1)
        new = _Pieces(
            plan, t, y, compensation, plan.window_at(t), short, end.slope, last.moving_jump | jump
        )
        return choose(done(last), last, new)

    zeros, window = jnp.zeros_like(y0), start.switches.window
    first = _Pieces(start, start.t, y0, zeros, window, jnp.int32(0), zeros, jnp.array(False))
    last = until(done, piece, first)
    return last.y, last.t < t1, last.moving_jump


def cross(
    setting: Setting,
    start: Plan,
    end: Plan,
    tables: Tables,
    t1: Scalar,
    y0: Vector,
    reached: tuple[Vector, Vector],
    error: Vector,
) -> Crossed:
    """The step to t1, given the state and error that were `reached` where `end` was planned."""
    (y, compensation), no = reached, jnp.array(False)
    if start.switches is None or end.switches is None:
        return Crossed(y, jnp.where(t1 <= start.limit, error, np.inf), no, no, no)
    rest, window, column = t1 - end.t, start.window_at(t1), start.switches.column
    crowded = jnp.where(start.hits_switch(t1), start.limit < np.inf, t1 > start.limit)
    crowded |= (rest > 0) & (
        t1 > jnp.minimum(end.limit, end.switches.time - end.switches.uncertainty)
    )

    def second() -> tuple[Vector, Vector]:
        piece, probed = (
            follow(setting.form, end, tables.y, rest),
            probe(setting, end, tables.y, rest, 1.0),
        )
        more = jnp.maximum(piece.error, jnp.where(rest > CLEARANCE * window, probed, 0))
        if setting.field.columns.events:
            fired = np.arange(setting.field.switches, dtype=np.int32) == column
            reach = event_overshoot(tables, fired & setting.field.columns.is_event)
            more = jnp.where(rest <= window + end.scale * reach, more, np.inf)
        return y + (piece.increment + compensation), error + more

    y1, error = when(rest > 0, second, (y, error))
    stuck = moving_jump = no
    if may_be_crowded(setting.policy, setting.field) and not setting.in_pieces:
        # Only the lanes that are crowded have any way to go.
        goal = jnp.where(crowded, t1, start.t)
        y1, stuck, moving_jump = when(
            crowded, lambda: _in_pieces(setting, start, y0, goal), (y1, no, no)
        )
    return Crossed(y1, jnp.where(crowded, np.inf, error), crowded, stuck, moving_jump)
