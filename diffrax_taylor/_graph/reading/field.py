"""A vector field on a flat state, traced and ready for a backend."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jaxpr.checks import contains, is_error_check, prints
from ..._jaxpr.indexing import MOVES, sources
from ..._jaxpr.interpreter import subroutine
from ..._jaxpr.pattern import Pattern
from ..._jaxpr.primitives import ARITHMETIC
from ..._jaxpr.rewriting.complexes import Realifier
from ..._jaxpr.rewriting.components import ComponentSplitter
from ..._jaxpr.sparse import SparseMatrix
from ..loops.bodies import loops_cost
from ..lowering.recurrences import lower
from ..nodes import Graph, Level, Node, evaluate, reachable
from ..optimising.pairs import PairGraph
from ..optimising.scalars import scalar_cost, split
from ..outputs import SERIES, Outputs
from ..program import Program
from ..refusal import refuse_approximations
from ..sparsity import dependence
from ..switches import Gathered, Magnitudes, gather_switches, rounding_noise
from ..validity.terms import factors_of
from .double_double import DOUBLE_DOUBLE_RULES
from .readers import RULES
from .trace import Tracer

_MAX_LITERAL = 256  # Larger known arrays of floats are passed at run time.
_MAX_TRACED = 2048  # Variables or switches, up to which it is worked out which acts on which.
_MAX_SIGNED = 64  # Larger parameters would cost more to compare than a step does.


class Values(NamedTuple):
    """What a field's function gives at (t, y)."""

    slope: Array
    events: Sequence[Array] = ()
    triggers: Sequence[Array] = ()
    mass: SparseMatrix | None = None  # With one, `slope` is the right side of M·y′ = f(t, y).


FieldFunction = Callable[[Array, Array], Values]


