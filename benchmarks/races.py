"""The benchmarks that compare forward solves at equal error. Each gives a list of races."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffrax_taylor import AdaptiveTaylor

from . import peers, problems
from .clients import CLIENTS
from .measure import Contender, Effort, Races, end_state, first_call, jitted, on_cores, race
from .problems import PCR3BP, Problem
from .reference import TIGHTEST, error, reference
from .solvers import (
    ADAPTIVE,
    DOPRI8,
    RUNGE_KUTTA,
    SOLVE,
    Setup,
    adaptive,
    as_in_the_paper,
    fixed,
    front_door,
    under_pid,
)
from .workloads import WORKLOADS, Workload, as_reals

TIGHT = (1e-9, 1e-10, 1e-11, 1e-12)


def _contenders(problem: Problem, setups: dict[str, Setup]) -> dict[str, Contender]:
    return {name: jitted(end_state(problem, setup), problem.y0) for name, setup in setups.items()}


def _heyoka(problem: Problem, effort: Effort, **options: Any) -> dict[str, Contender]:
    wanted = peers.installed("heyoka") and not effort.quick
    return {"heyoka": peers.heyoka(problem, **options)} if wanted else {}


def _race(
    problem: Problem,
    contenders: dict[str, Contender],
    effort: Effort,
    targets: Sequence[float] = TIGHT,
    loosest: float = 1e-8,
) -> dict[str, Any]:
    judge = functools.partial(error, expected=reference(problem))
    return race(problem.name, contenders, judge, targets, effort, loosest)


def _shortened(chosen: Sequence[Problem], effort: Effort) -> Sequence[Problem]:
    return [chosen[0].until(chosen[0].t1 / 50)] if effort.quick else chosen


def precision(effort: Effort, chosen: Sequence[Problem] = problems.PAPER) -> Races:
    """Work against precision on the paper's four problems, with only the solver changed."""
    setups = {"AdaptiveTaylor()": under_pid(AdaptiveTaylor())}
    setups |= DOPRI8 if effort.quick else RUNGE_KUTTA | fixed(6, 8, 10, 12)
    targets = 1e-4, 1e-8, 1e-12
    return [
        _race(p, _contenders(p, setups), effort, targets, 1e-3) for p in _shortened(chosen, effort)
    ]


def long(effort: Effort, chosen: Sequence[Problem] = problems.LONG) -> Races:
    """Long runs against every Runge–Kutta solver and heyoka."""
    setups = SOLVE | (DOPRI8 if effort.quick else ADAPTIVE | RUNGE_KUTTA)
    return [
        _race(p, _contenders(p, setups) | _heyoka(p, effort), effort)
        for p in _shortened(chosen, effort)
    ]


def large(effort: Effort, chosen: Sequence[Problem] = problems.LARGE) -> Races:
    """Lorenz-96."""
    setups = SOLVE | DOPRI8 | ({} if effort.quick else {"Vern8": RUNGE_KUTTA["Vern8"]})
    return [
        _race(p, _contenders(p, setups) | _heyoka(p, effort, compact=True), effort, [1e-12])
        for p in _shortened(chosen, effort)
    ]


def _workload(workload: Workload, effort: Effort) -> dict[str, Any]:
    contenders = {
        name: jitted(end_state(workload.problem, setup, **workload.options), workload.y0)
        for name, setup in (SOLVE | DOPRI8).items()
    }
    if formula := workload.for_heyoka:
        contenders |= _heyoka(formula, effort, compact=workload.compact)

    @functools.cache
    def expected() -> np.ndarray:
        """Asked for only once the first calls have been timed."""
        return as_reals(contenders["solve" if workload.kinked else "Dopri8"](TIGHTEST)()[0])

    first_calls = [first_call(contenders[name](1e-8)) for name in SOLVE | DOPRI8]
    result = race(
        workload.name, contenders, lambda y: error(as_reals(y), expected()), [1e-9], effort, 1e-5
    )
    for own, time in zip(result["solvers"].values(), first_calls, strict=False):
        own["first_call"] = time
    return result


def workloads(effort: Effort) -> Races:
    """Fields with loops, linear solves, complex numbers, special functions and large sums."""
    chosen = [WORKLOADS[2].until(2.0)] if effort.quick else WORKLOADS
    return [_workload(workload, effort) for workload in chosen]


