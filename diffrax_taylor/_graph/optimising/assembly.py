"""Makes a `Program` of the plain graph that a series graph was lowered to."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from ..nodes import Graph, Level, Node, evaluate, reachable, struct
from ..program import Order, Program, Sum
from ..reading.matrices import scalar_of
from .grouping import Members, Schedule

# Vectors go through memory, which a short recurrence cannot afford. They are used from this many
# operations an order, and only if they leave no more than this share of them.
_MIN_GROUPED, _WORTH_GROUPING = 1600, 0.7
# A call of the C library at order 0 gains the most from a vector, and counts as so many operations.
_CALL = 32
_CALLS = frozenset("cos erf exp expm1 log log1p pow sin tan tanh".split())


def _type(x: Node | Members) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((len(x),), x[0].dtype) if isinstance(x, tuple) else struct(x)


def _repeats(x: Node | Members) -> bool:
    if isinstance(x, tuple):
        return len(set(x)) == 1
    return x.size > 1 and scalar_of(x) is not None


class Lowered(NamedTuple):
    graph: Graph
    inputs: list[Node]  # At order 0,
    heads: list[Node]  # and the outputs there.
    series: list[Node]  # The parts of an `Order`, then the inputs at order k,
    tails: list[Node]  # and the outputs there.
    sums: dict[Node, tuple[Any, ...]]  # For the leaf of each one, its operands and its product.
    later: list[Node]  # All that order k uses. Those of `Level.CONSTANT` come from order 0.

    def _residuals(self) -> list[Node]:
        """Broadcasts are cheaper to redo than to keep."""
        fixed = (x for x in self.later if x.level is Level.CONSTANT)
        parts = (x.args if x.op == "broadcast_in_dim" else (x,) for x in fixed)
        return list(dict.fromkeys(x for part in parts for x in part))

    def _program(
        self, sums: dict[Any, tuple[Any, ...]], kept: list[Any], first: Any, later: Any
    ) -> Program:
        """`first` and `later` compute what each order gives, from the values of its leaves."""
        rows = {row: i for i, row in enumerate(_rows(sums))}

        def start(values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            results = first(dict(zip(self.inputs, values, strict=True)))
            return results[: len(self.heads)], results[len(self.heads) :]

        def advance(order: Order, *values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            given = [*order, *(x for part in values for x in part)]
            results = later(dict(zip([*self.series, *kept, *sums], given, strict=True)))
            return results[: len(self.tails)], results[len(self.tails) :]

        def described(leaf: Any, a: Any, b: Any, how: Any) -> Sum:
            running = not how and getattr(b, "scalar", None) == 1
            if not how and not running and _repeats(b):
                a, b = b, a
            repeats = not how and not running and a is not b and _repeats(a)
            return Sum(rows[a], rows[b], how, _type(leaf), running, repeats)

        every = tuple(described(leaf, *x) for leaf, x in sums.items())
        return Program(start, advance, every, tuple(map(_type, rows)))

    def plain(self) -> Program:
        kept, rows = self._residuals(), _rows(self.sums)
        return self._program(
            self.sums,
            kept,
            lambda given: evaluate([*self.heads, *kept], given),
            lambda given: evaluate([*self.tails, *rows], given),
        )

    def _vector_sums(self, schedule: Schedule) -> dict[Any, tuple[Any, ...]]:
        """The inner sums, with the scalar ones in the vectors that the schedule asks for."""
        sums, scalars = {}, collections.defaultdict(list)
        for leaf, (left, right, product) in self.sums.items():
            if leaf.shape or product:
                sums[leaf] = left, right, product
            else:
                scalars[leaf.dtype, left is right].append(leaf)
        for members in (x for leaves in scalars.values() for x in schedule.aligned(leaves)):
            pairs = [self.sums[x] for x in members]
            if len(members) == 1:
                sums[members[0]] = pairs[0]
                continue
            # The operand with the fewer distinct rows goes first, so that histories are shared.
            counts = collections.Counter(x for pair in pairs for x in pair[:2])
            left, right = zip(
                *(sorted(x[:2], key=lambda n: -counts[n]) for x in pairs), strict=True
            )
            sums[members] = left, right, None
        return sums

    def grouped(self) -> Program | None:
        """With equal scalar operations as vectors, if that pays."""
        count = sum(x.level > Level.CONSTANT for x in self.later)
        calls = sum(x.op in _CALLS and not x.shape for x in reachable(self.heads))
        if count + _CALL * calls < _MIN_GROUPED:
            return None
        residuals = dict.fromkeys(self._residuals(), "fixed")
        leaves = residuals | dict.fromkeys(self.sums, "sum") | {x: x for x in self.series}
        later = Schedule(self.graph, [*self.tails, *_rows(self.sums)], leaves)
        if sum(x[0].op != "element" for x in later.steps) > _WORTH_GROUPING * count:
            return None
        sums = self._vector_sums(later)
        later.wanted = [*self.tails, *_rows(sums)]
        # Order 0 hands its residuals over in the very vectors that the later orders take.
        kept: dict[Node | Members, None] = {}
        for x in later.operands():
            members = x if isinstance(x, tuple) else (x,)
            fixed = [y for y in members if y.level is Level.CONSTANT]
            whole = fixed and all(y.level <= Level.CONSTANT for y in members)
            kept |= dict.fromkeys([x] if whole else fixed)
        first = Schedule(self.graph, [*self.heads, *kept], {x: x for x in self.inputs})
        program = self._program(sums, list(kept), first.run, later.run)
        return dataclasses.replace(program, grouped=True)


def _rows(sums: dict[Any, tuple[Any, ...]]) -> list[Any]:
    return list(dict.fromkeys(row for left, right, _ in sums.values() for row in (left, right)))
