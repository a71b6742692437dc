"""Components that were set to zero are followed at their true rate, and never come back wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from diffrax_taylor import CAUSES, solve
from diffrax_taylor._backends.linear.shifted import Shifted
from diffrax_taylor._jaxpr.pattern import Pattern
from diffrax_taylor._methods.implicit.lost import _rates


def cycle(losses, feeds):
    """Each stage decays, and feeds the next one."""
    return np.roll(np.diag(feeds), 1, 0) - np.diag(losses)


def eigenvalue(losses, gain):
    """The largest one of a cycle, from its characteristic equation."""
    return brentq(lambda x: np.prod(1 + x / losses) - gain, -losses.min(), 1e7)


def fastest_rate(size):
    shifted = Shifted(Pattern.of((size, size), *np.nonzero(cycle(np.ones(size), np.ones(size)))))
    pattern = shifted.pattern

    @jax.jit
    def rate(jacobian):
        return _rates(shifted, jacobian[pattern.rows, pattern.columns], np.ones(size, bool)).max()

    return rate


@pytest.mark.parametrize("size", [2, 5, 12, 30])
def test_a_cycle_grows_or_decays_at_its_eigenvalue(size):
    rate = fastest_rate(size)
    generator = np.random.default_rng(size)
    for _ in range(200):
        losses = 10 ** generator.uniform(-2, 4, size)
        gains = 10 ** generator.uniform(-1, 1, size)
        expected = eigenvalue(losses, gains.prod())
        assert abs(rate(cycle(losses, losses * gains)) - expected) < 0.05 * max(
            abs(expected), losses.min()
        )


def test_a_cycle_that_only_passes_on_what_it_has_never_grows():
    rate = fastest_rate(4)
    generator = np.random.default_rng(0)
    for _ in range(200):
        losses = 10 ** generator.uniform(-2, 4, 4)
        assert -0.01 * losses.min() < rate(cycle(losses, losses)) <= 0


@pytest.mark.parametrize(
    "size, stiff", [(4, True), pytest.param(12, "auto", marks=pytest.mark.slow)]
)
def test_a_cycle_that_dies_out_does_not_come_back_from_noise(size, stiff):
    """Its gain rises from 0.005 to 5 at t = 100. Once it is back, its first stage rests at 0.8."""

    def field(t, y, losses):
        fed = losses * jnp.roll(y, 1)
        return fed.at[0].multiply(jnp.where(t > 100, 5, 0.005) * (1 - y[0])) - losses * y

    @jax.jit
    def run(losses, t1):
        options = {"rtol": 1e-8, "atol": 1e-10, "stiff": stiff, "throw": False}
        solution = solve(field, 0.0, t1, jnp.full(size, 1e-3), losses, **options)
        return solution.stats["cause"] == CAUSES.under_atol, solution.ys[0, 0]

    generator = np.random.default_rng(0)
    for _ in range(50):
        losses = 10 ** generator.uniform(0.5, 5, size)
        falls, rises = (eigenvalue(losses, gain) for gain in (0.005, 5))
        back = 100 - 100 * falls / rises
        failed, first = run(losses, 99.0)
        assert not failed and abs(first) < 1e-10
        for t1, expected in (back - 45 / rises, 0.0), (back + 50 / rises, 0.8):
            failed, first = run(losses, t1)
            assert failed or abs(first - expected) < 1e-6
