"""Runs the integrator from XLA, one chunk of steps to a native call.

A call returns after about a tenth of a second, so that Python can see Ctrl-C, or sooner if its
chunk of the tape is full.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler import kernel
from .._compiler.blanking import blank_from
from .._compiler.kernel import Form, InPlace
from .._compiler.llvm.ir import NotNativeError
from .._compiler.widening import part, widened
from .._stepping.collapse import Status
from .._stepping.plan import Count, Flag
from . import saving
from .integrator import Integrator, IntegratorCarry, IntegratorState
from .interrupts import interruptibly
from .packing import Packed, Packing
from .problem import Buffers, FixedInputs, Inputs, Problem, Saving, Summary
from .saving import Saved
from .tape import Format, Tape

T = TypeVar("T")

_SECONDS_PER_CALL = 0.1
_MIN_UNWRITTEN = 1 << 15  # Numbers. Fewer are filled sooner than a native call is made.


def passes_per_call(problem: Problem, steps: int = 1) -> int:
    """For a loop whose pass costs as much as so many steps."""
    expander = problem.expander
    if problem.policy.stiff:  # The factorisation may be most of an implicit step.
        steps *= 4 + int(expander.shifted.structure.work / expander.step_cycles)
    return max(1, expander.steps_in(_SECONDS_PER_CALL) // steps)


class Origin(NamedTuple):
    """The arrays that an integration starts from."""

    inputs: Inputs
    given: FixedInputs

    def integrator(self, problem: Problem) -> Integrator:
        return Integrator(problem, Form.PORTABLE, *self)

    def stored(self, problem: Problem) -> "Origin":
        """As the problem's kernels take it."""
        expander = problem.expander
        inputs, given = problem.expander.stored(self)
        if given.low is None:
            return Origin(inputs, given)
        # XLA may reorder a sum, and so lose its low part.
        y0 = expander.run(lambda _, high, low: high + low, inputs.y0, given.low)
        return Origin(inputs._replace(y0=y0), given)


class StepChunk(NamedTuple):
    """Where a call has got to."""

    cursor: Packed
    outputs: Buffers
    tape: Tape | None
    going: Flag


@functools.partial(jax.jit, static_argnums=0, inline=True)
def first_cursor(problem: Problem, origin: Origin) -> IntegratorState:
    return origin.integrator(problem).start()


def _packing(problem: Problem, origin: Origin) -> Packing:
    return Packing.of(first_cursor.eval_shape(problem, origin))


def begin(
    problem: Problem, format: Format | None, cursor: Callable[..., Any], *args: Any
) -> tuple[Packed, Tape | None]:
    """A loop's first `cursor(*args)`, and an empty tape if it has a format. `args` are `stored`.

    XLA makes a dozen operations of a cursor, compiles each one, and wakes other threads for them,
    which takes longer than all of a short solve's own work. So this is native if it can be.
    """

    def start(_: Form, arrays: InPlace, *args: Any) -> Any:
        first = cursor(*args)
        return arrays.unset, Packing.of(first).pack(first)

    expander = problem.expander
    arrays = InPlace(format and format.type.rows)
    results = None
    if problem.wide:
        results = expander.run(start, arrays, *args)
    elif expander.wants_native:
        with contextlib.suppress(NotNativeError):  # The loop itself reports that.
            results = kernel.run(start, (arrays, *args), expander.options())
    rows, packed = results or start(Form.PORTABLE, arrays.allocated(), *args)
    return packed, format and Tape(rows, jnp.int32(0), jnp.int32(0))


def _in_its_precision(
    problem: Problem, function: Callable[..., T], origin: Origin, *args: Any
) -> T:
    """`function(problem, origin, *args)`, for the work before and after the integrator."""
    if not problem.wide:
        return function(problem, origin, *args)
    return problem.expander.run(
        lambda _, *xs: function(problem, *xs), origin.stored(problem), *args
    )


def before_first_chunk(problem: Problem, taped: bool, origin: Origin) -> StepChunk:
    format = Format(problem) if taped else None
    cursor = functools.partial(first_cursor, problem)
    packed, tape = begin(problem, format, cursor, origin.stored(problem))
    return StepChunk(packed, blank_outputs(problem, origin), tape, jnp.array(True))


