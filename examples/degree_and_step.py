"""How the order and the step follow a solution that jumps up near t = 5."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor, step_history

jax.config.update("jax_enable_x64", True)


def exact(t):
    return 1 / (1 + 2 * jnp.exp(-10 * jnp.tanh(t - 5)))


term = diffrax.ODETerm(lambda t, y, args: 10 / jnp.cosh(t - 5) ** 2 * y * (1 - y))
controller = AdaptiveDegreeController(rtol=1e-10, atol=0)
solution = diffrax.diffeqsolve(
    term,
    AdaptiveTaylor(controller),
    0.0,
    10.0,
    None,
    exact(0.0),
    stepsize_controller=controller,
    saveat=diffrax.SaveAt(dense=True),
)
history = step_history(solution)
ts = jnp.linspace(0, 10, 400)
ys = jax.vmap(solution.evaluate)(ts)
error = jnp.abs(ys - exact(ts)).max()
print(f"{len(history.ts)} steps, largest error {error:.1e}")

figure, (top, middle, bottom) = plt.subplots(3, sharex=True, layout="constrained")
top.plot(ts, ys)
top.set(ylabel="y")
middle.step(history.ts, history.degrees, where="post")
middle.set(ylabel="order")
bottom.step(history.ts, history.step_sizes, where="post")
bottom.set(xlabel="t", ylabel="step")
figure.savefig("degree_and_step.png")
print("Drew degree_and_step.png")
