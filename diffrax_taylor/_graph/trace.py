"""Reads a jaxpr into a series graph."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.interpreters import ad

from .._jaxpr.closures import contains, digest, is_error_check
from .._jaxpr.indexing import COMBINES, Params, sources
from .._jaxpr.interpreter import AnyJaxpr, Interpreter
from .._jaxpr.kinds import ANNOTATIONS, BILINEAR, COMPARISONS, ELEMENTWISE, SOLVES, linear_operands
from .._jaxpr.origin import from_library, origin
from . import rules
from .implicit import lineax_solve
from .matrices import distributed, elementwise_product, is_elementwise
from .nodes import Graph, Level, Node, Type, is_inexact, reachable, struct
from .pairs import PairGraph
from .powers import Carried
from .refusal import refusal
from .switches import Switch, compare
from .validity import Validity, find_validity

_OWN = frozenset("anchor div fixed_point freeze input loop pick power rate watch".split())
_MAX_NODES = 500_000  # Only rules that never close get here, after some seconds.


def _is_ruled(composite: Any) -> bool:
    """Whether one of JAX's composite primitives is expanded through its rule, not its body."""
    return type(composite).__name__ in ("CustomJVPTraced", "CustomRoot")


def _types(eqn: Any) -> list[Type]:
    return [(var.aval.shape, var.aval.dtype) for var in eqn.outvars]


