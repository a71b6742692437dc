"""The stage of a step that goes on past a switch.

A step may hold one switch, and then has two polynomials. One that holds more is
given an infinite error, so only a controller that cannot reject keeps it. For that controller's
sake the driver then takes it in substeps, from switch to switch.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.engine import Scalar, Tables, Vector
from ..._stepping.control import until, when
from ..._stepping.plan import Flag, Plan, StepContext
from ..._switches.roots import event_overshoot
from .advance import follow, probe

# A smaller relative change of slope may be a polynomial's own error. `BacksolveAdjoint` would take
# a kink for a jump without this, at low degrees.
_JUMP = 1e-4


class Crossed(NamedTuple):
    y1: Vector
    error: Vector
    needs_substeps: Flag


def is_moving_jump(
    context: StepContext, plan: Plan, y: Vector, slopes: tuple[Vector, Vector], active: Flag
) -> Flag:
    """Whether the slope jumps where `plan` starts, on a surface that the field marks as moving.

    `slopes` are those before and after. Jumps at one instant may cancel and yet move apart, so each
    switch is also crossed alone.
    """
    moving = context.field.moving
    size = context.primal_size
    if plan.switches is None or moving is None or not moving.any():
        return jnp.array(False)
    signs = plan.switches.signs
    crossed = (signs != 0) & moving & active
    places = np.arange(len(signs), dtype=np.int32)

    def differs(slope: Vector) -> Flag:
        before, after = slope[:size], slopes[1][:size]
        larger = jnp.maximum(jnp.abs(before), jnp.abs(after))
        change = jnp.abs(after - before)
        # At a kink the slopes may both be zero, so the jump must also show beside the state.
        visible = context.layout.eps**0.5 * jnp.max(larger * plan.scale + 1e-3)
        return jnp.any((change * plan.scale > visible) & (change > _JUMP * larger))

    def cross_next(carry: tuple[Array, Flag]) -> tuple[Array, Flag]:
        waiting, jumps = carry
        chosen = waiting & (places == jnp.argmax(waiting))
        behind = context.point(plan.t, y)._replace(signs=jnp.where(chosen, -signs, signs))
        jumps |= jnp.any(chosen) & differs(context.engine.slope(behind))
        return waiting & ~chosen, jumps

    together = jnp.any(crossed) & differs(slopes[0])
    return until(lambda carry: ~jnp.any(carry[0]), cross_next, (crossed, together))[1]


def cross(
    context: StepContext,
    start: Plan,
    end: Plan,
    tables: Tables,
    t1: Scalar,
    reached: tuple[Vector, Vector],
    error: Vector,
) -> Crossed:
    """The step to t1, given the state and error that were `reached` where `end` was planned."""
    y, compensation = reached
    no = jnp.array(False)
    if start.switches is None or end.switches is None:
        return Crossed(y, jnp.where(t1 <= start.limit, error, np.inf), no)
    rest = t1 - end.t
    window = start.window_at(t1)
    column = start.switches.column
    needs_substeps = jnp.where(start.hits_switch(t1), start.limit < np.inf, t1 > start.limit)
    needs_substeps |= (rest > 0) & (
        t1 > jnp.minimum(end.limit, end.switches.time - end.switches.uncertainty)
    )

    def second() -> tuple[Vector, Vector]:
        substep = follow(context.form, end, tables.y, rest)
        more = jnp.maximum(substep.error, probe(context, end, tables.y, rest, 1.0))
        if context.field.columns.events:
            fired = np.arange(context.field.switches, dtype=np.int32) == column
            reach = event_overshoot(tables, fired & context.field.columns.is_event)
            more = jnp.where(rest <= window + end.scale * reach, more, np.inf)
        return y + (substep.increment + compensation), error + more

    y1, error = when(rest > 0, second, (y, error))
    return Crossed(y1, jnp.where(needs_substeps, np.inf, error), needs_substeps)
