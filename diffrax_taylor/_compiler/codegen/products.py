"""LLVM code for products of full matrices."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._jaxpr.indexing import Shape, dot_layout
from ..llvm.ir import Index
from .arrays import Arrays, Value, is_range

_WIDE = 16  # Results, from which a sum of weighted rows has enough vectors to hide its latency.
_TILE = 8  # Rows of a product whose sums stay in registers, and share each vector that is loaded.


def dot(arrays: Arrays, params: Mapping[str, Any], a: Value, b: Value, shape: Shape) -> Value:
    builder, dtype = arrays.builder, a.dtype
    left, right = dot_layout(params, a.shape, b.shape)
    if left.size == 0 or right.size == 0:
        return arrays.known(np.zeros(shape), dtype)
    if right.shape[1] == 1:  # With one column, the operands can swap roles.
        a, b, left, right = b, a, right, left
    (_, rows, length), columns = left.shape, right.shape[1]
    turnable = b.known is not None and (length < builder.width(dtype) or columns >= _WIDE)
    by_rows = arrays.lanes == 1 and columns >= 4 and (turnable or is_range(right.swapaxes(1, 2)))

    def arranged(x: Value, numbers: np.ndarray) -> Value:
        known = x.known
        x = arrays.take([x], numbers) if known is None else arrays.known(known.flat[numbers], dtype)
        return Value(x.shape, dtype, pointer=arrays.memory(x))

    b, result = arranged(b, right.swapaxes(1, 2) if by_rows else right), arrays.fresh(shape, dtype)
    if by_rows and len(left) == 1 and rows >= _TILE and not builder.double_double:
        turned = is_range(left.swapaxes(1, 2))
        a = arranged(a, left.swapaxes(1, 2) if turned else left)
        _in_tiles(arrays, a, (1, rows) if turned else (length, 1), b, result, rows)
        return result
    a = arranged(a, left)

    def one_row(i: str) -> None:
        matrix = arrays.view(b, builder.emit(f"udiv i64 {i}, {rows}"), (), length * columns)
        (_weighted_rows if by_rows else _inner_products)(
            arrays,
            arrays.view(a, i, (length,), length),
            matrix,
            arrays.view(result, i, (columns,), columns),
        )

    builder.loop(0, len(left) * rows, one_row)
    return result


def _in_tiles(
    arrays: Arrays, left: Value, strides: tuple[int, int], right: Value, target: Value, rows: int
) -> None:
    """A product of matrices. The `strides` are those of the rows and the columns of `left`."""
    builder, dtype, columns = arrays.builder, target.dtype, target.size // rows

    def tile(offset: Index, width: int, count: int, first: Index) -> None:
        wide, weights = arrays.math(dtype, width), arrays.view(left, first, (), strides[0])

        def term(j: str, *totals: str) -> list[str]:
            row = arrays.read(arrays.view(right, j, (columns,), columns), offset, width)
            column = arrays.view(weights, j, (), strides[1])
            own = (arrays.item(column, i * strides[0]) for i in range(count))
            pairs = zip(own, totals, strict=True)
            return [wide("fmuladd", builder.splat(x, dtype, width), row, y) for x, y in pairs]

        totals = builder.loop(0, left.size // rows, term, [(wide.kind, wide.number(0))] * count)
        for i, total in enumerate(totals):
            row = arrays.view(target, builder.index("add", first, i), (columns,), columns)
            builder.store(total, builder.offset(arrays.memory(row), dtype, offset), dtype, width)

    def chunk(offset: Index, width: int) -> None:
        count = rows if rows < 1.5 * _TILE else _TILE
        whole = rows - rows % count
        builder.loop(0, whole, functools.partial(tile, offset, width, count), step=count)
        if whole < rows:
            tile(offset, width, rows - whole, whole)

    builder.chunks(columns, builder.width(dtype), chunk, True)


def _weighted_rows(arrays: Arrays, weights: Value, matrix: Value, target: Value) -> None:
    builder, dtype = arrays.builder, target.dtype

    def chunk(offset: Index, width: int) -> str:
        wide = arrays.math(dtype, width)

        def term(j: str, total: str) -> list[str]:
            weight = builder.splat(arrays.item(weights, j), dtype, width)
            row = arrays.read(arrays.view(matrix, j, target.shape, target.size), offset, width)
            return [wide("add", total, wide("mul", weight, row))]

        return builder.loop(0, weights.size, term, [(wide.kind, wide.number(0))])[0]

    arrays.fill(target, chunk, unroll=8)


def _inner_products(arrays: Arrays, vector: Value, matrix: Value, target: Value) -> None:
    """Where the sizes allow, a vector's worth of rows is done at once."""
    builder, dtype, length = arrays.builder, target.dtype, vector.size
    width = builder.width(dtype)
    wide = arrays.math(dtype, width)

    def term(j: Index, offset: Index, width: int) -> str:
        pair = vector, arrays.view(matrix, j, (length,), length)
        return arrays.math(dtype, width)("mul", *(arrays.read(x, offset, width) for x in pair))

    def block(first: str) -> None:
        members = [builder.index("add", first, j) for j in range(width)]

        def add_terms(offset: str, *totals: str) -> list[str]:
            pairs = zip(members, totals, strict=True)
            return [wide("add", total, term(j, offset, width)) for j, total in pairs]

        start = [(wide.kind, term(j, 0, width)) for j in members]
        totals: Sequence[str] = builder.loop(width, length, add_terms, start, step=width)
        while len(totals) > 1:  # Add neighbouring elements, until each row has one left.
            picks = range(0, 2 * width, 2), range(1, 2 * width, 2)
            totals = [
                wide("add", *(builder.shuffle(x, y, dtype, width, p) for p in picks))
                for x, y in zip(totals[::2], totals[1::2], strict=True)
            ]
        builder.store(totals[0], builder.offset(arrays.memory(target), dtype, first), dtype, width)

    def single(j: str) -> None:
        arrays.put(target, j, arrays.reduce("add", dtype, length, lambda at, w: term(j, at, w)))

    blocked = target.size - target.size % width if arrays.lanes == 1 and length % width == 0 else 0
    if blocked:
        builder.loop(0, blocked, block, step=width)
    if blocked < target.size:
        builder.loop(blocked, target.size, single)
