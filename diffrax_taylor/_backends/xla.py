"""The recurrence in pure JAX: one loop over the order, with the scalar sums stacked."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._graph.outputs import SERIES, Outputs
from .._graph.program import Order, Program
from .engine import Engine, Point, Tables, zero_table

_LONG_ROW = 256  # From this size, looping over just the k − 1 terms beats one full-length sum.


class _Group(NamedTuple):
    """Inner sums that are formed by one multiply-and-reduce."""

    members: list[int]
    stacked: bool
    product: Callable[[Any, Any], Any] | None


def _groups(program: Program) -> list[_Group]:
    groups, scalars = [], collections.defaultdict(list)
    for i, s in enumerate(program.sums):
        if s.product is None and s.type.shape == ():
            scalars[s.type.dtype].append(i)
        else:
            groups.append(_Group([i], False, s.product))
    return groups + [_Group(members, True, None) for members in scalars.values()]


def _operands(program: Program, group: _Group, rows: Sequence[Any]) -> tuple[Array, Array]:
    sums = [program.sums[i] for i in group.members]
    left, right = [rows[s.left] for s in sums], [rows[s.right] for s in sums]
    return (jnp.stack(left), jnp.stack(right)) if group.stacked else (left[0], right[0])


def _inner_sum(group: _Group, left: Array, right: Array, k: Array, reversible: bool) -> Array:
    """Σ leftⱼ·rightₖ₋ⱼ. `right` is stored backwards and padded, so the terms line up."""
    rows, product = len(left), group.product or lax.mul
    if reversible or max(left.size, right.size // 2) < _LONG_ROW * rows:
        window = lax.dynamic_slice_in_dim(right, rows - 1 - k, rows, allow_negative_indices=False)
        return jnp.sum(jax.vmap(product)(left, window), 0)

    def add_term(j: Array, total: Array) -> Array:
        return total + product(left[j], right[rows - 1 - k + j])

    return lax.fori_loop(jnp.int32(1), k, add_term, jnp.zeros_like(product(left[0], right[0])))


def _put(table: Array, row: Any, index: Any) -> Array:
    if table.size == 0:
        return table
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def _expand(
    program: Program,
    rows: int,
    reversible: bool,
    point: Point,
    scale: Array,
    top: Any,
    missing: float,
) -> Tables:
    (slope, *others), kept = program.start(point.inputs())
    dtype, groups = scale.dtype, _groups(program)

    def table(length: int, *first: Any) -> Array:
        return jnp.pad(jnp.stack(first), ((0, length - len(first)), (0, 0)))

    def history(group: _Group) -> tuple[Array, Array]:
        left, right = jax.eval_shape(functools.partial(_operands, program, group), program.rows)
        return (
            jnp.zeros((rows, *left.shape), left.dtype),
            jnp.zeros((2 * rows, *right.shape), right.dtype),
        )

    def advance(k: Array, carry: Any) -> Any:
        y, tables, histories = carry
        sums = {}
        for group, (left, right) in zip(groups, histories, strict=True):
            total = _inner_sum(group, left, right, k, reversible)
            sums.update(zip(group.members, list(total) if group.stacked else [total], strict=True))
        order = k.astype(dtype)
        scalars = Order(
            order, jnp.where(k < top, scale / (order + 1), 0), jnp.asarray(missing, dtype)
        )
        inputs = [jnp.where(k == 1, scale, 0), y]
        (y, *others), new = program.advance(
            scalars, inputs, kept, [sums[i] for i in range(len(sums))]
        )
        rest = (_put(table, x, k) for table, x in zip(tables[1:], others, strict=False))
        tables = (_put(tables[0], y, k + 1), *rest)
        pairs = (_operands(program, group, new) for group in groups)
        histories = [
            (_put(left, a, k), _put(right, b, rows - 1 - k))
            for (left, right), (a, b) in zip(histories, pairs, strict=True)
        ]
        return jnp.asarray(y), tables, histories

    first = scale * slope
    tables = (table(rows + 1, point.y, first), *(table(rows, x) for x in others[: SERIES - 1]))
    carry = (first, tables, [history(group) for group in groups])
    if reversible:
        orders = jnp.arange(1, rows, dtype=jnp.int32)
        carry, _ = lax.scan(lambda carry, k: (advance(k, carry), None), carry, orders)
    else:
        carry = lax.fori_loop(jnp.int32(1), eqxi.unvmap_max(jnp.int32(top)), advance, carry)
    return Outputs(*carry[1], *map(jnp.asarray, others[SERIES - 1 :]))


def engine(program: Program, rows: int, reversible: bool) -> Engine:
    return Engine(
        functools.partial(_expand, program, rows, reversible),
        lambda point: jnp.asarray(program.start(point.inputs())[0][0]),
        functools.partial(zero_table, rows),
        reversible,
    )
