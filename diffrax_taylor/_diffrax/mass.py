"""The term of a differential-algebraic equation."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NoReturn

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import lineax as lx
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import ArrayLike, PyTree

from .._backends.engine import Real
from .._jaxpr.sparse import SparseMatrix
from .._stepping.layout import Layout

ONLY_IMPLICIT = (
    "A `MassMatrixTerm` can be solved by `diffrax_taylor.solve` and by `ImplicitTaylor` alone, as "
    "the one term and without `BacksolveAdjoint`. Anything else would ignore its mass."
)


class _Part(eqx.Module):
    """An array of the mass, as one row that leaves out what is known to be zero."""

    shape: tuple[int, ...] = eqx.field(static=True)
    row: SparseMatrix
    is_matrix: bool = eqx.field(static=True, default=False)  # The mass cannot stand for a diagonal.

    @classmethod
    def of(cls, shape: tuple[int, ...], places: np.ndarray, values: ArrayLike) -> "_Part":
        if jnp.iscomplexobj(values):
            raise ValueError("A mass must be real. Split the system into real and imaginary parts.")
        if not isinstance(values, jax.core.Tracer):
            values = np.asarray(values, float)
            if not np.all(np.isfinite(values)):
                raise ValueError("The mass has an entry that is NaN or infinite.")
            places = places[values != 0]
            values = values[values != 0]
        return cls(shape, SparseMatrix.of((1, math.prod(shape)), 0 * places, places, values))


def _is_matrix(x: Any) -> bool:
    return isinstance(x, lx.AbstractLinearOperator | BCOO | BCSR) or scipy.sparse.issparse(x)


def _from_operator(operator: lx.AbstractLinearOperator) -> _Part:
    size = operator.in_size()
    square = operator.out_size() == size
    places = np.arange(size) * (size + 1)
    if square and lx.is_diagonal(operator):
        return _Part.of((size, size), places, lx.diagonal(operator))
    if square and lx.is_tridiagonal(operator):
        places = np.concatenate([places, places[:-1] + size, places[:-1] + 1])
        return _Part.of((size, size), places, jnp.concatenate(lx.tridiagonal(operator)))
    return _part(operator.as_matrix())


def _part(x: Any) -> _Part:
    if isinstance(x, lx.AbstractLinearOperator):
        return _from_operator(x)
    if scipy.sparse.issparse(x):
        x = x.tocoo()
        return _Part.of(x.shape, np.asarray(np.ravel_multi_index(x.coords, x.shape)), x.data)
    if isinstance(x, BCOO | BCSR):
        x = x.to_bcoo() if isinstance(x, BCSR) else x
        # Under `jit`, `BCOO` makes a tracer even of NumPy's indices, which still knows them.
        known = getattr(x.indices, "get_const", lambda: x.indices)()
        if known is None or isinstance(known, jax.core.Tracer) or x.n_batch or x.n_dense:
            return _part(x.todense())
        indices = np.asarray(known)
        indices = np.where(indices < 0, indices + x.shape, indices)
        real = np.flatnonzero(np.all(indices < x.shape, 1))  # The others are padding.
        places = np.ravel_multi_index(tuple(indices[real].T), x.shape)
        return _Part.of(x.shape, np.asarray(places), x.data[real])
    if not eqx.is_array_like(x):
        raise TypeError(f"A mass is made of arrays, and this one has a `{type(x).__name__}`.")
    values = x.ravel() if isinstance(x, jax.core.Tracer) else np.ravel(x)
    return _Part.of(np.shape(x), np.arange(values.size), values)


def _read(x: Any) -> _Part:
    part = _part(x)
    return dataclasses.replace(part, is_matrix=_is_matrix(x) and len(part.shape) == 2)


def _diagonal(parts: list[_Part], sizes: list[int], dtype: np.dtype) -> SparseMatrix:
    """The diagonal from its stretches of these sizes. A number stands for a whole stretch."""
    places = []
    entries = []
    first = 0
    for part, size in zip(parts, sizes, strict=True):
        own = part.row.pattern.columns
        values = part.row.entries.astype(dtype)
        if not part.shape:
            own = np.arange(size * len(own))
            values = jnp.repeat(values, size)
        places.append(first + own)
        entries.append(values)
        first += size
    diagonal = np.concatenate(places)
    return SparseMatrix.of((first, first), diagonal, diagonal, jnp.concatenate(entries))


class MassMatrixTerm(diffrax.AbstractTerm):
    """M·y′ = f(t, y, args), where the mass M is constant and may be singular.

    Pass it to [`diffrax_taylor.solve`][], or to `diffeqsolve` with
    [`diffrax_taylor.ImplicitTaylor`][]. The index may be up to 3. M·y0 is kept, and the rest of y0
    is a guess from which the consistent values are found.

    **Arguments:**

    - `vector_field`: `f(t, y, args)`, as for `diffrax.ODETerm`.
    - `mass`: a matrix on the flat state, a pytree like y for a diagonal, or a Lineax operator. A
        matrix may be dense, SciPy's sparse or JAX's `BCOO`. Zeros that are known here are left
        out, so make the term inside a function that is differentiated in the mass.
    """

    vector_field: Callable[[Any, PyTree, PyTree], PyTree]
    parts: PyTree

    def __init__(self, vector_field: Callable[[Any, PyTree, PyTree], PyTree], mass: PyTree) -> None:
        if not callable(vector_field):
            raise TypeError("`vector_field` must be a function `f(t, y, args)`.")
        self.vector_field = vector_field
        with jax.ensure_compile_time_eval():
            self.parts = jax.tree.map(_read, mass, is_leaf=_is_matrix)

    def vf(self, t: Real, y: PyTree, args: PyTree) -> PyTree:
        """The right side, which is not the slope."""
        return diffrax.ODETerm(self.vector_field).vf(t, y, args)

    def contr(self, t0: Real, t1: Real, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: PyTree, control: Any) -> NoReturn:
        """Any other solver comes here for its step."""
        raise ValueError(ONLY_IMPLICIT)

    def matrix(self, layout: Layout) -> SparseMatrix:
        """The mass as a matrix on the flat state."""
        parts, tree = jax.tree.flatten(self.parts, is_leaf=lambda x: isinstance(x, _Part))
        size = layout.size
        shapes = [x.shape for x in layout.leaves]
        if any(x.dtype.kind == "c" for x in layout.leaves):
            raise ValueError("A mass needs a real state. Split y into real and imaginary parts.")
        alone = parts[0].shape if isinstance(self.parts, _Part) else None
        if alone == (size, size):
            rows, columns = np.divmod(parts[0].row.pattern.columns, size)
            return SparseMatrix.of(
                (size, size), rows, columns, parts[0].row.entries.astype(layout.dtype)
            )
        if alone in ((), (size,)):
            return _diagonal(parts, [size], layout.dtype)
        pairs = zip(parts, shapes, strict=True)
        misfits = (x.is_matrix or x.shape not in ((), shape) for x, shape in pairs)
        if tree != layout.tree or any(misfits):
            raise ValueError(
                f"The mass must be a {size} × {size} array, or a diagonal shaped like y, which is "
                f"{layout.tree.unflatten(shapes)}. Got {tree.unflatten(x.shape for x in parts)}."
            )
        return _diagonal(parts, list(map(math.prod, shapes)), layout.dtype)
