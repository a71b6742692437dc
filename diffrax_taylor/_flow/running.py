"""Runs the march from XLA, one *stretch* to a native call.

A call returns after about a tenth of a second, so that Python can see Ctrl-C, or sooner if its
chunk of the tape is full. From the same cursor it always writes the same chunk.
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
from .._compiler.ir import NotNativeError
from .._compiler.kernel import Form, InPlace
from .._stepping.advance import two_sum
from .._stepping.collapse import Status
from .._stepping.plan import Count, Flag
from .._stepping.step import blank_result
from . import saving
from .interrupts import interruptibly
from .march import March, MarchCarry, MarchCursor
from .packing import Packed, Packing
from .problem import Buffers, Given, Inputs, Problem, Summary
from .saving import Saved
from .tape import Format, Tape
from .widening import part, run_wide, widened

T = TypeVar("T")

_SECONDS_PER_CALL = 0.1
_MIN_UNWRITTEN = 1 << 15  # Numbers. Fewer are filled sooner than a native call is made.


def passes_per_call(problem: Problem, steps: int = 1) -> int:
    """For a loop whose pass costs as much as so many steps."""
    expander = problem.expander
    if problem.policy.stiff:  # The factorisation may be most of an implicit step.
        steps *= 4 + int(expander.shifted.profile.work / expander.step_cycles)
    return max(1, expander.steps_in(_SECONDS_PER_CALL) // steps)


class Origin(NamedTuple):
    """The arrays that a march starts from."""

    inputs: Inputs
    given: Given

    def march(self, problem: Problem) -> March:
        return March(problem, Form.PORTABLE, *self)

    def widened(self) -> "Origin":
        wide, y0, low = widened(self), self.inputs.y0, self.given.low
        if low is None:
            return wide
        return wide._replace(inputs=wide.inputs._replace(y0=jnp.stack(two_sum(y0, low), -1)))


class Stretch(NamedTuple):
    """Where a call has got to."""

    cursor: Packed
    arrays: Any  # Those that it fills.
    tape: Tape | None
    going: Flag


@functools.partial(jax.jit, static_argnums=0, inline=True)
def first_cursor(problem: Problem, origin: Origin) -> MarchCursor:
    return origin.march(problem).start()


def _packing(problem: Problem, origin: Origin) -> Packing:
    return Packing.of(first_cursor.eval_shape(problem, origin))


def in_one_call(problem: Problem, function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, natively if that can be.

    XLA makes a dozen operations of a loop's first cursor, compiles each one, and wakes other
    threads for them, which takes longer than all of a short solve's own work.
    """
    if problem.expander.wants_native:
        with contextlib.suppress(NotNativeError):  # The loop itself reports that.
            return kernel.run(lambda _, *xs: function(*xs), args, problem.expander.options())
    return function(*args)


def _in_its_precision(
    problem: Problem, function: Callable[..., T], origin: Origin, *args: Any
) -> T:
    """`function(problem, origin, *args)`, for the work before and after the march."""
    if not problem.wide:
        return function(problem, origin, *args)
    return run_wide(
        problem.expander, lambda _, *xs: function(problem, *xs), origin.widened(), *args
    )


def _packed_start(problem: Problem, origin: Origin) -> Packed:
    return _packing(problem, origin).pack(first_cursor(problem, origin))


def first_packed(problem: Problem, origin: Origin) -> Packed:
    """This and `blank_outputs` are what `march_on` takes, with both parts of a double-double."""
    if not problem.wide:
        return in_one_call(problem, functools.partial(_packed_start, problem), origin)
    return _in_its_precision(problem, _packed_start, origin)


def _saved_start(problem: Problem, origin: Origin) -> tuple[list[Array], list[Array]]:
    return _blank(problem, origin)[:2]


def blank_outputs(problem: Problem, origin: Origin) -> Buffers:
    blank = _blank(problem, origin)
    if not problem.wide:
        return blank
    if not any(rule.t0 for rule in problem.savings):
        return widened(blank)
    times, saved = _in_its_precision(problem, _saved_start, origin)
    return widened(blank)._replace(times=times, saved=saved)


