"""Finds a gradient through implicit steps, and makes sure of each entry of a first one.

The adjoint of an implicit substep cannot tell whether the substep is short enough. So a *pilot*,
which is a forward sweep in one direction, chooses the substeps. It is also a witness: the gradient
must have the derivative that the pilot found in that direction.

An entry that has little share in that derivative may have been missed. Then another forward sweep
is the witness, in a direction in which all entries have like shares. If a witness disagrees, or if
the adjoint fails, each entry is found by a forward sweep of its own.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.engine import Scalar, Vector
from ..._driver.interrupts import interruptibly
from ..._driver.tape import Tape
from ..._graph.lowering.linearised import marked
from ..._stepping.collapse import Status
from ..._stepping.control import choose
from ..._stepping.layout import Layout
from ..._stepping.plan import Count, Flag
from ..._stepping.tolerance import allowed_error
from ..errors import SweepTolerance, error_ratio, generic
from ..linear import Arrays
from ..sweeping import Sweep, checked, sweep_backwards, sweep_pilot
from ..system import Results, System
from .rank import keeping_rank

# The pilot moves a parameter by its own size, or by this if that is more. The gradient in a
# parameter that is small beside the others needs that.
_LEAST_MOVE = 0.1
# The pilot vouches for an entry that has at least this share of the largest in its derivative.
_LEAST_SHARE = 0.01
# A witness may differ by so many tolerances of the terms that it adds up, but never by more than
# this share of them. The gradient in a floating capacitor has terms that cancel.
_OF_TERMS, _MOST_OF_TERMS = 300, 3e-3
# A witness may also differ by so many tolerances of what a change of the state by its own size
# would do. At a saved time at rest, the terms themselves are no more than that.
_OF_FLOOR = 2
# A later sweep gives up at this many times the pilot's substeps, and so many more.
_MORE_SUBSTEPS, _LEAST_SUBSTEPS = 32, 10_000
# A gradient with more entries than this fails where a witness disagrees, since a sweep for each
# would take too long.
_MAX_COLUMNS = 2048
# A gradient in a mass that is not diagonal fails where a witness disagrees, if the mass has more
# rows than this.
_MAX_TIED = 256


class _Witness(NamedTuple):
    """What a forward sweep gives for the product of its tangents with the cotangents."""

    derivative: Scalar
    terms: Scalar  # The sum of the sizes of what that adds up.
    status: Count


class _Search(NamedTuple):
    gradient: Vector
    column: Count  # The next entry to be swept for, or −1 for the second witness.
    status: Count
    going: Flag


@dataclasses.dataclass(frozen=True)
class PilotedPull:
    """`sweep` is that of the parent of `system`, whose last level varies arrays `like` these.

    Directions and gradients hold those arrays as one vector.
    """

    system: System
    sweep: Sweep
    like: Arrays
    results: Results
    cotangents: Results

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(list(self.like), self.system.problem.layout.dtype)

    @functools.cached_property
    def _tolerance(self) -> SweepTolerance:
        return SweepTolerance.at(self.sweep.accuracy, self.sweep.start.at.y[0])

    def _vector(self, t: float, y: Array, params: Arrays) -> Vector:
        """One vector of parts that are laid out as a start is. The stops get zeros."""
        level = self.system.levels[-1]
        start = self.sweep.start
        parts = [
            *[jnp.full_like(start.at.t, t)] * level.start,
            jnp.broadcast_to(y, start.at.y.shape) * (level.state or level.start),
            *marked(params, level.params),
            *(jnp.zeros_like(x) for x in start.stops if level.stops),
        ]
        return self._layout.flatten(parts)

    def _sizes(self, least: float) -> Vector:
        """The sizes of the numbers that vary. Any parameter but a mass has at least this one."""
        expander = self.system.problem.expander
        marks = self.system.levels[-1].params
        mass = expander.parameters - 1 if expander.field.mass is not None else None

        def size(place: int, x: Array) -> Array:
            own = jnp.maximum(jnp.where(jnp.isfinite(x), jnp.abs(x), 1), least * (place != mass))
            return jax.lax.complex(own, own) if x.dtype.kind == "c" else own

        params = [size(i, x) if marks[i] else x for i, x in enumerate(self.sweep.start.params)]
        return self._vector(0, self._tolerance.units, params)

    @functools.cached_property
    def _tied(self) -> tuple[Vector, Vector] | None:
        """Marks the entries of a mass that is not diagonal, and gives a direction for them.

        A change of one entry alone may change the mass's rank. To scale its rows does not.
        """
        expander = self.system.problem.expander
        params = self.sweep.start.params
        mass = expander.field.mass
        place = expander.parameters - 1
        if mass is None or not self.system.levels[-1].params[place]:
            return None
        if np.array_equal(mass.rows, mass.columns):
            return None
        scales = generic(np.random.default_rng(0), jnp.ones_like(self._tolerance.units))

        def only(entries: Array) -> Vector:
            parts = [entries if i == place else jnp.zeros_like(x) for i, x in enumerate(params)]
            return self._vector(0, 0 * scales, parts)

        return only(jnp.ones_like(params[place])) > 0, only(params[place] * scales[mass.rows])

    def _direction(self, sizes: Vector, of_mass: Scalar | int) -> Vector:
        """A direction that no symmetry of a field is likely to share."""
        direction = generic(np.random.default_rng(0), sizes, sizes)
        if self._tied is None:
            return direction
        return jnp.where(self._tied[0], of_mass * self._tied[1], direction)

    def _along(self, direction: Vector) -> Sweep:
        level = self.system.levels[-1]
        tangents = self._layout.unflatten(direction)
        return self.sweep._replace(start=self.sweep.start.doubled(level, tangents))

    def _weighted(self, arrays: Arrays) -> list[Array]:
        """The arrays times the cotangents. What is padding or has no cotangent may be anything."""
        wanted, cotangents = (jax.tree.leaves(x) for x in (self.sweep.wanted, self.cotangents))
        return [
            jnp.where(marks[:, None, None] & (cotangent != 0), cotangent * x, 0)
            for marks, cotangent, x in zip(wanted, cotangents, arrays, strict=True)
        ]

    def _witness(self, results: Results, status: Count) -> _Witness:
        terms = self._weighted(results.new_half())
        return _Witness(_total(terms), _total(list(map(jnp.abs, terms))), status)

    @functools.cached_property
    def _floor(self) -> Scalar:
        """What a change of the results by their own size would add up to."""
        accuracy = self.sweep.accuracy
        size = self.system.problem.layout.size

        def units(x: Array) -> Array:
            own = allowed_error(*accuracy, jnp.abs(x[:, :1, x.shape[2] - size :]))
            of_time = (0, 0), (0, 0), (x.shape[2] - size, 0)
            return jnp.pad(own / self._tolerance.relative, of_time, constant_values=1)

        terms = self._weighted(list(map(units, jax.tree.leaves(self.results))))
        return _total(list(map(jnp.abs, terms)))

    def _misfit(self, witness: _Witness, gradient: Vector, direction: Vector) -> Scalar:
        """The difference between the witness and the gradient, over what is allowed."""
        relative = self._tolerance.relative
        sizes = self._sizes(1)
        terms = jnp.where(direction == 0, 0, gradient * direction)
        # The entries of a mass may be huge and cancel, which excuses no error in their sum.
        apart = terms if self._tied is None else jnp.where(self._tied[0], 0, terms)
        share = jnp.minimum(_OF_TERMS * relative, _MOST_OF_TERMS)
        reach = jnp.max(jnp.where(sizes > 0, jnp.abs(direction) / sizes, 0), initial=0)
        allowed = share * (witness.terms + jnp.sum(jnp.abs(apart)))
        allowed += _OF_FLOOR * relative * self._floor * reach
        ratio = error_ratio(jnp.sum(terms) - witness.derivative, allowed)
        return jnp.where(witness.status == Status.FINE.value, ratio, np.inf)

    def _second_direction(self, gradient: Vector, first: Vector) -> tuple[Vector, Scalar]:
        """A direction in which all entries have like shares, and the least share in the `first`."""
        sizes = self._sizes(1)
        floor = self._floor
        # An entry that is small beside its floor is not held to its own size, in either mode.
        effects = jnp.abs(gradient) * sizes / floor + 1
        shares = effects * jnp.abs(first) / sizes
        of_mass = 1
        counts = sizes > 0
        if self._tied is not None:
            of_mass = 1 / (jnp.abs(jnp.sum(gradient * self._tied[1])) / floor + 1)
            shares = jnp.where(self._tied[0], 1 / of_mass, shares)
        largest = jnp.max(jnp.where(counts, shares, 0), initial=0)
        least = jnp.min(jnp.where(counts, shares / largest, 1), initial=1)
        return self._direction(jnp.where(counts, sizes / effects, 0), of_mass), least

    @property
    def _columns(self) -> np.ndarray:
        """The places of the entries that the adjoint may get wrong. Those of stops are local."""
        level = self.system.levels[-1]
        at = self.sweep.start.at
        stops = sum(x.size for x in self.sweep.start.stops) * level.stops
        places = np.arange(self._layout.size - stops, dtype=np.int32)
        first = at.t.size * level.start
        return places if level.state else np.delete(places, np.s_[first : first + at.y.size])

    def _column(self, chosen: Array) -> tuple[Vector, Flag]:
        """The direction of the chosen entry, and whether a sweep can go in it.

        A change that raises the rank of a mass has no derivative, and is left out. What remains
        may need entries that a sparse mass does not have.
        """
        unit = chosen.astype(self._layout.dtype)
        yes = jnp.array(True)
        if self._tied is None:
            is_time = np.arange(len(unit)) < self.sweep.start.at.t.size
            return jnp.where((self._sizes(1) > 0) | is_time, unit, 0), yes
        expander = self.system.problem.expander
        marks = self.system.levels[-1].params
        mass = expander.field.mass
        place = expander.parameters - 1
        assert mass is not None
        if mass.shape[0] > _MAX_TIED:
            return unit, ~yes
        parts = self._layout.unflatten(unit)
        index = self.system.levels[-1].start + 1
        index += sum(marks[:place])
        blank = jnp.zeros(mass.shape, unit.dtype)
        places = (mass.rows, mass.columns)
        matrices = (blank.at[places].set(x) for x in (self.sweep.start.params[place], parts[index]))
        change = keeping_rank(*matrices)
        parts[index] = change[places]
        return self._layout.flatten(parts), ~jnp.any(change.at[places].set(0) != 0)

    def _made_sure(self, second: Vector, first: _Search, tape: Tape) -> _Search:
        """Hear the second witness, and sweep for each entry if need be."""
        columns = self._columns
        places = np.arange(self._layout.size, dtype=np.int32)

        substeps = _MORE_SUBSTEPS * (tape.number * len(tape.rows) + tape.length) + _LEAST_SUBSTEPS

        def one(last: _Search) -> _Search:
            listens = last.column < 0
            chosen = places == jnp.asarray(columns)[jnp.maximum(last.column, 0)]
            own, possible = self._column(chosen)
            direction = jnp.where(listens, second, own)
            sweep = self._along(direction)._replace(substeps=substeps)
            results, _, status = sweep_pilot(self.system.source, sweep)
            witness = self._witness(results, status)
            agrees = listens & (self._misfit(witness, last.gradient, second) <= 1)
            possible = listens | (possible & (status == Status.FINE.value))
            possible &= len(columns) <= _MAX_COLUMNS
            status = jnp.where(agrees | possible, jnp.int32(Status.FINE), Status.UNCONFIRMED.value)
            new = _Search(
                gradient=jnp.where(chosen & ~listens, witness.derivative, last.gradient),
                column=last.column + 1,
                status=status,
                going=~agrees & (status == Status.FINE.value) & (last.column + 1 < len(columns)),
            )
            return choose(last.going, new, last)

        return interruptibly(lambda x: x.going, one, first)

    def __call__(self) -> list[Array]:
        system = self.system
        layout = self._layout
        direction = self._direction(self._sizes(_LEAST_MOVE), 1)
        sweep = self._along(direction)
        results, tape, status = sweep_pilot(system.source, sweep)
        sweep = sweep._replace(tapes=[*sweep.tapes[: system.order], tape])
        found, status = sweep_backwards(system, sweep, self.cotangents, status)
        # A higher derivative varies every part of its start, also in ways that no solution can.
        if system.order == 1 and len(self._columns):
            gradient = layout.flatten(list(map(jnp.conj, found)))
            misfit = self._misfit(self._witness(results, status), gradient, direction)
            second, share = self._second_direction(gradient, direction)
            vouched = (share >= _LEAST_SHARE) & (misfit <= share)
            # There is nothing to make sure of in a gradient that has failed, or that is zero.
            active = jnp.all(jnp.isfinite(gradient)) & (self._floor > 0) & ~vouched
            # Where the adjoint's iteration has failed, as it may where a component runs dry, the
            # forward sweeps give every entry. They do not give those of the stops.
            diverged = (status == Status.DIVERGED.value) & (not system.levels[-1].stops)
            first = _Search(
                gradient=jnp.where(diverged, 0, gradient),
                column=jnp.where(diverged, jnp.int32(0), -1),
                status=status,
                going=active | diverged,
            )
            gradient, _, status, _ = self._made_sure(second, first, tape)
            found = list(map(jnp.conj, layout.unflatten(gradient)))
        found = [jnp.where(status == Status.FINE.value, x, np.nan) for x in found]
        return checked(system, found, status)


def _total(arrays: Arrays) -> Scalar:
    return functools.reduce(jnp.add, map(jnp.sum, arrays))
