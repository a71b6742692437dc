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
from ..._stepping.plan import Candidate, Flag, Plan, Policy, Setting
from ..method import Aim, Attempt, Endpoint, Expansion, Position
from ..planning import make_plan
from .advance import advance, estimate_error, follow, two_sum
from .crossing import cross, is_moving_jump

_LEAP = 3  # A step that grows by more than this was not limited by its own error.


def is_imposed(policy: Policy, plan: Plan, length: Scalar) -> Flag:
    """Whether a step of this length was chosen by something other than its own error."""
    return length != plan.target - plan.t if policy.proposes else length > _LEAP * plan.scale


@dataclasses.dataclass(frozen=True)
class ExplicitMethod:
    setting: Setting

    def _advance(self, at: Position, aim: Aim) -> Endpoint:
        """To the aim, or to the first switch."""
        setting, plan, table = self.setting, at.plan, at.expansion.table
        if setting.policy.estimates:
            end = advance(setting, plan, table, aim.t1, aim.imposed & ~aim.starts)
        else:
            end = follow(setting.form, plan, table, plan.split(aim.t1) - plan.t)
        return jax.tree.map(lambda x: jnp.where(aim.starts, 0, x), end)

    def attempt(self, at: Position, aim: Aim, due: Flag) -> Attempt:
        setting, start, t0, t1 = self.setting, at.plan, at.plan.t, aim.t1
        first = self._advance(at, aim)
        reached = two_sum(at.y, first.increment + jnp.where(aim.starts, 0, at.compensation))

        window = start.window_at(t1)
        window = jnp.where(aim.starts, start.switches.window, window) if start.switches else window
        end, tables = make_plan(
            setting, start.split(t1), reached[0], aim.scale, start, window, t1 == t0
        )

        slope = row(tables.y, 1) * (1 / end.scale)
        y1, error, crowded = reached[0], jnp.zeros_like(slope), jnp.array(False)
        if setting.policy.estimates:
            error = estimate_error(setting, start, at.y, first, slope, t1)
            y1, error, crowded = cross(setting, start, end, tables, t1, reached, error)
            error = jnp.where(jnp.all(jnp.isfinite(y1)), error, np.inf)

        short = collapse.at_resolution(setting, t0, t1)
        outcome = Candidate(start, end, t1, at.y, y1, error, short)
        verdict = setting.policy.judge(setting.layout, outcome)
        progress = choose(
            crowded, at.progress, collapse.track(setting, at.progress, start, end, t1)
        )
        status = collapse.status(y1, verdict.collapsed | progress.collapsed, start, end)
        jumps = is_moving_jump(
            setting, end, reached[0], (first.slope, slope), start.hits_switch(t1)
        )
        return Attempt(
            along=at.expansion,
            t1=t1,
            y1=y1,
            compensation=reached[1],
            end=Expansion.of(end, tables),
            verdict=verdict,
            divides=crowded | (start.split(t1) < t1),
            progress=progress,
            status=jnp.where(jumps, Status.MOVING_JUMP.value, status),
            retry=start,
            outdated=jnp.array(False),
        )
