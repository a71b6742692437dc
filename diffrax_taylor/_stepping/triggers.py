"""Finds every crossing of the triggers' functions within a step, in order.

Each function has a *side*, which changes only when a crossing is found. So no crossing is counted
twice or lost at the end of a step, whatever rounding does to the function's sign there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._backends.engine import Scalar, Tables
from .control import row
from .plan import Count, Flag, Plan
from .roots import Sided, at_hits, march
from .ties import heading

Sides = Float[Array, " triggers"]

_JUMP = 1e-4  # A function that starts a step on the wrong side by this share has jumped there.


class Series(NamedTuple):
    """The triggers' part of `Tables`."""

    table: Float[Array, "order triggers"]
    noise: Sides

    @classmethod
    def of(cls, tables: Tables) -> "Series":
        return cls(tables.triggers, tables.trigger_noise)


class Found(NamedTuple):
    tau: Scalar  # Of the crossing, or how far the search got without one.
    trigger: Count  # Its place; −1 for none.


def sides_at_start(series: Series, plan: Plan, sides: Sides) -> Sides:
    """Give a side to each function that has none. One that is at zero takes where it is going."""
    value, towards = row(series.table, 0), heading(series.table, series.noise, plan.used + 1)[0]
    return jnp.where(
        sides != 0, sides, jnp.where(jnp.abs(value) > series.noise, jnp.sign(value), towards)
    )


def sides_after_reset(
    before: Series, after: Series, plan: Plan, sides: Sides, fired: Count
) -> tuple[Sides, Flag]:
    """The sides, and whether the solution has come to rest against the trigger that fired.

    A reset that moves a function across zero is no crossing. `before` is from just before it.
    """
    old, new = row(before.table, 0), row(after.table, 0)
    noise, own = 2 * (before.noise + after.noise), np.arange(len(sides), dtype=np.int32) == fired
    stays = (jnp.abs(new - old) <= noise) | (own & (jnp.abs(new) <= jnp.abs(old) + noise))
    towards = heading(after.table, after.noise, plan.used + 1)[0]
    first, second = (jnp.abs(row(after.table, k)) for k in (1, 2))
    pressed = own & stays & (towards == sides) & (first * first <= 16 * noise * second)
    elsewhere = sides_at_start(after, plan, jnp.zeros_like(sides))
    return jnp.where(stays, jnp.where(own, towards, sides), elsewhere), jnp.any(pressed)


def next_crossing(
    series: Series, plan: Plan, sides: Sides, tau: Scalar, reach: Scalar, resolution: Scalar
) -> Found:
    """The first change of side in [τ, reach]."""
    table, eps = series.table, jnp.finfo(tau.dtype).eps
    value = row(table, 0)
    size = jnp.abs(value) + jnp.abs(row(table, 1)) + series.noise
    size += jnp.where(plan.singular, 0, jnp.abs(row(table, 2)))
    active = jnp.isfinite(size) & (sides != 0)
    weight = sides / jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, size, 1)
    value, noise = weight * value, jnp.abs(weight) * series.noise
    jumped = active & (tau == 0) & (value < -_JUMP) & (value < -noise)
    # At the start, the wrong side is only the last step's error. Later the function has crossed.
    value = jnp.where(active, jnp.where(tau > 0, value, jnp.maximum(value, 0)), 1)
    shift = jnp.where(tau > 0, 2 * noise + 8 * eps * (1 + tau), 0)
    columns = Sided(table, plan.used, weight, value, noise, shift, active, plan.used)
    end = march(columns, tau, reach, resolution)
    local = at_hits(columns, end)
    roots = end.tau + jnp.where(local.speed > 0, local.value / local.speed, 0)
    roots = jnp.where(jumped, 0, jnp.where(end.hits, jnp.maximum(roots, tau), np.inf))
    root, numbers = jnp.min(roots), np.arange(len(sides), dtype=np.int32)
    index = jnp.min(jnp.where(roots == root, numbers, len(sides)))
    return Found(
        jnp.where(root < np.inf, jnp.minimum(root, reach), end.tau),
        jnp.where(root <= reach, index, -1),
    )