def clients(effort: Effort) -> Races:
    """Generated code, ephemerides, batches, tables, and the options that diffrax's clients pass."""
    return [_workload(workload, effort) for workload in (CLIENTS[5:6] if effort.quick else CLIENTS)]


def degrees(effort: Effort) -> Races:
    """Fixed degrees under `PIDController` on PCR3BP, on both compiled backends."""
    (problem,) = _shortened([PCR3BP.until(100.0)], effort)
    setups = fixed(20, backend="xla") | DOPRI8
    if not effort.quick:
        setups = ADAPTIVE | setups | fixed(12, 16, 20, 24, 30) | {"Adaptive xla": adaptive("xla")}
    return [_race(problem, _contenders(problem, setups), effort, [1e-9])]


def algebra(effort: Effort) -> Races:
    """The algebra stage on and off, and against factoring by hand."""
    (problem,) = _shortened([PCR3BP.until(100.0)], effort)
    setups = {"on": adaptive(), "off": adaptive(simplify=False)}
    by_hand = dataclasses.replace(problem, field=problems.pcr3bp_factored)
    solves = {name: end_state(problem, setup) for name, setup in setups.items()}
    solves["by hand"] = end_state(by_hand, adaptive())
    races = [_race(problem, {k: jitted(f, problem.y0) for k, f in solves.items()}, effort, [1e-10])]
    if not effort.quick:
        copies = {k: jitted(jax.vmap(f, (0, None)), [problem.y0] * 64) for k, f in solves.items()}
        races.append(_race(problem, copies, effort, [1e-10]) | {"name": "64 copies under vmap"})
        planets = dataclasses.replace(problems.SOLAR_SYSTEM, field=problems.solar_system_by_norms)
        races.append(_race(planets, _contenders(planets, setups), effort, [1e-10]))
    return races


def work(effort: Effort, chosen: Sequence[Problem] = problems.LONG) -> Races:
    """The default work model against the paper's p²."""
    setups = ADAPTIVE | {"p²": as_in_the_paper()}
    return [_race(p, _contenders(p, setups), effort) for p in _shortened(chosen, effort)]


def ensemble(effort: Effort, gpu: Any = None) -> Races:
    """256 PCR3BP orbits under `vmap`. The error is the median over eight of them."""
    (problem,) = _shortened([PCR3BP.until(100.0)], effort)
    y0s = problem.y0 + 1e-3 * np.random.default_rng(0).normal(size=(16 if effort.quick else 256, 4))
    expected = [reference(dataclasses.replace(problem, y0=y0)) for y0 in y0s[:8]]

    def judge(got: Any) -> float:
        return float(np.median(list(map(error, np.asarray(got), expected))))

    def mapped(setup: Setup, device: Any = None) -> Contender:
        return jitted(jax.vmap(end_state(problem, setup), (0, None)), y0s, device)

    # A kernel is compiled for the cores that it may use, so each of these has its own.
    contenders = {
        "solve, one core": on_cores(1, mapped(front_door)),
        "solve, two cores": on_cores(2, mapped(front_door)),
    }
    contenders |= {name: mapped(setup) for name, setup in DOPRI8.items()}
    contenders |= _heyoka(problem, effort, y0s=y0s)
    if gpu is not None:
        contenders |= {f"{name}, GPU": mapped(x, gpu) for name, x in (SOLVE | DOPRI8).items()}
    return [race("256 PCR3BP orbits", contenders, judge, TIGHT[:2], effort, 1e-10)]


def switches(effort: Effort) -> Races:
    """x″ = −clip(x, −1, 1) with a rectifier z′ = max(x, 0): six switches a period, 102 in all."""
    periods = 1 if effort.quick else 17

    def field(t: Any, y: Any, xp: Any) -> list[Any]:
        return [y[1], -jnp.clip(y[0], -1.0, 1.0), jnp.maximum(y[0], 0.0)]

    # From x = 0 at speed 2, x reaches 1 after π/6 at speed √3, and comes back after 2√3.
    period = 4 * (math.pi / 6 + math.sqrt(3))
    area = 2 * (2 - math.sqrt(3)) + 4 * math.sqrt(3)
    exact = [0.0, 2.0, periods * area]
    problem = Problem("Saturated oscillator", field, [0.0, 2, 0], periods * period, lambda _: exact)
    setups = SOLVE | DOPRI8 | ({} if effort.quick else ADAPTIVE | fixed(12))
    return [_race(problem, _contenders(problem, setups), effort, [1e-10], 1e-7)]
