"""The adjoint that runs a whole solve natively."""

from typing import Any

import diffrax
import jax

from ..._sweeps.solution import solve
from ..private import LoopState
from ..solver import AbstractTaylor
from .request import Extras, Request
from .results import Finished


def _native_solve(
    extras: Extras,
    *,
    throw: bool,
    init_state: LoopState,
    passed_solver_state: bool,
    passed_controller_state: bool,
    **given: Any,
) -> tuple[LoopState, dict[str, Any]]:
    if not isinstance(given["solver"], AbstractTaylor):
        raise ValueError(
            "`TaylorAdjoint` runs `Taylor`, `AdaptiveTaylor` and `ImplicitTaylor`, not "
            f"`{type(given['solver']).__name__}`. Leave `adjoint` out, or change the solver."
        )
    request = Request(given, init_state, extras, throw, passed_solver_state)
    problem, inputs, others = request.restated()
    outputs, summary = solve(problem, inputs, others)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return Finished(request, problem, others.accuracy, outputs, summary).final()


class TaylorAdjoint(diffrax.AbstractAdjoint):
    """Runs a whole Taylor solve as one native call, with derivatives that meet the tolerance.

    ```python
    diffeqsolve(term, solver, ..., stepsize_controller=controller, adjoint=TaylorAdjoint())
    ```

    It takes the steps of diffrax's default adjoint, with any solver. Off the CPU it runs in XLA.
    Forward and reverse derivatives both work, and can be nested. They follow the branches that the
    solve took, and split its steps where they need to, so they are right even where the solution
    rests.
    """

    def loop(self, **kwargs: Any) -> Any:
        return _native_solve(Extras(), **kwargs)


class SolveAdjoint(diffrax.AbstractAdjoint):
    """`TaylorAdjoint`, with what only `solve` can ask for."""

    extras: Extras

    def loop(self, **kwargs: Any) -> Any:
        return _native_solve(self.extras, **kwargs)
