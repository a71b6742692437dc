"""The recurrence in pure JAX: one loop over the order, with the scalar sums stacked."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

from .._compiler.uniform import highest
from .._graph.loops.whiles import Use, loops_for
from .._graph.lowering.histories import Histories
from .._graph.outputs import SERIES, Outputs
from .._graph.program import Order, Program
from .._jaxpr.meshes import put_row
from .engine import Arrays, Engine, Orders, Point, Tables


def _expand(
    program: Program,
    rows: int,
    reversible: bool,
    point: Point,
    scale: Array,
    top: ArrayLike,
    missing: float,
) -> Tables:
    use = Use.REVERSIBLE if reversible else Use.PLAIN
    with loops_for(use):
        (slope, *others), kept = program.start(point.inputs())

    def body(k: Array, carry: Arrays, _: Arrays, totals: Arrays) -> tuple[Arrays, Arrays, Arrays]:
        order, inputs = k.astype(scale.dtype), [jnp.where(k == 1, scale, 0), *carry]
        gain = jnp.where(k < top, scale / (order + 1), 0)
        scalars = Order(order, gain, jnp.asarray(missing, scale.dtype))
        with loops_for(use):
            results, operands = program.advance(scalars, inputs, kept, totals)
        series = list(map(jnp.asarray, results[:SERIES]))
        return series[:1], operands, series

    orders, first = Orders(body, program.sums, program.rows, rows), scale * slope
    stop = None if reversible else highest(jnp.int32(top))
    _, (later, *tables) = over_orders(orders, stop, [first], [], [])
    tables = [put_row(table, jnp.asarray(x), 0) for table, x in zip(tables, others, strict=False)]
    y = jnp.concatenate([point.y[None], first[None], later[1:]])
    return Outputs(y, *tables, *map(jnp.asarray, others[SERIES - 1 :]))


def over_orders(
    orders: Orders, stop: Array | None, carry: Arrays, upwards: Arrays, downwards: Arrays
) -> tuple[Arrays, Arrays]:
    """With no `stop` it takes all the orders, in a loop that JAX can run backwards."""
    histories = Histories(orders.sums, orders.rows, orders.length, True, stop is None)
    last = orders.length if stop is None else stop

    def run(k: Array, carry: Arrays, past: Any) -> tuple[Arrays, Arrays, Arrays]:
        entries = [*(x[k] for x in upwards), *(x[last - k] for x in downwards)]
        return orders.body(k, carry, entries, histories.sums(past, k))

    body = jax.jit(run, inline=True)  # This keeps one trace for the shapes and for the loop.

    def advance(k: Array, state: Any) -> Any:
        carry, rows, written = body(k, *state[:2])
        tables = [put_row(table, x, k) for table, x in zip(state[2], written, strict=True)]
        return carry, histories.record(state[1], k, rows), tables

    past, one = histories.empty(), jnp.int32(1)
    like = jax.eval_shape(body, one, carry, past)[2]
    state = carry, past, [jnp.zeros((orders.length, *x.shape), x.dtype) for x in like]
    if stop is None:
        every = jnp.arange(1, orders.length, dtype=jnp.int32)
        state, _ = lax.scan(lambda state, k: (advance(k, state), None), state, every)
    else:
        state = lax.fori_loop(one, stop, advance, state)
    return state[0], state[2]


def engine(program: Program, rows: int, reversible: bool) -> Engine:
    return Engine(
        functools.partial(_expand, program, rows, reversible),
        lambda point: jnp.asarray(program.start(point.inputs())[0][0]),
        reversible,
    )
