"""Fills the arrays of saved states."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Vector
from .._stepping.control import row, set_row, until, when
from .._stepping.plan import Count, Flag
from .problem import Params, Saving


class Saved(NamedTuple):
    """What one `Saving` has so far."""

    times: Array
    values: Array
    filled: Count
    passed: Count  # How many of its given times.


def upcoming(times: Array, place: Count) -> Scalar:
    """The first number in this row of `times`, or infinity past the last row."""
    if not len(times):
        return jnp.full((), np.inf, times.dtype)
    return jnp.where(place < len(times), row(times, place).ravel()[0], np.inf)


def put(saving: Saving, params: Params, saved: Saved, t: Scalar, y: Vector, active: Flag) -> Saved:
    if not saving.size:
        return saved
    value = y
    function = saving.function
    if function is not None:
        nothing = jnp.zeros(saved.values.shape[1:], saved.values.dtype)
        value = when(active, lambda: function(params, t, y), nothing)
    times, values = (
        set_row(x, saved.filled, new, active) for x, new in zip(saved, (t, value), strict=False)
    )
    return Saved(
        times=times,
        values=values,
        filled=jnp.minimum(saved.filled + active, saving.size),
        passed=saved.passed,
    )


def save_times(
    saving: Saving,
    params: Params,
    saved: Saved,
    ts: Array,
    state: Callable[[Scalar], Vector],
    last: Scalar,
) -> Saved:
    """Save at the given times up to `last`, from a step's `state` at any time."""
    if not len(ts):
        return saved

    def active(saved: Saved) -> Flag:
        return (saved.passed < len(ts)) & (row(ts, saved.passed) <= last)

    def one(saved: Saved) -> Saved:
        t = row(ts, saved.passed)
        going = active(saved)
        return put(saving, params, saved, t, state(t), going)._replace(passed=saved.passed + going)

    return until(lambda saved: ~active(saved), one, saved)
