"""Gives the results of a native solve their derivatives.

Every state that was saved or recorded becomes a stop of one flow, which `_flow` differentiates.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS, SubSaveAt
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from .._flow.forward import Accuracy, Problem
from .._flow.linear import with_derivative_of
from .._flow.states import states
from .._flow.system import Model, System
from .._stepping.layout import Layout
from .private import LoopState, save_y
from .recorder import Record
from .resolving import MAX_IN_ALL, Source, tightest

# Stops at one time go in this order: a saved state is from before a reset, and a step's start
# from after it.
_SAVED, _CROSSING, _STEP_START = range(3)


class _Stops(NamedTuple):
    times: Array
    rank: int
    roots: Array | int = -1
    resets: Array | int = -1


class Conditions(NamedTuple):
    """The places of the model's conditions: the real-valued events, then the triggers."""

    events: list[int]  # Each one's place among the event's leaves. Empty with no root finder.
    resets: list[bool]  # For each trigger.


def accuracy_of(controller: diffrax.AbstractStepSizeController, layout: Layout) -> Accuracy:
    """The controller's. Without one that has tolerances, derivatives are as good as exact."""
    while isinstance(controller, diffrax.ClipStepSizeController):
        controller = controller.controller
    given = (getattr(controller, name, None) for name in Accuracy._fields)
    pairs = zip(given, tightest(layout), strict=True)
    accuracy = Accuracy(*(y if x is None else jnp.min(jnp.asarray(x, y.dtype)) for x, y in pairs))
    return accuracy._replace(
        rtol=jnp.where(accuracy.atol > 0, accuracy.rtol, jnp.maximum(accuracy.rtol, layout.eps))
    )


def _moving_with(value: Array, source: Array, where: ArrayLike) -> Array:
    source = jnp.where(where, source, 0)
    return value + (source - lax.stop_gradient(source))


def _saved_stops(sub: SubSaveAt, saved: Any, t0: Array, t1: Array, root: Array) -> _Stops:
    """The saved times, each tied to the argument that it came from."""
    times = jnp.where(jnp.isfinite(saved.ts), saved.ts, np.inf)
    places, first = np.arange(len(times)), int(sub.t0)
    is_first = places < first
    is_last = (places == jnp.sum(times < np.inf) - 1) & bool(sub.t1 or sub.steps) & ~is_first
    is_end = is_last & (times == t1) & (root < 0)
    tied = _moving_with(_moving_with(times, t0, is_first), t1, is_end)
    if sub.ts is not None and len(sub.ts):
        index = jnp.searchsorted(sub.ts, times) if sub.steps else places - first
        given = sub.ts[jnp.clip(index, 0, len(sub.ts) - 1)]
        tied = _moving_with(tied, given, (given == times) & ~is_first & ~is_last)
    return _Stops(tied, _SAVED, jnp.where(is_last, root, -1))


def _event_root(final: LoopState, events: Sequence[int]) -> Array:
    """The condition at whose zero the solve ended, or −1."""
    root, masks = jnp.int32(-1), jax.tree.leaves(final.event_mask)
    for number, place in enumerate(events):
        root = jnp.where(masks[place] & (final.result == RESULTS.event_occurred), number, root)
    return root


def _solve_stops(
    model: Model, problem: Problem, groups: Sequence[_Stops], has_roots: bool
) -> list[tuple[Array, Array]]:
    """The times and states of each group."""
    times, ranks, roots, resets = (
        jnp.concatenate([jnp.broadcast_to(group[i], group.times.shape) for group in groups])
        for i in range(len(_Stops._fields))
    )
    times, order = times.astype(model.dtype), np.arange(len(times))
    if len(groups) > 1:
        order = jnp.lexsort((ranks, lax.stop_gradient(times)))
    problem = problem._replace(times=times[order], resets=resets[order].astype(np.int32))
    times, ys = states(System(model), problem, roots[order].astype(np.int32) if has_roots else None)
    back = jnp.argsort(order) if len(groups) > 1 else order
    ends = np.cumsum([len(group.times) for group in groups])[:-1]
    return list(zip(jnp.split(times[back], ends), jnp.split(ys[back], ends), strict=True))


