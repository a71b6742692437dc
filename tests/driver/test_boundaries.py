"""Where a switch, a reset, an event, a saved time or the end meets another."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from diffrax import RESULTS, SaveAt
from jax import lax

import diffrax_taylor as dt
from diffrax_taylor._driver import resumable, tape
from diffrax_taylor._sweeps import errors

from ..solving import assert_close, both_modes

TIGHT = {"rtol": 1e-12, "atol": 1e-12}
NEWTON = optx.Newton(1e-12, 1e-12)


def step_up(t, p):
    return jnp.where(t > p, 1.0, 0.0)


@pytest.mark.slow
@both_modes
def test_moving_knots_stops_and_roots_beside_a_boundary(mode):
    def field(t, y, p):
        return jnp.stack(
            [
                jnp.searchsorted(p[:2], t).astype(float),
                jnp.floor(t - p[0]),
                jnp.where(y[2] < 1, p[2], 0.0),
                jnp.maximum(t - p[0], 0) ** 0.3,
                jnp.maximum(p[1] - t, 0) ** 0.3,
                1e-12 * p[3] * jnp.cos(9 * t),
            ]
        )

    def end(p):
        return dt.solve(field, 0.0, 3.0, jnp.zeros(6), p, **TIGHT).ys[0] * jnp.array(
            [1.0] * 5 + [1e12]
        )

    expected = np.zeros((6, 4))
    expected[0, :2], expected[1, 0], expected[5, 3] = -1, -3, math.sin(27) / 9
    expected[3, 0], expected[4, 1] = -(2.3**0.3), 1.9**0.3
    assert_close(jax.jit(mode(end))(jnp.array([0.7, 1.9, 0.8, 0.0])), expected, 1e-7)


@pytest.mark.slow
@both_modes
def test_the_start_the_end_and_dense_output_at_a_jump(mode):
    def states(p, seed):
        def field(t, y, args):
            return (step_up(t, p[0]) + 2 * step_up(t, p[1]) + 4 * step_up(t, p[2])) * (args % 2)

        options = {"saveat": SaveAt(ts=p[1:2], t1=True, dense=True), "max_steps": 32, **TIGHT}
        solution = dt.solve(field, p[0], p[2], 0.0, seed, **options)
        return jnp.append(solution.ys, solution.evaluate(2.001))

    got = jax.jit(mode(states))(jnp.array([1.0, 2.0, 3.0]), jnp.array(2**53 + 1))
    assert_close(got, np.array([[-1.0, 1, 0], [-1, -2, 3], [-1, -2, 0]]))


def test_a_state_that_is_saved_at_a_dose_is_from_before_it():
    def before(when, k):
        dose = dt.Trigger(lambda t, y, _: t - when, reset=lambda t, y, _: y + 1)
        options = {"saveat": SaveAt(ts=when[None], dense=True), "max_steps": 64, **TIGHT}
        solution = dt.solve(lambda t, y, _: -k * y, 0.0, 48.0, 1.0, triggers=[dose], **options)
        return solution.ys[0], solution.evaluate(when), solution.evaluate(when, left=False) - 1

    whens, ks = np.random.default_rng(0).uniform([0, 0], [40, 1], (64, 2)).T
    assert_close(jax.vmap(before)(whens, ks), [np.exp(-ks * whens)] * 3)


def test_triggers_on_one_surface_fire_in_order_and_an_event_there_comes_first():
    def run(level, height):
        first = dt.Trigger(
            lambda t, y, _: y[0] - level, True, lambda t, y, _: jnp.stack([0, y[1] + 1])
        )
        second = dt.Trigger(
            lambda t, y, _: y[0] ** 2 - level**2, True, lambda t, y, _: y.at[1].multiply(2)
        )
        event = diffrax.Event(lambda t, y, args, **_: jnp.where(y[1] > 5, y[0], -1) - level, NEWTON)
        options = {"triggers": [first, second], "event": event, **TIGHT}
        solution = dt.solve(
            lambda t, y, _: jnp.stack([1.0, 0]), 0.0, height, jnp.zeros(2), **options
        )
        return solution.ts[0], solution.ys[0], dt.trigger_history(solution).count

    levels = np.random.default_rng(0).uniform(0.1, 9, 32)
    ts, ys, counts = jax.vmap(run)(levels, 100 * levels)
    assert_close([ts, ys[:, 0], ys[:, 1]], [3 * levels, levels, np.full(32, 6.0)])
    assert set(counts.tolist()) == {4}


@pytest.mark.slow
@both_modes
def test_a_wrap_fires_once_and_an_event_moves_with_the_reset_that_sets_it_off(mode):
    def end(period):
        dose = dt.Trigger(lambda t, y, _: jnp.mod(t, period) - 1, False, lambda t, y, _: y + 1)
        event = diffrax.Event(lambda t, y, args, **_: y - 1.15, NEWTON)
        solution = dt.solve(
            lambda t, y, _: -y, 0.0, 99.0, 0.0, triggers=[dose], event=event, **TIGHT
        )
        return jnp.stack([solution.ts[0], solution.ys[0]]), solution.ts[0]

    got, t = jax.jit(mode(end, has_aux=True))(2.0)
    assert_close([*got, t], [3, -math.exp(-2) - 2 * math.exp(-4), 6])


def test_multiple_roots_a_touch_and_a_julian_date():
    def run(power, t0):
        trigger = dt.Trigger(lambda t, y, _: jnp.stack([y**2, y**3, y**5])[power])
        event = diffrax.Event(lambda t, y, args, **_: y + 0.5, NEWTON)
        solution = dt.solve(
            lambda t, y, _: -1.0, t0, t0 + 3, 1.0, triggers=[trigger], event=event, **TIGHT
        )
        history = dt.trigger_history(solution)
        return history.count, history.ts[0] - t0, solution.ts[0] - t0

    counts, crossings, ends = jax.vmap(run)(
        jnp.array([0, 1, 2, 1]), jnp.array([0, 0, 0, 2460000.5])
    )
    assert counts.tolist() == [0, 1, 1, 1]
    assert_close([*crossings[1:], *ends], [1.0] * 3 + [1.5] * 4, 2e-8)


def test_a_tank_runs_dry_and_stays_so():
    def end(level, y0):
        def field(t, y, _):
            return -jnp.sign(y - level) * jnp.sqrt(jnp.abs(y - level))

        return dt.solve(field, 0.0, 5.0, y0, **TIGHT).ys[0]

    levels = jnp.array([0.0, 0.0, 1.0, -0.3])
    assert_close(jax.vmap(end)(levels, jnp.array([1.0, -2.0, 2.0, 0.4])), levels)


@pytest.mark.slow
@both_modes
def test_through_sliding(mode):
    """A block is pushed by a + t against friction b. It stops, sticks, and slips again at b − a."""

    def end(x):
        (v0, a, b), saveat = x, SaveAt(ts=[1.5, 4.0])

        def field(t, y, _):
            return jnp.stack([y[1], a + t - b * jnp.sign(y[1])])

        return dt.solve(field, 0.0, 4.0, jnp.stack([0, v0]), saveat=saveat, **TIGHT).ys.ravel()

    def exact(x):
        v0, a, b = x
        stop, slip = b - a - jnp.sqrt((b - a) ** 2 - 2 * v0), 4 - (b - a)
        rest = v0 * stop + (a - b) * stop**2 / 2 + stop**3 / 6
        return jnp.stack([rest, 0, rest + slip**3 / 6, slip**2 / 2])

    xs = jnp.array([[1.0, 0.5, 3.0], [0.0, 0.5, 3.0]])
    assert_close(jax.jit(jax.vmap(mode(end)))(xs), jax.vmap(mode(exact))(xs))


@pytest.mark.slow
@both_modes
def test_a_failed_solve_keeps_the_derivatives_that_it_reached(mode):
    def saved(k, place):
        saveat = SaveAt(ts=[0.5, 2.0], t1=True)
        ys = dt.solve(
            lambda t, y, k: k * y * y, 0.0, 3.0, 1.0, k, saveat=saveat, throw=False, **TIGHT
        ).ys
        return jnp.where(jnp.isfinite(ys[place]), ys[place] ** 2, 0)

    reached, at_failure, padding = jax.jit(jax.vmap(mode(saved), (None, 0)))(1.0, jnp.arange(3))
    assert_close([reached, padding], [8.0, 0.0])
    assert np.isnan(at_failure)


def test_a_sweep_takes_a_bounded_number_of_steps():
    def swing(x, t1):
        field, options = lambda t, y, _: jnp.stack([y[1], -y[0]]), {"max_steps": 4, "throw": False}
        solution = dt.solve(field, 0.0, t1, jnp.stack([x, 0]), **options, **TIGHT)
        return solution.ys[0, 0], solution.result == RESULTS.successful

    got, solved = jax.vmap(jax.grad(swing, has_aux=True), (None, 0))(
        0.0, jnp.array([1.0, 400.0]) * errors.MORE_SUBSTEPS
    )
    assert solved.all() and np.isnan(got[1])
    assert_close(got[0], math.cos(errors.MORE_SUBSTEPS))


@pytest.mark.slow
def test_every_mode_over_a_tape_in_many_chunks(monkeypatch):
    """Calls are short as well, so that the sweeps return and go on within a chunk."""
    monkeypatch.setattr(tape, "MAX_ENTRIES", 8)
    monkeypatch.setattr(tape, "BUDGET", 0)
    monkeypatch.setattr(resumable, "_SECONDS_PER_CALL", 3e-5)

    def total(w, t1):
        def field(t, y, _):
            return jnp.stack([w * y[1], -w * y[0], jnp.abs(y[0])])

        saveat = SaveAt(ts=t1 * jnp.array([0.3, 1]))
        return (
            dt.solve(field, 0.0, t1, jnp.array([0.0, 1, 0]), saveat=saveat, **TIGHT).ys[:, 2].sum()
        )

    def exact(w, t1):
        turns, rest = jnp.divmod(w * t1 * jnp.array([0.3, 1]), math.pi)
        return jnp.sum(2 * turns + 1 - jnp.cos(rest)) / w

    def derivatives(function):
        return jax.vmap(
            lambda t1: jax.jvp(lambda w: jax.value_and_grad(function)(w, t1), [1.1], [1.0])
        )

    ends = jnp.array([900.0, 7.0])
    assert_close(jax.jit(derivatives(total))(ends), derivatives(exact)(ends), 1e-7)


@pytest.mark.slow
def test_loops_that_converge_slowly_or_take_no_pass():
    def fixed_point(t, y, k):
        def again(x):
            return k * y - x**3 / 9

        return lax.while_loop(lambda x: jnp.abs(again(x) - x) > 1e-15, again, 0 * y)

    def end(y0):
        return dt.solve(fixed_point, 0.0, 2.0, y0, jnp.array(0.5), **TIGHT).ys[0]

    def slope(y):
        return max(np.roots([1 / 9, 0, 1, -y / 2]), key=lambda x: -abs(x.imag)).real

    ends, got = jax.vmap(jax.value_and_grad(end))(jnp.array([0.0, 0.6]))
    assert_close(got, [math.e, slope(float(ends[1])) / slope(0.6)])


@pytest.mark.slow
def test_a_fall_through_a_switch_is_no_rise():
    """The condition reads the field's own switch, and is just short of zero where that flips."""

    def condition(t, y, level):
        return jnp.stack([y - level, jnp.where(y > level, 1.0, -1.0)])[(level > 9).astype(int)]

    def rises(level):
        def field(t, y, level):
            return jnp.sin(y) / 9 - jnp.where(y > level, 2.7, 1.5)

        triggers = [dt.Trigger(condition, True)]
        solution = dt.solve(field, 2.0, 3.0, 1.0, level, triggers=triggers, **TIGHT)
        return dt.trigger_history(solution).count

    assert not jax.vmap(rises)(jnp.linspace(0.1, 0.9, 2000)).any()


