"""What one event does to the derivatives of the state and of its time. No solve is compiled."""

import jax
import jax.numpy as jnp
import numpy as np

from diffrax_taylor import Trigger
from diffrax_taylor._compiler.kernel import Form
from diffrax_taylor._driver.problem import Accuracy
from diffrax_taylor._driver.tape import Kind
from diffrax_taylor._sweeps.saltation import Event, Saltation
from diffrax_taylor._sweeps.system import System

from ..solving import assert_close, problem_of, promoting

A = jnp.array


def event(problem, kind, column, order=1):
    """From a state at t = 0.5 to the time and the state after the event, from below a switch."""
    system = System(problem)
    saltation = Saltation(system, Form.PORTABLE, order, False, Accuracy(A(1e-9), A(1e-9)))
    entry = system.format.blank()._replace(kind=jnp.int32(kind), trigger=jnp.int32(0))
    event = Event(jnp.full_like(entry.signs, -np.inf), jnp.int32(column), A(True))
    # These fields have one parameter, which is the direction of time.
    params = [jnp.ones(x.shape, x.dtype) for x in problem.expander.field.inputs[3:]]

    @promoting
    def after(y):
        at = saltation.apply(entry, event, entry.at._replace(t=A([0.5]), y=y[None]), params)
        return jnp.append(at.t, at.y)

    return after


def test_a_nearby_solution_is_carried_to_the_switch_along_the_old_branch():
    """y′ = y reaches 1 after a time −ln y, in which a clock beside it runs on."""

    def field(t, y, _):
        return A([jnp.where(y[0] < 1, y[0], 5.0), 1])

    def exact(y):
        return A([0.5 - jnp.log(y[0]), 1, y[1] - jnp.log(y[0])])

    # The field jumps, so column 0 is kept for sliding motion.
    after = event(problem_of(field, jnp.ones(2)), Kind.SWITCH, column=1, order=2)
    y = A([1.0, 3])
    assert_close(after(y), exact(y), 0)
    assert_close(jax.jit(jax.jacfwd(after))(y), jax.jacfwd(exact)(y), 1e-14)
    assert_close(jax.jit(jax.hessian(after))(y), jax.hessian(exact)(y), 1e-14)


def test_a_crossing_and_its_reset_give_the_saltation_of_a_bounce():
    bounce = Trigger(lambda t, y, _: y[0], reset=lambda t, y, _: y * A([1, -0.8]))
    problem = problem_of(lambda t, y, _: A([y[1], -10.0]), jnp.ones(2), triggers=[bounce])
    crossing, reset = event(problem, Kind.CROSSING, 0), event(problem, Kind.RESET, -1)

    def both(y):
        there = crossing(y)
        return jnp.append(there[0], reset(there[1:])[1:])

    # A ball that is higher by 1 lands later by 1/4, and faster by 10/4.
    assert_close(jax.jit(jax.jacfwd(both))(A([0.0, -4])), A([[0.25, 0], [0, 0], [2, -0.8]]), 1e-14)
