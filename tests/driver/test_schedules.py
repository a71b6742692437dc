"""Resets at given times. The references are sums of exponentials."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from diffrax import RESULTS, SaveAt

from diffrax_taylor import Schedule, Trigger, low_part, solve, trigger_history

from ..solving import assert_close, both_modes, promoting

TIGHT = {"rtol": 1e-11, "atol": 1e-11}
every_method = pytest.mark.parametrize("stiff", [False, True, "auto"])


def decay(t, y, _):
    return -0.1 * y


def adding(times, amounts, **options):
    return Schedule(times, lambda t, y, args, i: y + amounts[i], **options)


def run(triggers, t1, t0=0.0, y0=0.0, field=decay, **options):
    return solve(field, t0, t1, jnp.asarray(y0), triggers=triggers, **TIGHT | options)


@promoting
def exact(times, amounts, samples, counts=jnp.greater):
    age = samples[:, None] - jnp.where(times < 0, np.inf, times)
    return jnp.sum(jnp.where(counts(age, 0), amounts * jnp.exp(-0.1 * jnp.maximum(age, 0)), 0), 1)


@pytest.mark.slow
@pytest.mark.optimised
@every_method
def test_drawn_tables_fire_once_each_on_their_side_of_saving(stiff):
    """Times repeat, fall on both ends and on samples, lie an ulp apart, and are padded."""
    generator, samples = np.random.default_rng(0), jnp.arange(13.0)
    times = generator.integers(-1, 14, (300, 2, 6)).astype(float)
    nudged = np.nextafter(times, generator.choice([-np.inf, np.inf], times.shape))
    times = np.where((generator.random(times.shape) < 0.2) & (times != 0), nudged, times)
    times = np.where(generator.random(times.shape) < 0.2, np.inf, times)
    amounts = generator.uniform(1, 9, times.shape)

    def levels(times, amounts):
        doses = [adding(times[0], amounts[0]), adding(times[1], amounts[1], before_saving=True)]
        saveat = SaveAt(t0=True, ts=samples, t1=True)
        return run(doses, 12.0, saveat=saveat, stiff=stiff, max_triggers=1).ys

    def expected(times, amounts):
        ts = jnp.concatenate([samples[:1], samples, samples[-1:]])
        return exact(times[0], amounts[0], ts) + exact(times[1], amounts[1], ts, jnp.greater_equal)

    assert_close(jax.jit(jax.vmap(levels))(times, amounts), jax.vmap(expected)(times, amounts))


@pytest.mark.slow
@both_modes
@pytest.mark.parametrize("stiff", [False, True])
def test_derivatives_in_times_and_amounts(stiff, mode):
    """Two doses share a time, one is padding, and one is sampled at its own time as that moves."""
    point = jnp.array([[1.0, 12, 12, 24, np.inf, 27], [100, 50, 25, 100, 7, 10]])

    def levels(x):
        doses = [adding(x[0, :5], x[1, :5]), adding(x[0, 5:], x[1, 5:], before_saving=True)]
        ts = jnp.stack([5.0, 20, x[0, 5], 30])
        return run(doses, 30.0, saveat=SaveAt(ts=ts), stiff=stiff).ys

    def expected(x):
        at_dose = exact(x[0, :5], x[1, :5], x[0, 5:]) + x[1, 5]
        return jnp.insert(exact(*x, jnp.array([5.0, 20, 30])), 2, at_dose)

    assert_close(mode(levels)(point), jax.jacfwd(expected)(point), 1e-8)


def test_second_derivatives():
    point = jnp.array([[1.0, 3, 3], [4, 5, 6]])
    hessian = jax.hessian(lambda x: run([adding(*x)], 5.0).ys[0] ** 2)(point)
    assert_close(hessian, jax.hessian(lambda x: exact(*x, jnp.array([5.0]))[0] ** 2)(point), 1e-8)


@pytest.mark.slow
@every_method
def test_the_order_at_one_instant(stiff):
    """Each reset appends its digit. A trigger and a switch of the field are there too."""

    def digit(d):
        return lambda t, y, args, i=0: y.at[0].set(10 * y[0] + d + jnp.asarray(i, float))

    def field(t, y, _):
        return jnp.stack([0.0, jnp.where(t < 0.3, 1.0, 2.0)])

    at = jnp.array([0.3])
    triggers = [
        Schedule([0.3, 0.3], digit(2)),
        Trigger(lambda t, y, _: y[1] - 0.3, reset=digit(4)),
        Schedule(at, digit(1), before_saving=True),
        Schedule(at, digit(5)),
        Trigger(lambda t, y, _: 3 * t - 0.9, reset=digit(6)),
    ]
    saveat = SaveAt(ts=at, t1=True)
    solution = run(triggers, 1.0, y0=[0.0, 0.0], field=field, saveat=saveat, stiff=stiff)
    assert_close(solution.ys, [1, 0.3, 123456, 1.7])
    history = trigger_history(solution)
    assert history.index[:3].tolist() == [1, 4, -1]
    assert_close(history.ys[:2, 0], [0, 0])


@pytest.mark.slow
def test_events_beside_doses():
    """One that a dose sets off, at the start too, and one that comes first at a dose's time."""
    conditions = [lambda t, y, args, **_: y - 5, lambda t, y, args, **_: t - 4]
    event = diffrax.Event(conditions, optx.Newton(1e-12, 1e-12))

    def end(x):
        doses = adding(x[:1], x[1:], before_saving=True)
        solution = run([doses], 9.0, y0=1.0, event=event)
        return jnp.append(solution.ts, solution.ys), solution.result

    points = jnp.array([[0.0, 7], [2, 7], [4, 7]])
    ends, results = jax.vmap(end)(points)
    assert_close(ends, [0, 8, 2, 7 + np.exp(-0.2), 4, np.exp(-0.4)])
    assert all(results == RESULTS.event_occurred)
    assert_close(jax.jacrev(lambda x: end(x)[0])(points[1]), [1, 0, -0.1 * np.exp(-0.2), 1])


