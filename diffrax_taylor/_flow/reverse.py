"""The reverse sweep: cotangents from the end of a tape to its start.

A saved state adds its cotangent to those of the coefficients of the piece that it lies in. One pass
down the orders then takes them all to the piece's start.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Table, Vector
from .._compiler.kernel import Form
from .._stepping.collapse import Status
from .._stepping.control import choose, row, set_row, until, when
from .._stepping.plan import Count, Flag
from .._stepping.polynomial import shifted, spread
from .causes import Causes
from .errors import RIGID_LENGTH, Pace, SweepTolerance, excess, shortest_piece
from .pieces import Piece, Reading, on_its_branch, piece_of, table_type
from .problem import Accuracy
from .system import Results, Start, System
from .tape import Entry, Kind, Phase, Tape
from .transpose import Pulled, Transposing, Variables, pull_back

# The gradient in a parameter is held to this many times the tolerance of all that has been added
# to it. The estimate is of the last terms that were kept, and so is well above the true error.
_OF_OWN_SIZE = 10
# After a boundary with an infinite derivative beside it, the cotangents of t and of what times the
# boundary have equal errors, which cancel. They may be this large before the sweep gives up.
_CANCELLING = 1e-2


class ReverseCursor(NamedTuple):
    adjoint: Phase
    gradient: Vector  # In the parameters.
    sizes: Vector  # The sum of the magnitudes of what has been added to it.
    done: Count  # How many of the chunk's entries, from its end.
    inside: Flag  # Some of the next entry has been done:
    column: Count  # its causes down to this one,
    end: Scalar  # or its step down to this time.
    whole: Table  # That step's table, which gives the states inside it.
    degree: Count
    pace: Pace
    stops: list[Count]  # How many of each list are still to come.


class ReverseCarry(NamedTuple):
    cursor: ReverseCursor
    of_stops: list[Array]  # The cotangents of the stops' times. Empty unless they vary.


def first_cursor(system: System, start: Start) -> ReverseCursor:
    dtype, zero = start.at.t.dtype, jnp.int32(0)
    gradient = jnp.zeros(system.varied(start.params).size, dtype)
    return ReverseCursor(
        adjoint=jax.tree.map(jnp.zeros_like, start.at),
        gradient=gradient,
        sizes=gradient,
        done=zero,
        inside=jnp.array(False),
        column=zero - 1,
        end=start.at.t[0],
        whole=jnp.zeros(table_type(system.parent).shape, dtype),
        degree=zero + 1,
        pace=Pace.start(dtype),
        stops=[jnp.sum(x[:, 0] < np.inf, dtype=np.int32) for x in start.stops],
    )


def _any(tree: Phase | Array) -> Flag:
    """Whether anything is not zero. NaN counts."""
    return functools.reduce(jnp.logical_or, [jnp.any(x != 0) for x in jax.tree.leaves(tree)])


def _with_mark(adjoint: Phase, cotangents: Array, slot: Count) -> Phase:
    """Add the cotangent of a row of `Results.records` or `Results.starts`."""
    if not len(cotangents):
        return adjoint
    added = jnp.where(slot >= 0, row(cotangents, jnp.maximum(slot, 0)), 0)
    return adjoint._replace(t=adjoint.t + added[:, 0], y=adjoint.y + added[:, 1:])


@dataclasses.dataclass(frozen=True)
class Reverse:
    """The tape and the `start` are those of the parent of `system`."""

    system: System
    form: Form
    start: Start
    accuracy: Accuracy
    source: Tape
    cotangents: Results

    @functools.cached_property
    def _causes(self) -> Causes:
        return Causes(self.system.parent, self.form, self.system.order)

    def _parts(self, gradient: Vector, like: Phase) -> tuple[Phase, Vector]:
        ends = np.cumsum([x.size for x in like])
        *parts, rest = jnp.split(gradient, ends)
        return Phase(*(x.reshape(a.shape) for x, a in zip(parts, like, strict=True))), rest

    def _next_piece(self, cursor: ReverseCursor, entry: Entry) -> Piece:
        """The last that is left of a step. The first try is the whole of it."""
        first, end = entry.at.t[0], jnp.where(cursor.inside, cursor.end, entry.end)
        length = cursor.pace.length(end - first)
        t = jnp.where(length < end - first, jnp.maximum(end - length, first), first)
        # Pieces shrink towards a singular point without ever reaching it, so the rest is one.
        close = end - first <= RIGID_LENGTH * shortest_piece(first, end)
        t = jnp.where(close & (entry.kind == Kind.SINGULAR.value), first, t)

        def within() -> Phase:
            (y,) = shifted(
                self.form, cursor.whole, cursor.degree, (t - first) / (entry.end - first), 1
            )
            return entry.at._replace(t=entry.at.t.at[0].set(t), y=y.reshape(entry.at.y.shape))

        at = when(t > first, within, entry.at)
        return piece_of(
            self.system.parent, entry, at, end, cursor.pace.splitting, cursor.pace.orders
        )

    def _seed(self, seeds: Table, reading: Reading, stop: Array, cotangent: Array) -> Table:
        """Add the cotangent of a state that was read at `stop` to those of the coefficients."""
        piece, (copies, size) = reading.piece, cotangent.shape
        read = functools.partial(
            reading.state, start=piece.at.t, stop=stop, params=self.start.params
        )
        jets = jnp.zeros((copies, reading.order + 1, size), cotangent.dtype)
        (of_jets,) = jax.vjp(read, jets)[1](cotangent)
        rows = [of_jets[:, k].ravel() for k in range(max(reading.order, 1))]
        return spread(seeds, piece.degree, piece.tau(stop[0]), rows)

    def _of_times(
        self, reading: Reading, table: Table, stop: Array, cotangent: Array
    ) -> tuple[Array, Array]:
        """The cotangents that the same state gives the piece's start and the stop."""
        read = functools.partial(
            reading.state, reading.jets(table, stop[0]), params=self.start.params
        )
        return jax.vjp(read, reading.piece.at.t, stop)[1](cotangent)

    def _seeds(
        self, cursor: ReverseCursor, reading: Reading, since: Scalar
    ) -> tuple[Table, list[Count]]:
        """From the piece's end and from the stops after `since`, and how many stops that leaves."""
        zeros, left = jnp.zeros_like(cursor.whole), []
        seeds = self._seed(zeros, reading, reading.end_time(reading.piece.at.t), cursor.adjoint.y)
        for stops, cotangents, count in zip(
            self.start.stops, self.cotangents.saved, cursor.stops, strict=True
        ):

            def due(count: Count, stops: Array = stops) -> Flag:
                return (count > 0) & (row(stops, jnp.maximum(count - 1, 0))[0] > since)

            def one(
                state: tuple[Table, Count], stops: Array = stops, cotangents: Array = cotangents
            ) -> tuple[Table, Count]:
                place, going = jnp.maximum(state[1] - 1, 0), due(state[1])
                stop = jnp.where(going, row(stops, place), reading.piece.at.t)
                cotangent = jnp.where(going, row(cotangents, place), 0)
                return self._seed(state[0], reading, stop, cotangent), state[1] - going

            if len(stops):
                seeds, count = until(lambda x: ~due(x[1]), one, (seeds, count))
            left.append(count)
        return seeds, left

    def _timed(
        self, carry: ReverseCarry, reading: Reading, table: Table, left: list[Count], due: Flag
    ) -> tuple[Array, list[Array]]:
        """The cotangent that the states read from a piece give its start, and the stops' own."""
        cursor, piece, of_stops = carry.cursor, reading.piece, list(carry.of_stops)
        stop = reading.end_time(piece.at.t)
        total, of_stop = self._of_times(reading, table, stop, cursor.adjoint.y)
        moved = of_stop + cursor.adjoint.t
        total += jnp.where(piece.rigid, moved, 0)
        for i, (stops, cotangents) in enumerate(
            zip(self.start.stops, self.cotangents.saved, strict=True)
        ):

            def one(
                state: tuple[Count, Array, Array | None],
                i: int = i,
                stops: Array = stops,
                cotangents: Array = cotangents,
            ) -> tuple[Count, Array, Array | None]:
                count, total, written = state
                place, going = jnp.maximum(count - 1, 0), count > left[i]
                of_start, own = self._of_times(
                    reading, table, row(stops, place), row(cotangents, place)
                )
                written = written if written is None else set_row(written, place, own, going)
                return count - going, total + jnp.where(going, of_start, 0), written

            if len(stops):
                state = jnp.where(due, cursor.stops[i], 0), total, of_stops[i] if of_stops else None
                _, total, written = until(lambda x, i=i: x[0] <= left[i], one, state)
                of_stops[i : i + 1] = [] if written is None else [written]
        return total, of_stops

    def _excess(
        self, cursor: ReverseCursor, piece: Piece, seeds: Table, pulled: Pulled
    ) -> tuple[Scalar, Scalar]:
        """The piece's error over what is allowed, and the relative tolerance."""
        at, tolerance = piece.at, SweepTolerance.at(self.accuracy, piece.at.y[0])
        (new, added), (last, of_params), (defect, defect_of_params) = (
            self._parts(jnp.abs(x), at) for x in (pulled.gradient, pulled.last_terms, pulled.defect)
        )
        sizes = jnp.maximum(new.y, jnp.abs(row(seeds, 0)).reshape(at.y.shape))
        allowed, norm = tolerance.allowed(sizes, 1 / tolerance.units)
        # A parameter's gradient if a change by its own size, or by 1, moved the whole state.
        values = Variables.of(self.system, at, self.start.params)
        typical = jnp.max(norm) / jnp.maximum(jnp.abs(self._parts(values.flat(), at)[1]), 1)
        own = (
            _OF_OWN_SIZE
            * tolerance.relative
            * (cursor.sizes + added + jnp.finfo(at.t.dtype).eps * typical)
        )
        loose = tolerance.of_defect
        ratios = [
            excess(last.y + 0 * new.y, allowed),
            excess(of_params + 0 * added, own),
            excess(defect.y, allowed + loose * norm / tolerance.units),
            excess(defect_of_params, own + loose * typical),
        ]
        if self.system.timed:
            of_t = loose * (jnp.max(norm) + _OF_OWN_SIZE * (new.t + jnp.abs(cursor.adjoint.t)))
            ratios.append(excess(last.t + defect.t, of_t))
        return jnp.max(jnp.stack(ratios)), tolerance.relative

    def _over_piece(self, carry: ReverseCarry, entry: Entry, due: Flag) -> ReverseCarry:
        system, cursor, params = self.system, carry.cursor, self.start.params
        piece = self._next_piece(cursor, entry)
        completes = piece.at.t[0] == entry.at.t[0]
        reading = Reading(system.parent, self.form, piece, system.order * system.timed)
        since = jnp.where(due, jnp.where(completes, entry.since, piece.at.t[0]), np.inf)
        seeds, left = self._seeds(cursor, reading, since)
        # Where nothing has a cotangent yet, as on the way to a failure, there is nothing to do.
        works = due & (_any(row(seeds, 0)) | _any(row(seeds, 1)) | _any(cursor.adjoint.t))
        vector = jax.ShapeDtypeStruct(
            (Variables.of(system, piece.at, params).layout.size,), seeds.dtype
        )
        like = Pulled(table_type(system.parent), vector, vector, vector)  # pyright: ignore[reportArgumentType]
        pulled = on_its_branch(
            system.parent,
            self.form,
            piece,
            works,
            lambda x: Transposing(system, x, params)(seeds),
            like,
        )
        ratio, relative = self._excess(cursor, piece, seeds, pulled)
        unresolved = jnp.where(piece.rigid & system.timed, _CANCELLING, 0)
        stands, pace = cursor.pace.judge(
            system, piece, jnp.where(works, ratio, 0), relative, unresolved
        )
        stands &= due

        adjoint, added = self._parts(jnp.where(works, pulled.gradient, 0), piece.at)
        adjoint, of_stops = adjoint._replace(timers=cursor.adjoint.timers), carry.of_stops
        if system.timed:
            total, of_stops = self._timed(carry, reading, pulled.table, left, stands & works)
            adjoint = adjoint._replace(t=adjoint.t + jnp.where(works, total, 0))
        adjoint = _with_mark(adjoint, self.cotangents.starts, jnp.where(completes, entry.slot, -1))
        moves_on, whole = stands & completes, due & ~cursor.pace.splitting & ~stands
        new = {
            "adjoint": adjoint,
            "gradient": cursor.gradient + added,
            "sizes": cursor.sizes + jnp.abs(added),
            "inside": ~completes,
            "end": piece.at.t[0],
            "stops": left,
        }
        cursor = cursor._replace(
            **choose(stands, new, {name: getattr(cursor, name) for name in new}),
            done=cursor.done + moves_on,
            whole=choose(whole, pulled.table, cursor.whole),
            degree=jnp.where(whole, jnp.minimum(entry.degree, piece.degree), cursor.degree),
            pace=choose(due, pace, cursor.pace).next_entry(moves_on),
        )
        return ReverseCarry(cursor, of_stops)

    def _over_cause(self, cursor: ReverseCursor, entry: Entry) -> ReverseCursor:
        system, causes, params = self.system, self._causes, self.start.params
        cause = causes.next(entry, params, cursor.column, backwards=True)
        adjoint = _with_mark(cursor.adjoint, self.cotangents.records, entry.slot)

        def pulled() -> tuple[Phase, Vector]:
            def function(x: Variables) -> Phase:
                return causes.apply(entry, cause, x.at, x.all_params(system, params))

            return self._parts(
                pull_back(function, Variables.of(system, entry.at, params), adjoint), adjoint
            )

        acts = (cause.column >= 0) & _any(adjoint)
        adjoint, added = when(acts, pulled, (adjoint, jnp.zeros_like(cursor.gradient)))
        return cursor._replace(
            adjoint=adjoint,
            gradient=cursor.gradient + added,
            sizes=cursor.sizes + jnp.abs(added),
            done=cursor.done + cause.last,
            column=jnp.where(cause.last, -1, cause.column),
        )

    def _pass(self, carry: ReverseCarry, active: Flag) -> ReverseCarry:
        place = jnp.maximum(self.source.length - 1 - carry.cursor.done, 0)
        entry = self.system.parent.format.read(self.source, place)
        cursor, of_stops = self._over_piece(carry, entry, active & entry.is_step)
        if self.system.has_causes:
            rest = cursor._replace(whole=None)  # pyright: ignore[reportArgumentType]
            rest = when(active & ~entry.is_step, lambda: self._over_cause(rest, entry), rest)
            cursor = rest._replace(whole=cursor.whole)
        return ReverseCarry(cursor, of_stops)

    def unfinished(self, cursor: ReverseCursor) -> Flag:
        """Whether any of this chunk is left."""
        return (cursor.done < self.source.length) & (cursor.pace.status == Status.FINE.value)

    def stretch(self, carry: ReverseCarry, passes: int) -> ReverseCarry:
        """Go on for at most so many passes, or to the start of the chunk."""

        def one(state: tuple[Count, ReverseCarry]) -> tuple[Count, ReverseCarry]:
            return state[0] + 1, self._pass(state[1], self.unfinished(state[1].cursor))

        start = jnp.int32(0), carry
        return until(lambda x: ~self.unfinished(x[1].cursor) | (x[0] >= passes), one, start)[1]
