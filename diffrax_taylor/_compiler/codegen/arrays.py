"""LLVM code for whole arrays: small ones live in registers and large ones in memory."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._jaxpr.indexing import Shape
from ..llvm.arithmetic import Arithmetic
from ..llvm.double_double import DoubleDoubleArithmetic
from ..llvm.ir import Builder, Index, Slot, type_of

BOOL, INT64 = np.dtype(bool), np.dtype(np.int64)

_MAX_RUNS = 48  # Of a rearrangement that is done by block copies, not by an index table.
_UNROLLED = 4  # Elements that go through such a table in each pass of its loop.
_MIN_ROW = 4  # Rows, and elements in each, from which one is done row by row.
_MIN_PACKED, _MAX_PACKED = 3, 16  # Elements of a small array that is worked on as one vector.


@dataclasses.dataclass(frozen=True)
class InVector(Sequence[str]):
    """The elements of a small array that one vector holds. Asking for one extracts it."""

    builder: Builder
    vector: str
    dtype: np.dtype
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        place = range(self.size)[index]
        if isinstance(place, range):
            return [self[i] for i in place]
        return self.builder.extract(self.vector, self.dtype, self.size, place)


@dataclasses.dataclass(frozen=True)
class Value:
    """An array, as one register per element, one register for all of them, or a pointer.

    A large elementwise result may instead be `deferred`: its one user computes it, a vector at a
    time, so that a chain of operations is one pass over memory.
    """

    shape: Shape
    dtype: np.dtype
    items: Sequence[str] | None = None
    pointer: str | None = None
    known: np.ndarray | None = None
    uniform: bool = False  # It is the same in every lane.
    deferred: Callable[[Index, int], str] | None = None
    unset: bool = False  # Nothing reads it.
    mutable: bool = False  # Nothing else refers to its memory, so it may be changed in place.
    # The address of each lane's own array, for one that is too large to be copied into lanes.
    apart: tuple[str, ...] | None = None

    def shares_memory(self, other: "Value") -> bool:
        place = self.pointer or self.apart
        return place is not None and place == (other.pointer or other.apart)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_splat(self) -> bool:
        return self.items is not None and len(self.items) == 1


def is_range(indices: np.ndarray) -> bool:
    return bool(np.all(np.diff(indices.ravel()) == 1))


def _neutral(op: str, dtype: np.dtype) -> Any:
    if op in ("max", "min") and dtype == BOOL:
        return op == "min"
    if op in ("max", "min"):
        limits = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return limits[op == "min"]
    return {"mul": 1, "and": -1}.get(op, 0)


class Arrays:
    """Array operations. Results of up to `small` elements are kept in registers."""

    def __init__(self, builder: Builder, small: int) -> None:
        self.builder, self.small, self.lanes = builder, small, builder.lanes

    def math(self, dtype: np.dtype, width: int | None = None) -> Arithmetic:
        kind = DoubleDoubleArithmetic if self.builder.is_double_double(dtype) else Arithmetic
        return kind(self.builder, dtype, width or self.lanes)

    def known(self, value: Any, dtype: np.dtype) -> Value:
        value = np.asarray(value, dtype)
        flat = value.ravel()
        if flat.size and flat.tobytes() == flat[:1].tobytes() * flat.size:
            flat = flat[:1]
        if flat.size <= max(self.small, 1):
            items = [self.builder.constant(x, dtype, self.lanes) for x in flat]
            return Value(value.shape, dtype, items, known=value, uniform=True)
        type_of(dtype)
        pointer = self.builder.table(np.repeat(flat, self.lanes))
        return Value(value.shape, dtype, pointer=pointer, known=value, uniform=True)

    def fresh(self, shape: Shape, dtype: np.dtype) -> Value:
        type_of(dtype)
        return Value(shape, dtype, pointer=self.builder.allocate(math.prod(shape), dtype))

    def view(self, x: Value, index: Index, shape: Shape, stride: int = 1) -> Value:
        """The elements of `x` from `index`·`stride` on, without a copy."""
        pointer = self.builder.element(self.memory(x), x.dtype, index, stride)
        return Value(shape, x.dtype, pointer=pointer)

    def item(self, x: Value, index: Index) -> str:
        if x.items is not None and (x.is_splat or isinstance(index, int)):
            return x.items[0 if x.is_splat else int(index)]
        if x.apart:
            loaded = [self.builder.load(p, x.dtype, 1) for p in self.places(x, index)]
            return self.builder.pack(loaded, x.dtype, self.lanes)
        return self.builder.load(
            self.builder.element(self.memory(x), x.dtype, index), x.dtype, self.lanes
        )

    def items(self, x: Value) -> list[str]:
        x = self.computed(x)
        return [self.item(x, i) for i in range(x.size)]

    def packs(self, size: int) -> bool:
        """Whether an array of this size can be held in one vector."""
        plain = self.lanes == 1 and not self.builder.double_double
        return plain and _MIN_PACKED <= size <= min(self.small, _MAX_PACKED)

    def vector(self, x: Value) -> str:
        if isinstance(x.items, InVector):
            return x.items.vector
        if x.items is not None and not x.is_splat:
            return self.builder.pack(x.items, x.dtype, x.size)
        return self.read(x, 0, x.size)

    def packed(self, shape: Shape, dtype: np.dtype, vector: str) -> Value:
        return Value(shape, dtype, InVector(self.builder, vector, dtype, math.prod(shape)))

    def in_registers(self, x: Value) -> Value:
        if self.packs(x.size) and (x.items is None or isinstance(x.items, InVector)):
            return self.packed(x.shape, x.dtype, self.vector(x))
        return Value(x.shape, x.dtype, self.items(x))

    def places(self, x: Value, *indices: Index) -> list[str]:
        """The address of an element in each lane. Give one index, or one for each lane."""
        builder, lanes = self.builder, enumerate(indices * (self.lanes // len(indices)))
        if x.apart:
            return [builder.offset(x.apart[lane], x.dtype, i) for lane, i in lanes]
        start = self.memory(x)
        return [builder.offset(builder.element(start, x.dtype, i), x.dtype, n) for n, i in lanes]

    def put(self, target: Value, index: Index, item: str) -> None:
        builder, dtype = self.builder, target.dtype
        if not target.apart:
            builder.store(
                item, builder.element(self.memory(target), dtype, index), dtype, self.lanes
            )
            return
        for lane, place in enumerate(self.places(target, index)):
            builder.store(builder.extract(item, dtype, self.lanes, lane), place, dtype, 1)

    def memory(self, x: Value) -> str:
        return x.pointer or self.memory(self.copy(x))

    def stored(self, x: Value) -> Value:
        return Value(x.shape, x.dtype, pointer=self.memory(x), uniform=x.uniform)

    def computed(self, x: Value) -> Value:
        return self.stored(x) if x.deferred else x

    def copy(self, x: Value) -> Value:
        target = self.fresh(x.shape, x.dtype)
        self.write(target, x, overlap=True)
        return target

    def detached(self, x: Value) -> Value:
        """`x`, safe from later changes to the memory that it may be a view of."""
        return self.in_registers(x) if x.size <= self.small else self.copy(x)

    def choose(self, test: str, a: Value, b: Value) -> Value:
        """`a` in the lanes where `test` holds, else `b`."""

        def select(width: int, *items: str) -> str:
            return self.math(a.dtype, width).select(*items)

        return self.map(select, [Value((), BOOL, [test]), a, b], a.shape, a.dtype)

    def neutral(self, op: str, dtype: np.dtype) -> str:
        return self.math(dtype).number(_neutral(op, dtype))

    def _streamed(self, x: Value) -> Value:
        """`x` in a form that can be read at run-time offsets."""
        return x if x.is_splat or x.deferred else self.stored(x)

    def read(self, x: Value, offset: Index, width: int) -> str:
        if x.deferred:
            return x.deferred(offset, width)
        if x.is_splat:
            item = self.item(x, 0)
            return item if self.lanes > 1 else self.builder.splat(item, x.dtype, width)
        return self.builder.load(
            self.builder.offset(self.memory(x), x.dtype, offset), x.dtype, width
        )

    def fill(
        self,
        target: Value,
        chunk: Callable[[Index, int], str],
        unroll: int = 1,
        overlap: bool = False,
    ) -> Value:
        """Write `chunk(offset, width)` over all of `target`. One to `unroll` may not read that."""
        builder, dtype = self.builder, target.dtype

        def store(offset: Index, width: int) -> None:
            value = chunk(offset, width)
            builder.store(value, builder.offset(self.memory(target), dtype, offset), dtype, width)

        builder.chunks(
            target.size,
            builder.width(dtype) * (unroll if self.lanes == 1 else 1),
            store,
            overlap or unroll > 1,
        )
        return target

    def write(self, target: Value, x: Value, overlap: bool = False) -> None:
        """With `overlap`, `x` does not read the target, so elements may be written twice."""
        if target.shares_memory(x):
            return
        if target.apart or x.apart:
            x = x if x.apart or x.is_splat else self.stored(x)
            self.builder.loop(0, x.size, lambda i: self.put(target, i, self.item(x, i)))
        elif x.pointer is not None:
            self.builder.copy(
                self.memory(target), x.pointer, x.size * self.builder.size_of(x.dtype)
            )
        elif isinstance(x.items, InVector):
            self.builder.store(x.items.vector, self.memory(target), x.dtype, x.size)
        elif x.deferred or (x.is_splat and x.size > 1):
            self.fill(target, lambda offset, width: self.read(x, offset, width), overlap=overlap)
        else:
            for i, item in enumerate(self.items(x)):
                self.put(target, i, item)

    def deliver(self, target: Value, slot: Slot, x: Value) -> None:
        """Write `x` to `target`, whose slot this is, without a copy where that can be."""
        if not self.builder.redirect(x.pointer, x.size, slot):
            self.write(target, x)

    def map(
        self, function: Callable[..., str], args: Sequence[Value], shape: Shape, dtype: np.dtype
    ) -> Value:
        """`function(width, *operands)` on each element, with broadcasting."""
        if math.prod(shape) == 0:
            return Value(shape, dtype, [])
        args = [self._broadcast(x, shape) for x in args]
        size, uniform = math.prod(shape), all(x.uniform for x in args)
        count = min(size, 1) if all(x.is_splat for x in args) else size
        apart = any(x.apart for x in args)
        if self.packs(count) and not apart and not all(isinstance(x.items, list) for x in args):
            return self.packed(shape, dtype, function(count, *map(self.vector, args)))
        if count <= self.small:
            items = [function(self.lanes, *(self.item(x, i) for x in args)) for i in range(count)]
            return Value(shape, dtype, items, uniform=uniform)
        args = [self._streamed(x) for x in args]

        def chunk(offset: Index, width: int) -> str:
            return function(width, *(self.read(x, offset, width) for x in args))

        return Value(shape, dtype, deferred=chunk)

    def _broadcast(self, x: Value, shape: Shape) -> Value:
        if x.size == 1 or x.is_splat:
            return Value(shape, x.dtype, [self.item(x, 0)], uniform=x.uniform)
        if x.shape == shape:
            return x
        return self.take(
            [self.computed(x)], np.broadcast_to(np.arange(x.size).reshape(x.shape), shape)
        )

    def take(self, args: Sequence[Value], numbers: np.ndarray) -> Value:
        """The array of these elements, numbered through all of `args`."""
        args = [self.stored(x) if x.apart else x for x in args]
        shape, dtype, flat = numbers.shape, args[0].dtype, numbers.ravel()
        starts = np.cumsum([0, *(x.size for x in args)])
        owners = np.searchsorted(starts, flat, "right") - 1
        places = flat - starts[owners]
        if flat.size and np.all(owners == owners[0]):
            x = args[owners[0]]
            if x.is_splat or np.all(places == places[0]):
                return Value(shape, dtype, [self.item(x, int(places[0]))], uniform=x.uniform)
            if x.pointer is not None and is_range(places):
                return self.view(x, int(places[0]), shape)
            if isinstance(x.items, InVector) and self.packs(flat.size):
                picked = self.builder.shuffle(
                    x.items.vector, "poison", dtype, x.size, places.tolist()
                )
                return self.packed(shape, dtype, picked)
        if (
            flat.size <= self.small
            or all(x.items is not None and x.size <= self.small for x in args)
            and flat.size <= 8 * self.small
        ):
            pairs = zip(owners, places.tolist(), strict=True)
            items = [self.item(args[owner], place) for owner, place in pairs]
            return Value(shape, dtype, items, uniform=all(x.uniform for x in args))
        if np.all(owners == owners[0]) and (
            rows := self._by_rows(args[owners[0]], places.reshape(shape))
        ):
            return rows
        result = self.fresh(shape, dtype)
        breaks = np.flatnonzero((np.diff(places) != 1) | (np.diff(owners) != 0)) + 1
        if len(breaks) >= max(_MAX_RUNS, len(args)):
            return self._by_table(self._pool(args), flat, result)
        for first, last in zip([0, *breaks.tolist()], [*breaks.tolist(), flat.size], strict=True):
            x, place, run = args[owners[first]], int(places[first]), (last - first,)
            if x.items is None:
                x = self.view(x, place, run)
            else:
                x = Value(run, dtype, x.items if x.is_splat else x.items[place : place + run[0]])
            self.write(self.view(result, first, run), x)
        return result

    def _by_table(self, x: Value, places: np.ndarray, result: Value) -> Value:
        builder, place = self.builder, self.lookup(places)

        def some(first: Index, count: int) -> None:
            numbers = [builder.index("add", first, i) for i in range(count)]
            for i, item in zip(numbers, [self.item(x, place(i)) for i in numbers], strict=True):
                self.put(result, i, item)

        whole = len(places) - len(places) % _UNROLLED
        builder.loop(0, whole, lambda first: some(first, _UNROLLED), step=_UNROLLED)
        some(whole, len(places) - whole)
        return result

    def _by_rows(self, x: Value, places: np.ndarray) -> Value | None:
        """`take`, where each row is a run of `x` or repeats one element, as in a broadcast."""
        rows, steps = places.reshape(-1, places.shape[-1]), np.diff(places)
        if min(rows.shape) < _MIN_ROW or not (np.all(steps == 0) or np.all(steps == 1)):
            return None
        x, result, shape = self.stored(x), self.fresh(places.shape, x.dtype), rows.shape[1:]
        starts = self.builder.table(rows[:, 0].astype(np.int32))

        def one(i: str) -> None:
            start = self.entry(starts, i)
            row = (
                self.view(x, start, shape)
                if steps.any()
                else Value(shape, x.dtype, [self.item(x, start)])
            )
            self.write(self.view(result, i, shape, row.size), row, overlap=True)

        self.builder.loop(0, len(rows), one)
        return result

    def _pool(self, args: Sequence[Value]) -> Value:
        """All of `args` in one block of memory. Those of another dtype are indices, never read."""
        if len(args) == 1:
            return self._streamed(args[0])
        pool, start = self.fresh((sum(x.size for x in args),), args[0].dtype), 0
        for x in args:
            if x.dtype == pool.dtype:
                self.write(self.view(pool, start, x.shape), x)
            start += x.size
        return pool

    def entry(self, table: str, index: Index) -> str:
        dtype = np.dtype(np.int32)
        entry = self.builder.load(self.builder.offset(table, dtype, index), dtype, 1)
        return self.math(dtype, 1).cast(entry, INT64)

    def lookup(self, numbers: np.ndarray) -> Callable[[Index], str]:
        """What reads one of these whole numbers, at a place that is known at run time."""
        return functools.partial(self.entry, self.builder.table(numbers.astype(np.int32)))

    def _tree(self, op: str, dtype: np.dtype, items: Sequence[str]) -> str:
        if len(items) < 2:
            return items[0] if items else self.neutral(op, dtype)
        half = (len(items) + 1) // 2
        halves = self._tree(op, dtype, items[:half]), self._tree(op, dtype, items[half:])
        return self.math(dtype)(op, *halves)

    def reduce(
        self, op: str, dtype: np.dtype, size: int, chunk: Callable[[Index, int], str]
    ) -> str:
        """Combine `size` elements, which `chunk(offset, width)` gives a vector at a time."""
        total, width = size * self.lanes, self.builder.width(dtype)
        parts, done = [], 0
        while done < total:  # The widest vectors first, then narrower ones for what is left.
            count, wide = (total - done) // width, self.math(dtype, width)
            if count and dtype == BOOL and self.lanes == 1:
                parts.append(self._of_masks(wide, op, chunk, done, count))
            elif count:
                value = self._chain(wide, op, chunk, done, count)
                parts.append(value if self.lanes > 1 else wide.across(op, value))
            done, width = done + count * width, width // 2
        return self._tree(op, dtype, parts)

    def _of_masks(
        self, wide: Arithmetic, op: str, chunk: Callable[[Index, int], str], start: int, count: int
    ) -> str:
        """`_chain` for Booleans. A vector of them is slow to carry, so each is reduced at once."""

        def more(offset: str, value: str) -> list[str]:
            return [self.math(BOOL)(op, value, wide.across(op, chunk(offset, wide.width)))]

        carry = [(type_of(BOOL), self.neutral(op, BOOL))]
        return self.builder.loop(start, start + count * wide.width, more, carry, wide.width)[0]

    def _chain(
        self, wide: Arithmetic, op: str, chunk: Callable[[Index, int], str], start: int, count: int
    ) -> str:
        width = wide.width
        value = chunk(start, width)
        offsets = range(start + width, start + count * width, width)
        if count <= 8:
            for offset in offsets:
                value = wide(op, value, chunk(offset, width))
            return value

        def more(offset: str, value: str) -> list[str]:
            return [wide(op, value, chunk(offset, width))]

        return self.builder.loop(offsets.start, offsets.stop, more, [(wide.kind, value)], width)[0]

    def each(self, shape: Shape, dtype: np.dtype, item: Callable[[Index], str]) -> Value:
        """The array whose elements are `item(i)`, computed in a loop."""
        if math.prod(shape) == 1:
            return Value(shape, dtype, [item(0)])
        result = self.fresh(shape, dtype)
        self.builder.loop(0, result.size, lambda i: self.put(result, i, item(i)))
        return result

    def _down_columns(self, op: str, x: Value, shape: Shape) -> Value:
        """Reduce the leading axes, a vector of results at a time."""
        size = math.prod(shape)

        def chunk(offset: Index, width: int) -> str:
            wide = self.math(x.dtype, width)

            def more(j: str, total: str) -> list[str]:
                return [wide(op, total, self.read(self.view(x, j, shape, size), offset, width))]

            first = wide.kind, self.read(x, offset, width)
            return self.builder.loop(1, x.size // size, more, [first])[0]

        return self.fill(self.fresh(shape, x.dtype), chunk, overlap=True)

    def _one_by_one(self, op: str, x: Value, rows: np.ndarray) -> Value:
        """`combine` for rows that are mostly padding, as those of a scatter may be."""
        result, flat = self.fresh(rows.shape[:-1], x.dtype), rows.reshape(-1, rows.shape[-1]).T
        self.write(result, self.known(np.full(result.shape, _neutral(op, x.dtype)), x.dtype))
        target, source = self.lookup(np.nonzero(flat >= 0)[1]), self.lookup(flat[flat >= 0])

        def one(k: str) -> None:
            i = target(k)
            operands = self.item(result, i), self.item(x, source(k))
            self.put(result, i, self.math(x.dtype)(op, *operands))

        self.builder.loop(0, int(np.count_nonzero(flat >= 0)), one)
        return result

    def combine(self, op: str, args: Sequence[Value], rows: np.ndarray) -> Value:
        """Reduce the numbered elements along the last axis of `rows`, skipping -1."""
        shape, length, dtype = rows.shape[:-1], rows.shape[-1], args[0].dtype
        if rows.size <= self.small:
            items = [
                self._tree(op, dtype, self.items(self.take(args, row[row >= 0])))
                for row in rows.reshape(math.prod(shape), length)
            ]
            return Value(shape, dtype, items)
        if (
            len(args) == 1
            and rows.size == args[0].size > length
            and is_range(np.moveaxis(rows, -1, 0))
        ):
            return self._down_columns(op, self.stored(args[0]), shape)
        neutral = self.known(_neutral(op, dtype), dtype)
        if 2 * np.count_nonzero(rows >= 0) < rows.size:
            return self._one_by_one(op, self._pool(args), rows)
        rows = np.where(rows < 0, sum(x.size for x in args), rows)
        if length < math.prod(shape) and length <= 8:  # Vectorise across the results.
            result = self.take([*args, neutral], rows[..., 0])
            for column in range(1, length):
                operands = [result, self.take([*args, neutral], rows[..., column])]
                result = self.map(lambda w, *x: self.math(dtype, w)(op, *x), operands, shape, dtype)
            return self.computed(result)
        x = self.stored(self.take([*args, neutral], rows))

        def item(i: Index) -> str:
            row = self.view(x, i, (length,), length)
            return self.reduce(op, dtype, length, lambda offset, w: self.read(row, offset, w))

        return self.each(shape, dtype, item)
