"""Finds the crossings of the triggers' functions within a step, in order.

Each function has a *side*, which changes only when a crossing is found. So no crossing is counted
twice or lost at the end of a step, whatever rounding does to the function's sign there. Crossings
whose times agree to within their own uncertainty make one *instant*.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._backends.engine import Scalar, Tables
from .._jaxpr.precision import epsilon
from .._stepping.control import down_rows, row, when
from .._stepping.plan import Flag, Plan
from .roots import SIMPLE, Sided, approach, side_weights
from .ties import heading

TriggerSides = Float[Array, " triggers"]
Triggers = Bool[Array, " triggers"]

_HOP = 8  # A bounce that rises no higher than this many times the noise is none.
_MARGIN = 8  # An instant lasts this many times the estimated error of its time.
# A multiple root cannot be placed from afar, nor can one near the edge of its function's series.
# The step ends at this share of the way to it, and the series there places it better.
_APPROACH = 63 / 64
_NEAR = 16  # Within this many rounding errors of such a root, no nearer series would do better.


class Series(NamedTuple):
    """The triggers' part of `Tables`."""

    table: Float[Array, "order triggers"]
    noise: TriggerSides  # Infinite for a function that rests at zero while the solution slides.

    @classmethod
    def of(cls, tables: Tables) -> "Series":
        return cls(tables.triggers, tables.trigger_noise)

    def heading(self, plan: Plan) -> TriggerSides:
        return jnp.where(self.rests, 0, heading(self.table, self.noise, plan.used + 1)[0])

    @property
    def rests(self) -> Triggers:
        return self.noise == np.inf


class Instant(NamedTuple):
    """One instant, in τ. With no crossing, `tau` is how far the search got."""

    tau: Scalar
    crossed: Triggers
    window: Scalar
    unclear: Flag  # A root lies a little after `tau`, and needs a series from nearer to it.
    # The functions that have crossed so far may seem not to have, by these margins.
    margins: TriggerSides

    @classmethod
    def start(cls, sides: TriggerSides) -> "Instant":
        zero = jnp.zeros((), sides.dtype)
        no = jnp.array(False)
        return cls(
            tau=zero,
            crossed=jnp.zeros(len(sides), bool),
            window=zero,
            unclear=no,
            margins=jnp.zeros_like(sides),
        )


class Local(NamedTuple):
    """Each function and its first two derivatives at one τ."""

    value: TriggerSides
    slope: TriggerSides
    bend: TriggerSides
    error: TriggerSides  # The error of the value, from rounding and from the terms left out.


def local(series: Series, plan: Plan, tau: Scalar) -> Local:
    eps = epsilon(tau.dtype)
    degree = plan.used

    def step(k: Array, coefficient: Array, carry: Local) -> Local:
        value, slope, bend, error = carry
        term = jnp.where(k <= degree, coefficient, 0)
        # The last term stands for those left out, unless it is the slope itself.
        last = (k >= jnp.maximum(degree, 2)) & (k <= degree + 1) & ~plan.singular
        doubt = jnp.where(last, jnp.abs(coefficient), eps * jnp.abs(term))
        return Local(
            value=value * tau + term,
            slope=slope * tau + value,
            bend=bend * tau + slope,
            error=error * tau + doubt,
        )

    value, slope, bend, error = down_rows(
        series.table, degree + 1, step, Local(*[jnp.zeros_like(series.noise)] * 4)
    )
    first = row(series.table, 0)
    error = error * tau + eps * jnp.abs(first) + jnp.where(series.rests, 0, series.noise)
    return Local(
        value=value * tau + first,
        slope=slope * tau + value,
        bend=2 * (bend * tau + slope),
        error=error,
    )


def sides_at_start(series: Series, plan: Plan) -> TriggerSides:
    """A function that is at zero takes the side that it is going to."""
    value = row(series.table, 0)
    return jnp.where(jnp.abs(value) > series.noise, jnp.sign(value), series.heading(plan))


