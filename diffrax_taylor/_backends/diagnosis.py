"""Finds the lines of a field that will make it slow, or slow to compile."""

import collections
import math
from collections.abc import Callable, Iterable

from .._graph.nodes import Node, reachable
from .._graph.refusal import line_of
from .expander import Expander

_MANY_SUMS = 300  # Their histories outgrow the fastest cache.
_LARGE_MATRIX = 2048  # Multiplications, from which matrix products are most of a step.
_MANY_SWITCHES = 32
_LONG_CODE = 1500  # Operations that are written out one by one, which take seconds to compile.


def _tally(nodes: Iterable[Node], weight: Callable[[Node], float]) -> tuple[int, str]:
    """The sum of the weights, and the line that has most of it."""
    lines = collections.Counter[str]()
    for node in nodes:
        if node.source and (share := weight(node)):
            lines[line_of(node.source)] += int(share)
    return lines.total(), lines.most_common(1)[0][0] if lines else "an unknown line"


def _sums(node: Node) -> float:
    if node.op == "loop":
        return node.params["loop"].cost
    product = node.op == "mul" and all(x.is_series for x in node.args)
    return node.size * (
        product or node.op == "power" or (node.op == "div" and node.args[1].is_series)
    )


def _multiplications(node: Node) -> float:
    if node.op != "dot_general":
        return 0
    contracted = node.params["dimension_numbers"][0][0]
    return node.size * math.prod(node.args[0].shape[axis] for axis in contracted)


def diagnose(expander: Expander) -> list[str]:
    field, notes = expander.field, []
    nodes = reachable(field.outputs, later=lambda x: field.graph.feedback.get(x, ()))
    series = [x for x in nodes if x.is_series]
    if expander.sums >= _MANY_SUMS:
        notes.append(
            f"{expander.sums} inner sums cost p²/2 each a step, and outgrow the fastest cache. "
            f"Most come from {_tally(series, _sums)[1]}."
        )
    count, line = _tally(series, _multiplications)
    if count >= _LARGE_MATRIX:
        notes.append(
            f"Matrix products take {count} multiplications an order, as they do in each stage of "
            f"Runge–Kutta, which may be faster. Most come from {line}."
        )
    line = _tally(nodes, lambda x: x.size * _is_switch(x))[1]
    if field.switches >= _MANY_SWITCHES:
        notes.append(
            f"{field.switches} switching functions are watched, and each crossing ends a step. "
            f"Most come from {line}."
        )
    if field.may_slide:
        notes.append(
            "The solution may slide along a jump, so sliding motion is compiled too, which about "
            f"doubles the first call. Most comparisons come from {line}."
        )
    count, line = _tally(
        series, lambda x: x.op == "loop" and not getattr(x.params["loop"], "converges", True)
    )
    if count:
        notes.append(
            f"A `while_loop` that is no iteration to convergence costs p³ a step, at {line}."
        )
    if len(series) >= _LONG_CODE:
        notes.append(
            f"{len(series)} separate operations are slow to trace and compile. Arrays or a `scan` "
            f"are quicker. Most come from {_tally(series, lambda _: 1)[1]}."
        )
    return notes


def _is_switch(node: Node) -> bool:
    """Each switch compares its nudge with zero, and a nudge is a copy of an input."""
    return node.op in ("ge", "gt", "le", "lt") and node.args[0].op == "copy"
