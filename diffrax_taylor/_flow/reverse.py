"""The reverse sweep: the adjoint equations, solved backwards with steps of their own.

The forward sweep leaves a stack of its moves. Going back, the state is solved again beside its
adjoint, and is taken afresh from the stack every few steps. If it arrives far from what the stack
holds, the backward solve was unstable, and that stretch is done again in shorter parts.

The stack has a fixed size. Moves that do not fit are kept as one *span*, to be made again later.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.engine import Scalar, Vector
from .._stepping.collapse import Status, no_progress
from .._stepping.control import choose, repeat, row, set_row, until, when
from .._stepping.plan import Count, Flag, Setting
from .._stepping.standalone import Position, attempt, plan_towards, start_at
from .forward import Cursor, Move, States, Sweep
from .jumps import Tie
from .system import StateMap, pull_back

BUDGET = 64 << 20  # Bytes for one trajectory's stack.
# Entries. Each level of spans uses half of what is free, so the least still serves 10⁸ steps.
MIN_ENTRIES, MAX_ENTRIES = 256, 8192

_SPAN = Move.NONE.value  # No rejected step is kept, so its code is free.
_UNKNOWN = np.iinfo(np.int32).max
_MISMATCH = 10.0  # Tolerances by which the state may miss a kept one.
_MAX_STRIDE = 16  # Steps between two kept states. Stopping at one wastes half a step.
# Each refinement makes steps 4 times shorter. A mismatch that outlasts these is no instability,
# but a point through which the solution is not unique.
_MAX_REFINEMENTS = 4


class _Run(NamedTuple):
    """A cursor, and what bounds the moves from it."""

    cursor: Cursor
    moves: Count
    until: Scalar
    longest: Scalar
    refinements: Count


class _Label(NamedTuple):
    move: Count
    goal: Count  # The count of moves at its end.
    streak: Count  # How many entries just below are single steps too.


class _Back(NamedTuple):
    at: Position  # In reversed time. Its state is z, the adjoint, and the parameters' gradient.
    depth: Count
    stride: Count
    attempts: Count


class _Stack(NamedTuple):
    runs: _Run
    labels: _Label

    def entry(self, i: Count) -> tuple[_Run, _Label]:
        return jax.tree.map(lambda x: row(x, jnp.maximum(i, 0)), tuple(self))

    def put(self, i: Count, run: _Run, of_run: Flag, label: _Label, of_label: Flag) -> "_Stack":
        i = jnp.maximum(i, 0)
        return _Stack(
            jax.tree.map(lambda x, new: set_row(x, i, new, of_run), self.runs, run),
            jax.tree.map(lambda x, new: set_row(x, i, new, of_label), self.labels, label),
        )


def _fine(at: Position) -> Flag:
    return at.status == Status.FINE.value


@dataclasses.dataclass(frozen=True)
class _Reverse:
    sweep: Sweep
    setting: Setting  # Of the adjoint equations.
    varied: tuple[bool, ...]
    cotangents: States
    count: Count  # Of the stops that matter.

    def unfold(self, stack: _Stack, back: _Back, active: Flag) -> tuple[_Stack, _Back]:
        """Replace the span on top by its moves, or by shorter spans if they are too many."""
        base, (first, label) = back.depth - 1, stack.entry(back.depth - 1)
        room = jnp.maximum((len(stack.labels.move) - base) // 2, 1)
        stride = jnp.where(label.goal < _UNKNOWN, (label.goal - first.moves - 1) // room + 1, 1)

        def going(run: _Run) -> Flag:
            cursor = run.cursor
            unfinished = (cursor.stop < self.count) & (run.moves < label.goal)
            return active & unfinished & (cursor.at.t < run.until) & _fine(cursor.at)

        def one(carry: tuple[_Stack, _Run, Count, Count]) -> tuple[_Stack, _Run, Count, Count]:
            stack, run, used, streak = carry
            at = run.cursor.at._replace(retry=jnp.minimum(run.cursor.at.retry, run.longest))
            cursor, move = self.sweep.move(run.cursor._replace(at=at), run.until)
            moved, number = going(run) & (move != Move.NONE.value), run.moves - first.moves
            opens = moved & (number == used * stride) & (used < room)
            used, move = used + opens, jnp.where(opens, move, _SPAN)
            stack = stack.put(
                base + used - 1, run, opens, _Label(move, run.moves + 1, streak), moved
            )
            streak = jnp.where(moved, jnp.where(move == Move.STEP.value, streak + 1, 0), streak)
            new = run._replace(cursor=cursor, moves=run.moves + moved)
            return stack, choose(going(run), new, run), used, streak

        start = stack, first, jnp.int32(0), jnp.int32(0)
        stack, last, used, _ = until(lambda carry: ~going(carry[1]), one, start)
        status = jnp.where(room > 1, last.cursor.at.status, Status.TOO_MANY_STEPS.value)
        unfolded = back._replace(at=back.at._replace(status=status), depth=base + used)
        return stack, choose(active, unfolded, back)

    def _arrive(self, back: _Back, kept: Position, rest: Vector, popped: Count) -> _Back:
        """Stand on a kept state, with this adjoint and gradient."""
        at = back.at.moved_to(jnp.concatenate([kept.y, rest]))
        at = at._replace(t=-kept.t, window=kept.window, progress=no_progress(rest.dtype))
        return back._replace(at=at, depth=back.depth - popped)

    def _pulled(self, function: StateMap, kept: Position, rest: Vector) -> Vector:
        params, adjoint = self.sweep.problem.params, rest[: kept.y.size]
        return pull_back(function, kept.t, kept.y, params, self.varied, adjoint)[1]

    def over_stop(self, back: _Back, cursor: Cursor) -> _Back:
        kept, size = cursor.at, cursor.at.y.size
        rest = back.at.y[size:]
        if self.sweep.system.model.resets:
            due, reset = self.sweep.reset(cursor.stop)
            others = jnp.where(np.arange(rest.size) < size, 0, rest)
            rest = when(due, lambda: others + self._pulled(reset, kept, rest), rest)
        cotangent = jnp.pad(row(self.cotangents, cursor.stop), (0, rest.size - size))
        return self._arrive(back, kept, rest + cotangent, jnp.int32(1))

    def over_switch(self, back: _Back, kept: Position, active: Flag) -> _Back:
        rest = back.at.y[kept.y.size :]

        def visit(increment: StateMap, tie: Tie, column: Count, total: Vector) -> Vector:
            added = self._pulled(increment, kept, rest)
            return total + jnp.where(jnp.isfinite(added), added, 0)

        return self._arrive(
            back, kept, self.sweep.over_switches(kept, active, visit, rest), jnp.int32(1)
        )

    def _solve_back(self, back: _Back, end: Scalar, active: Flag) -> _Back:
        def going(back: _Back) -> Flag:
            within = back.attempts <= self.sweep.system.model.options.max_steps
            return active & (back.at.t < end) & _fine(back.at) & within

        def one(back: _Back) -> _Back:
            plan, table = plan_towards(self.setting, back.at, end)
            at, _ = attempt(self.setting, back.at, plan, table, end)
            return back._replace(at=at, attempts=back.attempts + 1)

        return repeat(going, one, back)

    def over_steps(self, stack: _Stack, back: _Back, active: Flag) -> tuple[_Stack, _Back]:
        top, label = stack.entry(back.depth - 1)
        steps = jnp.minimum(back.stride, label.streak + 1)
        kept = stack.entry(back.depth - steps)[0].cursor.at
        solved, size = self._solve_back(back, -kept.t, active), kept.y.size
        z, forward = solved.at.y[:size], self.sweep.setting
        mismatch = forward.policy.tolerance.error_norm(forward.layout, z - kept.y, z, kept.y)  # pyright: ignore[reportAttributeAccessIssue]
        arrived, last_try = solved.at.t >= -kept.t, top.refinements >= _MAX_REFINEMENTS
        stands = arrived & ((mismatch <= _MISMATCH**2) | ((steps == 1) & last_try))
        stride = jnp.where(mismatch <= 1, jnp.minimum(2 * back.stride, _MAX_STRIDE), back.stride)
        onwards = self._arrive(solved._replace(stride=stride), kept, solved.at.y[size:], steps)

        spent = solved.attempts > self.sweep.system.model.options.max_steps
        status = jnp.where((steps == 1) & last_try, solved.at.status, Status.FINE.value)
        status = jnp.where(spent, Status.TOO_MANY_STEPS.value, status)
        at = back.at._replace(status=status)
        again = _Back(at, back.depth, jnp.maximum(steps // 4, 1), solved.attempts)
        end, refine = -back.at.t, active & ~stands & (steps == 1)
        finer = top._replace(
            until=end, longest=(end - kept.t) * 0.26, refinements=top.refinements + 1
        )
        span = _Label(jnp.int32(_SPAN), jnp.int32(_UNKNOWN), jnp.int32(0))
        stack = stack.put(back.depth - 1, finer, refine, span, refine)
        return stack, choose(active, choose(stands, onwards, again), back)


def _empty_stack(first: _Run) -> _Stack:
    entry = _Stack(first, _Label(jnp.int32(_SPAN), jnp.int32(_UNKNOWN), jnp.int32(0)))
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(entry))
    entries, yes = int(np.clip(BUDGET // size, MIN_ENTRIES, MAX_ENTRIES)), jnp.array(True)
    stack = jax.tree.map(lambda x: lax.empty((entries, *x.shape), x.dtype), entry)
    return stack.put(jnp.int32(0), first, yes, entry.labels, yes)


def sweep_backwards(
    sweep: Sweep, setting: Setting, varied: tuple[bool, ...], cotangents: States
) -> tuple[Vector, Count]:
    """The gradient in z₀ and then in the varied parameters, as one vector, and a `Status`."""
    problem, cursor = sweep.problem, sweep.start()
    matters = jnp.any(cotangents != 0, 1) & (problem.times < np.inf)
    numbers: Array = jnp.arange(1, len(matters) + 1, dtype=jnp.int32)
    reverse = _Reverse(sweep, setting, varied, cotangents, jnp.max(jnp.where(matters, numbers, 0)))
    never, size = jnp.full_like(problem.t0, np.inf), problem.z0.size
    state = jnp.pad(problem.z0, (0, setting.field.inputs[1].size - size))
    at = start_at(setting, -problem.t0, state, cursor.at.plan.step_size)

    def going(back: _Back) -> Flag:
        return (back.depth > 0) & _fine(back.at)

    def one(carry: tuple[_Stack, _Back]) -> tuple[_Stack, _Back]:
        stack, back = carry

        def on_top(move: int) -> Flag:
            return going(back) & (stack.entry(back.depth - 1)[1].move == move)

        def top() -> Cursor:
            return stack.entry(back.depth - 1)[0].cursor

        stack, back = reverse.unfold(stack, back, on_top(_SPAN))
        back = when(on_top(Move.STOP.value), lambda: reverse.over_stop(back, top()), back)
        if sweep.switching is not None:
            due = on_top(Move.SWITCH.value)
            back = when(due, lambda: reverse.over_switch(back, top().at, due), back)
        return reverse.over_steps(stack, back, on_top(Move.STEP.value))

    stack = _empty_stack(_Run(cursor, jnp.int32(0), never, never, jnp.int32(0)))
    start = _Back(at, jnp.int32(1), jnp.int32(4), jnp.int32(0))
    _, back = until(lambda carry: ~going(carry[1]), one, (stack, start))
    return back.at.y[size:], back.at.status
