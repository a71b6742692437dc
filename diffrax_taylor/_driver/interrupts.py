"""Lets Ctrl-C stop a long loop of native calls, by calling Python between them.

On the main thread that is enough, since Python then runs its signal handlers. But the XLA of JAX
0.10 may hand the loop to a thread of its own, while the main thread waits and sees nothing. Such a
thread learns of the signal through `faulthandler`, which can write to a pipe when a signal arrives
and then pass the signal on to Python as usual.
"""

import atexit
import contextlib
import faulthandler
import functools
import math
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from .._compiler import kernel
from .._compiler.uniform import anywhere
from .._stepping.control import until
from .._stepping.plan import Count, Flag

T = TypeVar("T")

_UNSEEN, _IDLE = -1, -2  # In place of a count: before a loop's first pause, and if it has no work.
_LONGEST_CALL = 1.0  # Seconds. A native call is meant to take a tenth of this.


class _Signals:
    """Counts the interrupts that XLA's threads have seen, so that one stops every running loop."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._count = 0
        self._last_pause = -math.inf
        self._reader, self._writer = os.pipe()
        for end in (self._reader, self._writer):
            os.set_blocking(end, False)
        atexit.register(self._wait_for_loops)

    def count(self, listen: bool) -> int:
        with self._lock:
            self._last_pause = time.monotonic()
            with contextlib.suppress(BlockingIOError):
                self._count += bool(os.read(self._reader, 1 << 20))
            if listen:  # Python may have set a handler of its own since the last time.
                faulthandler.unregister(signal.SIGINT)
                faulthandler.register(signal.SIGINT, self._writer, all_threads=True, chain=True)
            return self._count

    def _wait_for_loops(self) -> None:
        """A thread that calls Python while it shuts down would abort the process."""
        time.sleep(max(self._last_pause + _LONGEST_CALL - time.monotonic(), 0))


_signals = functools.cache(_Signals)


def _pause(seen: np.ndarray) -> np.ndarray:
    """Gives the count of interrupts when the loop began. That is `seen`, after the first pause."""
    # JAX may pass an array of its own, and computing on that would wait for this very call.
    count = int(np.asarray(seen))
    on_xla_thread = threading.current_thread().name.startswith("Dummy-")
    stops_python = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if on_xla_thread and stops_python and hasattr(faulthandler, "register"):
        now = _signals().count(listen=count == _UNSEEN)
        if count not in (_UNSEEN, now):
            raise KeyboardInterrupt
        count = now
    return np.asarray(count, np.int32)


_pause_p = Primitive("pause_for_signals")
_pause_p.def_abstract_eval(lambda x: x)
_pause_p.def_impl(lambda x: x)
kernel.register_lowerings(_pause_p, lambda x: jax.pure_callback(_pause, x, x), *[lambda x: x] * 2)


def interruptibly(going: Callable[[T], Flag], call: Callable[[T], T], carry: T) -> T:
    """Repeat `call` while any trajectory is `going`."""

    def one(state: tuple[Count, T]) -> tuple[Count, T]:
        return _pause_p.bind(state[0]), call(state[1])

    # Testing the count keeps XLA from dropping the pause as unused.
    start = jnp.where(anywhere(going(carry)), jnp.int32(_UNSEEN), _IDLE), carry
    return until(lambda state: ~going(state[1]) | (state[0] == _IDLE), one, start)[1]
