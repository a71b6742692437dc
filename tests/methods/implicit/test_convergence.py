"""The rule that stops Newton's method, on made-up corrections. Nothing here is compiled."""

import jax.numpy as jnp
import numpy as np

from diffrax_taylor._methods.implicit.convergence import Convergence
from diffrax_taylor._methods.implicit.obreschkoff import formula


def ended(sizes, fewest=0, can_retry=True):
    """Whether it converged and after how many iterations, for the formula of order 7."""
    last = Convergence.start(np.dtype(float), jnp.array(True))
    for size in sizes:
        last = last.after(jnp.asarray(size, float), formula(3, 4), fewest, can_retry)
        if last.done:
            return bool(last.converged), int(last.iterations)


def test_a_steady_rate_saves_the_last_correction():
    assert ended(10.0 ** np.arange(7, -9, -2)) == (True, 4)
    assert ended([1e3, 10, 0.1]) == (True, 3)


def test_corrections_may_grow_at_first_but_not_later():
    assert ended([10, 1e3, 1e4, 0.5]) == (True, 4)
    assert ended([1e4, 1e3, 100, 90]) == (False, 4)


def test_an_iteration_that_cannot_be_retried_bears_with_a_slow_rate():
    assert ended(100 * 0.9 ** np.arange(99), can_retry=False) == (True, 45)
    assert ended([100] * 99, can_retry=False) == (False, 64)


def test_it_makes_the_fewest_iterations_asked_for_and_stops_at_a_nan():
    assert ended([0] * 9, fewest=6) == (True, 6)
    assert ended([10, np.nan], can_retry=False) == (False, 2)
