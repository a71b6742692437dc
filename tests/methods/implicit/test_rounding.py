"""Implicit steps do not chase rounding errors. Each test compiles once for many draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from benchmarks import stiff
from diffrax_taylor import MassMatrixTerm, solve

from ...solving import assert_close, drawn

A = jnp.array


@pytest.mark.slow
def test_drag_starts_from_rest_behind_terms_that_cancel():
    """1 − cos(w·t) is all rounding error at first, and `abs` has its kink just there."""

    @jax.jit
    def run(w, tol):
        def field(t, y, _):
            return A([y[1] * abs(y[1]) - y[0], y[1] - (1 - jnp.cos(w * t))])

        term = MassMatrixTerm(field, A([1.0, 0]))
        return solve(term, 0, 1.0, jnp.zeros(2), rtol=tol, atol=tol, max_steps=200).ys[0, 0]

    for w, tol in drawn([(0.1, 5), (1e-10, 1e-4)]):
        exact = quad(lambda s, w=w: np.exp(s - 1) * (1 - np.cos(w * s)) ** 2, 0, 1)[0]
        assert abs(run(w, tol) - exact) < 10 * tol


def test_a_switch_whose_function_decays_into_its_rounding_error():
    """A transistor charges a node to its supply. Its formula changes with the current's sign."""

    @jax.jit
    def run(supply, rate, tol):
        def field(t, y, _):
            across = y[1] - y[0]
            current = jnp.where(across > 0, across * (1 + across), across * (1 - 2 * across))
            return rate * A([current - (y[0] - y[2]), supply - y[1] - current, y[0] - y[2]])

        options = {"rtol": tol, "atol": tol, "stiff": True, "max_steps": 50_000}
        solution = solve(field, 10, 15.0, jnp.zeros(3), **options)
        return solution.ys[0], solution.stats["num_steps"]

    counts = []
    for supply, rate, tol in drawn([(1, 10), (1e2, 1e5), (1e-10, 1e-6)], 300):
        state, steps = run(supply, rate, tol)
        assert_close(state, [supply] * 3, 10 * tol)
        counts.append(steps)
    assert np.percentile(counts, 98) < 150


@pytest.mark.slow
def test_a_linear_circuit_comes_to_rest():
    """A source, a floating capacitor, and a damped resonator. The currents die out."""

    @jax.jit
    def run(r1, r2, r3, c1, c2, coil):
        conductances = A([
            [1 / r1, -1 / r1, 0, 0, 0, -1], [-1 / r1, 1 / r1, 0, 0, 0, 0],
            [0, 0, 1 / r2, -1 / r2, 0, 0], [0, 0, -1 / r2, 1 / r2 + 1 / r3, 1, 0],
            [0, 0, 0, -1, 0, 0], [1, 0, 0, 0, 0, 0],
        ])  # fmt: skip
        mass = jnp.diag(A([0, c1, c1, c2, coil, 0])).at[1, 2].set(-c1).at[2, 1].set(-c1)

        def field(t, y, _):
            return np.eye(6)[5] * jnp.where(t < 0.05, 1.0, -0.5) - conductances @ y

        options = {"rtol": 1e-7, "atol": 1e-7, "max_steps": 2000}
        return solve(MassMatrixTerm(field, mass), 0, 0.1, jnp.zeros(6), **options).ys[0]

    for parts in drawn([(x / 2, 2 * x) for x in (1600, 110, 20, 6e-13, 2.6e-11, 5e-7)]):
        assert np.max(np.abs(run(*parts) - np.array([-0.5, -0.5, 0, 0, 0, 0]))) < 1e-6


@pytest.mark.slow
def test_a_boost_converter_at_loose_tolerances():
    def diode(xp, across):
        return 1e-14 * xp.expm1(across / 0.026)

    @jax.jit
    def run(tol):
        def field(t, y, _):
            coil, out, node = y
            switch, current = jnp.where(t % 1e-5 < 5e-6, 10.0, 1e-6), diode(jnp, node - out)
            return A([5 - node, current - out / 20, coil - switch * node - current])

        term = MassMatrixTerm(field, A([1e-4, 1e-5, 0]))
        return solve(term, 0, 4.9e-5, jnp.zeros(3), rtol=tol, atol=tol, max_steps=4000).ys[0, :2]

    def reduced(t, y, switch):
        coil, out = y
        node = brentq(lambda v: coil - switch * v - diode(np, v - out), -1e6, out + 2, xtol=1e-15)
        return (5 - node) / 1e-4, (coil - switch * node - out / 20) / 1e-5

    exact = np.zeros(2)
    for k in range(10):
        span, switch = (5e-6 * k, min(5e-6 * (k + 1), 4.9e-5)), 1e-6 if k % 2 else 10.0
        exact = solve_ivp(reduced, span, exact, "LSODA", args=(switch,), rtol=1e-11, atol=1e-13)
        exact = exact.y[:, -1]
    for (tol,) in drawn([(1e-7, 1e-3)], 30):
        assert_close(run(tol), exact, 30 * tol)


@pytest.mark.slow
def test_a_tangent_that_cancels_to_zero_splits_no_step_for_ever():
    """u = b·q does not depend on the mass b, though q does. The index is 2."""

    def last(p):
        a, w, b = p

        def field(t, y, _):
            x, z, q, u = y
            return A([z, x - a * jnp.sin(w * t), z**2, u - b * q])

        term = MassMatrixTerm(field, A([1, 0, b, 0]))
        return solve(term, 0, 2.0, jnp.zeros(4), rtol=1e-9, atol=1e-9).ys[0, 3]

    def exact(p):
        a, w, _ = p
        return (a * w) ** 2 * (1 + jnp.sin(4 * w) / 4 / w)

    found, expected = (jax.jit(jax.hessian(f)) for f in (last, exact))
    # With a large mass and a small source, the tangent of u is under the solution's own error.
    for p in (*drawn([(0.1, 10), (1, 10), (0.01, 1)]), *drawn([(0.1, 0.12), (5, 6), (70, 100)])):
        assert np.max(np.abs(found(p) - expected(p))) < 1e-4 * (1 + np.max(np.abs(expected(p))))


def test_a_fast_equilibrium_leaks_no_rounding_error_into_what_it_conserves():
    """Late in Robertson's problem, two fluxes of 1e-9 balance, and a drain of 1e-19 moves y."""
    problem = stiff.PROBLEMS[0]

    @jax.jit
    def run(tol):
        options = {"rtol": tol, "atol": 1e-9 * tol, "stiff": True, "max_steps": 500}
        return solve(problem.term, 0, problem.t1, A(problem.y0, float), **options).ys[0, 0]

    published = problem.exact(problem.t1)[0]
    for (tol,) in drawn([(1e-11, 1e-6)]):
        assert abs(run(tol) / published - 1) < 10 * tol
