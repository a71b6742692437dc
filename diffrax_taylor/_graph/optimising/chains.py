"""Finds the sums of a large, irregular recurrence, to be formed as a few sparse products.

A reaction network has a few kinds of rate, but no two of its balances are alike. Written out, those
are most of its code. At order 0 the terms of each sum keep the order in which the user added them.
Every later order is linear, and is multiplied out into a matrix whose entries come from order 0.
"""

import collections
import math
from collections.abc import Collection, Iterator, Sequence

from ..nodes import Graph, Level, Node

_MIN_TERMS = 256  # In the rare sums of one stage. Fewer are quicker written out.
_MAX_COPIED = 6  # Terms of a sum that is multiplied out into each of its several users.
_MAX_REPEATED = 64  # Terms of one that several others start with, and that each adds up again.

# Terms that are added one after another, each with a weight that is fixed over the step.
Chain = list[tuple[Node, Node]]


def _parts(graph: Graph, node: Node) -> Chain:
    """The node as a weighted sum of its own operands, or nothing if it is not one."""
    if node.shape or node.dtype.kind != "f":
        return []
    if node.op == "mul" and node.args[0].level < min(node.level, Level.FROZEN):
        return [(node.args[0], node.args[1])]
    signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(node.op, ())
    return [(graph.like(node, sign), x) for sign, x in zip(signs, node.args, strict=False)]


def _scaled(graph: Graph, factor: Node, chain: Chain) -> Chain:
    if factor.scalar == 1:
        return chain
    return [(graph.mul(factor, weight), term) for weight, term in chain]


def _as_written(graph: Graph, nodes: Sequence[Node], shared: Collection[Node]) -> dict[Node, Chain]:
    """Chains that round as the nodes do. Only the first operand of each may be a sum itself."""
    chains: dict[Node, Chain] = {}

    def opened(weight: Node, x: Node, most: float) -> Chain:
        own = chains.get(x, [])
        opens = weight.scalar in (1, -1) and 0 < len(own) <= most
        return _scaled(graph, weight, own) if opens else [(weight, x)]

    for node in nodes:
        if parts := _parts(graph, node):
            first, *rest = sorted(parts, key=lambda x: -len(chains.get(x[1], ())))
            start = opened(*first, _MAX_REPEATED if first[1] in shared else math.inf)
            chains[node] = start + [y for x in rest for y in opened(*x, 1)]
    return chains


def _multiplied_out(
    graph: Graph, nodes: Sequence[Node], shared: Collection[Node]
) -> dict[Node, Chain]:
    chains: dict[Node, Chain] = {}
    for node in (x for x in nodes if x.is_series):
        weights: dict[Node, Node] = {}
        for factor, x in _parts(graph, node):
            opens = x in chains and (len(chains[x]) <= _MAX_COPIED or x not in shared)
            for weight, term in _scaled(graph, factor, chains[x]) if opens else [(factor, x)]:
                weights[term] = graph.add(weights[term], weight) if term in weights else weight
        if weights:
            chains[node] = [(weight, term) for term, weight in weights.items()]
    return chains


def _needed(
    nodes: Sequence[Node], wanted: Sequence[Node], chains: dict[Node, Chain]
) -> Iterator[Node]:
    """From the last to the first, the nodes that are still computed once the chains are."""
    used = set(wanted)
    for node in (x for x in reversed(nodes) if x in used):
        used.update((term for _, term in chains[node]) if node in chains else node.args)
        yield node


def _staged(
    nodes: Sequence[Node], wanted: Sequence[Node], chains: dict[Node, Chain]
) -> tuple[dict[Node, Chain], dict[Node, int]]:
    chains, stages = {k: x for k, x in chains.items() if len(x) > 1}, {}
    for node in reversed(list(_needed(nodes, wanted, chains))):
        operands = (term for _, term in chains[node]) if node in chains else node.args
        stages[node] = max((stages.get(x, 0) for x in operands), default=0) + (node in chains)
    return {k: x for k, x in chains.items() if k in stages}, stages


def pooled_sums(
    graph: Graph, nodes: Sequence[Node], wanted: Sequence[Node], rare: Collection[Node]
) -> tuple[dict[Node, Chain], dict[Node, int]]:
    """The sums for sparse products, and each node's stage, which counts those on the way to it.

    `nodes` are those to be computed, each after its operands. The sums of one stage do not depend
    on each other, and so make one product. There are none unless many sums are of a `rare` shape.
    """
    uses = collections.Counter([*wanted, *(x for node in nodes for x in node.args)])
    shared, sizes = {x for x, count in uses.items() if count > 1}, collections.Counter()
    if len({x.dtype for x in nodes if _parts(graph, x)}) != 1:
        return {}, {}
    chains, stages = _staged(nodes, wanted, _as_written(graph, nodes, shared))
    for root in (x for x in chains if x in rare):
        sizes[stages[root]] += len(chains[root])
    if max(sizes.values(), default=0) < _MIN_TERMS:
        return {}, {}
    if any(x.is_series for x in nodes):
        return _staged(nodes, wanted, _multiplied_out(graph, nodes, shared))
    return chains, stages
