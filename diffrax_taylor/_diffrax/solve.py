"""The front door."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._backends.engine import Real
from .._backends.expander import Backend
from .._stepping.plan import Stiff
from .._switches.hull import WATCHED_DEGREE
from .controller import AdaptiveDegreeController
from .mass import MassMatrixTerm
from .precision import Precision, checked_start
from .solver import AdaptiveImplicit, AdaptiveTaylor
from .terms import MAX_ORDER, as_term, check_implicit
from .triggers import Schedule, Trigger
from .whole.adjoint import SolveAdjoint, TaylorAdjoint
from .whole.batches import may_split, solve_rows
from .whole.request import Extras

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


def _check_triggers(triggers: Any, max_triggers: Any) -> None:
    if not all(isinstance(trigger, Trigger | Schedule) for trigger in triggers):
        raise TypeError(
            "`triggers` must be a list of `Trigger`s and `Schedule`s. An event that ends the solve "
            "goes in `event`."
        )
    if isinstance(max_triggers, bool) or not hasattr(max_triggers, "__index__") or max_triggers < 1:
        raise ValueError(f"`max_triggers` must be a positive Python integer. Got {max_triggers!r}.")


def _check_stiff(stiff: Any, backend: Backend, options: dict[str, Any]) -> None:
    if not (isinstance(stiff, bool) or (isinstance(stiff, str) and stiff == "auto")):
        raise ValueError(f'`stiff` must be False, True or "auto". Got {stiff!r}.')
    if stiff:
        check_implicit(backend)
    if stiff is True and (gains := sorted(options.keys() & {"pcoeff", "icoeff", "dcoeff"})):
        raise ValueError(
            f"`{gains[0]}` acts on explicit steps alone, and this solve takes none. Leave it out, "
            "or use `ImplicitTaylor` with a `diffrax.PIDController`."
        )
    if stiff and (options.get("max_order") or MAX_ORDER) < 3:
        raise ValueError("Implicit steps need `max_order` of 3 or more. Raise it, or leave it out.")


def _adjoint(extras: Extras, options: dict[str, Any]) -> diffrax.AbstractAdjoint:
    asked = {
        "Triggers and schedules": extras.triggers,
        "Implicit steps": extras.stiff,
        "Double-double solves": extras.double_double,
    }
    if (name := next((name for name, x in asked.items() if x), None)) is None:
        return options["adjoint"]
    if not isinstance(options["adjoint"], TaylorAdjoint):
        raise ValueError(f"{name} run under `TaylorAdjoint` alone. Leave `adjoint` out.")
    forced = options.get("dtmin") is not None and options.get("force_dtmin", True)
    if forced and extras.triggers:
        raise ValueError("A forced step could pass a trigger unseen. Pass `force_dtmin=False`.")
    if forced and extras.stiff:
        raise ValueError("An implicit step cannot be forced to a length. Pass `force_dtmin=False`.")
    return SolveAdjoint(extras)


def solve(
    term: diffrax.AbstractTerm | Callable[[Any, PyTree, PyTree], PyTree],
    t0: Real,
    t1: Real,
    y0: PyTree,
    args: PyTree = None,
    *,
    rtol: Real,
    atol: Real,
    dt0: Real | None = None,
    backend: Backend = "auto",
    triggers: Trigger | Schedule | Sequence[Trigger | Schedule] = (),
    max_triggers: int = 4096,
    stiff: Stiff = False,
    precision: Precision = None,
    y0_low: PyTree = None,
    **options: Any,
) -> diffrax.Solution:
    """Solve y′ = f(t, y, args) by `AdaptiveTaylor` under [`diffrax_taylor.TaylorAdjoint`][].

    **Arguments:**

    - `term`: a function `f(t, y, args)`, an `ODETerm` or a `MultiTerm` of them, or a
        [`diffrax_taylor.MassMatrixTerm`][], which always takes implicit steps.
    - `t0`, `t1`, `y0`, `args`, `dt0`: as for `diffeqsolve`.
    - `rtol`, `atol`: relative and absolute tolerance, of the solution and of its derivatives.
    - `backend`: as for [`diffrax_taylor.Taylor`][].
    - `triggers`: a list of [`diffrax_taylor.Trigger`][]s and [`diffrax_taylor.Schedule`][]s.
    - `max_triggers`: the most crossings that can be recorded. One more ends the solve in failure.
    - `stiff`: `True` takes implicit steps. `"auto"` changes between explicit and implicit ones,
        both ways, as the solve goes.
    - `precision`: `"double-double"` carries about 32 digits, and meets tolerances down to 1e-30.
        [`diffrax_taylor.low_part`][] gives what float64 rounds off the results.
    - `y0_low`: in double-double, the start is `y0 + y0_low`.
    - `options`: those of `diffeqsolve`, such as `saveat`, `event`, `max_steps`, `throw`, `adjoint`
        and `progress_meter`, and those of [`diffrax_taylor.AdaptiveDegreeController`][], such as
        `dtmax`. `max_steps` defaults to 10⁸, or to 4096 if something is saved at every step.

    **Returns:**

    A `diffrax.Solution`.
    """
    if options.keys() & {"jump_ts", "step_ts"}:
        raise TypeError("To end steps at given times, pass `triggers=[Schedule(ts)]` to `solve`.")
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
    if triggers := [triggers] if isinstance(triggers, Trigger | Schedule) else triggers:
        _check_triggers(triggers, max_triggers)
    _check_stiff(stiff, backend, options)
    if has_mass := isinstance(term, MassMatrixTerm):
        _check_stiff(stiff := True, backend, options)
    y0 = checked_start(precision, (t0, t1), y0, y0_low, rtol, atol, backend)
    double_double = bool(precision)
    if double_double and stiff:
        raise ValueError("Implicit steps run in float64 alone. Leave out `stiff` or `precision`.")
    if double_double and options.get("max_order") is None:
        options["max_order"] = MAX_ORDER
    if stiff is True and options.get("max_order") is None:  # Shorter tables are quicker to move.
        options["max_order"] = max(WATCHED_DEGREE, options.get("min_order") or 0)
    y0_low = jax.tree.map(jnp.asarray, y0_low)  # A Python number would be compiled into the solve.
    triggers = tuple(triggers or ())
    records = int(max_triggers) if any(isinstance(x, Trigger) for x in triggers) else 0
    extras = Extras(triggers, records, stiff, double_double, y0_low)
    splits = long and not (triggers or double_double) and np.ndim(rtol) == np.ndim(atol) == 0
    term = as_term(term)
    splits = splits and may_split(y0, options)
    options["adjoint"] = _adjoint(extras, options)
    settings = {name: options.pop(name) for name in _OF_CONTROLLER & options.keys()}
    controller = AdaptiveDegreeController(rtol, atol, **settings)
    is_empty = not any(np.size(x) for x in jax.tree.leaves(y0))
    solver_type = AdaptiveImplicit if has_mass or (stiff and not is_empty) else AdaptiveTaylor
    solver = solver_type(controller, backend=backend, event=options.get("event"))  # pyright: ignore[reportCallIssue]
    if splits and type(term) is diffrax.ODETerm:
        return solve_rows(eqx.Partial(_diffeqsolve, solver, dt0, options), term, t0, t1, y0, args)
    return _diffeqsolve(solver, dt0, options, term, t0, t1, y0, args)


def _diffeqsolve(
    solver: AdaptiveTaylor,
    dt0: Real | None,
    options: dict[str, Any],
    term: diffrax.AbstractTerm,
    t0: Real,
    t1: Real,
    y0: PyTree,
    args: PyTree,
) -> diffrax.Solution:
    assert solver.controller is not None
    return diffrax.diffeqsolve(
        term, solver, t0, t1, dt0, y0, args, stepsize_controller=solver.controller, **options
    )
