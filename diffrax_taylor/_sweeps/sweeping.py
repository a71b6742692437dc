"""Runs the sweeps from XLA, chunk by chunk.

A run keeps the last chunk of its tape, which is usually the only one. If there were more, it is run
a second time, by whatever wrote it: the integrator, or the forward sweep of a lower level. Code
that is compiled again may round differently and take other steps. So a sweep then uses nothing of
the first run's tape, and makes every chunk that it needs by one and the same piece of code.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from .._compiler.kernel import Form
from .._compiler.uniform import anywhere, highest
from .._driver import resumable, running, tape
from .._driver.interrupts import interruptibly
from .._driver.packing import Packing
from .._driver.problem import Accuracy
from .._driver.resumable import Loop, Suspended, through_chunk
from .._driver.running import Origin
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

    origin: Origin | None  # The origin is None if the integrator's tape is sure to be whole.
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


def _resume(
    system: System,
    make_loop: Callable[..., Loop],
    like: Any,
    last: Suspended,
    read: Any,
    *args: Any,
) -> Suspended:
    # The integrator has run the user's checks. One in a derivative's own rule fails the sweep as a
    # NaN does.
    steps = _STEPS_IN_A_SUBSTEP * system.copies
    problem = system.problem
    return resumable.resume(problem, make_loop, like, last, read, args, steps, errors_as_nan=True)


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


def _first_forwards(system: System, taped: bool, sweep: Sweep) -> Suspended:
    expander = system.problem.expander
    marks = jnp.asarray(sum(jnp.sum(x, dtype=np.int32) for x in sweep.wanted[1:]))
    most = most_substeps(system)
    spent = jnp.int32(0) if sweep.substeps is None else jnp.maximum(most - sweep.substeps, 0)
    # What a sweep does not reach has no derivative.
    like = results_type(system, sweep.wanted)
    results = jax.tree.map(lambda x: jnp.full(x.shape, np.nan, x.dtype), like)
    return resumable.begin(
        system.problem,
        functools.partial(forward.first_state, system),
        expander.stored((sweep.start, marks, spent)),
        outputs=expander.stored(results),
        writes=system.format if taped else None,
        reads=True,
    )


@functools.partial(jax.jit, static_argnums=0)
def _forward_on(
    system: System, start: Start, accuracy: Accuracy, source: Tape, last: Suspended
) -> Suspended:
    def sweep(form: Form, read: Any, start: Start, accuracy: Accuracy) -> forward.Forward:
        source, stops = read
        return forward.Forward(
            system=system,
            form=form,
            start=start._replace(stops=stops),
            accuracy=accuracy,
            source=source,
            taped=last.tape is not None,
            direction=forward.direction_size(system, start),
        )

    first = functools.partial(forward.first_state, system)
    state = jax.eval_shape(first, start, source.length, source.length)
    like = forward.ForwardCarry(state, last.outputs, last.tape)
    start, accuracy = system.problem.expander.stored((start, accuracy))
    read = source, start.stops
    return _resume(system, sweep, like, last, read, start._replace(stops=[]), accuracy)


# What a second run goes on from: the integrator's state, and each higher level's with its place. A
# lower level's is from the start of the chunk that the next level is in.
_States = list[Any]


class _Chunk(NamedTuple):
    tape: Tape
    after: _States
    going: Flag  # Another follows.
    status: Count


def _first_states(system: System, sweep: Sweep) -> _States:
    if system.levels:
        first = _first_forwards(system, False, sweep)
        return [*_first_states(system.parent, sweep.parent(system)), (first.state, first.place)]
    return [sweep.origin and running.before_first_chunk(system.problem, False, sweep.origin).state]


def _over_a_chunk(
    system: System, sweep: Sweep, lower: _States, last: Suspended
) -> tuple[_States, Suspended]:
    """Sweep forwards until the parent's chunk is used up, or the sweep's own is full."""
    source = _chunk(system.parent, sweep.parent(system), lower)
    call = functools.partial(_forward_on, system, sweep.start, sweep.accuracy, source.tape)
    new = through_chunk(call, last._replace(paused=jnp.array(True)))
    assert new.place is not None
    rest = new.going & (new.place < source.tape.length)
    unreached = new.going & ~rest & ~source.going
    failure = jnp.where(source.status == Status.FINE.value, Status.UNREACHED.value, source.status)
    moves_on = ~anywhere(rest)
    return choose(moves_on, source.after, lower), new._replace(
        place=jnp.where(moves_on, 0, new.place),
        going=new.going & ~unreached,
        status=jnp.where(unreached, failure, new.status),
    )


def _chunk(system: System, sweep: Sweep, states: _States) -> _Chunk:
    """The part of a system's tape that starts at these states."""
    problem = system.problem
    origin = sweep.origin
    fine = jnp.int32(Status.FINE)
    kept = _Chunk(tape=sweep.tapes[system.order], after=states, going=jnp.array(False), status=fine)

    def integrated(origin: Origin) -> _Chunk:
        last: Any = through_chunk(
            functools.partial(running.integrate_on, problem, origin),
            running.before_first_chunk(problem, True, origin)._replace(state=states[0]),
        )
        return _Chunk(tape=last.tape, after=[last.state], going=last.going, status=fine)

    def swept() -> _Chunk:
        *lower, (state, place) = states
        first = _first_forwards(system, True, sweep)._replace(state=state, place=place)
        lower, last = _over_a_chunk(system, sweep, lower, first)
        assert last.tape is not None
        return _Chunk(
            tape=last.tape,
            after=[*lower, (last.state, last.place)],
            going=last.going,
            status=last.status,
        )

    again = swept if system.levels else origin and functools.partial(integrated, origin)
    return lax.cond(_is_whole(kept.tape), lambda: kept, again) if again else kept


