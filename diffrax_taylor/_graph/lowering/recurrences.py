"""Lowers a series graph to its recurrence: two plain programs and a list of inner sums.

At order k ≥ 1, coefficient k of a product is a₀bₖ + aₖb₀ + Σ aⱼbₖ₋ⱼ over j = 1…k−1. The sum
needs earlier orders only, and the rest is linear in the order-k inputs. Every nonlinear node
splits in this way. So a backend runs `start` once, then at each order forms all the sums and
runs `advance`. Here a node's *head* is its coefficient 0 and its *tail* is its coefficient k.
"""

import collections
import functools
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from ..._jaxpr.primitives import BILINEAR, SOLVES, linear_operands
from ..nodes import Graph, Level, Node, reachable
from ..optimising import algebra
from ..optimising.assembly import Lowered
from ..program import Order, Program
from ..reading.matrices import scalar_of

# A node that grows as this power of the state, or faster, can overflow in ordinary use.
_EXPLOSIVE = 16
HUGE = 1e12  # Past this, such a node's coefficients may overflow before it does.


class Lowering:
    """In the plain graph, heads are CONSTANT, functions of k are FROZEN and tails are SERIES."""

    def __init__(self, graph: Graph, inputs: Sequence[Node], dtype: DTypeLike) -> None:
        self.graph, self.plain = graph, Graph(graph.exact)
        self.order = Order(*(self.plain.leaf((), dtype, Level.FROZEN) for _ in Order._fields))
        self.heads = {n: self.plain.leaf(n.shape, n.dtype, Level.CONSTANT) for n in inputs}
        self.tails: MutableMapping[Node, Any] = {
            n: self.plain.leaf(n.shape, n.dtype, Level.SERIES) for n in inputs if n.is_series
        }
        # Each sum's operands are looked up last, since they may be the node that uses the sum.
        self.sums: dict[Node, tuple[Callable[[], Sequence[Node]], Any]] = {}
        self._shared: dict[Hashable, Node] = {}
        self.uses: collections.Counter[Node] | None = None

    def head(self, root: Node) -> Node:
        def needs(node: Node) -> Sequence[Node]:
            if node in self.heads or (node.vanishes and not node.multiple):
                return ()
            return node.args[:1] if node.op in ("anchor", "fixed_point", "watch") else node.args

        for node in reachable([root], needs):
            if node not in self.heads:
                self.heads[node] = self._head(node, [self.heads[arg] for arg in needs(node)])
        return self.heads[root]

    def _head(self, node: Node, args: list[Node]) -> Node:
        plain = self.plain
        if node.value is not None:
            return plain.known(node.value)
        if node.vanishes and not node.multiple:
            return plain.like(node, 0)
        if node.op in ("anchor", "copy", "fixed_point", "freeze", "watch"):
            return args[0]
        if node.op == "power":
            return self._power_head(*args)
        if node.op == "div" and node.is_series and node.args[1].level <= Level.CONSTANT:
            # The tails take the rounded reciprocal. A head that did not would make energy drift.
            return plain.mul(args[0], plain.div(plain.like(node, 1), args[1]))
        if node.op == "loop":
            return node.params["loop"].head(plain, node, args)
        return plain.redo(node, args)

    def _power_head(self, x: Node, exponent: Node) -> Node:
        plain, a = self.plain, exponent.scalar
        if x.dtype.kind != "f":
            return plain.map("pow", x, exponent)
        # A root's slope is infinite at zero. Stepping around it keeps NaN out of gradients.
        zero = plain.like(x, 0)
        positive = plain.map("gt", exponent, zero)
        vanishes = plain.where(positive, plain.map("eq", x, zero), positive)
        base = plain.where(vanishes, plain.like(x, 1), x)
        if a is not None and abs(a) % 1 == 0.5 and abs(a) < 4:
            factors = [plain.map("sqrt", base), *[base] * int(abs(a))]
            value = functools.reduce(plain.mul, factors)
            value = value if a > 0 else plain.div(plain.like(x, 1), value)
        else:
            value = plain.map("pow", base, exponent)
        return plain.where(vanishes, zero, value)

    def tail(self, node: Node) -> Any:
        """The node's coefficient k; a list of them for a node with several results."""
        if not node.is_series:
            return self.plain.like(node, 0)
        if node not in self.tails:
            self.tails[node] = None
            self.tails[node] = self._tail(node)
        if self.tails[node] is None:
            raise NotImplementedError(
                f"A JVP rule on the way to `{node.op}` is not linear in its tangents, or loops "
                "over them, so it gives no Taylor series. Remove or simplify that custom rule."
            )
        return self.tails[node]

    def _tail(self, node: Node) -> Any:
        plain, op, args = self.plain, node.op, node.args
        if op == "pick":
            return self.tail(args[0])[node.params["index"]]
        if op in ("anchor", "watch"):
            return self.tail(args[op == "anchor"])
        if op == "rate":
            return self.scale(self.tail(args[0]), self._scalar(self.order.k, node))
        if op == "loop":
            return node.params["loop"].tail(self, node)
        if op in BILINEAR:
            return plain.add(self._outer_terms(node, *args), self.inner_sum(args[0], args[1], node))
        if op == "div":
            return self._saturated(node, self._quotient(node))
        if op == "power":
            return self._saturated(node, self._power(node))
        if op == "fixed_point":
            return self._fixed_point(node)
        if op == "reduce_sum" and (total := self._weighted_total(node)):
            return total
        if op in SOLVES:
            return self._solve(node)
        if node in self.graph.feedback:  # wₖ = (θw)ₖ / k
            tails = [
                self.scale(self.tail(rate), self._over_k(rate))
                for rate in self.graph.feedback[node]
            ]
            return tails if node.multiple else self._saturated(node, tails[0])
        if op in ("add", "sub") and self.uses is not None:
            if collected := self._collected(node, self.uses):
                return collected
        return self._linear(node, self.tail)

    def _saturated(self, node: Node, tail: Node) -> Node:
        """A finite function of an operand that overflows, as 1/(1 + exp(x)), is flat there."""
        plain, x = self.plain, node.args[-1 if node.op == "div" else 0]
        if (
            x.growth < _EXPLOSIVE
            or x.shape != node.shape
            or {x.dtype.kind, node.dtype.kind} != {"f"}
        ):
            return tail
        huge = plain.map("gt", plain.map("abs", self.head(x)), plain.like(x, HUGE))
        small = plain.map("lt", plain.map("abs", self.head(node)), plain.like(node, HUGE))
        flat = plain.where(plain.map("is_finite", tail), tail, plain.like(node, 0))
        return plain.where(plain.map("and", huge, small), flat, tail)

    def _linear(self, node: Node, part: Callable[[Node], Node]) -> Any:
        linear = range(len(node.args))[linear_operands(node.op, node.params) or slice(0)]
        args = [part(arg) if i in linear else self.head(arg) for i, arg in enumerate(node.args)]
        params = {**node.params, "fill_value": 0} if node.op == "gather" else node.params
        result = self.plain.apply(node.op, args, params, node.types, node.function, node.multiple)
        return self.plain.results(result) if node.multiple else result

    def _scalar(self, value: Node, like: Node) -> Node:
        return self.plain.cast(value, like.dtype)

    def _over_k(self, like: Node) -> Node:
        k = self._scalar(self.order.k, like)
        return self.plain.div(self.plain.like(k, 1), k)

    def scale(self, x: Node, factor: Node) -> Node:
        """x·factor, merged with a factor that x already has, to shorten the dependency chain."""
        plain = self.plain
        if x.op == "join" and factor.shape == ():
            return plain.redo(x, [self.scale(arg, factor) for arg in x.args])
        if x.shape == () and x.dtype == np.float64:
            if x.op == "neg":
                return self.scale(x.args[0], plain.neg(factor))
            if x.op == "mul" and not x.args[0].is_series and x.args[1].is_series:
                return plain.mul(plain.mul(x.args[0], factor), x.args[1])
        return plain.mul(x, factor)

    def _factor(self, node: Node) -> Node:
        """A head, as the factor of a tail in a product.

        A mask or an overflow can leave an infinite head, as in `exp(x - inf)`. The result is then
        constant, but infinity times a zero tail would be NaN. So such a head counts as zero here.
        """
        plain, head = self.plain, self.head(node)
        if not node.is_series or head.is_zero or node.op == "input" or node.dtype.kind == "c":
            return head
        return plain.where(plain.map("is_finite", head), head, plain.like(head, 0))

    def _outer_terms(self, product: Node, a: Node, b: Node) -> Node:
        """a₀bₖ + aₖb₀, which asks for no tail that a vanishing head would multiply."""
        plain = self.plain
        total = plain.like(product, 0)
        if b.is_series and not a.vanishes:
            total = plain.redo(product, [self._factor(a), self.tail(b)])
        if a is b and product.op == "mul" and not a.vanishes:
            return plain.mul(plain.add(self._factor(a), self._factor(a)), self.tail(a))
        if a.is_series and not b.vanishes:
            total = plain.add(total, plain.redo(product, [self.tail(a), self._factor(b)]))
        return total

    def inner_sum(self, a: Node, b: Node, product: Node | None = None) -> Node:
        """Σ aⱼbₖ₋ⱼ over j = 1…k−1."""
        plain, result = self.plain, product or a
        if not (a.is_series and b.is_series):
            return plain.like(result, 0)
        multiple, bind = (
            plain.like(result, 1),
            product.bind if product and product.op != "mul" else None,
        )
        if bind is None:
            (ca, a), (cb, b) = algebra.moving_part(a), algebra.moving_part(b)
            multiple = plain.mul(plain.like(result, ca), plain.like(result, cb))
            a, b = sorted((a, b), key=lambda node: node.index)
            if a.size > 1 and (x := scalar_of(a)) and (y := scalar_of(b)):  # The same for all.
                total = self.inner_sum(self.graph.reshape(x, ()), self.graph.reshape(y, ()))
                return plain.mul(multiple, total)
        key = product if bind else (a, b)
        if key not in self._shared:
            self._shared[key] = self.new_sum(result, lambda: (self.tail(a), self.tail(b)), bind)
        return plain.mul(multiple, self._shared[key])

    def new_sum(self, like: PyTree, operands: Callable[[], Sequence[Node]], product: Any) -> Node:
        leaf = self.plain.leaf(like.shape, like.dtype, Level.SERIES)
        self.sums[leaf] = (operands, product)
        return leaf

    def _quotient(self, w: Node) -> Node:
        """w = a/b: wₖ = (aₖ − w₀bₖ − Σ bⱼwₖ₋ⱼ)/b₀."""
        plain, (a, b) = self.plain, w.args
        rest = plain.sub(self.tail(a), self.inner_sum(b, w))
        if b.is_series and not w.vanishes:
            rest = plain.sub(rest, plain.mul(self.head(w), self.tail(b)))
        return plain.mul(rest, plain.div(plain.like(b, 1), self.head(b)))

    def _power(self, w: Node) -> Node:
        """w = xᵃ: x·θw = a·w·θx, so x₀wₖ = a·w₀xₖ + (a+1)/k·Σ (θx)ⱼwₖ₋ⱼ − Σ xⱼwₖ₋ⱼ.

        A square root takes the shorter 2w₀wₖ = xₖ − Σ wⱼwₖ₋ⱼ. A base that rests at zero gives
        zeros, and one that leaves zero gives `Order.missing`.
        """
        plain, (x, exponent) = self.plain, w.args
        a, zero, one = self.head(exponent), plain.like(w, 0), plain.like(w, 1)
        singular = plain.map("eq", self.head(x), zero)

        def inverse(head: Node) -> Node:
            return plain.where(singular, zero, plain.div(one, plain.where(singular, one, head)))

        missing = plain.where(
            singular, plain.broadcast(self._scalar(self.order.missing, w), w.shape), zero
        )
        missing = plain.where(plain.map("eq", self.tail(x), zero), zero, missing)
        if a.scalar == 0.5:
            slope = inverse(plain.add(self.head(w), self.head(w)))
            rest = plain.neg(plain.mul(slope, self.inner_sum(w, w)))
        else:
            reciprocal = inverse(self.head(x))
            slope = plain.mul(plain.mul(a, self._factor(w)), reciprocal)
            weight = plain.mul(plain.add(a, one), self._over_k(w))
            weighted = plain.mul(weight, self.inner_sum(self.graph.map("rate", x), w))
            rest = plain.mul(reciprocal, plain.sub(weighted, self.inner_sum(x, w)))
        return plain.add(plain.add(plain.mul(slope, self.tail(x)), rest), missing)

    def _feedback_without(self, node: Node) -> list[Node]:
        """The tails of a node's feedback, with the node's own left out."""
        kept, zeros = self.tails, [self.plain.known(0, dtype, shape) for shape, dtype in node.types]
        # Nodes still waiting for this one are looked at afresh.
        finished = {key: tail for key, tail in kept.items() if tail is not None}
        self.tails = finished | {node: zeros if node.multiple else zeros[0]}
        tails = [self.tail(term) for term in self.graph.feedback[node]]
        self.tails = kept
        return tails

    def _solve(self, node: Node) -> Any:
        """A·x = b: A₀xₖ = bₖ − (A·x)ₖ, with xₖ left out of the last term."""
        known = iter(self._feedback_without(node))
        return self._linear(node, lambda b: self.plain.sub(self.tail(b), next(known)))

    def _fixed_point(self, node: Node) -> Node:
        """x = B(x): (I − B′)xₖ = Bₖ, with xₖ left out of that. The inverse is an operand."""
        operands = [self.head(node.args[1]), *self._feedback_without(node)]
        tail = self.plain.apply("matvec", operands, {}, node.types, jnp.matmul)
        return self.plain.where(self.plain.map("is_finite", tail), tail, self.plain.like(tail, 0))

    def _weighted_total(self, node: Node) -> Node | None:
        """Σᵢ wᵢ·dᵢ where every dᵢ moves alike, as the offsets from one point to fixed ones do.

        The inner sum is then one of Σᵢ wᵢ, and not one for each i.
        """
        plain, product = self.plain, node.args[0]
        if node.shape or product.op != "mul" or not all(x.is_series for x in product.args):
            return None
        for weights, offsets in (product.args, product.args[::-1]):
            multiple, moving = algebra.moving_part(offsets)
            if scalar := scalar_of(moving):
                inner = self.inner_sum(
                    self.graph.redo(node, [weights]), self.graph.reshape(scalar, ())
                )
                outer = plain.redo(node, [self._outer_terms(product, *product.args)])
                return plain.add(outer, plain.mul(plain.like(node, multiple), inner))
        return None

    def table(self, node: Node, rows: int) -> Node:
        """Coefficients 1 to k of a node, one to a row, as a sum of rows that are 0 but one."""
        plain, types = self.plain, [((rows, *node.shape), node.dtype)]
        row = plain.apply(
            "one_row", [self.order.k, self.tail(node)], {"rows": rows}, types, _one_row
        )
        return plain.add(row, self.new_sum(row, lambda: (row, plain.like(row, 1)), None))

    def _collected(self, node: Node, uses: collections.Counter[Node]) -> Node | None:
        """The tail of a sum of terms, with one inner sum for terms that share a factor."""
        plain = self.plain
        terms = algebra.collect(self.graph, node, uses)
        if terms is None:
            return None
        total = plain.like(node, 0)
        for weight, term in terms.whole:
            total = plain.add(total, plain.mul(self.head(weight), self.tail(term)))
        for weight, term in terms.products:
            outer = self._outer_terms(term, *term.args)
            total = plain.add(total, plain.mul(self.head(weight), outer))
        for factor, cofactor in terms.sums:
            total = plain.add(total, self.inner_sum(factor, cofactor))
        return total


