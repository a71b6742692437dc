"""The front door."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
from jaxtyping import PyTree

from .._backends.expander import Backend
from .adjoint import TaylorAdjoint, TriggerAdjoint
from .controller import AdaptiveDegreeController
from .solver import AdaptiveTaylor
from .terms import as_term
from .triggers import Trigger

_LONG_RUN = 100_000_000  # Steps. The smallest systems take about a minute over them.
_SAVED_RUN = 4096  # diffrax's own default, where memory goes with the number of steps.

_OF_CONTROLLER = {*inspect.signature(AdaptiveDegreeController.__init__).parameters} - {"self"}
_OF_DIFFEQSOLVE = {
    *"adjoint controller_state event made_jump max_steps progress_meter".split(),
    *"saveat solver_state throw".split(),
}


def _saves_each_step(saveat: diffrax.SaveAt) -> bool:
    subs = jax.tree.leaves(saveat.subs, is_leaf=lambda x: isinstance(x, diffrax.SubSaveAt))
    return saveat.dense or any(sub.steps for sub in subs)


def _with_triggers(triggers: Any, max_triggers: Any, options: dict[str, Any]) -> TriggerAdjoint:
    if not all(isinstance(trigger, Trigger) for trigger in triggers):
        raise TypeError(
            "`triggers` must be a list of `Trigger`s. An event that ends the solve goes in `event`."
        )
    if isinstance(max_triggers, bool) or not hasattr(max_triggers, "__index__") or max_triggers < 1:
        raise ValueError(f"`max_triggers` must be a positive Python integer. Got {max_triggers!r}.")
    if not isinstance(options["adjoint"], TaylorAdjoint):
        raise ValueError("Triggers run under `TaylorAdjoint` alone. Leave `adjoint` out.")
    if options.get("dtmin") is not None and options.get("force_dtmin", True):
        raise ValueError("A forced step could pass a trigger unseen. Pass `force_dtmin=False`.")
    return TriggerAdjoint(tuple(triggers), int(max_triggers))


def solve(
    term: diffrax.AbstractTerm | Callable[[Any, PyTree, PyTree], PyTree],
    t0: Any,
    t1: Any,
    y0: PyTree,
    args: PyTree = None,
    *,
    rtol: Any,
    atol: Any,
    dt0: Any = None,
    backend: Backend = "auto",
    triggers: Trigger | Sequence[Trigger] = (),
    max_triggers: int = 4096,
    **options: Any,
) -> diffrax.Solution:
    """Solve y′ = f(t, y, args) by `AdaptiveTaylor` under [`diffrax_taylor.TaylorAdjoint`][].

    **Arguments:**

    - `term`: a function `f(t, y, args)`, an `ODETerm`, or a `MultiTerm` of them.
    - `t0`, `t1`, `y0`, `args`, `dt0`: as for `diffeqsolve`.
    - `rtol`, `atol`: relative and absolute tolerance, of the solution and of its derivatives.
    - `backend`: as for [`diffrax_taylor.Taylor`][].
    - `triggers`: a list of [`diffrax_taylor.Trigger`][]s.
    - `max_triggers`: the most crossings that can be recorded. One more ends the solve in failure.
    - `options`: those of `diffeqsolve`, such as `saveat`, `event`, `max_steps`, `throw`, `adjoint`
        and `progress_meter`, and those of [`diffrax_taylor.AdaptiveDegreeController`][], such as
        `dtmax`. `max_steps` defaults to 10⁸, or to 4096 if something is saved at every step.

    **Returns:**

    A `diffrax.Solution`.
    """
    if unknown := options.keys() - _OF_CONTROLLER - _OF_DIFFEQSOLVE:
        known = ", ".join(sorted(_OF_CONTROLLER | _OF_DIFFEQSOLVE))
        raise TypeError(
            f"`solve` has no option `{min(unknown)}`. Its options are {known}. For another solver "
            "or controller, call `diffrax.diffeqsolve`."
        )
    options = {"adjoint": TaylorAdjoint(), "saveat": diffrax.SaveAt(t1=True)} | options
    # diffrax's own adjoints take memory or compile time that grows with `max_steps`.
    long = isinstance(options["adjoint"], TaylorAdjoint) and not _saves_each_step(options["saveat"])
    options.setdefault("max_steps", _LONG_RUN if long else _SAVED_RUN)
    if triggers := [triggers] if isinstance(triggers, Trigger) else triggers:
        options["adjoint"] = _with_triggers(triggers, max_triggers, options)
    settings = {name: options.pop(name) for name in _OF_CONTROLLER & options.keys()}
    controller = AdaptiveDegreeController(rtol, atol, **settings)
    solver = AdaptiveTaylor(controller, backend=backend, event=options.get("event"))
    return diffrax.diffeqsolve(
        as_term(term), solver, t0, t1, dt0, y0, args, stepsize_controller=controller, **options
    )
