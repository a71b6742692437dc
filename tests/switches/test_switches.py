"""Kinks, jumps and points without a series."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import RESULTS
from jax import lax
from numpy.polynomial import Polynomial

import diffrax_taylor
from diffrax_taylor import Taylor, step_history, taylor_coefficients

from ..solving import assert_close, both_backends, both_solvers, final, solve

TABLE = jnp.array([1.0, -2.0, 5.0, 3.0])

# Each function with its integral over [0, 3].
FORCINGS = [
    (lambda t: jnp.abs(t - 1), 2.5),
    (lambda t: jnp.abs(-t), 4.5),
    (lambda t: jnp.sign(t - 0.7), 1.6),
    (lambda t: jnp.where((t > 2.2) & (t < 2.2001), 1e4, 0.0), 1.0),
    (lambda t: jnp.where((t - 1.3) ** 2 < 1e-8, 5e3, 0.0), 1.0),
    (lambda t: jnp.clip(t, 0.5, 1.5), 3.5),
    (lambda t: jax.nn.relu(jnp.sin(2 * t)), 1.0),
    (lambda t: jnp.floor(t) + jnp.ceil(t) + jnp.round(t), 13.5),
    (lambda t: t % 0.4, 0.58),
    (lambda t: TABLE[t.astype(int)], 4.0),
    (lambda t: jnp.interp(t, jnp.array([0.0, 1, 3]), jnp.array([0.0, 2, 0])), 3.0),
    (lambda t: jnp.sort(jnp.stack([t, 2 - t, 0.5]))[1], 1.75),
    (lambda t: TABLE[jnp.argmax(jnp.stack([1.0, t, 2 * t - 2]))], 4.0),
    (lambda t: lax.switch(t.astype(int), [lambda: t, lambda: t * t, lambda: -t]), 1 / 3),
    (lambda t: jnp.exp(-(((t - 2.5) / 1e-3) ** 2)), 1e-3 * math.sqrt(math.pi)),
]


@pytest.mark.slow
@both_solvers
@both_backends
def test_forcings_in_both_directions(kind, backend):
    def run(t0, t1):
        def field(t, y, _):
            return jnp.stack([function(t) for function, _ in FORCINGS])

        return final(field, jnp.zeros(len(FORCINGS)), t1, kind, t0=t0, backend=backend)

    got = jax.vmap(run)(jnp.array([0.0, 3]), jnp.array([3.0, 0]))
    assert_close(got, np.outer([1, -1], [integral for _, integral in FORCINGS]), 2e-8)


@pytest.mark.slow
@both_solvers
def test_random_piecewise_polynomial_forcing(kind):
    rng = np.random.default_rng(0)
    knots = np.cumsum(10 ** rng.uniform(-6, 0, (40, 7)), 1)
    pieces = rng.normal(size=(40, 8, 4))
    ends = knots[:, -1] + 0.5

    def run(knots, pieces, t1):
        def field(t, y, _):
            return jnp.abs(jnp.polyval(pieces[jnp.searchsorted(knots, t)], t))

        return final(field, 0.0, t1, kind, tol=1e-12)

    def integral(piece, a, b):
        polynomial = Polynomial(piece[::-1])
        roots = [r.real for r in polynomial.roots() if r.imag == 0 and a < r.real < b]
        return np.abs(np.diff(polynomial.integ()(np.array([a, *roots, b])))).sum()

    expected = [
        sum(map(integral, p, [0, *k], [*k, t1]))
        for k, p, t1 in zip(knots, pieces, ends, strict=True)
    ]
    assert_close(jax.vmap(run)(knots, pieces, ends), expected)


def test_a_switch_costs_few_steps_and_keeps_the_degree():
    def run(function):
        def field(t, y, _):
            return jnp.stack([y[1], -y[0], function(y[0])])

        saveat = diffrax.SaveAt(t1=True, dense=True)
        return solve(field, [0.0, 1, 0], 20.5 * math.pi, saveat=saveat, max_steps=512)

    kinked, smooth = run(jnp.abs), run(lambda x: x)
    assert_close(kinked.ys[0, 2], 41.0)
    assert_close(kinked.evaluate(3.3)[2], 3 + math.cos(3.3))
    assert kinked.stats["num_steps"] <= smooth.stats["num_steps"] + 3 * 20
    assert step_history(kinked).degrees.min() >= step_history(smooth).degrees.min() - 1


@pytest.mark.parametrize("guard", [lambda x: ~(jnp.abs(x) < 0.25), lambda x: jnp.abs(x) >= 0.25])
def test_a_band_round_zero_has_two_switches_and_no_kink(guard):
    solution = diffrax_taylor.solve(
        lambda t, y, _: jnp.where(guard(t - 1), y, 0), 0, 2, 1.0, rtol=1e-12, atol=1e-12
    )
    assert solution.stats["num_switches"] == 2
    assert_close(solution.ys[0], math.exp(1.5), 1e-11)


def test_constant_steps_cross_one_switch_at_full_order():
    setup = Taylor(10), diffrax.ConstantStepSize()
    got = final(lambda t, y, _: jnp.where(y < 2, y, 1.0), 1.0, 2.0, setup, dt0=0.25)
    assert_close(got, 4 - math.log(2))


def test_constant_steps_cross_many_switches_at_full_order():
    knots = np.linspace(0, 2, 41)

    def field(t, y, a):
        return jnp.where((t > a) & (t < 0.4), 10.0, 0.0) + jnp.interp(t, knots, knots**2)

    def exact(t):
        grid = np.append(knots[knots < t], t)
        return 10 * np.clip(t - 0.3, 0, 0.1) + np.trapezoid(np.interp(grid, knots, knots**2), grid)

    def run(a):
        setup, saveat = (Taylor(4), diffrax.ConstantStepSize()), diffrax.SaveAt(ts=ts)
        return solve(field, 0.0, 2.0, setup, dt0=1.0, args=a, saveat=saveat, max_steps=4).ys

    ts = jnp.array([0.12, 0.33, 1.0, 1.77, 2.0])
    assert_close(run(jnp.array(0.3)), [exact(t) for t in np.asarray(ts)], 1e-12)


def test_a_tie_takes_the_branch_ahead():
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack([jnp.abs(-t), jnp.maximum(0.0, -(t**3))]))
    got = taylor_coefficients(term, 0.0, jnp.zeros(2), order=4)
    np.testing.assert_array_equal(got.T, [[0, 0, 0.5, 0, 0], [0] * 5])


SINGULAR = {
    "root": (lambda t, y: jnp.sqrt(t), 0.0, 4.0, 16 / 3),
    "cusp": (lambda t, y: jnp.sqrt(jnp.abs(t - 1)), 0.0, 2.0, 4 / 3),
    "cube root": (lambda t, y: jnp.cbrt(t - 1), 0.0, 9.0, 11.25),
    "drag": (
        lambda t, v: jnp.array([0, 1.0]) - jnp.linalg.norm(v) * v,
        [0.0, 0],
        2.0,
        [0, 0.9640275800758169],
    ),
    "norm through zero": (
        lambda t, y: jnp.linalg.norm(jnp.array([3.0, 4]) * (t - 1)),
        0.0,
        3.0,
        12.5,
    ),
    "power": (lambda t, y: jnp.stack([1.0, y[0] ** 2.5]), [0.0, 0], 1.0, [1, 1 / 3.5]),
    "sinc": (lambda t, y: jnp.sinc(t / math.pi), 0.0, 1.0, 0.946083070367183),
    "tank": (lambda t, y: -jnp.sqrt(jnp.maximum(y, 0)), 1.0, 3.0, 0.0),
}


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("name", SINGULAR)
def test_points_without_a_series(name, kind):
    field, y0, t1, expected = SINGULAR[name]
    assert_close(final(lambda t, y, _: field(t, y), y0, t1, kind), expected, 1e-8)


@pytest.mark.slow
@both_solvers
def test_chattering_ends(kind):
    def run(v0, force):
        return solve(lambda t, v, _: force * jnp.cos(t) - jnp.sign(v), v0, 5.0, kind, throw=False)

    solution = jax.vmap(run)(jnp.array([1.0, 0, 0, 1, -1e-9]), jnp.array([0.5, 0.5, 0, 0, 0.99]))
    if kind == "adaptive":  # It slides, and so the block stays at rest.
        assert (solution.result == RESULTS.successful).all()
        assert_close(solution.ys[:, 0], np.zeros(5))
    else:  # Without a force, sign(0) = 0 holds the block, and there is no need to slide.
        assert (solution.result == RESULTS.dt_min_reached)[np.array([0, 1, 4])].all()
        assert (solution.result == RESULTS.successful)[2:4].all()
        assert_close(solution.ys[2:4, 0], np.zeros(2))
    assert solution.stats["num_steps"].max() < 2000


@pytest.mark.slow
@both_solvers
def test_creeping_ends(kind):
    """Friction that stops an oscillator, endless switching, and a pole under the tolerance."""

    def run(weights, tol):
        def field(t, y, _):
            friction = jnp.stack([y[1], -y[0] - 0.3 * jnp.sign(y[1])])
            zeno = jnp.stack([y[1], -jnp.sign(y[0]) - 0.5 * jnp.sign(y[1])])
            pole = jnp.stack([-1 / jnp.where(weights[2] > 0, y[0], 1), 0.0])
            return weights @ jnp.stack([friction, zeno, pole])

        return solve(field, [1.0, 0], 30.0, kind, tol=tol, throw=False, max_steps=10**6)

    solution = jax.vmap(run)(jnp.eye(3), jnp.array([1e-11, 1e-11, 1e-4]))
    assert (solution.result == RESULTS.dt_min_reached)[int(kind == "adaptive") :].all()
    if kind == "adaptive":  # Each half swing loses 0.6, so the second ends at rest.
        assert_close(solution.ys[0, 0], [-0.2, 0.0])


def test_jet_refuses_switches():
    with pytest.raises(NotImplementedError, match="cannot locate kinks"):
        solve(lambda t, y, _: jnp.abs(t), 0.0, 1.0, "fixed", backend="jet")
