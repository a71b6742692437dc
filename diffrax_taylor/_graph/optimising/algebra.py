"""Algebra on elementwise nodes that lowers the number of series products.

No rule here widens or narrows the function's domain, and none adds a cancellation: factors are
collected only in the inner sums, while the sums at order 0 stay as the user wrote them.
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np

from ..._jaxpr.precision import is_exact
from ..nodes import Graph, Node

Term = tuple[Node, Node]  # A weight that is fixed over the step, and a series.


def _is_moderate(node: Node) -> bool:
    """Whether moving this known factor out of a product is safe from overflow."""
    limit = 1e30 if node.dtype == np.float64 else 1e3
    return isinstance(node.scalar, float) and 1 / limit < abs(node.scalar) < limit


def _offset_of(node: Node) -> tuple[float, Node] | None:
    """(±1, x) when `node` is ±x plus something fixed."""
    if node.op in ("anchor", "neg"):
        return (-1.0 if node.op == "neg" else 1.0), node.args[-1]
    if node.op in ("add", "sub") and node.args[0].is_series != node.args[1].is_series:
        if node.args[0].is_series:
            return 1.0, node.args[0]
        return (-1.0 if node.op == "sub" else 1.0), node.args[1]
    return None


def moving_part(node: Node) -> tuple[float, Node]:
    """(c, x) such that `node` and c·x agree from order 1 on, so that they can share sums."""
    multiple = 1.0
    while True:
        if inner := _offset_of(node):
            multiple, node = multiple * inner[0], inner[1]
        elif node.op == "mul" and _is_moderate(node.args[0]):
            factors = multiple, node.args[0].scalar
            if node.exact and not is_exact("mul", factors, math.prod(factors)):
                return multiple, node
            multiple, node = math.prod(factors), node.args[1]
        else:
            return multiple, node


class Simplifier:
    """Builds nodes with signs drawn outwards and powers of one base folded together."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # Nodes that are a power of a root of some base, and so are defined only where it is ≥ 0.
        self._roots: dict[Node, tuple[Node, float]] = {}
        self._squares: set[Node] = set()  # Sums of squares.

    def apply(self, op: str, args: list[Node]) -> Node | None:
        """A simpler node for `op(*args)`, or None."""
        graph = self._graph
        if not any(arg.is_series for arg in args) or args[0].dtype.kind != "f":
            return None
        if op == "sub" and args[0] is args[1]:  # It is zero, or NaN if the operand is not finite.
            return graph.sub(*map(graph.freeze, args))
        if op == "sub" and args[1].is_series and args[0].is_series:
            return graph.neg(graph.sub(*args[::-1])) if args[0].index > args[1].index else None
        if op == "add":
            node = graph.add(*args)
            if all(a in self._squares or (a.scalar is not None and a.scalar >= 0) for a in args):
                self._squares.add(node)
            return node
        if op in ("mul", "div"):
            negative = [arg.op == "neg" for arg in args]
            a, b = (arg.args[0] if arg.op == "neg" else arg for arg in args)
            node = self._product(a, b) if op == "mul" else self._quotient(a, b)
            return graph.neg(node) if sum(negative) == 1 else node
        if op == "power" and (exponent := args[1].scalar) is not None and exponent * 4 % 1 == 0:
            base, inner = self._roots.get(args[0], (args[0], 1.0))
            return self._power(base, inner * exponent, graph.map("power", *args))
        return None

    def _power(self, base: Node, exponent: float, written: Node) -> Node:
        """base**exponent, or the node as `written` where that would take in negative bases."""
        if exponent % 1 != 0:
            written = self._graph.map("power", base, self._graph.like(base, exponent))
        elif exponent == 1 and base in self._squares:
            return base
        self._roots[written] = (base, exponent)
        return written

    def _product(self, a: Node, b: Node) -> Node:
        # With its known weight outside, one product serves both (c·x)·y and (d·x)·y.
        for x, y in ((a, b), (b, a)) if a is not b and a.is_series and b.is_series else ():
            if x.op == "mul" and _is_moderate(x.args[0]):
                return self._graph.mul(x.args[0], self._product(x.args[1], y))
        node = self._graph.mul(a, b)
        (base, ea), (other, eb) = (self._roots.get(x, (x, 1.0)) for x in (a, b))
        if base is other and (a in self._roots or b in self._roots) and ea * eb > 0:
            return self._power(base, ea + eb, node)
        if a is b:
            self._squares.add(node)
        return node

    def _quotient(self, a: Node, b: Node) -> Node:
        graph = self._graph
        base, exponent = self._roots.get(b, (b, 1.0))
        # Dividing by a square root is as cheap as it gets, unless the quotient is the power.
        if exponent % 1 == 0 or (exponent == 0.5 and a.is_series) or a.dtype != np.float64:
            return graph.div(a, b)
        return self._product(a, self._power(base, -exponent, b))


