"""Splits a small graph into scalars, where sharing and algebra see single elements."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._jaxpr.indexing import COMBINES, MOVES, dot_layout, sources
from ..._jaxpr.primitives import ELEMENTWISE
from ..nodes import Graph, Node, reachable
from .algebra import Simplifier

_MAX_FIXED = 64  # A larger array that is no series, such as a look-up table, stays whole.
_MAX_MOVED = 512  # So does a larger one that is only rearranged, as the results of a long loop are.
# And a larger result of a loop. It is only handed on, and splitting it would undo the loop.
_MAX_FROM_LOOP = 16


def _live(graph: Graph, outputs: Sequence[Node]) -> list[Node]:
    return reachable(outputs, later=lambda node: graph.feedback.get(node, ()))


def scalar_cost(graph: Graph, outputs: Sequence[Node]) -> float:
    """About how many scalar operations the split graph has."""
    cost = 0.0
    for node in _live(graph, outputs):
        read = () if node.op in MOVES else node.args
        size = max([node.size, *(arg.size for arg in read if arg.is_series)])
        if node.op == "dot_general":
            contracted = node.params["dimension_numbers"][0][0]
            size = node.size * math.prod(node.args[0].shape[axis] for axis in contracted)
        elif node.op == "sparse_product":
            size = node.args[0].size * node.size // node.shape[-1]
        if node.is_series or size <= _MAX_FIXED:
            cost += size / 16 if node.op in MOVES or not node.is_series else size
    return cost


def _array(nodes: Sequence[Node], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(len(nodes), object)
    array[:] = nodes
    return array.reshape(shape)


class _IntoScalars:
    """Each old node maps to a new node for the whole array, an array of scalars, or both."""

    def __init__(self, simplify: bool, to_scalars: bool, exact: bool) -> None:
        self.graph, self._to_scalars = Graph(exact), to_scalars
        self._simplifier = Simplifier(self.graph) if simplify else None
        self.wholes: dict[Node, Node] = {}
        self._parts: dict[Node, Any] = {}

    def whole(self, node: Node) -> Node:
        if node not in self.wholes:
            parts = list(self._parts[node].flat)
            if node.shape == ():
                self.wholes[node] = parts[0]
            elif not parts:
                self.wholes[node] = self.graph.like(node, 0)
            else:
                params = {"shape": node.shape}
                self.wholes[node] = self.graph.apply("join", parts, params, node.types)
        return self.wholes[node]

    def _part(self, node: Node, index: int) -> Node:
        if node in self._parts:
            return self._parts[node].flat[index]
        if node.shape == ():
            return self.wholes[node]
        return self.graph.apply(
            "element", [self.wholes[node]], {"index": index}, [((), node.dtype)]
        )

    def _total(self, op: str, terms: Sequence[Node]) -> Node:
        if len(terms) == 1:
            return terms[0]
        half = (len(terms) + 1) // 2
        return self._map(op, [self._total(op, terms[:half]), self._total(op, terms[half:])])

    def _map(self, op: str, args: list[Node], like: Node | None = None) -> Node:
        if self._simplifier and (simpler := self._simplifier.apply(op, args)):
            return simpler
        if like is None:
            return self.graph.map(op, *args)
        return self.graph.redo(like, args, [(args[-1].shape, like.dtype)])

    def visit(self, node: Node) -> None:
        if node.value is not None:
            self.wholes[node] = self.graph.known(node.value)
        elif node.op == "pick" and node.args[0] in self._parts:
            self._parts[node] = self._parts[node.args[0]][node.params["index"]]
        elif node.op in ("copy", "watch"):
            for table in (self.wholes, self._parts):
                if node.args[0] in table:
                    table[node] = table[node.args[0]]
        elif (parts := self._split(node)) is not None:
            self._parts[node] = parts if node.multiple else parts[0]
        else:
            args = [self.whole(arg) for arg in node.args]
            rebuilt = self._map(node.op, args, node) if node.op in ELEMENTWISE else None
            self.wholes[node] = rebuilt or self._taken(node, args) or self.graph.redo(node, args)

    def _taken(self, node: Node, args: Sequence[Node]) -> Node | None:
        """A look-up at known places as a `take`, which also absorbs any rearrangement after it."""
        follows = node.op in MOVES and len(args) == 1 and args[0].op == "take"
        follows = follows and not node.multiple and node.size <= args[0].size
        if not (node.is_series and node.size and (follows or node.op == "gather")):
            return None
        shapes, known = [x.shape for x in args], [x.value for x in args]
        if not (maps := sources(node.op, node.params, shapes, node.shape, known)):
            return None
        source, numbers = args[0], maps[0][..., 0]
        if source.op == "take":
            source, numbers = source.args[0], source.params["numbers"].ravel()[numbers]
        return self.graph.take(source, np.asarray(numbers))

    def _is_of_loop(self, node: Node) -> bool:
        """Whether it is a long result of a loop, which is only handed on."""
        while node.op in ("freeze", "reshape"):
            node = node.args[0]
        return node.op == "pick" and node.args[0].op == "loop" and node.size > _MAX_FROM_LOOP

    def _split(self, node: Node) -> list[np.ndarray] | None:
        op, args = node.op, node.args
        large = max([node.size, *(arg.size for arg in args if op not in MOVES)]) > _MAX_FIXED
        in_parts = all(arg in self._parts or not arg.shape for arg in args) and len(args) > 1
        if not self._to_scalars or (op in MOVES and node.size > _MAX_MOVED and not in_parts):
            return None
        if large and not node.is_series and not any(arg in self._parts for arg in args):
            return None
        if op in ("concatenate", "freeze", "reshape") and any(map(self._is_of_loop, args)):
            return None
        if op in ELEMENTWISE:
            parts = [
                self._map(op, [self._part(a, i) for a in args], node) for i in range(node.size)
            ]
            return [_array(parts, node.shape)]
        if op == "dot_general" and {arg.dtype for arg in args} == {node.dtype}:
            return self._dot(node)
        shapes, known = [arg.shape for arg in args], [arg.value for arg in args]
        combine = COMBINES.get(op, "add")
        maps = sources(op, node.params, shapes, node.shape, known) if combine == "add" else None
        if maps is None or any(rows.shape[-1] == 0 for rows in maps):
            return None
        starts = np.cumsum([0, *(arg.size for arg in args)])

        def read(number: int) -> Node:
            operand = int(np.searchsorted(starts, number, "right")) - 1
            return self._part(args[operand], int(number - starts[operand]))

        return [self._combine(rows, read) for rows in maps]

    def _combine(self, rows: np.ndarray, read: Callable[[int], Node]) -> np.ndarray:
        flat = rows.reshape(-1, rows.shape[-1])
        totals = [self._total("add", [read(i) for i in row if i >= 0]) for row in flat]
        return _array(totals, rows.shape[:-1])

    def _dot(self, node: Node) -> list[np.ndarray] | None:
        a, b = node.args
        left, right = dot_layout(node.params, a.shape, b.shape)
        if left.shape[-1] == 0:
            return None

        def entry(row: np.ndarray, column: np.ndarray) -> Node:
            pairs = zip(row.tolist(), column.tolist(), strict=True)
            terms = [self._map("mul", [self._part(a, i), self._part(b, j)]) for i, j in pairs]
            return self._total("add", terms)

        batches = zip(left, right, strict=True)
        entries = [entry(r, c) for rows, columns in batches for r in rows for c in columns]
        return [_array(entries, node.shape)]

    def link(self, node: Node, feedback: Sequence[Node]) -> None:
        if node in self._parts:
            for i, part in enumerate(self._parts[node].flat):
                if part.is_series:
                    self.graph.feedback.setdefault(part, (self._part(feedback[0], i),))
        else:
            self.graph.feedback.setdefault(self.wholes[node], tuple(map(self.whole, feedback)))


def split(
    graph: Graph,
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    simplify: bool,
    to_scalars: bool = True,
) -> tuple[Graph, list[Node], list[Node]]:
    """An equal graph of scalars, with its inputs and outputs. What cannot be split stays whole.

    Without `to_scalars`, it is only simplified.
    """
    splitter = _IntoScalars(simplify, to_scalars, graph.exact)
    for node in inputs:
        splitter.wholes[node] = splitter.graph.leaf(node.shape, node.dtype, node.level)
    live = _live(graph, outputs)
    for node in live:
        if node not in splitter.wholes:
            splitter.visit(node)
    for node in live:
        if node in graph.feedback:
            splitter.link(node, graph.feedback[node])
    return splitter.graph, [*map(splitter.whole, inputs)], [*map(splitter.whole, outputs)]
