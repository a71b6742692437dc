"""Runs the sweeps from XLA, chunk by chunk.

A run keeps the last chunk of its tape, which is usually the only one. If there were more, it is run
a second time, by whatever wrote it: the integrator, or the forward sweep of a lower level. Code
that is compiled again may round differently and take other steps. So a sweep then uses nothing of
the first run's tape, and makes every chunk that it needs by one and the same piece of code.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from .._compiler.blanking import blank_from
from .._compiler.kernel import Form, InPlace
from .._compiler.uniform import anywhere, highest
from .._driver import running, tape
from .._driver.interrupts import interruptibly
from .._driver.packing import Packed, Packing
from .._driver.problem import Accuracy
from .._driver.running import Origin, passes_per_call
from .._driver.tape import Tape
from .._stepping.collapse import Status
from .._stepping.control import choose, row, set_row
from .._stepping.plan import Count, Flag
from . import forward, reverse
from .errors import MORE_SUBSTEPS, most_substeps
from .system import Results, Start, System

_MIN_CHECKPOINTS, _MAX_CHECKPOINTS = 6, 256
_LAST = np.iinfo(np.int32).max  # Asks for the last chunk, whose number is not yet known.
_STEPS_IN_A_SUBSTEP = 4  # What a substep costs for each copy, for the length of a call alone.
# The integrator has run the user's checks. One in a derivative's own rule fails the sweep as a NaN
# does.
_OPTIONS: dict[str, Any] = {"long": True, "errors_as_nan": True}

_FAILED = "The derivative of this solve could not be found: "
_WHERE_TO_LOOK = (
    "Look for a point where the vector field has no derivative, or for a branch of `jnp.where` "
    "that is NaN where it is not taken."
)
_CAUSES = {
    Status.NOT_FINITE: f"it became NaN or infinite. {_WHERE_TO_LOOK}",
    Status.COLLAPSED: f"its step size collapsed. {_WHERE_TO_LOOK}",
    Status.TOO_MANY_STEPS: f"it took over {MORE_SUBSTEPS} times `max_steps` steps. "
    "Raise `max_steps`.",
    Status.JUMPS_COINCIDE: "two jumps in the vector field fall at one instant, where a second "
    "derivative depends on their order. Move them apart, or write them as one `jnp.where`.",
    Status.DIVERGED: "Newton's method failed on the adjoint of an implicit step. Tighten the "
    "tolerance, or use forward mode.",
    Status.UNCONFIRMED: "the adjoint of its implicit steps disagrees with a forward sweep. "
    "Change the tolerance, or use forward mode, as with `jax.jacfwd`.",
    Status.UNREACHED: "the solve was too long to keep, and ended sooner when it was run again. "
    "Raise `max_steps`, or end it by `t1` and not by a Boolean event.",
}


class Sweep(NamedTuple):
    """The arrays of a sweep. `start` is that of its own system."""

    origin: Origin | None  # None if the integrator's tape is sure to be whole.
    accuracy: Accuracy
    start: Start
    wanted: Results  # Marks the rows that are no padding.
    tapes: list[Tape]  # What the first run of each level kept, from the integrator's up.
    substeps: Count | None = None  # How many it may try, if that is less than `max_steps` allows.

    def parent(self, system: System) -> "Sweep":
        return self._replace(start=system.parent_start(self.start))


def checked(system: System, x: Any, status: Count) -> Any:
    """`x`, or an error if the sweep has failed and the solve is one that raises."""
    if not system.problem.throw:
        return x
    messages = [_FAILED + _CAUSES.get(cause, "") for cause in Status]
    return eqx.branched_error_if(x, status != Status.FINE.value, status, messages)


def _passes(system: System) -> int:
    return passes_per_call(system.problem, _STEPS_IN_A_SUBSTEP * system.copies)


def results_type(system: System, wanted: Results) -> Results:
    layout = system.problem.layout

    def rows(marks: Array, width: int) -> Any:
        return jax.ShapeDtypeStruct((len(marks), system.copies, width), layout.dtype)

    saved = [rows(marks, layout.size) for marks in wanted.saved]
    return Results(saved, *(rows(marks, 1 + layout.size) for marks in wanted[1:]))


def _is_whole(kept: Tape) -> Flag:
    """A batch is run again as a whole, so that its members stay in their lanes."""
    return highest(kept.number) == 0


def _if_whole(kept: Tape) -> Tape:
    return kept._replace(length=jnp.where(_is_whole(kept), kept.length, 0))


class _Forwards(NamedTuple):
    """Where a call of the forward sweep has got to."""

    cursor: Packed
    results: Results
    tape: Tape | None
    place: Count  # In the chunk that it reads.
    going: Flag  # Some results are still to come,
    paused: Flag  # and it has both entries to read and room to write.
    status: Count


def _first_forwards(system: System, taped: bool, sweep: Sweep) -> _Forwards:
    problem = system.problem
    zero = jnp.int32(0)
    yes = jnp.array(True)
    marks = jnp.asarray(sum(jnp.sum(x, dtype=np.int32) for x in sweep.wanted[1:]))
    most = most_substeps(system)
    spent = zero if sweep.substeps is None else jnp.maximum(most - sweep.substeps, 0)
    cursor, own = running.begin(
        problem,
        system.format if taped else None,
        functools.partial(forward.first_cursor, system),
        *problem.expander.stored((sweep.start, marks, spent)),
    )
    # What a sweep does not reach has no derivative.
    like = results_type(system, sweep.wanted)
    results = jax.tree.map(lambda x: jnp.full(x.shape, np.nan, x.dtype), like)
    return _Forwards(
        cursor=cursor,
        results=problem.expander.stored(results),
        tape=own,
        place=zero,
        going=yes,
        paused=yes,
        status=zero,
    )


@functools.partial(jax.jit, static_argnums=0)
def _forward_on(
    system: System, start: Start, accuracy: Accuracy, source: Tape, last: _Forwards
) -> _Forwards:
    first = functools.partial(forward.first_cursor, system)
    expander = system.problem.expander
    packing = Packing.of(jax.eval_shape(first, start, source.length, source.length))

    def run_chunk(form: Form, arrays: InPlace, start: Start, accuracy: Accuracy) -> Any:
        cursor, results, own, place = arrays.updated
        source, stops = arrays.read
        start = start._replace(stops=stops)
        taped = own is not None
        direction = forward.direction_size(system, start)
        sweep = forward.Forward(system, form, start, accuracy, source, taped, direction)
        cursor = packing.unpack(cursor)._replace(place=place)
        carry = sweep.run_chunk(forward.ForwardCarry(cursor, results, own), _passes(system))
        cursor, results, own = carry
        paused = sweep.active(carry)
        if own is not None:
            used = jnp.where(paused, len(own.rows), own.length)
            own = own._replace(rows=blank_from(form, own.rows, used))
        state = sweep.unfinished(cursor), paused, cursor.controller.status
        return (packing.pack(cursor), results, own, cursor.place), state

    start, accuracy = expander.stored((start, accuracy))
    arrays = InPlace(updated=last[:4], read=(source, start.stops))
    updated, state = expander.run(run_chunk, arrays, start._replace(stops=[]), accuracy, **_OPTIONS)
    return _Forwards(*updated, *state)


# What a second run goes on from: the integrator's cursor, and each higher level's with its place. A
# lower level's is from the start of the chunk that the next level is in.
_Cursors = list[Any]


class _Chunk(NamedTuple):
    tape: Tape
    after: _Cursors
    going: Flag  # Another follows.
    status: Count


def _first_cursors(system: System, sweep: Sweep) -> _Cursors:
    if system.levels:
        first = _first_forwards(system, False, sweep)
        return [*_first_cursors(system.parent, sweep.parent(system)), (first.cursor, first.place)]
    return [sweep.origin and running.before_first_chunk(system.problem, False, sweep.origin).cursor]


def _over_a_chunk(
    system: System, sweep: Sweep, lower: _Cursors, last: _Forwards
) -> tuple[_Cursors, _Forwards]:
    """Sweep forwards until the parent's chunk is used up, or the sweep's own is full."""
    source = _chunk(system.parent, sweep.parent(system), lower)
    call = functools.partial(_forward_on, system, sweep.start, sweep.accuracy, source.tape)
    new = interruptibly(lambda x: x.paused, call, last._replace(paused=jnp.array(True)))
    rest = new.going & (new.place < source.tape.length)
    unreached = new.going & ~rest & ~source.going
    failure = jnp.where(source.status == Status.FINE.value, Status.UNREACHED.value, source.status)
    moves_on = ~anywhere(rest)
    return choose(moves_on, source.after, lower), new._replace(
        place=jnp.where(moves_on, 0, new.place),
        going=new.going & ~unreached,
        status=jnp.where(unreached, failure, new.status),
    )


def _chunk(system: System, sweep: Sweep, cursors: _Cursors) -> _Chunk:
    """The part of a system's tape that starts at these cursors."""
    problem = system.problem
    origin = sweep.origin
    fine = jnp.int32(Status.FINE)
    kept = _Chunk(sweep.tapes[system.order], cursors, jnp.array(False), fine)

    def integrated(origin: Origin) -> _Chunk:
        last: Any = interruptibly(
            lambda x: x.going & system.format.has_room(x.tape),  # pyright: ignore[reportArgumentType]
            functools.partial(running.integrate_on, problem, origin),
            running.before_first_chunk(problem, True, origin)._replace(cursor=cursors[0]),
        )
        return _Chunk(last.tape, [last.cursor], last.going, fine)

    def swept() -> _Chunk:
        *lower, (cursor, place) = cursors
        first = _first_forwards(system, True, sweep)._replace(cursor=cursor, place=place)
        lower, last = _over_a_chunk(system, sweep, lower, first)
        assert last.tape is not None
        return _Chunk(last.tape, [*lower, (last.cursor, last.place)], last.going, last.status)

    again = swept if system.levels else origin and functools.partial(integrated, origin)
    return lax.cond(_is_whole(kept.tape), lambda: kept, again) if again else kept