@pytest.mark.slow
@both_modes
def test_an_elastic_contact(mode):
    """Energy is conserved through each contact, so it has the derivative of the starting height."""

    def energy(height, k):
        def field(t, y, _):
            return jnp.stack([y[1], k * jnp.maximum(-y[0], 0) ** 1.5 - 1])

        x, v = dt.solve(field, 0.0, 5.0, jnp.stack([height, 0.0]), rtol=1e-11, atol=1e-11).ys[0]
        return x + v * v / 2 + k * jnp.maximum(-x, 0) ** 2.5 / 2.5

    heights, ks = jnp.linspace(0.5, 1.5, 99), jnp.geomspace(1e2, 1e4, 99)
    assert_close(jax.vmap(mode(energy, (0, 1)))(heights, ks), [np.ones(99), np.zeros(99)], 1e-8)


def test_a_jump_at_a_knot_of_zero_has_its_derivative():
    """JAX's search replaces a point that equals zero by a constant, at that instant alone."""

    def end(shift):
        def field(t, y, _):
            return jnp.searchsorted(np.array([0.0, 1.0]), t - shift).astype(float)

        return dt.solve(field, -1.0, 2.0, 0.0, rtol=1e-12, atol=1e-12).ys[0]

    assert_close(jax.value_and_grad(end)(0.0), [3, -2])


