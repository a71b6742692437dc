"""The implicit method at one order, as a solver for diffrax's own loop."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import Array, lax
from jaxtyping import PyTree

from .._backends.engine import Scalar, Table, Vector
from .._backends.expander import Backend, check_backend
from .._flow.plain import plain_problem
from .._jaxpr.closures import digest
from .._stepping.adaptive import AdaptiveDegree
from .._stepping.control import choose, set_row, when
from .._stepping.implicit import continued, fitted, rescaled, solve_step
from .._stepping.layout import Layout
from .._stepping.obreschkoff import MAX_ORDER, ROWS, Formula, formula
from .._stepping.plan import Flag, Setting, blank_plan
from .._stepping.planning import make_plan
from .._stepping.stiff import WATCHED_DEGREE, along, equations, ready_to_follow
from .._stepping.tolerance import Tolerance
from .interpolation import Polynomial, TaylorInterpolation
from .solver import as_times
from .sources import ImplicitStep, Model
from .stepper import Stepper
from .terms import check_implicit, check_order, check_terms

# A solver is not told the tolerance, so Newton's method goes on to this many rounding errors.
_NEWTON_ULPS = 1 << 13
_SMALL = 1e-6  # A component under this share of the largest is held as if it were that large.


class ImplicitState(NamedTuple):
    """The last step's polynomial, about its end."""

    table: Table
    scale: Scalar
    t: Scalar  # Infinite if there is none to go on from.
    signature: Array  # Of the field that it was made for.


class _Stepped(NamedTuple):
    table: Table
    y1: Vector
    error: Vector
    crowded: Flag
    following: Table


def _is_crowded(setting: Setting, t0: Scalar, t1: Scalar, table: Table) -> Flag:
    """Whether the step may hold a switch, a pulse or a singular point."""
    if not setting.field.is_watched:
        return jnp.array(False)
    yes, length = jnp.array(True), t1 - t0
    before = blank_plan(setting.policy, setting.field, WATCHED_DEGREE, length)
    setting = along(setting, yes, table, length)
    plan, _ = make_plan(setting, t0, table[0], length, before, jnp.zeros_like(t0), yes)
    tied = jnp.any(plan.switches.signs != 0) if plan.switches else False
    return plan.singular | (plan.limit < t1 - setting.resolution(t1)) | plan.hits_switch(t1) | tied


def _step(
    order: int,
    setting: Setting,
    t0: Scalar,
    t1: Scalar,
    y0: Vector,
    state: ImplicitState,
    moved: Flag,
) -> _Stepped:
    setting, length, own = ready_to_follow(setting), t1 - t0, formula(order)
    own = Formula(jnp.int32(own.terms), *(jnp.asarray(x, y0.dtype) for x in own[1:]))
    point, scale = setting.point(t0, y0), jnp.where(length > 0, length, 1)

    def explicit() -> Table:
        return fitted(setting.engine.expand(point, scale, own.terms, np.nan).y, ROWS)

    def norm(error: Vector, end: Vector) -> Scalar:
        sizes = jnp.maximum(jnp.abs(y0), jnp.abs(end))
        allowed = _NEWTON_ULPS * setting.layout.eps * (sizes + _SMALL * jnp.max(sizes))
        return jnp.max(jnp.where(error == 0, 0, error / allowed))

    start = set_row(when(moved, explicit, rescaled(state.table, scale / state.scale)), 0, y0)
    solved = solve_step(equations(setting, point.signs), own, t0, scale, start, norm)
    # Where Newton's method failed, a straight line still shows a switch that may be the cause.
    path = choose(solved.converged, solved.table, fitted(start[:2], ROWS))
    crowded = _is_crowded(setting, t0, t0 + scale, path)
    crowded |= setting.field.is_watched & ~jnp.all(jnp.isfinite(start))
    regular = ~crowded & (length > 0)
    return _Stepped(
        table=choose(regular & solved.converged, solved.table, fitted(y0[None], ROWS)),
        y1=jnp.where(regular & solved.converged, solved.end, y0),
        error=jnp.where(regular, solved.error, 0),
        crowded=crowded & (length > 0),
        following=continued(solved.table, jnp.ones_like(t0)),
    )


