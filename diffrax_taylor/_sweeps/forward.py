"""The forward sweep: a system's tangents along the tape of its parent.

Its own substeps can be taped in turn, for a higher derivative.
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
from .._driver.problem import Accuracy
from .._driver.resumable import Standing
from .._driver.saving import upcoming
from .._driver.tape import AugmentedState, Entry, Kind, Solution, Tape
from .._graph.lowering.linearised import marked
from .._methods.implicit.consistent import Consistent
from .._methods.implicit.newton import fitted
from .._methods.implicit.obreschkoff import ROWS
from .._stepping.collapse import Status
from .._stepping.control import at_most, choose, row, set_row, until, when
from .._stepping.plan import Count, Flag, PadeDegrees
from .errors import SweepController, SweepTolerance, error_ratio, generic
from .saltation import Event, Saltation
from .stiff.solving import ImplicitSubstep, Memory, as_rows, released
from .stiff.time_shift import TimeShift
from .substeps import Expanding, Reading, Substep, on_its_branch, substep_of, table_type
from .system import Results, Start, System

# The least tangent of a pilot is raised to this share of the tolerance, so that it shows a fast
# mode that has died out. The gradient in an infusion's rate needs that under "auto".
_SEED = 1e-3
# A pilot's tangents are given so many rounding errors in each implicit substep. Species that are
# exactly at rest need them.
_PERTURBATION_ULPS = 16
# An explicit step that needs more substeps than this is swept by implicit ones. That happens under
# "auto" once a fast species has been used up.
_STIFF_SPLIT = 24


class ForwardState(NamedTuple):
    at: AugmentedState
    place: Count  # The place of the next entry in its chunk.
    inside: Flag  # Part of the next entry has been done.
    column: Count  # The events of that entry have been done up to this column.
    jumped: Flag  # A jump of the field is among the events that have been done of that entry.
    controller: SweepController
    stops: list[Count]  # How many of each list have been reached.
    marks: Count  # How many records and starts are still to come.
    memory: Memory | None


class ForwardCarry(NamedTuple):
    state: ForwardState
    outputs: Results
    tape: Tape | None


def first_state(system: System, start: Start, marks: Count, spent: Count) -> ForwardState:
    """So many of the substeps that a sweep may try count as `spent` already."""
    zero = jnp.int32(0)
    no = jnp.array(False)
    controller = SweepController.start(start.at.t.dtype)._replace(extra=spent)
    memory = Memory.blank(start.at, system.order + 1) if system.problem.policy.stiff else None
    stops = [zero] * len(start.stops)
    return ForwardState(
        at=start.at,
        place=zero,
        inside=no,
        column=zero - 1,
        jumped=no,
        controller=controller,
        stops=stops,
        marks=marks,
        memory=memory,
    )


def direction_size(system: System, start: Start) -> Scalar:
    """How far the parameters move, each beside its own size or 1."""
    marks = system.levels[-1].params
    values = start.params[: len(marks)]
    tangents = list(start.params[len(marks) :])
    layout = system.varied(values)
    varied = marked(values, marks)
    sizes = jnp.abs(layout.flatten(tangents)) / jnp.maximum(jnp.abs(layout.flatten(varied)), 1)
    return jnp.max(sizes, initial=0).astype(system.problem.layout.dtype)


def mark(at: AugmentedState) -> Array:
    """A row of `Results.records` or `Results.starts`."""
    return jnp.concatenate([at.t[:, None], at.y], 1)


@dataclasses.dataclass(frozen=True)
class Forward:
    system: System
    form: Form
    start: Start
    accuracy: Accuracy
    source: Tape
    taped: bool
    direction: Scalar  # Its `direction_size`, which is too long to find at every substep.

    @functools.cached_property
    def _saltation(self) -> Saltation:
        system = self.system
        is_last = self._is_last
        fixed = is_last and system.has_fixed_switches
        return Saltation(system, self.form, system.order + (not is_last), fixed, self.accuracy)

    def _unfinished(self, state: ForwardState) -> Flag:
        """Whether any result is still to come. The sweep goes no further than the last."""
        wanted = state.marks > 0
        for stops, place in zip(self.start.stops, state.stops, strict=True):
            wanted |= upcoming(stops, place) < np.inf
        return wanted & (state.controller.status == Status.FINE.value)

    def _expand(self, expanding: Expanding) -> tuple[Table, Vector]:
        """The table, and the error that the defect shows if the substep is probed."""
        params = self.start.params
        table = expanding.expand(*expanding.heads(expanding.substep.at, params)).table

        def defect() -> Vector:
            _, at, slope = expanding.probe(table)
            return (
                jnp.concatenate(expanding.heads(at, params)[0]) - slope
            ) * expanding.defect_weight

        none = jnp.zeros_like(table[0])
        return table, when(
            expanding.substep.probed, defect, none
        ) if self.system.controls_error else none

    def _error_ratio(
        self, substep: Substep, table: Table, defect: Vector, end: Array
    ) -> tuple[Scalar, Scalar]:
        """The substep's error over what is allowed, and the relative tolerance."""
        half = self.system.copies // 2
        tolerance = SweepTolerance.at(self.accuracy, substep.at.y[0])

        def new(x: Array) -> Array:
            return jnp.abs(x).reshape(substep.at.y.shape)[half:]

        sizes = jnp.maximum(new(substep.at.y), new(end))
        allowed, norm = tolerance.allowed(sizes, tolerance.units)
        top = jnp.maximum(*(jnp.abs(row(table, substep.degree - k)) for k in (0, 1)))
        last = new(top)
        if self.system.timed:  # Going back to a fixed time takes the solution's own slope.
            slope = top[: substep.at.y.shape[1]] * (substep.degree / substep.scale).astype(
                top.dtype
            )
            last += jnp.abs(substep.at.t[half:, None]) * slope
        last = jnp.where(substep.rigid | (substep.length == 0), 0 * new(end), last)
        scale = norm + self.direction + jnp.abs(substep.at.t[half:, None])
        loose = allowed + tolerance.of_defect * scale * tolerance.units
        return jnp.maximum(
            error_ratio(last, allowed), error_ratio(new(defect), loose)
        ), tolerance.relative

    def _save(
        self, carry: ForwardCarry, reading: Reading, table: Table, latest: Scalar
    ) -> ForwardCarry:
        """Give the states at the stops up to the `latest` time."""
        places = []
        saved = []
        start = reading.substep.at.t
        for stops, *first in zip(
            self.start.stops, carry.state.stops, carry.outputs.saved, strict=True
        ):

            def active(place: Count, stops: Array = stops) -> Flag:
                t = upcoming(stops, place)
                return (t <= latest) & (t < np.inf)

            def one(last: list[Array], stops: Array = stops) -> list[Array]:
                place, values = last
                stop = row(stops, place)
                going = active(place)
                y = reading.state(reading.jets(table, stop[0]), start, stop, self.start.params)
                return [place + going, set_row(values, place, y, going)]

            place, values = until(lambda x: ~active(x[0]), one, first) if len(stops) else first
            places.append(place)
            saved.append(values)
        return ForwardCarry(
            carry.state._replace(stops=places), carry.outputs._replace(saved=saved), carry.tape
        )

    @property
    def _is_last(self) -> bool:
        """Otherwise a higher derivative reads its tape, and needs the time shift left in."""
        return not self.taped or self.system.is_pilot

    def _remembered(
        self, memory: Memory, substep: Substep, table: Table, end: AugmentedState
    ) -> tuple[AugmentedState, Memory, Flag]:
        """The augmented state and the memory after a substep, and if the time shift is removed."""
        units = SweepTolerance.at(self.accuracy, substep.at.y[0]).units
        memory = memory.after(substep, table, units)
        active = memory.fast & memory.holds & (substep.length > 0) & self._is_last

        def shift_removed() -> tuple[AugmentedState, Table]:
            time_shift = TimeShift.of(jnp.split(memory.table, 2, 1)[0], substep.scale, units)
            return time_shift.push(end, memory.table)

        end, ended = when(active, shift_removed, (end, memory.table))
        return end, memory._replace(table=ended), active

    def _for_tape(self, solution: Solution | None) -> Solution | None:
        """A pilot keeps the parent's part of it."""
        if solution is None or not self.system.is_pilot:
            return None
        table, tangents = jnp.split(solution.table, 2, 1)
        return solution._replace(table=fitted(table, ROWS), tangents=jnp.max(jnp.abs(tangents), 0))

    def _seeded(self, at: AugmentedState) -> AugmentedState:
        """A pilot's state, with some tangent in every component.

        An explicit substep is unstable for any fast mode that it holds, and a cotangent may hold
        one that has died out in the pilot. Stirred up again, it shows that the substep must be
        implicit.
        """
        half = self.system.copies // 2
        tolerance = SweepTolerance.at(self.accuracy, at.y[0])
        tangents = at.y[half:]
        size = tolerance.allowed(jnp.abs(tangents), tolerance.units)[1] + self.direction
        least = _SEED * tolerance.relative * size * tolerance.units
        seeded = generic(np.random.default_rng(0), tangents, least)
        tangents = jnp.where(jnp.abs(tangents) < least / 2, seeded, tangents)
        return at._replace(y=jnp.concatenate([at.y[:half], tangents]))

    def _perturbed(self, at: AugmentedState, memory: Memory) -> AugmentedState:
        """A pilot's state, with rounding errors that cannot happen to cancel.

        Steps that grow fast magnify a fast mode in the inside of their polynomials, and the
        adjoint's rounding errors with it. A tangent that is exactly at rest would not show that.
        """
        tangents = jnp.split(at.y, 2)[1]
        size = _PERTURBATION_ULPS * jnp.finfo(at.y.dtype).eps * jnp.abs(tangents)
        # A constraint of higher index must be met more closely than this.
        errors = jnp.where(
            memory.index_above_one, 0, generic(np.random.default_rng(0), tangents, size)
        )
        return at._replace(y=at.y + jnp.concatenate([jnp.zeros_like(errors), errors]))

    def _solving(self, substep: Substep) -> ImplicitSubstep:
        given = self.start.params, self.accuracy, self.direction
        return ImplicitSubstep(self.system, self.form, substep, *given)

    def _next_event(self, state: ForwardState, entry: Entry) -> Event:
        slope = state.memory.terms()[0, 0] if state.memory and self.system.problem.has_mass else 0
        return self._saltation.next(entry, self.start.params, state.column, False, slope)

    def _over_start(
        self, carry: ForwardCarry, entry: Entry, at: AugmentedState, active: Flag
    ) -> ForwardCarry:
        """Give a DAE its consistent series. That is all there is to a step of no length."""
        system = self.system
        state = carry.state
        memory = carry.state.memory
        assert memory is not None
        is_whole = entry.is_step & (entry.end <= at.t[0])
        # All the switches of an instant are timed by the state on its left.
        aside = ~entry.is_step & (entry.trigger < 0) & (entry.slot < 0)
        anchor = at._replace(y=choose(memory.holds, at.y, state.at.y))
        signs = choose(state.inside, entry.after, entry.signs)
        if system.has_events:
            signs = when(
                active & ~entry.is_step, lambda: self._next_event(state, entry).nudges, signs
            )
        scale = jnp.where(entry.is_step, entry.scale, jnp.maximum(memory.longest, memory.scale))
        own = entry._replace(
            kind=jnp.int32(Kind.IMPLICIT), at=anchor, signs=signs, after=signs, end=at.t[0]
        )
        substep = substep_of(
            system, own._replace(scale=scale), anchor, own.end, ~active, jnp.int32(0)
        )
        solve = functools.partial(self._solving(substep).consistent, at.y, active)
        found = when(active, solve, Consistent.of(memory.table, memory.scale))
        reading = Reading(system, self.form, substep._replace(scale=found.scale), system.order)
        last = jnp.where(active & is_whole, entry.until, -np.inf)
        state, results, tape = self._save(carry, reading, found.table, last)
        degrees = PadeDegrees(numerator=jnp.int32(0), denominator=found.rows)
        solution = Solution.of(found.table)._replace(degrees=degrees, aside=aside)
        own = own._replace(
            scale=found.scale,
            slot=jnp.int32(-1),
            since=jnp.where(is_whole, entry.since, np.inf),
            solution=self._for_tape(solution),
        )
        new = state._replace(
            at=anchor._replace(y=choose(aside, anchor.y, found.table[0].reshape(at.y.shape))),
            place=state.place + is_whole,
            controller=state.controller._replace(
                status=jnp.where(found.status > 0, Status.NOT_FINITE.value, found.status)
            ),
            memory=memory.started(found),
        )
        # A sweep of a higher level makes its own starts.
        tape = system.format.write(tape, own, active & (is_whole | system.is_pilot))
        return ForwardCarry(choose(active, new, state), results, tape)

    def _over_substep(
        self, carry: ForwardCarry, entry: Entry, at: AugmentedState, active: Flag
    ) -> ForwardCarry:
        system = self.system
        state = carry.state
        t = at.t[0]
        length = state.controller.length(entry.end - t)
        end = jnp.where(length < entry.end - t, t + length, entry.end)
        stiffens = _STIFF_SPLIT * state.controller.trial < entry.end - entry.at.t[0]
        if memory := state.memory:
            stiffens |= (state.inside & memory.holds) | (memory.fast & self._is_last)
        substep = substep_of(
            system, entry, at, end, state.controller.splitting, state.controller.orders, stiffens
        )
        if memory:
            substep = released(system, substep, state.controller.broken)
        if memory and system.is_pilot:
            at = choose(substep.implicit, self._perturbed(at, memory), self._seeded(at))
            substep = substep._replace(at=at)
        like = table_type(system), jax.ShapeDtypeStruct((at.y.size,), at.y.dtype)
        solves = substep.implicit & (substep.length > 0)
        expands = active & ~(solves & memory.holds) if memory else active
        if system.problem.has_mass:
            table, defect = (jnp.zeros(x.shape, x.dtype) for x in like)
        else:
            table, defect = on_its_branch(system, self.form, substep, expands, self._expand, like)
        own_ratio = jnp.zeros_like(t)
        solution = None
        if memory:
            solved = functools.partial(
                self._solving(substep).solved, entry, memory, table, active & solves
            )
            unsolved = Solution.of(memory.table)
            solution, own_ratio = when(active & solves, solved, (unsolved, own_ratio))
            table = choose(solves, fitted(solution.table, len(table)), table)
        reading = Reading(
            system, self.form, substep, system.order * system.timed, system.moves_grid
        )
        stop = reading.end_time(at.t, self.start.params)
        y = reading.state(reading.jets(table, end), at.t, stop, self.start.params)
        stands = jnp.array(True)
        controller = state.controller
        if system.controls_error:
            ratio, relative = self._error_ratio(substep, table, defect, y)
            stands, controller = controller.test_error(
                system, substep, jnp.where(solves, own_ratio, ratio), relative
            )
        stands = stands & active
        completes = end >= entry.end

        last = jnp.where(completes, entry.until, end)
        state, results, tape = self._save(carry, reading, table, jnp.where(stands, last, -np.inf))
        slot = jnp.where(state.inside, -1, entry.slot)
        marks = stands & (slot >= 0)
        results = results._replace(
            starts=set_row(results.starts, jnp.maximum(slot, 0), mark(at), marks)
        )
        after = AugmentedState(stop, y, at.timers)
        if memory and solution:
            after, new, shift_removed = self._remembered(memory, substep, table, after)
            memory = choose(stands, new, memory)
            solution = solution._replace(shift_removed=shift_removed)
        own = entry._replace(
            kind=jnp.where(
                substep.implicit,
                Kind.IMPLICIT.value,
                jnp.where(substep.rigid, entry.kind, Kind.STEP.value),
            ),
            solution=self._for_tape(solution),
            at=at,
            signs=substep.branch[0],
            slot=slot,
            end=end,
            since=jnp.where(state.inside, t, entry.since),
            until=last,
            degree=substep.degree,
            special=entry.special & ~state.inside,
        )
        moves_on = stands & completes
        state = state._replace(
            at=choose(stands, after, state.at),
            place=state.place + moves_on,
            inside=jnp.where(stands, ~completes, state.inside),
            controller=choose(active, controller, state.controller).next_entry(moves_on),
            marks=state.marks - marks,
            memory=memory,
        )
        return ForwardCarry(state, results, self.system.format.write(tape, own, stands))

    def _over_event(
        self, carry: ForwardCarry, entry: Entry, at: AugmentedState, active: Flag
    ) -> ForwardCarry:
        state, results, tape = carry
        saltation = self._saltation
        params = self.start.params

        solution = None
        if memory := state.memory:
            given = as_rows(choose(memory.holds, memory.terms(), memory.offsets))
            solution = Solution.of(given, memory.holds)
            terms = functools.partial(saltation.offsets, entry, at, params, memory.terms())
            offsets = when(active & memory.holds, terms, memory.offsets)
            memory = memory._replace(holds=memory.holds & ~active, offsets=offsets)

        def act() -> tuple[Event, AugmentedState, Flag]:
            event = self._next_event(state, entry)
            jumps = jnp.array(False)
            if saltation.order > 1 and len(entry.signs):
                jumps = (entry.kind == Kind.SWITCH.value) & saltation.is_jump(entry, event, params)
            return (
                event,
                saltation.apply(entry, event, at, params, memory and memory.offsets),
                jumps,
            )

        idle = Event(entry.signs, state.column, jnp.array(False)), state.at, jnp.array(False)
        event, after, jumps = when(active, act, idle)
        # A second derivative has a term for each pair of jumps, which depends on their order.
        apart = jnp.abs(after.t - at.t) > jnp.finfo(at.t.dtype).eps ** 0.5 * jnp.abs(at.t)
        status = jnp.where(
            jumps & state.jumped & jnp.any(apart),
            Status.JUMPS_COINCIDE.value,
            state.controller.status,
        )
        marks = active & (entry.slot >= 0)
        records = set_row(results.records, jnp.maximum(entry.slot, 0), mark(after), marks)
        kind = jnp.where(entry.kind == Kind.SWITCH.value, Kind.CROSSING.value, entry.kind)
        signs = jnp.where(entry.kind == Kind.RESET.value, entry.signs, event.nudges)
        own = entry._replace(
            kind=kind,
            at=at,
            signs=signs,
            column=event.column,
            solution=self._for_tape(solution),
        )
        state = state._replace(
            at=after,
            place=state.place + event.last,
            inside=jnp.where(active, ~event.last, state.inside),
            column=jnp.where(event.last, -1, event.column),
            jumped=(state.jumped | jumps) & ~event.last,
            controller=state.controller._replace(status=status),
            marks=state.marks - marks,
            memory=memory,
        )
        return ForwardCarry(
            state, results._replace(records=records), self.system.format.write(tape, own, active)
        )

    def _pass(self, carry: ForwardCarry, active: Flag) -> ForwardCarry:
        state = carry.state
        half = self.system.copies // 2
        entry = self.system.parent.format.read(self.source, state.place)
        taken = AugmentedState(
            *(jnp.concatenate([a, b[half:]]) for a, b in zip(entry.at, state.at, strict=True))
        )
        at = choose(state.inside, state.at, taken)
        if self.system.problem.has_mass and (memory := state.memory):
            starts = active & (~memory.holds | (entry.is_step & (entry.end <= at.t[0])))
            carry = self._over_start(carry, entry, at, starts)
            active = active & ~starts
        carry = self._over_substep(carry, entry, at, active & entry.is_step)
        if self.system.has_events:
            carry = self._over_event(carry, entry, at, active & ~entry.is_step)
        return carry

    def standing(self, carry: ForwardCarry) -> Standing:
        going = self._unfinished(carry.state)
        paused = going & (carry.state.place < self.source.length)
        paused = paused & self.system.format.has_room(carry.tape) if carry.tape else paused
        return Standing(going=going, paused=paused, status=carry.state.controller.status)

    def run_chunk(self, carry: ForwardCarry, passes: int) -> ForwardCarry:
        """Go on for at most so many passes, or to the end of the chunk or of its own tape."""
        return at_most(passes, lambda x: self.standing(x).paused, self._pass, carry)
