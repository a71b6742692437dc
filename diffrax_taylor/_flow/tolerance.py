"""Error control for a solution together with its derivatives."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Table, Vector
from .._stepping.control import row
from .._stepping.layout import Layout
from .._stepping.tolerance import Tolerance

# A component is held to its own size down to this share of its block's largest. Below that it may
# be nothing but rounding error.
_RANGE = 1e-6


class BlockTolerance(Tolerance):
    """The state is the solution, and then blocks of derivatives.

    Their equations are linear, so steps are sized against each block's own magnitude. A step's
    error is judged against no less than 1, the size to which the caller scales what it passes in,
    since a block that ought to be zero has no magnitude.
    """

    blocks: tuple[int, ...] = eqx.field(static=True, default=())

    def _split(self, x: Vector) -> list[Vector]:
        return jnp.split(x, np.cumsum(self.blocks)[:-1])

    def relative(self, y: Vector) -> Scalar:
        return super().relative(y[: self.blocks[0]])

    def _norm(self, layout: Layout, y: Vector, sizes: list[Vector]) -> Callable[[Vector], Scalar]:
        """`sizes` are the magnitudes of the solution's components, then of each block's."""
        relative = jnp.maximum(jnp.where(self.rtol, self.rtol, self.relative(y)), layout.eps)
        allowed = [self.atol + self.rtol * sizes[0], *(relative * size for size in sizes[1:])]
        weights = [jnp.where(x > 0, 1 / x, 0).astype(y.dtype) for x in allowed]

        def norm(x: Vector) -> Scalar:
            pairs = zip(self._split(x), weights, strict=True)
            means = [jnp.sum(jnp.square(a * w)) * (1 / max(a.size, 1)) for a, w in pairs]
            return jnp.max(jnp.stack(means))

        return norm

    def term_norm(self, layout: Layout, table: Table) -> Callable[[Vector], Scalar]:
        y = row(table, 0)
        sizes = self._split(jnp.abs(y) + jnp.abs(row(table, 1)))[1:]
        sizes = [x + (_RANGE * jnp.max(x, initial=0) + layout.eps**2) for x in sizes]
        return self._norm(layout, y, [jnp.abs(y[: self.blocks[0]]), *sizes])

    def error_norm(self, layout: Layout, error: Vector, y0: Vector, y1: Vector) -> Scalar:
        first, *sizes = self._split(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        sizes = [jnp.max(x, initial=1) for x in sizes]
        return self._norm(layout, y0, [first, *sizes])(error)
