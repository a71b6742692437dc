"""Follows one kept polynomial past the crossings of the triggers and the events.

At one instant, saved times, the end of the solve and an event see the left limit. Then come the
resets, in the order of the `EventQueue`, and last the field's own switches.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Table, Vector
from .._methods.explicit.advance import follow
from .._methods.implicit.newton import about
from .._methods.method import Attempt, Expansion
from .._stepping.collapse import Status
from .._stepping.control import choose, row, set_row, until, when
from .._stepping.plan import Count, Flag, Plan, StepContext
from .._switches.triggers import (
    Instant,
    Local,
    Series,
    Triggers,
    TriggerSides,
    local,
    next_instant,
    sides_after_reset,
    sides_at_start,
)
from .problem import Accuracy, Problem, Scheduled, WriterState
from .tape import MAX_INSTANTS, Tape
from .tape_writer import Writer

# A trigger that fires twice within so many of the shortest steps cannot tell its crossings apart. A
# ball that comes to rest does that.
_PILE_UP = 64
_MAX_SEARCHES = 1 << 14  # The most searches in one step, whose polynomials have far fewer roots.
# A crossing's time is held to this many tolerances of the step's length. Two crossings that nearly
# graze take half as long again if it is held tighter.
_PLACED = 10
# Steps shrink to under this share of the longest on the way to a singular point. The gradient of a
# root of t − lag needs the tape to stop short of that point.
_SHORT = 1e-4


class Watch(NamedTuple):
    """What the triggers carry from step to step."""

    sides: TriggerSides
    last: TriggerSides  # When each one last fired.
    total: Count  # How many crossings have been recorded.
    crossed: Triggers  # The functions that crossed at the end of the last polynomial.
    before: Local  # The functions at the end of the last polynomial, before any reset.


class Log(NamedTuple):
    """All that following a polynomial writes to."""

    watch: Watch
    writer_state: WriterState
    tape: Tape | None
    records: Array
    fired: Array


class Ending(NamedTuple):
    """Where a polynomial is left."""

    t: Scalar
    y: Vector
    until: Scalar  # Saved times up to here still count as being at the end.
    cut: Flag  # It is short of the step's own end.
    fires: Triggers
    status: Count


class Kept(NamedTuple):
    """A step that has been kept, if it is `active`."""

    plan: Plan
    table: Table
    series: Series
    t1: Scalar
    tried: Attempt
    slot: Count  # The step's row of dense output, or −1.
    active: Flag
    upcoming: Scheduled

    @property
    def end(self) -> Plan:
        return self.tried.end.plan

    @property
    def scheduled(self) -> Flag:
        """Whether it ends on an entry of the timetable."""
        return self.upcoming.t <= self.t1

    def until(self, t: Scalar) -> Scalar:
        """The last saved time that it gives, if an instant at its end lasts until t."""
        return jnp.minimum(t, self.upcoming.until)


class _Walk(NamedTuple):
    log: Log
    ending: Ending
    last: Instant
    instants: Count
    searches: Count
    going: Flag


def first_of(marks: Array) -> Count:
    """The place of the first mark, or −1."""
    places = np.arange(len(marks), dtype=np.int32)
    first = jnp.min(jnp.where(marks, places, len(marks)), initial=len(marks))
    return jnp.where(first < len(marks), first, -1)


@dataclasses.dataclass(frozen=True)
class Watcher:
    problem: Problem
    context: StepContext
    writer: Writer
    t1: Scalar  # The end of the solve.
    accuracy: Accuracy

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return np.arange(len(self.problem.directions), dtype=np.int32)

    @property
    def is_event(self) -> np.ndarray:
        return self._places < len(self.problem.events)

    @property
    def resets(self) -> np.ndarray:
        return np.isin(self._places, list(self.problem.resets))

    @property
    def _ignored(self) -> np.ndarray:
        """The side from which a crossing does not count, or 0."""
        sides = [{True: 1, False: -1, None: 0}[x] for x in self.problem.directions]
        return np.array(sides, self.context.layout.dtype)

    def start(self) -> Watch:
        zeros = jnp.zeros(len(self._places), self.context.layout.dtype)
        return Watch(
            sides=zeros,
            last=zeros - np.inf,
            total=jnp.int32(0),
            crossed=zeros != 0,
            before=Local(*[zeros] * 4),
        )

    def _with_sides(self, watch: Watch, series: Series, plan: Plan) -> Watch:
        """Give a side to each function that has none.

        As in diffrax, an event that starts at zero fires on leaving it, unless it is to fall.
        """

        def sides() -> TriggerSides:
            value = row(series.table, 0)
            heading = series.heading(plan)
            leaving = jnp.where(self._ignored < 0, heading, -heading)
            of_events = jnp.where(value == 0, leaving, jnp.sign(value))
            new = jnp.where(self.is_event, of_events, sides_at_start(series, plan))
            return jnp.where((watch.sides == 0) & ~jnp.isnan(new), new, watch.sides)

        return watch._replace(sides=when(jnp.any(watch.sides == 0), sides, watch.sides))

    def _state(self, step: Kept, t: Scalar) -> Vector:
        increment = follow(self.context.form, step.plan, step.table, t - step.plan.t).increment
        return row(step.table, 0) + increment

    def _discontinuity(self, step: Kept) -> tuple[Flag, Scalar]:
        """Whether the field switches at the step's end, and for how long that instant lasts."""
        changes = jnp.array(False)
        if (left := step.plan.switches) is not None:
            changes = jnp.any(self.writer.changes_branch(left.sides.sign, step.end))
        lasts = 4 * (step.plan.window_at(step.t1) + self.context.resolution(step.t1))
        return changes, jnp.where(changes | step.scheduled, lasts, 0)

    def _blur(self, step: Kept) -> Scalar:
        """How long before the step's end the solution is within rounding of the switches there.

        It is their speed on arrival that counts, and not the speed that they leave with.
        """
        left, right = step.plan.switches, step.end.switches
        if left is None or right is None:
            return jnp.zeros_like(step.t1)
        crossed = self.writer.changes_branch(left.sides.sign, step.end) & right.sides.tied
        reached = right.window + self.context.resolution(step.t1)
        return reached + jnp.max(jnp.where(crossed, left.sides.blur, 0))

    def _write_step(
        self, log: Log, step: Kept, ending: Ending, at_discontinuity: Flag, active: Flag
    ) -> Log:
        """Tape the polynomial from the end of the last entry to its ending.

        Where the solution has crept up to a discontinuity, the field or a condition may have no
        derivative on it. The tape then stops a few rounding errors short, on the near side.
        """
        plan = step.plan
        writer_state = log.writer_state
        end = ending.t
        y = ending.y
        delicate = jnp.array(False)
        if plan.switches is not None or len(self._places):
            length = end - writer_state.t
            delicate = at_discontinuity & (length <= _SHORT * step.tried.progress.longest)
            gap = 2 * (self.context.resolution(end) + self._blur(step))
            whole = length <= gap
            end = jnp.where(delicate, jnp.where(whole, writer_state.t, end - gap), end)
            y = when(active & delicate, lambda: self._state(step, end), y)
        entry = self.writer.step_entry(
            writer_state, plan, end, ending.until, step.tried.progress.longest
        )
        entry = entry._replace(slot=jnp.where(writer_state.t == plan.t, step.slot, -1))
        if entry.converged is not None:
            entry = entry._replace(converged=about(step.table, (end - plan.t) / plan.scale))
        writer_state, tape = self.writer.step(writer_state, log.tape, entry, y, delicate, active)
        return log._replace(writer_state=writer_state, tape=tape)

    def _jumps(self, step: Kept, sides: TriggerSides) -> tuple[Triggers, Array]:
        """The functions that a switch at the step's end takes through zero, and which switch."""
        field = self.context.field
        left = step.plan.switches
        right = step.end.switches
        own = len(self.writer.format.blank().signs) + self._places
        if left is None or right is None or not (field.trigger_jumps.any() or self.problem.slides):
            return jnp.zeros(len(sides), bool), jnp.asarray(own)
        first = field.switches * self.problem.slides
        after = step.tried.end.series
        columns = slice(first, first + field.switches)
        changed = self.writer.changes_branch(left.sides.sign, step.end)[columns]
        causes = field.trigger_jumps & changed
        value = row(after.table, 0)
        stops = self.is_event & (value == 0) & (self._ignored <= 0) & (sides != 0)
        jumped = jnp.any(causes, 1) & ((sides * value < -after.noise) | stops)

        def changed_value() -> Triggers:
            """A function that has just crossed by its own motion may still be on its old side."""
            before = local(step.series, step.plan, (step.t1 - step.plan.t) / step.plan.scale)
            return jnp.abs(value - before.value) > 2 * (before.error + after.noise)

        jumped &= when(jnp.any(jumped), changed_value, jumped) | stops
        # The others have changed side only because they depend on the first one that ties.
        tied = right.sides.tied[columns]
        column = jnp.argmax(
            jnp.where(jnp.any(causes & tied, 1, keepdims=True), causes & tied, causes), 1
        )
        column = first + column.astype(np.int32)
        if left.surface is not None:
            # A trigger that rests on the sliding surface goes back over zero when the solution
            # leaves it. That is timed by a switch that pushes the solution off, or else by the
            # share of f⁺, which has fallen to zero.
            leaves = left.sliding & ~right.sliding
            on_surface = left.surface.sides != 0
            back = leaves & step.series.rests & (sides * after.heading(step.end) < 0)
            push = first_of(changed & tied & ~on_surface & field.jumps)
            exits = back | (leaves & jnp.any(causes & on_surface, 1))
            column = jnp.where(exits, jnp.where(push < 0, 2 * first, first + push), column)
            jumped |= back
        return jumped, jnp.where(jumped, column, own)

    def _polished(self, step: Kept, t: Scalar, fires: Triggers, window: Scalar) -> Scalar:
        """The time of a reset after one Newton step on the condition itself.

        A reset at a given time is then at that very number, which dense output needs.
        """
        context = self.context
        plan = step.plan
        one = jnp.ones_like(t)
        point = context.point(t, self._state(step, t))._replace(signs=context.held(plan))
        table = context.engine.expand(point, one, 2, 0).triggers
        lead = self._places == first_of(fires)
        shift = jnp.sum(jnp.where(lead, row(table, 0) / row(table, 1), 0))
        better = context.representable(t - shift)
        return jnp.where(jnp.abs(shift) <= window, jnp.clip(better, plan.t, step.t1), t)

    def _fire(self, log: Log, ending: Ending, columns: Array) -> tuple[Log, Ending]:
        """Record the crossings of one instant. An event is the only one, and ends the solve."""
        problem = self.problem
        t = ending.t
        watch = log.watch
        ends = jnp.any(ending.fires & self.is_event)
        fires = ending.fires & (~ends | (self._places == first_of(ending.fires)))
        piled = jnp.any(
            fires & self.resets & (t - watch.last <= _PILE_UP * self.context.resolution(t))
        )
        full = watch.total + jnp.sum(fires & ~self.is_event) > problem.max_triggers
        status = jnp.select(
            [ends, piled, full],
            [jnp.int32(x) for x in (Status.EVENT, Status.PILED_UP, Status.RECORD_FULL)],
            ending.status,
        )

        def one(carry: tuple[Log, Triggers]) -> tuple[Log, Triggers]:
            log, waiting = carry
            trigger = first_of(waiting)
            total = log.watch.total
            counts = (trigger >= 0) & ~ends & (total < problem.max_triggers)
            active = counts | ((trigger >= 0) & ends)
            slot = jnp.where(ends, problem.max_triggers, total)
            column = row(columns, jnp.maximum(trigger, 0))
            writer_state, tape = self.writer.crossing(
                log.writer_state, log.tape, trigger, column, slot, active
            )
            records = set_row(log.records, slot, jnp.append(t, ending.y), active)
            fired = set_row(log.fired, total, trigger - len(problem.events), counts)
            new = Log(
                watch=log.watch._replace(total=total + counts),
                writer_state=writer_state,
                tape=tape,
                records=records,
                fired=fired,
            )
            return new, waiting & (self._places != trigger)

        log = log._replace(watch=watch._replace(last=jnp.where(fires, t, watch.last)))
        log, _ = until(lambda carry: ~jnp.any(carry[1]), one, (log, fires))
        return log, ending._replace(fires=fires, status=status)

    def _to_next_instant(self, step: Kept, walk: _Walk) -> _Walk:
        context = self.context
        plan = step.plan
        watch = walk.log.watch
        going = walk.going
        switches, lasts = self._discontinuity(step)
        reach = (step.t1 - plan.t) / plan.scale
        resolution = context.resolution(step.t1)
        limits = reach, resolution / plan.scale, lasts / plan.scale
        relative = self.accuracy.relative_at(step.tried.y1)
        accuracy = _PLACED * jnp.maximum(relative, context.layout.rounding)
        found = next_instant(step.series, plan, watch.sides, walk.last, *limits, accuracy)
        window = found.window * plan.scale + lasts
        crossed = found.crossed & going
        root = jnp.minimum(context.representable(plan.t + found.tau * plan.scale), step.t1)
        at_end = ((root >= step.t1 - window) | (walk.searches >= _MAX_SEARCHES)) & ~found.unclear

        fires = crossed & (watch.sides != self._ignored)
        t = jnp.where(at_end & ~jnp.any(fires & self.is_event), step.t1, root)
        sides = jnp.where(crossed, -watch.sides, watch.sides)
        jumped, columns = self._jumps(step, sides)
        jumped &= at_end & going
        fires |= jumped & (sides != self._ignored)
        fires &= self.is_event | (t < self.t1 - window)
        sides = jnp.where(jumped, -sides, sides)
        crossed = crossed | jumped
        stops = jnp.any(fires & (self.resets | self.is_event)) | (at_end & going & step.scheduled)
        if self.problem.resets:
            t = when(stops & ~at_end, lambda: self._polished(step, t, fires, window), t)

        happens = jnp.any(fires)
        instants = walk.instants + jnp.any(fires)
        y = when((t < step.t1) & going, lambda: self._state(step, t), step.tried.y1)
        fine = jnp.int32(Status.FINE)
        log = walk.log._replace(watch=watch._replace(sides=sides))
        last = at_end | stops | found.unclear | (instants >= MAX_INSTANTS)
        last_saved = step.until(t + jnp.where(stops | at_end, window, 0))
        ending = Ending(t=t, y=y, until=last_saved, cut=t < step.t1, fires=fires, status=fine)
        log = self._write_step(
            log, step, ending, happens | (at_end & switches), going & (happens | last)
        )
        log, ending = self._fire(log, ending, columns)
        if self.problem.may_reset:
            before = when(stops, lambda: local(step.series, plan, found.tau), watch.before)
            # A DAE's next start moves the state by about its tolerance.
            doubt = limits[2] + accuracy * self.problem.has_mass
            before = before._replace(error=before.error + jnp.abs(before.slope) * doubt)
            new = choose(stops, (crossed, before), (watch.crossed, watch.before))
            log = log._replace(watch=log.watch._replace(crossed=new[0], before=new[1]))
        ending = choose(going, ending, walk.ending)
        going &= ~last & (ending.status == fine)
        return _Walk(
            log=log,
            ending=ending,
            last=found,
            instants=instants,
            searches=walk.searches + 1,
            going=going,
        )

    def follow(self, log: Log, step: Kept, searching: Flag) -> tuple[Log, Ending]:
        """Go to the step's end, or to a crossing that ends it sooner if `searching`."""
        switches, lasts = self._discontinuity(step)
        none = jnp.zeros(len(self._places), bool)
        fine = jnp.int32(Status.FINE)
        last_saved = step.until(step.t1 + lasts)
        ending = Ending(
            t=step.t1,
            y=step.tried.y1,
            until=last_saved,
            cut=jnp.array(False),
            fires=none,
            status=fine,
        )
        if not len(self._places):
            return self._write_step(log, step, ending, switches, step.active), ending
        log = self._write_step(log, step, ending, switches, step.active & ~searching)
        watch = choose(searching, self._with_sides(log.watch, step.series, step.plan), log.watch)
        zero = jnp.int32(0)
        start = _Walk(
            log=log._replace(watch=watch),
            ending=ending,
            last=Instant.start(watch.sides),
            instants=zero,
            searches=zero,
            going=searching,
        )
        walk = until(lambda x: ~x.going, functools.partial(self._to_next_instant, step), start)
        return walk.log, walk.ending

    def before_any_step(self, watch: Watch, at: Expansion) -> Watch:
        """What `after_reset` needs to know, for a reset at the start of the solve."""
        before = local(at.series, at.plan, jnp.zeros_like(at.plan.t))
        return self._with_sides(watch, at.series, at.plan)._replace(before=before)

    def after_reset(self, watch: Watch, at: Expansion) -> tuple[Watch, Count, Flag]:
        """The new sides, an event that the reset set off or −1, and whether crossings pile up."""
        old = watch.sides
        value = row(at.series.table, 0)
        series = at.series
        if self.problem.has_mass:
            series = series._replace(noise=series.noise + watch.before.error)
        sides, moved, pressed = sides_after_reset(watch.before, series, at.plan, old, watch.crossed)
        over = (jnp.sign(value) != old) & (old != self._ignored) & (old != 0)
        over &= (value != 0) | (self._ignored <= 0)
        return watch._replace(sides=sides), first_of(moved & over & self.is_event), jnp.any(pressed)
