"""Gives the polynomials of dense output derivatives of their own.

A state of dense output is best differentiated by a sweep over its step. That is out of reach inside
another vector field, and where the parameters are too many to keep with every step. There the
polynomials' coefficients carry the derivative: a sweep over the whole solve gives it at Chebyshev
points of each polynomial, and it is fitted to those. Nothing of this runs unless it is used.

Where the solution rests, a polynomial can be too long for its derivative. The fit of a derivative
in one random direction shows that, and such a polynomial's derivative is NaN.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from .._backends.engine import Scalar
from .._driver.problem import Buffers, Inputs, Problem
from .._driver.tape import Format
from .._graph.lowering.linearised import marked
from .._jaxpr.interpreter import partial_jvp
from .._stepping.tolerance import allowed_error
from . import derivatives
from .derivatives import Known
from .errors import generic
from .linear import Arrays, LinearMap, Marks, differentiable_as
from .system import Results, Start, System

# The coefficients of the Chebyshev polynomials on [0, 1] grow by this factor with each degree, and
# so do the rounding errors of a fit. The degree is limited to where they reach the fit's own size.
_GROWTH = 3 + math.sqrt(8)

_UNRESOLVED = (
    "The steps of this solve are too long for the derivative of its dense output, as happens "
    "where a solution rests. Shorten them with `dtmax`, or use `SaveAt(ts=...)`."
)


class _Spans(NamedTuple):
    """The polynomials of dense output, one to a row. Padding starts at infinity."""

    starts: Array
    lengths: Array
    scales: Array
    degrees: Array


@functools.cache
def _fit(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in [0, 1], and the matrices from values there to a Chebyshev series and to powers.

    The series has two terms more than this degree, which show its error.
    """
    points = chebyshev.chebpts1(degree + 3)
    to_series = np.linalg.inv(chebyshev.chebvander(points, degree + 2))
    to_powers = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        to_powers[: k + 1, k] = Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef
    return (points + 1) / 2, to_series, to_powers