def _to_the_end(system: System, taped: bool, sweep: Sweep) -> _Forwards:
    # A whole tape is read where it lies, since XLA would copy it on the way through `_chunk`.
    source = _if_whole(sweep.tapes[system.parent.order])
    call = functools.partial(_forward_on, system, sweep.start, sweep.accuracy, source)
    first = interruptibly(lambda x: x.paused, call, call(_first_forwards(system, taped, sweep)))

    def one(state: tuple[_Cursors, _Forwards]) -> tuple[_Cursors, _Forwards]:
        lower, last = state
        own = last.tape and system.format.with_room(last.tape, last.going)
        return _over_a_chunk(system, sweep, lower, last._replace(tape=own))

    def the_rest() -> _Forwards:
        lower = _first_cursors(system.parent, sweep.parent(system))
        return interruptibly(lambda x: x[1].going, one, (lower, first))[1]

    # A caller may sweep a linearisation that is all zeros, as Optimistix does before it has one.
    wanted = jnp.any(jnp.concatenate(jax.tree.leaves(sweep.wanted)))
    first = first._replace(going=first.going & wanted)
    return lax.cond(anywhere(first.going), the_rest, lambda: first)


def sweep_forwards(system: System, taped: bool, sweep: Sweep) -> tuple[Results, Tape | None]:
    """A system's results, and the last chunk of its own tape."""
    last = _to_the_end(system, taped, sweep)
    results = jax.tree.map(
        lambda x, marks: jnp.where(marks[:, None, None], x, 0),
        system.problem.expander.rounded(last.results),
        sweep.wanted,
    )
    return checked(system, results, last.status), last.tape


