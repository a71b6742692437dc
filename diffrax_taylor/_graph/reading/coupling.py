"""The coupling Σⱼ wᵢⱼ·sin(θⱼ − θᵢ + αᵢⱼ) of phase oscillators, or of a power grid.

By the formulas for a difference of angles, it needs the sine and the cosine of each phase alone,
and products with fixed matrices. So its inner sums grow with the oscillators, and not the pairs.
"""

import functools
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..nodes import Graph, Node, rearranged

_MIN_PARTNERS = 6  # Of each oscillator, on average. With fewer, the pairs take fewer sums.


def _coupling(op: str, axis: int, weights: Array, lags: Array, left: Array, right: Array) -> Array:
    """The sum along an axis, on which only `left` varies, of weights·op(left − right + lags)."""
    a, b = weights * jnp.cos(lags), weights * jnp.sin(lags)
    of_sine, of_cosine = (jnp.moveaxis(x, axis, 1) for x in ((a, b) if op == "sin" else (-b, a)))
    # A rotation that all the phases share would only cancel, and leave its rounding errors.
    others, own = left - left[0], right - left[0]
    sine, cosine = jnp.sin(others), jnp.cos(others)
    return jnp.cos(own) * (of_sine @ sine + of_cosine @ cosine) + jnp.sin(own) * (
        of_cosine @ sine - of_sine @ cosine
    )


def _along(graph: Graph, matrix: Node, axis: int) -> Node | None:
    """The vector that the matrix repeats, if it varies along this axis alone."""
    source, numbers = rearranged(matrix)
    first = numbers.take([0], 1 - axis)
    return graph.take(source, first.ravel()) if np.all(numbers == first) else None


def as_coupling(
    graph: Graph, differences: Mapping[Node, tuple[Node, Node]], terms: Node, axis: int
) -> tuple[Callable[..., Array], *tuple[Node, ...]] | None:
    """A function that gives the sum of the `terms` along an axis, and its operands."""
    weights, lags = graph.like(terms, 1), graph.like(terms, 0)
    while terms.op == "mul" and not terms.args[0].is_series:
        weights, terms = graph.mul(weights, terms.args[0]), terms.args[1]
    pairs = terms.size if weights.value is None else np.count_nonzero(weights.value)
    if terms.op not in ("sin", "cos") or pairs < _MIN_PARTNERS * terms.shape[1 - axis]:
        return None
    angle = terms.args[0]
    if angle.op == "add" and not angle.args[0].is_series:
        lags, angle = angle.args
    elif angle.op == "sub" and not angle.args[1].is_series:
        lags, angle = graph.neg(angle.args[1]), angle.args[0]
    if angle not in differences:
        return None
    pair = differences[angle]
    for mirrored, sides in (False, pair), (True, pair[::-1]):
        left, right = _along(graph, sides[0], axis), _along(graph, sides[1], 1 - axis)
        if left and right:
            left, right = (graph.neg(x) if mirrored else x for x in (left, right))
            return functools.partial(_coupling, terms.op, axis), weights, lags, left, right
    return None
