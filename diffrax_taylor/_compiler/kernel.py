"""A JAX primitive that runs a function as one native kernel, under `jit`, `vmap` and `grad`."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .._jaxpr.checks import prints
from .._jaxpr.interpreter import partial_jvp
from .._jaxpr.precision import own_arithmetic
from .._jaxpr.rewriting.complexes import Pair, Realifier, split
from . import handler, machine, threads
from .codegen.arrays import Value
from .codegen.compiler import EMITTERS, Compiler
from .llvm.ir import NotNativeError

# Up to this many perturbed numbers, a derivative is a Jacobian from the tangent kernel, with
# one direction to a lane. Beyond that, XLA differentiates the portable form.
_MAX_DIRECTIONS = 32
_MAX_DIRECTIONS_WITHOUT_LANES = 4
# Elements. An operand is copied into lanes, which a short call cannot afford for a large one.
_MAX_LANED_OPERAND = 1 << 14

Batched = tuple[bool, ...] | None  # None, or marks the operands that have a leading batch axis.


class Form(enum.Enum):
    """What a kernel's function is being traced for."""

    NATIVE = enum.auto()  # For this compiler.
    PORTABLE = enum.auto()  # For XLA, off the CPU.
    REVERSIBLE = enum.auto()  # For XLA to differentiate, so loops need fixed lengths.


class Options(NamedTuple):
    small: bool  # Several copies of the work fit side by side, one to a lane.
    required: bool  # The portable form may not stand in.
    long: bool = False  # A call is long enough to pay for waking threads.
    # It computes in double-double. Each float64 array that goes in or comes out then has a last
    # axis for the two parts, which the kernel's function does not see.
    double_double: bool = False
    errors_as_nan: bool = False  # A failed `equinox.error_if` gives NaN, which needs no Python.

    def parts(self, x: Any) -> tuple[int, ...]:
        return (2,) if self.double_double and x.dtype == np.float64 else ()

    def inside(self, x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape[: len(x.shape) - len(self.parts(x))], x.dtype)

    def outside(self, x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape + self.parts(x), x.dtype)


class InPlace(NamedTuple):
    """Arrays that a kernel uses where they lie, however large, at rows of its own choosing.

    They are real, and never differentiated. The kernel's function gets one of these with arrays in
    all three parts as its first argument, and returns `unset` and `updated` as its first results.
    """

    unset: Any = ()  # Given as shapes. What the kernel does not write holds anything at all.
    updated: Any = ()
    read: Any = ()

    def allocated(self) -> "InPlace":
        return self._replace(unset=jax.tree.map(lambda x: lax.empty(x.shape, x.dtype), self.unset))


@dataclasses.dataclass(eq=False)
class _Kernel:
    options: Options
    function: Callable[..., Sequence[Array]]  # Of a `Form` and flat arrays.
    avals: Sequence[jax.ShapeDtypeStruct]
    sharing: handler.Sharing = handler.Sharing()

    def __post_init__(self) -> None:
        function = functools.partial(self.function, Form.NATIVE)
        traced = jax.make_jaxpr(function)(*map(self.options.inside, self.avals))
        if prints(traced):
            raise NotNativeError("it prints or calls Python at every step")
        self.jaxpr: Any = Realifier().rewritten(traced)
        modes = self.options.double_double, self.options.errors_as_nan
        self.source = functools.cache(
            functools.partial(handler.generate, self.jaxpr, self.sharing, *modes)
        )
        self.tangent = functools.cache(self._tangent)
        self.source(None)  # Whatever cannot be compiled is found now.

    def __repr__(self) -> str:
        return "kernel"

    def in_xla(self, form: Form, batched: Batched, *args: Array) -> Sequence[Array]:
        unset = InPlace(list(self.avals[: self.sharing.unset])).allocated().unset
        return _mapped(functools.partial(self.function, form, *unset), batched)(*args)

    def _tangent(self, varied: tuple[bool, ...]) -> "_Kernel | None":
        """The kernel of the results and their tangents along one flat direction."""
        moving = [x for x, moves in zip(self.avals, varied, strict=True) if moves]
        ends = np.cumsum([x.size for x in moving])
        limit = _MAX_DIRECTIONS if self.options.small else _MAX_DIRECTIONS_WITHOUT_LANES
        if not 0 < ends[-1] <= limit:
            return None

        def function(form: Form, direction: Array, *args: Array) -> list[Array]:
            tangents = [
                direction[end - x.size : end].reshape(x.shape).astype(x.dtype)
                for x, end in zip(moving, ends, strict=True)
            ]
            out, d_out = partial_jvp(lambda xs: self.function(form, *xs), args, varied, tangents)
            return [*out, *d_out]

        dtype = np.result_type(*(x.dtype for x in moving))
        try:
            return _Kernel(
                self.options, function, [jax.ShapeDtypeStruct((ends[-1],), dtype), *self.avals]
            )
        except NotNativeError:
            return None


