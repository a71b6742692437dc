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
from jax import Array

from .._backends.engine import Scalar, Vector
from .._backends.reuse import Prepared
from .._flow import plain, solution
from .._flow.linear import with_derivative_of
from .._flow.problem import Accuracy, Inputs, Problem
from .._stepping.control import when
from .._stepping.layout import Layout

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

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, ()

    def __deepcopy__(self, _: Any) -> "Model":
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

    def state(self, t: Scalar, y: Vector) -> Vector:
        """`y`, the state at t, with its derivatives."""
        model = self.model
        if model.problem is None or model.prepared is None or self.params is None:
            raise ValueError(model.obstacle(self.params))
        params = model.prepared.values(self.params)
        return solution.within_step(
            model.problem, self.accuracy, self.entry, self.start, params, t, y
        )


class CrowdedStep(eqx.Module):
    """The start of a step of diffrax's own loop, from which it is solved again if it is crowded.

    diffrax pads dense output with infinity, so all of these are floats.
    """

    y0: Vector
    crowded: Scalar
    params: Array | None
    model: Model = eqx.field(static=True)
    packing: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, params: list[Array], y0: Vector, crowded: Array) -> "CrowdedStep":
        numeric = all(isinstance(x.dtype, np.dtype) for x in params)
        packing = Layout.of(params if numeric else [], y0.dtype)
        packed = packing.flatten(params) if numeric and packing.size <= MAX_PER_STEP else None
        return cls(y0, crowded.astype(y0.dtype), packed, model, packing)

    def refined(self, t0: Scalar, t: Scalar, slope: bool, value: Vector) -> Vector:
        """`value`, which the step's polynomials give, or the true one if the step is crowded."""
        return when(self.crowded > 0, functools.partial(self.state, t0, t, slope, value), value)

    def state(self, t0: Scalar, t: Scalar, slope: bool, otherwise: Vector) -> Vector:
        """The state at t or its slope if the step is crowded, and else `otherwise`."""
        problem, prepared, crowded = self.model.problem, self.model.prepared, self.crowded > 0
        if problem is None or prepared is None or self.params is None:
            return eqx.error_if(otherwise, crowded, str(self.model.obstacle(self.params)))
        t0, t = (x.astype(self.y0.dtype) for x in (t0, jnp.where(crowded, t, t0)))
        inputs = Inputs(t0, self.y0, prepared.values(self.packing.unflatten(self.params)))

        def solved(t: Scalar) -> Vector:
            return plain.end_state(problem, inputs, t, plain.tightest(problem.layout))[0]

        found = jax.jvp(solved, [t], [jnp.ones_like(t)])[1] if slope else solved(t)
        return jnp.where(crowded, found, otherwise)


class ImplicitStep(CrowdedStep):
    """The start of a step of `ImplicitTaylor`. Its derivatives always come from solving again."""

    def refined(self, t0: Scalar, t: Scalar, slope: bool, value: Vector) -> Vector:
        problem, value = self.model.problem, jax.lax.stop_gradient(value)
        if problem is None or problem.expander.field.is_watched:
            value = CrowdedStep.refined(*jax.lax.stop_gradient((self, t0, t)), slope, value)
        again = eqx.tree_at(lambda x: x.crowded, self, jnp.ones_like(self.crowded))

        def solved() -> Vector:
            if obstacle := self.model.obstacle(self.params):
                return _refused(obstacle, t + jnp.sum(self.y0)) + value
            return again.state(t0, t, slope, value)

        return with_derivative_of(solved, value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refused(message: str, x: Scalar) -> Scalar:
    return 0 * x


@_refused.defjvp
def _refused_jvp(message: str, *_: Any) -> Any:
    raise ValueError(message)
