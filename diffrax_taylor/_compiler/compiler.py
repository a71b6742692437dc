"""Emits a jaxpr as LLVM code."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive

from .._jaxpr.primitives import IDENTITIES, operation
from . import arithmetic
from .arrays import Value
from .control import Control
from .ir import NotNativeError, type_of

Emitter = Callable[["Compiler", JaxprEqn, list[Value]], Sequence[Value]]

# `emitters.py` fills this by operation. The package's own primitives add themselves.
EMITTERS: dict[str | Primitive, Emitter] = {}

_FUSING = IDENTITIES | {"bitcast_convert_type", "convert_element_type", "select_n"}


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
        op, avals = operation(eqn), [var.aval for var in eqn.outvars]
        if (emitter := EMITTERS.get(eqn.primitive) or EMITTERS.get(op)) is None:
            raise NotNativeError(f"it uses `{eqn.primitive.name}`", eqn.primitive.name)
        for aval in avals:
            type_of(getattr(aval, "dtype", aval))
        # Only arithmetic can take an array that has not been worked out yet.
        args = (
            args if op in arithmetic.OPERATIONS or op in _FUSING else list(map(self.computed, args))
        )
        return emitter(self, eqn, args)