def _saved_values(
    fn: Callable[..., PyTree], times: Array, ys: Array, layout: Layout, args: PyTree
) -> PyTree:
    if fn is save_y:
        return layout.unflatten(ys)
    # The padding is moved to a real entry, where `fn` is known to be defined.
    real = times < np.inf
    times, ys = jnp.where(real, times, times[0]), jnp.where(real[:, None], ys, ys[0])
    values = jax.vmap(lambda t, y: fn(t, layout.unflatten(y), args))(times, ys)
    return jax.tree.map(lambda x: jnp.where(real, x.T, lax.stop_gradient(x.T)).T, values)


def _is_sub(x: Any) -> bool:
    return isinstance(x, SubSaveAt)


def with_derivatives(
    final: LoopState,
    record: Record | None,
    ended_at_root: Array,
    *,
    model: Model,
    problem: Problem,
    conditions: Conditions,
    layout: Layout,
    saveat: diffrax.SaveAt,
    t0: Array,
    t1: Array,
    args: PyTree,
) -> tuple[LoopState, Record | None]:
    """The record's times are padded with infinity. `problem` has no stops yet."""
    subs, tree = jax.tree.flatten(saveat.subs, is_leaf=_is_sub)
    saves = tree.flatten_up_to(final.save_state)
    root = jnp.where(ended_at_root, _event_root(final, conditions.events), -1)

    def smooth() -> list[Any]:
        groups = [_saved_stops(sub, x, t0, t1, root) for sub, x in zip(subs, saves, strict=True)]
        if record is not None:
            places = jnp.where(record.triggers < 0, -1, record.triggers + len(conditions.events))
            resets = jnp.asarray(conditions.resets)[record.triggers]
            groups.append(_Stops(record.ts, _CROSSING, places, jnp.where(resets, places, -1)))
        if final.dense_ts is not None and final.dense_save_index is not None:
            used = np.arange(len(final.dense_ts) - 1) < final.dense_save_index
            groups.append(_Stops(jnp.where(used, final.dense_ts[:-1], np.inf), _STEP_START))
        solved = _solve_stops(model, problem, groups, bool(model.conditions))
        results: list[Any] = [
            (
                times.astype(t0.dtype),
                _saved_values(sub.fn, times.astype(t0.dtype), ys, layout, args),
            )
            for sub, (times, ys) in zip(subs, solved, strict=False)
        ]
        results += [solved[len(subs)]] if record is not None else []
        return results + ([solved[-1][1]] if final.dense_ts is not None else [])

    values: list[Any] = [(x.ts, x.ys) for x in saves] + ([(record.ts, record.ys)] if record else [])
    if final.dense_infos is not None:
        values.append(
            jax.vmap(lambda x: layout.flatten(jax.tree.map(lambda c: c[0], x)))(
                final.dense_infos["first"].coefficients
            )
        )
    if not any(len(x) for x in jax.tree.leaves(values)):
        return final, record
    values = with_derivative_of(smooth, values)
    saves = [
        eqx.tree_at(lambda x: (x.ts, x.ys), x, new, is_leaf=lambda x: x is None)
        for x, new in zip(saves, values, strict=False)
    ]
    final = eqx.tree_at(
        lambda x: x.save_state, final, tree.unflatten(saves), is_leaf=lambda x: x is None
    )
    if record is not None:
        ts, ys = values[len(subs)]
        record = Record(ts, ys, record.triggers)
    if final.dense_infos is not None:
        final = eqx.tree_at(
            lambda x: x.dense_infos,
            final,
            _with_source(final.dense_infos, model, problem, values[-1]),
        )
    return final, record


def _with_source(
    infos: dict[str, Any], model: Model, problem: Problem, starts: Array
) -> dict[str, Any]:
    """Dense output that is differentiated by solving again from each step's start."""
    old, most = infos["source"], MAX_IN_ALL // max(len(starts), 1)

    def source(y0: Array, crowded: Array) -> Source:
        params = list(problem.params)
        return Source.of(
            model, params, most, y0, crowded, accuracy=problem.accuracy, differentiates=True
        )

    return infos | {
        "source": jax.vmap(source)(starts, old.crowded if old else jnp.zeros(len(starts)))
    }
