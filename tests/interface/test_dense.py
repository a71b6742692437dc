"""Dense output that is differentiated by its polynomials: in a field, and with many `args`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import PIDController, SaveAt

import diffrax_taylor as dt

from ..solving import assert_close, both_modes, solve

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
DENSE = SaveAt(dense=True)
FIXED = dt.Taylor(8), PIDController(**TIGHT)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode, options",
    [(jax.jacrev, {}), (jax.jacfwd, {}), (jax.jacrev, {"adjoint": diffrax.DirectAdjoint()})],
    ids=["reverse", "forward", "direct"],
)
def test_a_derivative_in_more_parameters_than_are_kept(mode, options, monkeypatch):
    monkeypatch.setattr("diffrax_taylor._diffrax.whole.results.MAX_IN_ALL", 0)
    monkeypatch.setattr("diffrax_taylor._diffrax.dense.sources.MAX_PER_STEP", 0)
    ts = np.linspace(0.05, 2.95, 30)

    def path(p):
        def field(t, y, p):
            return -p[0] * y * jnp.where(t < p[1], 1.0, 2.0)

        solution = solve(field, p[2], 3.0, FIXED, args=p, saveat=DENSE, max_steps=256, **options)
        return jax.vmap(solution.evaluate)(ts)

    def exact(p):
        return p[2] * jnp.exp(-p[0] * (ts + jnp.maximum(ts - p[1], 0)))

    jacobian = jax.jit(mode(path))
    for p in np.random.default_rng(0).uniform(0.3, 2, (20, 3)):
        assert_close(jacobian(p), mode(exact)(p), 1e-7)


def test_a_derivative_in_a_hundred_thousand_parameters():
    def middle(k):
        field = lambda t, y, k: -jnp.mean(k) * y  # noqa: E731
        return solve(field, 1.0, 2.0, FIXED, args=k, saveat=DENSE, max_steps=4096).evaluate(1.0)

    assert_close(jax.jit(jax.grad(middle))(jnp.ones(100_000)).sum(), -np.exp(-1))


@pytest.mark.slow
def test_a_polynomial_that_is_too_long_for_its_derivative_fails(monkeypatch):
    monkeypatch.setattr("diffrax_taylor._diffrax.whole.results.MAX_IN_ALL", 0)

    def angle(x):
        field = lambda t, y, k: jnp.stack([y[1], -k * y[0]])  # noqa: E731
        options = {"args": x[1], "saveat": DENSE, "dt0": 30.0, "max_steps": 16}
        return solve(field, jnp.stack([x[0], 0]), 30.0, FIXED, **options).evaluate(19.0)[0]

    with pytest.raises(RuntimeError, match="`dtmax`"):
        jax.grad(angle)(jnp.array([0.0, 1]))
    assert np.isnan(jax.jacfwd(angle)(jnp.array([0.0, 1]))[0])


def test_one_solve_drives_another_to_its_very_end():
    source = dt.solve(lambda t, x, _: -x, 0.0, 1.0, 1.0, saveat=DENSE, **TIGHT)
    driven = dt.solve(lambda t, y, _: source.evaluate(t), 0.0, 1.0, 0.0, **TIGHT)
    assert_close(driven.ys, 1 - np.exp(-1))


@pytest.mark.slow
@both_modes
@pytest.mark.parametrize("stiff", [False, True])
def test_the_gradient_through_a_driving_solve_with_a_moving_dose(mode, stiff):
    def area(p):
        dose = dt.Schedule(p[1:2], lambda t, x, *_: x + p[2])
        options = {"saveat": DENSE, "max_steps": 128, "triggers": dose, "stiff": stiff}
        source = dt.solve(lambda t, x, k: -k * x, 0.0, 4.0, 1.0, p[0], **TIGHT, **options)
        return dt.solve(lambda t, y, x: x.evaluate(t), 0.0, 4.0, 0.0, source, **TIGHT).ys[0]

    def exact(p):
        return (1 - jnp.exp(-4 * p[0]) + p[2] * (1 - jnp.exp(-p[0] * (4 - p[1])))) / p[0]

    gradient = jax.jit(mode(area))
    for p in np.random.default_rng(0).uniform(0.3, 3, (20, 3)):
        assert_close(gradient(p), jax.grad(exact)(p), 1e-7)
