"""Single steps: by hand, inside a wrapper, and under the adjoints that keep diffrax's own loop."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import BacksolveAdjoint, DirectAdjoint, ODETerm, PIDController, SaveAt

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor, ImplicitTaylor, Taylor

from ..solving import assert_close, final, solve

PID = PIDController(1e-10, 1e-10)
STARTS = np.array([0.0, 2, 4])
DIRECT = {"adjoint": DirectAdjoint(), "max_steps": 256}


def infusions(t, y, p):
    """With a length p[0] of 2, each ends as the next begins. p[1] is the rate of elimination."""
    return jnp.sum(jnp.where((t >= STARTS) & (t < STARTS + p[0]), 1.0, 0.0)) - p[1] * y


def level(p, t=8.0):
    return jnp.sum(jnp.exp(p[1] * (STARTS + p[0] - t)) - jnp.exp(p[1] * (STARTS - t))) / p[1]


def spring(t, y, stiffness):
    return jnp.stack([y[1], -stiffness * jnp.sin(y[0])])


def by_hand(solver, field, y, ts, args):
    term = ODETerm(field)

    def step(carry, times):
        y, _, _, state, result = solver.step(term, *times, carry[0], args, carry[1], False)
        return (y, state), result == diffrax.RESULTS.successful

    state = solver.init(term, ts[0], ts[1], y, args)
    (y, _), okay = jax.lax.scan(step, (y, state), (ts[:-1], ts[1:]))
    return jnp.where(jnp.all(okay), y, np.nan)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver, options",
    [
        (Taylor(8), DIRECT),
        (AdaptiveTaylor(), DIRECT),
        (ImplicitTaylor(), DIRECT),
        (diffrax.HalfSolver(Taylor(8)), {"max_steps": 256}),
    ],
    ids=["direct", "adaptive", "implicit", "wrapped"],
)
def test_gradients_at_coinciding_switches_and_at_rest(solver, options):
    def field(t, y, p):
        return jnp.append(spring(t, y, 1.0), p[2] * infusions(t, y[2], p))

    def total(x):
        end = final(field, jnp.stack([x[3], 0, 0]), 8.0, (solver, PID), args=x[:3], **options)
        return end[0] + end[2]

    gradient = jax.jit(jax.grad(total))
    for rate in np.random.default_rng(0).uniform(0.05, 1, 20):
        got = gradient(np.array([2, rate, 1, 0]))
        assert_close(got[:2], jax.grad(level)(np.array([2, rate])), 1e-7)
        assert_close(got[3], np.cos(8), 1e-7)
    assert_close(gradient(np.array([2, 1, 0, 1e-13]))[3], np.cos(8), 1e-7)


@pytest.mark.slow
def test_steps_by_hand_that_end_on_coinciding_switches_or_hold_them():
    gradient = jax.jit(jax.grad(lambda p, ts: by_hand(Taylor(16), infusions, 0.0, ts, p)))
    p = jnp.array([2, 0.3])
    for ts in np.arange(9.0), np.array([0, 0.7, 1.5, 2.1, 3, 4.4, 6, 7.1, 8]):
        assert_close(gradient(p, ts), jax.grad(level)(p))


def test_long_steps_by_hand_at_rest():
    def angle(x):
        return by_hand(Taylor(8), spring, jnp.stack([x, 0]), np.linspace(0, 30, 4), 1.0)[0]

    assert_close(jax.jit(jax.jacfwd(angle))(0.0), np.cos(30))


@pytest.mark.slow
def test_saved_times_and_dense_output_inside_a_long_step_at_rest():
    def angles(x):
        options = DIRECT | {"saveat": SaveAt(ts=[7.0], dense=True), "args": 1.0, "dt0": 30.0}
        solution = solve(spring, jnp.stack([x, 0]), 30.0, (Taylor(8), PID), **options)
        return solution.ys[0, 0] + 10 * solution.evaluate(19.0)[0]

    assert_close(jax.jit(jax.grad(angles))(0.0), np.cos(7) + 10 * np.cos(19), 1e-8)


def test_a_derivative_through_sliding_motion():
    def speed(pull):
        def field(t, v, pull):
            return pull * jnp.maximum(t - 1, 0) - jnp.sign(v)

        return final(field, 1.0, 4.0, (AdaptiveTaylor(), PID), args=pull, **DIRECT)[0]

    exact = jax.grad(lambda pull: pull * (3 - 1 / pull) ** 2 / 2)(0.8)
    assert_close(jax.jit(jax.grad(speed))(0.8), exact, 1e-8)


@pytest.mark.slow
def test_backsolve_takes_no_kink_for_a_jump():
    def field(t, y, knee):
        return jnp.where(y > knee, y + 3 * (y - knee), y)

    @jax.jit
    @jax.grad
    def slope(knee, tol):
        kind = Taylor(4), PIDController(tol, tol)
        return final(field, 1.0, 1.0, kind, args=knee, adjoint=BacksolveAdjoint())[0]

    exact = jax.grad(lambda knee: knee * (3 + jnp.exp(4) / knee**4) / 4)
    for tol in np.geomspace(1e-9, 1e-5, 20):
        assert_close(slope(1.5, tol), exact(1.5), 1000 * tol)


@pytest.mark.slow
def test_backsolve_refuses_jumps_that_cancel_and_move_apart():
    def last(p):
        options = {"args": p, "adjoint": BacksolveAdjoint()}
        return final(infusions, 0.0, 5.0, (Taylor(8), PID), t0=1.0, **options)[0]

    with pytest.raises(RuntimeError, match="Leave `adjoint` out"):
        jax.grad(last)(jnp.array([2, 0.3]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "own",
    [
        {},
        {"stepsize_controller": AdaptiveDegreeController(1e-9, 1e-9, max_order=12)},
        {"stepsize_controller": diffrax.ConstantStepSize(), "dt0": -0.5},
        {"solver": diffrax.Dopri8()},
    ],
    ids=["same", "other", "constant", "dopri8"],
)
def test_backsolve_at_rest_with_settings_of_its_own(own):
    def angles(x):
        options = {"adjoint": BacksolveAdjoint(**own), "saveat": SaveAt(ts=[3.0, 9.0]), "args": 1.0}
        solution = solve(spring, jnp.stack([x, 0]), 9.0, (AdaptiveTaylor(), PID), **options)
        return solution.ys[:, 0].sum()

    assert_close(jax.jit(jax.grad(angles))(0.0), np.cos(3) + np.cos(9), 1e-7)
