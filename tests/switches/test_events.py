"""Events, with and without the solver's `event=`."""

import math

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
import pytest
from diffrax import RESULTS, Event

from diffrax_taylor import Taylor

from ..solving import assert_close, both_solvers, pair, solve

NEWTON = optx.Newton(1e-12, 1e-12)
CLOCK = diffrax.ODETerm(lambda t, y, _: jnp.ones_like(y))


def dip(t, y, args, **_):
    return (y - 2.5) * (y - 5)


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("direction, stop", [(None, 2.5), (True, 5.0)])
def test_no_crossing_hides_in_a_long_step(kind, direction, stop):
    solution = solve(CLOCK, 0.0, 10.0, kind, dt0=10.0, event=Event(dip, NEWTON, direction))
    assert solution.result == RESULTS.event_occurred
    assert_close([solution.ts, solution.ys], [stop, stop])


@pytest.mark.slow
@both_solvers
def test_a_pytree_of_conditions_under_vmap(kind):
    conditions = {
        "dip": dip,
        "level": lambda t, y, args, **_: y - args,
        "never": lambda t, y, args, **_: y < -1,
    }

    def run(level):
        return solve(CLOCK, 0.0, 10.0, kind, args=level, event=Event(conditions, NEWTON))

    solution = jax.vmap(run)(jnp.array([2.4999, 2.5001]))
    assert_close(solution.ts, [2.4999, 2.5])
    assert solution.event_mask["dip"].tolist() == [False, True]


@pytest.mark.slow
@both_solvers
def test_backwards_in_time(kind):
    event = Event(
        lambda t, y, args, **_: (y - 2.5) * (y - 5) * (1 + y * y),
        optx.Bisection(1e-12, 1e-12, flip="detect"),
    )
    assert_close(solve(CLOCK, 10.0, 0.0, kind, t0=10.0, event=event).ys, 5.0)


@pytest.mark.slow
@both_solvers
def test_a_bouncing_ball(kind):
    event = Event(lambda t, y, args, **_: y[0], NEWTON, direction=False)
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -2.0]))
    t, y, expected = jnp.zeros(()), jnp.array([1.0, 0.0]), 1.0
    for bounce in range(1, 12):
        solution = solve(term, y, 100.0, kind, t0=t, event=event)
        t, y = solution.ts[0], solution.ys[0] * jnp.array([1.0, -0.5])
        assert_close(t, expected)
        expected += 2 * 0.5**bounce


@both_solvers
def test_the_usual_check_applies_without_it(kind):
    event = Event(lambda t, y, args, **_: y - 2, NEWTON)
    assert_close(solve(lambda t, y, _: y, 1.0, 5.0, pair(kind), event=event).ts, math.log(2))


def test_a_bare_function_is_refused():
    with pytest.raises(TypeError, match="diffrax.Event"):
        Taylor(event=dip)
