"""Primitives that are compiled as JAX code made of simpler ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from . import linalg

# B₂ⱼ/(2j)!, for the Euler–Maclaurin tail of the zeta function.
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510
_TAIL = [b / math.factorial(2 * j) for j, b in enumerate(_BERNOULLI, 1)]
_ZETA_FROM = 16  # From this x on, those terms reach rounding error, or the tail is negligible.
_ZETA_LOWEST = -1e5  # Below this the sum up to the tail is too long, and the result is NaN.


def _zeta(s: Array, x: Array) -> Array:
    """Hurwitz's ζ(s, x): its first terms one by one, and the rest by Euler–Maclaurin."""
    s, x = jnp.broadcast_arrays(s, jnp.where(x < _ZETA_LOWEST, np.nan, x))
    start = _ZETA_FROM + jnp.minimum(s, 1e3)

    def add_term(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, total = carry
        return jnp.where(x < start, x + 1, x), total + jnp.where(x < start, x**-s, 0)

    x, total = lax.while_loop(lambda c: jnp.any(c[0] < start), add_term, (x, jnp.zeros_like(x)))
    tail, factor = x / (s - 1) + 0.5, s / x
    for j, coefficient in enumerate(_TAIL):
        tail += coefficient * factor
        factor *= (s + 2 * j + 1) * (s + 2 * j + 2) / (x * x)
    return jnp.where(s > 1, total + x**-s * tail, jnp.where(s == 1, np.inf, np.nan))


def _polygamma(m: Array, x: Array) -> Array:
    higher = (2 * (m % 2) - 1) * jnp.exp(lax.lgamma(m + 1)) * _zeta(jnp.maximum(m, 1) + 1, x)
    return jnp.where(m == 0, lax.digamma(x), higher)


def _cumulative(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def expansion(x: Array, *, axis: int, reverse: bool) -> Array:
        x = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
        _, rest = lax.scan(lambda total, a: (new := combine(total, a), new), x[0], x[1:])
        return jnp.moveaxis(jnp.concatenate([x[:1], rest])[:: -1 if reverse else 1], 0, axis)

    return expansion


def _arg_extreme(extreme: Any, x: Array, *, axes: Sequence[int], index_dtype: Any) -> Array:
    index = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    wins = (x == extreme(x, axes[0], keepdims=True)) | (x != x)
    return jnp.min(jnp.where(wins, index, x.shape[axes[0]]), axes[0])


def _sinpi(x: Array, **_: object) -> Array:
    """Reduced to [−½, ½] first, which is exact."""
    whole = jnp.round(x)
    return (1 - 2 * jnp.abs(lax.rem(whole, jnp.full_like(x, 2)))) * jnp.sin(np.pi * (x - whole))


def _cospi(x: Array, **_: object) -> Array:
    return _sinpi(0.5 - jnp.abs(x - 2 * jnp.round(x / 2)))


def _in_half_turns(angle: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *xs, **_: angle(*xs) / np.pi


def _ordinal(x: Array) -> Array:
    """An integer whose order is the total order of floats, in which NaN and −0 have places."""
    if x.dtype.kind != "f":
        return x
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _platform_index(*, platforms: Sequence[Sequence[str] | None]) -> np.int32:
    """The branch of `lax.platform_dependent` for a CPU. The default comes last."""
    return np.int32(next(i for i, x in enumerate(platforms) if x is None or "cpu" in x))


def _linear_solve(*args: Array, const_lengths: Any, jaxprs: Any) -> Any:
    first = const_lengths[0] + const_lengths[1]
    consts = args[first : first + const_lengths[2]]
    return jaxpr_as_fun(jaxprs.solve)(*consts, *args[sum(const_lengths) :])


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(_arg_extreme, jnp.max),
    "argmin": functools.partial(_arg_extreme, jnp.min),
    "cholesky": linalg.cholesky,
    "cummax": _cumulative(lax.max),
    "cummin": _cumulative(lax.min),
    "cumprod": _cumulative(lax.mul),
    "cumsum": _cumulative(lax.add),
    "custom_linear_solve": _linear_solve,
    "eq_to": lambda x, y: _ordinal(x) == _ordinal(y),
    "le_to": lambda x, y: _ordinal(x) <= _ordinal(y),
    "lt_to": lambda x, y: _ordinal(x) < _ordinal(y),
    "lu": linalg.lu,
    "lu_pivots_to_permutation": linalg.pivots_to_permutation,
    "platform_index": _platform_index,
    "triangular_solve": linalg.triangular_solve,
}

# These have constants that are good for float64 and no further.
ROUNDED: dict[str, Callable[..., Any]] = {
    "acospi": _in_half_turns(lax.acos),
    "asinpi": _in_half_turns(lax.asin),
    "atan2pi": _in_half_turns(lax.atan2),
    "atanpi": _in_half_turns(lax.atan),
    "cospi": _cospi,
    "exp2m1": lambda x, **_: jnp.expm1(x * math.log(2)),
    "log2p1": lambda x, **_: jnp.log1p(x) / math.log(2),
    "polygamma": _polygamma,
    "sinpi": _sinpi,
    "tanpi": lambda x, **_: _sinpi(x) / _cospi(x),
    "zeta": _zeta,
}
