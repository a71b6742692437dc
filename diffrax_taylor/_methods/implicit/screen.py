"""A cheap test that an implicit step is far from every switch and every limit.

The short series of a watched function at the two ends of a step give it a Hermite polynomial, just
as the solution has one. A few values inside the step show how far that can be trusted, and its
Bernstein coefficients bound it. Only a step that fails this test needs the long series, from which
the planner finds where it ends.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.along import ORDERS, time_series
from ..._backends.engine import Scalar, Table
from ..._backends.listing import Watching
from ..._backends.native.interpreter import interpret
from ..._graph.switches import firm
from ..._jaxpr.sparse import taken
from ..._stepping.plan import Flag, Plan, StepContext
from ..._stepping.tolerance import worst_cancellation
from ..._switches.hull import to_bernstein
from ..._switches.ties import tie_band
from .newton import fitted
from .obreschkoff import PASCAL, PROBES, ROWS
from .small import without_underflow

_POINTS = np.array([0, PROBES[0], PROBES[1], PROBES[1] + PROBES[0] * PROBES[1]])
# A function is taken to be within this many misfits of its polynomial. Three points give only a
# sample of the misfit. A window in the middle of a step may show in nothing else.
_DOUBT = 10
# A polynomial of high degree counts as smooth if its misfit is under this share of its size. A
# pulse such as sin(t)⁴⁰⁰ is not.
_RESOLVED = 1e-3
# A denominator that changes by less than this factor can hide no pulse in its quotient. A pole
# just ahead of the step is missed without this test.
_MOST_CHANGE = 32


@functools.cache
def _hermite_matrices() -> tuple[np.ndarray, np.ndarray]:
    """To the Bernstein coefficients from the series at 0 and at 1, and from those to the probes."""
    degree = 2 * ORDERS - 1
    half = to_bernstein(degree + 1)[:ORDERS, :ORDERS]
    orders = np.arange(degree + 1)
    points = _POINTS[1:, None]
    return half, PASCAL[: degree + 1, degree] * points**orders * (1 - points) ** (degree - orders)


class _Bounds(NamedTuple):
    """Bounds on each watched function over the step."""

    first: Array
    lowest: Array
    highest: Array
    misfit: Array  # The misfit of the function's polynomial. The bounds allow for it.
    speed: Array  # The function's speed in τ, at the faster end.

    @classmethod
    def of(cls, start: Table, end: Table, inside: Table) -> "_Bounds":
        half, to_probes = (x.astype(start.dtype) for x in _hermite_matrices())
        backwards = half * (-1) ** np.arange(ORDERS, dtype=start.dtype)
        early = half @ start
        late = backwards @ end
        expected = to_probes[:, :ORDERS] @ early + to_probes[:, : ORDERS - 1 : -1] @ late
        misfit = jnp.max(jnp.abs(expected - inside), 0)
        return cls(
            first=start[0],
            lowest=jnp.min(jnp.minimum(early, late), 0) - _DOUBT * misfit,
            highest=jnp.max(jnp.maximum(early, late), 0) + _DOUBT * misfit,
            misfit=misfit,
            speed=jnp.maximum(jnp.abs(start[1]), jnp.abs(end[1])),
        )

    def split(self, *sizes: int) -> list["_Bounds"]:
        parts = (jnp.split(x, np.cumsum(sizes)) for x in self)
        return list(map(_Bounds._make, zip(*parts, strict=True)))

    @property
    def clearance(self) -> Array:
        """How far it stays from zero. It is negative if it may not."""
        return jnp.maximum(self.lowest, -self.highest)


def _no_switch(
    context: StepContext, plan: Plan, found: _Bounds, noise: Array, beyond: float
) -> Flag:
    """Whether each switch stays on the side that the plan has, and ties at neither end."""
    if (switches := plan.switches) is None:
        return jnp.array(True)
    columns = context.field.columns
    held = context.held(plan)
    instant = (context.resolution(plan.t) + switches.window) / plan.scale
    margin = 2 * tie_band(noise, found.speed, jnp.maximum(beyond / 2, 8 * instant))
    has_side = columns.crossing & ~columns.is_event
    clear = (found.clearance > margin) & (~has_side | (held * found.first > 0))
    # One that is undefined, or that rests at exactly zero, is on no side at all.
    sideless = jnp.isnan(found.first) | ((found.lowest == 0) & (found.highest == 0))
    settled = switches.consistent & ~switches.sliding & ~jnp.any(switches.sides.tied)
    return settled & jnp.all(clear | (sideless & (held == 0)))


def screened(
    context: StepContext, watching: Watching, plan: Plan, table: Table, beyond: float
) -> tuple[Flag, Scalar]:
    """Whether nothing ends the polynomial in `table` within the scale of its plan, nor so many
    scales `beyond` that. The second result is the worst cancellation at its start.
    """
    t = plan.t
    length = plan.scale
    outputs = context.field.outputs
    table = without_underflow(taken(fitted(table, ROWS), watching.variables))
    constants = watching.constants(context.params)
    signs = firm(context.held(plan))

    def series(t: Scalar, rows: Table) -> Table:
        return interpret(watching.series, constants, [time_series(t, length), rows, signs])[0]

    times = t + length * _POINTS.astype(t.dtype)
    states = (_POINTS[:, None] ** np.arange(ROWS)).astype(t.dtype) @ table
    values, *limits = interpret(watching.values, constants, [times[:, None], states, signs])
    noise, rise, fall, floor, cancellation = (x[0] for x in limits)
    end = series(t + length, jnp.matmul(PASCAL[:ORDERS].astype(t.dtype), table))
    found = _Bounds.of(series(t, table[:ORDERS]), end, values[1:])
    switches, operands, quotients = found.split(outputs.switches.size, outputs.operands.size)

    within = (operands.highest - operands.first < rise) | (rise == np.inf)
    within &= (operands.first - operands.lowest < fall) | (fall == np.inf)
    # A quotient whose denominator changes little has no pole nearby, and can hide no pulse.
    largest = jnp.maximum(quotients.highest, -quotients.lowest)
    smooth = jnp.where(
        watching.is_denominator,
        largest < _MOST_CHANGE * quotients.clearance,
        quotients.misfit <= _RESOLVED * (largest + floor),
    )
    clear = jnp.all(within) & jnp.all(smooth | (floor == np.inf))
    clear &= _no_switch(context, plan, switches, noise, beyond)
    return clear, worst_cancellation(cancellation)
