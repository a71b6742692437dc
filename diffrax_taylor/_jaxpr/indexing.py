"""Which input elements each output element reads, for primitives that move or sum data.

Constant folding, the scalar form and the native compiler all work from these index maps.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
Params = Mapping[str, Any]


def _broadcast(p: Params, x: np.ndarray, *_: np.ndarray) -> np.ndarray:
    shape = [1] * len(p["shape"])
    for size, axis in zip(x.shape, p["broadcast_dimensions"], strict=True):
        shape[axis] = size
    return np.broadcast_to(x.reshape(shape), p["shape"])


def _reshape(p: Params, x: np.ndarray) -> np.ndarray:
    if p.get("dimensions") is not None:
        x = x.transpose(p["dimensions"])
    return x.reshape(p["new_sizes"])


def _slice(p: Params, x: np.ndarray) -> np.ndarray:
    strides = p.get("strides") or [1] * x.ndim
    return x[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _pad(p: Params, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(p["padding_config"]):
        x = np.moveaxis(x, axis, 0)
        size = low + high + len(x) + max(len(x) - 1, 0) * interior
        where = low + np.arange(len(x)) * (interior + 1)
        inside = (where >= 0) & (where < size)
        padded = np.full((size, *x.shape[1:]), fill, x.dtype)
        padded[where[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


# NumPy statements of the primitives that only rearrange their operands.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "element": lambda p, x: x.flat[p["index"]],
    "join": lambda p, *xs: np.reshape(xs, p["shape"]),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, x: np.squeeze(x, tuple(p["dimensions"])),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "take": lambda p, x: x.ravel()[p["numbers"]],
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
}

# Primitives that combine several elements into one, and the operation that combines two.
COMBINES = {
    "cumsum": "add",
    "reduce_and": "and",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_or": "or",
    "reduce_prod": "mul",
    "reduce_sum": "add",
    "scatter-add": "add",
    "scatter-max": "max",
    "scatter-min": "min",
    "scatter-mul": "mul",
}

_MAX_CUMSUM = 256  # Its index map is quadratic in the length.


def numbered(shapes: Sequence[Shape]) -> list[np.ndarray]:
    """Arrays of these shapes whose elements are numbered in one sequence."""
    starts = np.cumsum([0, *map(math.prod, shapes)])
    return [
        np.arange(start, stop).reshape(shape)
        for start, stop, shape in zip(starts, starts[1:], shapes, strict=False)
    ]


class StartIndex(NamedTuple):
    """A run-time start index: where each output finds it, its stride and largest value."""

    position: np.ndarray
    stride: int
    limit: int


def windows(
    op: str, params: Params, shapes: Sequence[Shape], out: Shape
) -> tuple[np.ndarray, list[StartIndex]]:
    """The flat offsets, before and through its start indices, of a gather-like primitive.

    For a scatter, `out` is the shape of the updates and the offsets are destinations.
    """
    operand = shapes[0]
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    grid = np.indices(out, sparse=True)
    zero = np.zeros(out, np.int64)
    if op.startswith("dynamic_"):
        base = sum((g * s for g, s in zip(grid, strides, strict=True)), zero)
        return base, [StartIndex(zero + i, s, operand[i] - out[i]) for i, s in enumerate(strides)]
    window, collapsed, started, operand_batch, index_batch = params["dimension_numbers"]
    batch = [g for axis, g in enumerate(grid) if axis not in window]
    kept = [axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batch)]
    base, sizes = zero, [1] * len(operand)
    for axis, source in zip(kept, window, strict=True):
        base, sizes[axis] = base + grid[source] * strides[axis], out[source]
    for axis, source in zip(operand_batch, index_batch, strict=True):
        base = base + batch[source] * strides[axis]
    row = zero
    for g, size in zip(batch, shapes[1][:-1], strict=True):
        row = row * size + g
    return base, [
        StartIndex(row * len(started) + i, strides[axis], operand[axis] - sizes[axis])
        for i, axis in enumerate(started)
    ]


def clips(op: str, params: Params) -> bool:
    """Whether start indices out of range are moved into range, rather than dropped.

    Where they were promised to be in range, XLA moves those of a gather and drops a scatter's.
    """
    mode = params["mode"].name if "mode" in params else "CLIP"
    return mode == "CLIP" or (mode == "PROMISE_IN_BOUNDS" and op == "gather")


def _offsets(
    op: str, params: Params, shapes: Sequence[Shape], out: Shape, indices: Sequence[Any]
) -> np.ndarray:
    """`windows` with the start indices known; -1 marks a dropped element."""
    offsets, starts = windows(op, params, shapes, out)
    flat = np.concatenate([np.ravel(i) for i in indices] or [[]]).astype(np.int64)
    valid = np.ones(out, bool)
    for position, stride, limit in starts:
        start = flat[position]
        valid &= clips(op, params) | ((start >= 0) & (start <= limit))
        offsets = offsets + np.clip(start, 0, limit) * stride
    return np.where(valid, offsets, -1)


def sources(
    op: str, params: Params, shapes: Sequence[Shape], out: Shape, known: Sequence[Any]
) -> list[np.ndarray] | None:
    """For each output, the `numbered` operand elements that it combines, on a last axis.

    Rows are padded with -1. `known` holds each operand's value, or None. The result is None
    when the primitive has no such map, or when its indices are not known.
    """
    if op in MOVES:
        moved = MOVES[op](params, *numbered(shapes))
        return [np.asarray(x)[..., None] for x in (moved if isinstance(moved, list) else [moved])]
    if op in ("gather", "dynamic_slice"):
        if any(index is None for index in known[1:]):
            return None
        offsets = _offsets(op, params, shapes, out, known[1:])
        return None if np.any(offsets < 0) else [offsets[..., None]]
    if op == "dynamic_update_slice" or op.startswith("scatter"):
        return _scatter_sources(op, params, shapes, known)
    if op not in COMBINES:
        return None
    (x,) = numbered(shapes)
    if op == "cumsum":
        axis, size = params["axis"], x.shape[params["axis"]]
        if size > _MAX_CUMSUM:
            return None
        included = np.tri(size, dtype=bool).T if params["reverse"] else np.tri(size, dtype=bool)
        rows = np.where(included, np.moveaxis(x, axis, -1)[..., None, :], -1)
        return [np.moveaxis(rows, -2, axis)]
    axes = tuple(params["axes"])
    x = np.moveaxis(x, axes, range(-len(axes), 0))
    return [x.reshape(*out, math.prod(shapes[0][axis] for axis in axes))]


def _scatter_sources(
    op: str, params: Params, shapes: Sequence[Shape], known: Sequence[Any]
) -> list[np.ndarray] | None:
    update, indices = (1, known[2:]) if op == "dynamic_update_slice" else (2, known[1:2])
    replaces = op in ("scatter", "dynamic_update_slice")
    if any(index is None for index in indices) or not (replaces or op in COMBINES):
        return None
    numbers = numbered(shapes)
    targets = _offsets(op, params, shapes, shapes[update], indices).ravel()
    updates, targets = numbers[update].ravel()[targets >= 0], targets[targets >= 0]
    rows = numbers[0].reshape(-1, 1)
    if replaces:
        rows[targets, 0] = updates
    else:
        order = np.argsort(targets, kind="stable")
        targets, updates = targets[order], updates[order]
        rank = np.arange(len(targets)) - np.searchsorted(targets, targets)
        rows = np.pad(rows, ((0, 0), (0, int(rank.max(initial=-1)) + 1)), constant_values=-1)
        rows[targets, rank + 1] = updates
    return [rows.reshape(*shapes[0], rows.shape[1])]


def dot_layout(params: Params, left: Shape, right: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of a `dot_general`'s operands, each as (batch, free, contracted)."""

    def arrange(shape: Shape, contracted: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(len(shape)) if axis not in (*contracted, *batch)]
        sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, contracted)]
        return numbered([shape])[0].transpose(*batch, *free, *contracted).reshape(sizes)

    contracted, batch = params["dimension_numbers"]
    return arrange(left, contracted[0], batch[0]), arrange(right, contracted[1], batch[1])
