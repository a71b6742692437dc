"""Loops inside a vector field.

A short `scan` is unrolled. A long one keeps its body as a recurrence of its own, which is run
in a `scan` at every order, with a history for each iteration. A `while_loop` becomes a `scan`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from .._jaxpr.indexing import Params
from .._jaxpr.interpreter import AnyJaxpr, opened, scan_operands
from .lowering import Lowering, lower
from .nodes import Graph, Level, Node, is_inexact, reachable
from .program import Order, Program
from .switches import Switch, gather_switches
from .trace import Tracer
from .validity import Validity, count_factors, find_validity

MAX_ITERATIONS = 256  # Of a `while_loop` whose length is known only at run time.
_MAX_COUNTED = 100_000
_MAX_UNROLLED = 600  # Equations.


@dataclasses.dataclass
class LoopTracer(Tracer):
    """A tracer that also reads loops."""

    # What the loops that were kept ask to have watched, by the node of each.
    inside: dict[Node, Validity] = dataclasses.field(default_factory=dict)

    def rewrite(self, eqn: JaxprEqn, args: list[Node]) -> list[Node] | None:
        if eqn.primitive.name == "scan":
            return _scan(self, eqn.params, args)
        if eqn.primitive.name == "while":
            return while_loop(self, eqn.params, args)
        return super().rewrite(eqn, args)

    def validity(
        self, roots: Sequence[Node], live: Sequence[Node], factors: dict[Node, int]
    ) -> Validity:
        functions = [self.switches[node].function for node in live if node in self.switches]
        found = find_validity(self.graph, [*roots, *functions], live, factors)
        for loop in (self.inside[node] for node in live if node in self.inside):
            found = Validity(*(a + b for a, b in zip(found, loop, strict=True)))
        return found


def _equations(jaxpr: AnyJaxpr) -> int:
    return sum(
        max(1, eqn.params.get("length", 1) * sum(map(_equations, jaxprs_in_params(eqn.params))))
        for eqn in opened(jaxpr).eqns
    )


def _scan(tracer: LoopTracer, params: Params, args: Sequence[Node]) -> list[Node]:
    body, length, reverse = params["jaxpr"], params["length"], params["reverse"]
    short = length * _equations(body) <= _MAX_UNROLLED or length <= 2
    return (_unroll if short else _keep)(
        tracer, body, length, reverse, *scan_operands(params, args)
    )


def _unroll(
    tracer: LoopTracer,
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
    ys = [
        graph.reshape(
            graph.flatten([step[i] for step in steps[::direction]], aval.dtype),
            (length, *aval.shape),
        )
        for i, aval in enumerate(body.out_avals[len(carry) :])
    ]
    return [*carry, *ys]


def _keep(
    tracer: LoopTracer,
    body: ClosedJaxpr,
    length: int,
    reverse: bool,
    consts: Sequence[Node],
    carry: Sequence[Node],
    xs: Sequence[Node],
) -> list[Node]:
    graph, inner = tracer.graph, tracer.child()
    dtype = np.result_type(
        *(jnp.finfo(x.dtype).dtype for x in (*consts, *carry, *xs) if x.is_series)
    )

    def leaf(x: Node, shape: tuple[int, ...], series: bool) -> Node:
        return inner.graph.leaf(shape, x.dtype, Level.SERIES if series else Level.FROZEN)

    unknown = {x: leaf(x, x.shape, x.is_series) for x in consts if x.value is None}
    state = [leaf(x, x.shape, is_inexact(x.dtype)) for x in carry]
    rows = [leaf(x, x.shape[1:], x.is_series) for x in xs]
    given = [unknown.get(x) or inner.graph.known(x.value) for x in consts]
    outputs = inner.run(body, [*given, *state, *rows])
    live = inner.close(outputs)
    switches = gather_switches(inner.graph, inner.switches, live, [], dtype)
    # A carry that each pass multiplies by a series ends up as a high power.
    counts = count_factors(live, {})
    products = {
        x: length
        for x, new in zip(state, outputs, strict=False)
        if counts.get(new, 1) > 1 and x in reachable([new], lambda n: n.args * (n.op == "mul"))
    }
    watched = [inner.graph.flatten(x, dtype) for x in inner.validity(outputs, live, products)]
    inputs = [*unknown.values(), *inner.captured, *state, *rows, switches.signs]
    count, outputs = len(outputs), [*outputs, switches.functions, switches.noise, *watched]

    fixed = [*unknown, *map(tracer.constant, inner.captured.values())]
    loop = _Loop(
        lower(inner.graph, inputs, outputs, dtype),
        length,
        reverse,
        len(fixed),
        len(carry),
        tuple(x.is_series for x in inputs),
    )
    types = [x.types[0] for x in outputs[: len(carry)]]
    types += [((length, *x.shape), x.dtype) for x in outputs[len(carry) :]]
    signs = graph.leaf((length, switches.signs.size), dtype, Level.FROZEN)
    node = graph.apply("loop", [*fixed, *carry, *xs, signs], {"loop": loop}, types, multiple=True)
    results = graph.results(node)
    functions, noise, operands, quotients, *limits = results[count:]
    jumps = any(column.jumps for column in switches.columns)
    tracer.switches[signs] = Switch(functions, switches.crossing, graph.freeze(noise), jumps)
    tracer.inside[node] = Validity([operands], [quotients], *([graph.freeze(x)] for x in limits))
    return results[:count]


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """A scan whose operands are `fixed` ones, then `carried` ones, then scanned ones."""

    body: Program
    length: int
    reverse: bool
    fixed: int
    carried: int
    series: tuple[bool, ...]

    def _start(self, *args: Any) -> list[Any]:
        """The scan's results, then the body's residuals for every iteration."""
        fixed, end = args[: self.fixed], self.fixed + self.carried

        def step(carry: Any, xs: Any) -> tuple[Any, Any]:
            outputs, residuals = self.body.start([*fixed, *carry, *xs])
            return tuple(outputs[: self.carried]), (outputs[self.carried :], residuals)

        carry, (ys, kept) = lax.scan(step, args[self.fixed : end], args[end:], reverse=self.reverse)
        return [*carry, *ys, kept]

    def _advance(self, kept: Any, *args: Any) -> list[Any]:
        """The tails of the scan's results, then the body's rows for every iteration."""
        order, args = Order(*args[:3]), args[3:]
        end, count = self.fixed + self.carried, len(self.series)

        def step(carry: Any, scanned: Any) -> tuple[Any, Any]:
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


def _count(tracer: LoopTracer, params: Params, args: Sequence[Node]) -> int | None:
    """The length of a `while_loop`, when known values alone decide it."""
    scratch = tracer.child()
    blanks = [scratch.graph.leaf(x.shape, x.dtype, Level.CONSTANT) for x in args]

    def forget(nodes: Sequence[Node]) -> list[Node]:
        pairs = zip(nodes, blanks[len(blanks) - len(nodes) :], strict=True)
        return [blank if x.value is None else scratch.graph.known(x.value) for x, blank in pairs]

    tests, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    given = forget(args)
    carry = given[end:]
    for count in range(_MAX_COUNTED):
        (going,) = scratch.run(params["cond_jaxpr"], [*given[:tests], *carry])
        if not going.scalar:
            return None if going.scalar is None else count
        carry = forget(scratch.run(params["body_jaxpr"], [*given[tests:end], *carry]))
    return None


def _check_finished(going: Any, *carry: Any) -> Any:
    return eqx.error_if(
        carry,
        jnp.any(going),
        f"A `while_loop` in the vector field ran for more than {MAX_ITERATIONS} iterations, the "
        "most that the Taylor solvers take. Use `scan`, or `fori_loop` with fixed bounds.",
    )


def while_loop(tracer: LoopTracer, params: Params, args: Sequence[Node]) -> list[Node]:
    tests, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    count = _count(tracer, params, args)

    def run(*flat: Any) -> Any:
        def going(carry: Any) -> Any:
            return jaxpr_as_fun(params["cond_jaxpr"])(*flat[:tests], *carry)[0]

        def body(carry: Any) -> Any:
            return tuple(jaxpr_as_fun(params["body_jaxpr"])(*flat[tests:end], *carry))

        def masked(carry: Any) -> Any:
            test = going(carry)
            if test.ndim == 0:
                return lax.cond(test, body, lambda same: same, carry)
            # Under `vmap` there is one test for each leading index.
            return jax.tree.map(lambda a, b: jnp.where(test.T, a.T, b.T).T, body(carry), carry)

        step, length = (masked, MAX_ITERATIONS) if count is None else (body, count)
        carry, _ = lax.scan(lambda carry, _: (step(carry), None), flat[end:], length=length)
        return carry

    carry = tracer.inline(run, *args)
    if count is not None:
        return carry
    graph = tracer.graph
    heads = [graph.freeze(x) for x in (*args[:tests], *carry)]
    heads = [*tracer.run(params["cond_jaxpr"], heads), *heads[tests:]]
    types = [x.types[0] for x in carry]
    checked = graph.results(graph.apply("finished", heads, {}, types, _check_finished, True))
    return [
        graph.map("anchor", value, x) if x.is_series else value
        for value, x in zip(checked, carry, strict=True)
    ]
