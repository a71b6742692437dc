"""Switching functions: the differences whose signs choose the vector field's branch."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .kinds import BILINEAR, SOLVES, linear_operands
from .nodes import Graph, Level, Node
from .rules import RAMPS

_NOISE_ULPS = 2


@dataclasses.dataclass
class Switch:
    function: Node
    # Per element: whether passing through zero changes the branch. False for == and !=.
    crossing: Any
    noise: Node | None = None


def compare(graph: Graph, switches: dict[Node, Switch], op: str, a: Node, b: Node) -> Node:
    """A comparison, frozen for the step.

    Where the operands tie, the solver sets a *hint* to the sign that their difference is about
    to take, and the hint decides.
    """
    outcome = graph.map(op, graph.freeze(a), graph.freeze(b))
    infinite = any(x.scalar is not None and not np.isfinite(x.scalar) for x in (a, b))
    if a is b or infinite or jnp.issubdtype(a.dtype, jnp.complexfloating):
        return outcome
    function = graph.sub(a, b)
    hint = graph.apply("hint", [graph.freeze(function)], {}, function.types)
    switch = switches.setdefault(hint, Switch(function, False))
    switch.crossing |= op not in ("eq", "ne")
    zero = graph.like(hint, 0)
    return graph.where(graph.map("eq", hint, zero), outcome, graph.map(op, hint, zero))


class _Magnitudes:
    """Running error analysis: a value's rounding error is about eps times its magnitude."""

    def __init__(self, graph: Graph, live: Sequence[Node]) -> None:
        self._graph = graph
        self._found: dict[Node, Node] = {}
        for node in live:  # In this order the recursion stays shallow.
            if node.is_series and not node.multiple:
                self.of(node)

    def _size(self, node: Node) -> Node:
        return self._graph.map("abs", self._graph.freeze(node))

    def of(self, node: Node) -> Node:
        if node not in self._found:
            self._found[node] = self._size(node)  # Stands while a cycle is being followed.
            real = all(x.dtype.kind != "c" for x in (node, *node.args))
            if node.is_series and real:
                self._found[node] = self._propagate(node)
        return self._found[node]

    def _propagate(self, node: Node) -> Node:
        graph, op, args = self._graph, node.op, node.args
        if op in ("add", "sub"):
            return graph.add(*map(self.of, args))
        if op in ("neg", "rate", "watch"):
            return self.of(args[0])
        if op in BILINEAR:
            a, b = args
            left = graph.redo(node, [self.of(a), self._size(b)])
            right = graph.redo(node, [self._size(a), self.of(b)])
            return (
                graph.add(left, right) if a.is_series == b.is_series else (right, left)[a.is_series]
            )
        if op == "div":
            spread = graph.add(self.of(args[0]), graph.mul(self._size(node), self.of(args[1])))
            return graph.div(spread, self._size(args[1]))
        if op == "power":
            return graph.mul(self._size(node), graph.div(self.of(args[0]), self._size(args[0])))
        if op == "anchor":
            return graph.add(self._size(node), self.of(args[1]))
        if op not in SOLVES and (linear := linear_operands(op, node.params)) is not None:
            operands = list(args)
            operands[linear] = map(self.of, args[linear])
            return graph.map("abs", graph.redo(node, operands))
        if op not in SOLVES and node in graph.feedback:
            return graph.add(self._size(node), self.of(graph.feedback[node][0]))
        return self._size(node)

    def noise(self, node: Node) -> Node:
        graph = self._graph
        bound = graph.mul(self.of(node), graph.like(node, _NOISE_ULPS * jnp.finfo(node.dtype).eps))
        return graph.where(graph.map("is_finite", bound), bound, graph.like(node, 0))


class Watched(NamedTuple):
    """What the solver watches along a step, each as one vector."""

    hints: Node  # An input.
    functions: Node
    noise: Node
    crossing: np.ndarray
    ramps: Node


def gather_watched(
    graph: Graph,
    switches: dict[Node, Switch],
    live: Sequence[Node],
    events: Sequence[Node],
    dtype: Any,
) -> Watched:
    """Collect the switches in use, then the `events`, and feed their hints from one input."""
    alive = set(live)
    used = {hint: switch for hint, switch in switches.items() if hint in alive}
    columns = [*used.values(), *(Switch(event, True) for event in events)]
    hints = graph.leaf((sum(column.function.size for column in columns),), dtype, Level.FROZEN)
    magnitudes = _Magnitudes(graph, live if columns else ())
    noise = [column.noise or magnitudes.noise(column.function) for column in columns]
    start = 0
    for hint in switches:
        given = graph.like(hint, 0)
        if hint in used:
            given = graph.cast(graph.section(hints, start, hint.shape), hint.dtype)
            start += hint.size
        hint.op, hint.args = "copy", (given,)
    crossing = [np.broadcast_to(c.crossing, c.function.shape).ravel() for c in columns]
    ramps = [n.args[0] for n in live if n.op in RAMPS and n.is_series and n.dtype.kind == "f"]
    return Watched(
        hints,
        graph.flatten([column.function for column in columns], dtype),
        graph.flatten(noise, dtype),
        np.concatenate([np.zeros(0, bool), *crossing]),
        graph.flatten(list(dict.fromkeys(ramps)), dtype),
    )
