"""Finds the first sign change of any switching function, from their polynomials.

The search goes from τ = 0 in strides that cannot pass a root: each stride ends where a
parabola that lies under the function reaches zero. Two close roots are therefore never stepped
over, and a simple root is approached quadratically.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.engine import Scalar, Table, Tables
from .._graph.reading.field import Columns
from .._jaxpr.precision import epsilon
from .._stepping.control import choose, down_rows, row, until
from .._stepping.plan import Count, Flag
from .hull import HULL_ROWS, range_of_change
from .ties import Branch

# A root is simple if the slope squared is this many times the curvature times the doubt in the
# value. The function is then as good as straight within that doubt.
SIMPLE = 64
_PLACED = 0.01  # The share of the way to a root by which truncation may move it, at the most.
# The omitted terms of a polynomial of degree p are trusted up to this to the power p of its own
# terms, but no less than the least share, and up to the floor to the power p + 1 of its value.
_TRUSTED, _LEAST_TRUSTED, _FLOOR = 0.3, 1e-3, 0.1
_SHRINK = 0.7
_MAX_STRIDES = 64  # A search that has not ended by then gives how far it got.
_MAX_SHRINKS = 128  # So many take a reach under the rounding error of time.
_LEAVING = 2.0**-10  # The least share of its reach that a step off an event's surface may take.


class Crossing(NamedTuple):
    """The first crossing, in units of τ. Where there is no root, `root` is infinite."""

    root: Scalar
    column: Count
    uncertainty: Scalar  # How far the true root may be from `root`.
    root_error: Scalar  # The part of the uncertainty that is truncation error.
    limit: Scalar  # How far a step may go. Infinite when it may go through `root`.


class Sided(NamedTuple):
    """Each switching function, signed and scaled to be positive and about 1 on this branch."""

    table: Table
    degree: Count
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


def side_weights(table: Table, noise: Array, sides: Array, singular: Flag) -> tuple[Array, Array]:
    """The `weight` of each function in a `Sided`, and whether it can be searched."""
    size = jnp.abs(row(table, 0)) + jnp.abs(row(table, 1)) + noise
    size += jnp.where(singular, 0, jnp.abs(row(table, 2)))
    weight = sides / jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, size, 1)
    return weight, jnp.isfinite(size) & (sides != 0)


def _sided(kinds: Columns, branch: Branch, degree: Count, singular: Flag) -> Sided:
    table = branch.tables.switches
    noise = branch.tables.noise
    events = kinds.is_event
    value = row(table, 0)
    side = jnp.where(branch.signs == 0, jnp.sign(value), branch.signs)
    # A function that sits at zero and has no side yet ends the step when it leaves zero.
    side = jnp.where(side == 0, jnp.where(events, branch.heading, -branch.heading), side)
    weight, active = side_weights(table, noise, side, singular)
    active &= kinds.crossing & ~(singular & branch.tied)
    noise = jnp.where(active, noise * jnp.abs(weight), 0)
    shift = jnp.where(events, 4 * noise, jnp.where(branch.tied, noise, -noise))
    value = jnp.where(active, jnp.maximum(weight * value, 0), 1)
    terms = kinds.highest(jnp.where(singular, 1, degree + 2))
    return Sided(
        table=table,
        degree=degree,
        weight=weight,
        value=value,
        noise=noise,
        shift=shift,
        active=active,
        terms=terms,
    )


def _trusted(columns: Sided, reach: Scalar, share: Array, floor: Array) -> Array:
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
        return jnp.where(done, tau, _SHRINK * tau), count + 1, done

    return until(lambda carry: carry[2], shrink, (reach, jnp.int32(0), jnp.array(False)))[0]


def _without_clear_columns(columns: Sided, reach: Scalar) -> Sided:
    """Leave out the functions that are sure to have no root up to `reach`."""
    table = columns.table[:HULL_ROWS]
    orders: Any = np.arange(len(table), dtype=np.int32)
    terms = jnp.subtract(*jax.vmap(columns.term)(orders, table))
    clear = columns.value + columns.shift + range_of_change(terms, reach)[0] > 0
    value = jnp.where(clear, 1, columns.value)
    return columns._replace(active=columns.active & ~clear, value=value)


class Approach(NamedTuple):
    tau: Array
    stride: Array
    strides: Array
    hits: Array
    done: Array


def approach(columns: Sided, first: Scalar, reach: Scalar, resolution: Scalar) -> Approach:
    root_eps = jnp.sqrt(epsilon(reach.dtype))

    def stride(last: Approach) -> Approach:
        a = last.tau
        width = jnp.minimum(last.stride, reach - last.tau)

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
        done = found | arrived | (last.strides >= _MAX_STRIDES)
        return choose(
            last.done,
            last,
            Approach(tau=tau, stride=4 * length, strides=last.strides + 1, hits=hits, done=done),
        )

    start = Approach(
        tau=first,
        stride=reach,
        strides=jnp.int32(0),
        hits=jnp.zeros_like(columns.active),
        done=jnp.array(False),
    )
    return until(lambda last: last.done, stride, start)


class AtHits(NamedTuple):
    """Each function at one τ. Its `speed` is towards zero."""

    value: Array
    speed: Array
    bend: Array
    error: Array


def at_hits(columns: Sided, end: Approach) -> AtHits:
    """The functions where an approach ended, if it found anything."""
    a = end.tau

    def step(k: Array, coefficient: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, margin = columns.term(k, coefficient)
        value, slope, bend, error = carry
        return value * a + term, slope * a + value, bend * a + slope, (error + margin) * a

    terms = jnp.where(jnp.any(end.hits), columns.terms, 0)
    value, slope, bend, error = down_rows(
        columns.table, terms, step, (jnp.zeros_like(columns.value),) * 4
    )
    return AtHits(
        value=value * a + columns.value,
        speed=-(slope * a + value),
        bend=2 * (bend * a + slope),
        error=error,
    )


def event_overshoot(tables: Tables, fired: Array) -> Scalar:
    """How far past the events that `fired`, in τ, Newton's method still leads back to them."""
    first, second = (jnp.abs(row(tables.switches, k)) for k in (1, 2))
    # The function's parabola turns at first / (2·second), and this goes a quarter of the way there.
    return jnp.min(jnp.where(fired & (second > 0), first / (8 * second), np.inf))


