"""LLVM code for sparse factors of z·M − hJ, with the values of z side by side in a vector.

It runs from the index tables of a `Structure`. With no mass matrix no rows are exchanged. The
factors only guide Newton's method: where they are poor it fails, and the step is shortened until z
dominates. An algebraic equation has no z to do that. So with a mass each element of the vector
picks the larger of two rows as its pivot, by selects and with no branch.
"""

import functools
from collections.abc import Callable, Sequence

import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, Primitive

from ..._compiler.codegen.arrays import INT64, Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.llvm.ir import Index
from ..._jaxpr.pattern import Pattern
from .structure import PANEL, Structure

Complex = Sequence[str]  # The real parts, and the imaginary parts.


def _length(structure: Structure) -> int:
    """L and a spare entry, U, the reciprocals of U's diagonal, and a mark for each exchange."""
    lower = 1 + len(structure.lower) * (1 if structure.exchanges_from is None else 2)
    return lower + len(structure.upper) + structure.size


factor_p, solve_p = Primitive("sparse_factor"), Primitive("sparse_solve")
factor_p.def_abstract_eval(
    lambda shifts, *_, structure: jax.core.ShapedArray(
        (_length(structure), *shifts.shape), shifts.dtype
    )
)
solve_p.def_abstract_eval(lambda _, sides, **__: sides)


