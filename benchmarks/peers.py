"""Other libraries' Taylor methods. Each is left out of the results when it is not installed."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from .problems import Problem, over_objects


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def _system(problem: Problem) -> list[tuple[Any, Any]]:
    import heyoka as hy

    y = np.array([hy.expression(f"y{i}") for i in range(len(problem.y0))], object)
    return list(zip(y, problem.field(hy.time, y, over_objects(hy)), strict=True))


def _propagating(integrator: Any, t1: float, answer: Callable[[], Any]) -> Callable[[], Any]:
    start = integrator.state.copy()

    def run() -> tuple[Any, Any]:
        integrator.time, integrator.state[:] = 0.0, start
        steps = integrator.propagate_until(t1)[3]
        return answer(), {"num_steps": steps}

    return run


def heyoka(problem: Problem, y0s: np.ndarray | None = None, compact: bool = False) -> Any:
    """From a tolerance to a compiled solve. With `y0s`, one for them all in SIMD batches."""
    import heyoka as hy

    system = _system(problem)

    def single(tol: float) -> Callable[[], Any]:
        integrator = hy.taylor_adaptive(system, list(problem.y0), tol=tol, compact_mode=compact)
        return _propagating(integrator, problem.t1, integrator.state.copy)

    def batch(tol: float) -> Callable[[], Any]:
        assert y0s is not None
        groups = y0s.reshape(-1, hy.recommended_simd_size(), len(system)).swapaxes(1, 2)
        integrator = hy.taylor_adaptive_batch(system, groups[0].copy(), tol=tol)

        def run() -> tuple[np.ndarray, Any]:
            states = []
            for group in groups:
                integrator.set_time(0.0)
                integrator.state[:] = group
                integrator.propagate_until(problem.t1)
                states.append(integrator.state.T.copy())
            return np.concatenate(states), {"num_steps": [r[3] for r in integrator.propagate_res]}

        return run

    return single if y0s is None else batch


def heyoka_extended(problem: Problem, number: Any, tol: float) -> Callable[[], Any]:
    """A compiled solve in a wider type of float."""
    import heyoka as hy

    y0 = np.array([number(x) for x in problem.y0])
    integrator = hy.taylor_adaptive(_system(problem), y0, tol=number(tol), fp_type=number)

    def run() -> tuple[Any, Any]:
        integrator.time, integrator.state[:] = number(0), y0
        steps = integrator.propagate_until(number(problem.t1))[3]
        return integrator.state.copy(), {"num_steps": steps}

    return run


def heyoka_variational(problem: Problem, exponents: np.ndarray) -> Any:
    """From a tolerance to a solve for these monomials' coefficients, a row for each variable."""
    import heyoka as hy

    order, size = int(exponents.sum(1).max()), len(problem.y0)
    system = hy.var_ode_sys(_system(problem), hy.var_args.vars, order)
    factorials = scipy.special.factorial(exponents).prod(1)

    def contender(tol: float) -> Callable[[], Any]:
        integrator = hy.taylor_adaptive(system, list(problem.y0), tol=tol, compact_mode=order > 1)
        known = {(*integrator.get_mindex(i),): i for i in range(len(integrator.state))}
        places = np.array(
            [[known[i, *powers] for powers in exponents.tolist()] for i in range(size)]
        )
        return _propagating(integrator, problem.t1, lambda: integrator.state[places] / factorials)

    return contender


def heyoka_section(problem: Problem, variable: int) -> Any:
    """From a tolerance to a solve for the states where a variable rises through zero."""
    import heyoka as hy

    system, found = _system(problem), []

    def record(integrator: Any, t: float, sign: int) -> None:
        if t > 0:
            found.append(integrator.update_d_output(t).copy())

    def collected() -> np.ndarray:
        states, found[:] = np.array(found), []
        return states

    def contender(tol: float) -> Callable[[], Any]:
        event = hy.nt_event(system[variable][0], record, direction=hy.event_direction.positive)
        integrator = hy.taylor_adaptive(system, list(problem.y0), tol=tol, nt_events=[event])
        return _propagating(integrator, problem.t1, collected)

    return contender


def doubling(problem: Problem, doublings: int) -> Callable[[Any], Any]:
    """From a state to its highest derivative, of order 2^(doublings + 1) − 2, by probdiffeq."""
    from probdiffeq import probdiffeq

    field = probdiffeq.ode(lambda y, /, *, t: problem.vector_field(t, y, None))
    expand = probdiffeq.jetexpand_ode_doubling_unroll(num_doublings=doublings)
    return lambda y: expand(field, (y,), t=0.0)[0][-1]
