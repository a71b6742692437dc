"""Sees through the wraps of an angle, which change nothing in its sine or its cosine."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..nodes import Graph, Node

_MAX_DEPTH = 24  # Of sums and scalings between a wrap and the function of the angle.
_ULPS = 4  # By which a wrap may miss a whole number of turns, since 2π is rounded.


class Wrap(NamedTuple):
    """A node that is `smooth` plus a whole multiple of `period`."""

    smooth: Node
    period: Any


def _is_whole_turns(jump: Any, dtype: np.dtype) -> bool:
    turns = np.asarray(jump, np.float64) / (2 * math.pi)
    return bool(np.all(np.abs(turns - np.round(turns)) <= _ULPS * np.finfo(dtype).eps * abs(turns)))


def _repeats_a_scalar(node: Node) -> bool:
    return node.op == "broadcast_in_dim" and node.args[0].shape == ()


def unwrapped(graph: Graph, wraps: Mapping[Node, Wrap], angle: Node) -> Node:
    """The same angle, whose series does not depend on where it wraps. So no step ends there."""
    seen: dict[Node, Any] = {}

    def smooth(node: Node, weight: Any, depth: int) -> Node:
        """For a node that is in the angle with this weight."""
        if (wrap := wraps.get(node)) and _is_whole_turns(weight * wrap.period, node.dtype):
            return smooth(wrap.smooth, weight, depth)
        # A node that is met again and again lies in no short sum, and is left as it is.
        seen[node] = seen.get(node, 0) + 1
        if depth > _MAX_DEPTH or seen[node] > _MAX_DEPTH or node.dtype != angle.dtype:
            return node
        if node.op == "mul" and node.args[0].value is not None:
            weight = weight * node.args[0].value
        elif node.op == "div" and node.args[1].value is not None and node.args[1].value.all():
            weight = weight / node.args[1].value
        elif node.op not in ("add", "neg", "sub") and not _repeats_a_scalar(node):
            return node
        args = [smooth(x, weight, depth + 1) for x in node.args]
        return node if args == list(node.args) else graph.redo(node, args)

    plain = smooth(angle, 1.0, 0) if wraps and angle.dtype.kind == "f" else angle
    if plain is angle:
        return angle
    return graph.map("anchor", graph.freeze(angle), plain) if plain.is_series else angle
