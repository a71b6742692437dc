"""Has diffrax's default adjoint and `ForwardMode` run a Taylor solve as one native call.

diffrax gives a solver no way to run the loop, and its own loop is where a Taylor solver loses.
Going through XLA once a step costs more than a whole step of a small system, and a derivative taken
there cannot reuse the solve's tape. So importing this package wraps the public `loop` method of
diffrax's adjoints. For any other solver the wrapper calls diffrax's method and does nothing else.

The other adjoints keep diffrax's loop. They are wrapped only so that our solvers are told of the
controller.
"""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import diffrax
import jax

from .._backends.expander import NotNativeWarning
from .._graph.refusal import UnsupportedPrimitiveError
from .._sweeps.stiff.rest import MAX_SIZE
from .binding import Arguments, as_expected, bound, is_ours, with_room_for_steps
from .first_events import with_consistent_events
from .solver import AbstractTaylor
from .terms import is_backsolve
from .whole.adjoint import native_solve
from .whole.request import Extras, Request

Loop = Callable[..., Any]

_HANDING_OVER = diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode
_KEEPING = diffrax.DirectAdjoint, diffrax.BacksolveAdjoint, diffrax.ImplicitAdjoint
_KNOWN_ARGUMENTS = {
    *"args terms solver stepsize_controller event saveat t0 t1 dt0 max_steps throw".split(),
    *"init_state passed_solver_state passed_controller_state progress_meter".split(),
}
_METHODS_OF_A_STEP = "init", "step", "interpolation_cls"


def _native_request(given: Arguments) -> Request | None:
    """The solve for the native loop, or None if it has to stay in diffrax's."""
    solver = given["solver"]
    # A wrapper or a subclass counts on its own methods being called at every step.
    if not is_ours(solver) or is_backsolve(given["terms"]):
        return None
    for name in _METHODS_OF_A_STEP:
        owner = next(x for x in inspect.getmro(type(solver)) if name in vars(x))
        if owner.__module__ != AbstractTaylor.__module__:
            return None

    request = Request(given, Extras(), counts_substeps=False)
    try:
        if request.calls_python:
            obstacle = "its event, its controller or a function that it saves calls Python"
        elif request.ends_at_rest and request.layout.size > MAX_SIZE:
            obstacle = f"it ends in a steady state of over {MAX_SIZE} variables"
        else:
            return request
    except UnsupportedPrimitiveError as error:  # The field itself has been read before this.
        obstacle = f"its event has no Taylor series ({error})"
    warnings.warn(
        f"This solve stays in diffrax's own loop, which is slower, since {obstacle}. Pass "
        "`adjoint=diffrax.DirectAdjoint()` to ask for that loop without this warning.",
        NotNativeWarning,
        stacklevel=1,
    )
    return None


def _wrapped(own: Loop, hands_over: bool) -> Loop:
    @functools.wraps(own)
    def loop(self: diffrax.AbstractAdjoint, *others: Any, **given: Any) -> Any:
        if not any(map(is_ours, jax.tree.leaves(given.get("solver"), is_leaf=is_ours))):
            return own(self, *others, **given)
        if others or given.keys() != _KNOWN_ARGUMENTS:
            warnings.warn(
                "This version of diffrax gives its loop other arguments than diffrax-taylor knows, "
                "so the solve stays in that loop, which is slower. Upgrade diffrax-taylor.",
                NotNativeWarning,
                stacklevel=1,
            )
            return own(self, *others, **given)
        told = bound(given, always_refines=False)
        if hands_over and (request := _native_request(told)):
            # Callers add up and stack `stats`, so those keep diffrax's keys.
            final = native_solve(request)[0]
            stats = {}
        else:
            final, stats = own(self, **with_consistent_events(with_room_for_steps(told)))
        return as_expected(final, given, told), stats

    vars(loop)["diffrax_loop"] = own
    return loop


def install() -> None:
    """Wrap each adjoint's `loop`. A wrapper from an earlier import is replaced, not wrapped."""
    for adjoint in (*_HANDING_OVER, *_KEEPING):
        own = getattr(adjoint.loop, "diffrax_loop", adjoint.loop)
        adjoint.loop = _wrapped(own, hands_over=adjoint in _HANDING_OVER)
