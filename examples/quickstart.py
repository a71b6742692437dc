"""Change one word of a diffrax program, and compare the value and the gradient that it gives."""

import timeit

import diffrax
import jax
import jax.numpy as jnp

from diffrax_taylor import AdaptiveTaylor, Taylor

jax.config.update("jax_enable_x64", True)

MU = 0.01
START = jnp.array([-0.8, 0.0, 0.0, -0.63])


def three_bodies(t, state, args):
    x, y, px, py = state
    a = (1 - MU) / jnp.sqrt((x - MU) ** 2 + y**2) ** 3
    b = MU / jnp.sqrt((x + 1 - MU) ** 2 + y**2) ** 3
    return jnp.stack([px + y, py - x, py - a * (x - MU) - b * (x + 1 - MU), -px - (a + b) * y])


def last_x(solver, tolerance, start):
    term, controller = diffrax.ODETerm(three_bodies), diffrax.PIDController(tolerance, tolerance)
    solution = diffrax.diffeqsolve(
        term, solver, 0, 40, None, start, stepsize_controller=controller, max_steps=2**15
    )
    return solution.ys[0, 0]


def timed(function):
    """The result, and the milliseconds that a call takes once it has been compiled."""
    run = jax.jit(function)
    result = run(START)
    seconds = min(timeit.repeat(lambda: jax.block_until_ready(run(START)), number=1, repeat=10))
    return result, 1e3 * seconds


true_value, true_gradient = jax.value_and_grad(lambda y: last_x(diffrax.Dopri8(), 1e-15, y))(START)
solvers = {
    "Tsit5()": diffrax.Tsit5(),
    "Dopri8()": diffrax.Dopri8(),
    "Taylor(order=8)": Taylor(order=8),
    "AdaptiveTaylor()": AdaptiveTaylor(),
}
errors = {}

print(f"{'solver':18}{'value, ms':>10}{'error':>9}{'gradient, ms':>15}{'error':>9}")
for name, solver in solvers.items():

    def program(start, solver=solver):
        return last_x(solver, 1e-12, start)

    value, value_time = timed(program)
    gradient, gradient_time = timed(jax.grad(program))
    of_gradient = abs(gradient - true_gradient).max() / abs(true_gradient).max()
    errors[name] = abs(value / true_value - 1), of_gradient
    print(
        f"{name:18}{value_time:10.2f}{errors[name][0]:9.0e}"
        f"{gradient_time:15.2f}{errors[name][1]:9.0e}"
    )
