"""Finds the series that say how far the field's own series can be trusted.

The solution's coefficients miss whatever is below rounding where the step starts, and they follow
a root through its corner with the wrong sign. Both show one level down, at a nonlinear node. So a
step must stay where every such node is still the function that its series describes:

- An *operand* has a leeway up and down. It ends short of the zero of a root, of the knee of an
  exponential, or of where a high power has grown past recognition.
- A *quotient's* own series must converge, however small the quotient is.

A polynomial of modest degree has neither.
"""

import collections
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._jaxpr.indexing import MOVES
from .._jaxpr.kinds import ELEMENTWISE, IDENTITIES
from .nodes import Graph, Node, reachable

# Functions that are flat to rounding error, or overflow, except where their operand is near 0.
_SATURATING = frozenset("cosh erf erfc exp exp2 expm1 sinh tanh".split())
_KNEE = 4.0  # Their series resolve this much of the operand at any tolerance.
# ln of the most that a node may grow in one step. What was under 1e-12 then stays under 1e-5.
_MAX_GROWTH = 16.0
# The share of its way to zero that a root's operand may cover. Ordinary steps stay within half
# the radius of convergence, so they never get this far.
_APPROACH = 31 / 32
# A product of fewer factors makes only broad pulses, which the probes of a step find.
_HIGH_POWER = 20
_NEGLIGIBLE = 1 / 3  # The power of the least normal number under which a value is ignored.

_SCALINGS = IDENTITIES | {"convert_element_type", "neg"}


class Validity(NamedTuple):
    """Lists of nodes. `rise` and `fall` go with the operands, and `floor` with the quotients."""

    operands: list[Node]
    quotients: list[Node]
    rise: list[Node]
    fall: list[Node]
    floor: list[Node]


class Carried(NamedTuple):
    """A value that a loop's body hands on. Multiplied in every pass, it becomes a high power."""

    old: Node
    new: Node
    passes: int


def _series(nodes: Sequence[Node]) -> list[Node]:
    return [x for x in nodes if x.is_series]


def _factors(root: Node) -> list[Node]:
    """Series of which one must vanish for `root` to."""

    def opened(node: Node) -> Sequence[Node]:
        scales = node.op in _SCALINGS or node.op in ("broadcast_in_dim", "mul", "reshape")
        return _series(node.args) if scales else ()

    return [node for node in reachable([root], opened) if not opened(node)]


def _is_product(node: Node) -> bool:
    """Whether each element of `node` is one of its operands' elements, or a product of them."""
    return node.op in ("gather", "mul", "pick", "select_n") or node.op in {*MOVES, *_SCALINGS}


class _Product(NamedTuple):
    length: int  # How many series are multiplied together in one element.
    bases: collections.Counter[Node]  # And how often each is among them, at most.


def _products(live: Sequence[Node]) -> dict[Node, _Product]:
    found: dict[Node, _Product] = {}
    for node in _series(live):
        operands = [x for x in _series(node.args) if x in found] if _is_product(node) else []
        if not operands or node.args[0].multiple and node.args[0].op not in MOVES:
            found[node] = _Product(1, collections.Counter([node]))
            continue
        lengths, bases = zip(*(found[x] for x in operands), strict=True)
        total, combine = (sum, operator.add) if node.op == "mul" else (max, operator.or_)
        found[node] = _Product(total(lengths), functools.reduce(combine, bases))
    return found


def _high_powers(live: Sequence[Node], carried: Sequence[Carried]) -> collections.Counter[Node]:
    """The power that each base of a long product is taken to have.

    The distinct bases share the product's growth evenly. So one that is there once, beside a high
    power of another, has no high power itself.
    """
    products, powers = _products(live), collections.Counter[Node]()
    long = list(products.values())
    for old, new, passes in carried:
        if new in products and old in reachable([new], lambda x: x.args * (x.op == "mul")):
            length, bases = products[new]
            others = collections.Counter({x: n * passes for x, n in bases.items() if x is not old})
            long.append(_Product((length - 1) * passes, others))
    for length, bases in long:
        if length >= _HIGH_POWER:
            powers |= {x: min(length, count * len(bases)) for x, count in bases.items()}
    return powers


def _in_use(graph: Graph, roots: Sequence[Node]) -> dict[Node, Node | None]:
    """Where each node is on a branch that is taken; None for everywhere."""
    masks: dict[Node, Node | None] = {}
    offers: dict[Node, list[Node | None]] = collections.defaultdict(list)

    def offer(node: Node, mask: Node | None) -> None:
        offers[node].append(mask if mask is not None and mask.shape == node.shape else None)

    def both(a: Node | None, b: Node) -> Node:
        return b if a is None else graph.map("and", a, b)

    for root in roots:
        offer(root, None)
    while roots:
        nodes = reachable(roots, lambda x: () if x in masks else _series(x.args))
        nodes, roots = [x for x in reversed(nodes) if x not in masks], []
        for node in nodes:
            mask, *others = offers[node]
            for other in others:
                if mask is not None and mask is not other:
                    mask = other and graph.map("or", mask, other)
            masks[node] = mask
            for i, arg in enumerate(node.args):
                if node.op == "select_n" and i:
                    which = node.args[0]
                    offer(arg, both(mask, graph.map("eq", which, graph.like(which, i - 1))))
                else:
                    offer(arg, mask if node.op in ELEMENTWISE else None)
            for rate in graph.feedback.get(node, ()):
                offer(rate, mask)
                roots.append(rate)
    return masks