class Collected(NamedTuple):
    """A sum, as `whole` terms plus `products` whose inner sums are replaced by `sums`."""

    whole: list[Term]
    products: list[Term]
    sums: list[tuple[Node, Node]]


_MAX_TERMS = 32


def _terms(graph: Graph, root: Node, uses: collections.Counter[Node]) -> list[Term]:
    """`root` as a weighted sum, opening only the nodes that nothing else uses."""
    terms, stack = [], [(graph.like(root, 1), root)]
    while stack:
        weight, node = stack.pop()
        if not node.is_series:
            continue
        opens = (node is root or uses[node] == 1) and len(terms) + len(stack) < _MAX_TERMS
        if opens and node.op in ("add", "sub"):
            stack.append((weight if node.op == "add" else graph.neg(weight), node.args[1]))
            stack.append((weight, node.args[0]))
        elif opens and node.op == "neg":
            stack.append((graph.neg(weight), node.args[0]))
        elif opens and node.op == "mul" and not node.args[0].is_series:
            stack.append((graph.mul(weight, node.args[0]), node.args[1]))
        else:
            terms.append((weight, node))
    return terms


def _factor(graph: Graph, node: Node) -> Term:
    """Like `moving_part`, for a weight that need not be known."""
    weight = graph.like(node, 1)
    while True:
        multiple, node = moving_part(node)
        weight = graph.mul(weight, graph.like(node, multiple))
        if node.op != "mul" or node.args[0].is_series:
            return weight, node
        weight, node = graph.mul(weight, node.args[0]), node.args[1]


def collect(graph: Graph, root: Node, uses: collections.Counter[Node]) -> Collected | None:
    """Group the terms of a scalar sum by denominator and by factor; None if none is shared."""
    if root.shape != () or root.dtype != np.float64 or root.vanishes:
        return None
    terms = _terms(graph, root, uses)
    groups: dict[tuple[str, Node], dict[int, Node]] = collections.defaultdict(dict)
    for i, (weight, node) in enumerate(terms):
        if uses[node] != 1 or node.vanishes:
            continue
        if node.op == "div" and node.args[1].is_series:
            groups["div", node.args[1]][i] = graph.mul(weight, node.args[0])
        elif node.op == "mul" and node.args[0].is_series:
            for this, other in (node.args, node.args[::-1]):
                multiple, factor = _factor(graph, this)
                groups["mul", factor][i] = graph.mul(graph.mul(weight, multiple), other)
    result, left = Collected([], [], []), set(range(len(terms)))
    for (op, shared), members in sorted(groups.items(), key=lambda item: -len(item[1])):
        taken = [i for i in members if i in left]
        if len(taken) < 2:
            continue
        left -= set(taken)
        total = functools.reduce(graph.add, (members[i] for i in taken))
        if op == "div":
            result.whole.append((graph.like(root, 1), graph.div(total, shared)))
        else:
            result.products.extend(terms[i] for i in taken)
            result.sums.append((shared, total))
    result.whole.extend(terms[i] for i in sorted(left))
    return result if len(left) < len(terms) else None
