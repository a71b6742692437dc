"""One implicit step, stage by stage.

Newton's method gives a polynomial over the whole step, on the branch of its start. Switches, pulses
and triggers are then looked for along that polynomial, as along an explicit one, and the step ends
at the first switch or limit. The next step starts from the polynomial's coefficients there.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._backends.engine import Scalar, Table, Vector
from ..._graph.lowering.following import Path
from ..._graph.switches import firm
from ..._jaxpr.interpreter import subroutine
from ..._stepping import collapse
from ..._stepping.adaptive import MIN_ORDER, AdaptiveDegree, FixedOrder
from ..._stepping.collapse import Status
from ..._stepping.control import choose, row, set_row, when
from ..._stepping.logarithm import quick_log
from ..._stepping.plan import Count, Flag, Implicit, Plan, Setting, Verdict
from ..._switches.hull import WATCHED_DEGREE
from ..._switches.triggers import Series
from ..method import Aim, Attempt, Expansion, Position
from ..planning import plan_along, snapped
from . import lost, small
from .consistent import in_mass
from .newton import (
    PASSING,
    Equations,
    Mass,
    Solved,
    continued,
    fitted,
    rescaled,
    solve_step,
    truncated,
)
from .obreschkoff import (
    MAX_TERMS,
    MAX_TRUSTED,
    PROBES,
    ROWS,
    STARTING_TERMS,
    chosen_formula,
    for_index,
    of_order,
)
from .screen import screened
from .sliding import SlidingEquations

_MIN_TERMS = 3
_AIM = 0.05  # The share of the tolerance that a step's error is sized to.
_MAX_GROWTH, _CAUTIOUS_GROWTH = 6.0, 1.2  # Of a step, and of one after a rejection or a slow solve.
_SHRINKS = 0.1, 0.8  # The least and the most that a rejected step is multiplied by,
_AFTER_DIVERGENCE = 0.4  # or this, if it has no error to go by.
_AGAIN = 0.25  # From the third rejection in a row, it is also multiplied by this.
_AFTER_CUT = 1.5  # What cut a step short is likely to lie ahead too, so it grows by this at most.
_QUICK, _SLOW = 2, 4  # Newton's method takes terms/2 passes, and about so many more.
# What Newton's method leaves spoils the next step's guess, so it works to this tolerance at least.
_LOOSEST_NEWTON = 1e-4
_TRIES_FROM_SERIES = 3  # After so many rejections, the coefficients at the start are not trusted.
_SHORTEST = 4  # In resolutions of time, the step that is tried before a solve collapses,
_SUDDEN = 128  # and one so short that a component which falls in it cannot be followed to zero.
# A step goes on to the solve's end if that is within this factor, and so far switches are sought.
_STRETCH = 1.02
_FAR_SHORT = 0.9  # A step that a limit cuts to under this share of its length is judged again.
_NEARER = 2.0  # So is one that starts this many times nearer to a pole than its tolerance was for.
_OUT_OF_REACH = 100.0  # A DAE fails where rounding alone may cause so many tolerances of error.
_LEAP = 1e-3  # A relative change that no root makes within a few resolutions of time,
_WITHOUT_MASS = 1e-3  # unless M·y has more than this share in it.
_NOISE = 1e3  # Under so many times its rounding error, a variable is not followed by its own size.
_RESOLVED = 1024  # In resolutions of time, the shortest explicit step whose series is of any use.


def equations(setting: Setting, signs: Vector) -> Equations:
    expander, params = setting.expander, setting.params
    mass = None if setting.field.mass is None else Mass.of(expander.shifted, params[-1])
    field = expander.along(setting.form, firm(signs), params)
    return Equations(setting.form, field, expander.shifted, mass)


def ready_to_follow(setting: Setting) -> Setting:
    """With a path that is not given, so that one recurrence serves both kinds of step."""
    if not setting.field.is_watched:
        return setting
    table: Any = np.zeros((setting.expander.rows + 1, setting.layout.size), setting.layout.dtype)
    return dataclasses.replace(setting, path=Path(np.False_, table[0], table))  # pyright: ignore[reportArgumentType]


def _rejected(state: Implicit) -> Implicit:
    """The state after one more rejection. After a few, the step starts from the state alone."""
    rejections = state.rejections + 1
    known = jnp.where(rejections >= _TRIES_FROM_SERIES, 1, state.known)
    return state._replace(rejections=rejections, known=known)


class _Step(NamedTuple):
    """One that has been solved for."""

    terms: Count
    known: Count
    length: Scalar
    signs: Vector  # Of the branch that it was held to.
    passes_over: Flag
    solved: Solved
    ratio: Scalar  # Of its error to the tolerance.


@dataclasses.dataclass(frozen=True)
class ImplicitMethod:
    """Where its attempt ends on a boundary, the plan there is `outdated`."""

    setting: Setting
    policy: AdaptiveDegree

    def _terms(self, terms: Count) -> Count:
        """The nearest number that the policy allows."""
        policy = self.policy
        # The default of `min_order` is meant for explicit steps alone.
        lowest = policy.min_order if policy.min_order > MIN_ORDER else 0
        fewest = of_order(policy.order)[0] if isinstance(policy, FixedOrder) else (lowest + 1) // 2
        most = min(MAX_TERMS, (policy.max_order + 1) // 2)
        return jnp.minimum(jnp.maximum(terms, max(_MIN_TERMS, fewest)), most)

    def _proposal(self, length: Scalar, table: Table, scale: Scalar) -> Scalar:
        """A step of about this length, from where the polynomial in `table` starts."""
        return self.policy.limited(jnp.minimum(length, scale * small.longest_step(table)))

    def start(self, explicit: Expansion, length: Scalar) -> Plan:
        """The plan of an implicit step of about this length, in an explicit one's place.

        Rejections at this point still count, so that starting again cannot undo them for ever.
        """
        plan, setting, tolerance = explicit.plan, self.setting, self.policy.tolerance
        assert plan.implicit is not None
        resolution = setting.resolution(plan.t)
        has_series = ~plan.singular & (plan.step_size > _RESOLVED * resolution)
        # The cheapest formula has about one more term for every two digits.
        digits = -quick_log(tolerance.relative(row(explicit.table, 0))) / np.log(10)
        state = plan.implicit._replace(
            active=jnp.array(True),
            terms=self._terms((_MIN_TERMS + (digits + 1) / 2).astype(np.int32)),
            known=jnp.where(has_series, jnp.minimum(plan.degree, ROWS), 1),
            allowed=jnp.zeros_like(length),
            idle=jnp.int32(0),
        )
        length = jnp.minimum(length, _STRETCH * (plan.stop - plan.t))
        length = jnp.where(
            has_series, length, jnp.maximum(plan.step_size, PASSING * resolution / 2)
        )
        length = jnp.where(has_series, self._proposal(length, explicit.table, plan.scale), length)
        return plan.without_end(plan.t)._replace(step_size=length, implicit=state)

    def _formula(self, plan: Plan, state: Implicit, aim: Aim) -> tuple[Count, Count, Flag]:
        """Its `terms` and `known`, and whether it is what the controller expects."""
        alone = state.known == 1
        terms = jnp.minimum(state.terms, jnp.where(alone, STARTING_TERMS, state.known))
        own = for_index(terms, jnp.where(alone, 1, terms), state.higher)
        if not isinstance(self.policy, FixedOrder):
            return *own, jnp.array(True)
        terms, known = map(jnp.int32, of_order(self.policy.order))
        terms, known = for_index(terms, known, state.higher)
        # Where the controller has had to come down to the resolution of time, pieces take over.
        resolved = aim.t1 - plan.t > PASSING * self.setting.resolution(plan.t)
        possible = ~alone & (state.known >= known) & resolved
        return *choose(aim.controlled & possible, (terms, known), own), possible

    def _scaled(
        self, state: Implicit, error: Vector, start: Table, y1: Vector, floor: Vector | None = None
    ) -> PyTree:
        """The error of a step from the polynomial `start`, over its tolerance.

        `floor` is what rounding alone may cause in each variable of a DAE.
        """
        tolerance, layout, y0 = self.policy.tolerance, self.setting.layout, start[0]
        if self.setting.field.may_cancel:
            tolerance = tolerance.despite(state.cancellation)
        atol = jax.tree.map(tolerance.followed, *map(layout.unflatten, (y0, start[1], y1)))
        if (higher := state.higher) is not None:
            # A variable that is all rounding error has no digits to keep, and nor has a multiplier
            # at zero.
            noise = jnp.abs(y1) < _NOISE * (0 if floor is None else floor)
            atol = jnp.where(higher | noise, tolerance.noticeable(layout), layout.flatten(atol))
            atol = layout.unflatten(atol)
        return tolerance.scaled(layout, error, y0, y1, atol)

    def _equations(self, at: Position, signs: Vector) -> Equations:
        setting, switches = self.setting, at.plan.switches
        if switches is None or switches.surface is None or not setting.slides_implicitly:
            return equations(setting, signs)
        own = equations(setting, signs + switches.surface.sides)
        return SlidingEquations.of(own, setting, at.plan, at.y)

    def _changes_root(self, own: Equations, y0: Vector, solved: Solved) -> Flag:
        """Whether a step that passes over a transient has passed a fold of a DAE.

        A transient moves M·y. At a fold the algebraic variables leap without it, to a root that one
        Jacobian does not find.
        """
        tolerance, layout, y1 = self.policy.tolerance, self.setting.layout, solved.end
        leap, of_mass = (
            jnp.sqrt(tolerance.error_norm(layout, x, y0, y1))
            for x in (y1 - y0, in_mass(own, y1, y0))
        )
        far = leap > jnp.maximum(_LEAP / tolerance.relative(y0), 1)
        return far & (of_mass < _WITHOUT_MASS * leap) & (solved.effort.factorisations > 1)

    def _solve(self, at: Position, t1: Scalar, terms: Count, known: Count, due: Flag) -> _Step:
        setting, plan, length, state = self.setting, at.plan, t1 - at.plan.t, at.plan.implicit
        assert state is not None
        series = set_row(rescaled(at.expansion.table, length / plan.scale), 0, at.y)
        factors = small.magnifications(self.policy.tolerance, setting.layout, series)

        def norm(error: Vector, end: Vector, floor: Vector | None = None) -> Scalar:
            scaled = self._scaled(state, factors * error, series, end, floor)
            return jnp.sqrt(self.policy.tolerance.squared(setting.layout, scaled))

        passes_over = (known == 1) & (length <= PASSING * setting.resolution(plan.t))
        # The field may have no value at the very start, so every other try guesses a straight line.
        rejections = state.rejections
        start = choose(known == 1, truncated(series, 1 + rejections % 2), series)
        # A branch may be undefined just past its end, so the shortest retries are not held to it.
        signs = jnp.where(passes_over & (rejections > 0), 0, setting.held(plan))
        formula = chosen_formula(terms, known, state.higher, length.dtype)
        stricter = jnp.maximum(self.policy.tolerance.relative(at.y) / _LOOSEST_NEWTON, 1)
        given = formula, (plan.t, length), start, lambda *xs: stricter * norm(*xs), passes_over
        own = self._equations(at, signs)
        solved = solve_step(own, *given, due)
        ratio = norm(solved.error, solved.end, solved.floor)
        if own.mass is not None:
            leaps = functools.partial(self._changes_root, own, at.y, solved)
            ratio = jnp.where(when(passes_over, leaps, passes_over), np.inf, ratio)
        return _Step(
            terms,
            known,
            length,
            signs,
            passes_over,
            solved,
            jnp.where(ratio < np.inf, ratio, np.inf),
        )

    def watched(self, along: Expansion, due: Flag) -> Expansion:
        """A polynomial over the scale of its plan, with the branch it lies on and what ends it."""
        setting, (plan, table, series), length = self.setting, along, along.plan.scale
        if not setting.field.is_watched:
            return along

        def watched() -> tuple[Plan, Series]:
            seen = small.without_underflow(table)
            path = Path(jnp.array(True), row(seen, 1) / length, seen)
            degree = jnp.maximum(plan.degree, min(WATCHED_DEGREE, self.policy.max_order))
            own, before = dataclasses.replace(setting, path=path), plan._replace(degree=degree)
            found = Expansion.of(*plan_along(own, length, before, _STRETCH))
            # The triggers' own series may ask for a shorter step.
            short = found.plan.step_size < length
            limit = jnp.minimum(
                found.plan.limit, jnp.where(short, plan.t + found.plan.step_size, np.inf)
            )
            switches, state = found.plan.switches, found.plan.implicit
            return before._replace(limit=limit, switches=switches, implicit=state), found.series

        plan, series = when(due, subroutine(watched), (plan, series))
        return Expansion(plan, table, series)

    def _screened(self, along: Expansion, due: Flag) -> tuple[Expansion, Flag]:
        """A step's polynomial, and whether it is still `due` to be `watched`.

        Triggers are searched for along the long series, so a field that has any always is.
        """
        setting, plan = self.setting, along.plan
        listing = setting.field.is_watched and setting.expander.listing(setting.form)
        if not listing or setting.field.triggers or (watching := listing.watching) is None:
            return along, due
        assert plan.implicit is not None
        seen = small.without_underflow(along.table[:ROWS])
        test = functools.partial(screened, setting, watching, plan, seen, _STRETCH - 1)
        clear, cancellation = when(due, test, (jnp.array(False), plan.implicit.cancellation))
        state = plan.implicit._replace(cancellation=cancellation)
        return along._replace(plan=plan._replace(implicit=state)), due & ~clear

    def _polynomial(self, at: Position, step: _Step) -> Expansion:
        assert at.plan.implicit is not None
        plan = at.plan._replace(
            scale=step.length,
            degree=step.terms + step.known - 1,
            singular=jnp.array(False),
            step_size=step.length,
            implicit=at.plan.implicit._replace(terms=step.terms, known=step.known),
        )
        table = fitted(step.solved.table, len(at.expansion.table))
        return Expansion(plan, table, at.expansion.series)

    def _factor(self, step: _Step) -> Scalar:
        """By what to multiply the step for its error to meet the aim."""
        order = (step.terms + step.known).astype(step.ratio.dtype)
        return jnp.exp(quick_log(_AIM / step.ratio) / order)

    def _after_rejection(self, plan: Plan, state: Implicit, step: _Step) -> Plan:
        measured = (step.ratio > 1) & (step.ratio < np.inf)
        factor = jnp.where(measured, jnp.clip(self._factor(step), *_SHRINKS), _AFTER_DIVERGENCE)
        length = step.length * factor * jnp.where(state.rejections > 1, _AGAIN, 1)
        # A transient that cannot be resolved is passed over best by the longest step that may.
        resolution = self.setting.resolution(plan.t)
        passing = PASSING * resolution
        unresolved = (length < passing) & ~(measured & (step.length <= passing))
        length = jnp.maximum(length, jnp.minimum(_SHORTEST * resolution, step.length / 2))
        length = jnp.where((step.length > passing) & (length < passing), passing / 2, length)
        # A first failure there is tried again as it was, since a retry is solved differently.
        length = jnp.where(step.passes_over & (state.rejections == 0), step.length, length)
        state = _rejected(state)
        state = state._replace(
            terms=jnp.where(step.solved.converged, state.terms, self._terms(state.terms - 1)),
            known=jnp.where(unresolved, 1, state.known),
        )
        return plan._replace(step_size=length, implicit=state)

    def _after_step(self, state: Implicit, step: _Step, taken: Scalar) -> tuple[Implicit, Scalar]:
        """The state for the next step, and its length. So much of this one was `taken`."""
        terms, length, factor = step.terms, step.length, self._factor(step)
        # An error that has grown since the last step is expected to go on growing. One that is far
        # under the aim may be rounding error, and shows no trend.
        allowed = jnp.where(step.known > 1, length * jnp.minimum(factor, 2), 0)
        trend = jnp.where(state.allowed * allowed > 0, jnp.clip(allowed / state.allowed, 0.5, 1), 1)
        passes, retried = step.solved.effort.iterations, state.rejections > 0
        newton_was_slow = 2 * passes > terms + 2 * _SLOW
        newton_was_quick = 2 * passes <= terms + 2 * _QUICK
        most = jnp.where(retried | newton_was_slow, _CAUTIOUS_GROWTH, _MAX_GROWTH)
        factor = jnp.where(step.known > 1, factor * trend, _MAX_GROWTH)
        # One more term adds little work to a step, so it pays unless Newton's method is the limit.
        rises = newton_was_quick & ~retried & (factor < 2) & (terms == state.terms)
        # A guess that needed no mending is of a solution at rest, whose higher terms are noise.
        rises &= passes > 1
        state = state._replace(
            terms=self._terms(state.terms + rises - newton_was_slow.astype(np.int32)),
            known=jnp.where(step.passes_over, 1, terms + 1),
            rejections=jnp.int32(0),
            allowed=allowed,
        )
        following = length * jnp.minimum(factor, most)
        return state, jnp.where(
            _STRETCH * taken < length, jnp.minimum(following, _AFTER_CUT * taken), following
        )

    def _end(
        self, at: Position, along: Expansion, step: _Step, t1: Scalar, state: Implicit
    ) -> tuple[Expansion, Flag]:
        """The position's expansion after the step, and whether any component was set to zero."""
        taken, solved, plan = t1 - at.plan.t, step.solved, along.plan
        tau, cut = taken / step.length, taken < step.length
        tau = tau if plan.switches is None else jnp.minimum(tau, plan.switches.landing)
        table = continued(solved.table, tau)
        y1 = jnp.where(cut, table[0], solved.end)
        sudden = step.length <= _SUDDEN * self.setting.resolution(plan.t)
        tolerance, layout = self.policy.tolerance, self.setting.layout
        zeroed = small.given_up(tolerance, layout, (at.y, y1), solved.error, cut, sudden)
        own = equations(self.setting, step.signs)
        if own.mass is not None:
            # One that is all rounding error costs no steps, and would be stirred up again at once.
            zeroed &= (lost.own_mass(own) != 0) & (jnp.abs(y1) >= _NOISE * solved.floor)
        table = jnp.where(zeroed, 0, set_row(table, 0, y1))
        state, length = self._after_step(state, step, taken)
        sizes = tolerance.negligible(layout), tolerance.noticeable(layout)
        record, longest = lost.after_step(own, state.lost, (t1, taken), (at.y, y1), zeroed, sizes)
        state, length = state._replace(lost=record), jnp.minimum(length, longest)
        window, plan = plan.window_at(t1), plan.without_end(t1)
        plan = plan._replace(
            scale=taken,
            degree=at.plan.degree,
            step_size=jnp.maximum(
                self._proposal(length, table, taken), _SHORTEST * self.setting.resolution(t1)
            ),
            switches=plan.switches and plan.switches._replace(window=window),
            implicit=state,
        )
        return Expansion(plan, fitted(table, len(along.table)), along.series), jnp.any(zeroed)

    def _branch_held(self, start: Plan, found: Plan, step: _Step) -> tuple[Flag, Flag]:
        """Whether the step was solved on the branch that it lies on, and with some switch loose.

        One that was left to its comparison may have changed sides within what was solved.
        """
        held = self.setting.held(found)
        same = jnp.all(held * step.signs >= 0)
        if found.switches is not None and start.switches is not None:
            same &= found.switches.sliding == start.switches.sliding
        return same, jnp.any((step.signs == 0) & (held != 0)) & ~step.passes_over

    def _misleads(
        self, step: _Step, plan: Plan, end: Expansion, zeroed: Flag, nearer: Flag, due: Flag
    ) -> Flag:
        """Whether a step must be solved again, up to where a limit has cut it short.

        Its error was judged at its probes, and against the state at its far end. That may lie
        beyond a pole, where a small component is large again. Or its tolerance was too loose, as a
        pole has proved `nearer` than expected.
        """
        start, y1, state = step.solved.table, end.table[0], end.plan.implicit
        tolerance, layout, taken = self.policy.tolerance, self.setting.layout, end.plan.t - plan.t
        assert state is not None
        limited = ~plan.hits_switch(end.plan.t) & (taken < _FAR_SHORT * step.length)
        limited &= taken > _SHORTEST * self.setting.resolution(plan.t)

        def judged_again() -> Flag:
            followed = jnp.abs(start[0]) >= tolerance.negligible(layout)
            scaled = self._scaled(state, jnp.where(followed, step.solved.error, 0), start, y1)
            # A limit that has made it give up a component is gone with that component.
            unprobed = limited & (taken < PROBES[0] * step.length) & ~zeroed
            return unprobed | (tolerance.squared(layout, scaled) > 1)

        return when(due & (limited | nearer), judged_again, jnp.array(False))

    def _noted(self, state: Implicit, solved: Solved) -> Implicit:
        """The state with what every attempt adds to it, whether or not that is kept."""
        scaled = self._scaled(state, solved.error, solved.table, solved.end, solved.floor)
        worst = jnp.argmax(jnp.abs(self.setting.layout.flatten(scaled))).astype(np.int32)
        return state._replace(
            rate=self.setting.expander.shifted.rate(solved.jacobian),
            limiting=jnp.where(solved.converged, worst, state.limiting),
            effort=jax.tree.map(jnp.add, state.effort, solved.effort),
        )

    def _verdict(self, keep: Flag, following: Plan, end: Scalar, error: Vector) -> Verdict:
        """The step from `following` is the next one, or this one's next try."""
        t, length, policy = following.t, following.step_size, self.policy
        collapsed = ~keep & ~(length >= 2 * self.setting.resolution(t))
        collapsed |= policy.is_too_short(length)
        finishes = keep & (end - t <= policy.limited(_STRETCH * length))
        return Verdict(error, keep | collapsed, jnp.where(finishes, end, t + length), collapsed)

    def _status(self, y1: Vector, collapsed: Flag, start: Plan, end: Plan) -> Count:
        assert end.implicit is not None
        status = collapse.status(y1, collapsed, start, end)
        noticeable = self.policy.tolerance.noticeable(self.setting.layout)
        returned = lost.has_returned(end.implicit.lost, noticeable)
        return jnp.where(returned & (status == Status.FINE.value), Status.UNDER_ATOL.value, status)

    def _with_mass(
        self, status: Count, y0: Vector, step: _Step, state: Implicit, kept: Flag
    ) -> Count:
        """The status of a DAE, which has failures of its own."""
        policy, solved = self.policy, step.solved
        floor = policy.tolerance.error_norm(self.setting.layout, solved.floor, y0, solved.end)
        hopeless = kept & (floor > _OUT_OF_REACH**2)
        if isinstance(policy, FixedOrder) and policy.order > 2 * MAX_TRUSTED + 1:
            hopeless |= state.higher  # pyright: ignore[reportOperatorIssue]
        collapsed = status == Status.COLLAPSED.value
        status = jnp.where(collapsed, Status.IMPASSE.value, status)
        return jnp.where(
            hopeless & (status == Status.FINE.value), Status.OUT_OF_REACH.value, status
        )

    def attempt(self, at: Position, aim: Aim, due: Flag) -> Attempt:
        setting, state = self.setting, at.plan.implicit
        assert state is not None
        terms, known, expected = self._formula(at.plan, state, aim)
        judged_outside = aim.controlled & (not self.policy.proposes)
        solves = expected | ~judged_outside
        step = self._solve(at, aim.t1, terms, known, due & solves)
        usable = jnp.where(judged_outside, step.ratio < np.inf, step.ratio <= 1)
        state = self._noted(state, step.solved)

        along = self.watched(*self._screened(self._polynomial(at, step), due & usable))
        plan, t1 = snapped(setting, along.plan, aim.t1, aim.end)
        along, whole = along._replace(plan=plan), t1 <= plan.stop
        t1 = setting.representable(jnp.minimum(t1, plan.stop))
        same_branch, loose = self._branch_held(at.plan, plan, step)

        assert plan.implicit is not None
        nearer = plan.implicit.cancellation > _NEARER * state.cancellation
        state = state._replace(cancellation=plan.implicit.cancellation)
        end, zeroed = self._end(at, along, step, t1, state)
        too_long = (loose & ~whole) | self._misleads(step, plan, end, zeroed, nearer, usable)
        keep = (step.ratio <= 1) & same_branch & ~too_long

        length = jnp.where(too_long, _STRETCH * (t1 - plan.t), np.inf)
        length = jnp.where(solves, jnp.minimum(length, step.length), at.plan.step_size)
        again = at.plan._replace(step_size=length, implicit=state)
        shorter = again.on_sides_of(plan)._replace(implicit=_rejected(state))
        again = choose(too_long, shorter, again)
        retry = self._after_rejection(at.plan, state, step)
        retry = choose(judged_outside | too_long, again, retry)
        covers = whole & same_branch & ~too_long
        divides = judged_outside & (~expected | (usable & ~covers))
        error = jnp.where(divides, 0, step.solved.error)
        verdict = self._verdict(keep, choose(keep, end.plan, retry), aim.end, error)

        # A solve that fails here stays where it was.
        progress = collapse.track(setting, at.progress, plan, end.plan, t1)
        y1, t1 = jnp.where(usable, end.table[0], at.y), jnp.where(usable & ~divides, t1, aim.t1)
        collapsed = (verdict.collapsed & ~judged_outside) | progress.collapsed
        status = self._status(y1, collapsed, plan, end.plan)
        if state.higher is not None:
            status = self._with_mass(status, at.y, step, state, usable)
        if not self.policy.proposes:
            still = set_row(jnp.zeros_like(along.table), 0, at.y)
            along = along._replace(table=choose(usable, along.table, still))
        at_boundary = plan.hits_switch(t1) | (zeroed & bool(setting.field.switches))
        return Attempt(
            along=along,
            t1=t1,
            y1=y1,
            compensation=jnp.zeros_like(y1),
            end=end,
            verdict=verdict,
            divides=divides,
            progress=progress,
            status=jnp.where(judged_outside & ~usable & ~divides, Status.DIVERGED.value, status),
            retry=retry,
            outdated=jnp.where(
                same_branch, at_boundary & usable & ~too_long, state.rejections == 0
            ),
        )
