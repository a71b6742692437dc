"""Plans the steps of a solve that may take implicit ones.

An implicit step is solved while it is being planned, so its plan has a polynomial that is known to
be good, as an explicit plan has one that is expected to be. Switches, pulses and triggers are then
looked for along that polynomial, in the same way.

It starts from the last step's polynomial. At a boundary there is none, and the explicit series
takes its place. That series also takes the step where there can be no implicit one: from a
singular point, in sliding motion, or where Newton's method fails at every length.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Table, Tables, Vector
from .._graph.following import Path
from .._graph.switches import firm
from .adaptive import MIN_ORDER, AdaptiveDegree
from .control import choose, if_needed, row, set_row, until, when
from .implicit import Equations, Solved, continued, fitted, rescaled, solve_step, with_terms
from .logarithm import quick_log
from .obreschkoff import MAX_TERMS, ROWS
from .plan import Count, Flag, Implicit, Plan, Setting
from .planning import make_plan
from .stiffness import is_stiff, stable_length

_MIN_TERMS = 3
_AIM = 0.05  # The share of the tolerance that a step's error is sized to.
_MAX_GROWTH = 6.0
_MAX_TRIES = 12  # At one point, each with a shorter step.
_MAX_ROUNDS = 6  # Of planning at one point.
WATCHED_DEGREE = 20  # Of the series along an implicit polynomial, which has fewer terms itself.
_SEEN = 0.9  # A step is solved again if it must end before this share of its length.
_MAX_EXPONENT = 3.0  # The h·λ up to which a mode that grows is followed, however small it is.
_COST = 3.0  # An implicit step takes about as long as so many explicit ones.
_GRACE = 8  # Implicit steps that may gain nothing, before "auto" goes back to explicit ones.
_LOOK_EVERY, _MAX_WAIT = 4, 1024  # Explicit steps, after which "auto" looks for stiffness again.


def equations(setting: Setting, signs: Vector) -> Equations:
    expander, form = setting.expander, setting.form
    motion = expander.motion(form)
    return Equations(
        form,
        motion,
        lambda t, y: [t, y, firm(signs), *setting.params],
        motion,
        expander.over_orders(form),
        expander.shifted,
    )


def along(setting: Setting, given: Flag, table: Table, scale: Scalar) -> Setting:
    """The setting whose expansions follow this polynomial, if it is `given`."""
    path = Path(given, row(table, 1) / scale, fitted(table, setting.expander.rows + 1))
    return dataclasses.replace(setting, path=path)


def ready_to_follow(setting: Setting) -> Setting:
    """With a path that is not given, so that one recurrence serves both kinds of step."""
    if not setting.field.is_watched:
        return setting
    table: Any = np.zeros((setting.expander.rows + 1, setting.layout.size), setting.layout.dtype)
    return dataclasses.replace(setting, path=Path(np.False_, table[0], table))  # pyright: ignore[reportArgumentType]


def _growth(start: Table) -> Scalar:
    """The largest h·λ of the components whose slope grows as an exponential does."""
    first, second, third = start[1:4]
    rate = 2 * second / first
    return jnp.max(jnp.where(jnp.abs(3 * third / second / rate - 1) < 0.1, rate, 0), initial=0)


class _Try(NamedTuple):
    solved: Solved
    length: Scalar
    terms: Count
    ratio: Scalar  # Of the error to the tolerance.
    tries: Count
    done: Flag


class _Round(NamedTuple):
    plan: Plan
    tables: Tables
    source: Table  # A polynomial about t, from which an implicit step can start,
    scale: Scalar  # and its scale.
    restarted: Flag  # It is the explicit series.
    state: Implicit  # If it is `active`, this round tries an implicit step.
    number: Count
    done: Flag


@dataclasses.dataclass(frozen=True)
class _StiffPlanner:
    setting: Setting
    t: Scalar
    y: Vector
    horizon: Scalar  # The field is not evaluated past this time.

    @property
    def policy(self) -> AdaptiveDegree:
        assert isinstance(self.setting.policy, AdaptiveDegree)
        return self.setting.policy

    @property
    def most_terms(self) -> int:
        return min(MAX_TERMS, (self.policy.max_order + 1) // 2)

    def _terms(self, terms: Count) -> Count:
        lowest = self.policy.min_order  # Its default is meant for explicit steps alone.
        fewest = max(_MIN_TERMS, (lowest + 1) // 2 if lowest > MIN_ORDER else 0)
        return jnp.minimum(jnp.maximum(terms, fewest), self.most_terms)

    def _norm(self, error: Vector, end: Vector) -> Scalar:
        return jnp.sqrt(self.policy.tolerance.error_norm(self.setting.layout, error, self.y, end))

    def _factor(self, ratio: Scalar, terms: Count) -> Scalar:
        """By what to multiply a step whose error is `ratio` times the tolerance."""
        return jnp.exp(quick_log(_AIM / ratio) / (2 * terms).astype(ratio.dtype))

    def _solve(self, last: _Round) -> _Try:
        setting, t, state = self.setting, self.t, last.state
        own, shortest = equations(setting, setting.held(last.plan)), 64 * setting.resolution(t)

        def attempt(tried: _Try) -> _Try:
            rest = self.horizon - t
            length = jnp.where(1.02 * tried.length < rest, tried.length, rest)
            length = setting.representable(t + length) - t
            formula, start = (
                with_terms(tried.terms, t.dtype),
                rescaled(last.source, length / last.scale),
            )
            solved = solve_step(own, formula, t, length, start, self._norm)
            ratio = self._norm(solved.error, solved.end)
            ratio = jnp.where(ratio < np.inf, ratio, np.inf)
            factor = jnp.where(
                ratio < np.inf, jnp.clip(self._factor(ratio, tried.terms), 0.1, 0.8), 0.4
            )
            factor *= jnp.where(tried.tries > 1, 0.25, 1)
            stands, tries = ratio <= 1, tried.tries + 1
            terms = jnp.where(solved.converged, tried.terms, self._terms(tried.terms - 1))
            done = stands | (tries >= _MAX_TRIES) | (length * factor < shortest)
            new = _Try(
                solved, jnp.where(stands, length, length * factor), terms, ratio, tries, done
            )
            return choose(tried.done, tried, new)

        length = jnp.minimum(state.length, _MAX_EXPONENT * last.scale / _growth(last.source))
        if self.policy.dtmax is not None:
            length = jnp.minimum(length, self.policy.dtmax / 1.02).astype(t.dtype)
        zero, never = jnp.int32(0), jnp.full_like(t, np.inf)
        blank = Solved(last.source, self.y, self.y, jnp.array(False), zero, state.rate)
        idle = ~state.active | last.done | ~(length >= shortest)
        return until(lambda x: x.done, attempt, _Try(blank, length, state.terms, never, zero, idle))

    def _next(self, state: Implicit, tried: _Try) -> Implicit:
        """The length and the terms to try after this step, and whether implicit steps still pay."""
        solved, terms, length = tried.solved, tried.terms, tried.length
        factor = self._factor(tried.ratio, terms)
        # An error that has grown since the last step is expected to go on growing. One that is far
        # under the aim may be rounding error, and shows no trend.
        allowed = length * jnp.minimum(factor, 2)
        trend = jnp.where(state.allowed > 0, jnp.clip(allowed / state.allowed, 0.5, 1), 1)
        laboured = 2 * solved.passes > terms + 8
        most = jnp.where((tried.tries > 1) | laboured, 1.2, _MAX_GROWTH)
        # One more term adds little work to a step, so it pays unless Newton's method is the limit.
        rises = (2 * solved.passes <= terms + 4) & (tried.tries == 1) & (factor < 2)
        pays = length * solved.rate > _COST * stable_length(state.degree, length.dtype) / 2
        idle = jnp.where(pays, 0, state.idle + (factor < 1.5))
        return state._replace(
            terms=self._terms(terms + rises - laboured.astype(np.int32)),
            used=terms,
            length=length * jnp.minimum(factor * trend, most),
            allowed=allowed,
            rate=solved.rate,
            idle=idle,
            patience=jnp.where(pays, _LOOK_EVERY, state.patience),
        )

    def _after_explicit(self, state: Implicit, plan: Plan, table: Table, due: Flag) -> Implicit:
        """It is `active` if an implicit step is to be tried in this plan's place."""
        due &= ~plan.singular & (self.horizon > self.t)
        if plan.switches is not None:
            due &= ~plan.switches.sliding & plan.switches.consistent
        state, length = state._replace(degree=plan.degree), plan.step_size / 2
        if self.policy.stiff == "auto":
            looks = due & (state.wait <= 0)
            due = when(looks, lambda: is_stiff(self.setting, plan, table), jnp.array(False))
            patience = jnp.where(due, jnp.minimum(2 * state.patience, _MAX_WAIT), state.patience)
            wait = jnp.where(due, state.patience, jnp.where(looks, _LOOK_EVERY, state.wait - 1))
            state, length = state._replace(wait=wait, patience=patience), 2 * length
        digits = -quick_log(self.policy.tolerance.relative(self.y)) / np.log(10)
        return state._replace(
            active=due,
            terms=self._terms((2.5 + digits / 2).astype(np.int32)),
            length=jnp.minimum(length, 1.02 * (plan.stop - self.t)),
            allowed=jnp.zeros_like(length),
            idle=jnp.int32(0),
        )

    def round(
        self, last: _Round, before: Plan, scale: Scalar, window: Scalar, hold: Flag
    ) -> _Round:
        setting, t, state, tried = self.setting, self.t, last.state, self._solve(last)
        solved, length, implicit = tried.solved, tried.length, tried.ratio <= 1
        degree = 2 * tried.terms - 1
        if setting.field.is_watched:
            degree = jnp.maximum(degree, min(WATCHED_DEGREE, self.policy.max_order))
        before = before._replace(degree=jnp.where(implicit, degree, state.degree))
        # After an implicit step, the explicit series would overflow at that step's scale.
        stable = stable_length(state.degree, t.dtype) / tried.solved.rate
        scale = jnp.where(
            before.is_implicit, jnp.minimum(jnp.minimum(scale, before.scale), stable), scale
        )
        scale = jnp.where(implicit, length, scale)

        def expanded() -> tuple[Plan, Tables]:
            own = along(setting, implicit, solved.table, length) if setting.path else setting
            plan, tables = make_plan(own, t, self.y, scale, before, window, hold | implicit)
            return plan._replace(implicit=state), tables

        if setting.field.is_watched:
            plan, tables = expanded()
        else:
            plan, tables = if_needed(~implicit & ~last.done, expanded, (last.plan, last.tables))
            given = before._replace(t=t, scale=scale, singular=~implicit, step_size=2 * length)
            plan = choose(implicit, given._replace(limit=jnp.full_like(t, np.inf)), plan)
            table = when(implicit, lambda: fitted(solved.table, len(last.tables.y)), tables.y)
            tables = tables._replace(y=table)

        # Its two ends tell an implicit step nothing of what lies past a limit between them.
        sound = implicit & ~plan.singular
        if plan.switches is not None:
            same = jnp.all(jnp.sign(setting.held(plan)) == jnp.sign(setting.held(last.plan)))
            sound &= same & ~plan.switches.sliding & plan.switches.consistent
        reach = plan.target - t
        stands = sound & (reach >= _SEEN * length)
        new = self._next(state, tried)
        new = new._replace(
            length=jnp.where(last.number > 0, jnp.minimum(new.length, 2 * length), new.length)
        )
        end = jnp.where(
            t + length >= self.horizon - setting.resolution(self.horizon), self.horizon, t + length
        )
        end = jnp.minimum(end, t + plan.step_size)
        # A plan with no limit is one that may go all the way to its switch.
        end = jnp.where(plan.hits_switch(end), np.inf, end)
        own = plan._replace(step_size=2 * length, limit=jnp.minimum(plan.limit, end))

        number = last.number + 1
        again = state._replace(length=1.02 * reach, active=sound & (number < _MAX_ROUNDS))
        # The explicit series is a fresh start, unless a try from it has just failed.
        fresh = (
            ~implicit & ~last.done & (number < _MAX_ROUNDS) & ~(last.state.active & last.restarted)
        )
        following = self._after_explicit(state, plan, tables.y, fresh)
        state = choose(stands, new, choose(implicit, again, following))
        result = _Round(
            plan=choose(stands, own, plan)._replace(implicit=state),
            tables=tables,
            source=choose(implicit, last.source, fitted(tables.y, ROWS)),
            scale=jnp.where(implicit, last.scale, scale),
            restarted=last.restarted | ~implicit,
            state=state,
            number=jnp.where(implicit & ~sound & last.restarted, _MAX_ROUNDS, number),
            done=stands | (~implicit & ~following.active),
        )
        return choose(last.done, last, result)


