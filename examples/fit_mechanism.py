"""Fit the friction and a mass of a four-bar linkage to noisy positions of one joint.

The two moving joints are point masses, and the three rods are constraints of index 3.
"""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optimistix as optx

from diffrax_taylor import MassMatrixTerm, solve

jax.config.update("jax_enable_x64", True)

PIVOTS = jnp.array([[0.0, 0.0], [2.0, 0.0]])
START = jnp.array([[0.8, 0.6], [2.9, -1.2]])
GRAVITY = jnp.array([0.0, -9.81])


def chain(joints):
    return jnp.concatenate([PIVOTS[:1], joints, PIVOTS[1:]])


def stretches(joints):
    """Half of what each rod's squared length has gained since the start."""
    now, first = (jnp.sum(jnp.diff(chain(x), axis=0) ** 2, 1) for x in (joints, START))
    return (now - first) / 2


def vector_field(t, y, args):
    masses, friction = args
    pulls = jax.grad(lambda x: y["tensions"] @ stretches(x))(y["joints"])
    forces = masses * GRAVITY - friction * y["speeds"] - pulls
    return {"joints": y["speeds"], "speeds": forces, "tensions": stretches(y["joints"])}


@jax.jit
def motion(params, ts):
    masses = jnp.outer(jnp.stack([1.0, params[0]]), jnp.ones(2))
    term = MassMatrixTerm(vector_field, {"joints": 1, "speeds": masses, "tensions": 0})
    y0 = {"joints": START, "speeds": jnp.zeros((2, 2)), "tensions": jnp.zeros(3)}
    options = {"rtol": 1e-8, "atol": 1e-8, "saveat": diffrax.SaveAt(ts=ts)}
    return solve(term, 0, 3, y0, (masses, params[1]), **options).ys["joints"]


ts = jnp.linspace(0, 3, 40)
truth, guess = jnp.array([2.0, 0.8]), jnp.array([1.6, 1.2])
samples = motion(truth, ts)[:, 0] + 0.01 * jax.random.normal(jax.random.key(0), (len(ts), 2))


def residuals(logarithms, _):
    return motion(jnp.exp(logarithms), ts)[:, 0] - samples


fit = optx.least_squares(residuals, optx.LevenbergMarquardt(1e-6, 1e-6), jnp.log(guess))
found = jnp.exp(fit.value)
print("The second joint's mass, and the friction:", found)

fine = jnp.linspace(0, 3, 400)
path = motion(found, fine)
drift = jnp.abs(jax.vmap(stretches)(path)).max()
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for shade, joints in enumerate(path[:120:15]):
    left.plot(*chain(joints).T, "o-", color=plt.colormaps["viridis"](shade / 8))
left.set(aspect="equal", title="The linkage as it falls")
right.plot(ts, samples, "k.")
right.plot(fine, motion(guess, fine)[:, 0], ":", color="gray")
right.plot(fine, path[:, 0])
right.set(xlabel="seconds", title="The first joint: samples, first guess and fit")
plt.savefig("fit_mechanism.png")
print("Drew fit_mechanism.png")
