"""Chooses the branch of a switching field at a point where a switching function is zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.engine import Engine, Point, Tables
from .._graph.field import Field
from .control import down_rows, row, until

_MAX_PASSES = 8


class Branch(NamedTuple):
    tables: Tables
    hints: Array  # With these, any backend expands on the same branch.
    tied: Array
    lead: Array  # The sign that each switching function is moving towards.
    settled: Array  # False when every branch leads into another: the solution slides.
    singular: Array  # The branch ahead is undefined at the point itself, as sin(t)/t at 0.


def event_columns(field: Field) -> np.ndarray:
    return np.arange(field.switches) >= field.switches - field.events


def _lead(tables: Tables, top: Array) -> tuple[Array, Array]:
    """The sign of the first term past order 0 that is not zero, and whether all are noise."""
    g = tables.switches
    first, second = row(g, 1), row(g, 2)
    # A first-order term that only carries a dip within the noise does not count.
    dips = jnp.abs(first) <= 4 * jnp.sqrt(tables.noise) * jnp.sqrt(jnp.abs(second))

    def step(k: Array, term: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = (jnp.abs(term) > 0) & (k < top) & ~(dips & (k == 1))
        return lax.select(counts, term, carry[0]), carry[1] + jnp.where(counts, jnp.abs(term), 0)

    lead, swing = down_rows(g, top - 1, step, (jnp.zeros_like(first), jnp.zeros_like(first)))
    return jnp.sign(lead), swing < tables.noise


def settle(
    engine: Engine, field: Field, point: Point, scale: Array, top: Array, window: Array
) -> Branch:
    """Expand on the branch that the solution is moving into.

    A switching function ties when it is within its noise of zero, or gets there within the time
    `window`. Its higher terms depend on the branch, so the choice is iterated to a fixed point.
    """
    events = event_columns(field)

    def attempt(carry: tuple[Branch, Array, Array, Array]) -> tuple[Branch, Array, Array, Array]:
        before, band, passes, finished = carry
        hints = before.hints
        tables = engine.expand(point._replace(hints=hints), scale, top, np.nan)
        value, speed = row(tables.switches, 0), jnp.abs(row(tables.switches, 1))
        reach = jnp.where(jnp.isfinite(speed), speed * (window / scale), 0)
        band = jnp.maximum(band, 2 * tables.noise + reach)
        tied = (jnp.abs(value) <= band) & ~events
        lead, flat = _lead(tables, top)
        # What stays within its noise, as a converged iteration's residual does, needs no hint.
        wanted = jnp.where(tied, jnp.where(flat | (lead == 0), hints, lead), 0)
        sides = [jnp.where(x == 0, jnp.sign(value), x) for x in (hints, wanted)]
        agrees = jnp.all((sides[0] == sides[1]) | jnp.isnan(value))
        broken = jnp.any(hints != 0) & ~jnp.all(jnp.isfinite(row(tables.y, 1)))
        singular = before.singular | broken
        done = finished | before.singular | (~broken & (agrees | (passes >= _MAX_PASSES)))
        following = jnp.where(broken, 0, jnp.where(finished | (done & ~agrees), hints, wanted))
        branch = Branch(tables, following, tied, lead, agrees | singular, singular)
        return branch, band, passes + 1, done

    zeros, no = jnp.zeros_like(point.hints), jnp.array(False)
    shapes = jax.eval_shape(lambda: engine.expand(point, scale, top, np.nan))
    start = Branch(jax.tree.map(jnp.zeros_like, shapes), zeros, zeros != 0, zeros, no, no)
    return until(lambda carry: carry[-1], attempt, (start, zeros, jnp.int32(1), no))[0]
