"""TaylorIntegration.jl as a peer. It runs in a Julia process, and times itself there."""

import functools
import pathlib
import shutil
import subprocess
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from diffrax_taylor import taylor_coefficients

from . import problems
from .measure import Effort, at_error, end_state, fastest, jitted
from .problems import Problem
from .reference import error, reference
from .solvers import front_door

_MISSING = "TaylorIntegration.jl is left out. To add it, install Julia and that package."
_PROBLEMS = {
    "pcr3bp": problems.LONG[3],
    "henon_heiles": problems.HENON_HEILES,
    "pendulum": problems.PENDULUM,
}
_ORDERS, _DEGREE, _TARGET, _CALLS = (15, 20, 25, 30, 35), 20, 1e-10, 2000


def _is_present() -> bool:
    if not shutil.which("julia"):
        return False
    return (
        subprocess.run(["julia", "-e", "using TaylorIntegration"], capture_output=True).returncode
        == 0
    )


def _row(
    name: str, problem: Problem, ask: Callable[..., np.ndarray], effort: Effort
) -> dict[str, Any]:
    def expand(_: Any, y: Any) -> Any:
        return y + 1e-99 * taylor_coefficients(problem.term, 0.0, y, order=_DEGREE)[-1]

    loop = functools.partial(
        jax.jit(lambda y: lax.fori_loop(0, _CALLS, expand, y)), jnp.array(problem.y0)
    )
    loop()
    expansions = ask("expand", name, _DEGREE, *problem.y0)[0] / (
        fastest([loop], effort.budget)[0] / _CALLS
    )
    ours, expected = jitted(end_state(problem, front_door), problem.y0), reference(problem)
    points: dict[Any, list[tuple[float, float]]] = {key: [] for key in ("solve", *_ORDERS)}
    for tol in effort.tolerances(1e-9, 1.0):  # The contenders take turns at each tolerance.
        points["solve"].append(
            (error(ours(tol)()[0], expected), *fastest([ours(tol)], effort.budget / 3))
        )
        for order in _ORDERS:
            seconds, _, *end = ask("solve", name, order, tol, problem.t1, *problem.y0)
            points[order].append((error(np.array(end), expected), seconds))
    times = {key: at_error(*zip(*x, strict=True), _TARGET) or np.inf for key, x in points.items()}
    best = min(_ORDERS, key=times.__getitem__)
    return {
        "problem": problem.name,
        "coefficients": expansions,
        "solve": times[best] / times["solve"],
        "its best order": best,
    }


def julia(effort: Effort) -> list[dict[str, Any]]:
    """TaylorIntegration.jl's time over ours: to degree 20, and to an error of 1e-10."""
    if effort.quick or not _is_present():
        print(_MISSING)
        return []
    command = ["julia", str(pathlib.Path(__file__).with_name("peer.jl"))]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:

        def ask(*words: Any) -> np.ndarray:
            print(*words, file=peer.stdin, flush=True)
            return np.array(peer.stdout.readline().split(), float)  # pyright: ignore

        return [_row(name, problem, ask, effort) for name, problem in _PROBLEMS.items()]