def make_stiff_plan(
    table: Table,
    horizon: Scalar,
    setting: Setting,
    t: Scalar,
    y: Vector,
    scale: Scalar,
    before: Plan,
    window: Scalar,
    hold: Flag,
) -> tuple[Plan, Tables]:
    """`make_plan`, after a step along the polynomial in `table`."""
    state, elapsed, no = before.implicit, t - before.t, jnp.array(False)
    assert state is not None
    planner = _StiffPlanner(setting, t, y, horizon)
    continues = state.active & (elapsed > 0) & ~before.hits_switch(t) & (horizon > t)
    if planner.policy.stiff == "auto":
        continues &= state.idle < _GRACE
        # Implicit steps resume at once after a boundary, and after a wait if they did not pay.
        wait = jnp.where(state.idle < _GRACE, 0, state.patience)
        state = state._replace(wait=jnp.where(state.active, wait, state.wait))
    source = if_needed(
        continues, lambda: continued(table, elapsed / before.scale), fitted(table, ROWS)
    )
    blank = setting.expander.unset_tables()
    first = _Round(
        before,
        blank,
        set_row(source, 0, y),
        elapsed,
        no,
        state._replace(active=continues),
        jnp.int32(0),
        no,
    )
    last = until(lambda x: x.done, lambda x: planner.round(x, before, scale, window, hold), first)
    return last.plan, last.tables
