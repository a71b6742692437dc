"""Solves in double-double: what they ask of their arguments, and their results' low parts."""

import dataclasses
import warnings
from typing import Any, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .dense.interpolation import TaylorInterpolation, wide_value
from .terms import is_traced
from .triggers import TriggerHistory

Precision = Literal["double-double"] | None

_TIGHTEST = 1e-31  # Two rounding errors of a double-double.
_BEYOND_FLOAT64 = 1e-20  # No one asks for this much only to be sure of float64's last digit.
_TOO_TIGHT = (
    "Double-double carries about 32 digits, so it cannot meet this tolerance. Raise `rtol` to "
    "1e-30 or more."
)


class LowPart(NamedTuple):
    ts: PyTree
    ys: PyTree
    triggers: TriggerHistory | None


def _check_types(times: Any, y0: PyTree, y0_low: PyTree) -> None:
    for x in jax.tree.leaves((times, y0, y0_low)):
        dtype = jnp.result_type(x, float)
        if jnp.finfo(dtype).bits < 64:
            raise TypeError(
                f"Double-double needs its times and its state in float64, and got {dtype}. Call "
                '`jax.config.update("jax_enable_x64", True)` before making any array.'
            )
    high, low = (
        jax.tree.map(lambda x: (np.shape(x), jnp.iscomplexobj(x)), y) for y in (y0, y0_low)
    )
    if y0_low is not None and high != low:
        raise ValueError(
            "`y0_low` must be like `y0` in structure and shapes, and complex where it is."
        )


def _warn_if_too_tight(y0: PyTree, rtol: Any, atol: Any) -> None:
    with jax.numpy_dtype_promotion("standard"):
        sizes = [jnp.finfo(jnp.result_type(x, float)) for x in jax.tree.leaves(y0)]
    if is_traced(rtol, atol) or not sizes:
        return
    least = max(sizes, key=lambda x: x.eps)
    if least.bits == 64 and 0 < np.max(rtol) < _BEYOND_FLOAT64 > np.max(atol):
        way_out = 'Pass precision="double-double" for that.'
    elif least.bits < 64 and 0 < np.max(rtol) < least.eps / 2 > np.max(atol):
        way_out = 'Call `jax.config.update("jax_enable_x64", True)`, and pass `y0` in float64.'
    else:
        return
    warnings.warn(f"{least.dtype} cannot meet this tolerance. {way_out}", stacklevel=4)


def checked_start(
    precision: Any, times: Any, y0: PyTree, y0_low: PyTree, rtol: Any, atol: Any, backend: str
) -> PyTree:
    """`y0`, once the arguments of `solve` are known to suit the precision."""
    if precision is None:
        if y0_low is not None:
            raise ValueError('`y0_low` needs `precision="double-double"`.')
        _warn_if_too_tight(y0, rtol, atol)
        return y0
    if not (isinstance(precision, str) and precision == "double-double"):
        raise ValueError(f'`precision` must be None or "double-double". Got {precision!r}.')
    if backend in ("jet", "xla"):
        raise ValueError(
            f'backend="{backend}" cannot keep double-double arithmetic exact, since XLA may fuse '
            'or reorder it. Use backend="auto", on a CPU.'
        )
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        _check_types(times, y0, y0_low)
        xp = jnp if is_traced(y0, rtol, atol) else np
        size = xp.max(
            xp.asarray([0.0, *(xp.max(xp.abs(x), initial=0) for x in jax.tree.leaves(y0))])
        )
        too_tight = xp.any(rtol + atol / xp.where(size > 0, xp.minimum(size, 1), 1) < _TIGHTEST)
        if xp is np and too_tight:
            raise ValueError(_TOO_TIGHT)
        if not is_traced(rtol, atol) and np.min(rtol) >= _TIGHTEST or xp is np:
            return y0
        return eqx.error_if(jax.tree.map(jnp.asarray, y0), too_tight, _TOO_TIGHT)


class LowInterpolation(TaylorInterpolation):
    def _at(self, t: ArrayLike, left: bool, slope: bool) -> PyTree:
        assert self.wide is not None
        dtype = self.wide.table.dtype
        low = wide_value(slope, self.wide, self.first.degree, jnp.asarray(t, dtype))[:, 1]
        return self.first.layout(dtype).unflatten(low)

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            raise ValueError("The low part of dense output has no increments. Give one time.")
        return self._at(t0, left, False)


def low_part(solution: diffrax.Solution) -> diffrax.Solution:
    """What float64 rounded off a solution from `solve(..., precision="double-double")`.

    The result is a `diffrax.Solution` of the same shape. It has the low parts of the saved times,
    the saved states, dense output and the record of triggers, with zeros for padding. They have no
    derivatives. This works under `jit` and `vmap`.
    """
    stats = dict(solution.stats)
    if (low := stats.pop("low", None)) is None:
        raise ValueError(
            'This solution has no low part. Pass `precision="double-double"` to `solve`.'
        )
    if low.triggers is not None:
        stats["triggers"] = low.triggers
    dense = solution.interpolation and dataclasses.replace(
        solution.interpolation, interpolation_cls=LowInterpolation
    )
    return dataclasses.replace(solution, ts=low.ts, ys=low.ys, interpolation=dense, stats=stats)
