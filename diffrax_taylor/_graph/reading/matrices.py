"""Cheaper forms of a matrix product of two series, which costs p²/2 such products a step.

One with a fixed matrix costs only p, and a factor such as H₀ + u(t)·H₁ is made of those. An inner
or an outer product is elementwise, and then its inner sums stay in registers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from ..._jaxpr.indexing import MOVES
from ..._jaxpr.pattern import Pattern
from ..._jaxpr.primitives import SOLVES, linear_operands
from ..._jaxpr.sparse import sparse_product
from ..nodes import Graph, Node, reachable

_MAX_TERMS = 6  # Each costs a product an order, and a typical order has twice as many terms.

_MIN_BANDED = 64  # Elements.
# A known matrix with so many elements is taken as sparse if no more than this share are not zero.
_MIN_SPARSE, _SPARSE = 2048, 1 / 4
# A scalar cannot be drawn out through these, though they are linear.
_OPAQUE = SOLVES | {"conj", "gather", "select_n", "stop_gradient"}

Terms = dict[Node | None, Node]  # A fixed array for each scalar series, and for None.


def scalar_of(node: Node) -> Node | None:
    """The single number that `node` repeats, if it does."""
    while node.size > 1 and node.op in ("broadcast_in_dim", "reshape"):
        node = node.args[0]
    return node if node.size == 1 else None


def _terms(graph: Graph, factor: Node) -> Terms | None:
    """The factor as a sum of fixed arrays times scalar series, if it is a short one."""
    found: dict[Node, Terms] = {}

    def operands(node: Node) -> Sequence[Node]:
        opens = node.is_series and not scalar_of(node)
        return [_source(node).args[i] for i in _linear_places(node)] if opens else ()

    nodes = reachable([factor], operands)
    if any(x.is_series and not scalar_of(x) and not operands(x) for x in nodes):
        return None
    for node in nodes:
        if not node.is_series:
            found[node] = {None: node}
        elif scalar := scalar_of(node):
            found[node] = {graph.reshape(scalar, ()): graph.like(node, 1)}
        else:
            keys = dict.fromkeys(key for x in operands(node) for key in found[x])
            if len(keys) > _MAX_TERMS:
                return None
            found[node] = {key: _term(graph, node, key, found) for key in keys}
    return found[factor]


def _source(node: Node) -> Node:
    """The operation that gives `node`, perhaps among other results, as when bands are unpacked."""
    return node.args[0] if node.op == "pick" else node


def _linear_places(node: Node) -> range:
    source = _source(node)
    if source.op == "mul" and not source.args[0].is_series:
        return range(1, 2)
    linear = linear_operands(source.op, source.params)
    places = range(len(source.args))[slice(0) if source.op in _OPAQUE else linear or slice(0)]
    return places if all(source.args[i].dtype == node.dtype for i in places) else range(0)


def _term(graph: Graph, node: Node, key: Node | None, found: dict[Node, Terms]) -> Node:
    source, places = _source(node), _linear_places(node)
    operands = [
        found[x].get(key, graph.like(x, 0)) if i in places else x for i, x in enumerate(source.args)
    ]
    return graph.results(graph.redo(source, operands))[
        0 if source is node else node.params["index"]
    ]


def _scaled(graph: Graph, scalar: Node, node: Node) -> Node:
    """The product, taken before any rearrangement, so that all the shifts of an array share it."""
    if node.op in MOVES and len(node.args) == 1 and not node.multiple:
        if node.args[0].size <= 2 * node.size:
            return graph.redo(node, [_scaled(graph, scalar, node.args[0])])
    return graph.mul(scalar, node)


def banded(graph: Graph, a: Node, b: Node) -> Node | None:
    """An elementwise product with such a factor, as a matrix that is kept in bands makes."""
    if not (a.is_series and b.is_series) or a.shape != b.shape or a.size < _MIN_BANDED:
        return None
    for factor, other in ((a, b), (b, a)):
        if not scalar_of(factor) and not scalar_of(other) and (terms := _terms(graph, factor)):
            # Scalars that come from the state make a factor that is cheaper as it stands.
            if any(x.op == "input" and x.is_series and x.shape for x in reachable([factor])):
                continue
            products = (
                graph.mul(x, _scaled(graph, s, other) if s else other) for s, x in terms.items()
            )
            return functools.reduce(graph.add, products)
    return None


def distributed(graph: Graph, eqn: JaxprEqn, *factors: Node) -> Node | None:
    """The product as a sum of products with fixed matrices, if it can be."""
    out = eqn.outvars[0].aval
    types = [(getattr(out, "shape", ()), getattr(out, "dtype", None))]
    if not all(x.is_series and x.dtype == types[0][1] for x in factors):
        return None
    for i, factor in enumerate(factors):
        if len(factor.shape) > 1 and (terms := _terms(graph, factor)):
            total = graph.known(0, types[0][1], types[0][0])
            for scalar, matrix in terms.items():
                operands = [matrix, factors[1]] if i == 0 else [factors[0], matrix]
                product = graph.apply("dot_general", operands, eqn.params, types, eqn.primitive)
                total = graph.add(total, graph.mul(scalar, product) if scalar else product)
            return total
    return None


def with_sparse_matrix(eqn: JaxprEqn, a: Node, b: Node) -> Callable[[Array], Array] | None:
    """The product as a function of the series alone, if the other factor is mostly zeros."""
    (contracted, batch), side = eqn.params["dimension_numbers"], int(a.value is None)
    matrix, dtype = (a, b)[side].value, getattr(eqn.outvars[0].aval, "dtype", None)
    if matrix is None or matrix.ndim != 2 or len(contracted[0]) != 1 or batch[0]:
        return None
    sparse = matrix.size >= _MIN_SPARSE and 0 < np.count_nonzero(matrix) <= _SPARSE * matrix.size
    if not sparse or not a.dtype == b.dtype == dtype:
        return None
    matrix = np.moveaxis(matrix, contracted[side][0], 1)
    pattern = Pattern.of((matrix.shape[0], matrix.shape[1]), *np.nonzero(matrix))
    entries = matrix[pattern.rows, pattern.columns]

    def product(x: Array) -> Array:
        x = jnp.moveaxis(x, contracted[1 - side][0], -1)
        result = sparse_product(pattern, jnp.asarray(entries), x)
        return result if side else jnp.moveaxis(result, -1, 0)

    return product


def is_elementwise(eqn: JaxprEqn, a: Node, b: Node) -> bool:
    contracted, batch = (len(axes) for axes, _ in eqn.params["dimension_numbers"])
    plain = a.is_series and b.is_series and a.dtype == b.dtype == eqn.outvars[0].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
    return plain and (not contracted or len(a.shape) == len(b.shape) == contracted + batch)


def elementwise_product(a: Array, b: Array, *, dimension_numbers: Any, **_: object) -> Array:
    def arranged(x: Array, contracted: Any, batch: Any) -> Array:
        free = [axis for axis in range(x.ndim) if axis not in (*contracted, *batch)]
        return x.transpose(*batch, *free, *contracted)

    contracted, batch = (axes[0] for axes in dimension_numbers)
    a, b = (arranged(*x) for x in zip((a, b), *dimension_numbers, strict=True))
    if contracted:
        return jnp.sum(a * b, range(len(batch), a.ndim))
    wide = jnp.expand_dims(b, range(len(batch), a.ndim))
    return jnp.expand_dims(a, range(a.ndim, wide.ndim)) * wide
