"""The benchmarks of derivatives, at equal error in the derivative."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from diffrax_taylor import taylor_map

from . import peers, problems, solvers
from .measure import Effort, Races, end_state, jitted, race
from .problems import PCR3BP, Problem
from .reference import TIGHTEST, error, reference
from .solvers import ADAPTIVE, DOPRI8, SOLVE, Setup

_MAX_STEPS = 1 << 14  # diffrax's default adjoint takes its number of checkpoints from this.


def _over_all_pairs(t: Any, y: Any, xp: Any) -> Any:
    masses, d = np.array([1, 1e-3, 3e-4, 5e-5, 5e-5]), y[0][None] - y[0][:, None]
    weights = masses * (jnp.sum(d**2, -1) + np.eye(5)) ** -1.5
    return jnp.stack([y[1], jnp.sum(weights[..., None] * d, 1)])


_RADII = np.array([0, 1, 1.9, 3.7, 5.8])
_CIRCULAR = np.outer(_RADII, [1, 0, 0.02]), np.outer(np.append(0, _RADII[1:] ** -0.5), [0, 1, 0])
_ALL_PAIRS = Problem("Five planets over all pairs", _over_all_pairs, np.array(_CIRCULAR), 300.0)


def _gradient_race(
    name: str,
    solve: Callable[[Setup, Any, Any], diffrax.Solution],
    x: Any,
    target: float,
    effort: Effort,
) -> dict[str, Any]:
    """Of the sum of the end state of `solve(setup, x, tolerance)`, in x."""

    def differentiated(setup: Setup) -> Any:
        def total(x: Any, tol: Any) -> tuple[Any, Any]:
            solution = solve(setup, x, tol)
            return solution.ys.sum(), {"num_steps": solution.stats["num_steps"]}

        return jitted(jax.grad(total, has_aux=True), x)

    setups = SOLVE | DOPRI8 | ({} if effort.quick else ADAPTIVE)
    contenders = {label: differentiated(setup) for label, setup in setups.items()}
    expected = differentiated(DOPRI8["Dopri8"])(TIGHTEST)()[0]
    return race(name, contenders, functools.partial(error, expected=expected), [target], effort)


def _in_the_start(problem: Problem, effort: Effort) -> dict[str, Any]:
    def solve(setup: Setup, y0: Any, tol: Any) -> diffrax.Solution:
        return solvers.run(setup, tol, problem.term, problem.t1, y0, max_steps=_MAX_STEPS)

    return _gradient_race(problem.name, solve, problem.y0, 1e-9, effort)


def _in_weights(effort: Effort, width: int = 32) -> dict[str, Any]:
    def field(t: Any, y: Any, weights: Any) -> Any:
        first, bias, last = weights[:, :2], weights[:, 2], weights[:, 3]
        return jnp.stack([y[1], -jnp.sin(y[0]) + 0.1 * last @ jnp.tanh(first @ y + bias)])

    def solve(setup: Setup, weights: Any, tol: Any) -> diffrax.Solution:
        term, y0 = diffrax.ODETerm(field), jnp.array([1.0, 0.0])
        return solvers.run(setup, tol, term, 30.0, y0, weights, max_steps=_MAX_STEPS)

    weights = np.random.default_rng(0).normal(size=(width, 4)) * [0.7, 0.7, 0.1, width**-0.5]
    return _gradient_race(f"Pendulum with {weights.size} weights", solve, weights, 1e-10, effort)


def gradient(effort: Effort) -> Races:
    """`jax.grad` of the sum of an end state: in the start, and in the weights of a network."""
    if effort.quick:
        return [_in_the_start(problems.HENON_HEILES.until(2.0), effort)]
    chosen = (
        PCR3BP.until(100.0),
        problems.HENON_HEILES.until(300.0),
        problems.FIVE_PLANETS.until(1e5),
    )
    races = [_in_the_start(problem, effort) for problem in (*chosen, _ALL_PAIRS)]
    return [*races, _in_weights(effort)]


def transition(effort: Effort) -> Races:
    """The 4×4 state transition matrix of PCR3BP, by `jax.jacfwd`."""
    problem = PCR3BP.until(2.0 if effort.quick else 100.0)

    def variational(t: Any, y: Any, xp: Any) -> list[Any]:  # By a complex step.
        slope = problem.field(t, y[:4] + 1e-40j * y[4:], xp)
        return [z.real for z in slope] + [z.imag * 1e40 for z in slope]

    tangents = (Problem("", variational, [*problem.y0, *unit], problem.t1) for unit in np.eye(4))
    judge = functools.partial(error, expected=np.array([reference(p)[4:] for p in tangents]).T)
    solves = {"solve": end_state(problem, solvers.front_door)}
    if not effort.quick:
        solves["Dopri8"] = end_state(problem, DOPRI8["Dopri8"], adjoint=diffrax.ForwardMode())
    contenders = {k: jitted(jax.jacfwd(f, has_aux=True), problem.y0) for k, f in solves.items()}
    if peers.installed("heyoka") and not effort.quick:
        contenders["heyoka"] = peers.heyoka_variational(problem, np.eye(4, dtype=int))
    return [race("State transition matrix", contenders, judge, [1e-9], effort)]


def maps(effort: Effort) -> Races:
    """A Taylor map of PCR3BP of order 4. The error is the largest over the degrees."""
    problem, order = (PCR3BP.until(1.0), 2) if effort.quick else (PCR3BP, 4)

    def expand(y0: Any, tol: Any) -> Any:
        return taylor_map(problem.term, 0.0, problem.t1, y0, order=order, rtol=tol, atol=tol)

    exponents = jax.eval_shape(expand, np.array(problem.y0), 1.0).exponents
    ours = jitted(lambda *x: (expand(*x).coefficients.T, {"num_steps": 0}), problem.y0)
    contenders = {"taylor_map": ours}
    if peers.installed("heyoka") and not effort.quick:
        contenders["heyoka"] = peers.heyoka_variational(problem, exponents)
    expected = np.asarray([*contenders.values()][-1](1e-16)()[0])

    def judge(got: Any) -> float:
        degrees = [exponents.sum(1) == k for k in range(order + 1)]
        return max(error(np.asarray(got)[:, k], expected[:, k]) for k in degrees)

    return [race(f"Map of order {order}", contenders, judge, [1e-10], effort)]
