"""The times of prescribed steps, as functions of the arguments that prescribe them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def on_grid(knots: Array, t: Array) -> Array:
    """`t`, which moves as the knots on either side of it do, in proportion to its place.

    The knots are in order. Past the last finite one, the last interval is continued.
    """
    t, fixed = lax.stop_gradient((t, knots))
    moves = jnp.where(fixed < np.inf, knots - fixed, 0)
    last = jnp.sum(fixed < np.inf, dtype=np.int32) - 1
    right = jnp.clip(jnp.searchsorted(fixed, t).astype(np.int32), 1, last)
    width = fixed[right] - fixed[right - 1]
    share = jnp.where((width > 0) & (t < np.inf), (t - fixed[right - 1]) / width, 1)
    return t + (1 - share) * moves[right - 1] + share * moves[right]
