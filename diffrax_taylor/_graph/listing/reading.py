"""Writes the nodes of a series graph into a code list, element by element.

An array is a NumPy array of references, so a rearrangement costs no instruction.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jaxpr.indexing import COMBINES, MOVES, dot_layout, sources
from ..._jaxpr.primitives import COMPARISONS, ELEMENTWISE
from ..._jaxpr.sparse import ends_of
from ..nodes import Graph, Level, Node, evaluate, reachable, rearranged
from .codelist import CodeList, Ref, UnlistedError

# The functions that `head:` may name, besides comparisons.
FUNCTIONS = frozenset(
    """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log
    log1p logistic max min pow rem sign sin sinh sqrt tan tanh""".split()
)
_TESTS = COMPARISONS | {"is_finite"}
_ON_FLAGS = {"and": "and", "or": "or", "xor": "ne", "max": "or", "min": "and"}
_ON_WHOLE_NUMBERS = COMPARISONS | {"convert_element_type", "select_n"}
_MAX_WHOLE = 1 << 24  # Whole numbers are held as floats, so they must be exact in float32.
_MAX_PRODUCTS = 200_000  # Of one matrix product.
# The function that is the slope of each of these, its sign, and the instruction for the pair.
_WAVES = {
    "sin": ("cos", 1, "circle"),
    "cos": ("sin", -1, "circle"),
    "sinh": ("cosh", 1, "hyperbola"),
    "cosh": ("sinh", 1, "hyperbola"),
}

Refs = np.ndarray


def _each(function: Callable[..., Ref], *args: Refs) -> Refs:
    flat = list(map(function, *(x.ravel().tolist() for x in args)))
    return np.array(flat, int).reshape(args[0].shape)


class Reader:
    """The operands of the list are t, y and the signs of the switches, in that order."""

    def __init__(self, graph: Graph, inputs: Sequence[Node]) -> None:
        self.graph, self.code, self.dtype = graph, CodeList(), inputs[1].dtype
        self._params = inputs[3:]
        self._found: dict[Node, Any] = {}
        self._given: list[Node] = []  # The constants whose values come at run time.
        self.constants = 0  # How many numbers those have.
        for operand, node in enumerate(inputs[:3]):
            refs = [self.code.input(operand, i, not node.is_series) for i in range(node.size)]
            self._found[node] = np.array(refs, int).reshape(node.shape)

    def constants_function(self) -> Callable[[Sequence[Array]], Array]:
        """What gives the constants that have been read so far, from the field's parameters."""
        nodes, dtype = list(self._given), self.dtype

        def constants(params: Sequence[Array]) -> Array:
            values = evaluate(nodes, dict(zip(self._params, params, strict=False)))
            parts = [jnp.ravel(x).astype(dtype) for x in values]
            return jnp.concatenate([jnp.zeros(0, dtype), *parts])

        return constants

    def read(self, root: Node) -> Refs:
        for node in reachable([root], self._operands):
            if node not in self._found:
                self._found[node] = self._node(node)
        return self._found[root]

    def _operands(self, node: Node) -> Sequence[Node]:
        if node in self._found or node.level is Level.KNOWN:
            return ()
        if node.level is Level.CONSTANT:
            return node.args if node.op in MOVES and not node.multiple else ()
        if node.op == "div" and node.args[1].level <= Level.CONSTANT:
            return node.args[:1]
        if node.op in ("gather", "dynamic_slice") or node.op.startswith("scatter"):
            return [x for x in node.args if x.dtype == node.dtype]
        return node.args[:1] if node.op == "watch" else node.args

    def _constant(self, node: Node) -> Refs:
        if node.value is not None:
            if node.dtype.kind in "iu" and np.max(np.abs(node.value), initial=0) > _MAX_WHOLE:
                raise UnlistedError
            if node.scalar is not None:
                return np.full(node.shape, self.code.known(node.scalar))
            return _each(self.code.known, node.value)
        if node.multiple or (node.dtype.kind in "iu" and self.dtype != np.float64):
            raise UnlistedError
        places = self.constants + np.arange(node.size).reshape(node.shape)
        self._given.append(node)
        self.constants += node.size
        return _each(self.code.given, places)

    def _node(self, node: Node) -> Any:
        """Its operands have been read. A node with several results gives a list."""
        op, operands = node.op, self._operands(node)
        if any(not isinstance(d, np.dtype) or d.kind not in "biuf" for _, d in node.types):
            raise UnlistedError
        if any(d.kind == "f" and d != self.dtype for _, d in node.types) and node.value is None:
            raise UnlistedError
        if node.level <= Level.CONSTANT and not operands:
            return self._constant(node)
        args = [self._found[x] for x in operands]
        if op == "pick":
            return args[0][node.params["index"]]
        if op in ("copy", "watch"):
            return args[0]
        if op == "take":
            return args[0].ravel()[node.params["numbers"]]
        if op == "div" and len(args) == 1:
            return _each(self.code.mul, args[0], self._reciprocal(node.args[1]))
        if op in ELEMENTWISE:
            return self._elementwise(node, args)
        if op == "dot_general":
            return self._dot(node, *args)
        if op == "sparse_product":
            return self._sparse_product(node, *args)
        if op == "argmax":
            return self._first_largest(np.moveaxis(args[0], node.params["axes"][0], 0))
        return self._by_index_map(node, dict(zip(operands, args, strict=True)))

    def _reciprocal(self, node: Node) -> Refs:
        """Of a constant. As in the recurrence, a quotient is a product with it."""
        source, numbers = rearranged(node)
        inverse = self.graph.div(self.graph.like(source, 1), source)
        return self.read(inverse).ravel()[numbers]

    def _by_index_map(self, node: Node, found: dict[Node, Refs]) -> Any:
        shapes, known = [x.shape for x in node.args], [x.value for x in node.args]
        if not (maps := sources(node.op, node.params, shapes, node.shape, known)):
            raise UnlistedError
        pool = np.concatenate([np.ravel(found.get(x, np.zeros(x.size, int))) for x in node.args])
        if node.op not in COMBINES:
            results = [np.asarray(pool[rows[..., 0]]) for rows in maps]
            return results if node.multiple else results[0]

        op, (rows,) = COMBINES[node.op], maps
        if node.dtype.kind != "f" and (op not in _ON_FLAGS or node.dtype != np.bool_):
            raise UnlistedError
        if (op in _ON_FLAGS and node.is_series) or not rows.shape[-1]:
            raise UnlistedError
        function = _ON_FLAGS[op] if node.dtype == np.bool_ else op

        def combined(row: np.ndarray) -> Ref:
            terms = pool[row[row >= 0]].tolist()
            if op == "add":
                return self.code.total(terms)
            pair = self.code.mul if op == "mul" else functools.partial(self.code.head, function)
            return functools.reduce(pair, terms)

        flat = list(map(combined, rows.reshape(-1, rows.shape[-1])))
        return np.array(flat, int).reshape(node.shape)

    def _inner_product(self, a: Refs, b: Refs) -> Ref:
        return self.code.total(list(map(self.code.mul, a.tolist(), b.tolist())))

    def _dot(self, node: Node, a: Refs, b: Refs) -> Refs:
        left, right = dot_layout(node.params, a.shape, b.shape)
        if node.dtype.kind != "f" or node.size * left.shape[-1] > _MAX_PRODUCTS:
            raise UnlistedError
        batches = zip(a.ravel()[left], b.ravel()[right], strict=True)
        flat = [self._inner_product(x, y) for xs, ys in batches for x in xs for y in ys]
        return np.array(flat, int).reshape(node.shape)

    def _sparse_product(self, node: Node, entries: Refs, x: Refs) -> Refs:
        targets, places = ends_of(node.params["pattern"], node.params["transposed"])
        order = np.argsort(targets, kind="stable")
        rows = np.split(order, np.searchsorted(targets[order], np.arange(1, node.shape[-1])))
        vectors = x.reshape(-1, x.shape[-1])
        flat = [self._inner_product(entries[k], v[places[k]]) for v in vectors for k in rows]
        return np.array(flat, int).reshape(node.shape)

    def _first_largest(self, rows: Refs) -> Refs:
        code = self.code

        def place(first: Ref, *others: Ref) -> Ref:
            largest, found = first, code.zero
            for number, x in enumerate(others, 1):
                wins = code.head("gt", x, largest)
                largest, found = (
                    code.select(wins, x, largest),
                    code.select(wins, code.known(number), found),
                )
            return found

        return _each(place, *map(np.asarray, rows))

    def _elementwise(self, node: Node, args: Sequence[Refs]) -> Refs:
        code, op = self.code, node.op
        kinds = {x.dtype.kind for x in (node, *node.args)}
        to_whole = op == "convert_element_type" and node.dtype.kind != "f"
        if (kinds - {"b", "f"} and op not in _ON_WHOLE_NUMBERS) or to_whole:
            raise UnlistedError
        if op == "convert_element_type":
            return args[0]
        if op == "select_n":
            return _each(functools.partial(self._choice, node.args[0].dtype == np.bool_), *args)
        if op in _TESTS:
            return _each(functools.partial(code.head, op), *args)
        if node.dtype == np.bool_:
            if op != "not" and op not in _ON_FLAGS:
                raise UnlistedError
            args = [*args, np.full(node.shape, code.zero)] if op == "not" else args
            return _each(functools.partial(code.head, _ON_FLAGS.get(op, "eq")), *args)
        if op == "power":
            return _each(self._power, *args)
        if op == "anchor":
            return _each(functools.partial(code.apply, "anchor"), *args)
        if (function := self._arithmetic(node)) is not None:
            return _each(function, *args)
        if op not in FUNCTIONS or (node.is_series and len(args) > 1):
            raise UnlistedError
        if not node.is_series:
            return _each(functools.partial(code.head, op), *args)
        return self._function(node, args[0])

    def _arithmetic(self, node: Node) -> Callable[..., Ref] | None:
        code = self.code

        def whole_power(x: Ref) -> Ref:
            power = functools.reduce(code.mul, [x] * abs(node.params["y"]), code.one)
            return power if node.params["y"] >= 0 else code.div(code.one, power)

        if node.op == "round":
            name = "rint" if node.params["rounding_method"] else "round"
            return functools.partial(code.head, name)
        return {
            "add": code.add,
            "sub": lambda a, b: code.add(a, code.neg(b)),
            "mul": code.mul,
            "div": code.div,
            "neg": code.neg,
            "square": lambda x: code.mul(x, x),
            "integer_pow": whole_power,
            "freeze": code.freeze,
            # A rule is linear in θ of its operand. With 1 in that place it gives the slope.
            "rate": lambda _: code.one,
            "stop_gradient": functools.partial(code.apply, "stop"),
        }.get(node.op)

    def _choice(self, is_flag: bool, which: Ref, result: Ref, *others: Ref) -> Ref:
        code = self.code
        for number, case in enumerate(others, 1):
            chosen = which if is_flag else code.head("ge", which, code.known(number))
            result = code.select(chosen, case, result)
        return result

    def _power(self, x: Ref, exponent: Ref) -> Ref:
        """exp(a·ln x), with the power's own head. A base that is zero gives a constant."""
        code, known = self.code, self.code.value(exponent)
        head = code.head("sqrt", x) if known == 0.5 else code.head("pow", x, exponent)
        if code.is_frozen(x):
            return head
        # Only a derivative in the exponent reads the head of the logarithm.
        start = code.zero if known is not None else code.head("log", x)
        logarithm = code.apply("chain", start, code.div(code.one, x), x)
        power = code.apply("exp", head, code.mul(exponent, logarithm))
        return code.select(code.head("eq", x, code.zero), code.apply("stop", head), power)

    def _wave(self, op: str, x: Ref) -> Ref:
        code, (other, sign, instruction) = self.code, _WAVES[op]
        slope = code.mul(code.known(sign), code.head(other, x))
        return code.apply(instruction, code.head(op, x), slope, x)

    def _function(self, node: Node, operand: Refs) -> Refs:
        """Of one series. One whose rule refers to its own value has a form of its own."""
        code, op = self.code, node.op

        def exponential(x: Ref) -> Ref:
            rate = code.known(math.log(2) if op == "exp2" else 1)
            return code.apply("exp", code.head(op, x), code.mul(rate, x))

        def squared_secant(x: Ref) -> Ref:
            secant = code.div(code.one, self._wave("cos" if op == "tan" else "cosh", x))
            return code.mul(secant, secant)

        if op in ("exp", "exp2"):
            return _each(exponential, operand)
        if op in _WAVES:
            return _each(functools.partial(self._wave, op), operand)
        slopes = _each(squared_secant, operand) if op in ("tan", "tanh") else self._slopes(node)
        return _each(lambda s, x: code.apply("chain", code.head(op, x), s, x), slopes, operand)

    def _slopes(self, node: Node) -> Refs:
        """Its rule gives θ of the node, which is read as the slope."""
        if node not in self.graph.feedback:
            raise UnlistedError
        (rate,) = self.graph.feedback[node]
        if node in reachable([rate], lambda x: () if x is node.args[0] else x.args):
            raise UnlistedError
        return self.read(rate)
