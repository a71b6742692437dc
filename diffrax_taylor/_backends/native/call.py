"""A JAX primitive that runs a function as one native kernel, under `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._graph.nodes import is_inexact
from ..._graph.program import Program, partial_jvp
from ..engine import Engine
from . import handler, machine, recurrence
from .ir import NotNativeError

# Up to this many perturbed numbers, a derivative is a Jacobian from the tangent kernel, with
# one direction to a lane. Beyond that, XLA differentiates the portable form.
_MAX_DIRECTIONS = 32
_MAX_DIRECTIONS_WITHOUT_LANES = 4
_MAX_LANED_OPERAND = 1 << 14


class Target(NamedTuple):
    """The recurrence that a kernel expands with, and the engine that stands in for it."""

    program: Program
    rows: int
    scalar: bool
    small: bool  # Several copies fit side by side, one to a lane.
    portable: Callable[[bool], Engine]
    required: bool


@dataclasses.dataclass(eq=False)
class _Kernel:
    target: Target
    function: Callable[..., Sequence[Any]]  # Of an engine and flat arrays.
    avals: Sequence[jax.ShapeDtypeStruct]

    def __post_init__(self) -> None:
        engine = recurrence.engine(*self.target[:3])
        self.jaxpr: Any = jax.make_jaxpr(functools.partial(self.function, engine))(*self.avals)
        self.source = functools.cache(functools.partial(handler.generate, self.jaxpr))
        self.tangent = functools.cache(self._tangent)
        self.source(None, 1)  # Whatever cannot be compiled is found now.

    def __repr__(self) -> str:
        return "kernel"

    def portable(self, reversible: bool, batched: Any, *args: Any) -> Sequence[Any]:
        function = functools.partial(self.function, self.target.portable(reversible))
        return _mapped(function, batched)(*args)

    def _tangent(self, varied: tuple[bool, ...]) -> "_Kernel | None":
        """The kernel of the results and their tangents along one flat direction."""
        moving = [x for x, moves in zip(self.avals, varied, strict=True) if moves]
        ends = np.cumsum([x.size for x in moving])
        limit = _MAX_DIRECTIONS if self.target.small else _MAX_DIRECTIONS_WITHOUT_LANES
        if not 0 < ends[-1] <= limit:
            return None

        def function(engine: Engine, direction: Any, *args: Any) -> list[Any]:
            tangents = [
                direction[end - x.size : end].reshape(x.shape).astype(x.dtype)
                for x, end in zip(moving, ends, strict=True)
            ]
            out, d_out = partial_jvp(lambda xs: self.function(engine, *xs), args, varied, tangents)
            return [*out, *d_out]

        dtype = np.result_type(*(x.dtype for x in moving))
        try:
            return _Kernel(
                self.target, function, [jax.ShapeDtypeStruct((ends[-1],), dtype), *self.avals]
            )
        except NotNativeError:
            return None


def _mapped(function: Callable[..., Any], batched: Sequence[bool] | None) -> Callable[..., Any]:
    if batched is None:
        return function
    return jax.vmap(function, tuple(0 if moves else None for moves in batched))


# `batched` is None, or marks the operands that have a leading batch axis.
_call_p = Primitive("taylor_kernel")
_call_p.multiple_results = True


def run(target: Target, function: Callable[..., Any], args: Sequence[Any]) -> Any:
    """`function(engine, *args)`, natively. Raises `NotNativeError` if that cannot be."""
    leaves, tree = jax.tree.flatten(tuple(args))
    leaves = [jnp.asarray(x) for x in leaves]
    passed = [x for x in leaves if x.size]
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    results = []

    def flat(engine: Engine, *given: Any) -> list[Any]:
        out = function(engine, *tree.unflatten(_with_empty(types, given)))
        results[:] = [jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), out)]
        return [x for x in jax.tree.leaves(out) if x.size]

    kernel = _Kernel(target, flat, [x for x in types if x.size])
    out_types, out_tree = jax.tree.flatten(results[0])
    return out_tree.unflatten(
        _with_empty(out_types, _call_p.bind(*passed, kernel=kernel, batched=None))
    )


def _with_empty(types: Sequence[Any], given: Sequence[Any]) -> list[Any]:
    """Arrays without elements never cross into the kernel. Put them back."""
    rest = iter(given)
    return [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in types]


def _batch_shape(args: Sequence[Any], batched: Sequence[bool] | None) -> tuple[int, ...]:
    return () if batched is None else args[batched.index(True)].shape[:1]


@_call_p.def_abstract_eval
def _abstract(*args: Any, kernel: _Kernel, batched: Any) -> list[Any]:
    batch = _batch_shape(args, batched)
    return [jax.core.ShapedArray(batch + x.shape, x.dtype) for x in kernel.jaxpr.out_avals]


@_call_p.def_impl
def _eager(*args: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call_p.bind, **params))(*args)


def _lanes(kernel: _Kernel, batch: int) -> int:
    if not kernel.target.small or max(x.size for x in kernel.avals) > _MAX_LANED_OPERAND:
        return 1
    widest = machine.vector_bytes() // kernel.jaxpr.out_avals[0].dtype.itemsize
    return min(widest, 1 << (batch - 1).bit_length())


def _native(*args: Any, kernel: _Kernel, batched: Any) -> Sequence[Any]:
    batch, avals = _batch_shape(args, batched), kernel.jaxpr.out_avals
    lanes = _lanes(kernel, *batch) if batch else 1
    try:
        source = kernel.source(batched, lanes)
    except NotNativeError:
        source, lanes = kernel.source(batched, 1), 1

    def stored(x: Any) -> jax.ShapeDtypeStruct:
        if handler.keeps_lanes(x, lanes):
            return jax.ShapeDtypeStruct((-(-batch[0] // lanes), *x.shape, lanes), x.dtype)
        return jax.ShapeDtypeStruct(batch + x.shape, x.dtype)

    scratch = [jax.ShapeDtypeStruct((source.scratch,), np.uint8)] if source.scratch else []
    results = jax.ffi.ffi_call(machine.register(source.text), [*map(stored, avals), *scratch])(
        *args
    )
    return [
        jnp.moveaxis(x, -1, 1).reshape(-1, *aval.shape)[: batch[0]]
        if handler.keeps_lanes(aval, lanes)
        else x
        for x, aval in zip(results, avals, strict=False)
    ]


def _elsewhere(*args: Any, kernel: _Kernel, batched: Any) -> Sequence[Any]:
    if kernel.target.required:
        raise NotImplementedError('backend="llvm" runs on the CPU only. Use backend="auto".')
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return kernel.portable(False, batched, *args)


mlir.register_lowering(_call_p, mlir.lower_fun(_elsewhere, multiple_results=True))
mlir.register_lowering(_call_p, mlir.lower_fun(_native, multiple_results=True), platform="cpu")


def _vmap(args: Sequence[Any], axes: Sequence[Any], *, kernel: _Kernel, batched: Any) -> Any:
    outer = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    args = [
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes, strict=True)
    ]
    marks = tuple(axis is not None for axis in axes)
    if batched is None:
        results = _call_p.bind(*args, kernel=kernel, batched=marks)
        return results, [0] * len(results)
    # Nested maps become one long batch.
    first = batched.index(True)
    inner = args[first].shape[marks[first]]

    def merge(x: Any, aval: Any, has_outer: bool, has_inner: bool) -> Any:
        if not (has_outer or has_inner):
            return x
        x = x.reshape(outer if has_outer else 1, inner if has_inner else 1, *aval.shape)
        return jnp.broadcast_to(x, (outer, inner, *aval.shape)).reshape(outer * inner, *aval.shape)

    merged = map(merge, args, kernel.avals, marks, batched)
    either = tuple(a or b for a, b in zip(marks, batched, strict=True))
    results = _call_p.bind(*merged, kernel=kernel, batched=either)
    return [x.reshape(outer, inner, *x.shape[1:]) for x in results], [0] * len(results)


batching.primitive_batchers[_call_p] = _vmap


def _jvp(args: Sequence[Any], tangents: Sequence[Any], *, kernel: _Kernel, batched: Any) -> Any:
    varied = tuple(
        is_inexact(x.dtype) and not isinstance(d, ad.Zero)
        for x, d in zip(args, tangents, strict=True)
    )
    moving = [d for d, moves in zip(tangents, varied, strict=True) if moves]
    tangent = kernel.tangent(varied)
    if tangent is None:
        return partial_jvp(
            lambda xs: list(kernel.portable(True, batched, *xs)), args, varied, moving
        )

    def through_jacobian(*flat: Any) -> Any:
        (count,), dtype = tangent.avals[0].shape, tangent.avals[0].dtype
        direction = jnp.concatenate([d.ravel().astype(dtype) for d in flat[len(args) :]])
        columns = _call_p.bind(
            np.eye(count, dtype=dtype),
            *flat[: len(args)],
            kernel=tangent,
            batched=(True, *[False] * len(args)),
        )
        half = len(columns) // 2
        d_out = [
            jnp.sum(x * direction.astype(x.dtype).reshape(count, *[1] * (x.ndim - 1)), 0)
            for x in columns[half:]
        ]
        return [x[0] for x in columns[:half]], d_out

    marks = batched and [*batched, *(b for b, moves in zip(batched, varied, strict=True) if moves)]
    return _mapped(through_jacobian, marks)(*args, *moving)


ad.primitive_jvps[_call_p] = _jvp
