"""Wraps a compiled jaxpr as an XLA FFI handler, for one trajectory or a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import abi, machine
from .arrays import INT64, Value
from .compiler import Compiler
from .ir import Builder, Index, NotNativeError

_SMALL = 8  # Elements of an array that is kept in registers.
_MAX_STACK = 96 << 10  # Bytes. More working memory than this is asked of XLA, as a last result.
_BYTE, _INT32 = np.dtype(np.uint8), np.dtype(np.int32)


class Source(NamedTuple):
    text: str
    scratch: int  # Bytes of working memory that the caller must supply.


def _follow(builder: Builder, pointer: str, offset: int) -> str:
    return builder.emit(f"load ptr, ptr {builder.offset(pointer, _BYTE, offset)}")


def _answer_metadata_query(builder: Builder) -> None:
    """XLA calls a new handler once, with an extension, to learn its API version."""
    extension = _follow(builder, "%frame", abi.CallFrame.extension_start.offset)

    def answer() -> list[str]:
        metadata = _follow(builder, extension, abi.MetadataExtension.metadata.offset)
        version, (major, minor) = abi.Metadata.api_version.offset, abi.version()
        for offset, dtype, value in (
            (version + abi.ApiVersion.major_version.offset, _INT32, major),
            (version + abi.ApiVersion.minor_version.offset, _INT32, minor),
            (abi.Metadata.traits.offset, _INT32, 0),
            (abi.Metadata.state_type_id.offset, INT64, 0),
        ):
            builder.store(str(value), builder.offset(metadata, _BYTE, offset), dtype, 1)
        builder.do("ret ptr null")
        builder.label(builder.name("unreached"))
        return []

    def inspect() -> list[str]:
        kind = builder.load(builder.offset(extension, _BYTE, abi.Extension.type.offset), _INT32, 1)
        return builder.branch(
            builder.emit(f"icmp eq i32 {kind}, {abi.METADATA_EXTENSION}"), [], answer, list
        )

    builder.branch(builder.emit(f"icmp ne ptr {extension}, null"), [], inspect, list)


def _transpose(builder: Builder, vectors: Sequence[str], dtype: Any) -> Sequence[str]:
    """Transpose a square of vectors by repeated perfect shuffles."""
    size, half = len(vectors), len(vectors) // 2
    picks = [[base + i // 2 + size * (i % 2) for i in range(size)] for base in (0, half)]
    for _ in range(half.bit_length()):
        pairs = zip(vectors[:half], vectors[half:], strict=True)
        vectors = [builder.shuffle(a, b, dtype, size, p) for a, b in pairs for p in picks]
    return vectors


def _exchange(compiler: Compiler, laned: Value, rows: Sequence[str], inwards: bool) -> None:
    """Move data between one buffer for each trajectory and an array with lanes."""
    builder, lanes, dtype = compiler.builder, compiler.lanes, laned.dtype

    def square(start: str) -> None:
        outer = [builder.offset(row, dtype, start) for row in rows]
        inner = [
            compiler.memory(compiler.view(laned, builder.index("add", start, i), ()))
            for i in range(lanes)
        ]
        sources, targets = (outer, inner) if inwards else (inner, outer)
        vectors = _transpose(builder, [builder.load(p, dtype, lanes) for p in sources], dtype)
        for value, target in zip(vectors, targets, strict=True):
            builder.store(value, target, dtype, lanes)

    def single(index: str) -> None:
        places = [builder.offset(row, dtype, index) for row in rows]
        if inwards:
            compiler.put(
                laned,
                index,
                builder.pack([builder.load(p, dtype, 1) for p in places], dtype, lanes),
            )
            return
        item = compiler.item(laned, index)
        for lane, place in enumerate(places):
            builder.store(builder.extract(item, dtype, lanes, lane), place, dtype, 1)

    whole = laned.size - laned.size % lanes
    if whole:
        builder.loop(0, whole, square, step=lanes)
    if whole < laned.size:
        builder.loop(whole, laned.size, single)


def keeps_lanes(aval: Any, lanes: int) -> bool:
    """Whether a result is left as (group, ..., lane). XLA reorders a table only if it is used."""
    return lanes > 1 and len(aval.shape) > 1


def _call(builder: Builder, name: str, *pointers: str) -> None:
    builder.do(f"call void @{name}({', '.join(f'ptr {p}' for p in pointers)})")


def _batch(
    compiler: Compiler,
    args: Sequence[Value],
    out: Sequence[Value],
    batched: Sequence[bool],
    count: str,
) -> None:
    builder, lanes = compiler.builder, compiler.lanes

    def rows(x: Value, members: Sequence[Index]) -> list[str]:
        return [
            builder.offset(compiler.memory(x), x.dtype, builder.index("mul", i, x.size))
            for i in members
        ]

    def enter(x: Value, members: Sequence[Index]) -> str:
        if lanes == 1:
            return rows(x, members)[0]
        laned = compiler.fresh(x.shape, x.dtype)
        _exchange(compiler, laned, rows(x, members), inwards=True)
        return compiler.memory(laned)

    shared = [
        None if moves else enter(x, [0] * lanes) for x, moves in zip(args, batched, strict=True)
    ]
    last = builder.emit(f"sub i64 {count}, 1")

    def group(first: str) -> None:
        # Spare lanes repeat the last trajectory.
        index = compiler.math(INT64, 1)
        members = [index("min", index("add", first, str(lane)), last) for lane in range(lanes)]
        given = [s or enter(x, members) for s, x in zip(shared, args, strict=True)]
        laned = {
            i: compiler.fresh(x.shape, x.dtype)
            for i, x in enumerate(out)
            if lanes > 1 and not keeps_lanes(x, lanes)
        }
        targets = [
            compiler.memory(laned[i]) if i in laned else rows(x, [first])[0]
            for i, x in enumerate(out)
        ]
        _call(builder, "body", "%scratch", *given, *targets)
        for i, x in laned.items():
            _exchange(compiler, x, rows(out[i], members), inwards=False)

    builder.loop(0, count, group, step=lanes)


def generate(jaxpr: Any, batched: Sequence[bool] | None, lanes: int) -> Source:
    """The handler's IR. With `batched`, the marked operands and all results have a batch axis."""
    if abi.version() not in abi.KNOWN_VERSIONS:
        raise NotNativeError(f"this jaxlib has an unknown FFI version {abi.version()}")
    builder = Builder(lanes, machine.vector_bytes())
    compiler = Compiler(builder, _SMALL)
    args, out = (
        [Value(x.shape, x.dtype, pointer=builder.name("%p")) for x in avals]
        for avals in (jaxpr.in_avals, jaxpr.out_avals)
    )
    signature = ", ".join(f"ptr {x.pointer}" for x in (*args, *out))
    with builder.function(f"internal void @body(ptr %scratch, {signature})"):
        slots = [builder.slot(compiler.memory(target)) for target in out]
        for target, slot, x in zip(out, slots, compiler.run(jaxpr, args), strict=True):
            compiler.deliver(target, slot, x)
        builder.do("ret void")
    if batched is not None:
        with builder.function(f"internal void @batch(ptr %scratch, ptr %dims, {signature})"):
            _batch(compiler, args, out, batched, builder.load("%dims", INT64, 1))
            builder.do("ret void")

    on_stack = builder.scratch <= _MAX_STACK
    with builder.function(f"ptr @{machine.ENTRY}(ptr %frame)"):
        scratch = builder.emit(f"alloca [{builder.scratch if on_stack else 0} x i8], align 64")
        _answer_metadata_query(builder)
        operands = _follow(builder, "%frame", abi.CallFrame.args.offset + abi.Args.args.offset)
        results = _follow(builder, "%frame", abi.CallFrame.rets.offset + abi.Rets.rets.offset)
        buffers = [_follow(builder, operands, 8 * i) for i in range(len(args))]
        buffers += [_follow(builder, results, 8 * i) for i in range(len(out) + (not on_stack))]
        data = [_follow(builder, buffer, abi.Buffer.data.offset) for buffer in buffers]
        scratch = scratch if on_stack else data.pop()
        if batched is None:
            _call(builder, "body", scratch, *data)
        else:
            dims = _follow(builder, buffers[batched.index(True)], abi.Buffer.dims.offset)
            _call(builder, "batch", scratch, dims, *data)
        builder.do("ret ptr null")
    return Source(builder.source(), 0 if on_stack else builder.scratch)
