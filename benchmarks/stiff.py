"""Stiff problems, against CVODE and `Kvaerno5`.

The problems and their end values are from Hairer and Wanner's "Solving Ordinary Differential
Equations II" and from the Bari Test Set for IVP Solvers.
"""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from diffrax_taylor import ImplicitTaylor

from . import compiled, solvers
from .measure import Effort, Races, end_state, jitted, race
from .problems import Problem
from .solvers import Setup, front_door, under_pid, with_absolute

_ABSOLUTE = 1e-4  # The absolute tolerance, as a share of the relative one.


def _robertson(t: Any, y: Any, xp: Any, k: Any = (0.04, 1e4, 3e7)) -> list[Any]:
    slow, back, fast = k[0] * y[0], k[1] * y[1] * y[2], k[2] * y[1] ** 2
    return [back - slow, slow - back - fast, fast]


def _hires(t: Any, y: Any, xp: Any, k: Any = (280, 1.81, 0.69)) -> list[Any]:
    binding = k[0] * y[5] * y[7] - k[1] * y[6]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        k[2] * (y[3] + y[6]) + 1.71 * y[4] - 0.43 * y[5] - k[0] * y[5] * y[7],
        binding,
        -binding,
    ]


def _oregonator(t: Any, y: Any, xp: Any, k: Any = (77.27, 8.375e-6, 0.161)) -> list[Any]:
    return [
        k[0] * (y[1] + y[0] * (1 - k[1] * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / k[0],
        k[2] * (y[0] - y[2]),
    ]


# Each reaction of POLLU: its rate constant, what it uses and what it makes, counted from 1.
_REACTIONS = [
    (0.35, [1], [2, 3]),
    (26.6, [2, 4], [1]),
    (1.23e4, [5, 2], [1, 6]),
    (8.6e-4, [7], [5, 5, 8]),
    (8.2e-4, [7], [8]),
    (1.5e4, [7, 6], [5, 8]),
    (1.3e-4, [9], [5, 8, 10]),
    (2.4e4, [9, 6], [11]),
    (1.65e4, [11, 2], [1, 10, 12]),
    (9e3, [11, 1], [13]),
    (0.022, [13], [1, 11]),
    (1.2e4, [10, 2], [1, 14]),
    (1.88, [14], [5, 7]),
    (1.63e4, [1, 6], [15]),
    (4.8e6, [3], [4]),
    (3.5e-4, [4], [16]),
    (0.0175, [4], [3]),
    (1e8, [16], [6, 6]),
    (4.44e11, [16], [3]),
    (1240, [17, 6], [5, 18]),
    (2.1, [19], [2]),
    (5.78, [19], [1, 3]),
    (0.0474, [1, 4], [19]),
    (1780, [19, 1], [20]),
    (3.12, [20], [1, 19]),
]


def _pollution(t: Any, y: Any, xp: Any) -> list[Any]:
    slopes: list[Any] = [0] * 20
    for rate, used, made in _REACTIONS:
        for species in used:
            rate = rate * y[species - 1]
        for species in used:
            slopes[species - 1] -= rate
        for species in made:
            slopes[species - 1] += rate
    return slopes


def brusselator(points: int) -> Problem:
    def field(t: Any, y: Any, xp: Any) -> Any:
        def diffusion(x: Any, edge: float) -> Any:
            padded = xp.concatenate([np.array([edge]), x, np.array([edge])])
            return (points + 1) ** 2 / 50 * (padded[2:] - 2 * x + padded[:-2])

        u, v = y[:points], y[points:]
        return xp.concatenate(
            [1 + u * u * v - 4 * u + diffusion(u, 1), 3 * u - u * u * v + diffusion(v, 3)]
        )

    x = np.arange(1, points + 1) / (points + 1)
    y0 = np.r_[1 + np.sin(2 * np.pi * x), np.full(points, 3.0)]

    @functools.cache
    def by_radau(t1: float) -> np.ndarray:
        """The published values are for 500 points, so SciPy's Radau stands in."""
        return solve_ivp(field, (0, t1), y0, "Radau", args=(np,), rtol=1e-13, atol=1e-13).y[:, -1]

    return Problem(f"Brusselator ({2 * points})", field, y0, 10.0, by_radau)


def published(name: str, field: Any, y0: Any, t1: float, end: str) -> Problem:
    return Problem(name, field, np.array(y0, float), t1, lambda _: np.array(end.split(), float))


PROBLEMS = [
    published(
        "Robertson",
        _robertson,
        [1, 0, 0],
        1e11,
        "0.2083340149701255e-7 0.8333360770334713e-13 0.9999999791665050",
    ),
    published(
        "HIRES",
        _hires,
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        321.8122,
        """0.7371312573325668e-3 0.1442485726316185e-3 0.5888729740967575e-4 0.1175651343283149e-2
        0.2386356198831331e-2 0.6238968252742796e-2 0.2849998395185769e-2 0.2850001604814231e-2""",
    ),
    published(
        "Van der Pol",
        lambda t, y, xp: [y[1], 1e6 * ((1 - y[0] ** 2) * y[1] - y[0])],
        [2, 0],
        2.0,
        "1.706167732170483 -0.8928097010247975",
    ),
    published(
        "Oregonator",
        _oregonator,
        [1, 2, 3],
        360.0,
        "1.000814870318523 1228.178521549917 132.0554942846706",
    ),
    published(
        "POLLU",
        _pollution,
        [0, 0.2, 0, 0.04, 0, 0, 0.1, 0.3, 0.01, 0, 0, 0, 0, 0, 0, 0, 0.007, 0, 0, 0],
        60.0,
        """0.5646255480022769e-1 0.1342484130422339 0.4139734331099427e-8 0.5523140207484359e-2
        0.2018977262302196e-6 0.1464541863493966e-6 0.7784249118997964e-1 0.3245075353396018
        0.7494013383880406e-2 0.1622293157301561e-7 0.1135863833257075e-7 0.2230505975721359e-2
        0.2087162882798630e-3 0.1396921016840158e-4 0.8964884856898295e-2 0.4352846369330103e-17
        0.6899219696263405e-2 0.1007803037365946e-3 0.1772146513969984e-5 0.5682943292316392e-4""",
    ),
    brusselator(100),
]


_KVAERNO = under_pid(diffrax.Kvaerno5())


def _values(problem: Problem, effort: Effort) -> dict[str, Any]:
    assert problem.exact is not None
    expected = problem.exact(problem.t1)
    # Robertson's first species falls to 2e-8, and the error is to be relative even there.
    share = 1e-9 if problem.name == "Robertson" else _ABSOLUTE

    def contender(setup: Setup, **options: Any) -> Any:
        return jitted(end_state(problem, with_absolute(setup, share), **options), problem.y0)

    def judge(got: Any) -> float:
        """Relative in each component, or to the absolute tolerance's share where that is larger."""
        return float(np.max(np.abs(got - expected) / np.maximum(np.abs(expected), share)))

    contenders = {"solve": contender(front_door, stiff=True)}
    if not effort.quick:
        contenders['"auto"'] = contender(front_door, stiff="auto")
        contenders["ImplicitTaylor"] = contender(under_pid(ImplicitTaylor()))
        contenders["Kvaerno5"] = contender(_KVAERNO, max_steps=10**5)
        contenders |= compiled.sundials(problem, share)
    return race(
        problem.name, contenders, judge, [1e-4, 1e-8, 1e-12], effort, 1e-3, step=1.0, longest=0.5
    )


def _gradient(problem: Problem, ts: np.ndarray, effort: Effort) -> dict[str, Any]:
    """Of the mean square of the states, each over its largest size, in three rates' logarithms."""
    rates = np.array(problem.field.__defaults__[0], float)
    term = diffrax.ODETerm(lambda t, y, k: jnp.stack(problem.field(t, y, jnp, k)))  # pyright: ignore

    def states(setup: Setup, logs: Any, tol: Any, **options: Any) -> diffrax.Solution:
        options |= {"saveat": diffrax.SaveAt(ts=ts), "max_steps": 1 << 14, "throw": False}
        own = with_absolute(setup, _ABSOLUTE)
        return solvers.run(own, tol, term, ts[-1], problem.y0, rates * jnp.exp(logs), **options)

    def with_tangent(direction: np.ndarray) -> list[np.ndarray]:
        """The states and their derivatives, by LSODA, in which no contender has a part."""
        size, moved = len(problem.y0), rates * np.exp(1e-40j * direction)

        def field(t: float, z: np.ndarray) -> np.ndarray:  # By a complex step.
            slope = np.array(problem.field(t, z[:size] + 1e-40j * z[size:], np, moved))
            return np.r_[slope.real, 1e40 * slope.imag]

        start = np.pad(problem.y0, (0, size))
        return np.hsplit(
            solve_ivp(field, (0, ts[-1]), start, "LSODA", ts, rtol=1e-12, atol=1e-17).y.T, 2
        )

    references = [with_tangent(direction) for direction in np.eye(3)]
    sizes = np.abs(references[0][0]).max(0)
    expected = np.array([np.mean(2 * ys * moves / sizes**2) for ys, moves in references])

    def contender(setup: Setup, **options: Any) -> Any:
        def loss(logs: Any, tol: Any) -> tuple[Any, Any]:
            solution = states(setup, logs, tol, **options)
            return jnp.mean((solution.ys / sizes) ** 2), {"num_steps": solution.stats["num_steps"]}

        return jitted(jax.grad(loss, has_aux=True), np.zeros(3))

    contenders = {"solve": contender(front_door, stiff=True)}
    if not effort.quick:
        contenders["Kvaerno5"] = contender(_KVAERNO)

    def judge(got: Any) -> float:
        return float(np.max(np.abs(got - expected)) / np.max(np.abs(expected)))

    return race(
        f"{problem.name}, gradient", contenders, judge, [1e-8], effort, 1e-4, step=1.0, longest=2.0
    )


def stiff(effort: Effort) -> Races:
    """Stiff problems against CVODE and `Kvaerno5`, at equal relative error in the end state."""
    if not compiled.sundials_root() and not effort.quick:
        print(compiled.NO_SUNDIALS)
    return [_values(problem, effort) for problem in (PROBLEMS[1:2] if effort.quick else PROBLEMS)]


def stiff_gradient(effort: Effort) -> Races:
    """A gradient in three rate constants over 50 saved times, against `Kvaerno5`."""
    if effort.quick:
        return [_gradient(PROBLEMS[1], np.linspace(0.01, 0.1, 5), effort)]
    chosen = (PROBLEMS[0], np.logspace(-2, 5, 50)), (PROBLEMS[1], np.linspace(1, 320, 50))
    return [_gradient(problem, ts, effort) for problem, ts in chosen]
