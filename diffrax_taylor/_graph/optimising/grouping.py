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

from ..._jaxpr.pattern import Pattern
from ..._jaxpr.primitives import ELEMENTWISE
from ..._jaxpr.sparse import sparse_product
from ..nodes import Graph, Node, hashable, reachable
from .chains import Chain, pooled_sums

Members = tuple[Node, ...]
_Place = tuple[Node | Members, int]  # A vector, and a scalar's place in it.

_MIN_MEMBERS = 4
_RARE = 16  # A sum that has fewer of its kind may go into a sparse product.
_MAX_RUNS = 12  # A vector that is made of more pieces than this is gathered through a table.


def _is_scalar_operation(node: Node) -> bool:
    return node.op in ELEMENTWISE and node.shape == ()


class Schedule:
    """An order of evaluation for what `wanted` needs, with equal operations side by side.

    Each of `wanted` is a node, or some scalars that are wanted as one vector.
    """

    def __init__(
        self, graph: Graph, wanted: Sequence[Node | Members], leaves: Mapping[Node, Hashable]
    ) -> None:
        """`leaves` gives a kind to each node whose value is supplied."""
        self.wanted, self._leaves = wanted, leaves
        roots = [x for w in wanted for x in (w if isinstance(w, tuple) else (w,))]
        self._chains: dict[Node, Chain] = {}
        self._stages: dict[Node, int] = {}
        sets = self._by_shape(roots)
        rare = {x for alike in sets if len(alike) < _RARE for x in alike}
        computed = [x for alike in sets for x in alike]
        self._chains, self._stages = pooled_sums(graph, computed, roots, rare)
        # The vector that first asked for each scalar, and the scalar's place in it.
        self._asked: dict[Node, tuple[int, int]] = {}
        self._vectors = 0
        self.steps: list[Members] = []
        for members in reversed(self._by_shape(roots) if self._chains else sets):
            self.steps += self._groups(members)
        self.steps.reverse()

    def _operands(self, node: Node) -> Sequence[Node]:
        if node in self._chains:
            return [term for _, term in self._chains[node]]
        return () if node in self._leaves else node.args

    def _by_shape(self, roots: Sequence[Node]) -> list[list[Node]]:
        """The nodes, in sets that are the same formula. Each set comes after its operands' sets."""
        numbers: dict[Hashable, int] = {}
        shape: dict[Node, int] = {}
        found = collections.defaultdict(list)
        nodes = reachable(roots, self._operands)
        # A product needs all that its stage's sums do, so it comes after the earlier stages.
        nodes.sort(key=lambda x: self._stages.get(x, 0))
        for node in nodes:
            key: Hashable = node
            if node in self._leaves or node.value is not None:
                key = self._leaves.get(node, "fixed"), node.types
            elif node in self._chains:
                key = self._stages[node], "product"
            elif node.op == "element":
                key = node.args[0], "element"
            elif _is_scalar_operation(node):
                params = tuple((k, hashable(v)) for k, v in node.params.items() if v is not None)
                operands = (shape[x] for x in node.args)
                key = node.op, node.types, params, self._stages.get(node), *operands
            shape[node] = numbers.setdefault(key, len(numbers))
            if node not in self._leaves and node.value is None:
                found[shape[node]].append(node)
        return list(found.values())

    def _columns(self, members: Members) -> list[Members]:
        """The operands of a step, each with an element for every member or every term."""
        if members[0] in self._chains:
            return [tuple(x for member in members for x in self._operands(member))]
        return list(zip(*(x.args for x in members), strict=True))

    def _groups(self, alike: list[Node]) -> list[Members]:
        if not _is_scalar_operation(alike[0]):
            return [(node,) for node in alike]
        is_chain = alike[0] in self._chains
        groups: list[Members] = [tuple(self._ranked(alike))] if is_chain else self.aligned(alike)
        for members in (x for x in groups if len(x) > 1 or is_chain):
            for column in self._columns(members):
                self._vectors += 1
                if len(set(column)) > 1:
                    for place, x in enumerate(column):
                        self._asked.setdefault(x, (self._vectors, place))
        return groups

    def _ranked(self, nodes: Sequence[Node]) -> list[Node]:
        return sorted(nodes, key=lambda x: self._asked.get(x, (0, 0)))

    def aligned(self, nodes: Sequence[Node]) -> list[Members]:
        """These scalars in groups, each in the order in which some vector asks for them."""
        parts = itertools.groupby(self._ranked(nodes), lambda x: self._asked.get(x, (0, 0))[0])
        groups, rest = [], []
        for members in (tuple(part) for _, part in parts):
            if len(members) >= _MIN_MEMBERS:
                groups.append(members)
            else:
                rest += members
        return groups + ([tuple(rest)] if len(rest) >= _MIN_MEMBERS else [(x,) for x in rest])

    def operands(self) -> list[Node | Members]:
        """All that the steps read: single nodes, and the vectors that groups take as operands."""
        columns = (c for step in self.steps for c in self._columns(step))
        weights = [self._weights(step) for step in self.steps if step[0] in self._chains]
        return [*self.wanted, *weights, *(c if len(set(c)) > 1 else c[0] for c in columns)]

    def _weights(self, sums: Members) -> Members:
        return tuple(x for member in sums for x, _ in self._chains[member])

    def run(self, given: Mapping[Node | Members, Any]) -> list[Any]:
        values = _Computed(given)
        for members in self.steps:
            if members[0] in self._chains:
                terms = list(map(self._operands, members))
                values.add_up(members, self._weights(members), terms)
            else:
                values.compute(members)
        return [values.vector(x) if isinstance(x, tuple) else values.one(x) for x in self.wanted]


