"""Evaluates SymPy expressions in JAX, by walking them. No text is ever generated or run."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import sympy
from jax import Array, lax
from jax.scipy import special
from jax.typing import DTypeLike
from sympy.core.function import AppliedUndef


def _folded(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *args: functools.reduce(combine, args)


def _reciprocal(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: 1 / function(x)


_SAME_NAME = """acos acosh asin asinh atan atan2 atanh conjugate cos cosh exp floor log sign sin
sinh tan tanh""".split()
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(sympy, name): getattr(jnp, name) for name in _SAME_NAME},
    sympy.Abs: jnp.abs,
    sympy.Add: _folded(operator.add),
    sympy.And: _folded(jnp.logical_and),
    sympy.Eq: jnp.equal,
    sympy.Ge: jnp.greater_equal,
    sympy.Gt: jnp.greater,
    sympy.Heaviside: jnp.heaviside,
    sympy.ITE: jnp.where,
    sympy.Le: jnp.less_equal,
    sympy.Lt: jnp.less,
    sympy.Max: _folded(jnp.maximum),
    sympy.Min: _folded(jnp.minimum),
    sympy.Mod: jnp.mod,
    sympy.Ne: jnp.not_equal,
    sympy.Not: jnp.logical_not,
    sympy.Or: _folded(jnp.logical_or),
    sympy.Pow: jnp.power,
    sympy.Xor: _folded(jnp.logical_xor),
    sympy.acot: lambda x: jnp.atan(1 / x),
    sympy.acoth: lambda x: jnp.atanh(1 / x),
    sympy.acsc: lambda x: jnp.asin(1 / x),
    sympy.asec: lambda x: jnp.acos(1 / x),
    sympy.beta: special.beta,
    sympy.ceiling: jnp.ceil,
    sympy.cot: lambda x: jnp.cos(x) / jnp.sin(x),
    sympy.coth: _reciprocal(jnp.tanh),
    sympy.csc: _reciprocal(jnp.sin),
    sympy.csch: _reciprocal(jnp.sinh),
    sympy.erf: special.erf,
    sympy.erfc: special.erfc,
    sympy.erfinv: special.erfinv,
    sympy.frac: lambda x: x - jnp.floor(x),
    sympy.gamma: special.gamma,
    sympy.im: jnp.imag,
    sympy.loggamma: special.gammaln,
    sympy.polygamma: lambda n, x: special.polygamma(int(n), x),
    sympy.re: jnp.real,
    sympy.sec: _reciprocal(jnp.cos),
    sympy.sech: _reciprocal(jnp.cosh),
    sympy.sinc: lambda x: jnp.sinc(x / jnp.pi),
}


def _listed(items: Any, name: str) -> list[Any]:
    if isinstance(items, sympy.MatrixBase) and min(items.shape) > 1:
        raise ValueError(f"`{name}` must be one row or column. Got a matrix of {items.shape}.")
    if isinstance(items, (set, frozenset, dict)):
        raise TypeError(f"The order of `{name}` matters. Pass a list.")
    listed = []
    for item in items if hasattr(items, "__len__") and not isinstance(items, str) else [items]:
        try:
            listed.append(sympy.sympify(item, strict=True))
        except sympy.SympifyError:
            raise TypeError(
                f"`{name}` holds {item!r}, which is not a SymPy expression or a number. Strings "
                "are not parsed: build the expression from `sympy.symbols`."
            ) from None
    return listed


def _check_variables(state: list[Any], time: Any, params: list[Any]) -> None:
    for x in (*state, time, *params):
        of_time = x in state and isinstance(x, AppliedUndef) and x.args == (time,)
        if not (of_time or isinstance(x, (sympy.Symbol, sympy.Indexed))):
            raise ValueError(
                f"`{x}` cannot be declared. `time` and `params` take symbols, and `state` takes "
                "symbols or functions of `time` alone."
            )
    for x, count in collections.Counter([*state, time, *params]).items():
        if count > 1:
            raise ValueError(f"`{x}` is declared twice among `state`, `time` and `params`.")


def _check_expression(expression: Any, seen: set[Any]) -> None:
    if expression in seen:
        return
    if isinstance(expression, (sympy.Symbol, sympy.Indexed)):
        raise ValueError(
            f"The symbol `{expression}` is not declared. Add it to `state` or `params`, or pass it "
            "as `time`. Symbols of one name differ if their assumptions do."
        )
    if isinstance(expression, AppliedUndef):
        raise ValueError(
            f"The function `{expression}` is undefined. Add it to `state`, or substitute a formula."
        )
    if isinstance(expression, sympy.Piecewise):
        for pair in expression.args:
            for part in pair.args:
                _check_expression(part, seen)
    elif expression.is_Mul or expression.func in _FUNCTIONS:
        for part in expression.args:
            _check_expression(part, seen)
    elif _constant(expression) is None:
        raise ValueError(
            f"`{expression.func.__name__}`, in `{expression}`, has no JAX equivalent here. Call "
            "`.doit()` or `.rewrite(...)` on it, or write the vector field in JAX."
        )
    seen.add(expression)


def _constant(expression: Any) -> Any:
    if isinstance(expression, sympy.logic.boolalg.BooleanAtom):
        return bool(expression)
    if not getattr(expression, "is_number", False):
        return None
    value = complex(expression.evalf(20))
    return value if abs(value.imag) > 0 else value.real


def _evaluate(expression: Any, values: dict[Any, Any], dtype: DTypeLike) -> Any:
    if expression in values:
        return values[expression]
    if (constant := _constant(expression)) is not None:
        return constant
    if isinstance(expression, sympy.Piecewise):
        value = _piecewise(expression.args, values, dtype)
    elif expression.is_Pow and expression.exp.is_Integer:
        value = _evaluate(expression.base, values, dtype) ** int(expression.exp)
    elif expression.is_Mul:
        value = _product(expression.args, values, dtype)
    else:
        value = _FUNCTIONS[expression.func](*(_evaluate(x, values, dtype) for x in expression.args))
    return values.setdefault(expression, value)


def _product(factors: Any, values: dict[Any, Any], dtype: DTypeLike) -> Array:
    """SymPy writes a/b as a·b⁻¹. That has a pole where a/b may have none, so it is divided here."""
    divisors = [x for x in factors if x.is_Pow and x.exp.is_Integer and x.exp < 0]
    others = [_evaluate(x, values, dtype) for x in factors if x not in divisors]
    value = functools.reduce(operator.mul, others) if others else 1
    for x in divisors:
        value = value / _evaluate(x.base, values, dtype) ** -int(x.exp)
    return value  # pyright: ignore[reportReturnType]


def _piecewise(pairs: Any, values: dict[Any, Any], dtype: DTypeLike) -> Array:
    """By `cond`, which keeps the NaNs of a branch not taken out of gradients."""
    if not pairs:
        return jnp.full((), jnp.nan, dtype)
    expression, condition = pairs[0].args

    def taken() -> Array:
        return jnp.asarray(_evaluate(expression, dict(values), dtype), dtype)

    if condition is sympy.true:
        return taken()
    test = _evaluate(condition, values, dtype)
    return lax.cond(test, taken, lambda: _piecewise(pairs[1:], dict(values), dtype))


@dataclasses.dataclass(frozen=True)
class SymbolicField:
    """A vector field that holds nothing but expressions, and so can be pickled."""

    rhs: tuple[Any, ...]
    state: tuple[Any, ...]
    time: Any
    params: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        from .._stored import reduced

        return reduced("symbolic field", self)

    def __call__(self, t: Any, y: Any, args: Any) -> Array:
        rhs, state, time, params = self.rhs, list(self.state), self.time, list(self.params)
        y, args = jnp.asarray(y), jnp.asarray(() if args is None else args)
        for name, array, symbols in (("y", y, state), ("args", args, params)):
            if array.shape != (len(symbols),):
                raise ValueError(
                    f"`{name}` must be a 1-D array with one value for each of {symbols}. "
                    f"Got the shape {array.shape}."
                )
        if jnp.iscomplexobj(args) and not jnp.iscomplexobj(y):
            raise ValueError("`args` is complex, so `y` must be complex too.")
        real = jnp.finfo(y.dtype).dtype
        args = args.astype(y.dtype if jnp.iscomplexobj(args) else real)
        values = dict(zip([time, *state, *params], [jnp.asarray(t, real), *y, *args], strict=True))
        slope = jnp.array([_evaluate(expression, values, y.dtype) for expression in rhs])
        if jnp.iscomplexobj(slope) and not jnp.iscomplexobj(y):
            raise ValueError("`rhs` is complex, so `y` must be complex too.")
        return slope.astype(y.dtype)


def read_field(rhs: Any, state: Any, time: Any, params: Any) -> SymbolicField:
    rhs, state, params = _listed(rhs, "rhs"), _listed(state, "state"), _listed(params, "params")
    if len(rhs) != len(state):
        raise ValueError(
            f"`rhs` has length {len(rhs)}, but `state` has length {len(state)}: {state}. "
            "Give one expression for each variable."
        )
    if time is None:
        time = next((x.args[0] for x in state if isinstance(x, AppliedUndef)), sympy.Dummy("t"))
    (time,) = _listed([time], "time")
    _check_variables(state, time, params)
    seen = {*state, time, *params}
    for expression in rhs:
        _check_expression(expression, seen)
    return SymbolicField(tuple(rhs), tuple(state), time, tuple(params))
