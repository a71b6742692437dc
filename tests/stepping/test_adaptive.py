"""The choice of an explicit step's degree and length from a table of coefficients."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_taylor._graph.outputs import Outputs
from diffrax_taylor._stepping.adaptive import AdaptiveDegree, log_work
from diffrax_taylor._stepping.layout import Layout
from diffrax_taylor._stepping.tolerance import Tolerance

ORDERS = np.arange(42)


@jax.jit
def choose(table, degree, tolerance):
    """For a work of p² a step."""
    policy = AdaptiveDegree(Tolerance(0.0, tolerance))
    policy = dataclasses.replace(policy, log_work=log_work(lambda p: p**2, 8, 40))
    tables = Outputs(*[None] * len(Outputs._fields))
    tables = tables._replace(y=table[:, None], triggers=jnp.zeros((41, 0)), cancellation=table[:0])
    before = types.SimpleNamespace(degree=degree, switches=None, history=None, singular=False)
    scale, least = jnp.array([1, 1e-16])
    return policy.choose(
        Layout.of(table[:1], float), tables, before, scale, least, jnp.array(False)
    )


def settled(table, tolerance):
    degree = jnp.int32(8)
    for _ in range(40):
        choice = choose(table, degree, tolerance)
        degree = choice.degree
    return choice


@pytest.mark.parametrize("tolerance", [1e-8, 1e-11, 1e-13])
@pytest.mark.parametrize("radius", [0.5, 3.0])
def test_a_geometric_series_gets_the_degree_and_the_step_of_jorba_and_zou(tolerance, radius):
    """Those are half of −ln(tolerance), and the radius of convergence over e²."""
    choice = settled(radius**-ORDERS, tolerance)
    assert abs(int(choice.degree) + np.log(0.02 * tolerance) / 2) <= 1
    assert float(choice.ratio) == pytest.approx(0.9 * radius / np.e**2, rel=0.1)


def test_terms_that_vanish_by_symmetry_do_not_lengthen_the_step():
    full, even = (settled(x, 1e-10).ratio for x in (1.0**ORDERS, (1.0 + ORDERS) % 2))
    assert even < 1.25 * full


def test_a_table_that_is_not_finite_marks_a_singular_point():
    assert choose(np.where(ORDERS > 1, np.nan, 1), jnp.int32(10), 1e-8).singular
    assert not choose(1.0**ORDERS, jnp.int32(10), 1e-8).singular