class Columns(NamedTuple):
    """What is known of the switching functions before they are evaluated."""

    crossing: np.ndarray  # Whether the branch changes where each one passes through zero.
    events: int  # So many of the last ones are events.
    straight: bool = False  # Within a step they are all linear in t, as a table's knots are.

    def highest(self, order: Array) -> Array:
        """The highest order up to this one at which any of them can have a term."""
        return jnp.minimum(order, 1) if self.straight else order

    @property
    def is_event(self) -> np.ndarray:
        return np.arange(len(self.crossing)) >= len(self.crossing) - self.events


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """The series graph of y′ = f(t, y), free of run-time values.

    Its inputs are t, y, the signs of its tied switching functions, and parameters. The entries of
    a mass come last, though the graph does not use them.
    """

    graph: Graph
    inputs: tuple[Node, ...]
    outputs: Outputs[Node]
    columns: Columns
    mass: Pattern | None
    jumps: np.ndarray  # The switches at which it may jump. At the others it has only a kink.
    trigger_jumps: np.ndarray  # For each trigger, the switches at which its function may jump.
    may_slide: bool  # It may jump on a surface that depends on y.
    moving: np.ndarray | None  # The switches whose jumps move with y or with what is `varying`.
    prints: bool  # The function does. The graph leaves that out,
    raises: bool  # and its checks too.
    simplify: bool
    double_double: bool  # Its solve is in double-double.

    @property
    def dtype(self) -> np.dtype:
        return self.inputs[1].dtype

    @property
    def switches(self) -> int:
        return len(self.columns.crossing)

    @property
    def triggers(self) -> int:
        return self.outputs.triggers.size

    @property
    def is_watched(self) -> bool:
        """Whether anything but the solution's own series can end a step."""
        return any(x.size for x in self.outputs[1:SERIES])

    @property
    def may_cancel(self) -> bool:
        """Whether the terms of some nonlinear node's operand may."""
        return self.outputs.cancellation.size > 0

    @functools.cached_property
    def steady_slopes(self) -> np.ndarray:
        """Marks the slopes that are plainly constant within a step, as at a fixed boundary."""
        return _is_constant(self.outputs.y)

    @functools.cached_property
    def in_switches(self) -> list[bool]:
        """Marks the inputs that some switching function depends on."""
        nodes = set(reachable([self.outputs.switches]))
        return [x in nodes for x in self.inputs]

    @functools.cached_property
    def without_slope(self) -> "Field":
        """Only what it watches, for use along a solution that is known."""
        outputs = self.outputs._replace(y=self.graph.like(self.outputs.y, 0))
        return dataclasses.replace(self, outputs=outputs)

    @functools.cached_property
    def divisors(self) -> Node:
        """The factors of its denominators, as one vector."""
        graph, slope = self.graph, self.outputs.y
        quotients = [x for x in reachable([slope]) if x.op == "div" and x.args[1].is_series]
        factors = dict.fromkeys(x for node in quotients for x in factors_of(node.args[1]))
        return graph.flatten(list(map(graph.freeze, factors)), self.dtype)

    @functools.cached_property
    def magnitudes(self) -> Node:
        """The size of what each slope adds up. Its rounding error is about eps times that."""
        slope = self.outputs.y
        return Magnitudes(self.graph, reachable([slope])).of(slope)

    def function_of(self, node: Node, in_scalars: bool) -> Callable[[Sequence[Array]], Array]:
        """What gives the value of one of its graph's nodes from its inputs."""
        parts = split(self.graph, self.inputs, [node], self.simplify, in_scalars)
        start = lower(*parts, self.dtype, group=True).start
        return subroutine(lambda inputs: jnp.asarray(start(inputs)[0][0]))

    @functools.cached_property
    def cost(self) -> float:
        return scalar_cost(self.graph, self.outputs)

    @functools.cached_property
    def written_in_scalars(self) -> bool:
        """Splitting it into scalars would add few operations, however many it has."""
        return self.cost <= 2 * sum(x.is_series for x in reachable(self.outputs))

    @functools.cached_property
    def cost_in_loops(self) -> float:
        return loops_cost(reachable(self.outputs, later=lambda x: self.graph.feedback.get(x, ())))

    def signature(self, params: Sequence[Array]) -> Array:
        """A vector that changes when a literal or a small parameter of the field does."""
        nodes = reachable(self.outputs)
        literals = [x.value for x in nodes if x.value is not None and x.size <= _MAX_LITERAL]
        checksum = zlib.crc32(b"".join(x.tobytes() for x in literals)) % 2**24
        small = [x for x in params if x.size <= _MAX_SIGNED and isinstance(x.dtype, np.dtype)]
        parts = [jnp.ravel(x).astype(self.dtype) for x in small if x.dtype.kind != "c"]
        return jnp.concatenate([jnp.full(1, checksum, self.dtype), *parts])

    @functools.cached_property
    def array_program(self) -> Program:
        parts = split(self.graph, self.inputs, self.outputs, self.simplify, to_scalars=False)
        return lower(*parts, self.dtype, gain=True, group=True)

    @functools.cached_property
    def scalar_program(self) -> Program:
        graph, inputs, outputs = split(self.graph, self.inputs, self.outputs, self.simplify)
        return lower(
            graph, inputs, outputs, self.dtype, gain=True, collect=self.simplify, group=True
        )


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
        if node.exact:
            return True
        small = node.op in ARITHMETIC and node.size <= _MAX_LITERAL and not tracer.double_double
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


def _is_straight(functions: Node, t: Node) -> bool:
    """Whether the series of these are made from that of t by linear operations alone."""

    def is_linear(node: Node) -> bool:
        moving = [x.is_series for x in node.args]
        if node.op in ("mul", "div"):
            return moving == [True, False] or (node.op == "mul" and moving == [False, True])
        return node.op in ("add", "sub", "neg", "anchor", "select_n") or node.op in MOVES

    nodes = reachable([functions], lambda node: node.args if node.is_series else ())
    return all(x is t or is_linear(x) for x in nodes if x.is_series)


