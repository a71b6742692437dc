"""The 25 non-stiff problems of Hull, Enright, Fellen and Sedgwick (1972), on [0, 20]."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ...solving import assert_close, final, promoting


def linear(matrix):
    return lambda t, y: matrix @ y, np.eye(len(matrix))[0]


def chain(rates):
    return linear(np.diag(rates, -1) - np.diag([*rates, 0.0]))


def heat(size):
    return linear(np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1))


def b4(t, y):
    r = jnp.sqrt(y[0] ** 2 + y[1] ** 2)
    return [-y[1] - y[0] * y[2] / r, y[0] - y[1] * y[2] / r, y[0] / r]


MASSES = np.array(
    [9.54786104043e-4, 2.85583733151e-4, 4.37273164546e-5, 5.17759138449e-5, 2.77777777778e-6]
)
PLANETS = """
3.42947415189 3.35386959711 1.35494901715 6.64145542550 5.97156957878 2.18231499728
11.2630437207 14.6952576794 6.27960525067 -30.1552268759 1.65699966404 1.43785752721
-21.1238353380 28.4465098142 15.3882659679
-0.557160570446 0.505696783289 0.230578543901 -0.415570776342 0.365682722812 0.169143213293
-0.325325669158 0.189706021964 0.0877265322780 -0.0240476254170 -0.287659532608 -0.117219543175
-0.176860753121 -0.216393453025 -0.0148647893090
"""


@promoting
def c5(t, y):
    q, others = y[:15].reshape(5, 3), ~np.eye(5, dtype=bool)[..., None]
    solar, d = q / jnp.linalg.norm(q, axis=1, keepdims=True) ** 3, q[None] - q[:, None]
    mutual = jnp.where(others, d / jnp.linalg.norm(d, axis=2, keepdims=True) ** 3 - solar, 0)
    pull = jnp.einsum("k,jki->ji", MASSES, mutual) - (1.00000597682 + MASSES[:, None]) * solar
    return jnp.concatenate([y[15:], 2.95912208286 * pull.ravel()])


def orbit(t, y):
    return jnp.concatenate([y[2:], -y[:2] / jnp.linalg.norm(y[:2]) ** 3])


def second_order(acceleration, *start):
    return lambda t, y: [y[1], acceleration(t, *y)], start


PROBLEMS = {
    "A1": (lambda t, y: -y, [1]),
    "A2": (lambda t, y: -(y**3) / 2, [1]),
    "A3": (lambda t, y: y * jnp.cos(t), [1]),
    "A4": (lambda t, y: y / 4 * (1 - y / 20), [1]),
    "A5": (lambda t, y: (y - t) / (y + t), [4]),
    "B1": (lambda t, y: [2 * (y[0] - y[0] * y[1]), -(y[1] - y[0] * y[1])], [1, 3]),
    "B2": (lambda t, y: [y[1] - y[0], y[0] - 2 * y[1] + y[2], y[1] - y[2]], [2, 0, 1]),
    "B3": (lambda t, y: [-y[0], y[0] - y[1] ** 2, y[1] ** 2], [1, 0, 0]),
    "B4": (b4, [3, 0, 0]),
    "B5": (lambda t, y: [y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]], [0, 1, 1]),
    "C1": chain(np.ones(9)),
    "C2": chain(np.arange(1.0, 10)),
    "C3": heat(10),
    "C4": heat(51),
    "C5": (c5, PLANETS.split()),
    **{
        f"D{i}": (orbit, [1 - e, 0, 0, math.sqrt((1 + e) / (1 - e))])
        for i, e in enumerate([0.1, 0.3, 0.5, 0.7, 0.9], 1)
    },
    "E1": second_order(
        lambda t, x, v: -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * x,
        0.6713967071418030,
        0.09540051444747446,
    ),
    "E2": second_order(lambda t, x, v: (1 - x**2) * v - x, 2, 0),
    "E3": second_order(lambda t, x, v: x**3 / 6 - x + 2 * jnp.sin(2.78535 * t), 0, 0),
    "E4": second_order(lambda t, x, v: 0.032 - 0.4 * v**2, 30, 0),
    "E5": second_order(lambda t, x, v: jnp.sqrt(1 + v**2) / (25 - t), 0, 0),
}

# The second component at t = 20, or the only one, as John Burkardt's TEST_ODE tabulates it.
PUBLISHED = {
    "A1": 2.061153353e-9, "A2": 0.2182178902360, "A3": 2.491650271850, "A4": 17.73016648131,
    "A5": -0.7887826688964, "B1": 0.1860816099640, "B2": 1.0, "B3": 0.05257228022048,
    "B4": 2.198447081695, "B5": -0.3421177754001, "C1": 4.122307245e-8, "C2": 2.061153574e-9,
    "C3": 5.635380154844e-3, "C4": 6.015416842150e-3, "C5": -2.420550725449,
    "D1": 0.9427076846342, "D2": 0.9467784719906, "D3": 0.8633840009194, "D4": 0.6907409024219,
    "D5": 0.4003938963792, "E1": -0.09883500195574, "E2": -0.04250887527320,
    "E3": 0.2411400132096,
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_against_dop853(name):
    function, y0 = PROBLEMS[name]
    y0 = np.array(y0, float)

    def field(t, y, args=None):
        return jnp.asarray(function(t, y))

    expected = solve_ivp(jax.jit(field), (0, 20), y0, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    if name in PUBLISHED:
        assert_close(expected[:2][-1], PUBLISHED[name])
    assert_close(final(field, y0, 20.0, tol=1e-13), expected)
    if name.endswith("5"):
        assert_close(final(field, y0, 20.0, "fixed", tol=1e-13), expected)
