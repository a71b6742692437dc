"""The mathematics of each primitive that is not linear or bilinear, written as JAX code.

A *rewrite* restates a primitive through simpler ones. Every kink and jump ends up as a
comparison, which the tracer turns into a switching function.

Any other function w = g(x) is expanded through its first-order JVP: with θ = τ d/dτ, which
multiplies coefficient k by k, θw = g′(x)·θx. A *slope* replaces JAX's own JVP where that one
loses accuracy or never closes on functions already met.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.scipy import special
from jaxtyping import PyTree

from ..._jaxpr.primitives import own_primitive


def _marker(name: str) -> Callable[..., Array]:
    primitive = own_primitive(name)
    primitive.def_abstract_eval(lambda first, *_: first)
    return primitive.bind


freeze = _marker("freeze")  # freeze(x): coefficient 0 of x, held for the step.
anchor = _marker("anchor")  # anchor(v, x): the series x with coefficient 0 replaced by v.
power = _marker("power")  # power(x, a): x**a for an exponent that is fixed over the step.


_POWER_BITS = 4


def _is_complex(x: Array) -> bool:
    return jnp.iscomplexobj(x)


def integer_power(x: Array, exponent: Any) -> Array:
    """x**n for known integers n, by products alone, so that a zero base is no special case."""
    remaining, result, square = np.abs(exponent).astype(np.int64), jnp.ones_like(x), x
    while np.any(remaining):
        result = jnp.where(remaining % 2 == 1, result * square, result)
        remaining, square = remaining // 2, square * square
    negative = np.asarray(exponent) < 0
    return jnp.where(negative, 1 / jnp.where(negative, result, 1), result)


def unknown_power(x: Array, exponent: Array) -> Array:
    """x**a for a run-time a. A small whole a is taken by products, which hold at a zero base."""
    whole = (exponent == jnp.round(exponent)) & (exponent >= 0) & (exponent < 2**_POWER_BITS)
    n = jnp.where(whole, exponent, 0).astype(jnp.int32)
    result = power(jnp.where(whole & (freeze(x) == 0), 1, x), exponent - n.astype(x.dtype))
    square = jnp.where(whole, x, 1)
    for bit in range(_POWER_BITS):
        result, square = result * jnp.where(n & (1 << bit), square, 1), square * square
    return result


def varying_power(x: Array, exponent: Array) -> Array:
    """x**a(t) as a fixed power times the exponential of what the exponent has gained."""
    start = freeze(exponent)
    logarithm = jnp.log(jnp.where(freeze(x) == 0, 1, x))
    gain = anchor(jnp.zeros_like(exponent), exponent)
    return power(x, start) * jnp.exp(gain * logarithm)


def _abs(x: Array) -> Array:
    if _is_complex(x):
        return anchor(jnp.abs(freeze(x)), jnp.sqrt(x.real**2 + x.imag**2))
    return jnp.where(x < 0, -x, x)


def _sign(x: Array) -> Array:
    if _is_complex(x):
        return x / jnp.where(x == 0, 1, jnp.abs(x))
    return jnp.where(
        x > 0, 1, jnp.where(x < 0, -1, lax.stop_gradient(jnp.where(jnp.isnan(x), freeze(x), 0)))
    )


def maximum(x: Array, y: Array) -> Array:
    return jnp.where((x < y) | jnp.isnan(y), y, x)


def minimum(x: Array, y: Array) -> Array:
    return jnp.where((x > y) | jnp.isnan(y), y, x)


def _beside_nearest(x: Array) -> tuple[Array, Array, Array]:
    """The integer that is nearest to x, and whether x is above it and below it.

    That integer and its two neighbours are watched. Each is known by its remainder after division
    by 3, so that a switching function stays the same one all the way to the integer that it meets.
    """
    n = jnp.round(freeze(x))
    place = n - 3 * jnp.floor(n / 3)
    above = below = jnp.zeros(x.shape, bool)
    for i in range(3):
        mark = n + jnp.where(place == i, 0, jnp.where(place == (i + 1) % 3, -1, 1)).astype(n.dtype)
        above, below = above | ((place == i) & (x > mark)), below | ((place == i) & (x < mark))
    return n, above, below


def _to_integer(x: Array, down: Callable[[Array], Any], up: Callable[[Array], Any]) -> Array:
    """Round, given for the nearest integer whether to leave it downwards and upwards."""
    n, above, below = _beside_nearest(x)
    return n + (above & up(n)).astype(n.dtype) - (below & down(n)).astype(n.dtype)


def _floor(x: Array) -> Array:
    return _to_integer(x, lambda n: True, lambda n: False)


def _truncate(x: Array) -> Array:
    return _to_integer(x, lambda n: n > 0, lambda n: n < 0)


def _round(x: Array, *, rounding_method: Any) -> Array:
    n, above, below = _beside_nearest(x + 0.5)
    halfway = lax.round(freeze(x), rounding_method)
    return jnp.where(above, n, jnp.where(below, n - 1, halfway))


def to_exact(x: Array, *, new_dtype: Any, **_: object) -> Array:
    return x != 0 if new_dtype == np.bool_ else _truncate(x.real).astype(new_dtype)


def _signbit(x: Array) -> Array:
    return (x < 0) | ((x == 0) & (1 / freeze(x) < 0))


def atan2(y: Array, x: Array, pi: Any = math.pi) -> Array:
    """The angle, on the side of the cut along negative x that y is moving into."""
    y, x = jnp.broadcast_arrays(y, x)
    angle, radius = jnp.arctan2(freeze(y), freeze(x)), jnp.hypot(freeze(y), freeze(x))
    behind = freeze(x) < 0
    angle = jnp.where(behind & (y > 0) & (angle < 0), angle + 2 * pi, angle)
    angle = jnp.where(behind & (y < 0) & (angle > 0), angle - 2 * pi, angle)
    # Turned to the starting direction, the angle is an arctangent near zero.
    origin = radius == 0
    c, s = (freeze(z) / jnp.where(origin, 1, radius) for z in (x, y))
    turn = jnp.arctan((c * y - s * x) / jnp.where(origin, 1, c * x + s * y))
    return anchor(angle, turn + jnp.where(origin, power(x * x + y * y, jnp.ones_like(x) / 2), 0))


def _triangular_product(
    a: Array,
    x: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    skip = int(unit_diagonal)
    a = (jnp.tril(a, -skip) if lower else jnp.triu(a, skip)) + skip * jnp.eye(
        a.shape[-1], dtype=a.dtype
    )
    a = jnp.swapaxes(a, -1, -2) if transpose_a else a
    a = jnp.conj(a) if conjugate_a else a
    return jnp.matmul(*((a, x) if left_side else (x, a)), precision=lax.Precision.HIGHEST)


def _tridiagonal_product(
    below: Array, diagonal: Array, above: Array, x: Array, **_: object
) -> Array:
    edge = jnp.zeros_like(x[..., :1, :])
    lower = jnp.concatenate([edge, below[..., 1:, None] * x[..., :-1, :]], -2)
    upper = jnp.concatenate([above[..., :-1, None] * x[..., 1:, :], edge], -2)
    return lower + diagonal[..., None] * x + upper


# The products that linear solves invert.
OPERATORS: dict[str, Callable[..., Array]] = {
    "triangular_solve": _triangular_product,
    "tridiagonal_solve": _tridiagonal_product,
}


def _betaln(a: Array, b: Array) -> Array:
    a, b = (x.astype(jnp.result_type(a, b)) for x in jnp.broadcast_arrays(a, b))
    series = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    return anchor(special.betaln(freeze(a), freeze(b)), series)


@jax.custom_jvp
def _mended_erfcx(x: Array) -> Array:
    return special.erfcx(x)  # pyright: ignore[reportAttributeAccessIssue]


@jax.custom_jvp
def _mended_expn(n: Array, x: Array) -> Array:
    return special.expn(n, x)


_mended_erfcx.defjvps(lambda dx, value, x: (2 * x * value - 2 / math.sqrt(math.pi)) * dx)
_mended_expn.defjvps(None, lambda dx, value, n, x: ((n - 1) * value - jnp.exp(-x)) / x * dx)

# JAX's `custom_jvp` functions, by name and operands, whose own rules fail when applied twice.
MENDED: dict[tuple[str, int], Callable[..., Array]] = {
    ("_erfcx", 1): _mended_erfcx,
    ("expn", 2): _mended_expn,
}

# And those whose rules hide how they rise from a flat tail.
WATCHED_INSIDE = frozenset({"_softmax"})

# JAX functions, by the name of their `jit`, whose bodies work on the bits of a float.
FUNCTIONS: dict[str, Callable[..., Array]] = {"_betaln": _betaln, "signbit": _signbit}


def remainder(x: Array, y: Array) -> Array:
    """The exact remainder, on the side of a wrap that the quotient is moving into."""
    x, y = jnp.broadcast_arrays(x, y)
    turns, exact = _truncate(x / y), lax.rem(freeze(x), freeze(y))
    agrees = ~(jnp.abs(freeze(x) - exact - turns * freeze(y)) > jnp.abs(freeze(y)) / 2)
    return anchor(jnp.where(agrees, exact, freeze(x) - turns * freeze(y)), x - y * turns)


def _horner(x: Array, *terms: Array, **_: object) -> Array:
    return functools.reduce(lambda a, b: a * x + b, terms[::-1]) + jnp.zeros_like(x)


SMOOTH: dict[str, Callable[..., Any]] = {
    "fma": lambda x, y, z, **_: x * y + z,
    "fmuladd": lambda x, y, z, **_: x * y + z,
    "integer_pow": lambda x, *, y: integer_power(x, y),
    "is_finite": lambda x: jnp.isfinite(freeze(x)),
    "logistic": lambda x, **_: anchor(lax.logistic(freeze(x)), jnp.tanh(x / 2) / 2),
    "one_minus_square": lambda x, **_: anchor((1 - freeze(x)) * (1 + freeze(x)), -(x * x)),
    "polynomial": _horner,
    "rsqrt": lambda x, **_: power(x, jnp.full_like(x, -0.5)),
    "sqrt": lambda x, **_: power(x, jnp.full_like(x, 0.5)),
    "square": lambda x: x * x,
}

# Their comparisons make kinks and no jumps, so that no solution can slide along them.
KINKED: dict[str, Callable[..., Any]] = {
    "abs": _abs,
    "cbrt": lambda x, **_: anchor(
        lax.cbrt(freeze(x)), jnp.sign(x) * power(jnp.abs(x), jnp.ones_like(x) / 3)
    ),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "max": maximum,
    "min": minimum,
}

JUMPING: dict[str, Callable[..., Any]] = {
    "atan2": atan2,
    "atan2pi": lambda y, x, **_: atan2(y, x) / math.pi,
    "ceil": lambda x: _to_integer(x, lambda n: False, lambda n: True),
    "eq_to": lambda x, y: (x == y) | (jnp.isnan(x) & jnp.isnan(y)),
    "floor": _floor,
    "le_to": lambda x, y: (x <= y) | jnp.isnan(y),
    "lt_to": lambda x, y: (x < y) | (jnp.isnan(y) & ~jnp.isnan(x)),
    "round": _round,
    "sign": _sign,
}


def _tanh_slope(order: int, x: Array) -> Array:
    slope = 1 - jnp.tanh(x) ** 2
    if _is_complex(x):
        return slope
    decay = jnp.exp(-2 * jnp.abs(freeze(x)))  # 1 - tanh² cancels in saturation.
    return anchor(4 * decay / (1 + decay) ** 2, slope)


@jax.custom_jvp
def _zeta_ladder(s: Array, x: Array) -> Array:
    """ζ(s, x) for s rising by one along the first axis: each rung is the last one's slope."""
    return lax.zeta(s, jnp.broadcast_to(x, s.shape))


