"""The steps that a solve took, read from its dense output."""

from typing import NamedTuple

import diffrax
import jax.core
import numpy as np

from ..._driver.tape import Kind
from .interpolation import TaylorInterpolation
from .sources import ImplicitStep, TapedStep


class _Steps(NamedTuple):
    ts: np.ndarray
    step_sizes: np.ndarray
    degrees: np.ndarray


class StepHistory(_Steps):
    """One entry for each accepted step, in NumPy arrays. It unpacks into the first three.

    **Attributes:**

    - `ts`: the time at which the step started.
    - `step_sizes`: its length, negative in a backward solve.
    - `degrees`: the degree of its polynomial. This is 1 where the field had no Taylor series.
    - `implicit`: whether the step was implicit.
    """

    implicit: np.ndarray


def step_history(solution: diffrax.Solution) -> StepHistory:
    """The accepted steps of a Taylor solve that was run with `saveat=SaveAt(dense=True)`.

    The length of the result depends on the solve, so call this outside `jit` and `vmap`.
    """
    dense = solution.interpolation
    if dense is None:
        raise ValueError("`step_history` needs dense output. Pass `saveat=SaveAt(dense=True)`.")
    if dense.interpolation_cls is not TaylorInterpolation:
        raise ValueError("`step_history` needs a solution from `Taylor` or `AdaptiveTaylor`.")
    if isinstance(dense.ts, jax.core.Tracer) or dense.ts.ndim != 1:
        raise ValueError(
            "`step_history` takes one finished solution. Call it outside `jit`, and after `vmap` "
            "pick a member with `jax.tree.map(lambda x: x[i], solution)`."
        )
    count = int(dense.ts_size) - 1
    source = dense.infos["source"]
    ts = np.asarray(dense.ts)[: count + 1] * int(dense.direction)
    degrees = np.asarray(dense.infos["first"].degree)[:count].astype(int)
    history = StepHistory(ts[:-1], np.diff(ts), degrees)
    history.implicit = np.full(count, isinstance(source, ImplicitStep))
    if isinstance(source, TapedStep):  # The kind is the first number of an entry.
        history.implicit = np.asarray(source.entry)[:count, 0] == Kind.IMPLICIT
    return history
