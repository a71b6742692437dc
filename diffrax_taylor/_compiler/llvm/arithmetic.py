"""LLVM code for the elementwise primitives, at any vector width."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._jaxpr.primitives import COMPARISONS
from .. import machine, symbols
from .ir import Builder, NotNativeError, type_of

_BOOL = np.dtype(bool)


class Arithmetic:
    """Operations on vectors of one dtype and width."""

    def __init__(self, builder: Builder, dtype: np.dtype, width: int) -> None:
        self.builder, self.dtype, self.width = builder, dtype, width
        self.kind = builder.kind(dtype, width)

    def number(self, value: Any) -> str:
        return self.builder.constant(value, self.dtype, self.width)

    def select(self, test: str, a: str, b: str) -> str:
        mask = type_of(_BOOL, self.width)
        return self.builder.emit(f"select {mask} {test}, {self.kind} {a}, {self.kind} {b}")

    def cast(self, x: str, dtype: np.dtype) -> str:
        if self.builder.is_double_double(dtype):
            with self.builder.having(double_double=False):
                return self.widened(self.cast(x, dtype))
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

    def reinterpret(self, x: str, dtype: np.dtype) -> str:
        if dtype.itemsize != self.dtype.itemsize:
            raise NotNativeError("it has a bitcast between widths")
        bits = self.builder.emit(f"bitcast {self.kind} {x} to {type_of(dtype, self.width)}")
        return self.widened(bits) if self.builder.is_double_double(dtype) else bits

    def widened(self, high: str, low: str = "zeroinitializer") -> str:
        """The double-doubles that these vectors of doubles make."""
        builder, dtype, width = self.builder, np.dtype(np.float64), self.width
        with builder.having(double_double=False):
            if width == 1:
                return builder.pack([high, low], dtype, 2)
            return builder.shuffle(
                high, low, dtype, width, [i + j for i in range(width) for j in (0, width)]
            )

    def _suffix(self, dtype: np.dtype) -> str:
        scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        return scalar if self.width == 1 else f"v{self.width}{scalar}"

    def intrinsic(self, name: str, *args: str) -> str:
        operands = [(self.kind, x) for x in args]
        return self.builder.call(f"llvm.{name}.{self._suffix(self.dtype)}", self.kind, *operands)

    def libm(self, function: str, args: Sequence[str]) -> str:
        builder = self.builder
        name = function + ("f" if self.dtype == np.float32 else "")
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

    def scipy(self, name: str, args: Sequence[str]) -> str:
        """SciPy's functions take doubles, and then a flag of Cython's."""
        double = Arithmetic(self.builder, np.dtype(np.float64), self.width)
        symbol = machine.require(symbols.SCIPY_PREFIX + name)
        widened = [self.cast(x, double.dtype) for x in args]
        return double.cast(double._lane_by_lane(symbol, widened, ("i32", "0")), self.dtype)

    def logic(self, op: str, a: str, b: str) -> str:
        return Arithmetic(self.builder, _BOOL, self.width)(op, a, b)

    def instruction(self, name: str, *args: str) -> str:
        return self.builder.emit(f"{name} {self.kind} {', '.join(args)}")

    def __call__(self, op: str, *args: str, **params: Any) -> str:
        real, exact = OPERATIONS[op]
        if (code := real if self.dtype.kind == "f" else exact) is None:
            raise NotNativeError(f"it applies `{op}` to values of dtype {self.dtype}", op)
        return code(self, *args, **params)

    def accumulate(self, total: str, factors: Sequence[Sequence[str]]) -> str:
        """Add the products of these pairs to a running total, which `settled` makes a number of."""
        products = (self("mul", a, b) for a, b in factors)
        return self("add", total, functools.reduce(functools.partial(self, "add"), products))

    def settled(self, total: str) -> str:
        return total

    def across(self, op: str, x: str) -> str:
        """Combine the elements of one vector, whose width is a power of two."""
        if self.width == 1:
            return x
        if self.dtype == _BOOL and op in ("and", "or"):  # One instruction gathers a mask's bits.
            bits = self.builder.emit(f"bitcast {self.kind} {x} to i{self.width}")
            test = f"eq i{self.width} {bits}, -1" if op == "and" else f"ne i{self.width} {bits}, 0"
            return self.builder.emit(f"icmp {test}")
        half = self.width // 2
        if half == 1:
            parts = [self.builder.extract(x, self.dtype, 2, lane) for lane in (0, 1)]
        else:
            picks = range(half), range(half, self.width)
            parts = [self.builder.shuffle(x, "poison", self.dtype, self.width, p) for p in picks]
        narrower = type(self)(self.builder, self.dtype, half)
        return narrower.across(op, narrower(op, *parts))


Code = Callable[..., str]  # Of an `Arithmetic`, the operands, and the parameters that matter.


class Operation(NamedTuple):
    real: Code | None
    exact: Code | None = None  # For integers and booleans.


def _instruction(name: str) -> Code:
    return lambda math, *args: math.instruction(name, *args)


def _intrinsic(name: str) -> Code:
    return lambda math, *args: math.intrinsic(name, *args)


def _from_libm(name: str) -> Code:
    return lambda math, *args: math.libm(name, args)


def _from_scipy(name: str) -> Code:
    return lambda math, *args: math.scipy(name, args)


def _compare(op: str, math: Arithmetic, x: str, y: str) -> str:
    if math.dtype.kind == "f":
        return math.instruction(f"fcmp {'u' if op == 'ne' else 'o'}{op}", x, y)
    sign = "" if op in ("eq", "ne") else "s" if math.dtype.kind == "i" else "u"
    return math.instruction(f"icmp {sign}{op}", x, y)


def _extreme(beats: str, math: Arithmetic, x: str, y: str) -> str:
    """NaN in either operand comes through, as in JAX."""
    return math.select(math("ne", x, x), x, math.select(math(beats, x, y), x, y))


def _sign(math: Arithmetic, x: str) -> str:
    negative = math.select(math("lt", x, math.number(0)), math.number(-1), x)
    return math.select(math("gt", x, math.number(0)), math.number(1), negative)


def _integer_power(math: Arithmetic, x: str, *, y: int) -> str:
    if y < 0:
        return math("div", math.number(1), _integer_power(math, x, y=-y))
    if y < 2:
        return x if y else math.number(1)
    even = math("square", _integer_power(math, x, y=y // 2))
    return math("mul", even, x) if y % 2 else even


def _round(math: Arithmetic, x: str, *, rounding_method: Any) -> str:
    """`rint` rounds to even, and unlike `roundeven` is in every C library."""
    return math.intrinsic("rint" if rounding_method else "round", x)


def _horner(math: Arithmetic, x: str, *terms: str) -> str:
    return functools.reduce(lambda a, b: math("fmuladd", a, x, b), terms[::-1])


def _logistic(math: Arithmetic, x: str) -> str:
    one = math.number(1)
    return math("div", one, math("add", one, math("exp", math("neg", x))))


def _one_minus_square(math: Arithmetic, x: str) -> str:
    return math("mul", math("sub", math.number(1), x), math("add", math.number(1), x))


def _shift(name: str, math: Arithmetic, x: str, y: str) -> str:
    """A shift by the width or more leaves zeros, or copies of the sign."""
    last = math.number(8 * math.dtype.itemsize - 1)
    inside = math.instruction("icmp ule", y, last)
    shifted = math.instruction(name, x, math.select(inside, y, last))
    return shifted if name == "ashr" else math.select(inside, shifted, math.number(0))


def _divide(op: str, math: Arithmetic, x: str, y: str) -> str:
    """The CPU traps on a divisor of 0 and can on −1, so those never reach it."""
    signed, by_zero = math.dtype.kind == "i", math("eq", y, math.number(0))
    by_minus = math("eq", y, math.number(-1)) if signed else by_zero
    safe = math.select(math.logic("or", by_zero, by_minus), math.number(1), y)
    result = math.instruction(f"{'s' if signed else 'u'}{op}", x, safe)
    if op == "rem":
        return math.select(by_zero, x, result)
    return math.select(by_zero, math.number(-1), math.select(by_minus, math("neg", x), result))


def _both(code: Code) -> Operation:
    return Operation(code, code)


_LIBM = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p
    lgamma log2 nextafter pow sin sinh tan tanh""".split()
