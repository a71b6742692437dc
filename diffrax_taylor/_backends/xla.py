"""The recurrence in pure JAX: one loop over the order, with the scalar sums stacked."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiler.uniform import highest
from .._graph.histories import Histories, put_row
from .._graph.outputs import SERIES, Outputs
from .._graph.program import Order, Program
from .._graph.whiles import Use, loops_for
from .engine import Arrays, Engine, Orders, Point, Tables, zero_table


def _expand(
    program: Program,
    rows: int,
    reversible: bool,
    point: Point,
    scale: Array,
    top: Any,
    missing: float,
) -> Tables:
    use = Use.REVERSIBLE if reversible else Use.PLAIN
    with loops_for(use):
        (slope, *others), kept = program.start(point.inputs())
    dtype, histories = scale.dtype, Histories(program.sums, program.rows, rows, True, reversible)

    def table(length: int, *first: Array) -> Array:
        return jnp.pad(jnp.stack(first), ((0, length - len(first)), (0, 0)))

    def advance(k: Array, carry: Any) -> Any:
        y, tables, past = carry
        order, inputs = k.astype(dtype), [jnp.where(k == 1, scale, 0), y]
        gain = jnp.where(k < top, scale / (order + 1), 0)
        scalars = Order(order, gain, jnp.asarray(missing, dtype))
        with loops_for(use):
            (y, *others), new = program.advance(scalars, inputs, kept, histories.sums(past, k))
        rest = (put_row(table, x, k) for table, x in zip(tables[1:], others, strict=False))
        return jnp.asarray(y), (put_row(tables[0], y, k + 1), *rest), histories.record(past, k, new)

    first = scale * slope
    tables = (table(rows + 1, point.y, first), *(table(rows, x) for x in others[: SERIES - 1]))
    carry = first, tables, histories.empty()
    if reversible:
        orders = jnp.arange(1, rows, dtype=jnp.int32)
        carry, _ = lax.scan(lambda carry, k: (advance(k, carry), None), carry, orders)
    else:
        carry = lax.fori_loop(jnp.int32(1), highest(jnp.int32(top)), advance, carry)
    return Outputs(*carry[1], *map(jnp.asarray, others[SERIES - 1 :]))


def over_orders(
    orders: Orders, stop: Array, carry: Arrays, upwards: Arrays, downwards: Arrays
) -> tuple[Arrays, Arrays]:
    histories = Histories(orders.sums, orders.rows, orders.length, True, False)

    def run(k: Array, carry: Arrays, past: Any) -> tuple[Arrays, Arrays, Arrays]:
        entries = [*(x[k] for x in upwards), *(x[stop - k] for x in downwards)]
        return orders.body(k, carry, entries, histories.sums(past, k))

    body = jax.jit(run, inline=True)  # This keeps one trace for the shapes and for the loop.

    def advance(k: Array, state: Any) -> Any:
        carry, rows, written = body(k, *state[:2])
        tables = [put_row(table, x, k) for table, x in zip(state[2], written, strict=True)]
        return carry, histories.record(state[1], k, rows), tables

    past, one = histories.empty(), jnp.int32(1)
    like = jax.eval_shape(body, one, carry, past)[2]
    tables = [jnp.zeros((orders.length, *x.shape), x.dtype) for x in like]
    carry, _, tables = lax.fori_loop(one, stop, advance, (carry, past, tables))
    return carry, tables


def engine(program: Program, rows: int, reversible: bool) -> Engine:
    return Engine(
        functools.partial(_expand, program, rows, reversible),
        lambda point: jnp.asarray(program.start(point.inputs())[0][0]),
        functools.partial(zero_table, rows),
        reversible,
    )
