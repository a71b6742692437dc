"""A logarithm that is good enough to size a step, and needs no call to the C library."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def quick_log(x: Array) -> Array:
    """ln x to within 2e-6, for x ≥ 0. Zero and infinity give large finite numbers."""
    info = jnp.finfo(x.dtype)
    whole = np.dtype(f"i{x.dtype.itemsize}").type
    bits = lax.bitcast_convert_type(x, whole)
    # x = m·2ᵉ with m in [√½, √2).
    root, one = (np.array(value, x.dtype).view(whole) for value in (math.sqrt(0.5), 1))
    biased = lax.shift_right_logical(bits + (one - root), whole(info.nmant))
    m = lax.bitcast_convert_type(bits + one - lax.shift_left(biased, whole(info.nmant)), x.dtype)
    exponent = biased.astype(jnp.int32).astype(x.dtype) - (info.maxexp - 1)
    s = (m - 1) / (m + 1)
    return exponent * math.log(2) + s * (2 + s * s * (2 / 3 + s * s * (2 / 5)))
