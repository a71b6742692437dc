"""Reaction networks in the forms that generators and modellers write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import diffrax_taylor as dt

from ..solving import assert_close, promoting

SPECIES, REACTIONS = 70, 260
_RANDOM = np.random.default_rng(0)
USED = np.array([_RANDOM.choice(SPECIES, 3, replace=False) for _ in range(REACTIONS)])
RATES, START = _RANDOM.uniform(0.2, 2, (REACTIONS, 2)), _RANDOM.uniform(0.1, 1, SPECIES)
WEIGHTS = _RANDOM.normal(size=SPECIES)


def written_out(t, y, k):
    """A + B ⇌ C, one line for each. A few saturate, and a few start late or share a total."""
    slopes, total = [0.0] * SPECIES, y[0] + y[1] + 2 * y[2]
    for j, (a, b, c) in enumerate(USED):
        rate = k[j, 0] * y[a] * y[b] - k[j, 1] * y[c]
        rate = [rate / (1 + total), rate * (t > 0.2), rate * total][j] if j < 3 else rate
        slopes[a], slopes[b], slopes[c] = slopes[a] - rate, slopes[b] - rate, slopes[c] + rate
    return [x / (1.5 if i % 3 else 1) for i, x in enumerate(slopes)]


def by_scipy(rates):
    y = START
    for span, side in (((0, 0.2), 0), ((0.2, 0.5), 1)):
        slope = lambda _, y: written_out(side, y, rates)  # noqa: B023, E731
        y = solve_ivp(slope, span, y.astype(rates.dtype), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return y


def end(rates, **options):
    field = promoting(lambda t, y, k: jnp.stack(written_out(t, y, k)))
    return dt.solve(field, 0.0, 0.5, START, rates, rtol=1e-10, atol=1e-10, **options).ys[0]


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_a_network_in_scalars_and_its_gradient(stiff):
    direction = np.random.default_rng(1).normal(size=RATES.shape)
    expected = by_scipy(RATES + 1e-30j * direction) @ WEIGHTS
    value, gradient = jax.value_and_grad(lambda k: end(k, stiff=stiff) @ WEIGHTS)(RATES)
    assert_close(
        [value, jnp.sum(gradient * direction)], [expected.real, 1e30 * expected.imag], 1e-8
    )


@pytest.mark.slow
def test_a_network_in_scalars_under_vmap():
    rates = RATES * np.array([1.0, 0.5, 2])[:, None, None]
    assert_close(jax.vmap(end)(rates), list(map(by_scipy, rates)))


ORDERS = np.array(
    [[1, 0, 0, 0, 0], [0, 2, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 0, 0], [1, 0, 0, 3, 0]]
)
CHANGES = np.array(
    [[-1.0, 1, 0, 0, 0], [0, -1, 1, 0, 0], [1, -1, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, -1, 1]]
)
CONSTANTS = np.array([0.04, 3e7, 1e4, 1, 2])
MASS_ACTION = {
    "powers": lambda y: jnp.prod(y**ORDERS, 1),
    "powers by columns": lambda y: jnp.prod(y[:, None] ** ORDERS.T.astype(float), 0),
    "logarithms": lambda y: jnp.exp(ORDERS @ jnp.log(jnp.maximum(y, 1e-300))),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", MASS_ACTION)
def test_mass_action_from_species_at_zero(form):
    def reference(t, y):
        return (CONSTANTS * np.prod(y**ORDERS, 1)) @ CHANGES

    field = promoting(lambda t, y, _: (CONSTANTS * MASS_ACTION[form](y)) @ CHANGES)
    expected = solve_ivp(reference, (0, 10), np.eye(5)[0], "Radau", rtol=1e-11, atol=1e-14).y[:, -1]
    found = dt.solve(field, 0.0, 10.0, np.eye(5)[0], rtol=1e-9, atol=1e-12, stiff=True).ys[0]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_product_of_powers_has_sums_for_its_factors_alone():
    orders = np.eye(40, dtype=int) + np.roll(np.eye(40, dtype=int), 1, 1)
    report = dt.explain(promoting(lambda t, y, _: -jnp.prod(y**orders, 1)), jnp.ones(40))
    assert report.sums == 40
