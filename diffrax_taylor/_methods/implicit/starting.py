"""What a DAE does in place of an explicit expansion, at a start and at a discontinuity.

The consistent series depends on the branch, and the branch on where that series is heading. So the
two are found in turn until they agree.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.engine import Scalar, Vector
from ..._graph.switches import firm
from ..._stepping.collapse import Status
from ..._stepping.control import choose, repeat, row, set_row, when
from ..._stepping.logarithm import quick_log
from ..._stepping.plan import Count, ErrorTest, Flag
from ..._stepping.step_size import MAX_GROWTH
from ..method import Attempt, Expansion, Position, StepRequest
from .consistent import Consistent, consistent_series
from .method import ImplicitMethod, equations
from .newton import fitted, rescaled, truncated
from .obreschkoff import MAX_TRUSTED, ROWS
from .watching import watched

_MAX_BRANCHES = 16  # After so many changes of branch, the solution is taken to chatter.
# An implicit step may be this many times as long as the series alone reaches. That saves the
# transistor amplifier some steps.
_FARTHER = 4.0


class _Trial(NamedTuple):
    at: Expansion
    signs: Vector  # The signs that the series was solved with.
    tries: Count
    status: Count
    done: Flag


@dataclasses.dataclass(frozen=True)
class Starter:
    implicit: ImplicitMethod

    def _norm(self, error: Vector, y0: Vector, y1: Vector) -> Scalar:
        layout = self.implicit.context.layout
        return jnp.sqrt(self.implicit.policy.tolerance.error_norm(layout, error, y0, y1))

    def _expansion(self, before: Expansion, found: Consistent, step: Scalar) -> Expansion:
        """The consistent series, at the scale of the step that its last terms suggest."""
        y = found.table[0]
        state = before.plan.implicit
        orders = (MAX_TRUSTED - 2, MAX_TRUSTED - 1)
        assert state is not None
        singular = found.rows == 1
        reaches = [-quick_log(self._norm(found.table[k], y, y)) / k for k in orders]
        length = _FARTHER * found.scale * jnp.exp(jnp.minimum(*reaches))
        length = jnp.where(singular, found.scale, jnp.minimum(length, MAX_GROWTH * step))
        state = state._replace(
            index_above_one=found.index_above_one,
            effort=jax.tree.map(jnp.add, state.effort, found.effort),
        )
        plan = before.plan._replace(
            scale=length,
            degree=found.rows,
            singular=singular,
            step_size=length,
            implicit=state,
        )
        table = fitted(rescaled(found.table, length / found.scale), len(before.table))
        return Expansion(plan, table, before.series)

    def attempt(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        implicit = self.implicit
        context = self.implicit.context
        t = at.plan.t

        def norm(error: Vector, y: Vector) -> Scalar:
            return self._norm(error, y, y)

        def one(last: _Trial) -> _Trial:
            seen = watched(context, implicit.policy.max_order, last.at, active)
            signs = last.signs
            if (switches := seen.plan.switches) is not None:
                # A switch that does not tie is left to its comparison, since it may have to change.
                held = context.held(seen.plan)
                signs = jnp.where(switches.sides.tied | (last.signs == held), held, 0)
            done = (last.tries > 0) & jnp.all(signs == last.signs)

            def solved() -> tuple[Expansion, Count]:
                own = equations(context, signs)
                divisors = context.expander.function_of(context.form, context.field.divisors)
                follows = at.progress.longest > 0
                old = context.held(at.plan)
                switch = equations(context, old), follows & jnp.any(old * signs < 0)
                found = consistent_series(
                    own,
                    (t, request.scale),
                    (at.y, row(last.at.table, 0)),
                    norm,
                    active & ~done,
                    projects=False,
                    follows=follows,
                    divisors=lambda y: divisors([t, y, firm(signs), *context.params]),
                    switch=switch if context.field.switches else None,
                )
                return self._expansion(last.at, found, request.scale), found.status

            seen = seen._replace(plan=seen.plan._replace(degree=last.at.plan.degree))
            new, status = when(active & ~done, solved, (seen, last.status))
            chatters = ~done & (last.tries >= _MAX_BRANCHES)
            status = jnp.where(chatters, Status.CHATTERING.value, status)
            done |= (status != Status.FINE.value) | (not context.field.is_watched)
            return _Trial(at=new, signs=signs, tries=last.tries + 1, status=status, done=done)

        zero = jnp.int32(0)
        table = set_row(truncated(at.expansion.table, jnp.int32(ROWS)), 0, at.y)
        first = _Trial(
            at=at.expansion._replace(table=table),
            signs=0 * context.held(at.plan),
            tries=zero,
            status=zero,
            done=~active,
        )
        found = repeat(lambda x: ~x.done, one, first)
        plan = implicit.start(found.at, found.at.plan.step_size)
        end = found.at._replace(plan=plan._replace(singular=jnp.array(False)))
        y = choose(found.status == Status.FINE.value, row(end.table, 0), at.y)
        no = jnp.array(False)
        test = ErrorTest(error=jnp.zeros_like(y), keep=~no, next_t1=plan.target, collapsed=no)
        return Attempt(
            along=end,
            t1=t,
            y1=y,
            compensation=jnp.zeros_like(y),
            end=end,
            test=test,
            divides=no,
            progress=at.progress,
            status=found.status,
            retry=at.plan,
            outdated=no,
        )
