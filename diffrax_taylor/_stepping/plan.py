"""What is known about a step before it is taken, and who decides it."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int

from .._backends.engine import Engine, Point, Scalar, Tables, Vector
from .._backends.expander import Expander
from .._compiler.kernel import Form
from .._graph.lowering.following import Path
from .._graph.lowering.sliding import BothBranches, Surface, on_both_branches
from .._graph.reading.field import Field
from .._jaxpr.precision import epsilon
from .layout import Layout

Flag = Bool[Array, ""]
Count = Int[Array, ""]
Stiff = bool | Literal["auto"]  # Whether steps are implicit.


class Sides(NamedTuple):
    """The side of each switch that a step is on.

    Where the solution can slide, the switches are laid out as `BothBranches.flat` has them.
    """

    sign: Float[Array, " sides"]  # 0 leaves it to the comparison.
    band: Float[Array, " sides"]  # Within this of zero its function ties. 0 if it does not.
    # The time that its function takes to move by its own rounding error. 0 if it is at rest.
    blur: Float[Array, " sides"]

    @property
    def tied(self) -> Bool[Array, " sides"]:
        return self.band > 0

    @property
    def nudges(self) -> Float[Array, " sides"]:
        """The nudges for a field's comparisons, of which they decide only those that tie."""
        return self.sign * (self.band + float(jnp.finfo(self.band.dtype).tiny))


class Switches(NamedTuple):
    """The branch that a step is on, and the switch that ends it."""

    signs: Float[Array, " switches"]  # The signs of the switching functions that tie at the start.
    # Those signs, where a function stays a rounding error on the other side for the whole step.
    resting: Float[Array, " switches"]
    sides: Sides
    # The τ at which the state is held, on a switch that is nearer than time can resolve. A root
    # that vanishes there, as in a tank that runs dry, would otherwise be overshot for ever.
    landing: Scalar
    window: Scalar  # Switches this near the start were taken as reached.
    consistent: Flag  # False when every branch leads into another, so that the solution chatters.
    surface: Surface | None  # What the solution slides on. None if it cannot slide.
    time: Scalar  # The time of the next switch, or infinity.
    column: Count  # The number of the next switch's function.
    uncertainty: Scalar  # How far the true switch may be from `time`.
    root_error: Scalar  # The part of that which is truncation error.

    @property
    def flat(self) -> Bool[Array, " switches"]:
        """Marks those that tie, and head for neither side. None does while the solution slides."""
        tied = self.sides.tied if self.surface is None else BothBranches.of(self.sides.tied).plus
        return tied & (self.signs == 0) & ~self.sliding

    @property
    def sliding(self) -> Flag:
        return jnp.array(False) if self.surface is None else jnp.any(self.surface.sides != 0)


class Effort(NamedTuple):
    """What the implicit steps of a solve have cost, rejected ones too."""

    iterations: Count  # The iterations of Newton's method.
    factorisations: Count


class Lost(NamedTuple):
    """What has become of each component that was set to zero as negligible."""

    # The logarithm of the most that each would have grown to by now, and −∞ for the others.
    size: Vector
    sign: Vector
    rate: Vector  # The rate at which each one would grow.


class PadeDegrees(NamedTuple):
    """The degrees M and Q of the Padé approximant of exp that an implicit formula amounts to.

    The formula takes the solution's series to order M at the step's start, and to Q at its end.
    """

    numerator: Count
    denominator: Count

    @property
    def order(self) -> Count:
        return self.numerator + self.denominator

    @property
    def is_self_starting(self) -> Flag:
        """Whether the formula needs nothing at the start but the state."""
        return self.numerator == 0


class Implicit(NamedTuple):
    """What a solve that may take implicit steps carries from one to the next."""

    active: Flag  # The step from this plan is implicit.
    # The most that the step's formula may have. The plan's table holds to the numerator's degree.
    degrees: PadeDegrees
    index_above_one: Flag | None  # The index of a DAE is over 1. None if there is no mass.
    rejections: Count  # How many tries in a row have been rejected.
    allowed: Scalar  # The length that the last error would have allowed, or 0.
    rate: Scalar  # An estimate of the size of the Jacobian's largest eigenvalue.
    cancellation: Scalar  # The most that any operand had, where the field was last expanded.
    lost: Lost
    limiting: Count  # The component with the largest error in the last attempt.
    effort: Effort
    idle: Count  # Implicit steps in a row that explicit ones would have matched.
    wait: Count  # Explicit steps until the next look for stiffness.
    looks: Count  # How many there have been.
    backoff: Count  # The wait after implicit steps that gained nothing.


