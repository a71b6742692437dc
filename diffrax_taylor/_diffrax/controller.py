"""The controller that goes with `AdaptiveTaylor`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from diffrax import RESULTS
from jax import Array, lax
from jaxtyping import PyTree

from .._backends.engine import Real
from .._driver.integrator import END_ULPS
from .._jaxpr.precision import epsilon
from .._stepping.adaptive import (
    DEFAULT_MAX_ORDER,
    MIN_ORDER,
    AdaptiveDegree,
    StepProposal,
    log_work,
)
from .._stepping.tolerance import Tolerance
from .steps.stepper import Stepper
from .terms import check_order, is_backsolve, is_traced

HOW_TO_PAIR = (
    "Write:\n"
    "    diffeqsolve(term, AdaptiveTaylor(), ..., stepsize_controller=controller)\n"
    "with `controller = diffrax.PIDController(rtol=..., atol=...)`, or with an "
    "`AdaptiveDegreeController`."
)
# The settings that mean the same to both controllers.
_SHARED = "rtol atol norm pcoeff icoeff dcoeff dtmin dtmax force_dtmin".split()
_DISAGREE = f"`AdaptiveTaylor` holds other settings than the `stepsize_controller`. {HOW_TO_PAIR}"
_BAD_TOLERANCES = (
    "`rtol` and `atol` must be finite, not negative, and not both zero. "
    "Write, for example, `AdaptiveDegreeController(rtol=1e-12, atol=1e-12)`."
)


def _bad_tolerances(xp: Any, rtol: Real, atol: Real) -> Any:
    return ~xp.all(
        (rtol >= 0) & (atol >= 0) & ((rtol > 0) | (atol > 0)) & (rtol < np.inf) & (atol < np.inf)
    )


def _chooses_degree(solver: Any) -> bool:
    """Whether it is an `AdaptiveTaylor`, which has one of these controllers or none as yet."""
    return isinstance(getattr(solver, "controller", False), AdaptiveDegreeController | None)


class AdaptiveDegreeController(diffrax.AbstractAdaptiveStepSizeController[Any, Any]):
    """Chooses the order p and step h of [`diffrax_taylor.AdaptiveTaylor`][] by least work(p)/h.

    Before each step, the coefficients at its start give the step that each of the orders p − 1,
    p and p + 1 could take, and the cheapest per unit of time is used. Steps are rarely rejected.
    """

    rtol: Any
    atol: Any
    norm: Callable[[PyTree], Any]
    dtmin: Real | None
    dtmax: Real | None
    pcoeff: Real
    icoeff: Real
    dcoeff: Real
    force_dtmin: bool = eqx.field(static=True)
    min_order: int = eqx.field(static=True)
    max_order: int = eqx.field(static=True)
    work: Callable[[int], Any] | None = eqx.field(static=True)

    def __init__(
        self,
        rtol: Real,
        atol: Real,
        *,
        min_order: int | None = None,
        max_order: int | None = None,
        work: Callable[[int], Any] | None = None,
        norm: Callable[[PyTree], Any] = optx.rms_norm,
        dtmin: Real | None = None,
        dtmax: Real | None = None,
        force_dtmin: bool = True,
        pcoeff: Real = 0,
        icoeff: Real = 1,
        dcoeff: Real = 0,
    ) -> None:
        """**Arguments:**

        - `rtol`, `atol`: relative and absolute tolerance. They may be traced, and one may be zero.
        - `min_order`, `max_order`: the range of orders, within 1 to 60. They default to 8 and
            40, or to the other one if that is further out. Make them equal for a fixed order.
        - `work`: the cost of a step of order p, for Python integers p. The default is
            p² + b·p + c, with b and c worked out from the vector field's counts of operations.
            `lambda p: p**2` counts the inner sums alone, as the paper does.
        - `norm`, `dtmin`, `dtmax`, `force_dtmin`: as for `diffrax.PIDController`.
        - `pcoeff`, `icoeff`, `dcoeff`: as for `diffrax.PIDController`, with exponents that follow
            the order. The default I controller is usually best, since it sees the step ahead.
        """
        low = None if min_order is None else check_order(min_order, "min_order")
        high = None if max_order is None else check_order(max_order, "max_order")
        self.min_order = low or min(MIN_ORDER, high or DEFAULT_MAX_ORDER)
        self.max_order = high or max(DEFAULT_MAX_ORDER, self.min_order)
        self.rtol = rtol
        self.atol = atol
        self.norm = norm
        self.work = work
        self.dtmin = dtmin
        self.dtmax = dtmax
        self.force_dtmin = force_dtmin
        self.pcoeff = pcoeff
        self.icoeff = icoeff
        self.dcoeff = dcoeff

    def __check_init__(self) -> None:
        if self.min_order > self.max_order:
            raise ValueError(
                f"`min_order={self.min_order}` is above `max_order={self.max_order}`. Write "
                f"`AdaptiveDegreeController(rtol, atol, min_order={self.max_order}, "
                f"max_order={self.min_order})`."
            )
        if not is_traced(self.rtol, self.atol):
            if _bad_tolerances(np, np.asarray(self.rtol, float), np.asarray(self.atol, float)):
                raise ValueError(f"Got rtol={self.rtol} and atol={self.atol}. {_BAD_TOLERANCES}")
        low, high = (
            x if x is not None and not is_traced(x) else None for x in (self.dtmin, self.dtmax)
        )
        if (low is not None and not low >= 0) or (
            high is not None and not (0 < high and (low or 0) <= high)
        ):
            raise ValueError(
                f"Got dtmin={low} and dtmax={high}. They are lengths, in a backward solve too: "
                "choose 0 <= dtmin <= dtmax, with dtmax > 0."
            )
        self._log_work()

    def _log_work(self) -> tuple[float, ...] | None:
        if (work := self.work) is None:
            return None
        with jax.ensure_compile_time_eval():
            costs = {p: float(work(p)) for p in range(self.min_order, self.max_order + 1)}
        if not all(0 < cost < math.inf for cost in costs.values()):
            raise ValueError("`work(p)` must be positive and finite, as in `work=lambda p: p**2`.")
        return log_work(costs.__getitem__, self.min_order, self.max_order)

    @property
    def policy(self) -> AdaptiveDegree:
        """The selection rule, which the solver runs beside the coefficients."""
        gains = self.pcoeff, self.icoeff, self.dcoeff
        plain = all(isinstance(gain, (int, float)) for gain in gains) and gains == (0, 1, 0)
        return AdaptiveDegree(
            tolerance=Tolerance(self.rtol, self.atol, self.norm),
            dtmin=self.dtmin,
            dtmax=self.dtmax,
            gains=None if plain else gains,
            force_dtmin=self.force_dtmin,
            min_order=self.min_order,
            max_order=self.max_order,
            log_work=self._log_work(),
        )

    @property
    def _as_pid(self) -> diffrax.PIDController:
        """What controls another solver, when `BacksolveAdjoint` is given one."""
        return diffrax.PIDController(**{name: getattr(self, name) for name in _SHARED})

    @classmethod
    def like(cls, pid: diffrax.PIDController) -> "AdaptiveDegreeController":
        return cls(**{name: getattr(pid, name) for name in _SHARED})

    def wrap(self, direction: Any) -> "AdaptiveDegreeController":
        return self

    def _checked(self, solver: Any, time: Array) -> Array:
        """`time`, once the solver is known to follow this controller."""
        if not _chooses_degree(solver):
            name = type(solver).__name__
            raise ValueError(f"`AdaptiveDegreeController` cannot control `{name}`. {HOW_TO_PAIR}")
        other = solver.controller or self
        (mine, tree), (theirs, other_tree) = (jax.tree.flatten(c.policy) for c in (self, other))
        if tree != other_tree:
            raise ValueError(_DISAGREE)
        for a, b in zip(mine, theirs, strict=True):
            if a is b:
                continue
            if is_traced(a, b):
                time = eqx.error_if(
                    time,
                    jnp.any(jnp.asarray(a, time.dtype) != jnp.asarray(b, time.dtype)),
                    _DISAGREE,
                )
            elif np.any(a != b):
                raise ValueError(_DISAGREE)
        if is_traced(self.rtol, self.atol):
            time = eqx.error_if(time, _bad_tolerances(jnp, self.rtol, self.atol), _BAD_TOLERANCES)
        return time

    def init(
        self,
        terms: PyTree,
        t0: Real,
        t1: Real,
        y0: PyTree,
        dt0: Real | None,
        args: PyTree,
        func: Any,
        error_order: Real | None,
    ) -> tuple[Any, Any]:
        solver: Any = getattr(func, "__self__", None)  # diffrax passes only this method of it.
        t0 = jnp.asarray(t0)
        end = lax.stop_gradient(jnp.asarray(t1, t0.dtype))
        if not is_backsolve(terms):
            end = self._checked(solver, end)
        elif not _chooses_degree(solver):
            return self._as_pid.init(terms, t0, t1, y0, dt0, args, func, error_order)
        if dt0 is None:
            policy = dataclasses.replace(self.policy, stiff=solver.policy.stiff)
            stepper = Stepper.of(solver, terms, t0, y0, args, policy)
            dt0 = stepper.first_length(t0, jnp.asarray(t1), y0)
        if self.dtmax is not None:
            dt0 = jnp.minimum(dt0, jnp.asarray(self.dtmax, t0.dtype))
        if self.dtmin is not None:
            dt0 = jnp.maximum(dt0, jnp.asarray(self.dtmin, t0.dtype))
        return t0 + dt0, end

    def adapt_step_size(
        self,
        t0: Real,
        t1: Real,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Real,
        controller_state: PyTree,
    ) -> tuple[Any, Any, Any, Any, Any, RESULTS]:
        """The solver has applied the rule. The state is the end of the solve."""
        if isinstance(controller_state, tuple):
            step = t0, t1, y0, y1_candidate, args, y_error, error_order
            return self._as_pid.adapt_step_size(*step, controller_state)
        if not isinstance(y_error, StepProposal):
            raise ValueError(
                f"`AdaptiveDegreeController` controls only `AdaptiveTaylor`. {HOW_TO_PAIR}"
            )
        keep = y_error.keep > 0
        end = controller_state
        start = jnp.where(keep, t1, t0)
        stop = y_error.next_t1.astype(end.dtype)
        last = t1
        # diffrax overrules a retry that ends this close to the end, with half of what is left.
        # A resumed solve still holds the end of the one before, so any such short retry counts.
        near = END_ULPS * epsilon(end.dtype) * jnp.abs(stop)
        overruled = (stop > end - near) & (last <= start + 0.5 * (end - start))
        stuck = ~keep & jnp.where(start < end, overruled, last - start < near)
        result = RESULTS.where(stuck, RESULTS.dt_min_reached, RESULTS.successful)
        return keep, start, stop, False, end, result
