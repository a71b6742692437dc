"""Other libraries' Taylor methods. Each is left out of the results when it is not installed."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from .problems import Problem, over_objects


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def heyoka(problem: Problem, y0s: np.ndarray | None = None, compact: bool = False) -> Any:
    """From a tolerance to a compiled solve. With `y0s`, one for them all in SIMD batches."""
    import heyoka as hy

    y = np.array([hy.expression(f"y{i}") for i in range(len(problem.y0))], object)
    system = list(zip(y, problem.field(hy.time, y, over_objects(hy)), strict=True))

    def single(tol: float) -> Callable[[], Any]:
        integrator = hy.taylor_adaptive(system, list(problem.y0), tol=tol, compact_mode=compact)

        def run() -> tuple[np.ndarray, Any]:
            integrator.time, integrator.state[:] = 0.0, problem.y0
            steps = integrator.propagate_until(problem.t1)[3]
            return integrator.state.copy(), {"num_steps": steps}

        return run

    def batch(tol: float) -> Callable[[], Any]:
        assert y0s is not None
        groups = y0s.reshape(-1, hy.recommended_simd_size(), len(y)).swapaxes(1, 2)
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


def doubling(problem: Problem, doublings: int) -> Callable[[Any], Any]:
    """From a state to its highest derivative, of order 2^(doublings + 1) − 2, by probdiffeq."""
    from probdiffeq import probdiffeq

    field = probdiffeq.ode(lambda y, /, *, t: problem.vector_field(t, y, None))
    expand = probdiffeq.jetexpand_ode_doubling_unroll(num_doublings=doublings)
    return lambda y: expand(field, (y,), t=0.0)[0][-1]
