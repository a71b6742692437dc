"""An expression graph that shares equal nodes and folds known values."""

import dataclasses
import enum
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.typing import DTypeLike

from .._jaxpr.indexing import MOVES, Params, Shape
from .._jaxpr.precision import is_exact
from .._jaxpr.primitives import BILINEAR, COMPARISONS, ELEMENTWISE, fold, linear_operands
from .._jaxpr.sparse import taken

Type = tuple[Shape, Any]

_MAX_FOLD = 1 << 16  # Larger values are left to XLA, so that build time stays flat.


class Level(enum.IntEnum):
    """How much a node varies."""

    KNOWN = 0  # Its value is at hand while tracing.
    CONSTANT = 1  # It depends on neither t nor y.
    FROZEN = 2  # It is fixed for one step: only coefficient 0 is not zero.
    SERIES = 3


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """`op(*args, **params)`. With several results, `pick` nodes take them apart."""

    index: int
    op: str
    args: tuple["Node", ...]
    params: Params
    types: tuple[Type, ...]
    level: Level
    function: Primitive | Callable[..., Any] | None = None
    multiple: bool = False
    value: np.ndarray | None = None
    scalar: Any = None  # The value of every element, when known and all the same.
    vanishes: bool = False  # Coefficient 0 is zero by construction.
    growth: float = 0  # It is at most about this power of t and y.
    source: Any = None
    exact: bool = False  # It must be computed in the solve's own precision, even if it is constant.

    @property
    def shape(self) -> Shape:
        return self.types[0][0]

    @property
    def dtype(self) -> Any:
        return self.types[0][1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_series(self) -> bool:
        return self.level is Level.SERIES

    @property
    def is_zero(self) -> bool:
        return self.scalar is not None and self.scalar == 0

    def constant(self) -> Any:
        """The known value, for use in JAX code."""
        if self.scalar is not None and self.shape:
            return lax.full(self.shape, self.scalar, self.dtype)
        return np.array(self.value)[()]

    def bind(self, *values: Any) -> Any:
        """Apply this node's operation to JAX values."""
        function = self.function or _FUNCTIONS.get(self.op) or getattr(lax, self.op)
        if isinstance(function, Primitive):
            return function.bind(*values, **function.get_bind_params(dict(self.params)))
        return function(*values, **self.params)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "and": lax.bitwise_and,
    "not": lax.bitwise_not,
    "copy": lambda x: x,
    "element": lambda x, index: lax.index_in_dim(jnp.ravel(x), index, keepdims=False),
    "join": lambda *xs, shape: jnp.stack(xs).reshape(shape),
    "or": lax.bitwise_or,
    "pick": lambda results, index: results[index],
    "take": lambda x, numbers: taken(jnp.ravel(x), numbers),
}


def is_inexact(dtype: DTypeLike) -> bool:
    return dtype == np.float64 or jnp.issubdtype(dtype, jnp.inexact)


def hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


