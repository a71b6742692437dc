"""The linear systems of an implicit step: (z·M − hJ)·x = r, for a few complex numbers z at once.

A complex number is held as its real and imaginary parts, with the values of z on the last axis.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compiler.kernel import Form
from ..._jaxpr.pattern import Pattern
from ..._jaxpr.sparse import sparse_product, taken
from . import lapack, sparse
from .structure import ENTRY_BYTES, Structure, check_fits, with_pivoting, without_pivoting

_LAPACK_FROM = 256  # Variables, from which LAPACK is faster on a full matrix,
_NEARLY_FULL = 0.4  # or on one that takes this share of a full one's work.


def _colours(pattern: Pattern) -> np.ndarray:
    """Columns of one colour share no row, so one product with the Jacobian gives them all."""
    columns, used = pattern.transposed.by_rows(), [0] * pattern.shape[0]  # A bit for each colour.
    colours = np.zeros(len(columns), np.int32)
    for j, rows in enumerate(columns):
        blocked = functools.reduce(int.__or__, (used[i] for i in rows), 0)
        free = ~blocked & (blocked + 1)
        colours[j] = free.bit_length() - 1
        for i in rows:
            used[i] |= free
    return colours


class Factors(NamedTuple):
    numbers: Any
    scales: Array | None  # What each row was multiplied by, so that pivots can be compared.


@dataclasses.dataclass(frozen=True, eq=False)
class Shifted:
    """For a Jacobian and a mass with these patterns. With no mass, M is the identity.

    The *entries* of either are laid out as `pattern` has them.
    """

    jacobian: Pattern
    mass: Pattern | None = None

    @property
    def size(self) -> int:
        return self.jacobian.shape[0]

    @functools.cached_property
    def pattern(self) -> Pattern:
        return self.jacobian | (Pattern.diagonal(self.size) if self.mass is None else self.mass)

    @functools.cached_property
    def structure(self) -> Structure:
        return (without_pivoting if self.mass is None else with_pivoting)(self.pattern)

    @functools.cached_property
    def _native(self) -> Any:
        full = self.size >= _LAPACK_FROM and 3 * self.structure.work >= _NEARLY_FULL * self.size**3
        return lapack if full else sparse

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """Of each variable. The products of the Jacobian with each colour hold all of it."""
        longest = int(np.diff(self.jacobian.starts).max(initial=0))
        check_fits(longest * self.size * 8 // ENTRY_BYTES, self.size)
        return _colours(self.jacobian)

    def entries(self, products: Array) -> Array:
        rows, columns = self.pattern.rows, self.pattern.columns
        found = taken(products.ravel(), self.colours[columns].astype(int) * self.size + rows)
        return jnp.where(self.jacobian.find(rows, columns) < len(self.jacobian), found, 0)

    def mass_entries(self, own: Array) -> Array:
        """From those that its own pattern lists."""
        assert self.mass is not None
        return taken(jnp.append(own, 0), self.mass.find(self.pattern.rows, self.pattern.columns))

    def diagonal(self, entries: Array) -> Array:
        places = np.arange(self.size)
        return taken(jnp.append(entries, 0), self.pattern.find(places, places))

    def mirrored(self, entries: Array) -> Array:
        """What stands across the diagonal from each entry."""
        return taken(
            jnp.append(entries, 0), self.pattern.find(self.pattern.columns, self.pattern.rows)
        )

    def times(self, entries: Array, x: Array, transposed: bool = False) -> Array:
        return sparse_product(self.pattern, entries, x, transposed)

    def rate(self, entries: Array) -> Array:
        """About the largest eigenvalue's size, in a way that no scaling of a variable changes."""
        return jnp.sqrt(jnp.max(jnp.abs(entries * self.mirrored(entries)), initial=0))

    def factor(self, form: Form, shifts: Array, entries: Array, mass: Array | None) -> Factors:
        """`entries` are those of hJ."""
        matrices, scales = [entries], None
        if mass is not None:
            sizes = jnp.abs(entries) + jnp.max(jnp.abs(shifts)) * jnp.abs(mass)
            scales = 1 / self.times(sizes, jnp.ones(self.size, entries.dtype))
            matrices = [x * taken(scales, self.pattern.rows) for x in (entries, mass)]
        if form is Form.NATIVE:
            return Factors(
                self._native.factor_p.bind(shifts, *matrices, structure=self.structure), scales
            )
        check_fits(self.size**2, self.size)  # XLA has no sparse factors.
        zeros, places = (
            jnp.zeros(self.pattern.shape, entries.dtype),
            (self.pattern.rows, self.pattern.columns),
        )
        jacobian, *own = (zeros.at[places].set(x) for x in matrices)
        full = (
            jax.lax.complex(*shifts)[:, None, None]
            * (own or [jnp.eye(self.size, dtype=zeros.dtype)])[0]
        )
        return Factors(jax.vmap(jax.scipy.linalg.lu_factor)(full - jacobian), scales)

    def solve(self, form: Form, factors: Factors, sides: Array, transposed: bool = False) -> Array:
        """The axes of `sides` are the systems, the variables, the two parts and the shifts."""
        numbers, scales = factors
        if scales is not None and not transposed:
            sides = sides * scales[:, None, None]
        if form is Form.NATIVE:
            how = {"structure": self.structure, "transposed": transposed}
            found = self._native.solve_p.bind(numbers, sides, **how)
        else:
            solve = functools.partial(jax.scipy.linalg.lu_solve, trans=int(transposed))
            found = jax.vmap(solve)(numbers, jax.lax.complex(sides[:, :, 0], sides[:, :, 1]).T).T
            found = jnp.stack([found.real, found.imag], 2)
        return found * scales[:, None, None] if scales is not None and transposed else found
