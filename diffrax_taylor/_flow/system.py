"""A field as a function of its parameters, and the variational equations made from it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from .._backends.engine import Scalar, Vector
from .._backends.expander import Backend
from .._jaxpr.closures import Closed, Evaluator, digest
from .._jaxpr.interpreter import merge, partial_jvp
from .._stepping.layout import Layout

Params = Sequence[Array]
StateMap = Callable[[Scalar, Vector, Params], Vector]


class _FollowsBodies(Evaluator):
    """A series follows the body of a `custom_vjp` function, and so do its derivatives."""

    def opens(self, eqn: JaxprEqn) -> bool:
        return eqn.primitive.name == "custom_vjp_call"


class Options(NamedTuple):
    time: np.dtype
    narrowest: np.dtype  # Of the state's leaves, which sets its rounding error.
    backend: Backend
    simplify: bool
    max_steps: int
    throw: bool  # A failure raises an error. Otherwise it gives NaN.


class Model:
    """A field, with the conditions that time its events and the resets that follow them.

    It holds no traced value, and equals any other that was traced from the same code.
    """

    def __init__(
        self,
        slope: Callable[[Scalar, Vector], Vector],
        conditions: Sequence[Callable[[Scalar, Vector], Scalar]],
        resets: dict[int, Callable[[Scalar, Vector], Vector]],
        state: jax.ShapeDtypeStruct,
        options: Options,
        params: list[Array],
    ) -> None:
        """`resets` goes by the place of each one's condition. Fills `params`."""
        types = jax.ShapeDtypeStruct((), state.dtype), state
        self.size, self.dtype, self.options = state.size, state.dtype, options
        self._closed = [Closed(f, types, params) for f in (slope, *conditions, *resets.values())]
        self.slope, *others = map(self._open, self._closed)
        self.conditions = others[: len(conditions)]
        self.resets = dict(zip(resets, others[len(conditions) :], strict=True))
        self.count = len(params)

    @staticmethod
    def _open(closed: Closed) -> StateMap:
        return lambda t, y, params: closed(params, t, y, by=_FollowsBodies())

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self.options, *self.resets, digest([closed.parts for closed in self._closed])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self is other or self._key == other._key)

    def __hash__(self) -> int:
        return hash((self.size, self.options))

    def __repr__(self) -> str:
        return "Model"


@dataclasses.dataclass(frozen=True)
class System:
    """A model differentiated some number of times.

    Each level doubles the state, to the last one and then its tangent. It appends to the
    parameters the tangents of those that it marks.
    """

    model: Model
    levels: tuple[tuple[bool, ...], ...] = ()

    @property
    def size(self) -> int:
        return self.model.size << len(self.levels)

    def tangent(self, varied: tuple[bool, ...]) -> "System":
        return System(self.model, (*self.levels, varied))

    def lift(self, function: StateMap) -> StateMap:
        """A map of the model's state, as the map that it makes of this system's."""
        return functools.reduce(_with_tangent, self.levels, function)

    @property
    def slope(self) -> StateMap:
        return self.lift(self.model.slope)


def _with_tangent(function: StateMap, varied: tuple[bool, ...]) -> StateMap:
    def lifted(t: Scalar, z: Vector, params: Params) -> Vector:
        y, dy = jnp.split(z, 2)
        primals, tangents = [y, *params[: len(varied)]], [dy, *params[len(varied) :]]
        out = partial_jvp(lambda xs: function(t, xs[0], xs[1:]), primals, [True, *varied], tangents)
        return jnp.concatenate(out)

    return lifted


def varied_layout(params: Params, varied: Sequence[bool], dtype: np.dtype) -> Layout:
    return Layout.of([x for x, moves in zip(params, varied, strict=True) if moves], dtype)


def pull_back(
    function: StateMap,
    t: Scalar,
    z: Vector,
    params: Params,
    varied: Sequence[bool],
    adjoint: Vector,
) -> tuple[Vector, Vector]:
    """A map's value, and `adjoint` times its Jacobian in the state and the varied parameters."""
    moving = [x for x, moves in zip(params, varied, strict=True) if moves]
    layout = Layout.of([z, *moving], z.dtype)

    def restricted(xs: list[Array]) -> Vector:
        return function(t, xs[0], merge(params, varied, xs[1:]))

    try:
        value, transpose = jax.vjp(restricted, [z, *moving])
        return value, layout.flatten(transpose(adjoint)[0]).astype(z.dtype)
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
    # JAX cannot run a `while_loop` backwards, so the Jacobian is formed forwards.
    flat = layout.flatten([z, *moving])
    product = adjoint @ jax.jacfwd(lambda x: restricted(layout.unflatten(x)))(flat)
    conjugated = jax.tree.map(jnp.conj, layout.unflatten(product))  # As JAX has cotangents.
    return restricted([z, *moving]), layout.flatten(conjugated).astype(z.dtype)