class Graph:
    """Builds nodes. Asking twice for the same operation gives the same node."""

    def __init__(self, exact: bool = False) -> None:
        # The graph is for double-double, so nothing may be folded that float64 would round.
        self.exact = exact
        self._nodes: dict[Hashable, Node] = {}
        self._numbers: dict[Hashable, Node] = {}
        # Expressions that define a node's series and may refer back to the node itself.
        self.feedback: dict[Node, tuple[Node, ...]] = {}
        self.source: Any = None

    def __len__(self) -> int:
        return len(self._nodes)

    def leaf(self, shape: Shape, dtype: DTypeLike, level: Level) -> Node:
        node = Node(len(self), "input", (), {}, ((tuple(shape), dtype),), level)
        node.growth = float(node.is_series)
        return self._nodes.setdefault(node, node)

    def known(self, value: Any, dtype: DTypeLike | None = None, shape: Shape | None = None) -> Node:
        value = np.asarray(value)
        shape = tuple(value.shape if shape is None else shape)
        value = np.array(value[tuple(slice(None) if s else slice(1) for s in value.strides)])
        if dtype is not None and dtype != value.dtype:
            with np.errstate(all="ignore"):
                value = value.astype(dtype)
        uniform = value.size > 0 and value.tobytes() == value.flat[:1].tobytes() * value.size
        if uniform:
            value = np.asarray(value.flat[0])
        key = (shape, value.dtype, value.shape, value.tobytes())
        if key not in self._nodes:
            node = Node(len(self), "known", (), {}, ((shape, value.dtype),), Level.KNOWN)
            node.value = np.broadcast_to(value, shape) if shape else value.reshape(())
            node.scalar = value.item() if uniform else None
            self._nodes[key] = node
        return self._nodes[key]

    def like(self, node: Node, value: Any) -> Node:
        if not isinstance(value, (int, float)):
            return self.known(value, node.dtype, node.shape)
        key = node.types[0], repr(value)  # Unlike the value itself, this tells −0 from 0.
        if key not in self._numbers:
            self._numbers[key] = self.known(value, node.dtype, node.shape)
        return self._numbers[key]

    def apply(
        self,
        op: str,
        args: Sequence[Node],
        params: Params,
        types: Sequence[Type],
        function: Any = None,
        multiple: bool = False,
        identity: Hashable = None,
    ) -> Node:
        """The node for an operation. `identity`, if given, stands for `params` in sharing."""
        shape, dtype = types[0]
        if op in ELEMENTWISE:
            args = [self.broadcast(arg, shape) for arg in args]
        if op in ("add", "mul"):
            args = sorted(args, key=lambda arg: (arg.level, arg.index))
        if not multiple:
            simpler = self._fold(op, args, params, shape, dtype)
            if simpler := simpler or self._simplify(op, args, params, shape, dtype):
                return simpler
        if identity is None:
            identity = tuple((k, hashable(v)) for k, v in sorted(params.items()) if v is not None)
        # A constant may be wanted both in float64 and in the solve's precision.
        apart = self.exact and all(arg.level <= Level.CONSTANT for arg in args)
        key = (op, tuple(args), identity, tuple(types), apart)
        if key not in self._nodes:
            level = max([Level.CONSTANT, *(arg.level for arg in args)])
            if op == "freeze" or (op == "pick" and not is_inexact(dtype)):
                level = min(level, Level.FROZEN)
            node = Node(len(self), op, tuple(args), params, tuple(types), level, function, multiple)
            node.vanishes = level is Level.SERIES and _vanishes(node)
            node.growth = _growth(node) if node.is_series else 0
            node.source, node.exact = self.source, self.exact or op == "epsilon"
            node.exact |= any(arg.op == "epsilon" for arg in args)
            self._nodes[key] = node
        return self._nodes[key]

    def redo(self, node: Node, args: Sequence[Node], types: Sequence[Type] | None = None) -> Node:
        """`node`'s operation on other operands."""
        types = node.types if types is None else types
        return self.apply(node.op, args, node.params, types, node.function, node.multiple)

    def results(self, node: Node) -> list[Node]:
        if not node.multiple:
            return [node]
        if all(arg.value is not None for arg in node.args):
            values: Any = [arg.value for arg in node.args]
            if (folded := fold(node.op, node.params, values, node.shape)) is not None:
                return [self.known(value) for value in folded]
        return [self.apply("pick", [node], {"index": i}, [t]) for i, t in enumerate(node.types)]

    def _fold(
        self, op: str, args: Sequence[Node], params: Params, shape: Shape, dtype: DTypeLike
    ) -> Node | None:
        if not isinstance(dtype, np.dtype) or any(arg.value is None for arg in args):
            return None
        values: Any = [arg.value for arg in args]
        if op in ELEMENTWISE and all(arg.scalar is not None for arg in args):
            values = [np.asarray(arg.scalar, arg.dtype) for arg in args]
        elif math.prod(shape) > _MAX_FOLD and op != "broadcast_in_dim":
            return None
        value = fold(op, params, values, shape)
        if value is None or (self.exact and not is_exact(op, values, value)):
            return None
        return self.known(value, dtype, shape)

    def _simplify(
        self, op: str, args: Sequence[Node], params: Params, shape: Shape, dtype: DTypeLike
    ) -> Node | None:
        if op == "select_n":
            if args[0].scalar is not None:
                return args[1 + int(args[0].scalar)]
            return args[1] if len(set(args[1:])) == 1 else None
        if not args or args[0].multiple:
            return None
        a, b = args[0], args[-1]
        if op in BILINEAR and (a.is_zero or b.is_zero):
            return self.known(0, dtype, shape)
        if (linear := linear_operands(op, params)) is not None:
            if all(arg.is_zero for arg in args[linear]) and op != "gather":
                return self.known(0, dtype, shape)
        if a.types != ((shape, dtype),):
            return None
        if (op == "add" and a.is_zero) or (op == "mul" and a.scalar == 1):
            return b
        if (op == "sub" and a.is_zero) or (op == "mul" and a.scalar == -1):
            return self.neg(b)
        if (op == "sub" and b.is_zero) or (op == "div" and b.scalar == 1):
            return a
        if op == "neg" and a.op == "neg":
            return a.args[0]
        if op == "freeze" and (a.vanishes or not a.is_series):
            return self.like(a, 0) if a.vanishes else a
        if op == "rate" and not a.is_series:
            return self.like(a, 0)
        return a if op in ("broadcast_in_dim", "convert_element_type") else None

    def map(self, op: str, *args: Node, **params: Any) -> Node:
        """An elementwise operation, named as in `jax.lax`."""
        shapes = {arg.shape for arg in args}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        dtype = np.dtype(bool) if op in COMPARISONS or op == "is_finite" else args[-1].dtype
        if op == "abs" and is_inexact(dtype):
            dtype = np.dtype(jnp.finfo(dtype).dtype)
        return self.apply(op, args, params, [(shape, dtype)])

    def add(self, a: Node, b: Node) -> Node:
        return self.map("add", a, b)

    def sub(self, a: Node, b: Node) -> Node:
        return self.map("sub", a, b)

    def mul(self, a: Node, b: Node) -> Node:
        return self.map("mul", a, b)

    def div(self, a: Node, b: Node) -> Node:
        return self.map("div", a, b)

    def neg(self, a: Node) -> Node:
        return self.map("neg", a)

    def where(self, condition: Node, a: Node, b: Node) -> Node:
        return self.map("select_n", condition, b, a)

    def freeze(self, a: Node) -> Node:
        """Coefficient 0 of `a`, held for the step."""
        return self.map("freeze", a)

    def cast(self, a: Node, dtype: DTypeLike) -> Node:
        return self.apply("convert_element_type", [a], {"new_dtype": dtype}, [(a.shape, dtype)])

    def broadcast(self, a: Node, shape: Shape) -> Node:
        if a.shape == shape:
            return a
        params = {"shape": shape, "broadcast_dimensions": tuple(range(len(a.shape)))}
        return self.apply("broadcast_in_dim", [a], params, [(shape, a.dtype)])

    def reshape(self, a: Node, shape: Shape) -> Node:
        if a.shape == shape:
            return a
        return self.apply("reshape", [a], {"new_sizes": shape}, [(shape, a.dtype)])

    def take(self, a: Node, numbers: np.ndarray) -> Node:
        """The elements of `a` at these places in its flat form."""
        types = [(numbers.shape, a.dtype)]
        return self.apply("take", [a], {"numbers": numbers}, types, identity=numbers.tobytes())

    def flatten(self, parts: Sequence[Node], dtype: DTypeLike) -> Node:
        """All the elements of `parts`, in one vector."""
        flat = [self.reshape(self.cast(part, dtype), (part.size,)) for part in parts if part.size]
        if len(flat) < 2:
            return flat[0] if flat else self.known(0, dtype, (0,))
        types = [((sum(part.size for part in flat),), dtype)]
        return self.apply("concatenate", flat, {"dimension": 0}, types, lax.concatenate_p)

    def section(self, a: Node, start: int, shape: Shape) -> Node:
        """Consecutive elements of a vector, as an array of this shape."""
        size = math.prod(shape)
        params = {"start_indices": (start,), "limit_indices": (start + size,)}
        return self.reshape(self.apply("slice", [a], params, [((size,), a.dtype)]), shape)


