"""Reads a jaxpr into a series graph."""

import contextlib
import dataclasses
import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import ad

from . import loops, rules
from .indexing import COMBINES, Params, sources
from .kinds import BILINEAR, CALLS, COMPARISONS, SOLVES, linear_operands
from .nodes import Graph, Level, Node, Type, is_inexact, reachable, struct
from .switches import Switch, compare

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LIBRARIES = (os.path.dirname(jax.__file__) + os.sep, _PACKAGE + os.sep)
_NOT_THE_USERS = re.compile(
    r"-packages.(diffrax|equinox|jaxtyping|lineax|optimistix)\b|\b(contextlib|functools)\.py$"
)

_OWN = frozenset({"anchor", "div", "freeze", "input", "loop", "pick", "power", "rate", "watch"})
_MAX_NODES = 500_000


class UnsupportedPrimitiveError(NotImplementedError):
    """The vector field applies, to t or y, an operation that has no Taylor series rule."""


def _origin(jaxpr: Any) -> str:
    """'name at file:line' of the function that `jaxpr` was traced from."""
    return getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""


def _from_library(jaxpr: Any) -> bool:
    return _origin(jaxpr).partition(" at ")[2].startswith(_LIBRARIES)


def _is_error_check(eqn: JaxprEqn) -> bool:
    """Whether `eqn` is the core of `equinox.error_if`, which passes its operands through."""
    return eqn.primitive.name == "cond" and any(
        "_error.<locals>.raises" in str(inner.params.get("callback"))
        for branch in eqn.params["branches"]
        for inner in branch.jaxpr.eqns
    )


def _is_ruled(composite: Any) -> bool:
    """Whether one of JAX's composite primitives is expanded through its rule, not its body."""
    return type(composite).__name__ in ("CustomJVPTraced", "CustomRoot")


def _types(eqn: Any) -> list[Type]:
    return [(var.aval.shape, var.aval.dtype) for var in eqn.outvars]


