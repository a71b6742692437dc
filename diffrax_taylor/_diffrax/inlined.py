"""A solver for use inside one native loop, where nothing is packed or traced from step to step."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import RESULTS
from jax import Array
from jaxtyping import ArrayLike, PyTree

from .._backends.engine import Scalar, Table, Vector
from .._jaxpr.closures import Closed, ErrorsAsNan
from .._stepping.plan import Count, Setting
from .._stepping.step import Result, State, step
from .._stepping.triggers import Series
from .interpolation import TaylorInterpolation
from .stepper import SolverState, Stepper, as_result, checked_status


class InlinedState(NamedTuple):
    state: State
    status: Count  # Of the last step that was kept.
    table: Table | None  # None if nothing reads it.
    series: Series | None  # None without triggers.


def _step(setting: Setting, *args: Any) -> tuple[Result, Table, Series, Table]:
    result, tables, own = step(setting, *args)
    return result, tables.y, Series.of(tables), own


class Inlined(diffrax.AbstractAdaptiveSolver[InlinedState]):
    """Stands in for the `stepper`'s solver. `nested` says that the loop is compiled natively."""

    stepper: Stepper = eqx.field(static=True)
    nested: bool = eqx.field(static=True)
    call: Callable[..., Any] = eqx.field(static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., TaylorInterpolation]] = TaylorInterpolation

    def __init__(self, stepper: Stepper, nested: bool) -> None:
        self.stepper, self.nested = stepper, nested
        # diffrax traces its loop's body several times.
        self.call = functools.cache(self._traced_step)

    def _traced_step(
        self, tree: Any, types: tuple[jax.ShapeDtypeStruct, ...]
    ) -> Callable[..., Any]:
        params: list[Array] = []
        run = functools.partial(self.stepper.run, _step, nested=self.nested)
        return functools.partial(Closed(run, tree.unflatten(types), params), params)

    def unpack(self, state: SolverState, keeps_table: bool) -> InlinedState:
        self.stepper.check(state)
        table = state.table if keeps_table or not self.stepper.policy.proposes else None
        inner = self.stepper.packings()[1].unflatten(state.packed)
        return InlinedState(inner, jnp.int32(0), table, None)

    def pack(self, state: InlinedState, like: SolverState) -> SolverState:
        if state.table is None or state.series is not None:
            return like
        return like._replace(
            packed=self.stepper.packings()[1].flatten(state.state), table=state.table
        )

    def _plain_slope(self, t: Scalar, y: Vector) -> Vector:
        params: list[Array] = []
        if not self.nested:
            return self.stepper.function(t, y).slope
        closed = Closed(lambda t, y: self.stepper.function(t, y).slope, (t, y), params)
        return closed(params, t, y, by=ErrorsAsNan())

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: InlinedState,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict[str, Any], InlinedState, RESULTS]:
        stepper, layout, old = self.stepper, self.stepper.layout, solver_state
        t0, t1, flat = (
            jnp.asarray(t0, layout.dtype),
            jnp.asarray(t1, layout.dtype),
            layout.flatten(y0),
        )
        table = None if stepper.policy.proposes else old.table
        given = t0, t1, flat, old.state, table, jnp.asarray(made_jump)
        leaves, tree = jax.tree.flatten(given)
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        result, following, series, own = self.call(tree, types)(*given)
        status, y1, field = result.status, result.state.y, stepper.expander.field
        if field.prints or field.raises:
            status = checked_status(status, self._plain_slope(t0, flat))
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            own = own if old.table is None else jnp.where(result.taken.reexpanded, own, old.table)
            source = stepper.source(t0, flat, result)
            info = stepper.dense_info(result, stepper.dense(result, own, following), source)
        new = InlinedState(
            result.state, status, None if old.table is None else following, old.series and series
        )
        return layout.unflatten(y1), stepper.y_error(result), info, new, as_result(status)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> InlinedState:
        """A state with room for the triggers, which that of `diffeqsolve` knows nothing of."""
        stepper, layout, rows = self.stepper, self.stepper.layout, self.stepper.expander.rows
        state = stepper.blank(layout.flatten(y0), jnp.where(t1 > t0, t1 - t0, 1)).state
        series = jnp.zeros((rows, stepper.expander.field.triggers), layout.dtype)
        table = jnp.zeros((rows + 1, layout.size), layout.dtype)
        return InlinedState(state, jnp.int32(0), table, Series(series, series[0]))

    def error_order(self, terms: Any) -> int:
        return self.stepper.policy.max_rows

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)
