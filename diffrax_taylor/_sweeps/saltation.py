"""What the events at a discontinuity do to derivatives.

A nearby solution meets an event a time δ later than the one on the tape. So each event carries it
along the present branch for δ, with its time, and resets it if there is a reset. The next step ends
at a fixed time, and so takes δ back on the new branch. Events that move together have no δ
between them, and add up to one jump. As values, all these moves are zero. Their derivatives are the
saltation terms, to any order.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from .._backends.engine import Scalar, Vector
from .._compiler.kernel import Form
from .._driver.problem import Accuracy, Params
from .._driver.tape import AugmentedState, Entry, Kind
from .._graph.lowering.sliding import sliding_columns
from .._graph.nodes import struct
from .._graph.outputs import Outputs
from .._graph.switches import firm
from .._jaxpr.closures import Closed, Evaluator
from .._jaxpr.interpreter import rarely, subroutine
from .._jaxpr.precision import epsilon
from .._stepping.plan import Count, Flag, is_always_implicit
from .._switches.ties import tie_band
from .substeps import polynomial
from .system import System, branch_program

_Local = Callable[[Scalar, Vector, Params], Array]


class Event(NamedTuple):
    """One of those of an entry."""

    nudges: Array  # The branch just before it.
    # What times it: a switching function, a trigger's function, a timer or the timetable. Or −1.
    column: Count
    last: Flag  # The entry has no more.


def _local_flow(slope: _Local, t: Scalar, y: Vector, params: Params, order: int) -> list[Vector]:
    """The solution's coefficients at a point, up to this order."""
    derivatives = [slope]
    for _ in range(order - 1):

        def along(t: Scalar, y: Vector, params: Params, inner: _Local = derivatives[-1]) -> Vector:
            tangents = jnp.ones_like(t), slope(t, y, params)
            return jax.jvp(lambda t, y: inner(t, y, params), (t, y), tangents)[1]

        derivatives.append(along)
    terms = [f(t, y, params) for f in derivatives[:-1]]
    terms.append(derivatives[-1](*lax.stop_gradient((t, y, params))))
    return [y, *(x / math.factorial(k) for k, x in enumerate(terms, 1))]


