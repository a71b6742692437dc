"""The driver: the one loop that takes steps, whatever their method and whoever asks for them.

Each pass chooses a mode, has the step method make an attempt, and decides what becomes of it.
"""

import dataclasses
import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._backends.engine import Scalar, Vector, zero_table
from .._compiler.kernel import Form
from .._jaxpr.precision import epsilon
from .._methods.choice import method_for
from .._methods.explicit.advance import follow
from .._methods.explicit.method import is_imposed
from .._methods.implicit import lost
from .._methods.method import Attempt, Expansion, Position, StepRequest
from .._methods.planning import Search, off_surface, snapped
from .._methods.stiffness import EVERY, StiffSpell, is_stiff
from .._stepping import collapse
from .._stepping.adaptive import AdaptiveDegree, StepProposal
from .._stepping.collapse import Status
from .._stepping.control import at_most, choose, row, set_row, when
from .._stepping.plan import Count, Flag, Plan, Policy, StepContext, blank_plan
from .._stepping.tolerance import Tolerance
from .._switches.triggers import Series
from . import saving
from .event_queue import EventQueue
from .problem import Buffers, FixedInputs, Inputs, Params, Problem, Scheduled, State, WriterState
from .saving import Saved
from .tape import Format, Tape
from .tape_writer import Writer
from .watch import Ending, Kept, Log, Watch, Watcher, first_of

END_ULPS = 100  # As in diffrax, a step that would end this near the end of the solve goes to it.
MAX_SUBSTEPS = 1 << 14  # The implicit substeps of one step, where they do not count as steps.
# Stiffness may pass, so an explicit solve bears with it for about `_PATIENCE` seconds, or for one
# in `_PATIENT_SHARE` of its `max_steps` if that is less. It makes at least `_PATIENT_LOOKS` tests.
_PATIENCE = 0.05
_PATIENT_SHARE = 16
_PATIENT_LOOKS = 8
_REPORTS = 100  # A progress meter that calls Python moves about this many times.


class Mode(enum.IntEnum):
    IDLE = 0  # This trajectory is done, and others in its batch are not.
    SEARCH = 1  # Expand at the very start, to find the scale of the first step.
    START = 2  # Expand where the position has no polynomial, as after a reset.
    STEP = 3  # Try a step for the controller to judge.
    SUBSTEP = 4  # Take part of a step that it has kept, and that no single polynomial covers.


class Pass(NamedTuple):
    """What a pass of the loop has tried."""

    mode: Count
    at: Position
    wanted: Scalar  # Where the step should end, even if the pass only prepares for it.
    attempt: Attempt

    def is_in(self, mode: Mode) -> Flag:
        return self.mode == mode.value


class ControllerState(NamedTuple):
    """What the controller has asked for."""

    goal: Scalar  # The end of the last step that it kept.
    t0: Scalar  # The next step's start, which is a little later after a time in `jump_ts`.
    t1: Scalar  # The next step's end.
    made_jump: Flag
    state: PyTree
    steps: Count
    accepted: Count
    substeps: Count  # The implicit ones that have been tried within the last step.


class IntegratorState(NamedTuple):
    """All that the loop carries, apart from the arrays that it fills.

    These hold between two passes:

    - The solve has reached the time `at.plan.t` with the state `at.y`. Every saved time up to
      there has been written, unless `queue.unsaved` says that a reset comes first.
    - `at.expansion` is the polynomial about that point, unless the state is `stale`. The next pass
      of a stale state is a `START`.
    - If that time is before `controller.goal`, a step that was accepted is still being taken in
      substeps. Otherwise the next step ends at `controller.t1`.
    - The solve has ended once `status` is not `FINE`.
    """

    at: Position
    controller: ControllerState
    stale: Flag  # The position has no polynomial of its own yet.
    planned: Flag  # The last pass was a `START`, so no error estimate has sized the next step.
    begun: Flag  # The first `START` has been made.
    queue: EventQueue
    was_reset: Flag  # The triggers have not been given their sides since the last reset.
    first: Vector | None  # The state that is saved at t0.
    search: Search  # The search for the first step's scale.
    spell: StiffSpell
    watch: Watch
    writer_state: WriterState
    polled: PyTree  # What each polled event gave when it was last looked at.
    saved: list[tuple[Count, Count]]  # `Saved.filled` and `Saved.passed`, for each `SubSaveAt`.
    polynomials: Count  # The number that the solve has followed.
    status: Count
    event: Count  # The number of the event that ended the solve, or -1.
    at_crossing: Flag  # That event was located, and not only seen at the end of a step.
    set_off: Flag  # A reset brought that event about.


