"""`solve` and `TaylorAdjoint`: one native loop with the values of diffrax's own."""

import concurrent.futures
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from diffrax import RESULTS, SaveAt, SubSaveAt

import diffrax_taylor as dt

from ..solving import assert_close, both_solvers, pair, solve

TIGHT = {"rtol": 1e-12, "atol": 1e-12}


def wave(t, y, args):
    return y * jnp.cos(t)


@pytest.mark.slow
@pytest.mark.optimised
@both_solvers
def test_the_values_are_those_of_the_default_adjoint(kind):
    """Backwards, on a pytree with a kink, through clipped steps, to an event."""

    def field(t, y, k):
        return {"x": y["v"], "v": -k * y["x"] - 0.1 * jnp.abs(y["v"])}

    event = diffrax.Event(lambda t, y, args, **_: t * t + y["x"][0] - 49, optx.Newton(1e-12, 1e-12))
    solver, controller = pair(kind, event=event)
    controller = diffrax.ClipStepSizeController(controller, step_ts=jnp.array([-2.5, -1.0]))
    subs = SubSaveAt(t0=True, t1=True, steps=True), SubSaveAt(ts=-jnp.arange(9.0), fn=field)
    options = {"args": jnp.array(2.0), "event": event, "saveat": SaveAt(subs=subs, dense=True)}
    y0 = {"x": jnp.array([1.0, 0.3]), "v": jnp.array([0.2, -1.0])}
    default, native = (
        solve(field, y0, -9.0, (solver, controller), max_steps=400, adjoint=adjoint, **options)
        for adjoint in (diffrax.RecursiveCheckpointAdjoint(), dt.TaylorAdjoint())
    )
    assert default.result == native.result == RESULTS.event_occurred
    assert default.stats["num_steps"] == native.stats["num_steps"]
    assert_close((native.ts, native.ys), (default.ts, default.ys), 1e-12)
    assert_close(native.evaluate(-3.3), default.evaluate(-3.3), 1e-12)


def test_float32_and_a_resumed_state():
    options = {"rtol": 1e-5, "atol": 1e-5, "saveat": SaveAt(t1=True, solver_state=True)}
    run, times = jax.jit(lambda *x, **k: dt.solve(wave, *x, **options, **k)), np.float32([0, 3, 8])
    first = run(times[0], times[1], np.float32(1))
    second = run(times[1], times[2], first.ys[0], solver_state=first.solver_state)
    assert second.ys.dtype == np.float32
    assert_close(second.ys, math.exp(math.sin(8)), 1e-4)


@jax.jit
def to_a_pole(y0, t1):
    return dt.solve(lambda t, y, _: y * y, 0.0, t1, y0, max_steps=None, throw=False, **TIGHT)


def test_one_members_failure_spoils_no_other():
    y0s = jnp.array([0.5, np.nan, 2.0, -1.0, np.inf, 1.0, 0.0, 0.25, 0.9])
    solution = jax.vmap(to_a_pole, (0, None))(y0s, 1.0)
    good = np.array([1, 0, 0, 1, 0, 0, 1, 1, 1], bool)
    np.testing.assert_array_equal((solution.result == RESULTS.successful)[good], True)
    assert not (solution.result == RESULTS.successful)[np.array([1, 2, 4])].any()
    assert_close(solution.ys[good, 0], (y0s / (1 - y0s))[good])


def test_calls_from_several_threads():
    def ends(i):
        return jax.vmap(to_a_pole, (0, None))(-jnp.arange(9.0) - i, 1.0).ys[:, 0]

    ends(0)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        got = np.array(list(pool.map(ends, range(40))))
    y0s = -np.arange(9.0) - np.arange(40)[:, None]
    assert_close(got, y0s / (1 - y0s))
    np.testing.assert_array_equal(got[:-1, 1:], got[1:, :-1])  # Whichever lane and thread it had.


@pytest.mark.parametrize("max_steps", [0, 1, 3])
def test_running_out_of_steps_fills_the_buffers_and_no_more(max_steps):
    subs = (
        SubSaveAt(steps=True) if max_steps else SubSaveAt(t0=True),  # diffrax needs room for one.
        SubSaveAt(ts=jnp.zeros(0), t0=True),
        SubSaveAt(ts=jnp.array([0.01, 90])),
    )
    options = {"max_steps": max_steps, "saveat": SaveAt(subs=subs), "throw": False}
    solution = dt.solve(wave, 0.0, 100.0, 1.0, **options, **TIGHT)
    assert solution.result == RESULTS.max_steps_reached
    assert solution.stats["num_steps"] == max_steps and len(solution.ts[0]) == max(max_steps, 1)
    assert_close(solution.ys[0], jnp.exp(jnp.sin(solution.ts[0])))
    assert solution.ys[1].tolist() == [1] and solution.ys[2][1] == np.inf


def test_the_default_allows_a_long_run():
    solution = dt.solve(wave, 0.0, 1e6, 1.0, **TIGHT)
    assert solution.stats["num_steps"] > 500_000
    assert_close(solution.ys, math.exp(math.sin(1e6)), 1e-6)


def test_a_start_on_an_events_surface_takes_a_normal_step():
    event = diffrax.Event(lambda t, y, args, **_: y[0], optx.Newton(1e-12, 1e-12), direction=False)
    circle, y0 = lambda t, y, _: jnp.stack([y[1], -y[0]]), jnp.array([0.0, 1.0])
    solution = dt.solve(circle, 0.0, 9.0, y0, event=event, **TIGHT)
    assert solution.stats["num_steps"] < 12
    assert_close(solution.ts, math.pi)


def test_bad_arguments():
    with pytest.raises(TypeError, match="no option `method`.*dtmax"):
        dt.solve(wave, 0, 1, 1.0, method="RK45", **TIGHT)
    with pytest.raises(TypeError, match="a function `f"):
        dt.solve("y", 0, 1, 1.0, **TIGHT)
    with pytest.raises(ValueError, match="not `Dopri8`"):
        solve(wave, 1.0, 1.0, "dopri8", adjoint=dt.TaylorAdjoint())
