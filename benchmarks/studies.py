"""The benchmarks that are not races. Each gives a list of rows."""

import functools
import gc
import math
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import lax
from tqdm import tqdm

from diffrax_taylor import step_history, taylor_coefficients

from . import clients, peers, problems
from .measure import Effort, at_error, end_state, fastest, first_call, jitted, seconds, solver
from .problems import KEPLER, PCR3BP, TANH
from .reference import error
from .solvers import DOPRI8, adaptive, as_in_the_paper, fixed, front_door

Rows = list[dict[str, Any]]

_CALLS = 2000  # Made inside one compiled loop, so that dispatch does not count.


def coefficients(effort: Effort) -> Rows:
    """The time for one expansion of PCR3BP, by degree and backend."""

    def ours(backend: Any, order: int, y: Any) -> Any:
        return taylor_coefficients(PCR3BP.term, 0.0, y, order=order, backend=backend)[-1]

    cases = [
        (backend, order, functools.partial(ours, backend, order))
        for backend in ("jet", "xla", "llvm")
        for order in ((4,) if effort.quick else (2, 4, 6, 8, 12, 14, 20, 30))
        if backend != "jet" or order <= 14
    ]
    if peers.installed("probdiffeq") and not effort.quick:
        cases += [("probdiffeq", 2 ** (n + 1) - 2, peers.doubling(PCR3BP, n)) for n in (1, 2, 3)]
    rows, runs, y0 = [], [], jnp.array(PCR3BP.y0)
    for name, order, expand in tqdm(cases, "coefficients", leave=False):
        loop = jax.jit(
            lambda y, expand=expand: lax.fori_loop(0, _CALLS, lambda _, y: y + 1e-99 * expand(y), y)
        )
        runs.append(functools.partial(loop, y0))
        rows.append({"method": name, "degree": order, "first call": seconds(runs[-1])[0]})
    times = fastest(runs, effort.budget)
    return [row | {"seconds": time / _CALLS} for row, time in zip(rows, times, strict=True)]


def tanh(effort: Effort) -> Rows:
    """Degrees 6 to 12 against fixed degrees on the tanh problem, in Σp² and in time."""
    orders = (8,) if effort.quick else (6, 8, 10, 12)
    setups = {"adaptive 6–12": as_in_the_paper(min_order=6, max_order=12)} | fixed(*orders)
    setups |= {f"adaptive {p}–{p}": adaptive(min_order=p, max_order=p) for p in orders}
    rows, runs = [], []
    for name, setup in tqdm(setups.items(), "tanh", leave=False):
        # The solution starts at 2e-5 and grows, so a relative tolerance suits it.
        def relative(tol: Any, setup: Any = setup) -> Any:
            return setup(tol, 0.0)

        saveat = diffrax.SaveAt(t1=True, dense=True)
        record = jitted(solver(TANH, relative, saveat=saveat, max_steps=4096), TANH.y0)
        timed = jitted(end_state(TANH, relative), TANH.y0)
        for tol in effort.tolerances(1e-3)[: 7 if effort.quick else 25]:
            solution = record(tol)()
            history = step_history(solution)
            ts = np.linspace(0.0, TANH.t1, 201)
            exact = np.ravel([TANH.exact(t) for t in ts])  # pyright: ignore
            attempts = int(solution.stats["num_steps"]) / len(history.degrees)
            rows.append(
                {
                    "solver": name,
                    "tolerance": tol,
                    "error": error(_evaluate(solution, ts)[:, 0] / exact, 1.0),
                    "work": float(attempts * np.sum(history.degrees**2)),
                    "rejected": 1 - 1 / attempts,
                }
            )
            runs.append(timed(tol))
            runs[-1]()
    times = fastest(runs, effort.budget / 6)
    return [row | {"seconds": time} for row, time in zip(rows, times, strict=True)]


_evaluate = jax.jit(lambda solution, ts: jax.vmap(solution.evaluate)(ts))


def tanh_summary(rows: Rows) -> Rows:
    """Each solver's work and time over the adaptive one's, at equal error."""
    names = list(dict.fromkeys(row["solver"] for row in rows))

    def cost(name: str, key: str, target: float) -> float:
        errors, costs = ([r[k] for r in rows if r["solver"] == name] for k in ("error", key))
        return at_error(errors, costs, target) or math.nan

    return [
        {"solver": name}
        | {
            f"{key} at {target:g}": cost(name, key, target) / cost(names[0], key, target)
            for key in ("work", "seconds")
            for target in (1e-6, 1e-9, 1e-12)
        }
        for name in names
    ]


def history(effort: Effort) -> Rows:
    """Degree and step against time on the tanh problem."""
    rows, saveat = [], diffrax.SaveAt(t1=True, dense=True)
    setup = as_in_the_paper(min_order=6, max_order=12)
    solve = jitted(solver(TANH, lambda tol: setup(tol, 0.0), saveat=saveat, max_steps=512), TANH.y0)
    for tol in (1e-6, 1e-8, 1e-12):
        for t, step, degree in zip(*step_history(solve(tol)()), strict=True):
            rows.append(
                {"tolerance": tol, "t": float(t), "step": float(step), "degree": int(degree)}
            )
    return rows


