"""LLVM code for double-double numbers, each the unevaluated sum of two float64s.

The sums and products keep what rounding loses, by Knuth's two-sum and by a fused multiply-add.
Their instructions carry no flag that would let LLVM fuse or reorder them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import elementary
from .arithmetic import Arithmetic
from .ir import NotNativeError, type_of

Halves = Sequence[str]  # The high parts and the low parts, as vectors of float64.

_BOOL = np.dtype(bool)
# The operations that `Arithmetic` makes of others, and so need no form of their own.
_COMPOSED = frozenset(
    """clamp integer_pow is_finite logistic max min one_minus_square polynomial rsqrt sign
    square""".split()
)


def no_double_double_form(op: str) -> NotNativeError:
    return NotNativeError(f"`{op}` has no form in double-double", op)


class _Parts(Arithmetic):
    """Arithmetic on pairs. It is used while the builder takes float64 for what it is."""

    def _two_sum(self, a: str, b: str) -> Halves:
        total = self.instruction("fadd", a, b)
        from_b = self.instruction("fsub", total, a)
        lost = self.instruction("fsub", a, self.instruction("fsub", total, from_b))
        return total, self.instruction("fadd", lost, self.instruction("fsub", b, from_b))

    def _normal(self, large: str, small: str) -> Halves:
        total = self.instruction("fadd", large, small)
        return total, self.instruction("fsub", small, self.instruction("fsub", total, large))

    def _unless_special(self, plain: str, pair: Halves) -> Halves:
        """An infinity would make NaN of the parts, and a zero would lose its sign."""
        zero = self.number(0)
        vanishes = self.logic("and", self("eq", plain, zero), self("eq", pair[0], zero))
        special = self.logic("or", vanishes, self.instruction("fcmp uno", *pair))
        return self.select(special, plain, pair[0]), self.select(special, zero, pair[1])

    def add(self, a: Halves, b: Halves) -> Halves:
        (high, lost), (low, rest) = self._two_sum(a[0], b[0]), self._two_sum(a[1], b[1])
        total, lost = self._normal(high, self.instruction("fadd", lost, low))
        return self._unless_special(high, self._normal(total, self.instruction("fadd", lost, rest)))

    def sub(self, a: Halves, b: Halves) -> Halves:
        return self.add(a, self.neg(b))

    def mul(self, a: Halves, b: Halves) -> Halves:
        high = self.instruction("fmul", a[0], b[0])
        lost = self("fma", a[0], b[0], self.instruction("fneg", high))
        low = self("fma", a[0], b[1], self("fma", a[1], b[0], lost))
        return self._unless_special(high, self._normal(high, low))

    def add_products(self, total: Halves, *factors: Halves) -> Halves:
        """The low part only gathers what is lost, so the result is not yet normal."""
        high, low = total
        for a, b in zip(factors[::2], factors[1::2], strict=True):
            product = self.instruction("fmul", a[0], b[0])
            rest = self("fma", a[0], b[0], self.instruction("fneg", product))
            rest = self("fma", a[0], b[1], self("fma", a[1], b[0], rest))
            high, lost = self._two_sum(high, product)
            low = self.instruction("fadd", low, self.instruction("fadd", lost, rest))
        return high, low

    def normalised(self, a: Halves) -> Halves:
        return self._unless_special(a[0], self._two_sum(*a))

    def div(self, a: Halves, b: Halves) -> Halves:
        first = self.instruction("fdiv", a[0], b[0])
        rest = self.sub(a, self.mul(b, (first, self.number(0))))
        return self._unless_special(
            first, self._normal(first, self.instruction("fdiv", rest[0], b[0]))
        )

    def sqrt(self, a: Halves) -> Halves:
        root = self("sqrt", a[0])
        rest = self.instruction(
            "fadd", self("fma", self.instruction("fneg", root), root, a[0]), a[1]
        )
        step = self.instruction("fdiv", rest, self.instruction("fadd", root, root))
        return self._unless_special(root, self._normal(root, step))

    def floor(self, a: Halves) -> Halves:
        whole = self("floor", a[0])
        low = self.select(self("eq", whole, a[0]), self("floor", a[1]), self.number(0))
        return self._unless_special(whole, self._normal(whole, low))

    def neg(self, a: Halves) -> Halves:
        return [self.instruction("fneg", x) for x in a]

    def abs(self, a: Halves) -> Halves:
        return self("abs", a[0]), self.select(
            self("lt", a[0], self.number(0)), self.neg(a)[1], a[1]
        )

    def compare(self, op: str, a: Halves, b: Halves) -> str:
        by_high, by_low = (self(op, x, y) for x, y in zip(a, b, strict=True))
        return Arithmetic(self.builder, _BOOL, self.width).select(
            self("eq", a[0], b[0]), by_low, by_high
        )


class DoubleDoubleArithmetic(Arithmetic):
    """All but the shortest operations are LLVM functions, which keeps the code short."""

    def _on_parts(self, function: Callable[..., Any], *args: str) -> Any:
        builder, width = self.builder, self.width
        with builder.having(double_double=False):

            def part(x: str, which: int) -> str:
                if width == 1:
                    return builder.extract(x, self.dtype, 2, which)
                return builder.shuffle(
                    x, "poison", self.dtype, 2 * width, range(which, 2 * width, 2)
                )

            return function(
                _Parts(builder, self.dtype, width), *([part(x, 0), part(x, 1)] for x in args)
            )

    def _paired(self, op: str, *args: str) -> str:
        return self.widened(*self._on_parts(getattr(_Parts, op), *args))

    def function(self, name: str, body: Callable[..., str], *args: str) -> str:
        """Call `body`, which is written once for each name and width."""
        builder, symbol = self.builder, f"@wide_{name}_{self.width}"
        if symbol not in builder.functions:
            builder.functions[symbol], given = symbol, [builder.name() for _ in args]
            signature = ", ".join(f"{self.kind} {x}" for x in given)
            with builder.function(f"internal {self.kind} {symbol}({signature})"):
                builder.do(f"ret {self.kind} {body(*given)}")
        return builder.emit(
            f"call {self.kind} {symbol}({', '.join(f'{self.kind} {x}' for x in args)})"
        )

    def accumulate(self, total: str, factors: Sequence[Sequence[str]]) -> str:
        return self._paired("add_products", total, *(x for pair in factors for x in pair))

    def settled(self, total: str) -> str:
        return self._paired("normalised", total)

    def rough(self, op: str, *args: str) -> str:
        """A float64 operation on the high parts."""
        return self.widened(
            self._on_parts(lambda plain, *xs: plain(op, *(x[0] for x in xs)), *args)
        )

    def part(self, x: str, which: int) -> str:
        return self.widened(self._on_parts(lambda _, pair: pair[which], x))

    def select(self, test: str, a: str, b: str) -> str:
        if self.width == 1:
            return super().select(test, a, b)
        both = self.builder.shuffle(
            test, "poison", _BOOL, self.width, [i // 2 for i in range(2 * self.width)]
        )
        return self.builder.emit(
            f"select {type_of(_BOOL, 2 * self.width)} {both}, {self.kind} {a}, {self.kind} {b}"
        )

    def cast(self, x: str, dtype: np.dtype) -> str:
        if dtype == self.dtype:
            return x
        if dtype.kind == "f":
            raise NotNativeError(f"it rounds a value to {dtype}", "convert_element_type")
        whole = x if dtype.kind == "b" else self("trunc", x)
        return self._on_parts(lambda plain, pair: plain.cast(pair[0], dtype), whole)

    def reinterpret(self, x: str, dtype: np.dtype) -> str:
        return self._on_parts(lambda plain, pair: plain.reinterpret(pair[0], dtype), x)

    def __call__(self, op: str, *args: str, **params: Any) -> str:
        if op in ("eq", "ge", "gt", "le", "lt", "ne"):
            return self._on_parts(lambda plain, a, b: plain.compare(op, a, b), *args)
        if op in ("abs", "neg"):
            return self._paired(op, *args)
        if op in ("add", "div", "floor", "mul", "sqrt", "sub"):
            return self.function(op, lambda *xs: self._paired(op, *xs), *args)
        if op in ("fma", "fmuladd"):
            return self("add", self("mul", *args[:2]), args[2])
        if op in _COMPOSED:
            return super().__call__(op, *args, **params)
        if op == "round":
            op = "round_to_even" if params["rounding_method"] else op
        if op not in elementary.FUNCTIONS:
            raise no_double_double_form(op)
        scalar, builder = DoubleDoubleArithmetic(self.builder, self.dtype, 1), self.builder

        def body(*xs: str) -> str:
            return elementary.FUNCTIONS[op](*(elementary.Number(scalar, x) for x in xs)).name

        lanes = (
            [builder.extract(x, self.dtype, self.width, i) for x in args] for i in range(self.width)
        )
        return builder.pack(
            [scalar.function(op, body, *xs) for xs in lanes], self.dtype, self.width
        )
