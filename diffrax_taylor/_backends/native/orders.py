"""The loop over the order as LLVM code, and the primitive that runs any `Orders` by it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive

from ..._compiler.codegen.arrays import INT64, Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.llvm.ir import Index
from ..._jaxpr.closures import Closed
from ..engine import Arrays, Orders
from .sums import Sums

# Elements of an array that is kept in registers. A field in scalars only joins them up.
SMALL, SMALL_IF_SCALAR = 8, 64


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """The jaxpr's operands are constants, k, the carry, the tables' rows and the inner sums."""

    closed: Closed
    orders: Orders
    sizes: tuple[int, int, int]  # How many constants, carried values and upward tables there are.
    scalar: bool

    def results(self) -> list[jax.core.ShapedArray]:
        avals: list[Any] = [x.aval for x in self.closed.jaxpr.outvars]
        written = avals[self.sizes[1] + len(self.orders.rows) :]
        return [
            *(jax.core.ShapedArray(x.shape, x.dtype) for x in avals[: self.sizes[1]]),
            *(jax.core.ShapedArray((self.orders.length, *x.shape), x.dtype) for x in written),
        ]


_orders_p = Primitive("taylor_orders")
_orders_p.multiple_results = True
_orders_p.def_abstract_eval(lambda *_, loop: loop.results())


def over_orders(
    orders: Orders, stop: Array, carry: Arrays, upwards: Arrays, downwards: Arrays, *, scalar: bool
) -> tuple[Arrays, Arrays]:
    entries = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in (*upwards, *downwards)]
    types = jax.ShapeDtypeStruct((), np.int32), carry, entries, [s.type for s in orders.sums]
    traced: list[Array] = []
    closed = Closed(lambda *xs: jax.tree.map(jnp.asarray, orders.body(*xs)), types, traced)
    consts = closed.constants(traced)
    loop = _Loop(closed, orders, (len(consts), len(carry), len(upwards)), scalar)
    results = _orders_p.bind(stop, *consts, *carry, *upwards, *downwards, loop=loop)
    return results[: len(carry)], results[len(carry) :]


def loop_over_orders(
    compiler: Compiler,
    sums: Sums,
    stop: str,
    initial: Sequence[Value],
    order: Callable[[str, list[Value], list[Value]], tuple[list[Value], list[Value]]],
) -> list[Value]:
    """`order(k, carry, inner sums)` gives the new carry, and row k of the sums' operands."""
    builder = compiler.builder

    def going(passes: str, _: list[Value]) -> tuple[str, None]:
        return builder.emit(f"icmp slt i64 {builder.index('add', passes, 1)}, {stop}"), None

    def one(passes: str, carry: list[Value]) -> list[Value]:
        k = str(builder.index("add", passes, 1))
        totals, places = sums.form(k), sums.places(k)
        carry, operands = order(k, carry, totals)
        sums.record(places, operands)
        return carry

    return compiler.iterate(initial, [False] * len(initial), going, one)


def _emit(compiler: Compiler, eqn: JaxprEqn, args: Sequence[Value]) -> list[Value]:
    loop: _Loop = eqn.params["loop"]
    avals: list[Any] = [var.aval for var in eqn.outvars]
    builder, orders, whole = compiler.builder, loop.orders, args[0].dtype
    inner = Compiler(builder, SMALL_IF_SCALAR if loop.scalar else SMALL)
    inner.errors_as_nan = True
    first = builder.extract(compiler.item(args[0], 0), whole, compiler.lanes, 0)
    stop = compiler.math(whole, 1).cast(first, INT64)
    given = [dataclasses.replace(x, mutable=False) for x in args[1:]]
    ends = np.cumsum([0, *loop.sizes, len(given)])
    consts, initial, upwards, downwards = (given[a:b] for a, b in zip(ends, ends[1:], strict=False))
    upwards, downwards = ([compiler.stored(x) for x in xs] for xs in (upwards, downwards))
    tables = [compiler.fresh(x.shape, x.dtype) for x in avals[len(initial) :]]
    sums, count = Sums(inner, orders, orders.length), len(initial) + len(orders.rows)

    def row(table: Value, k: Index) -> Value:
        return compiler.view(table, k, table.shape[1:], table.size // table.shape[0])

    def order(k: str, carry: list[Value], totals: list[Value]) -> tuple[list[Value], list[Value]]:
        number = builder.splat(compiler.math(INT64, 1).cast(k, whole), whole, compiler.lanes)
        back = builder.index("sub", stop, k)
        entries = [*(row(x, k) for x in upwards), *(row(x, back) for x in downwards)]
        operands = [*consts, Value((), whole, [number], uniform=True), *carry, *entries, *totals]
        results = inner.run(loop.closed.jaxpr, operands)
        for table, value in zip(tables, results[count:], strict=True):
            compiler.write(row(table, k), value)
        return results[: len(initial)], results[len(initial) : count]

    carry = loop_over_orders(compiler, sums, stop, initial, order)
    return [*carry, *(dataclasses.replace(x, mutable=True) for x in tables)]


EMITTERS[_orders_p] = lambda compiler, eqn, args: compiler.loop_with(
    eqn.params["loop"].closed.jaxpr, _emit, eqn, args
)
