"""The reverse sweep: cotangents from the end of a tape to its start.

A saved state adds its cotangent to those of the coefficients of the substep that it lies in. One
pass down the orders then takes them all to the substep's start.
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
from .._driver.tape import AugmentedState, Entry, Kind, Tape
from .._graph.lowering.linearised import marked
from .._jaxpr.interpreter import merge
from .._methods.implicit.newton import continued, fitted
from .._methods.implicit.obreschkoff import ROWS
from .._stepping.collapse import Status
from .._stepping.control import at_most, choose, if_needed, row, set_row, until, when
from .._stepping.plan import Count, Flag
from .._stepping.polynomial import shifted, spread
from .errors import RIGID_LENGTH, SweepController, SweepTolerance, error_ratio, shortest_substep
from .saltation import Saltation
from .stiff.adjoint import Adjoint, Carried, pull_substep
from .stiff.solving import as_rows, by_copies
from .stiff.time_shift import TimeShift
from .substeps import Expanding, Reading, Substep, on_its_branch, substep_of, table_type
from .system import Results, Start, System
from .transpose import Pulled, Transposing, Variables, pull_back

# The gradient in a parameter is held to this many times the tolerance of all that has been added
# to it. The estimate is of the last terms that were kept, and so is well above the true error.
# The gradient of steps by hand takes three times as long without this room.
_OF_OWN_SIZE = 10
# After a discontinuity with an infinite derivative beside it, the cotangents of t and of what times
# the discontinuity have equal errors, which cancel. They may be this large before the sweep gives
# up. A root of t − lag has such a derivative.
_CANCELLING = 1e-2


class ReverseState(NamedTuple):
    adjoint: AugmentedState
    of_events: Vector  # The gradient in the parameters that the events and a moving grid gave.
    gradient: Vector  # The gradient that the steps gave, in the parameters that they have.
    sizes: Vector  # The sum of the magnitudes of what has been added to it.
    place: Count  # How many of the chunk's entries have been done, from its end.
    inside: Flag  # Part of the next entry has been done.
    column: Count  # The events of that entry have been done down to this column.
    end: Scalar  # The step of that entry has been done down to this time.
    whole: Table  # The whole table of that entry's step, which gives the states inside it.
    degree: Count
    controller: SweepController
    stops: list[Count]  # How many of each list are still to come.
    carried: Carried | None


class ReverseCarry(NamedTuple):
    state: ReverseState
    outputs: list[Array]  # The cotangents of the stops' times. The list is empty unless they vary.
    tape: None = None  # A reverse sweep writes none.


def first_state(system: System, start: Start) -> ReverseState:
    dtype = start.at.t.dtype
    zero = jnp.int32(0)
    of_events, gradient = (
        jnp.zeros(x.varied(start.params).size, dtype) for x in (system, system.within_steps)
    )
    return ReverseState(
        adjoint=jax.tree.map(jnp.zeros_like, start.at),
        of_events=of_events,
        gradient=gradient,
        sizes=gradient,
        place=zero,
        inside=jnp.array(False),
        column=zero - 1,
        end=start.at.t[0],
        whole=jnp.zeros(table_type(system.parent).shape, dtype),
        degree=zero + 1,
        controller=SweepController.start(dtype),
        stops=[jnp.sum(x[:, 0] < np.inf, dtype=np.int32) for x in start.stops],
        carried=Carried.blank(start.at, system.order + 1) if system.source.is_pilot else None,
    )


def gradient_of(system: System, start: Start, state: ReverseState) -> list[Array]:
    """The gradient in each parameter that varies."""
    inner = system.within_steps
    params = start.params
    marks = marked(inner.levels[-1].params, system.levels[-1].params)
    of_events = system.varied(params).unflatten(state.of_events)
    of_steps = inner.varied(params).unflatten(state.gradient)
    return merge(of_events, marks, list(map(jnp.add, marked(of_events, marks), of_steps)))


def _any(tree: AugmentedState | Array) -> Flag:
    """Whether anything is not zero. NaN counts."""
    return functools.reduce(jnp.logical_or, [jnp.any(x != 0) for x in jax.tree.leaves(tree)])


def _with_mark(adjoint: AugmentedState, cotangents: Array, slot: Count) -> AugmentedState:
    """Add the cotangent of a row of `Results.records` or `Results.starts`."""
    if not len(cotangents):
        return adjoint
    added = jnp.where(slot >= 0, row(cotangents, jnp.maximum(slot, 0)), 0)
    return adjoint._replace(t=adjoint.t + added[:, 0], y=adjoint.y + added[:, 1:])


@dataclasses.dataclass(frozen=True)
class Reverse:
    """The `start` is that of the parent of `system`, and the tape that of its source."""

    system: System
    form: Form
    start: Start
    accuracy: Accuracy
    source: Tape
    cotangents: Results

    @functools.cached_property
    def _saltation(self) -> Saltation:
        system = self.system
        fixed = system.has_fixed_switches
        return Saltation(system.parent, self.form, system.order, fixed, self.accuracy)

    def _parts(self, gradient: Vector, like: AugmentedState) -> tuple[AugmentedState, Vector]:
        ends = np.cumsum([x.size for x in like])
        *parts, rest = jnp.split(gradient, ends)
        return AugmentedState(*(x.reshape(a.shape) for x, a in zip(parts, like, strict=True))), rest

    def _next_substep(self, state: ReverseState, entry: Entry) -> Substep:
        """The last that is left of a step. The first try is the whole of it."""
        first = entry.at.t[0]
        end = jnp.where(state.inside, state.end, entry.end)
        length = state.controller.length(end - first)
        t = jnp.where(length < end - first, jnp.maximum(end - length, first), first)
        # Substeps shrink towards a singular point without ever reaching it, so the rest is one.
        close = end - first <= RIGID_LENGTH * shortest_substep(first, end)
        t = jnp.where(close & (entry.kind == Kind.SINGULAR.value), first, t)

        def within() -> AugmentedState:
            (y,) = shifted(
                self.form, state.whole, state.degree, (t - first) / (entry.end - first), 1
            )
            return entry.at._replace(t=entry.at.t.at[0].set(t), y=y.reshape(entry.at.y.shape))

        at = when(t > first, within, entry.at)
        parent = self.system.parent
        controller = state.controller
        substep = substep_of(parent, entry, at, end, controller.splitting, controller.orders)
        # The tangents that are read from inside a step still have the delay of its start.
        return substep._replace(
            keeps_delay=substep.keeps_delay | (state.inside & bool(parent.levels))
        )

    def _seed(self, seeds: Table, reading: Reading, stop: Array, cotangent: Array) -> Table:
        """Add the cotangent of a state that was read at `stop` to those of the coefficients."""
        substep = reading.substep
        copies, size = cotangent.shape
        read = functools.partial(
            reading.state, start=substep.at.t, stop=stop, params=self.start.params
        )
        jets = jnp.zeros((copies, reading.order + 1, size), cotangent.dtype)
        (of_jets,) = jax.vjp(read, jets)[1](cotangent)
        rows = [of_jets[:, k].ravel() for k in range(max(reading.order, 1))]
        return spread(seeds, substep.degree, substep.tau(stop[0]), rows)

    def _of_times(
        self, reading: Reading, table: Table, stop: Array, cotangent: Array
    ) -> tuple[Array, Array]:
        """The cotangents that the same state gives the substep's start and the stop."""
        read = functools.partial(
            reading.state, reading.jets(table, stop[0]), params=self.start.params
        )
        return jax.vjp(read, reading.substep.at.t, stop)[1](cotangent)

    def _seeds(
        self, state: ReverseState, reading: Reading, since: Scalar
    ) -> tuple[Table, list[Count]]:
        """The cotangents from the substep's end and the stops after `since`, and the stops left."""
        zeros = jnp.zeros_like(state.whole)
        left = []
        end = reading.end_time(reading.substep.at.t, self.start.params)
        seeds = self._seed(zeros, reading, end, state.adjoint.y)
        for stops, cotangents, count in zip(
            self.start.stops, self.cotangents.saved, state.stops, strict=True
        ):

            def active(count: Count, stops: Array = stops) -> Flag:
                return (count > 0) & (row(stops, jnp.maximum(count - 1, 0))[0] > since)

            def one(
                last: tuple[Table, Count], stops: Array = stops, cotangents: Array = cotangents
            ) -> tuple[Table, Count]:
                place = jnp.maximum(last[1] - 1, 0)
                going = active(last[1])
                stop = jnp.where(going, row(stops, place), reading.substep.at.t)
                cotangent = jnp.where(going, row(cotangents, place), 0)
                return self._seed(last[0], reading, stop, cotangent), last[1] - going

            if len(stops):
                seeds, count = until(lambda x: ~active(x[1]), one, (seeds, count))
            left.append(count)
        return seeds, left

    def _timed(
        self, carry: ReverseCarry, reading: Reading, table: Table, left: list[Count], active: Flag
    ) -> tuple[Array, Array, list[Array]]:
        """What the states read from a substep give the cotangents of its two ends and the stops."""
        state = carry.state
        substep = reading.substep
        of_stops = list(carry.outputs)
        stop = reading.end_time(substep.at.t, self.start.params)
        total, of_stop = self._of_times(reading, table, stop, state.adjoint.y)
        moved = of_stop + state.adjoint.t
        total += jnp.where(substep.keeps_delay, moved, 0)
        for i, (stops, cotangents) in enumerate(
            zip(self.start.stops, self.cotangents.saved, strict=True)
        ):

            def one(
                last: tuple[Count, Array, Array | None],
                i: int = i,
                stops: Array = stops,
                cotangents: Array = cotangents,
            ) -> tuple[Count, Array, Array | None]:
                count, total, written = last
                place = jnp.maximum(count - 1, 0)
                going = count > left[i]
                of_start, own = self._of_times(
                    reading, table, row(stops, place), row(cotangents, place)
                )
                written = written if written is None else set_row(written, place, own, going)
                return count - going, total + jnp.where(going, of_start, 0), written

            if len(stops):
                first = (
                    jnp.where(active, state.stops[i], 0),
                    total,
                    of_stops[i] if of_stops else None,
                )
                _, total, written = until(lambda x, i=i: x[0] <= left[i], one, first)
                of_stops[i : i + 1] = [] if written is None else [written]
        return total, jnp.where(substep.keeps_delay, 0, moved), of_stops

    def _of_grid(self, reading: Reading, of_end: Array) -> Vector:
        """The gradient in the parameters that the cotangent of a substep's end is."""
        system = self.system
        params = self.start.params
        at = reading.substep.at

        def end(x: Variables) -> Array:
            return reading.end_time(at.t, x.all_params(system, params))

        return self._parts(pull_back(end, Variables.of(system, at, params), of_end), at)[1]

    def _error_ratio(
        self, state: ReverseState, substep: Substep, seeds: Table, pulled: Pulled
    ) -> tuple[Scalar, Scalar]:
        """The substep's error over what is allowed, and the relative tolerance."""
        at = substep.at
        tolerance = SweepTolerance.at(self.accuracy, substep.at.y[0])
        (new, added), (last, of_params), (defect, defect_of_params) = (
            self._parts(jnp.abs(x), at) for x in (pulled.gradient, pulled.last_terms, pulled.defect)
        )
        sizes = jnp.maximum(new.y, jnp.abs(row(seeds, 0)).reshape(at.y.shape))
        allowed, norm = tolerance.allowed(sizes, 1 / tolerance.units)
        # A parameter's gradient if a change by its own size, or by 1, moved the whole state.
        values = Variables.of(self.system.within_steps, at, self.start.params)
        typical = jnp.max(norm) / jnp.maximum(jnp.abs(self._parts(values.flat(), at)[1]), 1)
        own = (
            _OF_OWN_SIZE
            * tolerance.relative
            * (state.sizes + added + jnp.finfo(at.t.dtype).eps * typical)
        )
        loose = tolerance.of_defect
        ratios = [
            error_ratio(last.y + 0 * new.y, allowed),
            error_ratio(of_params + 0 * added, own),
            error_ratio(defect.y, allowed + loose * norm / tolerance.units),
            error_ratio(defect_of_params, own + loose * typical),
        ]
        if self.system.timed:
            of_t = loose * (jnp.max(norm) + _OF_OWN_SIZE * (new.t + jnp.abs(state.adjoint.t)))
            ratios.append(error_ratio(last.t + defect.t, of_t))
        return jnp.max(jnp.stack(ratios)), tolerance.relative

    def _before_time_shift(
        self, state: ReverseState, substep: Substep, table: Table
    ) -> AugmentedState:
        assert state.carried is not None
        units = SweepTolerance.at(self.accuracy, substep.at.y[0]).units
        time_shift = TimeShift.of(
            continued(table, jnp.ones_like(substep.scale)), substep.scale, units
        )
        return time_shift.pull(state.adjoint, state.carried.of_end(substep))

    def _gradient_type(self, substep: Substep) -> jax.ShapeDtypeStruct:
        layout = Variables.of(self.system.within_steps, substep.at, self.start.params).layout
        return jax.ShapeDtypeStruct((layout.size,), substep.scale.dtype)

    def _pull_explicit(self, substep: Substep, seeds: Table, active: Flag) -> Pulled:
        system = self.system.within_steps
        vector = self._gradient_type(substep)

        def pull(expanding: Expanding) -> Pulled:
            return Transposing(system, expanding, self.start.params)(seeds)

        like = table_type(system.parent), vector, vector, vector
        return on_its_branch(system.parent, self.form, substep, active, pull, Pulled._make(like))

    def _is_solved(self, substep: Substep) -> Flag:
        """Whether its table comes from Newton's method. With a mass, so does that of a start."""
        return substep.implicit & ((substep.length > 0) | self.system.problem.has_mass)

    def _pull_either(
        self, entry: Entry, substep: Substep, seeds: Table, carried: Carried, active: Flag
    ) -> tuple[Pulled, Carried, Flag]:
        """A substep on a pilot's tape, what it carries back, and whether its adjoint was found."""
        solution = entry.solution
        params = self.start.params
        has_mass = self.system.problem.has_mass
        assert solution is not None
        solves = active & self._is_solved(substep)

        def adjoint() -> Adjoint:
            given = solution, fitted(seeds, ROWS) + carried.seeds(substep), solves
            return pull_substep(
                self.system.within_steps, self.form, substep, params, self.accuracy, *given
            )

        found = if_needed(
            solves, adjoint, Adjoint._make((carried.table, self._gradient_type(substep), active))
        )
        # A substep that had no polynomial to go on from started from an explicit series.
        expands = ~solves | (~solution.carried & ~solution.degrees.is_self_starting)
        seeds = choose(solves, fitted(found.start, len(seeds)), seeds)
        if has_mass:
            expands = jnp.array(False)
            nothing = jnp.zeros_like(found.gradient)
            pulled = Pulled(table=seeds, gradient=nothing, last_terms=nothing, defect=nothing)
        else:
            pulled = self._pull_explicit(substep, seeds, active & expands)
        transposing = Transposing(
            self.system.within_steps,
            Expanding(self.system.parent, self.form, False, substep),
            params,
        )
        gradient = choose(expands, pulled.gradient, transposing.of_start(found.start[0]))
        pulled = pulled._replace(
            table=choose(solves, fitted(solution.table, len(seeds)), pulled.table),
            gradient=gradient + jnp.where(solves, found.gradient, 0),
        )
        upper_rows = solves & solution.carried & (np.arange(ROWS) > 0)[:, None]
        back = Carried(jnp.where(upper_rows, found.start, 0), substep.scale, 0 * carried.offsets)
        return (
            pulled,
            choose((substep.length > 0) | has_mass, back, carried),
            ~solves | found.converged,
        )

    def _over_substep(self, carry: ReverseCarry, entry: Entry, active: Flag) -> ReverseCarry:
        system = self.system
        state = carry.state
        substep = self._next_substep(state, entry)
        passed = 0
        if entry.solution is not None:
            before = functools.partial(
                self._before_time_shift, state, substep, entry.solution.table
            )
            adjoint = when(active & entry.solution.shift_removed, before, state.adjoint)
            if system.problem.has_mass:
                passed = jnp.where(active & entry.solution.aside, adjoint.y, 0)
            state = state._replace(adjoint=adjoint._replace(y=adjoint.y - passed))
            carry = carry._replace(state=state)
        completes = substep.at.t[0] == entry.at.t[0]
        reading = Reading(
            system.parent, self.form, substep, system.order * system.timed, system.moves_grid
        )
        since = jnp.where(active, jnp.where(completes, entry.since, substep.at.t[0]), np.inf)
        seeds, left = self._seeds(state, reading, since)
        # Where nothing has a cotangent yet, as on the way to a failure, there is nothing to do.
        works = active & (_any(row(seeds, 0)) | _any(row(seeds, 1)) | _any(state.adjoint.t))
        carried = state.carried
        solves = self._is_solved(substep)
        if carried is None:
            pulled = self._pull_explicit(substep, seeds, works)
        else:
            works |= active & solves & _any(carried.table)
            pulled, carried, converged = self._pull_either(entry, substep, seeds, carried, works)
            status = jnp.where(converged, state.controller.status, Status.DIVERGED.value)
            state = state._replace(controller=state.controller._replace(status=status))
        stands = jnp.array(True)
        controller = state.controller
        if system.controls_error:
            ratio, relative = self._error_ratio(state, substep, seeds, pulled)
            ratio = jnp.where(works & ~solves, ratio, 0)
            unresolved = jnp.where(substep.rigid & system.timed, _CANCELLING, 0)
            stands, controller = controller.test_error(system, substep, ratio, relative, unresolved)
        stands &= active
        for stops, count in zip(self.start.stops, state.stops, strict=True):
            beyond = (count > 0) & (
                upcoming(stops, jnp.maximum(count - 1, 0)) > jnp.maximum(entry.until, entry.since)
            )
            controller = controller._replace(
                status=jnp.where(beyond, Status.UNREACHED.value, controller.status)
            )

        adjoint, added = self._parts(jnp.where(works, pulled.gradient, 0), substep.at)
        adjoint = adjoint._replace(y=adjoint.y + passed, timers=state.adjoint.timers)
        of_stops = carry.outputs
        of_events = state.of_events
        if system.timed:
            total, of_end, of_stops = self._timed(
                carry, reading, pulled.table, left, stands & works
            )
            adjoint = adjoint._replace(t=adjoint.t + jnp.where(works, total, 0))
            if system.moves_grid:
                of_events += jnp.where(works, self._of_grid(reading, of_end), 0)
        adjoint = _with_mark(adjoint, self.cotangents.starts, jnp.where(completes, entry.slot, -1))
        moves_on = stands & completes
        whole = active & ~state.controller.splitting & ~stands
        new = {
            "adjoint": adjoint,
            "of_events": of_events,
            "gradient": state.gradient + added,
            "sizes": state.sizes + jnp.abs(added),
            "inside": ~completes,
            "end": substep.at.t[0],
            "stops": left,
            "carried": carried,
        }
        state = state._replace(
            **choose(stands, new, {name: getattr(state, name) for name in new}),
            place=state.place + moves_on,
            whole=choose(whole, pulled.table, state.whole),
            degree=jnp.where(whole, jnp.minimum(entry.degree, substep.degree), state.degree),
            controller=choose(active, controller, state.controller).next_entry(moves_on),
        )
        return ReverseCarry(state, of_stops)

    def _over_event(self, state: ReverseState, entry: Entry) -> ReverseState:
        system = self.system
        saltation = self._saltation
        params = self.start.params
        event = saltation.next(entry, params, state.column, backwards=True)
        adjoint = _with_mark(state.adjoint, self.cotangents.records, entry.slot)

        carried = state.carried
        point = Variables.of(system, entry.at, params)
        if carried is not None and (solution := entry.solution) is not None:
            # After an implicit substep, an event is also a function of that one's coefficients.
            point = point._replace(
                params=[*point.params, by_copies(solution.table, carried.offsets)]
            )

        def function(x: Variables) -> tuple[AugmentedState, Array | None]:
            if entry.solution is None:
                return saltation.apply(entry, event, x.at, x.all_params(system, params)), None
            given = x.params[-1]
            own = x._replace(params=x.params[:-1]).all_params(system, params)
            offsets = jnp.where(
                entry.solution.carried, saltation.offsets(entry, x.at, own, given), given
            )
            return saltation.apply(entry, event, x.at, own, offsets), offsets

        def pulled() -> tuple[AugmentedState, Vector]:
            return self._parts(
                pull_back(function, point, (adjoint, carried and carried.offsets)), adjoint
            )

        rest = jnp.zeros_like(state.of_events)
        rest = rest if carried is None else jnp.append(rest, carried.offsets)
        acts = (event.column >= 0) & _any(adjoint)
        acts |= _any(carried.offsets) if carried else False
        adjoint, rest = when(acts, pulled, (adjoint, rest))
        added, of_given = jnp.split(rest, [len(state.of_events)])
        if carried is not None and entry.solution is not None:
            of_given = of_given.reshape(carried.offsets.shape)
            were_terms = entry.solution.carried
            rows = fitted(jnp.pad(as_rows(of_given), ((1, 0), (0, 0))), ROWS)
            carried = Carried(
                jnp.where(were_terms, rows, 0),
                jnp.ones_like(carried.scale),
                jnp.where(were_terms, 0, of_given),
            )
        return state._replace(
            adjoint=adjoint,
            of_events=state.of_events + added,
            place=state.place + event.last,
            column=jnp.where(event.last, -1, event.column),
            carried=carried,
        )

    def _pass(self, carry: ReverseCarry, active: Flag) -> ReverseCarry:
        place = jnp.maximum(self.source.length - 1 - carry.state.place, 0)
        entry = self.system.source.format.read(self.source, place)
        entry = entry._replace(at=AugmentedState(*(x[: self.system.copies // 2] for x in entry.at)))
        state, of_stops, _ = self._over_substep(carry, entry, active & entry.is_step)
        if self.system.has_events:
            rest = state._replace(whole=None)  # pyright: ignore[reportArgumentType]
            rest = when(active & ~entry.is_step, lambda: self._over_event(rest, entry), rest)
            state = rest._replace(whole=state.whole)
        return ReverseCarry(state, of_stops)

    def standing(self, carry: ReverseCarry) -> Standing:
        """The sweep knows of no chunk but its present one."""
        status = carry.state.controller.status
        going = (carry.state.place < self.source.length) & (status == Status.FINE.value)
        return Standing(going=going, paused=going, status=status)

    def run_chunk(self, carry: ReverseCarry, passes: int) -> ReverseCarry:
        """Go on for at most so many passes, or to the start of the chunk."""
        return at_most(passes, lambda x: self.standing(x).paused, self._pass, carry)
