"""The plane x = 0 of the Hénon–Heiles system, from 16 orbits of one energy under `vmap`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from diffrax_taylor import Trigger, solve, trigger_history

jax.config.update("jax_enable_x64", True)

ENERGY = 1 / 8


def energy(state):
    x, y, px, py = state
    return (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3


def vector_field(t, state, args):
    slope = jax.grad(energy)(state)
    return jnp.concatenate([slope[2:], -slope[:2]])


def section(y):
    px = jnp.sqrt(2 * (ENERGY - energy((0.0, y, 0.0, 0.0))))
    plane = Trigger(lambda t, state, args: state[0], direction=True)
    start = jnp.stack([0.0, y, px, 0.0])
    solution = solve(vector_field, 0, 6000, start, rtol=1e-14, atol=1e-14, triggers=[plane])
    return trigger_history(solution)


crossings = jax.vmap(section)(jnp.linspace(-0.38, 0.62, 16))
found = crossings.ys[crossings.index >= 0]
defect = jnp.abs(energy(found.T) - ENERGY).max()
print(f"{len(found)} crossings, with the energy kept to {defect:.1e}")

for states, count in zip(crossings.ys, crossings.count, strict=True):
    plt.plot(states[:count, 1], states[:count, 3], ".", markersize=1)
plt.xlabel("y")
plt.ylabel("momentum in y")
plt.savefig("poincare_section.png", dpi=150)
print("Drew poincare_section.png")
