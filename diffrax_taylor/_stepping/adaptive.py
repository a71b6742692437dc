"""The policy of `AdaptiveTaylor`: the degree and step of least work per unit of time."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from .._backends.engine import Scalar, Tables, Vector
from .._backends.expander import Expander
from .._jaxpr.precision import epsilon
from .control import row, when
from .layout import Layout
from .logarithm import quick_log
from .plan import Candidate, Choice, Count, ErrorTest, Flag, Plan, Stiff
from .step_size import error_factor, retry_factor
from .tolerance import Tolerance, worst_cancellation

MIN_ORDER = 8  # Lower degrees save little, and see too little of what is ahead.
# The work per time is flat from about here, at any tolerance that float64 holds.
DEFAULT_MAX_ORDER = 40

# The share of the tolerance that a step's last terms are sized to. The terms after them then add
# up to less than the tolerance, so steps are rarely rejected.
_TARGET_OF_TERMS = 0.02
# A step is this share of the one that meets that target. A Runge–Kutta step's true error is far
# under its estimate, and more so at a tight tolerance. With this a Taylor step's is too.
_SAFETY = 0.9
# The ratio of one step to the last, when the coefficients set no limit. Its 61st power does not
# overflow.
MAX_RATIO = 64.0
# Switches are sought up to this many planned steps, so that a step which ends a little late is
# still covered. A tank that drains and states that are clamped need that.
_STRETCH = 1.25
# Over a long step of high degree the middle terms can dwarf their sum, and so add rounding error.
# This term stands for them. Its rounding error is held to this share of the tolerance.
_MIDDLE_TERM, _ROUNDING = 4, 0.1
# Under this many rounding errors, a tolerance asks for as little of them as can be had, and that
# share falls with it. The energy of a Kepler orbit then drifts no faster than at a lower degree.
_NEAR_ROUNDING = 32


class StepProposal(NamedTuple):
    """What `AdaptiveTaylor` hands to its controller as `y_error`."""

    keep: Scalar  # It is a float, since diffrax replaces any NaN in an error with infinity.
    next_t1: Scalar

    @classmethod
    def of(cls, test: ErrorTest) -> "StepProposal":
        return cls(test.keep.astype(test.next_t1.dtype), test.next_t1)


def log_work(work: Callable[[int], float], low: int, high: int) -> tuple[float, ...]:
    return tuple(math.log(work(p)) for p in range(low, high + 1))


def _trigger_norm(tables: Tables, first: int, tolerance: Scalar) -> Callable[[Count], Scalar]:
    """The squared size of the triggers' term k. Their roots must meet the tolerance too."""
    size = tables.trigger_noise / epsilon(tolerance.dtype) + jnp.abs(row(tables.triggers, 1))
    weights = jnp.where(size > 0, 1 / (tolerance * size), 0)
    return lambda k: jnp.max(jnp.square((row(tables.triggers, k) * weights)[first:]))


