"""Recover the four rates of a Lotka–Volterra model from samples, by gradients of the solve."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optimistix as optx

from diffrax_taylor import solve

jax.config.update("jax_enable_x64", True)

ts = jnp.linspace(0, 4, 41)


def vector_field(t, y, rates):
    a, b, c, d = rates
    return y * jnp.stack([a - b * y[1], d * y[0] - c])


def simulate(rates):
    y0, saveat = jnp.ones(2), diffrax.SaveAt(ts=ts)
    return solve(vector_field, ts[0], ts[-1], y0, rates, rtol=1e-10, atol=1e-10, saveat=saveat).ys


def loss(log_rates, data):
    return jnp.mean(jnp.log(simulate(jnp.exp(log_rates)) / data) ** 2)


data = simulate(jnp.array([1.5, 1.0, 3.0, 1.0]))
guess = jnp.array([1.2, 0.8, 2.5, 0.9])
fit = optx.minimise(loss, optx.BFGS(rtol=1e-9, atol=1e-9), jnp.log(guess), data)
rates = jnp.exp(fit.value)
print("Fitted rates:", rates)

plt.plot(ts, data, "k.", label=["samples", None])
plt.plot(ts, simulate(guess), ":", color="gray", label=["first guess", None])
plt.plot(ts, simulate(rates), label=["prey", "predators"])
plt.xlabel("t")
plt.legend()
plt.savefig("fit_parameters.png")
print("Drew fit_parameters.png")
