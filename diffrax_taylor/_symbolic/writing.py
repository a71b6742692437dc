"""Runs a field's recurrence on SymPy expressions."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jax.extend.core import JaxprEqn

from .._graph.program import Order
from .._graph.reading.field import FieldFunction, trace_field
from .._jaxpr.indexing import COMBINES, dot_layout, sources
from .._jaxpr.interpreter import Interpreter
from .._jaxpr.primitives import IDENTITIES

MAX_SIZE = 50_000  # Scalar operations times the order squared.


def _select(which: Any, *cases: Any) -> Any:
    if which in (sympy.true, sympy.false) or which.is_Integer:
        return cases[int(which) if which.is_Integer else bool(which)]
    if isinstance(which, sympy.Expr):
        return sympy.Piecewise(*((case, sympy.Eq(which, i)) for i, case in enumerate(cases)))
    if not isinstance(cases[0], sympy.Expr):
        return sympy.ITE(which, cases[1], cases[0])
    return sympy.Piecewise((cases[1], which), (cases[0], True))


def _convert(x: Any, *, new_dtype: Any, **_: object) -> Any:
    if new_dtype == np.bool_:
        return sympy.Ne(x, 0) if isinstance(x, sympy.Expr) else x
    return x if isinstance(x, sympy.Expr) else _select(x, sympy.S.Zero, sympy.S.One)


_SAME_NAME = """acos acosh asin asinh atan atan2 atanh cos cosh digamma erf erfc exp floor log
polygamma sign sin sinh sqrt tan tanh zeta""".split()
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in _SAME_NAME},
    **{name: getattr(operator, name) for name in "add ge gt le lt mul neg pow sub".split()},
    **dict.fromkeys(IDENTITIES, lambda x: x),
    "abs": sympy.Abs,
    "add_any": operator.add,
    "and": sympy.And,
    "cbrt": lambda x: sympy.real_root(x, 3),
    "ceil": sympy.ceiling,
    "div": operator.truediv,
    "eq": lambda a, b: sympy.sympify(a == b),  # At a generic point.
    "erf_inv": sympy.erfinv,
    "exp2": lambda x: 2**x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "is_finite": lambda x: sympy.true,
    "lgamma": sympy.loggamma,
    "log1p": lambda x: sympy.log(1 + x),
    "log2": lambda x: sympy.log(x, 2),
    "logistic": lambda x: 1 / (1 + sympy.exp(-x)),
    "max": sympy.Max,
    "min": sympy.Min,
    "ne": lambda a, b: sympy.sympify(a != b),
    "not": sympy.Not,
    "one_minus_square": lambda x: 1 - x**2,
    "or": sympy.Or,
    "round": lambda x: sympy.floor(x + sympy.S.Half),
    "rsqrt": lambda x: 1 / sympy.sqrt(x),
    "select_n": _select,
    "square": lambda x: x**2,
}


def _number(x: Any) -> Any:
    if isinstance(x, bool):
        return sympy.true if x else sympy.false
    exact = math.isfinite(x) and abs(x) < 2**53 and x * 64 % 1 == 0
    return sympy.Rational(x) if exact else sympy.Float(x)


def _each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _unwritable(op: str) -> NotImplementedError:
    return NotImplementedError(
        f"`to_sympy` cannot write `{op}` as a scalar expression. The solvers are not affected: "
        "use `taylor_coefficients` for the numbers."
    )


class _SympyWriter(Interpreter[np.ndarray]):
    """Evaluates jaxprs on arrays of expressions, and names each value that is used twice."""

    def __init__(self) -> None:
        self._names: dict[Any, Any] = {}

    def name(self, x: Any) -> Any:
        if not isinstance(x, sympy.Expr) or x.as_coeff_Mul()[1].is_Atom:
            return x
        return self._names.setdefault(x, sympy.Symbol(f"_{len(self._names)}", real=True))

    def finish(self, table: Any) -> tuple[list[tuple[Any, Any]], Any]:
        """The definitions that `table` needs, numbered afresh, and the table."""
        used, kept = table.free_symbols, []
        for expression, name in reversed(self._names.items()):
            if name in used:
                used |= expression.free_symbols
                kept.append((name, expression))
        new = {old: sympy.Symbol(f"w{i}", real=True) for i, (old, _) in enumerate(kept[::-1])}
        return [(new[name], x.xreplace(new)) for name, x in kept[::-1]], table.xreplace(new)

    def constant(self, value: Any, aval: Any) -> np.ndarray:
        return _each(_number, np.asarray(value))

    def shared(self, value: np.ndarray) -> np.ndarray:
        return _each(self.name, value)

    def evaluate(self, jaxpr: Any, args: list[Any]) -> list[np.ndarray]:
        return list(map(self.shared, self.run(jaxpr, [np.asarray(x, object) for x in args])))

    def primitive(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        op, params = eqn.primitive.name, eqn.params
        out: Any = eqn.outvars[0].aval
        if out.dtype.kind == "c" or (op == "div" and out.dtype.kind != "f"):
            raise _unwritable(f"{op} of {out.dtype}")
        if op == "convert_element_type":
            return [_each(functools.partial(_convert, **params), *args)]
        if op == "integer_pow":
            return [_each(lambda x: x ** params["y"], *args)]
        if op in _FUNCTIONS:
            return [_each(_FUNCTIONS[op], *args)]
        if op == "dot_general":
            left, right = dot_layout(params, *(x.shape for x in args))
            a, b = args[0].ravel()[left], args[1].ravel()[right]
            return [(a @ b.swapaxes(1, 2)).reshape(out.shape)]
        known = [x.astype(int) if all(i.is_Integer for i in x.flat) else None for x in args]
        maps = sources(op, params, [x.shape for x in args], out.shape, known)
        if maps is None or COMBINES.get(op, "add") != "add":
            raise _unwritable(op)
        flat = np.concatenate([*(x.ravel() for x in args), np.array([sympy.S.Zero])])
        return [np.asarray(flat[rows].sum(-1), object) for rows in maps]


def write(
    function_of: Callable[[Array], FieldFunction],
    size: int,
    count: int,
    dtype: np.dtype,
    order: int,
) -> tuple[Any, ...]:
    """The fields of a `SymbolicCoefficients`, for a field of `count` parameters."""
    scalar, vector, packed = (jax.ShapeDtypeStruct(s, dtype) for s in ((), (size,), (count,)))
    programs = []

    def start(t: Any, y: Any, flat: Any) -> Any:
        field, params = trace_field(function_of(flat), size, dtype, order)
        if (cost := max(field.cost, size)) * order**2 > MAX_SIZE or flat.size > MAX_SIZE:
            raise ValueError(
                f"This field has about {cost:.0f} scalar operations and {flat.size} parameters. "
                f"`to_sympy` takes up to {MAX_SIZE} parameters, and as many operations × order². "
                "Lower `order`, or use `taylor_coefficients` for the numbers."
            )
        programs.append(field.scalar_program)
        outputs, kept = programs[0].start([t, y, jnp.zeros(field.switches, y.dtype), *params])
        return outputs[0], kept

    def advance(*given: Any) -> Any:
        outputs, rows = programs[0].advance(*given)
        return outputs[0], rows

    first, (_, kept) = jax.make_jaxpr(start, return_shape=True)(scalar, vector, packed)
    sums = programs[0].sums
    later = jax.make_jaxpr(advance)(
        Order(scalar, scalar, scalar), [scalar, vector], kept, [s.type for s in sums]
    )
    if any(s.product is not None for s in sums):
        raise _unwritable("a convolution or a loop")

    time = sympy.Symbol("t", real=True)
    state = sympy.symbols(f"y:{size}", real=True) if size else ()
    params = sympy.symbols(f"p:{count}", real=True) if count else ()
    writer, zero = _SympyWriter(), sympy.S.Zero
    slope, *kept = writer.evaluate(first, [time, state, params])
    table, history = [state, slope], {}
    for k in range(1, order):
        totals = [
            sum((history[j][s.left] * history[k - j][s.right] for j in range(1, k)), zero)
            for s in sums
        ]
        scalars = Order(sympy.Integer(k), sympy.Rational(1, k + 1), zero)
        inputs = [*scalars, sympy.Integer(k == 1), table[k], *kept, *totals]
        row, *history[k] = writer.evaluate(later, inputs)
        table.append(row)
    return time, state, params, *writer.finish(sympy.Matrix([list(row) for row in table]))
