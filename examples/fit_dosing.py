"""Fit a dosing model to noisy blood samples. Each dose reaches the gut after an unknown lag."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optimistix as optx

from diffrax_taylor import Schedule, solve

jax.config.update("jax_enable_x64", True)

TAKEN, AMOUNTS = jnp.array([0.0, 8, 15, 24]), jnp.array([150.0, 100, 100, 100])  # In h and mg.


def vector_field(t, y, params):
    (gut, blood), (_, absorption, clearance) = y, params
    return jnp.stack([-absorption * gut, absorption * gut - clearance * blood])


@jax.jit
def in_blood(params, ts):
    doses = Schedule(TAKEN + params[0], lambda t, y, params, i: y.at[0].add(AMOUNTS[i]))
    options = {"rtol": 1e-9, "atol": 1e-9, "saveat": diffrax.SaveAt(ts=ts), "triggers": [doses]}
    return solve(vector_field, 0, 32, jnp.zeros(2), params, **options).ys[:, 1]


ts = jnp.linspace(0.5, 32, 64)
truth, guess = jnp.array([1.3, 1.1, 0.2]), jnp.array([0.6, 0.6, 0.3])
samples = in_blood(truth, ts) + 2 * jax.random.normal(jax.random.key(0), ts.shape)


def residuals(logarithms, _):
    return in_blood(jnp.exp(logarithms), ts) - samples


fit = optx.least_squares(residuals, optx.LevenbergMarquardt(1e-8, 1e-8), jnp.log(guess))
found = jnp.exp(fit.value)
print("Lag, absorption and clearance:", found)

fine = jnp.linspace(0, 32, 641)
plt.plot(ts, samples, "k.", label="samples")
plt.plot(fine, in_blood(guess, fine), ":", color="gray", label="first guess")
plt.plot(fine, in_blood(found, fine), label=f"fit, with a lag of {found[0]:.2f} h")
plt.xlabel("hours")
plt.ylabel("mg in the blood")
plt.legend()
plt.savefig("fit_dosing.png")
print("Drew fit_dosing.png")
