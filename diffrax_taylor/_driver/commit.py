"""Commits a pass: keeps its polynomial, saves the times that it covers, and then takes its events.

A crossing of a trigger may cut the polynomial short, so keeping it includes the search for those.
"""

import functools

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Vector
from .._methods.explicit.advance import follow
from .._methods.planning import off_surface
from .._stepping.collapse import Status
from .._stepping.control import choose, row, set_row, when
from .._stepping.plan import Flag
from . import events, saving
from .integration import Integration
from .problem import Buffers, WriterState
from .saving import Saved
from .state import IntegratorCarry, IntegratorState, Mode, Pass, PassOutcome, Phase
from .tape import Format
from .watch import Ending, Kept, Log


def waits_for_reset(run: Integration, state: IntegratorState, t: Scalar) -> Flag:
    """Whether a scheduled reset comes before the saved times at t. None does after the end."""
    upcoming = run.upcoming(state)
    return upcoming.before_saving & (upcoming.t <= t) & (state.status == Status.FINE.value)


def _kept(run: Integration, state: IntegratorState, this: Pass) -> tuple[Kept, Flag]:
    """The polynomial to commit, and whether dense output has no room for it that it must have."""
    tried = this.attempt
    advances = this.has(PassOutcome.ADVANCES)
    saves = this.has(PassOutcome.SAVES)
    upcoming = run.upcoming(state)
    saves_now = saves & ~waits_for_reset(run, state, tried.t1)
    room = run.problem.dense
    fits = ~advances | (state.polynomials < room) if room else jnp.array(True)
    overflows = ~fits & (not run.problem.one_step)
    step = Kept(
        plan=choose(saves, tried.end.plan, tried.along.plan),
        table=tried.along.table,
        series=tried.along.series,
        t1=tried.t1,
        tried=tried,
        slot=jnp.where(advances & fits & bool(room), state.polynomials, -1),
        active=(advances & ~overflows) | saves,
        upcoming=upcoming._replace(until=jnp.where(saves_now, upcoming.t, upcoming.until)),
    )
    return step, overflows


def _keep_dense(
    run: Integration, outputs: Buffers, writer_state: WriterState, step: Kept
) -> Buffers:
    entry = run.writer.step_entry(
        writer_state, step.plan, step.t1, step.t1, step.tried.progress.longest
    )
    new = {
        "starts": jnp.append(writer_state.t, writer_state.y),
        "tables": step.table[: outputs.tables.shape[1]],
        "scales": entry.scale,
        "degrees": entry.degree.astype(entry.scale.dtype),
        "substeps": Format(run.problem, of_dense=True).flatten(entry),
    }
    slot = jnp.maximum(step.slot, 0)
    return outputs._replace(
        **{k: set_row(getattr(outputs, k), slot, x, step.slot >= 0) for k, x in new.items()}
    )


def _record(
    run: Integration, carry: IntegratorCarry, step: Kept, moves: Flag
) -> tuple[IntegratorCarry, Ending]:
    """Write the polynomial and its crossings to the tape and the outputs, and say where it ends."""
    state, outputs, tape = carry
    y = row(step.table, 0) if run.problem.has_mass else state.at.y
    writer_state, tape = run.writer.enter(
        state.writer_state,
        tape,
        step.plan,
        y,
        longest=state.at.progress.longest,
        first=state.is_in(Phase.UNSTARTED),
        active=step.active,
    )
    if run.problem.dense:
        outputs = _keep_dense(run, outputs, writer_state, step)
    log = Log(
        watch=state.watch,
        writer_state=writer_state,
        tape=tape,
        records=outputs.records,
        fired=outputs.fired,
    )
    log, ending = run.watcher.follow(log, step, moves)
    state = state._replace(watch=log.watch, writer_state=log.writer_state)
    outputs = outputs._replace(records=log.records, fired=log.fired)
    return IntegratorCarry(state, outputs, log.tape), ending