class ImplicitTaylor(diffrax.AbstractAdaptiveSolver[ImplicitState]):
    """The implicit Taylor method of one fixed order, for stiff problems. It is L-stable.

    It takes the place of `diffrax.Kvaerno5()` beside a `PIDController`. A step that may hold a
    switch or a pulse is solved by the adaptive method to near rounding error, and so is every step
    for a derivative. `solve(..., stiff=True)` needs no tuning, and is several times as fast.
    """

    degree: int = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)
    simplify: bool = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., TaylorInterpolation]] = TaylorInterpolation

    def __init__(self, order: int = 9, *, backend: Backend = "auto", simplify: bool = True) -> None:
        """**Arguments:**

        - `order`: the order of convergence, from 1 to 15. An odd one is as cheap as the even one
            below it.
        - `backend`, `simplify`: as for [`diffrax_taylor.Taylor`][], but without `"jet"`.
        """
        self.degree = check_order(order, highest=MAX_ORDER)
        self.backend, self.simplify = backend, simplify
        check_backend(backend)
        check_implicit(0, backend)

    @property
    def event(self) -> None:
        return None

    @property
    def policy(self) -> AdaptiveDegree:
        """It only looks along a step for what may end it."""
        return AdaptiveDegree(Tolerance(1e-6, 1e-6), max_order=WATCHED_DEGREE + 2)

    def order(self, terms: Any) -> int:
        return self.degree

    def error_order(self, terms: Any) -> int:
        check_terms(terms)
        return self.degree + 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> ImplicitState:
        return _initial_state(self, terms, as_times(t0, t1)[0], y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: ImplicitState,
        made_jump: Any,
    ) -> tuple[PyTree, PyTree, dict[str, Any], ImplicitState, RESULTS]:
        return _take_step(self, terms, *as_times(t0, t1), y0, args, solver_state, made_jump)

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)


def _signature(stepper: Stepper, y: Vector) -> Array:
    return lax.stop_gradient(jnp.append(stepper.expander.field.signature(stepper.params), y))


@eqx.filter_jit
def _initial_state(
    solver: ImplicitTaylor, terms: PyTree, t0: Array, y0: PyTree, args: PyTree
) -> ImplicitState:
    layout = Layout.of(y0, t0.dtype)
    check_implicit(layout.size, solver.backend)
    if not layout.size:
        raise ValueError(
            "`ImplicitTaylor` needs a state that is not empty. Use `diffrax_taylor.Taylor`."
        )
    stepper, one = Stepper.of(solver, None, terms, t0, y0, args), jnp.ones((), layout.dtype)
    table = jnp.zeros((ROWS, layout.size), layout.dtype)
    return ImplicitState(table, one, one * np.inf, _signature(stepper, table[0]))


@eqx.filter_jit
def _take_step(
    solver: ImplicitTaylor,
    terms: PyTree,
    t0: Array,
    t1: Array,
    y0: PyTree,
    args: PyTree,
    state: ImplicitState,
    made_jump: Any,
) -> tuple[PyTree, PyTree, dict[str, Any], ImplicitState, RESULTS]:
    stepper = Stepper.of(solver, None, terms, t0, y0, args)
    layout, field = stepper.layout, stepper.expander.field
    t0, t1, flat = t0.astype(layout.dtype), t1.astype(layout.dtype), layout.flatten(y0)
    # The graph leaves out the field's prints and checks, so one plain call a step runs them.
    checks = field.prints or field.raises
    checked = stepper.function(*lax.stop_gradient((t0, flat))).slope if checks else flat
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        moved = (state.t != t0) | jnp.any(state.signature != _signature(stepper, flat)) | made_jump
        like = _Stepped(state.table, flat, flat, moved, state.table)
        kernel = functools.partial(_step, solver.degree)
        stepped: _Stepped = stepper.run(kernel, t0, t1, flat, state, moved, like=like)

        problem = plain_problem(stepper.expander, layout, stepper.time, stiff=True)
        model = Model(digest(stepper.prepared.function.parts), problem, stepper.prepared)
        source = ImplicitStep.of(model, stepper.closed_over, flat, stepped.crowded)
        y1 = source.refined(t0, t1, False, stepped.y1)

        scale = lax.stop_gradient(jnp.where(t1 > t0, t1 - t0, 1))
        end = lax.stop_gradient(jnp.where(stepped.crowded | (t1 <= t0), np.inf, t1))
        state = ImplicitState(stepped.following, scale, end, _signature(stepper, y1))
        degree = jnp.full_like(scale, solver.degree | 1)
        first = Polynomial(
            layout.unflatten(stepped.table[: (solver.degree | 1) + 1]), scale, degree
        )
        failures: Any = RESULTS  # diffrax's type stubs leave out inherited members.
        finite = jnp.all(jnp.isfinite(y1)) & ~jnp.any(jnp.isnan(checked))
        result = RESULTS.where(
            jnp.all(stepped.error < np.inf), RESULTS.successful, failures.nonlinear_divergence
        )
        result = RESULTS.where(finite, result, failures.nonfinite)
    info = {"first": first, "source": source}
    return layout.unflatten(y1), layout.unflatten(stepped.error), info, state, result
