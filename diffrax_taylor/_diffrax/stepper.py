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

from .._backends.engine import Scalar, Table, Vector
from .._backends.expander import Backend, Expander
from .._backends.reuse import Prepared, prepare_once
from .._compiler.kernel import Form
from .._compiler.uniform import anywhere
from .._flow.linear import Arrays, Marks, deferred, differentiable_as, with_derivative_of
from .._flow.plain import plain_problem
from .._graph.field import FieldFunction
from .._jaxpr.closures import digest
from .._stepping.collapse import Status
from .._stepping.layout import Layout
from .._stepping.plan import Count, Policy, Setting, may_be_crowded
from .._stepping.planning import first_step
from .._stepping.replay import Dense, replay_dense, replay_state
from .._stepping.step import ResultWithTables, StepResult, blank_result, step
from . import guards
from .interpolation import Polynomial
from .sources import CrowdedStep, Model
from .terms import Condition, backsolved_size, flat_field, solvers_events, varying_leaves


class Method(Protocol):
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

    solver: Method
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
        solver: Method,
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
        function = flat_field(terms, args, layout, t.dtype, *conditions)
        settings = layout.size, layout.dtype, policy.max_rows, solver.backend, solver.simplify, wide
        owner = tuple(id(x) for x in jax.tree.leaves(terms) if callable(x))
        varying = varying_leaves(terms, args) if (size := backsolved_size(terms, y)) else None
        prepared, closed_over = prepare_once(owner, function, *settings, varying=varying)
        expander, params = prepared.expander, prepared.values(closed_over)
        policy = policy.for_field(expander)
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

    def blank(self, y: Vector, step_size: Array) -> StepResult:
        with jax.numpy_dtype_promotion("standard"):
            return blank_result(self.policy, self.expander.field, self.params, y, step_size)

    def packings(self) -> tuple[Layout, Layout]:
        """Of a `StepResult`, and of the `State` that comes first in it."""
        dtype = self.layout.dtype
        y, size = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((self.layout.size,), ()))
        example = jax.eval_shape(self.blank, y, size)
        return Layout.of(example, dtype), Layout.of(example.state, dtype)

    def fits(self, state: Any) -> bool:
        shapes = (self.packings()[1].size,), (self.expander.rows + 1, self.layout.size)
        return isinstance(state, SolverState) and (state.packed.shape, state.table.shape) == shapes

    def check(self, state: Any) -> None:
        if not self.fits(state):
            raise ValueError(
                "This `solver_state` was saved by another solver or for another problem. "
                "Leave it out to start afresh."
            )

    def y_error(self, result: StepResult) -> PyTree:
        return result.report if self.policy.proposes else self.layout.unflatten(result.report)

    def source(self, y0: Vector, result: StepResult) -> CrowdedStep | None:
        """What solves a step again, if it may be crowded."""
        if not may_be_crowded(self.policy, self.expander.field):
            return None
        assert result.taken.branches is not None
        problem = plain_problem(self.expander, self.layout, self.time)
        model = Model(digest(self.prepared.function.parts), problem, self.prepared)
        return CrowdedStep.of(model, self.closed_over, y0, result.taken.branches.crowded)

    def dense(self, result: StepResult, own: Table, following: Table) -> Dense:
        way = result.taken.branches
        return Dense(own, following, way.split) if way else Dense(own, None, None)

    def dense_info(
        self, result: StepResult, dense: Dense, source: CrowdedStep | None
    ) -> dict[str, Any]:
        def polynomial(table: Table, scale: Scalar, degree: Count) -> Polynomial:
            coefficients = self.layout.unflatten(table[: self.policy.max_rows])
            return Polynomial(coefficients, scale, degree.astype(scale.dtype))

        taken, end = result.taken, result.state.plan
        info = {"first": polynomial(dense.table, taken.scale, taken.degree), "source": source}
        if dense.later is not None:
            info |= {"later": polynomial(dense.later, end.scale, end.used), "split": dense.split}
        return info


def as_result(status: Count) -> RESULTS:
    nonfinite: Any = RESULTS.nonfinite  # diffrax's type stubs leave out inherited members.
    failure = RESULTS.where(status == Status.NOT_FINITE.value, nonfinite, RESULTS.dt_min_reached)
    return RESULTS.where(status == Status.FINE.value, RESULTS.successful, failure)


def checked_status(status: Count, slope: Vector) -> Count:
    """The graph leaves out the field's prints and checks, so one plain call a step runs them."""
    sound = (status != Status.FINE.value) | ~jnp.any(jnp.isnan(slope))
    return jnp.where(sound, status, Status.NOT_FINITE.value)


