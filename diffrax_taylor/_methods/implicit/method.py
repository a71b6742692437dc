"""One implicit step: solve it, test its error, watch along it, and tell the controller the outcome.

Newton's method gives a polynomial over the whole step, on the branch of its start. Switches, pulses
and triggers are then looked for along that polynomial, as along an explicit one, and the step ends
at the first switch or limit. The next step starts from the polynomial's coefficients there.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._backends.engine import Scalar, Table, Vector
from ..._graph.switches import firm
from ..._stepping import collapse
from ..._stepping.adaptive import AdaptiveDegree, FixedOrder
from ..._stepping.collapse import Status
from ..._stepping.control import choose, row, set_row, when
from ..._stepping.plan import Count, ErrorTest, Flag, Implicit, PadeDegrees, Plan, StepContext
from ..method import Attempt, Expansion, Position, StepRequest
from ..planning import snapped
from . import lost, small
from .controller import SHORTEST, STRETCH, Controller, Outcome, Trial
from .newton import (
    INITIAL_LAYER,
    Equations,
    Mass,
    Solved,
    continued,
    fitted,
    predictor,
    rescaled,
    solve_step,
    truncated,
)
from .obreschkoff import (
    MAX_SELF_STARTING,
    MAX_TRUSTED,
    PROBES,
    ROWS,
    chosen_formula,
    for_index,
    of_order,
)
from .sliding import SlidingEquations
from .watching import watched_if_near

# What Newton's method leaves spoils the next step's guess, so it works to this tolerance at least.
# Akzo Nobel's problem takes half as long again at a tolerance of 1e-3 without that.
_LOOSEST_NEWTON = 1e-4
# In a step of so few resolutions of time, a fall cannot be followed to zero. A tank that runs dry
# abruptly needs this.
_SUDDEN = 128
# A step that a limit cuts to under this share of its length is judged again, since its error was
# measured beyond that limit. Clamped states that die out take twelve times as long otherwise.
_FAR_SHORT = 0.9
# A step is judged again if it starts this many times nearer to a pole than its tolerance was set
# for. That happens where one pole lies just behind and another just ahead.
_NEARER = 2.0
# A DAE fails where rounding alone may cause so many tolerances of error. That happens at index 3 if
# constraints are mixed with stiff equations.
_OUT_OF_REACH = 100.0
# No root of a DAE makes this relative change within a few resolutions of time, unless it has passed
# a fold.
_LEAP = 1e-3
# Under so many times its rounding error, a variable is not followed by its own size. A circuit that
# has come to rest would stall otherwise.
_NOISE = 1e3


def equations(context: StepContext, signs: Vector) -> Equations:
    expander = context.expander
    params = context.params
    mass = None if context.field.mass is None else Mass.of(expander.shifted, params[-1])
    field = expander.along(context.form, firm(signs), params)
    return Equations(context.form, field, expander.shifted, mass)


class _Step(NamedTuple):
    """The result of Newton's method for one step, before switches and limits are looked for."""

    trial: Trial
    signs: Vector  # The signs of the branch that the step was held to.
    solved: Solved
    state: Implicit  # With what every try adds to it, whether or not that is kept.


class _End(NamedTuple):
    """Where the polynomial of a step stops being followed."""

    expansion: Expansion  # The polynomial about that point, with the plan of the next step.
    whole: Flag  # No switch or limit came before the end that was asked for.
    zeroed: Flag  # Some component was set to zero there.

    @property
    def t(self) -> Scalar:
        return self.expansion.plan.t

    @property
    def y(self) -> Vector:
        return self.expansion.table[0]


