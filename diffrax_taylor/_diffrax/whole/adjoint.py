"""The adjoint that runs a whole solve natively."""

from typing import Any

import diffrax

from ..._jaxpr.precision import own_arithmetic
from ..._sweeps.solution import solve
from ..binding import Arguments, as_expected, bound, is_ours
from ..private import LoopState
from .request import Extras, Request
from .results import Finished


def native_solve(request: Request) -> tuple[LoopState, dict[str, Any]]:
    """The last state of diffrax's loop, and the solution's further statistics."""
    problem, inputs, others = request.restated
    outputs, summary = solve(problem, inputs, others)
    with own_arithmetic():
        return Finished(request, problem, others.accuracy, outputs, summary).final()


def _loop(given: Arguments, extras: Extras) -> tuple[LoopState, dict[str, Any]]:
    if not is_ours(given["solver"]):
        raise ValueError(
            "`TaylorAdjoint` runs `Taylor`, `AdaptiveTaylor` and `ImplicitTaylor`, not "
            f"`{type(given['solver']).__name__}`. Leave `adjoint` out, or change the solver."
        )
    told = bound(given, always_refines=True)
    final, stats = native_solve(Request(told, extras))
    return as_expected(final, given, told), stats


class TaylorAdjoint(diffrax.AbstractAdjoint):
    """Runs a whole Taylor solve as one native call, with derivatives that meet the tolerance.

    ```python
    diffeqsolve(term, solver, ..., stepsize_controller=controller, adjoint=TaylorAdjoint())
    ```

    diffrax's default adjoint does the same with these solvers, with three differences. This one
    adds to `stats`, as [`diffrax_taylor.solve`][] does. It refines the derivative of constant steps
    to near rounding error. And it never leaves a solve to diffrax's own loop.
    """

    def loop(self, **kwargs: Any) -> Any:
        return _loop(kwargs, Extras())


class SolveAdjoint(diffrax.AbstractAdjoint):
    """`TaylorAdjoint`, with what only `solve` can ask for."""

    extras: Extras

    def loop(self, **kwargs: Any) -> Any:
        return _loop(kwargs, self.extras)
