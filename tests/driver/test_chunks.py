"""No internal budget shows in a result, and no sweep needs a second run to repeat the first."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_taylor as dt
from diffrax_taylor._compiler import kernel
from diffrax_taylor._driver import resumable, tape
from diffrax_taylor._sweeps import solution, sweeping

from ..solving import assert_close

TIMES, DOSE, KINK = np.array([0.3, 7.7, 13.1, 20.0]), 9.0, 5.0


def solved(p, stiff, dense=False):
    """y = sin(p₀t) is tracked at a rate, and z sums it. The sum's gain changes, and a dose adds."""
    rate = 1e5 if stiff else 3.0

    def field(t, y, p):
        tracked = p[0] * jnp.cos(p[0] * t) - rate * (y[0] - jnp.sin(p[0] * t))
        return jnp.stack([tracked, jnp.where(t < KINK * p[1], 1.0, 2.0) * y[0]])

    def dose(t, y, p):
        return y + jnp.stack([0.0, t * p[1]])

    options = {"rtol": 1e-11, "atol": 1e-11, "stiff": stiff, "max_steps": 256 if dense else 10**5}
    options["triggers"] = [dt.Trigger(lambda t, y, p: t - DOSE * p[0], reset=dose)]
    saveat = diffrax.SaveAt(dense=True) if dense else diffrax.SaveAt(ts=TIMES)
    found = dt.solve(field, 0.0, 20.0, jnp.zeros(2), p, saveat=saveat, max_triggers=2, **options)
    return (jax.vmap(found.evaluate)(TIMES) if dense else found.ys)[:, 1] @ np.cos(TIMES)


def exact(p):
    def total(t):
        return (1 - jnp.cos(p[0] * t)) / p[0]

    z = 2 * total(TIMES) - total(jnp.minimum(TIMES, KINK * p[1]))
    return (z + jnp.where(TIMES > DOSE * p[0], DOSE * p[0] * p[1], 0)) @ np.cos(TIMES)


def shrink(monkeypatch, rng, entries):
    passes, lanes, workers = (int(rng.choice(x)) for x in ([1, 2, 3, 5], [1, 2], [1, 3]))
    monkeypatch.setattr(resumable, "passes_per_call", lambda *_: passes)
    monkeypatch.setattr(tape, "MAX_ENTRIES", entries)
    monkeypatch.setattr(sweeping, "_MIN_CHECKPOINTS", 2)
    monkeypatch.setattr(sweeping, "_MAX_CHECKPOINTS", 3)
    usual, known = kernel._batch, solution.Known

    def batch(*args):
        return (x := usual(*args))._replace(lanes=min(x.lanes, lanes), threads=workers)

    def with_other_steps(origin, *others, **rest):
        if origin is not None:
            tighter = jax.tree.map(lambda x: x / 50, origin.given.policy)
            origin = origin._replace(given=origin.given._replace(policy=tighter))
        return known(origin, *others, **rest)

    monkeypatch.setattr(kernel, "_batch", batch)
    monkeypatch.setattr(solution, "Known", with_other_steps)
    # Only a traced tolerance is among the arrays that a second run starts from.
    plain = dt.solve

    def traced(*args, rtol, atol, **options):
        return plain(*args, rtol=jnp.array(rtol), atol=jnp.array(atol), **options)

    monkeypatch.setattr(dt, "solve", traced)


MODES = {
    "value": lambda f: f,
    "forward": jax.jacfwd,
    "reverse": jax.grad,
    "hessian": jax.hessian,
    "forward twice": lambda f: jax.jacfwd(jax.jacfwd(f)),
}


def check_small_budgets(mode, stiff, mapped, monkeypatch):
    rng = np.random.default_rng([list(MODES).index(mode), stiff, mapped])
    shrink(monkeypatch, rng, int(rng.integers(1, 6)))
    points = rng.uniform(0.6, 2.0, (5, 2))
    run = MODES[mode](lambda p: solved(p, stiff))
    got = jax.vmap(run)(points) if mapped else np.stack(list(map(jax.jit(run), points)))
    assert_close(got, jax.vmap(MODES[mode](exact))(points), 2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("mapped", [False, True], ids=["alone", "vmap"])
@pytest.mark.parametrize("stiff", [False, True], ids=["explicit", "implicit"])
@pytest.mark.parametrize("mode", MODES)
def test_small_budgets(mode, stiff, mapped, monkeypatch):
    check_small_budgets(mode, stiff, mapped, monkeypatch)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_mapped_hessian_under_small_budgets(monkeypatch):
    """The one case of those above that CI also runs with XLA's optimisations on."""
    check_small_budgets("hessian", False, True, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True], ids=["saved", "dense"])
def test_a_tape_that_is_kept_whole_over_many_calls(dense, monkeypatch):
    """Dense output's is, however small the budget."""
    shrink(monkeypatch, np.random.default_rng(0), 2 if dense else 8192)
    p = jnp.array([1.3, 0.8])
    for mode in (jax.jacfwd, jax.grad):
        assert_close(mode(lambda p: solved(p, False, dense))(p), mode(exact)(p), 1e-8)


@pytest.mark.optimised
def test_a_jacobian_over_more_steps_than_a_chunk_holds():
    def end(p):
        def field(t, y, p):
            return jnp.stack([p[0] * y[1], -p[0] * y[0], p[1] * y[0] ** 2])

        found = dt.solve(field, 0.0, 4e4, jnp.array([0.0, 1, 0]), p, rtol=1e-13, atol=1e-13)
        return found.ys[0, 2], found.stats["num_steps"]

    p = jnp.array([1.1, 0.7])
    expected = jax.grad(lambda p: p[1] * (2e4 - jnp.sin(8e4 * p[0]) / (4 * p[0])))(p)
    for mode in (jax.jacfwd, jax.jacrev):
        got, steps = mode(end, has_aux=True)(p)
        assert steps > tape.MAX_ENTRIES
        assert_close(got, expected, 1e-7)
