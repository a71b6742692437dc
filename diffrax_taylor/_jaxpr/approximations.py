"""Finds JAX's own functions that are built to give float64's digits and no more.

They are made of ordinary primitives, so only their source tells them from exact ones.
"""

import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .interpreter import AnyJaxpr, callee, opened

_JAX = os.path.dirname(jax.__file__) + os.sep

# Most of `jax.scipy` is series, rational fits and rounded constants. These are plain formulas.
_EXACT_IN_SCIPY = frozenset(
    """block_diag boxcox boxcox1p cho_factor cho_solve cholesky circulant companion det entr expit
    fiedler fiedler_companion hankel inv kl_div log_softmax logit logsumexp lu lu_factor lu_solve
    rel_entr softmax solve solve_triangular toeplitz trapezoid xlog1py xlogx xlogy""".split()
)
# Most of the rest is exact. These hold a rounded constant, such as π or ln 2.
_ROUNDED = frozenset("gelu logaddexp2 selu sinc unwrap".split())


def _approximation(eqn: JaxprEqn) -> str | None:
    """The name of the function that the equation is a part of, if that is not exact."""
    traceback, frames = eqn.source_info.traceback, []
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(_JAX):
            break
        frames.append(frame)
    in_scipy = [x for x in frames if f"{os.sep}scipy{os.sep}" in x.file_name]
    names = [x.function_name.partition(".")[0].lstrip("_") for x in in_scipy[-1:]]
    names = [name for name in names if name not in _EXACT_IN_SCIPY]
    names += [x.function_name for x in frames if x.function_name in _ROUNDED]
    return names[0] if names else None


def find_approximation(closed: AnyJaxpr, moving: Sequence[bool]) -> tuple[str, list[Any]] | None:
    """One that is applied to what depends on the marked operands, and the tracebacks to it."""
    jaxpr = opened(closed)
    found = {id(var) for var, mark in zip(jaxpr.invars, moving, strict=True) if mark}
    for eqn in jaxpr.eqns:
        marks, traceback = [id(x) in found for x in eqn.invars], eqn.source_info.traceback
        if not any(marks):
            continue
        found.update(map(id, eqn.outvars))
        if name := _approximation(eqn):
            return name, [traceback]
        for body in jaxprs_in_params(eqn.params):
            own = marks if callee(eqn) else [True] * len(opened(body).invars)
            if inside := find_approximation(body, own):
                return inside[0], [traceback, *inside[1]]
    return None