@dataclasses.dataclass(frozen=True)
class Saltation:
    """The events in a system whose results are differentiated `order` times in all."""

    system: System
    form: Form
    order: int
    fixed_switches: bool  # `System.has_fixed_switches` holds for all of those derivatives.
    accuracy: Accuracy

    def _part(self, name: str, slides: bool) -> Callable[..., Array]:
        """One of the field's outputs at a point. Switches are laid out as the tape's signs."""
        problem = self.system.problem
        field = self.system.problem.expander.field

        def part(*inputs: Array) -> Array:
            x = getattr(Outputs(*branch_program(problem, self.form, slides).start(inputs)[0]), name)
            if name == "triggers":
                return x[: field.triggers]
            if name == "y" or not problem.slides:
                return x
            if not slides:
                return jnp.pad(x, (field.switches, 2), constant_values=np.nan)
            return jnp.append(x, 1 - x[-1]) if name == "switches" else x

        t, y, _, *params = map(struct, field.inputs)
        entry = jax.eval_shape(self.system.format.blank)
        closed = Closed(part, [t, y, entry.signs, entry.surface, *params], [])
        outlined = rarely if slides and is_always_implicit(problem.policy) else subroutine
        return outlined(lambda *inputs: jnp.asarray(closed([], *inputs, by=Evaluator())))

    @functools.cached_property
    def _parts(self) -> Callable[[str, bool], Callable[..., Array]]:
        return functools.cache(self._part)

    def _on_branch(self, name: str, nudges: Array, surface: Array) -> _Local:
        problem = self.system.problem

        def function(t: Scalar, y: Vector, params: Params) -> Array:
            inputs = t, y, nudges, surface, *params[: len(problem.expander.field.inputs) - 3]
            if not problem.slides:
                return self._parts(name, False)(*inputs)
            branches = (self._parts(name, slides) for slides in (True, False))
            return lax.cond(jnp.any(surface != 0), *branches, *inputs)

        return function

    def _slope(self, nudges: Array, surface: Array) -> _Local:
        """A DAE's field gives no slope, so there the offsets are all of the solution's series."""
        if self.system.problem.has_mass:
            return lambda t, y, params: jnp.zeros_like(y)
        return self._on_branch("y", nudges, surface)

    def _followed(self, entry: Entry, slope: Vector) -> Vector:
        """A slope, without the components that implicit steps have left to noise.

        One may cross a switch by that noise, at a time whose huge derivative means nothing, and
        would drown all the others.
        """
        problem = self.system.problem
        if not problem.policy.stiff:
            return slope
        reach = jnp.abs(entry.at.y[0]) + entry.scale * jnp.abs(slope)
        return jnp.where(reach < self.accuracy.tolerance.flush_threshold(problem.layout), 0, slope)

    def _ties(self, entry: Entry, params: Params, offset: ArrayLike) -> tuple[Array, Array]:
        """The switches that the entry crosses, and the nudges that hold its left limit."""
        problem = self.system.problem
        field = self.system.problem.expander.field
        t = entry.at.t[0]
        y = entry.at.y[0]
        left = jnp.sign(entry.signs)

        columns = sliding_columns(field.columns) if problem.slides else field.columns

        def on_the_left(nudges: Array) -> tuple[Array, Array, Array]:
            """The switching functions, their rates and their noise."""
            functions, noise = (
                self._on_branch(name, nudges, entry.surface) for name in ("switches", "noise")
            )
            slope = self._slope(nudges, entry.surface)(t, y, params) + offset
            motion = jnp.ones_like(t), self._followed(entry, slope)
            value, rate = jax.jvp(lambda t, y: functions(t, y, params), (t, y), motion)
            return value, rate, noise(t, y, params)

        value, rate, noise = on_the_left(firm(left))
        if np.any(~field.columns.crossing):
            # An equality that holds at this instant alone does not hold in the left limit.
            passing = ~columns.crossing & (left == 0) & (value == 0) & (rate != 0)
            value, rate, noise = on_the_left(firm(jnp.where(passing, -rate, left)))
        window = entry.window + 2 * epsilon(problem.time).astype(t.dtype) * jnp.abs(t)
        # The tape may stop a little short of a switch, so the band is wider than the solve's.
        band = 2 * tie_band(noise, rate, 2 * window) + jnp.finfo(t.dtype).tiny
        tied = (jnp.abs(value) <= band) & (left != 0)
        jumps = np.append(np.tile(field.jumps, 2), [False] * 2) if problem.slides else field.jumps
        # A kink has no first-order term, unless the field's derivative is infinite beside it.
        matters = columns.crossing & (jumps | (self.order > 1) | entry.special | problem.has_mass)
        crossed = tied & matters & (left != jnp.sign(entry.after)) & (left * rate < 0)
        return crossed, jnp.where(tied, 2 * left * band, entry.after)

    def next(
        self, entry: Entry, params: Params, done: Count, backwards: bool, slope: ArrayLike = 0
    ) -> Event:
        """The entry's event that comes after the column `done`, or its first if that is −1.

        The `slope` is that of a DAE's solution.
        """
        field = self.system.problem.expander.field
        width = len(entry.signs)
        timer = width + field.triggers + jnp.minimum(entry.trigger, entry.at.timers.shape[1])
        own = jnp.where(entry.kind == Kind.RESET.value, timer, entry.column)
        if not width or self.fixed_switches:
            return Event(entry.signs, own, jnp.array(True))
        crossed, nudges = self._ties(entry, params, slope)
        places = np.arange(width, dtype=np.int32)
        switch = entry.kind == Kind.SWITCH.value
        if backwards:
            waiting = crossed & ((places < done) | (done < 0))
            column = jnp.max(jnp.where(waiting, places, -1))
        else:
            waiting = crossed & (places > done)
            column = jnp.where(jnp.any(waiting), jnp.min(jnp.where(waiting, places, width)), -1)
        nudges = jnp.where(switch & crossed & (places < column), entry.after, nudges)
        nudges = jnp.where(entry.kind == Kind.CROSSING.value, entry.signs, nudges)
        last = ~switch | ~jnp.any(waiting & (places != column))
        return Event(nudges, jnp.where(switch, column, own), last)

    def is_jump(self, entry: Entry, event: Event, params: Params) -> Flag:
        """Whether the field changes its value at a switch."""
        crossed = np.arange(len(entry.signs)) == event.column
        before, after = (
            self._on_branch("y", nudges, entry.surface)(entry.at.t[0], entry.at.y[0], params)
            for nudges in (event.nudges, jnp.where(crossed, entry.after, event.nudges))
        )
        return jnp.any(
            jnp.abs(after - before) > jnp.finfo(after.dtype).eps ** 0.5 * (1 + jnp.abs(before))
        )

    def _delay(
        self, entry: Entry, event: Event, at: AugmentedState, flow: list[Vector], params: Params
    ) -> Scalar:
        """δ, which is zero but has the derivatives of the time at which the event acts."""
        parts = [self._on_branch(x, event.nudges, entry.surface) for x in ("switches", "triggers")]
        problem = self.system.problem

        def condition(
            delay: Scalar, at: AugmentedState, flow: list[Vector], params: Params
        ) -> Scalar:
            t, y = at.t + delay, polynomial(flow, delay)
            times = at.timers
            if problem.timetable:
                place = jnp.maximum(entry.trigger - len(problem.directions), 0)
                times = jnp.append(times, problem.timetable.entry(params, place).t)
            values = jnp.concatenate([*(part(t, y, params) for part in parts), t - times])
            return jnp.sum(jnp.where(np.arange(len(values)) == event.column, values, 0))

        delay = jnp.zeros_like(at.t)
        held = lax.stop_gradient((at, flow, params))
        rate = jax.jvp(lambda delay: condition(delay, *held), (delay,), (delay + 1,))[1]
        inverse = jnp.where(event.column < 0, 0, 1 / rate)
        for _ in range(self.order):  # Each pass of Newton's method gets one more order right.
            value = condition(delay, at, flow, params)
            delay -= (value - lax.stop_gradient(value)) * inverse
        return delay

    def offsets(self, entry: Entry, at: AugmentedState, params: Params, terms: Array) -> Array:
        """The difference between the `terms` of an implicit step's polynomial and the field's own.

        A stiff field multiplies the state's error by its fastest rate, and the polynomial does not.
        """

        def one_copy(at: AugmentedState, params: Params) -> Array:
            slope = self._slope(entry.signs, entry.surface)
            return jnp.stack(_local_flow(slope, at.t, at.y, params, self.order)[1:])

        found = terms[:, : self.order] - self.system.lift(one_copy)(at, params)
        trusted = ~entry.special | self.system.problem.has_mass
        found = jnp.where(jnp.isfinite(found) & trusted, found, 0)
        return jnp.pad(found, ((0, 0), (0, terms.shape[1] - self.order), (0, 0)))

    def apply(
        self,
        entry: Entry,
        event: Event,
        at: AugmentedState,
        params: Params,
        offsets: Array | None = None,
    ) -> AugmentedState:
        """The state after an event. The `offsets` are added to the solution's coefficients."""
        problem = self.system.problem
        is_reset = entry.kind == Kind.RESET.value

        def one_copy(given: tuple[AugmentedState, Array | None], params: Params) -> AugmentedState:
            at, offsets = given
            slope = self._slope(event.nudges, entry.surface)
            flow = _local_flow(slope, at.t, at.y, params, self.order)
            if offsets is not None:
                flow[1:] = map(jnp.add, flow[1:], offsets)
            flow[1:] = [jnp.where(event.column < 0, 0, x) for x in flow[1:]]
            delay = self._delay(entry, event, at, flow, params)
            t, y = at.t + delay, polynomial(flow, delay)
            timers = jnp.where(np.arange(len(at.timers)) == entry.trigger, t, at.timers)
            if problem.may_reset:
                y = problem.reset(params, jnp.where(is_reset, entry.trigger, -1), t, y)
            return AugmentedState(t, y, timers)

        return self.system.lift(one_copy)((at, offsets), params)
