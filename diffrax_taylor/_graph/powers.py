"""Finds the high powers and the polynomials of high degree in a field."""

import collections
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from .._jaxpr.indexing import MOVES
from .._jaxpr.primitives import BILINEAR, IDENTITIES, linear_operands
from .nodes import Graph, Node

# A product of fewer factors makes only broad pulses, which the probes of a step find.
HIGH_POWER = 20
SCALINGS = IDENTITIES | {"convert_element_type", "neg"}

_SUMS = frozenset({"add", "sub", "reduce_sum", "dot_general", "sparse_product"})
_DEPTH = 3  # Of products, in which a common factor is looked for. `c + dt * c * a * b` has 3.


class Carried(NamedTuple):
    """A value that a loop's body hands on. Multiplied in every pass, it becomes a high power."""

    old: Node
    new: Node
    passes: int
    from_first: bool  # Every pass is watched, and not only the last ones.


class _Product(NamedTuple):
    length: int  # How many series are multiplied together in one element.
    bases: collections.Counter[Node]  # And how often each is among them, at most.


def _multiplies(node: Node) -> bool:
    """A product of two matrices of series counts, since its powers are as high as its terms'."""
    return node.op == "mul" or (node.op == "dot_general" and all(x.is_series for x in node.args))


def _is_product(node: Node) -> bool:
    """Whether each element of `node` is one of its operands' elements, or a product of them."""
    if node.op == "div":
        return not node.args[1].is_series
    if node.op == "pick":
        return node.args[0].op in MOVES
    return _multiplies(node) or node.op in {"gather", "select_n", *MOVES, *SCALINGS}


def _cofactors(graph: Graph, node: Node, depth: int = _DEPTH) -> dict[Node, list[Node]]:
    """Series that divide `node`, each with the other factors."""
    found = {node: [graph.like(node, 1)]} if node.is_series else {}
    if node.op == "mul" and depth:
        for a, b in (node.args, node.args[::-1]):
            found |= {x: [*rest, b] for x, rest in _cofactors(graph, a, depth - 1).items()}
    return found


def _factored(graph: Graph, node: Node) -> list[Node]:
    """c − c·q as c and 1 − q. Nothing, if `node` is no sum with a common factor."""
    if node.op in ("add", "sub"):
        left, right = (_cofactors(graph, x) for x in node.args)
        for common in (x for x in left if x in right):
            terms = (functools.reduce(graph.mul, side[common]) for side in (left, right))
            return [common, graph.map(node.op, *terms)]
    return []


def _products(graph: Graph, live: Sequence[Node]) -> dict[Node, _Product]:
    found: dict[Node, _Product] = {}

    def of(node: Node) -> _Product:
        return found.get(node) or _Product(1, collections.Counter([node]))

    for node in (x for x in live if x.is_series):
        factored = _factored(graph, node)
        operands = factored or (node.args if _is_product(node) else ())
        if operands := [of(x) for x in operands if x.is_series]:
            lengths, bases = zip(*operands, strict=True)
            multiplies = factored or _multiplies(node)
            total, combine = (sum, operator.add) if multiplies else (max, operator.or_)
            found[node] = _Product(total(lengths), functools.reduce(combine, bases))
    return found


def high_powers(
    graph: Graph, live: Sequence[Node], carried: Sequence[Carried]
) -> collections.Counter[Node]:
    """The power that each base of a long product is taken to have.

    The distinct bases share the product's growth evenly. So one that is there once, beside a high
    power of another, has no high power itself.
    """
    products, powers = _products(graph, live), collections.Counter[Node]()
    long = list(products.values())
    for old, new, passes, _ in carried:
        if new in products and old in products[new].bases:
            length, bases = products[new]
            others = collections.Counter({x: n * passes for x, n in bases.items() if x is not old})
            long.append(_Product((length - 1) * passes, others))
    for length, bases in long:
        if length >= HIGH_POWER:
            powers |= {x: min(length, count * len(bases)) for x, count in bases.items()}
    return powers


class PolynomialNode(NamedTuple):
    node: Node
    degree: int
    variables: frozenset[Node]  # Series that are no polynomials of others.


def _polynomials(live: Sequence[Node]) -> dict[Node, PolynomialNode]:
    found: dict[Node, PolynomialNode] = {}
    for node in (x for x in live if x.is_series):
        linear = _is_product(node) or linear_operands(node.op, node.params) is not None
        operands = [found[x] for x in node.args if x.is_series and x in found]
        if operands and (linear or node.op in BILINEAR):
            _, degrees, variables = zip(*operands, strict=True)
            degree = sum(degrees) if node.op in BILINEAR else max(degrees)
            found[node] = PolynomialNode(node, degree, frozenset().union(*variables))
        else:
            found[node] = PolynomialNode(node, 1, frozenset([node]))
    return found


def high_polynomials(live: Sequence[Node], carried: Sequence[Carried]) -> list[PolynomialNode]:
    """Sums of high degree, as Horner's rule makes. With small coefficients they are high powers.

    Lower powers show first, so a variable is named only by the lowest of those that it is in.
    """
    found = _polynomials(live)
    high = [x for x in found.values() if x.node.op in _SUMS]
    olds = {x.old for x in carried}
    for _, new, passes, from_first in carried:
        if new in found and found[new].degree > 1 and found[new].variables & olds:
            # From its first pass on, a loop shows the lower powers that lead up to the high ones.
            variables = frozenset() if from_first else found[new].variables - olds
            high.append(PolynomialNode(new, max(passes, HIGH_POWER), variables))
    named: set[Node] = set()
    results = []
    for x in sorted((x for x in high if x.degree >= HIGH_POWER), key=lambda x: x.degree):
        results.append(x._replace(variables=x.variables - named))
        named |= x.variables
    return results
