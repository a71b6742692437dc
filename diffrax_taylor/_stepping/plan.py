"""Expands at a point and works out how far a step from there may go."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Engine, Point, Tables
from .._graph.field import Field
from .._layout import Layout
from .control import row
from .roots import first_crossing
from .ties import event_columns, settle

SWITCH_ROWS = 2  # Further orders that bound the error of a switching function's polynomial.

_ROUGH_SHRINK = 2.0**-10
_RAMP_CLIMB = 4.0


class Plan(NamedTuple):
    """All that is known about the step from `t`, apart from the table of coefficients."""

    t: Array
    scale: Array  # The table is in τ = (time − t)/scale.
    degree: Array
    rough: Array  # There is no series at `t`, so the step is of degree 1.
    natural: Array  # The step that the tolerance asks for.
    memory: Array  # Of a PID controller.
    horizon: Array  # No step may end later.
    switch: Array  # The time of the next switch, or infinity.
    slack: Array
    blur: Array
    column: Array
    settled: Array
    reached: Array  # Switches this near were taken as reached.
    hints: Array

    @property
    def used(self) -> Array:
        return jnp.where(self.rough, 1, self.degree)

    @property
    def target(self) -> Array:
        """Where the step should end."""
        return jnp.minimum(self.t + self.natural, jnp.minimum(self.horizon, self.switch))


class Choice(NamedTuple):
    degree: Array
    rough: Array
    ratio: Array  # The natural step, in units of τ.
    memory: Array
    reach: Array  # How far to look for switches, in units of τ.
    accuracy: Array  # To which a switch must be located, relative to the step.


class Verdict(NamedTuple):
    """What the solver tells the controller, and whether the step size has collapsed."""

    report: Any
    collapsed: Array


class Policy(Protocol):
    """What differs between a fixed degree and an adaptive one."""

    proposes: ClassVar[bool]  # The report holds the end of the next step.

    @property
    def max_rows(self) -> int: ...

    @property
    def max_growth(self) -> float: ...

    def rows(self, degree: Array) -> Array: ...

    def scale(self, plan: Plan, length: Array) -> Array: ...

    def choose(
        self, layout: Layout, table: Array, before: Plan, scale: Array, least: Array, hold: Array
    ) -> Choice: ...

    def judge(self, layout: Layout, outcome: Any) -> Verdict: ...


@dataclasses.dataclass(frozen=True)
class Setting:
    """A problem as the stepping code sees it."""

    engine: Engine
    field: Field
    layout: Layout
    time: Any  # The dtype of diffrax's times.
    policy: Policy
    params: Sequence[Array]

    def point(self, t: Array, y: Array) -> Point:
        return Point(t, y, jnp.zeros(self.field.switches, y.dtype), self.params)

    def resolution(self, t: Array) -> Array:
        """The shortest step that means anything at time t."""
        limits = jnp.finfo(self.time)
        return 2 * float(limits.eps) * jnp.abs(t) + float(limits.tiny / limits.eps)

    def representable(self, t: Array) -> Array:
        return t.astype(self.time).astype(t.dtype)


def blank(dtype: Any, switches: int, degree: Any, natural: Array) -> Plan:
    """A plan that matches no point, so that the first step expands afresh."""
    zero, never, no = jnp.zeros((), dtype), jnp.full((), np.inf, dtype), jnp.array(False)
    natural, degree = natural.astype(dtype), jnp.int32(degree)
    times = never, never, zero, zero, jnp.int32(0)
    return Plan(
        never,
        natural,
        degree,
        no,
        natural,
        jnp.zeros(2, dtype),
        *times,
        no,
        zero,
        jnp.zeros(switches, dtype),
    )


def _ramp_reach(tables: Tables) -> Array:
    """The τ within which no exp, tanh or erf can climb out of a flat tail unseen.

    Far down such a tail every coefficient is negligible, and says nothing of a pulse ahead. So
    the operand may cover only half of its distance to zero in one step.
    """
    value, first, second = (row(tables.ramps, k) for k in range(3))
    inward = -jnp.sign(value) / jnp.maximum(jnp.abs(value) / 2, _RAMP_CLIMB)
    first, second = (jnp.max(jnp.where(x * inward > 0, x * inward, 0)) for x in (first, second))
    return 1 / jnp.maximum(first, jnp.sqrt(second))


def look(
    setting: Setting, t: Array, y: Array, scale: Array, before: Plan, slack: Array, hold: Array
) -> tuple[Plan, Tables]:
    """The plan at (t, y). Switches within `slack` count as reached; `hold` keeps the degree."""
    engine, field, policy = setting.engine, setting.field, setting.policy
    point, resolution = setting.point(t, y), setting.resolution(t)
    top = policy.rows(before.degree) + (SWITCH_ROWS if field.switches else 0)
    branch = (
        settle(engine, field, point, scale, top, resolution + slack) if field.switches else None
    )
    tables = branch.tables if branch else engine.expand(point, scale, top, np.nan)
    choice = policy.choose(setting.layout, tables.y, before, scale, resolution / scale, hold)
    rough = choice.rough
    if branch:
        defined = jnp.isfinite(row(tables.switches, 0)) & field.crossing
        rough |= branch.singular | jnp.any(defined & ~jnp.isfinite(row(tables.switches, top - 1)))
    careful = jnp.maximum(_ROUGH_SHRINK * jnp.maximum(before.natural, scale), 8 * resolution)
    natural = jnp.where(rough, careful, choice.ratio * scale)
    reach = jnp.where(rough, careful / scale, np.inf)
    if tables.ramps.shape[1]:
        reach = jnp.where(rough, reach, _ramp_reach(tables))
    plan = blank(y.dtype, field.switches, 0, natural)._replace(
        t=t,
        scale=scale,
        degree=jnp.where(rough, before.degree, choice.degree),
        rough=rough,
        memory=choice.memory,
        settled=jnp.array(True),
    )
    if branch:
        reach = jnp.where(rough, reach, jnp.minimum(reach, choice.reach))
        found = first_crossing(
            field, branch, plan.used, rough, reach, resolution / scale, choice.accuracy
        )
        reach = found.horizon
        plan = plan._replace(
            switch=setting.representable(t + jnp.maximum(scale * found.root, resolution)),
            slack=scale * found.slack,
            blur=scale * found.blur,
            column=found.column,
            settled=branch.settled,
            reached=slack,
            hints=branch.hints,
        )
    return plan._replace(
        horizon=setting.representable(t + jnp.maximum(scale * reach, resolution))
    ), tables


def event_overshoot(field: Field, tables: Tables, column: Array) -> Array:
    """How far past an event, in τ, Newton's method still leads back to it."""
    fired = event_columns(field) & (np.arange(field.switches, dtype=np.int32) == column)
    first, second = (jnp.abs(row(tables.switches, k)) for k in (1, 2))
    return jnp.min(jnp.where(fired & (second > 0), first / (8 * second), np.inf))
