"""The weights with which errors are measured. Nothing here is compiled."""

import jax.numpy as jnp
import numpy as np
import optimistix as optx

from diffrax_taylor._stepping.layout import Layout
from diffrax_taylor._stepping.tolerance import Tolerance

from ..solving import assert_close

A = jnp.array
LAYOUT = Layout.of(jnp.zeros(3), float)
TOLERANCE = Tolerance(1e-6, 1e-9)


def test_the_norm_is_the_root_mean_square_of_hairer_and_wanner():
    generator = np.random.default_rng(0)
    for _ in range(10):
        error, y0, y1 = generator.normal(size=(3, 3)) * 10 ** generator.uniform(-9, 3, (3, 3))
        scaled = error / (1e-9 + 1e-6 * np.maximum(abs(y0), abs(y1)))
        assert_close(TOLERANCE.error_norm(LAYOUT, error, y0, y1) / np.mean(scaled**2), 1.0, 1e-14)


def test_the_users_own_norm_counts():
    tolerance, y = Tolerance(0.0, 2.0, optx.max_norm), jnp.ones(3)
    assert tolerance.error_norm(LAYOUT, A([1.0, -6, 2]), y, y) == 9


def test_a_component_at_zero_has_no_error_and_sizes_no_step_without_atol():
    tolerance, y = Tolerance(0.5, 0.0), A([0.0, 2, 2])
    assert tolerance.error_norm(LAYOUT, A([0.0, 1, 1]), y, y) == 2 / 3
    assert tolerance.term_norm(LAYOUT, y[None])(A([7.0, 1, 1])) == 2 / 3


def test_a_small_component_keeps_some_digits_unless_it_rises_from_nothing():
    y0, change, y1 = A([1e-12, 1e-20, 1.0]), A([0, 1e-12, 0]), A([1e-12, 1e-12, 1.0])
    decaying, rising, large = TOLERANCE.effective_atol(y0, change, y1)
    assert 1e-14 < decaying < 1e-13 and rising == large == 1e-9


def test_an_error_that_looks_like_a_rise_does_not_excuse_itself():
    assert TOLERANCE.effective_atol(A(1e-20), A(0.0), A(1e-12)) < 1e-13


def test_cancellation_tightens_the_tolerance_but_never_past_rounding():
    rtols = [float(TOLERANCE.tightened(A(x)).rtol) for x in (10.0, 1e9, 1e30)]
    assert_close(A(rtols) / A([1e-6, 1e-10, 8 * np.finfo(float).eps]), np.ones(3), 1e-12)
