"""Which elements of a node depend on which elements of an input. In doubt, each does on all."""

import collections
import contextlib
from collections.abc import Iterable, Sequence

import numpy as np

from .._jaxpr.indexing import dot_layout, sources
from .._jaxpr.pattern import Pattern
from .._jaxpr.primitives import ELEMENTWISE
from .nodes import Node, reachable

# For each element, the `frozenset` of the input's elements that it depends on. Equal sets are
# mostly one object, so that a sum over all the variables takes no more room when it is spread.
Sets = np.ndarray

_NONE: frozenset[int] = frozenset()
_MAX_MEMBERS = 1 << 25  # Of all the new sets of one node. Past that it counts as dense.


class _TooManyError(Exception):
    pass


def _union(sets: Iterable[frozenset[int]]) -> tuple[frozenset[int], bool]:
    """Their union, and whether that is a new object."""
    largest, *others = sorted({id(x): x for x in (_NONE, *sets)}.values(), key=len, reverse=True)
    others = [x for x in others if not x <= largest]
    return (largest.union(*others), True) if others else (largest, False)


def _unions(rows: Iterable[Iterable[frozenset[int]]], shape: tuple[int, ...]) -> Sets:
    result, members = np.empty(shape, object), 0
    flat = result.reshape(-1)
    for i, row in enumerate(rows):
        flat[i], is_new = _union(row)
        if (members := members + is_new * len(flat[i])) > _MAX_MEMBERS:
            raise _TooManyError
    return result


def _along_last(sets: Sets) -> Sets:
    if sets.shape[-1] == 1:
        return sets[..., 0]
    count = int(np.prod(sets.shape[:-1]))
    return _unions(sets.reshape(count, sets.shape[-1]).tolist(), sets.shape[:-1])


def _either(args: Sequence[Sets], shape: tuple[int, ...]) -> Sets:
    return _along_last(np.stack([np.broadcast_to(x, shape) for x in args], -1))


def _product(node: Node, args: Sequence[Sets | None]) -> Sets:
    """A known matrix passes on only what its entries that are not zero multiply."""
    layouts = dot_layout(node.params, *(x.shape for x in node.args))
    places, parts = [np.expand_dims(x, axis) for x, axis in zip(layouts, (2, 1), strict=True)], []
    for i, sets in enumerate(args):
        if sets is not None:
            sets, known = sets.ravel()[places[i]], node.args[1 - i].value
            if known is not None and not np.all(known):
                sets = np.where(known.flat[places[1 - i]] != 0, sets, np.array(_NONE))
            parts.append(_along_last(sets))
    shape = len(layouts[0]), layouts[0].shape[1], layouts[1].shape[1]
    return _either(parts, shape).reshape(node.shape)


def _sparse_product(node: Node, sets: Sets) -> Sets:
    pattern: Pattern = node.params["pattern"]
    rows = (pattern.transposed if node.params["transposed"] else pattern).by_rows()
    vectors = sets.reshape(-1, sets.shape[-1]).tolist()
    return _unions(([x[j] for j in row] for x in vectors for row in rows), node.shape)


def _by_elements(node: Node, args: Sequence[Sets | None]) -> list[Sets] | None:
    """An operand that is None depends on nothing."""
    if node.op in ELEMENTWISE or node.op == "copy":
        return [_either([x for x in args if x is not None], node.shape)]
    if node.op == "dot_general":
        return [_product(node, args)]
    if node.op == "sparse_product" and args[0] is None and args[1] is not None:
        return [_sparse_product(node, args[1])]
    shapes, known = [x.shape for x in node.args], [x.value for x in node.args]
    if not (maps := sources(node.op, node.params, shapes, node.shape, known)):
        return None
    pairs = zip(args, node.args, strict=True)
    parts = [np.full(arg.size, _NONE) if x is None else x.ravel() for x, arg in pairs]
    flat = np.concatenate([*parts, np.full(1, _NONE)])
    return [_along_last(flat[rows]) for rows in maps]


def _propagate(node: Node, args: Sequence[list[Sets] | None]) -> list[Sets]:
    if node.op == "pick" and args[0]:
        return [args[0][node.params["index"]]]
    with contextlib.suppress(_TooManyError):
        if found := _by_elements(node, [x[0] if x else None for x in args]):
            return found
    whole = _union(x for results in args for sets in results or () for x in sets.flat)[0]
    return [np.broadcast_to(np.array(whole), shape) for shape, _ in node.types]


def dependence(root: Node, leaf: Node, in_series: bool) -> list[frozenset[int]]:
    """For each element of `root`, the elements of `leaf` that it depends on.

    `in_series` leaves out what acts only through values that are frozen for the step.
    """
    own = np.array([frozenset([i]) for i in range(leaf.size)], object)
    found: dict[Node, list[Sets]] = {leaf: [own.reshape(leaf.shape)]}

    def operands(node: Node) -> Sequence[Node]:
        return () if in_series and not node.is_series else node.args

    nodes = reachable([root], operands)
    uses = collections.Counter(x for node in nodes for x in operands(node))
    for node in nodes:
        if any(x in found for x in operands(node)):
            found[node] = _propagate(node, list(map(found.get, node.args)))
        for x in operands(node):
            uses[x] -= 1
            if not uses[x]:
                found.pop(x, None)
    return list(found[root][0].flat) if root in found else [_NONE] * root.size
