"""Says why a solve failed."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._compiler.uniform import anywhere
from ..._stepping.collapse import Status
from ..._stepping.layout import Layout

_DOUBLE_ROOT = "At a double root, as q·|q| has at 0, round the law off: q·sqrt(q² + ε²)."


class CAUSES(eqx.Enumeration):
    """Why a solve failed, where `diffrax.RESULTS` has no word for it."""

    none = ""
    chattering = (
        "The solution chatters on a switch. Only `AdaptiveTaylor` follows sliding motion, and only "
        "along one surface and without a mass matrix. Smooth one of the switches."
    )
    stiff = (
        "The problem is stiff: stability keeps the explicit steps too short to reach `t1` within "
        '`max_steps`. Pass `stiff=True` or `stiff="auto"` to `diffrax_taylor.solve`.'
    )
    record_full = "The record of triggers is full. Raise `max_triggers`."
    piled_up = (
        "The crossings of a trigger pile up towards one time, as when a ball comes to rest. End "
        "the solve before then, with `t1` or an `event`."
    )
    under_atol = (
        "A component fell so far under `atol` that it was set to zero, and would since have grown "
        "back. Lower `atol`, or solve for the component's logarithm."
    )
    no_consistent_state = (
        "No consistent values of the algebraic variables were found, at the start or after a "
        "switch or a reset. Give a nearer guess, or check that their equations have a solution. "
        + _DOUBLE_ROOT
    )
    off_constraint = (
        "The state is off a constraint of higher index, at the start or after a switch or a reset, "
        "and no choice of the algebraic variables mends that. Give a state that meets each "
        "constraint to the tolerance, and for index 3 its derivative in time too."
    )
    singular_pencil = (
        "The pencil z·M − J is singular, so the equations do not determine all the variables. Look "
        "for a variable that no equation holds, for an equation that repeats others, or for a "
        "guess at which an algebraic equation has no slope."
    )
    impasse = (
        "The step size collapsed. The solution may have reached an impasse point, where the "
        "algebraic equations lose their root, or a pole. If it has not, the index is over 3 or the "
        "tolerance is too tight for it. " + _DOUBLE_ROOT
    )
    out_of_reach = (
        "The tolerance is out of reach: rounding alone moves the algebraic variables by far more. "
        "Loosen it, or look for an impasse point or for equations that nearly repeat one another. "
        "Above index 1, `ImplicitTaylor` also needs an order of at most 13."
    )


_CAUSE_OF = {
    Status.CHATTERING: CAUSES.chattering,
    Status.STIFF: CAUSES.stiff,
    Status.RECORD_FULL: CAUSES.record_full,
    Status.PILED_UP: CAUSES.piled_up,
    Status.UNDER_ATOL: CAUSES.under_atol,
    Status.NO_START: CAUSES.no_consistent_state,
    Status.OFF_CONSTRAINT: CAUSES.off_constraint,
    Status.SINGULAR_PENCIL: CAUSES.singular_pencil,
    Status.IMPASSE: CAUSES.impasse,
    Status.OUT_OF_REACH: CAUSES.out_of_reach,
}


def cause_of(status: Array) -> CAUSES:
    cause = CAUSES.none
    for code, known in _CAUSE_OF.items():
        cause = CAUSES.where(status == code.value, known, cause)
    return cause


# What is raised after implicit steps, where neither diffrax nor a cause has said the way out.
_ADVICE = {
    Status.TOO_MANY_STEPS: "The maximum number of solver steps was reached {where}. Raise "
    "`max_steps`, or `atol` if that variable is too small to matter.",
    Status.COLLAPSED: "The minimum step size was reached {where}. Look for a pole there, or for a "
    "root or a logarithm of a variable that turns negative, and clamp that with `jnp.maximum`.",
    Status.NOT_FINITE: "Nonfinite (inf or nan) values were detected {where}. Look for a division "
    "by zero, or a root or a logarithm of a negative number.",
}


class _Messages(Sequence[str]):
    """The last few that were written. Equinox takes one from here only when it raises it."""

    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self._texts = collections.deque[tuple[int, str]](maxlen=256)

    def add(self, text: str) -> int:
        number = next(self._numbers)
        self._texts.append((number, text))
        return number

    def __len__(self) -> int:
        return np.iinfo(np.int32).max

    def __getitem__(self, number: Any) -> Any:
        return dict(tuple(self._texts)).get(number, "The solve failed.")


_MESSAGES = _Messages()


def variable_name(layout: Layout, place: int) -> str:
    """The name of a number of the flat state, as the user would index it."""
    for path, leaf in jax.tree.leaves_with_path(layout.tree.unflatten(layout.leaves)):
        if place < (numbers := leaf.size * (2 if leaf.dtype.kind == "c" else 1)):
            index = ", ".join(map(str, np.unravel_index(place % leaf.size, leaf.shape)))
            return f"y{jax.tree_util.keystr(path)}" + (f"[{index}]" if index else "")
        place -= numbers
    return "y"


@dataclasses.dataclass(frozen=True)
class _Writer:
    layout: Layout

    def __call__(self, status: Array, t: Array, limiting: Array) -> np.ndarray:
        if (advice := _ADVICE.get(Status(int(status)))) is None:
            return np.zeros((), np.int32)
        name = variable_name(self.layout, int(limiting))
        where = f"at t = {float(t):.9g}, where `{name}` limited the step"
        return np.asarray(_MESSAGES.add(advice.format(where=where)), np.int32)


def raise_with_place(x: PyTree, layout: Layout, status: Array, t: Array, limiting: Array) -> PyTree:
    """`x`, unless the solve failed. The error then says when, and in which variable."""
    failed = jnp.isin(status, np.array(list(_ADVICE), np.int32))
    none = jnp.int32(0)
    known = lax.stop_gradient((status, t, limiting))

    def written() -> Array:
        return jax.pure_callback(_Writer(layout), none, *known, vmap_method="sequential")

    number = lax.cond(anywhere(failed), written, lambda: none)
    return eqx.branched_error_if(x, failed, number, _MESSAGES)
