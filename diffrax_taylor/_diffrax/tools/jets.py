"""Carries polynomials in several variables through a field.

The recurrence for a series in time serves a series in a deviation too, once coefficient k is read
as a homogeneous polynomial of degree k. Only the inner sums change: they multiply polynomials.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._graph.loops.whiles import Use, loops_for
from ..._graph.program import Order, Program


def count_monomials(variables: int, order: int) -> int:
    return math.comb(variables + order, order)


@functools.lru_cache(32)
def monomials(variables: int, degree: int) -> np.ndarray:
    """The monomials of one degree, each as a row of the variables that it multiplies."""
    rows = list(itertools.combinations_with_replacement(range(variables), degree))
    return np.array(rows, np.int32).reshape(len(rows), degree)


class _Products(NamedTuple):
    """The pairs of monomials of lower degrees, from 1 up, that make each one of a degree."""

    left: np.ndarray
    right: np.ndarray
    target: np.ndarray


def _products(variables: int, degree: int) -> _Products:
    # A monomial is known by the sum of a random number for each of its variables.
    weights = np.random.default_rng(0).integers(2**63, size=variables, dtype=np.uint64)
    keys = [weights[monomials(variables, k)].sum(1) for k in range(1, degree + 1)]
    starts = np.cumsum([0, *map(len, keys)])
    order = np.argsort(keys[-1])
    parts = []
    for i in range(degree - 1):
        j = degree - 2 - i
        a, b = np.indices((len(keys[i]), len(keys[j]))).reshape(2, -1)
        target = order[np.searchsorted(keys[-1], keys[i][a] + keys[j][b], sorter=order)]
        parts.append((starts[i] + a, starts[j] + b, target))
    return _Products(*(np.concatenate(x).astype(np.int32) for x in zip(*parts, strict=True)))


def _inner_sums(program: Program, rows: Sequence[Sequence[Array]], variables: int) -> list[Array]:
    """The inner sums for the degree after those that `rows` holds."""
    degree = len(rows) + 1
    count = len(monomials(variables, degree))
    totals = [jnp.zeros((count, *s.type.shape), s.type.dtype) for s in program.sums]
    if degree == 1:
        return totals
    pairs = _products(variables, degree)
    for i, s in enumerate(program.sums):
        left, right = (jnp.concatenate([row[place] for row in rows]) for place in (s.left, s.right))
        # A square needs each pair only once.
        square = s.left == s.right and s.product is None
        used = pairs.left <= pairs.right if square else slice(None)
        a, b, target = (x[used] for x in pairs)
        terms = jax.vmap(s.product or jnp.multiply)(left[a], right[b])
        if square:
            terms = (terms.T * np.where(a < b, 2, 1).astype(terms.dtype)).T
        totals[i] = totals[i].at[target].add(terms)
    return totals


def propagate(
    program: Program, inputs: Sequence[Array], state: Sequence[Array], variables: int
) -> list[Array]:
    """A field's value on a polynomial, degree by degree. `state` has the degrees from 1 up."""
    outputs, kept = program.start(inputs)
    results = [jnp.asarray(outputs[0])[None]]
    rows = []
    zero = np.zeros((), inputs[0].dtype)

    def advance(k: int, y: Array, sums: list[Array]) -> tuple[Array, list[Array]]:
        with loops_for(Use.SEVERAL_VARIABLES if k > 1 else Use.PLAIN):
            outputs, new = program.advance(Order(zero + k, zero + 1, zero), [zero, y], kept, sums)
        return outputs[0], new

    for k, part in enumerate(state, 1):
        slope, new = jax.vmap(functools.partial(advance, k))(
            part, _inner_sums(program, rows, variables)
        )
        results.append(slope)
        rows.append(new)
    return results
