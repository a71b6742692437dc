"""Fits the three rate constants of Robertson's stiff reaction to noisy samples."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from diffrax_taylor import solve

jax.config.update("jax_enable_x64", True)

times = np.logspace(-4, 5, 40)
units = np.array([1, 1e-4, 1])  # The second species is scarce.


def reaction(t, y, k):
    slow, back, fast = k[0] * y[0], k[1] * y[1] * y[2], k[2] * y[1] ** 2
    return jnp.stack([back - slow, slow - back - fast, fast])


def amounts(logs):
    options = {"rtol": 1e-8, "atol": 1e-12, "stiff": True, "saveat": diffrax.SaveAt(ts=times)}
    return (
        solve(reaction, 0, times[-1], jnp.array([1.0, 0, 0]), jnp.exp(logs), **options).ys / units
    )


@jax.jit
def with_jacobian(logs):
    return jax.jacfwd(lambda x: (amounts(x),) * 2, has_aux=True)(logs)


truth = np.array([0.04, 1e4, 3e7])
data = with_jacobian(np.log(truth))[1] + 0.003 * np.random.default_rng(0).normal(size=(40, 3))

logs = np.log([0.1, 3e3, 1e7])
for _ in range(12):  # Gauss–Newton, with no rate changing by more than a factor of e at a time.
    jacobian, model = with_jacobian(logs)
    logs += np.clip(np.linalg.lstsq(jacobian.reshape(-1, 3), (data - model).ravel())[0], -1, 1)
found = np.exp(logs)
print("true rates: ", truth)
print("found rates:", found)

plt.semilogx(times, data, ".", color="grey")
plt.semilogx(times, model, label=["A", "B × 10⁴", "C"])
plt.xlabel("time")
plt.ylabel("amount")
plt.legend()
plt.savefig("fit_reaction.png")
print("Saved fit_reaction.png")
