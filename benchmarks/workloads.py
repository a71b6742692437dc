"""Vector fields as people write them in JAX, each with a formula for heyoka if it has one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc

from .problems import NEURAL, Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Workload:
    """`field(t, y)` on [0, t1]. `formula(t, y, xp)` is the same, on the state as real numbers."""

    name: str
    field: Callable[[Any, Any], Any]
    y0: np.ndarray
    t1: float
    formula: Callable[[Any, Any, Any], Any] | None = None
    compact: bool = False  # heyoka needs its compact mode to compile the formula in minutes.
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # Of `diffeqsolve`.
    kinked: bool = False  # Runge–Kutta does not find its kinks, and so is no reference.

    def until(self, t1: float) -> "Workload":
        return dataclasses.replace(self, t1=t1)

    @property
    def problem(self) -> Problem:
        return Problem(self.name, lambda t, y, xp: self.field(t, y), self.y0, self.t1)

    @property
    def for_heyoka(self) -> Problem | None:
        return self.formula and Problem(self.name, self.formula, as_reals(self.y0), self.t1)


def as_reals(y: Any) -> np.ndarray:
    y = np.ravel(y)
    return np.concatenate([y.real, y.imag]) if np.iscomplexobj(y) else y


def _orbit(acceleration: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda t, y: jnp.concatenate([y[3:], acceleration(t, y[:3])])


_LOW_ORBIT = np.array([1.15, 0.0, 0.0, 0.0, 0.55, 0.76])
_DEGREES = np.arange(2.0, 41)
_ZONAL = np.append(1.08e-3, 1e-5 * np.random.default_rng(0).normal(size=38) / _DEGREES[1:])


def _zonal_potential(q: Any) -> Any:
    inverse = 1 / jnp.linalg.norm(q)
    sine = q[2] * inverse

    def add_degree(carry: Any, given: Any) -> Any:
        (before, legendre, power, total), (n, coefficient) = carry, given
        following, power = ((2 * n - 1) * sine * legendre - (n - 1) * before) / n, power * inverse
        return (legendre, following, power, total + coefficient * power * following), None

    start = jnp.ones_like(sine), sine, inverse, jnp.zeros_like(sine)
    return inverse * (1 - lax.scan(add_degree, start, (_DEGREES, _ZONAL))[0][3])


def _zonal_formula(t: Any, y: Any, xp: Any) -> list[Any]:
    inverse = (y[:3] @ y[:3]) ** -0.5
    sine = y[2] * inverse
    before, legendre, slope, power, radial, polar = 1.0, sine, 1.0, inverse, -1.0, 0.0
    for n, coefficient in zip(_DEGREES.tolist(), _ZONAL.tolist(), strict=True):
        slope, power = n * legendre + sine * slope, power * inverse
        before, legendre = legendre, ((2 * n - 1) * sine * legendre - (n - 1) * before) / n
        radial += coefficient * power * ((n + 1) * legendre + sine * slope)
        polar -= coefficient * power * slope
    pull = [radial * inverse**3 * x for x in y[:3]]
    return [*y[3:], pull[0], pull[1], pull[2] + polar * inverse**2]


def spherical_harmonics(degree: int) -> Workload:
    """Unnormalised Legendre functions, by a loop over the order around one over the degree."""
    n, m = np.indices((degree + 1, degree + 1))
    ratios = np.vectorize(lambda n, m: math.factorial(max(n - m, 0)) / math.factorial(n + m) * 1.0)
    sizes = np.where((n >= 2) & (m <= n), 1e-5 * np.sqrt(ratios(n, m)) / np.maximum(n, 1), 0)
    cosines, sines = jnp.asarray(sizes * np.random.default_rng(0).normal(size=(2, *n.shape)))

    def potential(q: Any) -> Any:
        r2 = q @ q
        x, y, z = q / r2

        def over_orders(m: Any, carry: Any) -> Any:
            v, w, total = carry

            def over_degrees(n: Any, carry: Any) -> Any:
                before, now, total = carry
                total += now * (cosines[n, m] * v + sines[n, m] * w)
                following = ((2 * n + 1) * z * now - (n + m) / r2 * before) / jnp.maximum(
                    n + 1 - m, 1
                )
                return jnp.where(n < m, before, now), jnp.where(n < m, now, following), total

            total = lax.fori_loop(0, degree + 1, over_degrees, (0.0, 1.0, total))[2]
            return (2 * m + 1) * (x * v - y * w), (2 * m + 1) * (x * w + y * v), total

        return lax.fori_loop(0, degree + 1, over_orders, (r2**-0.5, 0.0, r2**-0.5))[2]

    field = _orbit(lambda t, q: jax.grad(potential)(q))
    return Workload(f"Spherical harmonics, degree {degree}", field, _LOW_ORBIT, 30.0)


_LOWER = np.diag(np.sqrt(np.arange(1.0, 8)), 1)
_NUMBER = _LOWER.T @ _LOWER
_KERR, _DRIVE = _NUMBER + 0.05 * _NUMBER @ _NUMBER, _LOWER + _LOWER.T


def _damping(rho: Any) -> Any:
    return 0.1 * (_LOWER @ rho @ _LOWER.T - (_NUMBER @ rho + rho @ _NUMBER) / 2)


def _lindblad(t: Any, rho: Any) -> Any:
    hamiltonian = _KERR + 0.3 * jnp.cos(t) * _DRIVE
    return -1j * (hamiltonian @ rho - rho @ hamiltonian) + _damping(rho)


def _lindblad_formula(t: Any, y: Any, xp: Any) -> Any:
    re, im = y.reshape(2, 8, 8)

    def commutator(x: Any) -> Any:
        return _KERR @ x - x @ _KERR + (_DRIVE @ x - x @ _DRIVE) * (0.3 * xp.cos(t))

    return xp.concatenate(
        [(commutator(im) + _damping(re)).ravel(), (_damping(im) - commutator(re)).ravel()]
    )


_CARRIED = 3.0 - np.maximum(*np.indices((3, 3)))  # The masses below each pair of joints.


def _pendulum_system(y: Any, xp: Any) -> tuple[Any, Any]:
    apart = y[:3, None] - y[:3]
    force = -(_CARRIED * xp.sin(apart)) @ y[3:] ** 2 - np.diag(_CARRIED) * xp.sin(y[:3])
    return _CARRIED * xp.cos(apart), force


def _triple_pendulum(t: Any, y: Any) -> Any:
    return jnp.concatenate([y[3:], jnp.linalg.solve(*_pendulum_system(y, jnp))])


def _triple_pendulum_formula(t: Any, y: Any, xp: Any) -> list[Any]:
    mass, force = _pendulum_system(y, xp)
    cofactors = [np.cross(mass[(i + 1) % 3], mass[(i + 2) % 3]) for i in range(3)]
    return [*y[3:], *(row @ force / (cofactors[0] @ mass[0]) for row in cofactors)]


_ECCENTRICITY = 0.3


def _perturbed(q: Any, anomaly: Any, xp: Any) -> Any:
    across = math.sqrt(1 - _ECCENTRICITY**2) * xp.sin(anomaly)
    d = [q[0] - 3 * (xp.cos(anomaly) - _ECCENTRICITY), q[1] - 3 * across, q[2]]
    far, near = (sum(x * x for x in v) ** -1.5 for v in (d, q))
    return [-near * a - 1e-3 * far * b for a, b in zip(q, d, strict=True)]


def _with_perturber(t: Any, q: Any) -> Any:
    def residual(anomaly: Any) -> Any:
        return anomaly - _ECCENTRICITY * jnp.sin(anomaly) - 0.2 * t

    def newton(anomaly: Any) -> Any:
        return anomaly - residual(anomaly) / (1 - _ECCENTRICITY * jnp.cos(anomaly))

    anomaly = lax.while_loop(lambda x: jnp.abs(residual(x)) > 1e-14, newton, 0.2 * t)
    return jnp.stack(_perturbed(q, anomaly, jnp))


def _perturber_formula(t: Any, y: Any, xp: Any) -> list[Any]:
    import heyoka

    return [*y[3:], *_perturbed(y[:3], heyoka.kepE(_ECCENTRICITY, 0.2 * t), xp)]


def _bulge(t: Any, q: Any) -> Any:
    """A power law with an exponential cut-off."""
    r2 = q @ q
    return -gammainc(0.6, r2 / 3.6) * r2**-1.5 * q


_MASCONS = np.random.default_rng(0).uniform(-1, 1, (1000, 3)) * [0.6, 0.4, 0.3]


def _mascon_pull(t: Any, q: Any) -> Any:
    d = _MASCONS - q
    return (d * ((d * d).sum(1) ** -1.5)[:, None]).sum(0) / len(_MASCONS)


def _cluster(count: int) -> Workload:
    """Light bodies on nearly circular orbits about a heavy one."""
    rng, radii = np.random.default_rng(0), np.append(0, 1 + 0.2 * np.arange(count - 1))
    angles, masses = rng.uniform(0, 2 * np.pi, count), np.append(1, np.full(count - 1, 1e-5))
    outwards = np.stack([np.cos(angles), np.sin(angles), 0.02 * rng.normal(size=count)], 1)
    speeds = np.append(0, radii[1:] ** -0.5)
    state = np.array([radii[:, None] * outwards, speeds[:, None] * np.cross([0, 0, 1], outwards)])

    def field(t: Any, y: Any) -> Any:
        d = y[0][None] - y[0][:, None]
        weights = masses * (jnp.sum(d * d, -1) + np.eye(count)) ** -1.5
        return jnp.stack([y[1], jnp.sum(weights[..., None] * d, 1)])

    def formula(t: Any, y: Any, xp: Any) -> Any:
        (q, v), (i, j) = y.reshape(2, count, 3), np.triu_indices(count, 1)
        d = q[j] - q[i]
        pulls = d * ((d * d).sum(1) ** -1.5)[:, None]
        total = [
            masses[j[i == k]] @ pulls[i == k] - masses[i[j == k]] @ pulls[j == k]
            for k in range(count)
        ]
        return xp.concatenate([v.ravel(), *total])

    return Workload(f"{count} bodies", field, state, 50.0, formula, compact=True)


WORKLOADS = [
    Workload(
        "Zonal harmonics",
        _orbit(lambda t, q: jax.grad(_zonal_potential)(q)),
        _LOW_ORBIT,
        100.0,
        _zonal_formula,
        compact=True,
    ),
    Workload(
        "Lindblad",
        _lindblad,
        np.diag(np.eye(8, dtype=complex)[0]),
        50.0,
        _lindblad_formula,
        compact=True,
    ),
    Workload(
        "Triple pendulum",
        _triple_pendulum,
        np.array([0.6, 0.4, 0.2, 0, 0, 0]),
        100.0,
        _triple_pendulum_formula,
    ),
    Workload("Newton's method", _orbit(_with_perturber), _LOW_ORBIT, 200.0, _perturber_formula),
    Workload("gammainc", _orbit(_bulge), np.array([2.0, 0, 0, 0, 0.3, 0.35]), 500.0),
    Workload(
        "1 000 point masses",
        _orbit(_mascon_pull),
        np.array([1.6, 0, 0, 0, 0.5, 0.62]),
        100.0,
        lambda t, y, xp: [*y[3:], *_mascon_pull(t, y[:3])],
        compact=True,
    ),
    _cluster(30),
    Workload(
        NEURAL.name,
        lambda t, y: NEURAL.field(t, y, jnp),
        np.ones(4),
        NEURAL.t1,
        NEURAL.field,
        compact=True,
    ),
    spherical_harmonics(20),
]
