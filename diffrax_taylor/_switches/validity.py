"""Shortens a step to where the field's nonlinear nodes stay valid.

`_graph/validity/limits.py` chooses the nodes.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Tables
from .._stepping.control import down_rows, row, until, when
from .._stepping.logarithm import quick_log
from .._stepping.plan import Count, Flag

# The share of a quotient's radius of convergence that a step may cover. A step that meets a
# tight tolerance covers a half or less, so this binds only where the quotient is negligible.
_OF_RADIUS = 0.75
# Two discs that hold a step, by how far they reach behind its start and ahead of it, in steps.
_DISCS = (1 / _OF_RADIUS, 1 / _OF_RADIUS), (0.3, 1.6)
_EARLY = 6  # The terms that give a quotient's size along a path. One that starts at 0 lacks some.
_MARGIN = 0.9  # The search aims this far under the bound, so as to end after a few tries.
_MAX_TRIES = 64
_MAX_LOG = 600.0


def _largest(x: Array) -> Scalar:
    """NaN, from a branch that is undefined and not taken, counts as zero."""
    return jnp.max(jnp.where(x > 0, x, 0), initial=0)


def _operand_excess(tables: Tables, top: Count, tau: Scalar) -> Scalar:
    """The most that an operand can move on [0, τ], over its leeway."""

    def step(k: Array, term: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        up = jnp.where(term > 0, term, 0)
        down = jnp.where(term < 0, term, 0)
        return sums[0] * tau + up, sums[1] * tau - down

    zeros = jnp.zeros_like(tables.rise)
    up, down = down_rows(tables.operands, top - 1, step, (zeros, zeros))
    return tau * _largest(jnp.maximum(up / tables.rise, down / tables.fall))


def _quotient_excess(tables: Tables, top: Count, tau: Scalar) -> Scalar:
    """The last terms of a quotient, a little beyond τ, over its first ones."""
    terms = [jnp.abs(row(tables.quotients, k)) for k in (0, 1, 2, top - 2, top - 1)]
    size = terms[0] + tau * (terms[1] + tau * terms[2]) + tables.floor
    beyond = tau / _OF_RADIUS
    last = _largest(jnp.maximum(terms[3], terms[4] * beyond) / size)
    logarithm = quick_log(last) + (top - 2).astype(tau.dtype) * quick_log(beyond)
    return jnp.where((last > 0) & (top > 4), jnp.exp(logarithm), 0)


@functools.cache
def _re_expansions(rows: int) -> np.ndarray:
    """For each of `_DISCS`, the matrix that takes a series in τ to the function's series in u.

    τ = α·u/(1 − β·u) maps the unit disc on to that disc. The series in u converges on the unit disc
    if the function has no pole in the other.
    """
    behind, ahead = np.array(_DISCS).T[:, :, None, None]
    k, j = np.indices((rows, rows))
    alpha = 2 * behind * ahead / (ahead + behind)
    beta = (ahead - behind) / (ahead + behind)
    ways = np.vectorize(math.comb, [float])(np.maximum(k - 1, 0), np.where(j > 0, j - 1, k))
    return np.where(j > k, 0, ways) * alpha**j * beta ** np.maximum(k - j, 0)


def _quotient_excess_along_path(tables: Tables, top: Count, tau: Scalar) -> Scalar:
    """`_quotient_excess` where the solution is known for the whole step.

    Its series then need not converge about the start. It is enough that no pole lies in some disc
    that holds the step, so a step may be far longer than the way back to a pole behind it.
    """
    table = tables.quotients
    matrices = jnp.asarray(_re_expansions(len(table)).swapaxes(0, 1), tau.dtype)
    powers = jnp.exp(np.arange(len(table), dtype=tau.dtype) * jnp.log(tau))
    used = np.arange(len(table), dtype=np.int32)[:, None] < top
    table = jnp.where(used, table * powers[:, None], 0)
    weights = jnp.concatenate([row(matrices, top - 2), row(matrices, top - 1)])
    last = jnp.maximum(*jnp.split(jnp.abs(weights @ table), 2))
    early = np.diagonal(_re_expansions(_EARLY), 0, 1, 2).clip(max=1).astype(tau.dtype)
    about_start, about_middle = last / (early @ jnp.abs(table[:_EARLY]) + tables.floor)
    return _largest(jnp.where(about_middle < about_start, about_middle, about_start))


def valid_reach(
    tables: Tables, top: Count, reach: Scalar, singular: Flag, along_path: bool
) -> Scalar:
    """The τ up to which a step is valid, or infinity if that is past `reach`."""
    long = along_path and len(tables.quotients) > 2 * _EARLY
    of_quotients = _quotient_excess_along_path if long else _quotient_excess
    parts = [(_operand_excess, tables.operands), (of_quotients, tables.quotients)]
    measures = [measure for measure, table in parts if table.shape[1]]
    never = jnp.full_like(reach, np.inf)
    if not measures:
        return never

    def excess(tau: Scalar) -> Scalar:
        return jnp.max(jnp.stack([measure(tables, top, tau) for measure in measures]))

    def shrink(carry: tuple[Scalar, Scalar, Scalar, Count]) -> tuple[Scalar, Scalar, Scalar, Count]:
        """The secant method on logarithms, in which the excess is convex, so τ only falls."""
        tau, over, power, tries = carry
        gap = jnp.minimum(quick_log(over), _MAX_LOG) - math.log(_MARGIN)
        shorter = tau * jnp.exp(-gap / power)
        new = excess(shorter)
        slope = power * (quick_log(over) - quick_log(new)) / gap
        power = jnp.where(slope > 1, jnp.minimum(slope, power), jnp.maximum(power / 2, 1))
        going = over > 1
        return jnp.where(going, shorter, tau), jnp.where(going, new, over), power, tries + 1

    def search() -> Scalar:
        start = reach, jnp.where(singular, 0, first), top.astype(reach.dtype), jnp.int32(0)
        return until(lambda carry: ~(carry[1] > 1) | (carry[3] > _MAX_TRIES), shrink, start)[0]

    first = excess(reach)
    return when((first > 1) & ~singular, search, never)
