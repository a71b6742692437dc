"""What the integrator carries from one pass of its loop to the next, and what a pass has done."""

import enum
from typing import NamedTuple

from jaxtyping import PyTree

from .._backends.engine import Scalar, Vector
from .._methods.method import Attempt, Position
from .._methods.planning import Search
from .._methods.stiffness import StiffSpell
from .._stepping.plan import Count, Flag
from .event_queue import EventQueue
from .problem import Buffers, WriterState
from .tape import Tape
from .watch import Watch


class Phase(enum.IntEnum):
    """How the position stands to its polynomial. In the first three phases it has none."""

    UNSTARTED = 0
    RESET = 1  # A reset has moved the state, and the triggers have yet to be given new sides.
    STALE = 2  # The polynomial was made for another point or another branch.
    STARTED = 3  # The polynomial is new, so no error estimate has sized the next step.
    STEPPING = 4


class Mode(enum.IntEnum):
    """What a pass tries."""

    IDLE = 0  # This trajectory is done, and others in its batch are not.
    SEARCH = 1  # Expand at the very start, to find the scale of the first step.
    START = 2  # Expand where the position has no polynomial, as after a reset.
    STEP = 3  # Try a step for the controller to judge.
    SUBSTEP = 4  # Take part of a step that it has kept, and that no single polynomial covers.


class PassOutcome(enum.IntEnum):
    """What becomes of a pass."""

    STAYS = 0  # There is nothing to commit, as after a rejected step.
    SAVES = 1  # A start gives the saved times at its own instant.
    ADVANCES = 2  # The solve moves along the polynomial of the attempt.


class EventSite(enum.IntEnum):
    """Where the event was seen that ended a solve."""

    END_OF_STEP = 0
    CROSSING = 1
    RESET = 2  # A reset brought the event about.


class ControllerState(NamedTuple):
    """What the controller has asked for."""

    goal: Scalar  # The end of the last step that it kept.
    t0: Scalar  # The next step's start, which is a little later after a time in `jump_ts`.
    t1: Scalar  # The next step's end.
    made_jump: Flag
    state: PyTree
    steps: Count
    accepted: Count
    substeps: Count  # The implicit ones that have been tried within the last step.


class IntegratorState(NamedTuple):
    """All that the loop carries, apart from the arrays that it fills.

    These hold between two passes:

    - The solve has reached the time `at.plan.t` with the state `at.y`. Every saved time up to
      there has been written, unless `queue.unsaved` says that a reset comes first.
    - `at.expansion` is the polynomial about that point, unless the state `is_stale`. The next pass
      of a stale state is a `START`, or a `SEARCH` until that is done.
    - If that time is before `controller.goal`, a step that was accepted is still being taken in
      substeps. Otherwise the next step ends at `controller.t1`.
    - The solve has ended once `status` is not `FINE`.
    """

    at: Position
    phase: Count
    status: Count
    controller: ControllerState
    search: Search  # The search for the first step's scale.
    spell: StiffSpell
    queue: EventQueue
    watch: Watch
    polled: PyTree  # What each polled event gave when it was last looked at.
    event: Count  # The number of the event that ended the solve, or -1.
    event_site: Count
    writer_state: WriterState
    first: Vector | None  # The state that is saved at t0.
    saved: list[tuple[Count, Count]]  # `Saved.filled` and `Saved.passed`, for each `SubSaveAt`.
    polynomials: Count  # The number that the solve has followed.

    def is_in(self, phase: Phase) -> Flag:
        return self.phase == phase.value

    @property
    def is_stale(self) -> Flag:
        return self.phase <= Phase.STALE.value


class IntegratorCarry(NamedTuple):
    state: IntegratorState
    outputs: Buffers
    tape: Tape | None


class Pass(NamedTuple):
    """One pass of the loop, once its attempt has been judged."""

    mode: Count
    phase: Count  # The phase of the state that the pass began with.
    at: Position
    wanted: Scalar  # Where the step should end, even if the pass only prepares for it.
    attempt: Attempt
    outcome: Count

    def is_in(self, mode: Mode) -> Flag:
        return self.mode == mode.value

    def has(self, outcome: PassOutcome) -> Flag:
        return self.outcome == outcome.value

    @property
    def is_first_start(self) -> Flag:
        return self.is_in(Mode.START) & (self.phase == Phase.UNSTARTED.value)

    @property
    def follows_reset(self) -> Flag:
        return self.is_in(Mode.START) & (self.phase == Phase.RESET.value)
