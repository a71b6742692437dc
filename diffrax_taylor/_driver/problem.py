"""What the integrator is asked to do, and what it gives back."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from .._backends.engine import Scalar, Table, Vector
from .._backends.expander import Expander
from .._compiler.kernel import Form
from .._jaxpr.closures import Closed
from .._stepping.collapse import Progress
from .._stepping.layout import Layout
from .._stepping.plan import Count, Flag, Plan, Policy, StepContext, can_slide
from .._stepping.tolerance import Tolerance

Params = Sequence[Array]
StateMap = Callable[[Params, Scalar, Vector], Vector]


class Decision(NamedTuple):
    """A controller's, after a step. The next one goes from `t0` to `t1`."""

    keep: Flag
    t0: Scalar
    t1: Scalar
    made_jump: Flag  # The field may have changed, so the last table is of no use.
    failed: Flag
    state: PyTree


class Saving(NamedTuple):
    """When to save a function of the state, as in `diffrax.SubSaveAt`."""

    t0: bool
    t1: bool
    steps: int
    size: int  # How many entries there is room for.
    # This function takes `FixedInputs.params`. With None the state itself is saved.
    function: StateMap | None = None


class Scheduled(NamedTuple):
    """An entry of a timetable."""

    t: Scalar
    until: Scalar  # The last saved time that comes before it.
    rank: Count  # How many triggers are listed before its schedule.

    @property
    def before_saving(self) -> Flag:
        return self.until < self.t


class Timetable(NamedTuple):
    """The entries of all the schedules, in the order in which they fire, and then one at infinity.

    Both functions are of `Inputs.params` and the entry's place.
    """

    size: int
    entry: Callable[[Params, Count], Scheduled]
    reset: Callable[[Params, Count, Scalar, Vector], Vector]


class Rest(NamedTuple):
    """What a solve needs that may end in a steady state. The functions take parameters first."""

    # Tells from the number of the final event whether that was a steady state.
    reached: Callable[[Params, Count], Flag]
    slope: Closed
    mass: Callable[[Params], Array] | None


class Accuracy(NamedTuple):
    """What derivatives and the times of crossings are held to."""

    relative: Scalar
    absolute: Scalar

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(rtol=self.relative, atol=self.absolute)

    def relative_at(self, y: Vector) -> Scalar:
        """Both as one relative error."""
        return self.relative + self.absolute / jnp.max(jnp.abs(y), initial=1)


class Inputs(NamedTuple):
    """What the solution itself depends on."""

    t0: Scalar
    y0: Vector
    params: Params  # The field's, and then those of the resets and the timetable.


class WriterState(NamedTuple):
    """Where the tape has got to: the left limit of whatever discontinuity comes next."""

    t: Scalar
    y: Vector
    sides: Array
    surface: Array
    until: Scalar  # The last saved time that the tape gives so far.
    special: Flag  # The next step follows an event, or a step of degree 1.
    delicate: Flag  # The last step was so short that a point with no series may be near.
    placed: Flag  # The derivatives have been put on the surface that the solution slides on.
    switches: Count  # The instants at which the solution has crossed a switch.


class EndState(NamedTuple):
    """Where an integration has ended, for another one to go on from."""

    plan: Plan
    stale: Flag  # The plan and its table were made for another point.
    y: Vector
    compensation: Vector
    progress: Progress
    # A switch at the very end belongs to the tape of the integrator that goes on.
    writer_state: WriterState
    # The signature of the field that the table was made for.
    signature: Float[Array, " parameters"]


class Interval(NamedTuple):
    """What an integration is given when it covers one step of diffrax's loop."""

    # The table of `FixedInputs.resumed`. The integrator goes on with it if it still holds.
    table: Table
    kept: Flag  # The step has been kept before, so it is taken in substeps and not judged.