def sweep_pilot(system: System, sweep: Sweep) -> tuple[Results, Tape, Count]:
    """A pilot's results, the last chunk of its tape, and how it ended."""
    last = _to_the_end(system, True, sweep)
    assert last.tape is not None
    return last.results, last.tape, last.status


class _Backwards(NamedTuple):
    """Where a call of the reverse sweep has got to."""

    cursor: Packed
    of_stops: list[Array]
    done: Count  # How many entries of the chunk that it reads.
    paused: Flag  # Some of those are left.
    status: Count


@functools.partial(jax.jit, static_argnums=0)
def _reverse_on(
    system: System,
    start: Start,
    accuracy: Accuracy,
    cotangents: Results,
    source: Tape,
    last: _Backwards,
) -> _Backwards:
    first = functools.partial(reverse.first_cursor, system)
    expander = system.problem.expander
    packing = Packing.of(jax.eval_shape(first, start))

    def run_chunk(form: Form, arrays: InPlace, start: Start, accuracy: Accuracy) -> Any:
        cursor, of_stops, done = arrays.updated
        source, stops, cotangents = arrays.read
        start = start._replace(stops=stops)
        sweep = reverse.Reverse(system, form, start, accuracy, source, cotangents)
        carry = reverse.ReverseCarry(packing.unpack(cursor)._replace(done=done), of_stops)
        cursor, of_stops = sweep.run_chunk(carry, _passes(system))
        state = sweep.unfinished(cursor), cursor.controller.status
        return (packing.pack(cursor), of_stops, cursor.done), state

    start, accuracy, cotangents = expander.stored((start, accuracy, cotangents))
    arrays = InPlace(updated=last[:3], read=(source, start.stops, cotangents))
    updated, state = expander.run(run_chunk, arrays, start._replace(stops=[]), accuracy, **_OPTIONS)
    return _Backwards(*updated, *state)


