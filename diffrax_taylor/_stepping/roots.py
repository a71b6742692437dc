"""Finds the first sign change of any switching function, from their polynomials.

The search marches from τ = 0 in strides that cannot pass a root: each stride ends where a
parabola that lies under the function reaches zero. Two close roots are therefore never stepped
over, and a simple root is approached quadratically.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._graph.field import Field
from .control import choose, down_rows, row, until
from .ties import Branch, event_columns

_MAX_STRIDES = 64
_MAX_SHRINKS = 128


class Crossing(NamedTuple):
    """In units of τ. Where there is no root, `root` is infinite."""

    root: Array
    column: Array
    slack: Array  # How far the true root may be from `root`.
    blur: Array  # The part of the slack that is truncation error.
    horizon: Array  # How far a step may go. Infinite when it may go through `root`.


class _Columns(NamedTuple):
    """Each switching function, signed and scaled to be positive and about 1 on this branch."""

    table: Array
    degree: Array
    weight: Array
    value: Array
    noise: Array
    shift: Array  # Moves the zero that is searched for to one side of the noise.
    active: Array
    terms: Array  # The highest row in use.

    def term(self, k: Array, coefficient: Array) -> tuple[Array, Array]:
        """Row k's share of the polynomial, and of the margin for the terms left out."""
        term = jnp.where(self.active & (k <= self.terms), self.weight * coefficient, 0)
        return jnp.where(k <= self.degree, term, 0), jnp.where(
            (k > self.degree) & (term < 0), -2 * term, 0
        )


def _columns(field: Field, branch: Branch, degree: Array, rough: Array) -> _Columns:
    table, noise, events = branch.tables.switches, branch.tables.noise, event_columns(field)
    value = row(table, 0)
    side = jnp.where(branch.hints == 0, jnp.sign(value), branch.hints)
    # A zero with no hint is watched until it leaves: diffrax must see an event's sign do so.
    side = jnp.where(side == 0, -branch.lead, side)
    slope = jnp.abs(row(table, 1))
    size = jnp.abs(value) + slope + noise + jnp.where(rough, 0, jnp.abs(row(table, 2)))
    active = jnp.isfinite(size) & field.crossing & (side != 0) & ~(rough & branch.tied)
    weight = side / jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, size, 1)
    noise = jnp.where(active, noise * jnp.abs(weight), 0)
    shift = jnp.where(events, 4 * noise, jnp.where(branch.tied, noise, -noise))
    value = jnp.where(active, jnp.maximum(weight * value, 0), 1)
    return _Columns(
        table, degree, weight, value, noise, shift, active, jnp.where(rough, 1, degree + 2)
    )


