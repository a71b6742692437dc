"""The march at its simplest: from one time to another, under the adaptive policy's own control."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backends.engine import Scalar, Vector
from ..._backends.expander import MIN_SWEEP_DEGREE, SWITCH_ROWS, Expander
from ..._driver.problem import Accuracy, Decision, Given, Inputs, Params, Problem, Saving, Summary
from ..._stepping.adaptive import AdaptiveDegree, StepProposal
from ..._stepping.collapse import Status
from ..._stepping.layout import Layout
from ..._stepping.plan import Stiff
from ..._stepping.tolerance import Tolerance
from ..._sweeps.solution import solve

_MAX_STEPS = 1 << 24
_TIGHT_ULPS = 64  # Tight enough to pass for exact, and clear of the field's own rounding.
_IMPLICIT_ULPS, _LOOSEST = 1 << 13, 3e-5  # Newton's method needs more room, if the dtype has it.
_SMALL = 1e-6  # A component under this share of the largest is held as if it were that large.
_SMALL_WITH_MASS = 1e-3  # An algebraic variable has the rounding errors of larger ones.


def tightest(layout: Layout) -> Accuracy:
    tolerance = jnp.asarray(_TIGHT_ULPS * layout.eps, layout.dtype)
    return Accuracy(tolerance, tolerance)


def near_rounding(layout: Layout, y: Vector, has_mass: bool) -> Accuracy:
    """For implicit steps from y that are not told the tolerance."""
    size = lax.stop_gradient(jnp.max(jnp.abs(y), initial=0))
    relative = jnp.asarray(min(_IMPLICIT_ULPS * layout.eps, _LOOSEST), layout.dtype)
    small = _SMALL_WITH_MASS if has_mass else _SMALL
    return Accuracy(relative, relative * small * jnp.where(size > 0, size, 1))


def _as_reported(
    _: Params, t0: Scalar, t1: Scalar, y0: Vector, y1: Vector, report: StepProposal, state: None
) -> Decision:
    no = jnp.array(False)
    return Decision(report.keep > 0, report.next_t0, report.next_t1, no, no, state)


def _policy(expander: Expander, accuracy: Accuracy, stiff: Stiff) -> AdaptiveDegree:
    degree = expander.rows - SWITCH_ROWS - 1
    return AdaptiveDegree(Tolerance(*accuracy), max_order=degree, stiff=stiff).for_field(expander)


def plain_problem(
    expander: Expander, layout: Layout, time: np.dtype, stiff: Stiff = False
) -> Problem:
    """A failure raises no error. Any field has been traced to enough orders for this."""
    expander = dataclasses.replace(expander, rows=max(expander.rows, MIN_SWEEP_DEGREE))
    policy = eqx.filter(_policy(expander, tightest(layout), stiff), eqx.is_array, inverse=True)
    saving = Saving(t0=False, t1=True, steps=0, size=1)
    return Problem(expander, layout, time, policy, _as_reported, _MAX_STEPS, False, [saving])


def end_state(
    problem: Problem, inputs: Inputs, t1: Scalar, accuracy: Accuracy
) -> tuple[Vector, Summary]:
    """It is NaN if the solve fails."""
    policy, no = _policy(problem.expander, accuracy, problem.policy.stiff), jnp.array(False)
    policy = eqx.filter(policy, eqx.is_array)
    given = Given(t1, None, [inputs.y0[:0]], policy, accuracy, None, None, no, None, [])
    outputs, summary = solve(problem, inputs, given)
    return jnp.where(summary.status == Status.FINE.value, outputs.saved[0][0], np.nan), summary
