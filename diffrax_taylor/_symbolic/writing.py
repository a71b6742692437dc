"""Runs a field's recurrence on SymPy expressions."""

import collections
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax.extend.core import Literal

from .._coefficients import as_state
from .._graph.field import trace_field
from .._graph.indexing import COMBINES, dot_layout, sources
from .._graph.kinds import CALLS, IDENTITIES, needed
from .._graph.program import Order
from .._layout import Layout
from .._terms import flat_field

MAX_SIZE = 50_000  # Scalar operations times the order squared.


def _select(which: Any, *cases: Any) -> Any:
    if which in (sympy.true, sympy.false) or which.is_Integer:
        return cases[int(which) if which.is_Integer else bool(which)]
    if isinstance(which, sympy.Expr):
        return sympy.Piecewise(*((case, sympy.Eq(which, i)) for i, case in enumerate(cases)))
    if not isinstance(cases[0], sympy.Expr):
        return sympy.ITE(which, cases[1], cases[0])
    return sympy.Piecewise((cases[1], which), (cases[0], True))


def _convert(x: Any, *, new_dtype: Any, **_: Any) -> Any:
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


class _Writer:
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

    def run(self, closed: Any, args: Sequence[Any]) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = [_each(_number, np.asarray(x)) for x in getattr(closed, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
        equations = needed(jaxpr)
        uses = collections.Counter(id(atom) for eqn in equations for atom in eqn.invars)

        def read(atom: Any) -> np.ndarray:
            if isinstance(atom, Literal):
                return _each(_number, np.asarray(atom.val))
            return np.asarray(values[atom], object)

        for eqn in equations:
            results = self._equation(eqn, [read(atom) for atom in eqn.invars])
            for var, x in zip(eqn.outvars, results, strict=True):
                values[var] = _each(self.name, x) if uses[id(var)] > 1 else x
        return [_each(self.name, read(atom)) for atom in jaxpr.outvars]

    def _equation(self, eqn: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        op, params, out = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
        if op in CALLS or op == "custom_jvp_call":
            return self.run(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args)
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


def write(term: Any, y0: Any, args: Any, order: int) -> tuple[Any, ...]:
    """The fields of a `SymbolicCoefficients`."""
    t0, y0 = as_state(0.0, y0)
    arrays, static = eqx.partition(args, eqx.is_inexact_array)
    layout, packing = Layout.of(y0, t0.dtype), Layout.of(arrays, t0.dtype)
    scalar, vector, packed = (
        jax.ShapeDtypeStruct(shape, layout.dtype) for shape in ((), (layout.size,), (packing.size,))
    )
    programs = []

    def start(t: Any, y: Any, flat: Any) -> Any:
        function = flat_field(term, eqx.combine(packing.unflatten(flat), static), layout, t0.dtype)
        field, params = trace_field(function, scalar, vector, order)
        if (cost := max(field.cost, layout.size)) * order**2 > MAX_SIZE or flat.size > MAX_SIZE:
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
    state = sympy.symbols(f"y:{layout.size}", real=True) if layout.size else ()
    params = sympy.symbols(f"p:{packing.size}", real=True) if packing.size else ()
    writer, zero = _Writer(), sympy.S.Zero
    slope, *kept = writer.run(first, [time, state, params])
    table, history = [state, slope], {}
    for k in range(1, order):
        totals = [
            sum((history[j][s.left] * history[k - j][s.right] for j in range(1, k)), zero)
            for s in sums
        ]
        scalars = Order(sympy.Integer(k), sympy.Rational(1, k + 1), zero)
        inputs = [*scalars, sympy.Integer(k == 1), table[k], *kept, *totals]
        row, *history[k] = writer.run(later, inputs)
        table.append(row)
    return time, state, params, *writer.finish(sympy.Matrix([list(row) for row in table]))