def _mapped(function: Callable[..., Any], batched: Sequence[bool] | None) -> Callable[..., Any]:
    if batched is None:
        return function
    return jax.vmap(function, tuple(0 if moves else None for moves in batched))


_call_p = Primitive("native_kernel")
_call_p.multiple_results = True


def _inlined(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    """A kernel that is called inside another is compiled in its place."""
    kernel: _Kernel = eqn.params["kernel"]
    if eqn.params["batched"] or any(kernel.sharing):
        raise NotNativeError("it has a whole solve inside it")
    return compiler.run(kernel.jaxpr, args)


EMITTERS[_call_p] = _inlined


def run(function: Callable[..., Any], args: Sequence[Any], options: Options) -> Any:
    """`function(form, *args)` on pytrees, natively. Raises `NotNativeError` if that cannot be.

    `function` may close over no traced value.
    """
    parts = args[0] if args and isinstance(args[0], InPlace) else InPlace()
    sharing = handler.Sharing(*(sum(x.size > 0 for x in jax.tree.leaves(p)) for p in parts))
    leaves, tree = jax.tree.flatten(jax.tree.map(_as_operand, tuple(args)))
    passed = [x for x in leaves if x.size][sharing.unset :]
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    results = []

    def flat(form: Form, *given: Array) -> list[Array]:
        with own_arithmetic():
            out = _in_pairs(
                function(
                    form,
                    *_from_pairs(tree.unflatten(_with_empty([*map(options.inside, types)], given))),
                )
            )
        results[:] = [jax.tree.map(options.outside, out)]
        return [x for x in jax.tree.leaves(out) if x.size]

    kernel = _Kernel(options, flat, [x for x in types if x.size], sharing)
    out_types, out_tree = jax.tree.flatten(results[0])
    out = _call_p.bind(*passed, kernel=kernel, batched=None)
    return _from_pairs(out_tree.unflatten(_with_empty(out_types, out)))


def uninitialised(like: jax.ShapeDtypeStruct, beside: Array) -> Array:
    """Memory that XLA does not fill, one array for each that `vmap` has of the one `beside` it."""
    arrays = InPlace([like], read=[beside])
    try:
        return run(lambda _, x: [x.unset], [arrays], Options(False, False))[0][0]
    except NotNativeError:
        return arrays.allocated().unset[0]


def _as_operand(x: Any) -> Any:
    return x if isinstance(x, jax.ShapeDtypeStruct) else split(jnp.asarray(x))


def _in_pairs(tree: PyTree) -> Any:
    """Complex arrays cross into the kernel and out of it as their two parts."""
    return jax.tree.map(split, tree)


def _from_pairs(tree: PyTree) -> Any:
    return jax.tree.map(Realifier().whole, tree, is_leaf=lambda x: isinstance(x, Pair))


def _with_empty(types: Sequence[Any], given: Sequence[Array]) -> list[Array]:
    """Arrays without elements never cross into the kernel. Put them back."""
    rest = iter(given)
    return [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in types]


def _batch_shape(args: Sequence[Any], batched: Batched) -> tuple[int, ...]:
    return () if batched is None else args[batched.index(True)].shape[:1]


@_call_p.def_abstract_eval
def _abstract(*args: Any, kernel: _Kernel, batched: Batched) -> list[jax.core.ShapedArray]:
    batch = _batch_shape(args, batched)
    results = map(kernel.options.outside, kernel.jaxpr.out_avals)
    return [jax.core.ShapedArray(batch + x.shape, x.dtype) for x in results]


@_call_p.def_impl
def _eager(*args: Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call_p.bind, **params))(*args)


