"""A whole solve, and a step of its dense output, as functions that JAX can differentiate."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from .._backends.engine import Scalar, Vector
from .._driver import running
from .._driver.problem import (
    Accuracy,
    Buffers,
    FixedInputs,
    Inputs,
    Params,
    Problem,
    Saving,
    Summary,
)
from .._driver.running import Origin
from .._driver.tape import Entry, Format, Tape
from .._jaxpr.interpreter import partial_jvp
from .._jaxpr.precision import own_arithmetic
from .._stepping.collapse import Status
from .._stepping.plan import Flag
from . import derivatives
from .dense import tables_with_derivatives
from .derivatives import Known
from .grid import on_grid
from .linear import deferred, moving
from .rule_check import rule_check
from .stiff.rest import at_rest
from .system import Results, Start, System


def _run(problem: Problem, taped: bool, origin: Origin) -> tuple[Buffers, Summary, Any]:
    like = running.run_types(problem, taped, origin)
    return deferred(functools.partial(running.run, problem, taped), [origin], like)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(problem: Problem, inputs: Inputs, given: FixedInputs) -> tuple[Buffers, Summary]:
    """The saved times and values, the records, the starts and the tables have derivatives."""
    with own_arithmetic():
        return _run(problem, False, Origin(inputs, given))[:2]


def _tied_times(
    problem: Problem, origin: Origin, rule: Saving, times: Array, ts: Array, is_end: Array
) -> Array:
    """The saved times, each with the derivatives of the argument that it came from."""
    inputs = origin.inputs
    t1 = origin.given.t1
    source = times if problem.grid is None else on_grid(inputs.params[problem.grid], times)
    if len(ts):
        if rule.steps:
            own = ts[jnp.minimum(jnp.searchsorted(ts, times), len(ts) - 1)]
        else:
            own = jnp.pad(ts, (int(rule.t0), len(times) - len(ts) - rule.t0))
        source = jnp.where((own == times) & ~is_end, own, source)
    if rule.t1 or rule.steps:
        source = jnp.where(is_end & (times == t1), t1, source)
    if rule.t0:
        source = jnp.where(np.arange(len(times)) == 0, inputs.t0, source)
    source = jnp.where(times < np.inf, source, 0)
    return times + (source - lax.stop_gradient(source))


def _saved_values(rule: Saving, params: Params, times: Array, ys: Array) -> Array:
    if rule.function is None:
        return ys
    # The padding is moved to a real entry, where the function is known to be defined.
    real = times < np.inf
    times = jnp.where(real, times, times[:1])
    ys = jnp.where(real[:, None], ys, ys[:1])
    values = jax.vmap(functools.partial(rule.function, params))(times, ys)
    return jnp.where(real[:, None], values, np.inf)


def _with_derivatives(
    problem: Problem, plain: Problem, origin: Origin, solved: tuple[Buffers, Summary, Tape]
) -> Buffers:
    """The outputs of `problem`, from those of the `plain` one that saves states alone."""
    inputs, given = origin
    outputs, summary, tape = solved
    okay = (summary.status == Status.FINE.value) | (summary.status == Status.EVENT.value)
    failed: Flag = ~okay & ~given.halted
    tied = []
    stops = []
    wanted = []
    ends = []
    crossings = []
    for i, (rule, times) in enumerate(zip(problem.savings, outputs.times, strict=True)):
        places = np.arange(len(times), dtype=np.int32)
        is_end = (places == summary.saved[i] - 1) & (
            summary.ends_saved[i] if rule.t1 or rule.steps else False
        )
        tied.append(_tied_times(problem, origin, rule, times, given.ts[i], is_end))
        ends.append(is_end)
        crossings.append(is_end & summary.at_crossing)
        wanted.append((places < summary.saved[i]) & ~crossings[-1])
        # A state that is wanted at no time has NaN for its derivatives.
        stops.append(jnp.where(wanted[-1] & ~(is_end & failed), tied[-1], np.inf))
    marks = [x[:, 0] < np.inf for x in (outputs.records, outputs.starts)]
    values = jax.tree.map(
        lambda x: x[:, None], Results(outputs.saved, outputs.records, outputs.starts)
    )
    again = None if Format(problem).always_fits else origin
    known = Known(
        origin=lax.stop_gradient(again),
        accuracy=lax.stop_gradient(given.accuracy),
        wanted=Results(wanted, *marks),
        results=values,
        tapes=[tape],
    )
    smooth = derivatives.results(System(plain), Start.of(plain, inputs, stops), known)
    saved, records, starts = jax.tree.map(lambda x: x[:, 0], smooth)
    if problem.records > problem.max_triggers:
        tied = [jnp.where(c, records[-1, 0], x) for c, x in zip(crossings, tied, strict=True)]
        saved = [
            jnp.where(c[:, None], records[-1, 1:], x) for c, x in zip(crossings, saved, strict=True)
        ]
    if problem.rest is not None:
        rests = problem.rest.reached(given.params, summary.event)
        for i, is_end in enumerate(ends):
            y = jnp.where(
                jnp.any(is_end), jnp.sum(jnp.where(is_end[:, None], saved[i], 0), 0), inputs.y0
            )
            y = at_rest(
                problem, given.params, given.accuracy, summary.t, y, rests & jnp.any(is_end)
            )
            saved[i] = jnp.where(is_end[:, None], y, saved[i])
    saved = [
        _saved_values(rule, given.params, *x)
        for rule, *x in zip(problem.savings, tied, saved, strict=True)
    ]
    if problem.dense:
        tables = tables_with_derivatives(plain, inputs, known, outputs, summary.t)
        outputs = outputs._replace(tables=tables)
    return outputs._replace(times=tied, saved=saved, records=records, starts=starts)


def _run_with_states(problem: Problem, plain: Problem, origin: Origin) -> tuple[Any, Any]:
    """A taped run of the `plain` problem, and the saved functions' values if those need both parts.

    In double-double the run then saves twice over, the states and the functions of them.
    """
    if not (problem.double_double and any(x.function for x in problem.savings)):
        return _run(plain, True, origin), None
    count = len(plain.savings)
    both = [*plain.savings, *problem.savings]
    origin = origin._replace(given=origin.given._replace(ts=origin.given.ts * 2))
    outputs, summary, tape = _run(dataclasses.replace(problem, savings=both), True, origin)

    def half(x: Any, part: slice) -> Buffers:
        return x._replace(times=x.times[part], saved=x.saved[part])

    summary = summary._replace(
        saved=summary.saved[:count],
        ends_saved=summary.ends_saved[:count],
        low=half(summary.low, slice(count, None)),
    )
    return (half(outputs, slice(count)), summary, tape), outputs.saved[count:]


@functools.partial(solve.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _solve_jvp(problem: Problem, primals: PyTree, tangents: PyTree) -> Any:
    plain = dataclasses.replace(
        problem, savings=[x._replace(function=None) for x in problem.savings]
    )
    leaves, tree = jax.tree.flatten(Origin(*primals))
    solved, functions = _run_with_states(problem, plain, tree.unflatten(leaves))

    def smooth(leaves: list[Array]) -> list[Any]:
        outputs = _with_derivatives(problem, plain, tree.unflatten(leaves), solved)
        return [getattr(outputs, name) for name in names]

    names = "times", "saved", "records", "starts", *["tables"] * bool(problem.dense)
    values, moved = partial_jvp(smooth, leaves, *moving(jax.tree.leaves(tangents)))
    if problem.both_slopes is not None:
        varied = moving(tangents[1].params)[0]
        factor = rule_check(plain, lax.stop_gradient(primals[1].params), varied, solved[2])
        moved = jax.tree.map(lambda x: factor * x, moved)
    if functions is not None:
        values[1] = [
            jnp.where(jnp.isfinite(x), x + (y - lax.stop_gradient(y)), x)
            for x, y in zip(functions, values[1], strict=True)
        ]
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
    low: Array | None,
    start: Array,
    params: Params,
    t: Scalar,
    y: Vector,
) -> Vector:
    """`y`, which is the state at t in a step of dense output, with the derivatives that it has.

    `entry` and `start` are the step's rows of `Buffers.substeps` and `Buffers.starts`, and `low` is
    the entry's low part in double-double.
    """
    format = Format(problem, of_dense=True)
    nothing = jnp.zeros((0, 1, start.size), start.dtype)
    time = lax.stop_gradient(t)
    none = jnp.zeros(0, bool)
    step: Entry = format.layout.unflatten(lax.stop_gradient(entry))
    end = jnp.maximum(time, step.at.t[0])
    step = step._replace(end=end, until=time, since=time - np.inf, slot=-1, special=True)
    entry = format.layout.flatten(step)
    if low is not None:  # Only the point at which it starts keeps its low part.
        rest: Entry = jax.tree.map(jnp.zeros_like, step)
        low = format.layout.flatten(rest._replace(at=format.layout.unflatten(low).at))
        entry = jnp.stack([entry, low], -1)
    tape = Tape(entry[None], jnp.int32(1), jnp.int32(0))
    values = Results([lax.stop_gradient(y)[None, None]], nothing, nothing)
    wanted = Results([jnp.ones(1, bool)], none, none)
    known = Known(
        origin=None,
        accuracy=lax.stop_gradient(accuracy),
        wanted=wanted,
        results=values,
        tapes=[tape],
    )
    stop = jnp.where(jnp.isnan(t), np.inf, t)[None]
    first = Start.of(problem, Inputs(start[0], start[1:], params), [stop])
    return derivatives.results(System(problem, one_polynomial=True), first, known).saved[0][0, 0]
