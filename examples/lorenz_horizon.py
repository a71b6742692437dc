"""For how long float64 and double-double each follow the Lorenz system."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from diffrax_taylor import low_part, solve

jax.config.update("jax_enable_x64", True)

times = np.linspace(0, 100, 1001)


def lorenz(t, state, args):
    x, y, z = state
    return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3])


def path(tolerance, precision):
    tolerances = {"rtol": jnp.array(tolerance), "atol": jnp.array(tolerance)}
    saveat = diffrax.SaveAt(ts=times)
    return solve(
        lorenz, 0, 100, jnp.array([1.0, 1, 20]), saveat=saveat, precision=precision, **tolerances
    )


# Double-double has nothing finer to be compared with, so a second solve with other steps stands in.
best, other = path(1e-30, "double-double"), path(3e-30, "double-double")
errors = {
    "float64": path(1e-16, None).ys - best.ys,
    "double-double": (other.ys - best.ys) + (low_part(other).ys - low_part(best).ys),
}

horizons = {}
for name, error in errors.items():
    sizes = np.linalg.norm(error, axis=1)
    horizons[name] = times[np.argmax(sizes > 1)]
    print(f"{name} follows the solution until t = {horizons[name]:.0f}")
    plt.semilogy(times[1:], sizes[1:], label=name)
plt.xlabel("time")
plt.ylabel("error")
plt.legend()
plt.savefig("lorenz_horizon.png")
print("Saved lorenz_horizon.png")
