"""Derivatives of a step.

The step itself runs on values alone, and makes every discrete choice. To differentiate it, the
same polynomials are formed again as a smooth function of (t0, t1, y0, parameters), with those
choices held. Nothing of this runs unless a derivative is asked for.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._backends.engine import Engine, Point
from .._graph.program import partial_jvp
from .polynomial import horner
from .step import Result, Taken

_NEWTON_STEPS = 2  # From the root itself, this gets three orders of derivatives right.


class Dense(NamedTuple):
    """The step's tables. Without switches, `later` and `split` are None."""

    table: Array
    later: Array | None
    split: Array | None


def _switch_time(engine: Engine, switches: Array, t0: Array, taken: Taken) -> Array:
    """The time of the switch, as a function of the switching function's coefficients."""
    chosen = np.arange(switches.shape[1], dtype=np.int32) == taken.column
    column = jnp.sum(jnp.where(chosen & taken.lands, switches, 0), 1, keepdims=True)
    t, residual = taken.split, None
    for _ in range(_NEWTON_STEPS):
        rise, slope, _ = horner(column, taken.degree, (t - t0) / taken.scale, engine.reversible)
        value = column[0, 0] + rise[0]
        residual = lax.stop_gradient(value) if residual is None else residual
        t = t - taken.scale * (value - residual) / jnp.where(slope[0] == 0, np.inf, slope[0])
    return t


def _replay(engine: Engine, inputs: Sequence[Array], result: Result) -> tuple[Array, Dense]:
    t0, t1, y0, *params = inputs
    taken, end, switching = result.taken, result.state.plan, result.taken.hints.size > 0
    taken = taken._replace(lands=taken.lands & taken.sound)
    # A step that overflowed is rejected. It is replayed with no length, so no NaN reaches back.
    t1 = jnp.where(taken.sound, t1, t0)
    tables = engine.expand(
        Point(t0, y0, taken.hints, params), taken.scale, taken.degree + switching, 0
    )
    split = t1
    if switching:
        taken = taken._replace(split=jnp.where(taken.lands, taken.split, lax.stop_gradient(t0)))
        split = jnp.where(taken.lands, _switch_time(engine, tables.switches, t0, taken), t1)
    y1 = (
        y0 + horner(tables.y, taken.degree, (split - t0) / taken.scale, engine.reversible).increment
    )
    if not switching:
        return y1, Dense(tables.y, None, None)
    # Without a switch, the second piece is one order at the start, and has no length.
    later = Point(split, y1, end.hints, params), end.scale, end.used
    unused = Point(t0, y0, taken.hints, params), taken.scale, jnp.int32(1)
    point, scale, degree = jax.tree.map(
        lambda a, b: a if a is b else jnp.where(taken.lands, a, b), later, unused
    )
    table = engine.expand(point, scale, degree, 0).y
    y1 += horner(table, degree, (t1 - split) / scale, engine.reversible).increment
    return y1, Dense(tables.y, table, split)


def replay_state(engine: Engine, inputs: Sequence[Array], result: Result) -> Array:
    return _replay(engine, inputs, result)[0]


def replay_dense(engine: Engine, inputs: Sequence[Array], result: Result) -> Dense:
    return _replay(engine, inputs, result)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_as(
    function: Callable[..., Any], value: Any, inputs: Sequence[Array], held: Any
) -> Any:
    """`value`, with the derivatives of `function(inputs, held)`."""
    return value


@functools.partial(differentiable_as.defjvp, symbolic_zeros=True)
def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    value, inputs, held = primals
    varied = [not isinstance(d, SymbolicZero) and d.dtype != jax.dtypes.float0 for d in tangents[1]]
    moving = [d for d, moves in zip(tangents[1], varied, strict=True) if moves]
    # diffrax's checkpointing linearises each step that it only recomputes. This leaves that empty.
    lazy = jax.checkpoint(function, prevent_cse=False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        _, d_value = partial_jvp(lambda xs: lazy(xs, held), inputs, varied, moving)
    return differentiable_as(function, value, inputs, held), d_value
