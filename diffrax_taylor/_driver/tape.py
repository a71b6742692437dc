"""The record of a solve that derivatives are taken from.

The integrator writes one entry for each polynomial that it follows, and one for each event at a
discontinuity, in the order in which they act. A sweep reads them with the branches held, and so
never looks for a switch. A long solve has its tape in *chunks*, of which it keeps the last.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from .._backends.engine import Scalar, Table, Vector
from .._methods.implicit.obreschkoff import MAX_DENOMINATOR, ROWS
from .._stepping.control import row, set_row
from .._stepping.layout import Layout
from .._stepping.plan import Count, Flag, PadeDegrees, is_always_implicit
from .problem import Problem

# The bytes for one trajectory. Half is for the chunks in use, and half for the checkpoints between
# them.
BUDGET = 64 << 20
MAX_ENTRIES = 8192
_MIN_ENTRIES = 32
# The entries of implicit steps hold series, and such steps are few. So their chunks may take this
# many times the memory, and have this many times fewer entries at the most.
_OF_IMPLICIT = 4
_PER_TIME = 32  # The entries that a chunk has room for besides, for each time of a schedule.
# The instants at which triggers may fire within one polynomial. It ends at the last of them.
MAX_INSTANTS = 8
# The entries of a step, a switch and a landing on it, or of a step, a crossing and its reset.
_MOST_AT_A_BOUNDARY = 3


class Kind(enum.IntEnum):
    STEP = 0
    SINGULAR = 1  # A step from a point with no series, or from a rounding error beside one.
    IMPLICIT = 2
    CROSSING = 3  # The state moves to the zero of a trigger's function or a switching function.
    RESET = 4
    SWITCH = 5  # The field changes branch, at one or more of its switching functions.


class AugmentedState(NamedTuple):
    """A point of a solution. On the first axis, the point is followed by its derivatives.

    A nearby solution meets a discontinuity at another time, so t has derivatives too. They are zero
    again once an explicit step has ended at its fixed time.
    """

    t: Float[Array, " copies"]
    y: Float[Array, "copies state"]
    timers: Float[Array, "copies triggers"]  # When each trigger crossed, for the sake of its reset.


class Solution(NamedTuple):
    """What a forward sweep solved for in an implicit substep, and a reverse one need not again."""

    # The substep's polynomial. For an event, it is the coefficients that were given to it.
    table: Float[Array, "order numbers"]
    degrees: PadeDegrees  # At a DAE's start, the denominator's is the number of rows that hold.
    carried: Flag  # The substep went on from the polynomial of the implicit substep before it.
    shift_removed: Flag  # A `TimeShift` acted at its end.
    tangents: Vector  # How large the pilot's are in it.
    index_above_one: Flag  # The index of a DAE is over 1.
    aside: Flag  # It is a DAE's start that gave the next event its series, and left the state.

    @classmethod
    def of(cls, table: Array, carried: ArrayLike = False) -> "Solution":
        no = jnp.array(False)
        return cls(
            table=table,
            degrees=PadeDegrees(numerator=jnp.int32(0), denominator=jnp.int32(1)),
            carried=jnp.asarray(carried),
            shift_removed=no,
            tangents=table[0],
            index_above_one=no,
            aside=no,
        )


class Entry(NamedTuple):
    """`signs` and `after` are nudges, laid out as `Switches.sides`."""

    kind: Count
    at: AugmentedState
    signs: Array  # The branch at its start, or before its event.
    after: Array  # The branch inside a step, or after an event.
    surface: Array  # `Surface.sides`, where the solution slides.
    # The scale of a step's polynomial. A switch has the length of the longest step so far.
    scale: Scalar
    slot: Count  # The row of `Buffers.starts` or `Buffers.records` that it fills, or −1.
    # A step's:
    end: Scalar
    since: Scalar  # The step gives the saved times after this one.
    # The last saved time that the step gives. A discontinuity puts it just past the step's end.
    until: Scalar
    degree: Count
    # A step starts at a discontinuity, or a switch lies beside a point with no series.
    special: Flag
    # An event's:
    trigger: Count  # The trigger's number, or −1. A reset has its number in `Problem.reset`.
    column: Count  # What times a crossing, among the switching functions and then the triggers.
    window: Scalar  # Switches this near in time tie.
    cancellation: Scalar | None = None  # The step's `Implicit.cancellation`, if the field has any.
    solution: Solution | None = None  # Only the tape of a pilot has a solution.
    # The first coefficients about an implicit step's end, at its `scale`. A sweep starts Newton's
    # method from them.
    converged: Table | None = None

    @property
    def is_step(self) -> Flag:
        return self.kind <= Kind.IMPLICIT.value


class Tape(NamedTuple):
    """One chunk. If a finished run leaves the chunk number 0, that is all of its tape."""

    rows: Float[Array, "capacity numbers"]
    length: Count
    number: Count


@dataclasses.dataclass(frozen=True, eq=False)
class Format:
    """The format of a problem's tape, whose augmented state has this many copies."""

    problem: Problem
    copies: int = 1
    is_pilot: bool = False  # The tape is that of a system which `is_pilot`.
    of_dense: bool = False  # Its entries are those that dense output keeps, which pickles hold.

    @property
    def _keeps_series(self) -> bool:
        return bool(self.problem.policy.stiff) and self.copies == 1 and not self.of_dense

    def blank(self) -> Entry:
        problem = self.problem
        field = self.problem.expander.field
        zeros = functools.partial(jnp.zeros, dtype=field.dtype)
        timers = len(problem.directions) if problem.resets else 0
        at = AugmentedState(
            *(zeros((self.copies, *s)) for s in ((), (problem.layout.size,), (timers,)))
        )
        signs = zeros(2 * field.switches + 2 if problem.slides else field.switches)
        surface = zeros(field.switches * problem.slides)
        zero = zeros(())
        none = jnp.int32(-1)
        entry = Entry(
            kind=jnp.int32(Kind.STEP),
            at=at,
            signs=signs,
            after=signs,
            surface=surface,
            scale=zero + 1,
            slot=none,
            end=zero,
            since=zero,
            until=zero,
            degree=jnp.int32(1),
            special=jnp.array(False),
            trigger=none,
            column=none,
            window=zero,
        )
        if field.may_cancel:
            entry = entry._replace(cancellation=zero)
        if self._keeps_series:
            entry = entry._replace(converged=zeros((MAX_DENOMINATOR, problem.layout.size)))
        if not self.is_pilot:
            return entry
        table = zeros((ROWS, at.y.size // 2))
        return entry._replace(solution=Solution.of(table))

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(jax.eval_shape(self.blank), self.problem.layout.dtype)

    @property
    def slack(self) -> int:
        """The most entries that one step writes."""
        triggers = len(self.problem.directions)
        return 5 + (MAX_INSTANTS * (triggers + 1) if triggers else 0)

    @property
    def always_fits(self) -> bool:
        """Dense output belongs to the steps of the first run, so their tape is kept whole.

        That takes less room than their polynomials do.
        """
        return self.copies == 1 and self.problem.dense > 0 and not self.problem.one_step

    @property
    def type(self) -> Tape:
        """The shapes and dtypes of a chunk, as it lies outside a kernel."""
        problem = self.problem
        layout = self.layout
        fitting = BUDGET // 4 // (layout.size * layout.dtype.itemsize * (1 + problem.double_double))
        fitting *= _OF_IMPLICIT if problem.policy.stiff else 1
        # To make a pilot's chunk again takes the integrator's too, so the two have about one
        # length.
        is_short = self.is_pilot or is_always_implicit(problem.policy)
        wanted = MAX_ENTRIES // _OF_IMPLICIT if is_short else MAX_ENTRIES
        wanted += _PER_TIME * (problem.timetable.size if problem.timetable else 0)
        entries = min(max(fitting, _MIN_ENTRIES), wanted)
        if problem.one_step:  # diffrax's adjoints keep the tapes of many steps at once.
            entries = _MIN_ENTRIES
        if self.always_fits:
            entries = _MOST_AT_A_BOUNDARY * (1 + problem.dense + problem.records)
            entries += (_MOST_AT_A_BOUNDARY + 1) * (
                problem.timetable.size if problem.timetable else 0
            )
        rows: Any = jax.ShapeDtypeStruct((self.slack + entries, layout.size), layout.dtype)
        count: Any = jax.ShapeDtypeStruct((), np.int32)
        return Tape(problem.expander.stored(rows), count, count)

    def has_room(self, tape: Tape) -> Flag:
        return tape.length + self.slack <= self.type.rows.shape[0]

    def with_room(self, tape: Tape, needed: Flag) -> Tape:
        """The next chunk in the same memory, if this one is full and more is `needed`."""
        turns = needed & ~self.has_room(tape)
        return Tape(tape.rows, jnp.where(turns, 0, tape.length), tape.number + turns)

    def flatten(self, entry: Entry) -> Vector:
        """The row for an entry, which may come from a tape that keeps more than this one."""
        return self.layout.flatten(entry if self._keeps_series else entry._replace(converged=None))

    def write(self, tape: Tape | None, entry: Entry, condition: Flag) -> Tape | None:
        if tape is None:
            return None
        # A row past the end is never read, so it can be written whether or not it counts.
        rows = set_row(tape.rows, tape.length, self.flatten(entry))
        return Tape(rows, tape.length + condition.astype(np.int32), tape.number)

    def read(self, tape: Tape, place: Count) -> Entry:
        return self.layout.unflatten(row(tape.rows, place))