@dataclasses.dataclass
class Tracer(Interpreter[Node]):
    """Builds the series graph of JAX functions, good for coefficients up to `order`."""

    order: int
    graph: Graph = dataclasses.field(default_factory=PairGraph)
    # Run-time values that the traced functions closed over.
    captured: dict[Node, Any] = dataclasses.field(default_factory=dict)
    switches: dict[Node, Switch] = dataclasses.field(default_factory=dict)  # By tie sign.
    # What each loop that was kept asks to have watched.
    inside: dict[Node, Validity] = dataclasses.field(default_factory=dict)
    in_library: bool = False  # The code being read is not the user's, so their line stands.
    continuous: bool = False  # The comparisons being read make no jump in the field.

    def child(self) -> Self:
        """A tracer for a loop body."""
        child = type(self)(self.order, in_library=self.in_library, continuous=self.continuous)
        child.graph.source = self.graph.source
        return child

    def constant(self, value: Any, aval: Any = None) -> Node:
        aval = aval or jax.typeof(value)
        if isinstance(aval.dtype, np.dtype) and not isinstance(value, jax.core.Tracer):
            return self.graph.known(np.asarray(value), aval.dtype, aval.shape)
        node = self.graph.leaf(aval.shape, aval.dtype, Level.CONSTANT)
        self.captured[node] = value
        return node

    @contextlib.contextmanager
    def _reading(self, in_library: bool = False, continuous: bool = False) -> Iterator[None]:
        before = self.in_library, self.continuous
        self.in_library, self.continuous = before[0] or in_library, before[1] or continuous
        try:
            yield
        finally:
            self.in_library, self.continuous = before

    def inline(self, function: Callable[..., Any], *args: Node) -> list[Node]:
        """The flattened results of one of the library's own functions."""
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            jaxpr = jax.make_jaxpr(function)(*map(struct, args))
        with self._reading(in_library=True):
            return self.run(jaxpr, args)

    def equation(self, eqn: JaxprEqn, args: list[Node], last: Sequence[bool]) -> Sequence[Node]:
        caller = self.graph.source
        if not self.in_library:
            self.graph.source = eqn.source_info.traceback, caller
        results = super().equation(eqn, args, last)
        self.graph.source = caller
        return results

    def call(self, eqn: JaxprEqn, body: AnyJaxpr, args: list[Node]) -> list[Node]:
        if eqn.primitive.name == "custom_jvp_call":
            return self._custom_jvp(eqn, args)
        rule = rules.FUNCTIONS.get(eqn.params.get("name", ""))
        if rule and from_library(body) and any(arg.is_series for arg in args):
            return self.inline(rule, *args)
        with self._reading(in_library=from_library(body)):
            return self.run(body, args)

    def primitive(self, eqn: JaxprEqn, args: list[Node]) -> list[Node]:
        op, params = eqn.primitive.name, eqn.params
        if op == "call_hi_primitive" and not _is_ruled(params["_prim"]):
            return self.inline(functools.partial(eqn.primitive.to_lojax, **params), *args)
        if op in ANNOTATIONS:
            return args
        if is_error_check(eqn):
            return self.run(params["branches"][0], args[1:])
        if any(arg.is_series for arg in args) and (results := self.rewrite(eqn, args)) is not None:
            return results
        return self._apply(eqn, args)

    def _apply(self, eqn: JaxprEqn, args: Sequence[Node], identity: Any = None) -> list[Node]:
        primitive = eqn.primitive
        op = "add" if primitive.name == "add_any" else primitive.name
        node = self.graph.apply(
            op, args, eqn.params, _types(eqn), primitive, primitive.multiple_results, identity
        )
        return self.graph.results(node)

    def rewrite(self, eqn: JaxprEqn, args: list[Node]) -> list[Node] | None:
        """The results of a primitive on series, unless it can stand in the graph as it is."""
        op, params = eqn.primitive.name, eqn.params
        if rule := rules.REGISTERED.get(eqn.primitive) or rules.REWRITES.get(op):
            with self._reading(continuous=op in rules.CONTINUOUS):
                return self.inline(functools.partial(rule, **params), *args)
        if op in COMPARISONS:
            return [compare(self.graph, self.switches, op, args[0], args[1], self.continuous)]
        if op == "convert_element_type" and not is_inexact(params["new_dtype"]):
            return self.inline(functools.partial(rules.to_exact, **params), *args)
        if op in ("scatter-max", "scatter-min", "scatter-mul"):
            shapes, known = [arg.shape for arg in args], [arg.value for arg in args]
            if rows := sources(op, params, shapes, shapes[0], known):
                rule = functools.partial(rules.scatter_reduction, COMBINES[op], rows[0])
                return self.inline(rule, *args)
        if op == "linear_solve":
            return self.inline(functools.partial(lineax_solve, eqn.primitive, **params), *args)
        if op == "dot_general" and (product := distributed(self.graph, eqn, *args)):
            return [product]
        if op == "dot_general" and is_elementwise(eqn, *args):
            return self.inline(functools.partial(elementwise_product, **params), *args)
        if op == "custom_linear_solve":
            # Only the operator varies along the step. Its factorisation is needed at the start.
            lengths = params["const_lengths"]
            held = slice(lengths[0], sum(lengths))
            args[held] = map(self.graph.freeze, args[held])
        if op == "pow":
            return self._pow(*args)
        if op == "cond":
            return self._cond(params["branches"], args[0], args[1:])
        on_tangents = all(arg.vanishes for arg in args if arg.is_series)
        if on_tangents and op != "add_any" and not _is_known(op, params):
            return self._linear(eqn, args) if eqn.primitive in ad.primitive_transposes else None
        return None

    def _linear(self, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node]:
        """A primitive that a JVP rule applies to tangents, and that JAX can transpose."""
        places = sorted(range(len(args)), key=lambda i: args[i].is_series)

        def function(*values: Any, **_: Any) -> Any:
            operands = [values[places.index(i)] for i in range(len(values))]
            return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))

        params = {"fixed": sum(not arg.is_series for arg in args), "function": function}
        operands, multiple = [args[i] for i in places], eqn.primitive.multiple_results
        return self.graph.results(
            self.graph.apply("linear", operands, params, _types(eqn), function, multiple)
        )

    def _pow(self, base: Node, exponent: Node) -> list[Node]:
        graph = self.graph
        shape = np.broadcast_shapes(base.shape, exponent.shape)
        base = graph.broadcast(base, shape)
        exponent = graph.broadcast(graph.cast(exponent, base.dtype), shape)
        if exponent.is_series:
            return self.inline(rules.varying_power, base, exponent)
        n: Any = exponent.value if exponent.scalar is None else np.asarray(exponent.scalar)
        if n is not None and np.all((n == np.round(n.real)) & (np.abs(n) < 2**16)):
            return self.inline(lambda x: rules.integer_power(x, n.real), base)
        if exponent.scalar is None and base.dtype.kind == "f":
            return self.inline(rules.unknown_power, base, exponent)
        return [graph.map("power", base, exponent)]

    def _cond(self, branches: Sequence[Any], index: Node, args: Sequence[Node]) -> list[Node]:
        graph = self.graph
        if index.scalar is not None:
            return self.run(branches[min(max(index.scalar, 0), len(branches) - 1)], args)
        results = []
        for number, branch in enumerate(branches):
            taken = graph.map("eq", index, graph.like(index, number))
            # Every branch is expanded. The gate keeps the NaNs of one not taken out of gradients.
            gated = [
                graph.where(taken, arg, graph.map("stop_gradient", arg))
                if is_inexact(arg.dtype) and arg.value is None
                else arg
                for arg in args
            ]
            results.append(self.run(branch, gated))
        return [graph.map("select_n", index, *cases) for cases in zip(*results, strict=True)]

    def _custom_jvp(self, eqn: JaxprEqn, args: list[Node]) -> list[Node]:
        body = eqn.params["call_jaxpr"]
        name = origin(body).partition(" at ")[0]
        if (mended := rules.MENDED.get((name, len(args)))) and from_library(body):
            if args[-1].is_series:
                return self.inline(mended, *args)
        checks = any(map(is_error_check, body.jaxpr.eqns))
        if checks or all(arg.value is not None for arg in args) or any(a.vanishes for a in args):
            return self.run(body, args)
        # A rule calls its own function, traced anew each time. Its digest shows it is the same.
        consts = tuple(map(self.constant, body.consts))
        results = self._apply(eqn, args, identity=(origin(body), digest(body), consts))
        iterates = contains(body, lambda inner: inner.primitive.name == "while")
        trusted = from_library(body) and name not in rules.WATCHED_INSIDE
        if trusted or iterates or not any(arg.is_series for arg in args):
            return results
        watched = self._watched(body, args)
        return [
            self.graph.apply("watch", [result, *watched], {}, result.types) if watched else result
            for result in results
        ]

    def _watched(self, body: AnyJaxpr, args: list[Node]) -> list[Node]:
        """A rule may be silent about a jump or a pulse. These nodes of the body show them."""
        inside = reachable(self.run(body, args), lambda n: () if n in args else n.args)
        plain = set(args)
        for node in inside:
            if not node.is_series or (_surely_expands(node) and plain.issuperset(node.args)):
                plain.add(node)
        series = {node for node in plain if node.is_series and not node.multiple} - set(args)
        return [node for node in inside if node in self.switches or node in series]

    def close(self, roots: Sequence[Node]) -> list[Node]:
        """Give every node that `roots` need its rule, and return those nodes in order."""
        graph = self.graph

        def later(node: Node) -> Sequence[Node]:
            switch = self.switches.get(node)
            return (switch.function,) if switch else graph.feedback.get(node, ())

        for depth in range(_MAX_NODES):
            live = reachable(roots, lambda n: () if n.op == "freeze" else n.args, later)
            waiting = [node for node in live if _needs_rule(node) and node not in graph.feedback]
            if not waiting:
                return live
            for node in waiting:
                graph.source = node.source
                if node.op in SOLVES:
                    graph.feedback[node] = self._operator(node)
                elif depth > self.order:  # A derivative this deep reaches no coefficient in use.
                    graph.feedback[node] = tuple(graph.known(0, d, s) for s, d in node.types)
                else:
                    with self._reading(continuous=True):
                        graph.feedback[node] = self._rates(node)
                if len(graph) > _MAX_NODES:
                    raise refusal(node, "Its derivatives keep bringing in new functions.")
        raise AssertionError

    def validity(
        self, roots: Sequence[Node], live: Sequence[Node], carried: Sequence[Carried] = ()
    ) -> Validity:
        """What says how far the series of `roots` can be trusted."""
        functions = [self.switches[node].function for node in live if node in self.switches]
        found = find_validity(self.graph, [*roots, *functions], live, carried)
        for loop in (self.inside[node] for node in live if node in self.inside):
            found = Validity(*(a + b for a, b in zip(found, loop, strict=True)))
        return found

    def _operator(self, node: Node) -> tuple[Node, ...]:
        """The operator of a linear solve, applied to the solution."""
        solution = self.graph.results(node)
        if node.op in rules.OPERATORS:
            product = functools.partial(rules.OPERATORS[node.op], **node.params)
            return tuple(self.inline(product, *node.args[:-1], *solution))
        count = len(node.args) - sum(node.params["const_lengths"])
        consts = node.args[: node.params["const_lengths"][0]]
        return tuple(self.run(node.params["jaxprs"].matvec, [*consts, *solution[:count]]))

    def _rates(self, node: Node) -> tuple[Node, ...]:
        """θ of each result of `node`, from its first-order rule."""
        graph = self.graph
        moving = [i for i, arg in enumerate(node.args) if arg.is_series]
        rates = [graph.map("rate", node.args[i]) for i in moving]
        if node.op in rules.SLOPES and moving == [len(node.args) - 1]:
            (slope,) = self.inline(functools.partial(rules.SLOPES[node.op], self.order), *node.args)
            return (graph.mul(slope, rates[0]),)
        if "callback" in node.op or node.op == "ffi_call":
            raise refusal(node, "Code outside JAX cannot be expanded in a series.")
        if node.op in rules.HIDDEN_SWITCHES or not any(is_inexact(d) for _, d in node.types):
            raise refusal(node, "It has jumps or kinks that cannot be located.")
        if node.op != "custom_jvp_call" and node.function not in ad.primitive_jvps:
            raise refusal(node, "It has no JVP rule to derive one from.")
        if any(node.args[i].vanishes for i in moving):
            raise refusal(node, "A JVP rule applies it to tangents, and it is not known as linear.")

        def tangents(*flat: jax.Array) -> list[jax.Array]:
            def function(*varied: jax.Array) -> Any:
                operands = dict(enumerate(flat[: len(node.args)]))
                return node.bind(*(operands | dict(zip(moving, varied, strict=True))).values())

            primals = [flat[i] for i in moving]
            out = jax.tree.leaves(jax.jvp(function, primals, list(flat[len(node.args) :]))[1])
            return [x if is_inexact(x.dtype) else jnp.zeros(()) for x in out]

        try:
            return tuple(self.inline(tangents, *node.args, *rates))
        except (AssertionError, RuntimeError, TypeError, ValueError) as error:
            raise refusal(node, f"Its JVP rule failed with {error!r}.") from error


def _is_known(op: str, params: Params) -> bool:
    """Whether the recurrence has a form for `op` that needs no derivative of it."""
    return op in _OWN or op in BILINEAR or linear_operands(op, params) is not None


def _surely_expands(node: Node) -> bool:
    smooth = node.op in ELEMENTWISE and node.op not in rules.HIDDEN_SWITCHES
    return _is_known(node.op, node.params) or (smooth and node.function in ad.primitive_jvps)


def _needs_rule(node: Node) -> bool:
    return node.is_series and (node.op in SOLVES or not _is_known(node.op, node.params))
