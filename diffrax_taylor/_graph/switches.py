"""Switching functions: the differences whose signs choose the vector field's branch."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.precision import epsilon_p
from .._jaxpr.primitives import BILINEAR, SOLVES, linear_operands
from .nodes import Graph, Level, Node, reachable

_NOISE_ULPS = 2  # The running bound counts one rounding for each operation; this is a margin.


@dataclasses.dataclass
class Switch:
    function: Node
    # Per element: whether passing through zero changes the branch. False for == and !=.
    crossing: bool | np.ndarray
    noise: Node | None = None
    jumps: bool = False  # The field may be discontinuous there,
    slides: bool = True  # by enough for the solution to slide along it.


def compare(
    graph: Graph, switches: dict[Node, Switch], op: str, a: Node, b: Node, continuous: bool
) -> Node:
    """A comparison, frozen for the step.

    The solver supplies a *nudge*. Where the operands differ by less than its size, its sign
    decides. So 0 leaves the comparison alone, and an infinite nudge holds one branch everywhere.
    """
    outcome = graph.map(op, graph.freeze(a), graph.freeze(b))
    infinite = any(x.scalar is not None and not np.isfinite(x.scalar) for x in (a, b))
    if a is b or infinite or jnp.issubdtype(a.dtype, jnp.complexfloating):
        return outcome
    function = graph.sub(a, b)
    sign = graph.apply("tie_sign", [graph.freeze(function)], {}, function.types)
    switch = switches.setdefault(sign, Switch(function, False))
    if op not in ("eq", "ne"):
        switch.crossing, switch.jumps = True, switch.jumps or not continuous
    decides = graph.map("lt", graph.map("abs", graph.freeze(function)), graph.map("abs", sign))
    return graph.where(decides, graph.map(op, sign, graph.like(sign, 0)), outcome)


def firm(signs: Array) -> Array:
    """The nudges that hold the branches of these signs."""
    return jnp.where(signs > 0, np.inf, jnp.where(signs < 0, -np.inf, jnp.zeros_like(signs)))


class Magnitudes:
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
        eps = graph.apply("epsilon", [], {"dtype": node.dtype}, [((), node.dtype)], epsilon_p)
        bound = graph.mul(self.of(node), graph.mul(eps, graph.like(eps, _NOISE_ULPS)))
        return graph.where(graph.map("is_finite", bound), bound, graph.like(node, 0))


class Gathered(NamedTuple):
    """The switches in use and the events, as vectors."""

    signs: Node  # An input.
    functions: Node
    noise: Node
    crossing: np.ndarray
    columns: list[Switch]
    nudges: list[Node]  # The input of each of the switches.

    def _spread(self, marks: Sequence[bool]) -> np.ndarray:
        return np.repeat(np.array(marks, bool), [c.function.size for c in self.columns])

    @property
    def jumps(self) -> np.ndarray:
        return self._spread([column.jumps for column in self.columns])

    def inside(self, function: Node) -> np.ndarray:
        """Marks the switching functions at which `function` may jump."""
        nodes = set(reachable([function], lambda x: () if x in self.nudges else x.args))
        used = [x in nodes for x in self.nudges]
        return self._spread(used + [False] * (len(self.columns) - len(used))) & self.jumps

    def jumping_with(self, causes: set[Node], sliding: bool = False) -> np.ndarray:
        """Marks the switching functions that depend on `causes`, and where the field may jump."""
        marks = [
            c.jumps and (c.slides or not sliding) and not causes.isdisjoint(reachable([c.function]))
            for c in self.columns
        ]
        return self._spread(marks)


def rounding_noise(graph: Graph, functions: Sequence[Node]) -> list[Node]:
    magnitudes = Magnitudes(graph, reachable(functions))
    return [magnitudes.noise(function) for function in functions]


def gather_switches(
    graph: Graph,
    switches: dict[Node, Switch],
    live: Sequence[Node],
    events: Sequence[Node],
    dtype: np.dtype,
) -> Gathered:
    """Collect the switches in use, then the `events`, and feed their signs from one input."""
    alive = set(live)
    used = {sign: switch for sign, switch in switches.items() if sign in alive}
    columns = [*used.values(), *(Switch(event, True) for event in events)]
    signs = graph.leaf((sum(column.function.size for column in columns),), dtype, Level.FROZEN)
    found = iter(rounding_noise(graph, [c.function for c in columns if not c.noise]))
    noise = [column.noise or next(found) for column in columns]
    start = 0
    for sign in switches:
        given = graph.like(sign, 0)
        if sign in used:
            given = graph.cast(graph.section(signs, start, sign.shape), sign.dtype)
            start += sign.size
        sign.op, sign.args = "copy", (given,)
    crossing = [np.broadcast_to(c.crossing, c.function.shape).ravel() for c in columns]
    return Gathered(
        signs,
        graph.flatten([column.function for column in columns], dtype),
        graph.flatten(noise, dtype),
        np.concatenate([np.zeros(0, bool), *crossing]),
        columns,
        list(used),
    )
