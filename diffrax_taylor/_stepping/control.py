"""Control flow that all the trajectories of a batch take together.

Under `vmap`, and in the SIMD lanes of a native kernel, rare work is skipped unless some
trajectory needs it, and a loop runs until all are done.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from .._compiler.uniform import anywhere, highest, uniform
from .._jaxpr.meshes import put_row

T = TypeVar("T")


def choose(condition: Array, a: T, b: T) -> T:
    """`a` if the scalar `condition` holds, else `b`, for pytrees."""
    return jax.tree.map(lambda x, y: x if x is y else lax.select(condition, x, y), a, b)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    return lax.cond(
        anywhere(condition),
        lambda: choose(condition, compute(), otherwise),
        lambda: otherwise,
    )


def until(done: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Repeat `body`, which must leave a finished carry finished."""
    return lax.while_loop(lambda carry: anywhere(~done(carry)), body, carry)


def repeat(going: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """A `while_loop` in which a trajectory that has stopped keeps its carry."""
    return until(lambda x: ~going(x), lambda x: choose(going(x), body(x), x), carry)


def at_most(passes: int, going: Callable[[T], Array], body: Callable[[T, Array], T], carry: T) -> T:
    """Repeat `body(carry, going(carry))` while any trajectory is going, up to so many times."""

    def one(state: tuple[Array, T]) -> tuple[Array, T]:
        return state[0] + 1, body(state[1], going(state[1]))

    first: tuple[Any, T] = np.int32(0), carry
    return until(lambda x: ~going(x[1]) | (x[0] >= passes), one, first)[1]


def set_row(table: Array, k: ArrayLike, value: Array, condition: Array | None = None) -> Array:
    """Write one row if `condition` holds. Unlike `when`, this never copies the table."""
    if not table.size:
        return table
    value = value if condition is None else lax.select(condition, value, row(table, k))
    return put_row(table, value, k)


def row(table: Array, k: ArrayLike) -> Array:
    return lax.dynamic_index_in_dim(table, k, keepdims=False, allow_negative_indices=False)


def down_rows(table: Array, top: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
    """`carry = body(k, table[k], carry)` for k from the batch's highest `top` down to 1."""

    def step(state: tuple[Array, T]) -> tuple[Array, T]:
        k = uniform(state[0])
        return k - 1, body(k, row(table, k), state[1])

    start = highest(top), carry
    return lax.while_loop(lambda state: uniform(state[0]) > 0, step, start)[1]


def if_needed(condition: Array, compute: Callable[[], T], like: PyTree) -> T:
    """`compute()` where `condition` holds. Elsewhere, arrays `like` these that hold anything."""
    unset = functools.partial(jax.tree.map, lambda x: lax.empty(x.shape, x.dtype), like)
    return lax.cond(anywhere(condition), compute, unset)