@_zeta_ladder.defjvp
def _zeta_ladder_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    s, x = primals
    ladder = _zeta_ladder(s, x)
    above = jnp.concatenate([ladder[1:], jnp.zeros_like(ladder[:1])])
    return ladder, -s * above * tangents[1]


def _zeta(order: int, s: Array, x: Array) -> Array:
    s, x = jnp.broadcast_arrays(s, x)
    rungs = np.arange(order + 3, dtype=x.dtype).reshape(-1, *[1] * x.ndim)
    return _zeta_ladder(s + rungs, x)[0]


def _polygamma_slope(order: int, m: Array, x: Array) -> Array:
    return (1 - 2 * (m % 2)) * jnp.exp(lax.lgamma(m + 2)) * _zeta(order, m + 2, x)


# The derivative with respect to the last operand, given the highest order that is needed.
SLOPES: dict[str, Callable[..., Array]] = {
    "exp2m1": lambda order, x: math.log(2) * jnp.exp2(x),
    "expm1": lambda order, x: jnp.exp(x),
    "polygamma": _polygamma_slope,
    "tanh": _tanh_slope,
    "zeta": lambda order, s, x: -s * _zeta(order, s + 1, x),
}

REGISTERED: dict[Primitive, Callable[..., Any]] = {}


def register_rule(
    primitive: Primitive,
    *,
    derivative: Callable[..., Array] | None = None,
    rewrite: Callable[..., Any] | None = None,
) -> None:
    """Teach the Taylor solvers a JAX primitive of your own. Give one of the two rules.

    A smooth primitive that already has a JVP rule needs no registration.

    **Arguments:**

    - `primitive`: the `jax.extend.core.Primitive`.
    - `derivative`: for an elementwise function of one array, `derivative(x, **params)` is its
        slope. It may call the primitive itself.
    - `rewrite`: `rewrite(*operands, **params)` computes the same results from operations
        that are already supported.
    """
    if not isinstance(primitive, Primitive):
        raise TypeError(f"Expected a `jax.extend.core.Primitive`, got {primitive!r}.")
    if (derivative is None) == (rewrite is None):
        raise ValueError("Pass exactly one of `derivative=...` and `rewrite=...`.")

    def through_derivative(x: Array, **params: Any) -> Array:
        assert derivative is not None
        slope = functools.partial(derivative, **params)
        function = jax.custom_jvp(lambda x: primitive.bind(x, **params))
        function.defjvps(lambda dx, _, x: slope(x) * dx)
        return function(x)

    REGISTERED[primitive] = rewrite or through_derivative
