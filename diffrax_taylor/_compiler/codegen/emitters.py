"""The table of how each primitive is compiled. One with no entry keeps a function in XLA."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..._jaxpr.checks import is_error_check
from ..._jaxpr.closures import ErrorsAsNan
from ..._jaxpr.indexing import COMBINES, MOVES, Shape, sources
from ..._jaxpr.precision import WIDE_EPSILON, epsilon_p, is_exact
from ..._jaxpr.primitives import ANNOTATIONS, IDENTITIES, PRIMITIVES, fold, operation
from ..llvm import arithmetic
from ..llvm.double_double import no_double_double_form
from . import lookups
from .arrays import BOOL, Value
from .compiler import EMITTERS, Compiler, Emitter
from .expansions import EXPANSIONS, ROUNDED
from .products import dot
from .sparse import sparse_dot

_Emitted = Sequence[Value]

_SMALL_IN_LOOPS = 16  # Elements. A loop may index a larger carry, which needs it in memory.
_MAX_PADDED = 1024  # Elements of an array that is mostly zeros, and is kept as a list of them.


def _result(eqn: JaxprEqn) -> tuple[Shape, np.dtype]:
    aval: Any = eqn.outvars[0].aval
    return aval.shape, aval.dtype


def _folding(emitter: Emitter) -> Emitter:
    """Emits nothing for a result that has no elements, or whose operands are all known."""

    def emit(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
        avals: list[Any] = [var.aval for var in eqn.outvars]
        if all(aval.size == 0 for aval in avals):
            return [Value(aval.shape, aval.dtype, []) for aval in avals]
        known: Any = [arg.known for arg in args]
        if len(avals) == 1 and all(value is not None for value in known):
            if (value := fold(operation(eqn), eqn.params, known, avals[0].shape)) is not None:
                value = value[0] if isinstance(value, list) else value  # A split into one part.
                if not compiler.builder.double_double or is_exact(operation(eqn), known, value):
                    return [compiler.known(np.broadcast_to(value, avals[0].shape), avals[0].dtype)]
        return emitter(compiler, eqn, args)

    return emit


def _inlined(function: Callable[..., Any]) -> Emitter:
    return lambda compiler, eqn, args: compiler.inline(
        functools.partial(function, **eqn.params), args
    )


def _in_float64_alone(emitter: Emitter) -> Emitter:
    def emit(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
        if compiler.builder.double_double:
            raise no_double_double_form(eqn.primitive.name)
        return emitter(compiler, eqn, args)

    return emit


def _epsilon(compiler: Compiler, eqn: JaxprEqn, _: list[Value]) -> _Emitted:
    dtype = eqn.params["dtype"]
    value = WIDE_EPSILON if compiler.builder.is_double_double(dtype) else np.finfo(dtype).eps
    return [compiler.known(value, dtype)]


def _arithmetic(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    op, dtype = operation(eqn), args[0].dtype
    params = {name: eqn.params[name] for name in ("rounding_method", "y") if name in eqn.params}

    def function(width: int, *items: str) -> str:
        # `pow` may have whole exponents.
        alike = (
            compiler.math(x.dtype, width).cast(item, dtype)
            for x, item in zip(args, items, strict=True)
        )
        return compiler.math(dtype, width)(op, *alike, **params)

    return [compiler.map(function, args, *_result(eqn))]


def _is_mostly_zero(compiler: Compiler, x: Value) -> bool:
    zero = compiler.item(compiler.known(0, x.dtype), 0)
    return isinstance(x.items, list) and 2 * x.items.count(zero) > x.size > compiler.small


def _end_to_end(compiler: Compiler, parts: list[Value], like: JaxprEqn) -> Value:
    """One array of these, of which any that has not been worked out is computed in its place."""
    result, start = compiler.fresh(*_result(like)), 0
    for x in parts:
        compiler.write(compiler.view(result, start, x.shape), x, overlap=True)
        start += x.size
    return result


def _concatenate(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    if eqn.params["dimension"] == 0 and any(x.deferred for x in args):
        return [_end_to_end(compiler, args, eqn)]
    return _rearranged(compiler, eqn, list(map(compiler.computed, args)))


def _pad(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    """The transpose of `y[i]` pads with zeros, which `_add` can skip if they are kept in a list."""
    (x, filler), (shape, dtype) = args, _result(eqn)
    widths = eqn.params["padding_config"]
    if x.deferred and len(widths) == 1 and min(widths[0]) >= 0 and not widths[0][2]:
        before, after = (Value((int(n),), dtype, [compiler.item(filler, 0)]) for n in widths[0][:2])
        return [_end_to_end(compiler, [before, x, after], eqn)]
    x = compiler.computed(x)
    few = 0 < x.size <= compiler.small < np.prod(shape) <= _MAX_PADDED
    if not (few and filler.known is not None and filler.known == 0):
        return _rearranged(compiler, eqn, [x, filler])
    items = [*compiler.items(x), compiler.item(filler, 0)]
    places = MOVES["pad"](eqn.params, np.arange(x.size).reshape(x.shape), np.array(x.size))
    return [Value(shape, dtype, [items[i] for i in places.ravel().tolist()])]


def _add(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    if eqn.primitive.name != "add_any" or not any(_is_mostly_zero(compiler, x) for x in args):
        return _arithmetic(compiler, eqn, args)
    shape, dtype = _result(eqn)
    zero, math = compiler.item(compiler.known(0, dtype), 0), compiler.math(dtype)
    pairs = zip(*map(compiler.items, args), strict=True)
    items = [a if b == zero else b if a == zero else math("add", a, b) for a, b in pairs]
    return [Value(shape, dtype, items)]


def _conversion(method: str) -> Emitter:
    def emit(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
        def function(width: int, item: str) -> str:
            return getattr(compiler.math(args[0].dtype, width), method)(item, _result(eqn)[1])

        return [compiler.map(function, args, *_result(eqn))]

    return emit


def _select(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    (which, *cases), (shape, dtype) = args, _result(eqn)
    whole = which.dtype == BOOL and which.is_splat and (compiler.lanes == 1 or which.uniform)
    if whole and cases[0].size > compiler.small and all(x.pointer for x in cases):
        # One of two arrays in memory is chosen by its address.
        test = compiler.builder.extract(compiler.item(which, 0), BOOL, compiler.lanes, 0)
        a, b = compiler.memory(cases[-1]), compiler.memory(cases[0])
        choice = compiler.builder.emit(f"select i1 {test}, ptr {a}, ptr {b}")
        return [Value(shape, dtype, pointer=compiler.builder.chosen(choice, a, b))]

    def function(width: int, index: str, result: str, *others: str) -> str:
        math = compiler.math(which.dtype, width)
        for number, case in enumerate(others, 1):
            chosen = index if which.dtype == BOOL else math("ge", index, math.number(number))
            result = compiler.math(dtype, width).select(chosen, case, result)
        return result

    return [compiler.map(function, args, shape, dtype)]


def _dot(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    shape, dtype = _result(eqn)
    if {arg.dtype for arg in args} == {dtype} and dtype != BOOL:
        return [dot(compiler, eqn.params, args[0], args[1], shape)]
    wide = np.dtype(np.int32) if dtype == BOOL else dtype

    def in_one_dtype(a: Any, b: Any) -> Any:
        return lax.dot_general(
            a.astype(wide), b.astype(wide), eqn.params["dimension_numbers"]
        ).astype(dtype)

    return compiler.inline(in_one_dtype, args)


def _sparse_dot(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    pattern, transposed = eqn.params["pattern"], eqn.params["transposed"]
    return [sparse_dot(compiler, pattern, transposed, args[0], args[1], _result(eqn)[0])]


def _by_index_map(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted | None:
    """None if the indices are not known."""
    op, shapes, known = operation(eqn), [arg.shape for arg in args], [arg.known for arg in args]
    if (maps := sources(op, eqn.params, shapes, _result(eqn)[0], known)) is None:
        return None
    if op in COMBINES:
        return [compiler.combine(COMBINES[op], args, maps[0])]
    return [compiler.take(args, rows[..., 0]) for rows in maps]


def _rearranged(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    if operation(eqn) == "broadcast_in_dim" and args[0].size == 1:
        return [Value(*_result(eqn), [compiler.item(args[0], 0)], uniform=args[0].uniform)]
    return _by_index_map(compiler, eqn, args) or _inlined(EXPANSIONS[operation(eqn)])(
        compiler, eqn, args
    )


def _read(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    mapped = None if args[0].apart else _by_index_map(compiler, eqn, args)
    return mapped or [lookups.read(compiler, operation(eqn), eqn.params, args, _result(eqn)[0])]


def _update(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    mapped = None if args[0].mutable or args[0].apart else _by_index_map(compiler, eqn, args)
    return mapped or [lookups.update(compiler, operation(eqn), eqn.params, args, compiler.active)]


def _empty(compiler: Compiler, eqn: JaxprEqn, _: list[Value]) -> _Emitted:
    return [dataclasses.replace(compiler.fresh(*_result(eqn)), unset=True, mutable=True)]


def _loop(method: Callable[..., _Emitted]) -> Emitter:
    def emit(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
        outer, compiler.small = compiler.small, min(compiler.small, _SMALL_IN_LOOPS)
        results = method(compiler, eqn.params, args)
        compiler.small = outer
        return results

    return emit


def _cond(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> _Emitted:
    if compiler.errors_as_nan and is_error_check(eqn):
        return compiler.inline(lambda *xs: ErrorsAsNan().primitive(eqn, list(xs)), args)
    return compiler.cond(eqn.params["branches"], args[0], args[1:])


def across_lanes(op: str) -> Emitter:
    """Combines all of an array, over the active lanes too."""

    def emit(compiler: Compiler, _: JaxprEqn, args: list[Value]) -> _Emitted:
        (x,), math = args, compiler.math(args[0].dtype)
        item = compiler.item(compiler.combine(op, [x], np.arange(x.size)), 0)
        if compiler.active is not None:
            item = math.select(compiler.active, item, compiler.neutral(op, x.dtype))
        across = compiler.builder.splat(math.across(op, item), x.dtype, compiler.lanes)
        return [Value((), x.dtype, [across], uniform=True)]

    return emit


def _by_its_own(statement: str) -> Emitter:
    """For a primitive that has a method which states it in JAX."""
    return lambda compiler, eqn, args: _inlined(getattr(eqn.primitive, statement))(
        compiler, eqn, args
    )


def _select_if_vmap(compiler: Compiler, _: JaxprEqn, args: list[Value]) -> _Emitted:
    return args[1:2] if compiler.lanes == 1 else compiler.inline(lax.select, args)


_REARRANGING = [
    x for x in (*MOVES, *COMBINES) if not PRIMITIVES[x].own and x not in lookups.UPDATES
]
_ON_ARRAYS: dict[str, Emitter] = {
    **{op: _inlined(function) for op, function in EXPANSIONS.items()},
    **{op: _in_float64_alone(_inlined(function)) for op, function in ROUNDED.items()},
    **dict.fromkeys(arithmetic.OPERATIONS, _arithmetic),
    **dict.fromkeys([*_REARRANGING, "iota"], _rearranged),
    **dict.fromkeys(lookups.READS, _read),
    **dict.fromkeys(lookups.UPDATES, _update),
    "add": _add,
    "concatenate": _concatenate,
    "pad": _pad,
    "bitcast_convert_type": _conversion("reinterpret"),
    "convert_element_type": _conversion("cast"),
    "dot_general": _dot,
    "select_n": _select,
    "sparse_product": _sparse_dot,
}

EMITTERS.update(
    {
        **{op: _folding(emitter) for op, emitter in _ON_ARRAYS.items()},
        **dict.fromkeys(
            [*IDENTITIES, *ANNOTATIONS, "optimization_barrier"], lambda _, __, args: args
        ),
        **dict.fromkeys(["empty", "empty2"], _empty),
        "call_hi_primitive": _by_its_own("to_lojax"),
        "cond": _cond,
        epsilon_p: _epsilon,
        "linear_solve": _by_its_own("impl"),
        "maybe_set": _by_its_own("impl"),
        "scan": _loop(Compiler.scan),
        "select_if_vmap": _select_if_vmap,
        "unvmap_all": across_lanes("and"),
        "unvmap_any": across_lanes("or"),
        "unvmap_max": across_lanes("max"),
        "while": _loop(Compiler.while_loop),
    }
)
