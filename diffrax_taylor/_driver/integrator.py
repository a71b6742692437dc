"""The one loop that takes steps, whatever their method and whoever asks for them.

Each pass chooses a mode, has the step method make an attempt, and gives that one outcome.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._backends.engine import Scalar
from .._compiler.blanking import blank_from
from .._compiler.kernel import Form
from .._jaxpr.precision import epsilon
from .._methods.choice import method_for
from .._methods.explicit.method import is_imposed
from .._methods.method import Attempt, Expansion, StepRequest
from .._methods.planning import snapped
from .._methods.stiffness import EVERY, StiffSpell, is_stiff
from .._stepping.adaptive import AdaptiveDegree, StepProposal
from .._stepping.collapse import Status
from .._stepping.control import at_most, choose, when
from .._stepping.plan import Count, Flag, Plan, Policy
from . import events
from .commit import commit, waits_for_reset
from .integration import Integration
from .problem import Params
from .resumable import Standing
from .state import (
    ControllerState,
    IntegratorCarry,
    IntegratorState,
    Mode,
    Pass,
    PassOutcome,
    Phase,
)

END_ULPS = 100  # As in diffrax, a step that would end this near the end of the solve goes to it.
# The implicit substeps of one step, where they do not count as steps. This only ends a loop that
# gets nowhere.
MAX_SUBSTEPS = 1 << 14
# Stiffness may pass, so an explicit solve bears with it for about `_PATIENCE` seconds, or for one
# in `_PATIENT_SHARE` of its `max_steps` if that is less. It makes at least `_PATIENT_LOOKS` tests.
_PATIENCE = 0.05
_PATIENT_SHARE = 16
_PATIENT_LOOKS = 8
_REPORTS = 100  # A progress meter that calls Python moves about this many times.


def _spacing(t: Scalar) -> Scalar:
    """The distance from t to the next float, which is its power of two times the rounding error."""
    whole = np.dtype(f"i{t.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(t, whole) & np.array(np.inf, t.dtype).view(whole)
    return lax.bitcast_convert_type(exponent, t.dtype) * epsilon(t.dtype)


class Integrator(Integration):
    @property
    def _last_end(self) -> Scalar:
        """A step that would end after this time goes on to the end of the solve."""
        t1 = self.given.t1
        near = END_ULPS * _spacing(t1.astype(self.problem.time))
        return jnp.where(t1 < np.inf, t1 - near, np.inf)

    @property
    def _controls_substeps(self) -> bool:
        """An implicit step can fail, so its substeps are sized and rejected as steps are."""
        return bool(self.context.policy.stiff)

    def _going(self, state: IntegratorState) -> Flag:
        controller = state.controller
        t = state.at.plan.t
        may_step = (controller.steps < self.problem.max_steps) | state.is_in(Phase.RESET)
        if not (self._controls_substeps and self.problem.counts_substeps):
            may_step = (may_step | (t < controller.goal)) & (controller.substeps < MAX_SUBSTEPS)
        unfinished = state.is_in(Phase.UNSTARTED) | ((t < self.given.t1) & may_step)
        return ((state.status == Status.FINE.value) & unfinished) | state.queue.unsaved

    def _end(self, state: IntegratorState) -> Scalar:
        """The time that no step may pass."""
        return jnp.minimum(self.given.t1, self.upcoming(state).t)

    def _request(self, state: IntegratorState, active: Flag) -> tuple[Count, Plan, Scalar]:
        """The mode of the next pass, its plan, and where its step should end."""
        controller = state.controller
        policy = self.context.policy
        t = state.at.plan.t
        in_substep = t < controller.goal
        t1 = jnp.where(in_substep, controller.goal, controller.t1)
        t1 = jnp.minimum(t1, self.upcoming(state).t)
        plan, t1 = snapped(self.context, state.at.plan, t1, self._end(state))
        end = self.context.representable(plan.target) if self._controls_substeps else plan.stop
        # A step that nobody judges goes straight to its first substep.
        t1 = jnp.where(in_substep | (not policy.estimates), jnp.minimum(t1, end), t1)
        outruns = ~plan.is_implicit & (t1 - t > policy.max_growth * plan.scale)
        mode = jnp.select(
            [~active, ~state.search.done, state.is_stale | outruns, in_substep],
            [jnp.int32(x) for x in (Mode.IDLE, Mode.SEARCH, Mode.START, Mode.SUBSTEP)],
            jnp.int32(Mode.STEP),
        )
        return mode, plan, t1

    def _attempt(self, state: IntegratorState, mode: Count, plan: Plan, t1: Scalar) -> Pass:
        """Have the step method make its attempt. The pass stays until it has been judged."""
        problem = self.problem
        policy = self.context.policy
        controller = state.controller
        t = plan.t
        starts = mode <= Mode.START.value
        goal = jnp.maximum(t1, controller.goal)
        if not policy.estimates:  # The attempt may be the first substep of the step that is wanted.
            goal = jnp.where(t < controller.goal, goal, jnp.maximum(goal, controller.t1))
        request = StepRequest(
            starts=starts,
            t1=jnp.where(starts, t, t1),
            imposed=state.is_in(Phase.STARTED) | is_imposed(policy, plan, t1 - t),
            controlled=mode == Mode.STEP.value,
            scale=jnp.where(mode == Mode.SEARCH.value, plan.scale, policy.scale(plan, goal - t)),
            end=self._end(state),
        )
        at = state.at.with_plan(choose(starts, plan.without_end(t), plan))
        asked = at, request, mode != Mode.IDLE.value

        def kernel(form: Form, policy: Policy, params: Params, *asked: PyTree) -> Attempt:
            return method_for(problem.context(form, policy, params)).attempt(*asked)

        if self.form is Form.NATIVE:
            tried = method_for(self.context).attempt(*asked)
        else:
            tried = problem.expander.run(kernel, self.given.policy, self.context.params, *asked)
        if problem.check:
            check = functools.partial(problem.check, self.given.params, t, at.y)
            broken = jnp.any(jnp.isnan(when(~starts, check, at.y)))
            broken &= tried.status == Status.FINE.value
            tried = tried._replace(status=jnp.where(broken, Status.NOT_FINITE.value, tried.status))
        return Pass(
            mode=mode,
            phase=state.phase,
            at=at,
            wanted=t1,
            attempt=tried,
            outcome=jnp.int32(PassOutcome.STAYS),
        )

    def _ask_controller(
        self, controller: ControllerState, this: Pass
    ) -> tuple[ControllerState, Flag, Flag]:
        """The controller's new state, whether it keeps the step, and whether it gives up."""
        policy = self.context.policy
        tried = this.attempt
        end = self.given.t1
        report = StepProposal.of(tried.test) if policy.proposes else tried.test.error
        goal = tried.t1 if policy.estimates else jnp.maximum(tried.t1, controller.t1)
        decision = self.problem.control(
            self.given.params, this.at.plan.t, goal, this.at.y, tried.y1, report, controller.state
        )
        keep = decision.keep
        t0 = jnp.minimum(decision.t0, end)
        last_step = jnp.where(keep, end, t0 + 0.5 * (end - t0))
        new = ControllerState(
            goal=jnp.where(keep, goal, controller.goal),
            t0=t0,
            t1=jnp.where(decision.t1 > self._last_end, last_step, decision.t1),
            made_jump=jnp.where(keep, decision.made_jump, controller.made_jump),
            state=decision.state,
            steps=controller.steps + 1,
            accepted=controller.accepted + keep,
            substeps=jnp.int32(0),
        )
        return new, keep, decision.failed

    def _judge(self, state: IntegratorState, this: Pass) -> tuple[IntegratorState, Pass, Flag]:
        """The state after the error test, the pass with its outcome, and whether to halt."""
        tried = this.attempt
        is_step = this.is_in(Mode.STEP)
        is_substep = this.is_in(Mode.SUBSTEP)
        controller, keep, gives_up = self._ask_controller(state.controller, this)
        controller = choose(is_step, controller, state.controller)
        advances = is_step & keep & ~tried.divides
        if self._controls_substeps:
            advances |= is_substep & tried.test.keep
            retries = (is_step | is_substep) & ~advances
            counted = is_substep & self.problem.counts_substeps
            controller = controller._replace(
                steps=controller.steps + counted,
                accepted=controller.accepted + (counted & advances),
                substeps=controller.substeps + is_substep,
            )
            state = state._replace(
                at=state.at.with_plan(choose(retries, tried.retry, state.at.plan)),
                phase=jnp.where(retries & tried.outdated, np.int32(Phase.STALE), state.phase),
            )
        else:
            advances |= is_substep

        is_owed = state.queue.unsaved & ~waits_for_reset(self, state, tried.t1)
        saves = this.is_first_start | (this.is_in(Mode.START) & is_owed)
        outcome = jnp.select(
            [advances, saves],
            [jnp.int32(PassOutcome.ADVANCES), jnp.int32(PassOutcome.SAVES)],
            this.outcome,
        )
        halts = (is_step & gives_up) | (this.is_first_start & self.given.halted)
        return state._replace(controller=controller), this._replace(outcome=outcome), halts

    def _take_expansion(self, state: IntegratorState, this: Pass) -> IntegratorState:
        """Go on with the polynomial at the attempt's end. A start also brings its own plan."""
        starts = this.is_in(Mode.START)
        old = this.at.expansion
        new = this.attempt.end
        table, series = when(~(this.has(PassOutcome.ADVANCES) | starts), lambda: old[1:], new[1:])
        plan = choose(starts, new.plan._replace(history=old.plan.history), state.at.plan)
        t1 = self.context.representable(plan.target)
        t1 = jnp.where(t1 > self._last_end, self.given.t1, t1)
        has_no_goal = starts & (this.wanted <= old.plan.t)
        if self.problem.has_mass:  # A start makes the state consistent, or fails to.
            y = choose(starts, this.attempt.y1, state.at.y)
            counts = starts & (state.status == Status.FINE.value)
            status = jnp.where(counts, this.attempt.status, state.status)
            state = state._replace(at=state.at._replace(y=y), status=status)
        has_tried_step = (this.mode >= Mode.STEP.value) & ~state.is_stale
        phase = jnp.where(has_tried_step, np.int32(Phase.STEPPING), state.phase)
        return state._replace(
            at=state.at._replace(expansion=Expansion(plan, table, series)),
            phase=jnp.where(starts, np.int32(Phase.STARTED), phase),
            controller=state.controller._replace(
                t1=jnp.where(has_no_goal, t1, state.controller.t1)
            ),
        )

    def _search(self, state: IntegratorState, plan: Plan) -> IntegratorState:
        """One more try at the scale of the first step. The plan that it made is then forgotten."""
        search = state.search.after(plan)
        policy = self.context.policy
        t = plan.t
        assert isinstance(policy, AdaptiveDegree)
        length = jnp.clip(search.proposal, policy.dtmin, policy.dtmax).astype(t.dtype)
        t1 = jnp.minimum(self.context.representable(t + length), self.given.t1)
        size = jnp.where(search.done, t1 - t, search.scale)
        at = state.at.with_plan(state.at.plan._replace(scale=size, step_size=size))
        return state._replace(at=at, search=search, controller=state.controller._replace(t1=t1))

    def _give_up_if_stiff(self, state: IntegratorState, this: Pass) -> IntegratorState:
        """End an explicit solve that has long been stiff, if its steps cannot reach the end."""
        problem = self.problem
        plan = state.at.plan
        t1 = self.given.t1
        policy = self.context.policy
        if not isinstance(policy, AdaptiveDegree) or policy.stiff or problem.max_steps < EVERY:
            return state
        # Stiffness may pass, so the solve has a little time first. An event may end it at any time.
        patience = max(
            min(problem.max_steps // _PATIENT_SHARE, problem.expander.steps_in(_PATIENCE)),
            _PATIENT_LOOKS * EVERY,
        )

        def look() -> tuple[StiffSpell, Count]:
            stiff = is_stiff(self.context, policy.tolerance, plan, state.at.expansion.table)
            spell = state.spell.after(stiff, plan.step_size)
            left = (problem.max_steps - state.controller.steps).astype(t1.dtype)
            far = (t1 - plan.t > 2 * left * plan.step_size) & (t1 < np.inf)
            ends = far & (spell.steps >= patience) & (not problem.events and not problem.poll)
            return spell, jnp.where(ends, jnp.int32(Status.STIFF), state.status)

        looks = this.is_in(Mode.STEP) & this.has(PassOutcome.ADVANCES) & ~state.is_stale
        looks &= (state.controller.accepted % EVERY == 0) & (state.status == Status.FINE.value)
        spell, status = when(looks, look, (state.spell, state.status))
        return state._replace(spell=spell, status=status)

    def one_pass(self, carry: IntegratorCarry, active: Flag) -> IntegratorCarry:
        problem = self.problem
        this = self._attempt(carry.state, *self._request(carry.state, active))
        state, this, halts = self._judge(carry.state, this)
        carry = commit(self, carry._replace(state=state), this)
        state = self._take_expansion(events.ended(carry.state, halts, Status.HALTED), this)
        if problem.has_mass and problem.poll:
            poll = functools.partial(events.at_consistent_start, self, state)
            state = when(this.is_first_start, poll, state)
        if self.given.first is None:
            search = functools.partial(self._search, state, this.attempt.end.plan)
            state = when(this.is_in(Mode.SEARCH), search, state)
        carry = carry._replace(state=self._give_up_if_stiff(state, this))
        return events.apply_resets(self, carry, this, active) if problem.may_reset else carry

    def standing(self, carry: IntegratorCarry) -> Standing:
        going = self._going(carry.state)
        paused = going & self.writer.format.has_room(carry.tape) if carry.tape else going
        return Standing(going=going, paused=paused, status=carry.state.status)

    def run_chunk(self, carry: IntegratorCarry, passes: int) -> IntegratorCarry:
        """Go on for at most so many passes, or until the tape is full or a report is due."""
        start = carry.state.at.plan.t
        span = self.given.t1 - self.inputs.t0
        due = start + span / _REPORTS if self.problem.report else np.inf

        def active(carry: IntegratorCarry) -> Flag:
            return self.standing(carry).paused & ~(carry.state.at.plan.t > due)

        state, outputs, tape = at_most(passes, active, self.one_pass, carry)

        def blanked(table: Array) -> Array:
            """No unwritten memory may leave the solve."""
            used = jnp.where(self._going(state), len(table), state.polynomials)
            return blank_from(self.form, table, used)

        outputs = outputs._replace(
            tables=blanked(outputs.tables), substeps=blanked(outputs.substeps)
        )
        return IntegratorCarry(state, outputs, tape)
