"""Implicit steps: the formula itself, and then where it meets each of the other features."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import pade
from scipy.linalg import expm

from benchmarks import stiff
from diffrax_taylor import (
    CAUSES,
    ImplicitTaylor,
    Trigger,
    solve,
    step_history,
    trigger_history,
)
from diffrax_taylor._methods.implicit.obreschkoff import formula, of_order

from ...solving import assert_close, final, promoting
from ...solving import solve as solve_with

A = jnp.array
TIGHT = {"rtol": 1e-10, "atol": 1e-14}


@pytest.mark.parametrize("order", range(1, 16))
def test_every_formula_is_l_stable(order):
    """Its poles are the Padé approximant's, all on the right, and it is under 1 on the axis."""
    degree = order // 2 + 1
    top, bottom = pade([1 / math.factorial(k) for k in range(order + 1)], degree, order - degree)
    own = formula(*of_order(order))
    poles = own.poles[0] + 1j * own.poles[1]
    assert np.all(poles.real > 0) and np.all(abs(bottom(poles)) < 1e-5)

    def factor(z):
        """What the formula's own weights make of y′ = z·y over a step of length 1."""
        series = z[:, None] ** np.arange(16) / [math.factorial(k) for k in range(16)]
        start = series @ own.start * own.weights[degree] * (-1) ** degree
        return start / (series[:, :9] @ (own.weights * (-1) ** np.arange(9)))

    axis = 1j * np.logspace(-1, 6, 200)
    assert_close(factor(axis[:50]), top(axis[:50]) / bottom(axis[:50]), 1e-6)
    assert np.all(abs(factor(axis)) < 1 + 1e-12) and abs(factor(np.array([-1e12]))[0]) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("order, backend", [(2, "llvm"), (5, "xla"), (9, "llvm")])
def test_order_of_convergence_and_stiff_decay(order, backend):
    def end(rate, square, h):
        setup = ImplicitTaylor(order, backend=backend), diffrax.ConstantStepSize()
        field = lambda t, y, _: rate * y - square * y * y  # noqa: E731
        return final(field, 1.0, 1.0, setup, dt0=h, max_steps=32)[0]

    steps = np.array([2, 3, 4]) * (4 if order < 9 else 1)
    rates, squares, sizes = np.array(
        [*([0.0, 1, 1 / n] for n in steps), [-30, 0, 1], [-1e4, 0, 1]]
    ).T
    ends = jax.jit(jax.vmap(end))(rates, squares, sizes)
    slope = np.polyfit(np.log(sizes[:3]), np.log(abs(ends[:3] - 0.5)), 1)[0]
    assert order - 0.7 < slope < order + 1.5
    terms = order // 2 + 1
    top, bottom = pade([1 / math.factorial(k) for k in range(order + 1)], terms, order - terms)
    assert_close(ends[3:], top(rates[3:]) / bottom(rates[3:]), 1e-8)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name, backend", [("HIRES", "xla"), ("POLLU", "llvm")])
def test_published_end_values_and_saved_times(name, backend):
    (problem,) = [x for x in stiff.PROBLEMS if x.name == name]
    ts, field = np.linspace(0, problem.t1, 40), promoting(problem.vector_field)
    options = {"stiff": True, "backend": backend, "saveat": diffrax.SaveAt(ts=ts)}
    solution = solve(field, 0.0, problem.t1, A(problem.y0), **options, **TIGHT)
    np.testing.assert_allclose(solution.ys[-1], problem.exact(problem.t1), rtol=1e-7, atol=1e-13)
    slope = lambda t, y: problem.field(t, y, np)  # noqa: E731
    expected = solve_ivp(slope, ts[[0, -1]], problem.y0, "Radau", ts, rtol=1e-10, atol=1e-14).y.T
    np.testing.assert_allclose(solution.ys, expected, rtol=1e-7, atol=1e-12)
    assert solution.stats["num_steps"] < 100


