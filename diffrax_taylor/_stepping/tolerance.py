"""Measures coefficients and errors against what the user asked for."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import ArrayLike, PyTree

from .._backends.engine import Scalar, Table, Vector
from .._jaxpr.precision import epsilon
from .control import row
from .layout import Layout

# A difference of so many rounding errors may be noise. Without this allowance, Newton's method
# never settles on a circuit that has come to rest.
NOISE_ULPS = 8
# A step is sized to keep a component within this share of its own size, however far under `atol`
# that is. A population that nearly dies out would otherwise change sign, and come back negative.
_OF_OWN_SIZE = 1e-4
# The share of its own size that a component may be off by inside an implicit step, whose end is far
# more accurate than its middle. The gradient through a tank that runs dry needs it.
_OF_OWN_SIZE_INSIDE = 3e-2
# An operand whose terms cancel is kept within this share of its own size, so that no error spans a
# pole or a knee. Two saturated enzymes have such operands.
_OF_OPERAND = 0.1
# A component keeps digits of its own down to `atol` times the rounding error to this power, which
# is twelve decades in float64.
_UNDER_ATOL = 0.75
# A component rises if it grows by the first factor in a step, and its slope alone adds the second.
# Without the second test, an error could pass for a rise where a tank runs dry abruptly.
_RISES, _STARTS_RISING = 32, 2


def worst_cancellation(numbers: Vector) -> Scalar:
    """An operand that is exactly zero, or on a branch that is undefined, does not count."""
    return jnp.max(jnp.where(numbers < np.inf, numbers, 0), initial=0)


def tightened_share(cancellation: Scalar) -> Scalar:
    """The relative error that the state may have, if some operand magnifies it by this factor."""
    return jnp.clip(_OF_OPERAND / cancellation, NOISE_ULPS * epsilon(cancellation.dtype), 1)


def allowed_error(rtol: ArrayLike, atol: ArrayLike, size: jax.Array) -> jax.Array:
    """The error allowed at this size. Every norm of an error has one over this as its weights."""
    return jnp.asarray(atol, size.dtype) + jnp.asarray(rtol, size.dtype) * size


class Tolerance(eqx.Module):
    """Norms come squared, which saves a root. A vector at the tolerance has the norm 1."""

    rtol: Any  # Both are None until a solver that is not told them has seen the state.
    atol: Any
    norm: Callable[[PyTree], Any] = eqx.field(static=True, default=optx.rms_norm)
    own_share: Scalar | None = None  # The most of its own size that a component may be off by.

    def relative(self, y: Vector) -> Scalar:
        """The tolerance as one relative error."""
        rtol, atol = (jnp.max(jnp.asarray(x, y.dtype)) for x in (self.rtol, self.atol))
        size = jnp.max(jnp.abs(y), initial=0)
        return rtol + atol / jnp.where((rtol > 0) | (size == 0), jnp.maximum(size, 1), size)

    def _weights(self, layout: Layout, *states: Vector, atol: PyTree = None) -> PyTree:
        """One over each component's tolerance; infinite where that is zero."""

        def weight(atol: ArrayLike, *ys: jax.Array) -> jax.Array:
            size = jnp.maximum(jnp.abs(ys[0]), jnp.abs(ys[-1])) if ys[1:] else jnp.abs(ys[0])
            return 1 / allowed_error(self.rtol, atol, size)

        trees = list(map(layout.unflatten, states))
        atol = jax.tree.map(lambda _: self.atol, trees[0]) if atol is None else atol
        return jax.tree.map(weight, atol, *trees)

    def squared(self, layout: Layout, scaled: PyTree) -> Scalar:
        if self.norm is not optx.rms_norm:
            return jnp.square(jnp.asarray(self.norm(scaled)).astype(layout.dtype))
        count = max(sum(x.size for x in layout.leaves), 1)
        return jnp.sum(jnp.square(layout.flatten(scaled))) * (1 / count)

    def term_norm(
        self, layout: Layout, table: Table, atol: PyTree = None
    ) -> Callable[[Vector], Scalar]:
        """The norm of the rows of this table. `atol`, if given, is for each component."""
        # A component with no tolerance yet, at zero under atol = 0, cannot size the step.
        weights = self._weights(layout, row(table, 0), atol=atol)
        weights = jax.tree.map(lambda w: jnp.where(w < np.inf, w, 0), weights)
        return lambda term: self.squared(
            layout, jax.tree.map(jnp.multiply, layout.unflatten(term), weights)
        )

    def flat_atol(self, layout: Layout) -> Vector:
        """`atol`, for each number of the flat state."""

        def spread(x: jax.ShapeDtypeStruct) -> jax.Array:
            atol = jnp.broadcast_to(jnp.asarray(self.atol, jnp.finfo(x.dtype).dtype), x.shape)
            return lax.complex(atol, atol) if x.dtype.kind == "c" else atol

        return layout.flatten(layout.tree.unflatten(map(spread, layout.leaves)))

    def flush_threshold(self, layout: Layout) -> Vector:
        """The size under which each component may be set to zero."""
        return layout.eps**_UNDER_ATOL * self.flat_atol(layout)

    def tightened(self, cancellation: Scalar) -> "Tolerance":
        """The tighter tolerance that `tightened_share` asks for."""
        share = tightened_share(cancellation)
        return dataclasses.replace(self, rtol=jnp.minimum(self.rtol, share), own_share=share)

    def _of_own_size(self, size: jax.Array, share: float) -> jax.Array:
        """An absolute tolerance that keeps some digits of a component of this size."""
        atol = jnp.asarray(self.atol, size.dtype)
        least = float(jnp.finfo(size.dtype).eps) ** _UNDER_ATOL * atol
        own = share if self.own_share is None else jnp.minimum(share, self.own_share)
        return jnp.where(size > 0, jnp.clip(jnp.asarray(own, size.dtype) * size, least, atol), atol)

    def sizing_norm(self, layout: Layout, table: Table) -> Callable[[Vector], Scalar]:
        """The `term_norm` that steps are sized by, in which small components count for more."""
        own = jax.tree.map(
            lambda y, change: self._of_own_size(jnp.abs(y) + jnp.abs(change), _OF_OWN_SIZE),
            *(layout.unflatten(row(table, k)) for k in (0, 1)),
        )
        return self.term_norm(layout, table, own)

    def scaled(
        self, layout: Layout, error: Vector, y0: Vector, y1: Vector, atol: PyTree = None
    ) -> PyTree:
        """Each component's error over its tolerance."""
        return jax.tree.map(
            lambda x, weight: jnp.where(x == 0, 0, jnp.abs(x) * weight).astype(x.dtype),
            layout.unflatten(error),
            self._weights(layout, y0, y1, atol=atol),
        )

    def error_norm(self, layout: Layout, error: Vector, y0: Vector, y1: Vector) -> Scalar:
        return self.squared(layout, self.scaled(layout, error, y0, y1))

    def effective_atol(self, y0: jax.Array, change: jax.Array, y1: jax.Array) -> jax.Array:
        """The absolute tolerances of an implicit step, in which small components count for more.

        One that rises from next to nothing is driven by others, and has no digits to keep yet. The
        `change` that its slope at the start foretells must agree, or an error would excuse itself.
        """
        first, last = jnp.abs(y0), jnp.abs(y1)
        foretold = ~(jnp.real(change * jnp.conj(jnp.sign(y0))) < _STARTS_RISING * first)
        size = jnp.where(foretold & (last > _RISES * first), 0, last + first / _RISES)
        return self._of_own_size(size, _OF_OWN_SIZE_INSIDE)
