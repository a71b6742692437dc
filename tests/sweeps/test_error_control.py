"""Derivatives under `TaylorAdjoint`, and the errors that stand in for wrong ones elsewhere."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from diffrax import SaveAt
from jax import lax
from scipy.linalg import expm, expm_frechet

import diffrax_taylor as dt
from diffrax_taylor._driver import tape

from ..backends.test_backends import random_field
from ..solving import assert_close, both_modes, both_solvers, final, one_of, pair

TIGHT = {"rtol": 1e-12, "atol": 1e-12}


@pytest.mark.slow
@both_modes
def test_where_the_solution_rests(mode):
    """A pendulum at the bottom, a steady state, and a forcing of no amplitude."""

    def end(x):
        def field(t, y, _):
            return jnp.stack([y[1], -jnp.sin(y[0]), 3 - x[1] * y[2], x[2] * jnp.cos(4 * t)])

        return dt.solve(field, 0.0, 25.0, jnp.stack([x[0], 0, 1, 0]), **TIGHT).ys[0]

    expected = [
        [math.cos(25), 0, 0],
        [-math.sin(25), 0, 0],
        [0, -1 / 3, 0],
        [0, 0, math.sin(100) / 4],
    ]
    assert_close(mode(end)(jnp.array([0.0, 3.0, 0.0])), np.array(expected), 1e-10)


@pytest.mark.slow
@pytest.mark.optimised
@both_modes
def test_against_matrix_exponentials(mode):
    """In the matrix, the start and all the times, of saved states and of dense output."""
    rng, ts = np.random.default_rng(0), np.array([0.7, 1.9])
    a, y0, direction = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=(3, 3))

    def states(x):
        saveat, matrix = SaveAt(ts=ts + x[0], t1=True, dense=True), a + x[1] * direction
        options = {"saveat": saveat, "max_steps": 32, **TIGHT}
        solution = dt.solve(
            lambda t, y, m: m @ y, x[2], 3 + x[3], y0 * (1 + x[4]), matrix, **options
        )
        return jnp.vstack([solution.ys, solution.evaluate(1.1 + x[0])])

    def exact(t, is_end):
        y, by_matrix = expm(t * a) @ y0, expm_frechet(t * a, t * direction)[1] @ y0
        return np.stack([a @ y * (1 - is_end), by_matrix, -a @ y, a @ y * is_end, y], 1)

    expected = np.array([exact(t, t == 3) for t in (0.7, 1.9, 3, 1.1)])
    assert_close(jax.jit(mode(states))(jnp.zeros(5)), expected)


def _bump(t, y, p):
    inside = jnp.abs(t - 1) < p[0] / 2
    x = jnp.where(inside, 2 * (t - 1) / p[0], 0)
    return jnp.where(inside, (1 - x * x) ** 2 * p[1], 0)


@pytest.mark.slow
@both_modes
def test_jumps_whole_exponents_and_bumps_under_vmap(mode):
    field = one_of(
        lambda t, y, p: jnp.where(t > p[0], 3.0, 0.0) - jnp.where(t > p[1], 0.5, 0.0),
        lambda t, y, p: (t / 2) ** (3 * p[0]),
        _bump,
    )

    def end(p, index):
        return dt.solve(field, 0.0, 2.0, 0.0, (index, p), **TIGHT).ys[0]

    got = jax.vmap(mode(end), (None, 0))(jnp.ones(2), jnp.arange(3))
    assert_close(got, np.array([[-3, 0.5], [-3 / 8, 0], [8 / 15, 8 / 15]]), 1e-8)


@pytest.mark.slow
def test_an_event_time_to_second_order():
    event = diffrax.Event(lambda t, y, args, **_: y - 2, optx.Newton(1e-13, 1e-13))

    def doubling_time(rate):
        return dt.solve(lambda t, y, _: rate * y, 0.0, 9.0, 1.0, event=event, **TIGHT).ts[0]

    slope, curvature = jax.jvp(jax.grad(doubling_time), [0.5], [1.0])
    assert_close([slope, curvature], [-4 * math.log(2), 16 * math.log(2)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_forward_and_reverse_agree_on_random_fields(seed):
    rng = np.random.default_rng(seed)
    xs, tangents, cotangents = rng.uniform(-0.5, 0.5, (3, 8, 4))

    def end(x):
        return dt.solve(random_field(seed, 6), 0.0, 0.6, x, x[0], **TIGHT).ys[0]

    def both(x, v, w):
        return w @ jax.jvp(end, [x], [v * 1e-30])[1] * 1e30, jax.vjp(end, x)[1](w)[0] @ v

    assert_close(*jax.jit(jax.vmap(both))(xs, tangents, cotangents))


def test_many_weights_a_stiff_decay_and_a_full_tape(monkeypatch):
    """y′ = Σ wₖ cos kt − 30y cannot be solved backwards, and its steps outnumber a chunk."""
    monkeypatch.setattr(tape, "MAX_ENTRIES", 64)
    k = np.arange(120.0) / 10

    def total(w):
        def field(t, y, _):
            return jnp.stack([w @ jnp.cos(k * t) - 30 * y[0], y[0]])

        return dt.solve(field, 0.0, 50.0, jnp.zeros(2), **TIGHT).ys[0, 1]

    last = (30 * np.cos(50 * k) + k * np.sin(50 * k)) / (900 + k * k)
    assert_close(jax.grad(total)(np.cos(k * k)), (50 * np.sinc(50 * k / np.pi) - last) / 30)


@pytest.mark.slow
def test_through_loops_solves_and_complex_numbers():
    def end(a):
        def field(t, z, _):
            root = lax.while_loop(
                lambda x: abs(x * x - a) > 1e-14, lambda x: (x + a / x) / 2, 1 + t
            )
            rate = jnp.linalg.solve(jnp.array([[1.0, t], [0.0, 1.0]]), jnp.stack([root + t, 1.0]))[
                0
            ]
            return lax.complex(0.0, rate) * z

        return dt.solve(field, 0.0, 2.0, 1 + 0j, backend="llvm", **TIGHT).ys[0].imag

    assert_close(jax.value_and_grad(end)(4.0), [math.sin(4), math.cos(4) / 2])


@pytest.mark.slow
@both_solvers
def test_a_derivative_that_moves_while_the_solution_rests(kind):
    def end(x, k):
        def field(t, y, k):
            return jnp.stack([y[1], -jnp.sin(y[0]) + k * jnp.cos(4 * t)])

        return final(field, jnp.stack([x, 0.0]), 30.0, kind, args=k, max_steps=2048)[0]

    gradient = jax.jit(jax.grad(end, (0, 1)))
    assert_close(gradient(0.0, 0.0), [math.cos(30), (math.cos(30) - math.cos(120)) / 15], 1e-8)
    assert_close(gradient(1e-3, 1e-3)[0], math.cos(30), 1e-4)


@pytest.mark.slow
def test_backsolve_refuses_a_moving_jump():
    def end(a):
        field, adjoint = lambda t, y, a: jnp.where(t > a, 1.0, 0.0), diffrax.BacksolveAdjoint()
        return final(field, 0.0, 3.0, args=a, adjoint=adjoint)[0]

    with pytest.raises(RuntimeError, match="BacksolveAdjoint.*TaylorAdjoint"):
        jax.block_until_ready(jax.grad(end)(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("own", ["controller", "solver"])
def test_backsolve_with_a_part_of_its_own(own):
    parts = {"stepsize_controller": pair("adaptive", 1e-9)[1]}
    adjoint = diffrax.BacksolveAdjoint(
        **parts if own == "controller" else {"solver": diffrax.Dopri8()}
    )

    def end(k):
        return final(lambda t, y, k: -k * y**2, 1.0, 1.0, args=k, adjoint=adjoint)[0]

    assert_close(jax.grad(end)(1.0), -0.25, 1e-7)
