"""The shapes of fields that real clients write."""

import math
import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from benchmarks.clients import gated_channels
from diffrax_taylor import explain, solve, step_history
from diffrax_taylor._diffrax.whole.batches import _row_function

from ..solving import assert_close, promoting

A = jnp.array
TIGHT = {"rtol": 1e-12, "atol": 1e-12}


@pytest.mark.slow
def test_a_generated_model_in_vectors_has_the_right_value_and_gradient():
    workload = gated_channels(12)
    field = promoting(workload.field)

    def end(y0):
        return solve(lambda t, y, _: field(t, y), 0.0, 1.5, y0, **TIGHT).ys[0, 0]

    slope = jax.jit(field)

    def reference(y0):
        return solve_ivp(slope, (0, 1.5), y0, "DOP853", rtol=1e-13, atol=1e-13).y[0, -1]

    value, gradient = jax.value_and_grad(end)(A(workload.y0))
    shift = 1e-4 * np.cos(np.arange(13))
    assert_close(value, reference(workload.y0), 1e-9)
    assert_close(
        gradient @ shift,
        (reference(workload.y0 + shift) - reference(workload.y0 - shift)) / 2,
        1e-6,
    )


@pytest.mark.parametrize(
    "angle, watched",
    [
        (lambda x: 2 * np.pi * (x - jnp.floor(x)), False),
        (lambda x: 3 * jnp.mod(x, 2 * np.pi) + 1, False),
        (lambda x: jnp.deg2rad(jnp.mod(x, 360.0)), False),
        (lambda x: np.pi * (x - jnp.floor(x)), True),
        (lambda x: jnp.mod(x, 2 * np.pi) / 2, True),
        (lambda x: 2 * np.pi * (x - jnp.floor(x)) * x, True),
    ],
)
def test_only_a_wrap_by_whole_turns_goes_unwatched(angle, watched):
    assert bool(explain(lambda t, y, _: jnp.sin(angle(t)), 0.0).switches) == watched


@pytest.mark.slow
def test_a_table_with_steps_spikes_and_close_knots_is_followed_both_ways():
    rng = np.random.default_rng(0)
    knots = np.sort(
        np.r_[
            0, 9, rng.uniform(0, 9, 260), 2, 2, 2, 4 + 1e-15 * np.arange(20), 6, 6 + 1e-7, 6 + 2e-7
        ]
    )
    values = np.where(knots == 6 + 1e-7, 1e6, rng.normal(size=len(knots)))

    def field(t, y, shift):
        counts = (
            jnp.searchsorted(knots, t - shift, side=side).astype(float)
            for side in ("left", "right")
        )
        return jnp.stack(
            [jnp.interp(t - shift, knots, values), *counts, jnp.sin(2 * np.pi * (t - jnp.floor(t)))]
        )

    def end(shift, t0, t1):
        return solve(field, t0, t1, jnp.zeros(4), shift, **TIGHT).ys[0]

    run = jax.jit(jax.vmap(lambda *ts: jax.jvp(lambda x: end(x, *ts), [0.0], [1.0])))
    ends, slopes = run(A([-1, 10.25]), A([10.25, -1]))
    area = np.trapezoid(values, knots) + values[0] + 1.25 * values[-1]
    expected = np.array([area, *[np.sum(10.25 - knots)] * 2, 1 / (2 * math.pi)])
    assert_close(ends, [expected, -expected], 1e-8)
    assert_close(slopes[0], [values[0] - values[-1], -len(knots), -len(knots), 0], 1e-7)

    def switches(count):
        return explain(
            lambda t, y, _: jnp.interp(t, np.arange(0.0, count), np.ones(count)), 0.0
        ).switches

    assert switches(300) == switches(100_000)


def _springs(t, y, stiffness):
    """Each row is a circular motion, at its own rate."""
    squares = jnp.sum(y["q"] ** 2, -1, keepdims=True)
    return {"q": y["v"].T, "v": (-stiffness[:, None] * y["q"] * squares**-1.5).T}


