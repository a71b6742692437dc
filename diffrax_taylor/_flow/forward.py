"""The forward sweep: a system's state at given times, one *move* at a time."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._backends.engine import Scalar, Vector
from .._backends.expander import Expander, prepare
from .._compiler.kernel import Form
from .._graph.field import Values
from .._stepping.adaptive import MAX_ORDER, AdaptiveDegree
from .._stepping.collapse import Status
from .._stepping.control import choose, repeat, row, set_row, until, when
from .._stepping.layout import Layout
from .._stepping.plan import Count, Flag, Plan, Setting
from .._stepping.standalone import Position, attempt, plan_towards, start_at
from .jumps import Switching, Tie, reset_map
from .system import Model, Params, StateMap, System
from .tolerance import BlockTolerance

T = TypeVar("T")
States = Float[Array, "times state"]


class Accuracy(NamedTuple):
    rtol: Scalar
    atol: Scalar
    dtmax: Scalar


class Problem(NamedTuple):
    """A start, and the *stops* at which the state is wanted."""

    t0: Scalar
    z0: Vector
    times: Float[Array, " times"]  # In order, and padded with infinity.
    resets: Int[Array, " times"]  # The condition whose reset follows each stop, or −1.
    accuracy: Accuracy
    params: Params


class Move(enum.IntEnum):
    NONE = 0  # A step was rejected.
    STEP = 1
    SWITCH = 2
    STOP = 3


class Cursor(NamedTuple):
    at: Position
    stop: Count  # The next one.
    attempts: Count
    hit: Flag  # The last move was a step that ended on a switch,
    stepped: Flag  # or at least a step that left the last one behind.

    def before(self, stop: Count) -> Flag:
        """Whether it is still on its way to this many stops."""
        return (self.stop < stop) & (self.at.status == Status.FINE.value)


@dataclasses.dataclass(frozen=True)
class Solver:
    """A field whose state is a model's, and then blocks of derivatives."""

    model: Model
    expander: Expander
    blocks: tuple[int, ...]

    @classmethod
    def of(
        cls, model: Model, slope: Callable[[Scalar, Vector], Vector], blocks: tuple[int, ...]
    ) -> tuple["Solver", list[Array]]:
        """With the values of its parameters."""
        backend, simplify = model.options.backend, model.options.simplify
        expander, params = prepare(
            lambda t, z: Values(slope(t, z)),
            sum(blocks),
            model.dtype,
            MAX_ORDER + 1,
            backend,
            simplify,
        )
        return cls(model, expander, blocks), params

    def setting(self, form: Form, accuracy: Accuracy, params: Params, slides: bool) -> Setting:
        model = self.model
        tolerance = BlockTolerance(accuracy.rtol, accuracy.atol, blocks=self.blocks)
        policy = AdaptiveDegree(tolerance, dtmax=accuracy.dtmax, follows_sliding=slides)
        layout = Layout.of(np.zeros(0, model.options.narrowest), model.dtype)
        policy = policy.for_field(self.expander)
        return Setting(self.expander, form, layout, model.options.time, policy, params)


