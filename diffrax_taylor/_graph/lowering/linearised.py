"""A recurrence as two jaxprs, and the recurrences of its derivatives.

Differentiating the recurrence, and not the field, means that a derivative has the same switching
functions as the solution. So it can be held on the branch that the solution took.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from ..._jaxpr.closures import Evaluator
from ..._jaxpr.dependence import Marks, influenced, required, reverses
from ..._jaxpr.interpreter import partial_jvp, subroutine
from ..outputs import Outputs
from ..program import Order, Program, Sum

T = TypeVar("T")
Types = Sequence[jax.ShapeDtypeStruct]

_SCALARS = len(Order._fields)


def marked(values: Sequence[T], marks: Sequence[bool]) -> list[T]:
    return list(itertools.compress(values, marks))


def _types(avals: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals]


def _run(jaxpr: ClosedJaxpr, args: Sequence[Any]) -> list[Array]:
    return [jnp.asarray(x) for x in Evaluator().run(jaxpr, args)]


def _filled(types: Types, marks: Sequence[bool], values: Sequence[Array]) -> list[Array]:
    """`values` in the marked places, and zeros in the others."""
    given = iter(values)
    pairs = zip(types, marks, strict=True)
    return [next(given) if mark else jnp.zeros(x.shape, x.dtype) for x, mark in pairs]


class Activity(NamedTuple):
    """Which values depend on those that a derivative is taken in."""

    residuals: Marks
    sums: Marks
    rows: Marks


@dataclasses.dataclass(frozen=True, eq=False)
class Recurrence:
    """A `Program` that has been traced.

    `first` takes the inputs, and gives the outputs and then the residuals. `later` takes an
    `Order`, the series inputs, the residuals and the sums, and gives the outputs and then the rows.
    """

    first: ClosedJaxpr
    later: ClosedJaxpr
    outputs: int
    series: int
    sums: tuple[Sum, ...]
    rows: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, program: Program, inputs: Types, series: Types) -> "Recurrence":
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            first, (outputs, kept) = jax.make_jaxpr(program.start, return_shape=True)(inputs)
            order = Order(*[jax.ShapeDtypeStruct((), series[0].dtype)] * _SCALARS)
            sums = [s.type for s in program.sums]
            later = jax.make_jaxpr(program.advance)(order, series, kept, sums)
        return cls(first, later, len(outputs), len(series), program.sums, program.rows)

    @property
    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        return _types(self.first.in_avals)

    @property
    def series_types(self) -> list[jax.ShapeDtypeStruct]:
        return _types(self.later.in_avals[_SCALARS : _SCALARS + self.series])

    @property
    def residuals(self) -> list[jax.ShapeDtypeStruct]:
        return _types(self.first.out_avals[self.outputs :])

    def start(self, inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        results = _run(self.first, inputs)
        return results[: self.outputs], results[self.outputs :]

    @functools.cached_property
    def shared_start(self) -> Callable[[Sequence[Array]], tuple[list[Array], list[Array]]]:
        """`start`, for a kernel that runs it in several places."""
        return subroutine(self.start)

    def advance(
        self, order: Order, series: Sequence[Array], kept: Sequence[Array], sums: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        results = _run(self.later, [*order, *series, *kept, *sums])
        return results[: self.outputs], results[self.outputs :]

    def pruned(self) -> "Recurrence":
        """Without the sums, rows and residuals that no output needs."""
        rows, first = [False] * len(self.rows), _SCALARS + self.series
        while True:
            used = required(self.later, [True] * self.outputs + rows)[first:]
            residuals, sums = used[: len(self.residuals)], used[len(self.residuals) :]
            operands = {row for s in marked(self.sums, sums) for row in (s.left, s.right)}
            if len(operands) == sum(rows):
                break
            rows = [i in operands for i in range(len(rows))]

        def start(inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            outputs, kept = self.start(inputs)
            return outputs, marked(kept, residuals)

        def advance(order: Order, series: Any, kept: PyTree, totals: Any) -> Any:
            kept = _filled(self.residuals, residuals, kept)
            totals = _filled([s.type for s in self.sums], sums, totals)
            outputs, new = self.advance(order, series, kept, totals)
            return outputs, marked(new, rows)

        place = _places(rows)
        kept = [
            s._replace(left=place[s.left], right=place[s.right]) for s in marked(self.sums, sums)
        ]
        program = Program(start, advance, tuple(kept), tuple(marked(self.rows, rows)))
        return Recurrence.of(program, self.inputs, self.series_types)

    def activity(self, inputs: Marks, series: Marks) -> Activity:
        residuals = influenced(self.first, inputs)[self.outputs :]
        sums = [False] * len(self.sums)
        while True:
            marks = [*[False] * _SCALARS, *series, *residuals, *sums]
            rows = influenced(self.later, marks)[self.outputs :]
            before, sums = sums, [rows[s.left] or rows[s.right] for s in self.sums]
            if sums == before:
                return Activity(residuals, tuple(sums), rows)

    def reverses(self, inputs: Marks, series: Marks) -> bool:
        """Whether JAX can differentiate it in reverse mode."""
        active = self.activity(inputs, series)
        marks = [*[False] * _SCALARS, *series, *active.residuals, *active.sums]
        return reverses(self.first, inputs) and reverses(self.later, marks)

    def tangent(self, inputs: Marks, series: Marks) -> "Recurrence":
        """The recurrence for the outputs and then their tangents.

        It takes the inputs and then the tangents of the marked ones, and the series likewise.
        """
        active, count = self.activity(inputs, series), len(self.sums)
        place = [len(self.rows) + i for i in _places(active.rows)]
        # The tangent of a sum has a term for each operand that moves. Those of a square are equal.
        new: list[Sum] = []
        terms: list[list[int]] = []
        for s in marked(self.sums, active.sums):
            parts = [s._replace(left=place[s.left])] * active.rows[s.left]
            parts += [s._replace(right=place[s.right])] * active.rows[s.right]
            terms.append(
                [len(new)] * 2 if _is_square(s) else [*range(len(new), len(new) + len(parts))]
            )
            new += parts[:1] if _is_square(s) else parts

        def start(values: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            primals, tangents = values[: len(inputs)], values[len(inputs) :]
            (outputs, kept), (d_outputs, d_kept) = partial_jvp(
                self.start, primals, inputs, tangents
            )
            return [*outputs, *d_outputs], [*kept, *marked(d_kept, active.residuals)]

        def advance(order: Order, values: Any, kept: PyTree, totals: Any) -> Any:
            size = len(self.residuals)
            d_totals = [functools.reduce(jnp.add, [totals[count + i] for i in x]) for x in terms]
            (outputs, rows), (d_outputs, d_rows) = partial_jvp(
                lambda xs: self._advance_flat(order, xs),
                [*values[: self.series], *kept[:size], *totals[:count]],
                [*series, *active.residuals, *active.sums],
                [*values[self.series :], *kept[size:], *d_totals],
            )
            return [*outputs, *d_outputs], [*rows, *marked(d_rows, active.rows)]

        rows = (*self.rows, *marked(self.rows, active.rows))
        return Recurrence.of(
            Program(start, advance, (*self.sums, *new), rows),
            [*self.inputs, *marked(self.inputs, inputs)],
            [*self.series_types, *marked(self.series_types, series)],
        )

    def _advance_flat(self, order: Order, values: Sequence[Array]) -> Any:
        end = self.series + len(self.residuals)
        return self.advance(order, values[: self.series], values[self.series : end], values[end:])

    def transposed(self, inputs: Marks, series: Marks) -> "Transposed":
        active = self.activity(inputs, series)
        moving, sums, targets = marked(self.sums, active.sums), [], []
        for i, s in enumerate(moving):
            sides = [(s.left, s.right, 0), (s.right, s.left, 1)][: 1 if _is_square(s) else 2]
            for row, other, side in (x for x in sides if active.rows[x[0]]):
                product = s.product and functools.partial(_pulled, s.product, self.rows[row], side)
                sums.append(Sum(i, len(moving) + other, product, self.rows[row]))
                targets.append([row] * (2 if _is_square(s) else 1))
        rows = (*(s.type for s in moving), *self.rows)
        return Transposed(self, series, active, tuple(sums), rows, targets)


@dataclasses.dataclass(frozen=True, eq=False)
class Transposed:
    """The transpose of a recurrence's tangent, which goes from the highest order down.

    Row k reaches sum m through coefficient m − k of the sum's other operand. Counted from the top,
    that is an inner sum again: of the sums' cotangents, and of the recurrence's own rows from order
    1 upwards. Those are its `rows`, in that order.
    """

    base: Recurrence
    series: Marks
    active: Activity
    sums: tuple[Sum, ...]
    rows: tuple[jax.ShapeDtypeStruct, ...]
    targets: list[list[int]]  # The rows to whose cotangents each sum is added.

    def retreat(
        self,
        order: Order,
        operands: Sequence[Array],
        cotangents: Sequence[Array],
        totals: Sequence[Array],
    ) -> tuple[list[Array], list[Array], list[Array]]:
        """The cotangents of one order's active series, residuals and sums, from its outputs'.

        `operands` are the series, the residuals and the sums that this order had.
        """
        base, active = self.base, self.active
        marks, of_rows = [*self.series, *active.residuals, *active.sums], {}
        for total, rows in zip(totals, self.targets, strict=True):
            for row in rows:
                of_rows[row] = of_rows[row] + total if row in of_rows else total

        def advance(moving: list[Array]) -> Any:
            given = iter(moving)
            values = [next(given) if m else x for x, m in zip(operands, marks, strict=True)]
            outputs, rows = base._advance_flat(order, values)
            return outputs, {row: rows[row] for row in of_rows}

        (pulled,) = jax.vjp(advance, marked(operands, marks))[1]((list(cotangents), of_rows))
        first = sum(self.series)
        end = first + sum(active.residuals)
        return pulled[:first], pulled[first:end], pulled[end:]


def motion(program: Program, inputs: Types, completed: int | None = None) -> Recurrence:
    """The recurrence of a field's y alone. Order k gives coefficient k + 1, and then k itself.

    In sliding motion the first is not yet complete. The next order gives it again among the
    triggers, from the place `completed` on.
    """

    def start(values: Sequence[Array]) -> Any:
        outputs, kept = program.start(values)
        return [Outputs(*outputs).y, values[1]], kept

    def advance(order: Order, series: Sequence[Array], kept: PyTree, sums: Any) -> Any:
        results, rows = program.advance(order, series, kept, sums)
        out = Outputs(*results)
        return [out.y, series[1] if completed is None else out.triggers[completed:]], rows

    alone = dataclasses.replace(program, start=start, advance=advance)
    return Recurrence.of(alone, inputs, inputs[:2]).pruned()


def _is_square(s: Sum) -> bool:
    return s.left == s.right and s.product is None


def _places(marks: Sequence[bool]) -> list[int]:
    """Where each entry is among the marked ones."""
    return [0, *itertools.accumulate(map(int, marks))][:-1]


def _pulled(
    product: Callable[[Array, Array], Array],
    like: jax.ShapeDtypeStruct,
    side: int,
    cotangent: Array,
    other: Array,
) -> Array:
    """The transpose of a bilinear product in its operand on this side."""
    linear = (lambda x: product(other, x)) if side else (lambda x: product(x, other))
    return jax.linear_transpose(linear, like)(cotangent)[0]
