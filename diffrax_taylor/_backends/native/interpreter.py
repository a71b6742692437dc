"""Runs a code list from its tables, so that the machine code does not grow with the field.

Each instruction fills one row of a workspace. A row is a SIMD vector, which holds either the
coefficients of one series or the values at several points.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive

from ..._compiler.codegen.arrays import BOOL, INT64, Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.llvm.arithmetic import Arithmetic
from ..._compiler.llvm.ir import Index
from ..._graph.listing.codelist import HEAD
from ..._graph.listing.schedule import Schedule
from ..._graph.lowering.recurrences import HUGE
from ..._jaxpr.primitives import COMPARISONS

_OPERANDS = {"chain": 3, "circle": 3, "hyperbola": 3, "select": 3, "finite": 1}
_OF_TWO_HEADS = COMPARISONS | {"and", "max", "min", "or", "pow", "rem"}
_ON_FLAGS = {"and": "min", "or": "max"}  # A flag is the number 0 or 1.

_interpret_p = Primitive("interpret")
_interpret_p.multiple_results = True


@_interpret_p.def_abstract_eval
def _types(pool: Any, *_: Any, schedule: Schedule, count: int) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray((count, len(rows)), pool.dtype) for rows in schedule.outputs]


def interpret(schedule: Schedule, constants: Array, operands: Sequence[Array]) -> list[Array]:
    """The list's results, with a row for each order or each point, as its second operand has.

    An operand with a single axis is the same at every point, or is a series with a head alone. Only
    this package's compiler can run what this traces.
    """
    pool = jnp.concatenate([schedule.known.astype(constants.dtype), constants])
    return _interpret_p.bind(pool, *operands, schedule=schedule, count=len(operands[1]))


def _arity(op: str) -> int:
    if op.startswith(HEAD):
        return 1 + (op.removeprefix(HEAD) in _OF_TWO_HEADS)
    return _OPERANDS.get(op, 2)


class _Rows:
    """The code of each instruction. An operand is the address of its row, and a result a vector."""

    def __init__(self, compiler: Compiler, dtype: np.dtype, width: int, of_series: bool) -> None:
        self.builder, self.dtype, self.width = compiler.builder, dtype, width
        self.of_series = of_series
        self.vector = Arithmetic(self.builder, dtype, width)
        self.scalar = Arithmetic(self.builder, dtype, 1)
        # A head is one number of a series, or a whole row of points.
        self.heads = self.scalar if of_series else self.vector

    def whole(self, row: str) -> str:
        return self.builder.load(row, self.dtype, self.width)

    def term(self, row: str, k: int) -> str:
        return self.builder.load(self.builder.offset(row, self.dtype, k), self.dtype, 1)

    def head(self, row: str) -> str:
        return self.term(row, 0) if self.of_series else self.whole(row)

    def packed(self, terms: Sequence[str]) -> str:
        return self.builder.pack(terms, self.dtype, self.width)

    def spread(self, number: str) -> str:
        return self.builder.splat(number, self.dtype, self.width)

    def constant(self, number: str) -> str:
        return self.packed([number]) if self.of_series else self.spread(number)

    def _with_head(self, series: str, head: str) -> str:
        return self.builder.emit(
            f"insertelement {self.vector.kind} {series}, {self.scalar.kind} {head}, i32 0"
        )

    def _finite(self, x: str) -> str:
        return self.vector.select(self.vector("is_finite", x), x, self.vector.number(0))

    def _of_heads(self, function: str, rows: Sequence[str]) -> str:
        math, heads = self.heads, list(map(self.head, rows))
        if function == "copy":
            value = heads[0]
        elif function in ("rint", "round"):
            value = math.intrinsic(function, *heads)
        else:
            value = math(_ON_FLAGS.get(function, function), *heads)
        if function in COMPARISONS or function == "is_finite":
            value = math.select(value, math.number(1), math.number(0))
        return self.packed([value]) if self.of_series else value

    def _product(self, a: str, b: str) -> str:
        """Each coefficient of a times a shifted copy of b, one SIMD register at a time."""
        builder, dtype, width = self.builder, self.dtype, self.width
        size = min(builder.vector_bytes // dtype.itemsize, width)
        math, right = Arithmetic(builder, dtype, size), self.whole(b)
        left = [builder.splat(self.term(a, j), dtype, size) for j in range(width)]

        @functools.cache
        def shifted(first: int) -> str:
            picks = [k if k >= 0 else width for k in range(first, first + size)]
            return builder.shuffle(right, "zeroinitializer", dtype, width, picks)

        parts = []
        for first in range(0, width, size):
            total = math("mul", left[0], shifted(first))
            for j in range(1, first + size):
                total = math("fmuladd", left[j], shifted(first - j), total)
            parts.append(total)
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [builder.shuffle(x, y, dtype, size, range(2 * size)) for x, y in pairs]
            size *= 2
        # The zeros that were shifted in would carry an overflow of a later order into the head.
        return self._with_head(parts[0], self.scalar("mul", self.term(a, 0), self.term(b, 0)))

    def _convolved(self, a: Sequence[str], b: Sequence[str], k: int, first: int) -> str:
        """Σ aⱼ·bₖ₋ⱼ for j from `first` to k. The newest term of b comes last."""
        total = self.scalar("mul", a[k], b[0])
        for j in range(k - 1, first - 1, -1):
            total = self.scalar("fmuladd", a[j], b[k - j], total)
        return total

    def _terms(self, row: str) -> list[str]:
        return [self.term(row, k) for k in range(self.width)]

    def _quotient(self, a: str, b: str) -> list[str]:
        math, divisor = self.scalar, self._terms(b)
        inverse = math("div", math.number(1), divisor[0])
        w = [math("div", self.term(a, 0), divisor[0])]
        for k in range(1, self.width):
            rest = math("sub", self.term(a, k), self._convolved(divisor, w, k, 1))
            w.append(math("mul", rest, inverse))
        return w

    def _integrated(self, op: str, rows: Sequence[str]) -> list[str]:
        """The series w with θw = u·θx, where the instruction says what u is."""
        math = self.scalar
        rate = [math("mul", x, math.number(k)) for k, x in enumerate(self._terms(rows[-1]))]

        def next_term(slope: Sequence[str], k: int, sign: int = 1) -> str:
            return math("mul", self._convolved(rate, slope, k, 1), math.number(sign / k))

        w = [self.term(rows[0], 0)]
        u = w if op == "exp" else self._terms(rows[1]) if op == "chain" else [self.term(rows[1], 0)]
        for k in range(1, self.width):
            w.append(next_term(u, k))
            if op in ("circle", "hyperbola"):
                u.append(next_term(w, k, -1 if op == "circle" else 1))
        return w

    def _saturated(self, terms: Sequence[str], operand: str, slope: str | None) -> str:
        """A finite function of an operand that overflows, as 1/(1 + exp(x)), is flat there.

        So is one with an infinite `slope`, as arcsin where rounding holds its operand at 1.
        """
        math, series = self.scalar, self.packed(terms)

        def flat() -> list[str]:
            small = math("lt", math("abs", terms[0]), math.number(HUGE))
            mask = self.builder.splat(small, BOOL, self.width)
            return [self.vector.select(mask, self._finite(series), series)]

        huge = math("gt", math("abs", self.term(operand, 0)), math.number(HUGE))
        if slope is not None:
            is_steep = math("eq", math("abs", self.term(slope, 0)), math.number(np.inf))
            huge = self.builder.emit(f"or i1 {huge}, {is_steep}")
        return self.builder.branch(huge, [self.vector.kind], flat, lambda: [series])[0]

    def result(self, op: str, rows: Sequence[str]) -> str:
        math = self.vector
        if op.startswith(HEAD):
            return self._of_heads(op.removeprefix(HEAD), rows)
        if op == "finite":
            return self._finite(self.whole(rows[0]))
        if op == "select":
            test = self.heads("ne", self.head(rows[0]), self.heads.number(0))
            if not self.of_series:
                return math.select(test, *map(self.whole, rows[1:]))
            return self.whole(self.builder.emit(f"select i1 {test}, ptr {rows[1]}, ptr {rows[2]}"))
        if not self.of_series:
            return math("div" if op == "div" else "mul", *map(self.whole, rows))
        if op == "scale":
            return math("mul", self.spread(self.term(rows[0], 0)), self.whole(rows[1]))
        if op == "anchor":
            return self._with_head(self.whole(rows[1]), self.term(rows[0], 0))
        if op == "mul":
            return self._product(*rows)
        terms = self._quotient(*rows) if op == "div" else self._integrated(op, rows)
        return self._saturated(terms, rows[-1], rows[1] if op == "chain" else None)


class _Run:
    """One run of a schedule. In a kernel for several trajectories, it is for one of their lanes."""

    def __init__(self, compiler: Compiler, eqn: JaxprEqn, pool: Value, lane: Index) -> None:
        self.compiler, self.builder, self.lane = compiler, compiler.builder, lane
        self.schedule: Schedule = eqn.params["schedule"]
        self.count: int = eqn.params["count"]
        self.pool, self.dtype = pool, pool.dtype
        self.width = 1 << (self.count - 1).bit_length()
        self.rows = _Rows(compiler, self.dtype, self.width, self.schedule.of_series)
        with self.builder.having(lanes=1):
            self.workspace = self.builder.allocate(self.schedule.rows * self.width, self.dtype)

    def _element(self, x: Value, place: Index) -> str:
        start = self.builder.element(self.compiler.memory(x), self.dtype, place)
        return self.builder.offset(start, self.dtype, self.lane)

    def _number(self, x: Value, place: Index) -> str:
        return self.builder.load(self._element(x, place), self.dtype, 1)

    def _row(self, number: Index) -> str:
        start = self.builder.index("mul", number, self.width)
        return self.builder.offset(self.workspace, self.dtype, start)

    def _store(self, value: str, row: Index) -> None:
        self.builder.store(value, self._row(row), self.dtype, self.width)

    def load(self, x: Value, elements: np.ndarray, first: int) -> None:
        builder, element = self.builder, self.compiler.lookup(elements)

        def one(i: str) -> None:
            place = element(i)
            if len(x.shape) < 2:
                value = self.rows.constant(self._number(x, place))
            else:
                starts = [min(k, self.count - 1) * x.shape[1] for k in range(self.width)]
                places = [builder.index("add", place, start) for start in starts]
                value = self.rows.packed([self._number(x, k) for k in places])
            self._store(value, builder.index("add", first, i))

        builder.loop(0, len(elements), one)

    def save(self, target: Value, rows: np.ndarray) -> None:
        builder, row = self.builder, self.compiler.lookup(rows)

        def one(i: str) -> None:
            source = self._row(row(i))
            for k in range(self.count):
                place = self._element(target, builder.index("add", i, k * len(rows)))
                builder.store(self.rows.term(source, k), place, self.dtype, 1)

        builder.loop(0, len(rows), one)

    def _sum(self, word: Callable[[Index], str], place: str) -> tuple[str, Index]:
        """Each term is rounded before it is added, with no fused multiply-add.

        A flux then leaves one equation as the same number that enters another. Otherwise the
        rounding errors of a fast equilibrium would leak into the slow quantity that it conserves.
        """
        builder, rows = self.builder, self.rows
        first = builder.index("add", place, 2)
        end = builder.index("add", first, builder.index("mul", word(place), 2))

        def term(i: str, total: str) -> list[str]:
            weight = rows.spread(self._number(self.pool, word(i)))
            operand = rows.whole(self._row(word(builder.index("add", i, 1))))
            return [rows.vector("add", total, rows.vector.instruction("fmul", weight, operand))]

        offset = rows.constant(self._number(self.pool, word(builder.index("add", place, 1))))
        return builder.loop(first, end, term, [(rows.vector.kind, offset)], step=2)[0], end

    def _dot(self, word: Callable[[Index], str], place: str) -> tuple[str, Index]:
        builder, math = self.builder, self.rows.vector
        first = builder.index("add", place, 1)
        end = builder.index("add", first, builder.index("mul", word(place), 2))

        def term(i: str, total: str) -> list[str]:
            pair = (self.rows.whole(self._row(word(builder.index("add", i, k)))) for k in (0, 1))
            return [math("fmuladd", *pair, total)]

        return builder.loop(first, end, term, [(math.kind, math.number(0))], step=2)[0], end

    def _stage(self, op: str, first: str, end: Index, start: str) -> list[str]:
        """Fill a range of rows from this place in the stream, and give the place after them."""
        builder, word = self.builder, self.compiler.lookup(self.schedule.stream)

        def one(row: str, place: str) -> list[str]:
            if op in ("sum", "dot"):
                value, following = (self._sum if op == "sum" else self._dot)(word, place)
            else:
                places = [builder.index("add", place, i) for i in range(_arity(op))]
                value = self.rows.result(op, [self._row(word(i)) for i in places])
                following = builder.index("add", place, len(places))
            self._store(value, row)
            return [str(following)]

        return builder.loop(first, end, one, [("i64", start)])

    def stages(self, first_row: int) -> None:
        builder, schedule = self.builder, self.schedule
        kind, length = map(self.compiler.lookup, schedule.stages.T)
        whole = self.compiler.math(INT64, 1)

        def one(i: str, row: str, place: str) -> list[str]:
            end, number = builder.index("add", row, length(i)), kind(i)

            def among(low: int, high: int) -> Sequence[str]:
                if high - low == 1:
                    return self._stage(schedule.ops[low], row, end, place)
                middle = (low + high) // 2
                halves = (functools.partial(among, *x) for x in ((low, middle), (middle, high)))
                return builder.branch(whole("lt", number, str(middle)), ["i64"], *halves)

            return [str(end), *among(0, len(schedule.ops))]

        if schedule.ops:
            builder.loop(0, len(schedule.stages), one, [("i64", str(first_row)), ("i64", "0")])


def _emit(compiler: Compiler, eqn: JaxprEqn, args: Sequence[Value]) -> list[Value]:
    schedule: Schedule = eqn.params["schedule"]

    def define(given: list[Value], results: list[Value]) -> None:
        pool, *operands = given

        def one(lane: Index) -> None:
            run, row = _Run(compiler, eqn, pool, lane), 0
            for operand, elements in schedule.loads.items():
                run.load(operands[operand], elements, row)
                row += len(elements)
            run.stages(row)
            for target, rows in zip(results, schedule.outputs, strict=True):
                run.save(target, rows)

        if compiler.lanes == 1:
            one(0)
        else:
            compiler.builder.loop(0, compiler.lanes, one)

    key = schedule, *(x.shape for x in args)
    return compiler.call_function(key, define, args, eqn)


EMITTERS[_interpret_p] = _emit