def _one_row(k: Any, x: Any, *, rows: int) -> Any:
    return jnp.where(np.arange(rows).reshape(-1, *[1] * jnp.ndim(x)) == k, x, 0)


def lower(
    graph: Graph,
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    dtype: DTypeLike,
    *,
    gain: bool = False,
    collect: bool = False,
    group: bool = False,
) -> Program:
    """The recurrence for `outputs`. With `gain`, the first one's tail is scaled by `Order.gain`.

    `collect` lets the terms of a sum share inner sums, and `group` lets scalars become vectors.
    """
    lowering = Lowering(graph, inputs, dtype)
    order = lowering.order
    series = reachable(
        outputs, lambda n: n.args if n.is_series else (), lambda n: graph.feedback.get(n, ())
    )
    if collect:
        lowering.uses = collections.Counter([*outputs, *(a for n in series for a in n.args)])
        lowering.uses.update(rate for node in series for rate in graph.feedback.get(node, ()))
    for node in series:  # In this order the recursion stays shallow.
        if node.is_series:
            lowering.tail(node)
    heads = [lowering.head(node) for node in outputs]
    tails = [lowering.tail(node) for node in outputs]
    if gain:
        tails[0] = lowering.scale(tails[0], order.gain)

    operands: dict[Node, Sequence[Node]] = {}

    def history(node: Node) -> Sequence[Node]:
        if node in lowering.sums:
            operands[node] = lowering.sums[node][0]()
        return operands.get(node, ())

    later = reachable(tails, lambda n: n.args if n.level > Level.CONSTANT else (), history)
    lowered = Lowered(
        graph=lowering.plain,
        inputs=[lowering.heads[node] for node in inputs],
        heads=heads,
        series=[*order, *(lowering.tails[node] for node in inputs if node.is_series)],
        tails=tails,
        sums={leaf: (*pair, lowering.sums[leaf][1]) for leaf, pair in operands.items()},
        later=later,
    )
    return lowered.grouped() or lowered.plain() if group else lowered.plain()
