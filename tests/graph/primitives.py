"""Uses of every primitive that the package has an entry for, over its parameters and modes."""

import functools
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from diffrax_taylor._jaxpr.pattern import Pattern
from diffrax_taylor._jaxpr.precision import epsilon
from diffrax_taylor._jaxpr.sparse import sparse_product


class Case(NamedTuple):
    """`function(x, i)` takes a 2×3 array of a dtype of one of the `kinds`, and three indices."""

    name: str
    function: object
    kinds: str
    smooth: object = None  # The same function, if JAX cannot differentiate it as it is written.


# Some are out of range, and two are equal.
INDICES = np.array([[2, 0, 1], [1, 1, 5], [-1, 3, 0], [-7, 2, 2]], np.int32)
_PATTERN = Pattern.of((2, 3), np.array([0, 0, 1]), np.array([0, 2, 2]))


def _elementwise(names, kinds, arity=1, shift=0):
    def use(function, x, i):
        return function(*[x + shift if shift else x, x[::-1, ::-1], jnp.roll(x, 1, 1)][:arity])

    found = ((name, getattr(lax, name, None)) for name in names.split())
    return [Case(name, functools.partial(use, f), kinds) for name, f in found if f]


def _cases(kinds, **functions):
    return [Case(name, function, kinds) for name, function in functions.items()]


def _mask(x):
    return np.array([[True, False, True], [False, False, True]])


def _matrix(x):
    return x.conj().T @ x + 2 * np.eye(3, dtype=x.dtype)


def _scatter(method, mode):
    def use(x, i):
        at = x[0].at[i if method != "set" else i[1:]]
        if method == "apply":
            return at.apply(lambda a: a * a + 1, mode=mode)
        return getattr(at, method)(x[1, 1:] if method == "set" else x[1], mode=mode)

    # Which of two updates of one element stays is not defined.
    return use if method != "set" else lambda x, i: use(x, i.at[2].set(i[1] + 1))


def _one_at_a_time(method, mode):
    """The same scatter, as one choice for each index."""
    combine = {"multiply": jnp.multiply, "min": jnp.minimum, "max": jnp.maximum}

    def use(x, i):
        i, result = jnp.where(i < 0, i + 3, i), x[0]
        for place, new in zip(jnp.clip(i, 0, 2) if mode == "clip" else i, x[1], strict=True):
            changed = result * result + 1 if method == "apply" else combine[method](result, new)
            result = jnp.where(np.arange(3) == place, changed, result)
        return result

    return use


def _bound(name, *args, **params):
    return getattr(lax, f"{name}_p").bind(*args, **params)


ONE_DEVICE = jax.make_mesh((1,), "x", (jax.sharding.AxisType.Auto,), devices=jax.devices()[:1])
ONE_DEVICE = jax.NamedSharding(ONE_DEVICE, jax.P())
MODES = "clip", "fill", "promise_in_bounds"
ANY, NUMBERS, INEXACT = "fcib", "fci", "fc"

ELEMENTWISE = [
    *_elementwise("abs neg square", NUMBERS),
    *_elementwise("sign", "fi"),
    # JAX 0.10 takes the derivative of a complex sign to be zero.
    Case("sign", lambda x, i: lax.sign(x), "c", lambda x, i: x / jnp.abs(x)),
    *_elementwise("add sub mul div", NUMBERS, 2),
    *_elementwise("eq ne", ANY, 2),
    *_elementwise("max min lt le gt ge", "fib", 2),
    *_elementwise("rem", "fi", 2),
    # JAX's own derivative is wrong where the bounds are the wrong way round.
    _elementwise("clamp", "fi", 3)[0]._replace(
        smooth=lambda x, i: jnp.minimum(jnp.maximum(x[::-1, ::-1], x), jnp.roll(x, 1, 1))
    ),
    *_elementwise("bitwise_not", "ib"),
    *_elementwise("bitwise_and bitwise_or bitwise_xor", "ib", 2),
    *_elementwise("shift_left shift_right_arithmetic shift_right_logical", "i", 2),
    *_elementwise("cos cosh exp log rsqrt sin sinh sqrt tan tanh", INEXACT),
    *_elementwise("pow", INEXACT, 2),
    *_elementwise("conj real imag", "c"),
    *_elementwise("atan2 complex", "f", 2),
    *_elementwise("fma fmuladd", "f", 3),
    *_elementwise("acosh", "f", shift=1),
    *_elementwise(
        """acos acospi asin asinh asinpi atan atanh atanpi cbrt ceil cospi erf erfc exp2 exp2m1
        expm1 floor is_finite log1p log2 log2p1 logistic one_minus_square sinpi tanpi""",
        "f",
    ),
    *_elementwise("atan2pi", "f", 2),
    *_cases(
        NUMBERS,
        powers=lambda x, i: [x**n for n in (0, 1, 5, 2 if x.dtype.kind == "i" else -2)],
    ),
    *_cases(
        "f",
        rounding=lambda x, i: [lax.round(5 * x, method) for method in lax.RoundingMethod],
        whole_exponents=lambda x, i: lax.pow(x, jnp.broadcast_to(i, x.shape)),
        total_order=lambda x, i: [_bound(op, x, x[::-1]) for op in ("eq_to", "le_to", "lt_to")],
        horner=lambda x, i: (
            lax.polynomial(x, [x[::-1], x * x, x]) if hasattr(lax, "polynomial") else x
        ),
    ),
    *_cases(
        "fib",
        conversions=lambda x, i: [
            x.astype(kind) for kind in ("bool", "int8", "uint8", "int64", "float64")
        ],
    ),
]

