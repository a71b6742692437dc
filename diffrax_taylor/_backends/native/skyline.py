"""LLVM code that factors z − hJ and solves with it, with the values of z side by side in a vector.

The variables are ordered to bring the entries near the diagonal. Each row of L and each column of
U is then kept from its first entry on, so a banded matrix costs its band and a full one its all.

No rows are exchanged, since the values of z would need different exchanges. The factors only guide
Newton's method: where they are poor it fails, and the step is shortened until z dominates.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, Primitive

from ..._compiler.codegen.arrays import INT64, Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.codegen.ir import Index

Complex = Sequence[str]  # The real parts, and the imaginary parts.


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The entries are those below the diagonal by rows, their mirror images, and the diagonal."""

    order: np.ndarray  # The variable in each place.
    first: np.ndarray  # The column at which each row starts.

    @classmethod
    def of(cls, pattern: np.ndarray) -> "Profile":
        from scipy.sparse import csgraph, csr_array

        linked = pattern | pattern.T | np.eye(len(pattern), dtype=bool)
        banded = csgraph.reverse_cuthill_mckee(csr_array(linked), symmetric_mode=True)
        orders = banded, np.arange(len(pattern)), np.argsort(linked.sum(1), kind="stable")
        profiles = (cls(x, np.argmax(linked[np.ix_(x, x)], 1)) for x in orders)
        return min(profiles, key=lambda x: x.work)

    @property
    def lengths(self) -> np.ndarray:
        return np.arange(len(self.first)) - self.first

    @property
    def work(self) -> int:
        """About how many products it takes to factor."""
        return int(np.sum(self.lengths**2))

    @property
    def below(self) -> int:
        return int(self.lengths.sum())

    @property
    def origins(self) -> np.ndarray:
        """Entry (i, j) below the diagonal is number `origins[i] + j`."""
        return np.cumsum(self.lengths) - np.arange(len(self.first))

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry, in the variables' own order."""
        rows = np.repeat(np.arange(len(self.first)), self.lengths)
        rows, columns = self.order[rows], self.order[np.arange(len(rows)) - self.origins[rows]]
        return np.r_[rows, columns, self.order], np.r_[columns, rows, self.order]


factor_p, solve_p = Primitive("skyline_factor"), Primitive("skyline_solve")
factor_p.def_abstract_eval(
    lambda entries, shifts, **_: jax.core.ShapedArray(entries.shape + shifts.shape, entries.dtype)
)
solve_p.def_abstract_eval(lambda _, sides, **__: sides)


