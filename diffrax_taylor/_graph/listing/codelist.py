"""A code list is a straight run of scalar instructions, each of which gives one truncated series.

Along a known polynomial every coefficient of an operand is at hand before its instruction runs. So
this is plain Taylor-mode differentiation (Griewank and Walther, chapter 13). Here a series' *head*
is its value at order 0, and θ multiplies coefficient k by k.

| Instruction | Operands | Gives |
|---|---|---|
| `input` | | An element of an operand of the whole list. |
| `sum` | any | Its first weight, plus each operand times one of the others. |
| `dot` | a, b, c, d, … | a·b + c·d + …, in a list that finds heads alone. |
| `mul`, `div` | a, b | a·b and a/b. |
| `scale` | a, b | b times the head of a. |
| `select` | c, a, b | a if the head of c is not zero, and else b. |
| `anchor` | h, a | a with the head of h. |
| `exp` | h, x | w with the head of h, and θw = w·θx. |
| `chain` | h, s, x | w with the head of h, and θw = s·θx. |
| `circle`, `hyperbola` | h, g, x | w with θw = u·θx and θu = ∓w·θx. h and g are their heads. |
| `finite` | a | a with zeros for the coefficients that are not finite. |
| `stop` | a | a, which has no derivative in a parameter. |
| `head:f` | any | The constant that the elementwise function f gives for the operands' heads. |
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

HEAD = "head:"
FREEZE = HEAD + "copy"
_MAX_INSTRUCTIONS = 400_000  # Their series would no longer fit any cache.
# These give a finite result if their operands are finite, short of an overflow.
_HARMLESS = frozenset("input mul scale select stop sum".split())

# An instruction by its number, or a constant by the complement of its place in the pool.
Ref = int


class UnlistedError(Exception):
    """The field, or a derivative of it, has no code list. Its recurrence serves instead."""


class Instruction(NamedTuple):
    op: str
    args: tuple[Ref, ...]  # All of them are instructions,
    weights: tuple[Ref, ...] = ()  # and all of these are constants.


class Input(NamedTuple):
    operand: int
    element: int


class CodeList:
    """Builds instructions. Asking twice for the same one gives the same number."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.inputs: dict[Ref, Input] = {}
        # A known constant is a float. One that is given at run time is its place among those.
        self.pool: list[float | int] = []
        self.frozen: set[Ref] = set()  # The instructions that have nothing past their heads.
        self.risky: set[Ref] = set()  # Those that may be infinite or NaN for finite inputs.
        self._found: dict[object, Ref] = {}
        self.zero, self.one, self.minus_one = map(self.known, (0.0, 1.0, -1.0))

    def copy(self) -> "CodeList":
        new = copy.copy(self)
        vars(new).update({name: copy.copy(x) for name, x in vars(self).items()})
        return new

    def _constant(self, entry: float | int) -> Ref:
        key = repr(entry)  # This tells 1 from 1.0, and NaN equals itself.
        if key not in self._found:
            self._found[key] = ~len(self.pool)
            self.pool.append(entry)
        return self._found[key]

    def known(self, value: float) -> Ref:
        return self._constant(float(value) + 0.0)

    def given(self, place: int) -> Ref:
        return self._constant(int(place))

    def value(self, x: Ref) -> float | None:
        """That of a known constant."""
        entry = self.pool[~x] if x < 0 else None
        return entry if isinstance(entry, float) else None

    def is_frozen(self, x: Ref) -> bool:
        return x < 0 or x in self.frozen

    def input(self, operand: int, element: int, frozen: bool = False) -> Ref:
        number = len(self.instructions)
        self.instructions.append(Instruction("input", ()))
        self.inputs[number] = Input(operand, element)
        if frozen:
            self.frozen.add(number)
        return number

    def _add(self, instruction: Instruction) -> Ref:
        number = self._found.setdefault(instruction, len(self.instructions))
        if number == len(self.instructions):
            if number > _MAX_INSTRUCTIONS:
                raise UnlistedError
            op, args, _ = instruction
            self.instructions.append(instruction)
            if op.startswith(HEAD) or self.frozen.issuperset(args):
                self.frozen.add(number)
            if op != "finite" and (op not in _HARMLESS or not self.risky.isdisjoint(args)):
                self.risky.add(number)
        return number

    def series(self, x: Ref) -> Ref:
        """An instruction that gives x, which may be a constant."""
        return x if x >= 0 else self._add(Instruction("sum", (), (x,)))

    def apply(self, op: str, *args: Ref) -> Ref:
        return self._add(Instruction(op, tuple(map(self.series, args))))

    def head(self, function: str, *args: Ref) -> Ref:
        """Such an instruction reads heads alone, so its operands need not be frozen first."""
        plain = (self._unfrozen(x) for x in args)
        return self.apply(HEAD + function, *plain)

    def _unfrozen(self, x: Ref) -> Ref:
        is_copy = x >= 0 and self.instructions[x].op == FREEZE
        return self.instructions[x].args[0] if is_copy else x

    def freeze(self, x: Ref) -> Ref:
        return x if self.is_frozen(x) else self.head("copy", x)

    def total(self, terms: Sequence[Ref]) -> Ref:
        """Their sum, which is added from left to right. One constant among them comes first."""
        terms = [x for x in terms if x != self.zero]
        if len(terms) < 2:
            return terms[0] if terms else self.zero
        values = list(map(self.value, terms))
        if None not in values:
            return self.known(sum(x for x in values if x is not None))
        offset = self.zero
        if constants := [x for x in terms if x < 0]:
            terms.remove(offset := constants[0])
        args = tuple(map(self.series, terms))
        return self._add(Instruction("sum", args, (offset, *[self.one] * len(args))))

    def add(self, a: Ref, b: Ref) -> Ref:
        return self.total([a, b])

    def neg(self, a: Ref) -> Ref:
        return self.mul(self.minus_one, a)

    def mul(self, a: Ref, b: Ref) -> Ref:
        a, b = (a, b) if a < b else (b, a)
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return b if a == self.one else a
        if b < 0:
            first, second = self.value(a), self.value(b)
            if first is not None and second is not None:
                return self.known(first * second)
        if a < 0:
            return self._add(Instruction("sum", (self.series(b),), (self.zero, a)))
        if a in self.frozen or b in self.frozen:
            return self.apply("scale", *((a, b) if a in self.frozen else (b, a)))
        return self.apply("mul", a, b)

    def dot(self, pairs: Sequence[tuple[Ref, Ref]]) -> Ref:
        """The sum of their products, in any order."""
        varying = [pair for pair in pairs if min(pair) >= 0]
        if len(varying) < 2:
            return self.total([self.mul(*pair) for pair in pairs])
        others = [self.mul(*pair) for pair in pairs if min(pair) < 0]
        return self.total([self.apply("dot", *(x for pair in varying for x in pair)), *others])

    def div(self, a: Ref, b: Ref) -> Ref:
        if a < 0 and a != self.one and self.value(a) not in (0.0, math.inf):
            return self.mul(a, self.div(self.one, b))  # Many constants may share one reciprocal.
        return self.apply("div", a, b)

    def denominator(self, x: Ref) -> Ref | None:
        """That of what `div` has given."""
        op, args, _ = self.instructions[x] if x >= 0 else Instruction("constant", ())
        if op == "sum" and len(args) == 1:
            return self.denominator(args[0])
        return args[1] if op == "div" else None

    def select(self, condition: Ref, a: Ref, b: Ref) -> Ref:
        if (known := self.value(condition)) is not None:
            return a if known else b
        return a if a == b else self.apply("select", condition, a, b)

    def finite(self, x: Ref) -> Ref:
        return self.apply("finite", x) if x in self.risky else x
