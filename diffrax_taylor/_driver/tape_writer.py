"""Turns the steps of the integrator into entries of the tape."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Vector
from .._graph.lowering.sliding import BothBranches, on_both_branches
from .._graph.switches import firm
from .._methods.implicit.obreschkoff import MAX_IMPLICIT_ORDER
from .._stepping.control import choose
from .._stepping.plan import Count, Flag, Plan
from .problem import WriterState
from .tape import Entry, Format, Kind, Tape

# A step after an event that is under this share of the longest is taken to start beside a point
# with no series. A root of the time since a lag has one, a rounding error behind the lag.
_BESIDE_SINGULAR = 1e-9


@dataclasses.dataclass(frozen=True)
class Writer:
    """Each method gives its state and the tape, and changes nothing unless the entry is `active`.

    Without a tape the state is still kept, so that every integration is one and the same
    computation. `longest` is the length of the longest step so far.
    """

    format: Format

    def start(self, t: Scalar, y: Vector) -> WriterState:
        blank = self.format.blank()
        no = jnp.array(False)
        until = jnp.full_like(t, -np.inf)
        return WriterState(
            t=t,
            y=y,
            sides=blank.signs,
            surface=blank.surface,
            until=until,
            special=~no,
            delicate=no,
            placed=no,
            switches=jnp.int32(0),
        )

    def _branch(self, plan: Plan) -> tuple[Array, Array]:
        """The sides of the switches, and of the surface that the plan slides on."""
        blank = self.format.blank()
        switches = plan.switches
        if switches is None:
            return blank.signs, blank.surface
        return (
            switches.sides.nudges,
            blank.surface if switches.surface is None else switches.surface.sides,
        )

    def _entry(self, kind: Kind, writer_state: WriterState, **parts: Array) -> Entry:
        blank = self.format.blank()
        held = firm(writer_state.sides)
        at = blank.at._replace(
            t=writer_state.t[None], y=writer_state.y[None], timers=blank.at.timers + writer_state.t
        )
        entry = blank._replace(kind=jnp.int32(kind), at=at, signs=held, after=held)
        return entry._replace(surface=writer_state.surface, **parts)

    def changes_branch(self, sides: Array, plan: Plan) -> Array:
        """Marks the switches that are on another side in this plan."""
        return jnp.sign(sides) != jnp.sign(self._branch(plan)[0])

    def enter(
        self,
        writer_state: WriterState,
        tape: Tape | None,
        plan: Plan,
        y: Vector,
        longest: Scalar,
        first: Flag,
        active: Flag,
    ) -> tuple[WriterState, Tape | None]:
        """Go on to a step's branch. The `first` one has no length, and lands on no surface."""
        sides, surface = self._branch(plan)
        new = writer_state._replace(t=plan.t, y=y, sides=sides, surface=surface)
        switches = plan.switches
        if switches is None:
            return choose(active, new, writer_state), tape
        changed = self.changes_branch(writer_state.sides, plan) & (writer_state.sides != 0)
        changes = active & jnp.any(changed)
        crossed = jnp.any(changed & switches.sides.tied & (sides != 0))
        new = new._replace(switches=writer_state.switches + crossed)
        window = 2 * switches.window + jnp.abs(plan.t - writer_state.t)
        parts = {"after": sides, "window": window, "special": writer_state.delicate | plan.singular}
        parts["scale"] = jnp.maximum(longest, plan.scale)
        tape = self.format.write(tape, self._entry(Kind.SWITCH, writer_state, **parts), changes)
        if switches.surface is not None:
            # A nearby solution that starts beside the surface falls on to it at once.
            lands = active & ~first & switches.sliding & ~writer_state.placed
            beside = jnp.where(surface == 0, BothBranches.of(sides).plus, surface)
            above = new._replace(sides=on_both_branches(beside), surface=0 * surface)
            column = len(surface) + jnp.argmax(switches.surface.chosen).astype(np.int32)
            tape = self.format.write(tape, self._entry(Kind.CROSSING, above, column=column), lands)
            new = new._replace(placed=switches.sliding & ~first)
            changes = changes | lands
        special = (
            writer_state.special | jnp.any(self.changes_branch(writer_state.sides, plan)) | changes
        )
        return choose(active, new._replace(special=special), writer_state), tape

    def step_entry(
        self, writer_state: WriterState, plan: Plan, end: Scalar, until: Scalar, longest: Scalar
    ) -> Entry:
        """The plan's polynomial, from where the last entry ended."""
        entry = self._entry(Kind.STEP, writer_state, end=end, since=writer_state.until, until=until)
        singular = plan.singular & (writer_state.t == plan.t)
        if plan.switches is not None:
            # The branch ahead may be undefined at the point itself. The plan then took another.
            own = firm(plan.switches.signs)
            own = on_both_branches(own) if self.format.problem.slides else own
            entry = entry._replace(signs=jnp.where(singular, own, entry.signs))
            # A discontinuity with no series can lie a rounding error behind. The solution's series
            # may still serve for a tiny step then, but its derivative's does not.
            singular |= writer_state.special & (plan.step_size < _BESIDE_SINGULAR * longest)
        kind = jnp.where(singular, jnp.int32(Kind.SINGULAR), entry.kind)
        degree = plan.used
        if plan.implicit is not None:
            kind = jnp.where(plan.is_implicit, jnp.int32(Kind.IMPLICIT), kind)
            order = jnp.minimum(plan.implicit.degrees.order, MAX_IMPLICIT_ORDER)
            degree = jnp.where(plan.is_implicit, order, degree)
            if entry.cancellation is not None:
                entry = entry._replace(cancellation=plan.implicit.cancellation)
        return entry._replace(
            kind=kind, scale=plan.scale, degree=degree, special=writer_state.special
        )

    def step(
        self,
        writer_state: WriterState,
        tape: Tape | None,
        entry: Entry,
        y: Vector,
        delicate: Flag,
        active: Flag,
    ) -> tuple[WriterState, Tape | None]:
        """Write a step that ends at the state `y`."""
        # A step with a series of its own leaves the singular point behind, however short it is.
        singular = (entry.kind == Kind.SINGULAR.value) & (entry.degree == 1)
        special = singular | (writer_state.special & (entry.end <= writer_state.t))
        new = writer_state._replace(
            t=entry.end, y=y, until=entry.until, special=special, delicate=delicate
        )
        return choose(active, new, writer_state), self.format.write(tape, entry, active)

    def crossing(
        self,
        writer_state: WriterState,
        tape: Tape | None,
        trigger: Count,
        column: Count,
        slot: Count,
        active: Flag,
    ) -> tuple[WriterState, Tape | None]:
        entry = self._entry(Kind.CROSSING, writer_state, trigger=trigger, column=column, slot=slot)
        return writer_state._replace(special=writer_state.special | active), self.format.write(
            tape, entry, active
        )

    def reset(
        self,
        writer_state: WriterState,
        tape: Tape | None,
        number: Count,
        t: Scalar,
        y: Vector,
        active: Flag,
    ) -> tuple[WriterState, Tape | None]:
        """Write a reset that gives the state `y`."""
        entry = self._entry(
            Kind.RESET, writer_state, trigger=number, after=jnp.zeros_like(writer_state.sides)
        )
        new = writer_state._replace(t=t, y=y, placed=jnp.array(False))
        return choose(active, new, writer_state), self.format.write(tape, entry, active)
