"""The policy of `AdaptiveTaylor`: the degree and step of least work per unit of time."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from .._layout import Layout
from .control import row, when
from .logarithm import quick_log
from .plan import Choice, Plan, Verdict
from .step import Outcome

AIM = 0.02  # The share of the tolerance that a step's last terms are sized to.
MAX_RATIO = 64.0  # Of one step to the last, when the coefficients set no limit.

_MOST = 0.8  # The share that a PID proposal may go up to.


class Report(NamedTuple):
    """What `AdaptiveTaylor` hands to its controller as `y_error`."""

    keep: Array
    next_t0: Array
    next_t1: Array
    t1: Array


class AdaptiveDegree(eqx.Module):
    rtol: Any
    atol: Any
    dtmin: Any
    dtmax: Any
    gains: tuple[Any, Any, Any]  # Proportional, integral and derivative.
    norm: Callable[[Any], Any]
    force_dtmin: bool = eqx.field(static=True)
    min_order: int = eqx.field(static=True)
    max_order: int = eqx.field(static=True)
    log_work: tuple[float, ...] = eqx.field(static=True)  # From `min_order` on.

    proposes: ClassVar[bool] = True

    @property
    def max_rows(self) -> int:
        return self.max_order + 1

    @property
    def max_growth(self) -> float:
        return 2 * MAX_RATIO

    def _tolerance(self, y: Array) -> Array:
        """The tolerance as one relative error."""
        rtol, atol = (jnp.max(jnp.asarray(x, y.dtype)) for x in (self.rtol, self.atol))
        size = jnp.max(jnp.abs(y), initial=0)
        return rtol + atol / jnp.where((rtol > 0) | (size == 0), jnp.maximum(size, 1), size)

    def first_degree(self, y: Array) -> Array:
        """For terms that fall geometrically, p²/h is least at p = −ln(aim)/2."""
        degree = jnp.nan_to_num(jnp.ceil(-jnp.log(AIM * self._tolerance(y)) / 2))
        return jnp.clip(degree, self.min_order, self.max_order).astype(jnp.int32)

    def blank_report(self, y: Array) -> Report:
        return Report(*jnp.zeros(len(Report._fields), y.dtype))

    def rows(self, degree: Array) -> Array:
        return jnp.minimum(degree + 2, self.max_rows)

    def scale(self, plan: Plan, length: Array) -> Array:
        """The natural step, even when this one was cut short, unless that is far out of sight."""
        scale = jnp.minimum(plan.natural, jnp.maximum(plan.scale, MAX_RATIO * length))
        return jnp.where(plan.rough & (length > 0), length, jnp.maximum(scale, length))

    def _weights(self, layout: Layout, *states: Array) -> Any:
        """One over each component's tolerance; infinite where that is zero."""

        def weight(*ys: Array) -> Array:
            size = jnp.maximum(jnp.abs(ys[0]), jnp.abs(ys[-1]))
            return 1 / (
                jnp.asarray(self.atol, size.dtype) + jnp.asarray(self.rtol, size.dtype) * size
            )

        return jax.tree.map(weight, *map(layout.unflatten, states))

    def _squared_norm(self, layout: Layout, scaled: Any) -> Array:
        if self.norm is not optx.rms_norm:
            return jnp.square(jnp.asarray(self.norm(scaled)).astype(layout.dtype))
        count = max(sum(x.size for x in layout.leaves), 1)
        return jnp.sum(jnp.square(layout.flatten(scaled))) * (1 / count)

    def choose(
        self, layout: Layout, table: Array, before: Plan, scale: Array, least: Array, hold: Array
    ) -> Choice:
        dtype, p, y = table.dtype, before.degree, row(table, 0)
        # A component with no tolerance yet, at zero under atol = 0, cannot size the step.
        weights = jax.tree.map(lambda w: jnp.where(w < np.inf, w, 0), self._weights(layout, y))

        def squared(coefficient: Array) -> Array:
            scaled = jax.tree.map(jnp.multiply, layout.unflatten(coefficient), weights)
            return self._squared_norm(layout, scaled)

        rows = [row(table, jnp.minimum(p + k, self.max_rows)) for k in (-1, 0, 1, 2)]
        norms = list(map(squared, rows))
        # ln of the step at which each of the terms p − 1 to p + 2 meets the aim.
        strides = [
            (math.log(AIM) - quick_log(x) / 2) * (1 / jnp.maximum(p + k, 1).astype(dtype))
            for k, x in enumerate(norms, -1)
        ]
        work = jnp.asarray((np.inf,) * self.min_order + self.log_work + (np.inf,), dtype)
        longest = math.log(MAX_RATIO)
        limit = (
            longest if self.dtmax is None else jnp.minimum(quick_log(self.dtmax / scale), longest)
        )

        def candidate(i: int) -> tuple[Array, Array]:
            """ln of the step, and of the work per time, at degree q = p − 1 + i."""
            # Term q + 1 may vanish by symmetry, so term q counts too. Under degree 4 that would
            # cost too many steps, and the defect is guard enough.
            stride = strides[i + 1] if self.max_order < 4 else jnp.minimum(*strides[i : i + 2])
            return stride, row(work, p + (i - 1)) - jnp.minimum(stride, limit)

        (down, down_cost), (stride, cost), (up, up_cost) = map(candidate, range(3))
        free = ~hold & (stride < longest)  # Terms that all but vanish say nothing of the degree.
        rises = free & (up_cost < cost) & (up_cost < down_cost)
        falls = free & ~rises & (down_cost < cost)
        degree = p + rises.astype(p.dtype) - falls.astype(p.dtype)
        stride = jnp.minimum(jnp.where(rises, up, jnp.where(falls, down, stride)), longest)
        rough = ~(sum(norms) < np.inf) | (stride < quick_log(least))
        stride, memory = self._smooth(stride, degree, before.memory, hold | before.rough | rough)
        ratio = jnp.maximum(jnp.exp(stride), least)
        if self.dtmax is not None:
            ratio = jnp.minimum(ratio, self.dtmax / scale)
        reach = 1.25 * (ratio if self.dtmin is None else jnp.maximum(ratio, self.dtmin / scale))
        accuracy = jnp.maximum(0.1 * self._tolerance(y), layout.eps)
        return Choice(degree, rough, ratio, memory, reach, accuracy)

    def _smooth(
        self, stride: Array, degree: Array, memory: Array, afresh: Array
    ) -> tuple[Array, Array]:
        """The PID law, on strides that already carry the exponent 1/(degree + 1)."""
        p, i, d = self.gains
        if all(isinstance(gain, (int, float)) for gain in self.gains) and self.gains == (0, 1, 0):
            return stride, memory
        smooth = (i + p + d) * stride - (p + 2 * d) * memory[0] + d * memory[1]
        smooth = jnp.minimum(smooth, stride + math.log(_MOST / AIM) / (degree + 1))
        smooth = jnp.clip(smooth, stride - math.log(MAX_RATIO), math.log(MAX_RATIO))
        remembered = jnp.where(afresh, 0, jnp.stack([stride, memory[0]]))
        return jnp.where(afresh, stride, smooth).astype(stride.dtype), remembered

    def _forced(self, plan: Plan, t1: Array) -> Array:
        if self.dtmin is None or not self.force_dtmin:
            return t1
        return jnp.maximum(t1, (plan.t + self.dtmin).astype(t1.dtype))

    def judge(self, layout: Layout, outcome: Outcome) -> Verdict:
        start, end, t1 = outcome.start, outcome.end, outcome.t1
        scaled = jax.tree.map(
            lambda error, weight: jnp.where(error == 0, 0, jnp.abs(error) * weight).astype(
                error.dtype
            ),
            layout.unflatten(outcome.error),
            self._weights(layout, outcome.y0, outcome.y1),
        )
        squared = self._squared_norm(layout, scaled)
        accurate = (squared <= 1) | (outcome.tiny & outcome.lands)
        keep = accurate | (t1 <= self._forced(start, start.t))

        def retry() -> Array:
            exponent = 1 / (start.used + 1).astype(t1.dtype)
            factor = jnp.clip(jnp.nan_to_num((AIM**2 / squared) ** (exponent / 2)), 0.1, 0.8)
            length = t1 - start.t
            # A step that overran its own plan goes back to the plan.
            overran = (start.target < start.t + 0.999 * length) | (t1 > start.horizon)
            return self._forced(start, jnp.where(overran, start.target, start.t + factor * length))

        # After a step that crossed a switch, the plan is for a point behind.
        target = jnp.where(end.target > t1, end.target, t1 + end.natural)
        next_t1 = when(~keep, retry, self._forced(end, target))
        collapsed = outcome.tiny & ~keep
        if self.dtmin is not None and not self.force_dtmin:
            collapsed |= jnp.where(keep, end.natural, next_t1 - start.t) < self.dtmin
        # diffrax heeds a solver's failure only on a step that is kept.
        keep |= collapsed
        report = Report(keep.astype(t1.dtype), jnp.where(keep, t1, start.t), next_t1, t1)
        return Verdict(report, collapsed)
