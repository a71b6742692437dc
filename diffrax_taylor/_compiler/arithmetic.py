"""LLVM code for the elementwise primitives, at any vector width."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._jaxpr.kinds import COMPARISONS, IDENTITIES
from . import machine, symbols
from .ir import Builder, NotNativeError, constant, type_of

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTEGER = {"add": "add", "sub": "sub", "mul": "mul", "and": "and", "or": "or", "xor": "xor"}
_INTRINSICS = {"abs": "fabs", "ceil": "ceil", "floor": "floor", "sqrt": "sqrt"}
_LIBM = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p
    lgamma log2 nextafter pow rem sin sinh tan tanh""".split()
)
_SCIPY = {
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "digamma": "psi",
    "erf_inv": "erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
}
_COMPOSED = frozenset(
    """bitcast_convert_type clamp convert_element_type fma fmuladd integer_pow is_finite le_to
    logistic lt_to max min neg not one_minus_square polynomial round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign square""".split()
)
SUPPORTED = frozenset({*_FLOAT, *_INTEGER, *_INTRINSICS, *_LIBM, *_COMPOSED, *COMPARISONS})
SUPPORTED |= IDENTITIES | {"add_any", *_SCIPY}

_BOOL = np.dtype(bool)


class Arithmetic:
    """Operations on vectors of one dtype and width."""

    def __init__(self, builder: Builder, dtype: Any, width: int) -> None:
        self.builder, self.dtype, self.width = builder, dtype, width
        self.kind = type_of(dtype, width)

    def number(self, value: Any) -> str:
        return constant(value, self.dtype, self.width)

    def select(self, test: str, a: str, b: str) -> str:
        mask = type_of(_BOOL, self.width)
        return self.builder.emit(f"select {mask} {test}, {self.kind} {a}, {self.kind} {b}")

    def cast(self, x: str, dtype: Any) -> str:
        old, new = self.dtype.kind, dtype.kind
        kind = type_of(dtype, self.width)
        if kind == self.kind:
            return x
        if new == "b":
            return self("ne", x, self.number(0))
        if old == "f" and new != "f":
            name = f"llvm.fpto{'s' if new == 'i' else 'u'}i.sat.{self._suffix(dtype)}"
            return self.builder.call(f"{name}.{self._suffix(self.dtype)}", kind, (self.kind, x))
        wider = old == "b" or dtype.itemsize > self.dtype.itemsize
        if new == "f":
            op = {"f": "fpext" if wider else "fptrunc", "i": "sitofp"}.get(old, "uitofp")
        else:
            op = ("sext" if old == "i" else "zext") if wider else "trunc"
        return self.builder.emit(f"{op} {self.kind} {x} to {kind}")

    def reinterpret(self, x: str, dtype: Any) -> str:
        if dtype.itemsize != self.dtype.itemsize:
            raise NotNativeError("it has a bitcast between widths")
        return self.builder.emit(f"bitcast {self.kind} {x} to {type_of(dtype, self.width)}")

    def _suffix(self, dtype: Any) -> str:
        scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        return scalar if self.width == 1 else f"v{self.width}{scalar}"

    def _intrinsic(self, name: str, *args: str) -> str:
        operands = [(self.kind, x) for x in args]
        return self.builder.call(f"llvm.{name}.{self._suffix(self.dtype)}", self.kind, *operands)

    def _libm(self, op: str, args: Sequence[str]) -> str:
        builder = self.builder
        name = ("fmod" if op == "rem" else op) + ("f" if self.dtype == np.float32 else "")
        machine.require(name)
        # Narrower vectors are padded, so that a result does not depend on the size of its batch.
        full = builder.vector_bytes // self.dtype.itemsize
        if 1 < self.width <= full and (symbol := machine.vector_function(name, len(args), full)):
            kind, picks = type_of(self.dtype, full), [i % self.width for i in range(full)]
            padded = [builder.shuffle(x, "poison", self.dtype, self.width, picks) for x in args]
            result = builder.call(symbol, kind, *((kind, x) for x in padded))
            return builder.shuffle(result, "poison", self.dtype, full, range(self.width))
        return self._lane_by_lane(name, args)

    def _lane_by_lane(self, name: str, args: Sequence[str], *more: tuple[str, str]) -> str:
        builder, scalar, results = self.builder, type_of(self.dtype), []
        for lane in range(self.width):
            operands = [(scalar, builder.extract(x, self.dtype, self.width, lane)) for x in args]
            results.append(builder.call(name, scalar, *operands, *more))
        return builder.pack(results, self.dtype, self.width)

    def _scipy(self, name: str, args: Sequence[str]) -> str:
        """SciPy's functions take doubles, and then a flag of Cython's."""
        double = Arithmetic(self.builder, np.dtype(np.float64), self.width)
        symbol = machine.require(symbols.SCIPY_PREFIX + name)
        widened = [self.cast(x, double.dtype) for x in args]
        return double.cast(double._lane_by_lane(symbol, widened, ("i32", "0")), self.dtype)

    def _logic(self, op: str, a: str, b: str) -> str:
        return Arithmetic(self.builder, _BOOL, self.width)(op, a, b)

    def __call__(self, op: str, *args: str, params: Mapping[str, Any] | None = None) -> str:
        op = "add" if op == "add_any" else op
        emit, x, y = self.builder.emit, args[0], args[-1]
        if op in IDENTITIES:
            return x
        if op in COMPARISONS:
            if self.dtype.kind == "f":
                return emit(f"fcmp {'u' if op == 'ne' else 'o'}{op} {self.kind} {x}, {y}")
            sign = "" if op in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
            return emit(f"icmp {sign}{op} {self.kind} {x}, {y}")
        if op in ("max", "min"):  # NaN in either operand comes through, as in JAX.
            chosen = self.select(self("gt" if op == "max" else "lt", x, y), x, y)
            return self.select(self("ne", x, x), x, chosen)
        if op == "clamp":
            return self("min", self("max", args[1], x), y)
        if op == "square":
            return self("mul", x, x)
        if op == "integer_pow":
            return self._integer_power(x, (params or {})["y"])
        if op == "sign":
            negative = self.select(self("lt", x, self.number(0)), self.number(-1), x)
            return self.select(self("gt", x, self.number(0)), self.number(1), negative)
        if op in ("lt_to", "le_to"):  # The order that puts NaN last.
            if op == "le_to":
                return self._logic("or", self("le", x, y), self("ne", y, y))
            only = self._logic("and", self("ne", y, y), self("eq", x, x))
            return self._logic("or", self("lt", x, y), only)
        return (
            self._real(op, args, params or {}) if self.dtype.kind == "f" else self._exact(op, args)
        )

    def _integer_power(self, x: str, n: int) -> str:
        if n < 0:
            return self("div", self.number(1), self._integer_power(x, -n))
        if n < 2:
            return x if n else self.number(1)
        even = self("square", self._integer_power(x, n // 2))
        return self("mul", even, x) if n % 2 else even

    def _real(self, op: str, args: Sequence[str], params: Mapping[str, Any]) -> str:
        x, one = args[0], self.number(1)
        if op in _FLOAT:  # "contract" allows fused multiply-add and nothing else.
            return self.builder.emit(f"{_FLOAT[op]} contract {self.kind} {x}, {args[1]}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], x)
        if op in _LIBM:
            return self._libm(op, args)
        if op in _SCIPY:
            return self._scipy(_SCIPY[op], args)
        if op in ("fma", "fmuladd"):
            return self._intrinsic(op, *args)
        if op == "polynomial":
            return functools.reduce(lambda a, b: self("fmuladd", a, x, b), args[:0:-1])
        if op == "neg":
            return self.builder.emit(f"fneg contract {self.kind} {x}")
        if op == "round":  # `rint` rounds to even, and unlike `roundeven` is in every C library.
            return self._intrinsic("rint" if params["rounding_method"] else "round", x)
        if op == "is_finite":
            return self("lt", self("abs", x), self.number(np.inf))
        if op == "rsqrt":
            return self("div", one, self("sqrt", x))
        if op == "logistic":
            return self("div", one, self("add", one, self("exp", self("neg", x))))
        if op == "one_minus_square":
            return self("mul", self("sub", one, x), self("add", one, x))
        raise NotNativeError(f"it applies `{op}` to floats")

    def _exact(self, op: str, args: Sequence[str]) -> str:
        emit, x, y, zero = self.builder.emit, args[0], args[-1], self.number(0)
        if op in _INTEGER:
            return emit(f"{_INTEGER[op]} {self.kind} {x}, {y}")
        if op == "not":
            return self("xor", x, self.number(-1))
        if op == "neg":
            return self("sub", zero, x)
        if op == "abs":
            return self("max", x, self("neg", x))
        if op in ("shift_left", "shift_right_logical"):
            shift = "shl" if op == "shift_left" else "lshr"
            inside = emit(f"icmp ult {self.kind} {y}, {self.number(8 * self.dtype.itemsize)}")
            return self.select(inside, emit(f"{shift} {self.kind} {x}, {y}"), zero)
        if op == "shift_right_arithmetic":
            last = self.number(8 * self.dtype.itemsize - 1)
            inside = emit(f"icmp ult {self.kind} {y}, {last}")
            return emit(f"ashr {self.kind} {x}, {self.select(inside, y, last)}")
        if op in ("div", "rem"):  # The CPU traps on 0 and can on -1, so those never reach it.
            signed = self.dtype.kind == "i"
            by_zero = self("eq", y, zero)
            by_minus = self("eq", y, self.number(-1)) if signed else by_zero
            safe = self.select(self._logic("or", by_zero, by_minus), self.number(1), y)
            result = emit(f"{'s' if signed else 'u'}{op} {self.kind} {x}, {safe}")
            if op == "rem":
                return self.select(by_zero, x, result)
            return self.select(
                by_zero, self.number(-1), self.select(by_minus, self("neg", x), result)
            )
        raise NotNativeError(f"it applies `{op}` to integers")

    def across(self, op: str, x: str) -> str:
        """Combine the elements of one vector, whose width is a power of two."""
        if self.width == 1:
            return x
        half = self.width // 2
        if half == 1:
            parts = [self.builder.extract(x, self.dtype, 2, lane) for lane in (0, 1)]
        else:
            picks = range(half), range(half, self.width)
            parts = [self.builder.shuffle(x, "poison", self.dtype, self.width, p) for p in picks]
        narrower = Arithmetic(self.builder, self.dtype, half)
        return narrower.across(op, narrower(op, *parts))
