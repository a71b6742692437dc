"""Complex arithmetic as real arithmetic, on pairs of real and imaginary parts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..checks import contains, is_error_check, within
from ..interpreter import AnyJaxpr, scan_operands, while_operands
from ..origin import from_library
from ..primitives import ANNOTATIONS, BILINEAR, PRIMITIVES, SOLVES, operation
from .parts import Splitter


class Pair(NamedTuple):
    re: Array
    im: Array


def _is_complex(x: Any) -> bool:
    return isinstance(x, Pair) or getattr(x.dtype, "kind", None) == "c"


def pair(x: Any) -> Pair:
    if isinstance(x, Pair):
        return x
    xp, x = (jnp, x) if isinstance(x, jax.core.Tracer) else (np, np.asarray(x))
    return Pair(xp.real(x), xp.imag(x))  # pyright: ignore[reportArgumentType]


def split(x: Any) -> Any:
    """A pair if `x` is complex, and else `x`."""
    return pair(x) if isinstance(x, Pair) or jnp.iscomplexobj(x) else x


def _mul(a: Pair, b: Pair, product: Callable[[Array, Array], Array] = jnp.multiply) -> Pair:
    return Pair(
        product(a.re, b.re) - product(a.im, b.im), product(a.re, b.im) + product(a.im, b.re)
    )


def _squared_norm(z: Pair) -> Array:
    return z.re * z.re + z.im * z.im


def _div(a: Pair, b: Pair) -> Pair:
    top, bottom = _mul(a, Pair(b.re, -b.im)), _squared_norm(b)
    return Pair(top.re / bottom, top.im / bottom)


def _one(z: Pair) -> Pair:
    return Pair(jnp.ones_like(z.re), jnp.zeros_like(z.re))


def _polar(size: Array, angle: Array) -> Pair:
    return Pair(size * jnp.cos(angle), size * jnp.sin(angle))


def _log(z: Pair) -> Pair:
    return Pair(jnp.log(_squared_norm(z)) / 2, jnp.arctan2(z.im, z.re))


def _real_power(z: Pair, a: Any) -> Pair:
    return _polar(_squared_norm(z) ** (a / 2), a * jnp.arctan2(z.im, z.re))


def _integer_pow(z: Pair, y: int) -> Pair:
    if y < 0:
        return _div(_one(z), _integer_pow(z, -y))
    if y < 2:
        return z if y else _one(z)
    half = _integer_pow(z, y // 2)
    return _mul(_mul(half, half), z) if y % 2 else _mul(half, half)


def _pow(z: Pair, a: Pair) -> Pair:
    if not isinstance(a.re, jax.Array) and np.size(a.re) == 1 and not np.any(a.im):
        n = float(np.reshape(a.re, ()))
        return _integer_pow(z, int(n)) if n.is_integer() else _real_power(z, n)
    exponent = _mul(_log(z), a)
    return _polar(jnp.exp(exponent.re), exponent.im)


def _cosh(z: Pair) -> Pair:
    return Pair(jnp.cosh(z.re) * jnp.cos(z.im), jnp.sinh(z.re) * jnp.sin(z.im))


def _sinh(z: Pair) -> Pair:
    return Pair(jnp.sinh(z.re) * jnp.cos(z.im), jnp.cosh(z.re) * jnp.sin(z.im))


def _tanh(z: Pair) -> Pair:
    """Through the real tanh, which does not overflow."""
    t, c, s = jnp.tanh(z.re), jnp.cos(z.im), jnp.sin(z.im)
    return _div(Pair(t * c, s), Pair(c, t * s))


def _turned(function: Callable[[Pair], Pair]) -> Callable[[Pair], Pair]:
    """−i·f(iz), which makes a circular function of an odd hyperbolic one."""

    def circular(z: Pair) -> Pair:
        w = function(Pair(-z.im, z.re))
        return Pair(w.im, -w.re)

    return circular


def _solve(a: Pair, b: Pair) -> Pair:
    """`jnp.linalg.solve`, as a real system of twice the size."""
    axis = -1 if b.re.ndim == 1 else -2
    x = jnp.linalg.solve(jnp.block([[a.re, -a.im], [a.im, a.re]]), jnp.concatenate(b, axis))
    return Pair(*jnp.split(x, 2, axis))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": lambda z: jnp.sqrt(_squared_norm(z)),
    "complex": lambda a, b: Pair(*jnp.broadcast_arrays(a.re, b.re)),
    "conj": lambda z: Pair(z.re, -z.im),
    "cos": lambda z: _cosh(Pair(-z.im, z.re)),
    "cosh": _cosh,
    "div": _div,
    "eq": lambda a, b: (a.re == b.re) & (a.im == b.im),
    "exp": lambda z: _polar(jnp.exp(z.re), z.im),
    "imag": lambda z: z.im,
    "log": _log,
    "mul": _mul,
    "ne": lambda a, b: (a.re != b.re) | (a.im != b.im),
    "pow": _pow,
    "real": lambda z: z.re,
    "sign": lambda z: Pair(
        *(x / jnp.where(_squared_norm(z) == 0, 1, jnp.sqrt(_squared_norm(z))) for x in z)
    ),
    "rsqrt": lambda z: _real_power(z, -0.5),
    "sin": _turned(_sinh),
    "sinh": _sinh,
    "sqrt": lambda z: _real_power(z, 0.5),
    "square": lambda z: _mul(z, z),
    "tan": _turned(_tanh),
    "tanh": _tanh,
}


def _has_complex(eqn: JaxprEqn) -> bool:
    return any(
        hasattr(x.aval, "dtype") and _is_complex(x.aval) for x in (*eqn.invars, *eqn.outvars)
    )


class Realifier(Splitter):
    """A primitive that has no real form here is left complex."""

    def concerns(self, eqn: JaxprEqn) -> bool:
        return within(eqn, _has_complex)

    def concerns_any(self, jaxpr: AnyJaxpr) -> bool:
        return contains(jaxpr, _has_complex)

    def whole(self, x: Any) -> Array:
        return lax.complex(*x) if isinstance(x, Pair) else x

    def call(self, eqn: JaxprEqn, body: AnyJaxpr, args: list[Any]) -> Sequence[Any]:
        if eqn.params.get("name") == "solve" and from_library(body) and len(args) == 2:
            if _has_complex(eqn):
                return [_solve(*map(pair, args))]
        # A rule that passes its tangent straight through is one that the body may stand for.
        if eqn.primitive.name == "custom_jvp_call" and _has_complex(eqn):
            if contains(body, is_error_check) or not contains(body, lambda _: True):
                return self.run(body, args)
        return super().call(eqn, body, args)

    def on_parts(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any] | None:
        rule = RULES.get(operation(eqn))
        return rule and rule(self, eqn, list(map(split, args)))

    def run_split(self, jaxpr: AnyJaxpr, *groups: Sequence[Any]) -> list[Any]:
        return list(map(split, self.run(jaxpr, [x for group in groups for x in group])))


_Rewritten = Sequence[Any] | None
_RealForm = Callable[[Realifier, JaxprEqn, list[Any]], _Rewritten]


def _real_dtype(eqn: JaxprEqn) -> np.dtype:
    out: Any = eqn.outvars[0].aval
    return np.dtype(jnp.finfo(out.dtype).dtype) if _is_complex(out) else out.dtype


def _bound(eqn: JaxprEqn, **changed: Any) -> Callable[..., Any]:
    return functools.partial(
        eqn.primitive.bind, **eqn.primitive.get_bind_params(eqn.params | changed)
    )


def _function(function: Callable[..., Any]) -> _RealForm:
    return lambda _, __, args: [function(*map(pair, args))]


def _cond(realifier: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    branches = [functools.partial(realifier.run_split, x) for x in eqn.params["branches"]]
    if is_error_check(eqn):  # Its callback gives complex results, so the parts get a check anew.
        return eqx.error_if(
            branches[0](args[1:]), args[0] > 0, "A check of a complex value failed."
        )
    return lax.switch(args[0], branches, args[1:])


def _while(realifier: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    tested, consts, carry = while_operands(eqn.params, args)
    going, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    if going.out_avals[0].shape:  # Under `vmap` there is one test for each member.
        return None
    return lax.while_loop(
        lambda x: realifier.run_split(going, tested, x)[0],
        lambda x: realifier.run_split(body, consts, x),
        carry,
    )


def _scan(realifier: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    consts, carry, xs = scan_operands(eqn.params, args)

    def step(carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = realifier.run_split(eqn.params["jaxpr"], consts, carry, xs)
        return results[: len(carry)], results[len(carry) :]

    carry, ys = lax.scan(step, carry, xs, eqn.params["length"], eqn.params["reverse"])
    return [*carry, *ys]


def _conversion(_: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    z, real = pair(args[0]), _real_dtype(eqn)
    if real == np.bool_:
        return [(z.re != 0) | (z.im != 0)]
    if not _is_complex(eqn.outvars[0].aval):
        return [lax.convert_element_type(z.re, real)]
    xp = jnp if isinstance(z.re, jax.Array) else np
    return [Pair(*(xp.asarray(x, real) for x in z))]  # pyright: ignore[reportArgumentType]


def _bilinear(_: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    real = _real_dtype(eqn)
    a, b = (Pair(*(jnp.asarray(part, real) for part in pair(x))) for x in args)
    return [_mul(a, b, _bound(eqn, preferred_element_type=real))]


def _running_product(_: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    return [lax.associative_scan(_mul, args[0], eqn.params["reverse"], eqn.params["axis"])]


def _product(_: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    z = args[0]
    for axis in sorted(eqn.params["axes"], reverse=True):
        one = _one(Pair(*(jnp.sum(x, axis, keepdims=True) for x in z)))
        factors = Pair(*(jnp.concatenate(parts, axis) for parts in zip(z, one, strict=True)))
        products = lax.associative_scan(_mul, factors, axis=axis)
        z = Pair(*(lax.index_in_dim(x, -1, axis, keepdims=False) for x in products))
    return [z]


def _partwise(eqn: JaxprEqn, args: list[Any], binds: Sequence[Callable[..., Any]]) -> _Rewritten:
    """For a primitive that acts on each part alone. Each part has its own way to bind it."""
    parts = [
        bind(*(x[i] if isinstance(x, Pair) else x for x in args)) for i, bind in enumerate(binds)
    ]
    if not eqn.primitive.multiple_results:
        return [Pair(*parts)]
    triples = zip(eqn.outvars, *parts, strict=True)
    return [Pair(re, im) if _is_complex(var.aval) else re for var, re, im in triples]


def _linear(_: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    return _partwise(eqn, args, [_bound(eqn)] * 2)


def _gather(_: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
    fill = complex(eqn.params["fill_value"] or 0)
    return _partwise(eqn, args, [_bound(eqn, fill_value=x) for x in (fill.real, fill.imag)])


def _scatter(function: Callable[..., Array]) -> _RealForm:
    """The equation's own update is a function of complex numbers, so a real one is made."""

    def rule(_: Realifier, eqn: JaxprEqn, args: list[Any]) -> _Rewritten:
        names = "dimension_numbers", "indices_are_sorted", "unique_indices", "mode"
        return _partwise(
            eqn, args, [functools.partial(function, **{x: eqn.params[x] for x in names})] * 2
        )

    return rule


# The linear primitives that mix the real part with the imaginary part.
_MIXING = SOLVES | {"fft"}

RULES: dict[str, _RealForm] = {
    **{
        name: _linear
        for name, x in PRIMITIVES.items()
        if x.linear and not x.own and name not in _MIXING
    },
    **dict.fromkeys([*ANNOTATIONS, "maybe_set", "select_if_vmap"], _linear),
    **dict.fromkeys(BILINEAR, _bilinear),
    **{name: _function(function) for name, function in _FUNCTIONS.items()},
    "cond": _cond,
    "convert_element_type": _conversion,
    "empty": lambda _, eqn, __: [Pair(*[lax.empty(eqn.params["shape"], _real_dtype(eqn))] * 2)],
    "cumprod": _running_product,
    "gather": _gather,
    "reduce_prod": _product,
    "integer_pow": lambda _, eqn, args: [_integer_pow(args[0], eqn.params["y"])],
    "scan": _scan,
    "scatter": _scatter(lax.scatter),
    "scatter-add": _scatter(lax.scatter_add),
    "scatter-sub": _scatter(lax.scatter_sub),
    "while": _while,
}
