"""One step at a time, for diffrax's own loop and for stepping by hand.

A step is a short solve by the same integrator as a whole one, so the same sweeps give its
derivatives.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from ..._backends.engine import Scalar, Vector
from ..._driver import interval
from ..._driver.problem import Buffers, Inputs, Summary
from ..._jaxpr.precision import own_arithmetic
from ..._stepping.collapse import Status
from ..._stepping.plan import Count
from ..._sweeps.solution import solve
from ..dense.interpolation import Polynomial
from ..dense.sources import CrowdedStep, ImplicitStep
from .stepper import Solver, SolverState, Stepper, as_result

Step = tuple[PyTree, PyTree, dict[str, Any], SolverState, RESULTS]

_MOVING_JUMP = (
    "The vector field jumps at a time that moves with the state or with `args`, and "
    "`BacksolveAdjoint` has no term for that. Leave `adjoint` out, or pass "
    "`adjoint=diffrax_taylor.TaylorAdjoint()`."
)


@eqx.filter_jit
def first_state(
    solver: Solver, terms: PyTree, t0: Array, t1: Array, y0: PyTree, args: PyTree
) -> SolverState:
    """`AbstractSolver.init`."""
    return Stepper.of(solver, terms, t0, y0, args).first_state(t0, t1, y0)


def take_step(solver: Solver, terms: PyTree, t0: Array, t1: Array, *rest: PyTree) -> Step:
    """`AbstractSolver.step`."""
    (y1, error, info, state, result), closed_over = _take_step(solver, terms, t0, t1, *rest)
    source = info["source"].with_parameters(closed_over)
    return y1, error, info | {"source": source}, state, result


@eqx.filter_jit
def _take_step(
    solver: Solver,
    terms: PyTree,
    t0: Array,
    t1: Array,
    y0: PyTree,
    args: PyTree,
    solver_state: SolverState,
    made_jump: ArrayLike,
) -> tuple[Step, list[Array]]:
    stepper = Stepper.of(solver, terms, t0, y0, args)
    problem = stepper.one_step
    layout = stepper.layout
    t0, t1 = t0.astype(layout.dtype), t1.astype(layout.dtype)
    inputs = Inputs(t0, layout.flatten(y0), stepper.params)
    state = stepper.unpacked(solver_state)
    start = stepper.start(state._replace(stale=state.stale | made_jump))
    given = interval.given(problem, inputs, t1, start, lax.stop_gradient(solver_state.table))
    params: list[Array] = []
    checked = dataclasses.replace(problem, both_slopes=stepper.both_slopes(params))
    outputs, summary = solve(checked, inputs, given._replace(params=params))
    status = _checked_status(stepper, summary.status, t0, inputs.y0)

    with own_arithmetic():
        kind = ImplicitStep if stepper.policy.stiff else CrowdedStep
        needs_substeps = summary.polynomials > problem.dense
        source = kind.of(
            problem, stepper.prepared, stepper.closed_over, inputs.y0, start, needs_substeps
        )
        step = (
            layout.unflatten(outputs.saved[0][0]),
            _error(stepper, summary),
            _polynomials(stepper, outputs, summary, t1, inputs.y0) | {"source": source},
            SolverState(stepper.packing.flatten(summary.state), summary.table),
            as_result(status),
        )
    return step, stepper.closed_over


def _checked_status(stepper: Stepper, status: Count, t0: Scalar, y0: Vector) -> Count:
    """The graph leaves out the field's prints and checks, so one plain call a step runs them."""
    field = stepper.expander.field
    if field.prints or field.raises:
        slope = stepper.function(*lax.stop_gradient((t0, y0))).slope
        broken = (status == Status.FINE.value) & jnp.any(jnp.isnan(slope))
        status = jnp.where(broken, Status.NOT_FINITE.value, status)
    if field.moving is not None and field.moving.any():
        status = eqx.error_if(status, status == Status.MOVING_JUMP.value, _MOVING_JUMP)
    return status


def _error(stepper: Stepper, summary: Summary) -> PyTree:
    if stepper.policy.proposes:
        return summary.control
    # A step with too many substeps may succeed if the controller shortens it.
    unfinished = summary.status == Status.TOO_MANY_STEPS.value
    return stepper.layout.unflatten(jnp.where(unfinished, np.inf, summary.control))


def _polynomials(
    stepper: Stepper, outputs: Buffers, summary: Summary, t1: Scalar, y0: Vector
) -> dict[str, Any]:
    """The step's polynomials, as `TaylorInterpolation` takes them."""

    def polynomial(place: int) -> Polynomial:
        # One that the step did not reach is a constant, since padding would spread NaN.
        constant = jnp.zeros_like(outputs.tables[place]).at[0].set(y0)
        table = jnp.where(place < summary.polynomials, outputs.tables[place], constant)
        coefficients = stepper.layout.unflatten(table)
        return Polynomial(coefficients, outputs.scales[place], outputs.degrees[place])

    if stepper.one_step.dense == 1:
        return {"first": polynomial(0)}
    split = lax.stop_gradient(jnp.minimum(outputs.starts[1, 0], t1))
    return {"first": polynomial(0), "later": polynomial(1), "split": split}
