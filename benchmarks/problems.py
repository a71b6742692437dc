"""The problems. Each field is written once, and runs in JAX, heyoka and extended precision."""

import dataclasses
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np

from diffrax_taylor import MassMatrixTerm


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """y′ = field(t, y, xp) on [0, t1], for a vector y.

    `field` returns an array or a list, and takes `sin`, `sqrt` and so on from the module `xp`.
    `exact(t1)` is the solution, if that is known in closed form.
    """

    name: str
    field: Callable[[Any, Any, Any], Any]
    y0: Sequence[float] | np.ndarray
    t1: float
    exact: Callable[[float], Any] | None = None
    mass: np.ndarray | None = None  # A matrix, which multiplies y′.

    def until(self, t1: float) -> "Problem":
        return dataclasses.replace(self, t1=t1)

    def vector_field(self, t: Any, y: Any, args: Any) -> Any:
        slope = self.field(t, y, jnp)
        return jnp.stack(slope) if isinstance(slope, list) else slope

    @property
    def term(self) -> diffrax.AbstractTerm:
        def field(t: Any, y: Any, args: Any) -> Any:
            return self.vector_field(t, y, args)

        return diffrax.ODETerm(field) if self.mass is None else MassMatrixTerm(field, self.mass)


def over_objects(library: Any) -> Any:
    """An `xp` for NumPy arrays of the numbers or expressions of `library`."""
    names = "cos cosh exp log sin sinh sqrt tan tanh".split()
    functions = {name: np.frompyfunc(getattr(library, name), 1, 1) for name in names}
    return types.SimpleNamespace(roll=np.roll, concatenate=np.concatenate, **functions)


MU = 0.01


def _pcr3bp(t: Any, state: Any, xp: Any) -> list[Any]:
    """As the paper prints it."""
    x, y, px, py = state
    return [
        px + y,
        py - x,
        -(1 - MU) * (x - MU) / ((x - MU) ** 2 + y**2) ** 1.5
        - MU * (x + 1 - MU) / ((x + 1 - MU) ** 2 + y**2) ** 1.5
        + py,
        -(1 - MU) * y / ((x - MU) ** 2 + y**2) ** 1.5
        - MU * y / ((x + 1 - MU) ** 2 + y**2) ** 1.5
        - px,
    ]


def pcr3bp_factored(t: Any, state: Any, xp: Any) -> list[Any]:
    x, y, px, py = state
    near, far = x - MU, x + 1 - MU
    a, b = (1 - MU) * (near**2 + y**2) ** -1.5, MU * (far**2 + y**2) ** -1.5
    pull = a + b
    return [px + y, py - x, py - pull * near - b, -px - pull * y]


def _lotka_volterra(t: Any, y: Any, xp: Any) -> list[Any]:
    return [1.5 * y[0] - y[0] * y[1], -3.0 * y[1] + y[0] * y[1]]


def _fitzhugh_nagumo(t: Any, y: Any, xp: Any) -> list[Any]:
    return [y[0] - y[0] ** 3 / 3 - y[1] + 0.5, (y[0] + 0.7 - 0.8 * y[1]) / 12.5]


def _rigid_body(t: Any, y: Any, xp: Any) -> list[Any]:
    return [-2.0 * y[1] * y[2], 1.25 * y[2] * y[0], -0.5 * y[0] * y[1] + 0.25 * xp.sin(t) ** 2]


def _tanh(t: Any, y: Any, xp: Any) -> list[Any]:
    return [10.0 * (1.0 - xp.tanh(t - 5.0) ** 2) * (y[0] - y[0] ** 2)]


def _tanh_solution(t: float) -> list[float]:
    return [1 / (1 + 2 * math.exp(-10 * math.tanh(t - 5)))]


def _linear(name: str, matrix: np.ndarray, t1: float) -> Problem:
    return Problem(name, lambda t, y, xp: matrix @ y, _RANDOM[16], t1)


# The Sun, Jupiter, Saturn, Uranus, Neptune and Pluto, in solar masses, AU and days.
_GRAVITY = 2.95912208286e-4
_MASSES = np.array(
    [1.00000597682, 9.54786104043e-4, 2.85583733151e-4, 4.37273164546e-5, 5.17759138449e-5]
    + [1 / 1.3e8]
)
_POSITIONS = [
    [0.0, 0.0, 0.0],
    [-3.5023653, -3.8169847, -1.5507963],
    [9.0755314, -3.0458353, -1.6483708],
    [8.3101420, -16.2901086, -7.2521278],
    [11.4707666, -25.7294829, -10.8169456],
    [-15.5387357, -25.2225594, -3.1902382],
]
_VELOCITIES = [
    [0.0, 0.0, 0.0],
    [0.00565429, -0.00412490, -0.00190589],
    [0.00168318, 0.00483525, 0.00192462],
    [0.00354178, 0.00137102, 0.00055029],
    [0.00288930, 0.00114527, 0.00039677],
    [0.00276725, -0.00170702, -0.00136504],
]
_FIRST, _SECOND = np.triu_indices(6, 1)
_PULLS = _GRAVITY * (
    np.eye(6)[:, _FIRST] * _MASSES[_SECOND] - np.eye(6)[:, _SECOND] * _MASSES[_FIRST]
)


