"""Refuses a derivative that a `custom_vjp` function's rule would make different.

A function of t or y needs a true Taylor series, which only its body can give, and the sweeps
differentiate that series. So the field's derivative is taken both ways at points along the solve.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Vector
from .._driver.problem import Params, Problem
from .._driver.tape import Format, Tape
from .._graph.lowering.linearised import marked
from .._jaxpr.interpreter import partial_jvp
from .._stepping.plan import Flag
from .errors import generic
from .linear import Marks

_POINTS = 64
_ALIKE = 0.4  # Derivatives agree if they do so to this power of the rounding error.

_DISAGREES = (
    "The vector field applies a `custom_vjp` function to t or y, and its rule is not the "
    "derivative of its body. A Taylor solver can follow only the body there. Give the function a "
    "`custom_jvp` rule that is its true derivative, or use a Runge–Kutta solver."
)


def rule_check(problem: Problem, params: Params, varied: Marks, tape: Tape) -> Scalar:
    """1 if rules and bodies agree in y and in these parameters. Otherwise NaN, or an error."""
    both_slopes = problem.both_slopes
    dtype = problem.layout.dtype
    assert both_slopes is not None

    def differs(place: Scalar) -> Flag:
        at = Format(problem).read(problem.expander.rounded(tape), place).at
        generator = np.random.default_rng(0)
        inputs = [at.y[0], *params]
        direction = [generic(generator, x) for x in marked(inputs, (True, *varied))]

        def slopes(inputs: list[Vector]) -> tuple[Vector, Vector]:
            return both_slopes(inputs[1:], at.t[0], inputs[0])

        values, (of_body, of_rule) = partial_jvp(slopes, inputs, (True, *varied), direction)
        size = jnp.abs(of_body) + jnp.abs(of_rule) + jnp.abs(values[0])
        allowed = problem.layout.eps**_ALIKE * size + problem.layout.eps**0.75 * jnp.max(size)
        return jnp.any(jnp.abs(of_body - of_rule) > allowed) & (place < tape.length)

    places = np.arange(_POINTS, dtype=np.int32) * tape.length // _POINTS
    disagrees = jnp.any(jax.lax.map(differs, places))
    one = jnp.ones((), dtype)
    if problem.throw:
        return eqx.error_if(one, disagrees, _DISAGREES)
    return jnp.where(disagrees, np.nan, one)
