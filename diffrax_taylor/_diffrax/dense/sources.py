"""What dense output keeps of the vector field, for the uses that its polynomials do not cover.

diffrax holds one of each array for every step, so the field's parameters are repeated.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Scalar, Vector
from ..._backends.reuse import Prepared
from ..._driver.problem import Accuracy, Inputs, Problem
from ..._stepping.control import when
from ..._stepping.layout import Layout
from ..._sweeps import solution
from ..._sweeps.linear import with_derivative_of, without_derivative
from ..steps import plain

# The most numbers of parameters that a step holds for the sake of crowded steps, and that a whole
# solve holds for derivatives.
MAX_PER_STEP, MAX_IN_ALL = 1 << 12, 1 << 25

TOO_MANY_PARAMETERS = (
    "This use of dense output needs the vector field's parameters, and they are too many to keep "
    "for every step. Use `SaveAt(ts=...)` under `TaylorAdjoint` and an adaptive controller, or "
    "lower `max_steps`."
)
PICKLED = (
    "This use of dense output needs the vector field, which a pickled solution leaves behind. "
    "Solve under `TaylorAdjoint`, whose dense output needs it only for derivatives in the "
    "parameters, and take those in the process that solved."
)


@dataclasses.dataclass(frozen=True)
class Model:
    """A traced field. It equals any other with the same key, and is left out of a pickle."""

    key: Hashable = None
    problem: Problem | None = dataclasses.field(default=None, compare=False, repr=False)
    prepared: Prepared | None = dataclasses.field(default=None, compare=False, repr=False)

    def __deepcopy__(self, _: object) -> "Model":
        return self

    def obstacle(self, params: Any) -> str | None:
        """Why it cannot be solved with these parameters."""
        return PICKLED if self.problem is None else TOO_MANY_PARAMETERS if params is None else None


class TapedStep(eqx.Module):
    """A step's entry of the tape, and its start with the derivatives that a sweep gave that."""

    entry: Array
    start: Array
    accuracy: Accuracy
    params: list[Array] | None
    model: Model = eqx.field(static=True)
    low: Array | None = None  # Of the entry, in double-double.

    def state(self, t: Scalar, y: Vector) -> Vector:
        """`y`, the state at t, with its derivatives."""
        model = self.model
        if model.problem is None or model.prepared is None or self.params is None:
            raise ValueError(model.obstacle(self.params))
        params = model.prepared.values(self.params)
        return solution.within_step(
            model.problem, self.accuracy, self.entry, self.low, self.start, params, t, y
        )


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """Those of the field, in a form that diffrax can store for each step: as floats, and few.

    The saved times of a step are read before it is stored, and have the `live` ones, of any size.
    """

    packed: Array | None
    witness: Scalar  # It has a derivative if any of them has.
    types: tuple[jax.ShapeDtypeStruct, ...]
    live: list[Array] | None = None

    def tree_flatten(self) -> tuple[tuple[Array | None, Scalar], Hashable]:
        return (self.packed, self.witness), self.types

    @classmethod
    def tree_unflatten(cls, types: Any, children: Any) -> "Parameters":
        return cls(children[0], children[1], types)

    @classmethod
    def of(cls, values: list[Array], dtype: np.dtype) -> "Parameters":
        exact = list(map(_as_exact_numbers, values))
        layout = Layout.of(exact, dtype)
        firsts = [jnp.sum(x.ravel()[:1].real).astype(dtype) for x in values if _is_inexact(x)]
        packed = layout.flatten(exact) if layout.size <= MAX_PER_STEP else None
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values)
        return cls(packed, sum(firsts, jnp.zeros((), dtype)), types)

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


def _as_exact_numbers(x: Array) -> Array:
    """Numbers that any float holds exactly. An integer or a key is taken byte by byte."""
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    return x if _is_inexact(x) or x.dtype == bool else lax.bitcast_convert_type(x, np.uint8)