class Plan(NamedTuple):
    """All that is known about the step from `t`, apart from the table of coefficients."""

    t: Scalar
    scale: Scalar  # The table is in τ = (time − t)/scale.
    degree: Count
    singular: Flag  # There is no series at `t`, so the step is of degree 1.
    step_size: Scalar  # What the tolerance asks for.
    limit: Scalar  # The polynomial cannot be trusted past this time, whatever its error seems.
    history: Float[Array, "2"] | None  # What a PID controller remembers.
    switches: Switches | None  # None for a smooth field.
    implicit: Implicit | None = None  # None unless the solve may take implicit steps.

    @property
    def is_implicit(self) -> Flag:
        return jnp.array(False) if self.implicit is None else self.implicit.active

    @property
    def used(self) -> Count:
        """The degree of the step's polynomial."""
        return jnp.where(self.singular, 1, self.degree)

    @property
    def stop(self) -> Scalar:
        """Where this polynomial ends at the latest."""
        return self.limit if self.switches is None else jnp.minimum(self.limit, self.switches.time)

    @property
    def target(self) -> Scalar:
        """Where the step should end."""
        return jnp.minimum(self.t + self.step_size, self.stop)

    def hits_switch(self, t1: Scalar) -> Flag:
        """Whether a step to t1 reaches the next switch."""
        if self.switches is None:
            return jnp.array(False)
        return t1 >= self.switches.time - self.switches.uncertainty

    def split(self, t1: Scalar) -> Scalar:
        """Where a step to t1 leaves this branch."""
        return t1 if self.switches is None else jnp.minimum(self.switches.time, t1)

    def on_sides_of(self, other: "Plan") -> "Plan":
        """This plan, held to the other one's branch."""
        if self.switches is None or other.switches is None:
            return self
        return self._replace(switches=self.switches._replace(sides=other.switches.sides))

    def without_end(self, t: Scalar) -> "Plan":
        """What is left of the plan for a point that it was not made at."""
        never = jnp.full_like(t, np.inf)
        return self._replace(
            t=t, limit=never, switches=self.switches and self.switches._replace(time=never)
        )

    def window_at(self, t1: Scalar) -> Scalar:
        """How near a switch must be to count as reached, after a step to t1."""
        if self.switches is None:
            return jnp.zeros_like(t1)
        return jnp.where(self.hits_switch(t1), self.switches.uncertainty, 0)


class Choice(NamedTuple):
    """A policy's reading of the coefficients. Lengths are in units of τ."""

    degree: Count
    singular: Flag
    ratio: Scalar  # The step that the tolerance asks for.
    history: Float[Array, "2"] | None
    reach: Scalar  # The longest step that may follow, and so how far to search.
    accuracy: Scalar  # The error with which a switch may be located, relative to the step.


class Candidate(NamedTuple):
    """A step as a policy judges it."""

    start: Plan
    end: Plan
    t1: Scalar
    y0: Vector
    y1: Vector
    error: Vector
    at_resolution: Flag  # The step is as short as floating-point time allows.


class ErrorTest(NamedTuple):
    """A step's error, and what its policy makes of that. A fixed degree keeps every step."""

    error: Vector
    keep: Flag
    next_t1: Scalar  # The end of the next step, or of this one's next try.
    collapsed: Flag  # The step size has.


class Policy(Protocol):
    """What differs between a fixed degree and an adaptive one."""

    proposes: ClassVar[bool]  # The controller follows its error test. Any other is told the error.
    follows_sliding: ClassVar[bool]

    @property
    def stiff(self) -> Stiff: ...

    @property
    def estimates(self) -> bool:
        """Whether a step has an error estimate. Without one it is kept before it is taken."""
        ...

    @property
    def max_rows(self) -> int: ...

    @property
    def max_growth(self) -> float:
        """The longest step, in units of its table's scale, that needs no new table."""
        ...

    @property
    def may_be_forced(self) -> bool:
        """Whether a step may be kept whatever its error."""
        ...

    def for_field(self, expander: Expander) -> "Policy": ...

    def first_degree(self, y: Vector) -> ArrayLike: ...

    def blank_history(self, dtype: np.dtype) -> Array | None: ...

    def rows(self, degree: Count) -> Count: ...

    def scale(self, plan: Plan, length: Scalar) -> Scalar: ...

    def choose(
        self, layout: Layout, tables: Tables, before: Plan, scale: Scalar, least: Scalar, hold: Flag
    ) -> Choice: ...

    def test_error(self, layout: Layout, outcome: Candidate) -> ErrorTest: ...


