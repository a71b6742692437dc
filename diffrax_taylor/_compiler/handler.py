"""Wraps a compiled jaxpr as an XLA FFI handler, for one trajectory or a batch."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr

from . import abi, machine, symbols, threads
from .codegen.arrays import INT64, Value
from .codegen.compiler import Compiler
from .llvm.ir import Builder, Index
from .threads import follow

_SMALL = 8  # Elements of an array that is kept in registers. Without lanes they share vectors.
_MAX_STACK = 96 << 10  # Bytes. More working memory than this is asked of XLA, as a last result.
_BYTE, _INT32 = np.dtype(np.uint8), np.dtype(np.int32)


class Batch(NamedTuple):
    batched: tuple[bool, ...]  # The operands that have a batch axis. All results have one.
    lanes: int
    threads: int  # At most.


class Sharing(NamedTuple):
    """How many of a jaxpr's first operands are used where they lie, in this order.

    The `unset` and `updated` ones are also its first results, and share their memory. XLA passes
    no operand for an `unset` one, which starts with whatever that memory held.
    """

    unset: int = 0
    updated: int = 0
    read: int = 0

    @property
    def written(self) -> int:
        return self.unset + self.updated


class Module(NamedTuple):
    text: str
    scratch: int  # Bytes of working memory that the caller must supply.


def _answer_metadata_query(builder: Builder, header: abi.Header) -> None:
    """XLA calls a new handler once, with an extension, to learn its API version."""
    extension = follow(builder, "%frame", header.offset("CallFrame.extension_start"))

    def answer() -> None:
        metadata = follow(builder, extension, header.offset("Metadata_Extension.metadata"))
        for member, dtype, value in (
            ("api_version.major_version", _INT32, header.version[0]),
            ("api_version.minor_version", _INT32, header.version[1]),
            ("traits", _INT32, 0),
            ("state_type_id", INT64, 0),
        ):
            place = builder.offset(metadata, _BYTE, header.offset(f"Metadata.{member}"))
            builder.store(str(value), place, dtype, 1)
        builder.do("ret ptr null")
        builder.label(builder.name("unreached"))

    def inspect() -> None:
        offset = header.offset("Metadata_Extension.extension_base.type")
        kind = builder.load(builder.offset(extension, _BYTE, offset), _INT32, 1)
        builder.when(builder.emit(f"icmp eq i32 {kind}, {header.metadata_extension}"), answer)

    builder.when(builder.emit(f"icmp ne ptr {extension}, null"), inspect)


def _transpose(builder: Builder, vectors: Sequence[str], dtype: np.dtype) -> Sequence[str]:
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


def keeps_lanes(aval: ShapedArray | Value, lanes: int) -> bool:
    """Whether a result is left as (group, ..., lane). XLA reorders a table only if it is used."""
    return lanes > 1 and len(aval.shape) > 1


def _call(builder: Builder, name: str, *pointers: str) -> None:
    builder.do(f"call void @{name}({', '.join(f'ptr {p}' for p in pointers)})")


def _batch(
    compiler: Compiler,
    args: Sequence[Value],
    out: Sequence[Value],
    batched: Sequence[bool],
    sharing: Sharing,
) -> None:
    """Run the groups of lanes that this thread can claim from `%job`, starting with `%first`."""
    builder, lanes = compiler.builder, compiler.lanes
    count = builder.load(threads.word(builder, "%job", threads.COUNT), INT64, 1)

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

    operands = list(zip(args, batched, strict=True))[sharing.updated :]
    tables, copied = operands[: sharing.read], operands[sharing.read :]
    buffers, out = out[: sharing.written], out[sharing.written :]
    shared = [None if moves else enter(x, [0] * lanes) for x, moves in copied]
    last = builder.emit(f"sub i64 {count}, 1")

    def group(first: str) -> list[str]:
        # Spare lanes repeat the last trajectory.
        index = compiler.math(INT64, 1)
        members = [index("min", index("add", first, str(lane)), last) for lane in range(lanes)]
        given = [p for x in buffers for p in rows(x, members)]
        given += [p for x, moves in tables for p in rows(x, members if moves else [0] * lanes)]
        given += [s or enter(x, members) for s, (x, _) in zip(shared, copied, strict=True)]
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
        threads.count_up(builder, "%job", threads.FINISHED, lanes)
        return [threads.count_up(builder, "%job", threads.CLAIMED, lanes)]

    builder.repeat(
        ["i64"],
        ["%first"],
        lambda first: builder.emit(f"icmp slt i64 {first[0]}, {count}"),
        lambda first: group(*first),
    )


def _define_work(builder: Builder, buffers: int, on_stack: bool) -> None:
    """One thread's share of a job. It touches no buffer unless there is work left."""
    with builder.function("internal void @work(ptr %job)"):
        first = threads.count_up(builder, "%job", threads.CLAIMED, builder.lanes)
        count = builder.load(threads.word(builder, "%job", threads.COUNT), INT64, 1)

        def work() -> None:
            data = threads.job_buffers(builder, "%job", buffers)
            if on_stack:
                scratch = builder.stack(builder.scratch)
            else:
                start = builder.index(
                    "mul", threads.worker_number(builder, "%job"), builder.scratch
                )
                scratch = builder.offset(data.pop(), _BYTE, start)
            pointers = ", ".join(f"ptr {p}" for p in (scratch, "%job", *data))
            builder.do(f"call void @batch(i64 {first}, {pointers})")

        builder.when(builder.emit(f"icmp slt i64 {first}, {count}"), work)
        builder.do("ret void")


