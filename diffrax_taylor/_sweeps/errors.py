"""Error control for derivatives: when a substep is good enough, and how long the next one may be.

A derivative is linear, so it is held to its own size. That size is measured as the solution's
tolerance measures a change of the state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from .._backends.engine import Scalar, Vector
from .._driver.problem import Accuracy
from .._jaxpr.precision import epsilon
from .._stepping.collapse import Status
from .._stepping.control import when
from .._stepping.logarithm import quick_log
from .._stepping.plan import Count, Flag
from .._stepping.step_size import MAX_GROWTH, TARGET_ERROR, error_factor, retry_factor
from .._stepping.tolerance import allowed_error
from .substeps import Substep
from .system import System

# A derivative may move where the solution rests, and so a sweep may try this many substeps for each
# of the `max_steps`, besides one for each entry of the tape.
MORE_SUBSTEPS = 64
# A component that is small beside the others is still held to this many times the tolerance of its
# own size, down to `_RANGE` of the largest. Below that it may be nothing but rounding error.
# Derivatives at index 3 have such components.
_SMALL, _RANGE = 1e3, 1e-9
# A defect is a difference of slopes, and may be off by so many rounding errors. A stiff gradient at
# a tolerance of 1e-14 takes half as long again without this.
_DEFECT_ULPS = 64
# A substep that time's resolution keeps from being shortened stands if its relative error is under
# this, as one beside a root of t − lag must. Otherwise the derivative is as good as infinite there.
_UNRESOLVED = 1e-7
# A rigid substep is left up to this many times the shortest, so that the next one can still be
# split. A power of the time since a lag needs that.
RIGID_LENGTH = 32
# A derivative's series falls more slowly than the solution's, so a substep has more orders than its
# step. How many follows the errors, from the usual number at the start and after a split. Giving up
# spare orders saves an eighth of the time of an orbit's gradient.
_FEWEST_ORDERS, _USUAL_ORDERS = 1, 5


class SweepTolerance(NamedTuple):
    relative: Scalar
    units: Vector  # A change of each component by this much counts as a relative change of 1.

    @classmethod
    def at(cls, accuracy: Accuracy, y: Vector) -> "SweepTolerance":
        units = allowed_error(*accuracy, jnp.abs(y)) / accuracy.relative_at(y)
        relative = jnp.maximum(accuracy.relative_at(y), jnp.finfo(y.dtype).eps)
        largest = jnp.max(units, initial=0)
        return cls(relative, units + jnp.where(largest > 0, _RANGE * largest, 1))

    @property
    def of_defect(self) -> Scalar:
        """A defect is a difference of slopes, and so holds their rounding error."""
        return jnp.maximum(self.relative, _DEFECT_ULPS * jnp.finfo(self.relative.dtype).eps)

    def allowed(self, sizes: Array, units: Vector) -> tuple[Array, Array]:
        """The error allowed in each row of copies of these sizes, and each row's size in units."""
        norm = jnp.max(sizes / units, -1, keepdims=True, initial=0)
        own = _SMALL * (sizes + _RANGE * jnp.max(sizes, -1, keepdims=True, initial=0))
        return self.relative * jnp.minimum(norm * units, own), norm


def generic(generator: np.random.Generator, x: Array, size: Array | None = None) -> Array:
    """A change of x by about its own size, that no symmetry of a field is likely to share."""
    pattern = generator.uniform(0.5, 1.5, x.shape) * generator.choice([-1, 1], x.shape)
    size = jnp.where(jnp.isfinite(x) & (x != 0), jnp.abs(x), 1) if size is None else size
    return size.astype(x.dtype) * pattern.astype(x.dtype)


def error_ratio(error: Array, allowed: Array) -> Scalar:
    """The largest ratio. It is infinite if any error is NaN."""
    limits = jnp.finfo(error.dtype)
    ratios = jnp.abs(error) / (allowed + limits.tiny / limits.eps)
    return jnp.max(jnp.where(ratios < np.inf, ratios, np.inf), initial=0)


