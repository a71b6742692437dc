"""Solves a step again from its start, where its polynomials will not do."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Vector
from .._backends.expander import Backend
from .._flow.forward import Accuracy, Problem
from .._flow.states import states
from .._flow.system import Model, Options, System
from .._graph.field import FieldFunction
from .._stepping.layout import Layout

# Dense output repeats the traced parameters for every step. These are the most numbers that a
# step holds for the sake of crowded steps, and that a whole solve holds for derivatives.
MAX_PER_STEP, MAX_IN_ALL = 1 << 12, 1 << 25
MAX_STEPS = 1 << 24

_TIGHT_ULPS = 64  # Tight enough to pass for exact, and clear of the field's own rounding.


def tightest(layout: Layout) -> Accuracy:
    tolerance = np.array(_TIGHT_ULPS * layout.eps, layout.dtype)
    return Accuracy(*map(jnp.asarray, (tolerance, tolerance, np.array(np.inf, layout.dtype))))


def narrowest(layout: Layout) -> np.dtype:
    return np.dtype(np.float32 if layout.eps > 1e-10 else np.float64)


class Source(eqx.Module):
    """A step's start and its field. diffrax pads dense output with infinity, so all are floats."""

    y0: Vector
    crowded: Scalar
    accuracy: Accuracy
    params: Array | None  # Packed. None if they are too many to keep.
    model: Model = eqx.field(static=True)
    packing: Layout = eqx.field(static=True)
    # Derivatives come from here for every step, and not for crowded ones alone.
    differentiates: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, params: list[Array], most: int, y0: Vector, crowded: Array, **others: Any
    ) -> "Source":
        plain = all(isinstance(x.dtype, np.dtype) for x in params)
        packing = Layout.of(params if plain else [], y0.dtype)
        packed = packing.flatten(params) if plain and packing.size <= most else None
        return cls(
            y0, crowded.astype(y0.dtype), params=packed, model=model, packing=packing, **others
        )

    def state(self, t0: Scalar, t: Scalar) -> Vector:
        if self.params is None:
            return jnp.full_like(self.y0, np.nan)
        t0, t, no_reset = (
            t0.astype(self.y0.dtype),
            t.astype(self.y0.dtype),
            jnp.full(1, -1, np.int32),
        )
        params = self.packing.unflatten(self.params)
        return states(
            System(self.model), Problem(t0, self.y0, t[None], no_reset, self.accuracy, params)
        )[1][0]

    def slope(self, t0: Scalar, t: Scalar) -> Vector:
        if self.params is None:
            return jnp.full_like(self.y0, np.nan)
        params = self.packing.unflatten(self.params)
        return self.model.slope(t.astype(self.y0.dtype), self.state(t0, t), params)

    def state_if_crowded(self, t0: Scalar, t: Scalar, otherwise: Vector) -> Vector:
        crowded = self.crowded > 0
        return jnp.where(crowded, self.state(t0, jnp.where(crowded, t, t0)), otherwise)


def crowded_source(
    function: FieldFunction,
    layout: Layout,
    time: np.dtype,
    backend: Backend,
    simplify: bool,
    y0: Vector,
    crowded: Array,
) -> Source:
    # A crowded step may yet be rejected, so a failure in it must not raise.
    options, params = (
        Options(time, narrowest(layout), backend, simplify, MAX_STEPS, throw=False),
        [],
    )
    state = jax.ShapeDtypeStruct(y0.shape, y0.dtype)
    model = Model(lambda t, y: function(t, y).slope, (), {}, state, options, params)
    return Source.of(
        model, params, MAX_PER_STEP, y0, crowded, accuracy=tightest(layout), differentiates=False
    )