def kepler(effort: Effort) -> Rows:
    """Relative energy drift over 10⁴ periods at e = 0.05 and tolerance 1e-16, on 64 orbits."""
    problem = KEPLER.until(KEPLER.t1 / 1000) if effort.quick else KEPLER
    x, _, _, v = problem.y0
    angles = np.arange(64) / 41
    y0s = np.stack(
        [x * np.cos(angles), x * np.sin(angles), -v * np.sin(angles), v * np.cos(angles)], 1
    )

    def energy(y: Any) -> Any:
        y = np.asarray(y, np.longdouble).T
        return (y[2] ** 2 + y[3] ** 2) / 2 - 1 / np.hypot(y[0], y[1])

    contenders = {"solve": jitted(jax.vmap(end_state(problem, front_door), (0, None)), y0s)}
    if peers.installed("heyoka") and not effort.quick:
        contenders["heyoka"] = peers.heyoka(problem, y0s)
    drifts = {name: energy(run(1e-16)()[0]) / energy(y0s) - 1 for name, run in contenders.items()}
    return [
        {"solver": name, "rms drift": float(np.sqrt(np.mean(d**2))), "mean": float(np.mean(d))}
        for name, d in drifts.items()
    ]


def scaling(effort: Effort) -> Rows:
    """Lorenz-96 by size, at tolerance 1e-12: compile time, time per step, and working memory."""
    rows = []
    for backend in ("llvm",) if effort.quick else ("llvm", "xla"):
        for size in tqdm((100,) if effort.quick else (10**3, 10**4, 10**5), backend, leave=False):
            problem = problems.lorenz96(size)
            given = jnp.array(problem.y0), jnp.array(1e-12)
            solve = jax.jit(end_state(problem, front_door, backend=backend))
            compiling, compiled = seconds(lambda: solve.lower(*given).compile())  # noqa: B023
            (time,) = fastest([functools.partial(compiled, *given)], effort.budget)
            rows.append(
                {
                    "backend": backend,
                    "variables": size,
                    "compile": compiling,
                    "seconds per step": time / int(compiled(*given)[1]["num_steps"]),
                    "megabytes": compiled.memory_analysis().temp_size_in_bytes / 1e6,
                }
            )
    return rows


def growth(effort: Effort) -> Rows:
    """The first call and the time of a step, at ten times the gates and the sines, and by knots."""
    sizes = [
        (clients.gated_channels, 14, 140),
        (clients.ephemeris, 42, 420),
        (clients.forced, 100, 100_000),
    ]
    rows, runs = [], []
    for workload in (
        [clients.forced(100)] if effort.quick else (f(n) for f, *ns in sizes for n in ns)
    ):
        ours, theirs = (
            jitted(end_state(workload.problem, x), workload.y0)(1e-9)
            for x in (front_door, DOPRI8["Dopri8"])
        )
        rows.append(
            {
                "field": workload.name,
                "first call": first_call(ours),
                "Dopri8's": first_call(theirs),
                "steps": int(ours()[1]["num_steps"]),
            }
        )
        runs.append(ours)
    times = fastest(runs, effort.budget)
    return [
        row | {"µs per step": 1e6 * time / row["steps"]}
        for row, time in zip(rows, times, strict=True)
    ]


def _resident_bytes() -> int:
    jax.clear_caches()
    gc.collect()
    return psutil.Process().memory_info().rss


def memory(effort: Effort) -> Rows:
    """What each of 200 distinct fields leaves in the process, once JAX's caches are cleared."""

    def solve_one(number: int) -> None:
        def field(t: Any, y: Any, xp: Any) -> list[Any]:
            return [y[1], -(1 + number / 1000) * xp.sin(y[0])]

        problem = problems.Problem("", field, [1.0, 0.0], 1.0)
        jitted(end_state(problem, front_door), problem.y0)(1e-10)()

    settling, count = (0, 1) if effort.quick else (10, 200)
    for number in range(settling):
        solve_one(number)
    before = _resident_bytes()
    for number in tqdm(range(settling, settling + count), "memory", leave=False):
        solve_one(number)
        after = _resident_bytes()
    return [{"fields": count, "kilobytes each": (after - before) / count / 1e3}]


def warm_up() -> float:
    """Pay the one-off costs of JAX and LLVM. Gives the time to dispatch a solve of one step."""
    problem = problems.Problem("", lambda t, y, xp: -y, [1.0], 1e-6)
    runs = [
        jitted(end_state(problem, setup), problem.y0)(1e-6)
        for setup in (front_door, adaptive(), DOPRI8["Dopri8"])
    ]
    for run in runs:
        run()
    return fastest(runs, 0.02)[0]
