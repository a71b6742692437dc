"""One explicit step, stage by stage.

A step expands at its *end*. That expansion is the next step's, so each step costs one, and it
also gives the field's true slope there, for the defect.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.engine import Scalar
from ..._stepping import collapse
from ..._stepping.collapse import Status
from ..._stepping.control import choose, row
from ..._stepping.plan import Candidate, Flag, Plan, Policy, StepContext
from ..method import Attempt, Endpoint, Expansion, Position, StepRequest
from ..planning import make_plan
from .advance import advance, estimate_error, follow, two_sum
from .crossing import cross, is_moving_jump

# A step that grows by more than this was not limited by its own error. It is probed inside, since
# it may end where a periodic forcing vanishes.
_SUDDEN_GROWTH = 3


def is_imposed(policy: Policy, plan: Plan, length: Scalar) -> Flag:
    """Whether a step of this length was chosen by something other than its own error."""
    return (
        length != plan.target - plan.t if policy.proposes else length > _SUDDEN_GROWTH * plan.scale
    )


@dataclasses.dataclass(frozen=True)
class ExplicitMethod:
    context: StepContext

    def _advance(self, at: Position, request: StepRequest) -> Endpoint:
        """The step to the requested time, or to the first switch."""
        context = self.context
        plan = at.plan
        table = at.expansion.table
        if context.policy.estimates:
            end = advance(context, plan, table, request.t1, request.imposed & ~request.starts)
        else:
            end = follow(context.form, plan, table, plan.split(request.t1) - plan.t)
        return jax.tree.map(lambda x: jnp.where(request.starts, 0, x), end)

    def attempt(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        context = self.context
        start = at.plan
        t0 = at.plan.t
        t1 = request.t1
        first = self._advance(at, request)
        reached = two_sum(at.y, first.increment + jnp.where(request.starts, 0, at.compensation))

        window = start.window_at(t1)
        window = (
            jnp.where(request.starts, start.switches.window, window) if start.switches else window
        )
        end, tables = make_plan(
            context, start.split(t1), reached[0], request.scale, start, window, t1 == t0
        )

        slope = row(tables.y, 1) * (1 / end.scale)
        y1 = reached[0]
        error = jnp.zeros_like(slope)
        needs_substeps = jnp.array(False)
        if context.policy.estimates:
            error = estimate_error(context, start, at.y, first, slope, t1)
            y1, error, needs_substeps = cross(context, start, end, tables, t1, reached, error)
            error = jnp.where(jnp.all(jnp.isfinite(y1)), error, np.inf)

        short = collapse.at_resolution(context, t0, t1)
        outcome = Candidate(
            start=start, end=end, t1=t1, y0=at.y, y1=y1, error=error, at_resolution=short
        )
        test = context.policy.test_error(context.layout, outcome)
        progress = choose(
            needs_substeps, at.progress, collapse.track(context, at.progress, start, end, t1)
        )
        status = collapse.status(y1, test.collapsed | progress.collapsed, start, end)
        jumps = is_moving_jump(
            context, end, reached[0], (first.slope, slope), start.hits_switch(t1)
        )
        return Attempt(
            along=at.expansion,
            t1=t1,
            y1=y1,
            compensation=reached[1],
            end=Expansion.of(end, tables),
            test=test,
            divides=needs_substeps | (start.split(t1) < t1),
            progress=progress,
            status=jnp.where(jumps, Status.MOVING_JUMP.value, status),
            retry=start,
            outdated=jnp.array(False),
        )
