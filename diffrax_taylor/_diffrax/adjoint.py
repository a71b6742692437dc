"""The adjoint that runs a whole solve natively."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import Array, lax
from jaxtyping import PyTree

from .._compiler.ir import NotNativeError
from .._flow.forward import Problem
from .._flow.system import Model, Options
from .._jaxpr.closures import without_derivative
from .._stepping.collapse import Status
from .._stepping.layout import Layout
from .._stepping.plan import Count, Flag
from .inlined import Inlined
from .loop import OuterLoop, inner_loop
from .private import LoopState
from .recorder import Record, Recorder
from .resolving import MAX_STEPS, narrowest
from .sensitivity import Conditions, accuracy_of, with_derivatives
from .solver import AbstractTaylor
from .stepper import Stepper
from .terms import direction_of, flat_field
from .triggers import Trigger, TriggerHistory

# A derivative may move where the solution rests, and so take this many times its steps.
_MORE_STEPS = 16


class CAUSES(eqx.Enumeration):
    """Why a solve failed, where `diffrax.RESULTS` has no word for it."""

    none = ""
    chattering = (
        "The solution chatters on a switch. Only `AdaptiveTaylor` follows sliding motion, and only "
        "along one surface: sliding on two at once is not supported. Smooth one of the switches."
    )
    record_full = "The record of triggers is full. Raise `max_triggers`."
    piled_up = (
        "The crossings of a trigger pile up towards one time, as when a ball comes to rest. End "
        "the solve before then, with `t1` or an `event`."
    )


_CAUSE_OF = {
    Status.CHATTERING: CAUSES.chattering,
    Status.RECORD_FULL: CAUSES.record_full,
    Status.PILED_UP: CAUSES.piled_up,
}


class _Solved(NamedTuple):
    state: LoopState
    record: Record | None
    status: Count
    ended_at_root: Flag


@dataclasses.dataclass(frozen=True)
class _Solve:
    """One solve. `given` holds the arguments of diffrax's loop."""

    loop: Callable[..., Any]
    given: dict[str, Any]
    start: LoopState
    triggers: Sequence[Trigger]
    max_triggers: int

    def _users(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the user's time, as one of the solve's, which always runs forwards."""
        direction = direction_of(self.given["terms"])
        return lambda t, y, args: function(t * direction.astype(t.dtype), y, args)

    @functools.cached_property
    def _conditions(self) -> list[Callable[..., Array]]:
        return [self._users(trigger.condition) for trigger in self.triggers]

    @functools.cached_property
    def _resets(self) -> dict[int, Callable[..., PyTree]]:
        return {i: self._users(x.new_state) for i, x in enumerate(self.triggers) if x.reset}

    @functools.cached_property
    def _events(self) -> list[Callable[[Array, PyTree], Any]]:
        given = {
            k: v for k, v in self.given.items() if k not in ("args", "event", "progress_meter")
        }
        conds = (
            jax.tree.leaves(self.given["event"].cond_fn, is_leaf=callable)
            if self.given["event"]
            else []
        )
        return [lambda t, y, f=f: f(t, y, self.given["args"], **given) for f in conds]

    def _stepper(self) -> Stepper:
        terms, t0, args = (self.given[name] for name in ("terms", "t0", "args"))
        policy = getattr(self.start.solver_state, "policy", None)
        return Stepper.of(
            self.given["solver"], policy, terms, t0, self.start.y, args, self._conditions
        )

    def _recorder(self, solver: Inlined) -> Recorder:
        def new_state(index: Count, t: Array, y: PyTree) -> PyTree:
            number = jnp.sum(np.array(list(self._resets), np.int32) < index, dtype=jnp.int32)
            branches = [
                lambda t, y, f=f: f(t, y, self.given["args"]) for f in self._resets.values()
            ]
            return lax.switch(number, branches, t, y)

        def ends_solve(state: LoopState) -> Flag:
            changed = jnp.array(False)
            for event, old in zip(self._events, jax.tree.leaves(state.event_values), strict=True):
                new = jnp.asarray(event(jnp.asarray(state.tprev), state.y))
                changed |= new if new.dtype == bool else jnp.sign(new) != jnp.sign(old)
            return changed

        return Recorder(
            solver, self.triggers, self.max_triggers, self.given["t1"], new_state, ends_solve
        )

    def _run(self, stepper: Stepper, native: bool) -> _Solved:
        given, start, solver = self.given, self.start, Inlined(stepper, native)
        saveat, meter = given["saveat"], given["progress_meter"]
        if self.triggers:
            inner = solver.init(given["terms"], start.tprev, start.tnext, start.y, given["args"])
        else:
            subs = jax.tree.leaves(saveat.subs, is_leaf=lambda x: isinstance(x, diffrax.SubSaveAt))
            interpolates = saveat.dense or given["event"] or any(x.ts is not None for x in subs)
            inner = solver.unpack(start.solver_state, bool(interpolates or saveat.solver_state))
        recorder = self._recorder(solver) if self.triggers else None
        times = given["t0"], given["t1"]
        outer = OuterLoop(
            stepper.expander, native, recorder, meter, start.progress_meter_state, *times
        )
        state, _ = self.loop(
            **given | {"solver": solver, "progress_meter": diffrax.NoProgressMeter()},
            init_state=dataclasses.replace(start, solver_state=inner, progress_meter_state=None),
            inner_while_loop=inner_loop,
            outer_while_loop=outer,
        )
        assert outer.final is not None
        (last, watch, record), status = outer.final, state.solver_state.status
        at_root = jnp.any(jnp.array([False, *jax.tree.leaves(state.event_mask)]))
        if watch is not None and record is not None:
            used = np.arange(self.max_triggers) < watch.total
            pads = np.inf, np.inf, -1
            record = Record(
                *(jnp.where(used, x.T, pad).T for x, pad in zip(record, pads, strict=True))
            )
            status = jnp.where(watch.status == Status.FINE.value, status, watch.status)
        state = dataclasses.replace(
            state,
            solver_state=solver.pack(state.solver_state, start.solver_state),
            progress_meter_state=outer.meter_state,
            event_mask=last.event_mask,
        )
        if native and stepper.expander.field.raises:
            state = _raise_from_field(stepper, state)
        return _Solved(state, record, status, at_root)

    def values(self) -> _Solved:
        stepper = self._stepper()
        if stepper.expander.wants_native:
            try:
                stepper.expander.check_size()
                return self._run(stepper, native=True)
            except NotNativeError as error:
                if stepper.expander.error is None:  # Otherwise the step itself will report.
                    stepper.expander.report(error, loop_only=True)
        return self._run(stepper, native=False)

    def differentiable(self, solved: _Solved, throw: bool) -> tuple[LoopState, Record | None]:
        given, y0 = self.given, self.start.y
        t0, args, event, solver = given["t0"], given["args"], given["event"], given["solver"]
        layout = Layout.of(y0, t0.dtype)
        function = flat_field(given["terms"], args, layout, t0.dtype)
        values = jax.tree.leaves(self.start.event_values) if event and event.root_finder else []
        events = [i for i, x in enumerate(values) if jnp.result_type(x).kind == "f"]

        def flat(f: Callable[..., Any], *rest: Any) -> Callable[[Array, Array], Any]:
            return lambda t, y: f(t.astype(t0.dtype), layout.unflatten(y), *rest)

        conditions = [flat(self._events[i]) for i in events] + [
            flat(f, args) for f in self._conditions
        ]
        resets = {
            len(events) + i: lambda t, y, f=f: layout.flatten(flat(f, args)(t, y))
            for i, f in self._resets.items()
        }
        most = min(max(_MORE_STEPS * (given["max_steps"] or 2**30), MAX_STEPS), 2**31 - 2)
        options = Options(t0.dtype, narrowest(layout), solver.backend, solver.simplify, most, throw)
        z0, params = layout.flatten(y0), []
        state = jax.ShapeDtypeStruct(z0.shape, z0.dtype)
        model = Model(lambda t, y: function(t, y).slope, conditions, resets, state, options, params)
        accuracy = accuracy_of(given["stepsize_controller"], layout)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return with_derivatives(
                solved.state,
                solved.record,
                solved.ended_at_root,
                model=model,
                problem=Problem(t0.astype(z0.dtype), z0, z0[:0], z0[:0], accuracy, params),
                conditions=Conditions(events, [x.reset is not None for x in self.triggers]),
                layout=layout,
                **{name: given[name] for name in ("saveat", "t0", "t1", "args")},
            )


def _raise_from_field(stepper: Stepper, state: LoopState) -> LoopState:
    """Natively a failed `error_if` only ends the solve. Calling the field there raises it."""
    nonfinite: Any = RESULTS.nonfinite
    t, y = jnp.asarray(state.tprev, stepper.layout.dtype), stepper.layout.flatten(state.y)
    failed = eqxi.unvmap_any(state.result == nonfinite)
    slope = lax.cond(failed, lambda: stepper.function(t, y).slope, lambda: jnp.zeros_like(y))
    result = RESULTS.where(
        jnp.any(jnp.isnan(slope)) & (state.result == nonfinite), nonfinite, state.result
    )
    return dataclasses.replace(state, result=result)


def _native_solve(
    loop: Callable[..., Any],
    triggers: Sequence[Trigger],
    max_triggers: int,
    *,
    throw: bool,
    init_state: LoopState,
    passed_solver_state: bool,
    passed_controller_state: bool,
    **given: Any,
) -> tuple[LoopState, dict[str, Any]]:
    if not isinstance(given["solver"], AbstractTaylor):
        raise ValueError(
            "`TaylorAdjoint` runs `Taylor` and `AdaptiveTaylor`, not "
            f"`{type(given['solver']).__name__}`. Leave `adjoint` out, or change the solver."
        )
    solve = _Solve(loop, given, init_state, triggers, max_triggers)
    solved = without_derivative(solve.values)
    state, record = solve.differentiable(solved, throw)
    cause, failed = CAUSES.none, ~diffrax.is_okay(state.result)
    for status, known in _CAUSE_OF.items():
        cause = CAUSES.where(failed & (solved.status == status.value), known, cause)
    if throw:
        state = dataclasses.replace(
            state, result=cause.error_if(state.result, cause != CAUSES.none)
        )
    stats: dict[str, Any] = {"cause": cause}
    if record is not None:
        time, layout = given["t0"].dtype, Layout.of(init_state.y, given["t0"].dtype)
        ts = record.ts.astype(time) * direction_of(given["terms"]).astype(time)
        ts = jnp.where(record.triggers >= 0, ts, np.inf)
        count = jnp.sum(record.triggers >= 0)
        stats["triggers"] = TriggerHistory(ts, layout.unflatten(record.ys), record.triggers, count)
    return state, stats


class TaylorAdjoint(diffrax.AbstractAdjoint):
    """Runs a whole Taylor solve as one native call, with derivatives that meet the tolerance.

    ```python
    diffeqsolve(term, solver, ..., stepsize_controller=controller, adjoint=TaylorAdjoint())
    ```

    It gives the same values as diffrax's default adjoint, with either solver. Off the CPU it runs
    in XLA. Forward and reverse derivatives both work, to any order. They are those of the exact
    solution, found by steps of their own, so they are right even where the solution rests.
    """

    def loop(self, **kwargs: Any) -> Any:
        return _native_solve(self._loop, (), 0, **kwargs)


class TriggerAdjoint(diffrax.AbstractAdjoint):
    """`TaylorAdjoint`, for a solve with triggers."""

    triggers: tuple[Trigger, ...]
    max_triggers: int = eqx.field(static=True)

    def loop(self, **kwargs: Any) -> Any:
        return _native_solve(self._loop, self.triggers, self.max_triggers, **kwargs)