def can_slide(policy: Policy, field: Field) -> bool:
    return policy.follows_sliding and field.may_slide


def is_always_implicit(policy: Policy) -> bool:
    """Whether explicit series are needed only where a run of implicit steps starts."""
    return policy.stiff is True


def may_need_substeps(policy: Policy, field: Field) -> bool:
    """Whether a step that holds several switches may be kept."""
    return policy.may_be_forced and field.switches > field.columns.events


@dataclasses.dataclass(frozen=True)
class StepContext:
    """A problem as the stepping code sees it."""

    expander: Expander
    form: Form
    layout: Layout
    time: np.dtype  # The dtype of diffrax's times.
    policy: Policy
    params: Sequence[Array]
    # Where the state is a solution followed by its adjoint, the size of the first.
    primal_size: int = 0
    path: Path | None = None  # What expansions may follow, in a solve with implicit steps.

    @property
    def field(self) -> Field:
        return self.expander.field

    @property
    def engine(self) -> Engine:
        return self.expander.engine(self.form, self.path)

    @property
    def slides_implicitly(self) -> bool:
        """Along an implicit polynomial, a trigger that rests on the surface might seem to move."""
        return can_slide(self.policy, self.field) and not self.field.triggers

    def held(self, plan: Plan) -> Vector:
        """The signs of a `Point` that hold the plan's branch."""
        if plan.switches is None:
            return jnp.zeros(0, plan.t.dtype)
        sign = plan.switches.sides.sign
        return sign if plan.switches.surface is None else BothBranches.of(sign).plus

    def point(self, t: Scalar, y: Vector) -> Point:
        return Point(t, y, jnp.zeros(self.field.switches, y.dtype), self.params)

    def resolution(self, t: Scalar) -> Scalar:
        """The shortest step that means anything at time t."""
        limits = jnp.finfo(self.time)
        return 2 * epsilon(self.time).astype(t.dtype) * jnp.abs(t) + float(limits.tiny / limits.eps)

    def representable(self, t: Scalar) -> Scalar:
        return t.astype(self.time).astype(t.dtype)


def blank_plan(policy: Policy, field: Field, degree: ArrayLike, step_size: Scalar) -> Plan:
    """A plan that matches no point, so that the first step makes its own."""
    dtype = field.dtype
    no = jnp.array(False)
    zero = jnp.zeros((), dtype)
    never = jnp.full((), np.inf, dtype)
    switches = None
    if field.switches:
        zeros = jnp.zeros(field.switches, dtype)
        sides = on_both_branches(zeros) if can_slide(policy, field) else zeros
        switches = Switches(
            signs=zeros,
            sides=Sides(sides, sides, sides),
            resting=zeros,
            landing=never,
            window=zero,
            consistent=no,
            surface=Surface(zeros, zeros != 0) if can_slide(policy, field) else None,
            time=never,
            column=jnp.int32(0),
            uncertainty=zero,
            root_error=zero,
        )
    none = jnp.int32(0)
    nothing = jnp.zeros(field.inputs[1].size, dtype)
    implicit = Implicit(
        active=no,
        degrees=PadeDegrees(numerator=none, denominator=jnp.int32(1)),
        index_above_one=None if field.mass is None else no,
        rejections=none,
        allowed=zero,
        rate=zero,
        cancellation=zero,
        lost=Lost(nothing - np.inf, nothing, nothing),
        limiting=none,
        effort=Effort(none, none),
        idle=none,
        wait=none,
        looks=none,
        backoff=none,
    )
    return Plan(
        t=never,
        scale=step_size.astype(dtype),
        degree=jnp.int32(degree),
        singular=no,
        step_size=step_size.astype(dtype),
        limit=never,
        history=policy.blank_history(dtype),
        switches=switches,
        implicit=implicit if policy.stiff else None,
    )
