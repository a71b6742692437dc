"""Values that are the same for every trajectory of a batch, under `vmap` and in SIMD lanes."""

import dataclasses
from collections.abc import Callable

import jax.core
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .codegen.compiler import EMITTERS
from .codegen.emitters import across_lanes

_uniform_p = Primitive("uniform")
_uniform_p.def_abstract_eval(lambda x: x)
_uniform_p.def_impl(lambda x: x)
mlir.register_lowering(_uniform_p, lambda _, x: [x])
EMITTERS[_uniform_p] = lambda _, __, args: [dataclasses.replace(args[0], uniform=True)]


def uniform(x: Array) -> Array:
    """`x`, which `vmap` has not batched. Under it a loop's counter needs no mask of lanes."""
    return _uniform_p.bind(x)


def _over_the_batch(
    name: str, op: str, reduce: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x: jax.core.ShapedArray((), x.dtype))
    primitive.def_impl(reduce)
    mlir.register_lowering(primitive, mlir.lower_fun(reduce, multiple_results=False))
    batching.primitive_batchers[primitive] = lambda args, _: (primitive.bind(*args), None)
    EMITTERS[primitive] = across_lanes(op)
    return primitive.bind


# Whether a condition holds for any trajectory, and the largest of their counts.
anywhere = _over_the_batch("anywhere", "or", jnp.any)
highest = _over_the_batch("highest", "max", lambda counts: jnp.max(counts, initial=0))
