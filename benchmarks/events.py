"""The benchmarks of triggers, against a compiled loop of `Dopri8` restarts."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax

from diffrax_taylor import Trigger, solve, trigger_history

from . import peers, solvers
from .measure import Effort, Races, jitted, race
from .problems import HENON_HEILES
from .reference import TIGHTEST, error

_COOL_DOWN = 1e-3  # Without it, a restart finds the same crossing again.


def _restarts(
    field: Callable[..., Any], trigger: Trigger, t1: float, count: int, y0: Any, tol: Any
) -> tuple[Any, Any]:
    """The state at the end of each of `count` solves of an autonomous field."""
    assert trigger.direction is not None
    after = 1.0 if trigger.direction != (trigger.reset is not None) else -1.0

    def condition(t: Any, y: Any, args: Any, **_: Any) -> Any:
        return jnp.where(t > _COOL_DOWN, trigger.cond(t, y, None), after)

    event = diffrax.Event(condition, optx.Newton(1e-12, 1e-12), trigger.direction)

    def one(carry: Any, _: None) -> tuple[Any, Any]:
        solver, controller = solvers.DOPRI8["Dopri8"](tol)
        options = {"stepsize_controller": controller, "event": event, "max_steps": 256}
        t, y = carry
        piece = diffrax.diffeqsolve(diffrax.ODETerm(field), solver, 0.0, t1 - t, None, y, **options)
        t, y = t + piece.ts[0], piece.ys[0]
        new = jnp.where(piece.event_mask, trigger.reset(t, y, None), y) if trigger.reset else y
        return (t, new), (y, piece.stats["num_steps"])

    ys, steps = lax.scan(one, (jnp.zeros(()), y0), length=count)[1]
    return ys, {"num_steps": steps.sum() // count}


def _section(effort: Effort) -> dict[str, Any]:
    count, field = 10 if effort.quick else 3000, HENON_HEILES.vector_field
    trigger = Trigger(lambda t, y, args: y[0], direction=True)

    def crossings(t1: Any, y0: Any, tol: Any) -> Any:
        options = {"triggers": [trigger], "max_triggers": count, "throw": False}
        return trigger_history(solve(field, 0.0, t1, y0, rtol=tol, atol=tol, **options))

    y0 = jnp.array(HENON_HEILES.y0)
    t1 = float(crossings(20.0 * count, y0, 1e-14).ts[-1]) + 1
    contenders = {
        "solve": jitted(lambda *x: (crossings(t1, *x).ys, {"num_steps": 0}), y0),
        "Dopri8": jitted(functools.partial(_restarts, field, trigger, t1, count), y0),
    }
    if peers.installed("heyoka") and not effort.quick:
        contenders["heyoka"] = peers.heyoka_section(HENON_HEILES.until(t1), 0)
    judge = functools.partial(error, expected=[*contenders.values()][-1](1e-16)()[0])
    return race(f"{count} crossings of a section", contenders, judge, [1e-5, 1e-9], effort)


def _balls(effort: Effort) -> dict[str, Any]:
    def field(t: Any, y: Any, args: Any) -> Any:
        return jnp.stack([y[1], -9.81 - 0.02 * y[1] * jnp.abs(y[1])])

    bounce = Trigger(lambda t, y, args: y[0], False, lambda t, y, args: y * jnp.array([1, -0.9]))

    def ours(y0: Any, tol: Any) -> tuple[Any, Any]:
        solution = solve(field, 0.0, 10.0, y0, rtol=tol, atol=tol, triggers=bounce, max_triggers=16)
        return solution.ys, {"num_steps": solution.stats["num_steps"]}

    def differentiated(flight: Callable[[Any, Any], Any]) -> Any:
        def height(start: Any, tol: Any) -> tuple[Any, Any]:
            ys, stats = flight(jnp.stack([start, 0.0]), tol)
            return ys[-1, 0], stats

        return jitted(jax.vmap(jax.grad(height, has_aux=True), (0, None)), np.linspace(8, 12, 256))

    restarts = functools.partial(_restarts, field, bounce, 10.0, 10)
    contenders = {"solve": differentiated(ours), "Dopri8": differentiated(restarts)}
    judge = functools.partial(error, expected=differentiated(ours)(TIGHTEST)()[0])
    return race("256 bouncing balls, with a gradient", contenders, judge, [1e-8], effort)


def triggers(effort: Effort) -> Races:
    """A Poincaré section of Hénon–Heiles, and balls with drag that bounce for ten seconds."""
    return [_section(effort)] if effort.quick else [_section(effort), _balls(effort)]
