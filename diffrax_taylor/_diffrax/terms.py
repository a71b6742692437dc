"""From diffrax's terms and events to a function of time and a flat state."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._backends.engine import Real
from .._graph.reading.field import FieldFunction, Values
from .._jaxpr.meshes import in_mesh
from .._stepping.layout import Layout
from .mass import ONLY_IMPLICIT, MassMatrixTerm
from .private import AdjointTerm, WrapTerm

MAX_ORDER = 60  # Past this, rounding in the coefficients outweighs any gain.

Condition = Callable[[Array, PyTree, PyTree], Any]


def as_state(t0: Real, y0: PyTree) -> tuple[Array, PyTree]:
    """Inexact arrays, promoted as `diffeqsolve` does. A Python number takes the state's dtype."""
    with jax.numpy_dtype_promotion("standard"):
        y0 = jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, t0, float)), y0)
        widths = [jnp.finfo(y.dtype).dtype for y in jax.tree.leaves(y0)]
        return jnp.asarray(t0, jnp.result_type(t0, float, *widths)), y0


def is_traced(*trees: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def as_term(term: PyTree) -> diffrax.AbstractTerm:
    if isinstance(term, diffrax.AbstractTerm):
        return term
    if not callable(term):
        raise TypeError(
            "`term` must be a diffrax term, or a function `f(t, y, args)`. "
            f"Got a `{type(term).__name__}`."
        )
    return diffrax.ODETerm(term)


def check_order(order: Any, name: str = "order", lowest: int = 1, highest: int = MAX_ORDER) -> int:
    if isinstance(order, bool) or not hasattr(order, "__index__") or jnp.ndim(order) != 0:
        raise TypeError(f"`{name}` must be a Python integer, such as 8. Got {order!r}.")
    if not lowest <= order.__index__() <= highest:
        raise ValueError(f"`{name}` must be an integer from {lowest} to {highest}. Got {order}.")
    return order.__index__()


def check_implicit(backend: str) -> None:
    if backend == "jet":
        raise ValueError('backend="jet" has no implicit steps. Use backend="auto" or "xla".')


def split_mass(terms: PyTree) -> tuple[PyTree, MassMatrixTerm | None]:
    """The terms of the right side alone, and the one that has a mass."""
    if isinstance(terms, MassMatrixTerm):
        return diffrax.ODETerm(terms.vector_field), terms
    if not isinstance(terms, WrapTerm):
        return terms, None
    inner, mass = split_mass(terms.term)
    return WrapTerm(inner, terms.direction), mass


def check_terms(terms: PyTree) -> None:
    if isinstance(terms, MassMatrixTerm):
        raise ValueError(ONLY_IMPLICIT)
    if isinstance(terms, (WrapTerm, AdjointTerm)):
        check_terms(terms.term)
    elif isinstance(terms, diffrax.MultiTerm):
        for term in terms.terms:
            check_terms(term)
    elif not isinstance(terms, diffrax.ODETerm):
        raise ValueError(
            f"The Taylor solvers take an `ODETerm`, or a `MultiTerm` of them, not a "
            f"`{type(terms).__name__}`. An SDE has no Taylor series: use a solver such as "
            "`diffrax.Heun`. For a differentiable control, pass `ControlTerm(...).to_ode()`."
        )


def check_event(event: Any) -> None:
    if event is not None and not isinstance(event, diffrax.Event):
        raise TypeError(
            "`event` must be the `diffrax.Event` that is passed to `diffeqsolve`, "
            f"not a `{type(event).__name__}`."
        )


def direction_of(terms: PyTree) -> Any:
    """The sign of time that `diffeqsolve` has wrapped `terms` in; None outside of it."""
    while isinstance(terms, diffrax.MultiTerm):
        terms = terms.terms[0]
    return terms.direction if isinstance(terms, WrapTerm) else None


def is_backsolve(terms: PyTree) -> bool:
    """Whether these are the adjoint equations of `diffrax.BacksolveAdjoint`."""
    while isinstance(terms, WrapTerm):
        terms = terms.term
    return isinstance(terms, AdjointTerm)


def backsolved_size(terms: PyTree, y: PyTree) -> int:
    """The size of the solution's own part of the state of those equations; else 0."""
    return Layout.of(y[0], np.float32).size if is_backsolve(terms) else 0


def varying_leaves(terms: PyTree, args: PyTree) -> list[Array]:
    """What `BacksolveAdjoint` takes a gradient in."""
    return jax.tree.leaves(eqx.filter((terms, args), eqx.is_inexact_array))


def solvers_events(
    solver: Any, terms: PyTree, t: Array, y: PyTree, args: PyTree
) -> list[Condition]:
    """The real-valued conditions of the solver's event."""
    given = {"terms": terms, "solver": solver}
    # A solver is not told these. Boolean conditions may use them, so they are tried with dummies.
    dummies = {"t0": t, "t1": t, "dt0": t, "saveat": diffrax.SaveAt(t1=True), "max_steps": 1}
    dummies["stepsize_controller"] = diffrax.PIDController(1.0, 1.0)

    def is_real(condition: Callable[..., Any]) -> bool:
        result = eqx.filter_eval_shape(condition, t, y, args, **given, **dummies)
        return jnp.issubdtype(jnp.result_type(result), jnp.floating)

    def value(condition: Callable[..., Any], t: Array, y: PyTree, args: PyTree) -> Any:
        try:
            return condition(t, y, args, **given, **dict.fromkeys(dummies))
        except (TypeError, AttributeError) as error:
            raise ValueError(
                f"A real-valued condition in the solver's `event` cannot use {', '.join(dummies)}: "
                "diffrax does not pass them to a solver. Put such values in `args`."
            ) from error

    conditions = jax.tree.leaves(solver.event and solver.event.cond_fn, is_leaf=callable)
    return [functools.partial(value, x) for x in conditions if is_real(x)]


def flat_field(
    terms: PyTree,
    args: PyTree,
    layout: Layout,
    time: np.dtype,
    events: Sequence[Condition] = (),
    triggers: Sequence[Condition] = (),
    mass: MassMatrixTerm | None = None,
) -> FieldFunction:
    """The field with t and y in the layout's dtype, and with these conditions."""
    check_terms(terms)

    def field(t: Array, flat: Array) -> Values:
        t, y = in_mesh(t).astype(time), layout.unflatten(flat)
        with jax.numpy_dtype_promotion("standard"):
            # Backwards in time, the control carries a sign that `vf` alone leaves out.
            control = terms.contr(jnp.zeros((), time), jnp.ones((), time))
        slope = layout.flatten(terms.vf_prod(t, y, args, control))
        watched = [[jnp.asarray(f(t, y, args)) for f in x] for x in (events, triggers)]
        return Values(slope, watched[0], watched[1], mass and mass.matrix(layout))

    return field