def _to_the_end(system: System, taped: bool, sweep: Sweep) -> Suspended:
    # A whole tape is read where it lies, since XLA would copy it on the way through `_chunk`.
    source = _if_whole(sweep.tapes[system.parent.order])
    call = functools.partial(_forward_on, system, sweep.start, sweep.accuracy, source)
    # The first call is made outside the loop, so that a short sweep never returns to Python.
    first = through_chunk(call, call(_first_forwards(system, taped, sweep)))

    def one(carry: tuple[_States, Suspended]) -> tuple[_States, Suspended]:
        lower, last = carry
        own = last.tape and system.format.with_room(last.tape, last.going)
        return _over_a_chunk(system, sweep, lower, last._replace(tape=own))

    def the_rest() -> Suspended:
        lower = _first_states(system.parent, sweep.parent(system))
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
        system.problem.expander.rounded(last.outputs),
        sweep.wanted,
    )
    return checked(system, results, last.status), last.tape


def sweep_pilot(system: System, sweep: Sweep) -> tuple[Results, Tape, Count]:
    """A pilot's results, the last chunk of its tape, and how it ended."""
    last = _to_the_end(system, True, sweep)
    assert last.tape is not None
    return last.outputs, last.tape, last.status


@functools.partial(jax.jit, static_argnums=0)
def _reverse_on(
    system: System,
    start: Start,
    accuracy: Accuracy,
    cotangents: Results,
    source: Tape,
    last: Suspended,
) -> Suspended:
    def sweep(form: Form, read: Any, start: Start, accuracy: Accuracy) -> reverse.Reverse:
        source, stops, cotangents = read
        return reverse.Reverse(
            system=system,
            form=form,
            start=start._replace(stops=stops),
            accuracy=accuracy,
            source=source,
            cotangents=cotangents,
        )

    state = jax.eval_shape(functools.partial(reverse.first_state, system), start)
    like = reverse.ReverseCarry(state, last.outputs)
    start, accuracy, cotangents = system.problem.expander.stored((start, accuracy, cotangents))
    read = source, start.stops, cotangents
    return _resume(system, sweep, like, last, read, start._replace(stops=[]), accuracy)


class _Checkpoints(NamedTuple):
    """A stack of the states at the starts of some chunks."""

    states: _States
    numbers: Array
    depth: Count

    @classmethod
    def of(cls, first: _States) -> "_Checkpoints":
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
        first, states = jax.tree.map(lambda x: row(x, depth - 1), (self.numbers, self.states))
        expected = jnp.where(wanted == _LAST, highest(kept.number), wanted)
        spacing = (expected - first) // (jnp.maximum((room - depth) // 2, 1) + 1) + 1

        def one(carry: tuple[_Checkpoints, Count, _Chunk]) -> tuple[_Checkpoints, Count, _Chunk]:
            stack = carry[0]
            number = carry[1] + 1
            states = carry[2].after
            keeps = (number > first) & ((number - first) % spacing == 0) & (stack.depth < room)
            pushed = jax.tree.map(
                lambda x, new: set_row(x, stack.depth, new, keeps), stack[:2], (states, number)
            )
            return (
                _Checkpoints(pushed[0], pushed[1], stack.depth + keeps),
                number,
                _chunk(system, sweep, states),
            )

        before = _Chunk(
            tape=kept, after=states, going=jnp.array(True), status=jnp.int32(Status.FINE)
        )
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
    first_state = functools.partial(reverse.first_state, system)
    kept = sweep.tapes[parent.order]
    call = functools.partial(_reverse_on, system, start, sweep.accuracy, cotangents)
    of_stops = [jnp.zeros_like(x) for x in start.stops if system.levels[-1].stops]
    first = resumable.begin(
        system.problem,
        first_state,
        [expander.stored(start)],
        outputs=expander.stored(of_stops),
        writes=None,
        reads=True,
    )
    over_whole = functools.partial(call, _if_whole(kept))
    first = through_chunk(over_whole, over_whole(first))

    def one(
        carry: tuple[_Checkpoints, Count, Suspended],
    ) -> tuple[_Checkpoints, Count, Suspended]:
        stack, number, source = carry[0].chunk(parent, sweep, carry[1])
        over = functools.partial(call, source.tape)
        last = through_chunk(over, carry[2]._replace(paused=jnp.array(True)))
        return stack, number - 1, last._replace(place=jnp.int32(0))

    def the_rest() -> Suspended:
        carry = _Checkpoints.of(_first_states(parent, sweep)), jnp.int32(_LAST), first
        return interruptibly(
            lambda x: (x[1] >= 0) & (x[2].status == Status.FINE.value), one, carry
        )[2]

    last = lax.cond(_is_whole(kept), lambda: first, the_rest)
    packed, of_stops = expander.rounded((last.state, last.outputs))
    state = Packing.of(jax.eval_shape(first_state, start)).unpack(packed)
    status = jnp.where(status == Status.FINE.value, last.status, status)
    lost = status != Status.FINE.value
    for stops, marks, given in zip(start.stops, sweep.wanted.saved, cotangents.saved, strict=True):
        lost |= jnp.any(marks & (stops[:, 0] == np.inf) & jnp.any(given != 0, (1, 2)))
    gradient = reverse.gradient_of(system, start, state)
    of_t = [state.adjoint.t] * system.levels[-1].start
    results = [*of_t, state.adjoint.y, *map(jnp.conj, gradient), *of_stops]
    return [jnp.where(lost, np.nan, x) for x in results], status
