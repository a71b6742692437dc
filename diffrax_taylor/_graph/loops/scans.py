"""A `scan` inside a vector field.

A short one is unrolled. A long one keeps its body as a recurrence of its own, which is run in a
`scan` at every order, with a history for each pass.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxprs_in_params
from jaxtyping import PyTree

from ..._jaxpr.indexing import Params
from ..._jaxpr.interpreter import AnyJaxpr, opened, scan_operands
from ..lowering.recurrences import Lowering
from ..nodes import Graph, Level, Node
from ..program import Order, Program
from ..reading.trace import Tracer
from .bodies import read_body

_MAX_UNROLLED = 200  # Equations. More take longer to compile than the rest of a solve.


def _equations(jaxpr: AnyJaxpr) -> int:
    return sum(
        max(1, eqn.params.get("length", 1) * sum(map(_equations, jaxprs_in_params(eqn.params))))
        for eqn in opened(jaxpr).eqns
    )


def read_scan(tracer: Tracer, params: Params, args: Sequence[Node]) -> list[Node]:
    body, length, reverse = params["jaxpr"], params["length"], params["reverse"]
    short = length * _equations(body) <= _MAX_UNROLLED or length <= 2
    return (_unroll if short else _keep)(
        tracer, body, length, reverse, *scan_operands(params, args)
    )


def _unroll(
    tracer: Tracer,
    body: ClosedJaxpr,
    length: int,
    reverse: bool,
    consts: Sequence[Node],
    carry: Sequence[Node],
    xs: Sequence[Node],
) -> list[Node]:
    graph, direction = tracer.graph, -1 if reverse else 1
    steps = []
    for i in range(length)[::direction]:
        rows = [
            graph.section(graph.reshape(x, (x.size,)), i * x.size // length, x.shape[1:])
            for x in xs
        ]
        results = tracer.run(body, [*consts, *carry, *rows])
        carry = results[: len(carry)]
        steps.append(results[len(carry) :])
    avals: list[Any] = body.out_avals[len(carry) :]
    ys = [
        graph.reshape(
            graph.flatten([step[i] for step in steps[::direction]], aval.dtype),
            (length, *aval.shape),
        )
        for i, aval in enumerate(avals)
    ]
    return [*carry, *ys]


def _keep(
    tracer: Tracer,
    body: ClosedJaxpr,
    length: int,
    reverse: bool,
    consts: Sequence[Node],
    carry: Sequence[Node],
    xs: Sequence[Node],
) -> list[Node]:
    graph = tracer.graph
    read = read_body(tracer, lambda inner, args: inner.run(body, args), consts, carry, xs, length)
    loop = _Scan(
        read.program, length, reverse, len(read.fixed), len(carry), read.series, length * read.cost
    )
    types = read.types[: len(carry)] + [((length, *s), d) for s, d in read.types[len(carry) :]]
    signs = graph.leaf((length, len(read.crossing)), read.dtype, Level.FROZEN)
    node = graph.apply(
        "loop", [*read.fixed, *carry, *xs, signs], {"loop": loop}, types, multiple=True
    )
    results = zip(read.watch(tracer, node, signs), read.moving, strict=False)
    return [x if moves else graph.freeze(x) for x, moves in results]


@dataclasses.dataclass(frozen=True, eq=False)
class _Scan:
    """A scan whose operands are `fixed` ones, then `carried` ones, then scanned ones."""

    body: Program
    length: int
    reverse: bool
    fixed: int
    carried: int
    series: tuple[bool, ...]
    cost: float

    def _start(self, *args: Any) -> list[Any]:
        """The scan's results, then the body's residuals for every pass."""
        fixed, end = args[: self.fixed], self.fixed + self.carried

        def step(carry: PyTree, xs: Any) -> tuple[Any, Any]:
            outputs, residuals = self.body.start([*fixed, *carry, *xs])
            return tuple(outputs[: self.carried]), (outputs[self.carried :], residuals)

        carry, (ys, kept) = lax.scan(step, args[self.fixed : end], args[end:], reverse=self.reverse)
        return [*carry, *ys, kept]

    def _advance(self, kept: PyTree, *args: Any) -> list[Any]:
        """The tails of the scan's results, then the body's rows for every pass."""
        order, args = Order(*args[:3]), args[3:]
        end, count = self.fixed + self.carried, len(self.series)

        def step(carry: PyTree, scanned: Any) -> tuple[Any, Any]:
            xs, residuals, sums = scanned
            inputs = zip([*args[: self.fixed], *carry, *xs], self.series, strict=True)
            outputs, rows = self.body.advance(order, [x for x, s in inputs if s], residuals, sums)
            return tuple(outputs[: self.carried]), [*outputs[self.carried :], *rows]

        scanned = (args[end:count], kept[-1], args[count:])
        carry, ys = lax.scan(step, args[self.fixed : end], scanned, reverse=self.reverse)
        return [*carry, *ys]

    def head(self, plain: Graph, node: Node, args: Sequence[Node]) -> Node:
        return plain.apply("loop", args, {}, node.types, self._start, True, identity=self)

    def tail(self, lowering: Lowering, node: Node) -> list[Node]:
        results: list[Node] = []

        def stacked(x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((self.length, *x.shape), x.dtype)

        def operands(left: int, right: int) -> tuple[Node, Node]:
            return results[len(node.types) + left], results[len(node.types) + right]

        sums = [
            lowering.new_sum(
                stacked(s.type),
                functools.partial(operands, s.left, s.right),
                s.product and jax.vmap(s.product),
            )
            for s in self.body.sums
        ]
        args = [lowering.head(node), *lowering.order, *map(lowering.tail, node.args), *sums]
        types = [*node.types, *((x.shape, x.dtype) for x in map(stacked, self.body.rows))]
        advanced = lowering.plain.apply("loop", args, {}, types, self._advance, True, identity=self)
        results += lowering.plain.results(advanced)
        return results
