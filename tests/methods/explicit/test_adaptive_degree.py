"""`AdaptiveTaylor` and its controller."""

import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import RESULTS, ClipStepSizeController, PIDController, SaveAt

from benchmarks import problems
from diffrax_taylor import (
    AdaptiveDegreeController,
    AdaptiveTaylor,
    Taylor,
    step_history,
    taylor_coefficients,
)

from ...solving import assert_close, both_backends, final, solve

DENSE = {"saveat": SaveAt(t1=True, dense=True), "max_steps": 2048}
WAVE = diffrax.ODETerm(lambda t, y, _: y * jnp.cos(t))


def setup(rtol=1e-11, atol=1e-11, backend="auto", **options):
    controller = AdaptiveDegreeController(rtol, atol, **options)
    return AdaptiveTaylor(controller, backend=backend), controller


def select(coefficients, p, tol, work):
    """The degree and step of least work per time, from the coefficients at a point."""
    norms = np.sqrt(np.mean((coefficients / (tol + tol * np.abs(coefficients[0]))) ** 2, 1))

    def step(q):
        return 0.9 * min((0.02 / norms[k]) ** (1 / k) for k in (q, q + 1))

    q = min((q for q in (p, p - 1, p + 1) if 8 <= q <= 24), key=lambda q: work(q) / step(q))
    return q, step(q)


@pytest.mark.slow
@pytest.mark.parametrize("backend, work", [("llvm", lambda p: p**2), ("xla", lambda p: p**2 + 30)])
def test_degrees_follow_the_selection_rule(backend, work):
    term, tol = problems.LOTKA_VOLTERRA.term, 1e-10
    solution = solve(term, [1.0, 1.0], 20.0, setup(tol, tol, backend, work=work), **DENSE)
    ts, steps, degrees = step_history(solution)
    tables = jax.vmap(lambda t: taylor_coefficients(term, t, solution.evaluate(t), order=27))(ts)
    chosen = [
        select(np.asarray(c), p, tol, work) for c, p in zip(tables[1:], degrees, strict=False)
    ]
    assert len(set(degrees)) > 2
    assert degrees[1:].tolist() == [q for q, _ in chosen]
    np.testing.assert_allclose(steps[1:-1], [h for _, h in chosen[:-1]], rtol=1e-6)


@pytest.mark.slow
def test_degree_rises_as_a_traced_tolerance_tightens():
    problem = problems.TANH
    run = jax.jit(lambda tol: solve(problem.term, problem.y0, 10.0, setup(tol, 0.0), **DENSE))
    means = []
    for tol in (1e-3, 1e-6, 1e-9, 1e-12, 1e-15):
        solution = run(tol)
        degrees = step_history(solution).degrees
        assert np.abs(np.diff(degrees)).max() <= 1
        assert_close(solution.ys, problem.exact(10.0), 30 * tol)
        means.append(degrees.mean())
    assert (np.diff(means[:-1]) > 0).all()  # At the last, rounding error limits the steps.


def test_equal_bounds_fix_the_degree_backwards_under_dtmax():
    kind = setup(0.0, 1e-11, min_order=9, max_order=9, dtmax=0.125)
    solution = solve(WAVE, 1.0, -7.0, kind, **DENSE)
    ts, steps, degrees = step_history(solution)
    assert set(degrees) == {9} and ts[0] == 0
    assert (steps < 0).all() and steps.min() >= -0.125 * (1 + 1e-12)
    assert_close([steps.sum(), solution.ys], [-7.0, math.exp(math.sin(-7))])


def test_pid_proposals():
    def run(gains):
        kind = setup(pcoeff=gains[0], icoeff=gains[1], dcoeff=gains[2])
        return solve(WAVE, 1.0, 50.0, kind)

    solution = jax.vmap(run)(jnp.array([[0, 1, 0], [0.3, 0.4, 0], [0.2, 0.5, 0.1]]))
    assert_close(solution.ys, [math.exp(math.sin(50))] * 3)
    assert len(set(solution.stats["num_steps"].tolist())) > 1
    assert solution.stats["num_rejected_steps"].max() <= 2


def test_a_zero_component_under_a_purely_relative_tolerance():
    got = final(lambda t, y, _: jnp.stack([y[1], -y[0], 0.0]), [0.0, 1, 0], 9.0, setup(1e-11, 0.0))
    assert_close(got, [math.sin(9), math.cos(9), 0.0])


@pytest.mark.slow
def test_clipped_steps_keep_the_degree():
    solver, controller = setup()
    stops = np.sort(np.r_[1:20, np.r_[1:20] + 1e-7])
    clipped = solver, ClipStepSizeController(controller, step_ts=stops)
    free, cut = (solve(WAVE, 1.0, 20.0, kind, **DENSE) for kind in ((solver, controller), clipped))
    assert set(stops) <= set(step_history(cut).ts)
    assert step_history(cut).degrees.min() >= step_history(free).degrees.min() - 1
    assert cut.stats["num_steps"] <= free.stats["num_steps"] + len(stops)
    assert_close(cut.ys, math.exp(math.sin(20)))