SPECIAL_FUNCTIONS = [
    *_elementwise("bessel_i0e bessel_i1e digamma erf_inv lgamma", "f"),
    *_cases(
        "f",
        incomplete=lambda x, i: [lax.igamma(1.5, x), lax.igammac(1.5, x), lax.betainc(1.5, 2.5, x)],
        polygamma=lambda x, i: lax.polygamma(1.0, x),
    ),
    Case("zeta", lambda x, i: lax.zeta(3.0, x), "f", lambda x, i: -lax.polygamma(2.0, x) / 2),
]

MOVES = _cases(
    ANY,
    broadcast=lambda x, i: [
        lax.broadcast_in_dim(x, (2, 2, 3), (0, 2)),
        x[0, 0] + jnp.zeros_like(x),
    ],
    joins=lambda x, i: [
        jnp.concatenate([x, x[:, :1], x[:, :0]], 1),
        jnp.stack([x, x], 1),
        jnp.tile(x, (2, 1)),
    ],
    pad=lambda x, i: lax.pad(x, x[0, 1], [(1, -1, 0), (-1, 2, 1)]),
    reshape=lambda x, i: [x.reshape(3, 2), lax.reshape(x, (6,), (1, 0)), x[:1].squeeze(0), x.T],
    slices=lambda x, i: [x[:, ::2], x[:, ::-1], x[1:1], *jnp.split(x, [1], 1), *jnp.unstack(x)],
    select=lambda x, i: [
        jnp.where(_mask(x), x, x[::-1]),
        lax.select_n(jnp.abs(i) % 3, x[0], x[1], x[0, ::-1]),
    ],
    identities=lambda x, i: [
        jnp.copy(x),
        jax.device_put(x),
        checkpoint_name(x, "name"),
        lax.optimization_barrier((x, x[0])),
        eqxi.nondifferentiable_backward(x),
        lax.with_sharding_constraint(x, ONE_DEVICE),
    ],
    constants=lambda x, i: [lax.broadcasted_iota(np.int32, (2, 3), axis) for axis in (0, 1)],
)

LOOKUPS = [
    *_cases(
        ANY,
        dynamic_slice=lambda x, i: lax.dynamic_slice(x, (i[0], i[2]), (1, 2)),
        dynamic_update_slice=lambda x, i: lax.dynamic_update_slice(x, x[:1, :2], (i[0], i[2])),
        gather=lambda x, i: [x.at[:, i].get(mode=mode) for mode in MODES],
        filled=lambda x, i: x.at[i, i[::-1]].get(mode="fill", fill_value=1),
        batched_gather=lambda x, i: jnp.take_along_axis(x, jnp.stack([i, i[::-1]]), 1, mode="clip"),
    ),
    *(Case(f"set {mode}", _scatter("set", mode), ANY) for mode in MODES[1:]),
    *(
        Case(f"{op} {mode}", _scatter(op, mode), NUMBERS)
        for op in ("add", "subtract")
        for mode in MODES
    ),
    *(
        Case(f"{op} {mode}", _scatter(op, mode), "fi", _one_at_a_time(op, mode))
        for op in ("multiply", "min", "max", "apply")
        for mode in MODES[:2]
    ),
]

REDUCTIONS = [
    *_cases(
        NUMBERS,
        sums=lambda x, i: [lax.reduce_sum(x, axes) for axes in ((0,), (0, 1), ())] + [x[:0].sum(0)],
        products=lambda x, i: [lax.reduce_prod(x, (1,)), lax.reduce_prod(x[:, :0], (1,))],
        running=lambda x, i: [
            f(x, 1, back) for f in (lax.cumsum, lax.cumprod) for back in (False, True)
        ],
        dots=lambda x, i: [
            x @ x.T,
            x[0] @ x[1],
            jnp.einsum("ij,ik->ijk", x, x),
            x[:, :0] @ x[:, :0].T,
        ],
    ),
    *_cases(
        "f",
        sparse=lambda x, i: [
            sparse_product(_PATTERN, x[0], x),
            sparse_product(_PATTERN, x[1], x[:, :2], transposed=True),
        ],
    ),
    *_cases(
        "fi",
        extremes=lambda x, i: [lax.reduce_max(x, (1,)), lax.reduce_min(x, (0, 1))],
        running_extremes=lambda x, i: [lax.cummax(x, 1), lax.cummin(x, 1, reverse=True)],
        places=lambda x, i: [jnp.argmax(x, 1), jnp.argmin(x, 0)],
    ),
    Case(
        "of none", lambda x, i: lax.reduce_max(x[:0], (0,)), "fi", lambda x, i: jnp.full(3, -np.inf)
    ),
    *_cases("b", logic=lambda x, i: [x.any(1), x.all(0), x[:0].all(0)]),
    *_cases(
        "f",
        log_sums=lambda x, i: lax.cumlogsumexp(x, 1),
        sorting=lambda x, i: [
            jnp.sort(x),
            jnp.argsort(x, 0, descending=True),
            lax.sort((jnp.round(x), x), num_keys=2),
        ],
        top=lambda x, i: lax.top_k(x, 2),
    ),
]

