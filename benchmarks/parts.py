"""Times each part of an implicit step beside the whole, so that overhead shows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from diffrax_taylor import solve
from diffrax_taylor._backends.expander import prepare
from diffrax_taylor._compiler import kernel
from diffrax_taylor._graph.reading.field import Values
from diffrax_taylor._methods.implicit.newton import Equations
from diffrax_taylor._methods.implicit.obreschkoff import MAX_DENOMINATOR, formula

from . import models
from .measure import Effort, fastest
from .studies import Rows

_CALLS = 200  # Made inside one native loop, so that dispatch does not count.
_TOLERANCE = 1e-7
_PARTS = "Jacobian", "factors", "residual", "solve", "probes"
Field = Callable[[Any, Any, Any], Any]  # Of t, y and the parameters.


def _repeated(field: Field, part: Any, t: Any, y: Any, params: Any) -> Any:
    """Runs the part of this number many times. Each run depends on the last, so none is dropped."""
    expander, values = prepare(
        lambda t, y: Values(field(t, y, params)),
        len(y),
        y.dtype,
        MAX_DENOMINATOR,
        "llvm",
        stiff=True,
    )

    def run(form: kernel.Form, part: Any, t: Any, y: Any, values: Any) -> Any:
        along = expander.along(form, jnp.zeros(expander.field.switches), values)
        equations, length = Equations(form, along, expander.shifted, None), 1e-9 * t
        entries = length * equations.linearised(t, y).entries
        factor = functools.partial(equations.factor, jnp.asarray(formula(7, 8).poles))
        factors, table = factor(entries), y * 1e-3 ** np.arange(MAX_DENOMINATOR + 1)[:, None]
        sides = y[:, None] * jnp.ones(MAX_DENOMINATOR)
        works = [
            lambda x: equations.linearised(t + x, y).entries[-1],
            lambda x: jnp.ravel(factor(entries + x).numbers)[-1],
            lambda x: equations.right_side(t + x, table, length, jnp.int32(MAX_DENOMINATOR))[
                -1, -1
            ],
            lambda x: equations.solve(factors, sides + x)[-1, -1],
            lambda x: equations.slopes(jnp.stack([t + x, t]), table[:2] + y)[-1, -1],
        ]
        return lax.fori_loop(
            0, _CALLS, lambda _, x: 1e-300 * jnp.nan_to_num(lax.switch(part, works, x)), 0 * t
        )

    return kernel.run(run, [part, t, y, values], kernel.Options(False, True))


def of_model(name: str, field: Field, y0: Any, t1: float, params: Any, effort: Effort) -> dict:
    """Microseconds for one call of each part, and the share of a solve that none of them takes."""

    @jax.jit
    def whole(params: Any) -> Any:
        return solve(field, 0, t1, y0, params, rtol=_TOLERANCE, atol=1e-3 * _TOLERANCE, stiff=True)

    solution, repeated = whole(params), jax.jit(functools.partial(_repeated, field))
    runs = [functools.partial(repeated, i, t1, solution.ys[0], params) for i in range(len(_PARTS))]
    total, *times = fastest([functools.partial(whole, params), *runs], effort.budget)
    each = dict(zip(_PARTS, np.divide(times, _CALLS), strict=True))
    steps, iterations = (int(solution.stats[x]) for x in ("num_steps", "num_newton_iterations"))
    counted = steps * (each["Jacobian"] + each["factors"] + each["probes"] + each["solve"])
    counted += iterations * (each["residual"] + each["solve"])
    return {
        "model": name,
        "steps": steps,
        "iterations": iterations,
        **{f"{part}, µs": 1e6 * time for part, time in each.items()},
        "whole step, µs": 1e6 * total / steps,
        "the rest, %": 100 * (1 - counted / total),
    }


def parts(effort: Effort) -> Rows:
    """Each part of an implicit step beside the whole step, on the models of `stiff_models`."""
    kinds = models.signalling, models.cell, models.ignition, models.brusselator
    rows = []
    for problem, params in [models.signalling(2)] if effort.quick else [kind() for kind in kinds]:

        def field(t: Any, y: Any, k: Any, problem: Any = problem) -> Any:
            return jnp.asarray(problem.field(t, y, jnp, k))

        given = jnp.asarray(problem.y0), problem.t1, jnp.asarray(params)
        rows.append(of_model(problem.name, field, *given, effort))
    return rows
