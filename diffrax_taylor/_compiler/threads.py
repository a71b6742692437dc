"""LLVM code that shares a batch among the threads of XLA's pool.

Each thread claims one group of lanes at a time, so a long run holds up no other group. A thread
may start after the call has returned. So the *job* is on the heap, and its last user frees it.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from . import abi, machine, symbols
from .codegen.arrays import INT64
from .llvm.ir import Builder

# The words of a job. The addresses of the kernel's buffers follow them.
CLAIMED, FINISHED, COUNT, _USERS, _WORKERS, _BUFFERS = range(6)

_BYTE = np.dtype(np.uint8)
_YIELDS = 200  # About a tenth of a millisecond.


def available() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def follow(builder: Builder, pointer: str, offset: int) -> str:
    """The pointer that is stored this many bytes into a structure."""
    return builder.emit(f"load ptr, ptr {builder.offset(pointer, _BYTE, offset)}")


def word(builder: Builder, job: str, index: int) -> str:
    return builder.offset(job, INT64, index)


def count_up(builder: Builder, job: str, index: int, amount: int | str) -> str:
    """Add to a word of the job, and give what it held before."""
    return builder.emit(f"atomicrmw add ptr {word(builder, job, index)}, i64 {amount} seq_cst")


def fill_job(builder: Builder, job: str, count: str, buffers: Sequence[str]) -> None:
    for index, value in {CLAIMED: 0, FINISHED: 0, COUNT: count, _USERS: 1, _WORKERS: 0}.items():
        builder.store(str(value), word(builder, job, index), INT64, 1)
    for index, buffer in enumerate(buffers, _BUFFERS):
        builder.do(f"store ptr {buffer}, ptr {word(builder, job, index)}")


def job_bytes(buffers: int) -> int:
    return 8 * (_BUFFERS + buffers)


def job_buffers(builder: Builder, job: str, count: int) -> list[str]:
    return [follow(builder, job, 8 * (_BUFFERS + i)) for i in range(count)]


def worker_number(builder: Builder, job: str) -> str:
    return count_up(builder, job, _WORKERS, 1)


def _release(builder: Builder, job: str) -> None:
    users = count_up(builder, job, _USERS, -1)
    builder.when(builder.emit(f"icmp eq i64 {users}, 1"), lambda: builder.procedure("free", job))


def _call_xla(builder: Builder, api: str, name: str, **pointers: str) -> str:
    """Call a function of XLA's interface, and give the error that it returns."""
    header, struct = abi.installed(), f"{name}_Args"
    given = builder.stack(header.size(struct))
    builder.clear(given, header.size(struct))
    builder.store(str(header.size(struct)), given, INT64, 1)
    for member, pointer in pointers.items():
        place = builder.offset(given, _BYTE, header.offset(f"{struct}.{member}"))
        builder.do(f"store ptr {pointer}, ptr {place}")
    function = follow(builder, api, header.offset(f"Api.XLA_FFI_{name}"))
    return builder.emit(f"call ptr {function}(ptr {given})")


def define_helper(builder: Builder) -> None:
    """The task that a thread of the pool is given. `@work` does a share of a job."""
    with builder.function("internal void @help(ptr %job)"):
        builder.do("call void @work(ptr %job)")
        _release(builder, "%job")
        builder.do("ret void")


@contextlib.contextmanager
def one_blas_thread(builder: Builder) -> Iterator[None]:
    """While a batch has the cores, OpenBLAS's own threads would only compete with it.

    A call that finds one thread leaves the setting alone, so calls that overlap still restore it.
    """
    read, write = (f"{symbols.OPENBLAS_PREFIX}{x}_num_threads" for x in ("get", "set"))
    if not (builder.calls(symbols.LAPACK_PREFIX) and all(map(machine.has_symbol, (read, write)))):
        yield
        return
    builder.declare(f"declare void @{write}(i32)")
    before = builder.call(read, "i32")
    several = builder.emit(f"icmp sgt i32 {before}, 1")
    builder.when(several, lambda: builder.do(f"call void @{write}(i32 1)"))
    yield
    builder.when(several, lambda: builder.do(f"call void @{write}(i32 {before})"))


def share(builder: Builder, count: str, buffers: Sequence[str], most: int) -> None:
    """Do a batch of `count` on this thread and on others, up to `most` in all."""
    header = abi.installed()
    api, context = (
        follow(builder, "%frame", header.offset(f"CallFrame.{x}")) for x in ("api", "ctx")
    )
    job = builder.call("malloc", "ptr", ("i64", str(job_bytes(len(buffers)))))
    fill_job(builder, job, count, buffers)

    def ask(name: str, otherwise: Callable[[], object], **pointers: str) -> None:
        error = _call_xla(builder, api, name, ctx=context, **pointers)

        def failed() -> None:
            _call_xla(builder, api, "Error_Destroy", error=error)
            otherwise()

        builder.when(builder.emit(f"icmp ne ptr {error}, null"), failed)

    def recruit(_: str) -> None:
        count_up(builder, job, _USERS, 1)
        ask("ThreadPool_Schedule", lambda: _release(builder, job), task="@help", data=job)

    offered = builder.stack(8)
    builder.store("1", offered, INT64, 1)
    ask("ThreadPool_NumThreads", list, num_threads=offered)
    threads = ("i64", builder.load(offered, INT64, 1)), ("i64", str(most))
    builder.loop(1, builder.call("llvm.smin.i64", "i64", *threads), recruit)
    builder.do(f"call void @work(ptr {job})")

    def unfinished(_: list[str]) -> str:
        done = builder.emit(f"load atomic i64, ptr {word(builder, job, FINISHED)} acquire, align 8")
        return builder.emit(f"icmp slt i64 {done}, {count}")

    def wait(turns: list[str]) -> list[str]:
        """Others mostly finish at about the same time. If they do not, stop taking a core."""
        give_way, sleep, nap = symbols.waiting(machine.host().system)
        patient = builder.emit(f"icmp slt i64 {turns[0]}, {_YIELDS}")

        def yields() -> list[str]:
            builder.call(give_way, "i32")
            return []

        def sleeps() -> list[str]:
            builder.call(sleep, "i32", ("i32", str(nap)))
            return []

        builder.branch(patient, [], yields, sleeps)
        return [builder.emit(f"add i64 {turns[0]}, 1")]

    builder.repeat(["i64"], ["0"], unfinished, wait)
    _release(builder, job)
