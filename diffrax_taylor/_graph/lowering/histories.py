"""The inner sums of a recurrence in plain JAX."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jaxpr.meshes import put_row
from ..program import Sum

_LONG_ROW = 256  # From this size, looping over just the k − 1 terms beats one full-length sum.

Past = list[tuple[Array, Array]]


class _Group(NamedTuple):
    """Inner sums that are formed by one multiply-and-reduce."""

    members: list[int]
    stacked: bool
    product: Callable[[Array, Array], Array] | None


class Histories:
    """Keeps each sum's operands, the right one backwards and padded so that the terms line up."""

    def __init__(
        self,
        sums: Sequence[Sum],
        operands: Sequence[jax.ShapeDtypeStruct],
        rows: int,
        stacked: bool,
        reversible: bool,
    ) -> None:
        """`stacked` puts the scalar sums in one array, which XLA needs to be quick."""
        self._sums, self._types, self.rows, self.reversible = sums, operands, rows, reversible
        self.groups, scalars = [], collections.defaultdict(list)
        for i, s in enumerate(sums):
            if stacked and s.product is None and s.type.shape == ():
                scalars[s.type.dtype].append(i)
            else:
                self.groups.append(_Group([i], False, s.product))
        self.groups += [_Group(members, True, None) for members in scalars.values()]

    def _operands(self, rows: Sequence[Any]) -> Past:
        def pair(group: _Group) -> tuple[Array, Array]:
            sums = [self._sums[i] for i in group.members]
            left, right = [rows[s.left] for s in sums], [rows[s.right] for s in sums]
            return (jnp.stack(left), jnp.stack(right)) if group.stacked else (left[0], right[0])

        return list(map(pair, self.groups))

    def empty(self) -> Past:
        return [
            (
                jnp.zeros((self.rows, *a.shape), a.dtype),
                jnp.zeros((2 * self.rows, *b.shape), b.dtype),
            )
            for a, b in jax.eval_shape(self._operands, self._types)
        ]

    def record(self, tables: Past, k: Array, rows: Sequence[Any]) -> Past:
        return [
            (put_row(left, a, k), put_row(right, b, self.rows - 1 - k))
            for (left, right), (a, b) in zip(tables, self._operands(rows), strict=True)
        ]

    def _sum(self, group: _Group, left: Array, right: Array, k: Array) -> Array:
        rows, product = self.rows, group.product or lax.mul
        if self.reversible or max(left.size, right.size // 2) < _LONG_ROW * rows:
            window = lax.dynamic_slice_in_dim(
                right, rows - 1 - k, rows, allow_negative_indices=False
            )
            return jnp.sum(jax.vmap(product)(left, window), 0)

        def add_term(j: Array, total: Array) -> Array:
            return total + product(left[j], right[rows - 1 - k + j])

        return lax.fori_loop(jnp.int32(1), k, add_term, jnp.zeros_like(product(left[0], right[0])))

    def sums(self, tables: Past, k: Array) -> list[Array]:
        sums = {}
        for group, (left, right) in zip(self.groups, tables, strict=True):
            total = self._sum(group, left, right, k)
            sums.update(zip(group.members, list(total) if group.stacked else [total], strict=True))
        return [sums[i] for i in range(len(sums))]
