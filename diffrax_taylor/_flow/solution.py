"""A whole solve, and a step of its dense output, as functions that JAX can differentiate."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from .._backends.engine import Scalar, Vector
from .._jaxpr.interpreter import partial_jvp
from .._stepping.collapse import Status
from .._stepping.plan import Flag
from . import derivatives, running
from .derivatives import Known
from .linear import deferred, moving
from .problem import Accuracy, Buffers, Given, Inputs, Params, Problem, Saving, Summary
from .running import Origin, Recording
from .sweeping import OneStep
from .system import Results, Start, System
from .tape import Format, Tape


def _run(problem: Problem, taped: bool, origin: Origin) -> tuple[Buffers, Summary, Any]:
    like = running.run_types(problem, taped, origin)
    return deferred(functools.partial(running.run, problem, taped), [origin], like)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(problem: Problem, inputs: Inputs, given: Given) -> tuple[Buffers, Summary]:
    """The saved times and values, the records and the starts have derivatives."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return _run(problem, False, Origin(inputs, given))[:2]


def _moving_with(value: Array, source: Array, where: Array) -> Array:
    source = jnp.where(where, source, 0)
    return value + (source - lax.stop_gradient(source))


def _tied_times(
    rule: Saving, times: Array, ts: Array, ends: tuple[Scalar, Scalar], is_end: Array
) -> Array:
    """The saved times, each with the derivatives of the argument that it came from."""
    places = np.arange(len(times), dtype=np.int32)
    tied, is_start = times, jnp.asarray(places < rule.t0)
    if rule.t0:
        tied = _moving_with(tied, ends[0], is_start)
    if rule.t1 or rule.steps:
        tied = _moving_with(tied, ends[1], is_end & (times == ends[1]))
    if len(ts) and rule.steps:
        source = ts[jnp.minimum(jnp.searchsorted(ts, times), len(ts) - 1)]
    elif len(ts):
        source = jnp.pad(ts, (int(rule.t0), len(times) - len(ts) - rule.t0))
    else:
        return tied
    return _moving_with(tied, source, (source == times) & ~is_start & ~is_end)


def _saved_values(rule: Saving, params: Params, times: Array, ys: Array) -> Array:
    if rule.function is None:
        return ys
    # The padding is moved to a real entry, where the function is known to be defined.
    real = times < np.inf
    times, ys = jnp.where(real, times, times[:1]), jnp.where(real[:, None], ys, ys[:1])
    values = jax.vmap(functools.partial(rule.function, params))(times, ys)
    return jnp.where(real[:, None], values, np.inf)


def _start(problem: Problem, t0: Scalar, y0: Vector, params: Params, stops: list[Array]) -> Start:
    at = Format(problem).blank().at._replace(t=t0[None], y=y0[None])
    return Start(at, list(params), [x[:, None] for x in stops])