@dataclasses.dataclass(frozen=True)
class _Fitting:
    """Fits the derivatives. Its methods take the leaves of the solve's `Inputs`."""

    problem: Problem
    start: Callable[[Arrays, list[Array]], Start]  # Makes a `Start` of those leaves and the stops.

    @property
    def _degree(self) -> int:
        stable = int(-math.log(self.problem.layout.eps) / math.log(_GROWTH))
        return min(self.problem.policy.max_rows - 1, stable)

    def _series(self, inputs: Arrays, spans: _Spans, known: Known) -> Array:
        """Zeros, with the derivatives of each polynomial's Chebyshev series."""
        points, to_series, _ = (x.astype(spans.starts.dtype) for x in _fit(self._degree))
        stops = (spans.starts[:, None] + spans.lengths[:, None] * points).ravel()
        size = self.problem.layout.size
        none = jnp.zeros(0, bool)
        nothing = jnp.zeros((0, 1, 1 + size), stops.dtype)
        zeros = jnp.zeros((len(stops), 1, size), stops.dtype)
        known = known._replace(
            wanted=Results([stops < np.inf], none, none), results=Results([zeros], nothing, nothing)
        )
        system = System(dataclasses.replace(self.problem, throw=False))
        states = derivatives.results(system, self.start(inputs, [stops]), known).saved[0]
        return _along_rows(to_series, states.reshape(len(spans.starts), len(points), size))

    def _resolved(self, inputs: Arrays, varied: Marks, spans: _Spans, known: Known) -> Array:
        """Marks the polynomials whose fit meets the tolerance in a random direction."""
        generator = np.random.default_rng(0)
        direction = [generic(generator, x) for x in marked(inputs, varied)]
        series = partial_jvp(lambda xs: self._series(xs, spans, known), inputs, varied, direction)
        terms = jnp.abs(series[1])
        orders = np.arange(self._degree + 3)[:, None]
        left_out = orders > jnp.minimum(spans.degrees, self._degree)[:, None, None]
        error = jnp.max(jnp.where(left_out, terms, 0), 1)
        size = jnp.max(jnp.where(terms < np.inf, terms, 0), (0, 1))
        # The points themselves are rounded, which matters in a very short polynomial.
        eps = self.problem.layout.eps
        rounding = eps * (1 + jnp.abs(spans.starts) / spans.lengths)[:, None]
        allowed = allowed_error(known.accuracy.relative + rounding, known.accuracy.absolute, size)
        return jnp.all(error <= allowed, 1)

    def _checked(self, inputs: Arrays, varied: Marks, held: tuple[_Spans, Known]) -> LinearMap:
        """The identity on tangents of the tables, which fails where a fit is not `_resolved`."""
        tree = jax.tree.structure((list(inputs), held))

        def misfit(point: Arrays, x: Array) -> Array:
            inputs, (spans, known) = tree.unflatten(point)
            return ~self._resolved(inputs, varied, spans, known)[:, None, None] & (x != 0)

        def apply(point: Arrays, xs: Arrays) -> Arrays:
            return [jnp.where(misfit(point, xs[0]), np.nan, xs[0])]

        def transpose(point: Arrays, xs: Arrays) -> Arrays:
            """Only a cotangent tells which polynomials are used, so only this can raise."""
            if not self.problem.throw:
                return LinearMap(apply, apply)(point, xs, xs)

            def raising(point: Arrays, xs: Arrays) -> Arrays:
                return [eqx.error_if(xs[0], misfit(point, xs[0]), _UNRESOLVED)]

            return LinearMap(raising, apply)(point, xs, xs)

        return LinearMap(apply, transpose)

    def tables(self, inputs: Arrays, varied: Marks, held: tuple[_Spans, Known]) -> Array:
        """Zeros, with the derivatives of the coefficients."""
        spans = held[0]
        dtype = held[0].starts.dtype
        orders = np.arange(self._degree + 1, dtype=dtype)
        # A table is in units of its scale, where the fit is in units of its length.
        powers = (spans.scales / spans.lengths)[:, None] ** orders
        used = (orders <= spans.degrees[:, None]) & (powers < jnp.finfo(dtype).max ** 0.5)
        series = jnp.where(used[:, :, None], self._series(inputs, *held)[:, : len(orders)], 0)
        fitted = _along_rows(_fit(self._degree)[2].astype(dtype), series)
        fitted *= jnp.where(used, powers, 0)[:, :, None]
        point = lax.stop_gradient(jax.tree.leaves((list(inputs), held)))
        (fitted,) = self._checked(inputs, varied, held)(point, [fitted], [fitted])
        return jnp.pad(fitted, ((0, 0), (0, self.problem.policy.max_rows - len(orders)), (0, 0)))


def _along_rows(matrix: np.ndarray, tables: Array) -> Array:
    return jnp.einsum("kj,pjs->pks", matrix, tables, precision=lax.Precision.HIGHEST)


def tables_with_derivatives(
    problem: Problem, inputs: Inputs, known: Known, outputs: Buffers, t1: Scalar
) -> Array:
    """`outputs.tables`, of a solve that ended at t1."""
    starts = outputs.starts[:, 0]
    own_ends = Format(problem, of_dense=True).layout.unflatten(outputs.substeps).end
    ends = jnp.minimum(jnp.minimum(jnp.append(starts[1:], np.inf), own_ends), t1)
    lengths = jnp.where(starts < np.inf, ends - starts, 0)
    spans = _Spans(starts=starts, lengths=lengths, scales=outputs.scales, degrees=outputs.degrees)
    leaves, tree = jax.tree.flatten(inputs)

    def start(leaves: Arrays, stops: list[Array]) -> Start:
        return Start.of(problem, tree.unflatten(leaves), stops)

    held = lax.stop_gradient((spans, known))
    return differentiable_as(_Fitting(problem, start).tables, outputs.tables, leaves, held)