class _Checkpoints(NamedTuple):
    """A stack of the cursors at the starts of some chunks."""

    cursors: _Cursors
    numbers: Array
    depth: Count

    @classmethod
    def of(cls, first: _Cursors) -> "_Checkpoints":
        size = sum(x.nbytes for x in jax.tree.leaves(first)) or 1
        room = int(np.clip(tape.BUDGET // 2 // size, _MIN_CHECKPOINTS, _MAX_CHECKPOINTS))
        stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (room, *x.shape)), first)
        return cls(stack, jnp.zeros(room, np.int32), jnp.int32(1))

    def chunk(
        self, system: System, sweep: Sweep, wanted: Count
    ) -> tuple["_Checkpoints", Count, _Chunk]:
        """Make the `wanted` chunk, or the last one if that comes sooner, and give its number.

        On the way there, half of the free room is filled at even spaces.
        """
        room = len(self.numbers)
        kept = sweep.tapes[system.order]
        depth = jnp.sum((np.arange(room) < self.depth) & (self.numbers <= wanted), dtype=np.int32)
        first, cursors = jax.tree.map(lambda x: row(x, depth - 1), (self.numbers, self.cursors))
        expected = jnp.where(wanted == _LAST, highest(kept.number), wanted)
        spacing = (expected - first) // (jnp.maximum((room - depth) // 2, 1) + 1) + 1

        def one(state: tuple[_Checkpoints, Count, _Chunk]) -> tuple[_Checkpoints, Count, _Chunk]:
            stack = state[0]
            number = state[1] + 1
            cursors = state[2].after
            keeps = (number > first) & ((number - first) % spacing == 0) & (stack.depth < room)
            pushed = jax.tree.map(
                lambda x, new: set_row(x, stack.depth, new, keeps), stack[:2], (cursors, number)
            )
            return (
                _Checkpoints(pushed[0], pushed[1], stack.depth + keeps),
                number,
                _chunk(system, sweep, cursors),
            )

        before = _Chunk(kept, cursors, jnp.array(True), jnp.int32(Status.FINE))
        start = self._replace(depth=depth), first - 1, before
        return interruptibly(lambda x: x[2].going & (x[1] < wanted), one, start)


def sweep_backwards(
    system: System, sweep: Sweep, cotangents: Results, status: ArrayLike = Status.FINE.value
) -> tuple[list[Array], Count]:
    """The cotangents of what the last level varies, which are NaN after a failure, and the status.

    `sweep` is that of the source of `system`, which has ended with this `status`.
    """
    start = sweep.start
    parent = system.source
    expander = system.problem.expander
    start = parent.parent_start(start) if parent.is_pilot else start
    first_cursor = functools.partial(reverse.first_cursor, system)
    kept = sweep.tapes[parent.order]
    call = functools.partial(_reverse_on, system, start, sweep.accuracy, cotangents)
    packed, _ = running.begin(system.problem, None, first_cursor, expander.stored(start))
    of_stops = [jnp.zeros_like(x) for x in start.stops if system.levels[-1].stops]
    zero = jnp.int32(0)
    yes = jnp.array(True)
    first = _Backwards(
        cursor=packed, of_stops=expander.stored(of_stops), done=zero, paused=yes, status=zero
    )
    over_whole = functools.partial(call, _if_whole(kept))
    first = interruptibly(lambda x: x.paused, over_whole, over_whole(first))

    def one(
        state: tuple[_Checkpoints, Count, _Backwards],
    ) -> tuple[_Checkpoints, Count, _Backwards]:
        stack, number, source = state[0].chunk(parent, sweep, state[1])
        over = functools.partial(call, source.tape)
        last = interruptibly(lambda x: x.paused, over, state[2]._replace(paused=yes))
        return stack, number - 1, last._replace(done=zero)

    def the_rest() -> _Backwards:
        state = _Checkpoints.of(_first_cursors(parent, sweep)), jnp.int32(_LAST), first
        return interruptibly(
            lambda x: (x[1] >= 0) & (x[2].status == Status.FINE.value), one, state
        )[2]

    last = lax.cond(_is_whole(kept), lambda: first, the_rest)
    packed, of_stops = expander.rounded(last[:2])
    cursor = Packing.of(jax.eval_shape(first_cursor, start)).unpack(packed)
    status = jnp.where(status == Status.FINE.value, last.status, status)
    lost = status != Status.FINE.value
    for stops, marks, given in zip(start.stops, sweep.wanted.saved, cotangents.saved, strict=True):
        lost |= jnp.any(marks & (stops[:, 0] == np.inf) & jnp.any(given != 0, (1, 2)))
    gradient = reverse.gradient_of(system, start, cursor)
    of_t = [cursor.adjoint.t] * system.levels[-1].start
    results = [*of_t, cursor.adjoint.y, *map(jnp.conj, gradient), *of_stops]
    return [jnp.where(lost, np.nan, x) for x in results], status
