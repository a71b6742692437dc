"""The native recurrence: a primitive, its JVP, and its tables."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad

from ..._compiler.codegen.arrays import INT64, Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.llvm.ir import Index
from ..._graph.lowering.linearised import Recurrence, marked
from ..._graph.outputs import SERIES, Outputs
from ..._graph.program import Program
from ..engine import Engine, Point, Tables
from .orders import SMALL, SMALL_IF_SCALAR, loop_over_orders
from .sums import Sums

_OUTPUTS = len(Outputs._fields)
_MAX_IN_REGISTERS = 16  # Numbers of a state. A larger one is read back from its table.


@dataclasses.dataclass(frozen=True, eq=False)
class _NativeRecurrence:
    """A field's recurrence, or that of its tangents, which carries several copies of (t, y)."""

    recurrence: Recurrence
    rows: int
    scalar: bool
    states: tuple[int, ...] = (1,)  # Where each copy of y is among the inputs; t comes before it.

    def outputs(self) -> list[jax.core.ShapedArray]:
        avals: list[Any] = self.recurrence.first.out_avals[: self.recurrence.outputs]
        rows = [(self.rows + 1,), *[(self.rows,)] * (SERIES - 1), *[()] * (_OUTPUTS - SERIES)]
        rows *= len(self.states)
        return [
            jax.core.ShapedArray(r + x.shape, x.dtype) for r, x in zip(rows, avals, strict=True)
        ]


_recurrence_p = Primitive("taylor_recurrence")
_recurrence_p.multiple_results = True
_recurrence_p.def_abstract_eval(lambda *_, expansion: expansion.outputs())


def engine(program: Program, rows: int, scalar: bool) -> Engine:
    """An engine whose traces can be compiled by this package only, not run by JAX."""

    @functools.cache
    def expansion(inputs: tuple[jax.ShapeDtypeStruct, ...]) -> _NativeRecurrence:
        return _NativeRecurrence(Recurrence.of(program, inputs, inputs[:2]), rows, scalar)

    def expand(point: Point, scale: Any, top: Any, missing: float) -> Tables:
        inputs = point.inputs()
        which = expansion(tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs))
        scalars = scale, jnp.int32(top), jnp.asarray(missing, scale.dtype)
        return Outputs(*_recurrence_p.bind(*scalars, *inputs, expansion=which))

    return Engine(
        expand,
        lambda point: expand(point, jnp.ones_like(point.t), 1, 0).y[1],
        False,
    )


