"""Chooses the length and the formula of the next implicit step, from the outcome of the last try.

The length follows Gustafsson's predictive controller (Hairer and Wanner II, IV.8). The degree of
the formula rises while the error limits the length and Newton's method is quick, and falls where
that method fails.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._backends.engine import Scalar
from ..._stepping.adaptive import MIN_ORDER, AdaptiveDegree, FixedOrder
from ..._stepping.logarithm import quick_log
from ..._stepping.plan import Count, Flag, Implicit, PadeDegrees
from ..._stepping.step_size import MAX_GROWTH, error_factor, retry_factor
from .newton import INITIAL_LAYER
from .obreschkoff import MAX_DENOMINATOR, of_order

# A step goes on to the solve's end if that is within this factor, and so far switches are sought. A
# switch just past the end is then seen, which halves the time of a stiff switched oscillator.
STRETCH = 1.02
SHORTEST = 4  # The shortest step that is tried before a solve collapses, in resolutions of time.

# Under this degree, the gradients of random reaction networks lose their accuracy.
_MIN_DENOMINATOR = 3
# The most that a step grows right after a rejection. Without this limit, steps keep failing at a
# switch whose function has decayed to noise.
_CAUTIOUS_GROWTH = 1.2
# What cut a step short is likely to lie ahead too, so it grows by this at most. That saves the
# transistor amplifier some steps.
_AFTER_CUT = 1.5
# After so many rejections, the coefficients at the start are not trusted. A rectifier with an ideal
# diode needs that.
_TRIES_FROM_SERIES = 3
# An easy step takes Q/2 iterations of Newton's method. The degree Q rises only after a step that
# took at most so many more. That saves Akzo Nobel's and Robertson's DAEs steps at loose tolerances.
_SPARE_ITERATIONS = 1.5
# An error is put down to rounding if it is under so many times the estimate of that, and under this
# share of the tolerance. Some linear DAEs with a fast mode collapse otherwise.
_OF_FLOOR, _MOST_NOISE = 16, 0.5


class Outcome(enum.IntEnum):
    """The outcome of one try at a step. Where several hold, it is the first of them."""

    NEWTON_FAILED = 0
    CUT_SHORT = 1  # The step ends so early that it must be solved again, up to there.
    WRONG_BRANCH = 2  # The solution leaves at once the branch that the step was solved on.
    ERROR_TOO_LARGE = 3
    ACCEPTED = 4


class Trial(NamedTuple):
    """What the controller is told of one try."""

    degrees: PadeDegrees
    length: Scalar
    skips_layer: Flag  # The step is so short that it may pass over a transient.
    iterations: Count
    ratio: Scalar  # The error over the tolerance. It is infinite if Newton's method failed.
    floor: Scalar | float = 0.0  # The same for the error that rounding alone may cause in a DAE.

    @property
    def factor(self) -> Scalar:
        """The factor on the length with which the error would meet the target.

        Rounding error does not fall with the length, so steps that aimed under it would collapse.
        A step is therefore not shortened for an error that is well within the tolerance and within
        some multiples of the floor, which is a rough estimate.
        """
        factor = error_factor(self.ratio, self.degrees.order + 1)
        is_noise = self.ratio < jnp.minimum(_OF_FLOOR * self.floor, _MOST_NOISE)
        return jnp.where(is_noise, jnp.maximum(factor, 1), factor)


@dataclasses.dataclass(frozen=True)
class Controller:
    """Each response gives the new state, and the length of the next try."""

    policy: AdaptiveDegree

    def _allowed(self, denominator: Count) -> Count:
        """The nearest degree of the denominator that the policy allows."""
        policy = self.policy
        # The default of `min_order` is meant for explicit steps alone.
        lowest = policy.min_order if policy.min_order > MIN_ORDER else 0
        fewest = of_order(policy.order)[1] if isinstance(policy, FixedOrder) else (lowest + 1) // 2
        most = min(MAX_DENOMINATOR, (policy.max_order + 1) // 2)
        return jnp.minimum(jnp.maximum(denominator, max(_MIN_DENOMINATOR, fewest)), most)

    def first_denominator(self, relative: Scalar) -> Count:
        """The degree to start with. The cheapest formula has one more for every two digits."""
        digits = -quick_log(relative) / np.log(10)
        return self._allowed((_MIN_DENOMINATOR + (digits + 1) / 2).astype(np.int32))

    def accepted(self, state: Implicit, trial: Trial, taken: Scalar) -> tuple[Implicit, Scalar]:
        """So much of the step was `taken`, before a switch or a limit ended it."""
        has_series = ~trial.degrees.is_self_starting
        # An error that has grown since the last step is expected to go on growing. One that is far
        # under the target may be rounding error, and shows no trend.
        allowed = jnp.where(has_series, trial.length * jnp.minimum(trial.factor, 2), 0)
        trend = jnp.where(state.allowed * allowed > 0, jnp.clip(allowed / state.allowed, 0.5, 1), 1)
        factor = jnp.where(has_series, trial.factor * trend, MAX_GROWTH)

        retried = state.rejections > 0
        most = jnp.where(retried, _CAUTIOUS_GROWTH, MAX_GROWTH)
        length = trial.length * jnp.minimum(factor, most)
        was_cut = STRETCH * taken < trial.length
        length = jnp.where(was_cut, jnp.minimum(length, _AFTER_CUT * taken), length)

        # One more term adds little work to a step, so it pays where the error limits the length.
        degree = state.degrees.denominator
        rises = ~retried & (factor < 2) & (trial.degrees.denominator == degree)
        rises &= 2 * trial.iterations <= degree + round(2 * _SPARE_ITERATIONS)
        # A guess that needed no mending is of a solution at rest, whose higher terms are noise.
        rises &= trial.iterations > 1
        degrees = PadeDegrees(
            numerator=jnp.where(trial.skips_layer, 0, trial.degrees.denominator),
            denominator=self._allowed(degree + rises.astype(np.int32)),
        )
        return state._replace(degrees=degrees, rejections=jnp.int32(0), allowed=allowed), length

    def rejected(
        self, state: Implicit, trial: Trial, outcome: Count, taken: Scalar, resolution: Scalar
    ) -> tuple[Implicit, Scalar]:
        """`resolution` is that of time, where the step starts."""
        measured = outcome == Outcome.ERROR_TOO_LARGE.value
        factor = retry_factor(trial.factor, diverged=~measured)
        length = trial.length * factor

        # A transient that cannot be resolved is passed over best by the longest step that may.
        passing = INITIAL_LAYER * resolution
        unresolved = (length < passing) & ~(measured & (trial.length <= passing))
        length = jnp.maximum(length, jnp.minimum(SHORTEST * resolution, trial.length / 2))
        length = jnp.where((trial.length > passing) & (length < passing), passing / 2, length)
        # A first failure there is tried again as it was, since a retry is solved differently.
        length = jnp.where(trial.skips_layer & (state.rejections == 0), trial.length, length)

        is_cut = outcome == Outcome.CUT_SHORT.value
        length = jnp.where(is_cut, jnp.minimum(STRETCH * taken, trial.length), length)
        starts_anew = (state.rejections + 1 >= _TRIES_FROM_SERIES) | (unresolved & ~is_cut)
        diverged = outcome == Outcome.NEWTON_FAILED.value
        degree = state.degrees.denominator
        degrees = PadeDegrees(
            numerator=jnp.where(starts_anew, 0, state.degrees.numerator),
            denominator=jnp.where(diverged, self._allowed(degree - 1), degree),
        )
        return state._replace(degrees=degrees, rejections=state.rejections + 1), length
