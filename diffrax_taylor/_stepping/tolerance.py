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

    def _weights(self, layout: Layout, *states: Vector) -> PyTree:
        """One over each component's tolerance; infinite where that is zero."""

        def weight(*ys: jax.Array) -> jax.Array:
            size = jnp.maximum(jnp.abs(ys[0]), jnp.abs(ys[-1])) if ys[1:] else jnp.abs(ys[0])
            return 1 / (
                jnp.asarray(self.atol, size.dtype) + jnp.asarray(self.rtol, size.dtype) * size
            )

        return jax.tree.map(weight, *map(layout.unflatten, states))

    def _squared(self, layout: Layout, scaled: PyTree) -> Scalar:
        if self.norm is not optx.rms_norm:
            return jnp.square(jnp.asarray(self.norm(scaled)).astype(layout.dtype))
        count = max(sum(x.size for x in layout.leaves), 1)
        return jnp.sum(jnp.square(layout.flatten(scaled))) * (1 / count)

    def term_norm(self, layout: Layout, table: Table) -> Callable[[Vector], Scalar]:
        """For the rows of this table."""
        # A component with no tolerance yet, at zero under atol = 0, cannot size the step.
        weights = self._weights(layout, row(table, 0))
        weights = jax.tree.map(lambda w: jnp.where(w < np.inf, w, 0), weights)
        return lambda term: self._squared(
            layout, jax.tree.map(jnp.multiply, layout.unflatten(term), weights)
        )

    def error_norm(self, layout: Layout, error: Vector, y0: Vector, y1: Vector) -> Scalar:
        scaled = jax.tree.map(
            lambda x, weight: jnp.where(x == 0, 0, jnp.abs(x) * weight).astype(x.dtype),
            layout.unflatten(error),
            self._weights(layout, y0, y1),
        )
        return self._squared(layout, scaled)
