"""The elementary functions in double-double.

The exponential and the sine reduce their argument and sum a series. The inverse functions take
the C library's value, and correct it by a step of Newton's method.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from .arithmetic import Arithmetic

_INT64, _BIAS, _MANTISSA = np.dtype(np.int64), 1023, 52
_HALVINGS = 6  # Of an exponential's argument, before its series is summed.
_HUGE = 1e100  # Past this, 1 is nothing beside x², which may overflow.


@dataclasses.dataclass(frozen=True)
class Number:
    """A double-double in a register, with Python's operators."""

    math: Any  # A `DoubleDoubleArithmetic` of width 1.
    name: str

    def like(self, x: Any) -> "Number":
        """`x` may be a `Fraction`, which is rounded to two parts."""
        if isinstance(x, Number):
            return x
        low = float(x - Fraction(float(x))) if isinstance(x, Fraction) else 0
        return Number(self.math, self.math.builder.constant(float(x), self.math.dtype, 1, low))

    def _names(self, others: Any) -> list[str]:
        return [self.name, *(self.like(x).name for x in others)]

    def apply(self, op: str, *others: Any) -> "Number":
        return Number(self.math, self.math(op, *self._names(others)))

    def rough(self, op: str, *others: Any) -> "Number":
        return Number(self.math, self.math.rough(op, *self._names(others)))

    def test(self, op: str, *others: Any) -> str:
        return self.math(op, *self._names(others))

    def unless(self, test: str, other: Any) -> "Number":
        return Number(self.math, self.math.select(test, self.like(other).name, self.name))

    def or_else(self, other: "Number") -> "Number":
        """This, where it is finite."""
        return other.unless(self.test("is_finite"), self)

    def signed_as(self, other: "Number") -> "Number":
        return self.unless(other.test("lt", 0), -self).unless(other.test("eq", 0), other)

    def __add__(self, other: Any) -> "Number":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "Number":
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> "Number":
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Number":
        return self.apply("div", other)

    def __neg__(self) -> "Number":
        return self.apply("neg")

    def __abs__(self) -> "Number":
        return self.apply("abs")


@functools.cache
def _exactly(name: str) -> Fraction:
    """One of mpmath's constants, to more bits than any float64 needs for its reduction."""
    import mpmath

    with mpmath.workprec(1400):
        return Fraction(int(getattr(mpmath, name) * 2**1350), 2**1350)


def _expansion(x: Fraction, count: int) -> list[float]:
    """Floats of falling size that add up to x."""
    return [float(x), *_expansion(x - Fraction(float(x)), count - 1)] if count else []


def _nearest(x: Number) -> Number:
    return (x + 0.5).apply("floor")


def _scaled(x: Number, exponent: Number) -> Number:
    """x·2^exponent. It takes two factors, each of which float64 can hold."""
    whole = Arithmetic(x.math.builder, _INT64, 1)
    first = (exponent * 0.5).apply("floor")
    for part in (first, exponent - first):
        biased = whole("add", x.math.cast(part.name, _INT64), whole.number(_BIAS))
        bits = whole("shift_left", biased, whole.number(_MANTISSA))
        x = x * Number(x.math, whole.reinterpret(bits, x.math.dtype))
    return x


def _series(x: Number, coefficients: list[Fraction]) -> Number:
    return functools.reduce(
        lambda total, c: total * x + c, coefficients[-2::-1], x.like(coefficients[-1])
    )


def _reduced_expm1(x: Number) -> Number:
    """For |x| up to about ½. A doubling of the argument takes e to e·(2 + e)."""
    x = x * 2.0**-_HALVINGS
    e = x * _series(x, [Fraction(1, math.factorial(k)) for k in range(1, 13)])
    for _ in range(_HALVINGS):
        e = e * 2 + e * e
    return e


def _exp(x: Number) -> Number:
    x = x.apply("max", -750).apply("min", 720)
    doublings = _nearest(x * (1 / math.log(2)))
    for part in _expansion(_exactly("ln2"), 3):
        x = x - doublings * part
    return _scaled(x.apply("reduced_expm1") + 1, doublings)


def _expm1(x: Number) -> Number:
    return (x.apply("exp") - 1).unless(abs(x).test("lt", 0.5), x.apply("reduced_expm1"))


def _reduced_log1p(x: Number) -> Number:
    """For x from −0.35 to 0.5."""
    first = x.rough("log1p")
    e = first.apply("reduced_expm1")
    step = (x - e) / (e + 1)
    return first + (step - step * step * 0.5)


def _log(x: Number) -> Number:
    plain = x.rough("log")
    doublings = _nearest(plain * (1 / math.log(2)))
    found = (_scaled(x, -doublings) - 1).apply("reduced_log1p") + doublings * _exactly("ln2")
    return plain.unless(plain.test("is_finite"), found)


def _log1p(x: Number) -> Number:
    return (x + 1).apply("log").unless(abs(x).test("lt", 0.3), x.apply("reduced_log1p"))


@functools.cache
def _turning_table() -> np.ndarray:
    """Row j is 2ʲ·2/π less its multiples of 4, in four parts."""
    return np.array(
        [_expansion(2 ** (j + 1) / _exactly("pi") % 4, 4) for j in range(_BIAS - _MANTISSA + 1)]
    )


