"""Events that record and reset, and sliding motion."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from diffrax import RESULTS, SaveAt

from diffrax_taylor import CAUSES, Trigger, solve, trigger_history

from ..solving import assert_close, both_backends, one_of

TIGHT = {"rtol": 1e-13, "atol": 1e-13}


def circle(t, y, _):
    return jnp.stack([y[1], -y[0]])


def test_every_crossing_in_order_either_way():
    """A start on a surface, a close pair, one direction alone, and a record that fills."""
    triggers = [
        Trigger(lambda t, y, _: y[0]),
        Trigger(lambda t, y, _: y[0] - math.cos(1e-4)),
        Trigger(lambda t, y, _: y[1], direction=True),
    ]

    def run(t1, triggers=triggers):
        options = {"triggers": triggers, "max_triggers": 8, "throw": False, **TIGHT}
        return solve(circle, 0.0, t1, jnp.array([0.0, 1.0]), **options)

    solution = jax.vmap(run)(jnp.array([7.0, -7.0, 70.0]))
    history, gap = trigger_history(solution), 2e-4 / math.pi
    assert history.count.tolist() == [5, 5, 8]
    assert history.index[0].tolist() == [1, 1, 0, 2, 0, -1, -1, -1]
    assert history.index[1].tolist() == [0, 1, 2, 1, 0, -1, -1, -1]
    quarters = [[1 - gap, 1 + gap, 2, 3, 4], [-2, gap - 3, -3, -gap - 3, -4]]
    assert_close(history.ts[:2, :5], np.array(quarters) * math.pi / 2, 1e-8)
    assert_close(history.ys[2, :, 0], np.sin(history.ts[2]))
    assert (solution.stats["cause"] == CAUSES.record_full).tolist() == [False, False, True]
    assert solution.stats["num_steps"][0] <= run(7.0, ()).stats["num_steps"] + 1


def ball(restitution, t1, **options):
    """It lands at 1, 1 + 2e, 1 + 2e + 2e², and so on. The field has a kink beside them."""

    def field(t, y, _):
        return jnp.stack([y[1], -2.0, jnp.abs(y[1])])

    bounce = Trigger(lambda t, y, e: y[0], False, lambda t, y, e: y.at[1].multiply(-e))
    y0 = jnp.array([1.0, 0.0, 0.0])
    return solve(field, 0.0, t1, y0, restitution, triggers=bounce, **TIGHT, **options)


@pytest.mark.slow
@both_backends
def test_saved_states_on_both_sides_of_a_reset_and_an_event(backend):
    ts, newton = jnp.array([0.999, 1.001, 1.5]), optx.Newton(1e-13, 1e-13)
    travelled = diffrax.Event(lambda t, y, args, **_: y[2] - 1.54, newton)
    options = {"saveat": SaveAt(ts=ts, t1=True, dense=True), "event": travelled, "max_steps": 64}
    solution = ball(0.5, 9.0, backend=backend, **options)
    heights = [1 - 0.999**2, 0.001 * 0.999, 0.25]
    assert_close(solution.ys[:, 0], [*heights, 0.04])
    assert_close([solution.evaluate(t)[0] for t in ts], heights)
    assert_close([solution.ts[-1], *trigger_history(solution).ts[:2]], [2.1, 1.0, 2.0])


def test_bounces_that_pile_up_fail_and_keep_their_record():
    solution = ball(0.5, 4.0, throw=False)
    history = trigger_history(solution)
    assert solution.result != RESULTS.successful and solution.stats["cause"] == CAUSES.piled_up
    assert_close(history.ts[:15], 3 - 2 * 0.5 ** np.arange(15))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
def test_derivatives_through_times_states_and_resets(mode):
    def results(e):
        solution = ball(e, 2.2, max_triggers=4)
        history = trigger_history(solution)
        return jnp.stack([history.ts[1], history.ys[1, 1], solution.ys[0, 1]])

    e = np.array([0.5, 0.55])
    assert_close(jax.vmap(mode(results))(e), np.stack([2 + 0 * e, -2 + 0 * e, 4 * e + 4], 1))


@pytest.mark.parametrize(
    "trigger, message",
    [
        (Trigger(lambda t, y, _: y), "real scalar"),
        (Trigger(lambda t, y, _: y[0] > 0), "real scalar"),
        (Trigger(lambda t, y, _: y[0], reset=lambda t, y, _: y[0]), "a state like y"),
    ],
)
def test_a_bad_trigger(trigger, message):
    with pytest.raises(ValueError, match=message):
        solve(circle, 0.0, 1.0, jnp.ones(2), triggers=[trigger], **TIGHT)


def test_sliding():
    field = one_of(
        # It stops at 1, sticks, and is pulled free at 2.
        lambda t, y, _: jnp.stack([jnp.maximum(t - 1, 0) - jnp.sign(y[0]), 0.0]),
        # A relay holds y₀ on a moving surface from t = 1. y₁ sums the share of the upper branch.
        lambda t, y, _: jnp.where(y[0] > t * t / 10, jnp.array([-0.9, 1]), jnp.array([1.1, 0])),
        lambda t, y, _: jnp.where(y > jnp.array([0.0, 2]), -1.0, 1.0),
    )

    def run(index):
        return solve(field, 0.0, 4.0, jnp.array([1.0, 0]), (index, ()), throw=False, **TIGHT)

    solution = jax.vmap(run)(jnp.arange(3))
    assert_close(solution.ys[:2, 0], np.array([[2.0, 0], [1.6, 1 + (3.3 - 1.5) / 2]]))
    assert (solution.stats["cause"] == CAUSES.chattering).tolist() == [False, False, True]
