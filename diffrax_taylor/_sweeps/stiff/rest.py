"""The derivative of a steady state.

When the solution has come to rest, its tangent need not have. So the state is carried on, with time
held still, by implicit Euler steps that are long beside its slowest mode. Those keep conserved
sums, and so need no regular Jacobian. Only their derivative is used.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Scalar, Vector
from ..._driver.problem import Accuracy, Params, Problem, Rest
from ..._graph.lowering.linearised import marked
from ..._jaxpr.dependence import reverses
from ..._jaxpr.interpreter import merge, partial_jvp
from ..._jaxpr.reverse_rules import by_rules
from ..._stepping.plan import Flag
from ..errors import SweepTolerance, generic
from ..linear import Arrays, Marks, differentiable_as, moving
from .rank import balanced_inverse, balancing

MAX_SIZE = 4096  # The most variables in a steady state, whose Jacobian is formed in full.
# There are so many implicit Euler steps, and each is this many times the slowest mode's own time.
_STEPS, _LENGTH = 16, 10.0
# The last step may still add this share of the derivative, however tight the tolerance. It adds
# that much rounding error in a chain whose rates span five decades.
_SETTLED = 1e-6

_TOO_LARGE = (
    f"The derivative of a steady state takes at most {MAX_SIZE} variables. Use "
    "`diffrax.ImplicitAdjoint` with an iterative linear solver."
)
_UNSETTLED = (
    "The derivative of this steady state does not settle, so the state is not stable against the "
    "change, or lies too near to losing that. Tighten the tolerance, or solve to a fixed `t1`."
)


def _longest_time(jacobian: Array, mass: Array) -> Scalar:
    """An upper estimate of the time of the slowest mode that is no conserved sum, or else 1."""
    _, (jacobian, mass) = balancing(jnp.where(jnp.isfinite(jacobian), jacobian, 0), mass)
    times = balanced_inverse(jacobian) @ mass
    longest = jnp.max(jnp.sum(jnp.abs(times), 1))
    return jnp.where(longest > 0, longest, 1)


def _reversible_slope(rest: Rest) -> Callable[[Arrays], Vector]:
    """The field as a function of t, y and the parameters, with derivatives in either mode."""

    def slope(inputs: Arrays) -> Vector:
        return by_rules(rest.slope)(inputs[2:], *inputs[:2])

    if reverses(rest.slope.jaxpr, [True] * len(rest.slope.jaxpr.invars)):
        return slope

    # JAX cannot run a `while_loop` backwards, but it can transpose products with the Jacobians.
    through_jacobians = jax.custom_jvp(slope)

    @functools.partial(through_jacobians.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Vector, Vector]:
        inputs = primals[0]
        marks, changes = moving(tangents[0])
        jacobians = jax.jacfwd(lambda xs: slope(merge(inputs, marks, xs)))(marked(inputs, marks))
        products = (jnp.tensordot(a, x, x.ndim) for a, x in zip(jacobians, changes, strict=True))
        return slope(inputs), functools.reduce(jnp.add, products)

    return through_jacobians


def _scaling(generator: np.random.Generator, x: Array) -> Array:
    """A change of a parameter that keeps the ties between its entries, as in a rate matrix."""
    return jnp.where(jnp.any(x != 0), x * generator.uniform(0.5, 1.5), generic(generator, x))


def _rested(
    problem: Problem, inputs: Arrays, varied: Marks, held: tuple[Scalar, Flag, Accuracy]
) -> Vector:
    assert problem.rest is not None
    t, active, accuracy = held
    y, *params = lax.stop_gradient(inputs)
    if y.size > MAX_SIZE:
        raise ValueError(_TOO_LARGE)
    slope = _reversible_slope(problem.rest)
    mass = jnp.eye(y.size, dtype=y.dtype)
    jacobian = jnp.where(active, jax.jacfwd(lambda y: slope([t, y, *params]))(y), 0)
    if problem.rest.mass is not None:
        mass = jnp.where(active, problem.rest.mass(params), mass)
    length = _LENGTH * _longest_time(jacobian, mass)
    factors = jax.scipy.linalg.lu_factor(mass / length - jacobian)

    def steps(inputs: Arrays) -> tuple[Vector, Vector]:
        def step(y: Vector, _: None) -> tuple[Vector, Vector]:
            change = jax.scipy.linalg.lu_solve(factors, slope([t, y, *inputs[1:]]))
            change = jnp.where(active, change, 0)
            return y + change, change

        end, changes = lax.scan(step, inputs[0], length=_STEPS)
        return end, changes[-1]

    tolerance = SweepTolerance.at(accuracy, y)
    generator = np.random.default_rng(0)
    direction = [generic(generator, y)] * varied[0]
    direction += [_scaling(generator, x) for x in marked(params, varied[1:])]
    total, last = (
        jnp.max(jnp.abs(x) / tolerance.units)
        for x in partial_jvp(steps, [y, *params], varied, direction)[1]
    )
    allowed = jnp.maximum(tolerance.relative, _SETTLED)
    unsettled = ~(last <= allowed * (total + allowed))
    one = jnp.ones_like(t)
    factor = (
        eqx.error_if(one, unsettled, _UNSETTLED)
        if problem.throw
        else jnp.where(unsettled, np.nan, one)
    )
    # One entry of a rate matrix alone makes a conserved sum drift, by the same in every step. Taken
    # off again, that leaves the sum with the derivative that it has where the solve stopped.
    end, drift = steps(inputs)
    return factor * (end - _STEPS * drift)


def at_rest(
    problem: Problem, params: Params, accuracy: Accuracy, t: Scalar, y: Vector, active: Array
) -> Vector:
    """`y`, with the derivatives of the steady state beside it if that is `active`."""
    held = lax.stop_gradient((t, active, accuracy))
    return differentiable_as(functools.partial(_rested, problem), y, [y, *params], held)