def _blank(problem: Problem, origin: Origin) -> Buffers:
    """Padded with infinity, and with the start saved."""
    (t0, y0, _), params, rows = origin.inputs, origin.given.params, problem.policy.max_rows

    def padding(*shape: int, dtype: np.dtype = y0.dtype) -> Array:
        return jnp.full(shape, np.inf, dtype)

    def unwritten(*shape: int) -> Array:
        """Nothing reads the rows that the solve does not reach, so they need not be touched."""
        if problem.wide or not problem.expander.wants_native or math.prod(shape) < _MIN_UNWRITTEN:
            return padding(*shape)
        return kernel.uninitialised(jax.ShapeDtypeStruct(shape, y0.dtype), y0)

    times, values, zero = [], [], jnp.int32(0)
    for rule in problem.savings:
        like = y0 if rule.function is None else jax.eval_shape(rule.function, params, t0, y0)
        saved = Saved(
            padding(rule.size), padding(rule.size, like.size, dtype=like.dtype), zero, zero
        )
        saved = saving.put(rule, params, saved, t0, y0, jnp.array(True)) if rule.t0 else saved
        times.append(saved.times)
        values.append(saved.values)
    return Buffers(
        times=times,
        saved=values,
        records=padding(problem.records, 1 + y0.size),
        fired=jnp.full(problem.max_triggers, -1, np.int32),
        starts=padding(problem.dense, 1 + y0.size),
        tables=unwritten(problem.dense, rows, y0.size),
        pieces=unwritten(problem.dense, Format(problem).layout.size),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def march_on(
    problem: Problem, taped: bool, origin: Origin, cursor: Packed, outputs: Buffers
) -> Stretch:
    packing, expander = _packing(problem, origin), problem.expander

    def stretch(form: Form, arrays: InPlace, origin: Origin, native_steps: bool = False) -> Any:
        march, (cursor, outputs) = March(problem, form, *origin, native_steps), arrays.updated
        tape = Tape(arrays.unset[0], jnp.int32(0)) if taped else None
        new = march.stretch(
            MarchCarry(packing.unpack(cursor), outputs, tape), passes_per_call(problem)
        )
        written = list(new.tape or ())
        return (
            written[:1],
            (packing.pack(new.cursor), new.outputs),
            written[1:],
            march.going(new.cursor),
        )

    arrays, results = InPlace([Format(problem).type] * taped, (cursor, outputs)), None
    if problem.wide:
        arrays = arrays._replace(unset=widened(arrays.unset))
        rows, *rest = run_wide(expander, stretch, arrays, origin.widened(), long=True)
        results = part(rows, 0), *rest  # The sweeps are in float64.
    elif expander.wants_native:
        try:
            expander.check_size()
            results = kernel.run(stretch, (arrays, origin), expander.options(long=True))
        except NotNativeError as error:
            if expander.error is None:  # Otherwise the step itself will report.
                expander.report(error, loop_only=True)
    rows, updated, length, going = results or stretch(
        Form.PORTABLE, arrays.allocated(), origin, True
    )
    return Stretch(updated[0], updated[1], Tape(rows[0], length[0]) if taped else None, going)


def _reported(problem: Problem, origin: Origin, stretch: Stretch) -> Stretch:
    if problem.report is None:
        return stretch
    packing, (t0, t1) = _packing(problem, origin), (origin.inputs.t0, origin.given.t1)
    cursor: MarchCursor = packing.unpack(
        part(stretch.cursor, 0) if problem.wide else stretch.cursor
    )
    share = (cursor.at.plan.t - t0) / jnp.where(t1 > t0, t1 - t0, 1)
    course = cursor.course._replace(
        state=problem.report(origin.given.params, share, cursor.course.state)
    )
    packed = packing.pack(cursor._replace(course=course))
    if problem.wide:
        pairs = zip(stretch.cursor, packed, strict=True)
        packed = [old.at[:, 0].set(new) if old.ndim > 1 else new for old, new in pairs]
    return stretch._replace(cursor=packed)


def _summarised(
    problem: Problem, origin: Origin, packed: Packed, times: list[Array], values: list[Array]
) -> tuple[tuple[list[Array], list[Array]], Summary]:
    """Save the end, and say how the solve went."""
    cursor: MarchCursor = _packing(problem, origin).unpack(packed)
    at, course, t = cursor.at, cursor.course, cursor.at.plan.t
    results, ends = [], []
    for i, rule in enumerate(problem.savings):
        saved = Saved(times[i], values[i], *cursor.saved[i])
        with_step = course.accepted % rule.steps == 0 if rule.steps else jnp.array(False)
        due = (rule.t1 & ~with_step) | (cursor.set_off & bool(rule.t1 or rule.steps))
        if rule.t1 or rule.steps:
            saved = saving.put(rule, origin.given.params, saved, t, at.y, due)
        results.append(saved)
        ends.append(due | (with_step & (course.accepted > 0)))
    unfinished = (cursor.status == Status.FINE.value) & (t < origin.given.t1)
    spent = jnp.where(cursor.strain.steps > 0, jnp.int32(Status.STIFF), Status.TOO_MANY_STEPS.value)
    setting = origin.march(problem).setting
    state = blank_result(setting.policy, setting.field, setting.params, at.y, at.plan.scale).state
    plan = at.plan._replace(t=jnp.where(cursor.stale, np.inf, t))
    summary = Summary(
        status=jnp.where(unfinished, spent, cursor.status),
        t=t,
        event=cursor.event,
        at_crossing=cursor.at_crossing,
        switched=cursor.trail.switched,
        steps=course.steps,
        accepted=course.accepted,
        recorded=cursor.watch.total,
        polynomials=cursor.polynomials,
        saved=[x.filled for x in results],
        ends_saved=ends,
        made_jump=course.made_jump,
        control=course.state,
        state=state._replace(plan=plan, compensation=at.compensation, progress=at.progress),
        table=at.table,
    )
    return ([x.times for x in results], [x.values for x in results]), summary


class Recording(NamedTuple):
    """The last chunk of a tape, and how many chunks there are."""

    tape: Tape
    chunks: Count


def run(problem: Problem, taped: bool, origin: Origin) -> tuple[Buffers, Summary, Recording | None]:
    def call(cursor: Packed, outputs: Buffers) -> Stretch:
        return _reported(problem, origin, march_on(problem, taped, origin, cursor, outputs))

    first = call(first_packed(problem, origin), blank_outputs(problem, origin))
    more, last = interruptibly(lambda x: x.going, lambda x: call(*x[:2]), first)
    (times, saved), summary = _in_its_precision(
        problem, _summarised, origin, last.cursor, *last.arrays[:2]
    )
    outputs = last.arrays._replace(times=times, saved=saved)
    if problem.wide:
        outputs, summary = part(outputs, 0), part(summary, 0)._replace(low=part(outputs, 1))
    return outputs, summary, last.tape and Recording(last.tape, more + 1)


def run_types(
    problem: Problem, taped: bool, origin: Origin
) -> tuple[Buffers, Summary, Recording | None]:
    """Of the results of `run`, without tracing the march."""

    def unsolved(origin: Origin) -> tuple[Buffers, Summary]:
        blank = _blank(problem, origin)
        summary = _summarised(problem, origin, _packed_start(problem, origin), *blank[:2])[1]
        return blank, summary._replace(low=blank if problem.wide else None)

    return *jax.eval_shape(unsolved, origin), recording_type(Format(problem)) if taped else None


def recording_type(format: Format) -> Any:
    count: Any = jax.ShapeDtypeStruct((), np.int32)
    return Recording(Tape(format.type, count), count)  # pyright: ignore[reportArgumentType]
