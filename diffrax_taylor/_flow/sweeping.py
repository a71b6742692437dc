"""Runs the sweeps from XLA, chunk by chunk.

The solve keeps the last chunk of its tape, which is usually the only one. The others are made again
by whatever wrote them: the march, or the forward sweep of a lower level.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.kernel import Form, InPlace
from .._compiler.uniform import highest
from .._stepping.collapse import Status
from .._stepping.control import choose, row, set_row
from .._stepping.plan import Count, Flag
from . import forward, reverse, running, tape
from .errors import MORE_PIECES
from .interrupts import interruptibly
from .packing import Packed, Packing
from .problem import Accuracy
from .running import Origin, Recording, Stretch, passes_per_call
from .system import Results, Start, System
from .tape import Phase, Tape

_MIN_CHECKPOINTS, _MAX_CHECKPOINTS = 6, 256
_STEPS_IN_A_PIECE = 4  # What a piece costs for each copy, for the length of a call alone.

_FAILED = "The derivative of this solve could not be found: "
_WHERE_TO_LOOK = (
    "Look for a point where the vector field has no derivative, or for a branch of `jnp.where` "
    "that is NaN where it is not taken."
)
_CAUSES = {
    Status.NOT_FINITE: f"it became NaN or infinite. {_WHERE_TO_LOOK}",
    Status.COLLAPSED: f"its step size collapsed. {_WHERE_TO_LOOK}",
    Status.TOO_MANY_STEPS: f"it took over {MORE_PIECES} times `max_steps` steps. "
    "Raise `max_steps`.",
    Status.JUMPS_COINCIDE: "two jumps in the vector field fall at one instant, where a second "
    "derivative depends on their order. Move them apart, or write them as one `jnp.where`.",
}


class OneStep(NamedTuple):
    """In place of an `Origin`: a tape that is at hand, of one entry."""

    entry: Array
    accuracy: Accuracy


class Sweep(NamedTuple):
    """The arrays of a sweep. `start` is that of its own system."""

    origin: Origin | OneStep
    start: Start
    wanted: Results  # Marks the rows that are no padding.

    @property
    def accuracy(self) -> Accuracy:
        origin = self.origin
        return origin.accuracy if isinstance(origin, OneStep) else origin.given.accuracy

    def parent(self, system: System) -> "Sweep":
        return self._replace(start=system.parent_start(self.start))


def _checked(system: System, x: Any, status: Count) -> Any:
    if not system.problem.throw:
        return x
    messages = [_FAILED + _CAUSES.get(cause, "") for cause in Status]
    return eqx.branched_error_if(x, status != Status.FINE.value, status, messages)


def _passes(system: System) -> int:
    return passes_per_call(system.problem, _STEPS_IN_A_PIECE * system.copies)


def results_type(system: System, wanted: Results) -> Results:
    layout = system.problem.layout

    def rows(marks: Array, width: int) -> Any:
        return jax.ShapeDtypeStruct((len(marks), system.copies, width), layout.dtype)

    saved = [rows(marks, layout.size) for marks in wanted.saved]
    return Results(saved, *(rows(marks, 1 + layout.size) for marks in wanted[1:]))


def _first_forward(system: System, sweep: Sweep) -> forward.ForwardCursor:
    marks = sum(jnp.sum(x, dtype=np.int32) for x in sweep.wanted[1:])
    return forward.first_cursor(system, sweep.start, jnp.asarray(marks))


def _first_cursors(system: System, sweep: Sweep) -> list[Packed]:
    """One for each level, from the march's up."""
    if system.levels:
        cursor = _first_forward(system, sweep)
        return [
            *_first_cursors(system.parent, sweep.parent(system)),
            Packing.of(cursor).pack(cursor),
        ]
    return [
        []
        if isinstance(sweep.origin, OneStep)
        else running.first_packed(system.problem, sweep.origin)
    ]


