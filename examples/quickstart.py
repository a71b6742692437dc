"""The restricted three-body problem, solved by a Taylor method and by Runge–Kutta."""

import timeit

import diffrax
import jax
import jax.numpy as jnp

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor, Taylor, solve

jax.config.update("jax_enable_x64", True)

MU = 0.01


def distances(x, y):
    return jnp.sqrt((x - MU) ** 2 + y**2), jnp.sqrt((x + 1 - MU) ** 2 + y**2)


def vector_field(t, state, args):
    x, y, px, py = state
    r1, r2 = distances(x, y)
    a, b = (1 - MU) / r1**3, MU / r2**3
    return jnp.stack([px + y, py - x, py - a * (x - MU) - b * (x + 1 - MU), -px - (a + b) * y])


def jacobi_constant(state):
    x, y, px, py = state
    r1, r2 = distances(x, y)
    return 2 * ((1 - MU) / r1 + MU / r2 + x * py - y * px) - px**2 - py**2


def by_solve(y0):
    return solve(vector_field, 0, 100, y0, rtol=1e-14, atol=1e-14)


def by_diffeqsolve(solver, controller):
    term = diffrax.ODETerm(vector_field)
    return lambda y0: diffrax.diffeqsolve(
        term, solver, 0, 100, None, y0, stepsize_controller=controller, max_steps=100_000
    )


def report(name, method):
    @jax.jit
    def run(y0):
        solution = method(y0)
        return solution.ys[0], solution.stats["num_steps"]

    y0 = jnp.array([-0.8, 0.0, 0.0, -0.63])
    y1, steps = run(y0)  # The first call compiles.
    seconds = min(timeit.repeat(lambda: jax.block_until_ready(run(y0)), number=1, repeat=20))
    drift = abs(jacobi_constant(y1) - jacobi_constant(y0))
    print(f"{name:16}{1e3 * seconds:10.2f}{steps:8}{drift:15.1e}")
    return drift


pid = diffrax.PIDController(rtol=1e-14, atol=1e-14)
adaptive = AdaptiveDegreeController(rtol=1e-14, atol=1e-14)

print(f"{'method':16}{'time, ms':>10}{'steps':>8}{'Jacobi drift':>15}")
drifts = [
    report("Dopri8", by_diffeqsolve(diffrax.Dopri8(), pid)),
    report("Taylor(order=20)", by_diffeqsolve(Taylor(order=20), pid)),
    report("AdaptiveTaylor", by_diffeqsolve(AdaptiveTaylor(adaptive), adaptive)),
    report("solve", by_solve),
]
