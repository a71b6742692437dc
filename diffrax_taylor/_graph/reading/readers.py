"""The table of how the tracer reads each primitive that is applied to a series.

One with no entry here stands in the graph as it is, if it is linear or bilinear. Any other is
expanded through its JVP, and refused if it has none. A key that ends in `()` is the name of one of
JAX's functions, whose body is read unless its entry gives results.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from ..._jaxpr.checks import is_error_check
from ..._jaxpr.indexing import COMBINES, Params, sources
from ..._jaxpr.interpreter import callee, while_operands
from ..._jaxpr.primitives import ANNOTATIONS, COMPARISONS, UNKNOWN, operation
from ..loops.scans import read_scan
from ..loops.whiles import read_while
from ..nodes import Level, Node, hashable, is_inexact, rearranged
from ..switches import compare
from . import knots, orderings, rules
from .angles import Wrap, unwrapped
from .coupling import as_coupling
from .linear_solves import lineax_solve
from .matrices import banded, distributed, elementwise_product, is_elementwise, with_sparse_matrix
from .trace import Reader, Rule, Tracer

Read = list[Node] | None

_MAX_COUNTED = 2000  # Passes. Counting them takes time, and a longer loop does without.
# How a comparison of |x| follows from the same comparison of x and of −x.
_OF_BOTH_SIGNS = {"lt": "and", "le": "and", "gt": "or", "ge": "or"}


def restated(function: Callable[..., Any], continuous: bool = False) -> Reader:
    """Reads `function(*operands, **params)` in the primitive's place."""

    def read(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
        with tracer.reading(continuous=continuous):
            key = function, *map(hashable, eqn.params.values())
            return tracer.inline(functools.partial(function, **eqn.params), *args, key=key)

    return read


def _function(function: Callable[..., Any]) -> Reader:
    return lambda tracer, _, args: tracer.inline(function, *args)


def _rounding(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    (whole,) = restated(rules.JUMPING[operation(eqn)])(tracer, eqn, args) or []
    tracer.wraps[whole] = Wrap(tracer.graph.like(whole, 0), 1.0)
    return [whole]


def _remainder(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    """`lax.rem`, or `jnp.remainder`."""
    body, (x, modulus) = callee(eqn), args
    results = tracer.body(body, args) if body else tracer.inline(rules.remainder, *args)
    if modulus.value is not None and x.types == results[0].types:
        tracer.wraps[results[0]] = Wrap(x, modulus.value)
    return results


def _periodic(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    return tracer.apply(eqn, [unwrapped(tracer.graph, tracer.wraps, args[0])])


def _search(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    """`jnp.searchsorted` in a long table that is fixed."""
    if len(args) != 2 or args[0].level > Level.CONSTANT or args[0].size < knots.MIN_KNOTS:
        return None
    if args[0].dtype != args[1].dtype or args[0].dtype.kind != "f":
        return None
    plain = jaxpr_as_fun(eqn.params["jaxpr"])
    return tracer.inline(functools.partial(knots.search, plain, args[0].value), *args)


def _absolute(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    (size,) = restated(rules.KINKED["abs"], continuous=True)(tracer, eqn, args) or []
    if args[0].dtype.kind == "f":
        tracer.absolutes[size] = args[0]
    return [size]


def _comparison(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    """|x| < c is read as x < c and −x < c, so that no step ends at the kink where x is zero.

    Models guard a removable singularity in that way.
    """
    graph = tracer.graph
    op = operation(eqn)
    left, bound = args

    def compared(x: Node) -> Node:
        return compare(graph, tracer.switches, op, x, bound, tracer.continuous)

    inside = tracer.absolutes.get(left)
    if inside is None or op not in _OF_BOTH_SIGNS or bound.scalar is None or not bound.scalar > 0:
        return [compared(left)]
    return [graph.map(_OF_BOTH_SIGNS[op], compared(inside), compared(graph.map("neg", inside)))]


def _conversion(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    return (
        None if is_inexact(eqn.params["new_dtype"]) else restated(rules.to_exact)(tracer, eqn, args)
    )


def _scatter_reduction(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    op, shapes = operation(eqn), [arg.shape for arg in args]
    rows = sources(op, eqn.params, shapes, shapes[0], [arg.value for arg in args])
    rule = functools.partial(
        orderings.scatter_reduction, COMBINES[op], eqn.params, rows[0] if rows else None
    )
    with tracer.reading(continuous=True):
        return tracer.inline(rule, *args)


def _lineax_solve(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    return tracer.inline(functools.partial(lineax_solve, eqn.primitive, **eqn.params), *args)


def _product(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    if product := distributed(tracer.graph, eqn, *args):
        return [product]
    if sparse := with_sparse_matrix(eqn, *args):
        return tracer.inline(sparse, args[args[0].value is not None])
    return restated(elementwise_product)(tracer, eqn, args) if is_elementwise(eqn, *args) else None


def _multiplication(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    if len({x.shape for x in args if x.shape}) > 1:
        shape = np.broadcast_shapes(*(x.shape for x in args))
        args = [tracer.graph.broadcast(x, shape) for x in args]
    product = banded(tracer.graph, *args)
    return product and [product]


def _linear_solve(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    """Only the operator varies along the step. Its factorisation is needed at the start."""
    lengths = eqn.params["const_lengths"]
    held = slice(lengths[0], sum(lengths))
    return tracer.apply(
        eqn, [*args[: held.start], *map(tracer.graph.freeze, args[held]), *args[held.stop :]]
    )


def _power(tracer: Tracer, _: JaxprEqn, args: list[Node]) -> Read:
    graph, shape = tracer.graph, np.broadcast_shapes(*(x.shape for x in args))
    base = graph.broadcast(args[0], shape)
    exponent = graph.broadcast(graph.cast(args[1], base.dtype), shape)
    if exponent.is_series:
        return tracer.inline(rules.varying_power, base, exponent)
    n: Any = exponent.value if exponent.scalar is None else np.asarray(exponent.scalar)
    if n is not None and np.all((n == np.round(n.real)) & (np.abs(n) < 2**16)):
        (result,) = tracer.inline(lambda x: rules.integer_power(x, n.real), base)
        tracer.powers[result] = base, np.broadcast_to(n.real.astype(int), shape)
        return [result]
    if exponent.scalar is None and base.dtype.kind == "f":
        return tracer.inline(rules.unknown_power, base, exponent)
    return [graph.map("power", base, exponent)]


def _reduce_prod(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    """Mass action, written as a product of powers, has few factors that are not 1."""
    if args[0] in tracer.powers:
        (base, exponents), axes = tracer.powers[args[0]], tuple(eqn.params["axes"])
        if base.size and exponents.min() >= 0 and 2 * exponents.sum() < base.size:
            source, numbers = rearranged(base)
            product = functools.partial(orderings.monomials, numbers, exponents, axes)
            return tracer.inline(product, source)
    return restated(orderings.JUMPING["reduce_prod"])(tracer, eqn, args)


def _subtraction(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    (result,) = tracer.apply(eqn, args)
    if len(result.shape) == 2 and all(x.is_series for x in args):
        left, right = (tracer.graph.broadcast(x, result.shape) for x in args)
        tracer.differences[result] = left, right
    return [result]


def _reduce_sum(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    if len(args[0].shape) != 2 or len(axes := eqn.params["axes"]) != 1 or not args[0].size:
        return None
    coupling = as_coupling(tracer.graph, tracer.differences, args[0], axes[0])
    return None if coupling is None else tracer.inline(*coupling)


def _cond(tracer: Tracer, eqn: JaxprEqn, operands: list[Node]) -> Read:
    graph, branches, (index, *args) = tracer.graph, eqn.params["branches"], operands
    if is_error_check(eqn):  # One plain call of the field at each step makes the check.
        return tracer.run(branches[0], args)
    if index.scalar is not None:
        return tracer.run(branches[min(max(index.scalar, 0), len(branches) - 1)], args)
    if not any(arg.is_series for arg in args):
        return None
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
        with tracer.only_if(
            taken if tracer.guard is None else graph.map("and", tracer.guard, taken)
        ):
            results.append(tracer.run(branch, gated))
    return [graph.map("select_n", index, *cases) for cases in zip(*results, strict=True)]


def _passes(tracer: Tracer, params: Params, args: Sequence[Node]) -> int | None:
    """The length of a `while_loop`, when known values alone decide it."""
    scratch = tracer.child()
    blanks = [scratch.graph.leaf(x.shape, x.dtype, Level.CONSTANT) for x in args]

    def forget(nodes: Sequence[Node]) -> list[Node]:
        pairs = zip(nodes, blanks[len(blanks) - len(nodes) :], strict=True)
        return [blank if x.value is None else scratch.graph.known(x.value) for x, blank in pairs]

    tested, consts, carry = while_operands(params, forget(args))
    for count in range(_MAX_COUNTED):
        (going,) = scratch.run(params["cond_jaxpr"], [*tested, *carry])
        if not going.scalar:
            return None if going.scalar is None else count
        carry = forget(scratch.run(params["body_jaxpr"], [*consts, *carry]))
    return None


def _while(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    if (count := _passes(tracer, eqn.params, args)) is None:
        return read_while(tracer, eqn, args)

    def as_scan(*flat: Any) -> Any:
        _, consts, carry = while_operands(eqn.params, flat)
        body = jaxpr_as_fun(eqn.params["body_jaxpr"])
        return lax.scan(lambda carry, _: (body(*consts, *carry), None), carry, length=count)[0]

    return tracer.inline(as_scan, *args)


def _composite(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    """A composite primitive of JAX's is read through its body, unless it has its own rule."""
    if type(eqn.params["_prim"]).__name__ in ("CustomJVPTraced", "CustomRoot"):
        return None
    return restated(eqn.primitive.to_lojax)(tracer, eqn, args)


def rewrites(functions: dict[str, Callable[..., Any]], continuous: bool = False) -> dict[str, Rule]:
    return {name: Rule(restated(function, continuous)) for name, function in functions.items()}


def _refused(names: str, reason: str) -> dict[str, Rule]:
    return {
        name if name in _KNOWN else name + UNKNOWN: Rule(refusal=reason) for name in names.split()
    }


_KNOWN = "bitcast_convert_type", "nextafter"

RULES: dict[str, Rule] = {
    **rewrites(rules.SMOOTH | rules.JUMPING | orderings.JUMPING),
    **rewrites(rules.KINKED | orderings.KINKED, continuous=True),
    **{name: Rule(slope=slope) for name, slope in rules.SLOPES.items()},
    **{name: Rule(operator=operator) for name, operator in rules.OPERATORS.items()},
    **dict.fromkeys(COMPARISONS, Rule(_comparison)),
    **dict.fromkeys(ANNOTATIONS, Rule(lambda _, __, args: args, on_constants=True)),
    **dict.fromkeys(["scatter-max", "scatter-min", "scatter-mul"], Rule(_scatter_reduction)),
    **dict.fromkeys(["ceil", "floor", "round"], Rule(_rounding)),
    **dict.fromkeys(["cos", "sin", "tan"], Rule(_periodic)),
    **dict.fromkeys(["rem", "remainder()"], Rule(_remainder)),
    **{f"{name}()": Rule(_function(function)) for name, function in rules.FUNCTIONS.items()},
    "searchsorted()": Rule(_search),
    "abs": Rule(_absolute),
    "call_hi_primitive": Rule(_composite, on_constants=True),
    "cond": Rule(_cond, on_constants=True),
    "convert_element_type": Rule(_conversion),
    "custom_linear_solve": Rule(_linear_solve),
    "dot_general": Rule(_product),
    "linear_solve": Rule(_lineax_solve),
    "mul": Rule(_multiplication),
    "pow": Rule(_power),
    "reduce_prod": Rule(_reduce_prod),
    "reduce_sum": Rule(_reduce_sum),
    "sub": Rule(_subtraction),
    "scan": Rule(lambda tracer, eqn, args: read_scan(tracer, eqn.params, args)),
    "while": Rule(_while),
    **_refused(
        """approx_top_k bitcast_convert_type nextafter reduce reduce_precision reduce_window
        reduce_window_max reduce_window_min select_and_gather_add select_and_scatter_add""",
        "It has jumps or kinks that cannot be located.",
    ),
    **_refused(
        "ffi_call io_callback pure_callback", "Code outside JAX cannot be expanded in a series."
    ),
}
