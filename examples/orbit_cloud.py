"""A cloud of 500 nearby orbits, carried twice round by one Taylor map and by direct solves."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from diffrax_taylor import solve, taylor_map

jax.config.update("jax_enable_x64", True)


def kepler(t, y, args):
    return jnp.concatenate([y[2:], -y[:2] / jnp.linalg.norm(y[:2]) ** 3])


y0, t1, tolerances = jnp.array([1.0, 0.0, 0.0, 1.0]), 4 * jnp.pi, {"rtol": 1e-12, "atol": 1e-12}
deviations = 1e-3 * jax.random.normal(jax.random.key(0), (500, 4))

direct = jax.vmap(lambda d: solve(kepler, 0.0, t1, y0 + d, **tolerances).ys[0])(deviations)
flow = taylor_map(kepler, 0.0, t1, y0, order=4, **tolerances)
clouds = {
    1: flow.coefficients[0] + deviations @ flow.coefficients[1:5],
    4: jax.vmap(flow)(deviations),
}
errors = {order: jnp.abs(cloud - direct).max() for order, cloud in clouds.items()}

figure, panels = plt.subplots(1, 2, sharex=True, sharey=True, layout="constrained")
for axes, (order, cloud) in zip(panels, clouds.items(), strict=True):
    print(f"Order {order}: within {errors[order]:.1e} of the direct solves")
    axes.plot(direct[:, 0], direct[:, 1], "o", color="lightgray", label="direct solves")
    axes.plot(cloud[:, 0], cloud[:, 1], ".", markersize=2, label="map")
    axes.set(title=f"Order {order}", xlabel="x")
panels[0].set(ylabel="y")
panels[0].legend()
figure.savefig("orbit_cloud.png")
print("Drew orbit_cloud.png")
