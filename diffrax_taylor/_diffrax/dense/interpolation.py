"""Dense output: the step's own polynomial."""

import dataclasses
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
from ..._graph.lowering.linearised import marked
from ..._jaxpr.interpreter import partial_jvp, read_through
from ..._jaxpr.precision import own_arithmetic
from ..._stepping.layout import Layout
from ..._stepping.polynomial import evaluate, horner
from ..._sweeps.linear import moving
from .sources import CrowdedStep, TapedStep


class Polynomial(NamedTuple):
    """A polynomial in (t − its origin)/scale, with the order on the first axis of each leaf."""

    coefficients: PyTree
    scale: Scalar
    degree: Scalar

    def at(self, elapsed: Scalar) -> PyTree:
        scale = jnp.where(self.scale > 0, self.scale, 1)  # diffrax holds zeros before any step.

        def leaf(table: Array) -> Array:
            tau = (elapsed / scale).astype(table.dtype)
            degree = self.degree.astype(jnp.int32)
            return table[0] + horner(table, degree, tau, reversible=True).increment

        return jax.tree.map(leaf, self.coefficients)

    def layout(self, narrowest: np.dtype) -> Layout:
        """The layout of the state."""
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
    return kernel.run(value, given, kernel.Options(small=True, required=True, double_double=True))


class TaylorInterpolation(diffrax.AbstractLocalInterpolation):
    """One polynomial from `t0`, and a `later` one from `split` if the step crossed a switch.

    In a whole solve each polynomial is a step of its own. The `source` gives a state its
    derivatives by a sweep over the step. Where it cannot, the polynomials carry their own.
    """

    t0: Any
    t1: Any
    first: Polynomial
    later: Polynomial | None = None
    split: Scalar | None = None
    source: CrowdedStep | TapedStep | None = None
    wide: WidePolynomial | None = None

    def _polynomials(self, left: bool, t: Scalar) -> Vector:
        # The coefficients' derivatives are for an origin that stays where it is.
        origin = self.source.start[0] if isinstance(self.source, TapedStep) else self.t0
        origin = lax.stop_gradient(origin)
        flatten = self.first.layout(t.dtype).flatten
        if self.later is None or self.split is None:
            return flatten(self.first.at(t - origin))
        past = (t > self.split if left else t >= self.split) & (self.split < self.t1)
        early = self.first.at(jnp.where(past, self.split, t) - origin)
        late = self.later.at(jnp.where(past, t - self.split, 0))
        return jnp.where(past, flatten(late), flatten(early))

    def _state(self, left: bool, t: Scalar) -> Vector:
        y = self._polynomials(left, t)
        if not isinstance(self.source, CrowdedStep):
            return y
        return self.source.refined(jnp.asarray(self.t0, t.dtype), t, y)

    def _at(self, t: ArrayLike, left: bool, slope: bool) -> PyTree:
        with own_arithmetic():
            layout = self.first.layout(jnp.result_type(self.t0, self.first.scale))
            t = jnp.asarray(t, layout.dtype)
            source = self.source
            source = source.unpacked() if isinstance(source, CrowdedStep) else source
            step = dataclasses.replace(self, source=source)
            if source is None or source.model.problem is None or source.params is None:
                flat = _differentiated(functools.partial(step._state, left), int(slope), t)
            else:
                flat = _swept(int(slope), left, t, step)
            if self.wide is not None:
                parts = wide_value(slope, self.wide, self.first.degree, t)
                flat = parts[:, 0] + (flat - lax.stop_gradient(flat))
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _swept(order: int, left: bool, t: Scalar, step: TaylorInterpolation) -> Vector:
    """This derivative in t of a step's state. Any other derivative is a sweep over the step.

    Inside another vector field no sweep can run, so that reads through to the polynomials.
    """

    def state(t: Scalar, step: TaylorInterpolation) -> Vector:
        return _differentiated(functools.partial(step._state, left), order, t)

    return read_through(state)(t, step)


@functools.partial(_swept.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _swept_jvp(order: int, left: bool, primals: PyTree, tangents: PyTree) -> tuple[Vector, Vector]:
    t, step = primals
    value = _swept(order, left, t, step)
    leaves, tree = jax.tree.flatten((jnp.asarray(step.t0, t.dtype), step.source))
    marks, d_leaves = moving(jax.tree.leaves((tangents[1].t0, tangents[1].source)))

    def swept(leaves: list[Array]) -> Vector:
        t0, source = tree.unflatten(leaves)
        y = lax.stop_gradient(step._polynomials(left, t))
        return _differentiated(lambda t: source.state(t0, t, y), order, t)

    d_leaves = [d.astype(x.dtype) for x, d in zip(marked(leaves, marks), d_leaves, strict=True)]
    tangent = partial_jvp(swept, leaves, marks, d_leaves)[1] if d_leaves else jnp.zeros_like(value)
    for dt in moving(tangents[:1])[1]:
        tangent += _swept(order + 1, left, t, step) * dt
    return value, tangent
