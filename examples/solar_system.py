"""The energy of the Sun and the four giant planets over 100 000 years."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from diffrax_taylor import solve

jax.config.update("jax_enable_x64", True)

# Solar masses, AU and days.
G = 2.95912208286e-4
bodies = jnp.array(
    [
        [1.00000597682, 0, 0, 0, 0, 0, 0],
        [9.54786104043e-4, -3.5023653, -3.8169847, -1.5507963, 5.65429e-3, -4.1249e-3, -1.90589e-3],
        [2.85583733151e-4, 9.0755314, -3.0458353, -1.6483708, 1.68318e-3, 4.83525e-3, 1.92462e-3],
        [4.37273164546e-5, 8.310142, -16.2901086, -7.2521278, 3.54178e-3, 1.37102e-3, 5.5029e-4],
        [5.17759138449e-5, 11.4707666, -25.7294829, -10.8169456, 2.8893e-3, 1.14527e-3, 3.9677e-4],
    ]
)
mass, q0, v0 = bodies[:, 0], bodies[:, 1:4], bodies[:, 4:]
v0 -= mass @ v0 / mass.sum()  # Hold the centre of mass still.


def potential(q):
    i, j = jnp.triu_indices(len(mass), 1)
    return -G * jnp.sum(mass[i] * mass[j] / jnp.linalg.norm(q[i] - q[j], axis=1))


def energy(t, y, args):
    return mass @ jnp.sum(y[1] ** 2, 1) / 2 + potential(y[0])


years = jnp.linspace(0, 1e5, 501)
solution = solve(
    lambda t, y, args: (y[1], -jax.grad(potential)(y[0]) / mass[:, None]),
    0.0,
    365.25 * years[-1],
    (q0, v0),
    rtol=1e-17,
    atol=1e-19,
    saveat=diffrax.SaveAt(ts=365.25 * years, fn=energy),
)
drift = solution.ys / solution.ys[0] - 1
print(f"{solution.stats['num_steps']} steps, largest relative drift {jnp.abs(drift).max():.1e}")

plt.plot(years, drift)
plt.xlabel("years")
plt.ylabel("relative change in energy")
plt.savefig("solar_system.png")
print("Drew solar_system.png")
