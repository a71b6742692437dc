"""What a DAE does in place of an explicit expansion, at a start and at a boundary.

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
from ..._stepping.plan import Count, Flag, Verdict
from ..method import Aim, Attempt, Expansion, Position
from .consistent import Consistent, consistent_series
from .method import ImplicitMethod, equations
from .newton import fitted, rescaled, truncated
from .obreschkoff import MAX_TRUSTED, ROWS
from .watching import watched

_MAX_BRANCHES = 16  # After so many, the solution is taken to chatter.
_FARTHER = 4.0  # An implicit step may be this many times as long as the series alone reaches.
_MAX_GROWTH = 6.0  # From the step before.


class _Trial(NamedTuple):
    at: Expansion
    signs: Vector  # Those that it was solved with.
    tries: Count
    status: Count
    done: Flag


@dataclasses.dataclass(frozen=True)
class Starter:
    implicit: ImplicitMethod

    def _norm(self, error: Vector, y0: Vector, y1: Vector) -> Scalar:
        layout = self.implicit.setting.layout
        return jnp.sqrt(self.implicit.policy.tolerance.error_norm(layout, error, y0, y1))

    def _expansion(self, before: Expansion, found: Consistent, step: Scalar) -> Expansion:
        """At the scale of the step that its last terms suggest."""
        y, state, orders = found.table[0], before.plan.implicit, (MAX_TRUSTED - 2, MAX_TRUSTED - 1)
        assert state is not None
        reaches = [-quick_log(self._norm(found.table[k], y, y)) / k for k in orders]
        length = _FARTHER * found.scale * jnp.exp(jnp.minimum(*reaches))
        length = jnp.where(found.known > 1, jnp.minimum(length, _MAX_GROWTH * step), found.scale)
        state = state._replace(
            higher=found.higher, effort=jax.tree.map(jnp.add, state.effort, found.effort)
        )
        plan = before.plan._replace(
            scale=length,
            degree=found.known,
            singular=found.known == 1,
            step_size=length,
            implicit=state,
        )
        table = fitted(rescaled(found.table, length / found.scale), len(before.table))
        return Expansion(plan, table, before.series)

    def attempt(self, at: Position, aim: Aim, due: Flag) -> Attempt:
        implicit, setting, t = self.implicit, self.implicit.setting, at.plan.t

        def norm(error: Vector, y: Vector) -> Scalar:
            return self._norm(error, y, y)

        def one(last: _Trial) -> _Trial:
            seen, signs = watched(setting, implicit.policy.max_order, last.at, due), last.signs
            if (switches := seen.plan.switches) is not None:
                # A switch that does not tie is left to its comparison, since it may have to change.
                held = setting.held(seen.plan)
                signs = jnp.where(switches.sides.tied | (last.signs == held), held, 0)
            done = (last.tries > 0) & jnp.all(signs == last.signs)

            def solved() -> tuple[Expansion, Count]:
                own = equations(setting, signs)
                divisors = setting.expander.function_of(setting.form, setting.field.divisors)
                follows, old = at.progress.longest > 0, setting.held(at.plan)
                switch = equations(setting, old), follows & jnp.any(old * signs < 0)
                found = consistent_series(
                    own,
                    (t, aim.scale),
                    (at.y, row(last.at.table, 0)),
                    norm,
                    due & ~done,
                    projects=False,
                    follows=follows,
                    divisors=lambda y: divisors([t, y, firm(signs), *setting.params]),
                    switch=switch if setting.field.switches else None,
                )
                return self._expansion(last.at, found, aim.scale), found.status

            seen = seen._replace(plan=seen.plan._replace(degree=last.at.plan.degree))
            new, status = when(due & ~done, solved, (seen, last.status))
            chatters = ~done & (last.tries >= _MAX_BRANCHES)
            status = jnp.where(chatters, Status.CHATTERING.value, status)
            done |= (status != Status.FINE.value) | (not setting.field.is_watched)
            return _Trial(new, signs, last.tries + 1, status, done)

        zero, table = jnp.int32(0), set_row(truncated(at.expansion.table, jnp.int32(ROWS)), 0, at.y)
        first = _Trial(
            at.expansion._replace(table=table), 0 * setting.held(at.plan), zero, zero, ~due
        )
        found = repeat(lambda x: ~x.done, one, first)
        plan = implicit.start(found.at, found.at.plan.step_size)
        end = found.at._replace(plan=plan._replace(singular=jnp.array(False)))
        y, no = choose(found.status == Status.FINE.value, row(end.table, 0), at.y), jnp.array(False)
        verdict = Verdict(jnp.zeros_like(y), ~no, plan.target, no)
        return Attempt(
            along=end,
            t1=t,
            y1=y,
            compensation=jnp.zeros_like(y),
            end=end,
            verdict=verdict,
            divides=no,
            progress=at.progress,
            status=found.status,
            retry=at.plan,
            outdated=no,
        )
