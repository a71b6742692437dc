"""Dense output: the step's own polynomial."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from .._backends.engine import Scalar, Vector
from .._flow.linear import with_derivative_of
from .._stepping.layout import Layout
from .._stepping.polynomial import horner
from .resolving import Source

_TOO_MANY_PARAMETERS = (
    "This use of dense output needs the vector field's parameters, and they are too many to keep "
    "for every step. Use `SaveAt(ts=...)` under `TaylorAdjoint` and an adaptive controller, or "
    "lower `max_steps`."
)


class Polynomial(NamedTuple):
    """In (t − its origin)/scale, with the order on the first axis of each leaf."""

    coefficients: PyTree
    scale: Scalar
    degree: Scalar

    def at(self, elapsed: Scalar, slope: bool) -> PyTree:
        scale = jnp.where(self.scale > 0, self.scale, 1)  # diffrax holds zeros before any step.

        def leaf(table: Array) -> Array:
            tau = (elapsed / scale).astype(table.dtype)
            motion = horner(table, self.degree.astype(jnp.int32), tau, reversible=True)
            return (
                motion.slope / scale.astype(table.dtype) if slope else table[0] + motion.increment
            )

        return jax.tree.map(leaf, self.coefficients)


class TaylorInterpolation(diffrax.AbstractLocalInterpolation):
    """One polynomial from `t0`, and a `later` one from `split` if the step crossed a switch.

    Within a step that crossed several, the state is solved for again from the `source`.
    """

    t0: Any
    t1: Any
    first: Polynomial
    later: Polynomial | None = None
    split: Scalar | None = None
    source: Source | None = None

    def _polynomials(self, t: Scalar, left: bool, slope: bool) -> PyTree:
        if self.later is None or self.split is None:
            return self.first.at(t - self.t0, slope)
        past = (t > self.split if left else t >= self.split) & (self.split < self.t1)
        early = self.first.at(jnp.where(past, self.split, t) - self.t0, slope)
        late = self.later.at(jnp.where(past, t - self.split, 0), slope)
        return jax.tree.map(lambda a, b: jnp.where(past, b, a), early, late)

    def _from_source(self, source: Source, t: Scalar, value: Vector, slope: bool) -> Vector:
        solve: Callable[[Scalar, Scalar], Vector] = source.slope if slope else source.state
        t0, crowded, lacking = jnp.asarray(self.t0), source.crowded > 0, source.params is None

        def again() -> Vector:
            solved = solve(t0, jnp.where(crowded, t, t0))
            solved = eqx.error_if(solved, crowded, _TOO_MANY_PARAMETERS) if lacking else solved
            return jnp.where(crowded, solved, value)

        if self.later is not None:
            value = lax.cond(eqxi.unvmap_any(crowded), again, lambda: value)
        if not source.differentiates:
            return value
        return with_derivative_of(
            lambda: _refuse(source.y0 * t) if lacking else solve(t0, t), value
        )

    def _at(self, t: ArrayLike, left: bool, slope: bool) -> PyTree:
        with jax.numpy_dtype_promotion("standard"):
            t = jnp.asarray(t, jnp.result_type(t, self.t0))
            value = self._polynomials(t, left, slope)
            if self.source is None:
                return value
            layout = Layout.of(value, self.source.y0.dtype)
            return layout.unflatten(self._from_source(self.source, t, layout.flatten(value), slope))

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is None:
            return self._at(t0, left, False)
        return jax.tree.map(jnp.subtract, self._at(t1, left, False), self._at(t0, left, False))

    def derivative(self, t: Any, left: bool = True) -> PyTree:
        return self._at(t, left, True)


@jax.custom_jvp
def _refuse(x: Vector) -> Vector:
    return x


@_refuse.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise ValueError(_TOO_MANY_PARAMETERS)


class StepHistory(NamedTuple):
    """One entry for each accepted step, in NumPy arrays.

    **Attributes:**

    - `ts`: the time at which the step started.
    - `step_sizes`: its length, negative in a backward solve.
    - `degrees`: the degree of its polynomial. This is 1 where the field had no Taylor series.
    """

    ts: np.ndarray
    step_sizes: np.ndarray
    degrees: np.ndarray


def step_history(solution: diffrax.Solution) -> StepHistory:
    """The accepted steps of a Taylor solve that was run with `saveat=SaveAt(dense=True)`.

    The length of the result depends on the solve, so call this outside `jit` and `vmap`.
    """
    dense = solution.interpolation
    if dense is None:
        raise ValueError("`step_history` needs dense output. Pass `saveat=SaveAt(dense=True)`.")
    if dense.interpolation_cls is not TaylorInterpolation:
        raise ValueError("`step_history` needs a solution from `Taylor` or `AdaptiveTaylor`.")
    if isinstance(dense.ts, jax.core.Tracer) or dense.ts.ndim != 1:
        raise ValueError(
            "`step_history` takes one finished solution. Call it outside `jit`, and after `vmap` "
            "pick a member with `jax.tree.map(lambda x: x[i], solution)`."
        )
    count = int(dense.ts_size) - 1
    ts = np.asarray(dense.ts)[: count + 1] * int(dense.direction)
    degrees = np.asarray(dense.infos["first"].degree)[:count].astype(int)
    return StepHistory(ts[:-1], np.diff(ts), degrees)
