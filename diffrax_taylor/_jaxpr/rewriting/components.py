"""Splits a long array of short vectors, such as 1 000 positions, into one array for each component.

Held together, the components need a shuffle at every broadcast and every sum. Apart, they fill the
SIMD registers, and it shows when one of them is the same number for every element.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..indexing import Shape
from ..primitives import ELEMENTWISE, operation
from .parts import Splitter

_SHORT = 4  # Components.
_LONG = 96  # Vectors. Fewer are split into scalars, or are cheap anyway.


def _is_split(shape: Shape) -> bool:
    return len(shape) > 1 and 0 < shape[-1] <= _SHORT and math.prod(shape[:-1]) >= _LONG


def _parts(x: Any) -> tuple[Any, ...]:
    if isinstance(x, tuple):
        return x
    return tuple(x[..., i] for i in range(x.shape[-1])) if jnp.ndim(x) else (x,)


def _shape(atom: Any) -> Shape:
    return getattr(atom.aval, "shape", ())


class ComponentSplitter(Splitter):
    def concerns(self, eqn: JaxprEqn) -> bool:
        return any(_is_split(_shape(x)) for x in (*eqn.invars, *eqn.outvars))

    def whole(self, x: Any) -> Array:
        return jnp.stack(x, -1) if isinstance(x, tuple) else x

    def on_parts(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any] | None:
        op, params, shape = operation(eqn), eqn.params, _shape(eqn.outvars[0])
        given = _shape(eqn.invars[0]) if args else ()
        if op in ELEMENTWISE and _is_split(shape):
            bind = functools.partial(eqn.primitive.bind, **eqn.primitive.get_bind_params(params))
            columns = [x * (shape[-1] // len(x)) for x in map(_parts, args)]
            return [tuple(bind(*xs) for xs in zip(*columns, strict=True))]
        if op == "broadcast_in_dim" and _is_split(shape) and len(args) == 1:
            axes = tuple(params["broadcast_dimensions"])
            own = axes[-1:] == (len(shape) - 1,)
            parts = _parts(args[0]) if own else (self.whole(args[0]),)
            parts = tuple(
                lax.broadcast_in_dim(x, shape[:-1], axes[: len(axes) - own]) for x in parts
            )
            return [parts * (shape[-1] // len(parts))]
        if op in ("reshape", "squeeze") and params.get("dimensions") in (None, (len(shape),)):
            if shape == (*given, 1) and not isinstance(args[0], tuple):
                return [(args[0],)]
            if given == (*shape, 1):
                return [_parts(args[0])[0]]
        if op == "reduce_sum" and isinstance(args[0], tuple):
            last = len(given) - 1
            others = tuple(axis for axis in params["axes"] if axis != last)
            if last in params["axes"]:
                total = functools.reduce(jnp.add, args[0])
                return [jnp.sum(total, others) if others else total]
            parts = tuple(jnp.sum(x, others) for x in args[0])
            return [parts if _is_split(shape) else self.whole(parts)]
        return None
