"""Lets Ctrl-C stop a long loop of native calls, by calling Python between them.

On the main thread that is enough, since Python then runs its signal handlers. But the XLA of JAX
0.10 may hand the loop to a thread of its own, while the main thread waits and sees nothing. Such a
thread learns of the signal through `faulthandler`, which can write to a pipe when a signal arrives
and then pass the signal on to Python as usual.
"""

import contextlib
import faulthandler
import functools
import os
import signal
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from .._compiler import kernel
from .._compiler.uniform import highest
from .._stepping.control import until
from .._stepping.plan import Count, Flag

T = TypeVar("T")


@functools.cache
def _pipe() -> tuple[int, int]:
    ends = os.pipe()
    for end in ends:
        os.set_blocking(end, False)
    return ends


def _was_signalled() -> bool:
    """Since the last time that this was asked."""
    with contextlib.suppress(BlockingIOError):
        return bool(os.read(_pipe()[0], 1 << 20))
    return False


def _pause(calls: np.ndarray) -> np.ndarray:
    on_xla_thread = threading.current_thread().name.startswith("Dummy-")
    stops_python = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if on_xla_thread and stops_python and hasattr(faulthandler, "register"):
        # A signal from before this loop began has been dealt with by the main thread.
        if _was_signalled() and calls > 0:
            raise KeyboardInterrupt
        if calls == 0:
            faulthandler.unregister(signal.SIGINT)
            faulthandler.register(signal.SIGINT, _pipe()[1], all_threads=True, chain=True)
    return np.asarray(calls)


_pause_p = Primitive("pause_for_signals")
_pause_p.def_abstract_eval(lambda x: x)
_pause_p.def_impl(lambda x: x)
kernel.register_lowerings(_pause_p, lambda x: jax.pure_callback(_pause, x, x), *[lambda x: x] * 2)


def interruptibly(
    going: Callable[[T], Flag], call: Callable[[T], T], carry: T, nested: bool = False
) -> tuple[Count, T]:
    """Repeat `call` while any trajectory is `going`, and count the calls.

    A `nested` loop runs inside another of these.
    """

    def one(state: tuple[Count, T]) -> tuple[Count, T]:
        return _pause_p.bind(state[0] + int(nested)) + int(not nested), call(state[1])

    # The count starts at −1 if there is nothing to do. Testing it keeps XLA from dropping the pause
    # as unused.
    start = highest(going(carry).astype(np.int32)) - 1, carry
    calls, last = until(lambda state: ~going(state[1]) | (state[0] < 0), one, start)
    return jnp.maximum(calls, 0), last
