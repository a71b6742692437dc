"""LLVM code for reading and updating an array at indices that are known only at run time."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._jaxpr.indexing import COMBINES, Params, Shape, clips, windows
from ..llvm.ir import Index
from .arrays import BOOL, INT64, Arrays, Value, is_range

READS = frozenset({"dynamic_slice", "gather"})
UPDATES = frozenset(
    """dynamic_update_slice scatter scatter-add scatter-max scatter-min scatter-mul
    scatter-sub""".split()
)


class _Window:
    """The elements of an operand that its start indices select. No offset is out of bounds."""

    def __init__(
        self,
        arrays: Arrays,
        op: str,
        params: Params,
        shapes: Sequence[Shape],
        indices: Sequence[Value],
        shape: Shape,
    ) -> None:
        self.arrays, self.drops = arrays, not clips(op, params)
        self.base, self.starts = windows(op, params, shapes, shape)
        self.uniform = arrays.lanes == 1 or all(x.uniform for x in indices)
        # One start for all the elements is worked out once.
        self.single = all(np.all(s.position == s.position.flat[0]) for s in self.starts)
        self.indices = indices[0] if len(indices) == 1 else self._stack(indices)
        self._shared = self._start(0) if self.single else None

    def _stack(self, scalars: Sequence[Value]) -> Value:
        items = [self.arrays.math(x.dtype).cast(self.arrays.item(x, 0), INT64) for x in scalars]
        return Value((len(items),), INT64, items)

    def _number(self, numbers: np.ndarray, element: Index) -> Index:
        if isinstance(element, int):
            return int(numbers.flat[element])
        if is_range(numbers):
            return self.arrays.builder.index("add", element, int(numbers.flat[0]))
        return self.arrays.entry(self.arrays.builder.table(numbers.astype(np.int32)), element)

    def _start(self, element: Index) -> tuple[str, str]:
        """The offset that an element's start indices give, and whether they were in range."""
        arrays, index, logic = self.arrays, self.arrays.math(INT64), self.arrays.math(BOOL)
        offset, inside = index.number(0), logic.number(True)
        for position, stride, limit in self.starts:
            given = arrays.item(self.indices, self._number(position, element))
            start = arrays.math(self.indices.dtype).cast(given, INT64)
            clipped = index("clamp", index.number(0), start, index.number(limit))
            if self.drops:
                inside = logic("and", inside, index("eq", start, clipped))
            offset = index("add", offset, index("mul", clipped, index.number(stride)))
        return offset, inside

    def block(self, x: Value) -> tuple[Value, str] | None:
        """The window as a view of `x`, if it is one, and whether it is in range."""
        if self._shared is None or x.apart or not (self.uniform and is_range(self.base)):
            return None
        offset, inside = self._shared
        first = self.arrays.builder.extract(offset, INT64, self.arrays.lanes, 0)
        return self.arrays.view(x, first, self.base.shape), inside

    def places(self, x: Value, element: Index) -> tuple[list[str], str]:
        """An element's address in each lane, and whether it is in range."""
        arrays, builder = self.arrays, self.arrays.builder
        offset, inside = self._shared or self._start(element)
        base = self._number(self.base, element)
        starts = [builder.extract(offset, INT64, arrays.lanes, i) for i in range(arrays.lanes)]
        return arrays.places(x, *(builder.index("add", start, base) for start in starts)), inside


def _load(arrays: Arrays, places: Sequence[str], x: Value) -> str:
    loaded = [arrays.builder.load(place, x.dtype, 1) for place in places]
    return arrays.builder.pack(loaded, x.dtype, arrays.lanes)


def read(arrays: Arrays, op: str, params: Params, args: Sequence[Value], shape: Shape) -> Value:
    """A `gather` or a `dynamic_slice`."""
    x = args[0] if args[0].apart else arrays.stored(args[0])
    window = _Window(arrays, op, params, [arg.shape for arg in args], args[1:], shape)
    if block := window.block(x):
        if not window.drops:
            return block[0]
        return arrays.choose(block[1], block[0], arrays.known(params["fill_value"], x.dtype))

    def item(element: Index) -> str:
        places, inside = window.places(x, element)
        value, math = _load(arrays, places, x), arrays.math(x.dtype)
        return (
            math.select(inside, value, math.number(params["fill_value"])) if window.drops else value
        )

    if window.base.size <= arrays.small:
        return Value(shape, x.dtype, [item(i) for i in range(window.base.size)])
    return arrays.each(shape, x.dtype, item)


def update(
    arrays: Arrays, op: str, params: Params, args: Sequence[Value], active: str | None
) -> Value:
    """A scatter or a `dynamic_update_slice` in the `active` lanes, in place if that is allowed."""
    builder, x = arrays.builder, args[0] if args[0].mutable else arrays.copy(args[0])
    new, indices = (args[1], args[2:]) if op == "dynamic_update_slice" else (args[2], args[1:2])
    if new.size == 0:
        return args[0]
    window = _Window(arrays, op, params, [arg.shape for arg in args], indices, new.shape)
    math, combine = arrays.math(x.dtype), "sub" if op == "scatter-sub" else COMBINES.get(op)

    def wanted(inside: str) -> str:
        return inside if active is None else arrays.math(BOOL)("and", inside, active)

    def put(element: Index) -> None:
        places, inside = window.places(x, element)
        old, value = _load(arrays, places, x), arrays.item(new, element)
        value = math.select(wanted(inside), math(combine, old, value) if combine else value, old)
        for lane, place in enumerate(places):
            builder.store(builder.extract(value, x.dtype, arrays.lanes, lane), place, x.dtype, 1)

    if not combine and (block := window.block(x)):
        test = wanted(block[1])
        arrays.write(block[0], new if test == "true" else arrays.choose(test, new, block[0]))
    elif new.size == 1:
        put(0)
    else:
        new = new if new.is_splat else arrays.stored(new)
        builder.loop(0, new.size, put)
    return dataclasses.replace(x, mutable=True)
