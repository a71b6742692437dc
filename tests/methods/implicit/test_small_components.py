"""Stiff solves with drawn parameters and tolerances, against closed forms. Each compiles once."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import exprel

import diffrax_taylor as dt

A = jnp.array
DRAWS = 200
both_ways = pytest.mark.parametrize("stiff", [True, "auto"])


def end(field, t1, y0, p, tol, stiff=True, **options):
    """It is NaN after a failure, and so are its derivatives."""
    options |= {"rtol": tol, "atol": tol, "stiff": stiff, "max_steps": 3000, "throw": False}
    solution = dt.solve(field, 0.0, t1, A(y0), p, **options)
    return solution.ys[0] * jnp.where(diffrax.is_okay(solution.result), 1.0, np.nan)


def check(found, expected, ranges, tolerances=(1e-9, 1e-4), allowed=100, draws=DRAWS):
    """The parameters and the tolerance are drawn evenly in their logarithms."""
    low, high = np.log([*ranges, tolerances]).T
    drawn = np.exp(np.random.default_rng(0).uniform(low, high, (draws, len(low))))
    found, wrong = jax.jit(found), []
    for *p, tol in drawn:
        answer = np.asarray(expected(np.array(p)), float)
        error = np.max(np.abs(found(np.array(p), tol) - answer) / (1 + np.abs(answer)))
        wrong += [] if error <= allowed * tol else [np.r_[p, tol, error].tolist()]
    assert not wrong, f"{len(wrong)} draws, such as {wrong[:2]}"


def in_logs(function):
    """The gradient in the logarithms of its first argument."""
    return lambda p, *rest: p * jax.grad(function)(p, *rest)


def saturating(t, y, p):
    """A substrate is used up at a nearly constant rate, and is later fed more slowly."""
    rate = p[0] * y[0] / (p[1] + y[0])
    return A([jnp.where(t > p[2], p[3], 0) - rate, rate])


def product(p):
    return 1 + p[3] * (10 - p[2]) - p[1] * p[3] / (p[0] - p[3])


SATURATING = (1, 3), (1e-12, 1e-2), (2, 5), (0.01, 0.9)


@pytest.mark.slow
@both_ways
def test_a_michaelis_constant_far_under_atol(stiff):
    check(lambda p, tol: end(saturating, 10.0, [1.0, 0], p, tol, stiff)[1], product, SATURATING)


@pytest.mark.slow
def test_a_gradient_with_a_michaelis_constant_far_under_atol():
    found = in_logs(lambda p, tol: end(saturating, 10.0, [1.0, 0], p, tol)[1])
    check(found, jax.jit(in_logs(product)), SATURATING)


def test_a_switch_between_two_saturated_enzymes_alone():
    """The pole at 1 + K may be nearer to the solution than the tolerance is."""

    def field(t, y, p):
        return p[0] * (2 * (1 - y) / (p[1] + 1 - y) - y / (p[2] + y))

    def at_rest(p):
        share = 1.0
        for _ in range(20):
            rate = share / (p[2] + share) / 2
            share = 1 - p[1] * rate / (1 - rate)
        return share

    ranges = (1, 1e3), (1e-9, 1e-2), (1e-9, 1e-2)
    check(lambda p, tol: end(field, 9.0, 0.5, p, tol), at_rest, ranges)


def enzymes(t, y, p, hill=1):
    """Goldbeter and Koshland's switch, beside a readout, a clock and the memory of its flux."""
    free, bound = (1 - y[0]) ** hill, y[0] ** hill
    up, down = p[3] * free / (p[1] ** hill + free), bound / (p[2] ** hill + bound)
    return A([p[0] * (up - down), 1e3 * p[0] * (y[0] - y[1]), 1 - y[2] ** 2, 9 * (up - y[3])])


def switched(p, hill=1):
    """Its readout and its flux at rest."""
    share = 1.0
    for _ in range(20):
        flux = share**hill / (p[2] ** hill + share**hill)
        share = 1 - p[1] * (flux / (p[3] - flux)) ** (1 / hill)
    return A([share, flux])


ENZYMES = (1, 1e5), (1e-12, 1e-3), (1e-12, 1e-3), (1.3, 10)


@pytest.mark.slow
@pytest.mark.parametrize(("stiff", "hill"), [(True, 1), ("auto", 1), (True, 2)])
def test_a_switch_between_two_saturated_enzymes(stiff, hill):
    """The pole at 1 + K may be nearer to the solution than the tolerance is."""
    field = functools.partial(enzymes, hill=hill)

    def found(p, tol):
        return end(field, 9.0, [0.5, 0, 0, 0], p, tol, stiff)[1::2]

    at_rest = jax.jit(functools.partial(switched, hill=hill))
    check(found, at_rest, ENZYMES, (1e-5, 1e-2), allowed=10, draws=2000)


