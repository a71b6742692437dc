"""Finds the function of one row, in a function of many rows that do not interact.

A *column* is one element of an array for each row, given as their flat places. Starting from the
columns of the result, each equation says which columns of its operands it needs. The rows are
independent if that leads back to the state's own columns and to no other part of it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ..closures import Evaluator
from ..indexing import COMBINES, dot_layout, sources
from ..interpreter import needed, opened
from ..primitives import ELEMENTWISE, IDENTITIES, fold, operation

Column = np.ndarray
Part = tuple[Any, bytes]  # A variable, and a column of it.

_MAX_OPERATIONS = 2000  # For one row. A larger one is better off with its arrays whole.
_COMBINE = {"add": jnp.add, "max": jnp.maximum, "min": jnp.minimum, "mul": jnp.multiply}


class CoupledError(Exception):
    """The rows interact, or it cannot be told that they do not."""


class _Flattener(Evaluator):
    def opens(self, eqn: JaxprEqn) -> bool:
        return eqn.primitive.name == "jit"


def _broadcast(column: Column, shape: Sequence[int], into: Sequence[int]) -> Column:
    """The places in an operand that an elementwise operation reads for these of its result."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), into).flat[column]


def _same(x: np.ndarray) -> bool:
    return x.tobytes() == x[:1].tobytes() * len(x)


def _identity(x: Array) -> Array:
    return x


def _inner_product(*factors: Array) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, factors[::2], factors[1::2]))


def _recipe(eqn: JaxprEqn, result: int, column: Column) -> tuple[Callable[..., Array], list[Any]]:
    """How one column of a result is made: a function of scalars, and the columns that it takes."""
    op, atoms, out = operation(eqn), eqn.invars, eqn.outvars[result].aval
    shapes, shape = [getattr(x.aval, "shape", ()) for x in atoms], getattr(out, "shape", ())
    if op in ELEMENTWISE:
        bind = functools.partial(eqn.primitive.bind, **eqn.primitive.get_bind_params(eqn.params))
        return bind, [(x, _broadcast(column, s, shape)) for x, s in zip(atoms, shapes, strict=True)]
    if op in IDENTITIES:
        return _identity, [(atoms[result], column)]
    if op == "dot_general" and len({getattr(x.aval, "dtype", 0) for x in atoms + eqn.outvars}) == 1:
        left, right = dot_layout(eqn.params, *shapes)
        batch, i, j = np.unravel_index(column, (*left.shape[:2], right.shape[1]))
        if pairs := list(zip(left[batch, i].T, right[batch, j].T, strict=True)):
            return _inner_product, [x for pair in pairs for x in zip(atoms, pair, strict=True)]
    known = [x.val if isinstance(x, Literal) else None for x in atoms]
    maps, combine = sources(op, eqn.params, shapes, shape, known), COMBINES.get(op, "add")
    if maps is None or combine not in _COMBINE or not 0 < maps[result].shape[-1] < _MAX_OPERATIONS:
        raise CoupledError
    starts, parts = np.cumsum([0, *map(math.prod, shapes)]), []
    for numbers in maps[result].reshape(-1, maps[result].shape[-1])[column].T:
        owners = np.searchsorted(starts, numbers, "right") - 1
        if np.any(owners != owners[0]):
            raise CoupledError
        parts += [(atoms[owners[0]], numbers - starts[owners[0]])] if owners[0] >= 0 else []
    return lambda *xs: functools.reduce(_COMBINE[combine], xs), parts


def _part(atom: Any, column: Column) -> Part:
    return id(atom), column.astype(np.int64).tobytes()


