"""How the controller of implicit steps answers each outcome. Nothing here is compiled."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_taylor._methods.implicit.controller import Controller, Outcome, Trial
from diffrax_taylor._stepping.adaptive import AdaptiveDegree
from diffrax_taylor._stepping.plan import PadeDegrees
from diffrax_taylor._stepping.tolerance import Tolerance

CONTROLLER = Controller(AdaptiveDegree(Tolerance(1e-8, 1e-8), stiff=True))
State = collections.namedtuple("State", "degrees rejections allowed")
RESOLUTION = 1e-16


def state(rejections=0, allowed=0.0):
    return State(PadeDegrees(*np.int32([5, 5])), np.int32(rejections), jnp.asarray(allowed))


def trial(ratio, length=1.0, iterations=5):
    """A step whose error is of order 10."""
    return Trial(
        degrees=PadeDegrees(*np.int32([4, 5])),
        length=jnp.asarray(length),
        skips_layer=jnp.array(False),
        iterations=np.int32(iterations),
        ratio=jnp.asarray(ratio),
    )


def rejected(outcome, ratio, taken=1.0, **options):
    return CONTROLLER.rejected(state(**options), trial(ratio), np.int32(outcome), taken, RESOLUTION)


def test_steps_settle_where_the_error_meets_the_target():
    """The error is (h/3)¹⁰ tolerances."""
    now, length = state(), 1e-3
    for _ in range(10):
        ratio = (length / 3) ** 10
        assert ratio <= 1
        now, length = CONTROLLER.accepted(now, trial(ratio, length), length)
        now = now._replace(degrees=state().degrees)
    assert (length / 3) ** 10 == pytest.approx(0.05, rel=0.05)


def test_an_error_that_grows_is_expected_to_go_on_growing():
    steady, shrinking = (
        CONTROLLER.accepted(state(allowed=allowed), trial(0.05), 1.0)[1] for allowed in (1.0, 1.25)
    )
    assert (steady, shrinking) == pytest.approx((1.0, 0.8), rel=1e-2)


def test_growth_is_held_back_by_a_rejection_or_a_cut():
    free = CONTROLLER.accepted(state(), trial(0.0), 1.0)[1]
    retried = CONTROLLER.accepted(state(rejections=1), trial(0.0), 1.0)[1]
    cut = CONTROLLER.accepted(state(), trial(0.0), 0.5)[1]
    assert (free, retried, cut) == pytest.approx((6, 1.2, 0.75))


@pytest.mark.parametrize(
    "ratio, iterations, degree", [(0.01, 4, 6), (0.01, 5, 5), (0.01, 1, 5), (1e-9, 3, 5)]
)
def test_the_degree_rises_if_the_error_limits_an_easy_step_that_moves(ratio, iterations, degree):
    after, _ = CONTROLLER.accepted(state(), trial(ratio, iterations=iterations), 1.0)
    assert after.degrees.denominator == degree


def test_each_failure_has_its_own_answer():
    after, length = rejected(Outcome.ERROR_TOO_LARGE, 0.05 * 2**10)
    assert (after.degrees.denominator, after.rejections, length) == (
        5,
        1,
        pytest.approx(0.5, rel=1e-2),
    )
    after, length = rejected(Outcome.NEWTON_FAILED, np.inf)
    assert (after.degrees.denominator, length) == (4, 0.4)
    after, length = rejected(Outcome.CUT_SHORT, 0.01, taken=0.1)
    assert (after.degrees.denominator, length) == (5, pytest.approx(0.102))


@pytest.mark.parametrize("outcome", list(Outcome)[:-1])
def test_the_third_rejection_starts_from_the_state_alone(outcome):
    states = [rejected(outcome, 2.0, taken=0.3, rejections=n)[0] for n in range(3)]
    assert [x.degrees.numerator for x in states] == [5, 5, 0]


def test_a_step_is_not_shortened_for_an_error_that_rounding_explains():
    assert trial(0.07).factor < 1 == trial(0.07)._replace(floor=0.01).factor
    assert trial(0.9)._replace(floor=50.0).factor < 1
