"""Dense output: the step's own polynomial."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from ..._backends.engine import Scalar, Vector
from ..._compiler import kernel
from ..._compiler.widening import widened
from ..._jaxpr.interpreter import partial_jvp
from ..._stepping.layout import Layout
from ..._stepping.polynomial import evaluate, horner
from ..._sweeps.linear import moving
from .sources import CrowdedStep, TapedStep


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

    def layout(self, narrowest: np.dtype) -> Layout:
        """Of the state."""
        rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.coefficients)
        return Layout.of(rows, narrowest)


class WidePolynomial(NamedTuple):
    """A step's polynomial in double-double, with the two parts on the last axes."""

    table: Array
    start: Array
    scale: Array


@functools.partial(jax.jit, static_argnums=0)
def wide_value(slope: bool, polynomial: WidePolynomial, degree: Scalar, t: Scalar) -> Array:
    """The flat state at t, or its slope, in two parts."""
    if polynomial.table.dtype != np.float64:
        raise TypeError(
            "This solution is in double-double, and JAX has rounded it to float32. Call "
            '`jax.config.update("jax_enable_x64", True)` before loading it.'
        )

    def value(form: kernel.Form, polynomial: WidePolynomial, degree: Array, t: Scalar) -> Vector:
        table, start, scale = polynomial
        motion = evaluate(form, table, degree, (t - start) / scale)
        return motion.slope / scale if slope else table[0] + motion.increment

    given = lax.stop_gradient((polynomial, degree.astype(np.int32), widened(t)))
    return kernel.run(value, given, kernel.Options(small=True, required=True, wide=True))


class TaylorInterpolation(diffrax.AbstractLocalInterpolation):
    """One polynomial from `t0`, and a `later` one from `split` if the step crossed a switch.

    Within a step that crossed several, the state is solved for again from the `source`. Under
    `TaylorAdjoint` each polynomial is a step of its own, and the `source` gives its derivatives.
    """

    t0: Any
    t1: Any
    first: Polynomial
    later: Polynomial | None = None
    split: Scalar | None = None
    source: CrowdedStep | TapedStep | None = None
    wide: WidePolynomial | None = None

    def _polynomials(self, t: Scalar, left: bool, slope: bool) -> PyTree:
        if self.later is None or self.split is None:
            return self.first.at(t - self.t0, slope)
        past = (t > self.split if left else t >= self.split) & (self.split < self.t1)
        early = self.first.at(jnp.where(past, self.split, t) - self.t0, slope)
        late = self.later.at(jnp.where(past, t - self.split, 0), slope)
        return jax.tree.map(lambda a, b: jnp.where(past, b, a), early, late)

    def _at(self, t: ArrayLike, left: bool, slope: bool) -> PyTree:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            t, source = jnp.asarray(t, jnp.result_type(t, self.t0)), self.source
            if isinstance(source, TapedStep):
                flat = _taped(int(slope), t.astype(source.start.dtype), source, self.first)
                if self.wide is not None:
                    parts = wide_value(slope, self.wide, self.first.degree, t.astype(flat.dtype))
                    flat = parts[:, 0] + (flat - lax.stop_gradient(flat))
                return self.first.layout(flat.dtype).unflatten(flat)
            value = self._polynomials(t, left, slope)
            if source is None:
                return value
            layout = self.first.layout(source.y0.dtype)
            flat = source.refined(jnp.asarray(self.t0), t, slope, layout.flatten(value))
            return layout.unflatten(flat)

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is None:
            return self._at(t0, left, False)
        return jax.tree.map(jnp.subtract, self._at(t1, left, False), self._at(t0, left, False))

    def derivative(self, t: Any, left: bool = True) -> PyTree:
        return self._at(t, left, True)


def _differentiated(function: Callable[[Scalar], Vector], times: int, t: Scalar) -> Vector:
    if not times:
        return function(t)
    return jax.jvp(
        functools.partial(_differentiated, function, times - 1), [t], [jnp.ones_like(t)]
    )[1]


def _state(polynomial: Polynomial, step: TapedStep, t: Scalar) -> Vector:
    elapsed = t - lax.stop_gradient(step.start[0])
    return polynomial.layout(t.dtype).flatten(polynomial.at(elapsed, slope=False))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _taped(order: int, t: Scalar, step: TapedStep, polynomial: Polynomial) -> Vector:
    """This derivative in t of a step's polynomial. Any other is a sweep over the step."""
    return _differentiated(functools.partial(_state, polynomial, step), order, t)


@functools.partial(_taped.defjvp, symbolic_zeros=True)
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def _taped_jvp(order: int, primals: PyTree, tangents: PyTree) -> tuple[Vector, Vector]:
    (t, step, polynomial), value = primals, _taped(order, *primals)
    (leaves, tree), (marks, d_leaves) = jax.tree.flatten(step), moving(jax.tree.leaves(tangents[1]))

    def swept(leaves: list[Array]) -> Vector:
        state = _state(polynomial, step, lax.stop_gradient(t))
        return _differentiated(lambda t: tree.unflatten(leaves).state(t, state), order, t)

    tangent = partial_jvp(swept, leaves, marks, d_leaves)[1] if d_leaves else jnp.zeros_like(value)
    for dt in moving(tangents[:1])[1]:
        tangent += _taped(order + 1, *primals) * dt
    return value, tangent
