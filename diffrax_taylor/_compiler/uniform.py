"""A promise that a value is the same for every trajectory of a batch."""

import dataclasses

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .compiler import EMITTERS

_uniform_p = Primitive("uniform")
_uniform_p.def_abstract_eval(lambda x: x)
_uniform_p.def_impl(lambda x: x)
mlir.register_lowering(_uniform_p, lambda _, x: [x])
EMITTERS[_uniform_p.name] = lambda _, args, __: [dataclasses.replace(args[0], uniform=True)]


def uniform(x: Array) -> Array:
    """`x`, which `vmap` has not batched. Under it a loop's counter needs no mask of lanes."""
    return _uniform_p.bind(x)