@pytest.mark.slow
def test_a_batch_in_the_state_is_solved_row_by_row():
    rates, ts = np.linspace(1, 9, 40), np.array([0.5, 2.0])
    y0 = {"q": np.tile([1.0, 0], (40, 1)), "v": np.array([0 * rates, rates])}
    field = promoting(_springs)

    def path(rates):
        start = y0 | {"v": jnp.stack([0 * rates, rates])}
        return solve(field, 0.0, 2.0, start, rates**2, saveat=diffrax.SaveAt(ts=ts), **TIGHT)

    solution, tangent = jax.jvp(lambda x: path(x).ys, [A(rates)], [jnp.ones(40)])
    angles = np.outer(ts, rates)
    assert_close(solution["q"], np.stack([np.cos(angles), np.sin(angles)], -1))
    assert_close(solution["v"][:, 1], rates * np.cos(angles))
    assert_close(tangent["q"][..., 1], ts[:, None] * np.cos(angles), 1e-8)

    def splits(field):
        term, start = diffrax.ODETerm(promoting(field)), jax.tree.map(A, y0)
        return _row_function(term, A(0.0), start, A(rates)) is not None

    assert splits(_springs)
    for couple in (
        lambda q: q - q.mean(0),
        lambda q: jnp.roll(q, 1, 0),
        lambda q: q * q[0],
        jnp.cumsum,
    ):
        assert not splits(
            lambda t, y, k, f=couple: _springs(t, y | {"q": f(y["q"]).reshape(40, 2)}, k)
        )


def test_dense_output_with_room_to_spare():
    options = {"saveat": diffrax.SaveAt(dense=True), "max_steps": 1 << 16, **TIGHT}
    solutions = jax.vmap(lambda y: solve(lambda t, y, _: -y, 0.0, 9.0, y, **options))(A([1.0, 2]))
    second = jax.tree.map(lambda x: x[1], solutions)
    assert_close([second.evaluate(t) for t in (0.0, 4.0, 9.0)], 2 * np.exp([0.0, -4, -9]))
    ts, sizes, degrees = step_history(second)
    assert len(ts) == len(degrees) < 20 and sizes.sum() == pytest.approx(9)


