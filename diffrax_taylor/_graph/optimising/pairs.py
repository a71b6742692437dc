"""Works on each pair of bodies once, where a field has a matrix of differences xⱼ − xᵢ.

Such a matrix, and whatever is made of it elementwise, is a fixed *weight* times a symmetric matrix.
Only the upper triangle of that one is a series.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._jaxpr.indexing import Params
from ..._jaxpr.primitives import ELEMENTWISE
from ..nodes import Graph, Node, Type, rearranged
from ..reading.matrices import scalar_of

_MIN_BODIES = 10  # Fewer are split into scalars, where the algebra finds the pairs.
_LINEAR = frozenset({"add", "freeze", "neg", "rate", "sub"})


class _Paired(NamedTuple):
    weight: Node
    triangle: Node


@functools.lru_cache(8)
def _places(size: int) -> np.ndarray:
    """Where each element of a symmetric matrix is in its triangle."""
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


class PairGraph(Graph):
    def __init__(self, exact: bool = False) -> None:
        super().__init__(exact)
        self._paired: dict[Node, _Paired] = {}

    def apply(
        self,
        op: str,
        args: Sequence[Node],
        params: Params,
        types: Sequence[Type],
        function: Any = None,
        multiple: bool = False,
        identity: Hashable = None,
    ) -> Node:
        shape, dtype = types[0]
        square = len(shape) == 2 and shape[0] == shape[1] >= _MIN_BODIES
        if square and op in ELEMENTWISE and dtype.kind == "f" and any(x.is_series for x in args):
            args = [self.broadcast(x, shape) for x in args]
            if found := self._difference(op, args) or self._operands(op, args):
                (weight, operands), size = found, shape[0] * (shape[0] + 1) // 2
                triangle = super().apply(op, operands, params, [((size,), dtype)], function)
                whole = [self.cast(weight, dtype), self.take(triangle, _places(shape[0]))]
                node = super().apply("mul", whole, {}, types)
                self._paired[node] = _Paired(whole[0], triangle)
                return node
        return super().apply(op, args, params, types, function, multiple, identity)

    def _difference(self, op: str, args: Sequence[Node]) -> tuple[Node, list[Node]] | None:
        if op != "sub":
            return None
        (source, a), (other, b) = map(rearranged, args)
        if source is not other or not np.array_equal(a, b.T):
            return None
        sign, upper = self.like(args[0], 1 - 2 * np.tri(len(a), k=-1)), np.triu_indices(len(a))
        return sign, [self.take(source, x[upper]) for x in (a, b)]

    def _as_paired(self, x: Node) -> _Paired | None:
        one, upper = self.like(x, 1), np.triu_indices(x.shape[0])
        if x.value is not None and np.array_equal(x.value, x.value.T):
            return _Paired(one, self.known(x.value[upper]))
        if scalar := scalar_of(x):
            return _Paired(one, self.broadcast(self.reshape(scalar, ()), upper[0].shape))
        return self._paired.get(x)

    def _operands(self, op: str, args: Sequence[Node]) -> tuple[Node, list[Node]] | None:
        """The weight of the result, and the operands that give its triangle."""
        if not any(x in self._paired for x in args):
            return None
        found = [self._as_paired(x) for x in args]
        if op == "mul":
            ones = self.like(self._paired[next(x for x in args if x in self._paired)].triangle, 1)
            found = [
                p or (None if x.is_series else _Paired(x, ones))
                for p, x in zip(found, args, strict=True)
            ]
        operands = [x for x in found if x]
        if len(operands) < len(args):
            return None
        weights, triangles = [x.weight for x in operands], [x.triangle for x in operands]
        if op == "mul":
            return self.mul(*weights), triangles
        if all(x.scalar == 1 for x in weights[op == "div" :]):
            return weights[0], triangles
        if op in _LINEAR or (op == "select_n" and weights[0].scalar == 1):
            used = {x.weight for x in operands[op == "select_n" :] if not x.triangle.is_zero}
            return (used.pop(), triangles) if len(used) == 1 else None
        return None