class FixedInputs(NamedTuple):
    """The other arrays of a solve."""

    t1: Scalar
    first: Scalar | None  # The end of the first step. None has the integrator search for it.
    ts: list[Array]  # The times to save at, for each `Saving`.
    policy: Policy  # The policy's arrays.
    accuracy: Accuracy
    control: PyTree  # The controller's state.
    polled: PyTree  # The values of the events that are looked at after each step.
    halted: Flag  # An event holds at the start.
    resumed: EndState | None
    params: Params  # What the functions in the problem close over, resets aside.
    low: Vector | None = None  # What float64 rounded off the start, in double-double.
    interval: Interval | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All of a solve that is no array. Its time runs forwards.

    The field's first triggers are the events that are located, and end the solve.
    """

    expander: Expander
    layout: Layout
    time: np.dtype
    policy: Policy  # The policy without its arrays.
    # The controller takes `FixedInputs.params`, the step's two times and states, the policy's
    # report and its own state.
    control: Callable[..., Decision]
    max_steps: int
    throw: bool  # A derivative that cannot be found raises an error. Otherwise it is NaN.
    savings: Sequence[Saving]
    dense: int = 0  # How many polynomials of dense output there is room for.
    directions: Sequence[bool | None] = ()  # The direction in which each trigger fires.
    events: Sequence[int] = ()  # The number by which each located event is reported.
    # The resets, by the number of their trigger.
    resets: Mapping[int, StateMap] = dataclasses.field(default_factory=dict)
    timetable: Timetable | None = None
    max_triggers: int = 0
    # The poll takes `FixedInputs.params`, t, y, its slope and `FixedInputs.polled`. It gives an
    # event's number or −1, and the new values.
    poll: Callable[..., tuple[Count, PyTree]] | None = None
    check: StateMap | None = None  # The field with its prints and checks, which the graph drops.
    # The report takes `FixedInputs.params`, the share of the solve that is done, and the
    # controller's state. It moves a progress meter that calls Python, which native code cannot do,
    # and gives the new state.
    report: Callable[..., PyTree] | None = None
    rest: Rest | None = None
    primal_size: int = 0  # `StepContext` explains this size.
    # It covers one step of diffrax's loop. Polynomials that dense output has no room for are
    # then dropped, where they would otherwise end the solve.
    one_step: bool = False
    # The sweeps raise the degree and split the steps until a derivative meets the tolerance.
    # Otherwise they give the derivative of the steps that were taken.
    refines: bool = True
    counts_substeps: bool = True  # The substeps of an implicit step count against `max_steps`.
    grid: int | None = None  # The place in `Inputs.params` of the knots of prescribed steps.
    # If the field has a `custom_vjp` function, this gives the slope twice: with the derivatives
    # that the sweeps take, and with those of the user's rule. It is of `FixedInputs.params`, t and
    # y.
    both_slopes: Closed | None = None
    # The sweeps keep their recurrences here.
    recurrences: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def context(self, form: Form, policy: Policy, params: Params) -> StepContext:
        policy = eqx.combine(policy, self.policy)
        own = params[: self.expander.parameters]
        return StepContext(
            self.expander, form, self.layout, self.time, policy, own, self.primal_size
        )

    @property
    def may_reset(self) -> bool:
        return bool(self.resets or self.timetable)

    def reset(self, params: Params, number: Count, t: Scalar, y: Vector) -> Vector:
        """The state after a trigger's reset, or y for −1. The timetable's entries come next."""
        count = len(self.directions)
        branches = [lambda params, t, y: y, *self.resets.values()]
        firsts = list(self.resets)
        if (timetable := self.timetable) is not None:
            place = jnp.maximum(number - count, 0)
            branches.append(lambda params, t, y: timetable.reset(params, place, t, y))
            firsts.append(count)
        branch = jnp.sum(np.array(firsts, np.int32) <= number, dtype=np.int32)
        return lax.switch(branch, branches, list(params), t, y)

    @property
    def has_mass(self) -> bool:
        return self.expander.field.mass is not None

    @property
    def double_double(self) -> bool:
        return self.expander.field.double_double

    @property
    def slides(self) -> bool:
        return can_slide(self.policy, self.expander.field)

    @property
    def records(self) -> int:
        """How many states are kept at crossings: the triggers', and last that of an event."""
        return self.max_triggers + bool(self.events or self.poll)


class Buffers(NamedTuple):
    """The arrays that a solve fills. Each row of `records` and `starts` is t and then y."""

    times: list[Float[Array, " size"]]
    saved: list[Float[Array, "size numbers"]]
    records: Float[Array, "records numbers"]
    fired: Int[Array, " max_triggers"]  # Which trigger each record is of.
    starts: Float[Array, "dense numbers"]  # Where each polynomial of dense output starts.
    tables: Float[Array, "dense order state"]
    scales: Float[Array, " dense"]
    degrees: Float[Array, " dense"]
    substeps: Float[Array, "dense numbers"]  # The tape's entry for each polynomial of dense output.


class Summary(NamedTuple):
    """How a solve ended."""

    status: Count
    t: Scalar
    event: Count  # The number of the event that ended the solve, or −1.
    at_crossing: Flag  # The end moves with a crossing, and is the last of `Buffers.records`.
    switches: Count  # The instants at which the solution crossed a switch.
    steps: Count
    accepted: Count
    recorded: Count
    polynomials: Count
    saved: list[Count]
    ends_saved: list[Flag]  # Whether the last entry of each `Saving` is the solve's end.
    made_jump: Flag
    control: PyTree
    state: EndState
    table: Table
    low: Buffers | None = None  # What float64 rounded off the outputs, in double-double.
