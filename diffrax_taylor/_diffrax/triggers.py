"""Events after which a solve goes on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, Int, PyTree

from .terms import Condition


class Trigger(eqx.Module):
    """An event that is recorded, and may reset the state. The solve goes on after it.

    Crossings are found from the series of `cond`, even close pairs. A start on the surface is no
    crossing, and after a reset the same crossing does not fire again. Pass triggers to
    [`diffrax_taylor.solve`][], and read the record with [`diffrax_taylor.trigger_history`][].

    **Arguments:**

    - `cond`: `cond(t, y, args)` is a real scalar. The trigger fires where it changes sign.
    - `direction`: `True` for crossings from negative to positive alone, as the solve proceeds.
        `False` for the others alone, and `None` for both.
    - `reset`: `reset(t, y, args)` gives the state to go on from.
    """

    cond: Condition
    direction: bool | None = eqx.field(static=True, default=None)
    reset: Callable[[Array, PyTree, PyTree], PyTree] | None = None

    def __check_init__(self) -> None:
        if not callable(self.cond) or not (self.reset is None or callable(self.reset)):
            raise TypeError("A trigger's `cond` and `reset` must be functions of `(t, y, args)`.")
        if not (self.direction is None or isinstance(self.direction, bool)):
            raise TypeError(
                f"Got direction={self.direction!r}. Pass True for rising crossings, False for "
                "falling ones, or None for both."
            )

    def condition(self, t: Array, y: PyTree, args: PyTree) -> Array:
        value = self.cond(t, y, args)
        if not (eqx.is_array_like(value) and jnp.ndim(value) == 0 and _is_real(value)):
            raise ValueError(
                f"A trigger's `cond` must give a real scalar, and this one gives {_types(value)}. "
                "Write `y[0] - 1` and not `y[0] > 1`, with one trigger for each surface. For a "
                "list of times, use a `Schedule`."
            )
        return jnp.asarray(value)

    def new_state(self, t: Array, y: PyTree, args: PyTree) -> PyTree:
        assert self.reset is not None
        return _like_state(self.reset(t, y, args), y, "trigger")


class Schedule(eqx.Module):
    """Resets at given times, such as doses. Pass it in `triggers` to [`diffrax_taylor.solve`][].

    Each entry with t0 ≤ t < t1 fires once, or with t0 ≥ t > t1 in a backward solve. Entries are not
    recorded, and do not count against `max_triggers`.

    **Arguments:**

    - `ts`: the times, in any order. Equal ones fire in the order given, and infinity is padding.
    - `reset`: `reset(t, y, args, i)` gives the state to go on from after entry `i`. Without one, an
        entry only ends a step.
    - `before_saving`: a state that is saved at an entry's time is the one after its reset, and an
        entry at t1 fires too. By default it is the one before.
    """

    ts: Float[Array, " entries"]
    reset: Callable[[Array, PyTree, PyTree, Array], PyTree] | None
    before_saving: bool = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike | Sequence[ArrayLike],
        reset: Callable[[Array, PyTree, PyTree, Array], PyTree] | None = None,
        *,
        before_saving: bool = False,
    ) -> None:
        times = jnp.asarray(ts)
        if times.ndim != 1 or jnp.iscomplexobj(times):
            raise ValueError(
                f"A schedule's `ts` must be a vector of real times, and this is {_types(times)}. "
                "Write one time as `[t]`, and use `vmap` for a batch of schedules."
            )
        if not (reset is None or callable(reset)):
            raise TypeError("A schedule's `reset` must be a function of `(t, y, args, i)`.")
        if not isinstance(before_saving, bool):
            raise TypeError(f"`before_saving` must be True or False. Got {before_saving!r}.")
        self.ts = times
        self.reset = reset
        self.before_saving = before_saving

    def new_state(self, t: Array, y: PyTree, args: PyTree, i: Array) -> PyTree:
        return y if self.reset is None else _like_state(self.reset(t, y, args, i), y, "schedule")


def _like_state(new: PyTree, y: PyTree, owner: str) -> PyTree:
    fits = jax.tree.structure(new) == jax.tree.structure(y) and all(
        jnp.shape(a) == b.shape and (jnp.iscomplexobj(b) or not jnp.iscomplexobj(a))
        for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(y), strict=True)
    )
    if not fits:
        raise ValueError(
            f"A {owner}'s `reset` must give a state like y, which is {_types(y)}. This one gives "
            f"{_types(new)}."
        )
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, y)


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _types(tree: PyTree) -> Any:
    return jax.tree.map(lambda x: jax.typeof(x).str_short() if eqx.is_array_like(x) else x, tree)


class TriggerHistory(NamedTuple):
    """The crossings of a solve's triggers, in order, padded to `max_triggers`.

    **Attributes:**

    - `ts`: their times, padded with infinity.
    - `ys`: the states there, before any reset, padded with infinity.
    - `index`: the place of each one's trigger in `triggers`, padded with −1.
    - `count`: how many there were.
    """

    ts: Float[Array, " max_triggers"]
    ys: PyTree
    index: Int[Array, " max_triggers"]  # pyright: ignore[reportIncompatibleMethodOverride]
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]


def trigger_history(solution: diffrax.Solution) -> TriggerHistory:
    """What the triggers of a solve recorded. This works under `jit`, `vmap` and `grad`."""
    if "triggers" not in solution.stats:
        raise ValueError("This solve had no triggers. Pass `triggers=[Trigger(...)]` to `solve`.")
    return solution.stats["triggers"]