@pytest.mark.slow
def test_dtmin():
    forced = solve(WAVE, 1.0, 5.0, setup(dtmin=1.0, max_order=12), **DENSE)
    assert step_history(forced).step_sizes[:-1].min() >= 1
    refused = solve(WAVE, 1.0, 5.0, setup(dtmin=1.0, force_dtmin=False, max_order=12), throw=False)
    assert refused.result == RESULTS.dt_min_reached


@pytest.mark.slow
@both_backends
def test_resuming_with_new_args(backend):
    saveat = SaveAt(t1=True, solver_state=True, controller_state=True, made_jump=True)
    term, kind = diffrax.ODETerm(lambda t, y, a: a * y * jnp.cos(t)), setup(backend=backend)
    first = solve(term, 1.0, 3.0, kind, saveat=saveat, args=jnp.array(1.0))
    saved = {k: getattr(first, k) for k in ("solver_state", "controller_state", "made_jump")}
    for rate in (1.0, -2.0):
        got = final(term, first.ys[0], 8.0, kind, t0=3.0, args=jnp.array(rate), **saved)
        assert_close(got, math.exp(math.sin(3) + rate * (math.sin(8) - math.sin(3))))


def test_a_pole_at_the_very_end_fails():
    solution = solve(lambda t, y, _: 1 / (1 - t), 0.0, 1.0, throw=False, max_steps=None)
    assert solution.result == RESULTS.dt_min_reached


def test_rounding_does_not_build_up():
    kind = setup(1e-16, 1e-16, dtmax=0.01)
    got = final(lambda t, y, _: jnp.stack([1.0, 0.1]), [1e6, 0.0], 1e6 + 400, kind, t0=1e6)
    np.testing.assert_allclose(got, [1e6 + 400, 40], rtol=4e-16)


def test_kepler_energy_stays_at_round_off():
    y = final(problems.KEPLER.term, problems.KEPLER.y0, 2e3 * math.pi, tol=1e-16)
    assert abs((y[2] ** 2 + y[3] ** 2) / 2 - 1 / math.hypot(*y[:2]) + 0.5) < 5e-14


@pytest.mark.parametrize(
    "kind",
    [
        (setup()[0], PIDController(1e-11, 1e-11)),
        (setup()[0], diffrax.ConstantStepSize()),
        (diffrax.Tsit5(), setup()[1]),
        (Taylor(8), setup()[1]),
        (setup()[0], setup(1e-6)[1]),
        (setup()[0], setup(max_order=12)[1]),
    ],
)
def test_a_wrong_pair_shows_the_line_to_write(kind):
    with pytest.raises(ValueError, match=r"AdaptiveTaylor\(\), \.\.\., stepsize_controller="):
        solve(WAVE, 1.0, 1.0, kind, dt0=0.1)


def test_traced_tolerances_are_checked_at_run_time():
    run = eqx.filter_jit(lambda a, b: final(WAVE, 1.0, 1.0, (setup(a, a)[0], setup(b, b)[1])))
    with pytest.raises(RuntimeError, match="other settings"):
        run(jnp.array(1e-6), jnp.array(1e-9))
    with pytest.raises(RuntimeError, match="not both zero"):
        run(jnp.array(0.0), jnp.array(0.0))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"min_order": 9, "max_order": 5}, "min_order=5, max_order=9"),
        ({"rtol": -1e-6}, "not negative"),
        ({"rtol": 0, "atol": 0}, "not both zero"),
        ({"atol": math.nan}, "finite"),
        ({"dtmax": -1.0}, "lengths"),
        ({"work": lambda p: 0}, "positive"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        setup(**options)


def test_step_history_needs_dense_output():
    with pytest.raises(ValueError, match="dense=True"):
        step_history(solve(WAVE, 1.0, 1.0))


@pytest.mark.slow
def test_a_population_far_under_atol_keeps_its_sign_and_comes_back():
    def field(t, y, _):
        return y * jnp.stack([24 - y[1] / 2, 4 * y[0] - 2])

    solution = solve(diffrax.ODETerm(field), [1.0, 1.0], 4.0, setup(1e-10, 1e-10), **DENSE)
    prey, predators = jax.vmap(solution.evaluate)(np.linspace(0, 4, 200)).T
    assert 0 < prey.min() < 1e-15 and prey[100:].max() > 10
    assert_close(
        4 * prey - 2 * np.log(prey) + predators / 2 - 24 * np.log(predators),
        np.full(200, 4.5),
        1e-3,
    )