class AdaptiveDegree(eqx.Module):
    tolerance: Tolerance
    dtmin: ArrayLike | None = None
    dtmax: ArrayLike | None = None
    gains: tuple[ArrayLike, ...] | None = None  # Proportional, integral and derivative.
    force_dtmin: bool = eqx.field(static=True, default=False)
    min_order: int = eqx.field(static=True, default=MIN_ORDER)
    max_order: int = eqx.field(static=True, default=DEFAULT_MAX_ORDER)
    stiff: Stiff = eqx.field(static=True, default=False)
    # So many of the first triggers are events, whose switching functions already limit the step.
    events: int = eqx.field(static=True, default=0)
    # The logarithms of the work, from `min_order` on. None leaves it to the field.
    log_work: tuple[float, ...] | None = eqx.field(static=True, default=None)

    proposes: ClassVar[bool] = True
    follows_sliding: ClassVar[bool] = True

    @property
    def estimates(self) -> bool:
        return True

    @property
    def max_rows(self) -> int:
        return self.max_order + 1

    @property
    def max_growth(self) -> float:
        return 2 * MAX_RATIO

    @property
    def may_be_forced(self) -> bool:
        return self.dtmin is not None and self.force_dtmin

    def for_field(self, expander: Expander) -> "AdaptiveDegree":
        costs = self.log_work or log_work(expander.work, self.min_order, self.max_order)
        return dataclasses.replace(self, log_work=costs, events=expander.field.columns.events)

    def limited(self, length: Scalar) -> Scalar:
        return (
            length if self.dtmax is None else jnp.minimum(length, self.dtmax).astype(length.dtype)
        )

    def is_too_short(self, length: Scalar) -> Flag:
        return jnp.array(False) if self.dtmin is None or self.force_dtmin else length < self.dtmin

    def first_degree(self, y: Vector) -> Count:
        """The cheapest for terms that fall geometrically."""
        degrees = np.arange(self.min_order, self.max_order + 1, dtype=y.dtype)
        digits = -jnp.log(
            jnp.maximum(
                _TARGET_OF_TERMS * self.tolerance.relative(y), float(jnp.finfo(y.dtype).eps) ** 2
            )
        )
        costs = np.asarray(self.log_work, y.dtype) + digits / degrees
        return jnp.min(jnp.where(costs > jnp.min(costs), self.max_order, degrees)).astype(jnp.int32)

    def blank_history(self, dtype: np.dtype) -> Array | None:
        return None if self.gains is None else jnp.zeros(2, dtype)

    def rows(self, degree: Count) -> Count:
        return jnp.minimum(degree + 2, self.max_rows)

    def scale(self, plan: Plan, length: Scalar) -> Scalar:
        """The planned step, even when this one was cut short, unless that is far out of sight."""
        # Near a corner inside the field, its series would overflow at the solution's own scale.
        last = jnp.where(2 * length > plan.limit - plan.t, 0, plan.scale)
        scale = jnp.minimum(plan.step_size, jnp.maximum(last, MAX_RATIO * length))
        return jnp.where(plan.singular & (length > 0), length, jnp.maximum(scale, length))

    def _ceiling(self, middle: Scalar, tolerance: Scalar, eps: ArrayLike, scale: Scalar) -> Scalar:
        """ln of the longest step that any degree may take. `middle` is that term's norm."""
        ceiling = jnp.full_like(scale, math.log(MAX_RATIO))
        if self.max_order > 2 * _MIDDLE_TERM:
            share = _ROUNDING / _NEAR_ROUNDING * jnp.clip(tolerance / eps, 1, _NEAR_ROUNDING)
            rounding = middle * jnp.square(jnp.minimum(eps, tolerance) / share)
            ceiling = jnp.minimum(ceiling, quick_log(rounding) * (-0.5 / _MIDDLE_TERM))
        return ceiling

    def choose(
        self, layout: Layout, tables: Tables, before: Plan, scale: Scalar, least: Scalar, hold: Flag
    ) -> Choice:
        assert self.log_work is not None
        table = tables.y
        p = before.degree
        dtype = scale.dtype
        tolerance = self.tolerance.relative(row(table, 0))
        own = self.tolerance
        if tables.cancellation.size:
            own = own.tightened(worst_cancellation(tables.cancellation))
        norm = own.sizing_norm(layout, table)
        orders = [jnp.minimum(p + k, self.max_rows) for k in (-1, 0, 1, 2)]
        norms = [norm(row(table, k)) for k in orders]
        if tables.triggers.shape[1] > self.events:
            of_triggers = _trigger_norm(
                tables, self.events, jnp.maximum(tolerance, layout.rounding)
            )
            norms = [jnp.maximum(x, of_triggers(k)) for x, k in zip(norms, orders, strict=True)]
        # ln of the step at which each of the terms p − 1 to p + 2 meets the target error.
        exponents = 1 / jnp.maximum(p + np.arange(-1, 3, dtype=p.dtype), 1).astype(dtype)
        strides = (
            math.log(_TARGET_OF_TERMS) - quick_log(jnp.stack(norms)) / 2
        ) * exponents + math.log(_SAFETY)
        work = jnp.asarray((np.inf,) * self.min_order + self.log_work + (np.inf,), dtype)
        ceiling = self._ceiling(norm(row(table, _MIDDLE_TERM)), tolerance, layout.rounding, scale)

        # A degree is wasted if its step could go past `dtmax`, or far past the next switch.
        useful = ceiling
        if self.dtmax is not None:
            useful = jnp.minimum(useful, quick_log(jnp.divide(self.dtmax, scale)))
        if before.switches is not None:
            spacing = 2 * (before.switches.time - before.t) / scale
            useful = jnp.minimum(useful, quick_log(jnp.where(spacing > 0, spacing, np.inf)))

        def candidate(i: int) -> tuple[Scalar, Scalar]:
            """ln of the step, and of the work per time, at degree q = p − 1 + i."""
            # Term q + 1 may vanish by symmetry, so term q counts too. Under degree 4 that would
            # cost too many steps, and the defect is guard enough.
            stride = (
                strides[i + 1] if self.max_order < 4 else jnp.minimum(strides[i], strides[i + 1])
            )
            return stride, row(work, p + (i - 1)) - jnp.minimum(stride, useful)

        (down, down_cost), (stride, cost), (up, up_cost) = map(candidate, range(3))
        free = ~hold & (stride < math.log(MAX_RATIO))  # Vanishing terms say nothing of the degree.
        rises = free & (up_cost < cost) & (up_cost < down_cost)
        falls = free & ~rises & (down_cost < cost)
        degree = p + rises.astype(p.dtype) - falls.astype(p.dtype)
        stride = jnp.where(rises, up, jnp.where(falls, down, stride))
        singular = ~(sum(norms) < np.inf) | (stride < quick_log(least))
        restart = hold | before.singular | singular
        stride = jnp.minimum(stride, math.log(MAX_RATIO))
        stride, history = self._smooth(stride, degree, before.history, restart)
        ratio = jnp.maximum(jnp.exp(jnp.minimum(stride, ceiling)), least)
        if self.dtmax is not None:
            ratio = jnp.minimum(ratio, self.dtmax / scale)
        reach = ratio if self.dtmin is None else jnp.maximum(ratio, self.dtmin / scale)
        reach *= _STRETCH if before.switches else 1
        accuracy = jnp.maximum(tolerance, layout.rounding)
        return Choice(
            degree=degree,
            singular=singular,
            ratio=ratio,
            history=history,
            reach=reach,
            accuracy=accuracy,
        )

    def _smooth(
        self, stride: Scalar, degree: Count, history: Array | None, restart: Flag
    ) -> tuple[Scalar, Array | None]:
        """The PID law, on strides that already carry the exponent 1/(degree + 1)."""
        if self.gains is None or history is None:
            return stride, history
        p, i, d = map(jnp.asarray, self.gains)
        smooth = (i + p + d) * stride - (p + 2 * d) * history[0] + d * history[1]
        # A smoothed step may use the whole tolerance but no more, or it would be rejected.
        smooth = jnp.minimum(smooth, stride - math.log(_TARGET_OF_TERMS) / (degree + 1))
        smooth = jnp.clip(smooth, stride - math.log(MAX_RATIO), math.log(MAX_RATIO))
        remembered = jnp.where(restart, 0, jnp.stack([stride, history[0]]))
        return jnp.where(restart, stride, smooth).astype(stride.dtype), remembered

    def _forced(self, t0: Scalar, t1: Scalar) -> Scalar:
        if self.dtmin is None or not self.force_dtmin:
            return t1
        return jnp.maximum(t1, (t0 + self.dtmin).astype(t1.dtype))

    def test_error(self, layout: Layout, outcome: Candidate) -> ErrorTest:
        start = outcome.start
        end = outcome.end
        t1 = outcome.t1
        squared = self.tolerance.error_norm(layout, outcome.error, outcome.y0, outcome.y1)
        accurate = (squared <= 1) | (outcome.at_resolution & start.hits_switch(t1))
        keep = accurate | (t1 <= self._forced(start.t, start.t))

        def retry() -> Scalar:
            factor = error_factor(jnp.sqrt(squared), start.used + 1, _TARGET_OF_TERMS)
            shorter = start.t + retry_factor(factor) * (t1 - start.t)
            # A step that overran its own plan goes back to the plan at least.
            return self._forced(start.t, jnp.minimum(start.target, shorter))

        # After a step that crossed a switch, the plan is for a point behind.
        target = jnp.where(end.target > t1, end.target, t1 + end.step_size)
        next_t1 = when(~keep, retry, self._forced(t1, target))
        collapsed = outcome.at_resolution & ~keep
        collapsed |= self.is_too_short(jnp.where(keep, end.step_size, next_t1 - start.t))
        # diffrax heeds a solver's failure only on a step that is kept.
        return ErrorTest(
            error=outcome.error, keep=keep | collapsed, next_t1=next_t1, collapsed=collapsed
        )


class FixedOrder(AdaptiveDegree):
    """The policy of `ImplicitTaylor`: implicit steps of one order, sized by diffrax's controller.

    A step that no single polynomial covers is taken in substeps, which the tolerance here sizes.
    """

    order: int = eqx.field(static=True, default=1)

    proposes: ClassVar[bool] = False
