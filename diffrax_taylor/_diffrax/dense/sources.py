"""What dense output keeps of the vector field, for the uses that its polynomials do not cover.

diffrax holds one of each array for every step, so the field's parameters are repeated.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Scalar, Vector
from ..._backends.reuse import Prepared
from ..._driver import interval
from ..._driver.problem import Accuracy, Inputs, Problem
from ..._jaxpr.closures import digest
from ..._stepping.collapse import Status
from ..._stepping.control import when
from ..._stepping.layout import Layout
from ..._stepping.plan import may_need_substeps
from ..._sweeps import solution

# The most numbers of parameters that a step of diffrax's loop holds, and that a whole solve holds.
# With more, the derivatives of dense output are those that its polynomials carry.
MAX_PER_STEP, MAX_IN_ALL = 1 << 12, 1 << 25

_TOO_MANY_PARAMETERS = (
    "This use of dense output needs the vector field's parameters, and they are too many for "
    "diffrax's own loop to keep with every step. Leave `adjoint` out, or use `SaveAt(ts=...)`."
)
_PICKLED = (
    "This use of dense output needs the vector field, which a pickled solution leaves behind. "
    "Solve with the default adjoint or `TaylorAdjoint`, whose dense output does not."
)


@dataclasses.dataclass(frozen=True)
class Model:
    """A traced field. It equals any other with the same key, and is left out of a pickle."""

    key: Hashable = None
    problem: Problem | None = dataclasses.field(default=None, compare=False, repr=False)
    prepared: Prepared | None = dataclasses.field(default=None, compare=False, repr=False)
    # The layout of the `interval.StepStart` that a step of diffrax's loop keeps.
    packing: Layout | None = dataclasses.field(default=None, compare=False, repr=False)

    def __deepcopy__(self, _: object) -> "Model":
        return self


class TapedStep(eqx.Module):
    """A step's entry of the tape, and its start with the derivatives that a sweep gave that."""

    entry: Array
    start: Array
    accuracy: Accuracy
    params: list[Array] | None
    model: Model = eqx.field(static=True)
    low: Array | None = None  # The entry's low part, in double-double.

    def state(self, t0: Scalar, t: Scalar, y: Vector) -> Vector:
        """`y`, the state at t, with its derivatives. The step knows its own t0."""
        problem = self.model.problem
        prepared = self.model.prepared
        assert problem is not None and prepared is not None and self.params is not None
        types = [x.aval for x in prepared.hoist.jaxpr.invars[-len(self.params) :]]
        params = prepared.values(list(map(_as_key_if, self.params, types)))
        return solution.within_step(
            problem, self.accuracy, self.entry, self.low, self.start, params, t, y
        )


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """The field's parameters, in a form that diffrax can store for each step: a few floats.

    The saved times of a step are read before it is stored, and have the `live` ones, of any size.
    """

    packed: Array | None
    types: tuple[jax.ShapeDtypeStruct, ...]
    live: list[Array] | None = None

    def tree_flatten(self) -> tuple[tuple[Array | None], Hashable]:
        return (self.packed,), self.types

    @classmethod
    def tree_unflatten(cls, types: Any, children: Any) -> "Parameters":
        return cls(children[0], types)

    @classmethod
    def of(cls, values: list[Array], dtype: np.dtype) -> "Parameters":
        exact = list(map(_as_exact_numbers, values))
        layout = Layout.of(exact, dtype)
        packed = layout.flatten(exact) if layout.size <= MAX_PER_STEP else None
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values)
        return cls(packed, types)

    def __deepcopy__(self, _: object) -> "Parameters":
        return self

    def values(self) -> list[Array] | None:
        if self.live is not None or self.packed is None:
            return self.live
        exact = [jax.eval_shape(_as_exact_numbers, x) for x in self.types]
        numbers = Layout.of(exact, self.packed.dtype).unflatten(self.packed)
        return list(map(_from_exact_numbers, numbers, self.types))


def _is_inexact(x: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def without_keys(x: Array) -> Array:
    """A random key as its integers. diffrax passes a solution to a callback, which takes no key."""
    return jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x


def _as_key_if(x: Array, like: Any) -> Array:
    """The inverse of `without_keys`."""
    if not jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return x
    return jax.random.wrap_key_data(x, impl=jax.random.key_impl(jnp.zeros((), like.dtype)))


def _as_exact_numbers(x: Array) -> Array:
    """Numbers that any float holds exactly. An integer or a key is taken byte by byte."""
    x = without_keys(x)
    return x if _is_inexact(x) or x.dtype == bool else lax.bitcast_convert_type(x, np.uint8)


def _from_exact_numbers(x: Array, like: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return _as_key_if(lax.bitcast_convert_type(x, np.uint32), like)
    return x if x.dtype == like.dtype else lax.bitcast_convert_type(x, like.dtype)


class CrowdedStep(eqx.Module):
    """The start of a step of diffrax's own loop, from which the integrator can take it again.

    That gives the derivatives of a state inside it. It gives the state too if the step is
    `crowded`, with more polynomials than dense output holds. diffrax pads dense output with
    infinity, so all of these are floats.
    """

    y0: Vector
    crowded: Scalar
    params: Parameters | list[Array] | None
    model: Model = eqx.field(static=True)
    start: Array | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        prepared: Prepared,
        params: list[Array],
        y0: Vector,
        start: interval.StepStart,
        crowded: Array,
    ) -> "CrowdedStep":
        packing = Layout.of(start, y0.dtype)
        settings, policy = jax.tree.flatten(problem.policy)
        key = digest(prepared.function.parts), policy, *settings, problem.refines, packing
        return cls(
            y0=y0,
            crowded=crowded.astype(y0.dtype),
            params=Parameters.of(params, y0.dtype),
            model=Model(key, problem, prepared, packing),
            start=lax.stop_gradient(packing.flatten(start)),
        )

    def with_parameters(self, live: list[Array]) -> "CrowdedStep":
        assert isinstance(self.params, Parameters)
        return dataclasses.replace(self, params=dataclasses.replace(self.params, live=live))

    def unpacked(self) -> "CrowdedStep":
        """This source with its parameters as a plain list, or None if it has left them out."""
        if not isinstance(self.params, Parameters):
            return self
        return dataclasses.replace(self, params=self.params.values())

    def state(self, t0: Scalar, t: Scalar, y: Vector) -> Vector:
        """The state at t with its derivatives, or NaN if the step fails. It must be `unpacked`."""
        problem = self.model.problem
        prepared = self.model.prepared
        packing = self.model.packing
        assert problem and prepared and packing and self.start is not None
        assert isinstance(self.params, list)
        inputs = Inputs(t0, self.y0, prepared.values(self.params))
        given = interval.given(problem, inputs, t, packing.unflatten(self.start), None)
        outputs, summary = solution.solve(problem, inputs, given)
        return jnp.where(summary.status == Status.FINE.value, outputs.saved[0][0], np.nan)

    def refined(self, t0: Scalar, t: Scalar, y: Vector) -> Vector:
        """`y`, which the step's polynomials give for t, or the true state if it is crowded."""
        problem = self.model.problem
        active = self.crowded > 0
        if problem is None:
            return eqx.error_if(y, active, _PICKLED)
        if not (problem.policy.stiff or may_need_substeps(problem.policy, problem.expander.field)):
            return y
        if self.params is None:
            return eqx.error_if(y, active, _TOO_MANY_PARAMETERS)
        return when(active, lambda: self.state(t0, jnp.where(active, t, t0), y), y)


class ImplicitStep(CrowdedStep):
    """The start of a step of `ImplicitTaylor`."""