_SCIPY = {
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "digamma": "psi",
    "erf_inv": "erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
}
_SHIFTS = {"shift_left": "shl", "shift_right_arithmetic": "ashr", "shift_right_logical": "lshr"}

OPERATIONS: dict[str, Operation] = {
    # "contract" allows fused multiply-add and nothing else.
    **{
        op: Operation(_instruction(f"f{op} contract"), _instruction(op))
        for op in ("add", "sub", "mul")
    },
    **{op: Operation(None, _instruction(op)) for op in ("and", "or", "xor")},
    **{op: _both(functools.partial(_compare, op)) for op in COMPARISONS},
    **{op: Operation(_intrinsic(op)) for op in ("ceil", "floor", "fma", "fmuladd", "sqrt")},
    **{op: Operation(_from_libm(op)) for op in _LIBM},
    **{op: Operation(_from_scipy(name)) for op, name in _SCIPY.items()},
    **{op: Operation(None, functools.partial(_shift, name)) for op, name in _SHIFTS.items()},
    "abs": Operation(_intrinsic("fabs"), lambda math, x: math("max", x, math("neg", x))),
    "clamp": _both(lambda math, low, x, high: math("min", math("max", x, low), high)),
    "div": Operation(_instruction("fdiv contract"), functools.partial(_divide, "div")),
    "integer_pow": _both(_integer_power),
    "is_finite": Operation(lambda math, x: math("lt", math("abs", x), math.number(np.inf))),
    "logistic": Operation(_logistic),
    "max": _both(functools.partial(_extreme, "gt")),
    "min": _both(functools.partial(_extreme, "lt")),
    "neg": Operation(_instruction("fneg contract"), lambda math, x: math("sub", math.number(0), x)),
    "not": Operation(None, lambda math, x: math("xor", x, math.number(-1))),
    "one_minus_square": Operation(_one_minus_square),
    "polynomial": _both(_horner),
    "rem": Operation(_from_libm("fmod"), functools.partial(_divide, "rem")),
    "round": Operation(_round),
    "rsqrt": Operation(lambda math, x: math("div", math.number(1), math("sqrt", x))),
    "sign": _both(_sign),
    "square": _both(lambda math, x: math("mul", x, x)),
}