@pytest.mark.slow
def test_stiffness_of_any_size_a_hidden_pulse_and_a_growing_mode_in_lanes():
    def field(t, y, rate):
        pulse = jnp.exp(-(((t - 5) / 0.01) ** 2))
        tracked = -rate * (y["wave"] - jnp.exp(1j * t.astype(complex))).real
        wave = jax.lax.complex(tracked - jnp.sin(t), jnp.cos(t))
        return {"wave": wave, "area": pulse, "seed": 20 * y["seed"] * (1 - y["seed"])}

    def run(rate):
        y0 = {"wave": A(1 + 0j), "area": A(0.0), "seed": A(1e-30)}
        return solve(field, 0.0, 10.0, y0, rate, stiff=True, **TIGHT)

    solutions = jax.vmap(run)(A([1.0, 1e4, 1e8, 1e12, 1e6]))
    assert_close(solutions.ys["wave"], np.full(5, np.exp(10j)), 1e-8)
    assert_close(solutions.ys["area"], np.full(5, 0.01 * math.sqrt(math.pi)))
    assert_close(solutions.ys["seed"], np.ones(5))
    assert solutions.stats["num_steps"].max() < 400


def _drug(t, y, p):
    """Absorbed at once from a dose, and cleared twice as fast from the time p[1] on."""
    return jnp.stack([-1e6 * y[0], 1e6 * y[0] - jnp.where(t < p[1], p[0], 2 * p[0]) * y[1]])


@pytest.mark.optimised
def test_a_dose_on_a_jump_then_an_event_with_their_derivatives():
    """The dose is given at the instant of the jump, and the event ends the solve."""
    dose = Trigger(lambda t, y, p: t - p[1], reset=lambda t, y, p: y + A([1.0, 0]))
    event = diffrax.Event(lambda t, y, p, **_: t - 1.5 - 4 * y[1], optx.Newton(1e-9, 1e-9))
    saveat = diffrax.SaveAt(ts=[0.5, 1.25], t1=True)

    def results(p):
        options = {"stiff": True, "triggers": [dose], "event": event, "saveat": saveat}
        solution = solve(_drug, 0.0, 9.0, A([1.0, 0]), p, **options, **TIGHT)
        return jnp.stack([*solution.ys[:, 1], solution.ts[2], trigger_history(solution).ts[0]])

    def exact(p):
        early = lambda t: jnp.exp(-p[0] * t) / (1 - p[0] / 1e6)  # noqa: E731
        late = lambda t: (early(p[1]) + 1 / (1 - p[0] / 5e5)) * jnp.exp(-2 * p[0] * (t - p[1]))  # noqa: E731
        t = A(2.0)
        for _ in range(8):
            t -= (t - 1.5 - 4 * late(t)) / (1 + 8 * p[0] * late(t))
        return jnp.stack([early(0.5), late(1.25), late(t), t, p[1]])

    p = A([0.5, 1.0])
    (value, back), (expected, jacobian) = jax.vjp(results, p), (exact(p), jax.jacfwd(exact)(p))
    assert_close((value, jax.vmap(back)(np.eye(5))), (expected, jacobian), 1e-8)


@pytest.mark.slow
def test_derivatives_of_a_stiff_solution_at_rest_and_of_its_dense_output():
    matrix = np.array([[-1e5, 1e5], [1.0, -1.5]])

    def inside(y0):
        options = {"stiff": True, "saveat": diffrax.SaveAt(dense=True), "max_steps": 256}
        return solve(lambda t, y, _: matrix @ y, 0.0, 9.0, y0, **options, **TIGHT).evaluate(7.0)

    assert_close(jax.jacfwd(inside)(jnp.zeros(2)), expm(7 * matrix), 1e-8)


@pytest.mark.slow
def test_auto_changes_both_ways_and_an_explicit_solve_gives_up():
    def field(t, y, rate):
        """y = sin t. It is stiff between t = 10 and t = 20 alone."""
        return jnp.cos(t) - jnp.where((t > 10) & (t < 20), rate, 0.1) * (y - jnp.sin(t))

    options = {"saveat": diffrax.SaveAt(dense=True, t1=True), **TIGHT}
    solution = solve(field, 0.0, 200.0, 0.0, A(1e7), stiff="auto", **options)
    history = step_history(solution)
    assert_close([solution.ys[0], solution.evaluate(15.0)], np.sin([200.0, 15]))
    assert history.implicit[(history.ts > 11) & (history.ts < 20)].all() and len(history.ts) < 300
    assert not history.implicit[(history.ts < 10) | (history.ts > 100)].any()

    def explicit(rate):
        return solve(field, 0.0, 200.0, 0.0, rate, throw=False, **TIGHT)

    hopeless, bearable = map(jax.jit(explicit), [A(1e11), A(1e4)])
    assert hopeless.stats["cause"] == CAUSES.stiff and hopeless.stats["num_steps"] < 10**5
    assert "stiff=" in CAUSES[CAUSES.stiff]
    assert_close(bearable.ys, math.sin(200))