def _vanishes(node: Node) -> bool:
    if node.op in BILINEAR:
        return any(arg.vanishes for arg in node.args)
    if node.op in ("div", "pick"):
        return node.args[0].vanishes
    if (linear := linear_operands(node.op, node.params)) is not None:
        return all(arg.vanishes or arg.is_zero for arg in node.args[linear])
    return node.op == "rate"


def _growth(node: Node) -> float:
    growths = [arg.growth for arg in node.args]
    if node.op in ("cosh", "exp", "exp2", "expm1", "sinh", "loop"):
        return math.inf
    if node.op in ("atan", "cos", "erf", "erfc", "sin", "tanh"):
        return 1
    if node.op == "power":
        exponent = node.args[1].scalar
        return math.inf if exponent is None else growths[0] * max(abs(exponent), 1)
    return sum(growths) if node.op in BILINEAR else max(growths, default=0)


def reachable(
    roots: Iterable[Node],
    operands: Callable[[Node], Sequence[Node]] = lambda node: node.args,
    later: Callable[[Node], Sequence[Node]] = lambda node: (),
) -> list[Node]:
    """What `roots` need, each node after its `operands`. `later` edges may form cycles."""
    done: dict[Node, None] = {}
    queue = list(roots)
    for root in queue:
        stack = [root]
        while stack:
            node = stack[-1]
            if node not in done:
                if missing := [arg for arg in operands(node) if arg not in done]:
                    stack.extend(reversed(missing))
                    continue
                done[node] = None
                queue.extend(later(node))
            stack.pop()
    return list(done)


def rearranged(node: Node) -> tuple[Node, np.ndarray]:
    """The node that this one only rearranges, and the element of it that is in each place."""
    if node.op not in MOVES or len(node.args) != 1 or node.multiple:
        return node, np.arange(node.size).reshape(node.shape)
    source, numbers = rearranged(node.args[0])
    return source, MOVES[node.op](node.params, numbers)


def evaluate(outputs: Sequence[Node], inputs: Mapping[Node, Any]) -> list[Any]:
    """Run the graph as ordinary JAX code."""
    values = dict(inputs)
    for node in reachable(outputs, lambda node: () if node in inputs else node.args):
        if node in values:
            continue
        if node.value is not None:
            values[node] = node.constant()
        else:
            values[node] = node.bind(*(values[arg] for arg in node.args))
    return [values[node] for node in outputs]


def struct(node: Node) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(node.shape, node.dtype)