def _batch(kernel: _Kernel, batched: tuple[bool, ...], count: int) -> handler.Batch:
    options, lanes = kernel.options, 1
    if options.small and (options.long or max(x.size for x in kernel.avals) <= _MAX_LANED_OPERAND):
        floats = [x.dtype.itemsize for x in kernel.jaxpr.out_avals if x.dtype.kind == "f"]
        widest = machine.host().vector_bytes // max(floats, default=8)
        lanes = min(widest, 1 << (count - 1).bit_length())
    workers = min(threads.available(), -(-count // lanes)) if options.long else 1
    return handler.Batch(batched, lanes, workers)


def _native(*args: Array, kernel: _Kernel, batched: Batched) -> Sequence[Array]:
    shape, avals = _batch_shape(args, batched), kernel.jaxpr.out_avals
    if shape == (0,):
        return [jnp.zeros(shape + x.shape + kernel.options.parts(x), x.dtype) for x in avals]
    batch = _batch(kernel, batched, *shape) if batched else None
    source, lanes = kernel.source(batch), batch.lanes if batch else 1

    sharing = kernel.sharing
    laned = [i >= sharing.written and handler.keeps_lanes(x, lanes) for i, x in enumerate(avals)]

    def stored(x: jax.core.ShapedArray, in_lanes: bool) -> jax.ShapeDtypeStruct:
        own = (-(-shape[0] // lanes), *x.shape, lanes) if in_lanes else shape + x.shape
        return kernel.options.outside(jax.ShapeDtypeStruct(own, x.dtype))

    def by_member(x: Array, aval: jax.core.ShapedArray) -> Array:
        members = jnp.moveaxis(x, 1 + aval.ndim, 1)
        return members.reshape(-1, *members.shape[2:])[: shape[0]]

    scratch = [jax.ShapeDtypeStruct((source.scratch,), np.uint8)] if source.scratch else []
    call = jax.ffi.ffi_call(
        machine.register(source.text),
        [*map(stored, avals, laned), *scratch],
        input_output_aliases={i: sharing.unset + i for i in range(sharing.updated)},
    )
    return [
        by_member(x, aval) if in_lanes else x
        for x, aval, in_lanes in zip(call(*args), avals, laned, strict=False)
    ]


def _elsewhere(*args: Array, kernel: _Kernel, batched: Batched) -> Sequence[Array]:
    if kernel.options.double_double:
        raise NotImplementedError(
            "Double-double runs on the CPU only, since XLA may fuse or reorder its arithmetic. "
            "Solve on a CPU device, or leave `precision` out."
        )
    if kernel.options.required:
        raise NotImplementedError('backend="llvm" runs on the CPU only. Use backend="auto".')
    return kernel.in_xla(Form.PORTABLE, batched, *args)


def _exported(*_: Array, **__: Any) -> Sequence[Array]:
    raise NotImplementedError(
        "A native kernel lives in this process alone, so it cannot be exported. Pass "
        'backend="xla" to export the portable form of the solve.'
    )


class _ThisProcess:
    """Travels with an executable that calls into this process, and refuses to be pickled."""

    def __reduce__(self) -> NoReturn:
        raise NotImplementedError(
            "This compiled solve calls code that lives in this process alone, so it cannot be "
            'serialised. Pass backend="xla" and throw=False, and save it with `jax.export`.'
        )


def register_lowerings(
    primitive: Primitive,
    here: Callable[..., Any],
    exported: Callable[..., Any],
    elsewhere: Callable[..., Any],
) -> None:
    """For this process's CPU, for another's by `jax.export`, and for any other device."""
    local, foreign, portable = (
        mlir.lower_fun(f, primitive.multiple_results) for f in (here, exported, elsewhere)
    )

    def on_cpu(context: Any, *args: Any, **params: Any) -> Any:
        if context.module_context.lowering_parameters.for_export:
            return foreign(context, *args, **params)
        context.module_context.add_keepalive(_ThisProcess())
        return local(context, *args, **params)

    mlir.register_lowering(primitive, portable)
    mlir.register_lowering(primitive, on_cpu, platform="cpu")


register_lowerings(_call_p, _native, _exported, _elsewhere)


def _vmap(args: Sequence[Any], axes: Sequence[Any], *, kernel: _Kernel, batched: Batched) -> Any:
    outer = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    args = [
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes, strict=True)
    ]
    marks = tuple(axis is not None or i < kernel.sharing.updated for i, axis in enumerate(axes))
    for i in range(kernel.sharing.updated):  # Each member updates an array of its own.
        if axes[i] is None:
            args[i] = jnp.broadcast_to(args[i], (outer, *args[i].shape))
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

    merged = map(merge, args, kernel.avals[kernel.sharing.unset :], marks, batched)
    either = tuple(a or b for a, b in zip(marks, batched, strict=True))
    results = _call_p.bind(*merged, kernel=kernel, batched=either)
    return [x.reshape(outer, inner, *x.shape[1:]) for x in results], [0] * len(results)


batching.primitive_batchers[_call_p] = _vmap


def _jvp(args: Sequence[Any], tangents: Sequence[Any], *, kernel: _Kernel, batched: Batched) -> Any:
    varied = tuple(
        jnp.issubdtype(x.dtype, jnp.inexact) and not isinstance(d, ad.Zero)
        for x, d in zip(args, tangents, strict=True)
    )
    moving = [d for d, moves in zip(tangents, varied, strict=True) if moves]
    tangent = kernel.tangent(varied)
    if tangent is None:
        return partial_jvp(
            lambda xs: list(kernel.in_xla(Form.REVERSIBLE, batched, *xs)), args, varied, moving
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
