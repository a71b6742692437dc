"""A recurrence for Taylor coefficients: two plain programs and a list of inner sums."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jaxpr.interpreter import partial_jvp
from .nodes import is_inexact


class Sum(NamedTuple):
    """Σⱼ product(rows[left] at order j, rows[right] at order k − j); None multiplies."""

    left: int
    right: int
    product: Callable[[Array, Array], Array] | None
    type: jax.ShapeDtypeStruct


class Order(NamedTuple):
    """The scalars that `advance` is given."""

    k: Any
    gain: Any  # Multiplies the first output.
    missing: Any  # Stands for a coefficient that does not exist, as those of sqrt(t) at 0.


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """`start(inputs)` gives (outputs, residuals) at order 0. At each later order,
    `advance(order, inputs, residuals, sums)` gives (outputs, rows), from the series inputs only.
    """

    start: Callable[[Sequence[Any]], tuple[list[Any], list[Any]]]
    advance: Callable[..., tuple[list[Any], list[Any]]]
    sums: tuple[Sum, ...]
    rows: tuple[jax.ShapeDtypeStruct, ...]


def tangent(program: Program, varied: Sequence[bool], series: int) -> Program:
    """The recurrence for a program's outputs and then their tangents.

    Its inputs are the program's, then tangents of those marked in `varied`. Its series inputs
    are the program's `series`, then their tangents; so are the first inputs of `start`.
    """
    count, rows = len(program.sums), len(program.rows)

    def start(values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        primals, tangents = values[: len(varied)], values[len(varied) :]
        (outputs, kept), (d_outputs, d_kept) = partial_jvp(program.start, primals, varied, tangents)
        moving = [d for d in jax.tree.leaves(d_kept) if is_inexact(d.dtype)]
        return [*outputs, *d_outputs], [kept, moving]

    def advance(
        scalars: Order, values: Sequence[Any], residuals: Sequence[Any], sums: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        kept, d_kept = residuals
        flat, tree = jax.tree.flatten((values[:series], kept, sums[:count]))
        d_sums = map(jnp.add, sums[count : 2 * count], sums[2 * count :])
        (outputs, new), (d_outputs, d_new) = partial_jvp(
            lambda flat: program.advance(scalars, *tree.unflatten(flat)),
            flat,
            [is_inexact(jnp.result_type(x)) for x in flat],
            jax.tree.leaves([values[series:], d_kept, list(d_sums)]),
        )
        return [*outputs, *d_outputs], [*new, *d_new]

    sums = (
        *program.sums,
        *(s._replace(left=s.left + rows) for s in program.sums),
        *(s._replace(right=s.right + rows) for s in program.sums),
    )
    return Program(start, advance, sums, program.rows * 2)
