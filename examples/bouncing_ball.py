"""A ball with air drag. Each bounce is an event, and the next solve starts from it."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optimistix as optx

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor

jax.config.update("jax_enable_x64", True)

term = diffrax.ODETerm(lambda t, y, args: jnp.stack([y[1], -9.81 - 0.02 * y[1] * jnp.abs(y[1])]))
ground = diffrax.Event(lambda t, y, args, **_: y[0], optx.Newton(1e-12, 1e-12), direction=False)
controller = AdaptiveDegreeController(rtol=1e-12, atol=1e-12)

t, y, bounces = jnp.zeros(()), jnp.array([10.0, 0.0]), []
for _ in range(8):
    flight = diffrax.diffeqsolve(
        term,
        AdaptiveTaylor(controller, event=ground),
        t,
        100.0,
        None,
        y,
        stepsize_controller=controller,
        event=ground,
        saveat=diffrax.SaveAt(t1=True, dense=True),
    )
    ts = jnp.linspace(t, flight.ts[0], 50)
    plt.plot(ts, jax.vmap(flight.evaluate)(ts)[:, 0], "C0")
    t, y = flight.ts[0], flight.ys[0] * jnp.array([1.0, -0.8])
    bounces.append(t)
    print(f"Bounce at t = {t:.10f}")

plt.xlabel("t")
plt.ylabel("height")
plt.savefig("bouncing_ball.png")
print("Drew bouncing_ball.png")