@pytest.mark.slow
@both_modes
def test_a_power_of_the_time_since_a_lag_however_the_lag_rounds(mode):
    def end(lag):
        return dt.solve(
            lambda t, y, p: jnp.maximum(t - p, 0) ** 0.3, 0.0, 3.0, 0.0, lag, **TIGHT
        ).ys

    slope = jax.jit(mode(end))
    for lag in np.random.default_rng(0).uniform(0.6, 0.8, 30):
        assert_close(slope(lag), [-((3 - lag) ** 0.3)], 1e-7)


def test_a_state_stops_on_a_switch_however_its_arrival_rounds():
    def field(t, y, rate):
        return jnp.stack([jnp.where(y[0] < 1, rate, 0.0), 0 * t])

    @jax.jit
    def end(rate):
        return dt.solve(field, 0.0, 3.0, jnp.zeros(2), rate, max_steps=50, **TIGHT).ys[0]

    for rate in [0.8, *np.random.default_rng(0).uniform(0.7, 0.9, 30)]:
        assert_close(end(rate), [1, 0])


@pytest.mark.slow
@both_modes
def test_a_knot_that_only_the_outer_derivative_moves(mode):
    def end(height, knot):
        def field(t, y, _):
            return jnp.where(t > knot, height * y, 0)

        return dt.solve(field, 0.0, 2.0, 1.0, **TIGHT).ys[0]

    # The end is exp(height·(2 − knot)).
    assert_close(mode(end)(0.5, 0.8), 1.2 * math.exp(0.6))
    assert_close(jax.jacfwd(mode(end), 1)(0.5, 0.8), -1.6 * math.exp(0.6))


@pytest.mark.slow
@both_modes
def test_a_short_step_before_a_switch_counts_however_slowly_the_state_leaves_it(mode):
    """The switch in t cuts a step short just before the one in y, past which y hardly moves."""

    def end(rate, lead, after):
        def field(t, y, _):
            speed, growth = jnp.where(y[0] < 1, 1, after), jnp.where(y[0] < 1, rate, 0)
            return jnp.stack([speed, growth * y[1], step_up(t, 1 - lead)])

        return dt.solve(field, 0.0, 2.0, jnp.array([0.0, 1.0, 0.0]), **TIGHT).ys[0, 1]

    leads, speeds = np.meshgrid(10.0 ** np.arange(-9, -3), 10.0 ** np.arange(-20, 1, 2))
    found = jax.jit(jax.vmap(mode(end), (None, 0, 0)))(0.5, leads.ravel(), speeds.ravel())
    np.testing.assert_allclose(found, math.exp(0.5), rtol=1e-11)