@dataclasses.dataclass(frozen=True)
class Sweep:
    system: System
    setting: Setting
    problem: Problem
    switching: Switching | None
    order: int  # Of the derivatives that will be taken, in all.

    def start(self) -> Cursor:
        problem, no = self.problem, jnp.array(False)
        last = jnp.max(jnp.where(problem.times < np.inf, problem.times, problem.t0))
        at = start_at(self.setting, problem.t0, problem.z0, last - problem.t0)
        return Cursor(at, jnp.int32(0), jnp.int32(0), no, no)

    def reset(self, stop: Count) -> tuple[Flag, StateMap]:
        """Whether a reset follows this stop, and its map."""
        index = row(self.problem.resets, stop)
        return index >= 0, self.system.lift(reset_map(self.system.model, index, self.order))

    def over_switches(
        self, at: Position, active: Flag, visit: Callable[[StateMap, Tie, Count, T], T], carry: T
    ) -> T:
        """Fold over the increments of the switches that are crossed here, if `active`."""
        switching, form = self.switching, self.setting.form
        assert switching is not None
        window = at.window + self.setting.resolution(at.t)
        tie = switching.tie(form, at.t, at.y, self.problem.params, at.plan.scale, window)
        tie = Tie(jnp.where(active, tie.signs, 0))

        def one(state: tuple[Count, T]) -> tuple[Count, T]:
            column, carry = state
            increment = self.system.lift(switching.increment(form, tie, column, self.order))
            return tie.next_after(column), visit(increment, tie, column, carry)

        first = tie.next_after(jnp.int32(-1)), carry
        return repeat(lambda state: state[0] < len(tie.signs), one, first)[1]

    def _switch(self, at: Position, active: Flag) -> Position:
        switching, params = self.switching, self.problem.params
        if not self.system.levels or switching is None:
            return at

        def visit(increment: StateMap, tie: Tie, column: Count, carry: tuple[Vector, Count]):
            added, jumps = increment(at.t, at.y, params), carry[1]
            if self.order > 1:
                jumps += switching.is_jump(self.setting.form, tie, column, at.t, at.y, params)
            return carry[0] + jnp.where(jnp.isfinite(added), added, 0), jumps

        z, jumps = self.over_switches(at, active, visit, (at.y, jnp.int32(0)))
        # A second derivative has a term for each pair of jumps, which depends on their order.
        status = jnp.where(jumps > 1, int(Status.JUMPS_COINCIDE), at.status)
        return at._replace(y=z, status=status)

    def _crosses(self, cursor: Cursor, plan: Plan) -> Flag:
        last = cursor.at.plan.switches
        if self.switching is None or plan.switches is None or last is None:
            return jnp.array(False)
        tied = (plan.switches.signs != 0) & self.setting.field.columns.crossing
        return cursor.hit | (cursor.stepped & jnp.any(tied & (last.signs == 0)))

    def _onwards(self, cursor: Cursor, end: Scalar, smooth: Flag) -> tuple[Cursor, Count]:
        at, no = cursor.at, jnp.array(False)
        plan, table = plan_towards(self.setting, at, end)
        new, kept = attempt(self.setting, at, plan, table, end)
        stepped = new.t - at.t > at.window + self.setting.resolution(at.t)
        flags = choose(kept, (plan.hits_switch(new.t), stepped), (cursor.hit, cursor.stepped))
        moved = Cursor(new, cursor.stop, cursor.attempts + 1, *flags)
        result = moved, jnp.where(kept, jnp.int32(Move.STEP), jnp.int32(Move.NONE))
        if self.switching is None:
            return result
        crosses = self._crosses(cursor, plan) & ~smooth

        def switch() -> tuple[Cursor, Count]:
            after = cursor._replace(at=self._switch(at, crosses), hit=no, stepped=no)
            return after, jnp.int32(Move.SWITCH)

        return when(crosses, switch, result)

    def move(self, cursor: Cursor, until: Scalar) -> tuple[Cursor, Count]:
        """A finite `until` is a time before which there is known to be no stop or switch."""
        end, at = jnp.minimum(row(self.problem.times, cursor.stop), until), cursor.at
        stopped = cursor._replace(stop=cursor.stop + 1)
        if self.system.model.resets:
            due, reset = self.reset(cursor.stop)
            no = jnp.array(False)

            def after_reset() -> Cursor:
                moved = at.moved_to(reset(at.t, at.y, self.problem.params))
                return stopped._replace(at=moved, hit=no, stepped=no)

            stopped = when(due & (at.t >= end), after_reset, stopped)
        result = stopped, jnp.int32(Move.STOP)
        new, move = when(at.t < end, lambda: self._onwards(cursor, end, until < np.inf), result)
        spent = new.attempts > self.system.model.options.max_steps
        status = jnp.where(spent, int(Status.TOO_MANY_STEPS), new.at.status)
        return new._replace(at=new.at._replace(status=status)), move


def count_stops(times: Array) -> Count:
    return jnp.sum(times < np.inf, dtype=jnp.int32)


def sweep_forwards(sweep: Sweep, count: Count) -> tuple[States, Count]:
    """The state at the first `count` stops, before any reset, and a `Status`."""
    problem = sweep.problem

    def one(carry: tuple[Cursor, States]) -> tuple[Cursor, States]:
        cursor, states = carry
        new, move = sweep.move(cursor, jnp.full_like(problem.t0, np.inf))
        stops = cursor.before(count) & (move == Move.STOP.value)
        return choose(cursor.before(count), new, cursor), set_row(
            states, cursor.stop, cursor.at.y, stops
        )

    empty = jnp.zeros((len(problem.times), problem.z0.size), problem.z0.dtype)
    cursor, states = until(lambda carry: ~carry[0].before(count), one, (sweep.start(), empty))
    return states, cursor.at.status
