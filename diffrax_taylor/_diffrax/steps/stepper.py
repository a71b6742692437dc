"""A solver and a problem that has been traced for it. Single steps and whole solves start here."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import Array, lax
from jaxtyping import Float, PyTree

from ..._backends.engine import Scalar, Table, Vector
from ..._backends.expander import Backend, Expander
from ..._backends.reuse import Prepared, prepare_once
from ..._compiler.kernel import Form
from ..._driver import interval
from ..._driver.problem import Accuracy, EndState, Inputs, Params, Problem
from ..._graph.reading.field import FieldFunction
from ..._jaxpr.checks import contains
from ..._jaxpr.closures import Closed
from ..._jaxpr.precision import own_arithmetic
from ..._jaxpr.reverse_rules import by_rules, has_reverse_rule
from ..._methods.planning import first_step
from ..._stepping.adaptive import FixedOrder
from ..._stepping.collapse import Status
from ..._stepping.layout import Layout
from ..._stepping.plan import Count, Policy
from ..._stepping.tolerance import Tolerance
from ..._sweeps.linear import deferred
from ..control import Control
from ..terms import (
    Condition,
    backsolved_size,
    flat_field,
    solvers_events,
    split_mass,
    varying_leaves,
)


class Solver(Protocol):
    """What is read of a solver."""

    @property
    def backend(self) -> Backend: ...

    @property
    def simplify(self) -> bool: ...

    @property
    def event(self) -> diffrax.Event | None: ...

    @property
    def control(self) -> Control: ...

    @property
    def policy(self) -> Policy: ...


class SolverState(NamedTuple):
    """The integrator's `EndState` as one vector, and its table of coefficients."""

    packed: Float[Array, " numbers"]
    table: Table


@dataclasses.dataclass(frozen=True, eq=False)
class Stepper:
    policy: Policy
    accuracy: Accuracy
    refines: bool
    layout: Layout
    time: np.dtype
    function: FieldFunction
    params: list[Array]
    primal_size: int
    prepared: Prepared
    closed_over: list[Array]  # The traced values from which `prepared` computes the parameters.

    @classmethod
    def of(
        cls,
        solver: Solver,
        terms: PyTree,
        t: Array,
        y: PyTree,
        args: PyTree,
        policy: Policy | None = None,
        conditions: tuple[Sequence[Condition], Sequence[Condition]] | None = None,
        double_double: bool = False,
    ) -> "Stepper":
        """`conditions` are those of events and of triggers. Both defaults are the solver's own."""
        policy = policy or solver.policy
        layout = Layout.of(y, t.dtype)
        conditions = conditions or (solvers_events(solver, terms, t, y, args), ())
        right_side, mass = split_mass(terms) if solver.policy.stiff else (terms, None)
        function = flat_field(right_side, args, layout, t.dtype, *conditions, mass)
        settings = (
            layout.size,
            layout.dtype,
            policy.max_rows,
            solver.backend,
            solver.simplify,
            double_double,
        )
        settings += (bool(policy.stiff),)
        owner = tuple(id(x) for x in jax.tree.leaves(terms) if callable(x))
        primal_size = backsolved_size(terms, y)
        varying = varying_leaves(terms, args) if primal_size else None
        prepared, closed_over = prepare_once(owner, function, *settings, varying=varying)

        accuracy = solver.control.accuracy(layout, y, bool(policy.stiff), mass is not None)
        policy = policy.for_field(prepared.expander)
        if isinstance(policy, FixedOrder):
            policy = dataclasses.replace(policy, tolerance=Tolerance(*accuracy))
        return cls(
            policy=policy,
            accuracy=accuracy,
            # The derivative of implicit steps is always that of the solution.
            refines=solver.control.refines or bool(policy.stiff),
            layout=layout,
            time=t.dtype,
            function=function,
            params=prepared.values(closed_over),
            primal_size=primal_size,
            prepared=prepared,
            closed_over=closed_over,
        )

    @property
    def expander(self) -> Expander:
        return self.prepared.expander

    def both_slopes(self, params: list[Array]) -> Closed | None:
        """`Problem.both_slopes`. What it closes over is added to `params`."""
        function = self.prepared.function
        field = self.expander.field
        if not contains(function.jaxpr, has_reverse_rule):
            return None

        def slopes(t: Scalar, y: Vector) -> tuple[Vector, Vector]:
            values = self.prepared.values(self.closed_over)
            inputs = [t, y, jnp.zeros(field.switches, y.dtype), *values][: len(field.inputs)]
            outputs, _ = self.expander.program(Form.PORTABLE).start(inputs)
            return outputs[0], by_rules(function)(self.closed_over, t, y).slope

        types = [jax.ShapeDtypeStruct(x, self.layout.dtype) for x in ((), (self.layout.size,))]
        with own_arithmetic():
            return Closed(slopes, types, params)

    @functools.cached_property
    def one_step(self) -> Problem:
        """The problem of one step of diffrax's own loop."""
        static = eqx.filter(self.policy, eqx.is_array, inverse=True)
        problem = interval.step_problem(self.expander, self.layout, self.time, static)
        return dataclasses.replace(problem, primal_size=self.primal_size, refines=self.refines)

    def start(self, state: EndState | None) -> interval.StepStart:
        return interval.StepStart(eqx.filter(self.policy, eqx.is_array), self.accuracy, state)

    @own_arithmetic()
    def _blank(self, t0: Scalar, t1: Scalar, y0: Vector) -> EndState:
        inputs = Inputs(t0, y0, self.params)
        return interval.state_before(self.one_step, inputs, t1, self.start(None))

    @functools.cached_property
    def packing(self) -> Layout:
        """The packing of an `EndState`."""
        dtype = self.layout.dtype
        t, y = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (self.layout.size,)))
        return Layout.of(jax.eval_shape(self._blank, t, t, y), dtype)

    @property
    def _table_shape(self) -> tuple[int, int]:
        return self.expander.rows + 1, self.layout.size

    def first_state(self, t0: Array, t1: Array, y0: PyTree) -> SolverState:
        """A state with no expansion in it, for a first step from t0 to about t1."""
        dtype = self.layout.dtype
        state = self._blank(t0.astype(dtype), t1.astype(dtype), self.layout.flatten(y0))
        packed = Layout.of(state, dtype).flatten(state)
        return SolverState(lax.stop_gradient(packed), jnp.zeros(self._table_shape, dtype))

    def fits(self, state: Any) -> bool:
        shapes = (self.packing.size,), self._table_shape
        return isinstance(state, SolverState) and (state.packed.shape, state.table.shape) == shapes

    def unpacked(self, state: Any) -> EndState:
        if not self.fits(state):
            raise ValueError(
                "This `solver_state` was saved by another solver or for another problem. "
                "Leave it out to start afresh."
            )
        return self.packing.unflatten(lax.stop_gradient(state.packed))

    def first_length(self, t0: Array, t1: Array, y0: PyTree) -> Array:
        """The first step's length. A whole solve finds its own, so this is traced only if used."""
        problem = self.one_step
        dtype = self.layout.dtype

        def kernel(form: Form, policy: Policy, params: Params, *point: Array) -> Scalar:
            return first_step(problem.context(form, policy, params), *point)

        span = jnp.where(jnp.isfinite(t1), t1 - t0, 1).astype(dtype)
        arrays = eqx.filter(self.policy, eqx.is_array)
        given = arrays, self.params, t0.astype(dtype), self.layout.flatten(y0), span
        return deferred(functools.partial(self.expander.run, kernel), given, span).astype(t0.dtype)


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