class _Factors:
    """The factors lie as the entries do, with the reciprocals of U's diagonal last."""

    def __init__(self, compiler: Compiler, profile: Profile, factors: Value) -> None:
        self.compiler, self.builder, self.factors = compiler, compiler.builder, factors
        self.shifts, self.size = factors.shape[-1], len(profile.order)
        self.math = compiler.math(factors.dtype, self.shifts * compiler.lanes)
        self.upper, self.diagonal = profile.below, 2 * profile.below
        self.first, self.origin, self.variable = (
            functools.partial(compiler.entry, self.builder.table(x.astype(np.int32)))
            for x in (profile.first, profile.origins, profile.order)
        )

    def plus(self, *terms: Index) -> Index:
        return functools.reduce(functools.partial(self.builder.index, "add"), terms)

    def _parts(self, array: Value, place: Index) -> list[str]:
        start = self.builder.element(
            self.compiler.memory(array), array.dtype, place, 2 * self.shifts
        )
        return [start, self.builder.element(start, array.dtype, self.shifts)]

    def load(self, array: Value, *place: Index) -> Complex:
        parts = self._parts(array, self.plus(*place))
        return [self.builder.load(x, array.dtype, self.math.width) for x in parts]

    def store(self, z: Complex, array: Value, *place: Index) -> None:
        for value, part in zip(z, self._parts(array, self.plus(*place)), strict=True):
            self.builder.store(value, part, array.dtype, self.math.width)

    def product(self, a: Complex, b: Complex) -> Complex:
        math = self.math
        return [
            math("sub", math("mul", a[0], b[0]), math("mul", a[1], b[1])),
            math("add", math("mul", a[0], b[1]), math("mul", a[1], b[0])),
        ]

    def less(self, total: Complex, a: Complex, b: Complex) -> Complex:
        return [self.math("sub", *pair) for pair in zip(total, self.product(a, b), strict=True)]

    def fold(self, start: Index, stop: Index, step: Callable[..., Complex], z: Complex) -> Complex:
        return self.builder.loop(start, stop, step, [(self.math.kind, x) for x in z])

    def factor(self, entries: Value, shifts: Value) -> None:
        math, factors, builder = self.math, self.factors, self.builder

        def entry(*place: Index) -> Complex:
            """Of −hJ."""
            item, lanes = self.compiler.item(entries, self.plus(*place)), self.compiler.lanes
            if lanes == 1:
                spread = builder.splat(item, entries.dtype, self.shifts)
            else:
                spread = builder.shuffle(
                    item, "poison", entries.dtype, lanes, [*range(lanes)] * self.shifts
                )
            return [math("neg", spread), math.number(0)]

        def terms(total: Complex, row: Index, column: Index, k: str) -> Complex:
            return self.less(
                total, self.load(factors, row, k), self.load(factors, self.upper, column, k)
            )

        def border(i: str) -> None:
            """Row i of L and column i of U."""
            first, own = self.first(i), self.origin(i)

            def pair(j: str, *pivot: str) -> Complex:
                other, start = (
                    self.origin(j),
                    self.compiler.math(INT64, 1)("max", first, self.first(j)),
                )
                sums = self.fold(
                    start,
                    j,
                    lambda k, *z: [*terms(z[:2], own, other, k), *terms(z[2:], other, own, k)],
                    [*entry(own, j), *entry(self.upper, own, j)],
                )
                lower = self.product(sums[:2], self.load(factors, self.diagonal, j))
                self.store(lower, factors, own, j)
                self.store(sums[2:], factors, self.upper, own, j)
                return self.less(pivot, lower, sums[2:])

            z = self.load(shifts, 0)
            re, im = self.fold(
                first, i, pair, [math("add", z[0], entry(self.diagonal, i)[0]), z[1]]
            )
            over = math("div", math.number(1), math("add", math("square", re), math("square", im)))
            self.store(
                [math("mul", re, over), math("neg", math("mul", im, over))],
                factors,
                self.diagonal,
                i,
            )

        builder.loop(0, self.size, border)

    def solve(self, sides: Value, result: Value, work: Value) -> None:
        factors = self.factors

        def forwards(i: str) -> None:
            own = self.origin(i)

            def term(k: str, *z: str) -> Complex:
                return self.less(z, self.load(factors, own, k), self.load(work, k))

            self.store(
                self.fold(self.first(i), i, term, self.load(sides, self.variable(i))), work, i
            )

        def backwards(count: str) -> None:
            i = self.builder.index("sub", self.size - 1, count)
            own = self.plus(self.upper, self.origin(i))
            x = self.product(self.load(work, i), self.load(factors, self.diagonal, i))
            self.store(x, result, self.variable(i))

            def update(k: str) -> None:
                self.store(self.less(self.load(work, k), self.load(factors, own, k), x), work, k)

            self.builder.loop(self.first(i), i, update)

        self.builder.loop(0, self.size, forwards)
        self.builder.loop(0, self.size, backwards)


def _factor(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    entries, shifts = map(compiler.stored, args)
    factors = compiler.fresh(entries.shape + shifts.shape, entries.dtype)
    _Factors(compiler, eqn.params["profile"], factors).factor(entries, shifts)
    return [factors]


def _solve(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    factors, sides = map(compiler.stored, args)
    result, work = (compiler.fresh(x, sides.dtype) for x in (sides.shape, sides.shape[1:]))
    emitter = _Factors(compiler, eqn.params["profile"], factors)

    def system(i: str) -> None:
        side, solution = (compiler.view(x, i, work.shape, work.size) for x in (sides, result))
        emitter.solve(side, solution, work)

    compiler.builder.loop(0, sides.shape[0], system)
    return [result]


EMITTERS.update({factor_p: _factor, solve_p: _solve})
