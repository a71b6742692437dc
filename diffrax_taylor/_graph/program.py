"""A recurrence for Taylor coefficients: two plain programs and a list of inner sums."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jaxpr.interpreter import subroutine


class Sum(NamedTuple):
    """Σⱼ product(rows[left] at order j, rows[right] at order k − j); None multiplies."""

    left: int
    right: int
    product: Callable[[Array, Array], Array] | None
    type: jax.ShapeDtypeStruct
    running: bool = False  # The right operand is always 1, so each order adds one term to the last.
    repeats: bool = False  # The left operand is an array of one number.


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
    grouped: bool = False  # Its scalars have been gathered into vectors.

    def as_subroutines(self) -> "Program":
        """The same program, for a recurrence that runs it in several places."""
        start, advance = map(subroutine, (self.start, self.advance))
        return dataclasses.replace(self, start=start, advance=advance)


def derivative(
    advance: Callable[..., Any], sums: Sequence[Sum], kept: Sequence[Any], dt: Array, dy: Array
) -> list[Array]:
    """That of a recurrence's outputs along (dt, dy). It is order 1, which has no inner sums."""
    one, zeros = jnp.ones_like(dt), [jnp.zeros(s.type.shape, s.type.dtype) for s in sums]
    return advance(Order(one, one, 0 * one), [dt, dy], kept, zeros)[0]
