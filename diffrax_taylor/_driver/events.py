"""The events that end a solve, and the resets that change its state."""

import functools

import jax.numpy as jnp
import numpy as np

from .._methods.implicit import lost
from .._methods.method import Expansion
from .._methods.planning import off_surface
from .._stepping.collapse import Status
from .._stepping.control import choose, row, set_row, when
from .._stepping.plan import Flag
from .integration import Integration
from .state import EventSite, IntegratorCarry, IntegratorState, Pass, Phase
from .watch import Ending, first_of


def ended(state: IntegratorState, condition: Flag, status: Status) -> IntegratorState:
    """End the solve with this status if the condition holds, unless it has ended already."""
    ends = condition & (state.status == Status.FINE.value)
    return state._replace(status=jnp.where(ends, np.int32(status), state.status))


def _poll(run: Integration, state: IntegratorState, ahead: Expansion) -> IntegratorState:
    """Look at the events that are not located, as diffrax does after each step.

    A DAE has no slope but that of the polynomial `ahead`.
    """
    assert run.problem.poll is not None
    at = state.at
    slope = row(ahead.table, 1) / ahead.plan.scale
    if (implicit := ahead.plan.implicit) is not None:
        slope = jnp.where(implicit.degrees.is_self_starting, np.inf, slope)
    event, polled = run.problem.poll(run.given.params, at.plan.t, at.y, slope, state.polled)
    new = ended(state, event >= 0, Status.EVENT)
    event = jnp.where(new.status != state.status, event, state.event)
    return new._replace(event=event, polled=polled)


def at_consistent_start(run: Integration, state: IntegratorState) -> IntegratorState:
    """Poll the events at a DAE's first state. diffrax has seen only the guess."""
    ahead = state.at.expansion
    return _poll(run, state._replace(polled=_poll(run, state, ahead).polled), ahead)


def after_step(
    run: Integration,
    state: IntegratorState,
    this: Pass,
    ending: Ending,
    moves: Flag,
    ends_step: Flag,
) -> IntegratorState:
    """Note a located event that has ended the solve, and poll the others at the end of a step."""
    numbers = run.problem.events
    if numbers:
        crossed = moves & (state.status == Status.EVENT.value)
        place = jnp.clip(first_of(ending.fires), 0, len(numbers) - 1)
        state = state._replace(
            event=jnp.where(crossed, jnp.asarray(numbers, np.int32)[place], state.event),
            event_site=jnp.where(crossed, np.int32(EventSite.CROSSING), state.event_site),
        )
    if run.problem.poll:
        state = choose(ends_step, _poll(run, state, this.attempt.end), state)
    return state


def _next_reset(
    run: Integration, carry: IntegratorCarry, this: Pass, active: Flag
) -> IntegratorCarry:
    """Apply the next reset in the queue, if there is one."""
    state, outputs, tape = carry
    at = state.at
    t = at.plan.t
    number, queue = state.queue.next_reset(run.upcoming(state), t)
    is_running = active & ~state.is_in(Phase.UNSTARTED) & (state.status == Status.FINE.value)
    resets = is_running & (number >= 0)
    reset = functools.partial(run.problem.reset, run.inputs.params, number, t)
    y = when(resets, lambda: reset(at.y), at.y)

    # The start after an earlier reset may have moved a DAE's algebraic variables.
    before = choose(resets & this.follows_reset, at.y, state.writer_state.y)
    writer_state, tape = run.writer.reset(
        state.writer_state._replace(y=before), tape, number, t, y, resets
    )
    plan = off_surface(at.plan.without_end(t), resets)
    if (implicit := plan.implicit) is not None:
        flush_threshold = run.given.accuracy.tolerance.flush_threshold(run.problem.layout)
        record = lost.after_reset(implicit.lost, reset, (at.y, y), flush_threshold, resets)
        plan = plan._replace(implicit=implicit._replace(lost=record))
    new = state._replace(
        at=at.with_plan(plan)._replace(y=y, compensation=jnp.zeros_like(y)),
        phase=jnp.int32(Phase.RESET),
        controller=state.controller._replace(t1=t),
        queue=queue,
    )
    state = choose(resets, new, state)._replace(writer_state=writer_state)
    return IntegratorCarry(state, outputs, tape)


def _after_last_reset(run: Integration, carry: IntegratorCarry, active: Flag) -> IntegratorCarry:
    """Give the triggers their new sides, and end the solve if a reset has set off an event."""
    state, outputs, tape = carry
    problem = run.problem
    at = state.at

    def look() -> IntegratorState:
        watch, trigger, pressed = run.watcher.after_reset(state.watch, at.expansion)
        event = jnp.asarray([*problem.events, -1], np.int32)[trigger]
        new = ended(state._replace(watch=watch, event=event), event >= 0, Status.EVENT)
        new = ended(new, pressed, Status.PILED_UP)
        new = _poll(run, new, at.expansion) if problem.poll else new
        is_set_off = new.status == Status.EVENT.value
        return new._replace(
            event_site=jnp.where(is_set_off, np.int32(EventSite.RESET), new.event_site)
        )

    state = when(active, look, state)
    if problem.records > problem.max_triggers:
        ends = active & (state.event_site == EventSite.RESET.value)
        none = jnp.int32(-1)
        slot = jnp.int32(problem.max_triggers)
        _, tape = run.writer.crossing(
            state.writer_state, tape, trigger=none, column=none, slot=slot, active=ends
        )
        records = set_row(outputs.records, slot, jnp.append(at.plan.t, at.y), ends)
        outputs = outputs._replace(records=records)
    return IntegratorCarry(state, outputs, tape)


def apply_resets(
    run: Integration, carry: IntegratorCarry, this: Pass, active: Flag
) -> IntegratorCarry:
    """A pass applies one reset, and a start follows each. After the last, the triggers go on."""
    carry = _next_reset(run, carry, this, active)
    state = carry.state
    was_last = this.follows_reset & ~state.is_in(Phase.RESET)
    return _after_last_reset(run, carry, was_last & (state.status == Status.FINE.value))