def blank_outputs(problem: Problem, origin: Origin) -> Buffers:
    blank = _blank(problem, origin)
    return widened(blank) if problem.wide else blank


def _blank(problem: Problem, origin: Origin) -> Buffers:
    """Padded with infinity."""
    t0, y0, _ = origin.inputs
    params = origin.given.params
    rows = problem.policy.max_rows

    def padding(*shape: int, dtype: np.dtype = y0.dtype) -> Array:
        return jnp.full(shape, np.inf, dtype)

    def unwritten(*shape: int) -> Array:
        """The loop blanks the rows that it does not reach, which is quicker than filling all."""
        if problem.wide or not problem.expander.wants_native or math.prod(shape) < _MIN_UNWRITTEN:
            return padding(*shape)
        return kernel.uninitialised(jax.ShapeDtypeStruct(shape, y0.dtype), y0)

    def values(rule: Saving) -> Array:
        like = y0 if rule.function is None else jax.eval_shape(rule.function, params, t0, y0)
        return padding(rule.size, like.size, dtype=like.dtype)

    return Buffers(
        times=[padding(rule.size) for rule in problem.savings],
        saved=list(map(values, problem.savings)),
        records=padding(problem.records, 1 + y0.size),
        fired=jnp.full(problem.max_triggers, -1, np.int32),
        starts=padding(problem.dense, 1 + y0.size),
        tables=unwritten(problem.dense, rows, y0.size),
        scales=jnp.zeros(problem.dense, y0.dtype),
        degrees=jnp.zeros(problem.dense, y0.dtype),
        substeps=unwritten(problem.dense, Format(problem, of_dense=True).layout.size),
    )


@functools.partial(jax.jit, static_argnums=0)
def integrate_on(problem: Problem, origin: Origin, last: StepChunk) -> StepChunk:
    """One more call. It does nothing where the tape is full."""
    packing = _packing(problem, origin)
    expander = problem.expander

    def run_chunk(form: Form, arrays: InPlace, origin: Origin, native_steps: bool = False) -> Any:
        integrator = Integrator(problem, form, *origin, native_steps)
        cursor, outputs, tape = arrays.updated
        carry = IntegratorCarry(packing.unpack(cursor), outputs, tape)
        cursor, outputs, tape = integrator.run_chunk(carry, passes_per_call(problem))
        going = integrator.going(cursor)

        def blanked(table: Array, used: Count) -> Array:
            """No unwritten memory may leave the solve."""
            return blank_from(form, table, jnp.where(going, len(table), used))

        outputs = outputs._replace(
            tables=blanked(outputs.tables, cursor.polynomials),
            substeps=blanked(outputs.substeps, cursor.polynomials),
        )
        tape = tape and tape._replace(rows=blanked(tape.rows, tape.length))
        return (packing.pack(cursor), outputs, tape), going

    # All that a call changes is updated in place. Under `vmap` each member then has its own from
    # the first call on, so that one kernel serves every call.
    arrays = InPlace(updated=last[:3])
    stored = origin.stored(problem)
    results = None
    if problem.wide:
        results = expander.run(run_chunk, arrays, stored, long=True)
    elif expander.wants_native:
        try:
            expander.check_size()
            results = kernel.run(run_chunk, (arrays, stored), expander.options(long=True))
        except NotNativeError as error:
            if expander.error is None:  # Otherwise the step itself will report.
                expander.report(error, loop_only=True)
    (cursor, outputs, tape), going = results or run_chunk(Form.PORTABLE, arrays, stored, True)
    return StepChunk(cursor, outputs, tape, going)