def _is_constant(root: Node) -> np.ndarray:
    """Marks the elements that are only constants, scaled and rearranged, in the order of `flat`."""
    found: dict[Node, np.ndarray] = {}

    def operands(node: Node) -> Sequence[Node]:
        placed = node.op in MOVES or node.op in ("dynamic_update_slice", "scatter")
        return (
            node.args if node.is_series and not node.multiple and (placed or scales(node)) else ()
        )

    def scales(node: Node) -> bool:
        return node.op in ("mul", "neg") and sum(x.is_series for x in node.args) == 1

    for node in reachable([root], operands):
        marks = np.full(node.size, not node.is_series) if not node.multiple else np.zeros(0, bool)
        if operands(node) and scales(node):
            marks |= next(found[x] for x in node.args if x.is_series)
        elif operands(node):
            shapes, known = [x.shape for x in node.args], [x.value for x in node.args]
            if maps := sources(node.op, node.params, shapes, node.shape, known):
                pool = np.concatenate([*(found[x] for x in node.args), [True]])
                marks = np.all(pool[maps[0]], -1).ravel()
        found[node] = marks
    return found[root]


def _may_slide(slope: Node, y: Node, switches: Gathered) -> bool:
    """To hold the solution, a jump must change the slope of a variable that its surface is in."""
    jumps = switches.jumping_with({y}, sliding=True)
    if not jumps.any() or max(y.size, len(jumps)) > _MAX_TRACED:
        return bool(jumps.any())
    surfaces = dependence(switches.functions, y, in_series=True)
    changed_by = dependence(slope, switches.signs, in_series=False)
    return any(j in changed_by[i] for j in np.flatnonzero(jumps).tolist() for i in surfaces[j])


def trace_field(
    function: FieldFunction,
    size: int,
    dtype: np.dtype,
    order: int,
    simplify: bool = True,
    double_double: bool = False,
    stiff: bool = False,
    varying: Sequence[Array] | None = None,
) -> tuple[Field, list[Array]]:
    """The field of a function of t and a state of this size, and its parameters' values."""
    types = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (size,))]
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
    if double_double:
        refuse_approximations(jaxpr, len(types))
    graph = PairGraph(exact=double_double)
    tracer = Tracer(
        order, DOUBLE_DOUBLE_RULES if double_double else RULES, double_double, graph, stiff=stiff
    )
    t, y = (graph.leaf(x.shape, dtype, Level.SERIES) for x in types)
    roots = tracer.run(ComponentSplitter().rewritten(Realifier().rewritten(jaxpr)), [t, y])
    slope, events, triggers, mass = jax.tree.structure(shapes).unflatten(roots)
    roots, of_mass = [slope, *events, *triggers], evaluate(jax.tree.leaves(mass), tracer.captured)
    live = tracer.close(roots)
    switches = gather_switches(graph, tracer.switches, live, events, dtype)
    validity = tracer.validity(roots, live)
    outputs = Outputs(
        y=slope,
        switches=switches.functions,
        noise=switches.noise,
        triggers=graph.flatten(triggers, dtype),
        trigger_noise=graph.flatten(rounding_noise(graph, triggers), dtype),
        **{name: graph.flatten(nodes, dtype) for name, nodes in validity._asdict().items()},
    )
    may_slide = mass is None and _may_slide(slope, y, switches)
    causes = {node for node, x in tracer.captured.items() if any(x is v for v in varying or ())}
    moving = None if varying is None else switches.jumping_with({y, *causes})
    inside = np.array([switches.inside(x) for x in triggers], bool)
    inside |= mass is not None  # An algebraic variable may jump at any switch.
    params, values = _hoist(tracer, outputs)
    params += [graph.leaf(np.shape(x), dtype, Level.CONSTANT) for x in of_mass]
    columns = Columns(switches.crossing, len(events), _is_straight(switches.functions, t))
    field = Field(
        graph=graph,
        inputs=(t, y, switches.signs, *params),
        outputs=outputs,
        columns=columns,
        mass=mass and mass.pattern,
        jumps=switches.jumps,
        trigger_jumps=inside.reshape(len(triggers), len(switches.crossing)),
        may_slide=may_slide,
        moving=moving,
        prints=prints(jaxpr),
        raises=contains(jaxpr, is_error_check),
        simplify=simplify,
        double_double=double_double,
    )
    return field, [jnp.asarray(x) for x in [*values, *of_mass]]