def _define_entry(
    builder: Builder,
    inputs: int,
    outputs: int,
    batch: Batch | None,
    sharing: Sharing,
    on_stack: bool,
) -> None:
    header = abi.installed()
    with builder.function(f"ptr @{machine.ENTRY}(ptr %frame)"):
        _answer_metadata_query(builder, header)
        operands = follow(builder, "%frame", header.offset("CallFrame.args.args"))
        results = follow(builder, "%frame", header.offset("CallFrame.rets.rets"))
        buffers = [follow(builder, operands, 8 * i) for i in range(inputs)]
        buffers += [follow(builder, results, 8 * i) for i in range(outputs)]
        data = [follow(builder, buffer, header.offset("Buffer.data")) for buffer in buffers]
        if batch is None:
            scratch = builder.stack(builder.scratch) if on_stack else data.pop()
            written = inputs + sharing.written
            in_order = *data[inputs:written], *data[sharing.updated : inputs], *data[written:]
            _call(builder, "body", scratch, *in_order)
        else:
            dims = follow(builder, buffers[batch.batched.index(True)], header.offset("Buffer.dims"))
            count = builder.load(dims, INT64, 1)
            if batch.threads > 1:
                with threads.one_blas_thread(builder):
                    threads.share(builder, count, data, batch.threads)
            else:
                job = builder.stack(threads.job_bytes(len(data)))
                threads.fill_job(builder, job, count, data)
                _call(builder, "work", job)
        builder.do("ret ptr null")


def _define_body(compiler: Compiler, jaxpr: ClosedJaxpr, sharing: Sharing) -> None:
    """It takes the jaxpr's operands, and then the results that do not share their memory."""
    builder, in_place = compiler.builder, sum(sharing)

    def parameter(place: int, aval: ShapedArray) -> Value:
        x = Value(aval.shape, aval.dtype, mutable=place < sharing.written)
        if place < in_place and builder.lanes > 1:
            lanes = tuple(builder.name("%p") for _ in range(builder.lanes))
            return dataclasses.replace(x, apart=lanes)
        return dataclasses.replace(x, pointer=builder.name("%p"))

    avals: Any = [*jaxpr.in_avals, *jaxpr.out_avals[sharing.written :]]
    given = [parameter(place, aval) for place, aval in enumerate(avals)]
    args, out = given[: len(jaxpr.in_avals)], given[len(jaxpr.in_avals) :]
    signature = ", ".join(f"ptr {p}" for x in given for p in x.apart or [x.pointer])
    with builder.function(f"internal void @body(ptr %scratch, {signature})"):
        slots = [builder.slot(compiler.memory(target)) for target in out]
        results = compiler.run(jaxpr, args)
        for target, slot, x in zip(out, slots, results[sharing.written :], strict=True):
            compiler.deliver(target, slot, x)
        for target, x in zip(args[: sharing.written], results, strict=False):
            compiler.write(target, x)
        builder.do("ret void")


def generate(
    jaxpr: ClosedJaxpr,
    sharing: Sharing,
    double_double: bool,
    errors_as_nan: bool,
    batch: Batch | None,
) -> Module:
    """The handler's IR, for one trajectory or a batch."""
    abi.installed()
    for name in symbols.runtime(machine.host().system):
        machine.require(name)
    builder = Builder(batch.lanes if batch else 1, machine.host().vector_bytes, double_double)
    compiler = Compiler(builder, _SMALL if builder.lanes > 1 else 2 * _SMALL)
    compiler.errors_as_nan = errors_as_nan
    _define_body(compiler, jaxpr, sharing)
    avals: Any = jaxpr.in_avals[sharing.unset :], jaxpr.out_avals
    args, out = ([Value(x.shape, x.dtype, pointer=builder.name("%p")) for x in xs] for xs in avals)
    if batch:
        signature = ", ".join(f"ptr {x.pointer}" for x in (*args, *out))
        with builder.function(
            f"internal void @batch(i64 %first, ptr %scratch, ptr %job, {signature})"
        ):
            _batch(compiler, args, out, batch.batched, sharing)
            builder.do("ret void")
    on_stack = builder.scratch <= _MAX_STACK
    outputs = len(out) + (not on_stack)
    if batch:
        _define_work(builder, len(args) + outputs, on_stack)
    if batch and batch.threads > 1:
        threads.define_helper(builder)
    _define_entry(builder, len(args), outputs, batch, sharing, on_stack)
    scratch = 0 if on_stack else builder.scratch * (batch.threads if batch else 1)
    return Module(builder.source(), scratch)
