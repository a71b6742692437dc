"""Taylor coefficients of a solution, outside any solve."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ._backends.engine import Engine, Point
from ._backends.expander import Backend, check_backend, prepare
from ._layout import Layout
from ._stepping.replay import differentiable_as
from ._stepping.ties import settle
from ._terms import check_order, flat_field


def as_state(t0: Any, y0: PyTree) -> tuple[Array, PyTree]:
    """Inexact arrays, promoted as `diffeqsolve` does. A Python number takes the state's dtype."""
    with jax.numpy_dtype_promotion("standard"):
        y0 = jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, t0, float)), y0)
        widths = [jnp.finfo(y.dtype).dtype for y in jax.tree.leaves(y0)]
        return jnp.asarray(t0, jnp.result_type(t0, float, *widths)), y0


def taylor_coefficients(
    term: diffrax.AbstractTerm,
    t0: Any,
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
    term: Any, t0: Array, y0: PyTree, args: PyTree, order: int, backend: Backend
) -> PyTree:
    layout, rows = Layout.of(y0, t0.dtype), max(order, 3)
    function = flat_field(term, args, layout, t0.dtype)
    expander, params = prepare(function, layout.size, layout.dtype, lambda _: rows, backend)
    field, one = expander.field, np.ones((), layout.dtype)[()]

    def expand(engine: Engine, inputs: list[Array]) -> tuple[Array, Array]:
        t, y, *params = inputs
        point = Point(t, y, jnp.zeros(field.switches, y.dtype), params)
        if not field.switches:
            return engine.expand(point, jnp.asarray(one), order, np.nan).y, point.hints
        branch = settle(engine, field, point, jnp.asarray(one), jnp.int32(rows), 0 * t)
        exists = (branch.settled & ~branch.singular) | (np.arange(rows + 1)[:, None] < 2)
        return jnp.where(exists, branch.tables.y, np.nan), branch.hints

    def replay(engine: Engine, inputs: list[Array], hints: Array) -> Array:
        t, y, *params = inputs
        return engine.expand(Point(t, y, hints, params), jnp.asarray(one), order, 0).y

    inputs = [t0.astype(layout.dtype), layout.flatten(y0), *map(jnp.asarray, params)]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        table, hints = expander.run(expand, lax.stop_gradient(inputs))
        table = differentiable_as(
            lambda *x: expander.run(replay, *x, differentiable=True), table, inputs, hints
        )
    return layout.unflatten(table[: order + 1])
