"""The derivatives of a code list, as further instructions.

All three come from one *linearised graph*, in which an edge from an operand to an instruction is
labelled with their partial derivative. The label is a series, so a tangent or a cotangent along a
polynomial is found by the same products as one at a point.
"""

import collections
import heapq
from collections.abc import Iterator, Mapping, Sequence

from .codelist import HEAD, CodeList, Ref, UnlistedError

# These are constant wherever they are smooth.
_STEPS = {HEAD + x for x in "and ceil eq floor ge gt is_finite le lt ne or rint round sign".split()}
_MAX_ELIMINATED = 100_000  # Products, past which one sweep for each colour is taken to be cheaper.

Edges = list[tuple[Ref, Ref]]  # Each is an operand and the partial derivative in it.


def _partials(code: CodeList, number: Ref) -> Iterator[tuple[Ref, Ref]]:
    """They are finite, since a branch that is not taken is left out by a factor of zero."""
    op, args, weights = code.instructions[number]
    if op == "sum":
        yield weights[0], code.one
        for weight, x in zip(weights[1:], args, strict=True):
            yield x, weight
            if code.value(weight) is None:
                yield weight, code.finite(x)
    elif op in ("mul", "scale"):
        yield args[0], code.finite(args[1])
        yield args[1], code.finite(args[0])
    elif op == "div":
        reciprocal = code.div(code.one, args[1])
        yield args[0], code.finite(reciprocal)
        yield args[1], code.finite(code.neg(code.mul(number, reciprocal)))
    elif op == "select":
        yield args[1], args[0]
        yield args[2], code.head("eq", args[0], code.zero)
    elif op == "exp":
        yield args[1], code.finite(number)
    elif op == "chain":
        yield args[2], code.finite(args[1])
    elif op in ("circle", "hyperbola"):
        bend = code.neg(args[0]) if op == "circle" else args[0]
        yield args[2], code.finite(code.apply(op, args[1], bend, args[2]))
    elif op in ("anchor", "stop"):
        yield args[-1], code.one
    elif op != "input":
        raise UnlistedError


def _moved_by_constants(code: CodeList) -> set[Ref]:
    """The given constants, and the frozen instructions that are smooth functions of them."""
    moving = {~place for place, entry in enumerate(code.pool) if isinstance(entry, int)}
    for number in sorted(code.frozen):
        op, args, weights = code.instructions[number]
        if op not in _STEPS and not moving.isdisjoint(args + weights):
            moving.add(number)
    return moving


def _linearised(code: CodeList, outputs: Sequence[Ref], in_parameters: bool) -> dict[Ref, Edges]:
    """The edges into each instruction that the outputs need, from the last to the first.

    The head of a series only says where a function is expanded, and so has no derivative. In a
    derivative `in_parameters`, the given constants vary beside the inputs.
    """
    moving = _moved_by_constants(code) if in_parameters else set()

    def varies(x: Ref) -> bool:
        return x in moving or not code.is_frozen(x)

    graph: dict[Ref, Edges] = {}
    needed = set(outputs)
    for number in range(len(code.instructions) - 1, -1, -1):
        if number not in needed:
            continue
        op, args, _ = code.instructions[number]
        if op == "anchor" and args[0] in moving:  # The rest of its series may lack that parameter.
            raise UnlistedError
        is_fixed = not varies(number) or (op == "stop" and in_parameters)
        edges = () if is_fixed else _partials(code, number)
        graph[number] = [(x, partial) for x, partial in edges if varies(x)]
        needed.update(x for x, _ in graph[number])
    return graph


def tangents(code: CodeList, outputs: Sequence[Ref], seeds: Mapping[Ref, Ref]) -> list[Ref]:
    """Of the outputs, from the `seeds` of some inputs and given constants."""
    found = dict(seeds)
    for number, edges in reversed(_linearised(code, outputs, True).items()):
        if number not in seeds:
            terms = [code.mul(partial, found.get(x, code.zero)) for x, partial in edges]
            found[number] = code.total(terms)
    return [found.get(x, code.zero) for x in outputs]


def cotangents(
    code: CodeList, outputs: Sequence[Ref], seeds: Sequence[Ref], wanted: Sequence[Ref]
) -> list[Ref]:
    """Of the `wanted` inputs and constants, from the `seeds` of the outputs.

    The transpose of a product of series is the same product with the orders reversed. So the seeds
    and the results both run from the highest order down.
    """
    terms = collections.defaultdict(list)
    for x, seed in zip(outputs, seeds, strict=True):
        terms[x].append(seed)
    for number, edges in _linearised(code, outputs, True).items():
        total = code.total(terms[number])
        for x, partial in edges:
            terms[x].append(code.mul(partial, total))
    return [code.total(terms[x]) for x in wanted]


def jacobian(code: CodeList, outputs: Sequence[Ref]) -> list[dict[Ref, Ref]]:
    """For each output, its derivative in each input that it depends on.

    The inner vertices of the linearised graph are eliminated in Markowitz's order (Griewank and
    Walther, chapter 9). A scalar that many others feed and that reaches every row, such as a
    density, then goes last and adds its outer product once.
    """
    graph = _linearised(code, outputs, False)
    ends = range(len(code.instructions), len(code.instructions) + len(outputs))
    for end, x in zip(ends, outputs, strict=True):
        graph[end] = [] if code.is_frozen(x) else [(x, code.one)]
    # The pairs whose products add up to each edge, by the vertex at its end and then at its start.
    into: dict[Ref, dict[Ref, list[tuple[Ref, Ref]]]] = {number: {} for number in graph}
    users: dict[Ref, dict[Ref, None]] = {number: {} for number in graph}
    for number, edges in graph.items():
        for x, partial in edges:
            into[number].setdefault(x, []).append((code.one, partial))
            users[x][number] = None

    def cost(vertex: Ref) -> int:
        return len(into[vertex]) * len(users[vertex])

    queue = [(cost(x), x) for x in graph if x not in ends and x not in code.inputs]
    heapq.heapify(queue)
    products = 0
    while queue:
        expected, vertex = heapq.heappop(queue)
        if cost(vertex) > expected:
            heapq.heappush(queue, (cost(vertex), vertex))
            continue
        if (products := products + cost(vertex)) > _MAX_ELIMINATED:
            raise UnlistedError
        edges = [(x, code.dot(pairs)) for x, pairs in into[vertex].items()]
        for user in users[vertex]:
            outer = code.dot(into[user].pop(vertex))
            for x, inner in edges:
                into[user].setdefault(x, []).append((outer, inner))
                users[x][user] = None
        for x, _ in edges:
            del users[x][vertex]
    return [{x: code.dot(pairs) for x, pairs in into[end].items()} for end in ends]