def _trusted(columns: _Columns, reach: Array, share: Array, floor: Array) -> Array:
    """The longest τ up to `reach` at which the terms left out are small beside the others."""

    def shrink(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tau, count, _ = carry

        def step(k: Array, coefficient: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            term, margin = columns.term(k, coefficient)
            return (sums[0] + jnp.abs(term)) * tau, (sums[1] + margin) * tau

        zero = jnp.zeros_like(columns.value)
        head, tail = down_rows(columns.table, columns.terms, step, (zero, zero))
        small = jnp.all(tail <= share * head + floor * columns.value + columns.noise)
        done = small | (count >= _MAX_SHRINKS)
        return jnp.where(done, tau, 0.7 * tau), count + 1, done

    return until(lambda carry: carry[2], shrink, (reach, jnp.int32(0), jnp.array(False)))[0]


class _March(NamedTuple):
    tau: Array
    stride: Array
    strides: Array
    hits: Array
    done: Array


def _march(columns: _Columns, reach: Array, resolution: Array) -> _March:
    root_eps = float(jnp.finfo(reach.dtype).eps) ** 0.5

    def stride(march: _March) -> _March:
        a, width = march.tau, jnp.minimum(march.stride, reach - march.tau)

        def step(k: Array, coefficient: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            term = jnp.subtract(*columns.term(k, coefficient))
            bend = jnp.where(term < 0, -term * (k * (k - 1)).astype(term.dtype), 0)
            value, slope, bound = carry
            return (
                value * a + term,
                slope * a + value,
                lax.select(k > 1, bound * (a + width) + bend, bound),
            )

        value, slope, bound = down_rows(
            columns.table, columns.terms, step, (jnp.zeros_like(columns.value),) * 3
        )
        value, slope = value * a + columns.value + columns.shift, slope * a + value
        hits = (slope < 0) & (value <= -slope * (root_eps / 4 * a + resolution))
        hits = columns.active & (hits | (value < 0))
        value = jnp.maximum(value, 0)
        spread = jnp.sqrt(slope * slope + 2 * bound * value)
        safe = jnp.where(slope < 0, 2 * value, slope + spread) / jnp.where(
            slope < 0, spread - slope, bound
        )
        safe = jnp.where((value == 0) & (slope == 0), root_eps * reach, safe)
        length = jnp.minimum(jnp.min(jnp.where((slope < 0) | (bound > 0), safe, np.inf)), width)
        found = jnp.any(hits)
        arrived = ~found & (length >= reach - a)
        tau = jnp.where(found, a, jnp.where(arrived, reach, a + length))
        done = found | arrived | (march.strides >= _MAX_STRIDES)
        return choose(march.done, march, _March(tau, 4 * length, march.strides + 1, hits, done))

    start = _March(
        jnp.zeros_like(reach), reach, jnp.int32(0), jnp.zeros_like(columns.active), jnp.array(False)
    )
    return until(lambda march: march.done, stride, start)


def first_crossing(
    field: Field,
    branch: Branch,
    degree: Array,
    rough: Array,
    reach: Array,
    resolution: Array,
    accuracy: Array,
) -> Crossing:
    """Search up to `reach`. A root is given when its relative error is under `accuracy`."""
    columns = _columns(field, branch, degree, rough)
    orders = np.arange(len(columns.table) + 1)
    share = row(jnp.asarray(np.maximum(0.3**orders, 1e-3), reach.dtype), degree)
    floor = row(jnp.asarray(0.1 ** (orders + 1), reach.dtype), degree)
    march = _march(columns, _trusted(columns, reach, share, floor), resolution)
    a = march.tau

    def step(k: Array, coefficient: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, margin = columns.term(k, coefficient)
        value, slope, bend, error = carry
        return value * a + term, slope * a + value, bend * a + slope, (error + margin) * a

    terms = jnp.where(jnp.any(march.hits), columns.terms, 0)
    value, slope, bend, error = down_rows(
        columns.table, terms, step, (jnp.zeros_like(columns.value),) * 4
    )
    value, speed, bend = value * a + columns.value, -(slope * a + value), 2 * (bend * a + slope)
    doubt = error + columns.noise
    # A function that only grazes zero has no root to land on. The step stops short instead.
    clean = (speed > 0) & (speed * speed > 64 * doubt * jnp.abs(bend)) & (error <= 0.01 * speed * a)
    speed = jnp.where(clean, speed, 1)
    slack = 2 * doubt / speed + resolution
    roots = a + value / speed + jnp.where(event_columns(field), 3 * slack, 0)
    roots = jnp.where(march.hits, jnp.where(clean, roots, a), np.inf)
    root, numbers = jnp.min(roots), np.arange(field.switches, dtype=np.int32)
    column = jnp.min(jnp.where(roots == root, numbers, field.switches))

    def pick(x: Array) -> Array:
        return jnp.sum(jnp.where(numbers == column, x, 0))

    found = jnp.any(march.hits & clean & (numbers == column))
    precise = jnp.any((error <= columns.noise + accuracy * speed * a) & (numbers == column))
    slack = jnp.where(found, pick(slack), 0)
    short = jnp.where(found, jnp.maximum(a - 2 * slack, a / 2), a)
    return Crossing(
        jnp.where(found, root, np.inf),
        column,
        slack,
        jnp.where(found, pick(error / speed), 0),
        jnp.where(found & precise, np.inf, short),
    )