def test_auto_does_not_take_an_orbit_for_stiff():
    def field(t, y, args):
        """In these units the velocities are small, so the positions alone set the error."""
        return jnp.concatenate([y[2:], -1e-6 * y[:2] / jnp.sum(y[:2] ** 2) ** 1.5])

    y0, ten_periods = A([0.95, 0, 0, 1e-3 * math.sqrt(1.05 / 0.95)]), 2e4 * math.pi
    options = {"saveat": diffrax.SaveAt(dense=True, t1=True), "rtol": 1e-11, "atol": 1e-11}
    solution = solve(field, 0.0, ten_periods, y0, stiff="auto", **options)
    assert not step_history(solution).implicit.any()
    assert_close(solution.ys[0], y0, 1e-6)


def test_a_pole_ends_in_a_named_failure():
    solution = solve(lambda t, y, _: y * y, 0.0, 2.0, 1.0, stiff=True, throw=False, **TIGHT)
    assert solution.result == diffrax.RESULTS.dt_min_reached and abs(solution.ts[0] - 1) < 1e-6


@pytest.mark.slow
def test_implicit_taylor_under_diffrax_finds_a_pulse_and_has_a_gradient():
    def end(height):
        def field(t, y, height):
            return jnp.stack([jnp.where((t > 5) & (t < 5.001), height, 0) - 1e6 * y[0], 1e6 * y[0]])

        setup = ImplicitTaylor(), diffrax.PIDController(1e-9, 1e-12)
        saveat = diffrax.SaveAt(ts=[4.0, 10.0])
        return (
            solve_with(field, [1.0, 0], 10.0, setup, args=height, saveat=saveat, max_steps=256)
            .ys[:, 1]
            .sum()
        )

    assert_close(jax.value_and_grad(end)(A(1e3)), [3, 1e-3], 1e-8)


def test_what_cannot_work_is_refused_by_name():
    def run(y0=1.0, **options):
        return solve(lambda t, y, _: -y, 0.0, 1.0, y0, **{"stiff": True} | options, **TIGHT)

    for words, options in {
        '"auto"': {"stiff": "yes"},
        "force_dtmin": {"dtmin": 0.1},
        "TaylorAdjoint": {"adjoint": diffrax.ForwardMode()},
        "jet": {"backend": "jet"},
        "precision": {"precision": "double-double"},
    }.items():
        with pytest.raises(ValueError, match=words):
            run(**options)
    with pytest.raises(ValueError, match="from 1 to 15"):
        ImplicitTaylor(16)


@pytest.mark.slow
def test_an_optimistix_root_in_the_field_stays_native_in_both_modes():
    """The root r has r³ + r = y₀, so y₀′ = −kr makes 3r²/2 + ln r fall at the rate k."""

    def root(a):
        return optx.root_find(lambda x, a: x**3 + x - a, optx.Newton(1e-13, 1e-13), 0 * a, a).value

    def falling(k, implicit):
        field = promoting(lambda t, y, k: jnp.stack([-k * root(y[0]), -1e3 * y[1]]))
        r = root(
            solve(field, 0.0, 1.0, A([2.0, 1]), k, stiff=implicit, backend="llvm", **TIGHT).ys[0, 0]
        )
        return 1.5 * r * r + jnp.log(r)

    for implicit in (False, True):
        assert_close(promoting(jax.value_and_grad(falling))(1.0, implicit), [0.5, -1], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint", [diffrax.DirectAdjoint(), diffrax.ImplicitAdjoint()], ids=["direct", "implicit"]
)
def test_the_drop_in_as_a_simulator_of_models_calls_it(adjoint):
    """A fast pool is fed from a time in `jump_ts` on, until an event finds it at rest."""

    def field(t, y, rate):
        return jnp.stack([1e5 * (jnp.where(t >= 0.5, 2.0, 1.0) - y[0]), y[0] - rate * y[1]])

    def rested(rate):
        pid = diffrax.ClipStepSizeController(diffrax.PIDController(1e-9, 1e-9), jump_ts=[0.5])
        options = {"event": diffrax.Event(diffrax.steady_state_event(1e-8, 1e-8)), "max_steps": 256}
        given = diffrax.ODETerm(field), ImplicitTaylor(), 0.0, np.inf, None, jnp.zeros(2), rate
        solution = diffrax.diffeqsolve(*given, stepsize_controller=pid, adjoint=adjoint, **options)
        return solution.ys[0, 1]

    assert_close(promoting(jax.value_and_grad(rested))(2.0), [1, -0.5], 1e-6)
