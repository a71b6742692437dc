"""Fits to data: the value and the gradient of a loss over saved times."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from . import solvers
from .measure import Effort, Races, jitted, race
from .sampling import dosing_under_nuts
from .solvers import DOPRI8, RUNGE_KUTTA, SOLVE, Setup

_MAX_STEPS = 1 << 14  # diffrax's default adjoint takes its number of checkpoints from this.
_RANDOM = np.random.default_rng(0)


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """`field(t, y, params)`, sampled at so many even times in [0, t1]."""

    name: str
    field: Callable[[Any, Any, Any], Any]
    y0: np.ndarray
    t1: float
    params: np.ndarray
    samples: int
    knots: np.ndarray | None = None  # Of its forcing. Runge–Kutta is told them.

    def states(self, setup: Setup, params: Any, tol: Any) -> diffrax.Solution:
        options = {"saveat": diffrax.SaveAt(ts=np.linspace(0, self.t1, self.samples))}
        term, y0 = diffrax.ODETerm(self.field), jnp.asarray(self.y0)
        if self.knots is not None:
            setup = solvers.with_step_ts(setup, self.knots)
        return solvers.run(setup, tol, term, self.t1, y0, params, max_steps=_MAX_STEPS, **options)

    def loss(self, setup: Setup, data: Any) -> Callable[[Any, Any], Any]:
        def squares(params: Any, tol: Any) -> tuple[Any, Any]:
            solution = self.states(setup, params, tol)
            return jnp.mean((solution.ys - data) ** 2), {"num_steps": solution.stats["num_steps"]}

        return squares


def _drug(t: Any, y: Any, p: Any) -> Any:
    """Absorption from the gut, and elimination by an enzyme that saturates."""
    absorbed = p[0] * y[0]
    return jnp.stack([-absorbed, absorbed - p[1] * y[1] / (p[2] + y[1])])


def _outbreak(t: Any, y: Any, k: Any) -> Any:
    infection = k[0] * (1 + k[3] * jnp.cos(t / 58)) * y[0] * y[2]
    return jnp.stack([-infection, infection - k[1] * y[1], k[1] * y[1] - k[2] * y[2], k[2] * y[2]])


def _neuron(t: Any, y: Any, p: Any) -> Any:
    return jnp.stack([p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - p[0] + p[1] * y[1]) / p[2]])


def _genes(t: Any, y: Any, p: Any) -> Any:
    """Three genes in a ring, each repressing the next."""
    (messenger, protein), (rate, leak, decay) = y, p
    return jnp.stack(
        [rate / (1 + jnp.roll(protein, 1) ** 2) + leak - messenger, decay * (messenger - protein)]
    )


def _community(t: Any, y: Any, p: Any) -> Any:
    """Generalised Lotka–Volterra: a growth rate, a seasonal swing and seven interactions each."""
    return y * (p[:, 0] + p[:, 1] * jnp.sin(t / 2) + p[:, 2:] @ y)


_KNOTS = np.linspace(0, 60, 241)
_FORCE = np.sin(_KNOTS) + 0.3 * _RANDOM.normal(size=241)


def _shaken(t: Any, y: Any, k: Any) -> Any:
    return jnp.stack(
        [y[1], jnp.interp(t, _KNOTS, _FORCE) - k[0] * y[0] - k[1] * y[1] - k[2] * y[0] ** 3]
    )


def _phases(t: Any, y: Any, weights: Any) -> Any:
    """Eight phase oscillators, each pulled by all the others."""
    return _FREQUENCIES + jnp.sum(weights * jnp.sin(y[None] - y[:, None]), 1)


def _hill_ring(t: Any, y: Any, p: Any) -> Any:
    (messenger, protein), (rate, exponent, leak, decay) = y, p
    made = rate / (1 + jnp.roll(protein, 1) ** exponent) + leak
    return jnp.stack([made - messenger, decay * (messenger - protein)])


_FREQUENCIES = np.linspace(0.5, 2, 8)
_FEW_KNOTS = np.linspace(0, 40, 81)


def _driven(t: Any, y: Any, k: Any) -> Any:
    return jnp.stack([y[1], jnp.interp(t, _FEW_KNOTS, _FORCE[:81]) - k[0] * y[0] - k[1] * y[1]])


_MEETINGS = 0.3 * _RANDOM.normal(size=(7, 7))
_SPECIES = np.c_[
    _RANDOM.uniform(0.5, 1, 7), _RANDOM.uniform(0, 0.3, 7), _MEETINGS - _MEETINGS.T - np.eye(7) / 2
]

FITS = [
    Fit("Drug", _drug, np.array([10.0, 0]), 24.0, np.array([1.2, 0.8, 2.0]), 20),
    Fit(
        "Outbreak",
        _outbreak,
        np.array([0.999, 0, 0.001, 0]),
        200.0,
        np.array([0.35, 0.2, 0.15, 0.3]),
        200,
    ),
    Fit("Neuron", _neuron, np.array([-1.0, 1]), 40.0, np.array([0.2, 0.2, 3.0]), 1000),
    Fit(
        "Gene ring",
        _genes,
        np.array([[1.0, 0, 2], [2, 1, 3]]),
        60.0,
        np.array([[20.0, 18, 22], [0.02] * 3, [1, 0.8, 1.2]]),
        120,
    ),
    Fit("Community", _community, np.full(7, 0.5), 50.0, _SPECIES, 100),
    Fit("Measured forcing", _shaken, np.zeros(2), 60.0, np.array([1, 0.2, 0.3]), 600, _KNOTS),
    Fit("Linear, 80 knots", _driven, np.zeros(2), 40.0, np.array([1, 0.2]), 100, _FEW_KNOTS),
    Fit("Phases", _phases, np.linspace(0, 5, 8), 20.0, _RANDOM.uniform(0, 0.15, (8, 8)), 100),
    Fit(
        "Hill ring",
        _hill_ring,
        np.array([[1.0, 0, 2], [2, 1, 3]]),
        60.0,
        np.array([20, 2.3, 0.02, 1]),
        1000,
    ),
]


def _fit(fit: Fit, effort: Effort) -> dict[str, Any]:
    """The data are noisy samples at other parameters. Errors are relative to the largest entry."""
    rng, tight = np.random.default_rng(0), DOPRI8["Dopri8"]
    data = np.asarray(fit.states(tight, fit.params * 1.05, 1e-10).ys)
    data = data + 0.02 * data.std(0) * rng.normal(size=data.shape)

    def with_gradient(setup: Setup) -> Any:
        def both(params: Any, tol: Any) -> tuple[Any, Any]:
            (value, stats), gradient = jax.value_and_grad(fit.loss(setup, data), has_aux=True)(
                params, tol
            )
            return (value, gradient), stats

        return jitted(both, fit.params)

    setups = SOLVE | DOPRI8 | ({} if effort.quick else {"Tsit5": RUNGE_KUTTA["Tsit5"]})
    contenders = {label: with_gradient(setup) for label, setup in setups.items()}
    expected = np.asarray(with_gradient(tight)(1e-14)()[0][1])

    def judge(got: Any) -> float:
        return float(np.max(np.abs(got[1] - expected)) / np.max(np.abs(expected)))

    value = jitted(fit.loss(SOLVE["solve"], data), fit.params)

    def value_alone(tol: float) -> Any:
        """At the tolerance that the gradient needs, so it is judged by the gradient's error."""
        answer, run = contenders["solve"](tol)()[0], value(tol)
        return lambda: (answer, run()[1])

    return race(
        fit.name, contenders | {"solve, value alone": value_alone}, judge, [1e-7], effort, 1e-4
    )


def fits(effort: Effort) -> Races:
    """`jax.value_and_grad` of a mean square over saved times, at equal error in the gradient."""
    if effort.quick:
        return [_fit(FITS[0], effort)]
    return [*(_fit(fit, effort) for fit in FITS), dosing_under_nuts(effort)]
