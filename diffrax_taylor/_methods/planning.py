"""Expands at a point and works out how far a step from there may go."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._backends.engine import Point, Scalar, Tables, Vector
from .._backends.expander import extra_rows
from .._graph.lowering.sliding import BothBranches, Surface, on_both_branches, sliding_columns
from .._graph.reading.field import Columns
from .._jaxpr.interpreter import rarely
from .._stepping.control import choose, repeat, row, when
from .._stepping.plan import (
    Count,
    Flag,
    Plan,
    Sides,
    StepContext,
    Switches,
    blank_plan,
    is_always_implicit,
)
from .._stepping.tolerance import worst_cancellation
from .._switches.roots import first_crossing
from .._switches.sliding import sliding_engine, surface_between
from .._switches.ties import Branch, settle
from .._switches.validity import valid_reach

# A step from a singular point is tried at this share of the last one. Its error is of order 2, so
# it takes few rejections to meet any tolerance, and few steps to grow back. Clamped states that
# underflow together take twenty times as long without this.
_SINGULAR_SHRINK = 2.0**-10
# Rounding can widen such a point to an interval: sin t is exactly 1 for 2e-8 around π/2. Steps
# within one grow by this factor, and so leave it well before they count as a collapse.
_SINGULAR_GROWTH = 4.0
# Each try shortens the scale by `_SINGULAR_SHRINK`, so these span 24 decades of time.
_FIRST_STEP_TRIES = 8
# The share of its radius of convergence that a substep without an estimate takes.
_OF_RADIUS = 0.25
# Near a singular point, a step this many resolutions long may always be tried. Steps would stall
# beside a fractional power otherwise.
_CLEAR = 16


class _Planner:
    def __init__(
        self,
        context: StepContext,
        scale: Scalar,
        before: Plan,
        window: Scalar,
        hold: Flag,
        t: Scalar,
        most: float | None = None,
    ) -> None:
        self.context = context
        self.scale = scale
        self.before = before
        self.t = t
        self.window = window
        self.hold = hold
        self.resolution = context.resolution(t)
        self.most = most
        self.along_path = most is not None
        self.top: Count = context.policy.rows(before.degree) + extra_rows(context.field)

    def _time(self, tau: Scalar) -> Scalar:
        return self.context.representable(self.t + jnp.maximum(self.scale * tau, self.resolution))

    def _singular_step(self) -> Scalar:
        """How far to try to go if there is no series here."""
        before = self.before
        elapsed = self.t - self.before.t
        step = _SINGULAR_SHRINK * jnp.maximum(before.step_size, self.scale)
        same = jnp.minimum(before.step_size, before.limit - before.t)
        again = jnp.where(elapsed > 0, _SINGULAR_GROWTH * elapsed, same)
        step = jnp.where(before.singular & (elapsed >= 0), again, step)
        return jnp.maximum(step, _CLEAR * self.resolution)

    def _reach_from_a_limit(self) -> Scalar:
        """How far a substep of a step may go that nobody judges.

        If the last one ended on its limit, a singular point may lie just behind. The substeps then
        grow in proportion to the way from it, which is their radius of convergence.
        """
        before = self.before
        elapsed = self.t - self.before.t
        length = elapsed * jnp.where(before.singular, _OF_RADIUS, 1 + _OF_RADIUS)
        return jnp.where(self.t >= before.limit, length / self.scale, np.inf)

    def plan(self, tables: Tables, search: tuple[Columns, Branch] | None = None) -> Plan:
        context = self.context
        scale = self.scale
        before = self.before
        least = self.resolution / scale
        choice = context.policy.choose(context.layout, tables, before, scale, least, self.hold)
        if self.most is not None:
            choice = choice._replace(reach=jnp.minimum(choice.reach, self.most))
        singular = choice.singular
        if search:
            defined = jnp.isfinite(row(tables.switches, 0)) & search[0].crossing
            broken = jnp.any(defined & ~jnp.isfinite(row(tables.switches, self.top - 1)))
            singular |= search[1].undefined | broken
        cautious = self._singular_step()
        reach = valid_reach(tables, self.top, choice.reach, singular, self.along_path)
        if not context.policy.estimates:
            reach = jnp.minimum(reach, self._reach_from_a_limit())
        reach = jnp.where(singular, cautious / scale, jnp.maximum(reach, _CLEAR * least))
        cancellation = worst_cancellation(tables.cancellation)
        plan = Plan(
            t=self.t,
            scale=scale,
            degree=jnp.where(singular, before.degree, choice.degree),
            singular=singular,
            step_size=jnp.where(singular, cautious, choice.ratio * scale),
            limit=self._time(reach),
            history=choice.history,
            switches=None,
            implicit=before.implicit and before.implicit._replace(cancellation=cancellation),
        )
        if not search:
            return plan
        reach = jnp.where(singular, reach, jnp.minimum(reach, choice.reach))
        how = singular, reach, least, choice.accuracy, self.along_path
        found = first_crossing(*search, plan.used, *how)
        landing = search[1].landing(search[0])
        switches = Switches(
            signs=search[1].signs,
            sides=search[1].sides(search[0], scale),
            resting=search[1].resting(),
            landing=landing,
            window=self.window,
            consistent=search[1].consistent,
            surface=None,
            time=self._time(found.root),
            column=found.column,
            uncertainty=scale * found.uncertainty,
            root_error=scale * found.root_error,
        )
        limit = self._time(jnp.minimum(jnp.maximum(found.limit, _CLEAR * least), landing))
        return plan._replace(limit=limit, switches=switches)

    def on_branch(self, point: Point, band: ArrayLike = 0) -> tuple[Plan, Branch]:
        columns = self.context.field.columns
        window = self.resolution + self.window
        how = self.scale, self.top, window, band, self.along_path
        branch = settle(self.context.engine, columns, point, *how)
        plan = self.plan(branch.tables, (columns, branch))
        assert plan.switches is not None and self.before.switches is not None
        if (last := self.before.switches.surface) is None:
            return plan, branch
        nowhere = jax.tree.map(jnp.zeros_like, last)
        sides = Sides(*map(on_both_branches, plan.switches.sides))
        return plan._replace(switches=plan.switches._replace(surface=nowhere, sides=sides)), branch

    def on_surface(
        self, point: Point, surface: Surface, plan: Plan, tables: Tables
    ) -> tuple[Plan, Tables]:
        """The plan for sliding motion if that goes on from here, and else the one given."""
        context = self.context
        count = self.context.field.switches
        columns = sliding_columns(context.field.columns)
        window = self.resolution + self.window
        point = point._replace(signs=jnp.zeros(len(columns.crossing), point.y.dtype))
        engine = sliding_engine(context, surface)
        branch = settle(engine, columns, point, self.scale, self.top, window)
        if (path := context.path) is not None:
            y = choose(path.given, path.table, branch.tables.y)
            branch = branch._replace(tables=branch.tables._replace(y=y))
        sliding = self.plan(branch.tables, (columns, branch))
        assert sliding.switches is not None
        # The surface's own switches have no side, and the two shares are positive.
        sides = [
            BothBranches.of(x)._replace(shares=jnp.full(2, of_shares, x.dtype))
            for x, of_shares in zip(sliding.switches.sides, (1, 0, 0), strict=True)
        ]
        free = on_both_branches(surface.sides) == 0
        switches = sliding.switches._replace(
            signs=jnp.zeros_like(surface.sides),
            resting=jnp.zeros_like(surface.sides),
            sides=Sides(*(jnp.where(free, x.flat, 0) for x in sides)),
            surface=surface,
            column=sliding.switches.column % count,
        )
        new = tables._replace(
            **{x: getattr(branch.tables, x) for x in ("y", "triggers", "trigger_noise")}
        )
        attracts = jnp.all(BothBranches.of(row(branch.tables.switches, 0)).shares > 0)
        return choose(attracts, (sliding._replace(switches=switches), new), (plan, tables))


def make_plan(
    context: StepContext,
    t: Scalar,
    y: Vector,
    scale: Scalar,
    before: Plan,
    window: Scalar,
    hold: Flag,
) -> tuple[Plan, Tables]:
    """The plan at (t, y). Switches within `window` count as reached; `hold` keeps the degree."""
    planner = _Planner(context, scale, before, window, hold, t)
    point = context.point(t, y)
    if before.switches is None:
        tables = context.engine.expand(point, scale, planner.top, np.nan)
        return planner.plan(tables), tables
    plan, branch = planner.on_branch(point)
    if (last := before.switches.surface) is None:
        return plan, branch.tables
    found = surface_between(context.field.columns, branch, context.held(before))
    surface = choose(before.switches.sliding, last, found)
    on_surface = functools.partial(planner.on_surface, point, surface, plan, branch.tables)
    # Where steps are explicit, those along a surface may be most of the solve.
    on_surface = rarely(on_surface) if is_always_implicit(context.policy) else on_surface
    return when(jnp.any(surface.chosen), on_surface, (plan, branch.tables))


def plan_along(
    context: StepContext, scale: Scalar, before: Plan, most: float
) -> tuple[Plan, Tables]:
    """What ends a step along the context's path, which starts at `before`, up to τ = `most`."""
    assert context.path is not None
    t = before.t
    window = before.switches.window if before.switches else jnp.zeros_like(scale)
    planner = _Planner(context, scale, before, window, jnp.array(True), t, most)
    point = context.point(t, context.path.table[0])
    if before.switches is None:
        tables = context.engine.expand(point, scale, planner.top, np.nan)
        return planner.plan(tables), tables
    # A switch may have tied on the way to it alone, and the path starts after it.
    band = before.switches.sides.band
    surface = before.switches.surface
    plan, branch = planner.on_branch(point, band if surface is None else BothBranches.of(band).plus)
    if surface is None or not context.slides_implicitly:
        return plan, branch.tables
    on_surface = functools.partial(planner.on_surface, point, surface, plan, branch.tables)
    return when(before.switches.sliding, rarely(on_surface), (plan, branch.tables))