def sides_after_reset(
    before: Local, after: Series, plan: Plan, sides: TriggerSides, crossed: Triggers
) -> tuple[TriggerSides, Triggers, Triggers]:
    """The sides, the functions that the reset moved, and those that the solution now rests against.

    A reset that moves a function across zero is no crossing. `before` is from just before it.
    """
    old = before.value
    new = row(after.table, 0)
    noise = 2 * (before.error + after.noise)
    stays = (jnp.abs(new - old) <= noise) | (crossed & (jnp.abs(new) <= jnp.abs(old) + noise))
    stays &= ~crossed | (jnp.abs(new) <= _MARGIN * noise)
    towards = after.heading(plan)
    first, second = (jnp.abs(row(after.table, k)) for k in (1, 2))
    pressed = (
        crossed & stays & (towards == sides) & (first * first <= 4 * _HOP * after.noise * second)
    )
    sides = jnp.where(
        stays, jnp.where(crossed & ~after.rests, towards, sides), sides_at_start(after, plan)
    )
    return sides, ~stays, pressed


def _sided(series: Series, plan: Plan, sides: TriggerSides, last: Instant) -> Sided:
    table = series.table
    weight, active = side_weights(table, series.noise, sides, plan.singular)
    value = weight * row(table, 0)
    noise = jnp.abs(weight) * series.noise
    # A function that starts a step on its wrong side has only been put there by the last step's
    # error. One that is found there further on has really crossed.
    value = jnp.where(active, jnp.where(last.margins > 0, value, jnp.maximum(value, 0)), 1)
    shift = jnp.where(active, jnp.abs(weight) * last.margins, 0)
    return Sided(
        table=table,
        degree=plan.used,
        weight=weight,
        value=value,
        noise=noise,
        shift=shift,
        active=active,
        terms=plan.used,
    )


def next_instant(
    series: Series,
    plan: Plan,
    sides: TriggerSides,
    last: Instant,
    reach: Scalar,
    resolution: Scalar,
    slack: Scalar,
    accuracy: Scalar,
) -> Instant:
    """The first change of side after the `last`, up to an instant that ends `slack` after `reach`.

    A root counts as placed when its error is under `accuracy` times the way to it.
    """
    columns = _sided(series, plan, sides, last)
    tau = last.tau
    end = approach(columns, tau, reach, resolution)
    a = end.tau
    near = local(series, plan, end.tau)
    distance = sides * near.value
    speed = -sides * near.slope
    approaches = columns.active & (speed > 0)
    simple = approaches & (
        speed * speed > SIMPLE * (near.error + jnp.abs(distance)) * jnp.abs(near.bend)
    )
    simple &= near.error <= 2 * series.noise + accuracy * speed * jnp.maximum(a, 0.1)
    speed = jnp.where(simple, speed, 1)
    roots = jnp.maximum(a + jnp.where(simple, distance / speed, 0), tau)
    windows = _MARGIN * jnp.where(simple, near.error / speed, 0) + 4 * resolution
    found = end.hits | (simple & (roots <= a + windows + slack))
    root = jnp.min(jnp.where(found, roots, np.inf))
    window = jnp.max(jnp.where(found & (roots == root), windows, 0))
    crossed = (found | simple) & (roots <= root + window + windows) & (root < np.inf)
    window = jnp.max(jnp.where(crossed, windows, 0))

    # A function that is too uncertain to be placed may belong to this instant as well.
    there = jnp.minimum(root, reach) - a
    near_zero = jnp.abs(distance + sides * near.slope * there) <= _MARGIN * near.error
    multiple = (crossed | (approaches & near_zero)) & ~simple
    resolved = (a <= _NEAR * resolution) | (jnp.abs(row(series.table, 0)) <= _NEAR * series.noise)
    unclear = jnp.any(multiple & ~resolved)
    margins = jnp.where(crossed, 2 * near.error + jnp.abs(near.slope) * window, last.margins)
    instant = Instant(
        tau=jnp.where(root < np.inf, root, a),
        crossed=crossed,
        window=window,
        unclear=unclear,
        margins=margins,
    )

    def at_multiple_root() -> Instant:
        """A function that only touches zero has not crossed it."""
        width = jnp.where(multiple & (near.bend != 0), near.error / jnp.abs(near.bend), 0)
        past = a + jnp.minimum(2 * _NEAR * resolution + _NEAR * jnp.sqrt(jnp.max(width)), reach)
        beyond = local(series, plan, past)
        through = crossed & (simple | (sides * beyond.value < -beyond.error)) & ~unclear
        short = jnp.maximum(_APPROACH * a, tau)
        where = jnp.where(unclear, short, jnp.where(jnp.any(through), instant.tau, past))
        return Instant(tau=where, crossed=through, window=window, unclear=unclear, margins=margins)

    return when(jnp.any(multiple), at_multiple_root, instant)
