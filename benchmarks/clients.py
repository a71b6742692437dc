"""Fields and options shaped like those of diffrax's clients."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .workloads import Workload

_ORBIT = np.array([[1.1, 0, 0.1], [0, 0.7, 0.65]])


def gated_channels(count: int) -> Workload:
    """A paced cell as a code generator writes one: scalars, exponentials, and voltage branches."""
    low, high = [0.05, -70, 8, 0.05, -60, 10], [0.6, -20, 20, 0.6, -10, 25]
    gates = np.random.default_rng(1).uniform(low, high, (count, 6)).tolist()

    def field(t: Any, y: Any) -> Any:
        v, slopes = y[0], []
        current = jnp.where(jnp.mod(t, 100) < 2, 25.0, 0) - 0.1 * (v + 80)
        for i, (a, mid_a, width_a, b, mid_b, width_b) in enumerate(gates):
            alpha = a / (1 + jnp.exp((mid_a - v) / width_a))
            beta = b * jnp.exp((mid_b - v) / (3 * width_b)) / (1 + jnp.exp((v - mid_b) / width_b))
            if i % 4 == 0:
                beta = jnp.where(v < -40, beta, 1.2 * beta)
            gate, reversal = y[i + 1], -90 if i % 3 else 50
            slopes.append(alpha * (1 - gate) - beta * gate)
            current -= 2.1 / count * gate ** (1 + i % 3) * (v - reversal)
        return jnp.stack([current, *slopes])

    return Workload(f"{count} gated channels", field, np.r_[-80.0, np.full(count, 0.1)], 300.0)


def ephemeris(count: int) -> Workload:
    """An orbit with a moon that is placed by sums of sines, and sunlight that a shadow cuts off."""
    waves = np.random.default_rng(1).uniform(
        [0, 5e-4, 0], [0.84 / count, 0.015, 6], (3, count // 3, 3)
    )
    norm = jnp.linalg.norm

    def wrapped(turns: Any) -> Any:
        return 2 * np.pi * (turns - jnp.floor(turns))

    def field(t: Any, y: Any) -> Any:
        q, sums = (
            y[0],
            [sum(a * jnp.sin(wrapped(w * t + p)) for a, w, p in x) for x in waves.tolist()],
        )
        along, above = sums[0] + wrapped(t / 400), sums[1]
        direction = [
            jnp.cos(along) * jnp.cos(above),
            jnp.sin(along) * jnp.cos(above),
            jnp.sin(above),
        ]
        moon = 60 * (1 + sums[2]) * jnp.stack(direction)
        sun = 23000 * jnp.array([jnp.cos(t / 5000), jnp.sin(t / 5000), 0]) - q
        separation = jnp.arccos(jnp.clip(-q @ sun / (norm(q) * norm(sun)), -1, 1))
        overlap = (separation - jnp.arcsin(1 / norm(q))) / (2 * jnp.arcsin(109 / norm(sun)))
        light = 1e-6 * jnp.clip(overlap + 0.5, 0, 1) * sun / norm(sun)
        tide = 0.0123 * ((moon - q) / norm(moon - q) ** 3 - moon / norm(moon) ** 3)
        return jnp.stack([y[1], tide - q / norm(q) ** 3 - light])

    return Workload(f"Ephemeris of {count} sines", field, _ORBIT, 100.0)


def _galaxy(t: Any, y: Any) -> Any:
    """A Miyamoto–Nagai disc in an NFW halo. Space is the last axis."""

    def potential(q: Any) -> Any:
        r, thickness = jnp.linalg.norm(q, axis=-1), 0.4 + jnp.sqrt(q[..., 2] ** 2 + 0.01)
        disc = 0.5 * (q[..., 0] ** 2 + q[..., 1] ** 2 + thickness**2) ** -0.5
        return -jnp.sum(disc + 3 * jnp.log1p(r / 2) / r)

    return jnp.stack([y[1], -jax.grad(potential)(y[0])])


class _SilentMeter(diffrax.AbstractProgressMeter):
    def init(self) -> None:
        return None

    def step(self, state: Any, progress: Any) -> Any:
        return state

    def close(self, state: Any) -> None:
        pass


def forced(knots: int) -> Workload:
    """An oscillator under a record of so many samples, of which it meets the first hundred."""
    times = np.arange(knots) / 4
    record = np.sin(times) + 0.3 * np.random.default_rng(0).normal(size=knots)

    def field(t: Any, y: Any) -> Any:
        return jnp.stack([y[1], jnp.interp(t, times, record) - y[0] - 0.2 * y[1] - 0.3 * y[0] ** 3])

    return Workload(f"Forcing from {knots} samples", field, np.zeros(2), 24.5, kinked=True)


def _banded_lindblad(levels: int = 16) -> Workload:
    """A driven, damped Kerr oscillator, with each operator kept as its diagonals."""
    n = np.arange(float(levels))
    fixed = np.array([0 * n, -1j * (n + 0.05 * n * (n - 1)) - 0.045 * n, 0 * n])
    drive, root = -1j * np.sqrt([n + 1, 0 * n, n]), np.sqrt(n[1:])

    def field(t: Any, rho: Any) -> Any:
        below, middle, above = (fixed + 0.3 * jnp.cos(t) * drive)[..., None]
        half = (middle * rho).at[1:].add(below[:-1] * rho[:-1]).at[:-1].add(above[1:] * rho[1:])
        half = half.at[:-1, :-1].add(0.045 * root[:, None] * rho[1:, 1:] * root)
        return half + half.conj().T

    return Workload("Lindblad in bands", field, np.diag(np.eye(levels, dtype=complex)[0]), 20.0)


_STARS = _ORBIT[:, None] * np.random.default_rng(0).uniform(0.7, 1.3, (2, 256, 3))
_DENSE = {"saveat": diffrax.SaveAt(t1=True, dense=True), "max_steps": 1 << 16}
_MANY_TIMES = {"saveat": diffrax.SaveAt(ts=np.linspace(0, 50, 5000), t1=True)}

CLIENTS = [
    gated_channels(14),
    ephemeris(42),
    Workload("256 stars in one state", _galaxy, _STARS, 50.0),
    Workload("A star", _galaxy, _ORBIT, 50.0),
    Workload("A star, with dense output", _galaxy, _ORBIT, 50.0, options=_DENSE),
    Workload(
        "A star, with a meter", _galaxy, _ORBIT, 50.0, options={"progress_meter": _SilentMeter()}
    ),
    Workload("A star, at 5 000 times", _galaxy, _ORBIT, 50.0, options=_MANY_TIMES),
    forced(100),
    _banded_lindblad(),
]