class _Factors:
    def __init__(self, compiler: Compiler, structure: Structure, factors: Value) -> None:
        self.compiler, self.builder, self.structure = compiler, compiler.builder, structure
        self.shifts, self.size = factors.shape[-1], structure.size
        self.math = compiler.math(factors.dtype, self.shifts * compiler.lanes)
        self.zero = [self.math.number(0)] * 2
        self.pivots = structure.exchanges_from is not None
        starts = np.cumsum([0, len(structure.lower) + 1, len(structure.upper), self.size]).tolist()
        self.lower, self.upper, self.diagonal, self.marks = (
            compiler.view(factors, start, (), 2 * self.shifts) for start in starts
        )
        self.work = compiler.fresh((self.size, 2, self.shifts), factors.dtype)

    def _parts(self, array: Value, place: Index) -> list[str]:
        start = self.builder.element(
            self.compiler.memory(array), array.dtype, place, 2 * self.shifts
        )
        return [start, self.builder.element(start, array.dtype, self.shifts)]

    def load(self, array: Value, place: Index) -> Complex:
        return [
            self.builder.load(x, array.dtype, self.math.width) for x in self._parts(array, place)
        ]

    def store(self, z: Complex, array: Value, place: Index) -> None:
        for value, part in zip(z, self._parts(array, place), strict=True):
            self.builder.store(value, part, array.dtype, self.math.width)

    def less(self, total: Complex, a: Complex, b: Complex) -> Complex:
        """total − a·b"""
        math, fma = self.math, functools.partial(self.math, "fmuladd")
        re, im = math("neg", a[0]), math("neg", a[1])
        return [fma(re, b[0], fma(a[1], b[1], total[0])), fma(re, b[1], fma(im, b[0], total[1]))]

    def product(self, a: Complex, b: Complex) -> Complex:
        math = self.math
        return [
            math("fmuladd", a[0], b[0], math("neg", math("mul", a[1], b[1]))),
            math("fmuladd", a[0], b[1], math("mul", a[1], b[0])),
        ]

    def squared(self, z: Complex) -> str:
        return self.math("fmuladd", z[0], z[0], self.math("square", z[1]))

    def inverse(self, z: Complex) -> Complex:
        math = self.math
        over = math("div", math.number(1), self.squared(z))
        return [math("mul", z[0], over), math("neg", math("mul", z[1], over))]

    def select(self, test: str, a: Complex, b: Complex) -> Complex:
        return [self.math.select(test, *pair) for pair in zip(a, b, strict=True)]

    def exchanged(self, test: str, a: Complex, b: Complex) -> tuple[Complex, Complex]:
        return self.select(test, b, a), self.select(test, a, b)

    def as_marked(self, k: str, a: Complex, b: Complex) -> tuple[Complex, Complex]:
        """The two, exchanged where their rows were at entry k of L."""
        if not self.pivots:
            return a, b
        return self.exchanged(self.math("gt", self.load(self.marks, k)[0], self.zero[0]), a, b)

    def along(
        self,
        pattern: Pattern,
        i: Index,
        body: Callable[..., Complex | None],
        carry: Complex = (),
        backwards: bool = False,
        firsts: np.ndarray | None = None,
    ) -> Complex:
        """`body(entry, column, *carry)` for each entry in row i, or from `firsts[i]` on."""
        start, column = map(self.compiler.lookup, (pattern.starts, pattern.columns))
        builder = self.builder
        first = start(i) if firsts is None else self.compiler.lookup(firsts)(i)
        stop = start(builder.index("add", i, 1))

        def one(k: Index, *z: str) -> Complex | None:
            if backwards:
                k = builder.index(
                    "sub", builder.index("add", first, stop), builder.index("add", k, 1)
                )
            return body(k, column(k), *z)

        return builder.loop(first, stop, one, [(self.math.kind, x) for x in carry])

    def each_place(self, body: Callable[[Index], None], backwards: bool = False) -> None:
        last = self.size - 1
        self.builder.loop(
            0, self.size, lambda i: body(self.builder.index("sub", last, i) if backwards else i)
        )

    def _spread(self, array: Value, k: Index) -> str:
        """A real number, for every value of z."""
        item, lanes = self.compiler.item(array, k), self.compiler.lanes
        if lanes == 1:
            return self.builder.splat(item, array.dtype, self.shifts)
        return self.builder.shuffle(
            item, "poison", array.dtype, lanes, [*range(lanes)] * self.shifts
        )

    def _take(self, row: Value, place: Index) -> Complex:
        """An element of a row that is being worked on. It is left as zero, for the next row."""
        z = self.load(row, place)
        self.store(self.zero, row, place)
        return z

    def _eliminate(self, rows: Sequence[Value], entries: Sequence[Index], j: str) -> None:
        """Take row j of U from each of the rows. Their multiples are these entries of L."""
        pivot = self.load(self.diagonal, j)
        multiples = [self.product(self._take(row, j), pivot) for row in rows]
        for multiple, k in zip(multiples, entries, strict=True):
            self.store(multiple, self.lower, k)

        def update(entry: str, column: str) -> None:
            above = self.load(self.upper, entry)
            for row, multiple in zip(rows, multiples, strict=True):
                self.store(self.less(self.load(row, column), multiple, above), row, column)

        self.along(self.structure.upper, j, update)

    def _eliminate_with_pivot(self, row: Value, first: str, k: str, j: str) -> None:
        math, own, held = self.math, self._take(row, j), self.load(self.diagonal, j)
        early = self.compiler.math(INT64, 1)("lt", j, first)
        larger = math("gt", self.squared(own), self.squared(held))
        mark = math.select(larger, math.number(1), self.zero[0])
        mark = self.builder.emit(
            f"select i1 {early}, {math.kind} {self.zero[0]}, {math.kind} {mark}"
        )
        exchanges = math("gt", mark, self.zero[0])
        pivot, other = self.exchanged(exchanges, held, own)
        multiple = self.product(other, self.inverse(pivot))
        multiple = self.select(math("eq", self.squared(other), self.zero[0]), self.zero, multiple)
        for z, array, place in ((pivot, self.diagonal, j), (multiple, self.lower, k)):
            self.store(z, array, place)
        self.store([mark, mark], self.marks, k)

        def update(entry: str, column: str) -> None:
            pair = self.load(self.upper, entry), self.load(row, column)
            above, below = self.exchanged(exchanges, *pair)
            self.store(above, self.upper, entry)
            self.store(self.less(below, multiple, above), row, column)

        self.along(self.structure.upper, j, update)

    def _enter(self, row: Value, i: Index, z: Complex, entries: Value, mass: Value | None) -> None:
        """Spread out the matrix's row for place i. The identity's z is left to the pivot."""
        math, structure, pattern = self.math, self.structure, self.structure.pattern
        places = np.argsort(structure.columns)[pattern.columns]

        def one(k: str, place: str) -> None:
            parts = [math("mul", x, self._spread(mass, k)) for x in z] if mass else self.zero
            self.store([math("sub", parts[0], self._spread(entries, k)), parts[1]], row, place)

        own = self.compiler.lookup(structure.rows)(i)
        self.along(Pattern(pattern.shape, pattern.starts, places), own, one)

    def _finish(self, row: Value, i: Index, pivot: Complex) -> None:
        self.store(pivot, self.diagonal, i)
        self.along(
            self.structure.upper, i, lambda k, j: self.store(self._take(row, j), self.upper, k)
        )

    def _factor_in_panels(self, z: Complex, entries: Value) -> None:
        builder, compiler, panels = self.builder, self.compiler, self.structure.panels
        # An odd length keeps the same place of two rows from sharing a set of the cache.
        count, like = PANEL if len(panels.shared) else 1, (self.size | 1, *self.work.shape[1:])
        spread = compiler.fresh((count, *like), self.work.dtype)
        builder.clear(compiler.memory(spread), spread.size * builder.size_of(spread.dtype))
        start, entry = compiler.lookup(panels.firsts), compiler.lookup(panels.entries)

        def row(number: Index) -> Value:
            return compiler.view(spread, number, like, spread.size // count)

        def together(k: str, j: str) -> None:
            first = builder.index("mul", k, PANEL)
            own = [entry(builder.index("add", first, i)) for i in range(PANEL)]
            self._eliminate(list(map(row, range(PANEL))), own, j)

        def alone(own: Value, i: str) -> None:
            self.along(
                self.structure.lower,
                i,
                lambda k, j: self._eliminate([own], [k], j),
                firsts=panels.rest,
            )
            pivot = [self.math("add", *pair) for pair in zip(self._take(own, i), z, strict=True)]
            self._finish(own, i, self.inverse(pivot))

        def one_panel(number: str) -> None:
            first, stop = start(number), start(builder.index("add", number, 1))

            def each_row(body: Callable[[Value, str], None]) -> None:
                builder.loop(first, stop, lambda i: body(row(builder.index("sub", i, first)), i))

            each_row(lambda own, i: self._enter(own, i, z, entries, None))
            if len(panels.shared):
                self.along(panels.shared, number, together)
            each_row(alone)

        builder.loop(0, panels.shared.shape[0], one_panel)

    def factor(self, shifts: Value, entries: Value, mass: Value | None = None) -> None:
        structure, row, z = self.structure, self.work, self.load(shifts, 0)
        if (firsts := structure.exchanges_from) is None:
            return self._factor_in_panels(z, entries)

        def one_row(i: Index) -> None:
            self._enter(row, i, z, entries, mass)
            eliminate = functools.partial(
                self._eliminate_with_pivot, row, self.compiler.lookup(firsts)(i)
            )
            self.along(structure.lower, i, eliminate)
            self._finish(row, i, self._take(row, i))

        self.each_place(lambda i: self.store(self.zero, row, i))
        self.each_place(one_row)
        # A pivot is not final until every row has been past it.
        self.each_place(
            lambda i: self.store(self.inverse(self.load(self.diagonal, i)), self.diagonal, i)
        )

    def solve(self, sides: Value, result: Value) -> None:
        structure, work = self.structure, self.work
        row, column = map(self.compiler.lookup, (structure.rows, structure.columns))

        def of_lower(k: str, j: str, *x: str) -> Complex:
            above, below = self.as_marked(k, self.load(work, j), x)
            if self.pivots:
                self.store(above, work, j)
            return self.less(below, self.load(self.lower, k), above)

        def of_upper(k: str, j: str, *x: str) -> Complex:
            return self.less(x, self.load(self.upper, k), self.load(work, j))

        def forwards(i: Index) -> None:
            self.store(self.along(structure.lower, i, of_lower, self.load(sides, row(i))), work, i)

        def backwards(i: Index) -> None:
            total = self.along(structure.upper, i, of_upper, self.load(work, i), backwards=True)
            x = self.product(total, self.load(self.diagonal, i))
            self.store(x, work, i)
            self.store(x, result, column(i))

        self.each_place(forwards)
        self.each_place(backwards, backwards=True)

    def solve_transposed(self, sides: Value, result: Value) -> None:
        """Each operation of `solve` transposed, from the last to the first."""
        structure, work = self.structure, self.work
        row, column = map(self.compiler.lookup, (structure.rows, structure.columns))

        def forwards(i: Index) -> None:
            x = self.product(self.load(work, i), self.load(self.diagonal, i))
            self.store(x, work, i)

            def of_upper(k: str, j: str) -> None:
                self.store(self.less(self.load(work, j), self.load(self.upper, k), x), work, j)

            self.along(structure.upper, i, of_upper)

        def of_lower(k: str, j: str, *x: str) -> Complex:
            above = self.less(self.load(work, j), self.load(self.lower, k), x)
            above, below = self.as_marked(k, above, x)
            self.store(above, work, j)
            return below

        def backwards(i: Index) -> None:
            x = self.along(structure.lower, i, of_lower, self.load(work, i), backwards=True)
            self.store(x, result, row(i))

        self.each_place(lambda i: self.store(self.load(sides, column(i)), work, i))
        self.each_place(forwards)
        self.each_place(backwards, backwards=True)


def _factor(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    structure = eqn.params["structure"]

    def define(given: list[Value], out: list[Value]) -> None:
        _Factors(compiler, structure, out[0]).factor(*given)

    return compiler.call_function((factor_p, structure), define, args, eqn)


def _solve(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    structure, transposed = eqn.params["structure"], eqn.params["transposed"]

    def define(given: list[Value], out: list[Value]) -> None:
        factors = _Factors(compiler, structure, given[0])
        solve, like = factors.solve_transposed if transposed else factors.solve, factors.work

        def system(i: str) -> None:
            solve(*(compiler.view(x, i, like.shape, like.size) for x in (given[1], out[0])))

        compiler.builder.loop(0, out[0].shape[0], system)

    return compiler.call_function((structure, transposed, args[1].shape), define, args, eqn)


EMITTERS.update({factor_p: _factor, solve_p: _solve})
