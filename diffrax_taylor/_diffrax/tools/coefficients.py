"""Taylor coefficients of a solution, outside any solve."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._backends.engine import Point, Real
from ..._backends.expander import Backend, check_backend, prepare
from ..._compiler.kernel import Form
from ..._stepping.layout import Layout
from ..._sweeps.linear import Arrays, differentiable_as
from ..._switches.ties import settle
from ..terms import as_state, check_order, flat_field


def taylor_coefficients(
    term: diffrax.AbstractTerm,
    t0: Real,
    y0: PyTree,
    args: PyTree = None,
    *,
    order: int,
    backend: Backend = "auto",
) -> PyTree:
    """The Taylor coefficients of the solution of y′ = f(t, y, args) through (t0, y0).

    At a switch they are those of the branch that the solution enters as time increases. Where f
    has no Taylor series, as `sqrt(t)` at 0, the coefficients that do not exist are NaN.

    **Arguments:**

    - `term`: an `ODETerm`, or a `MultiTerm` of them.
    - `t0`, `y0`, `args`: as for `diffeqsolve`.
    - `order`: the highest order, from 1 to 60.
    - `backend`: as for [`diffrax_taylor.Taylor`][].

    **Returns:**

    A pytree like `y0`, with y⁽ᵏ⁾(t0)/k! for k = 0…order on a new first axis of each leaf.
    """
    order = check_order(order)
    check_backend(backend)
    return _coefficients(term, *as_state(t0, y0), args, order, backend)


@eqx.filter_jit
def _coefficients(
    term: PyTree, t0: Array, y0: PyTree, args: PyTree, order: int, backend: Backend
) -> PyTree:
    layout = Layout.of(y0, t0.dtype)
    function = flat_field(term, args, layout, t0.dtype)
    expander, params = prepare(function, layout.size, layout.dtype, order, backend)
    field = expander.field
    rows = expander.rows
    one = np.ones((), layout.dtype)[()]

    def expand(form: Form, inputs: Arrays) -> tuple[Array, Array]:
        t, y, *params = inputs
        engine = expander.engine(form)
        point = Point(t, y, jnp.zeros(field.switches, y.dtype), params)
        if not field.switches:
            return engine.expand(point, jnp.asarray(one), order, np.nan).y, point.signs
        branch = settle(engine, field.columns, point, jnp.asarray(one), jnp.int32(rows), 0 * t)
        exists = (branch.consistent & ~branch.undefined) | (np.arange(rows + 1)[:, None] < 2)
        return jnp.where(exists, branch.tables.y, np.nan), branch.signs

    def replay(form: Form, inputs: Arrays, signs: Array) -> Array:
        t, y, *params = inputs
        return (
            expander.engine(form).expand(Point(t, y, signs, params), jnp.asarray(one), order, 0).y
        )

    def smooth(inputs: Arrays, _: object, signs: Array) -> Array:
        return expander.run(replay, inputs, signs, fallback=Form.REVERSIBLE)

    inputs = [t0.astype(layout.dtype), layout.flatten(y0), *params]
    table, signs = expander.run(expand, lax.stop_gradient(inputs))
    return layout.unflatten(differentiable_as(smooth, table, inputs, signs)[: order + 1])