def _moved(
    run: Integration, state: IntegratorState, this: Pass, step: Kept, ending: Ending
) -> tuple[IntegratorState, Flag]:
    """The state at the polynomial's ending, and whether the controller's step ends there too."""
    controller = state.controller
    tried = this.attempt
    ends_early = ending.cut | (ending.status != Status.FINE.value)
    status = jnp.where(ends_early, ending.status, tried.status)
    waiting = ending.fires & run.watcher.resets
    ends_step = (ending.t >= controller.goal) | jnp.any(waiting) | (status != Status.FINE.value)

    jumps = ends_step & ~ending.cut & (controller.made_jump | (controller.t0 > ending.t))
    t = jnp.where(jumps, jnp.maximum(controller.t0, ending.t), ending.t)
    plan = choose(ending.cut, step.plan, tried.end.plan)
    leaves_plan = ending.cut | jumps | state.queue.unsaved
    plan = choose(leaves_plan, off_surface(plan.without_end(t), jumps), plan)
    # After substeps, the next step is one that was sized without this plan.
    after_substeps = ends_step & this.is_in(Mode.SUBSTEP) & ~plan.is_implicit
    stale = leaves_plan | tried.outdated | after_substeps
    at = state.at.with_plan(plan)._replace(
        y=ending.y,
        compensation=jnp.where(stale, 0, tried.compensation),
        progress=tried.progress,
    )
    moved = state._replace(
        at=at,
        phase=jnp.where(stale, np.int32(Phase.STALE), state.phase),
        status=status,
        controller=controller._replace(goal=jnp.where(ends_step, t, controller.goal)),
        queue=state.queue._replace(waiting=waiting),
        polynomials=state.polynomials + 1,
    )
    return moved, ends_step


def _save(
    run: Integration, carry: IntegratorCarry, step: Kept, ending: Ending, ends_step: Flag
) -> IntegratorCarry:
    """Save the given times up to the ending, and the ending itself if steps are saved."""
    state, outputs, tape = carry
    params = run.given.params
    last = jnp.where(step.active, ending.until, -np.inf)
    if state.first is not None:
        at_start = step.active & (ending.t == run.inputs.t0)
        state = state._replace(first=choose(at_start, ending.y, state.first))

    def value(t: Scalar) -> Vector:
        increment = follow(run.form, step.plan, step.table, t - step.plan.t).increment
        return choose(step.t1 > step.plan.t, row(step.table, 0) + increment, ending.y)

    results = []
    for i, (rule, ts) in enumerate(zip(run.problem.savings, run.given.ts, strict=True)):
        saved = Saved(outputs.times[i], outputs.saved[i], *state.saved[i])
        saved = saving.save_times(rule, params, saved, ts, value, last)
        if rule.steps:
            active = ends_step & (state.controller.accepted % rule.steps == 0)
            saved = saving.put(rule, params, saved, ending.t, ending.y, active)
        results.append(saved)
    state = state._replace(saved=[(x.filled, x.passed) for x in results])
    outputs = outputs._replace(times=[x.times for x in results], saved=[x.values for x in results])
    return IntegratorCarry(state, outputs, tape)


def commit(run: Integration, carry: IntegratorCarry, this: Pass) -> IntegratorCarry:
    problem = run.problem
    step, overflows = _kept(run, carry.state, this)
    moves = step.active & this.has(PassOutcome.ADVANCES)
    if problem.timetable and problem.directions:
        watch = carry.state.watch
        resets_at_once = this.is_first_start & step.scheduled
        prepare = functools.partial(run.watcher.before_any_step, watch, this.attempt.end)
        carry = carry._replace(
            state=carry.state._replace(watch=when(resets_at_once, prepare, watch))
        )

    # Keep.
    carry, ending = _record(run, carry, step, moves)
    state = carry.state
    if problem.timetable:
        unsaved = step.upcoming.before_saving & (step.upcoming.t <= ending.t)
        unsaved = jnp.where(step.active, unsaved, state.queue.unsaved)
        state = state._replace(queue=state.queue._replace(unsaved=unsaved))
    moved, ends_step = _moved(run, state, this, step, ending)
    state = choose(moves, moved, state)
    ends_step &= moves

    # Save. Where a scheduled reset comes first, the start after it saves the step's end.
    saves_end = ends_step
    if problem.timetable:
        is_owed = this.has(PassOutcome.SAVES) & (ending.t > run.inputs.t0)
        saves_end = (ends_step & ~state.queue.unsaved) | is_owed
    carry = _save(run, carry._replace(state=state), step, ending, saves_end)

    # Take the events.
    state = events.after_step(run, carry.state, this, ending, moves, ends_step)
    return carry._replace(state=events.ended(state, overflows, Status.TOO_MANY_STEPS))
