"""The linear systems of an implicit step: (z − hJ)·x = r, for a few complex numbers z at once.

A complex number is held as its real and imaginary parts, with the values of z on the last axis.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.kernel import Form
from .native import lapack, skyline

_LAPACK_FROM = 256  # Variables of a full matrix. From as much work as that takes, LAPACK is faster.


def _taken(x: Array, places: np.ndarray) -> Array:
    return x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _colours(pattern: np.ndarray) -> np.ndarray:
    """Columns of one colour share no row, so one product with the Jacobian gives them all."""
    covered: list[np.ndarray] = []
    colours = np.zeros(len(pattern), int)
    for j, column in enumerate(pattern.T):
        free = (i for i, rows in enumerate(covered) if not np.any(rows & column))
        colours[j] = next(free, len(covered))
        if colours[j] == len(covered):
            covered.append(np.zeros_like(column))
        covered[colours[j]] |= column
    return colours


@dataclasses.dataclass(frozen=True, eq=False)
class Shifted:
    """For Jacobians with this pattern. Their *entries* are those that a `skyline.Profile` lists."""

    pattern: np.ndarray

    @functools.cached_property
    def profile(self) -> skyline.Profile:
        return skyline.Profile.of(self.pattern)

    @property
    def _native(self) -> Any:
        return lapack if 3 * self.profile.work >= _LAPACK_FROM**3 else skyline

    @functools.cached_property
    def _colours(self) -> np.ndarray:
        return _colours(self.pattern)

    @property
    def seeds(self) -> np.ndarray:
        """The vectors whose products with the Jacobian hold all of it."""
        return self._colours == np.arange(self._colours.max(initial=0) + 1)[:, None]

    def entries(self, products: Array) -> Array:
        rows, columns = self.profile.places
        places = np.where(
            self.pattern[rows, columns],
            self._colours[columns] * len(self.pattern) + rows,
            products.size,
        )
        return _taken(jnp.append(products, 0), places)

    def diagonal(self, entries: Array) -> Array:
        return _taken(entries[2 * self.profile.below :], np.argsort(self.profile.order))

    def transposed(self, entries: Array) -> Array:
        lower, upper, diagonal = jnp.split(entries, [self.profile.below, 2 * self.profile.below])
        return jnp.concatenate([upper, lower, diagonal])

    def magnitudes(self, products: Array, sizes: Array) -> Array:
        """The product of the Jacobian's absolute values with a vector."""
        rows, columns = np.nonzero(self.pattern)
        places = np.zeros(products.shape, int)
        places[self._colours[columns], rows] = columns
        return jnp.sum(jnp.abs(products) * _taken(sizes, places), 0)

    def rate(self, entries: Array) -> Array:
        """About the largest eigenvalue's size, in a way that no scaling of a variable changes."""
        count = self.profile.below
        pairs = jnp.max(jnp.abs(entries[:count] * entries[count : 2 * count]), initial=0)
        return jnp.maximum(jnp.sqrt(pairs), jnp.max(jnp.abs(entries[2 * count :]), initial=0))

    def factor(self, form: Form, entries: Array, shifts: Array) -> Any:
        """`entries` are those of hJ."""
        if form is Form.NATIVE:
            return self._native.factor_p.bind(entries, shifts, profile=self.profile)
        matrix = jnp.zeros(self.pattern.shape, entries.dtype).at[self.profile.places].set(entries)
        diagonals = jax.lax.complex(*shifts)[:, None, None] * np.eye(
            len(matrix), dtype=matrix.dtype
        )
        return jax.vmap(jax.scipy.linalg.lu_factor)(diagonals - matrix)

    def solve(self, form: Form, factors: Any, sides: Array) -> Array:
        """The axes of `sides` are the systems, the variables, the two parts and the shifts."""
        if form is Form.NATIVE:
            return self._native.solve_p.bind(factors, sides, profile=self.profile)
        columns = jax.lax.complex(sides[:, :, 0], sides[:, :, 1]).T
        found = jax.vmap(jax.scipy.linalg.lu_solve)(factors, columns).T
        return jnp.stack([found.real, found.imag], 2)
