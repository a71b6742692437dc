"""A `diffrax.Event`, as the conditions that the integrator locates and those that it polls."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._stepping.plan import Count
from ..terms import Condition


@dataclasses.dataclass(frozen=True)
class Events:
    """Each is known by its place among the leaves of the event's `cond_fn`."""

    conditions: list[Condition]
    directions: list[bool | None]
    values: list[Array]  # The events' values at the start.
    located: list[int]

    @classmethod
    def of(cls, event: diffrax.Event | None, values: PyTree, keywords: dict[str, Any]) -> "Events":
        """A real condition is located if the event has a root finder, or the solver has it."""
        if event is None:
            return cls([], [], [], [])
        functions, tree = jax.tree.flatten(event.cond_fn, is_leaf=callable)
        values = list(map(jnp.asarray, tree.flatten_up_to(values)))
        locates = event.root_finder is not None or keywords["solver"].event is not None
        located = [i for i, x in enumerate(values) if locates and x.dtype.kind == "f"]
        conditions: list[Any] = [functools.partial(f, **keywords) for f in functions]
        return cls(conditions, tree.flatten_up_to(event.direction), values, located)

    @property
    def steady(self) -> list[int]:
        """Marks the events that `diffrax.steady_state_event` made."""
        code = diffrax.steady_state_event().__code__
        functions = (getattr(x, "func", x) for x in self.conditions)
        return [i for i, x in enumerate(functions) if getattr(x, "__code__", None) is code]

    @property
    def polled(self) -> list[int]:
        return [i for i in range(len(self.conditions)) if i not in self.located]

    def poll(
        self, evaluate: Callable[[Condition], Any], before: list[Array], slope: PyTree
    ) -> tuple[Count, list[Array]]:
        """The first of the polled events to happen or −1, by diffrax's rules, and their values.

        A steady state is one with little slope. The field of a DAE is not that, so its `slope` is
        given here. For an ODE it is None.
        """
        first = jnp.int32(-1)
        values = []
        for i, old in zip(self.polled, before, strict=True):
            condition = self.conditions[i]
            direction = self.directions[i]
            if slope is not None and i in self.steady:
                solver = types.SimpleNamespace(func=lambda *_: slope)
                condition = functools.partial(condition, solver=solver)  # pyright: ignore[reportCallIssue]
            new = jnp.asarray(evaluate(condition), old.dtype)
            if old.dtype == np.bool_:
                happens = new
            elif direction is None:
                happens = jnp.sign(new) != jnp.sign(old)
            else:
                happens = (old <= 0) & (new > 0) if direction else (old > 0) & (new <= 0)
            first = jnp.where(happens & (first < 0), i, first)
            values.append(new)
        return first, values
