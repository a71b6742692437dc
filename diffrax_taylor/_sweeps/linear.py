"""Ways to give a computation the derivatives of another."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .._compiler.codegen.compiler import EMITTERS
from .._jaxpr.closures import pruned
from .._jaxpr.interpreter import partial_jvp
from .._jaxpr.meshes import type_in_mesh
from .._jaxpr.precision import own_arithmetic

T = TypeVar("T")
Arrays = Sequence[Array]
Marks = tuple[bool, ...]


def moving(tangents: Sequence[Any]) -> tuple[Marks, list[Array]]:
    """Which of these tangents are not known to be zero, and those tangents."""
    marks = tuple(
        not isinstance(d, (SymbolicZero, ad.Zero)) and d.dtype != jax.dtypes.float0
        for d in tangents
    )
    return marks, [d for d, moves in zip(tangents, marks, strict=True) if moves]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_as(
    function: Callable[[Arrays, Marks, Any], T], value: T, inputs: Arrays, held: PyTree
) -> T:
    """`value`, with the derivatives of `function(inputs, which of them vary, held)`."""
    return value


@functools.partial(differentiable_as.defjvp, symbolic_zeros=True)
def _differentiate(function: Callable[..., Any], primals: PyTree, tangents: PyTree) -> Any:
    value, inputs, held = primals
    varied, d_inputs = moving(tangents[1])
    with own_arithmetic():
        _, d_value = partial_jvp(lambda xs: function(xs, varied, held), inputs, varied, d_inputs)
    return differentiable_as(function, value, inputs, held), d_value


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """A map that is linear in some arrays, at a `point` made of others.

    Its functions are traced only if their results are used, so they may be costly to build.
    """

    apply: Callable[[Arrays, Arrays], Arrays]  # This takes the point and the linear operands.
    transpose: Callable[[Arrays, Arrays], Arrays] | None  # This takes the point and cotangents.
    # Its derivative along the marked parts of the point: of the point, the linear operands, the
    # marks and the tangents. By default JAX differentiates `apply`.
    derivative: Callable[[Arrays, Arrays, Marks, Arrays], Arrays] | None = None

    def __call__(self, point: Arrays, operands: Arrays, like: PyTree) -> list[Array]:
        types = tuple(map(type_in_mesh, like))
        return _linear_p.bind(*point, *operands, map=self, fixed=len(point), types=types)

    def along(self, point: Arrays, operands: Arrays, marks: Marks, tangents: Arrays) -> Arrays:
        if self.derivative:
            return self.derivative(point, operands, marks, tangents)
        return partial_jvp(lambda xs: list(self.apply(xs, operands)), point, marks, tangents)[1]

    def mapped(self, axes: list[int | None]) -> "LinearMap":
        """The map for a point with these batch axes, and operands that all have one."""

        def over_batch(function: Callable[[Arrays, Arrays], Arrays]) -> Callable[..., Arrays]:
            batched = jax.vmap(lambda xs, ys: list(function(xs, ys)), (axes, 0))
            return lambda point, operands: batched(list(point), list(operands))

        def derivative(point: Arrays, operands: Arrays, marks: Marks, tangents: Arrays) -> Arrays:
            own = [axis for axis, moves in zip(axes, marks, strict=True) if moves]
            batched = jax.vmap(lambda x, y, d: list(self.along(x, y, marks, d)), (axes, 0, own))
            return batched(list(point), list(operands), list(tangents))

        return LinearMap(
            over_batch(self.apply), self.transpose and over_batch(self.transpose), derivative
        )

    def __repr__(self) -> str:
        return "linear map"


def deferred(function: Callable[..., T], args: Sequence[PyTree], like: T) -> T:
    """`function(*args)`, with no derivative. It is traced only if its results are used."""
    point, tree = jax.tree.flatten(lax.stop_gradient(args))
    types, out = jax.tree.flatten(like)
    # The `jit` keeps the trace, since JAX's transformations may lower the call more than once.
    flat = jax.jit(lambda *point: jax.tree.leaves(function(*tree.unflatten(point))), inline=True)
    return out.unflatten(LinearMap(lambda point, _: flat(*point), None)(point, [], types))


_linear_p = Primitive("linear_map")
_linear_p.multiple_results = True
_linear_p.def_abstract_eval(lambda *_, types, **__: list(types))


def _apply(*args: Array, map: LinearMap, fixed: int, **_: object) -> list[Array]:
    with own_arithmetic():
        return pruned(lambda *xs: list(map.apply(xs[:fixed], xs[fixed:])), *args)


_linear_p.def_impl(lambda *args, **params: jax.jit(functools.partial(_apply, **params))(*args))
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))
EMITTERS[_linear_p] = lambda compiler, eqn, args: compiler.inline(
    functools.partial(_apply, **eqn.params), args
)


def _jvp(args: Arrays, tangents: Sequence[Any], *, map: LinearMap, fixed: int, types: Any) -> Any:
    point = args[:fixed]
    operands = args[fixed:]
    parts = []
    marks, d_point = moving(tangents[:fixed])
    if any(marks):
        with own_arithmetic():
            parts.append(map.along(point, operands, marks, d_point))
    if any(moving(tangents[fixed:])[0]):
        parts.append(map(point, [ad.instantiate_zeros(d) for d in tangents[fixed:]], types))
    parts = parts or [[jnp.zeros(x.shape, x.dtype) for x in types]]
    return map(point, operands, types), [
        functools.reduce(jnp.add, xs) for xs in zip(*parts, strict=True)
    ]


def _transpose(
    cotangents: Sequence[Any], *args: Any, map: LinearMap, fixed: int, **_: object
) -> Any:
    if all(isinstance(x, ad.Zero) for x in cotangents):
        return [None] * len(args)
    if map.transpose is None or any(ad.is_undefined_primal(x) for x in args[:fixed]):
        raise NotImplementedError(
            "A third derivative of a solve cannot be taken in reverse mode alone. Use "
            "`jax.jacfwd` for the outermost one."
        )
    with own_arithmetic():
        results = map.transpose(args[:fixed], [ad.instantiate_zeros(x) for x in cotangents])
    pairs = zip(args[fixed:], results, strict=True)
    return [None] * fixed + [result if ad.is_undefined_primal(x) else None for x, result in pairs]


def _vmap(args: Arrays, axes: Sequence[Any], *, map: LinearMap, fixed: int, types: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    pairs = list(zip(args, axes, strict=True))
    if size == 1:
        # `jax.hessian` makes such a batch. XLA would give its axis two layouts, and copy whole
        # tapes from one to the other.
        alone = [x if axis is None else jnp.squeeze(x, axis) for x, axis in pairs]
        return [x[None] for x in map(alone[:fixed], alone[fixed:], types)], [0] * len(types)
    point = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs[:fixed]]
    operands = [batching.bdim_at_front(x, axis, size) for x, axis in pairs[fixed:]]
    batched = map.mapped([None if axis is None else 0 for axis in axes[:fixed]])
    like = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in types]
    return batched(point, operands, like), [0] * len(types)


ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _vmap
