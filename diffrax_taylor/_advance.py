"""Joins diffrax's arguments to the flat step: state, kernel call, dense output, derivatives."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ._backends.engine import Engine
from ._backends.expander import Expander, prepare
from ._interpolation import Piece
from ._layout import Layout
from ._stepping.plan import SWITCH_ROWS, Setting
from ._stepping.replay import Dense, differentiable_as, replay_dense, replay_state
from ._stepping.step import FINE, NOT_FINITE, Result, blank_result, step
from ._terms import flat_field


class SolverState(NamedTuple):
    """The `State` between steps as one vector, and the table of coefficients for the next.

    XLA runs a separate operation on each array that diffrax's loop carries, so they are few.
    """

    packed: Array
    table: Array


def _prepare(
    solver: Any, terms: Any, t: Array, y: PyTree, args: PyTree
) -> tuple[Layout, Any, Expander, list[Any]]:
    layout = Layout.of(y, t.dtype)
    function = flat_field(terms, args, layout, t.dtype, solver)

    def rows(switches: int) -> int:
        return max(solver.policy.max_rows + (SWITCH_ROWS if switches else 0), 3)

    prepared = prepare(function, layout.size, layout.dtype, rows, solver.backend, solver.simplify)
    return layout, function, *prepared


@eqx.filter_jit
def initial_state(
    solver: Any, terms: Any, t0: Array, length: Array, y0: PyTree, args: PyTree
) -> SolverState:
    """A state with no expansion in it, for a first step of about this length."""
    layout, _, expander, params = _prepare(solver, terms, t0, y0, args)
    with jax.numpy_dtype_promotion("standard"):
        result = blank_result(
            solver.policy,
            expander.field,
            [jnp.asarray(x) for x in params],
            layout.flatten(y0),
            jnp.where(length > 0, length, 1),
        )
        packed = Layout.of(result.state, layout.dtype).flatten(result.state)
    table = jnp.zeros((expander.rows + 1, layout.size), layout.dtype)
    return SolverState(lax.stop_gradient(packed), table)


@eqx.filter_jit
def advance(
    solver: Any,
    terms: Any,
    t0: Array,
    t1: Array,
    y0: PyTree,
    args: PyTree,
    state: SolverState,
    jumped: Any,
) -> tuple[Array, Result, dict[str, Any], SolverState]:
    """One step: the flat y1, the result, the dense output and the state."""
    layout, function, expander, params = _prepare(solver, terms, t0, y0, args)
    inputs = [
        t0.astype(layout.dtype),
        t1.astype(layout.dtype),
        layout.flatten(y0),
        *map(jnp.asarray, params),
    ]
    # The graph leaves out the field's prints and checks. One plain call a step runs them.
    checked = (
        function(*lax.stop_gradient((inputs[0], inputs[2])))[0] if expander.field.checks else None
    )
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        packing, packed, state, table = _run(
            expander, solver.policy, layout, t0.dtype, inputs, state, jumped
        )
        result = packing.unflatten(packed)
        if checked is not None:
            sound = (result.status != FINE) | ~jnp.any(jnp.isnan(checked))
            result = result._replace(status=jnp.where(sound, result.status, NOT_FINITE))
        taken, end = result.taken, result.state.plan
        dense = Dense(
            table, *((state.table, taken.split) if expander.field.switches else (None, None))
        )

        def with_derivatives(value: Any, replay: Any) -> Any:
            def kernel(engine: Engine, inputs: Any, packed: Array) -> Any:
                return replay(engine, inputs, packing.unflatten(packed))

            run = functools.partial(expander.run, kernel, differentiable=True)
            return differentiable_as(run, value, inputs, packed)

        y1, dense = (
            with_derivatives(result.state.y, replay_state),
            with_derivatives(dense, replay_dense),
        )

        def piece(table: Array, scale: Array, degree: Array) -> Piece:
            return Piece(
                layout.unflatten(table[: solver.policy.max_rows]), scale, degree.astype(scale.dtype)
            )

        info: dict[str, Any] = {"first": piece(dense.table, taken.scale, taken.degree)}
        if dense.later is not None:
            info |= {"later": piece(dense.later, end.scale, end.used), "split": dense.split}
    return y1, result, info, state


def _run(
    expander: Expander,
    policy: Any,
    layout: Layout,
    time: Any,
    inputs: list[Array],
    state: SolverState,
    jumped: Any,
) -> tuple[Layout, Array, SolverState, Array]:
    """The step as one backend call on values alone: its packed `Result`, state and table."""
    example = jax.eval_shape(
        lambda: blank_result(policy, expander.field, inputs[3:], inputs[2], inputs[0])
    )
    packing, carried = Layout.of(example, layout.dtype), Layout.of(example.state, layout.dtype)
    shapes = (carried.size,), (expander.rows + 1, layout.size)
    if not isinstance(state, SolverState) or (state.packed.shape, state.table.shape) != shapes:
        raise ValueError(
            "This `solver_state` was saved by another solver or for another problem. "
            "Leave it out to start afresh."
        )
    given = policy, inputs, state.packed, None if policy.proposes else state.table, jumped
    arrays, static = eqx.partition(given, eqx.is_array)

    def kernel(engine: Engine, arrays: Any) -> tuple[Array, Array, Array]:
        policy, (t0, t1, y0, *params), packed, table, jumped = eqx.combine(arrays, static)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            setting = Setting(engine, expander.field, layout, time, policy, params)
            result, following, fresh = step(
                setting, t0, t1, y0, carried.unflatten(packed), table, jumped
            )
            return packing.flatten(result), following, fresh

    packed, following, fresh = expander.run(kernel, lax.stop_gradient(arrays))
    afresh = packing.unflatten(packed).taken.afresh
    used = jnp.where(afresh, fresh, lax.stop_gradient(state.table))
    return packing, packed, SolverState(packed[: carried.size], following), used