class IntegratorCarry(NamedTuple):
    cursor: IntegratorState
    outputs: Buffers
    tape: Tape | None


def _spacing(t: Scalar) -> Scalar:
    """The distance from t to the next float, which is its power of two times the rounding error."""
    whole = np.dtype(f"i{t.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(t, whole) & np.array(np.inf, t.dtype).view(whole)
    return lax.bitcast_convert_type(exponent, t.dtype) * epsilon(t.dtype)


@dataclasses.dataclass(frozen=True)
class Integrator:
    """`form` is that of the loop. With `native_steps`, it is in XLA and each step is a kernel."""

    problem: Problem
    form: Form
    inputs: Inputs
    given: FixedInputs
    native_steps: bool = False

    @functools.cached_property
    def context(self) -> StepContext:
        return self.problem.context(self.form, self.given.policy, self.inputs.params)

    @functools.cached_property
    def watcher(self) -> Watcher:
        return Watcher(
            self.problem,
            self.context,
            Writer(Format(self.problem)),
            self.given.t1,
            self.given.accuracy,
        )

    def start(self) -> IntegratorState:
        context = self.context
        given = self.given
        t0, y0, _ = self.inputs
        field = context.field
        no = jnp.array(False)
        zero = jnp.int32(0)
        span = jnp.where(jnp.isfinite(given.t1), given.t1 - t0, 1)
        t1 = t0 if given.first is None else given.first
        length = jnp.where(t1 > t0, t1 - t0, jnp.where(span > 0, span, 1))
        plan = blank_plan(context.policy, field, context.policy.first_degree(y0), length)
        rows = context.expander.rows
        series = jnp.zeros((rows, field.triggers), y0.dtype)
        table = zero_table(rows, y0).at[0].set(y0)
        expansion = Expansion(plan.without_end(t0), table, Series(series, series[0]))
        at = Position(expansion, y0, jnp.zeros_like(y0), collapse.no_progress(y0.dtype))
        searches = (given.first is None) & (span > 0) & ~given.halted
        searches &= not self.problem.has_mass  # A consistent start finds its own scale.
        cursor = IntegratorState(
            at=at,
            controller=ControllerState(
                goal=t0,
                t0=t0,
                t1=t1,
                made_jump=no,
                state=given.control,
                steps=zero,
                accepted=zero,
                substeps=zero,
            ),
            stale=~no,
            planned=no,
            begun=no,
            queue=EventQueue.start(self.problem),
            was_reset=no,
            first=y0 if any(x.t0 for x in self.problem.savings) else None,
            search=Search(span, span, zero, ~searches),
            spell=StiffSpell(zero, length),
            watch=self.watcher.start(),
            writer_state=self.watcher.writer.start(t0, y0),
            polled=given.polled,
            saved=[(zero + x.t0, zero) for x in self.problem.savings],
            polynomials=zero,
            status=zero,
            event=zero - 1,
            at_crossing=no,
            set_off=no,
        )
        return cursor if given.resumed is None else self._resumed(cursor, given.resumed)

    def _resumed(self, cursor: IntegratorState, old: State) -> IntegratorState:
        """The first cursor, with whatever still holds of the state that an earlier run left."""
        t0, y0, _ = self.inputs
        changed = jnp.any(old.y != y0)
        moved = changed | (old.plan.t != t0)
        at = cursor.at.with_plan(off_surface(old.plan, moved).without_end(t0))._replace(
            compensation=jnp.where(moved, 0, old.compensation), progress=old.progress
        )
        # A controller with `jump_ts` goes on a few floats after the end of the last step.
        adjoins = jnp.abs(t0 - old.plan.t) <= 2 * self.context.resolution(t0)
        writer_state = choose(
            changed, old.writer_state._replace(t=t0, y=y0), old.writer_state
        )._replace(
            until=cursor.writer_state.until,
            special=cursor.writer_state.special,
            switches=cursor.writer_state.switches,
        )
        cursor = cursor._replace(
            at=at, writer_state=choose(adjoins, writer_state, cursor.writer_state)
        )
        if (interval := self.given.interval) is None:
            return cursor
        signature = self.context.field.signature(self.context.params)
        stale = old.stale | moved | jnp.any(old.signature != signature) | (self.given.t1 <= t0)
        held = at.expansion._replace(plan=old.plan, table=interval.table)
        return cursor._replace(
            at=at._replace(expansion=choose(stale, at.expansion, held)),
            controller=cursor.controller._replace(goal=jnp.where(interval.kept, self.given.t1, t0)),
            stale=stale,
            begun=~stale,
        )

    def state(self, cursor: IntegratorState) -> State:
        at = cursor.at
        return State(
            plan=at.plan,
            stale=cursor.stale,
            y=at.y,
            compensation=at.compensation,
            progress=at.progress,
            writer_state=cursor.writer_state,
            signature=self.context.field.signature(self.context.params),
        )

    @property
    def _last_end(self) -> Scalar:
        """A step that would end after this time goes on to the end of the solve."""
        t1 = self.given.t1
        near = END_ULPS * _spacing(t1.astype(self.problem.time))
        return jnp.where(t1 < np.inf, t1 - near, np.inf)

    @property
    def _controls_substeps(self) -> bool:
        """An implicit step can fail, so its substeps are sized and rejected as steps are."""
        return bool(self.context.policy.stiff)

    def going(self, cursor: IntegratorState) -> Flag:
        controller = cursor.controller
        t = cursor.at.plan.t
        may_step = (controller.steps < self.problem.max_steps) | cursor.was_reset
        if not (self._controls_substeps and self.problem.counts_substeps):
            may_step = (may_step | (t < controller.goal)) & (controller.substeps < MAX_SUBSTEPS)
        unfinished = ~cursor.begun | ((t < self.given.t1) & may_step)
        return ((cursor.status == Status.FINE.value) & unfinished) | cursor.queue.unsaved

    def _upcoming(self, cursor: IntegratorState) -> Scheduled:
        return cursor.queue.upcoming(self.problem, self.inputs.params)

    def _end(self, cursor: IntegratorState) -> Scalar:
        """The time that no step may pass."""
        return jnp.minimum(self.given.t1, self._upcoming(cursor).t)

    def _request(self, cursor: IntegratorState, active: Flag) -> tuple[Count, Plan, Scalar]:
        """The mode of the next pass, its plan, and where its step should end."""
        controller = cursor.controller
        t = cursor.at.plan.t
        in_substep = t < controller.goal
        t1 = jnp.minimum(
            jnp.where(in_substep, controller.goal, controller.t1), self._upcoming(cursor).t
        )
        plan, t1 = snapped(self.context, cursor.at.plan, t1, self._end(cursor))
        end = self.context.representable(plan.target) if self._controls_substeps else plan.stop
        # A step that nobody judges goes straight to its first substep.
        t1 = jnp.where(in_substep | (not self.context.policy.estimates), jnp.minimum(t1, end), t1)
        outruns = ~plan.is_implicit & (t1 - t > self.context.policy.max_growth * plan.scale)
        mode = jnp.select(
            [~active, ~cursor.search.done, cursor.stale | outruns, in_substep],
            [jnp.int32(x) for x in (Mode.IDLE, Mode.SEARCH, Mode.START, Mode.SUBSTEP)],
            jnp.int32(Mode.STEP),
        )
        return mode, plan, t1

    def _attempt(self, cursor: IntegratorState, mode: Count, plan: Plan, t1: Scalar) -> Pass:
        problem = self.problem
        policy = self.context.policy
        t = plan.t
        at = cursor.at
        starts = mode <= Mode.START.value
        searches = mode == Mode.SEARCH.value
        goal = jnp.maximum(t1, cursor.controller.goal)
        if not policy.estimates:  # The attempt may be the first substep of the step that is wanted.
            goal = jnp.where(
                t < cursor.controller.goal, goal, jnp.maximum(goal, cursor.controller.t1)
            )
        scale = policy.scale(plan, goal - t)
        request = StepRequest(
            starts=starts,
            t1=jnp.where(starts, t, t1),
            imposed=cursor.planned | is_imposed(policy, plan, t1 - t),
            controlled=mode == Mode.STEP.value,
            scale=jnp.where(searches, plan.scale, scale),
            end=self._end(cursor),
        )
        at = at.with_plan(choose(starts, plan.without_end(t), plan))
        asked = at, request, mode != Mode.IDLE.value

        def kernel(form: Form, policy: Policy, params: Params, *asked: PyTree) -> Attempt:
            return method_for(problem.context(form, policy, params)).attempt(*asked)

        if self.native_steps:
            tried = problem.expander.run(kernel, self.given.policy, self.context.params, *asked)
        else:
            tried = method_for(self.context).attempt(*asked)
        if problem.check:
            check = functools.partial(problem.check, self.given.params, t, at.y)
            broken = jnp.any(jnp.isnan(when(~starts, check, at.y))) & (tried.status == 0)
            tried = tried._replace(status=jnp.where(broken, Status.NOT_FINITE.value, tried.status))
        return Pass(mode, at, t1, tried)

    def _control(self, cursor: IntegratorState, this: Pass) -> tuple[IntegratorState, Flag, Flag]:
        """The cursor after the error test, whether it moves on, and if the controller gives up."""
        controller = cursor.controller
        tried = this.attempt
        t = this.at.plan.t
        end = self.given.t1
        proposes = self.context.policy.proposes
        test = tried.test
        report = StepProposal.of(test) if proposes else test.error
        goal = tried.t1 if self.context.policy.estimates else jnp.maximum(tried.t1, controller.t1)
        keep, t0, t1, jump, failed, state = self.problem.control(
            self.given.params, t, goal, this.at.y, tried.y1, report, controller.state
        )
        t0 = jnp.minimum(t0, end)
        t1 = jnp.where(t1 > self._last_end, jnp.where(keep, end, t0 + 0.5 * (end - t0)), t1)
        goal = jnp.where(keep, goal, controller.goal)
        jump = jnp.where(keep, jump, controller.made_jump)
        counts = controller.steps + 1, controller.accepted + keep, jnp.int32(0)
        judged = ControllerState(goal, t0, t1, jump, state, *counts)
        is_step = this.is_in(Mode.STEP)
        is_substep = this.is_in(Mode.SUBSTEP)
        controller = choose(is_step, judged, controller)
        moves = is_step & keep & ~tried.divides
        if not self._controls_substeps:
            return cursor._replace(controller=controller), moves | is_substep, is_step & failed

        moves |= is_substep & test.keep
        stays = (is_step | is_substep) & ~moves
        counted = is_substep & self.problem.counts_substeps
        cursor = cursor._replace(
            at=cursor.at.with_plan(choose(stays, tried.retry, cursor.at.plan)),
            controller=controller._replace(
                steps=controller.steps + counted,
                accepted=controller.accepted + (counted & moves),
                substeps=controller.substeps + is_substep,
            ),
            stale=cursor.stale | (stays & tried.outdated),
        )
        return cursor, moves, is_step & failed

    def _search(self, cursor: IntegratorState, plan: Plan) -> IntegratorState:
        """One more try at the scale of the first step. The plan that it made is then forgotten."""
        search = cursor.search.after(plan)
        policy = self.context.policy
        t = plan.t
        assert isinstance(policy, AdaptiveDegree)
        length = jnp.clip(search.proposal, policy.dtmin, policy.dtmax).astype(t.dtype)
        t1 = jnp.minimum(self.context.representable(t + length), self.given.t1)
        size = jnp.where(search.done, t1 - t, search.scale)
        at = cursor.at.with_plan(cursor.at.plan._replace(scale=size, step_size=size))
        return cursor._replace(at=at, search=search, controller=cursor.controller._replace(t1=t1))

    def _save(
        self, carry: IntegratorCarry, step: Kept, ending: Ending, completes: Flag
    ) -> IntegratorCarry:
        cursor = carry.cursor
        outputs = carry.outputs
        params = self.given.params
        last = jnp.where(step.active, ending.until, -np.inf)
        results = []
        if cursor.first is not None:
            at_start = step.active & (ending.t == self.inputs.t0)
            cursor = cursor._replace(first=choose(at_start, ending.y, cursor.first))

        def state(t: Scalar) -> Vector:
            increment = follow(self.form, step.plan, step.table, t - step.plan.t).increment
            return choose(step.t1 > step.plan.t, row(step.table, 0) + increment, ending.y)

        for i, (rule, ts) in enumerate(zip(self.problem.savings, self.given.ts, strict=True)):
            saved = Saved(outputs.times[i], outputs.saved[i], *cursor.saved[i])
            saved = saving.save_times(rule, params, saved, ts, state, last)
            if rule.steps:
                active = completes & (cursor.controller.accepted % rule.steps == 0)
                saved = saving.put(rule, params, saved, ending.t, ending.y, active)
            results.append(saved)
        return carry._replace(
            cursor=cursor._replace(saved=[(x.filled, x.passed) for x in results]),
            outputs=outputs._replace(
                times=[x.times for x in results], saved=[x.values for x in results]
            ),
        )

    def _keep_dense(self, outputs: Buffers, writer_state: WriterState, step: Kept) -> Buffers:
        writer = self.watcher.writer
        active = step.slot >= 0
        entry = writer.step_entry(
            writer_state, step.plan, step.t1, step.t1, step.tried.progress.longest
        )
        new = {
            "starts": jnp.append(writer_state.t, writer_state.y),
            "tables": step.table[: outputs.tables.shape[1]],
            "scales": entry.scale,
            "degrees": entry.degree.astype(entry.scale.dtype),
            "substeps": Format(self.problem, of_dense=True).flatten(entry),
        }
        slot = jnp.maximum(step.slot, 0)
        return outputs._replace(
            **{k: set_row(getattr(outputs, k), slot, x, active) for k, x in new.items()}
        )

    def _commit(
        self, carry: IntegratorCarry, step: Kept, stands: Flag, substeps: Flag
    ) -> IntegratorCarry:
        """Go along a kept polynomial, and past the crossings in it.

        One that `stands` has no length, and only gives the saved times at its instant.
        """
        cursor, outputs, tape = carry
        problem = self.problem
        watcher = self.watcher
        at = cursor.at
        controller = cursor.controller
        tried = step.tried
        moves = step.active & ~stands
        begins = ~cursor.begun
        y = row(step.table, 0) if problem.has_mass else at.y
        writer_state, tape = watcher.writer.enter(
            cursor.writer_state, tape, step.plan, y, at.progress.longest, begins, step.active
        )
        if problem.dense:
            outputs = self._keep_dense(outputs, writer_state, step)
        log = Log(
            watch=cursor.watch,
            writer_state=writer_state,
            tape=tape,
            records=outputs.records,
            fired=outputs.fired,
        )
        log, ending = watcher.follow(log, step, moves)
        status = jnp.where(
            ending.cut | (ending.status != Status.FINE.value), ending.status, tried.status
        )
        unsaved = step.upcoming.before_saving & (step.upcoming.t <= ending.t)
        queue = cursor.queue._replace(waiting=ending.fires & watcher.resets, unsaved=unsaved)
        resets = jnp.any(queue.waiting)
        completes = moves & ((ending.t >= controller.goal) | resets | (status != Status.FINE.value))

        jumps = completes & ~ending.cut & (controller.made_jump | (controller.t0 > ending.t))
        t = jnp.where(jumps, jnp.maximum(controller.t0, ending.t), ending.t)
        plan = choose(ending.cut, step.plan, tried.end.plan)
        stale = ending.cut | jumps | unsaved
        plan = choose(stale, off_surface(plan.without_end(t), jumps), plan)
        # After substeps, the next step is one that was sized without this plan.
        stale |= tried.outdated | (completes & substeps & ~plan.is_implicit)
        compensation = jnp.where(stale, 0, tried.compensation)
        new = cursor._replace(
            at=at.with_plan(plan)._replace(
                y=ending.y, compensation=compensation, progress=tried.progress
            ),
            controller=controller._replace(goal=jnp.where(completes, t, controller.goal)),
            stale=stale,
            queue=queue,
            polynomials=cursor.polynomials + 1,
            status=status,
        )
        if problem.events:
            ended = status == Status.EVENT.value
            number = jnp.asarray(problem.events, np.int32)[
                jnp.clip(first_of(ending.fires), 0, len(problem.events) - 1)
            ]
            new = new._replace(event=jnp.where(ended, number, -1), at_crossing=ended)
        if problem.poll:
            new = choose(completes, self._poll(new, tried.end), new)
        cursor = choose(moves, new, cursor)._replace(watch=log.watch, writer_state=log.writer_state)
        if problem.timetable:
            owed = jnp.where(step.active, unsaved, cursor.queue.unsaved)
            cursor = cursor._replace(queue=cursor.queue._replace(unsaved=owed))
            completes = (completes & ~unsaved) | (stands & (ending.t > self.inputs.t0))
        outputs = outputs._replace(records=log.records, fired=log.fired)
        return self._save(IntegratorCarry(cursor, outputs, log.tape), step, ending, completes)

    def _poll(self, cursor: IntegratorState, ahead: Expansion) -> IntegratorState:
        """Look at the events that are not located, as diffrax does after each step.

        A DAE has no slope but that of the polynomial `ahead`.
        """
        assert self.problem.poll is not None
        at = cursor.at
        slope = row(ahead.table, 1) / ahead.plan.scale
        if (implicit := ahead.plan.implicit) is not None:
            slope = jnp.where(implicit.known > 1, slope, np.inf)
        event, polled = self.problem.poll(self.given.params, at.plan.t, at.y, slope, cursor.polled)
        ends = (event >= 0) & (cursor.status == Status.FINE.value)
        ended = cursor._replace(status=jnp.int32(Status.EVENT), event=event)
        return choose(ends, ended, cursor)._replace(polled=polled)

    def _first_poll(self, cursor: IntegratorState) -> IntegratorState:
        """The events at a DAE's consistent start. diffrax has seen only the guess."""
        ahead = cursor.at.expansion
        return self._poll(cursor._replace(polled=self._poll(cursor, ahead).polled), ahead)

    def _reset(self, carry: IntegratorCarry, active: Flag) -> tuple[IntegratorCarry, Flag]:
        """Apply the next reset in the queue, and say whether there was one."""
        cursor, outputs, tape = carry
        at = cursor.at
        t = cursor.at.plan.t
        upcoming = self._upcoming(cursor)
        number, queue = cursor.queue.next_reset(upcoming, t)
        resets = active & cursor.begun & (cursor.status == Status.FINE.value) & (number >= 0)
        reset = functools.partial(self.problem.reset, self.inputs.params, number, t)
        y = when(resets, lambda: reset(at.y), at.y)
        writer_state = cursor.writer_state._replace(
            y=choose(resets & cursor.was_reset, at.y, cursor.writer_state.y)
        )
        writer_state, tape = self.watcher.writer.reset(writer_state, tape, number, t, y, resets)
        plan = off_surface(at.plan.without_end(t), resets)
        yes = jnp.array(True)
        if (implicit := plan.implicit) is not None:
            flush_threshold = Tolerance(*self.given.accuracy).flush_threshold(self.problem.layout)
            record = lost.after_reset(implicit.lost, reset, (at.y, y), flush_threshold, resets)
            plan = plan._replace(implicit=implicit._replace(lost=record))
        new = cursor._replace(
            at=at.with_plan(plan)._replace(y=y, compensation=jnp.zeros_like(y)),
            controller=cursor.controller._replace(t1=t),
            stale=yes,
            queue=queue,
            was_reset=yes,
        )
        return IntegratorCarry(
            choose(resets, new, cursor)._replace(writer_state=writer_state), outputs, tape
        ), resets

    def _after_reset(self, carry: IntegratorCarry, active: Flag) -> IntegratorCarry:
        """Once the state after the last reset has its plan: the triggers' sides, and any event."""
        cursor, outputs, tape = carry
        problem = self.problem
        at = cursor.at
        fine = jnp.int32(Status.FINE)

        def look() -> IntegratorState:
            watch, trigger, pressed = self.watcher.after_reset(cursor.watch, at.expansion)
            event = jnp.asarray([*problem.events, -1], np.int32)[trigger]
            status = jnp.where(pressed, jnp.int32(Status.PILED_UP), fine)
            status = jnp.where(event >= 0, jnp.int32(Status.EVENT), status)
            new = cursor._replace(watch=watch, status=status, event=event)
            new = self._poll(new, at.expansion) if problem.poll else new
            ends = new.status == Status.EVENT.value
            return new._replace(at_crossing=ends, set_off=ends, was_reset=jnp.array(False))

        cursor = when(active, look, cursor)
        if problem.records > problem.max_triggers:
            ends = active & cursor.set_off
            none = jnp.int32(-1)
            slot = jnp.int32(problem.max_triggers)
            tape = self.watcher.writer.crossing(cursor.writer_state, tape, none, none, slot, ends)[
                1
            ]
            records = set_row(outputs.records, slot, jnp.append(at.plan.t, at.y), ends)
            outputs = outputs._replace(records=records)
        return IntegratorCarry(cursor, outputs, tape)

    def _give_up_if_stiff(self, cursor: IntegratorState, active: Flag) -> IntegratorState:
        """End an explicit solve that has long been stiff, if its steps cannot reach the end."""
        problem = self.problem
        plan = cursor.at.plan
        t1 = self.given.t1
        policy = self.context.policy
        if not isinstance(policy, AdaptiveDegree) or policy.stiff or problem.max_steps < EVERY:
            return cursor
        # Stiffness may pass, so the solve has a little time first. An event may end it at any time.
        patience = max(
            min(problem.max_steps // _PATIENT_SHARE, problem.expander.steps_in(_PATIENCE)),
            _PATIENT_LOOKS * EVERY,
        )

        def look() -> tuple[StiffSpell, Count]:
            stiff = is_stiff(self.context, policy.tolerance, plan, cursor.at.expansion.table)
            spell = cursor.spell.after(stiff, plan.step_size)
            left = (problem.max_steps - cursor.controller.steps).astype(t1.dtype)
            far = (t1 - plan.t > 2 * left * plan.step_size) & (t1 < np.inf)
            ends = far & (spell.steps >= patience) & (not problem.events and not problem.poll)
            return spell, jnp.where(ends, jnp.int32(Status.STIFF), cursor.status)

        active &= (cursor.controller.accepted % EVERY == 0) & ~cursor.stale
        active &= cursor.status == Status.FINE.value
        spell, status = when(active, look, (cursor.spell, cursor.status))
        return cursor._replace(spell=spell, status=status)

    def _follow(
        self, carry: IntegratorCarry, this: Pass, moves: Flag, gives_up: Flag
    ) -> IntegratorCarry:
        """Commit the attempt if the solve `moves` along it, or a start with times to save."""
        cursor = carry.cursor
        tried = this.attempt
        room = self.problem.dense
        begins = this.is_in(Mode.START) & ~cursor.begun
        upcoming = self._upcoming(cursor)
        waits = upcoming.before_saving & (upcoming.t <= tried.t1)
        waits &= cursor.status == Status.FINE.value
        stands = begins | (this.is_in(Mode.START) & cursor.queue.unsaved & ~waits)
        # Once the solve has ended, no entry comes before saving.
        upcoming = upcoming._replace(until=jnp.where(stands & ~waits, upcoming.t, upcoming.until))
        if self.problem.timetable and self.problem.directions:
            watch = functools.partial(self.watcher.before_any_step, cursor.watch, tried.end)
            watch = when(begins & (upcoming.t <= tried.t1), watch, cursor.watch)
            carry = carry._replace(cursor=cursor._replace(watch=watch))
        fits = ~moves | (cursor.polynomials < room) if room else jnp.array(True)
        slot = jnp.where(moves & fits & bool(room), cursor.polynomials, -1)
        goes_on = fits | self.problem.one_step
        plan = choose(stands, tried.end.plan, tried.along.plan)
        _, table, series = tried.along
        active = (moves & goes_on) | stands
        step = Kept(
            plan=plan,
            table=table,
            series=series,
            t1=tried.t1,
            tried=tried,
            slot=slot,
            active=active,
            upcoming=upcoming,
        )
        carry = self._commit(carry, step, stands, ~this.is_in(Mode.STEP))
        halts = gives_up | (begins & self.given.halted)
        cursor = carry.cursor
        status = jnp.where(halts, jnp.int32(Status.HALTED), Status.FINE.value)
        status = jnp.where(goes_on, status, Status.TOO_MANY_STEPS.value)
        status = jnp.where(cursor.status == Status.FINE.value, status, cursor.status)
        return carry._replace(cursor=cursor._replace(begun=cursor.begun | begins, status=status))

    def _take_expansion(self, cursor: IntegratorState, this: Pass, moves: Flag) -> IntegratorState:
        """Go on with the polynomial at the attempt's end. A start also brings its own plan."""
        starts = this.is_in(Mode.START)
        old = this.at.expansion
        new = this.attempt.end
        table, series = when(~(moves | starts), lambda: old[1:], new[1:])
        plan = choose(starts, new.plan._replace(history=old.plan.history), cursor.at.plan)
        t1 = self.context.representable(plan.target)
        t1 = jnp.where(t1 > self._last_end, self.given.t1, t1)
        unaimed = starts & (this.wanted <= old.plan.t)
        if self.problem.has_mass:  # A start makes the state consistent, or fails to.
            y = choose(starts, this.attempt.y1, cursor.at.y)
            counts = starts & (cursor.status == Status.FINE.value)
            status = jnp.where(counts, this.attempt.status, cursor.status)
            cursor = cursor._replace(at=cursor.at._replace(y=y), status=status)
        return cursor._replace(
            at=cursor.at._replace(expansion=Expansion(plan, table, series)),
            controller=cursor.controller._replace(t1=jnp.where(unaimed, t1, cursor.controller.t1)),
            stale=cursor.stale & ~starts,
            planned=jnp.where(this.is_in(Mode.IDLE), cursor.planned, starts),
        )

    def one_pass(self, carry: IntegratorCarry, active: Flag) -> IntegratorCarry:
        this = self._attempt(carry.cursor, *self._request(carry.cursor, active))
        cursor, moves, gives_up = self._control(carry.cursor, this)
        begins = this.is_in(Mode.START) & ~cursor.begun
        carry = self._follow(carry._replace(cursor=cursor), this, moves, gives_up)
        cursor = self._take_expansion(carry.cursor, this, moves)
        if self.problem.has_mass and self.problem.poll:
            cursor = when(begins, functools.partial(self._first_poll, cursor), cursor)
        if self.given.first is None:
            searched = functools.partial(self._search, cursor, this.attempt.end.plan)
            cursor = when(this.is_in(Mode.SEARCH), searched, cursor)
        carry = carry._replace(cursor=self._give_up_if_stiff(cursor, this.is_in(Mode.STEP) & moves))
        if self.problem.may_reset:
            carry, again = self._reset(carry, active)
            settled = this.is_in(Mode.START) & ~again & (cursor.status == Status.FINE.value)
            carry = self._after_reset(carry, settled & cursor.was_reset)
        return carry

    def run_chunk(self, carry: IntegratorCarry, passes: int) -> IntegratorCarry:
        """Go on for at most so many passes, or until the tape is full or a report is due."""
        start = carry.cursor.at.plan.t
        span = self.given.t1 - self.inputs.t0
        pause = start + span / _REPORTS if self.problem.report else np.inf

        def active(carry: IntegratorCarry) -> Flag:
            going = self.going(carry.cursor) & ~(carry.cursor.at.plan.t > pause)
            return going & self.watcher.writer.format.has_room(carry.tape) if carry.tape else going

        return at_most(passes, active, self.one_pass, carry)