def snapped(context: StepContext, plan: Plan, t1: Scalar, end: Scalar) -> tuple[Plan, Scalar]:
    """A plan and its step's end, with a switch at that very instant moved there.

    If the solve's own `end` is at that instant too, the step goes on to it.
    """
    if (switches := plan.switches) is None:
        return plan, t1
    instant = 4 * (switches.uncertainty + context.resolution(t1))
    t1 = jnp.where(plan.hits_switch(t1) & (end - switches.time <= instant), end, t1)
    late = t1 - switches.time
    moved = switches._replace(time=t1, uncertainty=switches.uncertainty + late)
    return plan._replace(switches=choose((late > 0) & (late <= instant), moved, switches)), t1


def off_surface(plan: Plan, moved: Flag) -> Plan:
    """`plan`, no longer sliding if the state was `moved` from outside."""
    if plan.switches is None or (surface := plan.switches.surface) is None:
        return plan
    surface = surface._replace(sides=jnp.where(moved, 0, surface.sides))
    return plan._replace(switches=plan.switches._replace(surface=surface))


class Search(NamedTuple):
    """The search for the first step, which is planned at the first scale that does not overflow."""

    scale: Scalar
    proposal: Scalar
    tries: Count
    done: Flag

    def after(self, plan: Plan) -> "Search":
        """The search once this plan has been made at its scale."""
        length = plan.target - plan.t
        # If every scale fails the point is singular, and the first cautious proposal stands.
        stands = (plan.singular & (self.tries > 0)) | ~(length > 0)
        done = ~plan.singular | (self.tries + 1 >= _FIRST_STEP_TRIES)
        return Search(
            scale=length,
            proposal=jnp.where(stands, self.proposal, length),
            tries=self.tries + 1,
            done=done,
        )


def first_step(context: StepContext, t: Scalar, y: Vector, span: Scalar) -> Scalar:
    policy = context.policy
    yes = jnp.array(True)

    def attempt(search: Search) -> Search:
        before = blank_plan(policy, context.field, policy.first_degree(y), search.scale)
        return search.after(
            make_plan(context, t, y, search.scale, before, jnp.zeros_like(t), yes)[0]
        )

    return repeat(
        lambda search: ~search.done,
        attempt,
        Search(scale=span, proposal=span, tries=jnp.int32(0), done=~yes),
    ).proposal
