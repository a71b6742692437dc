"""Restates the arguments of diffrax's loop as a problem for the integrator."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS, SubSaveAt
from jax import Array
from jaxtyping import PyTree

from ..._backends.engine import Scalar, Vector
from ..._driver.problem import (
    Decision,
    EndState,
    FixedInputs,
    Inputs,
    Params,
    Problem,
    Rest,
    Saving,
    Timetable,
)
from ..._graph.refusal import refuse_approximations
from ..._jaxpr.checks import calls_python, contains, leaves_jax, prints
from ..._jaxpr.closures import Closed, ErrorsAsNan
from ..._jaxpr.reverse_rules import by_rules
from ..._stepping.adaptive import StepProposal
from ..._stepping.layout import Layout
from ..._stepping.plan import Count, Stiff, may_need_substeps
from ..controller import AdaptiveDegreeController
from ..private import LoopState, save_y
from ..steps.stepper import Stepper
from ..terms import direction_of, split_mass
from ..triggers import Schedule, Trigger
from .events import Events
from .timetable import timetable

# A step that must be kept may hold any number of switches, each of which starts a polynomial. Dense
# output has room for as many of those as there may be steps, and for at least this many.
_MORE_POLYNOMIALS = 4096


def is_sub(x: Any) -> bool:
    return isinstance(x, SubSaveAt)


def _like(new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)


class Extras(eqx.Module):
    """What `solve` takes beyond the arguments of `diffeqsolve`."""

    triggers: tuple[Trigger | Schedule, ...] = ()
    max_triggers: int = eqx.field(static=True, default=0)
    stiff: Stiff = eqx.field(static=True, default=False)
    double_double: bool = eqx.field(static=True, default=False)
    y0_low: PyTree = None


@dataclasses.dataclass(frozen=True)
class Request:
    """`given` holds the arguments of diffrax's loop, whose time always runs forwards."""

    given: dict[str, Any]
    extras: Extras
    params: list[Array] = dataclasses.field(default_factory=list)  # Becomes `FixedInputs.params`.
    # `Problem.counts_substeps` explains this. diffrax's own loop counts none.
    counts_substeps: bool = True

    @functools.cached_property
    def start(self) -> LoopState:
        """The first state of the loop. What diffrax has read of a DAE's guess does not count."""
        start = self.given["init_state"]
        if not self._has_mass:
            return start
        no_events = jax.tree.map(jnp.zeros_like, start.event_mask)
        return dataclasses.replace(start, result=RESULTS.successful, event_mask=no_events)

    @property
    def _has_mass(self) -> bool:
        return split_mass(self.given["terms"])[1] is not None

    @property
    def throw(self) -> bool:
        return self.given["throw"]

    @property
    def resumes(self) -> bool:
        return self.given["passed_solver_state"]

    @property
    def places(self) -> list[int]:
        """The places of the triggers in the user's list, which has the schedules too."""
        return [i for i, x in enumerate(self.extras.triggers) if isinstance(x, Trigger)]

    @property
    def triggers(self) -> Sequence[Trigger]:
        return [x for x in self.extras.triggers if isinstance(x, Trigger)]

    @property
    def time(self) -> np.dtype:
        return self.given["t0"].dtype

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(self.start.y, self.time)

    @functools.cached_property
    def subs(self) -> list[SubSaveAt]:
        return jax.tree.leaves(self.given["saveat"].subs, is_leaf=is_sub)

    @functools.cached_property
    def save_states(self) -> list[Any]:
        tree = jax.tree.structure(self.given["saveat"].subs, is_leaf=is_sub)
        return tree.flatten_up_to(self.start.save_state)

    def saved_layout(self, save_state: Any) -> Layout:
        rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), save_state.ys)
        return Layout.of(rows, self.layout.dtype)

    @functools.cached_property
    def events(self) -> Events:
        names = "terms solver t0 t1 dt0 saveat stepsize_controller max_steps".split()
        keywords = {name: self.given[name] for name in names}
        return Events.of(self.given["event"], self.start.event_values, keywords)

    def _in_users_time(self, function: Callable[..., Any]) -> Callable[..., Any]:
        direction = direction_of(self.given["terms"])
        return lambda t, *rest: function(t * direction.astype(t.dtype), *rest)

    @functools.cached_property
    def stepper(self) -> Stepper:
        solver, terms, t0, args = (self.given[name] for name in ("solver", "terms", "t0", "args"))
        events = [self.events.conditions[i] for i in self.events.located]
        triggers = [*events, *(self._in_users_time(x.condition) for x in self.triggers)]
        policy = solver.policy
        if self.extras.stiff and self.layout.size:
            policy = dataclasses.replace(policy, stiff=self.extras.stiff)
        return Stepper.of(
            solver,
            terms,
            t0,
            self.start.y,
            args,
            policy,
            (events, triggers),
            self.extras.double_double,
        )

    @property
    def _point(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(s, self.layout.dtype) for s in ((), (self.layout.size,))]

    def _on_flat(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda t, y, *rest: function(
            t.astype(self.time), self.layout.unflatten(y), self.given["args"], *rest
        )

    def _closed(
        self, function: Callable[..., Any], layout: Layout, params: list[Array], *rest: Count
    ) -> Closed:
        """A function of the user's that the integrator applies, whose result has this layout."""
        flat = self._on_flat(function)
        types = [*self._point, *rest]
        closed = Closed(lambda *xs: layout.flatten(flat(*xs)), types, params)
        if self.extras.double_double:
            refuse_approximations(closed.jaxpr, len(types))
        return closed

    def _saving(self, sub: SubSaveAt, save_state: Any) -> Saving:
        function = None
        layout = self.saved_layout(save_state)
        if sub.fn is not save_y:
            function = self._closed(sub.fn, layout, self.params)
        return Saving(
            t0=bool(sub.t0),
            t1=bool(sub.t1),
            steps=int(sub.steps),
            size=len(save_state.ts),
            function=function,
        )

    def _reset(self, item: Trigger | Schedule, params: list[Array]) -> Callable[..., Vector]:
        index = [jnp.int32(0)] * isinstance(item, Schedule)
        closed = self._closed(self._in_users_time(item.new_state), self.layout, params, *index)
        return by_rules(closed)

    def _timetable(self, params: list[Array]) -> Timetable | None:
        listed = enumerate(self.extras.triggers)
        schedules = {i: x for i, x in listed if isinstance(x, Schedule) and len(x.ts)}
        if not schedules:
            return None
        ranks = [len(self.events.located) + sum(j < i for j in self.places) for i in schedules]
        resets = [self._reset(x, params) for x in schedules.values()]
        span = self.given["t0"], self.given["t1"], direction_of(self.given["terms"])
        return timetable([*schedules.values()], ranks, resets, span, self.layout.dtype, params)

    @functools.cached_property
    def _control_state(self) -> PyTree:
        """The controller's, the result that it last gave, and the progress meter's."""
        state = self.start.controller_state, RESULTS.successful, self.start.progress_meter_state
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)

    @functools.cached_property
    def _report(self) -> tuple[Closed, bool]:
        """The progress meter's step, and whether it calls Python."""

        def report(share: Scalar, state: PyTree) -> PyTree:
            moved = self.given["progress_meter"].step(state[2], share.astype(self.time))
            return *state[:2], _like(moved, state[2])

        closed = Closed(report, [self._point[0], self._control_state], self.params)
        return closed, prints(closed.jaxpr) or contains(closed.jaxpr, leaves_jax)

    def _control(self) -> Closed:
        given = self.given
        layout = self.layout
        stepper = self.stepper
        controller = given["stepsize_controller"]
        order = given["solver"].error_order(given["terms"])
        report, reports_apart = self._report

        def control(
            t0: Scalar, t1: Scalar, y0: Vector, y1: Vector, error: Any, state: PyTree
        ) -> Decision:
            error = error if stepper.policy.proposes else layout.unflatten(error)
            error = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), np.inf, x), error)
            step = (
                t0.astype(self.time),
                t1.astype(self.time),
                layout.unflatten(y0),
                layout.unflatten(y1),
            )
            keep, start, end, jump, new, result = controller.adapt_step_size(
                *step, given["args"], error, order, state[0]
            )
            start, end = (jnp.asarray(x, t0.dtype) for x in (start, end))
            state = _like((new, result, state[2]), state)
            if not reports_apart:
                first, last = (given[name].astype(t0.dtype) for name in ("t0", "t1"))
                state = report(
                    self.params, (start - first) / jnp.where(last > first, last - first, 1), state
                )
            failed = jnp.asarray(result != RESULTS.successful)
            return Decision(
                keep=jnp.asarray(keep),
                t0=start,
                t1=end,
                made_jump=jnp.asarray(jump),
                failed=failed,
                state=state,
            )

        t, y = self._point
        error = StepProposal(t, t) if stepper.policy.proposes else y  # pyright: ignore[reportArgumentType]
        return Closed(control, [t, t, y, y, error, self._control_state], self.params)

    def _poll(self, values: list[Array]) -> Closed | None:
        def poll(t: Scalar, y: Vector, slope: Vector, before: list[Array]) -> Any:
            of_dae = self.layout.unflatten(slope) if self._has_mass else None
            return self.events.poll(lambda f: self._on_flat(f)(t, y), before, of_dae)

        t, y = self._point
        return Closed(poll, [t, y, y, values], self.params) if values else None

    def _check(self) -> Callable[[Params, Scalar, Vector], Vector] | None:
        field = self.stepper.expander.field
        if not (field.prints or field.raises):
            return None
        closed = Closed(lambda t, y: self.stepper.function(t, y).slope, self._point, self.params)
        return functools.partial(closed, by=None if field.prints else ErrorsAsNan())

    def _rest(self) -> Rest | None:
        if not ((steady := self.events.steady) and self.layout.size and self.stepper.refines):
            return None

        def reached(event: Array) -> Array:
            at_start = jax.tree.leaves(self.start.event_mask)
            return jnp.any(jnp.stack([(event == i) | at_start[i] for i in steady]))

        def slope(t: Scalar, y: Vector) -> Vector:
            return self.stepper.function(t, y).slope

        _, term = split_mass(self.given["terms"])
        mass = term and Closed(lambda: term.matrix(self.layout).dense(), [], self.params)
        reaches = Closed(reached, [jnp.int32(0)], self.params)
        return Rest(reaches, Closed(slope, self._point, self.params), mass)

    def _resumed(self) -> EndState | None:
        """A solver's state knows nothing of triggers, implicit steps, or an event not its own."""
        stepper = self.stepper
        state = self.start.solver_state
        foreign = stepper.expander.field.triggers or self.extras.stiff
        if not self.resumes or (foreign and not stepper.fits(state)):
            return None
        return stepper.unpacked(state)

    def _grid(self, params: list[Array]) -> int | None:
        """Add the knots of prescribed steps to `params`, and give their place.

        The ends of the steps move in proportion between the knots. `ConstantStepSize` takes a
        first step of `dt0`, and spaces the others evenly.
        """
        given = self.given
        start = self.start
        controller = self.given["stepsize_controller"]
        if self.stepper.refines or given["solver"].control.reads_error:
            return None
        if isinstance(controller, diffrax.StepTo):
            knots = controller.ts
        else:
            t0 = given["t0"]
            t1 = given["t1"]
            state = start.controller_state
            second = controller.adapt_step_size(t0, start.tnext, None, None, None, None, 0, state)
            knots = jnp.stack([t0, start.tnext, jnp.where(second[2] < t1, second[2], t1), t1])
        params.append(knots.astype(self.layout.dtype))
        return len(params) - 1

    def _polynomials(self) -> int:
        steps = self.given["max_steps"]
        stepper = self.stepper
        if not self.given["saveat"].dense:
            return 0
        needs_substeps = may_need_substeps(stepper.policy, stepper.expander.field)
        return max(steps, 1) + needs_substeps * max(steps, _MORE_POLYNOMIALS)

    @property
    def ends_at_rest(self) -> bool:
        return self.restated[0].rest is not None

    @property
    def calls_python(self) -> bool:
        """Whether the controller, a polled event or a saved function does, other than to raise."""
        problem = self.restated[0]
        functions = problem.control, problem.poll, *(x.function for x in problem.savings)
        return any(calls_python(x.jaxpr) for x in functions if isinstance(x, Closed))

    @functools.cached_property
    def restated(self) -> tuple[Problem, Inputs, FixedInputs]:
        given = self.given
        start = self.start
        stepper = self.stepper
        events = self.events
        params = list(stepper.params)
        dtype = self.layout.dtype
        located = len(events.located)
        resets = {
            located + i: self._reset(x, params) for i, x in enumerate(self.triggers) if x.reset
        }
        arrays, policy = eqx.partition(stepper.policy, eqx.is_array)
        polled = [events.values[i] for i in events.polled]
        most = np.iinfo(np.int32).max
        problem = Problem(
            expander=stepper.expander,
            layout=self.layout,
            time=self.time,
            policy=policy,
            control=self._control(),
            max_steps=most if given["max_steps"] is None else min(given["max_steps"], most),
            throw=self.throw,
            savings=list(map(self._saving, self.subs, self.save_states)),
            dense=self._polynomials(),
            directions=[
                *(events.directions[i] for i in events.located),
                *(x.direction for x in self.triggers),
            ],
            events=events.located,
            resets=resets,
            timetable=self._timetable(params),
            max_triggers=self.extras.max_triggers,
            poll=self._poll(polled),
            check=self._check(),
            rest=self._rest(),
            report=self._report[0] if self._report[1] else None,
            refines=stepper.refines,
            counts_substeps=self.counts_substeps,
            both_slopes=stepper.both_slopes(self.params),
            grid=self._grid(params),
        )
        controller = given["stepsize_controller"]
        searches = (
            given["dt0"] is None
            and isinstance(controller, AdaptiveDegreeController)
            and not self.resumes
        )
        others = FixedInputs(
            t1=given["t1"].astype(dtype),
            first=None if searches else jnp.asarray(start.tnext, dtype),
            ts=[jnp.zeros(0, dtype) if x.ts is None else x.ts.astype(dtype) for x in self.subs],
            policy=arrays,
            accuracy=stepper.accuracy,
            control=self._control_state,
            polled=polled,
            halted=jnp.asarray(start.result != RESULTS.successful),
            resumed=self._resumed(),
            params=self.params,
            low=None if self.extras.y0_low is None else self.layout.flatten(self.extras.y0_low),
        )
        return (
            problem,
            Inputs(given["t0"].astype(dtype), self.layout.flatten(start.y), params),
            others,
        )
