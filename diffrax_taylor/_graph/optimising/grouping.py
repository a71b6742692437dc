"""Gathers the scalar operations of a recurrence that have one shape into operations on vectors.

A generated model repeats a few formulas many times, with other numbers in them. Written as vectors,
its code is short and fills the SIMD registers. This works on the lowered recurrence, so all that
decides how far a step may go has seen the field as it was written.
"""

import collections
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jaxpr.primitives import ELEMENTWISE
from ..nodes import Node, hashable, reachable

Members = tuple[Node, ...]

_MIN_MEMBERS = 4
_MAX_RUNS = 12  # A vector that is made of more pieces than this is gathered through a table.


def _is_scalar_operation(node: Node) -> bool:
    return node.op in ELEMENTWISE and node.shape == ()


class Schedule:
    """An order of evaluation for what `wanted` needs, with equal operations side by side.

    Each of `wanted` is a node, or some scalars that are wanted as one vector.
    """

    def __init__(self, wanted: Sequence[Node | Members], leaves: Mapping[Node, Hashable]) -> None:
        """`leaves` gives a kind to each node whose value is supplied."""
        self.wanted, self._leaves = wanted, leaves
        roots = [x for w in wanted for x in (w if isinstance(w, tuple) else (w,))]
        self.nodes = reachable(roots, lambda node: () if node in leaves else node.args)
        # The vector that first asked for each scalar, and the scalar's place in it.
        self._asked: dict[Node, tuple[int, int]] = {}
        self._vectors = 0
        self.steps: list[Members] = []
        for members in reversed(self._by_shape()):
            self.steps += self._groups(members)
        self.steps.reverse()

    def _by_shape(self) -> list[list[Node]]:
        """The nodes, in sets that are the same formula. Each set comes after its operands' sets."""
        numbers: dict[Hashable, int] = {}
        shape: dict[Node, int] = {}
        found = collections.defaultdict(list)
        for node in self.nodes:
            key: Hashable = node
            if node in self._leaves or node.value is not None:
                key = self._leaves.get(node, "fixed"), node.types
            elif node.op == "element":
                key = node.args[0], "element"
            elif _is_scalar_operation(node):
                params = tuple((k, hashable(v)) for k, v in node.params.items() if v is not None)
                key = node.op, node.types, params, *(shape[x] for x in node.args)
            shape[node] = numbers.setdefault(key, len(numbers))
            if node not in self._leaves and node.value is None:
                found[shape[node]].append(node)
        return list(found.values())

    def _groups(self, alike: list[Node]) -> list[Members]:
        if not _is_scalar_operation(alike[0]):
            return [(node,) for node in alike]
        groups = self.aligned(alike)
        for members in (x for x in groups if len(x) > 1):
            for column in zip(*(x.args for x in members), strict=True):
                self._vectors += 1
                if len(set(column)) > 1:
                    for place, x in enumerate(column):
                        self._asked.setdefault(x, (self._vectors, place))
        return groups

    def aligned(self, nodes: Sequence[Node]) -> list[Members]:
        """These scalars in groups, each in the order in which some vector asks for them."""
        ranked = sorted(nodes, key=lambda x: self._asked.get(x, (0, 0)))
        parts = itertools.groupby(ranked, lambda x: self._asked.get(x, (0, 0))[0])
        groups, rest = [], []
        for members in (tuple(part) for _, part in parts):
            if len(members) >= _MIN_MEMBERS:
                groups.append(members)
            else:
                rest += members
        return groups + ([tuple(rest)] if len(rest) >= _MIN_MEMBERS else [(x,) for x in rest])

    def operands(self) -> list[Node | Members]:
        """All that the steps read: single nodes, and the vectors that groups take as operands."""
        columns = (c for step in self.steps for c in zip(*(x.args for x in step), strict=True))
        return [*self.wanted, *(c if len(set(c)) > 1 else c[0] for c in columns)]

    def run(self, given: Mapping[Node | Members, Any]) -> list[Any]:
        values = _Computed(given)
        for members in self.steps:
            values.compute(members)
        return [values.vector(x) if isinstance(x, tuple) else values.one(x) for x in self.wanted]


class _Computed:
    """What has been computed so far, as JAX values."""

    def __init__(self, given: Mapping[Node | Members, Any]) -> None:
        self._values: dict[Node | Members, Any] = {}
        self._homes: dict[Node, tuple[Node | Members, int]] = {}  # For a scalar in a vector.
        self._unstacked: dict[Node | Members, Sequence[Array]] = {}
        for key, value in given.items():
            self._define(key, value)

    def _define(self, key: Node | Members, value: Any) -> None:
        self._values[key] = value
        for place, node in enumerate(key if isinstance(key, tuple) else ()):
            self._homes.setdefault(node, (key, place))

    def compute(self, members: Members) -> None:
        node = members[0]
        if len(members) > 1:
            columns = zip(*(x.args for x in members), strict=True)
            self._define(members, node.bind(*map(self.vector, columns)))
        elif node.op == "element":
            self._homes[node] = node.args[0], node.params["index"]
        elif node.op == "join":
            self._values[node] = self.vector(node.args).reshape(node.shape)
        else:
            self._values[node] = node.bind(*map(self.one, node.args))

    def one(self, node: Node) -> Any:
        if node not in self._values and node.value is not None:
            self._values[node] = node.constant()
        elif node not in self._values:
            home, place = self._homes[node]
            if home not in self._unstacked:
                self._unstacked[home] = jnp.unstack(self._flat(home))
            self._values[node] = self._unstacked[home][place]
        return self._values[node]

    def _flat(self, home: Node | Members) -> Array:
        return jnp.ravel(self._values[home] if isinstance(home, tuple) else self.one(home))

    def vector(self, members: Members) -> Any:
        if members not in self._values:
            self._values[members] = self._assembled(members)
        return self._values[members]

    def _assembled(self, members: Members) -> Any:
        if all(x.value is not None for x in members):
            return np.array([x.value for x in members])
        if len(set(members)) == 1:
            return lax.broadcast(self.one(members[0]), (len(members),))
        loose = tuple(dict.fromkeys(x for x in members if x not in self._homes))
        numbers = {x: (loose, i) for i, x in enumerate(loose)}
        places = [numbers.get(x) or self._homes[x] for x in members]
        sources = {
            id(home): jnp.stack([self.one(x) for x in loose]) if home is loose else self._flat(home)
            for home in {id(home): home for home, _ in places}.values()
        }
        runs: list[list[int]] = []  # Each is a source, and the start and the end of a part of it.
        for home, place in places:
            if runs and runs[-1][0] == id(home) and runs[-1][2] == place:
                runs[-1][2] += 1
            else:
                runs.append([id(home), place, place + 1])
        if len(runs) <= max(_MAX_RUNS, len(sources)):
            return lax.concatenate([lax.slice_in_dim(sources[x], a, b) for x, a, b in runs], 0)
        starts = dict(zip(sources, np.cumsum([0, *map(len, sources.values())]), strict=False))
        picks = np.array([starts[id(home)] + place for home, place in places], np.int32)
        dimensions = lax.GatherDimensionNumbers((), (0,), (0,))
        pool = lax.concatenate(list(sources.values()), 0)
        return lax.gather(pool, picks[:, None], dimensions, (1,), mode="promise_in_bounds")
