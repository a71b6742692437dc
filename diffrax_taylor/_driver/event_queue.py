"""What is still to happen at an instant: resets, and the saving that some of them come before.

The integrator applies one reset to a pass, and finds the branch ahead again after each. The order
is: scheduled entries that come before saving, the saved times, and then the other entries and the
triggers as the user listed them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar
from .._stepping.plan import Count, Flag
from .._switches.triggers import Triggers
from .problem import Params, Problem, Scheduled
from .watch import first_of


class EventQueue(NamedTuple):
    waiting: Triggers  # The triggers that have fired, and whose resets are still to come.
    entry: Count  # The next one of the timetable.
    unsaved: Flag  # The saved times at this instant are still to come.

    @classmethod
    def start(cls, problem: Problem) -> "EventQueue":
        return cls(jnp.zeros(len(problem.directions), bool), jnp.int32(0), jnp.array(False))

    def upcoming(self, problem: Problem, params: Params) -> Scheduled:
        if problem.timetable is None:
            never = jnp.full((), np.inf, problem.layout.dtype)
            return Scheduled(never, never, jnp.int32(0))
        return problem.timetable.entry(params, self.entry)

    def next_reset(self, upcoming: Scheduled, t: Scalar) -> tuple[Count, "EventQueue"]:
        """The next reset's number for `Problem.reset`, or −1, and the queue that is left."""
        trigger = first_of(self.waiting)
        count = len(self.waiting)
        leads = upcoming.before_saving | (trigger < 0) | (upcoming.rank <= trigger)
        scheduled = (upcoming.t <= t) & leads
        waiting = self.waiting & (scheduled | (np.arange(count, dtype=np.int32) != trigger))
        left = self._replace(waiting=waiting, entry=self.entry + scheduled)
        return jnp.where(scheduled, count + self.entry, trigger), left
