"""Joins diffrax's arguments to the flat step: state, kernel call, dense output, derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import Array, lax
from jaxtyping import ArrayLike, Float, PyTree

from ..._backends.engine import Scalar, Table, Vector
from ..._backends.expander import Backend, Expander
from ..._backends.reuse import Prepared, prepare_once
from ..._compiler.kernel import Form
from ..._driver import interval
from ..._driver.interval import Choices, Crossing
from ..._driver.march import March
from ..._driver.problem import Given, Inputs, Problem, State
from ..._graph.reading.field import FieldFunction
from ..._jaxpr.closures import digest
from ..._methods.planning import first_step
from ..._stepping.adaptive import FixedOrder, StepProposal
from ..._stepping.collapse import Status
from ..._stepping.control import set_row
from ..._stepping.layout import Layout
from ..._stepping.plan import Count, Policy, Setting, may_be_crowded
from ..._stepping.tolerance import Tolerance
from ..._sweeps.linear import Arrays, Marks, deferred, differentiable_as
from ..dense.interpolation import Polynomial
from ..dense.sources import CrowdedStep, ImplicitStep, Model
from ..terms import (
    Condition,
    backsolved_size,
    flat_field,
    solvers_events,
    split_mass,
    varying_leaves,
)
from . import guards
from .plain import near_rounding, plain_problem, tightest
from .replay import Dense, replay_dense, replay_state


class Solver(Protocol):
    """What is read of a solver."""

    @property
    def backend(self) -> Backend: ...

    @property
    def simplify(self) -> bool: ...

    @property
    def event(self) -> diffrax.Event | None: ...

    @property
    def policy(self) -> Policy: ...


class SolverState(NamedTuple):
    """The `State` between steps as one vector, and the table of coefficients for the next.

    XLA runs a separate operation on each array that diffrax's loop carries, so they are few.
    """

    packed: Float[Array, " numbers"]
    table: Table
    policy: Policy | None  # In place of the solver's own.


@dataclasses.dataclass(frozen=True, eq=False)
class Stepper:
    """A solver, and a problem that has been traced for it."""

    solver: Solver
    policy: Policy
    layout: Layout
    time: np.dtype
    function: FieldFunction
    expander: Expander
    params: list[Array]
    primal_size: int
    prepared: Prepared
    closed_over: list[Array]  # The traced values from which `prepared` computes the parameters.

    @classmethod
    def of(
        cls,
        solver: Solver,
        policy: Policy | None,
        terms: PyTree,
        t: Array,
        y: PyTree,
        args: PyTree,
        conditions: tuple[Sequence[Condition], Sequence[Condition]] | None = None,
        wide: bool = False,
    ) -> "Stepper":
        """`conditions` are those of events and of triggers. By default they are the solver's."""
        policy, layout = policy or solver.policy, Layout.of(y, t.dtype)
        conditions = conditions or (solvers_events(solver, terms, t, y, args), ())
        right_side, mass = split_mass(terms) if solver.policy.stiff else (terms, None)
        function = flat_field(right_side, args, layout, t.dtype, *conditions, mass)
        settings = layout.size, layout.dtype, policy.max_rows, solver.backend, solver.simplify, wide
        settings += (bool(policy.stiff),)
        owner = tuple(id(x) for x in jax.tree.leaves(terms) if callable(x))
        varying = varying_leaves(terms, args) if (size := backsolved_size(terms, y)) else None
        prepared, closed_over = prepare_once(owner, function, *settings, varying=varying)
        expander, params = prepared.expander, prepared.values(closed_over)
        policy = policy.for_field(expander)
        if isinstance(policy, FixedOrder) and policy.tolerance.rtol is None:
            tolerance = Tolerance(*near_rounding(layout, layout.flatten(y), mass is not None))
            policy = dataclasses.replace(policy, tolerance=tolerance)
        return cls(
            solver, policy, layout, t.dtype, function, expander, params, size, prepared, closed_over
        )

    def run(self, function: Callable[..., Any], *args: Any, like: PyTree) -> Any:
        """`function(setting, *args)` on values alone, as one call of the backend.

        `diffeqsolve` asks for steps that it does not use, so this is traced only if it is.
        """
        arrays, static = eqx.partition(self.policy, eqx.is_array)
        expander, layout, time, size = self.expander, self.layout, self.time, self.primal_size

        def kernel(form: Form, arrays: Policy, params: Arrays, *args: Any) -> Any:
            policy = eqx.combine(arrays, static)
            return function(Setting(expander, form, layout, time, policy, params, size), *args)

        return deferred(functools.partial(expander.run, kernel), (arrays, self.params, *args), like)

    def march(self, setting: Setting, t0: Scalar, t1: Scalar, y0: Vector, old: State) -> March:
        """The driver, set to take the one step from t0 to t1."""
        arrays, static = eqx.partition(setting.policy, eqx.is_array)
        problem = Problem(
            expander=self.expander,
            layout=self.layout,
            time=self.time,
            policy=static,
            control=interval.keep_unless_refused,
            max_steps=interval.MAX_PIECES if static.stiff else 1,
            throw=False,
            savings=[],
            primal_size=self.primal_size,
        )
        no, accuracy = jnp.array(False), tightest(self.layout)
        given = Given(t1, t1, [], arrays, accuracy, None, None, no, old, [])
        return March(problem, setting.form, Inputs(t0, y0, setting.params), given)

    def blank(self, y: Vector, length: Scalar) -> Crossing:
        """What stands for the step before a first one of about this length."""
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            parts = self.expander, Form.PORTABLE, self.layout, self.time, self.policy, self.params
            length = length.astype(y.dtype)
            return interval.no_step(Setting(*parts), y, 0 * length, length)

    @functools.cached_property
    def packings(self) -> tuple[Layout, Layout]:
        """Of a `Crossing`, and of the `State` that comes first in it."""
        dtype = self.layout.dtype
        y, length = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((self.layout.size,), ()))
        example = jax.eval_shape(self.blank, y, length)
        return Layout.of(example, dtype), Layout.of(example.state, dtype)

    def fits(self, state: Any) -> bool:
        shapes = (self.packings[1].size,), (self.expander.rows + 1, self.layout.size)
        return isinstance(state, SolverState) and (state.packed.shape, state.table.shape) == shapes

    def check(self, state: Any) -> None:
        if not self.fits(state):
            raise ValueError(
                "This `solver_state` was saved by another solver or for another problem. "
                "Leave it out to start afresh."
            )

    def y_error(self, crossing: Crossing) -> PyTree:
        if self.policy.proposes:
            return StepProposal.of(crossing.verdict, *crossing.span)
        # A step with too many pieces may succeed if the controller shortens it.
        unfinished = crossing.status == Status.TOO_MANY_STEPS.value
        return self.layout.unflatten(jnp.where(unfinished, np.inf, crossing.verdict.error))

    def source(self, y0: Vector, taken: Choices) -> CrowdedStep | None:
        """What solves a step again, if it is implicit or may be crowded."""
        stiff = self.policy.stiff
        if not (stiff or may_be_crowded(self.policy, self.expander.field)):
            return None
        problem = plain_problem(self.expander, self.layout, self.time, stiff)
        model = Model(digest(self.prepared.function.parts), problem, self.prepared)
        return (ImplicitStep if stiff else CrowdedStep).of(
            model, self.closed_over, y0, taken.crowded
        )

    def dense_info(self, taken: Choices, dense: Dense) -> dict[str, Any]:
        policy = self.policy
        rows = policy.order + 1 if isinstance(policy, FixedOrder) else policy.max_rows

        def polynomial(table: Table, scale: Scalar, degree: Count) -> Polynomial:
            degree = jnp.minimum(degree, rows - 1).astype(scale.dtype)
            return Polynomial(self.layout.unflatten(table[:rows]), scale, degree)

        info: dict[str, Any] = {"first": polynomial(dense.table, taken.scale, taken.degree)}
        if dense.later is not None and (way := taken.branches):
            info["later"] = polynomial(dense.later, way.later_scale, way.later_degree)
            info["split"] = dense.split
        return info


