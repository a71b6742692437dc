"""A vector field on a flat state, traced and ready for a backend."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .indexing import MOVES
from .kinds import ARITHMETIC
from .nodes import Graph, Level, Node, evaluate, reachable
from .program import Program, lower
from .scalars import scalar_cost, split
from .switches import gather_watched
from .trace import Tracer, has_checks

_MAX_LITERAL = 256  # Larger known arrays of floats are passed at run time.
_MAX_SIGNED = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """The series graph of y′ = f(t, y), free of run-time values.

    Its inputs are t, y, the hints of its switches, and parameters. Its outputs are f, the
    switching functions (the last `events` of them from events), the operands of its ramps,
    and the rounding noise of the switching functions.
    """

    graph: Graph
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    crossing: np.ndarray
    events: int
    checks: bool  # Whether the function prints or raises, which the graph does not.
    simplify: bool

    @property
    def dtype(self) -> Any:
        return self.inputs[1].dtype

    @property
    def switches(self) -> int:
        return len(self.crossing)

    @functools.cached_property
    def cost(self) -> float:
        return scalar_cost(self.graph, self.outputs)

    def signature(self, params: Sequence[Any]) -> jax.Array:
        """A vector that changes when a literal or a small parameter of the field does."""
        nodes = reachable(self.outputs)
        literals = [x.value for x in nodes if x.value is not None and x.size <= _MAX_LITERAL]
        checksum = zlib.crc32(b"".join(x.tobytes() for x in literals)) % 2**24
        small = [x for x in params if x.size <= _MAX_SIGNED and isinstance(x.dtype, np.dtype)]
        parts = [jnp.ravel(x).astype(self.dtype) for x in small if x.dtype.kind != "c"]
        return jnp.concatenate([jnp.full(1, checksum, self.dtype), *parts])

    @functools.cached_property
    def array_program(self) -> Program:
        return lower(self.graph, self.inputs, self.outputs, self.dtype, gain=True)

    @functools.cached_property
    def scalar_program(self) -> Program:
        graph, inputs, outputs = split(self.graph, self.inputs, self.outputs, self.simplify)
        return lower(graph, inputs, outputs, self.dtype, gain=True, collect=self.simplify)


def _hoist(tracer: Tracer, outputs: Sequence[Node]) -> tuple[list[Node], list[Any]]:
    """Turn what depends on neither t nor y into inputs, and compute their values.

    Plain arithmetic on small parameters stays in the graph: there it costs less than a call.
    """
    feedback = tracer.graph.feedback

    def later(node: Node) -> Sequence[Node]:
        return feedback.get(node, ())

    def is_cheap(node: Node) -> bool:
        if node.value is not None:
            return node.scalar is not None or node.size <= _MAX_LITERAL or node.dtype.kind in "biu"
        small = node.op in ARITHMETIC and node.size <= _MAX_LITERAL
        return (
            small
            or node.op in ("broadcast_in_dim", "reshape")
            or (node.op in MOVES and node.size <= _MAX_LITERAL and not node.multiple)
        )

    def is_hoisted(node: Node) -> bool:
        return node.level <= Level.CONSTANT and not is_cheap(node)

    nodes = reachable(outputs, lambda node: () if is_hoisted(node) else node.args, later)
    params = list(filter(is_hoisted, nodes))
    values = evaluate(params, tracer.captured)
    for node in params:
        node.op, node.args, node.params, node.value = "input", (), {}, None
        node.level = Level.CONSTANT
    return params, values


def trace_field(
    function: Callable[[Any, Any], tuple[Any, Sequence[Any]]],
    t: jax.ShapeDtypeStruct,
    y: jax.ShapeDtypeStruct,
    order: int,
    simplify: bool = True,
) -> tuple[Field, list[Any]]:
    """The field of `function(t, y) -> (y′, event conditions)`, and its parameters' values."""
    jaxpr = jax.make_jaxpr(function)(t, y)
    tracer = Tracer(order)
    graph = tracer.graph
    state = [graph.leaf(x.shape, x.dtype, Level.SERIES) for x in (t, y)]
    slope, *events = tracer.inline(jaxpr, state)
    live = tracer.close([slope, *events])
    watched = gather_watched(graph, tracer.switches, live, events, y.dtype)
    outputs = (slope, watched.functions, watched.ramps, watched.noise)
    params, values = _hoist(tracer, outputs)
    inputs = (*state, watched.hints, *params)
    checks = has_checks(jaxpr)
    return Field(graph, inputs, outputs, watched.crossing, len(events), checks, simplify), values