class _Computed:
    """What has been computed so far, as JAX values."""

    def __init__(self, given: Mapping[Node | Members, Any]) -> None:
        self._values: dict[Node | Members, Any] = {}
        self._homes: dict[Node, _Place] = {}
        self._unstacked: dict[Node | Members, Sequence[Array]] = {}
        self._pools: dict[tuple[Node | Members, ...], Array] = {}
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

    def add_up(self, members: Members, weights: Members, terms: Sequence[Sequence[Node]]) -> None:
        pool, picks = self._pool(self._places([x for row in terms for x in row]))
        pattern = Pattern((len(members), len(pool)), np.cumsum([0, *map(len, terms)]), picks)
        self._define(members, sparse_product(pattern, jnp.asarray(self.vector(weights)), pool))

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
        places = self._places(members)
        runs: list[Any] = []  # Each is a home, and the start and the end of a part of it.
        for home, place in places:
            if runs and runs[-1][0] is home and runs[-1][2] == place:
                runs[-1][2] += 1
            else:
                runs.append([home, place, place + 1])
        if len(runs) <= max(_MAX_RUNS, len({id(home) for home, _ in places})):
            return lax.concatenate([lax.slice_in_dim(self._flat(x), a, b) for x, a, b in runs], 0)
        pool, picks = self._pool(places)
        dimensions, picks = lax.GatherDimensionNumbers((), (0,), (0,)), picks.astype(np.int32)
        return lax.gather(pool, picks[:, None], dimensions, (1,), mode="promise_in_bounds")

    def _places(self, nodes: Sequence[Node]) -> list[_Place]:
        """Those that are in no vector are put in one."""
        loose = tuple(dict.fromkeys(x for x in nodes if x not in self._homes))
        if loose and loose not in self._values:
            self._values[loose] = jnp.stack([self.one(x) for x in loose])
        numbers = {x: (loose, i) for i, x in enumerate(loose)}
        return [numbers.get(x) or self._homes[x] for x in nodes]

    def _pool(self, places: Sequence[_Place]) -> tuple[Array, np.ndarray]:
        """The vectors that these are in, joined up, and where each of them is there."""
        homes = tuple({id(home): home for home, _ in places}.values())
        parts = list(map(self._flat, homes))
        if homes not in self._pools:
            self._pools[homes] = lax.concatenate(parts, 0)
        starts = dict(zip(map(id, homes), np.cumsum([0, *map(len, parts)]), strict=False))
        return self._pools[homes], np.array([starts[id(home)] + place for home, place in places])
