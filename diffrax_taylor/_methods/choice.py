"""Chooses between the explicit and the implicit method, step by step.

At a start and at a discontinuity the explicit method finds the branch ahead, and its series gives
an implicit step its first coefficients. A DAE has no explicit series, and starts from a consistent
one.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compiler.uniform import anywhere
from .._jaxpr.interpreter import subroutine
from .._stepping import collapse
from .._stepping.adaptive import AdaptiveDegree
from .._stepping.collapse import Status
from .._stepping.control import choose, row, when
from .._stepping.plan import Flag, Plan, Sides, StepContext
from .explicit.method import ExplicitMethod
from .implicit import small
from .implicit.method import ImplicitMethod, equations
from .implicit.newton import INITIAL_LAYER
from .implicit.starting import Starter
from .implicit.watching import ready_to_follow
from .method import Attempt, Expansion, Method, Position, StepRequest
from .stiffness import is_at_the_edge, is_stiff, stable_length

# So many implicit steps may gain nothing before "auto" goes back to explicit ones. They start
# short, and need some steps to grow, as they do on reaction networks.
_GRACE = 8
# "auto" looks for stiffness after so many explicit steps, since a look costs about a step.
_LOOK_EVERY = 4
# One in so many looks forms the Jacobian. Two saturated enzymes are stiff in a way that no series
# shows.
_CLOSELY_EVERY = 8


def method_for(context: StepContext) -> Method:
    policy = context.policy
    if not (isinstance(policy, AdaptiveDegree) and policy.stiff):
        return ExplicitMethod(context)
    context = ready_to_follow(context)
    either = _Either if context.field.mass is None else _WithMass
    return either(ExplicitMethod(context), ImplicitMethod(context, policy))


@dataclasses.dataclass(frozen=True)
class _Either:
    explicit: ExplicitMethod
    implicit: ImplicitMethod

    @property
    def _chooses(self) -> bool:
        return self.implicit.policy.stiff == "auto"

    def _looks_stiff(self, at: Expansion, progress: collapse.Progress, closely: Flag) -> Flag:
        """Whether the series shows one fast mode or the solve crawls. A close look costs more."""
        context = self.implicit.context
        plan = at.plan
        y = at.table[0]
        tolerance = self.implicit.policy.tolerance
        length = plan.target - plan.t
        # Beside a pole, a stiff solution that wavers within the tolerance meets a limit every time.
        crawls = (
            plan.singular | (progress.short_steps > 0) | (closely & (plan.limit <= plan.target))
        )
        stiff = crawls | is_stiff(context, tolerance, plan, at.table)

        def by_jacobian() -> Flag:
            jacobian = equations(context, context.held(plan)).linearised(plan.t, y)
            return is_at_the_edge(
                context.expander.shifted.rate(jacobian.entries) * length, plan.degree
            )

        return when(closely & ~stiff, by_jacobian, stiff)

    def _slides_explicitly(self, at: Expansion, active: Flag) -> Flag:
        """Sliding motion is swept explicitly, so its steps are implicit only where it is stiff."""
        context = self.implicit.context
        switches = at.plan.switches
        assert switches is not None
        if not context.slides_implicitly:
            return switches.sliding
        tolerance = self.implicit.policy.tolerance
        stiff = functools.partial(is_stiff, context, tolerance, at.plan, at.table)
        return when(active & switches.sliding, lambda: ~stiff(), switches.sliding)

    def _needs_implicit(self, at: Expansion) -> Flag:
        """Whether there is something to follow that only implicit steps can, stiff or not.

        That is a component which the tolerance cannot see, or a change that time cannot resolve.
        """
        context = self.implicit.context
        plan = at.plan
        assert plan.implicit is not None
        unseen = small.is_vanishing(self.implicit.policy.tolerance, context.layout, at.table[0])
        unseen |= plan.implicit.lost.size > np.log(jnp.finfo(plan.t.dtype).tiny)
        return jnp.any(unseen) | (plan.step_size < INITIAL_LAYER * context.resolution(plan.t))

    def _next_plan(self, at: Expansion, progress: collapse.Progress, active: Flag) -> Plan:
        """An explicit plan, or the implicit one that takes its place."""
        plan = at.plan
        state = at.plan.implicit
        length = at.plan.step_size / 2
        assert state is not None
        if plan.switches is not None:
            active &= plan.switches.consistent & ~self._slides_explicitly(at, active)
        if self._chooses:
            # Implicit steps resume at once after a discontinuity, and after a wait if they did not
            # pay.
            resumes = state.active & (state.idle < _GRACE)
            gave_up = state.idle >= _GRACE
            looks = active & ~state.active & (state.wait <= 0)
            closely = looks & (state.looks % _CLOSELY_EVERY == _CLOSELY_EVERY - 1)
            stiff = when(looks, lambda: self._looks_stiff(at, progress, closely), jnp.array(False))
            longer = 2 * jnp.maximum(state.backoff, _LOOK_EVERY)
            state = state._replace(
                wait=jnp.where(gave_up, longer, jnp.where(looks, _LOOK_EVERY, state.wait - 1)),
                backoff=jnp.where(gave_up, longer, state.backoff),
                looks=state.looks + looks,
                idle=jnp.int32(0),
            )
            active = active & (resumes | stiff | self._needs_implicit(at))
            length = plan.step_size
        at = at._replace(plan=plan._replace(implicit=state._replace(active=jnp.array(False))))
        return when(active, lambda: self.implicit.start(at, length), at.plan)

    def _counted(self, at: Position, solved: Attempt) -> Attempt:
        """Count an implicit step that explicit ones would have matched."""
        end = solved.end.plan
        length = solved.t1 - at.plan.t
        assert end.implicit is not None
        # An implicit step pays if stability would have limited explicit steps of half its length.
        pays = is_at_the_edge(end.implicit.rate * length / 2, end.degree)
        pays |= self._needs_implicit(solved.end)
        state = end.implicit._replace(
            idle=jnp.where(pays, 0, end.implicit.idle + 1),
            backoff=jnp.where(pays, 0, end.implicit.backoff),
        )
        return solved._replace(
            end=solved.end._replace(plan=end._replace(implicit=state)),
            outdated=solved.outdated | (solved.test.keep & (state.idle >= _GRACE)),
        )

    def _restart(self, solved: Attempt, request: StepRequest) -> tuple[Position, StepRequest]:
        """The start that follows an implicit step."""
        plan = solved.end.plan
        at = Position(
            expansion=solved.end,
            y=solved.y1,
            compensation=solved.compensation,
            progress=solved.progress,
        )
        return at, request._replace(starts=jnp.array(True), t1=plan.t, scale=plan.scale)

    def attempt(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        solves = active & at.plan.is_implicit & ~request.starts
        solve = functools.partial(self.implicit.attempt, at, request, solves)
        # A finished trajectory keeps this result, and its degree still bounds the batch's loops.
        solved = lax.cond(anywhere(solves), solve, lambda: Attempt.like(at))
        solved = self._counted(at, solved) if self._chooses else solved
        kept = solved.test.keep | (request.controlled & (not self.implicit.policy.proposes))
        restarts = solves & solved.outdated & kept & ~solved.divides

        def explicitly() -> Attempt:
            start, own = choose(restarts, self._restart(solved, request), (at, request))
            tried = self._explicitly(start, own, expands)
            return choose(restarts, self._joined(solved, tried), tried)

        expands = active & (~solves | restarts)
        solved = solved._replace(outdated=solved.outdated & ~kept)
        return when(expands, explicitly if self._chooses else subroutine(explicitly), solved)

    def _joined(self, solved: Attempt, start: Attempt) -> Attempt:
        """An implicit step with the start that follows it.

        The step's own polynomial goes on, on the new branch, unless it has met a switch. It does
        so there too if the field has no series at that very point, as x/(exp(x) − 1) has not at 0.
        """
        old, new = solved.end, start.end
        defined = ~new.plan.singular
        goes_on = new.plan.is_implicit & ~(solved.along.plan.hits_switch(solved.t1) & defined)
        plan = old.plan
        if (switches := new.plan.switches) is not None:
            sides = Sides(*(jnp.where(defined, x, 0) for x in switches.sides))
            plan = plan._replace(switches=switches._replace(sides=sides))
        next_t1 = jnp.where(goes_on, solved.test.next_t1, start.test.next_t1)
        end = choose(goes_on, old._replace(plan=plan, series=new.series), new)
        return solved._replace(end=end, test=solved.test._replace(next_t1=next_t1))

    def _explicitly(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        assert at.plan.implicit is not None
        # After an implicit step, the explicit series would overflow at that step's scale.
        stable = stable_length(at.plan.degree, request.scale.dtype) / at.plan.implicit.rate
        scale = jnp.where(at.plan.is_implicit, jnp.minimum(request.scale, stable), request.scale)
        policy = self.implicit.policy
        imposed = request.imposed | ~request.controlled
        tried = self.explicit.attempt(at, request._replace(imposed=imposed, scale=scale), active)
        progress = choose(request.starts, at.progress, tried.progress)
        plan = self._next_plan(tried.end, progress, active)
        test = tried.test
        follows = test.keep | request.starts
        next_t1 = jnp.where(
            follows & (plan.is_implicit | request.starts), plan.target, test.next_t1
        )
        # A controller that expects an implicit step leaves an explicit one to be taken in substeps.
        foreign = request.controlled & ~request.starts & (not policy.proposes)
        return tried._replace(
            end=tried.end._replace(plan=plan),
            test=test._replace(next_t1=next_t1, error=jnp.where(foreign, 0, test.error)),
            divides=tried.divides | foreign,
            retry=choose(
                request.controlled, at.plan, at.plan._replace(step_size=test.next_t1 - at.plan.t)
            ),
        )


class _WithMass(_Either):
    def attempt(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        # At a switch the position keeps the left limit, and its table has the state after the jump.
        y = choose(request.starts, at.y, row(at.expansion.table, 0))
        return super().attempt(at._replace(y=y), request, active)

    def _explicitly(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        return Starter(self.implicit).attempt(at, request, active)

    def _joined(self, solved: Attempt, start: Attempt) -> Attempt:
        """A start that fails is left to be tried again, since the solve may end or reset first."""
        return solved._replace(
            end=start.end,
            test=solved.test._replace(next_t1=start.test.next_t1),
            outdated=start.status != Status.FINE.value,
        )
