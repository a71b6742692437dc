"""The contenders, each as a function from a tolerance to a diffrax solver and controller."""

from collections.abc import Callable
from typing import Any

import diffrax

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor, Taylor, solve

from .verner import Vern6, Vern8

Setup = Callable[..., tuple[Any, Any]]  # Of rtol, and of atol where that differs.


def front_door(tol: Any, atol: Any = None) -> tuple[None, dict[str, Any]]:
    """Stands for `diffrax_taylor.solve`, which takes tolerances in place of a solver."""
    return None, {"rtol": tol, "atol": tol if atol is None else atol}


def run(
    setup: Setup, tol: Any, term: Any, t1: Any, y0: Any, args: Any = None, **options: Any
) -> Any:
    """One solve from t = 0."""
    method, control = setup(tol)
    if method is None:
        return solve(term, 0.0, t1, y0, args, **control, **options)
    return diffrax.diffeqsolve(
        term, method, 0.0, t1, None, y0, args, stepsize_controller=control, **options
    )


def under_pid(solver: Any) -> Setup:
    return lambda tol, atol=None: (
        solver,
        diffrax.PIDController(tol, tol if atol is None else atol),
    )


def with_absolute(setup: Setup, share: float) -> Setup:
    """The absolute tolerance is this share of the relative one."""
    return lambda tol: setup(tol, share * tol)


def with_step_ts(setup: Setup, ts: Any) -> Setup:
    """A diffrax solver's steps end at these times. `solve` finds kinks by itself."""

    def told(*tolerances: Any) -> tuple[Any, Any]:
        method, control = setup(*tolerances)
        return method, diffrax.ClipStepSizeController(control, ts) if method else control

    return told


def adaptive(backend: Any = "auto", simplify: bool = True, **options: Any) -> Setup:
    def setup(tol: Any, atol: Any = None) -> tuple[Any, Any]:
        controller = AdaptiveDegreeController(tol, tol if atol is None else atol, **options)
        return AdaptiveTaylor(controller, backend=backend, simplify=simplify), controller

    return setup


def as_in_the_paper(**options: Any) -> Setup:
    """The work of a step is p²."""
    return adaptive(work=lambda p: p**2, **options)


def fixed(*orders: int, backend: Any = "auto") -> dict[str, Setup]:
    suffix = "" if backend == "auto" else f" {backend}"
    return {f"Taylor({p}){suffix}": under_pid(Taylor(p, backend=backend)) for p in orders}


ADAPTIVE = {"AdaptiveTaylor": under_pid(AdaptiveTaylor())}
SOLVE = {"solve": front_door}
DOPRI8 = {"Dopri8": under_pid(diffrax.Dopri8())}
RUNGE_KUTTA = {
    type(solver).__name__: under_pid(solver)
    for solver in (diffrax.Dopri8(), Vern8(), Vern6(), diffrax.Tsit5(), diffrax.Dopri5())
}
