"""The derivative of a steady state.

When the solution has come to rest, its tangent need not have. So the state is carried on, with time
held still, by implicit Euler steps that are long beside its slowest mode. Those keep conserved
sums, and so need no regular Jacobian. Only their derivative is used.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Scalar, Vector
from ..._driver.problem import Accuracy, Params, Problem
from ..._jaxpr.interpreter import partial_jvp
from ..._stepping.plan import Flag
from ..errors import SweepTolerance, generic
from ..linear import Arrays, Marks, differentiable_as

MAX_SIZE = 4096  # Of the state, whose Jacobian is formed in full.
_STEPS, _LENGTH = 16, 10.0  # Each is this many times the slowest mode's own time.
_CONSERVED = 256  # A mode is a conserved sum if its rate is within so many rounding errors of zero.
_SETTLED = 1e-6  # The share of the derivative that the last step may still add, at the least.

_TOO_LARGE = (
    f"The derivative of a steady state takes at most {MAX_SIZE} variables. Use "
    "`diffrax.ImplicitAdjoint` with an iterative linear solver."
)
_UNSETTLED = (
    "The derivative of this steady state does not settle, so the state is not stable against the "
    "change, or lies too near to losing that. Tighten the tolerance, or solve to a fixed `t1`."
)


def _rested(
    problem: Problem, inputs: Arrays, varied: Marks, held: tuple[Scalar, Flag, Accuracy]
) -> Vector:
    assert problem.rest is not None
    (t, due, accuracy), slope, (y, *params) = held, problem.rest.slope, lax.stop_gradient(inputs)
    if y.size > MAX_SIZE:
        raise ValueError(_TOO_LARGE)
    jacobian = jnp.where(due, jax.jacfwd(functools.partial(slope, params, t))(y), 0)
    finite, rounding = jnp.where(jnp.isfinite(jacobian), jacobian, 0), problem.layout.eps
    if problem.rest.mass is None:
        mass, rates = jnp.eye(y.size, dtype=y.dtype), jnp.abs(jnp.linalg.eigvals(finite))
        fastest = jnp.max(rates)
    else:  # The algebraic variables have infinite rates.
        mass = jnp.where(due, problem.rest.mass(params), jnp.eye(y.size, dtype=y.dtype))
        fastest = jnp.where(due, jnp.linalg.norm(finite) / jnp.linalg.norm(mass), 1)
        inverses = jnp.linalg.eigvals(jnp.linalg.solve(fastest * mass - finite, mass))
        rates = jnp.where(inverses == 0, np.inf, jnp.abs(fastest - 1 / inverses))
    moving = (rates > _CONSERVED * rounding * fastest) & (rates <= fastest / rounding**0.25)
    slowest = jnp.where(jnp.any(moving), jnp.min(jnp.where(moving, rates, np.inf)), 1)
    factors = jax.scipy.linalg.lu_factor(slowest / _LENGTH * mass - jacobian)

    def steps(inputs: Arrays) -> tuple[Vector, Vector]:
        def step(y: Vector, _: None) -> tuple[Vector, Vector]:
            change = jnp.where(due, jax.scipy.linalg.lu_solve(factors, slope(inputs[1:], t, y)), 0)
            return y + change, change

        end, changes = lax.scan(step, inputs[0], length=_STEPS)
        return end, changes[-1]

    tolerance, generator = SweepTolerance.at(accuracy, y), np.random.default_rng(0)
    direction = [
        generic(generator, x) for x, moves in zip([y, *params], varied, strict=True) if moves
    ]
    total, last = (
        jnp.max(jnp.abs(x) / tolerance.units)
        for x in partial_jvp(steps, [y, *params], varied, direction)[1]
    )
    allowed = jnp.maximum(tolerance.relative, _SETTLED)
    unsettled, one = ~(last <= allowed * (total + allowed)), jnp.ones_like(t)
    factor = (
        eqx.error_if(one, unsettled, _UNSETTLED)
        if problem.throw
        else jnp.where(unsettled, np.nan, one)
    )
    return factor * steps(inputs)[0]


def at_rest(
    problem: Problem, params: Params, accuracy: Accuracy, t: Scalar, y: Vector, due: Array
) -> Vector:
    """`y`, with the derivatives of the steady state beside it if that is `due`."""
    held = lax.stop_gradient((t, due, accuracy))
    return differentiable_as(functools.partial(_rested, problem), y, [y, *params], held)
