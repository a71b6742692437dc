"""Runs a long loop from XLA in several native calls, each of which goes on from the last.

The integrator and both sweeps run in this way. A call returns after about a tenth of a second, so
that Python can see Ctrl-C. It returns sooner at the end of the chunk of a tape that it reads or
writes.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import PyTree

from .._compiler import kernel
from .._compiler.blanking import blank_from
from .._compiler.kernel import Form, InPlace
from .._compiler.llvm.ir import NotNativeError
from .._stepping.collapse import Status
from .._stepping.plan import Count, Flag
from .interrupts import interruptibly
from .packing import Packed, Packing
from .problem import Problem
from .tape import Format, Tape

_SECONDS_PER_CALL = 0.1


class Standing(NamedTuple):
    """How a loop stands between two passes."""

    going: Flag  # It has more to do.
    paused: Flag  # It can do some of that with the chunks that it has.
    status: Count


class Suspended(NamedTuple):
    """A loop between two calls."""

    state: Packed
    outputs: PyTree  # The arrays that it fills.
    tape: Tape | None  # The chunk that it writes.
    place: Count | None  # How many entries it has done of the chunk that it reads.
    going: Flag
    paused: Flag
    status: Count


class Loop(Protocol):
    """A loop whose carry is a record of its state, its outputs and its tape."""

    def run_chunk(self, carry: Any, passes: int) -> Any: ...

    def standing(self, carry: Any) -> Standing: ...


def passes_per_call(problem: Problem, steps: int) -> int:
    """How many passes fit in one call, if a pass costs as much as so many steps."""
    expander = problem.expander
    if problem.policy.stiff:  # The factorisation may be most of an implicit step.
        steps *= 4 + int(expander.shifted.structure.work / expander.step_cycles)
    return max(1, expander.steps_in(_SECONDS_PER_CALL) // steps)


def begin(
    problem: Problem,
    first_state: Callable[..., Any],
    args: PyTree,
    outputs: PyTree,
    writes: Format | None,
    reads: bool,
) -> Suspended:
    """A loop in its `first_state(*args)`. It may write a tape, and read one.

    XLA makes a dozen operations of a state, compiles each one, and wakes other threads for them,
    which takes longer than all of a short solve's own work. So this is native if it can be.
    """

    def start(_: Form, arrays: InPlace, *args: Any) -> Any:
        first = first_state(*args)
        return arrays.unset, Packing.of(first).pack(first)

    expander = problem.expander
    arrays = InPlace(writes and writes.type.rows)
    results = None
    if problem.double_double:
        results = expander.run(start, arrays, *args)
    elif expander.wants_native:
        with contextlib.suppress(NotNativeError):  # The loop itself reports that.
            results = kernel.run(start, (arrays, *args), expander.options())
    rows, packed = results or start(Form.PORTABLE, arrays.allocated(), *args)
    zero = jnp.int32(0)
    return Suspended(
        state=packed,
        outputs=outputs,
        tape=writes and Tape(rows=rows, length=zero, number=zero),
        place=zero if reads else None,
        going=jnp.array(True),
        paused=jnp.array(True),
        status=jnp.int32(Status.FINE),
    )


def resume(
    problem: Problem,
    make_loop: Callable[..., Loop],
    like: Any,
    last: Suspended,
    read: PyTree,
    args: PyTree,
    steps_per_pass: int = 1,
    **options: Any,
) -> Suspended:
    """One more call of the loop `make_loop(form, read, *args)`.

    `like` is a carry with the types of the loop's state. The arrays to `read` are not copied.
    """
    packing = Packing.of(like.state)

    def call(form: Form, arrays: InPlace, *args: Any) -> Any:
        packed, outputs, tape, place = arrays.updated
        loop = make_loop(form, arrays.read, *args)
        state = packing.unpack(packed)
        state = state if place is None else state._replace(place=place)
        carry = like._replace(state=state, outputs=outputs, tape=tape)
        carry = loop.run_chunk(carry, passes_per_call(problem, steps_per_pass))
        standing = loop.standing(carry)
        state, outputs, tape = carry
        if tape is not None:  # No unwritten memory may leave the loop.
            used = jnp.where(standing.paused, len(tape.rows), tape.length)
            tape = tape._replace(rows=blank_from(form, tape.rows, used))
        place = None if place is None else state.place
        return (packing.pack(state), outputs, tape, place), standing

    # All that a call changes is updated in place. Under `vmap` each member then has its own from
    # the first call on, so that one kernel serves every call.
    arrays = InPlace(updated=(last.state, last.outputs, last.tape, last.place), read=read)
    updated, standing = problem.expander.run(call, arrays, *args, long=True, **options)
    return Suspended(*updated, *standing)


def through_chunk(call: Callable[[Suspended], Suspended], last: Suspended) -> Suspended:
    """Call a loop for as long as it is paused, so until it has ended or needs another chunk."""
    return interruptibly(lambda x: x.paused, call, last)
