"""The one rule that stops the simplified Newton iteration of a step, a start or an adjoint.

It is that of Hairer and Wanner II, IV.8: the rate at which the corrections shrink foretells the
next one, which then need not be made.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._backends.engine import Scalar
from ..._stepping.plan import Count, Flag
from .obreschkoff import Formula

# An iteration that may be tried again on a shorter step gives up after so many corrections, or if
# they shrink more slowly than by this factor. An error moves up one order in each iteration, so
# the limit is twice the highest degree of a formula's denominator. Without the factor, a DAE takes
# three times as long to fail at a fold.
_MAX_ITERATIONS = 16
_STALLED = 0.8
LAST_CHANCE_ITERATIONS = 64  # An iteration that cannot be tried again has so many.


class Convergence(NamedTuple):
    """Sizes are in units of the error that the iteration may leave."""

    size: Scalar  # The size of the last correction.
    iterations: Count
    converged: Flag
    done: Flag

    @classmethod
    def start(cls, dtype: np.dtype, active: Flag) -> "Convergence":
        return cls(
            size=jnp.full((), np.inf, dtype),
            iterations=jnp.int32(0),
            converged=jnp.array(False),
            done=~active,
        )

    def after(
        self, size: Scalar, formula: Formula, fewest: ArrayLike, can_retry: bool
    ) -> "Convergence":
        """The state after a correction of this size. It needs at least the `fewest` iterations."""
        iterations = self.iterations + 1
        rate = size / self.size
        steady = formula.is_steady(iterations)
        # The rate is only an estimate, so the next correction must be well under the limit.
        close = (size <= 1) | (steady & (4 * rate * size <= 1))
        fails = ~(size < np.inf)
        if can_retry:
            fails |= (iterations >= _MAX_ITERATIONS) | (steady & (rate > _STALLED) & ~close)
        else:
            fails |= iterations >= LAST_CHANCE_ITERATIONS
        converged = close & (iterations >= fewest)
        return Convergence(
            size=size, iterations=iterations, converged=converged, done=converged | fails
        )
