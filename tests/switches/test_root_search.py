"""The search for the first zero of some polynomials, and the bounds that their hulls give."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import polynomial

from diffrax_taylor._graph.outputs import Outputs
from diffrax_taylor._graph.reading.field import Columns
from diffrax_taylor._switches.hull import range_of_change
from diffrax_taylor._switches.roots import first_crossing
from diffrax_taylor._switches.ties import Branch

DEGREE, COLUMNS, NOISE = 12, 3, 1e-16


@functools.partial(jax.jit, static_argnums=1)
def search(table, along_path=False):
    """On [0, 1], for functions that do not tie at 0."""
    zeros, no = jnp.zeros(COLUMNS), jnp.zeros(COLUMNS, bool)
    tables = Outputs(*[None] * len(Outputs._fields))._replace(switches=table, noise=zeros + NOISE)
    branch = Branch(tables, zeros, no, zeros, zeros, no, ~no[0], zeros, no[0])
    kinds, numbers = Columns(np.ones(COLUMNS, bool), 0), jnp.array([1, 1e-16, 1e-12])
    return first_crossing(kinds, branch, jnp.int32(DEGREE), no[0], *numbers, along_path)


def with_roots(*columns):
    table = np.zeros((DEGREE + 3, COLUMNS))
    for j, roots in enumerate(columns):
        table[: len(roots) + 1, j] = np.real(polynomial.polyfromroots(roots))
    return table


@pytest.mark.parametrize("along_path", [False, True])
def test_the_first_root_of_any_column_is_found(along_path):
    generator = np.random.default_rng(0)
    for _ in range(200):
        roots = generator.uniform(-1, 3, (COLUMNS, 3))
        ahead = np.where((roots > 0) & (roots < 1), roots, np.inf)
        found = search(with_roots(*roots), along_path)
        assert float(found.root) == pytest.approx(ahead.min(), abs=1e-10)
        assert ahead.min() == np.inf or int(found.column) == ahead.min(1).argmin()


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_two_close_roots_are_not_stepped_over(gap):
    found = search(with_roots([0.5, 0.5 + gap], [2.0], [-1.0]))
    assert abs(found.root - 0.5) <= max(found.uncertainty, 1e-12) < gap / 10


def test_a_function_that_only_grazes_zero_limits_the_step_and_has_no_root():
    found = search(with_roots([0.5, 0.5], [2.0], [-1.0]))
    assert found.root == np.inf and 0.49 < found.limit <= 0.5


def test_a_near_miss_is_passed():
    found = search(with_roots([0.5 + 1e-4j, 0.5 - 1e-4j], [2.0], [-1.0]))
    assert (found.root, found.limit) == (np.inf, 1)


def test_the_hull_holds_the_polynomial_and_is_tight_where_coefficients_cancel():
    table = np.random.default_rng(0).normal(size=(16, 50))
    # This column rises from 0 to 1, with coefficients of over 10⁵.
    table[:, 0] = polynomial.polyint(polynomial.polyfromroots([0] * 7 + [1] * 7)) * -51480
    for reach in 0.3, 1.0:
        lowest, highest = range_of_change(jnp.array(table), jnp.asarray(reach))
        changes = polynomial.polyval(np.linspace(0, reach, 200), table).T - table[0]
        assert np.all(lowest <= changes.min(0) + 1e-9) and np.all(changes.max(0) <= highest + 1e-9)
    assert (float(lowest[0]), float(highest[0])) == pytest.approx((0, 1), abs=1e-9)
