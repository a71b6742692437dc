"""Corners with no comparison in them, and features that are below rounding where a step starts."""

import math
import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.integrate import quad

from ..solving import assert_close, final, one_of, solve

# Each has its corners at these places, and its pulses at 5.
CORNERS = [math.acos(-0.98) + 2 * math.pi * k for k in (0, 1)] + [2 * math.pi - math.acos(-0.98)]
FEATURES = [
    lambda u: jnp.sqrt((0.98 + jnp.cos(u)) ** 2),
    lambda u: jnp.linalg.norm(jnp.stack([0.98 + jnp.cos(u), 1e-12])),
    lambda u: jnp.hypot(0.98 + jnp.cos(u), 0.0),
    lambda u: jnp.arccos(jnp.cos(u * math.pi / 5)),
    lambda u: 1 / (1 + ((u - 5) / 0.2) ** 20),
    lambda u: jnp.sin(math.pi * u / 10) ** 400,
    lambda u: 100 / jnp.cosh(100 * (u - 5)) ** 2,
    lambda u: 1 / (1 + jnp.exp(200 * (u - 5))),
    lambda u: (u - 5) ** 8 / (0.01**8 + (u - 5) ** 8),
    lambda u: jnp.maximum(((0.98 + jnp.cos(u)) ** 2) ** 0.75, 0.01),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, backend",
    [("native", "llvm"), ("implicit", "llvm"), ("fixed", "llvm"), ("adaptive", "xla")],
)
def test_features_in_t_and_in_y_either_way(kind, backend):
    def driven_by(feature):
        return lambda t, y, in_y: jnp.stack([1.0, feature(jnp.where(in_y, y[0], t))])

    def integral(index, in_y, t0):
        field, y0 = one_of(*map(driven_by, FEATURES)), jnp.stack([t0, 0.0])
        return final(field, y0, 10 - t0, kind, t0=t0, backend=backend, args=(index, in_y))[1]

    points = sorted([*CORNERS, 4.8, 4.98, 5, 5.02, 5.2])
    areas = [quad(jax.jit(f), 0, 10, points=points, epsabs=1e-11, limit=500)[0] for f in FEATURES]
    index, in_y, t0 = np.indices((len(FEATURES), 2, 2)).reshape(3, -1)
    got = jax.jit(lambda *x: lax.map(lambda x: integral(*x), x))(index, in_y > 0, 10.0 * t0)
    assert_close(got, np.array(areas)[index] * (1 - 2 * t0), 2e-7)


@jax.custom_jvp
def bell(x):
    return jnp.exp(-x * x)


bell.defjvps(lambda dx, value, x: -2 * x * value * dx)

