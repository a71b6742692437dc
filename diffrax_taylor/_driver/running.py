"""Runs the integrator from its first call to its last, and sums up how the solve went."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler import kernel
from .._compiler.kernel import Form
from .._compiler.widening import part, widened
from .._stepping.collapse import Status
from . import resumable, saving
from .integration import Integration
from .integrator import Integrator
from .interrupts import interruptibly
from .packing import Packed, Packing
from .problem import Buffers, FixedInputs, Inputs, Problem, Saving, Summary
from .resumable import Suspended
from .saving import Saved
from .state import EventSite, IntegratorCarry, IntegratorState
from .tape import Format, Tape

T = TypeVar("T")

_MIN_UNWRITTEN = 1 << 15  # Fewer numbers than this are filled sooner than a native call is made.


class Origin(NamedTuple):
    """The arrays that an integration starts from."""

    inputs: Inputs
    given: FixedInputs

    def integration(self, problem: Problem) -> Integration:
        return Integration(problem, Form.PORTABLE, *self)

    def stored(self, problem: Problem) -> "Origin":
        """These arrays as the problem's kernels take them."""
        expander = problem.expander
        inputs, given = problem.expander.stored(self)
        if given.low is None:
            return Origin(inputs, given)
        # XLA may reorder a sum, and so lose its low part.
        y0 = expander.run(lambda _, high, low: high + low, inputs.y0, given.low)
        return Origin(inputs._replace(y0=y0), given)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def first_state(problem: Problem, origin: Origin) -> IntegratorState:
    return origin.integration(problem).first_state()


def _packing(problem: Problem, origin: Origin) -> Packing:
    return Packing.of(first_state.eval_shape(problem, origin))


def _in_its_precision(
    problem: Problem, function: Callable[..., T], origin: Origin, *args: Any
) -> T:
    """`function(problem, origin, *args)`, for the work before and after the integrator."""
    if not problem.double_double:
        return function(problem, origin, *args)
    return problem.expander.run(
        lambda _, *xs: function(problem, *xs), origin.stored(problem), *args
    )


def before_first_chunk(problem: Problem, taped: bool, origin: Origin) -> Suspended:
    return resumable.begin(
        problem,
        functools.partial(first_state, problem),
        [origin.stored(problem)],
        outputs=blank_outputs(problem, origin),
        writes=Format(problem) if taped else None,
        reads=False,
    )


def blank_outputs(problem: Problem, origin: Origin) -> Buffers:
    blank = _blank(problem, origin)
    return widened(blank) if problem.double_double else blank


def _blank(problem: Problem, origin: Origin) -> Buffers:
    """The outputs before the first step, padded with infinity."""
    t0, y0, _ = origin.inputs
    params = origin.given.params
    rows = problem.policy.max_rows

    def padding(*shape: int, dtype: np.dtype = y0.dtype) -> Array:
        return jnp.full(shape, np.inf, dtype)

    def unwritten(*shape: int) -> Array:
        """The loop blanks the rows that it does not reach, which is quicker than filling all."""
        if (
            problem.double_double
            or not problem.expander.wants_native
            or math.prod(shape) < _MIN_UNWRITTEN
        ):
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
def integrate_on(problem: Problem, origin: Origin, last: Suspended) -> Suspended:
    """One more call. It does nothing where the tape is full."""

    def integrator(form: Form, _: Any, origin: Origin) -> Integrator:
        return Integrator(problem, form, *origin)

    like = IntegratorCarry(first_state.eval_shape(problem, origin), last.outputs, last.tape)
    args = [origin.stored(problem)]
    return resumable.resume(problem, integrator, like, last, (), args, has_native_steps=True)


