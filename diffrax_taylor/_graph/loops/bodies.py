"""The body of a loop, as a recurrence of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..lowering.recurrences import lower
from ..nodes import Level, Node, Type, is_inexact
from ..optimising.scalars import scalar_cost, split
from ..powers import Carried
from ..program import Program
from ..reading.trace import Tracer
from ..switches import Switch, gather_switches
from ..validity.limits import Validity

_MAX_SCALARS = 400  # Operations, up to which a body is split into scalars.

# After the body's own results come its switching functions, their noise, and a `Validity`.
WATCHED = 2 + len(Validity._fields)


class Body(NamedTuple):
    """Its inputs are the `fixed` operands, the carry, a row of each scanned operand, and signs."""

    program: Program
    fixed: list[Node]
    series: tuple[bool, ...]  # Of each input.
    types: list[Type]  # Of each output.
    moving: list[bool]  # Whether each output is a series.
    crossing: np.ndarray
    jumps: bool
    dtype: np.dtype
    cost: float

    def watch(self, tracer: Tracer, node: Node, signs: Node, slides: bool = True) -> list[Node]:
        """Hand over what the loop `node` has to have watched, and give its own results."""
        graph, results = tracer.graph, tracer.graph.results(node)
        functions, noise, operands, quotients, *limits = results[-WATCHED:]
        tracer.switches[signs] = Switch(
            functions, self.crossing, graph.freeze(noise), self.jumps, slides
        )
        tracer.inside[node] = Validity(
            [operands], [quotients], *([graph.freeze(x)] for x in limits)
        )
        return results[:-WATCHED]


def read_body(
    tracer: Tracer,
    run: Callable[[Tracer, list[Node]], list[Node]],
    consts: Sequence[Node],
    carry: Sequence[Node],
    xs: Sequence[Node],
    length: int,
    from_first: bool = True,
) -> Body:
    """`run` reads one pass, and gives the new carry first. So many passes are watched."""
    inner = tracer.child()
    graph = inner.graph
    dtype = np.result_type(
        *(jnp.finfo(x.dtype).dtype for x in (*consts, *carry, *xs) if x.is_series)
    )

    def leaf(x: Node, shape: tuple[int, ...], series: bool) -> Node:
        node = graph.leaf(shape, x.dtype, Level.SERIES if series else Level.FROZEN)
        node.growth = max(node.growth, x.growth)
        return node

    guards = [] if tracer.guard is None else [tracer.guard]
    unknown = {x: leaf(x, x.shape, x.is_series) for x in (*consts, *guards) if x.value is None}
    inner.guard = tracer.guard and unknown.get(tracer.guard)
    state = [leaf(x, x.shape, is_inexact(x.dtype)) for x in carry]
    rows = [leaf(x, x.shape[1:], x.is_series) for x in xs]
    outputs = run(inner, [*(unknown.get(x) or graph.known(x.value) for x in consts), *state, *rows])
    live = inner.close(outputs)
    switches = gather_switches(graph, inner.switches, live, [], dtype)
    carried = [Carried(*pair, length, from_first) for pair in zip(state, outputs, strict=False)]
    watched = [graph.flatten(x, dtype) for x in inner.validity(outputs, live, carried)]
    inputs = [*unknown.values(), *inner.captured, *state, *rows, switches.signs]
    outputs = [*outputs, switches.functions, switches.noise, *watched]
    series, cost = tuple(x.is_series for x in inputs), scalar_cost(graph, outputs)
    parts = (
        split(graph, inputs, outputs, False) if cost <= _MAX_SCALARS else (graph, inputs, outputs)
    )
    return Body(
        program=lower(*parts, dtype),
        fixed=[*unknown, *map(tracer.constant, inner.captured.values())],
        series=series,
        types=[x.types[0] for x in outputs],
        moving=[x.is_series for x in outputs],
        crossing=switches.crossing,
        jumps=any(column.jumps for column in switches.columns),
        dtype=dtype,
        cost=cost + loops_cost(live),
    )


def loops_cost(nodes: Sequence[Node]) -> float:
    """About how many scalar operations an order takes inside the loops among these."""
    return sum(node.params["loop"].cost for node in nodes if node.op == "loop")
