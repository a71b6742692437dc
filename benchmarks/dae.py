"""Differential-algebraic equations, against IDA and RADAU5.

The first four problems and their end values are from the Bari Test Set for IVP Solvers.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from diffrax_taylor import ImplicitTaylor

from . import compiled, stiff
from .measure import Effort, Races, end_state, jitted, race
from .problems import Problem
from .solvers import front_door, under_pid, with_absolute


def _amplifier(t: Any, u: Any, xp: Any) -> list[Any]:
    """Kirchhoff's law at the eight nodes of a two-transistor amplifier."""
    supply, load, gain = 6.0, 9000.0, 0.99
    currents = [(u[0] - 0.1 * xp.sin(200 * np.pi * t)) / 1000]
    for base, emitter, collector in (u[1:4], u[4:7]):
        through = 1e-6 * (xp.exp((base - emitter) / 0.026) - 1)
        currents += [
            base / load + (base - supply) / load + (1 - gain) * through,
            emitter / load - through,
            (collector - supply) / load + gain * through,
        ]
    return [*currents, u[7] / load]


def _akzo(t: Any, y: Any, xp: Any) -> list[Any]:
    """Carbon dioxide bubbles through a mixture, of which one species is at equilibrium."""
    first, second = 18.7 * y[0] ** 4 * xp.sqrt(y[1]), 0.58 * y[2] * y[3]
    third, fourth = 0.58 / 34.4 * y[0] * y[4], 0.09 * y[0] * y[3] ** 2
    fifth, inflow = 0.42 * y[5] ** 2 * xp.sqrt(y[1]), 3.3 * (0.9 / 737 - y[1])
    return [
        second - 2 * first - third - fourth,
        inflow - first / 2 - fourth - fifth / 2,
        first - second + third,
        third - second - 2 * fourth,
        second - third + fifth,
        115.83 * y[0] * y[3] - y[5],
    ]


def _robertson(t: Any, y: Any, xp: Any) -> list[Any]:
    return [*stiff.PROBLEMS[0].field(t, y, xp)[:2], y[0] + y[1] + y[2] - 1]


def _car(t: Any, y: Any, xp: Any) -> list[Any]:
    """An axle on two springs, of which the right one follows a bumpy road."""
    left, right, pulls = y[:2], y[2:4], y[8:]
    height = 0.1 * xp.sin(10 * t)
    road = [xp.sqrt(1 - height**2), height]
    axle, lifted = left - right, [right[i] - road[i] for i in (0, 1)]

    def spring(x: Any, i: int) -> Any:
        return (0.5 / xp.sqrt(x[0] ** 2 + x[1] ** 2) - 1) * x[i] - 5e-4 * i

    return [
        *y[4:8],
        *(spring(left, i) + pulls[0] * road[i] + 2 * pulls[1] * axle[i] for i in (0, 1)),
        *(spring(lifted, i) - 2 * pulls[1] * axle[i] for i in (0, 1)),
        road[0] * left[0] + road[1] * left[1],
        axle[0] ** 2 + axle[1] ** 2 - 1,
    ]


def _pendulum(t: Any, y: Any, xp: Any) -> list[Any]:
    return [y[2], y[3], -y[4] * y[0], -y[4] * y[1] - 1, y[0] ** 2 + y[1] ** 2 - 1]


def _swung(t: float) -> np.ndarray:
    """That pendulum, let go from level."""
    sn, cn, dn, _ = scipy.special.ellipj(scipy.special.ellipk(0.5) - t, 0.5)
    x, z, speed = np.sqrt(2) * sn * dn, -(cn**2), -np.sqrt(2) * cn
    return np.array([x, z, -z * speed, x * speed, -3 * z])


def _with_mass(mass: Any, problem: Problem) -> Problem:
    return dataclasses.replace(problem, mass=np.diag(mass) if np.ndim(mass) == 1 else mass)


_BETWEEN = np.array([[-1.0, 1], [1, -1]])  # A capacitor between two nodes.

# Each with the numbers of its variables of index 1, 2 and 3, and the absolute tolerance's share.
PROBLEMS = [
    (
        _with_mass(
            1e-6 * scipy.linalg.block_diag(_BETWEEN, -2, 3 * _BETWEEN, -4, 5 * _BETWEEN),
            stiff.published(
                "Transistor amplifier",
                _amplifier,
                [0, 3, 3, 6, 3, 3, 6, 0],
                0.2,
                """-0.5562145012262709e-2 3.006522471903042 2.849958788608128 2.926422536206241
                2.704617865010554 2.761837778393145 4.770927631616772 1.236995868091548""",
            ),
        ),
        (8, 0, 0),
        1.0,
    ),
    (
        _with_mass(
            [1.0, 1, 1, 1, 1, 0],
            stiff.published(
                "Akzo Nobel",
                _akzo,
                [0.444, 0.00123, 0, 0.007, 0, 115.83 * 0.444 * 0.007],
                180.0,
                """0.1150794920661702 0.1203831471567715e-2 0.1611562887407974
                0.3656156421249283e-3 0.1708010885264404e-1 0.4873531310307455e-2""",
            ),
        ),
        (6, 0, 0),
        1e-3,
    ),
    (
        _with_mass([1.0, 1, 0], dataclasses.replace(stiff.PROBLEMS[0], field=_robertson)),
        (3, 0, 0),
        1e-5,
    ),
    (
        _with_mass(
            [1, 1, 1, 1, *4 * [5e-4], 0, 0],
            stiff.published(
                "Car axis",
                _car,
                [0, 0.5, 1, 0.5, -0.5, 0, -0.5, 0, 0, 0],
                3.0,
                """0.4934557842754e-1 0.4969894602302 1.041742524885 0.3739110272654
                -0.7705836840410e-1 0.7446866587238e-2 0.1755681575372e-1 0.7703410437793
                -0.4736886590849e-2 -0.1104680331257e-2""",
            ),
        ),
        (4, 4, 2),
        1.0,
    ),
    (
        _with_mass([1.0, 1, 1, 1, 0], Problem("Pendulum", _pendulum, np.eye(5)[0], 100.0, _swung)),
        (2, 2, 1),
        1.0,
    ),
]


def _race(problem: Problem, indices: Any, share: float, effort: Effort) -> dict[str, Any]:
    assert problem.exact is not None
    expected, setups = problem.exact(problem.t1), {"solve": front_door}
    others: Any = {} if effort.quick else {"ImplicitTaylor": under_pid(ImplicitTaylor())}
    contenders = {
        name: jitted(end_state(problem, with_absolute(setup, share)), np.array(problem.y0, float))
        for name, setup in (setups | others).items()
    }
    if not effort.quick:
        contenders |= {} if indices[2] else compiled.sundials(problem, share)
        contenders |= compiled.radau(problem, share, indices)

    def judge(got: Any) -> float:
        return float(np.max(np.abs(got - expected) / np.maximum(np.abs(expected), share)))

    targets = [1e-4, 1e-6, 1e-8]
    return race(problem.name, contenders, judge, targets, effort, 1e-2, longest=0.5)


def dae(effort: Effort) -> Races:
    """DAEs of index 1 and 3 against IDA and RADAU5, at equal error in the whole end state."""
    if not compiled.sundials_root() and not effort.quick:
        print(compiled.NO_SUNDIALS)
    if not compiled.radau_library() and not effort.quick:
        print(compiled.NO_RADAU)
    return [_race(*case, effort) for case in (PROBLEMS[1:2] if effort.quick else PROBLEMS)]