def test_a_boolean_event_at_a_dose_leaves_the_saved_time_its_state():
    event = diffrax.Event(lambda t, y, args, **_: t >= 2)
    doses = adding([2.0], jnp.ones(1), before_saving=True)

    def level(y0):
        return run([doses], 3.0, y0=y0, event=event, saveat=SaveAt(ts=jnp.array([2.0]))).ys[0]

    assert_close(jax.value_and_grad(level)(1.0), 2 * [np.exp(-0.2)])


def test_backwards_and_without_a_reset():
    doses = adding([0.0, 1, 2, np.inf, -np.inf], jnp.arange(1.0, 6))
    solution = run(
        [doses, Schedule([1.5, 0.25]), Schedule([])], 0.0, 2.0, saveat=SaveAt(steps=True)
    )
    count = solution.stats["num_accepted_steps"]
    assert {1.5, 1.0, 0.25} <= set(solution.ts.tolist())
    assert_close(solution.ys[count - 1], 3 * np.exp(0.2) + 2 * np.exp(0.1))


@pytest.mark.slow
@every_method
def test_dense_output_and_steps_on_both_sides(stiff):
    times, amounts, ts = jnp.arange(40.0), jnp.ones(40), jnp.linspace(0.01, 39.9, 77)

    def levels(amounts):
        doses = adding(times, amounts, before_saving=True)
        solution = run([doses], 40.0, saveat=SaveAt(dense=True, steps=True), stiff=stiff)
        return jax.vmap(solution.evaluate)(ts), solution

    values, solution = levels(amounts)
    assert_close(values, exact(times, amounts, ts))
    steps = slice(solution.stats["num_accepted_steps"])
    assert_close(solution.ys[steps], exact(times, amounts, solution.ts[steps], jnp.greater_equal))
    gradient = jax.grad(lambda x: levels(x)[0].sum())(amounts)
    assert_close(gradient, jax.grad(lambda x: exact(times, x, ts).sum())(amounts))


@pytest.mark.slow
def test_more_entries_at_once_than_the_tape_holds():
    times, samples = jnp.repeat(jnp.arange(2.0), 10_000), jnp.array([3.0])
    got = jax.value_and_grad(lambda x: run([adding(times, x * times + 1)], 3.0).ys[0])(2.0)
    assert_close(got, jax.value_and_grad(lambda x: exact(times, x * times + 1, samples)[0])(2.0))


@pytest.mark.slow
def test_in_each_precision():
    doses = adding(jnp.array([0.0, 1.0]), jnp.ones(2), before_saving=True)
    options = {"rtol": 1e-28, "atol": 1e-28, "precision": "double-double"}
    saveat = SaveAt(t0=True, ts=jnp.array([1.0, 2]))
    solution = run([doses], 2.0, field=lambda t, y, _: -y * y, saveat=saveat, **options)
    assert solution.ys.tolist() == [1, 1.5, 0.6]
    assert abs(low_part(solution).ys[2] - 2.220446049250313e-17) < 1e-27  # Of 3/5 in float64.
    with jax.enable_x64(False):
        single = run([adding([0.0, 1.0], jnp.ones(2))], 2.0, rtol=1e-6, atol=1e-6).ys
    assert_close(single, np.exp(-0.2) + np.exp(-0.1), 1e-5)


def test_bad_schedules_are_named():
    with pytest.raises(eqx.EquinoxRuntimeError, match="Pad a short schedule"):
        run([Schedule([1.0, np.nan])], 2.0)
    with pytest.raises(ValueError, match="vector of real times"):
        Schedule(1.0)
    with pytest.raises(ValueError, match="schedule's `reset` must give a state"):
        run([Schedule([1.0], lambda t, y, args, i: (y, y))], 2.0)
    with pytest.raises(TypeError, match="Schedule"):
        run([], 2.0, jump_ts=[1.0])
    with pytest.raises(ValueError, match="Schedule"):
        run([Trigger(lambda t, y, _: t - jnp.arange(3.0))], 2.0)