def first_crossing(
    kinds: Columns,
    branch: Branch,
    degree: Count,
    singular: Flag,
    reach: Scalar,
    resolution: Scalar,
    accuracy: Scalar,
    along_path: bool = False,
) -> Crossing:
    """Search up to `reach`. A root is given when its relative error is under `accuracy`."""
    columns = _sided(kinds, branch, degree, singular)
    if kinds.events:  # diffrax may take leaving an event's surface for a crossing, and go back.
        leaving = (row(columns.table, 0) == 0) & columns.active & kinds.is_event
        overshoot = jnp.maximum(event_overshoot(branch.tables, leaving), _LEAVING * reach)
        reach = jnp.minimum(reach, overshoot)
    orders = np.arange(len(columns.table) + 1)
    share = row(jnp.asarray(np.maximum(_TRUSTED**orders, _LEAST_TRUSTED), reach.dtype), degree)
    floor = row(jnp.asarray(_FLOOR ** (orders + 1), reach.dtype), degree)
    reach = _trusted(columns, reach, share, floor)
    if along_path:
        columns = _without_clear_columns(columns, reach)
    end = approach(columns, jnp.zeros_like(reach), reach, resolution)
    a = end.tau
    value, speed, bend, error = at_hits(columns, end)
    doubt = error + columns.noise
    # A function that only grazes zero has no root to land on. The step stops short instead.
    clean = (
        (speed > 0)
        & (speed * speed > SIMPLE * doubt * jnp.abs(bend))
        & (error <= _PLACED * speed * a)
    )
    speed = jnp.where(clean, speed, 1)
    uncertainty = 2 * doubt / speed + resolution
    roots = a + value / speed + jnp.where(kinds.is_event, 3 * uncertainty, 0)
    roots = jnp.where(end.hits, jnp.where(clean, roots, a), np.inf)
    root = jnp.min(roots)
    numbers = np.arange(len(kinds.crossing), dtype=np.int32)
    column = jnp.min(jnp.where(roots == root, numbers, len(kinds.crossing)))

    def pick(x: Array) -> Array:
        return jnp.sum(jnp.where(numbers == column, x, 0))

    found = jnp.any(end.hits & clean & (numbers == column))
    precise = jnp.any((error <= columns.noise + accuracy * speed * a) & (numbers == column))
    uncertainty = jnp.where(found, pick(uncertainty), 0)
    short = jnp.where(found, jnp.maximum(a - 2 * uncertainty, a / 2), a)
    return Crossing(
        root=jnp.where(found, root, np.inf),
        column=column,
        uncertainty=uncertainty,
        root_error=jnp.where(found, pick(error / speed), 0),
        limit=jnp.where(found & precise, np.inf, short),
    )
