"""Derivatives of a step, for diffrax's own adjoints.

The step itself runs on values alone, and makes every discrete choice. To differentiate it, the
same polynomials are formed again as a smooth function of (t0, t1, y0, parameters), with those
choices held. Nothing of this runs unless a derivative is asked for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Engine, Point, Scalar, Table, Vector
from ..._driver.interval import Branches, Choices
from ..._stepping.polynomial import horner

_NEWTON_STEPS = 2  # From the root itself, this gets three orders of derivatives right.


class Dense(NamedTuple):
    """The step's tables. Without switches, `later` and `split` are None."""

    table: Table
    later: Table | None
    split: Scalar | None


def _switch_time(
    engine: Engine, switches: Table, t0: Scalar, taken: Choices, way: Branches
) -> Scalar:
    """The time of the switch, as a function of the switching function's coefficients."""
    chosen = np.arange(switches.shape[1], dtype=np.int32) == way.column
    column = jnp.sum(jnp.where(chosen & way.hits_switch, switches, 0), 1, keepdims=True)
    t, residual = jnp.where(way.hits_switch, way.split, lax.stop_gradient(t0)), None
    for _ in range(_NEWTON_STEPS):
        rise, slope, _ = horner(column, taken.degree, (t - t0) / taken.scale, engine.reversible)
        value = column[0, 0] + rise[0]
        residual = lax.stop_gradient(value) if residual is None else residual
        t = t - taken.scale * (value - residual) / jnp.where(slope[0] == 0, np.inf, slope[0])
    return t


def first_point(inputs: Sequence[Array], taken: Choices) -> Point:
    t0, _, y0, *params = inputs
    return Point(t0, y0, taken.branches.signs if taken.branches else y0[:0], params)


def _replay(engine: Engine, inputs: Sequence[Array], taken: Choices) -> tuple[Vector, Dense]:
    t0, t1, y0, *params = inputs
    start, way = first_point(inputs, taken), taken.branches

    def increment(table: Table, degree: Array, tau: Scalar) -> Vector:
        return horner(table, degree, tau, engine.reversible).increment

    # A step that overflowed is rejected. It is replayed with no length, so no NaN reaches back.
    # So is a crowded one, whose derivative is found by other means.
    usable = taken.finite & ~taken.crowded
    t1 = jnp.where(usable, t1, t0)
    tables = engine.expand(start, taken.scale, taken.degree + bool(way), 0)
    if way is None:
        return y0 + increment(tables.y, taken.degree, (t1 - t0) / taken.scale), Dense(
            tables.y, None, None
        )
    way = way._replace(hits_switch=way.hits_switch & usable)
    split = jnp.where(way.hits_switch, _switch_time(engine, tables.switches, t0, taken, way), t1)
    y1 = y0 + increment(tables.y, taken.degree, (split - t0) / taken.scale)
    # Without a switch, the second polynomial is one order at the start, and has no length.
    later = Point(split, y1, way.later_signs, params), way.later_scale, way.later_degree
    point, scale, degree = jax.tree.map(
        lambda a, b: a if a is b else jnp.where(way.hits_switch, a, b),
        later,
        (start, taken.scale, jnp.int32(1)),
    )
    table = engine.expand(point, scale, degree, 0).y
    return y1 + increment(table, degree, (t1 - split) / scale), Dense(tables.y, table, split)


def replay_state(engine: Engine, inputs: Sequence[Array], taken: Choices) -> Vector:
    return _replay(engine, inputs, taken)[0]


def replay_dense(engine: Engine, inputs: Sequence[Array], taken: Choices) -> Dense:
    return _replay(engine, inputs, taken)[1]
