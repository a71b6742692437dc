"""One step of diffrax's own loop, stated as a short solve for the integrator.

diffrax judges a step only afterwards. So the integrator keeps it whatever its error, takes it in
substeps if need be, and hands the error on.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Table, Vector, zero_table
from .._backends.expander import Expander
from .._compiler.kernel import Form
from .._stepping.adaptive import StepProposal
from .._stepping.layout import Layout
from .._stepping.plan import Policy
from .integration import Integration
from .integrator import MAX_SUBSTEPS
from .problem import (
    Accuracy,
    Decision,
    EndState,
    FixedInputs,
    Inputs,
    Interval,
    Params,
    Problem,
    Saving,
)


class StepStart(NamedTuple):
    """What a step starts from, besides its `Inputs`."""

    policy: Policy  # The policy's arrays.
    accuracy: Accuracy
    state: EndState | None


def _keep_and_note(
    _: Params, t0: Scalar, t1: Scalar, y0: Vector, y1: Vector, report: Any, state: Any
) -> Decision:
    """The controller of one step. Its state becomes the policy's report on that step."""
    no = jnp.array(False)
    return Decision(keep=~no, t0=t1, t1=t1, made_jump=no, failed=no, state=report)


def step_problem(expander: Expander, layout: Layout, time: np.dtype, policy: Policy) -> Problem:
    """Dense output has room for one polynomial, and for another after a switch."""
    return Problem(
        expander=expander,
        layout=layout,
        time=time,
        policy=policy,
        control=_keep_and_note,
        max_steps=MAX_SUBSTEPS,
        throw=False,  # diffrax differentiates the steps that it rejects too.
        savings=[Saving(t0=False, t1=True, steps=0, size=1)],
        dense=2 if expander.field.switches else 1,
        one_step=True,
    )


def given(
    problem: Problem, inputs: Inputs, t1: Scalar, start: StepStart, table: Table | None
) -> FixedInputs:
    """The fixed inputs of a step to t1 that goes on with the state's `table`.

    With no table, the step is one that was kept before, and is taken again as far as t1.
    """
    kept = table is None
    state = start.state
    if table is None:
        table = zero_table(problem.expander.rows, inputs.y0)
        state = state and state._replace(stale=jnp.array(True))
    zero = jnp.zeros_like(t1)
    report = StepProposal(keep=zero, next_t1=zero)
    return FixedInputs(
        t1=t1,
        first=t1,
        ts=[jnp.zeros(0, t1.dtype)],
        policy=start.policy,
        accuracy=start.accuracy,
        control=report if problem.policy.proposes else jnp.zeros_like(inputs.y0),
        polled=None,
        halted=jnp.array(False),
        resumed=state,
        params=[],
        interval=Interval(table, jnp.array(kept)),
    )


def state_before(problem: Problem, inputs: Inputs, t1: Scalar, start: StepStart) -> EndState:
    """The state of an integration that has not begun."""
    run = Integration(problem, Form.PORTABLE, inputs, given(problem, inputs, t1, start, None))
    return run.end_state(run.first_state())
