"""One run of the integrator: what stays fixed in it, and the states that it starts and ends in."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, zero_table
from .._compiler.kernel import Form
from .._methods.method import Expansion, Position
from .._methods.planning import Search, off_surface
from .._methods.stiffness import StiffSpell
from .._stepping import collapse
from .._stepping.collapse import Status
from .._stepping.control import choose
from .._stepping.plan import StepContext, blank_plan
from .._switches.triggers import Series
from .event_queue import EventQueue
from .problem import EndState, FixedInputs, Inputs, Problem, Scheduled
from .state import ControllerState, EventSite, IntegratorState, Phase
from .tape import Format
from .tape_writer import Writer
from .watch import Watcher


@dataclasses.dataclass(frozen=True)
class Integration:
    """`form` is that of the loop. Where the loop is in XLA, each step may still be a kernel."""

    problem: Problem
    form: Form
    inputs: Inputs
    given: FixedInputs

    @functools.cached_property
    def context(self) -> StepContext:
        return self.problem.context(self.form, self.given.policy, self.inputs.params)

    @functools.cached_property
    def writer(self) -> Writer:
        return Writer(Format(self.problem))

    @functools.cached_property
    def watcher(self) -> Watcher:
        return Watcher(
            problem=self.problem,
            context=self.context,
            writer=self.writer,
            t1=self.given.t1,
            accuracy=self.given.accuracy,
        )

    def upcoming(self, state: IntegratorState) -> Scheduled:
        return state.queue.upcoming(self.problem, self.inputs.params)

    def _first_position(self, length: Scalar) -> Position:
        """The start, with a plan for a step of this length but with no polynomial."""
        context = self.context
        t0, y0, _ = self.inputs
        rows = context.expander.rows
        plan = blank_plan(context.policy, context.field, context.policy.first_degree(y0), length)
        triggers = jnp.zeros((rows, context.field.triggers), y0.dtype)
        expansion = Expansion(
            plan=plan.without_end(t0),
            table=zero_table(rows, y0).at[0].set(y0),
            series=Series(table=triggers, noise=triggers[0]),
        )
        return Position(
            expansion=expansion,
            y=y0,
            compensation=jnp.zeros_like(y0),
            progress=collapse.no_progress(y0.dtype),
        )

    def first_state(self) -> IntegratorState:
        given = self.given
        t0, y0, _ = self.inputs
        zero = jnp.int32(0)
        span = jnp.where(jnp.isfinite(given.t1), given.t1 - t0, 1)
        t1 = t0 if given.first is None else given.first
        length = jnp.where(t1 > t0, t1 - t0, jnp.where(span > 0, span, 1))
        searches = (given.first is None) & (span > 0) & ~given.halted
        searches &= not self.problem.has_mass  # A consistent start finds its own scale.
        controller = ControllerState(
            goal=t0,
            t0=t0,
            t1=t1,
            made_jump=jnp.array(False),
            state=given.control,
            steps=zero,
            accepted=zero,
            substeps=zero,
        )
        state = IntegratorState(
            at=self._first_position(length),
            phase=jnp.int32(Phase.UNSTARTED),
            status=jnp.int32(Status.FINE),
            controller=controller,
            search=Search(scale=span, proposal=span, tries=zero, done=~searches),
            spell=StiffSpell(steps=zero, length=length),
            queue=EventQueue.start(self.problem),
            watch=self.watcher.start(),
            polled=given.polled,
            event=jnp.int32(-1),
            event_site=jnp.int32(EventSite.END_OF_STEP),
            writer_state=self.writer.start(t0, y0),
            first=y0 if any(x.t0 for x in self.problem.savings) else None,
            saved=[(zero + x.t0, zero) for x in self.problem.savings],
            polynomials=zero,
        )
        return state if given.resumed is None else self._resumed(state, given.resumed)

    def _resumed(self, state: IntegratorState, old: EndState) -> IntegratorState:
        """The first state, with whatever still holds of the one that an earlier run left."""
        t0, y0, _ = self.inputs
        changed = jnp.any(old.y != y0)
        moved = changed | (old.plan.t != t0)
        at = state.at.with_plan(off_surface(old.plan, moved).without_end(t0))
        at = at._replace(compensation=jnp.where(moved, 0, old.compensation), progress=old.progress)

        # A controller with `jump_ts` goes on a few floats after the end of the last step.
        adjoins = jnp.abs(t0 - old.plan.t) <= 2 * self.context.resolution(t0)
        fresh = state.writer_state
        carried = choose(changed, old.writer_state._replace(t=t0, y=y0), old.writer_state)
        carried = carried._replace(
            until=fresh.until, special=fresh.special, switches=fresh.switches
        )
        state = state._replace(at=at, writer_state=choose(adjoins, carried, fresh))
        if (interval := self.given.interval) is None:
            return state

        signature = self.context.field.signature(self.context.params)
        stale = old.stale | moved | jnp.any(old.signature != signature) | (self.given.t1 <= t0)
        held = at.expansion._replace(plan=old.plan, table=interval.table)
        return state._replace(
            at=at._replace(expansion=choose(stale, at.expansion, held)),
            phase=jnp.where(stale, state.phase, np.int32(Phase.STEPPING)),
            controller=state.controller._replace(goal=jnp.where(interval.kept, self.given.t1, t0)),
        )

    def end_state(self, state: IntegratorState) -> EndState:
        at = state.at
        return EndState(
            plan=at.plan,
            stale=state.is_stale,
            y=at.y,
            compensation=at.compensation,
            progress=at.progress,
            writer_state=state.writer_state,
            signature=self.context.field.signature(self.context.params),
        )
