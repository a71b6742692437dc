"""LLVM code for the inner sums of a recurrence.

In a kernel for one trajectory, different scalar sums sit side by side in a vector. In a kernel
for several, the trajectories do.
"""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._compiler.codegen.arrays import INT64, Value
from ..._compiler.codegen.compiler import Compiler
from ..._compiler.llvm.ir import Index, Slot
from ..._graph.lowering.linearised import Recurrence
from ..engine import Orders

_SUMS_AT_ONCE = 12  # Accumulators in one loop: enough to hide latency, few enough for registers.
# With up to so many scalar sums, an order spends its time waiting for the one before. Their two
# newest terms are then formed from registers, so that nothing waits for a history to be written.
_FEW_SUMS = 12
_LONG_ROW = 256  # Elements, from which a history no longer fits the fastest cache.


class _Bundle(NamedTuple):
    """Scalar sums that share a vector, and the two tables of their operands' histories."""

    members: list[int]
    width: int
    left: Value
    right: Value


class Sums:
    """Keeps the histories of a program's rows and forms its inner sums."""

    def __init__(self, compiler: Compiler, program: Recurrence | Orders, rows: int) -> None:
        self.compiler, self.builder, self.program = compiler, compiler.builder, program
        self.rows = rows + 1
        self.histories: dict[Any, tuple[Value, Sequence[int]]] = {}
        self.bundles: list[_Bundle] = []
        self.arrays: dict[int, tuple[Value, Value]] = {}  # The histories of each other sum.
        self.totals = {
            i: compiler.fresh(s.type.shape, s.type.dtype)
            for i, s in enumerate(program.sums)
            if s.running
        }
        self.partials: dict[int, Value] = {}  # What one order of a long sum leaves for the next.
        scalars = collections.defaultdict(list)
        for i, s in enumerate(program.sums):
            if s.product is None and s.type.shape == ():
                scalars[s.type.dtype].append(i)
            else:
                left = self._history([s.left], () if s.repeats else program.rows[s.left].shape)
                self.arrays[i] = left, self._history([s.right], program.rows[s.right].shape)
                plain = s.product is None and not s.running and left is not self.arrays[i][1]
                if plain and s.type.size >= _LONG_ROW:
                    self.partials[i] = compiler.fresh(s.type.shape, s.type.dtype)
        for dtype, members in scalars.items():
            members.sort(key=lambda i: program.sums[i].left != program.sums[i].right)
            size = self.builder.width(dtype) if compiler.lanes == 1 else 1
            for start in range(0, len(members), size):
                self._bundle(members[start : start + size])
        self.newest: dict[int, Value] = {}  # The last order of each row, where the sums are few.
        if (
            len(program.sums) <= _FEW_SUMS
            and compiler.lanes == 1
            and not self.builder.double_double
        ):
            for s in (program.sums[i] for bundle in self.bundles for i in bundle.members):
                self.newest |= {row: self._register(s.type.dtype) for row in (s.left, s.right)}

    def _register(self, dtype: np.dtype) -> Value:
        """A scalar that starts at zero. LLVM keeps so small a piece of the stack in a register."""
        x = Value((), dtype, pointer=self.builder.stack(self.builder.size_of(dtype)))
        self.compiler.write(x, self.compiler.known(0, dtype))
        return x

    def _history(self, rows: Sequence[int], shape: tuple[int, ...]) -> Value:
        if (*rows, shape) not in self.histories:
            table = self.compiler.fresh((self.rows, *shape), self.program.rows[rows[0]].dtype)
            self.compiler.write(
                self._row(table, 0), self.compiler.known(np.zeros(shape), table.dtype)
            )
            self.histories[*rows, shape] = (table, rows)
        return self.histories[*rows, shape][0]

    def _bundle(self, members: list[int]) -> None:
        count = 1 << (len(members) - 1).bit_length()
        sums = [self.program.sums[i] for i in members]
        shape = (count,) if count > 1 else ()
        tables = [
            self._history(rows, shape)
            for rows in zip(*((s.left, s.right) for s in sums), strict=True)
        ]
        self.bundles.append(_Bundle(members, count * self.compiler.lanes, *tables))

    def _row(self, table: Value, k: Index) -> Value:
        return self.compiler.view(table, k, table.shape[1:], table.size // self.rows)

    def _read(self, table: Value, k: Index, at: Index, width: int) -> str:
        """A vector of row k. A row of one number stands for any array of that number."""
        row = self._row(table, k)
        return self.compiler.read(row if row.shape else self.compiler.in_registers(row), at, width)

    def places(self, k: Index) -> list[tuple[Value, Slot]]:
        """Where each history's row k goes."""
        rows = [self._row(table, k) for table, _ in self.histories.values()]
        return [(row, self.builder.slot(self.compiler.memory(row))) for row in rows]

    def record(self, places: Sequence[tuple[Value, Slot]], values: Sequence[Value]) -> None:
        for (target, slot), (table, rows) in zip(places, self.histories.values(), strict=True):
            if len(rows) == 1 and target.size == values[rows[0]].size:
                self.compiler.deliver(target, slot, values[rows[0]])
            else:
                items = [self.compiler.item(values[row], 0) for row in rows]
                packed = self.builder.pack(items, table.dtype, target.size)
                width = target.size * self.compiler.lanes
                self.builder.store(packed, self.compiler.memory(target), table.dtype, width)
        for row, register in self.newest.items():
            self.compiler.put(register, 0, self.compiler.item(values[row], 0))

    def form(self, k: str) -> list[Value]:
        sums = {i: self._array_sum(i, k) for i in self.arrays}
        for start in range(0, len(self.bundles), _SUMS_AT_ONCE):
            bundles = self.bundles[start : start + _SUMS_AT_ONCE]
            pairs = [(b.left, b.right, b.width) for b in bundles]
            totals = self._convolve(pairs, k, 0, lowest=2 if self.newest else 1)
            for bundle, total in zip(bundles, totals, strict=True):
                dtype = bundle.left.dtype
                for lane, i in enumerate(bundle.members):
                    alone = self.compiler.lanes > 1
                    item = (
                        total if alone else self.builder.extract(total, dtype, bundle.width, lane)
                    )
                    if self.newest:
                        item = self._with_newest(item, bundle, lane, k)
                    sums[i] = Value((), dtype, [item])
        return [sums[i] for i in range(len(sums))]

    def _with_newest(self, total: str, bundle: _Bundle, lane: int, k: str) -> str:
        """Add left₁·rightₖ₋₁ and leftₖ₋₁·right₁. Row 0 stands in for a term that is not due."""
        builder, compiler, s = self.builder, self.compiler, self.program.sums[bundle.members[lane]]
        math = compiler.math(s.type.dtype)

        def first(table: Value, after: int) -> str:
            due = builder.emit(f"icmp sgt i64 {k}, {after}")
            return compiler.item(self._row(table, builder.emit(f"zext i1 {due} to i64")), lane)

        left, right = (compiler.item(self.newest[row], 0) for row in (s.left, s.right))
        a, b = first(bundle.left, 1), first(bundle.right, 2)
        if s.left == s.right:
            return math("fmuladd", math("add", a, b), left, total)
        return math("fmuladd", a, right, math("fmuladd", left, b, total))

    def _convolve(
        self, pairs: Sequence[tuple[Value, Value, int]], k: str, at: Index, lowest: int = 1
    ) -> list[str]:
        """Σ leftⱼ·rightₖ₋ⱼ for each (left, right, width), on the vector at an offset in the rows.

        No term has an order under the `lowest`. They go in mirrored pairs from the middle outwards,
        so the newest orders come last and the rest need not wait for them. A square takes one of
        each pair, twice.
        """
        builder, compiler = self.builder, self.compiler
        maths = [compiler.math(left.dtype, width) for left, _, width in pairs]

        def factors(n: int, i: Index, j: Index) -> list[str]:
            left, right, width = pairs[n]
            return [self._read(left, i, at, width), self._read(right, j, at, width)]

        def add_pair(count: str, *totals: str) -> list[str]:
            i = builder.index("sub", half, count)
            j, results = builder.index("sub", k, i), []
            for n, (math, (left, right, _)) in enumerate(zip(maths, pairs, strict=True)):
                places = [(i, j)] if left is right else [(i, j), (j, i)]
                results.append(math.accumulate(totals[n], [factors(n, *x) for x in places]))
            return results

        # An odd k has no middle term. Row 0, all zeros, stands in.
        half = builder.emit(f"lshr i64 {builder.index('sub', k, 1)}, 1")
        whole = compiler.math(INT64, 1)
        even = whole.logic(
            "and", whole("eq", whole("and", k, "1"), "0"), whole("gt", k, str(lowest))
        )
        middle = whole.select(even, whole("add", half, "1"), "0")
        squares = [left is right for left, right, _ in pairs]
        middles = [math("mul", *factors(n, middle, middle)) for n, math in enumerate(maths)]
        start = [
            (math.kind, math("mul", x, math.number(0.5)) if square else x)
            for math, x, square in zip(maths, middles, squares, strict=True)
        ]
        count = builder.index("sub", half, lowest - 1)
        totals = (
            x.settled(y)
            for x, y in zip(maths, builder.loop(0, count, add_pair, start), strict=True)
        )
        return [
            math("add", x, x) if square else x
            for math, x, square in zip(maths, totals, squares, strict=True)
        ]

    def _running_sum(self, history: Value, k: str, total: Value) -> Value:
        """Adds row k − 1 to the total. At order 1 the total so far is row 0, which is all zeros."""
        builder, compiler = self.builder, self.compiler
        first = builder.emit(f"icmp eq i64 {k}, 1")
        zeros, own = (compiler.memory(x) for x in (self._row(history, 0), total))
        before = builder.emit(f"select i1 {first}, ptr {zeros}, ptr {own}")
        parts = (
            Value(total.shape, total.dtype, pointer=before),
            self._row(history, builder.index("sub", k, 1)),
        )

        def add(at: Index, width: int) -> str:
            return compiler.math(total.dtype, width)(
                "add", *(compiler.read(x, at, width) for x in parts)
            )

        # The next order needs the total, so its readers may not change it in place.
        return dataclasses.replace(compiler.fill(total, add), mutable=False)

    def _long_sum(self, left: Value, right: Value, k: str, result: Value, partial: Value) -> Value:
        """A sum that is bound by memory. An odd order also forms most of the next one's."""
        builder, compiler, dtype = self.builder, self.compiler, result.dtype
        read, last = self._read, builder.index("sub", k, 1)

        def both(at: Index, width: int) -> str:
            math = compiler.math(dtype, width)

            def add_terms(j: str, this: str, following: str, above: str) -> list[str]:
                a, b = read(left, j, at, width), read(right, builder.index("sub", k, j), at, width)
                return [math("fmuladd", a, b, this), math("fmuladd", a, above, following), b]

            this, following, _ = builder.loop(1, k, add_terms, [(math.kind, math.number(0))] * 3)
            builder.store(
                following, builder.offset(compiler.memory(partial), dtype, at), dtype, width
            )
            return this

        def rest(at: Index, width: int) -> str:
            total = compiler.read(partial, at, width)
            for i, j in ((first, last), (last, 1)):
                factors = read(left, i, at, width), read(right, j, at, width)
                total = compiler.math(dtype, width)("fmuladd", *factors, total)
            return total

        def fill(chunk: Callable[[Index, int], str]) -> list[str]:
            compiler.fill(result, chunk, unroll=4)
            return []

        # At k = 2 the two terms that are left are the same one, and row 0 stands in.
        first = builder.emit(f"zext i1 {builder.emit(f'icmp sgt i64 {k}, 2')} to i64")
        builder.branch(
            builder.emit(f"trunc i64 {k} to i1"), [], lambda: fill(both), lambda: fill(rest)
        )
        return result

    def _array_sum(self, number: int, k: str) -> Value:
        builder, compiler, s = self.builder, self.compiler, self.program.sums[number]
        (left, right), shape, dtype = self.arrays[number], s.type.shape, s.type.dtype
        if s.running:
            return self._running_sum(left, k, self.totals[number])
        result = compiler.fresh(shape, dtype)

        def rows(j: str) -> list[Value]:
            return [self._row(left, j), self._row(right, builder.index("sub", k, j))]

        product = s.product
        if number in self.partials:
            return self._long_sum(left, right, k, result, self.partials[number])
        if product is None:
            return compiler.fill(
                result, lambda at, width: self._convolve([(left, right, width)], k, at)[0], unroll=4
            )
        operands = self.program.rows[s.left], self.program.rows[s.right]
        jaxpr = jax.make_jaxpr(lambda total, a, b: total + product(a, b))(s.type, *operands)
        compiler.write(result, compiler.known(np.zeros(shape), dtype))
        builder.loop(
            1, k, lambda j: compiler.write(result, compiler.run(jaxpr, [result, *rows(j)])[0])
        )
        return result
