"""`Taylor` at a fixed degree, and what both solvers share."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import RESULTS, ConstantStepSize, PIDController, SaveAt

from benchmarks import problems
from benchmarks.reference import error, reference
from diffrax_taylor import Taylor, taylor_coefficients

from ...solving import assert_close, both_backends, both_solvers, final, solve

SIX = [*problems.PAPER, problems.PCR3BP, problems.TANH]


def wave(t, y, _):
    return y * jnp.cos(t)


@pytest.mark.slow
@pytest.mark.parametrize("order", range(1, 9))
def test_convergence_order(order):
    def run(dt):
        setup = Taylor(order), ConstantStepSize()
        return final(lambda t, y, _: -y * y, 1.0, 1.0, setup, dt0=dt)

    steps = 1 / np.array([16, 24, 32])
    errors = np.abs(jax.vmap(run)(steps)[:, 0] - 0.5)
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.35)


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("problem", SIX, ids=lambda problem: problem.name)
def test_the_papers_problems(problem, kind):
    solution = solve(problem.term, jnp.array(problem.y0), problem.t1, kind, tol=1e-13)
    assert error(solution.ys[0], reference(problem)) < 5e-9
    if kind == "adaptive":
        assert 50 * solution.stats["num_rejected_steps"] <= solution.stats["num_steps"]


@pytest.mark.parametrize(
    "order, controller, dt0",
    [
        (12, ConstantStepSize(), -0.1),
        (12, diffrax.StepTo(-np.linspace(0, 7, 71)), None),
        (8, PIDController(1e-11, 1e-11, pcoeff=0.3, icoeff=0.4), None),
        (40, PIDController(1e-11, 1e-11, pcoeff=0.2, icoeff=0.5, dcoeff=0.1), None),
    ],
)
def test_controllers_backwards(order, controller, dt0):
    got = final(wave, 1.0, -7.0, (Taylor(order), controller), dt0=dt0)
    assert_close(got, math.exp(math.sin(-7)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, backend, t1", [("fixed", "jet", 6.0), ("fixed", "llvm", -6.0), ("adaptive", "xla", 6.0)]
)
def test_dense_output(kind, backend, t1):
    ts = np.linspace(0, t1, 23)
    solution = solve(wave, 1.0, t1, kind, backend=backend, saveat=SaveAt(ts=ts, dense=True))
    exact = np.exp(np.sin(ts))
    assert_close(solution.ys, exact)
    assert_close(jax.vmap(solution.evaluate)(ts), exact)
    assert_close(jax.vmap(solution.derivative)(ts), exact * np.cos(ts), 1e-8)
    assert_close(solution.evaluate(ts[3], ts[9]), exact[9] - exact[3])


@pytest.mark.slow
@both_solvers
def test_vanishing_terms_do_not_hide_errors(kind):
    def run(weights, dt0):
        def field(t, y, _):
            bump = 32 * math.comb(35, 3) * t**31 * (1 - t) ** 3
            return weights @ jnp.stack([1 + y**2, 31 * t**30, jnp.sin(jnp.pi * t) ** 30, 1 + bump])

        return final(field, 0.0, 1.0, kind, dt0=dt0)

    got = jax.vmap(run)(jnp.eye(4), jnp.array([1.0, 1, 1, 0.01]))
    assert_close(got, [math.tan(1), 1.0, math.comb(30, 15) / 2**30, 2.0])


@pytest.mark.slow
@both_solvers
def test_any_unit_of_time(kind):
    def run(rate):
        return final(lambda t, y, _: rate * jnp.stack([y[1], -y[0]]), [0.0, 1], 20 / rate, kind)

    got = jax.vmap(run)(jnp.array([1e-17, 1.0, 1e15]))
    assert_close(got, [math.sin(20), math.cos(20)] * 3)


@pytest.mark.parametrize(
    "kind, dt0", [("fixed", None), ("adaptive", None), ((Taylor(8), ConstantStepSize()), 0.1)]
)
def test_blow_up_fails(kind, dt0):
    solution = solve(lambda t, y, _: y**2, 1.0, 2.0, kind, dt0=dt0, throw=False, max_steps=None)
    assert solution.result != RESULTS.successful
    assert solution.stats["num_steps"] < 5000


@both_solvers
def test_a_field_that_turns_nan_fails(kind):
    solution = solve(lambda t, y, _: jnp.log(1 - t), 0.0, 2.0, kind, throw=False, max_steps=None)
    assert solution.result != RESULTS.successful


@both_solvers
def test_a_stiff_problem_is_right_or_runs_out_of_steps(kind):
    def run(rate):
        return solve(
            lambda t, y, _: -rate * (y - jnp.cos(t)) - jnp.sin(t), 1.0, 1.0, kind, throw=False
        )

    solution = jax.vmap(run)(jnp.array([1e3, 1e9]))
    assert (solution.result == RESULTS.successful).tolist() == [True, False]
    assert (solution.result == RESULTS.max_steps_reached)[1]
    assert_close(solution.ys[0], math.cos(1))


@pytest.mark.slow
@both_backends
def test_new_values_recompile_nothing(backend, caplog):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)

    def run(y0, t1, rate):
        y0, t1, rate = map(jnp.asarray, (y0, t1, rate))
        return solve(term, y0, t1, "fixed", backend=backend, args=rate).ys

    run(1.0, 1.0, 1.0)
    with jax.log_compiles():
        got = run(3.0, -2.0, 0.5)
    assert "Compiling" not in caplog.text
    assert_close(got, 3 * math.e)


@pytest.mark.parametrize("order", [0, -1, 61, 2.5, "8", True, None])
def test_bad_order(order):
    with pytest.raises((TypeError, ValueError), match="`order` must be"):
        Taylor(order)


def test_unknown_backend():
    with pytest.raises(ValueError, match="'cuda'.*'llvm'"):
        Taylor(backend="cuda")
    with pytest.raises(ValueError, match="'cuda'.*'llvm'"):
        taylor_coefficients(diffrax.ODETerm(wave), 0.0, 1.0, order=3, backend="cuda")


def test_a_forcing_that_shows_only_just_before_it_is_switched_off():
    def field(t, y, size):
        return jnp.where(t < 1, size * t**12, 0)

    kind = Taylor(4), PIDController(1e-8, 1e-8)
    run = jax.jit(lambda size: final(field, 0.0, 2.0, kind, dt0=1.2, args=size))
    for size in np.geomspace(1e-8, 1e-4, 100):
        assert_close(run(size), size / 13, 1e-7)


def test_a_step_that_grows_suddenly_and_ends_where_its_forcing_vanishes():
    kind = Taylor(2), PIDController(1e-4, 1e-4)
    run = jax.jit(lambda dt0: final(lambda t, y, _: jnp.sin(t) ** 18, 0.0, np.pi, kind, dt0=dt0))
    for dt0 in np.geomspace(1e-4, 0.3, 100):
        assert_close(run(dt0), np.pi * math.comb(18, 9) / 2**18, 1e-2)
