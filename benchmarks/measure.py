"""Times solvers over a sweep of tolerances, and compares them at equal achieved error."""

import contextlib
import dataclasses
import functools
import gc
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import numpy as np
from tqdm import tqdm

from . import solvers
from .problems import Problem
from .solvers import Setup

Run = Callable[[], Any]  # Gives an answer and statistics.
Contender = Callable[[float], Run]  # From a tolerance.
Races = list[dict[str, Any]]

MAX_STEPS = 2_000_000


def seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def first_call(run: Callable[[], Any]) -> float:
    gc.collect()  # A full collection during it would take as long as a small compilation.
    return seconds(run)[0]


def fastest(runs: Sequence[Callable[[], Any]], budget: float) -> list[float]:
    """Each one's least time. They take turns, so a slow spell of the machine hits all alike."""
    best, spent = [math.inf] * len(runs), [0.0] * len(runs)
    for turn in range(200):
        for i, run in enumerate(runs):
            if turn < (3 if budget else 1) or spent[i] < budget:
                times = [seconds(run)[0] for _ in range(3 if best[i] < 2e-3 else 1)]  # Warm caches.
                best[i], spent[i] = min(best[i], *times), spent[i] + sum(times)
    return best


def solver(problem: Problem, setup: Setup, **options: Any) -> Callable[[Any, Any], Any]:
    """From y0 and a tolerance to the `diffrax.Solution`."""
    term, options = problem.term, {"max_steps": MAX_STEPS, "throw": False, **options}

    return lambda y0, tol: solvers.run(setup, tol, term, problem.t1, y0, **options)


def end_state(problem: Problem, setup: Setup, **options: Any) -> Callable[[Any, Any], Any]:
    """From y0 and a tolerance to the final state, NaN after a failure, and the statistics."""
    solve = solver(problem, setup, **options)

    def run(y0: Any, tol: Any) -> tuple[Any, Any]:
        solution = solve(y0, tol)
        succeeded = solution.result == diffrax.RESULTS.successful
        # All that was saved is handed back, so that XLA cannot leave any of it out.
        kept = {"saved": (solution.ys, solution.interpolation)} if "saveat" in options else {}
        stats = {"num_steps": solution.stats["num_steps"], **kept}
        return jax.numpy.where(succeeded, solution.ys[-1], np.nan), stats

    return run


def jitted(function: Callable[[Any, Any], Any], y0: Any, device: Any = None) -> Contender:
    """One compilation serves every tolerance. It runs on the default device if none is given."""
    compiled, y0 = jax.jit(function), jax.device_put(jax.numpy.asarray(y0), device)

    def at(tol: float) -> Run:
        traced = jax.device_put(jax.numpy.asarray(tol), device)
        return lambda: compiled(y0, traced)

    return at


def on_cores(count: int, contender: Contender) -> Contender:
    """With every thread of this process held to so many cores, on Linux. Elsewhere, on all."""
    if not hasattr(os, "sched_setaffinity"):
        return contender
    allowed = sorted(os.sched_getaffinity(0))

    def hold(cores: Sequence[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    def held(run: Run) -> Any:
        hold(allowed[:count])
        result = jax.block_until_ready(run())
        hold(allowed)
        return result

    return lambda tol: functools.partial(held, contender(tol))


def at_error(errors: Sequence[float], costs: Sequence[float], target: float) -> float | None:
    """The cost where the error first falls to `target`, interpolated on logarithmic axes.

    Each error is first replaced by the median of it and its neighbours, which removes lucky
    cancellations. None means that the sweep never got there.
    """
    logs = np.log(np.nan_to_num(errors, nan=1.0) + 1e-17)
    padded = [logs[0], *logs, logs[-1]]
    smooth = [float(np.median(padded[i : i + 3])) for i in range(len(logs))]
    for i, value in enumerate(smooth):
        if value <= math.log(target):
            if i == 0:
                return costs[0]
            share = (smooth[i - 1] - math.log(target)) / (smooth[i - 1] - value)
            return costs[i - 1] ** (1 - share) * costs[i] ** share
    return None


@dataclasses.dataclass(frozen=True)
class Effort:
    """How thoroughly to measure."""

    quick: bool = False

    @property
    def budget(self) -> float:
        return 0.0 if self.quick else 0.06

    def tolerances(self, loosest: float, step: float = 0.5) -> list[float]:
        exponents = np.arange(math.log10(loosest), -16.6, -2 if self.quick else -step)
        return (10.0**exponents).tolist()


def race(
    name: str,
    contenders: dict[str, Contender],
    error: Callable[[Any], float],
    targets: Sequence[float],
    effort: Effort,
    loosest: float = 1e-8,
    step: float = 0.5,
    longest: float = math.inf,
) -> dict[str, Any]:
    """Tighten each contender's tolerance until it is past the last target, then time them all.

    It falls by `step` decades at a time. A contender stops early at a run of `longest` seconds.
    """
    results, runs = {}, []
    for label, contender in tqdm(contenders.items(), name, leave=False):
        points, first = [], None
        gc.collect()  # As in `first_call`.
        for tol in effort.tolerances(loosest, step):
            building, run = seconds(lambda: contender(tol))  # noqa: B023
            elapsed, (answer, stats) = seconds(run)
            first = first or building + elapsed
            points.append(
                {"tolerance": tol, "error": error(answer), "steps": int(np.max(stats["num_steps"]))}
            )
            runs.append((points[-1], run))
            if len(points) > 1 and all(point["error"] < min(targets) for point in points[-2:]):
                break
            if points[-1]["steps"] > MAX_STEPS / 20 or (len(points) > 1 and elapsed > longest):
                break
        results[label] = {"first_call": first, "points": points}
    times = fastest([run for _, run in runs], effort.budget)
    for (point, _), best in zip(runs, times, strict=True):
        point["seconds"] = best
    for result in results.values():
        errors, costs = ([point[key] for point in result["points"]] for key in ("error", "seconds"))
        result["seconds_at"] = [at_error(errors, costs, target) for target in targets]
    return {"name": name, "targets": list(targets), "solvers": results}
