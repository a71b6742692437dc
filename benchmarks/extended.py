"""Double-double, against heyoka's quadruple precision and its 80-bit floats."""

import functools
from fractions import Fraction
from typing import Any

import numpy as np

from diffrax_taylor import low_part, solve

from . import peers, problems
from .measure import Effort, end_state, fastest, first_call, jitted
from .problems import Problem
from .solvers import front_door


def _ours(problem: Problem) -> Any:
    def run(y0: Any, tol: Any) -> Any:
        solution = solve(
            problem.term, 0.0, problem.t1, y0, rtol=tol, atol=tol, precision="double-double"
        )
        return solution.ys[0], low_part(solution).ys[0]

    return jitted(run, problem.y0)


def _exactly(*parts: Any) -> np.ndarray:
    """The sum of these vectors of floats of any width."""
    return sum(np.array([_fraction(x) for x in np.asarray(part)]) for part in parts)  # pyright: ignore


def _fraction(x: Any) -> Fraction:
    return Fraction(*x.as_integer_ratio()) if hasattr(x, "as_integer_ratio") else Fraction(str(x))


def _row(problem: Problem, effort: Effort) -> dict[str, Any]:
    ours = _ours(problem)
    plain = jitted(end_state(problem, front_door), problem.y0)(1e-16)
    first_calls = [first_call(run) for run in (ours(1e-28), plain)]
    row: dict[str, Any] = {
        "problem": problem.name,
        "first call over float64's": first_calls[0] / first_calls[1],
    }
    runs = {"ours": ours(1e-28), "float64": plain, "ours at 1e-19": ours(1e-19)}
    if peers.installed("heyoka") and not effort.quick:
        import heyoka

        peer = functools.partial(peers.heyoka_extended, problem)
        runs |= {"quadruple": peer(heyoka.real128, 1e-28), "80-bit": peer(np.longdouble, 1e-19)}
        truth = _exactly(peer(heyoka.real128, 1e-34)()[0])
        for name in ("ours", "quadruple", "ours at 1e-19", "80-bit"):
            result = runs[name]()
            end = _exactly(*result) if name.startswith("ours") else _exactly(result[0])
            row[f"error, {name}"] = float(max(abs(end - truth)))
    times = dict(zip(runs, fastest(list(runs.values()), effort.budget), strict=True))
    row |= {"ms": 1e3 * times["ours"], "over float64": times["ours"] / times["float64"]}
    if "quadruple" in times:
        row["quadruple"] = times["quadruple"] / times["ours"]
        row["80-bit"] = times["80-bit"] / times["ours at 1e-19"]
    return row


def extended(effort: Effort) -> list[dict[str, Any]]:
    """Double-double at 1e-28 and 1e-19. heyoka's times are divided by ours at each tolerance."""
    chosen = [problems.LONG[i] for i in (3, 5, 4, 2)]
    return [_row(x, effort) for x in ([chosen[1].until(10.0)] if effort.quick else chosen)]
