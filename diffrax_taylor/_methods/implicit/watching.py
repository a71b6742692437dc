"""Looks for switches, limits and triggers along the polynomial of an implicit step."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._graph.lowering.following import Path
from ..._jaxpr.interpreter import subroutine
from ..._stepping.control import row, when
from ..._stepping.plan import Flag, Plan, StepContext
from ..._switches.hull import WATCHED_DEGREE
from ..._switches.triggers import Series
from ..method import Expansion
from ..planning import plan_along
from . import small
from .controller import STRETCH
from .screen import screened


def ready_to_follow(context: StepContext) -> StepContext:
    """The context with a path that is not given, so that one recurrence serves both methods."""
    if not context.field.is_watched:
        return context
    table: Any = np.zeros((context.expander.rows + 1, context.layout.size), context.layout.dtype)
    return dataclasses.replace(context, path=Path(np.False_, table[0], table))  # pyright: ignore[reportArgumentType]


def watched(context: StepContext, max_order: int, along: Expansion, active: Flag) -> Expansion:
    """A polynomial over the scale of its plan, with the branch it lies on and what ends it."""
    if not context.field.is_watched:
        return along
    plan, table, series = along

    def planned() -> tuple[Plan, Series]:
        seen = small.without_underflow(table)
        own = dataclasses.replace(
            context, path=Path(jnp.array(True), row(seen, 1) / plan.scale, seen)
        )
        before = plan._replace(degree=jnp.maximum(plan.degree, min(WATCHED_DEGREE, max_order)))
        found, _, series = Expansion.of(*plan_along(own, plan.scale, before, STRETCH))
        # The triggers' own series may ask for a shorter step.
        of_triggers = jnp.where(found.step_size < plan.scale, plan.t + found.step_size, np.inf)
        limit = jnp.minimum(found.limit, of_triggers)
        return before._replace(
            limit=limit, switches=found.switches, implicit=found.implicit
        ), series

    new_plan, series = when(active, subroutine(planned), (plan, series))
    return Expansion(new_plan, table, series)


def watched_if_near(
    context: StepContext, max_order: int, along: Expansion, active: Flag
) -> Expansion:
    """`watched`, for a step that was solved on its plan's branch and so can be screened first.

    Triggers are searched for along the long series, so a field that has any always needs those.
    """
    field = context.field
    plan = along.plan
    listing = context.expander.listing(context.form) if field.is_watched else None
    if listing is None or field.triggers or listing.watching is None:
        return watched(context, max_order, along, active)

    assert plan.implicit is not None
    screen = functools.partial(screened, context, listing.watching, plan, along.table, STRETCH - 1)
    clear, cancellation = when(active, screen, (jnp.array(False), plan.implicit.cancellation))
    plan = plan._replace(implicit=plan.implicit._replace(cancellation=cancellation))
    return watched(context, max_order, along._replace(plan=plan), active & ~clear)
