"""Emits a jaxpr as LLVM code."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from .._jaxpr.closures import ErrorsAsNan, is_error_check
from .._jaxpr.indexing import COMBINES, Params, sources
from .._jaxpr.kinds import ANNOTATIONS, IDENTITIES, fold
from . import arithmetic, lookups
from .arrays import BOOL, Value
from .control import Control
from .expansions import EXPANSIONS
from .ir import NotNativeError, type_of
from .products import dot

# Primitives that bring their own code: `emitter(compiler, args, output types, **params)`.
EMITTERS: dict[str, Callable[..., list[Value]]] = {}

_SMALL_IN_LOOPS = 16  # Elements. A loop may index a larger carry, which needs it in memory.
_ACROSS_LANES = {"unvmap_all": "and", "unvmap_any": "or", "unvmap_max": "max"}


class Compiler(Control):
    errors_as_nan = False  # A failed `equinox.error_if` gives NaN. Otherwise it cannot be compiled.

    def constant(self, value: Any, aval: ShapedArray) -> Value:
        if isinstance(value, jax.core.Tracer):
            raise NotNativeError("an inner function closes over a traced value")
        return self.known(np.asarray(value), aval.dtype)

    def shared(self, value: Value) -> Value:
        return self.computed(value)

    def inline(self, function: Callable[..., Any], args: Sequence[Value]) -> list[Value]:
        """The flattened results of a JAX function."""
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            jaxpr = jax.make_jaxpr(function)(
                *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in args)
            )
        return self.run(jaxpr, args)

    def equation(self, eqn: JaxprEqn, args: list[Value], last: Sequence[bool]) -> Sequence[Value]:
        """An array is changed in place only by its last user, so the others may keep no view."""
        lent = [x.mutable and not final for x, final in zip(args, last, strict=True)]
        args = [
            dataclasses.replace(x, mutable=False) if loan else x
            for x, loan in zip(args, lent, strict=True)
        ]
        try:
            results = super().equation(eqn, args, last)
        except NotNativeError as error:
            error.tracebacks.append(eqn.source_info.traceback)
            raise
        if not any(lent):
            return results
        given = {x.pointer for x in args}
        return [
            x
            if x.items is not None or (self.builder.owns(x.pointer) and x.pointer not in given)
            else self.detached(x)
            for x in results
        ]

    def primitive(self, eqn: JaxprEqn, args: list[Value]) -> Sequence[Value]:
        op, params = eqn.primitive.name, eqn.params
        avals: list[Any] = [var.aval for var in eqn.outvars]
        for aval in avals:
            type_of(aval.dtype)
        if op not in arithmetic.SUPPORTED:
            args = [self.computed(x) for x in args]
        if op in IDENTITIES or op in ANNOTATIONS:
            return args
        if op in EMITTERS:
            return EMITTERS[op](self, args, avals, **params)
        if op in ("scan", "while"):
            outer, self.small = self.small, min(self.small, _SMALL_IN_LOOPS)
            results = (self.scan if op == "scan" else self.while_loop)(params, args)
            self.small = outer
            return results
        if self.errors_as_nan and is_error_check(eqn):
            return self.inline(lambda *xs: ErrorsAsNan().primitive(eqn, list(xs)), args)
        if op == "cond":
            return self.cond(params["branches"], args[0], args[1:])
        if op in ("linear_solve", "maybe_set"):  # Lineax and Equinox state these in JAX.
            return self.inline(functools.partial(eqn.primitive.impl, **params), args)
        if op == "select_if_vmap" and self.lanes == 1:
            return args[1:2]
        if op == "call_hi_primitive":
            return self.inline(functools.partial(eqn.primitive.to_lojax, **params), args)
        if (results := self._on_arrays(op, params, args, avals)) is not None:
            return results
        if op in EXPANSIONS:
            return self.inline(functools.partial(EXPANSIONS[op], **params), args)
        raise NotNativeError(f"it uses `{op}`")

    def _on_arrays(
        self, op: str, params: Params, args: Sequence[Value], avals: Sequence[ShapedArray]
    ) -> list[Value] | None:
        shape, dtype = avals[0].shape, avals[0].dtype
        if op in ("empty", "empty2"):
            return [dataclasses.replace(self.fresh(shape, dtype), unset=True, mutable=True)]
        if all(aval.size == 0 for aval in avals):
            return [Value(aval.shape, aval.dtype, []) for aval in avals]
        known: Any = [arg.known for arg in args]
        if len(avals) == 1 and all(value is not None for value in known):
            if (value := fold(op, params, known, shape)) is not None:
                value = value[0] if isinstance(value, list) else value  # A split into one part.
                return [self.known(np.broadcast_to(value, shape), dtype)]
        if op in _ACROSS_LANES:
            return [self._across_lanes(_ACROSS_LANES[op], args[0])]
        if op == "select_n" and (chosen := self._select_whole(*args)):
            return [chosen]
        if op in arithmetic.SUPPORTED:
            return [self.map(self._elementwise(op, params, args, dtype), args, shape, dtype)]
        if op == "dot_general" and {arg.dtype for arg in args} == {dtype}:
            return [dot(self, params, args[0], args[1], shape)]
        if op == "broadcast_in_dim" and args[0].size == 1:
            return [Value(shape, dtype, [self.item(args[0], 0)], uniform=args[0].uniform)]
        maps = None
        if not (op in lookups.UPDATES and args[0].mutable) and not (args and args[0].apart):
            maps = sources(op, params, [arg.shape for arg in args], shape, known)
        if maps is not None and op in COMBINES:
            return [self.combine(COMBINES[op], args, maps[0])]
        if maps is not None:
            return [self.take(args, rows[..., 0]) for rows in maps]
        if op in lookups.READS:
            return [lookups.read(self, op, params, args, shape)]
        if op in lookups.UPDATES:
            return [lookups.update(self, op, params, args, self.active)]
        if args and args[0].apart:
            return self._on_arrays(op, params, [self.stored(args[0]), *args[1:]], avals)
        return None

    def _across_lanes(self, op: str, x: Value) -> Value:
        """Combine all of `x`, over the active lanes too."""
        math = self.math(x.dtype)
        item = self.item(self.combine(op, [x], np.arange(x.size)), 0)
        if self.active is not None:
            item = math.select(self.active, item, self.neutral(op, x.dtype))
        across = self.builder.splat(math.across(op, item), x.dtype, self.lanes)
        return Value((), x.dtype, [across], uniform=True)

    def _select_whole(self, which: Value, *cases: Value) -> Value | None:
        """One of two arrays in memory, by its address."""
        whole = which.dtype == BOOL and which.is_splat and (self.lanes == 1 or which.uniform)
        if not whole or cases[0].size <= self.small or any(x.pointer is None for x in cases):
            return None
        test = self.builder.extract(self.item(which, 0), BOOL, self.lanes, 0)
        no, yes = (x.pointer for x in cases)
        pointer = self.builder.emit(f"select i1 {test}, ptr {yes}, ptr {no}")
        return Value(cases[0].shape, cases[0].dtype, pointer=pointer)

    def _elementwise(
        self, op: str, params: Params, args: Sequence[Value], dtype: np.dtype
    ) -> Callable[..., str]:
        def function(width: int, *items: str) -> str:
            first = self.math(args[0].dtype, width)
            if op == "convert_element_type":
                return first.cast(items[0], dtype)
            if op == "bitcast_convert_type":
                return first.reinterpret(items[0], dtype)
            if op == "select_n":
                result = items[1]
                for number, case in enumerate(items[2:], 1):
                    chosen = first("eq", items[0], first.number(number))
                    result = self.math(dtype, width).select(chosen, case, result)
                return result
            pairs = zip(args, items, strict=True)
            items = tuple(self.math(x.dtype, width).cast(item, first.dtype) for x, item in pairs)
            return first(op, *items, params=params)

        return function
