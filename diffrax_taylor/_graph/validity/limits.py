"""Finds the series that say how far the field's own series can be trusted.

The solution's coefficients miss whatever is below rounding where the step starts, and they follow
a root through its corner with the wrong sign. Both show one level down, at a nonlinear node. So a
step must stay where every such node is still the function that its series describes:

- An *operand* has a leeway up and down. It ends short of the zero of a root or of a term that
  swamps a denominator, of the knee of an exponential, or of where a high power has grown past
  recognition.
- A *quotient's* own series must converge, however small the quotient is. A polynomial of high
  degree counts as one.

A polynomial of modest degree has neither.
"""

import collections
import functools
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._jaxpr.indexing import MOVES
from ..._jaxpr.primitives import ELEMENTWISE, SOLVES
from ..nodes import Graph, Node, reachable
from ..powers import HIGH_POWER, Carried, high_polynomials, high_powers
from .cancellation import find_cancellation
from .terms import LONG_SUMS, SUM, factors_of, leaves, series_among, terms_of, vanishing_factors

# Functions that are flat to rounding error, or overflow, except where their operand is near 0.
_SATURATING = frozenset("cosh erf erfc exp exp2 expm1 sinh tanh".split())
# The rate of one of these is a quotient whose poles have residues near 1. So a far smaller one has
# no pole nearby, and may be nothing but the rounding error of a solution at rest.
_LOGARITHMS, _SMALL_RATE = ("atan", "atanh", "log", "log1p"), 1e-2
_KNEE = 4.0  # Their series resolve this much of the operand at any tolerance.
# ln of the most that a node may grow in one step. What was under 1e-12 then stays under 1e-5.
_MAX_GROWTH = 16.0
# The share of its way to zero that a root's operand may cover. Ordinary steps stay within half
# the radius of convergence, so they never get this far.
_APPROACH = 31 / 32
# A term swamps a sum if the others are under this share of it. Over this, the pole that they make
# is so strong that the quotient's own series shows it, even where the solution is under `atol`.
_SWAMPS = 0.1
_NEGLIGIBLE = 1 / 3  # The power of the least normal number under which a value is ignored.
_MAX_DEGREE = 2**30  # Repeated squaring makes degrees that no float holds.


class Validity(NamedTuple):
    """Lists of nodes. `rise` and `fall` go with the operands, and `floor` with the quotients."""

    operands: list[Node]
    quotients: list[Node]
    rise: list[Node]
    fall: list[Node]
    floor: list[Node]
    cancellation: list[Node]


