"""The rest of diffrax, and JAX's transformations and modes."""

import concurrent.futures
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import ODETerm, SaveAt, SubSaveAt

from ..solving import assert_close, both_backends, both_solvers, final, pair, promoting, solve

WAVE = ODETerm(lambda t, y, _: y * jnp.cos(t))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fixed", "adaptive", "native"])
def test_every_saveat_option_and_a_progress_meter(kind, capsys):
    subs = [
        SubSaveAt(t0=True, t1=True),
        SubSaveAt(steps=True),
        SubSaveAt(steps=3),
        SubSaveAt(ts=jnp.array([0.0, 1.5, 5.0]), fn=lambda t, y, args: y + 0 * t),
    ]
    saveat = SaveAt(subs=subs, dense=True, solver_state=True, controller_state=True, made_jump=True)
    meter = diffrax.TextProgressMeter()
    solution = solve(WAVE, 1.0, 12.0, kind, saveat=saveat, progress_meter=meter, max_steps=256)
    for ts, ys in zip(solution.ts, solution.ys, strict=True):
        saved = np.isfinite(ts)
        assert saved.sum() > 1
        assert_close(ys[saved], np.exp(np.sin(ts[saved])))
    assert "100.00%" in capsys.readouterr().out


@pytest.mark.slow
@both_solvers
@both_backends
def test_nested_and_ragged_vmap(kind, backend):
    def run(y0, t1):
        return final(WAVE, y0, t1, kind, backend=backend)

    y0s, t1s = jnp.linspace(1, 2, 5), jnp.array([0.0, 0.01, -4.0, 30.0, 7.0, 2.0, 11.0])
    got = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(y0s, t1s)
    assert_close(got, np.outer(y0s, np.exp(np.sin(t1s))))


@pytest.mark.slow
@both_solvers
def test_jump_ts_and_step_ts(kind):
    solver, controller = pair(kind)
    clipped = diffrax.ClipStepSizeController(controller, step_ts=[0.3], jump_ts=[1.0, 2.0])
    options = {"saveat": SaveAt(steps=True), "max_steps": 256}
    solution = solve(lambda t, y, _: y * jnp.floor(t), 1.0, 3.0, (solver, clipped), **options)
    assert 0.3 in solution.ts
    assert_close(solution.ys[solution.ts == 3], math.exp(3))


@both_solvers
def test_multiterm_with_a_control(kind):
    knots = jnp.linspace(0, 2, 5)
    path = diffrax.LinearInterpolation(knots, jnp.stack([knots**2, jnp.sin(knots)], 1))
    control = diffrax.ControlTerm(lambda t, y, _: jnp.stack([y, -y], -1), path).to_ode()
    got = final(diffrax.MultiTerm(WAVE, control), [1.0], 0.0, kind, t0=2.0)
    assert_close(got, math.exp(-4))


@both_solvers
def test_an_sde_is_refused(kind):
    noise = diffrax.VirtualBrownianTree(0, 1, 1e-3, (), jax.random.key(0))
    term = diffrax.MultiTerm(WAVE, diffrax.ControlTerm(lambda t, y, _: y, noise))
    with pytest.raises(ValueError, match="An SDE has no Taylor series"):
        solve(term, 1.0, 1.0, kind, dt0=0.1)


@pytest.mark.slow
@both_solvers
@both_backends
def test_float32_with_x64_off(kind, backend):
    with jax.enable_x64(False):
        rates = jnp.array([1e-9, 1.0, 1e9])

        def run(rate):
            def field(t, y, _):
                return rate * jnp.stack([y[1], -y[0]])

            return final(field, [0.0, 1], 9 / rate, kind, tol=1e-6, backend=backend)

        got = jax.vmap(run)(rates)
    assert got.dtype == np.float32
    assert_close(np.float64(got), [math.sin(9), math.cos(9)] * 3, 2e-5)


@both_solvers
def test_strict_promotion_with_a_gradient_and_a_switch(kind):
    def run(y0):
        saveat = SaveAt(ts=jnp.array([2.0], jnp.float32))
        return solve(lambda t, y, _: y * jnp.abs(t - 1), y0, 2.0, kind, tol=1e-6, saveat=saveat)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        got = jax.jit(jax.value_and_grad(lambda y0: run(y0).ys[0]))(jnp.float32(1))
    assert_close(got, np.float32([math.e] * 2), 2e-5)


@pytest.mark.slow
@both_solvers
def test_mixed_complex_and_empty_leaves_with_exact_args(kind):
    @promoting
    def field(t, y, args):
        sign = jnp.where(args["flip"], -1, 1) * (args["name"] == "decay")
        return {
            "complex": 1j * y["complex"] * args["count"],
            "empty": y["empty"],
            "single": (sign * y["single"]).astype(jnp.float32),
        }

    y0 = {"complex": jnp.array(1 + 0j), "empty": jnp.zeros(0), "single": jnp.ones(2, jnp.float32)}
    args = {"count": jnp.array(2), "flip": jnp.array(True), "name": "decay"}
    # diffrax's `PIDController` itself promotes the leaves to one dtype.
    ys = (promoting(solve) if kind == "fixed" else solve)(
        field, y0, 1.0, kind, args=args, tol=1e-6
    ).ys
    assert ys["empty"].shape == (1, 0)
    assert_close([ys["complex"], ys["single"]], [np.exp(2j), 1 / math.e, 1 / math.e], 1e-5)


@both_solvers
@pytest.mark.parametrize("y0", [jnp.zeros(0), {}], ids=["array", "tree"])
def test_an_empty_state(kind, y0):
    assert solve(lambda t, y, _: y, y0, 1.0, kind).ts[0] == 1


def test_threads_compile_and_run_together():
    def run(n):
        return final(lambda t, y, _: -(n % 2 + 1) * y, 1.0, 1.0)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(run, range(4))), np.exp([-1.0, -2, -1, -2]))


@pytest.mark.slow
@pytest.mark.parametrize("number", [float, jnp.array])
def test_stepping_by_hand_with_changing_args(number):
    term, solver, y = ODETerm(lambda t, y, rate: rate * y), pair("fixed")[0], jnp.array(1.0)
    state = solver.init(term, 0.0, 0.125, y, number(0.5))
    for i, rate in enumerate([0.5, 0.5, -0.75, -0.75, 0.5]):
        y, _, _, state, _ = solver.step(term, i / 8, (i + 1) / 8, y, number(rate), state, False)
    assert_close(y, 1.0)