def _quarter_turns(x: Number) -> tuple[Number, Number]:
    """Of one float64, however large: a whole number of them modulo 4, and what is left over.

    With x = m·2ʲ for a whole m, each product of m with the table is exact.
    """
    builder, dtype, whole = x.math.builder, x.math.dtype, Arithmetic(x.math.builder, _INT64, 1)
    biased = whole(
        "shift_right_logical", x.math.reinterpret(abs(x).name, _INT64), whole.number(_MANTISSA)
    )
    j = whole("clamp", "0", whole("sub", biased, str(_BIAS + _MANTISSA)), str(_BIAS - _MANTISSA))
    m = _scaled(x, -Number(x.math, whole.cast(j, dtype)))
    start = builder.offset(builder.table(_turning_table()), dtype, builder.index("mul", j, 4))
    terms = [
        m * Number(x.math, builder.load(builder.offset(start, dtype, i), dtype, 1))
        for i in range(4)
    ]
    count = _nearest(terms[0] + terms[1])
    rest = terms[0] - count + terms[1] + terms[2] + terms[3]
    return count - (count * 0.25).apply("floor") * 4, rest


def _turned_sine(x: Number, quarters: Number) -> Number:
    """sin(x + quarters·π/2)."""
    high, low = (_quarter_turns(Number(x.math, x.math.part(x.name, i))) for i in (0, 1))
    more = _nearest(high[1] + low[1])
    rest = ((high[1] - more + low[1]) * (_exactly("pi") / 2)).unless(abs(x).test("lt", 0.78), x)
    count = high[0] + low[0] + more + quarters
    count = count - (count * 0.25).apply("floor") * 4
    square, signs = rest * rest, [Fraction((-1) ** (k // 2), math.factorial(k)) for k in range(30)]
    cosine, sine = _series(square, signs[::2]), rest * _series(square, signs[1::2])
    value = sine.unless(abs(count - 2).test("eq", 1), cosine)
    return value.unless(count.test("ge", 2), -value)


def _atan2(y: Number, x: Number) -> Number:
    first = y.rough("atan2", x)
    sine, cosine = first.apply("sin"), first.apply("cos")
    # An infinite operand stands for its direction.
    infinite = (abs(x) + abs(y)).test("eq", math.inf)
    x, y = (z.unless(infinite, z.apply("sign").unless(z.test("is_finite"), 0)) for z in (x, y))
    x = x.unless((abs(x) + abs(y)).test("eq", 0), cosine)
    return first + (cosine * y - sine * x) / (cosine * x + sine * y)


def _sinh(x: Number) -> Number:
    e = abs(x).apply("expm1")
    return ((e + e / (e + 1)) * 0.5).or_else(e).signed_as(x)


def _cosh(x: Number) -> Number:
    e = abs(x).apply("exp")
    return (e + x.like(1) / e) * 0.5


def _tanh(x: Number) -> Number:
    e = (abs(x) * -2).apply("expm1")
    return (-e / (e + 2)).signed_as(x)


def _unless_huge(value: Number, x: Number) -> Number:
    return value.unless(x.test("gt", _HUGE), x.apply("log") + _exactly("ln2"))


def _asinh(x: Number) -> Number:
    a = abs(x)
    return _unless_huge((a + a * a / ((a * a + 1).apply("sqrt") + 1)).apply("log1p"), a).signed_as(
        x
    )


def _acosh(x: Number) -> Number:
    return _unless_huge((x - 1 + ((x - 1) * (x + 1)).apply("sqrt")).apply("log1p"), x)


def _atanh(x: Number) -> Number:
    return ((abs(x) * 2 / (x.like(1) - abs(x))).apply("log1p") * 0.5).signed_as(x)


def _pow(x: Number, exponent: Number) -> Number:
    plain = x.rough("pow", exponent)
    return (
        (exponent * abs(x).apply("log"))
        .apply("exp")
        .signed_as(plain)
        .or_else(plain)
        .unless(plain.test("ne", plain), plain)
    )


def _cbrt(x: Number) -> Number:
    root = plain = x.rough("cbrt")
    for _ in range(2):
        root = root + (x / (root * root) - root) / 3
    return root.or_else(plain)


def _round_to_even(x: Number) -> Number:
    up = _nearest(x)
    return up.unless((up - x).test("eq", 0.5), _nearest(x * 0.5) * 2)


def _cosine_of_sine(x: Number) -> Number:
    return x.apply("one_minus_square").apply("sqrt")


# Those whose names are no primitive's are here so that their code is written once.
FUNCTIONS: dict[str, Callable[..., Number]] = {
    "acos": lambda x: _cosine_of_sine(x).apply("atan2", x),
    "acosh": _acosh,
    "asin": lambda x: x.apply("atan2", _cosine_of_sine(x)),
    "asinh": _asinh,
    "atan": lambda x: x.apply("atan2", 1),
    "atan2": _atan2,
    "atanh": _atanh,
    "cbrt": _cbrt,
    "ceil": lambda x: -(-x).apply("floor"),
    "cos": lambda x: x.apply("turned_sine", 1),
    "cosh": _cosh,
    "exp": _exp,
    "exp2": lambda x: (x * _exactly("ln2")).apply("exp"),
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "log2": lambda x: x.apply("log") / _exactly("ln2"),
    "pow": _pow,
    "reduced_expm1": _reduced_expm1,
    "reduced_log1p": _reduced_log1p,
    "rem": lambda x, y: (x - y * (x / y).apply("trunc")).unless(abs(x).test("lt", abs(y)), x),
    "round": lambda x: _nearest(abs(x)).signed_as(x),
    "round_to_even": _round_to_even,
    "sin": lambda x: x.apply("turned_sine", 0),
    "sinh": _sinh,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "tanh": _tanh,
    "trunc": lambda x: abs(x).apply("floor").signed_as(x),
    "turned_sine": _turned_sine,
}
