"""Which values of a jaxpr depend on which. In doubt, a value depends on all of its operands."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .interpreter import AnyJaxpr, opened

Marks = Sequence[bool]


def _is_inexact(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.inexact)


def _moving(closed: AnyJaxpr, inputs: Marks) -> set[int]:
    jaxpr = opened(closed)
    found = {id(var) for var, mark in zip(jaxpr.invars, inputs, strict=True) if mark}
    for eqn in jaxpr.eqns:
        if eqn.primitive.name != "stop_gradient" and not found.isdisjoint(map(id, eqn.invars)):
            found.update(id(var) for var in eqn.outvars if _is_inexact(var))
    return found


def influenced(closed: AnyJaxpr, inputs: Marks) -> tuple[bool, ...]:
    """Marks the outputs that may have a derivative in the marked inputs."""
    found = _moving(closed, inputs)
    return tuple(id(var) in found for var in opened(closed).outvars)


def required(closed: AnyJaxpr, outputs: Marks, among: Any = None) -> tuple[bool, ...]:
    """Marks the inputs, or these other variables, that the marked outputs are computed from."""
    jaxpr = opened(closed)
    found = {id(var) for var, mark in zip(jaxpr.outvars, outputs, strict=True) if mark}
    for eqn in reversed(jaxpr.eqns):
        if not found.isdisjoint(map(id, eqn.outvars)):
            found.update(map(id, eqn.invars))
    return tuple(id(var) in found for var in (jaxpr.invars if among is None else among))


def _differentiates_a_while(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name.startswith("custom_"):  # Its own rule is differentiated, not its body.
        return False
    inner = (x for jaxpr in jaxprs_in_params(eqn.params) for x in opened(jaxpr).eqns)
    loops = eqn.primitive.name == "while" and any(map(_is_inexact, eqn.outvars))
    return loops or any(map(_differentiates_a_while, inner))


def reverses(closed: AnyJaxpr, inputs: Marks) -> bool:
    """Whether JAX can differentiate it in reverse mode, which a `while_loop` prevents."""
    found = _moving(closed, inputs)
    moving = (eqn for eqn in opened(closed).eqns if not found.isdisjoint(map(id, eqn.invars)))
    return not any(map(_differentiates_a_while, moving))