@eqx.filter_jit
def initial_state(
    solver: Method,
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
    return SolverState(lax.stop_gradient(stepper.packings()[1].flatten(state)), table, policy)


def first_length(
    solver: Method, policy: Policy, terms: PyTree, t0: Array, t1: Array, y0: PyTree, args: PyTree
) -> Array:
    stepper = Stepper.of(solver, policy, terms, t0, y0, args)
    span, dtype = jnp.where(jnp.isfinite(t1), t1 - t0, 1), stepper.layout.dtype
    given = t0.astype(dtype), stepper.layout.flatten(y0), span.astype(dtype)
    return stepper.run(first_step, *given, like=given[0]).astype(t0.dtype)


@eqx.filter_jit
def take_step(
    solver: Method,
    terms: PyTree,
    t0: Array,
    t1: Array,
    y0: PyTree,
    args: PyTree,
    state: SolverState,
    made_jump: ArrayLike,
) -> tuple[PyTree, PyTree, dict[str, Any], SolverState, RESULTS]:
    """`AbstractSolver.step`."""
    stepper = Stepper.of(solver, getattr(state, "policy", None), terms, t0, y0, args)
    stepper.check(state)
    layout, field, (packing, carried) = stepper.layout, stepper.expander.field, stepper.packings()
    t0, t1, flat = t0.astype(layout.dtype), t1.astype(layout.dtype), layout.flatten(y0)
    slope = (
        stepper.function(*lax.stop_gradient((t0, flat))).slope
        if field.prints or field.raises
        else None
    )

    def kernel(
        setting: Setting, t0: Scalar, t1: Scalar, y0: Vector, packed: Array, *rest: Any
    ) -> Any:
        stepped: ResultWithTables = step(setting, t0, t1, y0, carried.unflatten(packed), *rest)
        return packing.flatten(stepped.result), stepped.tables.y, stepped.table

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        table = None if stepper.policy.proposes else state.table
        like = jax.ShapeDtypeStruct((packing.size,), packing.dtype), state.table, state.table
        given = t0, t1, flat, state.packed, table, jnp.asarray(made_jump)
        packed, following, own = stepper.run(kernel, *given, like=like)
        if stepper.primal_size and field.moving is not None and field.moving.any():
            packed = eqx.error_if(
                packed, packing.unflatten(packed).taken.branches.moving_jump, guards.MOVING_JUMP
            )
        result: StepResult = packing.unflatten(packed)
        status = result.status if slope is None else checked_status(result.status, slope)
        own = jnp.where(result.taken.reexpanded, own, lax.stop_gradient(state.table))
        inputs, source = [t0, t1, flat, *stepper.params], stepper.source(flat, result)
        replay = _Replay(stepper.expander, packing, stepper.policy.proposes)
        y1 = differentiable_as(replay.state, result.state.y, inputs, packed)
        dense = differentiable_as(
            replay.dense, stepper.dense(result, own, following), inputs, packed
        )
        if source is not None:
            y1 = _with_crowded_derivative(y1, source, t0, t1)
        state = SolverState(packed[: carried.size], following, state.policy)
        info = stepper.dense_info(result, dense, source)
    return layout.unflatten(y1), stepper.y_error(result), info, state, as_result(status)


def _with_crowded_derivative(y1: Vector, source: CrowdedStep, t0: Scalar, t1: Scalar) -> Vector:
    def solved_again() -> Vector:
        crowded = source.crowded > 0
        again = functools.partial(source.state, t0, t1, False, y1)
        return lax.cond(anywhere(crowded), again, lambda: y1)

    return with_derivative_of(solved_again, y1)


class _Replay(NamedTuple):
    """A step as smooth functions of its inputs, given its packed `StepResult`."""

    expander: Expander
    packing: Layout
    proposes: bool

    def _run(self, replay: Callable[..., Any], inputs: Arrays, packed: Array) -> Any:
        def kernel(form: Form, inputs: Arrays, packed: Array) -> Any:
            return replay(self.expander.engine(form), inputs, self.packing.unflatten(packed))

        return self.expander.run(kernel, inputs, packed, fallback=Form.REVERSIBLE)

    def state(self, inputs: Arrays, varied: Marks, packed: Array) -> Vector:
        def guarded(inputs: Arrays, packed: Array) -> Vector:
            result: StepResult = self.packing.unflatten(packed)
            kept = result.report.keep > 0 if self.proposes else None
            if self.proposes and self.expander.field.may_slide and result.taken.branches:
                packed = eqx.error_if(packed, result.taken.branches.sliding, guards.SLIDES)
            y1 = self._run(replay_state, inputs, packed)
            return guards.guard_divergence(self.expander, y1, inputs, varied, result, kept)

        # diffrax linearises even the steps that it only recomputes. Under a checkpoint that costs
        # nothing, since the work is put off until a cotangent arrives.
        return jax.checkpoint(guarded, prevent_cse=False)(inputs, packed)

    def dense(self, inputs: Arrays, varied: Marks, packed: Array) -> Dense:
        return jax.checkpoint(functools.partial(self._run, replay_dense), prevent_cse=False)(
            inputs, packed
        )
