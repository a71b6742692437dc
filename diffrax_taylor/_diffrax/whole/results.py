"""Restates what the integrator gives as the final state of diffrax's loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import Array, lax

from ..._driver.problem import Accuracy, Buffers, Problem, Summary
from ..._stepping.collapse import Status
from ..._stepping.control import when
from ..dense.interpolation import Polynomial, WidePolynomial
from ..dense.sources import MAX_IN_ALL, Model, TapedStep, without_keys
from ..precision import LowPart
from ..private import LoopState
from ..steps.stepper import SolverState, as_result
from ..terms import direction_of
from ..triggers import TriggerHistory
from .failures import CAUSES, cause_of, raise_with_place
from .request import Request, is_sub


@dataclasses.dataclass(frozen=True)
class Finished:
    request: Request
    problem: Problem
    accuracy: Accuracy
    outputs: Buffers
    summary: Summary

    @property
    def _direction(self) -> Array:
        return direction_of(self.request.given["terms"]).astype(self.request.time)

    def _result(self) -> RESULTS:
        status = self.summary.status
        start = self.request.start.result
        result = as_result(self._checked_status())
        for code, known in (
            (Status.STIFF, RESULTS.max_steps_reached),
            (Status.RECORD_FULL, RESULTS.max_steps_reached),
            (Status.EVENT, RESULTS.event_occurred),
            (
                Status.HALTED,
                RESULTS.where(start == RESULTS.successful, self.summary.control[1], start),
            ),
        ):
            result = RESULTS.where(status == code.value, known, result)
        return result

    def _checked_status(self) -> Array:
        """Natively a failed `error_if` only ends the solve. Calling the field there raises it."""
        stepper = self.request.stepper
        status = self.summary.status
        if not stepper.expander.field.raises:
            return status
        t, y = self.summary.t, self.summary.state.y
        slope = when(
            status == Status.NOT_FINITE.value,
            lambda: stepper.function(t, y).slope,
            jnp.zeros_like(y),
        )
        return jnp.where(jnp.any(jnp.isnan(slope)), Status.NOT_FINITE.value, status)

    def _save_states(self) -> Any:
        request = self.request
        states = []
        for old, times, values in zip(
            request.save_states, self.outputs.times, self.outputs.saved, strict=True
        ):
            # diffrax multiplies the times by their direction, and wants its padding positive then.
            ts = jnp.where(times < np.inf, times.astype(request.time), self._direction * np.inf)
            states.append(
                dataclasses.replace(old, ts=ts, ys=request.saved_layout(old).unflatten(values))
            )
        return jax.tree.structure(request.given["saveat"].subs, is_leaf=is_sub).unflatten(states)

    def _dense(self) -> dict[str, Any]:
        request = self.request
        problem = self.problem
        outputs = self.outputs
        count = self.summary.polynomials
        starts = lax.stop_gradient(outputs.starts[:, 0])
        # A knot moves with the switch or the reset at it, which a field that reads this needs.
        ts = (
            jnp.append(outputs.starts[:, 0], np.inf)
            .at[count]
            .set(self.summary.t)
            .astype(request.time)
        )
        tables = request.layout.unflatten(outputs.tables)
        raw = list(map(without_keys, request.stepper.closed_over))
        kept = (
            self.accuracy,
            raw if sum(x.size for x in raw) * problem.dense <= MAX_IN_ALL else None,
        )
        accuracies, parameters = jax.tree.map(lambda x: lax.broadcast(x, (problem.dense,)), kept)
        model = Model(problem, problem, request.stepper.prepared)
        low = self.summary.low
        infos: dict[str, Any] = {
            "first": Polynomial(tables, outputs.scales, outputs.degrees),
            "source": TapedStep(
                outputs.substeps,
                outputs.starts,
                accuracies,
                parameters,
                model,
                low and low.substeps,
            ),
        }
        if low is not None:
            parts = (
                (outputs.tables, low.tables),
                (starts, low.starts[:, 0]),
                (outputs.scales, low.scales),
            )
            infos["wide"] = WidePolynomial(*(lax.stop_gradient(jnp.stack(x, -1)) for x in parts))
        return {"dense_ts": ts, "dense_infos": infos, "dense_save_index": count}

    def _solver_state(self) -> Any:
        stepper = self.request.stepper
        old = self.request.start.solver_state
        if not (self.request.given["saveat"].solver_state and stepper.fits(old)):
            return old
        return SolverState(stepper.packing.flatten(self.summary.state), self.summary.table)

    def _event_mask(self) -> Any:
        masks, tree = jax.tree.flatten(self.request.start.event_mask)
        return tree.unflatten([(self.summary.event == i) | mask for i, mask in enumerate(masks)])

    def _low_part(self, low: Buffers) -> LowPart:
        request = self.request
        tree = jax.tree.structure(request.given["saveat"].subs, is_leaf=is_sub)
        layouts = map(request.saved_layout, request.save_states)
        ys = [layout.unflatten(x) for layout, x in zip(layouts, low.saved, strict=True)]
        history = self._history(low) if request.triggers else None
        if history:
            history = history._replace(ts=jnp.where(low.fired >= 0, history.ts, 0))
        ts = [x * self._direction for x in low.times]
        return lax.stop_gradient(LowPart(tree.unflatten(ts), tree.unflatten(ys), history))

    def _history(self, outputs: Buffers) -> TriggerHistory:
        fired = outputs.fired
        rows = outputs.records[: self.problem.max_triggers]
        ts = jnp.where(fired >= 0, rows[:, 0].astype(self.request.time) * self._direction, np.inf)
        index = jnp.asarray([*self.request.places, -1], np.int32)[fired]
        return TriggerHistory(
            ts=ts,
            ys=self.request.layout.unflatten(rows[:, 1:]),
            index=index,
            count=self.summary.recorded.astype(int),
        )

    def final(self) -> tuple[LoopState, dict[str, Any]]:
        """The state, and the solution's further statistics."""
        request = self.request
        summary = self.summary
        result = self._result()
        cause = cause_of(summary.status)
        implicit = summary.state.plan.implicit
        if request.throw:
            result = cause.error_if(result, cause != CAUSES.none)
        if request.throw and implicit is not None:
            place = self._checked_status(), summary.t * self._direction.astype(summary.t.dtype)
            result = raise_with_place(result, request.layout, *place, implicit.limiting)
        steps = summary.steps.astype(int)
        accepted = summary.accepted.astype(int)
        state = dataclasses.replace(
            request.start,
            made_jump=summary.made_jump,
            solver_state=self._solver_state(),
            controller_state=summary.control[0],
            progress_meter_state=summary.control[2],
            result=result,
            num_steps=steps,
            num_accepted_steps=accepted,
            num_rejected_steps=steps - accepted,
            save_state=self._save_states(),
            event_mask=self._event_mask(),
            **self._dense() if self.problem.dense else {},
        )
        stats: dict[str, Any] = {"cause": cause, "num_switches": summary.switches.astype(int)}
        if implicit is not None:
            stats["limiting_variable"] = implicit.limiting.astype(int)
            stats["num_newton_iterations"] = implicit.effort.iterations.astype(int)
            stats["num_factorisations"] = implicit.effort.factorisations.astype(int)
        if request.triggers:
            stats["triggers"] = self._history(self.outputs)
        if summary.low is not None:
            stats["low"] = self._low_part(summary.low)
        return state, stats