@pytest.mark.slow
def test_a_gradient_through_two_saturated_enzymes():
    found = in_logs(lambda p, tol: end(enzymes, 9.0, [0.5, 0, 0, 0], p, tol)[1::2].sum())
    ranges = (1, 1e5), (1e-10, 1e-3), *ENZYMES[2:]
    expected = jax.jit(in_logs(lambda p: switched(p).sum()))
    check(found, expected, ranges, (1e-5, 1e-2))
    # There the gradient is under the tolerance. With larger constants, zero would not pass.
    ranges = ranges[0], (1e-3, 0.1), (1e-3, 0.1), ranges[3]
    check(found, expected, ranges, (1e-9, 1e-7))


KNEES = {
    "tanh": jnp.tanh,
    "bell": lambda x: 1 - jnp.exp(-x * x),
    "root": lambda x: x / jnp.sqrt(1 + x * x),
    "atan": lambda x: jnp.arctan(x) * 2 / np.pi,
    "log": lambda x: jnp.log(1 + x) / 5,
}


def thermostat(knee, p, tol):
    """The mean power of a heater that holds 1 within the band p[1], and what a sensor reads."""

    def field(t, y, p):
        power = p[2] * KNEES[knee]((1 - y[0]) / p[1])
        reading = 1e3 * p[0] * (y[0] - y[1])
        return A([p[0] * (power - 1), reading, 1 - y[2] ** 2, 9 * (power - y[3])])

    return end(field, 9.0, [0.5, 0, 0, 0], p, tol)[1::2]


THERMOSTAT = (1, 1e5), (1e-10, 1e-7), (1.3, 10)


@pytest.mark.slow
@pytest.mark.parametrize("knee", KNEES)
def test_a_smooth_relay_whose_band_is_narrower_than_the_tolerance(knee):
    found = functools.partial(thermostat, knee)
    check(found, lambda p: [1, 1], THERMOSTAT, (1e-5, 1e-2), allowed=10, draws=500)


@pytest.mark.slow
def test_a_gradient_through_such_a_relay():
    found = in_logs(lambda p, tol: thermostat("tanh", p, tol).sum())
    check(found, lambda p: 0, THERMOSTAT, (1e-5, 1e-2), allowed=10)


@pytest.mark.slow
def test_a_guarded_removable_singularity_asks_for_no_more_accuracy():
    def field(t, y, p):
        x = y[0] - 1
        gain = jnp.where(jnp.abs(x) < 1e-7, 1 + x / 2, (jnp.exp(x) - 1) / x)
        return A([1.0, p[0] * (gain - y[1])])

    def lagging(p):
        return quad(lambda s: np.exp(-s) * exprel(2 - s / p[0]), 0, 50, epsabs=1e-13)[0]

    check(lambda p, tol: end(field, 3.0, [0.0, 1], p, tol)[1], lagging, [(1e2, 1e8)])


def test_a_substrate_that_was_used_up_does_not_seem_to_grow_back():
    def field(t, y, p):
        return -(y / p) / (1 + jnp.sum(y / p))

    check(lambda p, tol: end(field, 9.0, [1.0, 1], p, tol), lambda p: 0, [(1e-12, 0.1)] * 2)


@pytest.mark.slow
@both_ways
def test_an_error_does_not_pass_for_a_rise(stiff):
    """Robertson's problem runs away if a concentration turns negative."""

    def field(t, y, k):
        slow, back, fast = k[0] * y[0], k[1] * y[1] * y[2], k[2] * y[1] ** 2
        return A([back - slow, slow - back - fast, fast])

    ranges = (0.01, 0.1), (3e3, 3e4), (1e7, 1e8)
    found = lambda p, tol: end(field, 1e13, [1.0, 0, 0], p, tol, stiff)  # noqa: E731
    check(found, lambda p: [0, 0, 1], ranges, (1e-4, 1e-2), 1)


@pytest.mark.slow
@both_ways
def test_a_tank_that_empties_abruptly(stiff):
    def field(t, y, p):
        return A([p[0] * (y[1] - y[0]), -(jnp.maximum(y[1], 0) ** p[1])])

    ranges = (1e2, 1e10), (0.1, 0.5), (1e-4, 1)
    check(lambda p, tol: end(field, 30.0, [p[2], p[2]], p, tol, stiff), lambda p: 0, ranges)


