"""Complex arithmetic as real arithmetic, on pairs of real and imaginary parts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .closures import contains, is_error_check
from .indexing import Params
from .interpreter import AnyJaxpr, scan_operands, while_operands
from .kinds import BILINEAR, linear_operands
from .origin import from_library
from .parts import Splitter


class Pair(NamedTuple):
    re: Array
    im: Array


def _is_complex(x: Any) -> bool:
    return isinstance(x, Pair) or jnp.issubdtype(x.dtype, jnp.complexfloating)


def pair(x: Any) -> Pair:
    if isinstance(x, Pair):
        return x
    xp = jnp if isinstance(x, jax.Array) else np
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
    "rsqrt": lambda z: _real_power(z, -0.5),
    "sin": _turned(_sinh),
    "sinh": _sinh,
    "sqrt": lambda z: _real_power(z, 0.5),
    "square": lambda z: _mul(z, z),
    "tan": _turned(_tanh),
    "tanh": _tanh,
}

# These act on each part alone, as the linear primitives do that are not in `_MIXING`.
_PARTWISE = frozenset({"add_any", "maybe_set", "nonbatchable", "select_if_vmap"})
_MIXING = frozenset({"custom_linear_solve", "fft", "triangular_solve", "tridiagonal_solve"})
_SCATTERS: dict[str, Any] = {"scatter-add": lax.scatter_add, "scatter-sub": lax.scatter_sub}


def _has_complex(eqn: JaxprEqn) -> bool:
    return any(
        hasattr(x.aval, "dtype") and _is_complex(x.aval) for x in (*eqn.invars, *eqn.outvars)
    )


class Realifier(Splitter):
    """A primitive that has no real form here is left complex."""

    def concerns(self, eqn: JaxprEqn) -> bool:
        return _has_complex(eqn) or any(
            contains(x, _has_complex) for x in jaxprs_in_params(eqn.params)
        )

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

    def _run(self, jaxpr: AnyJaxpr, *groups: Sequence[Any]) -> list[Any]:
        return list(map(split, self.run(jaxpr, [x for group in groups for x in group])))

    def _control(self, op: str, params: Params, args: list[Any]) -> Sequence[Any]:
        if op == "cond":
            return lax.switch(
                args[0], [functools.partial(self._run, x) for x in params["branches"]], args[1:]
            )
        if op == "while":
            tested, consts, carry = while_operands(params, args)
            going, body = params["cond_jaxpr"], params["body_jaxpr"]
            return lax.while_loop(
                lambda x: self._run(going, tested, x)[0],
                lambda x: self._run(body, consts, x),
                carry,
            )
        consts, carry, xs = scan_operands(params, args)

        def step(carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self._run(params["jaxpr"], consts, carry, xs)
            return results[: len(carry)], results[len(carry) :]

        carry, ys = lax.scan(step, carry, xs, params["length"], params["reverse"])
        return [*carry, *ys]

    def on_parts(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any] | None:
        op, params, args = eqn.primitive.name, dict(eqn.params), list(map(split, args))
        out: Any = eqn.outvars[0].aval
        if op in ("cond", "scan", "while"):
            batched = op == "while" and params["cond_jaxpr"].out_avals[0].shape
            return None if batched or is_error_check(eqn) else self._control(op, params, args)
        if op in _FUNCTIONS:
            return [_FUNCTIONS[op](*map(pair, args))]
        if op == "integer_pow":
            return [_integer_pow(args[0], params["y"])]
        real = jnp.finfo(out.dtype).dtype if _is_complex(out) else out.dtype
        if op == "convert_element_type" and real != np.bool_:
            xp = jnp if isinstance(jax.tree.leaves(args)[0], jax.Array) else np
            parts = [xp.asarray(x, real) for x in pair(args[0])]
            return [Pair(*parts) if _is_complex(out) else parts[0]]  # pyright: ignore[reportArgumentType]

        def bind(*xs: Any) -> Any:
            if op in _SCATTERS:
                return _SCATTERS[op](*xs, params["dimension_numbers"], mode=params["mode"])
            return eqn.primitive.bind(*xs, **eqn.primitive.get_bind_params(params))

        if op in BILINEAR:
            params["preferred_element_type"] = real
            a, b = (Pair(*(jnp.asarray(p, real) for p in pair(x))) for x in args)
            return [_mul(a, b, bind)]
        if op not in _PARTWISE and (op in _MIXING or linear_operands(op, params) is None):
            return None
        if params.get("fill_value") is not None:
            params["fill_value"] = np.real(params["fill_value"]).item()
        parts = [bind(*(x[i] if isinstance(x, Pair) else x for x in args)) for i in (0, 1)]
        return list(map(Pair, *parts)) if eqn.primitive.multiple_results else [Pair(*parts)]
