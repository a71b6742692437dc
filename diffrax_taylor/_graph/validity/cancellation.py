"""Finds where a field changes over a distance that the state's tolerance may not resolve.

In K + 1 − u near u = 1, or in tanh((u − 1)/K), terms cancel. A relative error in the state is then
magnified by the operand's condition number, and may span a pole or a knee that is K wide. An
implicit step damps such an error or not as it happens, so its tolerance must allow for that.
"""

from collections.abc import Collection, Mapping, Sequence

from ..._jaxpr.primitives import ELEMENTWISE
from ..nodes import Graph, Node, reachable
from ..switches import Magnitudes
from .terms import LONG_SUMS, SUM, factors_of, terms_of, vanishing_factors

_SINGULAR_AT_ZERO = "log", "power"  # Any other function is smooth over an operand of order 1.


def _has_algebraic_term(graph: Graph, x: Node) -> bool:
    """Whether one of its terms has no transcendental function among its factors."""
    return any(all(y not in graph.feedback for y in factors_of(term)) for term in terms_of(x))


def _may_be_removable(graph: Graph, numerator: Node, divisor: Node) -> bool:
    """As in x/(exp(x) − 1) and sin(x)/x, where rounding allows no more accuracy."""
    others = [x for x in vanishing_factors(numerator) if not _has_algebraic_term(graph, x)]
    shared = set(terms_of(divisor)).intersection(reachable(others))
    return bool(shared) or not _has_algebraic_term(graph, divisor)


def _operands(graph: Graph, node: Node) -> Collection[tuple[Node, bool]]:
    """Those that a nonlinear node is sensitive to, and whether it is singular at their zero."""
    if node.op == "div":
        numerator, divisors = node.args[0], vanishing_factors(node.args[1])
        return [(x, True) for x in divisors if not _may_be_removable(graph, numerator, x)]
    if node.op == "power" or (node.op in ELEMENTWISE and node in graph.feedback):
        return [(x, node.op in _SINGULAR_AT_ZERO) for x in node.args if x.is_series]
    return ()


def find_cancellation(
    graph: Graph, live: Sequence[Node], masks: Mapping[Node, Node | None]
) -> list[Node]:
    """The condition numbers of the operands that hold a sum. They are 0 off their `masks`."""
    summed: set[Node] = set()
    for node in reachable(live):
        if node.is_series and (node.op in SUM + LONG_SUMS or not summed.isdisjoint(node.args)):
            summed.add(node)
    real = (x for x in live if x.is_series and x.types[0][1].kind == "f")
    operands = {x: None for node in real for x in _operands(graph, node) if x[0] in summed}
    magnitudes, found = Magnitudes(graph, reachable(x for x, _ in operands)), []
    for x, singular in operands:
        size = graph.map("abs", graph.freeze(x))
        size = size if singular else graph.map("max", size, graph.like(x, 1))
        number, mask = graph.div(magnitudes.of(x), size), masks.get(x)
        found.append(number if mask is None else graph.where(mask, number, graph.like(x, 0)))
    return found
