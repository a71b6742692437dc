"""What `sparse.py` does, by LAPACK, whose blocked routines are faster on a large full matrix.

For each lane and each value of z in turn, the factors hold a complex matrix by columns and then its
pivots. So unlike other arrays they do not have the lanes side by side, and are only handed on.
"""

from collections.abc import Callable

import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, Primitive

from ..._compiler import machine, symbols
from ..._compiler.codegen.arrays import Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.llvm.ir import Index
from ..._jaxpr.pattern import Pattern

_INT32 = np.dtype(np.int32)


def _length(size: int) -> int:
    """Of one matrix with its pivots."""
    return 2 * size * (size + 1)


factor_p, solve_p = Primitive("lapack_factor"), Primitive("lapack_solve")
factor_p.def_abstract_eval(
    lambda shifts, *_, structure: jax.core.ShapedArray(
        (shifts.shape[1], _length(structure.size)), shifts.dtype
    )
)
solve_p.def_abstract_eval(lambda _, sides, **__: sides)


class _Matrix:
    """That of one lane and one value of z."""

    def __init__(self, compiler: Compiler, factors: Value, size: int, lane: str, pole: str) -> None:
        self.compiler, self.builder, self.dtype = compiler, compiler.builder, factors.dtype
        self.size, self.lane, self.pole, self.poles = size, lane, pole, factors.shape[0]
        start = self._index(self._index(lane, self.poles, pole), _length(size), 0)
        self.numbers = self.builder.offset(compiler.memory(factors), self.dtype, start)
        self.pivots = self.builder.offset(self.numbers, self.dtype, 2 * size * size)
        self.order = self._integer(size)

    def _index(self, i: Index, stride: int, j: Index) -> Index:
        return self.builder.index("add", self.builder.index("mul", i, stride), j)

    def _integer(self, value: int) -> str:
        return self.builder.table(np.array([value], _INT32))

    def _own(self, x: Value, element: Index) -> str:
        """The address of this lane's part of an element."""
        place = self._index(element, self.compiler.lanes, self.lane)
        return self.builder.offset(self.compiler.memory(x), self.dtype, place)

    def _call(self, routine: str, *pointers: str) -> None:
        """A singular matrix gives infinities, and then Newton's method fails."""
        name = symbols.LAPACK_PREFIX + ("z" if self.dtype == np.float64 else "c") + routine
        self.builder.procedure(machine.require(name), *pointers, self.builder.stack(4))

    def factor(self, pattern: Pattern, shifts: Value, entries: Value, mass: Value) -> None:
        builder, dtype, math = self.builder, self.dtype, self.compiler.math(self.dtype, 1)
        place = self.compiler.lookup(pattern.columns * self.size + pattern.rows)

        def number(x: Value, element: Index) -> str:
            return builder.load(self._own(x, element), dtype, 1)

        z = [number(shifts, self._index(part, self.poles, self.pole)) for part in (0, 1)]

        def entry(i: str) -> None:
            re, im = (math("mul", x, number(mass, i)) for x in z)
            for part, x in enumerate((math("sub", re, number(entries, i)), im)):
                target = builder.offset(self.numbers, dtype, self._index(place(i), 2, part))
                builder.store(x, target, dtype, 1)

        builder.clear(self.numbers, _length(self.size) * dtype.itemsize)
        builder.loop(0, entries.size, entry)
        self._call("getrf", self.order, self.order, self.numbers, self.order, self.pivots)

    def solve(self, sides: Value, result: Value, work: str, transposed: bool) -> None:
        builder, dtype, count = self.builder, self.dtype, sides.size // self.poles

        def places(x: Value, i: str) -> tuple[str, str]:
            return self._own(x, self._index(i, self.poles, self.pole)), builder.offset(
                work, dtype, i
            )

        def move(source: str, target: str) -> None:
            builder.store(builder.load(source, dtype, 1), target, dtype, 1)

        builder.loop(0, count, lambda i: move(*places(sides, i)))
        how = builder.table(np.frombuffer(b"T" if transposed else b"N", np.uint8))
        systems = sides.shape[0]
        matrix = self.order, self._integer(systems), self.numbers, self.order, self.pivots
        self._call("getrs", how, *matrix, work, self.order)
        builder.loop(0, count, lambda i: move(*places(result, i)[::-1]))


def _for_each(compiler: Compiler, factors: Value, size: int, do: Callable[[_Matrix], None]) -> None:
    def in_lane(lane: str) -> None:
        poles = factors.shape[0]
        compiler.builder.loop(0, poles, lambda z: do(_Matrix(compiler, factors, size, lane, z)))

    compiler.builder.loop(0, compiler.lanes, in_lane)


def _factor(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    (shifts, entries, *given), pattern = map(compiler.stored, args), eqn.params["structure"].pattern
    identity, size = pattern.rows == pattern.columns, pattern.shape[0]
    mass = given[0] if given else compiler.stored(compiler.known(identity, shifts.dtype))
    factors = compiler.fresh((shifts.shape[1], _length(size)), entries.dtype)
    _for_each(compiler, factors, size, lambda x: x.factor(pattern, shifts, entries, mass))
    return [factors]


def _solve(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    (factors, sides), transposed = map(compiler.stored, args), eqn.params["transposed"]
    result, work = (compiler.fresh(sides.shape, sides.dtype) for _ in range(2))
    given = sides, result, compiler.memory(work), transposed
    _for_each(compiler, factors, sides.shape[1], lambda x: x.solve(*given))
    return [result]


EMITTERS.update({factor_p: _factor, solve_p: _solve})
