"""Stiff models of the kinds that modellers publish, against CVODE with KLU.

They are made up, from seeded draws. Each field takes its parameters last.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from . import compiled, solvers
from .measure import Effort, Races, end_state, jitted, race
from .problems import Problem
from .solvers import front_door, with_absolute

_ABSOLUTE = 1e-3  # The absolute tolerance, as a share of the relative one.
Model = tuple[Problem, np.ndarray]


def _model(name: str, field: Callable[..., Any], y0: Any, t1: float, params: np.ndarray) -> Model:
    def own(t: Any, y: Any, xp: Any, k: Any = params) -> Any:
        return field(t, y, xp, k)

    return Problem(f"{name} ({len(y0)})", own, np.array(y0, float), t1), params


def signalling(proteins: int = 40) -> Model:
    """Each protein is activated by an earlier one and deactivated by one of four phosphatases.

    Both go through a complex, whose binding is fast.
    """
    rng, size = np.random.default_rng(0), 4 * proteins + 5
    none, reactions = size, []
    for i in range(proteins):
        idle, active, rising, falling = range(5 + 4 * i, 9 + 4 * i)
        kinase = 6 + 4 * rng.integers(max(i - 5, 0), i) if i else 0
        ways = (kinase, idle, rising, active), (1 + i % 4, active, falling, idle)
        for enzyme, substrate, bound, product in ways:
            reactions += [
                ([enzyme, substrate], [bound], 10 ** rng.uniform(1, 3)),
                ([bound, none], [enzyme, substrate], 10 ** rng.uniform(1, 4)),
                ([bound, none], [enzyme, product], 10 ** rng.uniform(-0.5, 1)),
            ]
    reactions.append(([0, none], [], 0.05))
    changes = np.zeros((size + 1, len(reactions)))
    for j, (used, made, _) in enumerate(reactions):
        np.add.at(changes[:, j], [*used, *made], [-1, -1] + [1] * len(made))
    first, second = np.array([x[0] for x in reactions]).T

    def field(t: Any, y: Any, xp: Any, k: Any) -> Any:
        levels = xp.concatenate([y, np.ones(1)])
        return changes[:-1] @ (k * levels[first] * levels[second])

    y0 = np.r_[1, np.full(4, 0.3), np.tile([1, 0, 0, 0], proteins)]
    return _model("Signalling", field, y0, 200.0, np.array([x[2] for x in reactions]))


def cell(channels: int = 12) -> Model:
    """A Hodgkin–Huxley membrane that spikes, with further gated channels from fast to slow."""
    rng = np.random.default_rng(0)
    middles, widths = rng.uniform(-60, 0, (2, channels)), rng.uniform(5, 12, (2, channels))
    widths[1] *= -1
    times = 10 ** rng.uniform([[-3], [0]], [[0], [3]], (2, channels))
    reversals = rng.choice([-80.0, -80, 60], channels)

    def field(t: Any, y: Any, xp: Any, g: Any) -> list[Any]:
        v, m, h, n, *gates = y

        def ramp(x: Any) -> Any:
            return x / (1 - xp.exp(-x))

        slopes = [
            ramp((v + 40) / 10) * (1 - m) - 4 * xp.exp(-(v + 65) / 18) * m,
            0.07 * xp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + xp.exp(-(v + 35) / 10)),
            0.1 * ramp((v + 55) / 10) * (1 - n) - 0.125 * xp.exp(-(v + 65) / 80) * n,
        ]
        for gate, middle, width, time in zip(
            gates, *map(np.ravel, (middles, widths, times)), strict=True
        ):
            x = (v - middle) / width
            slopes.append((1 / (1 + xp.exp(-x)) - gate) * (1 + xp.cosh(x / 3)) / time)
        current = g[0] * m**3 * h * (v - 50) + g[1] * n**4 * (v + 77) + g[2] * (v + 54.4)
        for i in range(channels):
            current += g[3 + i] * gates[i] * gates[channels + i] * (v - reversals[i])
        return [15 - current, *slopes]

    y0 = np.r_[-65, 0.05, 0.6, 0.32, np.zeros(channels), np.ones(channels)]
    return _model("Excitable cell", field, y0, 50.0, np.r_[120, 36, 0.3, np.full(channels, 0.1)])


def ignition(species: int = 30, count: int = 120) -> Model:
    """Reversible Arrhenius exchanges A + B ⇌ C + D, whose heat runs away. Units are 1 000 K."""
    rng = np.random.default_rng(0)
    energies = np.r_[10.0, 10, rng.uniform(0, 22, species - 4), 0, 0]
    drawn = [[0, 1, *rng.choice(species, 2)] for _ in range(4)]
    a, b, c, d = np.array(drawn + [rng.choice(species, 4, False) for _ in range(count - 4)]).T
    changes = np.zeros((species, count))
    for places, sign in zip((a, b, c, d), (-1, -1, 1, 1), strict=True):
        np.add.at(changes, (places, np.arange(count)), sign)
    heats = energies @ changes
    barriers = np.maximum(heats, 0) + np.r_[np.full(4, 15), rng.uniform(0, 10, count - 4)]

    def field(t: Any, y: Any, xp: Any, k: Any) -> Any:
        cold = 1 / y[-1]
        forwards = k * xp.exp(-barriers * cold)
        rates = forwards * (y[a] * y[b] - xp.exp(heats * cold) * y[c] * y[d])
        return np.vstack([changes, -heats / 5]) @ rates

    y0 = np.r_[0.5, 0.5, np.zeros(species - 2), 1]
    return _model("Ignition", field, y0, 10.0, 10 ** rng.uniform(5, 8, count))


def brusselator(cells: int = 22) -> Model:
    """Reaction and diffusion on a periodic square."""

    def field(t: Any, y: Any, xp: Any, k: Any) -> Any:
        def diffusion(x: Any) -> Any:
            around = sum(xp.roll(x, step, axis) for step in (-1, 1) for axis in (0, 1))
            return k[2] * cells**2 * (around - 4 * x)

        u, v = y.reshape(2, cells, cells)
        slopes = (
            k[1] + u * u * v - (k[0] + 1) * u + diffusion(u),
            k[0] * u - u * u * v + diffusion(v),
        )
        return xp.concatenate([x.ravel() for x in slopes])

    x = np.sin(np.pi * np.arange(cells) / cells) ** 2
    y0 = np.r_[np.repeat(0.5 + 2 * x, cells), np.tile(1 + 3 * x, cells)]
    return _model("2-D Brusselator", field, y0, 10.0, np.array([3.4, 1, 0.1]))


def _by_radau(problem: Problem) -> np.ndarray:
    slope = functools.partial(problem.vector_field, args=None)
    options = {"rtol": 1e-11, "atol": 1e-14, "jac": jax.jit(jax.jacfwd(slope, 1))}
    return solve_ivp(jax.jit(slope), (0, problem.t1), problem.y0, "Radau", **options).y[:, -1]


def _race(problem: Problem, params: np.ndarray, effort: Effort) -> dict[str, Any]:
    expected, setup = _by_radau(problem), with_absolute(front_door, _ABSOLUTE)
    term = diffrax.ODETerm(lambda t, y, k: jnp.asarray(problem.field(t, y, jnp, k)))  # pyright: ignore

    def loss(logs: Any, tol: Any) -> tuple[Any, Any]:
        given = term, problem.t1, jnp.asarray(problem.y0), params * jnp.exp(logs)
        solution = solvers.run(setup, tol, *given, stiff=True, throw=False)
        return jnp.mean(solution.ys**2), (solution.ys[0], solution.stats["num_steps"])

    def with_gradient(logs: Any, tol: Any) -> tuple[Any, Any]:
        gradient, (y, steps) = jax.grad(loss, has_aux=True)(logs, tol)
        return y + 0 * jnp.sum(gradient), {"num_steps": steps}

    contenders = {"solve": jitted(end_state(problem, setup, stiff=True), problem.y0)}
    if not effort.quick:
        contenders["with gradient"] = jitted(with_gradient, 0 * params)
        contenders |= compiled.sundials(problem, _ABSOLUTE)

    def judge(got: Any) -> float:
        return float(np.max(np.abs(got - expected) / np.maximum(np.abs(expected), _ABSOLUTE)))

    return race(problem.name, contenders, judge, [1e-7], effort, 1e-3, longest=2.0)


def stiff_models(effort: Effort) -> Races:
    """Signalling, excitable, igniting and diffusing systems against CVODE, and their gradients."""
    if effort.quick:
        return [_race(*signalling(2), effort)]
    if not compiled.sundials_root():
        print(compiled.NO_SUNDIALS)
    return [_race(*model(), effort) for model in (signalling, cell, ignition, brusselator)]