@dataclasses.dataclass(frozen=True)
class ImplicitMethod:
    """Where its attempt ends on a discontinuity, the plan there is `outdated`."""

    context: StepContext
    policy: AdaptiveDegree

    @property
    def _controller(self) -> Controller:
        return Controller(self.policy)

    def _proposal(self, length: Scalar, table: Table, scale: Scalar) -> Scalar:
        """A step of about this length, from where the polynomial in `table` starts."""
        return self.policy.limited(jnp.minimum(length, scale * small.longest_step(table)))

    def start(self, explicit: Expansion, length: Scalar) -> Plan:
        """The plan of an implicit step of about this length, in an explicit one's place.

        Rejections at this point still count, so that starting again cannot undo them for ever.
        """
        plan = explicit.plan
        assert plan.implicit is not None
        resolution = self.context.resolution(plan.t)
        has_series = ~plan.singular
        relative = self.policy.tolerance.relative(row(explicit.table, 0))
        state = plan.implicit._replace(
            active=jnp.array(True),
            degrees=PadeDegrees(
                numerator=jnp.where(has_series, jnp.minimum(plan.degree, ROWS) - 1, 0),
                denominator=self._controller.first_denominator(relative),
            ),
            allowed=jnp.zeros_like(length),
            idle=jnp.int32(0),
        )
        length = jnp.minimum(length, STRETCH * (plan.stop - plan.t))
        length = jnp.where(
            has_series,
            self._proposal(length, explicit.table, plan.scale),
            jnp.maximum(plan.step_size, INITIAL_LAYER * resolution / 2),
        )
        return plan.without_end(plan.t)._replace(step_size=length, implicit=state)

    def _degrees(self, plan: Plan, request: StepRequest) -> tuple[PadeDegrees, Flag]:
        """The degrees of the step's formula, and whether the solve's controller expects them."""
        state = plan.implicit
        assert state is not None
        most = state.degrees
        alone = most.is_self_starting
        supported = jnp.where(alone, MAX_SELF_STARTING, most.numerator + 1)
        degree = jnp.minimum(most.denominator, supported)
        own = PadeDegrees(numerator=jnp.where(alone, 0, degree - 1), denominator=degree)
        own = for_index(own, state.index_above_one)
        if not isinstance(self.policy, FixedOrder):
            return own, jnp.array(True)
        fixed = PadeDegrees(*map(jnp.int32, of_order(self.policy.order)))
        fixed = for_index(fixed, state.index_above_one)
        # Where the controller has had to come down to the resolution of time, substeps take over.
        resolved = request.t1 - plan.t > INITIAL_LAYER * self.context.resolution(plan.t)
        possible = ~alone & (most.numerator >= fixed.numerator) & resolved
        return choose(request.controlled & possible, fixed, own), possible

    def _scaled(
        self, state: Implicit, error: Vector, start: Table, y1: Vector, floor: Vector | None = None
    ) -> PyTree:
        """The error of a step from the polynomial `start`, over its tolerance.

        `floor` is what rounding alone may cause in each variable of a DAE.
        """
        tolerance = self.policy.tolerance
        layout = self.context.layout
        y0 = start[0]
        if self.context.field.may_cancel:
            tolerance = tolerance.tightened(state.cancellation)
        atol = jax.tree.map(tolerance.effective_atol, *map(layout.unflatten, (y0, start[1], y1)))
        if (index_above_one := state.index_above_one) is not None:
            # A variable that is all rounding error has no digits to keep, and nor has a multiplier
            # at zero.
            noise = jnp.abs(y1) < _NOISE * (0 if floor is None else floor)
            atol = jnp.where(
                index_above_one | noise, tolerance.flat_atol(layout), layout.flatten(atol)
            )
            atol = layout.unflatten(atol)
        return tolerance.scaled(layout, error, y0, y1, atol)

    def _equations(self, at: Position, signs: Vector) -> Equations:
        context = self.context
        switches = at.plan.switches
        if switches is None or switches.surface is None or not context.slides_implicitly:
            return equations(context, signs)
        own = equations(context, signs + switches.surface.sides)
        return SlidingEquations.of(own, context, at.plan, at.y)

    def _changes_root(self, y0: Vector, solved: Solved) -> Flag:
        """Whether a step that passes over a transient has passed a fold of a DAE.

        At a fold the algebraic variables leap to a root that one Jacobian does not find.
        """
        tolerance = self.policy.tolerance
        y1 = solved.end
        leap = jnp.sqrt(tolerance.error_norm(self.context.layout, y1 - y0, y0, y1))
        far = leap > jnp.maximum(_LEAP / tolerance.relative(y0), 1)
        return far & (solved.effort.factorisations > 1)

    def _solve(self, at: Position, t1: Scalar, degrees: PadeDegrees, active: Flag) -> _Step:
        """Run Newton's method on the step to t1, and measure its error."""
        context = self.context
        tolerance = self.policy.tolerance
        plan = at.plan
        state = plan.implicit
        assert state is not None
        length = t1 - plan.t
        series = set_row(rescaled(at.expansion.table, length / plan.scale), 0, at.y)
        magnifications = small.magnifications(tolerance, context.layout, series)
        stricter = jnp.maximum(tolerance.relative(at.y) / _LOOSEST_NEWTON, 1)

        def scaled(error: Vector, end: Vector, floor: Vector | None = None) -> PyTree:
            return self._scaled(state, magnifications * error, series, end, floor)

        def norm(error: Vector, end: Vector) -> Scalar:
            return stricter * jnp.sqrt(tolerance.squared(context.layout, scaled(error, end)))

        alone = degrees.is_self_starting
        skips_layer = alone & (length <= INITIAL_LAYER * context.resolution(plan.t))
        # The field may have no value at the very start, so every other try guesses a straight line.
        start = choose(alone, truncated(series, 1 + state.rejections % 2), series)
        # A branch may be undefined just past its end, so the shortest retries are not held to it.
        signs = jnp.where(skips_layer & (state.rejections > 0), 0, context.held(plan))
        own = self._equations(at, signs)
        formula = chosen_formula(degrees, state.index_above_one, length.dtype)
        guess = predictor(formula, start)
        solved = solve_step(own, formula, (plan.t, length), start, guess, norm, skips_layer, active)

        errors = scaled(solved.error, solved.end, solved.floor)
        ratio = jnp.sqrt(tolerance.squared(context.layout, errors))
        floor = 0.0
        if own.mass is not None:
            floor = jnp.sqrt(tolerance.error_norm(context.layout, solved.floor, at.y, solved.end))
            leaps = functools.partial(self._changes_root, at.y, solved)
            ratio = jnp.where(when(skips_layer, leaps, skips_layer), np.inf, ratio)
        trial = Trial(
            degrees=degrees,
            length=length,
            skips_layer=skips_layer,
            iterations=solved.effort.iterations,
            ratio=jnp.where(ratio < np.inf, ratio, np.inf),
            floor=floor,
        )
        worst = jnp.argmax(jnp.abs(context.layout.flatten(errors))).astype(np.int32)
        noted = state._replace(
            rate=own.shifted.rate(solved.jacobian),
            limiting=jnp.where(solved.converged, worst, state.limiting),
            effort=jax.tree.map(jnp.add, state.effort, solved.effort),
        )
        return _Step(trial=trial, signs=signs, solved=solved, state=noted)

    def _watch(self, at: Position, step: _Step, active: Flag) -> Expansion:
        """The step's polynomial, with a plan that says what ends it."""
        assert at.plan.implicit is not None
        trial = step.trial
        plan = at.plan._replace(
            scale=trial.length,
            degree=trial.degrees.order,
            singular=jnp.array(False),
            step_size=trial.length,
            implicit=at.plan.implicit._replace(degrees=trial.degrees),
        )
        table = fitted(step.solved.table, len(at.expansion.table))
        along = Expansion(plan, table, at.expansion.series)
        return watched_if_near(self.context, self.policy.max_order, along, active)

    def _end(self, at: Position, along: Expansion, step: _Step, aimed: Scalar) -> _End:
        """Follow the polynomial as far as it holds, and plan the next step as if it were kept."""
        context = self.context
        tolerance = self.policy.tolerance
        plan = along.plan
        trial = step.trial
        solved = step.solved
        layout = self.context.layout
        t1 = context.representable(jnp.minimum(aimed, plan.stop))
        taken = t1 - plan.t
        cut = taken < trial.length
        tau = taken / trial.length
        if plan.switches is not None:
            tau = jnp.minimum(tau, plan.switches.landing)
        table = continued(solved.table, tau)
        y1 = jnp.where(cut, table[0], solved.end)

        sudden = trial.length <= _SUDDEN * context.resolution(plan.t)
        zeroed = small.given_up(tolerance, layout, (at.y, y1), solved.error, cut, sudden)
        own = equations(context, step.signs)
        if own.mass is not None:
            # One that is all rounding error costs no steps, and would be stirred up again at once.
            zeroed &= (lost.own_mass(own) != 0) & (jnp.abs(y1) >= _NOISE * solved.floor)
        table = jnp.where(zeroed, 0, set_row(table, 0, y1))
        sizes = tolerance.flush_threshold(layout), tolerance.flat_atol(layout)
        state, length = self._controller.accepted(step.state, trial, taken)
        record, longest = lost.after_step(own, state.lost, (t1, taken), (at.y, y1), zeroed, sizes)

        length = self._proposal(jnp.minimum(length, longest), table, taken)
        following = plan.without_end(t1)
        following = following._replace(
            scale=taken,
            degree=at.plan.degree,
            step_size=jnp.maximum(length, SHORTEST * context.resolution(t1)),
            switches=following.switches and following.switches._replace(window=plan.window_at(t1)),
            implicit=state._replace(lost=record),
        )
        expansion = Expansion(following, fitted(table, len(along.table)), along.series)
        return _End(expansion, aimed <= plan.stop, jnp.any(zeroed))

    def _is_on_its_branch(self, start: Plan, found: Plan, step: _Step) -> Flag:
        """Whether the step was solved on the branch that it lies on."""
        if found.switches is None or start.switches is None:
            return jnp.array(True)
        # Where a function stays within its rounding error, either branch is as good.
        agrees = (self.context.held(found) * step.signs >= 0) | found.switches.flat
        return jnp.all(agrees) & (found.switches.sliding == start.switches.sliding)

    def _is_cut_short(self, start: Plan, found: Plan, step: _Step, end: _End, active: Flag) -> Flag:
        """Whether a step must be solved again, up to where it has been cut.

        A switch that was left to its comparison may have changed sides within what was solved. The
        error was judged at the probes and against the state at the far end, which may lie beyond a
        pole. Or the tolerance was too loose, as a pole has proved nearer than expected.
        """
        assert start.implicit is not None
        context = self.context
        tolerance = self.policy.tolerance
        trial = step.trial
        loose = jnp.any((step.signs == 0) & (context.held(found) != 0)) & ~trial.skips_layer
        taken = end.t - found.t
        limited = ~found.hits_switch(end.t) & (taken < _FAR_SHORT * trial.length)
        limited &= taken > SHORTEST * context.resolution(found.t)
        nearer = step.state.cancellation > _NEARER * start.implicit.cancellation

        def tested_again() -> Flag:
            table = step.solved.table
            followed = jnp.abs(table[0]) >= tolerance.flush_threshold(context.layout)
            error = jnp.where(followed, step.solved.error, 0)
            scaled = self._scaled(step.state, error, table, end.y)
            # A limit that has made it give up a component is gone with that component.
            unprobed = limited & (taken < PROBES[0] * trial.length) & ~end.zeroed
            return unprobed | (tolerance.squared(context.layout, scaled) > 1)

        return (loose & ~end.whole) | when(
            active & (limited | nearer), tested_again, jnp.array(False)
        )

    def _outcome(self, start: Plan, found: Plan, step: _Step, end: _End, watched: Flag) -> Count:
        tests = {
            Outcome.NEWTON_FAILED: step.trial.ratio == np.inf,
            Outcome.CUT_SHORT: self._is_cut_short(start, found, step, end, watched),
            Outcome.WRONG_BRANCH: ~self._is_on_its_branch(start, found, step),
            Outcome.ERROR_TOO_LARGE: step.trial.ratio > 1,
        }
        outcome = jnp.int32(Outcome.ACCEPTED)
        for code, holds in reversed(tests.items()):
            outcome = jnp.where(holds, jnp.int32(code), outcome)
        return outcome

    def _retry(self, start: Plan, found: Plan, step: _Step, end: _End, outcome: Count) -> Plan:
        """The plan for the next try at a step that is not kept."""
        taken = end.t - start.t
        resolution = self.context.resolution(start.t)
        state, length = self._controller.rejected(
            step.state, step.trial, outcome, taken, resolution
        )
        plan = start._replace(step_size=length, implicit=state)
        return choose(outcome == Outcome.CUT_SHORT.value, plan.on_sides_of(found), plan)

    def _error_test(self, keep: Flag, following: Plan, end: Scalar, error: Vector) -> ErrorTest:
        """The step from `following` is the next one, or this one's next try."""
        t = following.t
        length = following.step_size
        policy = self.policy
        collapsed = ~keep & ~(length >= 2 * self.context.resolution(t))
        collapsed |= policy.is_too_short(length)
        finishes = keep & (end - t <= policy.limited(STRETCH * length))
        return ErrorTest(
            error=error,
            keep=keep | collapsed,
            next_t1=jnp.where(finishes, end, t + length),
            collapsed=collapsed,
        )

    def _status(
        self, at: Position, found: Plan, step: _Step, end: _End, collapsed: Flag, usable: Flag
    ) -> Count:
        policy = self.policy
        layout = self.context.layout
        following = end.expansion.plan
        assert following.implicit is not None
        status = collapse.status(jnp.where(usable, end.y, at.y), collapsed, found, following)
        returned = lost.has_returned(following.implicit.lost, policy.tolerance.flat_atol(layout))
        status = jnp.where(
            returned & (status == Status.FINE.value), Status.UNDER_ATOL.value, status
        )
        if (index_above_one := step.state.index_above_one) is None:
            return status

        # A DAE has failures of its own.
        hopeless = usable & (step.trial.floor > _OUT_OF_REACH)
        if isinstance(policy, FixedOrder) and policy.order > 2 * MAX_TRUSTED + 1:
            hopeless |= index_above_one
        status = jnp.where(status == Status.COLLAPSED.value, Status.IMPASSE.value, status)
        return jnp.where(
            hopeless & (status == Status.FINE.value), Status.OUT_OF_REACH.value, status
        )

    def attempt(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        context = self.context
        # A controller such as diffrax's PID is told the error, and may keep any step that has one.
        # A step that is not of the order it expects is not solved, and is taken in substeps.
        outside = request.controlled & (not self.policy.proposes)
        degrees, expected = self._degrees(at.plan, request)
        solves = expected | ~outside
        step = self._solve(at, request.t1, degrees, active & solves)
        usable = jnp.where(outside, step.trial.ratio < np.inf, step.trial.ratio <= 1)

        along = self._watch(at, step, active & usable)
        found, aimed = snapped(context, along.plan, request.t1, request.end)
        assert found.implicit is not None
        along = along._replace(plan=found)
        step = step._replace(state=step.state._replace(cancellation=found.implicit.cancellation))
        end = self._end(at, along, step, aimed)

        outcome = self._outcome(at.plan, found, step, end, usable)
        keep = outcome == Outcome.ACCEPTED.value
        # The polynomial holds up to its end.
        stands = usable & (outcome >= Outcome.ERROR_TOO_LARGE.value)
        retry = self._retry(at.plan, found, step, end, outcome)
        length = jnp.where(solves, step.trial.length, at.plan.step_size)
        unchanged = at.plan._replace(step_size=length, implicit=step.state)
        retry = choose(outside & (outcome != Outcome.CUT_SHORT.value), unchanged, retry)

        divides = outside & (~expected | (usable & ~(stands & end.whole)))
        error = jnp.where(divides, 0, step.solved.error)
        test = self._error_test(keep, choose(keep, end.expansion.plan, retry), request.end, error)
        progress = collapse.track(context, at.progress, found, end.expansion.plan, end.t)
        collapsed = (test.collapsed & ~outside) | progress.collapsed
        status = self._status(at, found, step, end, collapsed, usable)

        # A solve that fails here stays where it was.
        t1 = jnp.where(usable & ~divides, end.t, request.t1)
        if not self.policy.proposes:
            still = set_row(jnp.zeros_like(along.table), 0, at.y)
            along = along._replace(table=choose(usable, along.table, still))
        at_discontinuity = found.hits_switch(t1) | (end.zeroed & bool(context.field.switches))
        # The explicit method finds the right branch. It is asked once, since it may disagree.
        asks_anew = (outcome == Outcome.WRONG_BRANCH.value) & (step.state.rejections == 0)
        return Attempt(
            along=along,
            t1=t1,
            y1=jnp.where(usable, end.y, at.y),
            compensation=jnp.zeros_like(at.y),
            end=end.expansion,
            test=test,
            divides=divides,
            progress=progress,
            status=jnp.where(outside & ~usable & ~divides, Status.DIVERGED.value, status),
            retry=retry,
            outdated=(stands & at_discontinuity) | asks_anew,
        )