def _planets(y: Any, xp: Any, attraction: Callable[[Any], Any]) -> Any:
    q = y[:18].reshape(6, 3)
    return xp.concatenate([y[18:], (_PULLS @ attraction(q[_SECOND] - q[_FIRST])).ravel()])


def _solar_system(t: Any, y: Any, xp: Any) -> Any:
    return _planets(y, xp, lambda d: d * ((d * d).sum(1) ** -1.5)[:, None])


def solar_system_by_norms(t: Any, y: Any, xp: Any) -> Any:
    return _planets(y, xp, lambda d: d / (xp.sqrt((d * d).sum(1)) ** 3)[:, None])


def _five_planets(t: Any, y: Any, xp: Any) -> Any:
    """The Sun and the four giants."""
    q, pairs = y[:15].reshape(5, 3), _SECOND < 5
    d = q[_SECOND[pairs]] - q[_FIRST[pairs]]
    pulls = _PULLS[:5, pairs] @ (d * ((d * d).sum(1) ** -1.5)[:, None])
    return xp.concatenate([y[15:], pulls.ravel()])


def _henon_heiles(t: Any, state: Any, xp: Any) -> list[Any]:
    x, y, px, py = state
    return [px, py, -x - 2 * x * y, -y - x * x + y * y]


def lorenz96(size: int, t1: float = 1.0) -> Problem:
    def field(t: Any, y: Any, xp: Any) -> Any:
        return (xp.roll(y, -1) - xp.roll(y, 2)) * xp.roll(y, 1) - y + 8.0

    return Problem(f"Lorenz-96 ({size})", field, 2 + np.random.default_rng(0).normal(size=size), t1)


def _neural(size: int = 4, width: int = 64) -> Problem:
    """A rotation plus a network with two hidden layers, so that the solution keeps moving."""
    rng = np.random.default_rng(0)
    shapes = (width, size), (width, width), (size, width)
    first, hidden, last = (rng.normal(size=shape) / math.sqrt(shape[1]) for shape in shapes)
    biases = 0.1 * rng.normal(size=(2, width))
    turn = np.kron(np.eye(size // 2), [[0.0, 1.0], [-1.0, 0.0]])

    def field(t: Any, y: Any, xp: Any) -> Any:
        return turn @ y + last @ xp.tanh(hidden @ xp.tanh(first @ y + biases[0]) + biases[1])

    return Problem("2×64 tanh network", field, np.ones(size), 20.0)


def _kepler(t: Any, y: Any, xp: Any) -> list[Any]:
    pull = (y[0] ** 2 + y[1] ** 2) ** -1.5
    return [y[2], y[3], -pull * y[0], -pull * y[1]]


_RANDOM = np.random.default_rng(0).normal(size=(17, 16))

PCR3BP = Problem("PCR3BP", _pcr3bp, [-0.8, 0.0, 0.0, -0.63], 10.0)
LOTKA_VOLTERRA = Problem("Lotka–Volterra", _lotka_volterra, [1.0, 1.0], 10.0)
FITZHUGH_NAGUMO = Problem("FitzHugh–Nagumo", _fitzhugh_nagumo, [1.0, 1.0], 10.0)
RIGID_BODY = Problem("Rigid body", _rigid_body, [1.0, 0.0, 0.9], 10.0)
RANDOM_LINEAR = _linear("Random linear", _RANDOM[:16], 10.0)
TANH = Problem("tanh", _tanh, _tanh_solution(0.0), 10.0, _tanh_solution)
SOLAR_SYSTEM = Problem(
    "Outer solar system", _solar_system, np.ravel([_POSITIONS, _VELOCITIES]), 5e5
)
KEPLER = Problem("Kepler", _kepler, [0.95, 0.0, 0.0, math.sqrt(1.05 / 0.95)], 2e4 * math.pi)

PENDULUM = Problem("Pendulum", lambda t, y, xp: [y[1], -xp.sin(y[0])], [2.0, 0.0], 1000.0)
HENON_HEILES = Problem("Hénon–Heiles", _henon_heiles, [0.0, 0.1, 0.35, 0.1], 1000.0)
FIVE_PLANETS = Problem(
    "Five planets", _five_planets, np.ravel([_POSITIONS[:5], _VELOCITIES[:5]]), 5e5
)

PAPER = [LOTKA_VOLTERRA, FITZHUGH_NAGUMO, RIGID_BODY, RANDOM_LINEAR]
LONG = [
    LOTKA_VOLTERRA.until(300.0),
    FITZHUGH_NAGUMO.until(1500.0),
    RIGID_BODY.until(100.0),
    PCR3BP.until(100.0),
    PENDULUM,
    HENON_HEILES,
    FIVE_PLANETS,
]
NEURAL = _neural()
LARGE = [lorenz96(1000)]
