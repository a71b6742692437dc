"""A ball with air drag. A trigger turns it round at the ground, all within one solve."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from diffrax_taylor import Trigger, solve, trigger_history

jax.config.update("jax_enable_x64", True)


def vector_field(t, y, args):
    return jnp.stack([y[1], -9.81 - 0.02 * y[1] * jnp.abs(y[1])])


def rebound(t, y, restitution):
    return jnp.stack([y[0], -restitution * y[1]])


ground = Trigger(lambda t, y, args: y[0], direction=False, reset=rebound)
ts = jnp.linspace(0, 9, 901)
flight = solve(
    vector_field,
    ts[0],
    ts[-1],
    jnp.array([10.0, 0.0]),
    0.8,
    rtol=1e-12,
    atol=1e-12,
    triggers=[ground],
    saveat=diffrax.SaveAt(ts=ts),
)
history = trigger_history(flight)
bounces = history.ts[: history.count]
for t in bounces:
    print(f"Bounce at t = {t:.10f}")

plt.plot(ts, flight.ys[:, 0])
plt.plot(bounces, history.ys[: history.count, 0], "k.")
plt.xlabel("t")
plt.ylabel("height")
plt.savefig("bouncing_ball.png")
print("Drew bouncing_ball.png")
