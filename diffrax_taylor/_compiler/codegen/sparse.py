"""LLVM code for the product of a sparse matrix with vectors."""

import functools
from collections.abc import Sequence

import numpy as np

from ..._jaxpr.indexing import Shape
from ..._jaxpr.pattern import Pattern
from ..._jaxpr.sparse import ends_of, sum_of_no_terms
from ..llvm.ir import Index
from .arrays import Arrays, Value, is_range

_VECTORS = 8  # So many vectors share each entry that is loaded.
_ROWS = 4  # A single vector takes so many rows at once, so that no sum waits for its own last term.
_MIN_INTERLEAVED = 128  # Entries. For fewer, that is not worth its code.


def sparse_dot(
    arrays: Arrays, pattern: Pattern, transposed: bool, entries: Value, x: Value, shape: Shape
) -> Value:
    """Each row's terms are added in the pattern's order."""
    builder, math, result = arrays.builder, arrays.math(x.dtype), arrays.fresh(shape, x.dtype)
    (targets, sources), vectors = ends_of(pattern, transposed), result.size // shape[-1]
    order, lengths = np.argsort(targets, kind="stable"), np.bincount(targets, minlength=shape[-1])
    height = _ROWS if vectors == 1 and len(pattern) >= _MIN_INTERLEAVED else 1
    # Rows go by their lengths, so that those taken together are alike and loops end predictably.
    rows = np.pad(np.argsort(-lengths, kind="stable"), (0, -len(lengths) % height), "edge")
    tables = rows, (np.cumsum(lengths) - lengths)[rows], lengths[rows], sources[order]
    row, start, length, column = map(arrays.lookup, tables)
    if entries.known is not None:
        entries, order = arrays.known(entries.known[order], x.dtype), np.sort(order)
    place = str if is_range(order) else arrays.lookup(order)
    entries, x = arrays.stored(entries), arrays.stored(x)

    nothing = math.number(sum_of_no_terms(lengths))

    def some_vectors(count: int, first: Index) -> None:
        numbers = [builder.index("add", first, j) for j in range(count)]
        given, written = (
            [arrays.view(a, j, a.shape[-1:], a.shape[-1]) for j in numbers] for a in (x, result)
        )

        def added(starts: Sequence[str], ends: Sequence[Index], totals: Sequence[str]) -> list[str]:
            """These totals, with a range of the terms of the rows that start at these entries."""

            def terms(j: str, *totals: str) -> list[str]:
                own = [builder.index("add", k, j) for k in starts]
                loaded = [(arrays.item(entries, place(k)), column(k)) for k in own]
                factors = ((a, arrays.item(vector, i)) for a, i in loaded for vector in given)
                return [math("fmuladd", *ab, y) for ab, y in zip(factors, totals, strict=True)]

            return builder.loop(ends[0], ends[1], terms, [(math.kind, y) for y in totals])

        def some_rows(first: str) -> None:
            own = [builder.index("add", first, i) for i in range(height)]
            starts, common = list(map(start, own)), length(own[-1])
            totals = added(starts, (0, common), [nothing] * (count * height))
            for i, number in enumerate(own):
                sums = totals[i * count : (i + 1) * count]
                if i < height - 1:
                    sums = added([starts[i]], (common, length(number)), sums)
                for vector, total in zip(written, sums, strict=True):
                    arrays.put(vector, row(number), total)

        builder.loop(0, len(rows), some_rows, step=height)

    whole = vectors - vectors % _VECTORS
    if whole:
        builder.loop(0, whole, functools.partial(some_vectors, _VECTORS), step=_VECTORS)
    if whole < vectors:
        some_vectors(vectors - whole, whole)
    return result