def _with_derivatives(
    problem: Problem, plain: Problem, origin: Origin, solved: tuple[Buffers, Summary, Recording]
) -> Buffers:
    """The outputs of `problem`, from those of the `plain` one that saves states alone."""
    (inputs, given), (outputs, summary, recording) = origin, solved
    okay = (summary.status == Status.FINE.value) | (summary.status == Status.EVENT.value)
    failed: Flag = ~okay & ~given.halted
    tied, stops, wanted, crossings = [], [], [], []
    for i, (rule, times) in enumerate(zip(problem.savings, outputs.times, strict=True)):
        places = np.arange(len(times), dtype=np.int32)
        is_end = (places == summary.saved[i] - 1) & (
            summary.ends_saved[i] if rule.t1 or rule.steps else False
        )
        tied.append(_tied_times(rule, times, given.ts[i], (inputs.t0, given.t1), is_end))
        crossings.append(is_end & summary.at_crossing)
        wanted.append((places < summary.saved[i]) & ~crossings[-1])
        # A state that is wanted at no time has NaN for its derivatives.
        stops.append(jnp.where(wanted[-1] & ~(is_end & failed), tied[-1], np.inf))
    marks = [x[:, 0] < np.inf for x in (outputs.records, outputs.starts)]
    values = jax.tree.map(
        lambda x: x[:, None], Results(outputs.saved, outputs.records, outputs.starts)
    )
    known = Known(lax.stop_gradient(origin), Results(wanted, *marks), values, recording)
    smooth = derivatives.results(System(plain), _start(plain, *inputs, stops), known)
    saved, records, starts = jax.tree.map(lambda x: x[:, 0], smooth)
    if problem.records > problem.max_triggers:
        tied = [jnp.where(c, records[-1, 0], x) for c, x in zip(crossings, tied, strict=True)]
        saved = [
            jnp.where(c[:, None], records[-1, 1:], x) for c, x in zip(crossings, saved, strict=True)
        ]
    saved = [
        _saved_values(rule, given.params, *x)
        for rule, *x in zip(problem.savings, tied, saved, strict=True)
    ]
    return outputs._replace(times=tied, saved=saved, records=records, starts=starts)


@functools.partial(solve.defjvp, symbolic_zeros=True)
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def _solve_jvp(problem: Problem, primals: Any, tangents: Any) -> Any:
    plain = dataclasses.replace(
        problem, savings=[x._replace(function=None) for x in problem.savings]
    )
    leaves, tree = jax.tree.flatten(Origin(*primals))
    solved: Any = _run(plain, True, tree.unflatten(leaves))

    def smooth(leaves: list[Array]) -> list[Any]:
        outputs = _with_derivatives(problem, plain, tree.unflatten(leaves), solved)
        return [getattr(outputs, name) for name in names]

    names = "times", "saved", "records", "starts"
    values, moved = partial_jvp(smooth, leaves, *moving(jax.tree.leaves(tangents)))
    if problem.wide and any(x.function for x in problem.savings):
        # The saved functions were applied in float64 just now, and their values need both parts.
        own, summary, _ = _run(problem, False, tree.unflatten(leaves))
        values[1] = [
            jnp.where(jnp.isfinite(x), x + (y - lax.stop_gradient(y)), x)
            for x, y in zip(own.saved, values[1], strict=True)
        ]
        solved = solved[0], summary
    still = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), solved[:2])
    outputs, d_outputs = (
        x._replace(**dict(zip(names, new, strict=True)))
        for x, new in ((solved[0], values), (still[0], moved))
    )
    return (outputs, solved[1]), (d_outputs, still[1])


def within_step(
    problem: Problem,
    accuracy: Accuracy,
    entry: Array,
    start: Array,
    params: Params,
    t: Scalar,
    y: Vector,
) -> Vector:
    """`y`, which is the state at t in a step of dense output, with the derivatives that it has.

    `entry` and `start` are the step's rows of `Buffers.pieces` and `Buffers.starts`.
    """
    format, nothing = Format(problem), jnp.zeros((0, 1, start.size), start.dtype)
    time, none = lax.stop_gradient(t), jnp.zeros(0, bool)
    step = format.layout.unflatten(lax.stop_gradient(entry))
    step = step._replace(
        end=jnp.maximum(time, step.at.t[0]), until=time, since=time - np.inf, slot=-1
    )
    origin = OneStep(
        format.layout.flatten(step._replace(special=True)), lax.stop_gradient(accuracy)
    )
    recording = Recording(Tape(origin.entry[None], jnp.int32(1)), jnp.int32(1))
    values = Results([lax.stop_gradient(y)[None, None]], nothing, nothing)
    known = Known(origin, Results([jnp.ones(1, bool)], none, none), values, recording)
    stop = jnp.where(jnp.isnan(t), np.inf, t)[None]
    first = _start(problem, start[0], start[1:], params, [stop])
    return derivatives.results(System(problem, one_step=True), first, known).saved[0][0, 0]
