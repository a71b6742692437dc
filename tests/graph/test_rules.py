"""Each rule's coefficients against mpmath."""

import diffrax
import jax
import jax.numpy as jnp
import jax.scipy.special as special
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from diffrax_taylor import taylor_coefficients

from ..solving import both_backends

ORDER = 30


def _sigmoid(x):
    return 1 / (1 + mp.exp(-x))


# name: (JAX function, mpmath function, point, a radius within which it is analytic)
ELEMENTARY = {
    "arithmetic": (lambda x: (x * x - 3) / (2 + x) - x, None, 0.3, 2),
    "integer powers": (lambda x: x**5 + x**-3, None, 0.7, 0.6),
    "real power": (lambda x: x**-1.7, None, 0.7, 0.6),
    "half power": (lambda x: x**2.5, None, 0.7, 0.6),
    "varying exponent": (lambda x: x**x + 2**x, None, 1.5, 1.4),
    "sqrt": (jnp.sqrt, mp.sqrt, 0.7, 0.6),
    "rsqrt": (lax.rsqrt, lambda x: x**-0.5, 0.7, 0.6),
    "cbrt": (jnp.cbrt, lambda x: -mp.cbrt(-x), -0.7, 0.6),
    "exp": (jnp.exp, mp.exp, 0.3, 2),
    "exp2": (jnp.exp2, lambda x: 2**x, 0.3, 2),
    "expm1": (jnp.expm1, mp.expm1, 0.3, 2),
    "log": (jnp.log, mp.log, 0.7, 0.6),
    "log2": (jnp.log2, lambda x: mp.log(x, 2), 0.7, 0.6),
    "log1p": (jnp.log1p, mp.log1p, 0.3, 1.2),
    "sin": (jnp.sin, mp.sin, 0.3, 2),
    "cos": (jnp.cos, mp.cos, 0.3, 2),
    "tan": (jnp.tan, mp.tan, 0.3, 1.2),
    "asin": (jnp.arcsin, mp.asin, 0.3, 0.6),
    "acos": (jnp.arccos, mp.acos, 0.3, 0.6),
    "atan": (jnp.arctan, mp.atan, 0.3, 0.9),
    "atan2": (lambda x: jnp.arctan2(x, -2.0), lambda x: mp.pi - mp.atan(x / 2), 0.3, 1.8),
    "sinh": (jnp.sinh, mp.sinh, 0.3, 2),
    "cosh": (jnp.cosh, mp.cosh, 0.3, 2),
    "tanh": (jnp.tanh, mp.tanh, 0.3, 1.4),
    "asinh": (jnp.arcsinh, mp.asinh, 0.3, 0.9),
    "acosh": (jnp.arccosh, mp.acosh, 1.7, 0.6),
    "atanh": (jnp.arctanh, mp.atanh, 0.3, 0.6),
    "hypot": (lambda x: jnp.hypot(x, 2.0), lambda x: mp.sqrt(x * x + 4), 0.3, 1.8),
    "sigmoid": (jax.nn.sigmoid, _sigmoid, 0.3, 2.8),
    "softplus": (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x)), 0.3, 2.8),
    "silu": (jax.nn.silu, lambda x: x * _sigmoid(x), 0.3, 2.8),
    "elu": (jax.nn.elu, mp.expm1, -0.3, 2),
    "mish": (jax.nn.mish, lambda x: x * mp.tanh(mp.log1p(mp.exp(x))), 0.3, 1.5),
    "erf": (special.erf, mp.erf, 0.3, 1),
    "erfc": (special.erfc, mp.erfc, 0.3, 1),
    "logit": (special.logit, lambda x: mp.log(x / (1 - x)), 0.3, 0.27),
}
SPECIAL = {
    "gammaln": (special.gammaln, mp.loggamma, 1.7, 1.5),
    "gamma": (special.gamma, mp.gamma, 1.7, 1.5),
    "digamma": (special.digamma, mp.digamma, 1.7, 1.5),
    "polygamma": (lambda x: special.polygamma(2, x), lambda x: mp.psi(2, x), 1.7, 1.4),
    "zeta": (lambda x: special.zeta(2.5, x), lambda x: mp.zeta(2.5, x), 1.7, 1.4),
    "ndtr": (special.ndtr, lambda x: mp.erfc(-x / mp.sqrt(2)) / 2, 0.3, 1),
    "i0e": (special.i0e, lambda x: mp.besseli(0, x) * mp.exp(-x), 1.7, 1),
    "i1": (special.i1, lambda x: mp.besseli(1, x), 1.7, 1),
    "gammainc": (
        lambda x: special.gammainc(2.5, x),
        lambda x: mp.gammainc(2.5, 0, x, regularized=True),
        1.7,
        1.5,
    ),
    "betainc": (
        lambda x: special.betainc(2.5, 1.5, x),
        lambda x: mp.betainc(2.5, 1.5, 0, x, regularized=True),
        0.4,
        0.35,
    ),
    "exp1": (special.exp1, mp.e1, 1.7, 1.5),
}