def shortest_substep(start: Scalar, end: Scalar) -> Scalar:
    """The length that the resolution of time allows between these times."""
    limits = jnp.finfo(start.dtype)
    t = jnp.maximum(jnp.abs(start), jnp.abs(end))
    return 2 * epsilon(t.dtype) * t + (limits.tiny / limits.eps) ** 0.5


def most_substeps(system: System) -> int:
    return min(MORE_SUBSTEPS * system.problem.max_steps, np.iinfo(np.int32).max)


class SweepController(NamedTuple):
    """How a sweep is getting on within a step."""

    trial: Scalar  # The length of substep to try. Infinite until the step has had to be split.
    orders: Count  # How many more than its step the next substep has.
    extra: Count  # How many substeps it has tried besides whole steps.
    status: Count
    broken: Flag  # A substep of this step has had no finite error.

    @classmethod
    def start(cls, dtype: np.dtype) -> "SweepController":
        never = jnp.full((), np.inf, dtype)
        return cls(
            trial=never,
            orders=jnp.int32(_USUAL_ORDERS),
            extra=jnp.int32(0),
            status=jnp.int32(Status.FINE),
            broken=jnp.array(False),
        )

    @property
    def splitting(self) -> Flag:
        return self.trial < np.inf

    def length(self, rest: Scalar) -> Scalar:
        """The length of the next substep, so that equal ones cover the rest of the step."""
        return rest / jnp.maximum(jnp.ceil(rest / self.trial), 1)

    def test_error(
        self,
        system: System,
        substep: Substep,
        ratio: Scalar,
        relative: Scalar,
        unresolved: ArrayLike = _UNRESOLVED,
    ) -> tuple[Flag, "SweepController"]:
        """Whether a substep stands, whose error is `ratio` times the `relative` tolerance.

        One that fails is tried again with more orders if that should be enough, and is else split.
        """
        ratio = jnp.where(substep.as_taken, 0, ratio)
        shortest = shortest_substep(substep.at.t[0], substep.end)
        longer = substep.rigid & jnp.greater(unresolved, 0)
        stuck = substep.length <= shortest * jnp.where(longer, RIGID_LENGTH, 2)
        stands = (ratio <= 1) | (stuck & (ratio * relative <= jnp.maximum(unresolved, _UNRESOLVED)))

        def resized() -> Scalar:
            factor = error_factor(ratio, substep.degree)
            diverged = substep.implicit & ~(ratio < np.inf) & ~self.broken
            factor = jnp.where(
                stands, jnp.minimum(factor, MAX_GROWTH), retry_factor(factor, diverged)
            )
            return jnp.maximum(substep.length * factor, shortest)

        # Each order is taken to divide the error by e.
        lacking = jnp.ceil(quick_log(jnp.clip(ratio / TARGET_ERROR, 1e-9, 1e30))).astype(np.int32)
        # Spare orders are given up in full down to the usual number, and then one at a time.
        fewest = jnp.clip(self.orders - 1, _FEWEST_ORDERS, _USUAL_ORDERS)
        orders = jnp.clip(self.orders + lacking, fewest, system.max_degree)
        deepens = (substep.degree + lacking <= system.max_degree) & (orders > self.orders)
        deepens &= (substep.degree < system.max_degree) & ~substep.rigid & ~substep.implicit
        splits = self.splitting | (~stands & ~deepens)
        orders = jnp.where(splits, _USUAL_ORDERS, orders)
        trial = when(splits, resized, self.trial)
        extra = self.extra + self.splitting
        failure = jnp.where(
            ratio < np.inf, jnp.int32(Status.COLLAPSED), jnp.int32(Status.NOT_FINITE)
        )
        spent = extra >= most_substeps(system)
        status = jnp.where(
            ~stands & stuck, failure, jnp.where(spent, Status.TOO_MANY_STEPS.value, self.status)
        )
        return stands, SweepController(
            trial=trial,
            orders=orders,
            extra=extra,
            status=status,
            broken=self.broken | ~(ratio < np.inf),
        )

    def next_entry(self, moves_on: Flag) -> "SweepController":
        return self._replace(
            trial=jnp.where(moves_on, np.inf, self.trial), broken=self.broken & ~moves_on
        )
