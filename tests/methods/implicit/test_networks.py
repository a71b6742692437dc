"""Random reaction networks against SciPy's Radau, with Hill terms, clamps, doses and wide rates.

One compiled solve serves every draw. For a long search, set `NETWORKS` to some thousands.
"""

import functools
import os
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import diffrax_taylor as dt

COUNT, FIRST = int(os.environ.get("NETWORKS", 6)), int(os.environ.get("FIRST_NETWORK", 0))
SPECIES, REACTIONS, END, DOSE = 5, 8, 10.0, (3.0, 4.0)
TIMES = np.array([0.1, 2.0, 3.5, 6.0, END])


class Network(NamedTuple):
    """Each reaction turns a substrate into a product, and may need a partner or a regulator."""

    substrates: np.ndarray
    partners: np.ndarray
    changes: np.ndarray
    kinds: np.ndarray  # Of first order, of second order, or regulated by a Hill term.
    exponents: np.ndarray
    constants: np.ndarray
    log_rates: np.ndarray
    dose: np.ndarray
    start: np.ndarray


def draw(seed):
    rng = np.random.default_rng(seed)
    unit, first = np.eye(SPECIES), rng.integers(SPECIES, size=REACTIONS)
    product = (first + rng.integers(1, SPECIES, size=REACTIONS)) % SPECIES
    return Network(
        substrates=unit[first],
        partners=unit[rng.integers(SPECIES, size=REACTIONS)],
        changes=unit[product] * (rng.random((REACTIONS, 1)) < 0.8) - unit[first],
        kinds=np.eye(3)[rng.integers(3, size=REACTIONS)].T,
        exponents=rng.uniform(1, 4, REACTIONS),
        constants=10 ** rng.uniform(-2, 0, REACTIONS),
        log_rates=np.log(10) * rng.uniform(-4, 8, REACTIONS),
        dose=unit[rng.integers(SPECIES)],
        start=rng.random(SPECIES) * (rng.random(SPECIES) < 0.7),
    )


def field(xp, t, y, net):
    partners = xp.maximum(net.partners @ y, 0)
    power = (partners / net.constants) ** net.exponents
    factors = net.kinds[0] + net.kinds[1] * partners + net.kinds[2] * power / (1 + power)
    fluxes = xp.exp(net.log_rates) * (net.substrates @ y) * factors
    return fluxes @ net.changes + xp.where((t > DOSE[0]) & (t <= DOSE[1]), net.dose, 0)


def by_radau(net, rtol=1e-8):
    """Its states at the times, with a new start at each end of the dose. None if it fails."""
    y, rows = net.start, []
    for start, end in zip((0, *DOSE), (*DOSE, END), strict=True):
        middle, times = (start + end) / 2, [*TIMES[(TIMES > start) & (TIMES < end)], end]
        slope = functools.partial(lambda t, _, y: field(np, t, y, net), middle)
        span, times = (0, end - start), np.subtract(times, start)
        try:
            run = solve_ivp(slope, span, y, "Radau", times, rtol=rtol, atol=1e-14)
        except ValueError:  # Its Jacobian by differences has overflowed.
            return None
        if not run.success:
            return None
        y, rows = run.y[:, -1], [*rows, *run.y.T[:-1]]
    return np.array([*rows, y])


def solved(net, stiff):
    options = {"saveat": diffrax.SaveAt(ts=TIMES), "max_steps": 20_000, "throw": False}
    slope = functools.partial(field, jnp)
    return dt.solve(slope, 0.0, END, net.start, net, rtol=1e-8, atol=1e-12, stiff=stiff, **options)


def states(net, stiff):
    return solved(net, stiff).ys


@functools.cache
def reference(seed):
    return by_radau(draw(seed))


def has_no_answer(seed, stiff):
    """Whether a draw is excused: the solve says that it lost a component, or noise decides it.

    Draw 709 is of the first kind. Draw 447 drifts past a loss of stability, and rounding errors
    decide when it leaves. In draw 542 Radau's own noise seeds a species that is exactly zero. In
    both, Radau does not agree with itself.
    """
    if solved(draw(seed), stiff).stats["cause"] == dt.CAUSES.under_atol:
        return True
    return np.max(np.abs(by_radau(draw(seed), 1e-10) - reference(seed))) > 1e-6


def assert_few_and_excused(wrong, stiff):
    assert len(wrong) <= COUNT // 200, wrong
    assert all(has_no_answer(seed, stiff) for seed, *_ in wrong), wrong


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [True, "auto"])
def test_states(stiff):
    run = jax.jit(functools.partial(states, stiff=stiff))
    seeds = [x for x in range(FIRST, FIRST + COUNT) if reference(x) is not None]
    errors = np.array([np.max(np.abs(run(draw(x)) - reference(x))) for x in seeds])
    assert len(seeds) > 0.9 * COUNT
    wrong = [(x, e) for x, e in zip(seeds, errors, strict=True) if not e < 1e-6]
    assert_few_and_excused(wrong, stiff)


@pytest.mark.slow
def test_gradients_agree_with_differences():
    weights = np.random.default_rng(0).normal(size=(len(TIMES), SPECIES))
    direction = np.random.default_rng(1).normal(size=REACTIONS)

    @jax.jit
    def loss(x, net):
        return jnp.sum(weights * states(net._replace(log_rates=net.log_rates + x), True))

    gradient, wrong = jax.jit(jax.grad(loss)), []
    for seed in range(FIRST, FIRST + COUNT):
        net = draw(seed)
        near, far = (loss(h * direction, net) - loss(-h * direction, net) for h in (2e-3, 4e-3))
        expected, found = (8 * near - far) / 24e-3, gradient(0 * direction, net) @ direction
        wrong += (
            [] if abs(found - expected) < 1e-4 * (1 + abs(expected)) else [(seed, found, expected)]
        )
    assert_few_and_excused(wrong, True)


def test_a_gradient_in_the_rates_of_a_fast_equilibrium():
    """Fluxes of 1e7 cancel in it, so the adjoint's iteration must go on well past the tolerance."""
    net = draw(1506)

    def last(log_rates):
        return states(net._replace(log_rates=log_rates), True)[-1, 4]

    # It comes to rest where 4 → 0 with the partner 0 balances 0 → 4.
    rest = np.exp(net.log_rates[1] - net.log_rates[3])
    np.testing.assert_allclose(jax.grad(last)(net.log_rates)[1:4], [rest, 0, -rest], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "stiff"), [(10, True), (10291, "auto")])
def test_gradients_where_species_rest_or_have_vanished(seed, stiff):
    """In the first, an exact equilibrium hides how long steps magnify rounding errors. In the
    second, the noise of a vanished species crosses its clamp just after the dose begins."""
    weights = np.random.default_rng(0).normal(size=(len(TIMES), SPECIES))
    direction, net = np.random.default_rng(1).normal(size=REACTIONS), draw(seed)

    def moved(x):
        return net._replace(log_rates=net.log_rates + x * direction)

    expected = np.sum(weights * (by_radau(moved(2e-3)) - by_radau(moved(-2e-3)))) / 4e-3
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(weights * states(moved(x), stiff))))
    np.testing.assert_allclose([gradient(1e-7 * k) for k in range(100)], expected, atol=2e-5)
