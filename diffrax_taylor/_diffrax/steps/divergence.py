"""Tells whether a step that suits the solution is too long for its derivative.

The derivative's series is formed along two fixed directions with nothing special about them: one
in the state, and one in the parameters. Its last term is then set beside the solution's own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.engine import Engine, Table, Vector
from ..._driver.interval import Choices
from ..._jaxpr.interpreter import partial_jvp
from ..._stepping.control import row
from .replay import first_point

_PLAIN = 1e-4  # A last term of this relative size is an error that any user would mind.
_UNEXPLAINED = 1e3  # And this many times the solution's own is not the method's ordinary error.
# Once a solution has decayed to a steady state, steps sit at the edge of stability. There the
# last term is about 1, yet errors die away and the derivative is right. They stay under this.
_UNSTABLE = 1e3


class Risk(NamedTuple):
    """The components whose derivative is wrong."""

    certain: Array
    if_kept: Array  # The solution's own error may yet get this step rejected.


def generic(x: Array) -> Array:
    """Numbers like `x` that no symmetry of a field is likely to share."""
    pattern = 1 + 0.5 * np.cos(np.arange(x.size) * math.sqrt(5)).reshape(x.shape)
    return jnp.maximum(jnp.abs(x), 1).astype(x.dtype) * pattern.astype(x.dtype)


def direction_table(
    engine: Engine,
    inputs: Sequence[Array],
    varied: Sequence[bool],
    taken: Choices,
    of_state: Array,
) -> tuple[Table, Table]:
    """The step's table, and its derivative along the state or else along the `varied` inputs."""
    varied = [False, False, True, *varied[3:]]
    moving = [(i, x) for i, x in enumerate(inputs) if varied[i]]
    tangents = [jnp.where(of_state == (i == 2), generic(x), 0) for i, x in moving]

    def table(inputs: Sequence[Array]) -> Table:
        return engine.expand(first_point(inputs, taken), taken.scale, taken.degree + 1, 0).y

    return partial_jvp(table, inputs, varied, tangents)


def last_terms(tables: Sequence[Table], tau: Array, degree: Array) -> list[Vector]:
    """Each table's first omitted term at τ, relative to the largest of its early terms."""
    orders = np.arange(len(tables[0]), dtype=np.int32)[:, None]
    powers = jnp.exp(orders * jnp.log(jnp.maximum(tau, jnp.finfo(tau.dtype).tiny)))

    def relative(table: Table) -> Vector:
        terms = jnp.where(table == 0, 0, jnp.abs(table) * powers)
        size = jnp.max(jnp.where(orders <= (degree + 1) // 2, terms, 0), initial=0)
        last = jnp.maximum(row(terms, degree + 1), jnp.where(degree > 4, row(terms, degree) / 8, 0))
        return jnp.where(last > 0, last / size, 0)

    return list(map(relative, tables))


def risk(own: Vector, of_state: Vector, of_params: Vector, degree: Array) -> Risk:
    """From the `last_terms` of the solution and of its two derivatives."""
    usual = jnp.max(own, initial=0)
    # A low degree has a large error on any step.
    plain = jnp.maximum(_PLAIN, jnp.exp(-jax.lax.lgamma((degree + 2).astype(own.dtype))))
    plain = jnp.maximum(plain, _UNEXPLAINED * usual)
    at_rest = (of_state > plain) & (own <= 4 * jnp.finfo(own.dtype).eps * of_state)
    forced = of_params > jnp.maximum(plain, _UNEXPLAINED * jnp.max(of_state, initial=0))
    return Risk(at_rest | forced, of_state > _UNSTABLE)