def has_checks(jaxpr: Any) -> bool:
    """Whether `jaxpr` prints or raises: side effects that the series graph leaves out."""
    return any(
        eqn.primitive.name.startswith("debug_")
        or _is_error_check(eqn)
        or any(map(has_checks, jaxprs_in_params(eqn.params)))
        for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


@dataclasses.dataclass
class Tracer:
    """Builds the series graph of JAX functions, good for coefficients up to `order`."""

    order: int
    graph: Graph = dataclasses.field(default_factory=Graph)
    # Run-time values that the traced functions closed over.
    captured: dict[Node, Any] = dataclasses.field(default_factory=dict)
    switches: dict[Node, Switch] = dataclasses.field(default_factory=dict)  # By hint.
    _pinned: bool = False

    def child(self) -> "Tracer":
        """A tracer for a loop body."""
        child = Tracer(self.order, _pinned=self._pinned)
        child.graph.source = self.graph.source
        return child

    def constant(self, value: Any) -> Node:
        aval = jax.typeof(value)
        if isinstance(aval.dtype, np.dtype) and not isinstance(value, jax.core.Tracer):
            return self.graph.known(np.asarray(value), aval.dtype)
        node = self.graph.leaf(aval.shape, aval.dtype, Level.CONSTANT)
        self.captured[node] = value
        return node

    @contextlib.contextmanager
    def _inside_library(self, inside: bool = True) -> Iterator[None]:
        """Keep blaming the user's line while reading code that is not theirs."""
        before, self._pinned = self._pinned, self._pinned or inside
        try:
            yield
        finally:
            self._pinned = before

    def call(self, function: Callable[..., Any], *args: Node) -> list[Node]:
        """The flattened results of one of the library's own functions."""
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            jaxpr = jax.make_jaxpr(function)(*map(struct, args))
        with self._inside_library():
            return self.inline(jaxpr, args)

    def inline(self, closed: Any, args: Sequence[Node]) -> list[Node]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = map(self.constant, getattr(closed, "consts", ()))
        nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(atom: Any) -> Node:
            aval = atom.aval
            if isinstance(atom, Literal):
                return self.graph.known(atom.val, aval.dtype, aval.shape)
            return nodes[atom]

        caller = self.graph.source
        for eqn in jaxpr.eqns:
            if not self._pinned:
                self.graph.source = eqn.source_info.traceback, caller
            if eqn.outvars:
                results = self._equation(eqn, [read(atom) for atom in eqn.invars])
                nodes.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, args: list[Node]) -> list[Node]:
        op, params = eqn.primitive.name, eqn.params
        varies = any(arg.is_series for arg in args)
        if op in CALLS:
            body = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
            if varies and params.get("name") in rules.FUNCTIONS and _from_library(body):
                return self.call(rules.FUNCTIONS[params["name"]], *args)
            with self._inside_library(_from_library(body)):
                return self.inline(body, args)
        if op == "call_hi_primitive" and not _is_ruled(params["_prim"]):
            return self.call(functools.partial(eqn.primitive.to_lojax, **params), *args)
        if op == "custom_jvp_call":
            return self._custom_jvp(eqn, args)
        if _is_error_check(eqn):
            return self.inline(params["branches"][0], args[1:])
        if varies and (results := self._rewrite(eqn, args)) is not None:
            return results
        return self._apply(eqn, args)

    def _apply(self, eqn: JaxprEqn, args: Sequence[Node], identity: Any = None) -> list[Node]:
        primitive = eqn.primitive
        op = "add" if primitive.name == "add_any" else primitive.name
        node = self.graph.apply(
            op, args, eqn.params, _types(eqn), primitive, primitive.multiple_results, identity
        )
        return self.graph.results(node)

    def _rewrite(self, eqn: JaxprEqn, args: list[Node]) -> list[Node] | None:
        op, params = eqn.primitive.name, eqn.params
        if rule := rules.REGISTERED.get(eqn.primitive) or rules.REWRITES.get(op):
            return self.call(functools.partial(rule, **params), *args)
        if op in COMPARISONS:
            return [compare(self.graph, self.switches, op, *args)]
        if op == "convert_element_type" and not is_inexact(params["new_dtype"]):
            return self.call(functools.partial(rules.to_exact, **params), *args)
        if op in ("scatter-max", "scatter-min", "scatter-mul"):
            shapes, known = [arg.shape for arg in args], [arg.value for arg in args]
            if rows := sources(op, params, shapes, shapes[0], known):
                rule = functools.partial(rules.scatter_reduction, COMBINES[op], rows[0])
                return self.call(rule, *args)
        if op == "custom_linear_solve":
            # Only the operator varies along the step. Its factorisation is needed at the start.
            lengths = params["const_lengths"]
            held = slice(lengths[0], sum(lengths))
            args[held] = map(self.graph.freeze, args[held])
        if op == "pow":
            return self._pow(*args)
        if op == "cond":
            return self._cond(params["branches"], args[0], args[1:])
        if op == "scan":
            return loops.scan(self, params, args)
        if op == "while":
            return loops.while_loop(self, params, args)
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
            return self.call(rules.varying_power, base, exponent)
        n: Any = exponent.value if exponent.scalar is None else np.asarray(exponent.scalar)
        if n is not None and np.all((n == np.round(n.real)) & (np.abs(n) < 2**16)):
            return self.call(lambda x: rules.integer_power(x, n.real), base)
        if exponent.scalar is None and base.dtype.kind == "f":
            return self.call(rules.unknown_power, base, exponent)
        return [graph.map("power", base, exponent)]

    def _cond(self, branches: Sequence[Any], index: Node, args: Sequence[Node]) -> list[Node]:
        graph = self.graph
        if index.scalar is not None:
            return self.inline(branches[min(max(index.scalar, 0), len(branches) - 1)], args)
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
            results.append(self.inline(branch, gated))
        return [graph.map("select_n", index, *cases) for cases in zip(*results, strict=True)]

    def _custom_jvp(self, eqn: JaxprEqn, args: list[Node]) -> list[Node]:
        body = eqn.params["call_jaxpr"]
        name = _origin(body).partition(" at ")[0]
        if (mended := rules.MENDED.get((name, len(args)))) and _from_library(body):
            if args[-1].is_series:
                return self.call(mended, *args)
        checks = any(map(_is_error_check, body.jaxpr.eqns))
        if checks or all(arg.value is not None for arg in args) or any(a.vanishes for a in args):
            return self.inline(body, args)
        # A rule calls its own function, traced anew each time. The text tells that it is the same.
        consts = tuple(self.constant(const) for const in body.consts)
        results = self._apply(eqn, args, identity=(_origin(body), str(body), consts))
        if _from_library(body) or not any(arg.is_series for arg in args):
            return results
        # A user's rule may be silent about a jump in their function, so watch the body's too.
        inside = reachable(self.inline(body, args), lambda n: () if n in args else n.args)
        hints = [node for node in inside if node in self.switches]
        return [
            self.graph.apply("watch", [result, *hints], {}, result.types) if hints else result
            for result in results
        ]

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
                    graph.feedback[node] = self._rates(node)
                if len(graph) > _MAX_NODES:
                    raise _refusal(node, "Its derivatives keep bringing in new functions.")
        raise AssertionError

    def _operator(self, node: Node) -> tuple[Node, ...]:
        """The operator of a linear solve, applied to the solution."""
        solution = self.graph.results(node)
        if node.op in rules.OPERATORS:
            product = functools.partial(rules.OPERATORS[node.op], **node.params)
            return tuple(self.call(product, *node.args[:-1], *solution))
        count = len(node.args) - sum(node.params["const_lengths"])
        consts = node.args[: node.params["const_lengths"][0]]
        return tuple(self.inline(node.params["jaxprs"].matvec, [*consts, *solution[:count]]))

    def _rates(self, node: Node) -> tuple[Node, ...]:
        """θ of each result of `node`, from its first-order rule."""
        graph = self.graph
        moving = [i for i, arg in enumerate(node.args) if arg.is_series]
        rates = [graph.map("rate", node.args[i]) for i in moving]
        if node.op in rules.SLOPES and moving == [len(node.args) - 1]:
            (slope,) = self.call(functools.partial(rules.SLOPES[node.op], self.order), *node.args)
            return (graph.mul(slope, rates[0]),)
        if "callback" in node.op or node.op == "ffi_call":
            raise _refusal(node, "Code outside JAX cannot be expanded in a series.")
        if node.op in rules.HIDDEN_SWITCHES or not any(is_inexact(d) for _, d in node.types):
            raise _refusal(node, "It has jumps or kinks that cannot be located.")
        if node.op != "custom_jvp_call" and node.function not in ad.primitive_jvps:
            raise _refusal(node, "It has no JVP rule to derive one from.")
        if any(node.args[i].vanishes for i in moving):
            raise _refusal(
                node, "A JVP rule applies it to tangents, and it is not known as linear."
            )

        def tangents(*flat: jax.Array) -> list[jax.Array]:
            def function(*varied: jax.Array) -> Any:
                operands = dict(enumerate(flat[: len(node.args)]))
                return node.bind(*(operands | dict(zip(moving, varied, strict=True))).values())

            primals = [flat[i] for i in moving]
            out = jax.tree.leaves(jax.jvp(function, primals, list(flat[len(node.args) :]))[1])
            return [x if is_inexact(x.dtype) else jnp.zeros(()) for x in out]

        try:
            return tuple(self.call(tangents, *node.args, *rates))
        except (AssertionError, RuntimeError, TypeError, ValueError) as error:
            raise _refusal(node, f"Its JVP rule failed with {error!r}.") from error


def _is_known(op: str, params: Params) -> bool:
    """Whether the recurrence has a form for `op` that needs no derivative of it."""
    return op in _OWN or op in BILINEAR or linear_operands(op, params) is not None


def _needs_rule(node: Node) -> bool:
    return node.is_series and (node.op in SOLVES or not _is_known(node.op, node.params))


def _users_line(source: Any) -> str:
    """`source` is a traceback, and the source of the call that it lies in."""
    traceback, caller = source
    for frame in traceback.frames if traceback else ():
        if not (frame.file_name.startswith(_LIBRARIES) or _NOT_THE_USERS.search(frame.file_name)):
            return f"{frame.file_name}:{frame.line_num} ({frame.function_name})"
    return _users_line(caller) if caller else "an unknown line"


def _refusal(node: Node, reason: str) -> UnsupportedPrimitiveError:
    where = _users_line(node.source or (None, None))
    return UnsupportedPrimitiveError(
        f"The vector field applies `{node.op}` to a value that depends on t or y, at {where}, "
        f"and there is no Taylor series rule for it. {reason} Write it with other JAX operations, "
        "wrap it in a `jax.custom_jvp`, or call `diffrax_taylor.register_rule`."
    )
