"""The law that sizes a step by its error. Nothing here is compiled."""

import jax.numpy as jnp
import numpy as np

from diffrax_taylor._stepping.step_size import error_factor, retry_factor


def test_the_factor_brings_an_error_of_its_order_to_the_target():
    ratios = jnp.array(10 ** np.random.default_rng(0).uniform(-12, 12, 50))
    for order in 2, 9, 40:
        factors = error_factor(ratios, jnp.int32(order), 0.02)
        np.testing.assert_allclose(ratios * factors**order, 0.02, 1e-4)


def test_a_rejected_step_shrinks_within_bounds_whatever_its_error():
    ratios = jnp.array([0.02 * 2**10, 0.021, 1e150, np.inf, np.nan])
    factors = error_factor(ratios, jnp.int32(10), 0.02)
    np.testing.assert_allclose(retry_factor(factors), [0.5, 0.8, 0.1, 0.1, 0.1], 1e-4)
    np.testing.assert_array_equal(retry_factor(factors, diverged=True), 0.4)
