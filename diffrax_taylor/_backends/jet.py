"""The naive baseline: one call of `jax.experimental.jet` for each order, O(p³) in all."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.experimental.jet import jet
from jax.extend.core import Primitive

from .._graph.outputs import SERIES, Outputs
from .engine import Engine, Point, Tables


def engine(function: Callable[[Array, Array, Sequence[Array]], Array], rows: int) -> Engine:
    def expand(point: Point, scale: Array, top: Any, missing: float) -> Tables:
        def field(t: Array, y: Array) -> Array:
            return function(t, y, point.params)

        ys = [point.y, scale * field(point.t, point.y)]
        for k in range(1, rows):
            ts = [scale, *[jnp.zeros_like(scale)] * (k - 1)]
            try:
                _, series = jet(field, (point.t, point.y), (ts, ys[1:]), factorial_scaled=False)
            except KeyError as error:
                if not isinstance(error.args[0], Primitive):
                    raise
                raise NotImplementedError(
                    f'`jax.experimental.jet` has no rule for `{error.args[0]}`. Use backend="auto".'
                ) from None
            ys.append(series[-1] * (scale / (k + 1)))
        table = jnp.where(jnp.arange(rows + 1)[:, None] <= top, jnp.stack(ys), 0)
        empty = jnp.zeros((rows, 0), scale.dtype)
        return Outputs(
            table, *[empty] * (SERIES - 1), *[empty[0]] * (len(Outputs._fields) - SERIES)
        )

    return Engine(
        expand,
        lambda point: function(point.t, point.y, point.params),
        True,
    )