class _Finder:
    def __init__(self, graph: Graph, roots: Sequence[Node]) -> None:
        self.graph, self.masks = graph, _in_use(graph, roots)
        self.leeways: dict[Node, tuple[Node, Node]] = {}
        self.floors: dict[Node, Node] = {}

    def _size(self, x: Node) -> Node:
        return self.graph.map("abs", self.graph.freeze(x))

    def _unless_off(self, limit: Node, *conditions: Node | None) -> Node:
        for condition in conditions:
            if condition is not None and condition.shape == limit.shape:
                limit = self.graph.where(condition, limit, self.graph.like(limit, np.inf))
        return limit

    def _limit(self, x: Node, inwards: Node, outwards: Node, *conditions: Node | None) -> None:
        """Let `x` move this far towards zero and away from it, where the conditions hold."""
        graph = self.graph
        negative = graph.map("lt", graph.freeze(x), graph.like(x, 0))
        new = [
            self._unless_off(graph.where(negative, a, b), *conditions)
            for a, b in ((inwards, outwards), (outwards, inwards))
        ]
        rise, fall = new
        if x in self.leeways:
            rise, fall = (
                graph.map("min", *pair) for pair in zip(new, self.leeways[x], strict=True)
            )
        self.leeways[x] = rise, fall

    def saturating(self, node: Node) -> None:
        graph, x = self.graph, node.args[0]
        half = graph.mul(self._size(x), graph.like(x, 0.5))
        inwards, outwards = (graph.map("max", half, graph.like(x, n)) for n in (_KNEE, _MAX_GROWTH))
        self._limit(x, inwards, outwards, self.masks.get(node))

    def root(self, node: Node) -> None:
        graph, (x, exponent) = self.graph, node.args
        zero = graph.like(x, 0)
        # A traced exponent that is whole leaves this node with a power of 0.
        defined = graph.map("gt", graph.freeze(x), zero), graph.map("ne", exponent, zero)
        for factor in _factors(x):
            if factor.op not in ("exp", "power"):  # These vanish only where their operands tell.
                size, never = self._size(factor), graph.like(factor, np.inf)
                inwards = graph.mul(size, graph.like(factor, _APPROACH))
                nonzero = graph.map("gt", size, graph.like(factor, 0))
                self._limit(factor, inwards, never, nonzero, *defined, self.masks.get(node))
        if exponent.scalar is None or abs(exponent.scalar) >= _HIGH_POWER:
            power = self._size(exponent)
            high = graph.map("ge", power, graph.like(x, _HIGH_POWER))
            self.high_power(x, graph.map("max", power, graph.like(x, 1)), high)

    def high_power(self, x: Node, power: Node, *conditions: Node) -> None:
        """Between `low` and 1/`low` the power may only grow so fast. It may not jump over them."""
        graph, size = self.graph, self._size(x)

        def root_of(logarithm: float) -> Node:
            return graph.map("exp", graph.div(graph.like(x, logarithm), power))

        smallest = _NEGLIGIBLE * math.log(jnp.finfo(x.dtype).tiny)
        low, high, growth = root_of(smallest), root_of(-smallest), root_of(_MAX_GROWTH)
        top, above = graph.map("max", graph.mul(size, growth), low), graph.map("gt", size, high)
        inwards = graph.where(above, graph.sub(size, graph.div(high, growth)), graph.add(size, top))
        outwards = graph.where(above, graph.like(x, np.inf), graph.sub(top, size))
        self._limit(x, inwards, outwards, *conditions, self.masks.get(x))

    def quotient(self, node: Node) -> None:
        if any(factor.op != "power" for factor in _factors(node.args[1])):
            floor = self.graph.like(node, float(jnp.finfo(node.dtype).tiny) ** _NEGLIGIBLE)
            self.floors[node] = self._unless_off(floor, self.masks.get(node))


def find_validity(
    graph: Graph, roots: Sequence[Node], live: Sequence[Node], carried: Sequence[Carried]
) -> Validity:
    """For the `live` nodes that `roots` need."""
    finder = _Finder(graph, roots)
    for node in _series(live):
        if node.dtype.kind != "f":
            continue
        if node.op in _SATURATING:
            finder.saturating(node)
        elif node.op == "power":
            finder.root(node)
        elif node.op == "div" and node.args[1].is_series:
            finder.quotient(node)
    for base, power in _high_powers(live, carried).items():
        if power >= _HIGH_POWER and base.dtype.kind == "f" and not base.vanishes:
            finder.high_power(base, graph.like(base, min(power, 2**30)))
    leeways: Any = finder.leeways.values()
    rise, fall = ([pair[i] for pair in leeways] for i in (0, 1))
    return Validity([*finder.leeways], [*finder.floors], rise, fall, [*finder.floors.values()])
