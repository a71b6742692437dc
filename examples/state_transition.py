"""The state transition matrix of a Kepler orbit over one period, by `jax.jacfwd`."""

import jax
import jax.numpy as jnp

from diffrax_taylor import solve

jax.config.update("jax_enable_x64", True)


def kepler(t, y, args):
    return jnp.concatenate([y[2:], -y[:2] / jnp.linalg.norm(y[:2]) ** 3])


def flow(y0):
    return solve(kepler, 0.0, 2 * jnp.pi, y0, rtol=1e-14, atol=1e-14).ys[0]


matrix = jax.jacfwd(flow)(jnp.array([0.5, 0.0, 0.0, jnp.sqrt(3.0)]))
print(matrix.round(6))

# The flow is Hamiltonian, so the matrix must be symplectic.
form = jnp.eye(4, k=2) - jnp.eye(4, k=-2)
defect = jnp.abs(matrix.T @ form @ matrix - form).max()
print(f"Symplectic to {defect:.1e}")