def _blank(system: System, sweep: Sweep) -> Any:
    """The arrays that a level fills. What a sweep does not reach has no derivative."""
    if system.levels:
        return jax.tree.map(
            lambda x: jnp.full(x.shape, np.nan, x.dtype), results_type(system, sweep.wanted)
        )
    return (
        None
        if isinstance(sweep.origin, OneStep)
        else running.blank_outputs(system.problem, sweep.origin)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _forward_on(
    system: System,
    taped: bool,
    start: Start,
    accuracy: Accuracy,
    source: Tape,
    cursor: Packed,
    results: Results,
) -> tuple[Stretch, Flag, Count]:
    """One call of the forward sweep, whether it has used up the chunk, and its status."""
    first = functools.partial(forward.first_cursor, system)
    packing = Packing.of(jax.eval_shape(first, start, source.length))

    def stretch(
        form: Form, arrays: InPlace, start: Start, accuracy: Accuracy, length: Count
    ) -> Any:
        (cursor, results), (rows, stops) = arrays.updated, arrays.read
        sweep = forward.Forward(
            system, form, start._replace(stops=stops), accuracy, Tape(rows, length), taped
        )
        own = Tape(arrays.unset[0], jnp.int32(0)) if taped else None
        cursor, results, own = sweep.stretch(
            forward.ForwardCarry(packing.unpack(cursor), results, own), _passes(system)
        )
        used_up, written = cursor.place >= length, list(own or ())
        cursor = cursor._replace(place=jnp.where(used_up, 0, cursor.place))
        flags = sweep.unfinished(cursor), used_up, cursor.pace.status
        return written[:1], (packing.pack(cursor), results), written[1:], flags

    arrays = InPlace([system.format.type] * taped, (cursor, results), (source.rows, start.stops))
    given = start._replace(stops=[]), accuracy, source.length
    rows, updated, length, (going, *flags) = system.problem.expander.run(
        stretch, arrays, *given, long=True
    )
    own = Tape(rows[0], length[0]) if taped else None
    return Stretch(updated[0], updated[1], own, going), *flags


class _Levels(NamedTuple):
    """Each lower level's cursor is from the start of the chunk that the next level is in."""

    cursors: list[Packed]
    arrays: Any
    tape: Tape | None
    going: Flag
    status: Count


def _next_chunk(
    system: System, taped: bool, sweep: Sweep, cursors: list[Packed], arrays: Any
) -> _Levels:
    fine = jnp.int32(Status.FINE)
    if not system.levels and isinstance(sweep.origin, OneStep):
        return _Levels(
            cursors, arrays, Tape(sweep.origin.entry[None], fine + 1), jnp.array(False), fine
        )
    if not system.levels:
        new = running.march_on(system.problem, True, sweep.origin, cursors[0], arrays)
        return _Levels([new.cursor], new.arrays, new.tape, new.going, fine)
    lower = sweep.parent(system)
    below = _next_chunk(system.parent, True, lower, cursors[:-1], _blank(system.parent, lower))
    new, used_up, status = _forward_on(
        system, taped, sweep.start, sweep.accuracy, below.tape, cursors[-1], arrays
    )
    cursors = [*choose(used_up, below.cursors, cursors[:-1]), new.cursor]
    going = new.going & (below.going | ~used_up)
    return _Levels(
        cursors, new.arrays, new.tape, going, jnp.where(status == fine, below.status, status)
    )


def sweep_forwards(
    system: System, taped: bool, sweep: Sweep, recording: Recording
) -> tuple[Results, Recording | None]:
    """A system's results. `recording` is its parent's."""
    whole = recording.chunks == 1
    source = recording.tape._replace(length=jnp.where(whole, recording.tape.length, 0))
    given = (
        sweep.start,
        sweep.accuracy,
        source,
        _first_cursors(system, sweep)[-1],
        _blank(system, sweep),
    )
    first, used_up, status = _forward_on(system, taped, *given)
    going = first.going & ~(whole & used_up)

    def the_rest() -> tuple[Count, Results, Tape | None, Count]:
        cursors = [*_first_cursors(system, sweep)[:-1], first.cursor]
        start = _Levels(cursors, first.arrays, first.tape, going, status)
        more, last = interruptibly(
            lambda x: x.going, lambda x: _next_chunk(system, taped, sweep, *x[:2]), start
        )
        return more, last.arrays, last.tape, last.status

    done = jnp.int32(0), first.arrays, first.tape, status
    more, results, own, status = lax.cond(
        highest(going.astype(np.int32)) > 0, the_rest, lambda: done
    )
    results = jax.tree.map(
        lambda x, marks: jnp.where(marks[:, None, None], x, 0), results, sweep.wanted
    )
    # A first call that had no tape to read wrote no chunk.
    return _checked(system, results, status), own and Recording(own, jnp.maximum(more + whole, 1))


class _Backwards(NamedTuple):
    cursor: Packed
    of_stops: list[Array]
    chunks: Count  # That are still to be swept.


@functools.partial(jax.jit, static_argnums=0)
def _reverse_on(
    system: System,
    start: Start,
    accuracy: Accuracy,
    source: Tape,
    cotangents: Results,
    state: _Backwards,
    due: Flag,
) -> _Backwards:
    packing = Packing.of(jax.eval_shape(functools.partial(reverse.first_cursor, system), start))

    def stretch(
        form: Form,
        arrays: InPlace,
        start: Start,
        accuracy: Accuracy,
        length: Count,
        chunks: Count,
        due: Flag,
    ) -> Any:
        (cursor, of_stops), (rows, stops, cotangents) = arrays.updated, arrays.read
        source = Tape(rows, jnp.where(due, length, 0))
        sweep = reverse.Reverse(
            system, form, start._replace(stops=stops), accuracy, source, cotangents
        )
        cursor, of_stops = sweep.stretch(
            reverse.ReverseCarry(packing.unpack(cursor), of_stops), _passes(system)
        )
        finished = due & (cursor.done >= length)
        cursor = cursor._replace(done=jnp.where(finished, 0, cursor.done))
        chunks = jnp.where(cursor.pace.status == Status.FINE.value, chunks - finished, 0)
        return (packing.pack(cursor), of_stops), chunks

    arrays = InPlace((), state[:2], (source.rows, start.stops, cotangents))
    given = start._replace(stops=[]), accuracy, source.length, state.chunks, due
    updated, chunks = system.problem.expander.run(stretch, arrays, *given, long=True)
    return _Backwards(updated[0], updated[1], chunks)


class _Checkpoints(NamedTuple):
    """A stack of the cursors at the starts of some chunks."""

    cursors: list[Packed]
    chunks: Array
    depth: Count

    @classmethod
    def of(cls, first: list[Packed]) -> "_Checkpoints":
        size = sum(x.nbytes for x in jax.tree.leaves(first)) or 1
        room = int(np.clip(tape.BUDGET // 2 // size, _MIN_CHECKPOINTS, _MAX_CHECKPOINTS))
        stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (room, *x.shape)), first)
        return cls(stack, jnp.zeros(room, np.int32), jnp.int32(1))

    def chunk(
        self, system: System, sweep: Sweep, wanted: Count, like: Tape
    ) -> tuple["_Checkpoints", Tape]:
        """Make a chunk again. On the way there, half of the free room is filled at even spaces."""
        room = len(self.chunks)
        depth = jnp.sum((np.arange(room) < self.depth) & (self.chunks <= wanted), dtype=np.int32)
        first, cursors = jax.tree.map(lambda x: row(x, depth - 1), (self.chunks, self.cursors))
        spacing = (wanted - first) // (jnp.maximum((room - depth) // 2, 1) + 1) + 1

        def one(state: Any) -> Any:
            number, stack, cursors, _ = state
            keeps = (number > first) & ((number - first) % spacing == 0) & (stack.depth < room)
            kept = jax.tree.map(
                lambda x, new: set_row(x, stack.depth, new, keeps), stack[:2], (cursors, number)
            )
            new = _next_chunk(system, True, sweep, cursors, _blank(system, sweep))
            return (
                number + 1,
                _Checkpoints(kept[0], kept[1], stack.depth + keeps),
                new.cursors,
                new.tape,
            )

        start = first, self._replace(depth=depth), cursors, like
        _, (_, stack, _, made) = interruptibly(
            lambda state: state[0] <= wanted, one, start, nested=True
        )
        return stack, made


def sweep_backwards(
    system: System, sweep: Sweep, recording: Recording, cotangents: Results
) -> tuple[Phase, Array, list[Array]]:
    """The cotangents of the start, of the varied parameters as one vector, and of varied stops.

    `sweep` and `recording` are those of the parent of `system`.
    """
    start, parent = sweep.start, system.parent
    first_cursor = functools.partial(reverse.first_cursor, system)
    packing = Packing.of(jax.eval_shape(first_cursor, start))
    of_stops = [jnp.zeros_like(x) for x in start.stops if system.levels[-1].stops]

    def call(source: Tape, state: _Backwards, due: Flag) -> _Backwards:
        return _reverse_on(system, start, sweep.accuracy, source, cotangents, state, due)

    packed = running.in_one_call(system.problem, lambda x: packing.pack(first_cursor(x)), start)
    state = _Backwards(packed, of_stops, recording.chunks)
    first = call(recording.tape, state, recording.chunks > 0)

    def one(carry: tuple[_Checkpoints, _Backwards]) -> tuple[_Checkpoints, _Backwards]:
        wanted = highest(carry[1].chunks) - 1
        stack, source = carry[0].chunk(parent, sweep, wanted, recording.tape)
        return stack, call(source, carry[1], carry[1].chunks > wanted)

    def the_rest() -> _Backwards:
        stack = _Checkpoints.of(_first_cursors(parent, sweep))
        return interruptibly(lambda x: x[1].chunks > 0, one, (stack, first))[1][1]

    last = lax.cond(highest(first.chunks) > 0, the_rest, lambda: first)
    cursor, lost = packing.unpack(last.cursor), jnp.array(False)
    for stops, marks, given in zip(start.stops, sweep.wanted.saved, cotangents.saved, strict=True):
        lost |= jnp.any(marks & (stops[:, 0] == np.inf) & jnp.any(given != 0, (1, 2)))
    results = _checked(system, (cursor.adjoint, cursor.gradient, last.of_stops), cursor.pace.status)
    return jax.tree.map(
        lambda x: jnp.where(lost | (cursor.pace.status != Status.FINE.value), np.nan, x), results
    )
