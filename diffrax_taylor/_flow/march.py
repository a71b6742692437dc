"""The loop that takes the steps of a solve. It alone looks for switches and crossings.

A pass of the loop is one of three things. It may only make a new plan, at the start or after the
state was changed. It may try a step for the controller to judge. Or it takes one *piece* of a step
that the controller has kept, and that no single polynomial covers.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._backends.engine import Scalar, Table, Vector, zero_table
from .._compiler.kernel import Form
from .._jaxpr.precision import epsilon
from .._stepping import collapse
from .._stepping.adaptive import AdaptiveDegree
from .._stepping.advance import advance
from .._stepping.collapse import Status
from .._stepping.control import choose, set_row, until, when
from .._stepping.plan import Count, Flag, Plan, Setting, blank_plan
from .._stepping.planning import Search, make_plan, off_surface
from .._stepping.step import Attempt, attempt, is_imposed
from .._stepping.stiff import make_stiff_plan
from .._stepping.stiffness import EVERY, Strain, is_stiff
from .._stepping.triggers import Series
from . import saving
from .problem import Buffers, Given, Inputs, Problem
from .saving import Saved
from .tape import Format, Tape
from .trail import Trail, Writer
from .watch import Ending, Kept, Log, Watch, Watcher, first_of

_END_ULPS = 100  # As in diffrax, a step that would end this near the end of the solve goes to it.
_PATIENCE = 0.05  # Seconds, roughly, for which an explicit solve bears with stiffness.
_REPORTS = 100  # A progress meter that calls Python moves about this many times.


class Position(NamedTuple):
    """The solution at the time of its plan."""

    plan: Plan
    y: Vector
    compensation: Vector
    table: Table
    series: Series
    progress: collapse.Progress


class Course(NamedTuple):
    """What the controller has asked for."""

    goal: Scalar  # The end of the last step that it kept.
    t0: Scalar  # The next step's start, which is a little later after a time in `jump_ts`,
    t1: Scalar  # and its end.
    made_jump: Flag
    state: PyTree
    steps: Count
    accepted: Count


class MarchCursor(NamedTuple):
    """All that the march carries, apart from the arrays that it fills."""

    at: Position
    course: Course
    stale: Flag  # The position has no plan of its own yet.
    planned: Flag  # It has just been given one.
    begun: Flag
    was_reset: Flag
    search: Search  # For the first step.
    strain: Strain
    watch: Watch
    trail: Trail
    polled: PyTree
    saved: list[tuple[Count, Count]]  # `Saved.filled` and `Saved.passed`.
    polynomials: Count
    status: Count
    event: Count
    at_crossing: Flag
    set_off: Flag  # A reset brought the event about.


class MarchCarry(NamedTuple):
    cursor: MarchCursor
    outputs: Buffers
    tape: Tape | None


def _without_end(plan: Plan, t: Scalar) -> Plan:
    """What is left of a plan for a point that it was not made at."""
    never = jnp.full_like(t, np.inf)
    return plan._replace(
        t=t, limit=never, switches=plan.switches and plan.switches._replace(time=never)
    )


def _spacing(t: Scalar) -> Scalar:
    """The distance from t to the next float, which is its power of two times the rounding error."""
    whole = np.dtype(f"i{t.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(t, whole) & np.array(np.inf, t.dtype).view(whole)
    return lax.bitcast_convert_type(exponent, t.dtype) * epsilon(t.dtype)


def _attempt(
    setting: Setting,
    at: Position,
    t1: Scalar,
    stale: Flag,
    imposed: Flag,
    scale: Scalar,
    horizon: Scalar,
) -> Attempt:
    plan = at.plan
    first = advance(setting, plan, at.table, t1, imposed & ~stale)
    first = jax.tree.map(lambda x: jnp.where(stale, 0, x), first)
    window = jnp.where(stale, plan.switches.window if plan.switches else 0, plan.window_at(t1))
    compensation = jnp.where(stale, 0, at.compensation)
    plan_at = functools.partial(make_stiff_plan, at.table, horizon) if plan.implicit else make_plan
    return attempt(
        setting, plan, first, t1, at.y, compensation, at.progress, scale, window, plan_at
    )


@dataclasses.dataclass(frozen=True)
class March:
    """`form` is that of the loop. With `native_steps`, it is in XLA and each step is a kernel."""

    problem: Problem
    form: Form
    inputs: Inputs
    given: Given
    native_steps: bool = False

    @functools.cached_property
    def setting(self) -> Setting:
        return self.problem.setting(self.form, self.given.policy, self.inputs.params)

    @functools.cached_property
    def watcher(self) -> Watcher:
        return Watcher(
            self.problem,
            self.setting,
            Writer(Format(self.problem)),
            self.given.t1,
            self.given.accuracy,
        )

    def start(self) -> MarchCursor:
        setting, given, (t0, y0, _) = self.setting, self.given, self.inputs
        field, no, zero = setting.field, jnp.array(False), jnp.int32(0)
        span = jnp.where(jnp.isfinite(given.t1), given.t1 - t0, 1)
        t1 = t0 if given.first is None else given.first
        length = jnp.where(t1 > t0, t1 - t0, jnp.where(span > 0, span, 1))
        plan = blank_plan(setting.policy, field, setting.policy.first_degree(y0), length)
        compensation, progress = jnp.zeros_like(y0), collapse.no_progress(y0.dtype)
        if (old := given.resumed) is not None:
            moved = (old.plan.t != t0) | jnp.any(old.y != y0)
            plan, progress = off_surface(old.plan, moved), old.progress
            compensation = jnp.where(moved, 0, old.compensation)
        rows = setting.expander.rows
        series = jnp.zeros((rows, field.triggers), y0.dtype)
        table = zero_table(rows, y0).at[0].set(y0)
        at = Position(
            _without_end(plan, t0), y0, compensation, table, Series(series, series[0]), progress
        )
        searches = (given.first is None) & (span > 0) & ~given.halted
        return MarchCursor(
            at=at,
            course=Course(t0, t0, t1, no, given.control, zero, zero),
            stale=~no,
            planned=no,
            begun=no,
            was_reset=no,
            search=Search(span, span, zero, ~searches),
            strain=Strain(zero, length),
            watch=self.watcher.start(),
            trail=self.watcher.writer.start(t0, y0),
            polled=given.polled,
            saved=[(zero + x.t0, zero) for x in self.problem.savings],
            polynomials=zero,
            status=zero,
            event=zero - 1,
            at_crossing=no,
            set_off=no,
        )

    def going(self, cursor: MarchCursor) -> Flag:
        course, t = cursor.course, cursor.at.plan.t
        may_step = (course.steps < self.problem.max_steps) | (t < course.goal) | cursor.was_reset
        return (cursor.status == Status.FINE.value) & (
            ~cursor.begun | ((t < self.given.t1) & may_step)
        )

    def _aim(self, cursor: MarchCursor) -> tuple[Plan, Scalar]:
        """The plan, and where the step ends. A switch at that very instant is moved to there."""
        plan, course, end = cursor.at.plan, cursor.course, self.given.t1
        in_piece = plan.t < course.goal
        goal = jnp.where(in_piece, course.goal, course.t1)
        in_piece |= plan.is_implicit  # Its polynomial holds for its own length and no further.
        if (switches := plan.switches) is None:
            return plan, jnp.where(in_piece, jnp.minimum(goal, plan.stop), goal)
        instant = 4 * (switches.uncertainty + self.setting.resolution(goal))
        goal = jnp.where(plan.hits_switch(goal) & (end - switches.time <= instant), end, goal)
        late = goal - switches.time
        moved = switches._replace(time=goal, uncertainty=switches.uncertainty + late)
        plan = plan._replace(switches=choose((late > 0) & (late <= instant), moved, switches))
        return plan, jnp.where(in_piece, jnp.minimum(goal, plan.stop), goal)

    def _try(self, at: Position, *args: Array) -> Attempt:
        if not self.native_steps:
            return _attempt(self.setting, at, *args)

        def kernel(form: Form, policy: Any, params: Any, *args: Any) -> Attempt:
            return _attempt(self.problem.setting(form, policy, params), *args)

        return self.problem.expander.run(kernel, self.given.policy, self.setting.params, at, *args)

    def _decide(
        self, course: Course, at: Position, t1: Scalar, tried: Attempt, floor: Scalar
    ) -> tuple[Course, Flag, Flag]:
        """The course after a step, whether it is kept, and whether the controller gives up."""
        step, end = (at.plan.t, t1, at.y, tried.y1, tried.report), self.given.t1
        keep, t0, t2, jump, failed, state = self.problem.control(
            self.given.params, *step, course.state
        )
        t0 = jnp.minimum(t0, end)
        t2 = jnp.where(t2 > floor, jnp.where(keep, end, t0 + 0.5 * (end - t0)), t2)
        goal, jump = jnp.where(keep, t1, course.goal), jnp.where(keep, jump, course.made_jump)
        return (
            Course(goal, t0, t2, jump, state, course.steps + 1, course.accepted + keep),
            keep,
            failed,
        )

    def _first_step(self, cursor: MarchCursor, plan: Plan) -> MarchCursor:
        """One more try at the scale of the first step. The plan that it made is then forgotten."""
        search, policy, t = cursor.search.after(plan), self.setting.policy, plan.t
        assert isinstance(policy, AdaptiveDegree)
        length = jnp.clip(search.proposal, policy.dtmin, policy.dtmax).astype(t.dtype)
        t1 = jnp.minimum(self.setting.representable(t + length), self.given.t1)
        size = jnp.where(search.done, t1 - t, search.scale)
        at = cursor.at._replace(plan=cursor.at.plan._replace(scale=size, step_size=size))
        return cursor._replace(at=at, search=search, course=cursor.course._replace(t1=t1))

    def _save(self, carry: MarchCarry, step: Kept, ending: Ending, completes: Flag) -> MarchCarry:
        cursor, outputs, params = carry.cursor, carry.outputs, self.given.params
        last, results = jnp.where(step.due, ending.until, -np.inf), []
        for i, (rule, ts) in enumerate(zip(self.problem.savings, self.given.ts, strict=True)):
            saved = Saved(outputs.times[i], outputs.saved[i], *cursor.saved[i])
            saved = saving.save_times(
                rule, params, saved, ts, self.form, step.plan, step.table, last
            )
            if rule.steps:
                due = completes & (cursor.course.accepted % rule.steps == 0)
                saved = saving.put(rule, params, saved, ending.t, ending.y, due)
            results.append(saved)
        return carry._replace(
            cursor=cursor._replace(saved=[(x.filled, x.passed) for x in results]),
            outputs=outputs._replace(
                times=[x.times for x in results], saved=[x.values for x in results]
            ),
        )

    def _keep_dense(self, outputs: Buffers, trail: Trail, step: Kept) -> Buffers:
        writer, due = self.watcher.writer, step.slot >= 0
        entry = writer.step_entry(trail, step.plan, step.t1, step.t1, step.tried.progress.longest)
        new = {
            "starts": jnp.append(trail.t, trail.y),
            "tables": step.table[: outputs.tables.shape[1]],
            "pieces": writer.format.layout.flatten(entry),
        }
        slot = jnp.maximum(step.slot, 0)
        return outputs._replace(
            **{k: set_row(getattr(outputs, k), slot, x, due) for k, x in new.items()}
        )

    def _commit(self, carry: MarchCarry, step: Kept, begins: Flag, pieces: Flag) -> MarchCarry:
        """Go along a kept polynomial, and through all that happens at its end.

        The solve `begins` with one of no length, which gives the saved times at the start.
        """
        cursor, outputs, tape = carry
        problem, watcher = self.problem, self.watcher
        at, course, tried = cursor.at, cursor.course, step.tried
        moves = step.due & ~begins
        trail, tape = watcher.writer.enter(cursor.trail, tape, step.plan, at.y, begins, step.due)
        if problem.dense:
            outputs = self._keep_dense(outputs, trail, step)
        log = Log(cursor.watch, trail, tape, outputs.records, outputs.fired)
        log, ending = watcher.follow(log, step, moves)
        status = jnp.where(
            ending.cut | (ending.status != Status.FINE.value), ending.status, tried.status
        )
        resets, y = moves & jnp.any(ending.fires & watcher.resets) & (ending.status == 0), ending.y
        if problem.resets:
            log, y = watcher.reset(log, self.inputs.params, ending, resets)
        completes = moves & ((ending.t >= course.goal) | resets | (status != Status.FINE.value))

        jumps = completes & ~ending.cut & (course.made_jump | (course.t0 > ending.t)) & ~resets
        t, stale = (
            jnp.where(jumps, jnp.maximum(course.t0, ending.t), ending.t),
            ending.cut | resets | jumps,
        )
        plan = choose(ending.cut, step.plan, tried.end)
        plan = choose(stale, off_surface(_without_end(plan, t), resets | jumps), plan)
        stale |= completes & pieces  # As in diffrax's own loop, which makes the same steps so.
        compensation = jnp.where(stale, 0, tried.compensation)
        new = cursor._replace(
            at=at._replace(plan=plan, y=y, compensation=compensation, progress=tried.progress),
            course=course._replace(
                goal=jnp.where(completes, t, course.goal), t1=jnp.where(resets, t, course.t1)
            ),
            stale=stale,
            was_reset=resets,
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
            new = choose(completes, self._poll(new, ending.y), new)
        cursor = choose(moves, new, cursor)._replace(watch=log.watch, trail=log.trail)
        outputs = outputs._replace(records=log.records, fired=log.fired)
        return self._save(MarchCarry(cursor, outputs, log.tape), step, ending, completes)

    def _poll(self, cursor: MarchCursor, y: Vector) -> MarchCursor:
        """Look at the events that are not located, as diffrax does after each step."""
        assert self.problem.poll is not None
        event, polled = self.problem.poll(self.given.params, cursor.at.plan.t, y, cursor.polled)
        ends = (event >= 0) & (cursor.status == Status.FINE.value)
        ended = cursor._replace(status=jnp.int32(Status.EVENT), event=event)
        # A reset waits for the events that see the state before it.
        ended = ended._replace(at=cursor.at._replace(y=y), was_reset=jnp.array(False))
        return choose(ends, ended, cursor)._replace(polled=polled)

    def _after_reset(self, carry: MarchCarry, due: Flag) -> MarchCarry:
        """Once the state after a reset has its plan: the triggers' sides, and any event."""
        cursor, outputs, tape = carry
        problem, at, fine = self.problem, cursor.at, jnp.int32(Status.FINE)

        def look() -> MarchCursor:
            watch, trigger, pressed = self.watcher.after_reset(cursor.watch, at.series, at.plan)
            event = jnp.asarray([*problem.events, -1], np.int32)[trigger]
            status = jnp.where(pressed, jnp.int32(Status.PILED_UP), fine)
            status = jnp.where(event >= 0, jnp.int32(Status.EVENT), status)
            new = cursor._replace(watch=watch, status=status, event=event)
            new = self._poll(new, at.y) if problem.poll else new
            ends = new.status == Status.EVENT.value
            return new._replace(at_crossing=ends, set_off=ends, was_reset=jnp.array(False))

        cursor = when(due, look, cursor)
        if problem.records > problem.max_triggers:
            ends, none, slot = due & cursor.set_off, jnp.int32(-1), jnp.int32(problem.max_triggers)
            tape = self.watcher.writer.crossing(cursor.trail, tape, none, none, slot, ends)[1]
            records = set_row(outputs.records, slot, jnp.append(at.plan.t, at.y), ends)
            outputs = outputs._replace(records=records)
        return MarchCarry(cursor, outputs, tape)

    def _strained(self, cursor: MarchCursor, due: Flag) -> MarchCursor:
        """Give up a solve that has long been stiff, if its steps cannot reach the end."""
        problem, plan, t1 = self.problem, cursor.at.plan, self.given.t1
        # Stiffness may pass, so the solve has a little time first. An event may end it at any time.
        patience = max(
            min(problem.max_steps // 16, problem.expander.steps_in(_PATIENCE)), 8 * EVERY
        )

        def look() -> tuple[Strain, Count]:
            strain = cursor.strain.after(
                is_stiff(self.setting, plan, cursor.at.table), plan.step_size
            )
            left = (problem.max_steps - cursor.course.steps).astype(t1.dtype)
            far = (t1 - plan.t > 2 * left * plan.step_size) & (t1 < np.inf)
            ends = far & (strain.steps >= patience) & (not problem.events and not problem.poll)
            return strain, jnp.where(ends, jnp.int32(Status.STIFF), cursor.status)

        due &= ~cursor.stale & (cursor.status == Status.FINE.value)
        strain, status = when(due, look, (cursor.strain, cursor.status))
        return cursor._replace(strain=strain, status=status)

    def _pass(self, carry: MarchCarry, active: Flag, floor: Scalar) -> MarchCarry:
        problem, given, policy, cursor = self.problem, self.given, self.setting.policy, carry.cursor
        plan, t1 = self._aim(cursor)
        at, t, searching = cursor.at._replace(plan=plan), plan.t, ~cursor.search.done
        goal = cursor.course.goal
        stale = cursor.stale | (t1 - t > policy.max_growth * plan.scale)
        scale = jnp.where(searching, plan.scale, policy.scale(plan, jnp.maximum(t1, goal) - t))
        imposed = cursor.planned | is_imposed(policy, plan, t1 - t)
        wanted, t1 = t1, jnp.where(stale, t, t1)
        start = at._replace(plan=choose(stale, _without_end(plan, t), plan))
        tried = self._try(start, t1, stale, imposed, scale, jnp.where(searching, t, given.t1))
        if problem.check:
            check = functools.partial(problem.check, given.params, t, at.y)
            broken = jnp.any(jnp.isnan(when(active & ~stale, check, at.y))) & (tried.status == 0)
            tried = tried._replace(status=jnp.where(broken, Status.NOT_FINITE.value, tried.status))

        judged = active & ~stale & ~(t < goal)
        course, keep, failed = self._decide(cursor.course, at, t1, tried, floor)
        divides = tried.crossed.crowded | (plan.split(t1) < t1)
        moves = active & ~stale & (~judged | (keep & ~divides))
        plans = active & stale & ~searching
        begins = plans & ~cursor.begun
        fits = ~moves | (cursor.polynomials < problem.dense) if problem.dense else jnp.array(True)
        slot = jnp.where(moves & fits & bool(problem.dense), cursor.polynomials, -1)
        own = choose(begins, tried.end, plan)
        step = Kept(own, at.table, at.series, t1, tried, slot, (moves & fits) | begins)
        cursor = cursor._replace(course=choose(judged, course, cursor.course))
        carry = self._commit(carry._replace(cursor=cursor), step, begins, ~judged)

        cursor, takes = carry.cursor, moves | plans
        tables = when(
            ~takes, lambda: (at.table, at.series), (tried.tables.y, Series.of(tried.tables))
        )
        plan = choose(plans, tried.end._replace(history=plan.history), cursor.at.plan)
        proposal = self.setting.representable(plan.target)
        proposal = jnp.where(proposal > floor, given.t1, proposal)
        halts = (judged & failed) | (begins & given.halted)
        status = jnp.where(
            fits, jnp.where(halts, jnp.int32(Status.HALTED), 0), Status.TOO_MANY_STEPS.value
        )
        cursor = cursor._replace(
            at=cursor.at._replace(plan=plan, table=tables[0], series=tables[1]),
            course=cursor.course._replace(
                t1=jnp.where(plans & (wanted <= t), proposal, cursor.course.t1)
            ),
            stale=cursor.stale & ~plans,
            planned=jnp.where(active, plans, cursor.planned),
            begun=cursor.begun | begins,
            status=jnp.where(cursor.status == Status.FINE.value, status, cursor.status),
        )
        if given.first is None:
            cursor = when(active & searching, lambda: self._first_step(cursor, tried.end), cursor)
        if policy.proposes and not policy.stiff:
            cursor = self._strained(cursor, judged & moves & (cursor.course.accepted % EVERY == 0))
        carry = carry._replace(cursor=cursor)
        return self._after_reset(carry, plans & cursor.was_reset) if problem.resets else carry

    def stretch(self, carry: MarchCarry, passes: int) -> MarchCarry:
        """Go on for at most so many passes, or until the tape is full or a report is due."""
        t1, time, start = self.given.t1, self.problem.time, carry.cursor.at.plan.t
        floor = jnp.where(t1 < np.inf, t1 - _END_ULPS * _spacing(t1.astype(time)), np.inf)
        pause = start + (t1 - self.inputs.t0) / _REPORTS if self.problem.report else np.inf

        def active(carry: MarchCarry) -> Flag:
            going = self.going(carry.cursor) & ~(carry.cursor.at.plan.t > pause)
            return going & self.watcher.writer.format.has_room(carry.tape) if carry.tape else going

        def one(state: tuple[Count, MarchCarry]) -> tuple[Count, MarchCarry]:
            return state[0] + 1, self._pass(state[1], active(state[1]), floor)

        return until(lambda x: ~active(x[1]) | (x[0] >= passes), one, (jnp.int32(0), carry))[1]