NOTCH = math.pi / 5 / math.sin(math.pi / 10)  # The area under 1/(1 + x¹⁰).
HIDDEN = {
    "rule": (bell, math.sqrt(math.pi)),
    "softmax": (lambda x: jax.nn.softmax(jnp.stack([x, -x, 0 * x]))[2], 2 * math.pi / 27**0.5),
    "sum": (lambda x: 1 - x**10 / jnp.stack([x**10, 1.0]).sum(), NOTCH),
    "solve": (lambda x: 1 - jnp.linalg.solve(1 + x[None, None] ** 10, x[None] ** 10)[0], NOTCH),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
def test_a_pulse_behind_a_custom_rule_or_a_swamped_divisor(name):
    pulse, area = HIDDEN[name]
    assert_close(final(lambda t, y, _: 100 * pulse(100 * (t - 3)), 0.0, 10.0), area)


@pytest.mark.slow
def test_an_implicit_step_that_leaves_a_pole_behind_still_sees_one_ahead():
    """The steps grow from a pole just before the start. The pulse's tail is under the tolerance."""

    def field(t, y, pulse):
        centre, width, behind = pulse
        bump = 1e-2 * width / ((y[0] - centre) ** 2 + width**2)
        return jnp.stack([1.0, (1 + bump) / (y[0] + behind) * (y[0] + behind), 1 / (y[0] + behind)])

    def area(pulse):
        return final(field, jnp.zeros(3), 10.0, "implicit", args=pulse, tol=1e-6)[1] - 10

    draws = np.random.default_rng(0).uniform([-2, -8, -5], [0.99, -5, 0], (400, 3))
    centre, width, _ = (pulses := 10**draws).T
    expected = 1e-2 * (np.arctan((10 - centre) / width) + np.arctan(centre / width))
    assert_close(jax.jit(lambda x: lax.map(area, x))(pulses), expected, 1e-4)


def test_a_sharp_corner_in_a_branch_that_is_not_taken():
    def field(t, y, _):
        return jnp.maximum(jnp.sqrt(jnp.sin(t) ** 2 + 1e-14), 2.0)

    solution = solve(field, 0.0, 20.0, t0=0.5, max_steps=2000)
    assert_close(solution.ys, 39.0)


@pytest.mark.parametrize(
    "step",
    [lambda x, s: 2 * x * s * s / 2, lambda x, s: x - x * (1 - s * s)],
    ids=["product", "sum"],
)
def test_a_pulse_made_in_a_long_scan(step):
    def field(t, y, _):
        return lax.fori_loop(0, 200, lambda _, x: step(x, jnp.sin(math.pi * t / 10)), 1.0 + 0 * t)

    assert_close(final(field, 0.0, 10.0, "native"), 10 * math.comb(400, 200) / 2**400)


POLYNOMIALS = {
    "unrolled": lambda s, zero: lax.fori_loop(0, 9, lambda _, x: x * x + zero, s),
    "scan": lambda s, zero: lax.fori_loop(0, 512, lambda _, x: x * s + zero, 1 + zero),
    "while": lambda s, zero: lax.fori_loop(zero.astype(int), 512, lambda _, x: x * s + zero, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POLYNOMIALS)
def test_a_pulse_made_by_a_polynomial_whose_other_coefficients_vanish(name):
    def field(t, y, zero):
        return POLYNOMIALS[name](jnp.sin(math.pi * t / 10), zero)

    got = final(field, 0.0, 10.0, "native", args=jnp.zeros(()))
    assert_close(got, 10 * math.comb(512, 256) / 2**512)


def test_a_pulse_made_by_a_matrix_power():
    def field(t, y, _):
        return jnp.linalg.matrix_power(jnp.sin(math.pi * t / 10) * jnp.eye(2), 400)[0, 0]

    assert_close(final(field, 0.0, 10.0), 10 * math.comb(400, 200) / 2**400)


def test_a_factor_beside_a_high_power_does_not_shorten_steps():
    solution = solve(lambda t, y, _: (1 + t / 1000) ** 40 * jnp.cos(t), 0.0, 30.0)
    assert solution.stats["num_steps"] < 30
    assert_close(solution.ys, quad(lambda t: (1 + t / 1000) ** 40 * math.cos(t), 0, 30)[0])


# Each is of size 1, in x = (u − centre)/width and a share s between 0 and 1.
ATOMS = {
    "wave": lambda u, x, s: jnp.sin(3 * s * u + s),
    "lorentzian": lambda u, x, s: 1 / (1 + x * x),
    "gaussian": lambda u, x, s: jnp.exp(-x * x),
    "flat top": lambda u, x, s: jnp.exp(-(x**8)),
    "rational": lambda u, x, s: 1 / (1 + x**16),
    "hill": lambda u, x, s: (x * x) ** 4 / (1 + (x * x) ** 4),
    "softmax": lambda u, x, s: jax.nn.softmax(jnp.stack([x, -x, 2.0]))[2],
    "sech": lambda u, x, s: 1 / jnp.cosh(x) ** 2,
    "front": lambda u, x, s: 1 / (1 + jnp.exp(x)),
    "tanh": lambda u, x, s: jnp.tanh(x),
    "erf": lambda u, x, s: lax.erf(x),
    "arctan": lambda u, x, s: jnp.arctan(x),
    "power": lambda u, x, s: jnp.cos(u / 4 + 3 * s) ** 200,
    "traced power": lambda u, x, s: (0.51 + 0.49 * jnp.cos(u / 2 + 3 * s)) ** (300 * s),
    "root": lambda u, x, s: jnp.sqrt((1 - s**4 + jnp.cos(u)) ** 2),
    "soft root": lambda u, x, s: jnp.sqrt(jnp.sin(u + s) ** 2 + 1e-24**s),
    "fractional": lambda u, x, s: ((s + jnp.cos(u)) ** 2) ** 0.75,
    "hypot": lambda u, x, s: jnp.hypot(s + jnp.sin(u), 1e-12**s),
    "arcsin": lambda u, x, s: jnp.arcsin(jnp.sin(u + s)),
    "kink": lambda u, x, s: jnp.abs(jnp.sin(u) + s),
    "ramp": lambda u, x, s: jnp.clip(x, 0, 1),
    "box": lambda u, x, s: jnp.where(jnp.abs(x) < 1, 1.0, 0.0),
}
UNARY = {"sin": jnp.sin, "abs": lambda a: jnp.abs(a - 0.3), "square": jnp.square}
BINARY = {"+": jnp.add, "*": jnp.multiply, "max": jnp.maximum, "/": lambda a, b: a / (1 + b * b)}
FORMS = {
    "forced": lambda g, t, y: jnp.stack([g(t) - y[0] / 10, 1.0]),
    "clocked": lambda g, t, y: jnp.stack([g(y[1]) * jnp.cos(y[0] / 4), 1.0]),
    "autonomous": lambda g, t, y: jnp.stack([1.0, 1 + jnp.sin(g(y[1])) / 2]),
}
LEAVES, MEMBERS = 4, 24


def _grown(trees):
    unary, binary = (st.sampled_from(list(table)) for table in (UNARY, BINARY))
    return st.tuples(unary, trees) | st.tuples(binary, trees, trees)


def _value(tree, u, rows):
    if isinstance(tree, str):
        centre, width, share = next(rows)
        return ATOMS[tree](u, (u - centre) / width, share)
    return (UNARY | BINARY)[tree[0]](*(_value(branch, u, rows) for branch in tree[1:]))


def outcomes(tree, form, kind, seed):
    """The errors and the successes of one expression, with many draws of its parameters."""

    def field(t, y, params):
        return FORMS[form](lambda u: _value(tree, u, iter(params)), t, y)

    def run(kind):
        def one(params, t0):
            y0, options = jnp.stack([0.1, t0]), {"args": params, "t0": t0, "throw": False}
            solution = solve(field, y0, 10 - t0, kind, **options)
            return solution.ys[0], solution.result == diffrax.RESULTS.successful

        return jax.jit(jax.vmap(one))(params, 10.0 * (np.arange(MEMBERS) % 2))

    params = np.random.default_rng(seed).uniform([1, -2, 0], [9, 0, 1], (MEMBERS, LEAVES, 3))
    params[..., 1] = 10 ** params[..., 1]
    expected, known = run((diffrax.Dopri8(), diffrax.PIDController(1e-13, 1e-13, dtmax=2e-3)))
    got, succeeded = run(kind)
    return np.abs(got - expected).max(1)[known], succeeded[known]


@pytest.mark.slow
def test_implicit_steps_pass_the_corners_of_a_triangle_wave():
    """Rounding holds the sine at 1 for 2e-8 round each corner, where arcsin has no series."""

    @jax.jit
    def integral(phase):
        def field(t, y, _):
            return jnp.stack([jnp.arcsin(jnp.sin(y[1] + phase)), 1.0])

        return solve(field, jnp.zeros(2), np.pi, "implicit").ys[0, 0]

    for phase in np.linspace(0.05, 0.95, 12):
        assert_close(integral(phase), np.pi**2 / 4 - phase**2, 1e-9)


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("RANDOM_EXPRESSIONS", 4)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    st.recursive(st.sampled_from(list(ATOMS)), _grown, max_leaves=LEAVES),
    st.sampled_from(list(FORMS)),
    st.sampled_from(["native", "implicit", "fixed"]),
    st.integers(0, 2**32),
)
def test_random_fields_are_right(tree, form, kind, seed):
    errors, succeeded = outcomes(tree, form, kind, seed)
    assert len(errors) >= MEMBERS - 2  # The reference itself must have been found.
    assert np.all(succeeded)
    assert errors.max() < 1e-8