def _anywhere(graph: Graph, flags: Node, shape: tuple[int, ...]) -> Node:
    axes = {"axes": tuple(range(len(flags.shape)))}
    return graph.broadcast(graph.apply("reduce_or", [flags], axes, [((), flags.dtype)]), shape)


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
        nodes = reachable(roots, lambda x: () if x in masks else series_among(x.args))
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

    def _short_of_zero(self, factors: Sequence[Node], *conditions: Node | None) -> None:
        graph = self.graph
        for x in factors:
            if x.op not in ("exp", "power"):  # These vanish only where their operands tell.
                size, never = self._size(x), graph.like(x, np.inf)
                inwards = graph.mul(size, graph.like(x, _APPROACH))
                self._limit(x, inwards, never, graph.map("gt", size, graph.like(x, 0)), *conditions)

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
        self._short_of_zero(factors_of(x), *defined, self.masks.get(node))
        if exponent.scalar is None or abs(exponent.scalar) >= HIGH_POWER:
            power = self._size(exponent)
            high = graph.map("ge", power, graph.like(x, HIGH_POWER))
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

    def _converging(self, node: Node, least: float = 0) -> Node:
        """Have the node's series converge where it is over a floor, and give that floor."""
        floor = self.graph.like(node, least or float(jnp.finfo(node.dtype).tiny) ** _NEGLIGIBLE)
        self.floors[node] = self._unless_off(floor, self.masks.get(node))
        return floor

    def high_polynomial(self, node: Node, degree: int, variables: Collection[Node]) -> None:
        """Where it is too small to show a series, it is taken for a power of each variable."""
        graph = self.graph
        hidden = graph.map("lt", self._size(node), self._converging(node))
        for x in sorted(variables, key=lambda x: x.index):
            if x.dtype.kind == "f" and not x.vanishes:
                condition = hidden if x.shape == node.shape else _anywhere(graph, hidden, x.shape)
                self.high_power(x, graph.like(x, min(degree, _MAX_DEGREE)), condition)

    def quotient(self, node: Node, of_logarithm: bool) -> None:
        if vanishing_factors(node.args[1]):
            self._converging(node, _SMALL_RATE * of_logarithm)
        if node.args[0].is_series and not node.args[0].vanishes:
            for factor in factors_of(node.args[1]):
                self._divisor(factor, self.masks.get(node))
                self._saturation(node.args[0], factor, self.masks.get(node))

    def _saturation(self, numerator: Node, divisor: Node, mask: Node | None) -> None:
        """In (1 − u)/(K + 1 − u), what swamps K is no one term, but a factor of the numerator."""
        graph, terms = self.graph, set(terms_of(divisor))
        for x in factors_of(numerator, moves=()):
            if x.op in SUM and x.shape == divisor.shape and set(terms_of(x)) == terms:
                rest = graph.map("abs", graph.sub(self._size(divisor), self._size(x)))
                self._short_of_zero([x], self._swamps(x, rest), mask)

    def _swamps(self, term: Node, rest: Node) -> Node:
        graph = self.graph
        hides = graph.map("lt", rest, graph.mul(self._size(term), graph.like(term, _SWAMPS)))
        return graph.map("and", hides, graph.map("gt", rest, graph.like(rest, 0)))

    def solve(self, node: Node) -> None:
        for arg in series_among(node.args[:-1]):
            for entry in factors_of(arg, MOVES):
                self._divisor(entry, None)

    def _divisor(self, x: Node, mask: Node | None) -> None:
        """Far from 0, u⁸/(1 + u⁸) is exactly 1, and its series shows nothing of the notch there."""
        graph, terms = self.graph, leaves(x, SUM)
        if x.op in LONG_SUMS:
            self._short_of_zero([x], mask)
        for term in series_among(terms) if len(terms) > 1 else ():
            rest = functools.reduce(graph.add, (self._size(x) for x in terms if x is not term))
            hides = self._swamps(term, rest)
            factors = [graph.broadcast(x, hides.shape) for x in factors_of(term, moves=())]
            self._short_of_zero(factors, hides, mask)


def find_validity(
    graph: Graph,
    roots: Sequence[Node],
    live: Sequence[Node],
    carried: Sequence[Carried],
    stiff: bool,
) -> Validity:
    """For the `live` nodes that `roots` need. Only `stiff` solves are told of cancellation."""
    finder = _Finder(graph, roots)
    rates = {rate for x in live if x.op in _LOGARITHMS for rate in graph.feedback.get(x, ())}
    for node in series_among(live):
        if node.types[0][1].kind != "f":
            continue
        if node.op in _SATURATING:
            finder.saturating(node)
        elif node.op == "power":
            finder.root(node)
        elif node.op == "div" and node.args[1].is_series:
            finder.quotient(node, node in rates)
        elif node.op in SOLVES:
            finder.solve(node)
    for base, power in high_powers(graph, live, carried).items():
        if power >= HIGH_POWER and base.dtype.kind == "f" and not base.vanishes:
            finder.high_power(base, graph.like(base, min(power, _MAX_DEGREE)))
    for polynomial in high_polynomials(live, carried):
        if polynomial.node.dtype.kind == "f" and not polynomial.node.vanishes:
            finder.high_polynomial(*polynomial)
    leeways: Any = finder.leeways.values()
    rise, fall = ([pair[i] for pair in leeways] for i in (0, 1))
    quotients, floors = [*finder.floors], [*finder.floors.values()]
    cancellation = find_cancellation(graph, live, finder.masks) if stiff else []
    return Validity([*finder.leeways], quotients, rise, fall, floors, cancellation)
