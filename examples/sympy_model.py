"""A pendulum derived in SymPy, solved, and its recurrence read back."""

import diffrax
import jax
import jax.numpy as jnp
import sympy as sp

from diffrax_taylor import Taylor, from_sympy, to_sympy

jax.config.update("jax_enable_x64", True)

angle, momentum, g = sp.symbols("theta p g")
hamiltonian = momentum**2 / 2 - g * sp.cos(angle)
rhs = [hamiltonian.diff(momentum), -hamiltonian.diff(angle)]
term = from_sympy(rhs, [angle, momentum], params=[g])

y0, args = jnp.array([2.0, 0.0]), jnp.array([9.81])
period = float(4 * sp.elliptic_k(sp.sin(1) ** 2) / sp.sqrt(9.81))
controller = diffrax.PIDController(rtol=1e-13, atol=1e-13)
solution = diffrax.diffeqsolve(
    term, Taylor(order=16), 0.0, period, None, y0, args, stepsize_controller=controller
)
error = jnp.abs(solution.ys[0] - y0).max()
print(f"After one period the pendulum is back to within {error:.1e}\n")
print(to_sympy(term, y0, args, order=3))
