"""Chooses the branch of a switching field at a point where a switching function is zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float

from .._backends.engine import Engine, Point, Scalar, Table, Tables
from .._graph.reading.field import Columns
from .._stepping.control import down_rows, row, until
from .._stepping.plan import Count, Flag, Sides
from .hull import range_of_change

_MAX_PASSES = 8  # Each pass settles one more level of switches nested in each other.

Signs = Float[Array, " switches"]


class Branch(NamedTuple):
    tables: Tables
    signs: Signs  # With these, any backend expands on the same branch.
    tied: Bool[Array, " switches"]
    band: Signs  # Within this of zero, a switching function ties.
    heading: Signs  # The sign that each switching function is moving towards.
    flat: Bool[Array, " switches"]  # The function stays within its noise.
    consistent: Flag  # False when every branch leads into another.
    flips: Signs  # The sides of this branch that its own motion leaves at once, and else 0.
    undefined: Flag  # The branch ahead is undefined at the point itself, as sin(t)/t at 0.

    def sides(self, columns: Columns, scale: Scalar) -> Sides:
        value = row(self.tables.switches, 0)
        plain = jnp.where(self.tied & self.undefined, self.heading, jnp.sign(value))
        side = jnp.where(self.signs == 0, plain, self.signs)
        # An equality is held only where it ties, so that it is still seen wherever it holds.
        known = ~jnp.isnan(side) & (columns.crossing | self.tied) & ~columns.is_event
        band = jnp.where(self.tied & known, self.band, 0)
        return Sides(jnp.where(known, side, 0), band, scale * self._blur())

    def resting(self) -> Signs:
        """The signs that a comparison would go on contradicting, and else 0."""
        against = row(self.tables.switches, 0) * self.signs <= 0
        return jnp.where(self.flat & against, self.signs, 0)

    def landing(self, columns: Columns) -> Scalar:
        """The τ at which Euler's step meets a tied switch whose far side is undefined here."""
        tau = -row(self.tables.switches, 0) / row(self.tables.switches, 1)
        lands = self.undefined & self.tied & columns.crossing & (tau > 0)
        return jnp.min(jnp.where(lands, tau, np.inf))

    def _blur(self) -> Signs:
        first, second = (jnp.abs(row(self.tables.switches, k)) for k in (1, 2))
        swing = first + jnp.where(second < np.inf, second, 0)
        return jnp.where(swing > self.tables.noise, 2 * self.tables.noise / swing, 0)


class _Pass(NamedTuple):
    branch: Branch
    earlier: Signs
    passes: Count
    done: Flag


def tie_band(noise: Array, speed: Array, window: Scalar) -> Array:
    """Within this of zero a function is at zero, as far as rounding and an instant can tell.

    It moves at this `speed`, and the instant lasts for the time `window`.
    """
    return 2 * noise + jnp.where(jnp.isfinite(speed), jnp.abs(speed) * window, 0)


def heading(table: Table, noise: Array, top: Count) -> tuple[Signs, Array]:
    """The sign of the first term past order 0 that is not zero, and whether all are noise."""
    first = row(table, 1)
    second = row(table, 2)
    # A first-order term that only carries a dip within the noise does not count.
    dips = jnp.abs(first) <= 4 * jnp.sqrt(noise) * jnp.sqrt(jnp.abs(second))

    def step(k: Array, term: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = (jnp.abs(term) > 0) & (k < top) & ~(dips & (k == 1))
        return lax.select(counts, term, carry[0]), carry[1] + jnp.where(counts, jnp.abs(term), 0)

    zeros = jnp.zeros_like(first)
    leading, swing = down_rows(table, top - 1, step, (zeros, zeros))
    return jnp.sign(leading), swing < noise


def settle(
    engine: Engine,
    columns: Columns,
    point: Point,
    scale: Scalar,
    top: Count,
    window: Scalar,
    band: ArrayLike = 0,
    along_path: bool = False,
) -> Branch:
    """Expand on the branch that the solution is moving into.

    A switching function ties when it is within its noise of zero, or gets there within the time
    `window`, or is within a given `band`. Its higher terms depend on the branch, so the choice is
    iterated to a fixed point.
    """

    def attempt(last: _Pass) -> _Pass:
        signs = last.branch.signs
        was_undefined = last.branch.undefined
        tables = engine.expand(point._replace(signs=signs), scale, top, np.nan)
        value = row(tables.switches, 0)
        own_band = tie_band(tables.noise, row(tables.switches, 1), window / scale)
        band = jnp.maximum(last.branch.band, own_band)
        tied = (jnp.abs(value) <= band) & ~columns.is_event
        towards, flat = heading(tables.switches, tables.noise, columns.highest(top - 1) + 1)
        if along_path:
            lowest, highest = range_of_change(tables.switches, jnp.ones_like(scale))
            flat |= highest - lowest < tables.noise
        # A function that never leaves its rounding error, such as the residual of an iteration that
        # has converged, keeps the sign that it had. Either branch is as good there.
        wanted = jnp.where(tied, jnp.where(flat | (towards == 0), signs, towards), 0)
        side, wanted_side = (jnp.where(x == 0, jnp.sign(value), x) for x in (signs, wanted))
        leaves = (side != wanted_side) & ~jnp.isnan(value)
        agrees = ~jnp.any(leaves)
        broken = jnp.any(signs != 0) & ~jnp.all(jnp.isfinite(row(tables.y, 1)))
        repeats = jnp.all(wanted == last.earlier) & (last.passes > 2)
        cycles = repeats | (last.passes >= _MAX_PASSES)
        done = last.done | was_undefined | (~broken & (agrees | cycles))
        branch = Branch(
            tables=tables,
            signs=jnp.where(broken, 0, jnp.where(last.done | (done & ~agrees), signs, wanted)),
            tied=tied,
            band=band,
            heading=towards,
            flat=flat,
            consistent=agrees | was_undefined | broken,
            flips=jnp.where(leaves, side, 0),
            undefined=was_undefined | broken,
        )
        return _Pass(branch=branch, earlier=signs, passes=last.passes + 1, done=done)

    zeros = jnp.zeros_like(point.signs)
    no = jnp.array(False)
    shapes = jax.eval_shape(lambda: engine.expand(point, scale, top, np.nan))
    tables = jax.tree.map(lambda x: lax.empty(x.shape, x.dtype), shapes)
    blank = Branch(
        tables=tables,
        signs=zeros,
        tied=zeros != 0,
        band=zeros + band,
        heading=zeros,
        flat=zeros != 0,
        consistent=no,
        flips=zeros,
        undefined=no,
    )
    start = _Pass(branch=blank, earlier=zeros, passes=jnp.int32(1), done=no)
    return until(lambda last: last.done, attempt, start).branch
