"""Zeros the rows of a large array that a kernel has not written.

Such an array has room for the longest solve, and a short solve takes less time than filling it
would. Linux can hand whole pages back as zeros without touching them.
"""

import mmap

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive

from . import machine
from .codegen.arrays import INT64, Value
from .codegen.compiler import EMITTERS, Compiler
from .kernel import Form
from .llvm.ir import Builder

_BYTE = np.dtype(np.uint8)
_MIN_RELEASED = 16 * mmap.PAGESIZE  # Fewer bytes are written sooner than a system call is made.
_MADV_DONTNEED = 4

_blank_p = Primitive("blank_rows")
_blank_p.def_abstract_eval(lambda table, _: table)


def _masked(table: Array, first: Array) -> Array:
    rows = np.arange(len(table), dtype=np.int32).reshape(-1, *[1] * (table.ndim - 1))
    return jnp.where(rows < first, table, 0)


def blank_from(form: Form, table: Array, first: Array) -> Array:
    """`table`, with zeros from this row on."""
    return _blank_p.bind(table, first) if form is Form.NATIVE else _masked(table, first)


def _clear(builder: Builder, start: str, size: str) -> None:
    if machine.host().system != "linux" or not machine.has_symbol("madvise"):
        return builder.clear(start, size)

    def written() -> list[str]:
        builder.clear(start, size)
        return []

    def released() -> list[str]:
        address = builder.emit(f"ptrtoint ptr {start} to i64")
        head = builder.emit(f"and i64 {builder.index('sub', 0, address)}, {mmap.PAGESIZE - 1}")
        whole = builder.emit(f"and i64 {builder.index('sub', size, head)}, {-mmap.PAGESIZE}")
        pages = builder.offset(start, _BYTE, head)
        advice = ("ptr", pages), ("i64", whole), ("i32", str(_MADV_DONTNEED))
        refused = builder.emit(f"icmp ne i32 {builder.call('madvise', 'i32', *advice)}, 0")
        builder.when(refused, lambda: builder.clear(pages, whole))
        builder.clear(start, head)
        tail = builder.index("sub", builder.index("sub", size, head), whole)
        builder.clear(builder.offset(pages, _BYTE, whole), tail)
        return []

    builder.branch(builder.emit(f"icmp slt i64 {size}, {_MIN_RELEASED}"), [], written, released)


def _emit(compiler: Compiler, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
    (table, first), builder = args, compiler.builder
    if not table.size or not table.mutable or (compiler.lanes > 1 and not table.apart):
        return compiler.inline(_masked, args)
    rows, whole = table.shape[0], compiler.math(INT64, 1)
    width = table.size // rows * builder.size_of(table.dtype) // compiler.lanes
    for lane, pointer in enumerate(table.apart or [compiler.memory(table)]):
        own = builder.extract(compiler.item(first, 0), first.dtype, compiler.lanes, lane)
        own = whole("clamp", "0", compiler.math(first.dtype, 1).cast(own, INT64), str(rows))
        start = builder.offset(pointer, _BYTE, builder.index("mul", own, width))
        size = builder.index("mul", builder.index("sub", rows, own), width)
        _clear(builder, start, str(size))
    return [table]


EMITTERS[_blank_p] = _emit