def _from_exact_numbers(x: Array, like: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        kind = jax.random.key_impl(jnp.zeros((), like.dtype))
        return jax.random.wrap_key_data(lax.bitcast_convert_type(x, np.uint32), impl=kind)
    return x if x.dtype == like.dtype else lax.bitcast_convert_type(x, like.dtype)


class CrowdedStep(eqx.Module):
    """The start of a step of diffrax's own loop, from which it is solved again if it is crowded.

    diffrax pads dense output with infinity, so all of these are floats.
    """

    y0: Vector
    crowded: Scalar
    params: Parameters | None
    model: Model = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, params: list[Array], y0: Vector, crowded: Array) -> "CrowdedStep":
        return cls(y0, crowded.astype(y0.dtype), Parameters.of(params, y0.dtype), model)

    def with_parameters(self, live: list[Array]) -> "CrowdedStep":
        assert self.params is not None
        params = dataclasses.replace(self.params, live=live)
        return type(self)(self.y0, self.crowded, params, self.model)

    def _accuracy(self, problem: Problem) -> Accuracy:
        return plain.tightest(problem.layout)

    def _solved(self, t0: Scalar, t: Scalar, slope: bool, due: Array, otherwise: Vector) -> Vector:
        """The state at t or its slope where that is `due`, and else `otherwise`."""
        problem, prepared = self.model.problem, self.model.prepared
        params = problem and self.params and self.params.values()
        if problem is None or prepared is None or params is None:
            return eqx.error_if(otherwise, due, str(self.model.obstacle(params)))
        t0, t = (x.astype(self.y0.dtype) for x in (t0, jnp.where(due, t, t0)))
        inputs = Inputs(t0, self.y0, prepared.values(params))

        def solved(t: Scalar) -> Vector:
            return plain.end_state(problem, inputs, t, self._accuracy(problem))[0]

        found = jax.jvp(solved, [t], [jnp.ones_like(t)])[1] if slope else solved(t)
        return jnp.where(due, found, otherwise)

    def refined(self, t0: Scalar, t: Scalar, slope: bool, value: Vector) -> Vector:
        """`value`, which the step's polynomials give, or the true one if the step is crowded."""
        due = self.crowded > 0
        return when(due, functools.partial(self._solved, t0, t, slope, due, value), value)

    def end(self, t0: Scalar, t1: Scalar, y1: Vector) -> Vector:
        """`y1`, which is right already, with its derivatives."""
        return with_derivative_of(functools.partial(self.refined, t0, t1, False, y1), y1)


class ImplicitStep(CrowdedStep):
    """The start of a step of `ImplicitTaylor`. Its derivatives always come from solving again."""

    def _accuracy(self, problem: Problem) -> Accuracy:
        return plain.near_rounding(problem.layout, self.y0, problem.has_mass)

    def _with_derivatives(self, t0: Scalar, t: Scalar, slope: bool, value: Vector) -> Vector:
        def solved() -> Vector:
            params = self.params if self.model.problem else None
            if obstacle := self.model.obstacle(params and params.values()):
                witness = jnp.sum(self.y0) + (params.witness if params else 0)
                return _refused(obstacle, t + witness) + lax.stop_gradient(value)
            return self._solved(t0, t, slope, jnp.array(True), lax.stop_gradient(value))

        return with_derivative_of(solved, value)

    def refined(self, t0: Scalar, t: Scalar, slope: bool, value: Vector) -> Vector:
        exact = functools.partial(CrowdedStep.refined, self, t0, t, slope, value)
        return self._with_derivatives(t0, t, slope, without_derivative(exact))

    def end(self, t0: Scalar, t1: Scalar, y1: Vector) -> Vector:
        return self._with_derivatives(t0, t1, False, y1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refused(message: str, x: Scalar) -> Scalar:
    return 0 * x


@_refused.defjvp
def _refused_jvp(message: str, *_: object) -> Any:
    raise ValueError(message)
