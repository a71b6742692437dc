"""Measures coefficients and errors against what the user asked for."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import ArrayLike, PyTree

from .._backends.engine import Scalar, Table, Vector
from .control import row
from .layout import Layout

# A step is sized to keep a component within this share of its own size, however far under `atol`
# that is. A population that nearly dies out would otherwise change sign, and come back negative.
_OF_OWN_SIZE = 1e-4


class Tolerance(eqx.Module):
    """Norms come squared, which saves a root. A vector at the tolerance has the norm 1."""

    rtol: ArrayLike
    atol: ArrayLike
    norm: Callable[[PyTree], Any] = eqx.field(static=True, default=optx.rms_norm)

    def relative(self, y: Vector) -> Scalar:
        """The tolerance as one relative error."""
        rtol, atol = (jnp.max(jnp.asarray(x, y.dtype)) for x in (self.rtol, self.atol))
        size = jnp.max(jnp.abs(y), initial=0)
        return rtol + atol / jnp.where((rtol > 0) | (size == 0), jnp.maximum(size, 1), size)

    def _weights(self, layout: Layout, *states: Vector, atol: PyTree = None) -> PyTree:
        """One over each component's tolerance; infinite where that is zero."""

        def weight(atol: ArrayLike, *ys: jax.Array) -> jax.Array:
            size = jnp.maximum(jnp.abs(ys[0]), jnp.abs(ys[-1])) if ys[1:] else jnp.abs(ys[0])
            return 1 / (jnp.asarray(atol, size.dtype) + jnp.asarray(self.rtol, size.dtype) * size)

        trees = list(map(layout.unflatten, states))
        atol = jax.tree.map(lambda _: self.atol, trees[0]) if atol is None else atol
        return jax.tree.map(weight, atol, *trees)

    def _squared(self, layout: Layout, scaled: PyTree) -> Scalar:
        if self.norm is not optx.rms_norm:
            return jnp.square(jnp.asarray(self.norm(scaled)).astype(layout.dtype))
        count = max(sum(x.size for x in layout.leaves), 1)
        return jnp.sum(jnp.square(layout.flatten(scaled))) * (1 / count)

    def term_norm(
        self, layout: Layout, table: Table, atol: PyTree = None
    ) -> Callable[[Vector], Scalar]:
        """For the rows of this table. `atol`, if given, is for each component."""
        # A component with no tolerance yet, at zero under atol = 0, cannot size the step.
        weights = self._weights(layout, row(table, 0), atol=atol)
        weights = jax.tree.map(lambda w: jnp.where(w < np.inf, w, 0), weights)
        return lambda term: self._squared(
            layout, jax.tree.map(jnp.multiply, layout.unflatten(term), weights)
        )

    def sizing_norm(self, layout: Layout, table: Table) -> Callable[[Vector], Scalar]:
        """The `term_norm` that steps are sized by, in which small components count for more."""

        def absolute(y: jax.Array, change: jax.Array) -> jax.Array:
            size = jnp.abs(y) + jnp.abs(change)
            atol = jnp.asarray(self.atol, size.dtype)
            least = float(jnp.finfo(size.dtype).eps) ** 0.75 * atol
            return jnp.where(size > 0, jnp.clip(_OF_OWN_SIZE * size, least, atol), atol)

        own = jax.tree.map(absolute, *(layout.unflatten(row(table, k)) for k in (0, 1)))
        return self.term_norm(layout, table, own)

    def error_norm(self, layout: Layout, error: Vector, y0: Vector, y1: Vector) -> Scalar:
        scaled = jax.tree.map(
            lambda x, weight: jnp.where(x == 0, 0, jnp.abs(x) * weight).astype(x.dtype),
            layout.unflatten(error),
            self._weights(layout, y0, y1),
        )
        return self._squared(layout, scaled)
