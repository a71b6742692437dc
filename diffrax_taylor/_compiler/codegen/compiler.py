"""Emits a jaxpr as LLVM code."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params

from ..._jaxpr.interpreter import AnyJaxpr, is_rare, is_subroutine, opened
from ..._jaxpr.precision import own_arithmetic
from ..._jaxpr.primitives import IDENTITIES, operation
from ..llvm import arithmetic
from ..llvm.ir import NotNativeError, type_of
from .arrays import Value
from .control import Control

Emitter = Callable[["Compiler", JaxprEqn, list[Value]], Sequence[Value]]

# `emitters.py` fills this by operation. The package's own primitives add themselves.
EMITTERS: dict[str | Primitive, Emitter] = {}

_FUSING = IDENTITIES | {
    *"bitcast_convert_type concatenate convert_element_type pad select_n".split()
}
_MIN_OUTLINED = 200  # Equations of a loop's body that get a function of their own.
_MIN_SUBROUTINE = 100  # Equations. A shorter one is written out wherever it is called.


def _length(body: AnyJaxpr) -> int:
    """How many equations it has, with those inside its loops and branches."""
    return sum(1 + sum(map(_length, jaxprs_in_params(eqn.params))) for eqn in opened(body).eqns)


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
        with own_arithmetic():
            jaxpr = jax.make_jaxpr(function)(
                *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in args)
            )
        return self.run(jaxpr, args)

    def call(self, eqn: JaxprEqn, body: AnyJaxpr, args: list[Value]) -> Sequence[Value]:
        if not is_subroutine(eqn):
            return self.run(body, args)
        if _length(body) < _MIN_SUBROUTINE:
            outer, self.errors_as_nan = self.errors_as_nan, True
            results, self.errors_as_nan = self.run(body, args), outer
            return results

        inner = Compiler(self.builder, self.small)
        inner.errors_as_nan = True
        results = self.outlined(functools.partial(inner.run, body), args, eqn, opened(body))
        if is_rare(eqn):
            self.builder.rare.add(self.builder.functions[opened(body), self.lanes])
        return results

    def call_function(
        self,
        key: Hashable,
        define: Callable[[list[Value], list[Value]], None],
        args: Sequence[Value],
        eqn: JaxprEqn,
    ) -> list[Value]:
        """The results of `eqn`, from an LLVM function that is written once for each key.

        With None for a key the function serves this call alone, and sees the operands that are
        known. That is for long code, since LLVM's time grows faster than a function's length.
        """
        builder = self.builder
        avals: list[Any] = [var.aval for var in eqn.outvars]
        out = [self.fresh(aval.shape, aval.dtype) for aval in avals]
        passed = [key is not None or x.known is None for x in args] + [True] * len(out)
        values, key = [*args, *out], (object() if key is None else key, self.lanes)
        if key not in builder.functions:
            name = builder.functions[key] = builder.name("@function")
            given = [
                Value(x.shape, x.dtype, pointer=builder.name("%p")) if by_address else x
                for x, by_address in zip(values, passed, strict=True)
            ]
            signature = "".join(f", ptr {x.pointer}" for x in itertools.compress(given, passed))
            with builder.function(f"internal void {name}(ptr %scratch{signature})"):
                define(given[: len(args)], given[len(args) :])
                builder.do("ret void")
        pointers = "".join(f", ptr {self.memory(x)}" for x in itertools.compress(values, passed))
        builder.do(f"call void {builder.functions[key]}(ptr %scratch{pointers})")
        return out

    def outlined(
        self,
        emit: Callable[[list[Value]], Sequence[Value]],
        args: Sequence[Value],
        eqn: JaxprEqn,
        key: Hashable = None,
    ) -> list[Value]:
        """`emit(args)`, as a `call_function`."""

        def define(given: list[Value], out: list[Value]) -> None:
            slots = [self.builder.slot(self.memory(target)) for target in out]
            for target, slot, x in zip(out, slots, emit(given), strict=True):
                self.deliver(target, slot, x)

        return self.call_function(key, define, args, eqn)

    def loop_with(
        self, body: AnyJaxpr, emit: Emitter, eqn: JaxprEqn, args: list[Value]
    ) -> Sequence[Value]:
        """Emit a loop of the package's own. One with a long `body` gets a function to itself."""
        if len(opened(body).eqns) < _MIN_OUTLINED:
            return emit(self, eqn, args)
        inner = Compiler(self.builder, self.small)
        return self.outlined(functools.partial(emit, inner, eqn), args, eqn)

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

        def is_safe(x: Value) -> bool:
            if x.items is not None or (self.builder.owns(x.pointer) and x.pointer not in given):
                return True
            return any(arg.mutable and x.shares_memory(arg) for arg in args)

        return [x if is_safe(x) else self.detached(x) for x in results]

    def primitive(self, eqn: JaxprEqn, args: list[Value]) -> Sequence[Value]:
        op, avals = operation(eqn), [var.aval for var in eqn.outvars]
        if (emitter := EMITTERS.get(eqn.primitive) or EMITTERS.get(op)) is None:
            raise NotNativeError(f"it uses `{eqn.primitive.name}`", eqn.primitive.name)
        try:
            for aval in avals:
                type_of(getattr(aval, "dtype", aval))
        except NotNativeError as error:
            name = eqn.primitive.name
            raise NotNativeError(f"{error}, from `{name}`", dtype=error.dtype) from None
        # Only arithmetic and these can take an array that has not been worked out yet.
        args = (
            args if op in arithmetic.OPERATIONS or op in _FUSING else list(map(self.computed, args))
        )
        return emitter(self, eqn, args)