def as_result(status: Count) -> RESULTS:
    known: Any = RESULTS  # diffrax's type stubs leave out inherited members.
    result = RESULTS.dt_min_reached
    for code, meaning in (
        (Status.FINE, RESULTS.successful),
        (Status.NOT_FINITE, known.nonfinite),
        (Status.DIVERGED, known.nonlinear_divergence),
        (Status.TOO_MANY_STEPS, RESULTS.max_steps_reached),
    ):
        result = RESULTS.where(status == code.value, meaning, result)
    return result


def checked_status(status: Count, slope: Vector) -> Count:
    """The graph leaves out the field's prints and checks, so one plain call a step runs them."""
    sound = (status != Status.FINE.value) | ~jnp.any(jnp.isnan(slope))
    return jnp.where(sound, status, Status.NOT_FINITE.value)


@eqx.filter_jit
def initial_state(
    solver: Solver,
    policy: Policy | None,
    terms: PyTree,
    t0: Array,
    length: Array,
    y0: PyTree,
    args: PyTree,
) -> SolverState:
    """A state with no expansion in it, for a first step of about this length."""
    stepper = Stepper.of(solver, policy, terms, t0, y0, args)
    state = stepper.blank(stepper.layout.flatten(y0), jnp.where(length > 0, length, 1)).state
    table = jnp.zeros((stepper.expander.rows + 1, stepper.layout.size), stepper.layout.dtype)
    return SolverState(lax.stop_gradient(stepper.packings[1].flatten(state)), table, policy)


def first_length(
    solver: Solver, policy: Policy, terms: PyTree, t0: Array, t1: Array, y0: PyTree, args: PyTree
) -> Array:
    stepper = Stepper.of(solver, policy, terms, t0, y0, args)
    span, dtype = jnp.where(jnp.isfinite(t1), t1 - t0, 1), stepper.layout.dtype
    given = t0.astype(dtype), stepper.layout.flatten(y0), span.astype(dtype)
    return stepper.run(first_step, *given, like=given[0]).astype(t0.dtype)


