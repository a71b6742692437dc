"""A `while_loop` whose length is known only at run time.

No table of histories can be sized for it. So each order runs the loop again, and each pass works
out all the orders so far. That costs O(p³) but no memory, and sets no limit on the passes.

An iteration to convergence would have the wrong series if it took too few passes, and none at all
where it starts at its answer. Where it has converged, it is expanded as the fixed point that it
found, which takes O(p²) and one pass. That is checked at every step, for each number that the field
takes from the loop and beside that number's own size. A count of passes has no fixed point.
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import PyTree

from ..._jaxpr.checks import contains, may_hang_or_raise
from ..._jaxpr.indexing import Params
from ..._jaxpr.interpreter import merge, while_operands
from ..._jaxpr.meshes import put_row
from ..._jaxpr.precision import epsilon
from ..._jaxpr.primitives import COMPARISONS
from ..lowering.histories import Histories
from ..lowering.recurrences import Lowering
from ..nodes import Graph, Level, Node, is_inexact, struct
from ..program import Order
from ..reading.rules import JUMPING, freeze
from ..reading.trace import Tracer
from .bodies import WATCHED, Body, read_body

# The last passes, in which switches are located. A smooth iteration to convergence needs only its
# exit, which several numbers may reach in different passes.
_WINDOW, _EXIT_WINDOW, _EXIT_WINDOW_OF_SEVERAL = 256, 4, 32
_TYPICAL_PASSES = 8  # For the work model alone.
_MAX_REVERSIBLE = 256  # Passes that XLA differentiates in reverse.

_MAX_FIXED_POINT = 32  # Numbers in the carry. Its Jacobian is formed and inverted at every step.
_TOLERANCE_LIKE = 1e-4  # A loop that compares with a larger number is not testing convergence.
_MAX_CONDITION = 1e6  # A loop that sums a series has no isolated fixed point, and fails this.
_NO_MAP = (
    "`taylor_map` expands a `while_loop` only where it converges to a fixed point. Write this one "
    "as a `scan`, or a `fori_loop` with Python integers for bounds."
)


class Use(enum.Enum):
    """What a recurrence is being traced for."""

    PLAIN = enum.auto()
    REVERSIBLE = enum.auto()  # JAX cannot reverse a `while_loop`, so it is given a fixed length.
    SEVERAL_VARIABLES = enum.auto()  # A pass works out series in one variable only.


_use = contextvars.ContextVar("use", default=Use.PLAIN)


@contextlib.contextmanager
def loops_for(use: Use) -> Iterator[None]:
    token = _use.set(use)
    try:
        yield
    finally:
        _use.reset(token)


def _while(going: Callable[[Any], Array], body: Callable[[Any], Any], carry: PyTree) -> Any:
    if _use.get() is not Use.REVERSIBLE:
        return lax.while_loop(going, body, carry)

    def step(carry: PyTree, _: None) -> tuple[Any, None]:
        return lax.cond(going(carry), jax.checkpoint(body), lambda same: same, carry), None

    carry, _ = lax.scan(step, carry, length=_MAX_REVERSIBLE)
    return eqx.error_if(
        carry,
        going(carry),
        f"Taylor coefficients have no derivative through a `while_loop` of over {_MAX_REVERSIBLE} "
        "passes. Write the loop as a `scan`, or differentiate a solve.",
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _While:
    """Its operands are the body's fixed ones, the carry, signs, and whether to skip the loop.

    A pass evaluates the test and the body together, so there is one more than the loop has.
    """

    body: Body
    carried: int
    converges: bool  # Its test looks like one of convergence.
    window: int
    rows: int

    @property
    def cost(self) -> float:
        return self.body.cost * _TYPICAL_PASSES

    def _passes(
        self,
        carry: PyTree,
        one: Callable[..., Any],
        signs: Array,
        first: Array,
        skip: Array,
        idle: Any,
    ) -> Any:
        """`one(carry, signs)` gives a carry, a test, and rows for the window, which is `idle`."""

        def step(state: Any) -> Any:
            count, _, carry, tables = state
            place = jnp.clip(count - first, 0, self.window - 1)
            inside = place == count - first
            new, going, rows = one(carry, jnp.where(inside, jnp.asarray(signs)[place], 0))
            tables = [
                put_row(x, jnp.where(inside, row, x[place]), place)
                for x, row in zip(tables, rows, strict=True)
            ]
            return (
                count + 1,
                going,
                jax.tree.map(lambda a, b: jnp.where(going, a, b), new, carry),
                tables,
            )

        return _while(lambda state: state[1], step, (jnp.int32(0), ~skip, carry, idle))

    def _idle(self, values: Sequence[float]) -> list[Array]:
        types = self.body.types[-WATCHED:]
        return [jnp.full((self.window, *s), x, d) for (s, d), x in zip(types, values, strict=True)]

    def _start(self, *args: Array) -> list[Array]:
        *operands, signs, skip = args
        fixed, carry = operands[: len(self.body.fixed)], operands[len(self.body.fixed) :]

        def one(carry: list[Array], signs: Array) -> Any:
            outputs = self.body.program.start([*fixed, *carry, signs])[0]
            return (
                list(map(jnp.asarray, outputs[: self.carried])),
                outputs[self.carried],
                outputs[-WATCHED:],
            )

        idle, first = self._idle([1, 0, 0, 0, np.inf, np.inf, np.inf, 0]), jnp.int32(0)
        if any(x.size for x in idle):
            # The window is placed by the plain comparisons, with room for a tie to add a pass.
            count = self._passes(carry, one, jnp.zeros_like(signs), first, skip, idle)[0]
            first = jnp.maximum(count + 1 - self.window, 0)
        _, _, carry, tables = self._passes(carry, one, signs, first, skip, idle)
        return [*carry, *tables, first]

    def _expand(
        self, order: Order, heads: list[Array], tables: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """One pass: its outputs at order 0, and their tables up to `order`."""
        program = self.body.program
        histories = Histories(program.sums, program.rows, self.rows, False, True)
        outputs, kept = program.start(heads)
        outputs = list(map(jnp.asarray, outputs))

        def advance(j: Array, state: Any) -> Any:
            results, past = state
            rows = [
                lax.dynamic_index_in_dim(x, j, keepdims=False, allow_negative_indices=False)
                for x in tables
            ]
            scalars = order._replace(k=j.astype(order.k.dtype))
            tails, new = program.advance(scalars, rows, kept, histories.sums(past, j))
            return [
                put_row(x, tail, j) for x, tail in zip(results, tails, strict=True)
            ], histories.record(past, j, new)

        def step(state: Any, j: Array) -> tuple[Any, None]:
            return lax.cond(j <= order.k, advance, lambda _, same: same, j, state), None

        start = [jnp.zeros((self.rows, *x.shape), x.dtype) for x in outputs], histories.empty()
        return outputs, lax.scan(step, start, jnp.arange(1, self.rows, dtype=np.int32))[0][0]

    def _advance(self, *args: Array) -> list[Array]:
        """The operands are an `Order`, the window's place, the heads, and the series' tables."""
        order, first, count = Order(*args[:3]), args[3], len(self.body.series) + 1
        (*operands, signs, skip), tables = args[4 : 4 + count], list(args[4 + count :])
        fixed, split = (
            operands[: len(self.body.fixed)],
            sum(self.body.series[: len(self.body.fixed)]),
        )
        if _use.get() is Use.SEVERAL_VARIABLES:
            if not self.converges:
                raise ValueError(_NO_MAP)
            tables = eqx.error_if(tables, ~skip, _NO_MAP)
        moving, k = self.body.series[len(fixed) : -1], order.k.astype(np.int32)

        def last(table: Array) -> Array:
            return lax.dynamic_index_in_dim(table, k, keepdims=False, allow_negative_indices=False)

        def one(carry: PyTree, signs: Array) -> Any:
            outputs, new = self._expand(
                order, [*fixed, *carry[0], signs], tables[:split] + carry[1]
            )
            series = [x for x, moves in zip(new, moving, strict=False) if moves]
            return (
                (outputs[: self.carried], series),
                outputs[self.carried],
                list(map(last, new[-WATCHED:])),
            )

        carry = operands[len(fixed) :], tables[split:]
        _, _, (heads, series), rows = self._passes(
            carry, one, signs, first, skip, self._idle([0] * WATCHED)
        )
        return [*merge(list(map(jnp.zeros_like, heads)), moving, list(map(last, series))), *rows]

    def head(self, plain: Graph, node: Node, args: Sequence[Node]) -> Node:
        types = [*node.types, ((), np.dtype(np.int32))]
        return plain.apply("loop", args, {}, types, self._start, True, identity=self)

    def tail(self, lowering: Lowering, node: Node) -> list[Node]:
        plain, first = lowering.plain, lowering.plain.results(lowering.head(node))[-1]
        tables = [
            lowering.table(x, self.rows)
            for x, s in zip(node.args, self.body.series, strict=False)
            if s
        ]
        args = [*lowering.order, first, *map(lowering.head, node.args), *tables]
        return plain.results(
            plain.apply("loop", args, {}, node.types, self._advance, True, identity=self)
        )


def _pass(
    params: Params, tested: Sequence[Array], consts: Sequence[Array], carry: Sequence[Array]
) -> list[Array]:
    """The carry after one pass, and whether that pass is taken."""
    going = jaxpr_as_fun(params["cond_jaxpr"])(*tested, *carry)[0]
    body = functools.partial(jaxpr_as_fun(params["body_jaxpr"]), *consts)
    # The pass after the last is worked out too, unless it could go on for ever.
    risky = contains(params["body_jaxpr"], may_hang_or_raise)
    new = (
        lax.cond(jnp.any(going), body, lambda *same: list(same), *carry) if risky else body(*carry)
    )
    if going.ndim:  # Under `vmap` there is one test for each leading index.
        new = [jnp.where(going.T, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
    return [*new, jnp.any(going)]


def _tests_convergence(eqn: JaxprEqn) -> bool:
    """Whether it compares floats, and neither is known to be too large for a tolerance."""
    operands: Any = eqn.invars
    if eqn.primitive.name not in COMPARISONS or not is_inexact(operands[0].aval.dtype):
        return False
    return all(np.all(np.abs(x.val) < _TOLERANCE_LIKE) for x in operands if isinstance(x, Literal))


def _may_jump(eqn: JaxprEqn) -> bool:
    operands: Any = eqn.invars
    return eqn.primitive.name in {*COMPARISONS, *JUMPING, "rem"} and is_inexact(
        operands[0].aval.dtype
    )


def _resolvent(again: Callable[..., Array], x: Array, rest: Sequence[Array]) -> Array:
    """(I − B′)⁻¹ for one pass x ↦ B(x). It is huge, and not infinite, where that is singular."""
    one = np.eye(x.size, dtype=x.dtype)
    matrix = one - jax.jacfwd(again)(x, *rest)
    regular = jnp.all(jnp.abs(jnp.linalg.inv(lax.stop_gradient(matrix))) < _MAX_CONDITION)
    return jnp.linalg.inv(jnp.where(regular, matrix, one / (2 * _MAX_CONDITION)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(again: Callable[..., Array], x: Array, rest: list[Array]) -> Array:
    """`x`, with the derivatives of every order that a fixed point of `again` has."""
    return x


@_root.defjvp
def _root_jvp(
    again: Callable[..., Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    x, rest = _root(again, *primals), primals[1]
    moved = jax.jvp(functools.partial(again, x), rest, tangents[1])[1]
    return x, _resolvent(again, x, rest) @ moved


def _fixed_point(
    tracer: Tracer, eqn: JaxprEqn, args: Sequence[Node], used: Sequence[bool]
) -> tuple[list[Node], Node]:
    """The loop's results with the series of a fixed point, and whether the `used` ones are that."""
    graph, params = tracer.graph, eqn.params
    _, consts, carry = while_operands(params, args)
    floats = [is_inexact(x.dtype) for x in carry]
    types = [struct(x) for x in carry if is_inexact(x.dtype)]
    dtype = np.result_type(*(x.dtype for x in types))

    def unflatten(x: Array, ended: Sequence[Array]) -> list[Array]:
        parts = jnp.split(x, np.cumsum([t.size for t in types])[:-1])
        return merge(
            ended,
            floats,
            [p.reshape(t.shape).astype(t.dtype) for p, t in zip(parts, types, strict=True)],
        )

    def flatten(xs: Sequence[Array]) -> Array:
        return jnp.concatenate(
            [x.ravel().astype(dtype) for x, f in zip(xs, floats, strict=True) if f]
        )

    def again(x: Array, *rest: Array) -> Array:
        """One more pass, from the loop's constants and results."""
        carry = unflatten(x, rest[len(consts) :])
        return flatten(jaxpr_as_fun(params["body_jaxpr"])(*rest[: len(consts)], *carry))

    def solve(*args: Array) -> list[Array]:
        args = tuple(map(freeze, args))
        ended = eqn.primitive.bind(
            *lax.stop_gradient(args), **eqn.primitive.get_bind_params(params)
        )
        rest, found = [*while_operands(params, args)[1], *ended], flatten(ended)
        held = lax.stop_gradient(rest)
        root = _root(again, found, rest)
        inverse = _resolvent(again, root, rest)
        # One step of Newton's method tells how far the fixed point is, however slow the loop.
        distance = jnp.abs(inverse @ (again(found, *held) - found))
        counts = flatten([jnp.full(x.shape, mark) for x, mark in zip(ended, used, strict=True)]) > 0
        near = jnp.all(~counts | (distance <= jnp.sqrt(epsilon(dtype)) * jnp.abs(found)))
        is_root = near & jnp.all(jnp.abs(inverse) < _MAX_CONDITION)
        return [is_root, jnp.where(is_root, inverse, 0), jnp.where(is_root, root, found), *ended]

    is_root, inverse, value, *ended = tracer.inline(solve, *args)
    series = [x for x in args if x.is_series]
    node = graph.apply("fixed_point", [value, inverse, *series], {}, value.types)
    graph.feedback[node] = tuple(tracer.inline(again, node, *consts, *ended))
    return tracer.inline(lambda x, *ended: unflatten(x, ended), node, *ended), is_root


