"""A field's recurrence, able to follow a given polynomial in place of its own solution."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..program import Order, Program


class Path(NamedTuple):
    """The last parameters of such a recurrence."""

    given: Array  # Whether to follow it.
    slope: Array  # In t.
    table: Array

    def term(self, k: Array) -> Array:
        k = k.astype(np.int32)
        return lax.dynamic_index_in_dim(self.table, k, keepdims=False, allow_negative_indices=False)


def following(program: Program) -> Program:
    """All that the field watches then has its series along the path."""

    def start(inputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        path = Path(*inputs[-3:])
        (slope, *others), kept = program.start(inputs[:-3])
        return [jnp.where(path.given, path.slope, slope), *others], [*kept, path]

    def advance(order: Order, series: Any, kept: PyTree, sums: Any) -> tuple[list[Any], list[Any]]:
        *own, path = kept
        (y, *others), rows = program.advance(order, series, own, sums)
        term = jnp.where(order.gain == 0, 0, path.term(order.k + 1))
        return [jnp.where(path.given, term, y), *others], rows

    return dataclasses.replace(program, start=start, advance=advance)
