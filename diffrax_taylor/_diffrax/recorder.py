"""Runs the triggers around each step of diffrax's loop.

Before a step, its crossings are found and written to the record, and a reset cuts it short. They
count only once the step has been kept.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._backends.engine import Scalar, Table, Vector
from .._compiler.kernel import Form
from .._stepping.advance import follow
from .._stepping.collapse import Status
from .._stepping.control import choose, row, when
from .._stepping.plan import Count, Flag, Plan, Setting
from .._stepping.step import look_ahead, replan
from .._stepping.triggers import Series, Sides, next_crossing, sides_after_reset, sides_at_start
from .inlined import Inlined, InlinedState
from .private import LoopState
from .triggers import Trigger

# A trigger that fires twice within so many of the shortest steps cannot tell its crossings apart.
_PILE_UP = 64
_MAX_SEARCHES = 1 << 14  # In one step, whose polynomials have far fewer roots.


class Record(NamedTuple):
    ts: Float[Array, " max_triggers"]
    ys: Float[Array, "max_triggers state"]
    triggers: Int[Array, " max_triggers"]


class Watch(NamedTuple):
    """What the triggers carry from step to step."""

    sides: Sides
    last: Float[Array, " triggers"]  # When each one last fired.
    total: Count  # Of the crossings so far.
    reset: Count  # The trigger whose reset ends the step, or has just been made; else −1.
    status: Count
    pause: Flag  # The next step has no length.


class _Search(NamedTuple):
    watch: Watch
    tau: Scalar
    searches: Count


@dataclasses.dataclass(frozen=True)
class Recorder:
    solver: Inlined
    triggers: Sequence[Trigger]
    capacity: int
    end: Array
    new_state: Callable[[Count, Array, PyTree], PyTree]  # Of a trigger's place, t and y.
    ends_solve: Callable[[LoopState], Flag]  # Whether a reset has changed an event's sign.

    def start(self) -> tuple[Watch, Record]:
        layout, count, zero = self.solver.stepper.layout, len(self.triggers), jnp.int32(0)
        sides, last = (jnp.full(count, x, layout.dtype) for x in (0, -np.inf))
        ts, ys = (jnp.zeros((self.capacity, *s), layout.dtype) for s in ((), (layout.size,)))
        watch = Watch(sides, last, zero, zero - 1, zero, jnp.array(False))
        return watch, Record(ts, ys, jnp.zeros(self.capacity, np.int32))

    def _refresh(
        self, setting: Setting, t0: Scalar, t1: Scalar, y: Vector, inner: InlinedState, watch: Watch
    ) -> tuple[InlinedState, Watch, Scalar]:
        """Expand at the step's start, if the last step did not."""
        state, yes = inner.state, jnp.array(True)
        moved = (watch.reset >= 0) | (state.plan.t != t0) | jnp.any(state.y != y)

        def expand() -> tuple[InlinedState, Watch, Scalar]:
            assert inner.series is not None
            plan, tables = replan(setting, t0, t0, y, state.plan, yes, yes)
            series = Series.of(tables)
            sides, pressed = sides_after_reset(inner.series, series, plan, watch.sides, watch.reset)
            sides = jnp.where(watch.reset >= 0, sides, watch.sides)
            status = jnp.where(pressed, Status.PILED_UP.value, watch.status)
            fresh = state._replace(plan=plan, y=y, compensation=jnp.zeros_like(y))
            fresh = fresh._replace(lookahead=look_ahead(setting, plan, tables.y, plan.target))
            new = inner._replace(state=fresh, table=tables.y, series=series)
            return (
                new,
                watch._replace(sides=sides, status=status),
                setting.representable(plan.target),
            )

        inner, watch, t1 = when(moved, expand, (inner, watch, t1))
        assert inner.series is not None
        sides = watch.sides
        sides = when(
            jnp.any(sides == 0),
            functools.partial(sides_at_start, inner.series, inner.state.plan, sides),
            sides,
        )
        return inner, watch._replace(sides=sides, reset=jnp.int32(-1)), t1

    def _fire(self, plan: Plan, watch: Watch, index: Count, t: Scalar) -> tuple[Watch, Flag]:
        """Change a trigger's side. Gives whether the crossing is one to record."""
        own, stepper = np.arange(len(self.triggers), dtype=np.int32) == index, self.solver.stepper
        ignored = np.array([{True: 1, False: -1, None: 0}[x.direction] for x in self.triggers])
        resets = np.array([x.reset is not None for x in self.triggers])
        fires = own & (watch.sides != ignored.astype(t.dtype))
        shortest = (
            2 * float(jnp.finfo(stepper.time).eps) * jnp.maximum(jnp.abs(t), 1e-3 * plan.scale)
        )
        piled = jnp.any(fires & resets & (t - watch.last <= _PILE_UP * shortest))
        full = jnp.any(fires) & (watch.total >= self.capacity)
        status = jnp.where(
            piled, Status.PILED_UP.value, jnp.where(full, Status.RECORD_FULL.value, watch.status)
        )
        records = jnp.any(fires) & ~full
        return watch._replace(
            sides=jnp.where(own, -watch.sides, watch.sides),
            last=jnp.where(fires, t, watch.last),
            total=watch.total + records,
            reset=jnp.where(records & jnp.any(fires & resets), index, -1),
            status=status,
        ), records

    def _search(
        self, inner: InlinedState, watch: Watch, record: Record, t1: Scalar
    ) -> tuple[Watch, Record, Scalar]:
        """Record the crossings up to t1, or up to one that ends the step. Gives the step's end."""
        plan, series, table = inner.state.plan, inner.series, inner.table
        assert series is not None and table is not None
        limits = jnp.finfo(self.solver.stepper.time)
        reach, resolution = (
            (t1 - plan.t) / plan.scale,
            2 * limits.eps * jnp.abs(plan.t) / plan.scale,
        )

        def going(search: _Search) -> Flag:
            free = (search.watch.reset < 0) & (search.watch.status == Status.FINE.value)
            return free & (search.tau < reach) & (search.searches < _MAX_SEARCHES)

        def one(carry: tuple[_Search, Record]) -> tuple[_Search, Record]:
            search, record = carry
            found = next_crossing(series, plan, search.watch.sides, search.tau, reach, resolution)
            t = jnp.minimum(plan.t + found.tau * plan.scale, t1)
            watch, records = self._fire(plan, search.watch, found.trigger, t)
            y = when(records, lambda: _state_at(plan, table, t), inner.state.y)
            place, records = search.watch.total, records & going(search)
            put: Any = eqxi.buffer_at_set  # Its annotations leave out a traced `pred`.
            entry = zip(record, (t, y, found.trigger), strict=True)
            record = Record(*(put(old, place, new, pred=records) for old, new in entry))
            return _Search(watch, found.tau, search.searches + 1), record

        start = _Search(watch, jnp.zeros_like(t1), jnp.int32(0)), record
        search, record = eqxi.while_loop(
            lambda x: going(x[0]), one, start, buffers=lambda x: x[1], kind="lax"
        )
        end = jnp.minimum(plan.t + search.tau * plan.scale, t1)
        return search.watch, record, jnp.where(search.tau < reach, end, t1)

    def _shorten(self, setting: Setting, inner: InlinedState, t1: Scalar) -> InlinedState:
        assert inner.state.lookahead is not None and inner.table is not None
        ahead = functools.partial(look_ahead, setting, inner.state.plan, inner.table, t1)
        lookahead = when(t1 != inner.state.lookahead.t1, ahead, inner.state.lookahead)
        return inner._replace(state=inner.state._replace(lookahead=lookahead))

    def around(
        self, body: Callable[[LoopState], LoopState], state: LoopState, watch: Watch, record: Record
    ) -> tuple[LoopState, Watch, Record]:
        """One pass of diffrax's loop, with the triggers."""
        stepper, time = self.solver.stepper, self.solver.stepper.time
        layout, run = stepper.layout, functools.partial(stepper.run, nested=self.solver.nested)
        t0, t1 = (jnp.asarray(t, layout.dtype) for t in (state.tprev, state.tnext))
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            inner, watch, t1 = run(
                self._refresh, t0, t1, layout.flatten(state.y), state.solver_state, watch
            )
            t1 = jnp.minimum(jnp.minimum(t1, self.end), jnp.maximum(inner.state.plan.stop, t0))
            t1 = jnp.where(watch.pause | (watch.status != Status.FINE.value), t0, t1)
            found, record, t1 = self._search(inner, watch, record, t1)
            t1 = t1.astype(time)
            inner = run(self._shorten, inner, t1.astype(layout.dtype))
        new = body(dataclasses.replace(state, solver_state=inner, tnext=t1))
        watch = choose(jnp.greater(new.num_accepted_steps, state.num_accepted_steps), found, watch)
        going = new.result == RESULTS.successful
        watch = watch._replace(pause=jnp.array(False), status=jnp.where(going, watch.status, 0))
        if any(trigger.reset for trigger in self.triggers):
            due = going & (watch.reset >= 0)
            y = when(due, lambda: self.new_state(watch.reset, jnp.asarray(new.tprev), new.y), new.y)
            new = dataclasses.replace(new, y=y)
            # diffrax looks at events only after a step.
            watch = watch._replace(pause=due & self.ends_solve(new))
        full = watch.status == Status.RECORD_FULL.value
        failure = RESULTS.where(full, RESULTS.max_steps_reached, RESULTS.dt_min_reached)
        result = RESULTS.where(watch.status == Status.FINE.value, new.result, failure)
        return dataclasses.replace(new, result=result), watch, record


def _state_at(plan: Plan, table: Table, t: Scalar) -> Vector:
    return row(table, 0) + follow(Form.PORTABLE, plan, table, t - plan.t).increment