def take_step(
    solver: Solver, terms: PyTree, t0: Array, t1: Array, y0: PyTree, *rest: PyTree
) -> tuple[PyTree, PyTree, dict[str, Any], SolverState, RESULTS]:
    """`AbstractSolver.step`."""
    (y1, error, info, state, result), closed_over = _take_step(solver, terms, t0, t1, y0, *rest)
    source = info["source"] and info["source"].with_parameters(closed_over)
    return y1, error, info | {"source": source}, state, result


@eqx.filter_jit
def _take_step(
    solver: Solver,
    terms: PyTree,
    t0: Array,
    t1: Array,
    y0: PyTree,
    args: PyTree,
    state: SolverState,
    made_jump: ArrayLike,
) -> tuple[tuple[PyTree, PyTree, dict[str, Any], SolverState, RESULTS], list[Array]]:
    stepper = Stepper.of(solver, getattr(state, "policy", None), terms, t0, y0, args)
    stepper.check(state)
    layout, field, (packing, carried) = stepper.layout, stepper.expander.field, stepper.packings
    t0, t1, flat = t0.astype(layout.dtype), t1.astype(layout.dtype), layout.flatten(y0)
    checks, proposes = field.prints or field.raises, stepper.policy.proposes
    slope = stepper.function(*lax.stop_gradient((t0, flat))).slope if checks else None

    def kernel(
        setting: Setting, t0: Scalar, t1: Scalar, y0: Vector, packed: Array, *rest: Any
    ) -> tuple[Array | None, ...]:
        stepped = interval.cross(
            stepper.march(setting, t0, t1, y0, carried.unflatten(packed)), *rest
        )
        return packing.flatten(stepped.crossing), *stepped[1:]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        switches = state.table if field.switches and not stepper.policy.stiff else None
        like = (
            jax.ShapeDtypeStruct((packing.size,), packing.dtype),
            state.table,
            switches,
            state.table,
        )
        given = (
            t0,
            t1,
            flat,
            state.packed,
            None if proposes else state.table,
            jnp.asarray(made_jump),
        )
        packed, own, later, following = stepper.run(kernel, *given, like=like)
        if stepper.primal_size and field.moving is not None and field.moving.any():
            packed = eqx.error_if(packed, packing.unflatten(packed).jumped, guards.MOVING_JUMP)
        crossing: Crossing = packing.unflatten(packed)
        status = crossing.status if slope is None else checked_status(crossing.status, slope)
        own = jnp.where(crossing.reexpanded, own, lax.stop_gradient(set_row(state.table, 0, flat)))
        y1, taken = crossing.state.y, crossing.taken
        dense = Dense(own, None, None)
        if way := taken.branches:
            dense = Dense(own, jnp.where(way.hits_switch, later, 0), way.split)
        if not stepper.policy.stiff:
            inputs, replay = (
                [t0, t1, flat, *stepper.params],
                _Replay(stepper.expander, packing, proposes),
            )
            y1 = differentiable_as(replay.state, y1, inputs, packed)
            dense = differentiable_as(replay.dense, dense, inputs, packed)
        if source := stepper.source(flat, taken):
            y1 = source.with_parameters(stepper.closed_over).end(t0, t1, y1)
        state = SolverState(packed[: carried.size], following, state.policy)
        info = stepper.dense_info(taken, dense) | {"source": source}
        results = (
            layout.unflatten(y1),
            stepper.y_error(crossing),
            info,
            state,
            as_result(status),
        )
    return results, stepper.closed_over if source else []


class _Replay(NamedTuple):
    """An explicit step as smooth functions of its inputs, given its packed `Crossing`."""

    expander: Expander
    packing: Layout
    proposes: bool

    def _run(self, replay: Callable[..., Any], inputs: Arrays, packed: Array) -> Any:
        def kernel(form: Form, inputs: Arrays, packed: Array) -> Any:
            return replay(self.expander.engine(form), inputs, self.packing.unflatten(packed).taken)

        return self.expander.run(kernel, inputs, packed, fallback=Form.REVERSIBLE)

    def state(self, inputs: Arrays, varied: Marks, packed: Array) -> Vector:
        def guarded(inputs: Arrays, packed: Array) -> Vector:
            crossing: Crossing = self.packing.unflatten(packed)
            taken, kept = crossing.taken, crossing.verdict.keep if self.proposes else None
            if self.proposes and self.expander.field.may_slide and taken.branches:
                packed = eqx.error_if(packed, taken.branches.sliding, guards.SLIDES)
            y1 = self._run(replay_state, inputs, packed)
            return guards.guard_divergence(self.expander, y1, inputs, varied, taken, kept)

        # diffrax linearises even the steps that it only recomputes. Under a checkpoint that costs
        # nothing, since the work is put off until a cotangent arrives.
        return jax.checkpoint(guarded, prevent_cse=False)(inputs, packed)

    def dense(self, inputs: Arrays, varied: Marks, packed: Array) -> Dense:
        return jax.checkpoint(functools.partial(self._run, replay_dense), prevent_cse=False)(
            inputs, packed
        )
