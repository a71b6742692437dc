"""Reads a jaxpr into a series graph."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jax.interpreters import ad

from ..._jaxpr.checks import contains, is_error_check, is_print, may_hang_or_raise
from ..._jaxpr.closures import digest
from ..._jaxpr.dependence import required
from ..._jaxpr.indexing import Params
from ..._jaxpr.interpreter import AnyJaxpr, Interpreter, is_read_through, opened
from ..._jaxpr.origin import from_library, origin
from ..._jaxpr.primitives import (
    BILINEAR,
    ELEMENTWISE,
    SOLVES,
    UNKNOWN,
    linear_operands,
    operation,
    strange_parameters,
)
from ..._jaxpr.reverse_rules import has_reverse_rule, with_forward_rule
from ..nodes import Graph, Level, Node, Type, is_inexact, reachable, struct
from ..optimising.pairs import PairGraph
from ..powers import Carried
from ..refusal import UnsupportedPrimitiveError, refusal
from ..switches import Switch
from ..validity.limits import Validity, find_validity
from . import rules
from .angles import Wrap

_OWN = frozenset("anchor div fixed_point freeze input loop pick power rate watch".split())
_HIDDEN_JUMPS = "It has jumps or kinks that cannot be located."
_MAX_NODES = 500_000  # Only rules that never close get here, after some seconds.


Reader = Callable[["Tracer", JaxprEqn, list[Node]], list[Node] | None]


class Rule(NamedTuple):
    """An entry of `readers.RULES`."""

    read: Reader | None = None  # Gives the results, or None to have the equation stand as a node.
    on_constants: bool = False  # It is read so even if no operand is a series.
    slope: Callable[..., Any] | None = None  # In its last operand, to be used in its JVP's place.
    operator: Callable[..., Any] | None = None  # The product that it inverts.
    refusal: str | None = None


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """An equation in a branch of a `cond`. Its last operand says whether the branch is taken."""

    eqn: JaxprEqn

    def unguarded(self, *args: Any) -> Any:
        primitive = self.eqn.primitive
        return primitive.bind(*args, **primitive.get_bind_params(self.eqn.params))

    def __call__(self, *args: Any, **_: object) -> Any:
        zeros = [jnp.zeros(*x) for x in _types(self.eqn)]
        idle = zeros if self.eqn.primitive.multiple_results else zeros[0]
        return lax.cond(
            args[-1],
            lambda: jax.tree.unflatten(
                jax.tree.structure(idle), jax.tree.leaves(self.unguarded(*args[:-1]))
            ),
            lambda: idle,
        )


def _types(eqn: Any) -> list[Type]:
    return [(var.aval.shape, var.aval.dtype) for var in eqn.outvars]


@dataclasses.dataclass
class Tracer(Interpreter[Node]):
    """Builds the series graph of JAX functions, good for coefficients up to `order`."""

    order: int
    rules: Mapping[str, Rule]
    double_double: bool = False  # The field is to be computed in double-double.
    graph: Graph = dataclasses.field(default_factory=PairGraph)
    # Run-time values that the traced functions closed over.
    captured: dict[Node, Any] = dataclasses.field(default_factory=dict)
    switches: dict[Node, Switch] = dataclasses.field(default_factory=dict)  # By tie sign.
    # What each loop that was kept asks to have watched.
    inside: dict[Node, Validity] = dataclasses.field(default_factory=dict)
    wraps: dict[Node, Wrap] = dataclasses.field(default_factory=dict)
    absolutes: dict[Node, Node] = dataclasses.field(default_factory=dict)  # From |x| to x.
    # The base and the known whole exponents of each such power.
    powers: dict[Node, tuple[Node, np.ndarray]] = dataclasses.field(default_factory=dict)
    # The two operands of each difference of matrices.
    differences: dict[Node, tuple[Node, Node]] = dataclasses.field(default_factory=dict)
    stiff: bool = False  # Its solve may take implicit steps.
    in_library: bool = False  # The code being read is not the user's, so their line stands.
    continuous: bool = False  # The comparisons being read make no jump in the field.
    guard: Node | None = None  # In a branch of a `cond`, whether that branch is taken.
    _traced: dict[Hashable, AnyJaxpr] = dataclasses.field(default_factory=dict)
    # The jaxprs that are being read, each with the equation that calls it if that is all it does.
    _stack: list[tuple[AnyJaxpr, JaxprEqn | None]] = dataclasses.field(default_factory=list)

    def run(
        self, closed: AnyJaxpr, args: Sequence[Node], call: JaxprEqn | None = None
    ) -> list[Node]:
        self._stack.append((closed, call))
        try:
            return super().run(closed, args)
        finally:
            self._stack.pop()

    def used_results(self, eqn: JaxprEqn, depth: int = 1) -> Sequence[bool]:
        """Marks those results of the equation being read that the field may depend on."""
        jaxpr, call = self._stack[-depth]
        outputs = (
            self.used_results(call, depth + 1) if call else [True] * len(opened(jaxpr).outvars)
        )
        return required(jaxpr, outputs, among=eqn.outvars)

    def child(self) -> Self:
        """A tracer for a loop body."""
        child = type(self)(
            self.order,
            self.rules,
            self.double_double,
            stiff=self.stiff,
            in_library=self.in_library,
            continuous=self.continuous,
        )
        child.graph.source, child.graph.exact = self.graph.source, self.double_double
        return child

    def constant(self, value: Any, aval: Any = None) -> Node:
        aval = aval or jax.typeof(value)
        if isinstance(aval.dtype, np.dtype) and not isinstance(value, jax.core.Tracer):
            return self.graph.known(np.asarray(value), aval.dtype, aval.shape)
        node = self.graph.leaf(aval.shape, aval.dtype, Level.CONSTANT)
        self.captured[node] = value
        return node

    @contextlib.contextmanager
    def reading(self, in_library: bool = False, continuous: bool = False) -> Iterator[None]:
        before = self.in_library, self.continuous
        self.in_library, self.continuous = before[0] or in_library, before[1] or continuous
        try:
            yield
        finally:
            self.in_library, self.continuous = before

    @contextlib.contextmanager
    def only_if(self, guard: Node | None) -> Iterator[None]:
        """What is read inside this must neither hang nor raise unless the `guard` holds."""
        before, self.guard = self.guard, guard
        try:
            yield
        finally:
            self.guard = before

    def inline(self, function: Callable[..., Any], *args: Node, key: Hashable = None) -> list[Node]:
        """The flattened results of one of the library's own functions.

        Functions with the same `key` are the same, and are traced once for each type of operand.
        """
        key = key or function, *(x.types for x in args)
        if key not in self._traced:
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                self._traced[key] = jax.make_jaxpr(function)(*map(struct, args))
        with self.reading(in_library=True):
            return self.run(self._traced[key], args)

    def equation(self, eqn: JaxprEqn, args: list[Node], last: Sequence[bool]) -> Sequence[Node]:
        graph = self.graph
        caller, exact = graph.source, graph.exact
        if not self.in_library:
            graph.source = eqn.source_info.traceback, caller
            # The user's own constants are what float64 makes of them.
            graph.exact = self.double_double and any(x.level > Level.CONSTANT for x in args)
        results = super().equation(eqn, args, last)
        graph.source, graph.exact = caller, exact
        return results

    def call(self, eqn: JaxprEqn, body: AnyJaxpr, args: list[Node]) -> list[Node]:
        if eqn.primitive.name == "custom_jvp_call":
            return self._custom_jvp(eqn, args)
        if has_reverse_rule(eqn) and not any(arg.is_series for arg in args):
            return self.inline(functools.partial(with_forward_rule, eqn), *args)
        rule = self.rules.get(f"{eqn.params.get('name')}()", Rule())
        if rule.read and from_library(body) and any(arg.is_series for arg in args):
            if (results := rule.read(self, eqn, args)) is not None:
                return results
        return self.body(body, args, eqn)

    def body(self, body: AnyJaxpr, args: list[Node], call: JaxprEqn | None = None) -> list[Node]:
        with self.reading(in_library=from_library(body)):
            return self.run(body, args, call)

    def primitive(self, eqn: JaxprEqn, args: list[Node]) -> list[Node]:
        op, moves = operation(eqn), any(arg.is_series for arg in args)
        if any(not isinstance(x.aval, jax.core.ShapedArray) for x in (*eqn.invars, *eqn.outvars)):
            raise self._refusal(eqn, "It acts on a mutable reference. Use `x.at[...].set(...)`.")
        if is_print(eqn) and not eqn.outvars:  # One plain call of the field at each step prints.
            return []
        if moves and (registered := rules.REGISTERED.get(eqn.primitive)):
            return self.inline(functools.partial(registered, **eqn.params), *args)
        if moves and (strange := strange_parameters(eqn)):
            raise self._refusal(
                eqn, f"Its parameter `{strange[0]}` has a value that is not understood."
            )
        rule = self.rules.get(op, Rule())
        if (
            rule.read
            and (moves or rule.on_constants)
            and (results := rule.read(self, eqn, args)) is not None
        ):
            return results
        on_tangents = moves and all(arg.vanishes for arg in args if arg.is_series)
        if (
            on_tangents
            and not _is_known(op, eqn.params)
            and eqn.primitive in ad.primitive_transposes
        ):
            return self._linear(eqn, args)
        return self.apply(eqn, args)

    def _refusal(self, eqn: JaxprEqn, reason: str) -> UnsupportedPrimitiveError:
        return refusal(eqn.primitive.name, self.graph.source, reason)

    def apply(self, eqn: JaxprEqn, args: Sequence[Node], identity: Any = None) -> list[Node]:
        """The results of a node that stands for the equation."""
        function, guard = eqn.primitive, self.guard
        if not eqn.outvars:
            return []
        if guard is not None and may_hang_or_raise(eqn) and operation(eqn) not in SOLVES:
            function, args = _Guarded(eqn), [*args, guard]
        multiple = eqn.primitive.multiple_results
        node = self.graph.apply(
            operation(eqn), args, eqn.params, _types(eqn), function, multiple, identity
        )
        return self.graph.results(node)

    def _linear(self, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node]:
        """A primitive that a JVP rule applies to tangents, and that JAX can transpose."""
        places = sorted(range(len(args)), key=lambda i: args[i].is_series)

        def function(*values: Any, **_: object) -> Any:
            operands = [values[places.index(i)] for i in range(len(values))]
            return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))

        params = {"fixed": sum(not arg.is_series for arg in args), "function": function}
        operands, multiple = [args[i] for i in places], eqn.primitive.multiple_results
        return self.graph.results(
            self.graph.apply("linear", operands, params, _types(eqn), function, multiple)
        )

    def _custom_jvp(self, eqn: JaxprEqn, args: list[Node]) -> list[Node]:
        body = eqn.params["call_jaxpr"]
        name = origin(body).partition(" at ")[0]
        if (mended := rules.MENDED.get((name, len(args)))) and from_library(body):
            if args[-1].is_series:
                return self.inline(mended, *args)
        plain = any(map(is_error_check, body.jaxpr.eqns))
        plain |= any(map(is_read_through, body.jaxpr.eqns)) and any(a.is_series for a in args)
        if plain or all(arg.value is not None for arg in args) or any(a.vanishes for a in args):
            return self.run(body, args)
        # A rule calls its own function, traced anew each time. Its digest shows it is the same.
        consts = tuple(map(self.constant, body.consts))
        results = self.apply(eqn, args, identity=(origin(body), digest(body), consts))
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
                    with self.reading(continuous=True):
                        graph.feedback[node] = self._rates(node)
                if len(graph) > _MAX_NODES:
                    raise refusal(
                        node.op, node.source, "Its derivatives keep bringing in new functions."
                    )
        raise AssertionError

    def validity(
        self, roots: Sequence[Node], live: Sequence[Node], carried: Sequence[Carried] = ()
    ) -> Validity:
        """What says how far the series of `roots` can be trusted."""
        functions = [self.switches[node].function for node in live if node in self.switches]
        found = find_validity(self.graph, [*roots, *functions], live, carried, self.stiff)
        for loop in (self.inside[node] for node in live if node in self.inside):
            found = Validity(*(a + b for a, b in zip(found, loop, strict=True)))
        return found

    def _operator(self, node: Node) -> tuple[Node, ...]:
        """The operator of a linear solve, applied to the solution."""
        solution = self.graph.results(node)
        if operator := self.rules[node.op].operator:
            product = functools.partial(operator, **node.params)
            return tuple(self.inline(product, *node.args[:-1], *solution))
        count = len(node.args) - sum(node.params["const_lengths"])
        consts = node.args[: node.params["const_lengths"][0]]
        return tuple(self.run(node.params["jaxprs"].matvec, [*consts, *solution[:count]]))

    def _rates(self, node: Node) -> tuple[Node, ...]:
        """θ of each result of `node`, from its first-order rule."""
        graph = self.graph
        moving = [i for i, arg in enumerate(node.args) if arg.is_series]
        rates = [graph.map("rate", node.args[i]) for i in moving]
        rule, function = self.rules.get(node.op, Rule()), node.function
        if rule.slope and moving == [len(node.args) - 1]:
            (slope,) = self.inline(functools.partial(rule.slope, self.order), *node.args, key=rule)
            return (graph.mul(slope, rates[0]),)
        if rule.refusal or not any(is_inexact(d) for _, d in node.types):
            raise refusal(node.op, node.source, rule.refusal or _HIDDEN_JUMPS)
        bind, guard = node.bind, None
        if isinstance(function, _Guarded):
            unguarded, guard, function = function.unguarded, node.args[-1], function.eqn.primitive

            def bind(*args: Any) -> Any:
                return unguarded(*args[:-1])

        custom = getattr(function, "name", "") in ("custom_jvp_call", "call_hi_primitive")
        if not custom and function not in ad.primitive_jvps:
            raise refusal(node.op, node.source, "It has no JVP rule to derive one from.")
        if any(node.args[i].vanishes for i in moving):
            raise refusal(
                node.op,
                node.source,
                "A JVP rule applies it to tangents, and it is not known as linear.",
            )

        def tangents(*flat: jax.Array) -> list[jax.Array]:
            def function(*varied: jax.Array) -> Any:
                operands = dict(enumerate(flat[: len(node.args)]))
                return bind(*(operands | dict(zip(moving, varied, strict=True))).values())

            primals = [flat[i] for i in moving]
            out = jax.tree.leaves(jax.jvp(function, primals, list(flat[len(node.args) :]))[1])
            return [x if is_inexact(x.dtype) else jnp.zeros(()) for x in out]

        try:
            with self.only_if(guard):
                key = (node.op, node.function, *moving) if node.op in ELEMENTWISE else None
                found = tuple(self.inline(tangents, *node.args, *rates, key=key))
        except (AssertionError, RuntimeError, TypeError, ValueError) as error:
            raise refusal(node.op, node.source, f"Its JVP rule failed with {error!r}.") from error
        if not custom and node.op.endswith(UNKNOWN) and all(rate.is_zero for rate in found):
            raise refusal(node.op, node.source, _HIDDEN_JUMPS)
        return found


def _is_known(op: str, params: Params) -> bool:
    """Whether the recurrence has a form for `op` that needs no derivative of it."""
    return op in _OWN or op in BILINEAR or linear_operands(op, params) is not None


def _surely_expands(node: Node) -> bool:
    smooth = node.op in ELEMENTWISE
    return _is_known(node.op, node.params) or (smooth and node.function in ad.primitive_jvps)


def _needs_rule(node: Node) -> bool:
    return node.is_series and (node.op in SOLVES or not _is_known(node.op, node.params))