@functools.lru_cache(16)
def _tangent(base: _NativeRecurrence, varied: tuple[bool, ...]) -> _NativeRecurrence:
    states = [len(varied) + sum(varied[:i]) for i in base.states]
    recurrence = base.recurrence.tangent(varied, [True] * base.recurrence.series)
    return _NativeRecurrence(recurrence, base.rows, base.scalar, (*base.states, *states))


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, expansion: _NativeRecurrence) -> Any:
    series = {i - j for i in expansion.states for j in (0, 1)}
    varied = tuple(i in series or not isinstance(x, ad.Zero) for i, x in enumerate(tangents[3:]))
    extra = map(ad.instantiate_zeros, marked(tangents[3:], varied))
    results = _recurrence_p.bind(*primals, *extra, expansion=_tangent(expansion, varied))
    return results[: len(results) // 2], results[len(results) // 2 :]


ad.primitive_jvps[_recurrence_p] = _jvp


def _body(
    compiler: Compiler, expansion: _NativeRecurrence, args: Sequence[Value], out: Sequence[Value]
) -> None:
    builder, recurrence = compiler.builder, expansion.recurrence
    dtype, inputs = args[0].dtype, args[3:]
    math, whole = compiler.math(dtype), compiler.math(args[1].dtype)
    scale, top, missing = (compiler.item(x, 0) for x in args[:3])
    top = whole("clamp", whole.number(1), top, whole.number(expansion.rows))
    stop = compiler.math(whole.dtype, 1).cast(whole.across("max", top), INT64)
    top = whole.cast(top, dtype)

    def scalar(item: str) -> Value:
        return Value((), dtype, [item])

    def row(table: Value, k: Index) -> Value:
        return compiler.view(table, k, table.shape[1:], table.shape[1])

    copies = [out[i : i + _OUTPUTS] for i in range(0, len(out), _OUTPUTS)]
    results = [compiler.computed(x) for x in compiler.run(recurrence.first, inputs)]
    kept, current = results[len(out) :], []
    for i, (state, (y, *others)) in enumerate(zip(expansion.states, copies, strict=True)):
        slope, *watched = results[i * _OUTPUTS : (i + 1) * _OUTPUTS]
        first = compiler.map(
            lambda width, a, b: compiler.math(dtype, width)("mul", a, b),
            [slope, scalar(scale)],
            slope.shape,
            dtype,
        )
        targets = [row(y, 0), row(y, 1), *(row(x, 0) for x in others[: SERIES - 1])]
        targets += others[SERIES - 1 :]
        for target, value in zip(targets, (inputs[state], first, *watched), strict=True):
            compiler.write(target, value)
        current.append(first)
    sums = Sums(compiler, recurrence, expansion.rows)
    size = current[0].size
    in_registers = size <= min(compiler.small, _MAX_IN_REGISTERS)

    def numbers(states: Sequence[Value]) -> list[Value]:
        return [scalar(item) for state in states for item in compiler.items(state)]

    def order(k: str, carry: list[Value], totals: list[Value]) -> tuple[list[Value], list[Value]]:
        number = builder.splat(compiler.math(INT64, 1).cast(k, dtype), dtype, compiler.lanes)
        zero, one, following = math.number(0), math.number(1), builder.index("add", k, 1)
        gain = math("div", scale, math("add", number, one))
        if compiler.lanes > 1:  # A lane may have fewer orders than the others.
            gain = math.select(math("lt", number, top), gain, zero)
        series = []
        for i, tables in enumerate(copies):
            series.append(scalar(zero if i else math.select(math("eq", number, one), scale, zero)))
            held = Value(
                (size,), dtype, [compiler.item(x, 0) for x in carry[i * size : (i + 1) * size]]
            )
            series.append(held if in_registers else row(tables[0], k))
        scalars = Value((), dtype, [number], uniform=True), scalar(gain), scalar(missing)
        results = compiler.run(recurrence.later, [*scalars, *series, *kept, *totals])
        for i, tables in enumerate(copies):
            for table, place, value in zip(
                tables, (following, *[k] * (SERIES - 1)), results[i * _OUTPUTS :], strict=False
            ):
                compiler.write(row(table, place), value)
        states = results[: len(out) : _OUTPUTS] if in_registers else []
        return numbers(states), results[len(out) :]

    loop_over_orders(compiler, sums, stop, numbers(current if in_registers else []), order)
    unused = builder.index("sub", expansion.rows, stop)
    for tables in copies:
        for table, place in zip(tables, (builder.index("add", stop, 1), stop, stop), strict=False):
            if table.size:
                length = builder.index("mul", unused, table.shape[1] * builder.size_of(dtype))
                builder.clear(compiler.memory(row(table, place)), length)


def _emit(compiler: Compiler, eqn: JaxprEqn, args: Sequence[Value]) -> list[Value]:
    """Call the recurrence, which is one function however many times a kernel expands."""
    expansion: _NativeRecurrence = eqn.params["expansion"]

    def define(given: list[Value], out: list[Value]) -> None:
        inner = Compiler(compiler.builder, SMALL_IF_SCALAR if expansion.scalar else SMALL)
        inner.errors_as_nan = True
        _body(inner, expansion, given, out)

    return compiler.call_function(expansion, define, args, eqn)


EMITTERS[_recurrence_p] = _emit
