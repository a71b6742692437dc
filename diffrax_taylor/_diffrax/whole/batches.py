"""Solves a batch that is held in one state as an ensemble, in which each row has its own steps.

Steps that many rows share are as short as the hardest row needs at each moment, and the rows'
coefficients outgrow the cache together.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._backends.engine import Real
from ..._jaxpr.rewriting.rows import CoupledError, RowFunction
from ..private import save_y
from ..terms import as_state

# Fewer rows gain little. Each row has a tape of its own, so more would take too much memory.
_MIN_ROWS, _MAX_ROWS = 32, 2048
_MIN_OPERATIONS = 6  # A row with fewer costs less than a step's own decisions do.
# The options of `solve` that mean the same for each row as for the whole.
_ROW_BY_ROW = {*"adjoint dtmax max_order max_steps min_order saveat throw work".split()}


def may_split(y0: PyTree, options: dict[str, Any]) -> bool:
    """Whether nothing that is asked for belongs to the steps of the whole state."""
    saveat = options["saveat"]
    leaves = jax.tree.leaves(y0)
    sub = saveat.subs
    plain = isinstance(sub, diffrax.SubSaveAt) and sub.fn is save_y and not sub.steps
    states = saveat.dense or saveat.solver_state or saveat.controller_state or saveat.made_jump
    return plain and not states and options.keys() <= _ROW_BY_ROW and bool(_counts(leaves))


def _counts(leaves: list[Any]) -> list[int]:
    """The lengths that an axis of rows could have."""
    shared = set.intersection(*(set(np.shape(x)) for x in leaves)) if leaves else set()
    filled = all(np.size(x) for x in leaves)
    return sorted((n for n in shared if filled and _MIN_ROWS <= n <= _MAX_ROWS), reverse=True)


def _row_function(
    term: diffrax.AbstractTerm, t: Array, y0: PyTree, args: PyTree
) -> tuple[RowFunction, list[np.ndarray]] | None:
    leaves, tree = jax.tree.flatten(y0)

    def field(t: Array, *xs: Array) -> list[Array]:
        return jax.tree.leaves(term.vf(t, tree.unflatten(xs), args))

    jaxpr = jax.make_jaxpr(field)(t, *leaves)
    results: Any = jaxpr.out_avals
    if [(x.shape, x.dtype) for x in results] != [(x.shape, x.dtype) for x in leaves]:
        return None
    for count in _counts(leaves):
        numbers = (np.arange(x.size).reshape(x.shape) for x in leaves)
        columns = [np.moveaxis(x, x.shape.index(count), 0).reshape(count, -1) for x in numbers]
        try:
            function = RowFunction(jaxpr, columns)
        except CoupledError:
            continue
        return (function, columns) if function.operations >= _MIN_OPERATIONS else None
    return None


@eqx.filter_jit
def solve_rows(
    whole: Callable[..., diffrax.Solution],
    term: diffrax.AbstractTerm,
    t0: Real,
    t1: Real,
    y0: PyTree,
    args: PyTree,
) -> diffrax.Solution:
    """`whole(term, t0, t1, y0, args)`, row by row if the rows do not interact."""
    t, start = as_state(t0, y0)
    if (found := _row_function(term, t, start, args)) is None:
        return whole(term, t0, t1, y0, args)
    function, columns = found
    leaves, tree = jax.tree.flatten(start)

    def one(row: Array, parts: list[Array]) -> diffrax.Solution:
        own = diffrax.ODETerm(lambda time, y, row: function(row, jnp.asarray(time, t.dtype), y))
        return whole(own, t0, t1, parts, row)

    count = len(columns[0])
    parts = [x.ravel()[places] for x, places in zip(leaves, columns, strict=True)]
    rows = jax.vmap(one)(jnp.arange(count, dtype=np.int32), parts)

    def joined(ys: Array, like: Array) -> Array:
        axis = like.shape.index(count)
        rest = like.shape[:axis] + like.shape[axis + 1 :]
        return jnp.moveaxis(ys.reshape(count, ys.shape[1], *rest), 0, axis + 1)

    # The times and the statistics are those of the row that failed first, or else of the slowest.
    ts = rows.ts
    failed = rows.result != diffrax.RESULTS.successful
    assert ts is not None
    reached = jnp.max(
        jnp.where(jnp.isfinite(ts), jnp.abs(ts - t.astype(ts.dtype)), -1), 1, initial=-1
    )
    first = jnp.argmin(jnp.where(failed, reached, np.inf))
    lead = jnp.where(jnp.any(failed), first, jnp.argmax(rows.stats["num_steps"]))
    solution = jax.tree.map(lambda x: x[lead], dataclasses.replace(rows, ys=None))
    stats = dict(solution.stats, num_switches=jnp.sum(rows.stats["num_switches"]))

    def at_those_times(ys: Array) -> Array:
        """The other rows have no state at the time of a failure, and none counts after it."""
        same = (ts == ts[lead][None]).reshape(ts.shape + (1,) * (ys.ndim - 2))
        return jnp.where(same, ys, np.inf)

    ys = map(joined, map(at_those_times, jax.tree.leaves(rows.ys)), leaves)
    return dataclasses.replace(solution, ys=tree.unflatten(ys), stats=stats)