class RowFunction:
    """One row of f(t, *leaves), whose results have the leaves' shapes.

    `columns` has an array for each leaf, with the flat places of row i in its row i.
    """

    def __init__(self, closed: ClosedJaxpr, columns: Sequence[np.ndarray]) -> None:
        types: Any = closed.in_avals
        self._closed = jax.make_jaxpr(lambda *xs: _Flattener().run(closed, xs))(*types)
        jaxpr, self._columns = opened(self._closed), columns
        self._moving, self._equations = set(map(id, jaxpr.invars)), needed(jaxpr)
        for eqn in self._equations:
            if eqn.effects:
                raise CoupledError
            if not self._moving.isdisjoint(map(id, eqn.invars)):
                self._moving.update(map(id, eqn.outvars))
        wanted: dict[int, dict[Part, Column]] = {}

        def want(atom: Any, column: Column) -> None:
            wanted.setdefault(id(atom), {})[_part(atom, column)] = column

        for atom, column in self._of(jaxpr.outvars):
            want(atom, column)
        self._steps: list[tuple[JaxprEqn, Part, Callable[..., Array], list[Any]]] = []
        for eqn in reversed(self._equations):
            for i, var in enumerate(eqn.outvars):
                for part, column in wanted.get(id(var), {}).items() if self._moves(var) else ():
                    self._steps.append((eqn, part, *_recipe(eqn, i, column)))
                    for x in self._steps[-1][-1]:
                        want(*x)
                    if sum(map(len, wanted.values())) > 4 * _MAX_OPERATIONS:
                        raise CoupledError
        own = {_part(*x) for x in self._of(jaxpr.invars[1:])}
        if any(part not in own for x in jaxpr.invars[1:] for part in wanted.get(id(x), ())):
            raise CoupledError

    def _moves(self, atom: Any) -> bool:
        return id(atom) in self._moving

    def _of(self, atoms: Sequence[Any]) -> list[tuple[Any, Column]]:
        return [(x, c) for x, places in zip(atoms, self._columns, strict=True) for c in places.T]

    @property
    def operations(self) -> int:
        return sum(operation(eqn) in ELEMENTWISE for eqn, *_ in self._steps)

    def __call__(self, row: Array, t: Array, leaves: Sequence[Array]) -> list[Array]:
        """Each of the `leaves` is a vector with the numbers of this row."""
        jaxpr, evaluator = opened(self._closed), Evaluator()
        fixed = dict(zip(map(id, jaxpr.constvars), self._closed.consts, strict=True))

        def whole(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else fixed[id(atom)]

        for eqn in (x for x in self._equations if not any(map(self._moves, x.outvars))):
            args = list(map(whole, eqn.invars))
            known = len(eqn.outvars) == 1 and not any(isinstance(x, jax.core.Tracer) for x in args)
            shape = getattr(eqn.outvars[0].aval, "shape", ())
            # A number that is only spread over the rows stays a literal.
            if known and operation(eqn) == "broadcast_in_dim":
                given = np.asarray(args[0], getattr(eqn.invars[0].aval, "dtype", None))
                results = [fold("broadcast_in_dim", eqn.params, [given], shape)]
            else:
                results = evaluator.primitive(eqn, args)
            fixed.update(zip(map(id, eqn.outvars), results, strict=True))
        numbers = (x for leaf in leaves for x in jnp.unstack(leaf))
        values = {_part(*x): next(numbers) for x in self._of(jaxpr.invars[1:])}

        def read(atom: Any, column: Column) -> Array:
            if atom is jaxpr.invars[0]:
                return t
            if self._moves(atom):
                return values[_part(atom, column)]
            if isinstance(whole(atom), jax.core.Tracer):
                options = jnp.ravel(whole(atom))[column[:1] if _same(column) else column]
            else:
                options = np.ravel(np.asarray(whole(atom), atom.aval.dtype))[column]
                options = options[:1] if _same(options) else options
            return options[0] if len(options) == 1 else jnp.asarray(options)[row]

        for eqn, part, function, operands in reversed(self._steps):
            with evaluator.located(eqn):
                values[part] = function(*(read(*x) for x in operands))
        pairs = zip(jaxpr.outvars, self._columns, strict=True)
        return [jnp.stack([read(x, c) for c in places.T]) for x, places in pairs]
