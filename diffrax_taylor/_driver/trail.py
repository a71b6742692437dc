"""Turns the steps of the march into entries of the tape."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Vector
from .._graph.lowering.sliding import BothBranches, on_both_branches
from .._graph.switches import firm
from .._methods.implicit.obreschkoff import MAX_ORDER
from .._stepping.control import choose
from .._stepping.plan import Count, Flag, Plan
from .problem import Trail
from .tape import Entry, Format, Kind, Tape

_BESIDE_SINGULAR = 1e-9  # Of the longest step.


@dataclasses.dataclass(frozen=True)
class Writer:
    """Each method gives the trail and the tape, and changes nothing unless the entry is `due`.

    Without a tape the trail is still kept, so that every march is one and the same computation.
    `longest` is the length of the longest step so far.
    """

    format: Format

    def start(self, t: Scalar, y: Vector) -> Trail:
        blank, no = self.format.blank(), jnp.array(False)
        until = jnp.full_like(t, -np.inf)
        return Trail(t, y, blank.signs, blank.surface, until, ~no, no, no, jnp.int32(0))

    def _branch(self, plan: Plan) -> tuple[Array, Array]:
        """The sides of the switches, and of the surface that the plan slides on."""
        blank, switches = self.format.blank(), plan.switches
        if switches is None:
            return blank.signs, blank.surface
        return (
            switches.sides.nudges,
            blank.surface if switches.surface is None else switches.surface.sides,
        )

    def _entry(self, kind: Kind, trail: Trail, **parts: Array) -> Entry:
        blank, held = self.format.blank(), firm(trail.sides)
        at = blank.at._replace(t=trail.t[None], y=trail.y[None], timers=blank.at.timers + trail.t)
        entry = blank._replace(kind=jnp.int32(kind), at=at, signs=held, after=held)
        return entry._replace(surface=trail.surface, **parts)

    def changes_branch(self, sides: Array, plan: Plan) -> Array:
        """Marks the switches that are on another side in this plan."""
        return jnp.sign(sides) != jnp.sign(self._branch(plan)[0])

    def enter(
        self,
        trail: Trail,
        tape: Tape | None,
        plan: Plan,
        y: Vector,
        longest: Scalar,
        first: Flag,
        due: Flag,
    ) -> tuple[Trail, Tape | None]:
        """Go on to a step's branch. The `first` one has no length, and lands on no surface."""
        sides, surface = self._branch(plan)
        new, switches = trail._replace(t=plan.t, y=y, sides=sides, surface=surface), plan.switches
        if switches is None:
            return choose(due, new, trail), tape
        changed = self.changes_branch(trail.sides, plan) & (trail.sides != 0)
        changes = due & jnp.any(changed)
        crossed = jnp.any(changed & switches.sides.tied & (sides != 0))
        new = new._replace(switches=trail.switches + crossed)
        window = 2 * switches.window + jnp.abs(plan.t - trail.t)
        parts = {"after": sides, "window": window, "special": trail.delicate | plan.singular}
        parts["scale"] = jnp.maximum(longest, plan.scale)
        tape = self.format.write(tape, self._entry(Kind.SWITCH, trail, **parts), changes)
        if switches.surface is not None:
            # A nearby solution that starts beside the surface falls on to it at once.
            lands = due & ~first & switches.sliding & ~trail.placed
            beside = jnp.where(surface == 0, BothBranches.of(sides).plus, surface)
            above = new._replace(sides=on_both_branches(beside), surface=0 * surface)
            column = len(surface) + jnp.argmax(switches.surface.chosen).astype(np.int32)
            tape = self.format.write(tape, self._entry(Kind.CROSSING, above, column=column), lands)
            new, changes = new._replace(placed=switches.sliding & ~first), changes | lands
        special = trail.special | jnp.any(self.changes_branch(trail.sides, plan)) | changes
        return choose(due, new._replace(special=special), trail), tape

    def step_entry(
        self, trail: Trail, plan: Plan, end: Scalar, until: Scalar, longest: Scalar
    ) -> Entry:
        """The plan's polynomial, from where the trail is."""
        entry = self._entry(Kind.STEP, trail, end=end, since=trail.until, until=until)
        singular = plan.singular & (trail.t == plan.t)
        if plan.switches is not None:
            # The branch ahead may be undefined at the point itself. The plan then took another.
            own = firm(plan.switches.signs)
            own = on_both_branches(own) if self.format.problem.slides else own
            entry = entry._replace(signs=jnp.where(singular, own, entry.signs))
            # A boundary with no series can lie a rounding error behind. The solution's series may
            # still serve for a tiny step then, but its derivative's does not.
            singular |= trail.special & (plan.step_size < _BESIDE_SINGULAR * longest)
        kind = jnp.where(singular, jnp.int32(Kind.SINGULAR), entry.kind)
        degree = plan.used
        if plan.implicit is not None:
            kind = jnp.where(plan.is_implicit, jnp.int32(Kind.IMPLICIT), kind)
            order = jnp.minimum(plan.implicit.terms + plan.implicit.known - 1, MAX_ORDER)
            degree = jnp.where(plan.is_implicit, order, degree)
            if entry.cancellation is not None:
                entry = entry._replace(cancellation=plan.implicit.cancellation)
        return entry._replace(kind=kind, scale=plan.scale, degree=degree, special=trail.special)

    def step(
        self, trail: Trail, tape: Tape | None, entry: Entry, y: Vector, delicate: Flag, due: Flag
    ) -> tuple[Trail, Tape | None]:
        """Write a step that ends at the state `y`."""
        # A step with a series of its own leaves the singular point behind, however short it is.
        singular = (entry.kind == Kind.SINGULAR.value) & (entry.degree == 1)
        special = singular | (trail.special & (entry.end <= trail.t))
        new = trail._replace(
            t=entry.end, y=y, until=entry.until, special=special, delicate=delicate
        )
        return choose(due, new, trail), self.format.write(tape, entry, due)

    def crossing(
        self, trail: Trail, tape: Tape | None, trigger: Count, column: Count, slot: Count, due: Flag
    ) -> tuple[Trail, Tape | None]:
        entry = self._entry(Kind.CROSSING, trail, trigger=trigger, column=column, slot=slot)
        return trail._replace(special=trail.special | due), self.format.write(tape, entry, due)

    def reset(
        self, trail: Trail, tape: Tape | None, number: Count, t: Scalar, y: Vector, due: Flag
    ) -> tuple[Trail, Tape | None]:
        """Write a reset that gives the state `y`."""
        entry = self._entry(Kind.RESET, trail, trigger=number, after=jnp.zeros_like(trail.sides))
        new = trail._replace(t=t, y=y, placed=jnp.array(False))
        return choose(due, new, trail), self.format.write(tape, entry, due)
