"""The one law by which an error sizes the next step, in a solve and in a sweep.

It is the elementary controller of Hairer, Nørsett and Wanner I, II.4: an error of order q scales
with the step's length to the power q.
"""

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar
from .logarithm import quick_log
from .plan import Count, Flag

# The share of the tolerance that an error is sized to. At order 15 that is a safety factor of 0.8
# on the length, which is one of those that Hairer, Nørsett and Wanner give.
TARGET_ERROR = 0.05
MAX_GROWTH = 6.0  # The most by which a step is longer than the one before, as in Hairer's DOP853.
# The least and the most that a rejected step is multiplied by. The first is that of CVODE, and the
# second keeps a retry from failing by a hair again.
_SHRINKS = 0.1, 0.8
_AFTER_DIVERGENCE = 0.4  # The factor where Newton's method has failed. RADAU5 has 0.5.


def error_factor(ratio: Scalar, order: Count, target: float = TARGET_ERROR) -> Scalar:
    """The factor on a step whose error is `ratio` tolerances that makes it the `target`."""
    shortfall = jnp.where(ratio < np.inf, target / ratio, 0)  # NaN counts as infinite.
    return jnp.exp(quick_log(shortfall) / order.astype(ratio.dtype))


def retry_factor(factor: Scalar, diverged: Flag | bool = False) -> Scalar:
    """The `error_factor` of a rejected step, within bounds. One that `diverged` has no error."""
    return jnp.where(diverged, _AFTER_DIVERGENCE, jnp.clip(factor, *_SHRINKS))
