"""A dosing model under NumPyro's NUTS."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from diffrax_taylor import Schedule

from . import solvers
from .measure import Effort, jitted, race
from .solvers import DOPRI8, RUNGE_KUTTA, SOLVE, Setup

_PERIOD, _DOSES, _HOURS = 12.0, 8, np.array([1.0, 3, 6, 11])
_TRUTH = np.log([1.1, 8.0, 40.0, 0.3, 0.2])


def _field(t: Any, y: Any, p: Any) -> Any:
    """From the gut to the blood, which trades with the tissues and is cleared by an enzyme."""
    absorbed, traded = p[0] * y[0], p[3] * y[1] - p[4] * y[2]
    return jnp.stack([-absorbed, absorbed - p[1] * y[1] / (p[2] + y[1]) - traded, traded])


def _levels(setup: Setup, logs: Any, tol: Any) -> Any:
    """In the blood, some hours after each dose. diffrax takes one solve for each dose."""
    term, dose, p = diffrax.ODETerm(_field), jnp.array([50.0, 0, 0]), jnp.exp(logs)
    if setup is SOLVE["solve"]:
        starts = _PERIOD * np.arange(_DOSES)
        options = {
            "triggers": Schedule(starts, lambda t, y, args, i: y + dose),
            "saveat": diffrax.SaveAt(ts=(starts[:, None] + _HOURS).ravel()),
        }
        return solvers.run(setup, tol, term, _PERIOD * _DOSES, 0 * dose, p, **options).ys[:, 1]

    def period(y: Any, _: None) -> tuple[Any, Any]:
        options = {"saveat": diffrax.SaveAt(ts=_HOURS, t1=True), "max_steps": 512}
        ys = solvers.run(setup, tol, term, _PERIOD, y + dose, p, **options).ys
        return ys[-1], ys[:-1, 1]

    return jax.lax.scan(period, 0 * dose, length=_DOSES)[1].ravel()


def dosing_under_nuts(effort: Effort) -> dict[str, Any]:
    """Ten transitions with one seed and step size, judged by the error of the first gradient."""
    from numpyro.infer.hmc import hmc

    data = _levels(DOPRI8["Dopri8"], _TRUTH, 1e-10) + np.random.default_rng(0).normal(size=32)

    def contender(setup: Setup) -> Any:
        def chain(logs: Any, tol: Any) -> tuple[Any, Any]:
            def potential(x: Any) -> Any:
                return (
                    jnp.sum((_levels(setup, x, tol) - data) ** 2) + jnp.sum((x - _TRUTH) ** 2)
                ) / 2

            begin, move = hmc(potential, algo="NUTS")
            fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "max_tree_depth": 5}
            first = begin(logs, 0, step_size=2e-3, rng_key=jax.random.key(0), **fixed)
            _, steps = jax.lax.scan(lambda x, _: (new := move(x), new.num_steps), first, length=10)
            return first.z_grad, {"num_steps": jnp.sum(steps)}

        return jitted(chain, _TRUTH)

    setups = SOLVE | DOPRI8 | {"Tsit5": RUNGE_KUTTA["Tsit5"]}
    contenders = {name: contender(setup) for name, setup in setups.items()}
    expected = np.asarray(contenders["Dopri8"](1e-13)()[0])

    def judge(got: Any) -> float:
        return float(np.max(np.abs(got - expected)) / np.max(np.abs(expected)))

    return race("Doses under NUTS", contenders, judge, [1e-7], effort, 1e-4)
