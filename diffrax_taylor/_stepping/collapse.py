"""The stage of a step that notices when a solve is getting nowhere."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backends.engine import Scalar, Vector
from .plan import Count, Flag, Plan, StepContext

# Steps in a row at the resolution of time, or without a series, after which a solve fails.
# Passing a singular point takes a handful.
_MAX_STALLS = 50
# The same for steps that are `_SHORT` times the longest so far, or less. A burst of real activity
# after a long rest is over sooner. Switches that pile up towards one time end in this way.
_SHORT, _MAX_SHORT = 1e-6, 100_000
# Within this many of the shortest steps at t = 0, coefficients underflow, and a step counts as a
# stall. A DAE that starts on a double root would crawl there for ever.
_UNDERFLOW = 1e4


class Status(enum.IntEnum):
    FINE = 0
    NOT_FINITE = 1
    COLLAPSED = 2
    CHATTERING = 3
    TOO_MANY_STEPS = 4
    JUMPS_COINCIDE = 5
    RECORD_FULL = 6
    PILED_UP = 7
    HALTED = 8  # The controller gave up, or an event held at the very start.
    EVENT = 9
    STIFF = 10
    UNREACHED = 11  # A sweep's tape ends before a result that is wanted.
    UNDER_ATOL = 12  # A component that was given up as negligible would have grown back.
    DIVERGED = 13  # Newton's method failed on a step that the controller would not shorten.
    # Those of a DAE:
    NO_START = 14  # Newton's method found no consistent state.
    OFF_CONSTRAINT = 15
    SINGULAR_PENCIL = 16
    IMPASSE = 17
    OUT_OF_REACH = 18
    MOVING_JUMP = 19  # The adjoint equations of `BacksolveAdjoint` have met a jump that they lack.
    UNCONFIRMED = 20  # A gradient through implicit steps disagrees with a forward sweep.


class Progress(NamedTuple):
    short_steps: Count  # How many short steps there have been in a row. A stall counts as many.
    longest: Scalar

    @property
    def collapsed(self) -> Flag:
        return self.short_steps > _MAX_SHORT


def no_progress(dtype: np.dtype) -> Progress:
    return Progress(jnp.int32(0), jnp.zeros((), dtype))


def at_resolution(context: StepContext, t0: Scalar, t1: Scalar) -> Flag:
    return t1 - t0 <= 2 * context.resolution(t0)


def track(context: StepContext, before: Progress, start: Plan, end: Plan, t1: Scalar) -> Progress:
    length = t1 - start.t
    hits = start.hits_switch(t1)
    underflows = length < _UNDERFLOW * context.resolution(jnp.zeros_like(t1))
    stalled = at_resolution(context, start.t, t1) | underflows | start.singular
    short = length < _SHORT * before.longest
    recovered = ~short
    if end.switches is not None:
        stalled |= hits & ~end.switches.consistent
        # While a solution chatters, the steps between two switches only lead back to one.
        recovered &= end.switches.consistent & (hits | (end.switches.time == np.inf))
    count = jnp.where(recovered, 0, before.short_steps + short.astype(jnp.int32))
    count = jnp.where(stalled, before.short_steps + _MAX_SHORT // _MAX_STALLS, count)
    return Progress(count, jnp.maximum(before.longest, length))


def status(y1: Vector, collapsed: Flag, *plans: Plan) -> Count:
    failure = jnp.int32(Status.COLLAPSED)
    for switches in (plan.switches for plan in plans):
        if switches is not None:
            failure = jnp.where(switches.consistent, failure, int(Status.CHATTERING))
    finite = jnp.all(jnp.isfinite(y1))
    return jnp.where(
        finite, jnp.where(collapsed, failure, int(Status.FINE)), int(Status.NOT_FINITE)
    )
