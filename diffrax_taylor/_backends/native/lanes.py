"""Runs a function for each of many numbers, with several of them in the lanes of a SIMD vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive

from ..._compiler.codegen.arrays import INT64, Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.kernel import Form
from ..._jaxpr.closures import Closed
from .orders import SMALL

_INT32 = np.dtype(np.int32)
# Every operand is copied to each lane. A larger one would then no longer fit the cache.
_MAX_OPERAND = 1 << 13

_in_lanes_p = Primitive("in_lanes")


@_in_lanes_p.def_abstract_eval
def _type(*_: Any, closed: Closed, count: int) -> jax.core.ShapedArray:
    aval: Any = closed.jaxpr.outvars[0].aval
    return jax.core.ShapedArray((count, aval.size), aval.dtype)


def for_each(form: Form, function: Callable[[Array], Array], count: int) -> Array:
    """The vectors `function(0)` to `function(count − 1)`, as rows."""
    if form is not Form.NATIVE:
        return lax.map(function, jnp.arange(count, dtype=_INT32))
    traced: list[Array] = []
    closed = Closed(function, [jax.ShapeDtypeStruct((), _INT32)], traced)
    return _in_lanes_p.bind(*closed.constants(traced), closed=closed, count=count)


def _in_every_lane(outer: Compiler, inner: Compiler, x: Value) -> Value:
    builder = outer.builder
    if x.known is not None:
        with builder.having(lanes=inner.lanes):
            return inner.known(x.known, x.dtype)
    if x.size <= inner.small:
        items = [builder.splat(item, x.dtype, inner.lanes) for item in outer.items(x)]
        return Value(x.shape, x.dtype, items, uniform=True)
    x, copy = outer.stored(x), outer.fresh((x.size, inner.lanes), x.dtype)

    def one(i: str) -> None:
        target = outer.memory(outer.view(copy, i, (), inner.lanes))
        builder.store(
            builder.splat(outer.item(x, i), x.dtype, inner.lanes), target, x.dtype, inner.lanes
        )

    builder.loop(0, x.size, one)
    return Value(x.shape, x.dtype, pointer=copy.pointer, uniform=True)


def _emit(outer: Compiler, eqn: JaxprEqn, args: Sequence[Value]) -> list[Value]:
    aval: Any = eqn.outvars[0].aval
    builder, jaxpr, (count, size) = outer.builder, eqn.params["closed"].jaxpr, aval.shape
    # A kernel that already has lanes, or a large problem, takes one number at a time.
    free = outer.lanes == 1 and all(x.size <= _MAX_OPERAND for x in args)
    group = min(builder.width(aval.dtype), 1 << (count - 1).bit_length()) if free else 1
    with builder.having(lanes=outer.lanes * group):
        inner = Compiler(builder, SMALL)
    inner.errors_as_nan = True
    args = [dataclasses.replace(x, mutable=False) for x in args]
    args = [_in_every_lane(outer, inner, x) for x in args] if group > 1 else args
    result = outer.fresh((-(-count // group) * group, size), aval.dtype)
    offsets = builder.table(np.arange(inner.lanes, dtype=_INT32) % group)

    def one_group(first: str) -> None:
        with builder.having(lanes=inner.lanes):
            numbers = builder.splat(inner.math(INT64, 1).cast(first, _INT32), _INT32, inner.lanes)
            numbers = inner.math(_INT32)("add", numbers, builder.load(offsets, _INT32, inner.lanes))
            found = inner.stored(inner.run(jaxpr, [*args, Value((), _INT32, [numbers])])[0])

        def one_element(i: str) -> None:
            for lane in range(group):
                place = builder.index("add", builder.index("mul", i, group), lane)
                row = outer.view(result, builder.index("add", first, lane), (size,), size)
                outer.put(row, i, outer.item(found, place))

        builder.loop(0, size, one_element)

    builder.loop(0, count, one_group, step=group)
    return [outer.view(result, 0, aval.shape)]


EMITTERS[_in_lanes_p] = lambda compiler, eqn, args: compiler.loop_with(
    eqn.params["closed"].jaxpr, _emit, eqn, args
)
