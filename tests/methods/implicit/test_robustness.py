"""Stiff solves at the places where they could stall or go silently wrong, and their derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import diffrax_taylor as dt

from ...solving import assert_close, both_modes

A = jnp.array
both_ways = pytest.mark.parametrize("stiff", [True, "auto"])


def solved(field, t0, t1, y0, args=None, **options):
    options = {"rtol": 1e-9, "atol": 1e-11, "stiff": True, "max_steps": 600} | options
    return dt.solve(field, t0, t1, A(y0), args, **options)


def dropped_in(field, t1, y0, args, **options):
    term, controller = diffrax.ODETerm(field), diffrax.PIDController(1e-9, 1e-11)
    problem = term, dt.ImplicitTaylor(), 0.0, t1, None, A(y0), args
    return diffrax.diffeqsolve(*problem, stepsize_controller=controller, **options)


@pytest.mark.slow
@both_ways
def test_a_power_of_a_dose_that_washes_out(stiff):
    def field(t, y, _):
        return A([-80 * y[0], y[0] ** 1.5 / (1 + y[0] ** 1.5)])

    answer = quad(lambda t: 1 / (1 + np.exp(120 * t)), 0, 1, epsabs=1e-14)[0]
    assert_close(solved(field, 0.0, 500.0, [1.0, 0], stiff=stiff).ys[0], A([0, answer]))


@pytest.mark.slow
@both_ways
def test_a_late_start_with_a_transient_under_the_resolution_of_time(stiff):
    def field(t, y, _):
        return -jnp.sin(t) - 1e15 * (y - jnp.cos(t))

    assert_close(solved(field, 3e4, 3e4 + 20, 5.0, stiff=stiff).ys, np.cos(3e4 + 20), 1e-7)


def test_a_switch_on_a_point_where_the_field_has_no_value():
    def field(t, y, speed):
        flux = y[0] / (jnp.exp(y[0]) - 1) * jnp.expm1(y[0]) / y[0]
        return A([-speed, 1e4 * (flux + jnp.abs(y[0]) - y[1])])

    run = jax.jit(lambda speed: solved(field, 0.0, 2 / speed, [1.0, 2], speed, rtol=1e-6).ys[0, 1])
    for speed in np.random.default_rng(0).uniform(0.5, 2, 100):
        assert_close(run(speed), 2 - speed / 1e4, 1e-6)


def test_growth_from_far_under_atol_is_followed_and_a_pole_is_not_passed():
    def field(t, y, square):
        return A([y[0] * jnp.where(square, y[0], 1.0), 1e5 * (1 - y[1])])

    run = jax.jit(
        lambda y, t1, square: solved(field, 0.0, t1, [y, 0], square, atol=1e-5, throw=False)
    )
    assert_close(run(1e-30, 60.0, False).ys[0, 0] / (1e-30 * np.exp(60)), 1.0, 1e-2)
    assert run(1e-8, 3e8, True).result != diffrax.RESULTS.successful


@pytest.mark.slow
def test_rounding_errors_on_a_fine_grid_are_not_taken_for_growing_modes():
    size = 100_000
    wave = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))

    def heat(t, y, _):
        padded = jnp.pad(y, 1)
        return 0.1 * (size + 1) ** 2 * (padded[2:] - 2 * y + padded[:-2])

    solution = solved(heat, 0.0, 1.0, wave, rtol=1e-6, atol=1e-6, max_steps=40)
    assert_close(solution.ys, wave * np.exp(-0.1 * np.pi**2), 1e-6)


@pytest.mark.slow
def test_clamps_that_tie_at_the_edge_of_underflow():
    """There a start and the next step can disagree on the branch, however often they are made."""

    def chain(t, y, rates):
        flux = rates * jnp.exp(jnp.log(jnp.maximum(y[:-1], 1e-300)))
        return jnp.append(0.0, flux) - jnp.append(flux, 0.0)

    run = jax.jit(lambda k: solved(chain, 0.0, 1.0, np.eye(4)[0], k, max_steps=3000).ys[0, :2])
    for k in 10 ** np.random.default_rng(0).uniform([-8, 2, 3], [0, 6, 8], (10, 3)):
        assert_close(run(k), np.exp(-k[0]) * np.array([1, k[0] / (k[1] - k[0])]), 1e-8)


@pytest.mark.slow
def test_the_adjoints_iteration_leaves_nothing_that_adds_up_over_many_periods():
    def clock(t, y, logs):
        (made, on, off), (free, bound) = jnp.exp(logs), y
        binding = on * free * free - off * bound
        return A([made / (1 + jnp.roll(bound, 1) ** 2) - free - 2 * binding, binding - bound / 10])

    def end(logs, tol):
        options = {"rtol": tol, "atol": tol / 100, "max_steps": 5000}
        return solved(clock, 0.0, 300.0, [[1.0, 0, 2], [0, 0, 0]], logs, **options).ys[0, 0, 0]

    logs = np.log([[20, 25, 30], [1e3, 2e3, 3e3], [1e4, 2e4, 1.5e4]])
    expected = jax.jacfwd(end)(logs, 1e-12)
    np.testing.assert_allclose(jax.grad(end)(logs, 1e-9), expected, rtol=5e-8)


def test_a_component_that_was_given_up_and_would_grow_back_blames_atol():
    def field(t, y, _):
        return A([60 * (t - 2) * y[0], 1e5 * (1 - y[1])])

    solution = solved(field, 0.0, 4.0, [1.0, 0], atol=1e-6, throw=False)
    if solution.stats["cause"] != dt.CAUSES.under_atol:
        assert_close(solution.ys[0, 0], 1.0, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [1, 2, 5])
def test_a_loop_that_was_given_up_fails_the_solve_only_if_it_would_return(stages):
    """It dips by up to 3 000 e-folds behind a clamp, on either side, at a rate that nothing else
    shows. The rates of its stages span five decades."""
    fast = np.logspace(0, 5, stages)

    def field(t, y, rate):
        growth, own = -jnp.abs(rate) * jnp.sin(t), 2 * jnp.abs(rate) * fast
        gain = jnp.prod(1 + growth / own)  # With this, the loop grows at just that rate.
        fed = gain * jnp.where(rate > 0, jnp.maximum(y[-1], 0), jnp.minimum(y[-1], 0))
        return own * (jnp.append(fed, y[:-1]) - y)

    @jax.jit
    def run(rate, t1):
        y0 = jnp.sign(rate) * jnp.ones(stages)
        return solved(field, 0.0, t1, y0, rate, max_steps=20_000, throw=False)

    for rate in np.random.default_rng(0).uniform(40, 1500, 20) * np.tile([1, -1], 10):
        assert_close(run(rate, 1.5 * np.pi).ys, np.zeros(stages), 1e-11)
        back = run(rate, 2 * np.pi)
        if back.stats["cause"] != dt.CAUSES.under_atol:
            assert_close(back.ys, np.full(stages, np.sign(rate)), 0.5)


@pytest.mark.slow
def test_a_failure_names_its_time_and_its_variable():
    def field(t, y, _):
        return {"calm": -1e4 * y["calm"], "wild": A([0.0, 1]) * y["wild"] ** 2}

    y0, options = {"calm": A(1.0), "wild": A([1.0, 2])}, {"rtol": 1e-8, "atol": 1e-8, "stiff": True}
    with pytest.raises(RuntimeError, match=r"t = 0\.(5|49999).*y\['wild'\]\[1\].*Look for"):
        dt.solve(field, 0.0, 1.0, y0, **options)
    stats = dt.solve(field, 0.0, 1.0, y0, throw=False, **options).stats
    assert stats["num_newton_iterations"] >= stats["num_factorisations"] >= stats["num_steps"]
    assert stats["limiting_variable"] == 2


def test_float32_warns_of_a_tolerance_that_it_cannot_meet():
    def run(y0):
        return dt.solve(lambda t, y, _: -y, np.float32(0), np.float32(1), y0, rtol=1e-9, atol=1e-9)

    with pytest.warns(UserWarning, match="float32 cannot meet"):
        jax.eval_shape(run, jnp.ones(1, np.float32))


@pytest.mark.slow
@both_ways
@both_modes
def test_a_derivative_after_relaxation_jumps(mode, stiff):
    """Speeding the whole field up by c moves the end by t₁ times the field there."""

    def field(t, y, c):
        return c * A([1e6 * (y[1] + y[0] - y[0] ** 3 / 3), -y[0]])

    def end(c, tol=1e-5):
        options = {"rtol": tol, "atol": tol / 100, "stiff": stiff, "max_steps": 3000}
        y = solved(field, 0.0, 2.1, [2.0, 2 / 3], c, **options).ys[0]
        return y, y

    slope, y = jax.jit(mode(end, has_aux=True))(1.0)
    assert_close(slope, 2.1 * A([y[0] / (1 - y[0] ** 2), -y[0]]), 2e-4)


@pytest.mark.slow
def test_a_gradient_in_thousands_of_parameters():
    weights = np.cos(np.arange(3000.0))

    def end(p):
        def field(t, y, p):
            return A([1e7 * (weights @ p - y[0]), y[0]])

        return solved(field, 0.0, 3.0, [0.0, 0], p).ys[0, 1]

    assert_close(jax.jit(jax.grad(end))(jnp.full(3000, 0.1)), weights * (3 - 1e-7), 1e-8)


@pytest.mark.slow
def test_a_stiff_derivative_of_a_solution_at_rest():
    def end(k):
        def field(t, y, k):
            return 1e7 * (k - y)

        return solved(field, 0.0, 1e3, 1.0, k, stiff="auto").ys[0]

    assert_close(jax.jit(jax.grad(end))(1.0), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("stiff, mode", [(False, jax.jacfwd), (True, jax.jacrev)])
def test_the_derivative_of_a_steady_state_with_a_conserved_sum(stiff, mode):
    def field(t, y, p):
        return (p[0] * y[0] ** 2 - y[1]) * A([-1.0, 1])

    def rest(p, first):
        event, y0 = diffrax.Event(diffrax.steady_state_event(1e-6, 1e-6)), [first, p[1] - first]
        return solved(field, 0.0, jnp.inf, y0, p, stiff=stiff, event=event).ys[0, 0]

    def exact(p):
        return (jnp.sqrt(1 + 4 * p[0] * p[1]) - 1) / (2 * p[0])

    run, p = jax.jit(mode(rest)), A([2.0, 3])
    for first in (3.0, 1.0):  # The second start is at rest already.
        assert_close(run(p, first), jax.grad(exact)(p))


def test_a_steady_state_that_drifts_with_a_parameter_has_no_derivative():
    def rest(inflow):
        event = diffrax.Event(diffrax.steady_state_event())
        return solved(
            lambda t, y, q: q + 0 * y, 0.0, 1.0, 1.0, inflow, stiff=False, event=event
        ).ys[0]

    with pytest.raises(RuntimeError, match="does not settle"):
        jax.block_until_ready(jax.jit(jax.grad(rest))(0.0))


def test_the_drop_in_has_gradients_beside_any_args():
    def loss(rates):
        def field(t, y, args):
            rates, key, count = args
            return -jnp.mean(rates) * y * (count % 2) + 0 * jax.random.normal(key)

        args = rates, jax.random.key(0), A(2**53 + 1)
        return dropped_in(field, 1.0, 1.0, args, saveat=diffrax.SaveAt(ts=[0.5], t1=True)).ys.sum()

    expected = -(0.5 * np.exp(-0.5) + np.exp(-1)) / 5000
    assert_close(jax.jit(jax.grad(loss))(jnp.ones(5000)) / expected, np.ones(5000), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.DirectAdjoint])
def test_stored_steps_of_the_drop_in_keep_integers_and_keys(adjoint):
    def at_half(rates):
        def field(t, y, args):
            rates, key, count = args
            return -jnp.mean(rates) * y * (count % 2) + 0 * jax.random.normal(key)

        args, saveat = (rates, jax.random.key(0), A(2**53 + 1)), diffrax.SaveAt(dense=True)
        options = {"saveat": saveat, "max_steps": 16, "adjoint": adjoint()}
        return dropped_in(field, 1.0, 1.0, args, **options).evaluate(0.5)

    assert_close(jax.jit(jax.grad(at_half))(jnp.ones(1)), -0.5 * np.exp(-0.5), 1e-8)


def test_the_drop_in_counts_its_pieces_against_max_steps():
    def field(t, y, _):
        return 1e4 * (jnp.sign(jnp.sin(50 * t)) - y)

    options = {"adjoint": dt.TaylorAdjoint(), "throw": False, "max_steps": 100}
    solution = dropped_in(field, 100.0, 0.0, None, **options)
    assert solution.result == diffrax.RESULTS.max_steps_reached
    assert solution.stats["num_steps"] == 100


def test_under_the_default_adjoint_pieces_are_no_steps():
    def field(t, y, _):
        return 1e4 * (jnp.sign(jnp.sin(50 * t)) - y)

    solution = dropped_in(field, 1.0, 0.0, None, max_steps=100)
    assert_close(solution.ys[0], -1.0, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [True, "auto"])
def test_sliding_beside_fast_modes(stiff):
    """A block with stiff drag sticks until a lagged force outgrows friction, and then creeps."""

    def field(t, y, rate):
        lag, speed = y
        return jnp.stack([rate * (t / 4 - lag), lag - jnp.sign(speed) - 1e4 * speed])

    def run(rate):
        options = {"saveat": diffrax.SaveAt(ts=jnp.array([1.0, 3.9, 8])), "max_steps": 2000}
        y0 = jnp.array([0.0, 1])
        return dt.solve(field, 0, 8, y0, rate, rtol=1e-9, atol=1e-12, stiff=stiff, **options).ys

    rates = np.geomspace(1e3, 1e10, 8)
    lags = np.array([1, 3.9, 8]) / 4 - 0.25 / rates[:, None]
    speeds = np.maximum(lags - 1 - 0.25e-4, 0) / 1e4
    np.testing.assert_allclose(jax.vmap(run)(rates), np.stack([lags, speeds], -1), 1e-8, 1e-11)


@pytest.mark.slow
def test_stiff_sliding_on_a_circle():
    def field(t, y, _):
        turning = jnp.stack([-y[1], y[0]]) * y[2] - jnp.sign(y[0] ** 2 + y[1] ** 2 - 1) * y[:2]
        return jnp.append(turning, 1e8 * (1 + t - y[2]))

    options = {"rtol": 1e-9, "atol": 1e-9, "stiff": True, "max_steps": 2000}
    end = dt.solve(field, 0, 4, jnp.array([2.0, 0, 1]), **options).ys[0]
    np.testing.assert_allclose(end, [np.cos(12 - 4e-8), np.sin(12 - 4e-8), 5 - 1e-8], atol=2e-8)


def test_an_outbreak_that_would_come_back_through_two_stages_is_not_lost():
    """Both stages decay by themselves, and only together grow again when the season turns."""

    def field(t, y, _):
        contact = jnp.where(t < 200, 0.0, 9.0)
        return jnp.stack([contact * y[1] - y[0], y[0] - y[1]])

    solution = solved(field, 0, 295, [1.0, 0], max_steps=5000, throw=False)
    exact = np.exp(-10) * 601 * np.array([1, 1 / 3]) / 2
    if solution.result == diffrax.RESULTS.successful:
        np.testing.assert_allclose(solution.ys[0], exact, 1e-2)
    else:
        assert solution.stats["cause"] == dt.CAUSES.under_atol


@pytest.mark.slow
@pytest.mark.parametrize("dawn", [0.25, 0.3])
def test_a_piece_that_a_limit_has_cut_is_not_retried_at_the_same_length(dawn):
    """The rate has no series at sunrise, so pieces of the controller's step meet limits there."""

    def rate(xp, t):
        sun = dawn - 0.6 * xp.cos(2 * np.pi * t)
        day = sun > 1e-30
        sun = xp.where(day, sun, 1.0)
        return xp.where(day, sun**0.244 * xp.exp(-0.267 / sun), 0)

    def field(t, y, _):
        return jnp.stack([-rate(jnp, t) * y[0], 1e8 * (rate(jnp, t) * y[0] - y[1])])

    problem = diffrax.ODETerm(field), dt.ImplicitTaylor(), 0, 1.0, None, jnp.array([1e9, 0])
    solution = diffrax.diffeqsolve(*problem, stepsize_controller=diffrax.PIDController(1e-6, 1e-3))
    exact = 1e9 * np.exp(-quad(lambda t: rate(np, t), 0, 1, limit=200)[0])
    assert solution.ys[0, 0] == pytest.approx(exact, rel=1e-5)
