"""Follows the components that have been set to zero, to fail a solve in which they would return.

They are so small that their equations are linear. So it is enough to integrate their rates of
growth, which the Jacobian gives, and the logarithm of a size has no floor. That size is handed on
to the components that they feed, and to those that a reset moves them to.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Scalar, Vector
from ..._backends.linear.shifted import Shifted
from ..._jaxpr.interpreter import subroutine
from ..._jaxpr.sparse import taken
from ..._stepping.control import repeat, when
from ..._stepping.logarithm import quick_log
from ..._stepping.plan import Count, Flag, Lost
from .newton import Equations

# A lost component is forgotten once a new value is this many e-folds larger, which is about a
# thousand times. A logic gate whose voltages underflow and rise again needs that.
_DROWNED = 7.0
# The power method, and the search for the rate at which it runs, end at a change this small or
# after so many iterations. The power method needs that many for a cycle of thirty stages.
_SETTLED, _MAX_GENERATIONS, _MAX_ITERATIONS = 1e-4, 64, 16
# Newton's method takes so many iterations for one change of a loop's rate. With one alone, the rate
# of a long cycle overshoots by many decades.
_RATE_PASSES = 4
# One change of a loop's rate shortens no loss by more e-folds than this. The rate of a long cycle
# that decays would be NaN otherwise.
_LOWEST = -4.0
# A gain counts as growth if it exceeds 1 by so many roots of the rounding error. A closed cycle has
# a gain of exactly 1.
_SURE = 8.0
# One step may leave the first share of a logarithm's way up to `atol` in doubt, and is cut to no
# less than the second share of the last for that. An infection that returns in season needs both.
_DOUBT, _SHORTEST = 0.03, 0.5


class _Loop(NamedTuple):
    """The loop that has the highest gain, with a `rate` of growth taken off all its components."""

    right: Vector
    left: Vector
    shares: Vector  # Each component's share of the loop's turnover.
    rate: Scalar
    allowed: Count  # How many more iterations may be made.


def _loop_rate(lifetimes: Vector, shares: Vector, gain: Scalar) -> Scalar:
    """The λ at which Σ shares·ln(1 + λ·lifetimes) is ln `gain`. That is exact for a simple cycle.

    The sum is convex in its term u for the longest lifetime, so Newton's method errs upwards.
    """
    longest = jnp.max(lifetimes)
    ratios = lifetimes / longest

    def newton(_: Array, u: Scalar) -> Scalar:
        varying = ratios * jnp.exp(u)
        factors = 1 - ratios + varying
        excess = jnp.sum(shares * quick_log(factors)) - quick_log(gain)
        return jnp.maximum(u - excess / jnp.sum(shares * varying / factors), _LOWEST)

    return (jnp.exp(lax.fori_loop(0, _RATE_PASSES, newton, jnp.zeros_like(gain))) - 1) / longest


def _fastest_loop(shifted: Shifted, own: Vector, feeds: Array, among: Array) -> _Loop:
    """Find the loop by the power method from both sides, and mend its rate until the gain is 1."""

    def at_one_rate(loop: _Loop) -> _Loop:
        losses = loop.rate - own
        lifetimes = jnp.where(among & (losses > 0), 1 / losses, 0)

        def next_vector(x: Vector, transposed: bool) -> Vector:
            """A geometric mean with the last one stops the cycling, at any scale of the entries."""
            fed = lifetimes * shifted.times(feeds, x, transposed)
            return jnp.sqrt(x * (fed / jnp.max(fed)))

        def generation(last: _Loop) -> _Loop:
            right, left = next_vector(last.right, False), next_vector(last.left, True)
            shares = losses * left * right / jnp.sum(losses * left * right)
            moved = jnp.sum(jnp.abs(shares - last.shares)) > _SETTLED
            return _Loop(
                right=right,
                left=left,
                shares=shares,
                rate=last.rate,
                allowed=jnp.where(moved, last.allowed - 1, 0),
            )

        first = loop._replace(shares=jnp.zeros_like(own), allowed=jnp.int32(_MAX_GENERATIONS))
        right, left, shares, rate, _ = repeat(lambda x: x.allowed > 0, generation, first)
        gain = jnp.sum(left * shifted.times(feeds, right)) / jnp.sum(losses * left * right)
        lifetimes = jnp.where(shares > 0, lifetimes, 0)
        change = _loop_rate(lifetimes, shares, gain)
        moved = jnp.abs(change) * jnp.max(lifetimes) > _SETTLED
        return _Loop(
            right=right,
            left=left,
            shares=shares,
            rate=rate + change,
            allowed=jnp.where(moved, loop.allowed - 1, 0),
        )

    ones = among.astype(own.dtype)
    first = _Loop(
        right=ones,
        left=ones,
        shares=ones,
        rate=jnp.zeros((), own.dtype),
        allowed=jnp.int32(_MAX_ITERATIONS),
    )
    return repeat(lambda x: x.allowed > 0, at_one_rate, first)


def _rates(shifted: Shifted, entries: Array, among: Array) -> Vector:
    """The rates at which these components grow, if they are all small.

    One may grow by itself. Or several that each decay may feed one another, as the stages of an
    infection do. Every loop is taken to grow as the fastest one does.
    """
    pattern = shifted.pattern
    own = shifted.diagonal(entries)
    helps = (entries > 0) | (shifted.mirrored(entries) < 0)
    feeds = jnp.where(helps & (pattern.rows != pattern.columns), jnp.abs(entries), 0)
    among &= own < 0

    def with_loops() -> Vector:
        loop = _fastest_loop(shifted, own, feeds, among)
        # A loop that only passes on what it has may seem to grow by the error of its rate.
        gained = jnp.sum(loop.shares * loop.rate / jnp.where(among, -own, 1))
        grows = gained > _SURE * jnp.finfo(own.dtype).eps ** 0.5
        rate = jnp.where(grows, loop.rate, jnp.minimum(loop.rate, 0))
        return jnp.where(loop.shares > 0, jnp.maximum(own, rate), own)

    feed_each_other = among & (shifted.times(feeds, among.astype(own.dtype)) > 0)
    return when(jnp.any(feed_each_other), with_loops, own)


def _fed(shifted: Shifted, entries: Array, sizes: Vector, length: Scalar) -> Vector:
    """ln of what each component has been given over a step, by others of these sizes.

    None is given more than its sources hold, since the growth of a loop is in its rate already.
    """
    pattern = shifted.pattern
    top = jnp.max(sizes)
    feeds = jnp.where(pattern.rows != pattern.columns, jnp.abs(entries), 0)
    losses = jnp.maximum(-shifted.diagonal(entries), 1 / length)
    sources = shifted.times(feeds, (sizes > -np.inf).astype(sizes.dtype))
    given = shifted.times(feeds, jnp.exp(sizes - top)) / jnp.maximum(losses, sources)
    return jnp.where(given > 0, top + jnp.log(given), -np.inf)


def own_mass(equations: Equations) -> Vector:
    """Each variable's mass if its equation has no other's slope, and else 0."""
    assert equations.mass is not None
    shifted = equations.shifted
    mass = equations.mass.entries
    own = shifted.diagonal(mass)
    return jnp.where(shifted.times(jnp.abs(mass), jnp.ones_like(own)) == jnp.abs(own), own, 0)


def after_step(
    equations: Equations,
    lost: Lost,
    times: tuple[Scalar, Scalar],
    states: tuple[Vector, Vector],
    zeroed: Array,
    sizes: tuple[Vector, Vector],
) -> tuple[Lost, Scalar]:
    """The record at a step's end, and how long a step its rates allow from there.

    `times` are that end and the step's length, and `sizes` are `flush_threshold` and `flat_atol`.
    """
    t, length = times
    y0, y1 = states
    flush_threshold, flat_atol = sizes
    was_lost = lost.size > -np.inf
    is_zero = zeroed | (y1 == 0)
    shifted = equations.shifted

    def followed() -> tuple[Lost, Scalar]:
        # A clamp has a kink at zero, so the Jacobian is taken on the side that was given up.
        sign = jnp.where(zeroed, jnp.sign(y0), lost.sign)
        entries = equations.linearised(t, jnp.where(is_zero, sign * flush_threshold, y1)).entries
        if equations.mass is not None:
            mass = own_mass(equations)
            entries *= taken(jnp.where(mass == 0, 0, 1 / mass), shifted.pattern.rows)
        rate = _rates(shifted, entries, was_lost | is_zero)
        size = lost.size + length * jnp.maximum(lost.rate, rate)
        found = quick_log(jnp.abs(y1))
        size = jnp.maximum(size, _fed(shifted, entries, size, length))
        size = jnp.where(~is_zero & (found > size + _DROWNED), -np.inf, size)
        # A state at zero limits no step, so a season of growth could lie within one.
        doubt = length * jnp.abs(rate - lost.rate) / (quick_log(flat_atol) - size)
        factor = jnp.sqrt(_DOUBT / jnp.max(jnp.where(doubt > 0, doubt, 0)))
        # The stages of a cycle refill one another with noise, which must not pass for a new value.
        refilled = was_lost & ~is_zero & (jnp.abs(y1) < flush_threshold)
        size = jnp.where(zeroed | refilled, jnp.maximum(found, size), size)
        return Lost(size, sign, rate), length * jnp.maximum(factor, _SHORTEST)

    return when(
        jnp.any(zeroed | was_lost), subroutine(followed), (lost, jnp.full_like(length, np.inf))
    )


def after_reset(
    lost: Lost,
    reset: Callable[[Vector], Vector],
    states: tuple[Vector, Vector],
    flush_threshold: Vector,
    active: Flag,
) -> Lost:
    """The record after a reset, which is given stand-ins for the lost components to move."""
    before, after = states
    top = jnp.max(lost.size)
    unit = jnp.max(flush_threshold)

    def moved() -> Lost:
        lowest = np.log(jnp.finfo(unit.dtype).tiny) / 4  # No stand-in may underflow.
        shares = jnp.exp(jnp.maximum(lost.size - top, lowest)) * jnp.where(lost.sign < 0, -1, 1)
        stand_ins = jnp.where(lost.size > -np.inf, unit * shares, 0)
        change = reset(before + stand_ins) - after
        untouched = change == (before + stand_ins) - before
        size = jnp.where(jnp.abs(change) > 0, top + jnp.log(jnp.abs(change) / unit), -np.inf)
        new = lost._replace(size=size, sign=jnp.sign(change))
        return Lost(*(jnp.where(untouched, *pair) for pair in zip(lost, new, strict=True)))

    return when(active & (top > -np.inf), moved, lost)


def has_returned(lost: Lost, flat_atol: Vector) -> Flag:
    def any_over() -> Flag:
        return jnp.any(lost.size > quick_log(flat_atol))

    return when(jnp.any(lost.size > -np.inf), any_over, jnp.array(False))
