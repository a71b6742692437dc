"""Merges the schedules of a solve into one timetable."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Scalar, Vector
from ..._driver.problem import Params, Scheduled, Timetable
from ..._jaxpr.closures import Closed
from ..._stepping.control import row
from ..._stepping.plan import Count
from ..triggers import Schedule

Reset = Callable[[Params, Scalar, Vector, Count], Vector]


def _just_before(times: Array) -> Array:
    """The floats before these. Subnormal ones would compare as equal to zero."""
    return jnp.minimum(jnp.nextafter(times, -np.inf), times - jnp.finfo(times.dtype).tiny)


def timetable(
    schedules: Sequence[Schedule],
    ranks: Sequence[int],
    resets: Sequence[Reset],
    span: tuple[Array, Array, Array],
    dtype: np.dtype,
    params: list[Array],
) -> Timetable:
    """`span` is t0, t1 and the direction, as in diffrax's loop. The table goes into `params`."""
    t0, t1, direction = span
    sizes = np.array([len(x.ts) for x in schedules])
    if sizes.sum() >= 2 ** jnp.finfo(dtype).nmant:  # The tape holds an entry's place as a float.
        raise ValueError(f"{sizes.sum()} scheduled times are too many for {dtype}. Use float64.")
    times = jnp.concatenate([x.ts.astype(t0.dtype) for x in schedules]) * direction.astype(t0.dtype)
    message = "A time in a `Schedule` is NaN. Pad a short schedule with infinity."
    times = eqx.error_if(times, jnp.isnan(times), message)
    early = np.repeat([x.before_saving for x in schedules], sizes)
    inside = (times >= t0) & ((times < t1) | (early & (times == t1))) & jnp.isfinite(times)
    times = jnp.where(inside, times, np.inf)
    held = lax.stop_gradient(times)
    until = jnp.where(early & inside, _just_before(held), held)
    places = jnp.arange(len(times), dtype=np.int32)
    _, until, order = lax.sort((held, until, places), num_keys=3)
    times, until = (jnp.append(x, np.inf).astype(dtype) for x in (times[order], until))
    order = jnp.append(order, 0)
    firsts = (np.cumsum(sizes) - sizes).astype(np.int32)

    def source(place: Count) -> tuple[Count, Count]:
        """An entry's schedule, and its place in that."""
        merged = row(order, place)
        schedule = jnp.sum(firsts[1:] <= merged, dtype=np.int32)
        return schedule, merged - row(jnp.asarray(firsts), schedule)

    def entry(place: Count) -> Scheduled:
        rank = row(jnp.asarray(ranks, np.int32), source(place)[0])
        return Scheduled(row(times, place), row(until, place), rank)

    count = [jax.ShapeDtypeStruct((), np.int32)]
    closed_source = Closed(source, count, params)

    def reset(params: Params, place: Count, t: Scalar, y: Vector) -> Vector:
        schedule, i = closed_source(params, place)
        return lax.switch(schedule, resets, params, t, y, i)

    return Timetable(int(sizes.sum()), Closed(entry, count, params), reset)