def series(functions, points, backend, order=ORDER):
    """The coefficients of each f(point + t), read from the solution of y′ = f."""
    term = diffrax.ODETerm(
        lambda t, y, x: jnp.stack([f(x[i] + t) for i, f in enumerate(functions)])
    )
    points = jnp.array(points)
    table = taylor_coefficients(term, 0.0, 0 * points, points, order=order + 1, backend=backend)
    return (np.asarray(table)[1:] * np.arange(1, order + 2)[:, None]).T


def cauchy(function, point, radius, nodes=64):
    """Coefficients times radiusᵏ, by Cauchy's integral over a circle of half that radius."""
    with mp.workdps(40):
        roots = mp.unitroots(nodes)
        values = [function(mp.mpf(point) + mp.mpf(radius) / 2 * z) for z in roots]
        sums = [
            mp.fdot(values, [roots[-j * k % nodes] for j in range(nodes)]) for k in range(ORDER + 1)
        ]
        return np.array([float(mp.re(s) * 2**k / nodes) for k, s in enumerate(sums)])


def check(table, backend, tol):
    got = series([row[0] for row in table.values()], [row[2] for row in table.values()], backend)
    for (name, (function, exact, point, radius)), row in zip(table.items(), got, strict=True):
        expected = cauchy(exact or function, point, radius)
        error = np.abs(row * float(radius) ** np.arange(ORDER + 1) - expected)
        assert error.max() <= tol * np.abs(expected).max(), name


@pytest.mark.slow
@both_backends
def test_elementary_functions_to_order_30(backend):
    check(ELEMENTARY, backend, 1e-13)


@pytest.mark.slow
def test_special_functions_to_order_30():
    check(SPECIAL, "auto", 1e-13)


@both_backends
def test_relative_accuracy_near_zero_and_in_saturation(backend):
    cases = [
        (jnp.expm1, mp.expm1, 1e-20),
        (jnp.expm1, mp.expm1, -50.0),
        (jnp.log1p, mp.log1p, 1e-20),
        (jnp.tanh, mp.tanh, 1e-20),
        (jnp.tanh, mp.tanh, 25.0),
        (jax.nn.sigmoid, _sigmoid, 45.0),
        (jax.nn.sigmoid, _sigmoid, -45.0),
        (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x)), -45.0),
        (special.erfc, mp.erfc, 9.0),
    ]
    got = series([case[0] for case in cases], [case[2] for case in cases], backend, order=8)
    with mp.workdps(90):
        expected = [[float(c) for c in mp.taylor(f, mp.mpf(x), 8, chop=False)] for _, f, x in cases]
    np.testing.assert_allclose(got, expected, rtol=1e-12)


@both_backends
def test_integer_powers_of_zero(backend):
    powers = [lambda x: x**2, lambda x: x**2.0, lambda x: x**3.0, lambda x: x**0.0]
    assert (series(powers, [0.0] * 4, backend, order=4) == np.eye(5)[[2, 2, 3, 0]]).all()


@pytest.mark.parametrize("exponent", [jnp.array(3), jnp.array(3.0)])
def test_traced_whole_exponent_at_a_zero_base(exponent):
    term = diffrax.ODETerm(lambda t, y, n: 4 * t**n)
    got = taylor_coefficients(term, 0.0, 0.0, exponent, order=6)
    np.testing.assert_array_equal(got, np.eye(7)[4])


def test_missing_coefficients_are_nan():
    got = taylor_coefficients(diffrax.ODETerm(lambda t, y, _: jnp.sqrt(t)), 0.0, 1.0, order=3)
    np.testing.assert_array_equal(got, [1, 0, np.nan, np.nan])


def test_a_negative_power_leaving_zero_has_no_series_even_where_the_field_is_finite():
    term = diffrax.ODETerm(lambda t, y, _: 1 / (1 + t**-0.5))
    got = taylor_coefficients(term, 0.0, 1.0, order=3)
    np.testing.assert_array_equal(got, [1, 0, np.nan, np.nan])
