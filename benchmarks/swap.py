"""Ordinary diffrax programs, in which only the solver is changed. The adjoint is the default."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.flatten_util import ravel_pytree

from diffrax_taylor import AdaptiveTaylor, Taylor

from .measure import Effort, Races, jitted, race
from .reference import error

Solve = Callable[..., diffrax.Solution]  # `diffeqsolve`, with a solver and its steps chosen.

_MAX_STEPS = 1 << 14
_TARGETS = 1e-5, 1e-9


@dataclasses.dataclass(frozen=True)
class Program:
    """`function(solve, x)` gives an array. `transform` differentiates that in x."""

    name: str
    function: Callable[[Solve, Any], Any]
    x: Any
    transform: Callable[[Any], Any] = lambda f: f
    # With constant steps, the step at a "tolerance" of 1. It falls as the sixth root of that.
    step: float | None = None


def _saved(count: int, t1: float) -> diffrax.SaveAt:
    return diffrax.SaveAt(ts=np.linspace(0, t1, count))


def epidemic(solve: Solve, rates: Any) -> Any:
    def field(t: Any, y: Any, rates: Any) -> Any:
        contacts = rates[0] * (1 + 0.3 * jnp.cos(2 * np.pi * t / 365)) * y["s"] * y["i"]
        recovered = 1 - y["s"] - y["i"]
        return {"s": rates[2] * recovered - contacts, "i": contacts - rates[1] * y["i"]}

    start = {"s": 0.99, "i": 0.01}
    return solve(diffrax.ODETerm(field), 3650.0, start, rates, saveat=_saved(500, 3650)).ys["i"]


def van_der_pol_loss(solve: Solve, p: Any) -> Any:
    term = diffrax.ODETerm(lambda t, y, p: (y[1], p[0] * (1 - y[0] ** 2) * y[1] - p[1] * y[0]))
    return jnp.mean(solve(term, 30.0, (2.0, 0.0), p, saveat=_saved(100, 30)).ys[0] ** 2)


def _rigid_body(t: Any, w: Any, inertia: Any) -> Any:
    return jnp.cross(inertia * w, w) / inertia


def tumbling(solve: Solve, inertia: Any) -> Any:
    return solve(diffrax.ODETerm(_rigid_body), 100.0, jnp.array([1, 0.2, 0.9]), inertia).ys[0]


def last_spin(solve: Solve, w0: Any) -> Any:
    return solve(diffrax.ODETerm(_rigid_body), 30.0, w0, jnp.array([1.0, 2, 3])).ys[0, 0]


def burgers(solve: Solve, u0: Any) -> Any:
    def field(t: Any, u: Any, viscosity: Any) -> Any:
        left, right, dx = jnp.roll(u, 1), jnp.roll(u, -1), 2 * np.pi / len(u)
        return viscosity * (left - 2 * u + right) / dx**2 - (right**2 - left**2) / (4 * dx)

    return solve(diffrax.ODETerm(field), 5.0, u0, 0.02, saveat=_saved(20, 5)).ys


def room_loss(solve: Solve, p: Any) -> Any:
    """A room and its wall under an outdoor temperature that was measured every hour."""
    hours = jnp.arange(73.0)
    outdoors = diffrax.LinearInterpolation(hours, jnp.sin(hours / 3.8) + 0.2 * jnp.cos(hours**2))

    def field(t: Any, y: Any, p: Any) -> Any:
        inner, outer = p[0] * (y[1] - y[0]), p[1] * (outdoors.evaluate(t) - y[1])
        return jnp.stack([inner - p[2] * y[0] ** 3, outer - inner])

    ys = solve(diffrax.ODETerm(field), 72.0, jnp.ones(2), p, hours, saveat=_saved(73, 72)).ys
    return jnp.mean(ys[:, 0] ** 2)


def shot_range(solve: Solve, p: Any) -> Any:
    def field(t: Any, y: Any, drag: Any) -> Any:
        velocity = y[2:]
        force = -drag * jnp.linalg.norm(velocity) * velocity - jnp.array([0, 9.81])
        return jnp.concatenate([velocity, force])

    lands = diffrax.Event(lambda t, y, args, **_: y[1], optx.Newton(1e-12, 1e-12), False)
    start = jnp.stack([0, 1.5, 80 * jnp.cos(p[0]), 80 * jnp.sin(p[0])])
    return solve(diffrax.ODETerm(field), 100.0, start, p[1], event=lands).ys[0, 0]


def pendulums(solve: Solve, angles: Any) -> Any:
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -jnp.sin(y[0])]))
    return jax.vmap(lambda angle: solve(term, 50.0, jnp.stack([angle, 0]), None).ys[0])(angles)


def network_program() -> Program:
    net = eqx.nn.MLP(2, 2, 32, 2, jax.nn.softplus, key=jax.random.key(0))
    weights, rest = eqx.partition(net, eqx.is_array)
    flat, unflatten = ravel_pytree(weights)
    starts = np.random.default_rng(0).normal(size=(8, 2))

    def loss(solve: Solve, flat: Any) -> Any:
        def field(t: Any, y: Any, weights: Any) -> Any:
            return jnp.stack([y[1], -y[0]]) + eqx.combine(weights, rest)(y)

        def path(y0: Any) -> Any:
            return solve(
                diffrax.ODETerm(field), 10.0, y0, unflatten(flat), saveat=_saved(20, 10)
            ).ys

        return jnp.mean(jax.vmap(path)(starts) ** 2)

    return Program("Gradient of a neural ODE, 8 starts", loss, flat, jax.grad)


def _programs() -> list[Program]:
    inertia, spin = np.array([1.0, 2, 3]), np.array([1, 0.2, 0.9])
    wave = np.sin(np.linspace(0, 2 * np.pi, 64, endpoint=False)) + 0.5
    return [
        Program("Seasonal epidemic, 500 saved times", epidemic, np.array([0.3, 0.1, 0.005])),
        Program("Gradient of a Van der Pol fit", van_der_pol_loss, np.array([1.5, 1]), jax.grad),
        Program("Rigid body in constant steps", tumbling, inertia, step=2.0),
        Program("Its Hessian in constant steps", last_spin, spin, jax.hessian, step=2.0),
        Program("Burgers' equation on 64 cells", burgers, wave),
        Program("Gradient under hourly data", room_loss, np.array([0.8, 0.5, 0.1]), jax.grad),
        Program("Gradient of a shot's range", shot_range, np.array([0.7, 0.004]), jax.grad),
        Program("64 pendulums under vmap", pendulums, np.linspace(0.1, 3, 64)),
        network_program(),
    ]


def _run(program: Program, solver: Any, constant: bool, x: Any, tol: Any) -> tuple[Any, Any]:
    def solve(term: Any, t1: Any, y0: Any, args: Any, knots: Any = None, **options: Any) -> Any:
        controller, dt0 = diffrax.PIDController(tol, tol), None
        if constant:
            controller, dt0 = diffrax.ConstantStepSize(), program.step * tol ** (1 / 6)
        elif knots is not None:
            controller = diffrax.ClipStepSizeController(controller, step_ts=knots)
        options |= {"stepsize_controller": controller, "max_steps": _MAX_STEPS, "throw": False}
        return diffrax.diffeqsolve(term, solver, 0.0, t1, dt0, y0, args, **options)

    return program.transform(functools.partial(program.function, solve))(x), {"num_steps": 0}


def _race(program: Program, effort: Effort) -> dict[str, Any]:
    constant = program.step is not None
    # diffrax's own solvers need this option for a second derivative.
    options = {"scan_kind": "bounded"} if program.transform is jax.hessian else {}
    solvers = {"Taylor(8)": Taylor(order=8), "Dopri8": diffrax.Dopri8(**options)}
    if not effort.quick:
        solvers |= {"Dopri5": diffrax.Dopri5(**options), "Tsit5": diffrax.Tsit5(**options)}
    if not (effort.quick or constant):
        solvers["AdaptiveTaylor()"] = AdaptiveTaylor()

    def contender(solver: Any, constant: bool) -> Any:
        return jitted(functools.partial(_run, program, solver, constant), program.x)

    @functools.cache
    def expected() -> Any:
        """Asked for only once the first contender's first call has been timed."""
        return contender(solvers["Dopri8"], False)(1e-14)()[0]

    def judge(got: Any) -> float:
        return error(np.ravel(got), np.ravel(expected()))

    contenders = {name: contender(solver, constant) for name, solver in solvers.items()}
    return race(program.name, contenders, judge, _TARGETS, effort, loosest=1e-3)


def swap(effort: Effort) -> Races:
    """`Taylor(order=8)` in the place of diffrax's own solvers, in programs like its examples."""
    return [_race(program, effort) for program in _programs()[: 1 if effort.quick else None]]