CONTROL = _cases(
    INEXACT,
    branches=lambda x, i: lax.switch(i[0], [jnp.sin, jnp.square, lambda x: x[::-1]], x),
    scans=lambda x, i: [
        lax.scan(lambda c, a: (c * a, c + a), x[0], x, reverse=back) for back in (False, True)
    ],
    loop=lambda x, i: lax.while_loop(
        lambda c: c[0] < i[0], lambda c: (c[0] + 1, c[1] * x), (i[1] * 0, x)
    ),
    calls=lambda x, i: [jax.checkpoint(jnp.sin)(x), jax.jit(jnp.cos)(x)],
    checked=lambda x, i: eqx.error_if(x, i[0] > 99, "never"),
) + _cases("f", rules=lambda x, i: [jax.nn.softplus(x), jax.grad(lambda x: (x * x * x).sum())(x)])

LINEAR_ALGEBRA = _cases(
    "f",
    solve=lambda x, i: jnp.linalg.solve(_matrix(x)[::-1], x[0]),
    cholesky=lambda x, i: jnp.linalg.cholesky(_matrix(x)),
    permutation=lambda x, i: lax.linalg.lu_pivots_to_permutation(jnp.clip(i, 0, 2), 3),
    triangular=lambda x, i: [
        lax.linalg.triangular_solve(
            _matrix(x),
            x.T if left else x,
            left_side=left,
            lower=lower,
            transpose_a=turned,
            unit_diagonal=left == turned,
        )
        for left, lower, turned in (
            (True, True, False),
            (True, False, True),
            (False, True, True),
            (False, False, False),
        )
    ],
    lineax=lambda x, i: (
        lineax.linear_solve(lineax.MatrixLinearOperator(_matrix(x)), x[0], throw=False).value
    ),
)

# XLA alone runs these.
PORTABLE = _cases(
    "f",
    fourier=lambda x, i: [
        jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
        jnp.fft.ifft(jnp.fft.fft(x[0]) ** 2).real,
    ],
    convolution=lambda x, i: jnp.convolve(x[0], x[1], "same"),
    windows=lambda x, i: lax.reduce_window(x, 0.0, lax.add, (1, 2), (1, 1), "SAME"),
    tridiagonal=lambda x, i: lax.linalg.tridiagonal_solve(
        x[0].at[0].set(0), 2 + x[1], x[0].at[2].set(0), x.T
    ),
)


def _buffer(x, i):
    def write(carry):
        return carry[0] + 1, carry[1].at[carry[0]].set(x[1, carry[0]])

    options = {"buffers": lambda carry: carry[1], "kind": "lax", "max_steps": 3}
    return eqxi.while_loop(
        lambda carry: carry[0] < jnp.clip(i[0], 0, 3), write, (0, x[0]), **options
    )


# These have no series, but a solve may meet them outside the field.
COMPILED_ONLY = {
    "others": _cases(
        "f",
        bits=lambda x, i: [
            lax.bitcast_convert_type(jnp.nan_to_num(x), np.int64),
            lax.nextafter(x, x[::-1]) > x,
        ],
        held=lambda x, i: [
            lax.stop_gradient(x),
            eqxi.nontraceable(x),
            eqxi.nonbatchable(jnp.ones(2)),
        ],
        epsilon=lambda x, i: x + epsilon(x.dtype) * 2.0**52,
        unset=lambda x, i: lax.empty((1,), float).at[0].set(x[0, 0]),
        batch=lambda x, i: (
            [f(i > -99) for f in (eqxi.unvmap_all, eqxi.unvmap_any)] + [eqxi.unvmap_max(i * 0)]
        ),
        platform=lambda x, i: lax.platform_dependent(x, cpu=jnp.square, default=jnp.negative),
        buffer=_buffer,
    )
}
# The graph restates these, and the compiler never meets them in a field.
NOT_COMPILED = "apply", "checked", "log_sums", "sorting", "top"

GROUPS = {
    "elementwise": ELEMENTWISE,
    "special": SPECIAL_FUNCTIONS,
    "moves": MOVES,
    "lookups": LOOKUPS,
    "reductions": REDUCTIONS,
    "control": CONTROL,
    "algebra": LINEAR_ALGEBRA,
    "portable": PORTABLE,
}
