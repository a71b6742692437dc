"""diffrax's own loop over the steps, compiled as one native call.

The call returns now and then, so that Python can see Ctrl-C and a progress meter can move.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

from .._backends.expander import Expander
from .._compiler import kernel
from .._compiler.ir import NotNativeError
from .._jaxpr.closures import Closed, prints
from .._stepping.plan import Count, Flag
from .private import LoopState
from .recorder import Record, Recorder, Watch

_CYCLES_PER_CALL = 3e8  # About a tenth of a second.
_TYPICAL_DEGREE = 30
_METER_CALLS = 100  # With a progress meter, the call also returns this many times over the solve.

_pause_p = Primitive("pause_for_signals")
_pause_p.def_abstract_eval(lambda x: x)
_pause_p.def_impl(lambda x: x)
kernel.register_lowerings(
    _pause_p, lambda x: jax.pure_callback(np.asarray, x, x), *[lambda x: x] * 2
)


class Carry(NamedTuple):
    state: LoopState
    watch: Watch | None
    record: Record | None


def steps_per_call(expander: Expander) -> int:
    square, linear, fixed = expander.cycles
    return max(
        1, int(_CYCLES_PER_CALL / ((square * _TYPICAL_DEGREE + linear) * _TYPICAL_DEGREE + fixed))
    )


def inner_loop(cond: Any, body: Any, start: Any, *, buffers: Any, **_: Any) -> Any:
    """Over the times to save at, whose number bounds it."""
    return eqxi.while_loop(cond, body, start, buffers=buffers, kind="lax")


@dataclasses.dataclass
class OuterLoop:
    """What `diffrax` is given as its loop. It keeps the triggers' results for its owner."""

    expander: Expander
    native: bool
    recorder: Recorder | None
    meter: diffrax.AbstractProgressMeter
    meter_state: Any
    t0: Array
    t1: Array
    final: Carry | None = None

    def __call__(
        self,
        cond: Callable[[LoopState], Flag],
        body: Callable[[LoopState], LoopState],
        state: LoopState,
        *,
        max_steps: int | None,
        buffers: Callable[[LoopState], Any],
    ) -> LoopState:
        def going(carry: Carry) -> Flag:
            steps = jnp.asarray(carry.state.num_steps)
            within = (
                True if max_steps is None else steps < min(max_steps, jnp.iinfo(steps.dtype).max)
            )
            return cond(carry.state) & within

        def advance(carry: Carry) -> Carry:
            state, watch, record = carry
            if self.recorder is None or watch is None or record is None:
                return Carry(body(state), None, None)
            return Carry(*self.recorder.around(body, state, watch, record))

        def stretch(carry: Carry) -> Carry:
            steps, stop = carry.state.num_steps, self._next_report(jnp.asarray(carry.state.tprev))
            budget = steps_per_call(self.expander)

            def within(x: Carry) -> Flag:
                return going(x) & (x.state.num_steps - steps < budget) & (x.state.tprev <= stop)

            return eqxi.while_loop(
                within, advance, carry, buffers=lambda x: (buffers(x.state), x.record), kind="lax"
            )

        start = Carry(state, *(self.recorder.start() if self.recorder else (None, None)))
        start = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), start)
        self.final = self._in_stretches(going, self._compiled(stretch, start), start)
        return self._outcome(self.final)

    def _outcome(self, final: Carry) -> LoopState:
        """An event that a reset brought about has no root to find, so it is hidden for now."""
        state = final.state
        if self.recorder is None or state.event_mask is None:
            return state
        stepped = state.event_tnext > state.event_tprev  # pyright: ignore[reportOperatorIssue]
        return dataclasses.replace(
            state, event_mask=jax.tree.map(lambda x: x & stepped, state.event_mask)
        )

    def _next_report(self, t: Array) -> Array:
        if isinstance(self.meter, diffrax.NoProgressMeter):
            return jnp.full_like(t, np.inf)
        return t + (self.t1 - self.t0) / _METER_CALLS

    def _compiled(self, stretch: Callable[[Carry], Carry], like: Carry) -> Callable[[Carry], Carry]:
        if not self.native:
            return stretch
        params: list[Array] = []
        closed = Closed(stretch, [like], params)
        if prints(closed.jaxpr):
            raise NotNativeError("it prints or calls Python at every step")
        options = self.expander.options(long=True)
        return lambda carry: kernel.run(lambda _, *xs: closed(*xs), (params, carry), options)

    def _in_stretches(
        self, going: Callable[[Carry], Flag], stretch: Callable[[Carry], Carry], start: Carry
    ) -> Carry:
        def one(state: tuple[Count, Carry, Any]) -> tuple[Count, Carry, Any]:
            calls, carry, meter_state = state
            calls = lax.cond(calls > 0, _pause_p.bind, lambda x: x, calls)
            carry = stretch(carry)
            span = jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            return (
                calls + 1,
                carry,
                self.meter.step(meter_state, (carry.state.tprev - self.t0) / span),
            )

        def unfinished(state: tuple[Count, Carry, Any]) -> Flag:
            return eqxi.unvmap_any(going(state[1])) & (state[0] >= 0)

        _, final, self.meter_state = lax.while_loop(
            unfinished, one, (jnp.int32(0), start, self.meter_state)
        )
        return final
