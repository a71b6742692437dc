"""Has diffrax's own loop read a DAE's events at its consistent start, and not at the guess."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS

from .binding import Arguments
from .terms import split_mass
from .whole.events import Events

_OF_CONDITIONS = "terms solver t0 t1 dt0 saveat stepsize_controller max_steps".split()


def with_consistent_events(given: Arguments) -> Arguments:
    """The arguments of the loop, whose first state has the events as they are after the start."""
    event, state, terms, args = (given[name] for name in ("event", "init_state", "terms", "args"))
    if event is None or split_mass(terms)[1] is None:
        return given
    events = Events.of(event, state.event_values, {name: given[name] for name in _OF_CONDITIONS})
    if events.steady:
        raise ValueError(
            "In diffrax's own loop `steady_state_event` would test M·y′ of a `MassMatrixTerm`, "
            "which may be small long before y′ is. Leave `adjoint` out, and keep calls of Python "
            "out of the event and the controller. Or write the condition on the state itself."
        )

    # A step of no length makes the state consistent, and does nothing else.
    t = state.tprev
    y = given["solver"].step(terms, t, t, state.y, args, state.solver_state, False)[0]
    values = [
        jax.lax.stop_gradient(jnp.asarray(condition(t, y, args), old.dtype))
        for condition, old in zip(events.conditions, events.values, strict=True)
    ]
    holds = [x if x.dtype == np.bool_ else jnp.array(False) for x in values]
    is_first = jnp.stack(holds) & (jnp.cumsum(jnp.stack(holds), dtype=np.int32) == 1)
    like_event = jax.tree.structure(event.cond_fn, is_leaf=callable).unflatten
    ends = functools.reduce(jnp.logical_or, holds)
    state = dataclasses.replace(
        state,
        y=jax.tree.map(functools.partial(jnp.where, ends), y, state.y),
        event_values=like_event(values),
        event_mask=like_event(list(is_first)),
        result=RESULTS.where(ends, RESULTS.event_occurred, RESULTS.successful),
    )
    return given | {"init_state": state}