def test_dense_output_is_written_where_it_is_returned():
    def dense(y0):
        options = {"saveat": diffrax.SaveAt(t1=True, dense=True), "max_steps": 1 << 16, **TIGHT}
        return solve(lambda t, y, _: -y, 0.0, 9.0, y0, throw=False, **options)

    memory = jax.jit(dense).lower(jnp.ones((2, 3))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes / 20


@pytest.mark.slow
def test_bands_that_share_a_drive_share_one_sum():
    """The operator is (1 + cos t) times a fixed matrix, so the flow is that one's exponential."""
    bands = np.random.default_rng(0).normal(size=(3, 9, 1))
    matrix = np.diag(bands[0, 1:, 0], -1) + np.diag(bands[1, :, 0]) + np.diag(bands[2, :-1, 0], 1)

    def field(t, y, scale):
        below, middle, above = jnp.broadcast_to(bands + jnp.cos(t) * bands, (3, 9, 8))
        return scale * (middle * y).at[1:].add(below[1:] * y[:-1]).at[:-1].add(above[:-1] * y[1:])

    def end(scale):
        return solve(field, 0.0, 1.0, y0, scale, **TIGHT).ys[0]

    y0, elapsed = np.random.default_rng(1).normal(size=(9, 8)), 1 + math.sin(1)
    assert explain(field, y0, 1.0).sums == y0.size + 2
    value, slope = jax.jvp(end, [A(1.0)], [A(1.0)])
    assert_close(value, expm(elapsed * matrix) @ y0, 1e-9)
    assert_close(slope, elapsed * matrix @ value, 1e-9)


CACHED = """
import sys, jax
from diffrax_taylor import taylor_coefficients
from diffrax_taylor._compiler import machine
import diffrax
if sys.argv[1] == "again":
    machine.object_code = lambda *_: sys.exit("It was compiled again.")
print(taylor_coefficients(diffrax.ODETerm(lambda t, y, _: y), 0.0, 1.0, order=2)[2])
"""


@pytest.mark.slow
def test_a_second_process_finds_the_machine_code_in_the_persistent_cache(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    for turn in ("first", "again"):
        command = [sys.executable, "-c", CACHED, turn]
        assert subprocess.check_output(command, env=environment, text=True).strip() == "0.5"


def test_explain_names_what_is_slow_and_its_line():
    def field(t, y, _):
        return jnp.tanh(np.ones((80, 80)) @ jnp.maximum(y, 0))

    notes = explain(field, jnp.ones(80)).notes
    line = f"test_shapes.py:{field.__code__.co_firstlineno + 1}"
    assert len(notes) == 2 and all(line in note for note in notes)
    assert not explain(lambda t, y, _: y * y[::-1], jnp.ones(3)).notes


def test_split_rows_end_at_the_first_failure():
    """Rows 5 and 7 have poles, at t = 2 and t = 1. The others are 1 + sin t."""

    def field(t, y, a):
        return a * y * y + jnp.where(a > 0, 0, jnp.cos(t)) * jnp.exp(0 * jnp.sin(y) * y)

    a, saveat = np.zeros(40), diffrax.SaveAt(ts=[0.5, 1.5, 2.5], t1=True)
    a[[5, 7]] = 0.5, 1
    solution = solve(field, 0.0, 3.0, jnp.ones(40), a, saveat=saveat, throw=False, **TIGHT)
    assert_close(solution.ts[:2], [0.5, 1], 1e-6)
    assert_close(solution.ys[0, :8], [*[1 + np.sin(0.5)] * 5, 4 / 3, 1 + np.sin(0.5), 2])
    assert np.isinf(solution.ys[2:]).all() and np.isinf(np.delete(solution.ys[1], 7)).all()


COUPLINGS = {
    "rows": lambda xp, y, w: xp.sum(w * xp.sin(y[None] - y[:, None]), 1),
    "columns": lambda xp, y, w: xp.sum(w * xp.sin(y[None] - y[:, None]), 0),
    "lagged": lambda xp, y, w: xp.mean(xp.sin(y[:, None] - y[None] - 0.3) * w * 5, 1),
    "cosine": lambda xp, y, w: xp.sum(w * xp.cos(w.T + (y[:, None] - 2 * y[None])), 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("form, size", [*zip(COUPLINGS, (8, 7, 12, 11), strict=True)])
def test_coupled_phases_take_sums_for_each_oscillator_and_not_each_pair(form, size):
    rng, coupling = np.random.default_rng(size), COUPLINGS[form]
    (start, own), (weights, change) = rng.normal(size=(2, size)), rng.normal(size=(2, size, size))

    def field(t, y, w):
        return own + promoting(coupling)(jnp, y, w)

    def end(w):
        return solve(field, 0.0, 1.0, start, w, **TIGHT).ys[0] @ own

    def by_scipy(w):
        slope = lambda _, y: own + coupling(np, y, w)  # noqa: E731
        return solve_ivp(slope, (0, 1), start + 0j, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1] @ own

    assert explain(field, A(start), A(weights)).sums <= 8 * size
    expected = by_scipy(weights + 1e-30j * change)
    value, gradient = jax.value_and_grad(end)(weights)
    assert_close([value, jnp.sum(gradient * change)], [expected.real, 1e30 * expected.imag])


@pytest.mark.slow
def test_a_rotation_that_coupled_phases_share_costs_no_steps():
    def run(frequency):
        field = promoting(lambda t, y, _: frequency + jnp.sin(y[None] - y[:, None]).mean(1))
        return solve(field, 0.0, 10.0, np.linspace(0, 3, 8), rtol=0, atol=1e-9)

    still, turning = jax.vmap(run)(A([0.0, 1e3])).ys[:, 0]
    assert_close(turning - 1e4, still, 1e-8)
    assert run(1e3).stats["num_steps"] < 30