def test_a_transient_of_some_hundred_resolutions_of_time():
    def field(t, y, p):
        return A([p[0] * (jnp.where(t < p[1], 1.0, -1.0) - y[0]), y[0]])

    found = lambda p, tol: end(field, 3.0, [0.0, 0], p, tol, "auto")[1]  # noqa: E731
    check(found, lambda p: 2 * p[1] - 3, [(3e12, 3e13), (0.3, 2.5)], (1e-10, 1e-8))


def test_auto_follows_growth_from_any_size():
    def found(p, tol):
        field = lambda t, y, _: y[::-1]  # noqa: E731
        return end(field, p[0], [jnp.exp(-p[0]), 0], p, tol, "auto")[0]

    check(found, lambda p: 0.5, [(60, 200)], (1e-9, 1e-8), 1e5)


def test_auto_does_not_lose_an_infection_that_comes_back():
    """Between outbreaks it falls far under `atol`. The solve is right, or says that it lost it."""

    def field(t, y, births):
        return A([births * (1 - y[0]) - 4 * y[0] * y[1], 4 * y[0] * y[1] - y[1]])

    options = {"rtol": 1e-9, "atol": 1e-9, "stiff": "auto", "max_steps": 3000, "throw": False}
    run = jax.jit(lambda births: dt.solve(field, 0.0, 600.0, A([1.0, 1e-4]), births, **options))
    for births in np.geomspace(6e-4, 1e-2, 12):

        def logarithmic(t, u, births=births):
            return births * (1 - u[0]) - 4 * u[0] * np.exp(u[1]), 4 * u[0] - 1

        exact = solve_ivp(logarithmic, (0, 600), [1, np.log(1e-4)], rtol=1e-9, atol=1e-9).y[0, -1]
        solution = run(births)
        if not (births < 5e-3 and solution.stats["cause"] == dt.CAUSES.under_atol):
            assert solution.result == diffrax.RESULTS.successful
            assert abs(solution.ys[0, 0] - exact) < 1e-2


@pytest.mark.slow
def test_a_gradient_in_the_exponent_of_a_drug_that_is_gone():
    def field(t, y, p):
        return A([-p[0] * y[0], p[0] * y[0] ** p[1]])

    found = in_logs(lambda p, tol: end(field, 100.0, [1.0, 0], p, tol)[1])
    check(found, lambda p: [0, -1 / p[1]], [(10, 1e3), (0.6, 3)], (1e-8, 1e-4))


@pytest.mark.slow
def test_a_gradient_in_the_rates_of_an_equilibrium_however_fast():
    def field(t, y, k):
        return (k[0] * y[0] - k[1] * y[1]) * A([-1.0, 1])

    def found(p, tol):
        return in_logs(lambda k: end(field, p[1], [1.0, 1], k, tol)[0])(jnp.full(2, p[0]))

    check(found, lambda p: [-0.5, 0.5], [(1e2, 1e10), (1, 1e4)], (1e-10, 1e-8))


@pytest.mark.slow
def test_a_gradient_under_auto_after_a_fast_mode_has_died_out():
    def field(t, y, p):
        return A([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]])

    def level(p, tol):
        doses = dt.Schedule(A([0.0, p[2], 12]), lambda t, y, args, i: y + A([50.0, 0]))
        return end(field, 24.0, [0.0, 0], p, tol, "auto", triggers=[doses])[1]

    def exact(p):
        return 50 * jnp.sum(jnp.exp(p[1] * (A([0.0, p[2], 12]) - 24))) / (1 - p[1] / p[0])

    check(in_logs(level), jax.jit(in_logs(exact)), [(1e6, 1e9), (0.05, 1), (1, 11)])


@pytest.mark.slow
def test_a_gradient_through_a_tank_that_runs_dry_abruptly():
    def field(t, y, p):
        return A([-p[0] * jnp.maximum(y[0], 0) ** p[1], y[0]])

    def integral(p):
        return p[2] ** (2 - p[1]) / (2 - p[1]) / p[0]

    found = in_logs(lambda p, tol: end(field, 3.0, [p[2], 0], p, tol)[1])
    # In about one draw of 300 the adjoint's iteration fails, and forward sweeps take over.
    ranges = [(1, 10), (0.05, 0.25), (0.1, 1)]
    check(found, jax.jit(in_logs(integral)), ranges, (1e-9, 1e-5), draws=1000)


def test_a_blow_up_that_starts_far_under_atol_fails():
    """y′ = y² has a pole at 1/y₀, so no solve gets past that time."""

    def fails(p, tol):
        return jnp.isnan(end(lambda t, y, p: y**2, p[1] / p[0], p[0], p, tol)).astype(float)

    check(fails, lambda p: 1.0, [(1e-30, 1e3), (1.1, 1e3)], (1e-10, 1e-2), allowed=0)
