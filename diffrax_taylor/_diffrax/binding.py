"""Tells our solvers of the step size controller, before a loop starts.

diffrax shows a solver nothing of the controller, and only an adjoint sees both. Yet derivatives are
held to the controller's tolerances, and `AdaptiveTaylor` applies the controller's rule itself.
"""

import copy
import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .control import Control, unclipped
from .controller import HOW_TO_PAIR, AdaptiveDegreeController
from .private import LoopState
from .solver import AbstractTaylor, AdaptiveTaylor, Taylor
from .terms import is_backsolve

Arguments = dict[str, Any]  # The arguments of an adjoint's `loop`.


def is_ours(solver: Any) -> bool:
    """A solver that wraps one of ours passes `isinstance` too, so its type is asked."""
    return issubclass(type(solver), AbstractTaylor)


def _with_field(solver: AbstractTaylor, name: str, value: Any) -> Any:
    """A copy that is made without `__init__`, whose arguments a subclass may have changed."""
    new = copy.copy(solver)
    object.__setattr__(new, name, value)
    return new


def _adaptive(solver: AdaptiveTaylor, given: Arguments) -> tuple[AbstractTaylor, Any]:
    """The solver and the controller to run in place of an `AdaptiveTaylor` and the one given."""
    controller = given["stepsize_controller"]
    inner = unclipped(controller)
    # `BacksolveAdjoint` may give the solver of the forward solve a controller of its own.
    backwards = is_backsolve(given["terms"])
    is_free = solver.controller is None or backwards
    if type(inner) is diffrax.PIDController and is_free:
        inner = AdaptiveDegreeController.like(inner)
        controller = eqx.tree_at(unclipped, controller, inner)
    if isinstance(inner, AdaptiveDegreeController):
        return (_with_field(solver, "controller", inner) if is_free else solver), controller
    if backwards:
        order = solver.order(given["terms"])
        return Taylor(order, backend=solver.backend, simplify=solver.simplify), controller
    if is_free:
        raise ValueError(
            f"`AdaptiveTaylor()` cannot take its tolerances from a `{type(inner).__name__}`. Use "
            f"`Taylor(order=...)` with that controller, or change the controller. {HOW_TO_PAIR}"
        )
    raise ValueError(f"`AdaptiveTaylor` needs its own `stepsize_controller`. {HOW_TO_PAIR}")


def bound(given: Arguments, always_refines: bool) -> Arguments:
    """The arguments, with each of our solvers told of the controller, also inside a wrapper."""
    solver = given["solver"]
    controller = given["stepsize_controller"]
    if issubclass(type(solver), AdaptiveTaylor):
        solver, controller = _adaptive(solver, given)
    replaced = solver is not given["solver"]
    control = Control.of(controller, always_refines)

    def told(inner: Any) -> Any:
        if not is_ours(inner):
            return inner
        if not isinstance(inner, AdaptiveTaylor):
            return _with_field(inner, "control", control)
        if inner is not solver:
            raise ValueError(f"`AdaptiveTaylor` cannot be wrapped in another solver. {HOW_TO_PAIR}")
        return inner

    solver = jax.tree.map(told, solver, is_leaf=is_ours)
    new = given | {"solver": solver, "stepsize_controller": controller}
    return new | {"init_state": _restarted(new, given)} if replaced else new


def _restarted(new: Arguments, old: Arguments) -> LoopState:
    """The first state of the loop, for a solver or a controller that `diffeqsolve` did not see."""
    state = new["init_state"]
    solver = new["solver"]
    controller = new["stepsize_controller"]
    terms, t0, t1, args = (new[name] for name in ("terms", "t0", "t1", "args"))
    if controller is not old["stepsize_controller"]:
        order = solver.error_order(terms)
        end, started = controller.init(terms, t0, t1, state.y, new["dt0"], args, solver.func, order)
        state = dataclasses.replace(state, tnext=jnp.minimum(end, t1), controller_state=started)
    if new["passed_solver_state"]:
        return state
    first = solver.init(terms, t0, state.tnext, state.y, args)
    return dataclasses.replace(state, solver_state=first)


def with_room_for_steps(given: Arguments) -> Arguments:
    """The arguments for diffrax's own loop, with room for the dense output of the bound solver."""
    state = given["init_state"]
    if state.dense_infos is None and state.event_dense_info is None:
        return given
    step = given["terms"], state.tprev, state.tnext, state.y, given["args"]
    info = eqx.filter_eval_shape(given["solver"].step, *step, state.solver_state, False)[2]
    if state.dense_infos is not None:
        steps = given["max_steps"]
        padding = jax.tree.map(lambda x: jnp.full((steps, *x.shape), np.inf, x.dtype), info)
        state = dataclasses.replace(state, dense_infos=padding)
    if state.event_dense_info is not None:
        state = dataclasses.replace(state, event_dense_info=jax.tree.map(jnp.zeros_like, info))
    return given | {"init_state": state}


def as_expected(final: LoopState, given: Arguments, ran: Arguments) -> LoopState:
    """The last state of the loop. A controller that `bound` replaced keeps its first state."""
    if ran["stepsize_controller"] is given["stepsize_controller"]:
        return final
    return dataclasses.replace(final, controller_state=given["init_state"].controller_state)