def read_while(tracer: Tracer, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node]:
    graph, params = tracer.graph, eqn.params
    tested, consts, carry = while_operands(params, args)
    size = sum(x.size for x in carry if is_inexact(x.dtype))
    real = all(x.dtype.kind != "c" for x in carry)
    used = tracer.used_results(eqn)
    converges = (
        real
        and 0 < size <= _MAX_FIXED_POINT
        and all(is_inexact(x.dtype) for x in itertools.compress(carry, used))
        and contains(params["cond_jaxpr"], _tests_convergence)
    )
    roots, is_root = (
        _fixed_point(tracer, eqn, args, used) if converges else ([], graph.known(False))
    )

    def run(inner: Tracer, nodes: list[Node]) -> list[Node]:
        return inner.inline(lambda *xs: _pass(params, *while_operands(params, xs)), *nodes)

    body = read_body(tracer, run, [*tested, *consts], carry, [], _WINDOW, from_first=False)
    window = _WINDOW
    if converges and not contains(params["body_jaxpr"], _may_jump):
        window = _EXIT_WINDOW if size == 1 else _EXIT_WINDOW_OF_SEVERAL
    loop = _While(body, len(carry), converges, window, tracer.order + 1)
    types = [*body.types[: len(carry)], *(((window, *s), d) for s, d in body.types[-WATCHED:])]
    signs = graph.leaf((window, len(body.crossing)), body.dtype, Level.FROZEN)
    skip = (
        is_root
        if tracer.guard is None
        else graph.map("or", is_root, graph.map("not", tracer.guard))
    )
    node = graph.apply(
        "loop", [*body.fixed, *carry, signs, skip], {"loop": loop}, types, multiple=True
    )
    # One pass more or less moves a converged result by no more than its tolerance.
    results = body.watch(tracer, node, signs, slides=not converges)
    if not converges:
        return results
    return [
        graph.where(graph.broadcast(is_root, a.shape), a, b)
        for a, b in zip(roots, results, strict=True)
    ]
