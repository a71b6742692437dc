"""Which elements of a node depend on which elements of an input. In doubt, each does on all."""

from collections.abc import Sequence

import numpy as np

from .._jaxpr.indexing import dot_layout, sources
from .._jaxpr.primitives import ELEMENTWISE
from .nodes import Node, reachable

_MAX_ELEMENTS = 1 << 16  # A larger node is not followed element by element.

# For each element, a Python integer with one bit for each element of the input.
Bits = np.ndarray


def _either(bits: Bits, axis: int | None = None) -> Bits:
    return np.asarray(np.bitwise_or.reduce(bits, axis, initial=0), object)


def _product(node: Node, bits: Sequence[Bits]) -> Bits:
    """A known matrix passes on only what its entries that are not zero multiply."""
    layouts = dot_layout(node.params, *(x.shape for x in node.args))
    left, right = (np.expand_dims(x, axis) for x, axis in zip(layouts, (2, 1), strict=True))
    a, b = bits[0].ravel()[left], bits[1].ravel()[right]
    for x, places in zip(node.args, (left, right), strict=True):
        if x.value is not None and node.size * left.shape[-1] <= 64 * _MAX_ELEMENTS:
            a, b = (np.where(x.value.flat[places] != 0, z, 0) for z in (a, b))
    return np.reshape(_either(a, -1) | _either(b, -1), node.shape)


def _propagate(node: Node, args: Sequence[list[Bits]]) -> list[Bits]:
    if node.op == "pick":
        return [args[0][node.params["index"]]]
    bits = [x[0] for x in args]
    if node.size <= _MAX_ELEMENTS:
        if node.op in ELEMENTWISE or node.op == "copy":
            return [_either(np.stack([np.broadcast_to(x, node.shape) for x in bits]), 0)]
        if node.op == "dot_general":
            return [_product(node, bits)]
        shapes, known = [x.shape for x in node.args], [x.value for x in node.args]
        if maps := sources(node.op, node.params, shapes, node.shape, known):
            flat = np.concatenate([*(x.ravel() for x in bits), np.zeros(1, object)])
            return [_either(flat[rows], -1) for rows in maps]
    whole = _either(np.array([_either(x).item() for results in args for x in results], object))
    return [np.broadcast_to(whole, shape) for shape, _ in node.types]


def dependence(root: Node, leaf: Node, in_series: bool) -> np.ndarray:
    """A matrix of flags, with a row for each element of `root` and a column for each of `leaf`.

    `in_series` leaves out what acts only through values that are frozen for the step.
    """
    found = {leaf: [np.array([1 << i for i in range(leaf.size)], object).reshape(leaf.shape)]}

    def operands(node: Node) -> Sequence[Node]:
        return () if in_series and not node.is_series else node.args

    def of(node: Node) -> list[Bits]:
        return found.get(node) or [np.broadcast_to(np.zeros((), object), s) for s, _ in node.types]

    for node in reachable([root], operands):
        if any(x in found for x in operands(node)):
            found[node] = _propagate(node, list(map(of, node.args)))
    length = -(-leaf.size // 8)
    data = b"".join(int(x).to_bytes(length, "little") for x in of(root)[0].flat)
    rows = np.frombuffer(data, np.uint8).reshape(root.size, length)
    return np.unpackbits(rows, 1, leaf.size, "little").astype(bool)