def _reported(problem: Problem, origin: Origin, chunk: Suspended) -> Suspended:
    if problem.report is None:
        return chunk
    packing = _packing(problem, origin)
    t0, t1 = (origin.inputs.t0, origin.given.t1)
    state: IntegratorState = packing.unpack(problem.expander.rounded(chunk.state))
    share = (state.at.plan.t - t0) / jnp.where(t1 > t0, t1 - t0, 1)
    controller = state.controller._replace(
        state=problem.report(origin.given.params, share, state.controller.state)
    )
    packed = packing.pack(state._replace(controller=controller))
    if problem.double_double:
        pairs = zip(chunk.state, packed, strict=True)
        packed = [old.at[:, 0].set(new) if old.ndim > 1 else new for old, new in pairs]
    return chunk._replace(state=packed)


def _summarised(
    problem: Problem, origin: Origin, packed: Packed, times: list[Array], values: list[Array]
) -> tuple[tuple[list[Array], list[Array]], Summary]:
    """Save the start and the end, and say how the solve went."""
    state: IntegratorState = _packing(problem, origin).unpack(packed)
    at = state.at
    controller = state.controller
    t = state.at.plan.t
    is_set_off = state.event_site == EventSite.RESET.value
    results = []
    ends = []
    for i, rule in enumerate(problem.savings):
        saved = Saved(times[i], values[i], *state.saved[i])
        if rule.t0 and state.first is not None:
            start = saved._replace(filled=jnp.int32(0)), origin.inputs.t0, state.first
            start = saving.put(rule, origin.given.params, *start, jnp.array(True))
            saved = start._replace(filled=saved.filled)
        with_step = controller.accepted % rule.steps == 0 if rule.steps else jnp.array(False)
        active = (rule.t1 & ~with_step) | (is_set_off & bool(rule.t1 or rule.steps))
        if rule.t1 or rule.steps:
            saved = saving.put(rule, origin.given.params, saved, t, at.y, active)
        results.append(saved)
        ends.append(active | (with_step & (controller.accepted > 0)))
    unfinished = (state.status == Status.FINE.value) & (t < origin.given.t1)
    spent = jnp.where(state.spell.steps > 0, jnp.int32(Status.STIFF), Status.TOO_MANY_STEPS.value)
    summary = Summary(
        status=jnp.where(unfinished, spent, state.status),
        t=t,
        event=state.event,
        at_crossing=state.event_site != EventSite.END_OF_STEP.value,
        switches=state.writer_state.switches,
        steps=controller.steps,
        accepted=controller.accepted,
        recorded=state.watch.total,
        polynomials=state.polynomials,
        saved=[x.filled for x in results],
        ends_saved=ends,
        made_jump=controller.made_jump,
        control=controller.state,
        state=origin.integration(problem).end_state(state),
        table=at.expansion.table,
    )
    return ([x.times for x in results], [x.values for x in results]), summary


def run(problem: Problem, taped: bool, origin: Origin) -> tuple[Buffers, Summary, Tape | None]:
    def call(last: Suspended) -> Suspended:
        return _reported(problem, origin, integrate_on(problem, origin, last))

    def again(last: Suspended) -> Suspended:
        tape = last.tape and Format(problem).with_room(last.tape, last.going)
        return call(last._replace(tape=tape))

    last = interruptibly(lambda x: x.going, again, call(before_first_chunk(problem, taped, origin)))
    (times, saved), summary = _in_its_precision(
        problem, _summarised, origin, last.state, last.outputs.times, last.outputs.saved
    )
    outputs = last.outputs._replace(times=times, saved=saved)
    if problem.double_double:
        outputs, summary = part(outputs, 0), part(summary, 0)._replace(low=part(outputs, 1))
    return outputs, summary, last.tape


def run_types(
    problem: Problem, taped: bool, origin: Origin
) -> tuple[Buffers, Summary, Tape | None]:
    """The types of the results of `run`, found without tracing the integrator."""

    def unsolved(origin: Origin) -> tuple[Buffers, Summary]:
        blank = _blank(problem, origin)
        state = first_state(problem, origin)
        summary = _summarised(problem, origin, Packing.of(state).pack(state), *blank[:2])[1]
        return blank, summary._replace(low=blank if problem.double_double else None)

    return *jax.eval_shape(unsolved, origin), Format(problem).type if taped else None
