"""How `AdaptiveTaylor` and its controller find each other.

diffrax shows a solver nothing of the controller, and a controller only one method of the solver.
Yet this solver applies the controller's rule itself, since only it has the coefficients. Under
another controller it would go on without error control, and `ConstantStepSize` never looks at what
a solver reports. So the mismatch can be caught only by the two side channels that are kept here.
"""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import diffrax
import jax
from jaxtyping import PyTree

HOW_TO_PAIR = (
    "Write:\n"
    "    controller = AdaptiveDegreeController(rtol=..., atol=...)\n"
    "    diffeqsolve(term, AdaptiveTaylor(controller), ..., stepsize_controller=controller)"
)

_last = threading.local()


def announce(controller: diffrax.AbstractStepSizeController, direction: Any) -> None:
    """`diffeqsolve` gives one and the same `direction` array to the controller and the terms."""
    if isinstance(direction, jax.Array):
        _last.solve = weakref.ref(direction), weakref.ref(controller)


def controller_of(direction: Any) -> Any:
    """The controller that was announced for the solve with this `direction`, if one was."""
    known, controller = getattr(_last, "solve", (lambda: None,) * 2)
    return controller() if known() is direction else None


def solver_of(func: Callable[..., PyTree]) -> Any:
    """The solver whose `func` a controller was given."""
    return getattr(func, "__self__", None)