def _reported(problem: Problem, origin: Origin, chunk: StepChunk) -> StepChunk:
    if problem.report is None:
        return chunk
    packing = _packing(problem, origin)
    t0, t1 = (origin.inputs.t0, origin.given.t1)
    cursor: IntegratorState = packing.unpack(problem.expander.rounded(chunk.cursor))
    share = (cursor.at.plan.t - t0) / jnp.where(t1 > t0, t1 - t0, 1)
    controller = cursor.controller._replace(
        state=problem.report(origin.given.params, share, cursor.controller.state)
    )
    packed = packing.pack(cursor._replace(controller=controller))
    if problem.wide:
        pairs = zip(chunk.cursor, packed, strict=True)
        packed = [old.at[:, 0].set(new) if old.ndim > 1 else new for old, new in pairs]
    return chunk._replace(cursor=packed)


def _summarised(
    problem: Problem, origin: Origin, packed: Packed, times: list[Array], values: list[Array]
) -> tuple[tuple[list[Array], list[Array]], Summary]:
    """Save the start and the end, and say how the solve went."""
    cursor: IntegratorState = _packing(problem, origin).unpack(packed)
    at = cursor.at
    controller = cursor.controller
    t = cursor.at.plan.t
    results = []
    ends = []
    for i, rule in enumerate(problem.savings):
        saved = Saved(times[i], values[i], *cursor.saved[i])
        if rule.t0 and cursor.first is not None:
            start = saved._replace(filled=jnp.int32(0)), origin.inputs.t0, cursor.first
            start = saving.put(rule, origin.given.params, *start, jnp.array(True))
            saved = start._replace(filled=saved.filled)
        with_step = controller.accepted % rule.steps == 0 if rule.steps else jnp.array(False)
        active = (rule.t1 & ~with_step) | (cursor.set_off & bool(rule.t1 or rule.steps))
        if rule.t1 or rule.steps:
            saved = saving.put(rule, origin.given.params, saved, t, at.y, active)
        results.append(saved)
        ends.append(active | (with_step & (controller.accepted > 0)))
    unfinished = (cursor.status == Status.FINE.value) & (t < origin.given.t1)
    spent = jnp.where(cursor.spell.steps > 0, jnp.int32(Status.STIFF), Status.TOO_MANY_STEPS.value)
    summary = Summary(
        status=jnp.where(unfinished, spent, cursor.status),
        t=t,
        event=cursor.event,
        at_crossing=cursor.at_crossing,
        switches=cursor.writer_state.switches,
        steps=controller.steps,
        accepted=controller.accepted,
        recorded=cursor.watch.total,
        polynomials=cursor.polynomials,
        saved=[x.filled for x in results],
        ends_saved=ends,
        made_jump=controller.made_jump,
        control=controller.state,
        state=origin.integrator(problem).state(cursor),
        table=at.expansion.table,
    )
    return ([x.times for x in results], [x.values for x in results]), summary


def run(problem: Problem, taped: bool, origin: Origin) -> tuple[Buffers, Summary, Tape | None]:
    def call(last: StepChunk) -> StepChunk:
        return _reported(problem, origin, integrate_on(problem, origin, last))

    def again(last: StepChunk) -> StepChunk:
        tape = last.tape and Format(problem).with_room(last.tape, last.going)
        return call(last._replace(tape=tape))

    last = interruptibly(lambda x: x.going, again, call(before_first_chunk(problem, taped, origin)))
    (times, saved), summary = _in_its_precision(
        problem, _summarised, origin, last.cursor, last.outputs.times, last.outputs.saved
    )
    outputs = last.outputs._replace(times=times, saved=saved)
    if problem.wide:
        outputs, summary = part(outputs, 0), part(summary, 0)._replace(low=part(outputs, 1))
    return outputs, summary, last.tape


def run_types(
    problem: Problem, taped: bool, origin: Origin
) -> tuple[Buffers, Summary, Tape | None]:
    """Of the results of `run`, without tracing the integrator."""

    def unsolved(origin: Origin) -> tuple[Buffers, Summary]:
        blank = _blank(problem, origin)
        cursor = first_cursor(problem, origin)
        summary = _summarised(problem, origin, Packing.of(cursor).pack(cursor), *blank[:2])[1]
        return blank, summary._replace(low=blank if problem.wide else None)

    return *jax.eval_shape(unsolved, origin), Format(problem).type if taped else None
