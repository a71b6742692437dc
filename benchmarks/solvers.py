"""The contenders, each as a function from a tolerance to a diffrax solver and controller."""

from collections.abc import Callable
from typing import Any

import diffrax

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor, Taylor

from .verner import Vern6, Vern8

Setup = Callable[..., tuple[Any, Any]]  # Of rtol, and of atol where that differs.


def under_pid(solver: Any) -> Setup:
    return lambda tol, atol=None: (
        solver,
        diffrax.PIDController(tol, tol if atol is None else atol),
    )


def adaptive(backend: Any = "auto", simplify: bool = True, **options: Any) -> Setup:
    def setup(tol: Any, atol: Any = None) -> tuple[Any, Any]:
        controller = AdaptiveDegreeController(tol, tol if atol is None else atol, **options)
        return AdaptiveTaylor(controller, backend=backend, simplify=simplify), controller

    return setup


def fixed(*orders: int, backend: Any = "auto") -> dict[str, Setup]:
    suffix = "" if backend == "auto" else f" {backend}"
    return {f"Taylor({p}){suffix}": under_pid(Taylor(p, backend=backend)) for p in orders}


ADAPTIVE = {"AdaptiveTaylor": adaptive()}
FIXED_COST = {"work p² + 400": adaptive(work=lambda p: p**2 + 400, max_order=32)}
DOPRI8 = {"Dopri8": under_pid(diffrax.Dopri8())}
RUNGE_KUTTA = {
    type(solver).__name__: under_pid(solver)
    for solver in (diffrax.Dopri8(), Vern8(), Vern6(), diffrax.Tsit5(), diffrax.Dopri5())
}
