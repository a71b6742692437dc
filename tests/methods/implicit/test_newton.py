"""One implicit step by itself: its end, its polynomial, its error and its derivative."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from diffrax_taylor import solve
from diffrax_taylor._backends.expander import prepare
from diffrax_taylor._compiler import kernel
from diffrax_taylor._graph.reading.field import Values
from diffrax_taylor._methods.implicit.newton import Equations, about, predictor, solve_step
from diffrax_taylor._methods.implicit.obreschkoff import ROWS, chosen_formula
from diffrax_taylor._stepping.plan import PadeDegrees

A = jnp.array


def stepper(field):
    """Takes a step of a scalar equation from its series at t = 0, at the scale of the step."""
    expander, params = prepare(lambda _, y: Values(field(y)), 1, np.dtype(float), 8, "llvm")

    def step(form, series, length, degrees):
        along = expander.along(form, jnp.zeros(0), params)
        equations = Equations(form, along, expander.shifted, None)
        formula = chosen_formula(degrees, None, series.dtype)

        def norm(error, _):
            return 1e13 * jnp.max(jnp.abs(error))

        times, no = (jnp.zeros(()), length), A(False)
        start = series[:, None]
        return solve_step(
            equations, formula, times, start, predictor(formula, start), norm, no, ~no
        )

    run = jax.jit(lambda *xs: kernel.run(step, xs, kernel.Options(True, True)))
    return lambda series, length, *degrees: run(series, length, PadeDegrees(*np.int32(degrees)))


def test_a_linear_step_is_the_pade_approximant():
    step = stepper(lambda y: -y)
    for degrees in (2, 3), (0, 4), (3, 5), (7, 8):
        with mpmath.workdps(40):
            exponential = [1 / mpmath.factorial(k) for k in range(ROWS + 1)]
            above, below = mpmath.pade(exponential, *degrees)
            for length in 0.1, 3.0, 20.0:
                series = np.array([(-length) ** k / math.factorial(k) for k in range(ROWS)])
                solved = step(series, length, *degrees)
                exact = mpmath.polyval(above[::-1], -length) / mpmath.polyval(below[::-1], -length)
                assert solved.converged and solved.effort.iterations <= 4
                assert solved.end[0] == pytest.approx(float(exact), abs=1e-12)


def test_the_error_estimate_is_that_of_the_whole_polynomial():
    """y′ = −y² has the solution 1/(1 + t)."""
    step, points = stepper(lambda y: -y * y), np.linspace(0, 1, 41)
    for degree, length in (3, 0.1), (3, 0.4), (5, 0.5), (7, 0.7):
        solved = step((-length) ** np.arange(ROWS), length, degree - 1, degree)
        values = np.polynomial.polynomial.polyval(points, np.asarray(solved.table[:, 0]))
        error = np.max(np.abs(values - 1 / (1 + length * points)))
        assert solved.converged and error / 3 < solved.error[0] < 30 * error


def test_an_iteration_that_diverges_gives_an_infinite_error():
    """The solution of y′ = y² blows up at t = 1."""
    solved = stepper(lambda y: y * y)(40.0 ** np.arange(ROWS), 40.0, 4, 5)
    assert not solved.converged and solved.error[0] == np.inf


def test_a_series_about_a_later_point_is_that_of_the_same_polynomial():
    polynomial = np.polynomial.Polynomial(np.random.default_rng(0).normal(size=ROWS))
    series = about(A(polynomial.coef)[:, None], A(0.3))[:, 0]
    exact = [polynomial.deriv(k)(0.3) / math.factorial(k) for k in range(len(series))]
    np.testing.assert_allclose(series, exact, rtol=1e-11)


def test_the_adjoint_of_one_step_is_the_transpose_of_its_tangent():
    def field(t, y, p):
        return A([p[0] * jnp.sin(t) - y[0] * y[1], y[0] - p[1] * y[1] / (1 + y[1])])

    def end(x):
        solution = solve(field, 0, 0.05, x[:2], x[2:], rtol=1e-10, atol=1e-10, stiff=True)
        return solution.ys[0], solution.stats["num_steps"]

    @jax.jit
    def products(x, v, w):
        _, pushed, steps = jax.jvp(end, [x], [v], has_aux=True)
        return pushed @ w, v @ jax.vjp(end, x, has_aux=True)[1](w)[0], steps

    generator = np.random.default_rng(0)
    for _ in range(20):
        forwards, backwards, steps = products(*(generator.uniform(0.5, 1, n) for n in (4, 4, 2)))
        assert steps == 1 and float(backwards) == pytest.approx(float(forwards), rel=1e-11)
