"""Refuses the derivatives that diffrax's own adjoints would get wrong."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Vector
from ..._backends.expander import Expander
from ..._compiler.kernel import Form
from ..._driver.interval import Choices
from ..._sweeps.linear import Arrays, LinearMap
from .divergence import Risk, direction_table, last_terms, risk

_WAY_OUT = "Pass `adjoint=diffrax_taylor.TaylorAdjoint()`, or use `diffrax_taylor.solve`."
_DIVERGES = (
    "The steps of this solve suit its solution but are too long for its derivative, as happens "
    "where a solution rests. diffrax's own adjoints cannot shorten them. " + _WAY_OUT
)
MOVING_JUMP = (
    "The vector field jumps at a time that moves with the state or with `args`, and "
    "`BacksolveAdjoint` has no term for that. " + _WAY_OUT
)
SLIDES = (
    "The solution slides along a switch, and diffrax's own adjoints have no derivative for "
    "that. " + _WAY_OUT
)


def _tripwire(forwards: Array, backwards: Array, x: Vector) -> Vector:
    """`x`, as a linear map that raises if a marked component carries any of the derivative."""

    def apply(point: Arrays, xs: Arrays) -> Arrays:
        return [eqx.error_if(xs[0], jnp.any(point[0] & (jnp.abs(xs[0]) > 0)), _DIVERGES)]

    def transpose(point: Arrays, xs: Arrays) -> Arrays:
        return [_tripwire(point[1], point[0], xs[0])]

    return LinearMap(apply, transpose)([forwards, backwards], [x], [x])[0]


@jax.custom_jvp
def _guarded(y1: Vector, forwards: Array, backwards: Array) -> Vector:
    return y1


_guarded.defjvp(lambda xs, ds: (_guarded(*xs), _tripwire(xs[1], xs[2], ds[0])))


def guard_divergence(
    expander: Expander,
    y1: Vector,
    inputs: Sequence[Array],
    varied: Sequence[bool],
    taken: Choices,
    kept: Array | None,
) -> Vector:
    """`y1`, whose derivative raises if its series diverges. `kept` is None if it is not known."""
    varied = [moves and x.dtype.kind == "f" for x, moves in zip(inputs, varied, strict=True)]
    (inputs, taken), directions = lax.stop_gradient((inputs, taken)), 1 + any(varied[3:])

    def kernel(form: Form, inputs: Arrays, taken: Choices, of_state: Array) -> list[Vector]:
        tables = direction_table(expander.engine(form), inputs, varied, taken, of_state)
        end = taken.branches.split if taken.branches else inputs[1]
        return last_terms(tables, (end - inputs[0]) / taken.scale, taken.degree)

    run = functools.partial(expander.run, kernel, inputs, taken)
    own, derivatives = jax.vmap(run)(np.array([True, False][:directions]))
    of_params = derivatives[1] if directions > 1 else jnp.zeros_like(y1)
    found = risk(own[0], derivatives[0], of_params, taken.degree)
    found = Risk(*(x & taken.finite & (taken.degree > 1) for x in found))
    # No cotangent reaches a step that was rejected, but a tangent does.
    either = found.certain | found.if_kept
    return _guarded(y1, found.certain if kept is None else either & kept, either)
