"""Cotangents of a substep's table, pulled back to its start and to the parameters."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.engine import Arrays, Orders, Table, Vector
from .._compiler.uniform import highest, uniform
from .._driver.problem import Params
from .._driver.tape import AugmentedState
from .._graph.lowering.linearised import marked
from .._jaxpr.closures import Closed, Evaluator
from .._jaxpr.dependence import reverses
from .._jaxpr.interpreter import merge
from .._stepping.control import choose, if_needed, row, set_row
from .._stepping.layout import Layout
from .._stepping.plan import Count
from .._stepping.polynomial import spread
from .substeps import Expanding, SubstepSeries
from .system import System

T = TypeVar("T")
_Weight = Callable[[Array], Array]  # Gives each order's weight. The highest has the weight 1.
_Pull = Callable[[Table, _Weight], tuple[Vector, Arrays]]  # Takes cotangents to a gradient.


class Variables(NamedTuple):
    """What the last level of a system varies. A *gradient* is their cotangents, as one vector."""

    at: AugmentedState
    params: list[Array]

    @classmethod
    def of(cls, system: System, at: AugmentedState, params: Params) -> "Variables":
        return cls(at, marked(params, system.levels[-1].params))

    def all_params(self, system: System, params: Params) -> list[Array]:
        return merge(params, system.levels[-1].params, self.params)

    @property
    def layout(self) -> Layout:
        return Layout.of(self, self.at.t.dtype)

    def flat(self) -> Vector:
        """These, as JAX's cotangents, in a vector of derivatives in real and imaginary parts."""
        return self.layout.flatten(jax.tree.map(jnp.conj, self)).astype(self.at.t.dtype)


def _by_columns(tangent: Callable[[Variables], Array], point: Variables) -> Vector:
    """The gradient of a number, from its derivative along one variable at a time."""
    layout = point.layout
    places = np.arange(layout.size, dtype=np.int32)
    columns = lax.map(
        lambda i: tangent(layout.unflatten((places == i).astype(layout.dtype))), places
    )
    return columns.astype(point.at.t.dtype)


def pull_back(function: Callable[[Variables], T], point: Variables, cotangent: T) -> Vector:
    """The gradient of a function with real results.

    JAX cannot run a `while_loop` backwards, so a function that has one is differentiated forwards.
    """
    params: list[Array] = []
    closed = Closed(function, [point], params)
    function = functools.partial(closed, params, by=Evaluator())
    count = len(jax.tree.leaves(point))
    if reverses(closed.jaxpr, [False] * (len(closed.jaxpr.invars) - count) + [True] * count):
        return jax.vjp(function, point)[1](cotangent)[0].flat()

    def tangent(direction: Variables) -> Array:
        moved = jax.jvp(function, [point], [direction])[1]
        return sum(
            map(inner_product, jax.tree.leaves(moved), jax.tree.leaves(cotangent)),
            jnp.zeros((), point.at.t.dtype),
        )

    return _by_columns(tangent, point)


def inner_product(tangent: Array, cotangent: Array) -> Array:
    """What has no cotangent may hold anything."""
    return jnp.sum(jnp.where(cotangent == 0, 0, tangent * cotangent))


class Pulled(NamedTuple):
    table: Table
    gradient: Vector
    last_terms: Vector  # The part of the gradient that comes through the two highest orders.
    defect: Vector  # The gradient of the error that the defect shows, if the substep is probed.


@dataclasses.dataclass(frozen=True)
class Transposing:
    """`expanding` is of the parent of `system`, whose last level says what varies."""

    system: System
    expanding: Expanding
    params: Params

    @functools.cached_property
    def _point(self) -> Variables:
        return Variables.of(self.system, self.expanding.substep.at, self.params)

    def _copies(self, x: Vector) -> Arrays:
        return list(x.reshape(self.expanding.substep.at.y.shape))

    def _heads(self, x: Variables) -> tuple[Arrays, Arrays]:
        at = x.at if self.system.timed else x.at._replace(t=lax.stop_gradient(x.at.t))
        return self.expanding.heads(at, x.all_params(self.system, self.params))

    def down_the_orders(self) -> tuple[Table, _Pull]:
        """The table, and what pulls back its cotangents.

        Along a path, seed k is for what order k gives, which is row k + 1. The pull then also
        gives the cotangents of the path's own rows, from the highest down.
        """
        expanding = self.expanding
        system = self.system
        transposed = expanding.recurrence.transposed(system.marks, system.series_marks)
        active = transposed.active.residuals
        copies = len(self._point.at.t)

        def heads(x: Variables) -> tuple[tuple[Arrays, Arrays], Arrays]:
            slopes, kept = self._heads(x)
            return (slopes, marked(kept, active)), kept

        (slopes, moving), through_heads, kept = jax.vjp(heads, self._point, has_aux=True)
        expansion: SubstepSeries = expanding.expand(slopes, kept, transposed=True)
        ends = np.cumsum([len(expansion.rows), copies, len(expansion.sums)])

        follows = expanding.path is not None

        def pull(seeds: Table, weight: _Weight) -> tuple[Vector, Arrays]:
            def body(
                j: Array, carry: Arrays, entries: Arrays, totals: Arrays
            ) -> tuple[Arrays, ...]:
                k = expanding.stop - j
                order, t = expanding.order(k)
                seed = self._copies(weight(k) * entries[-1])
                pairs = (seed, map(jnp.zeros_like, seed)) if follows else (carry[:copies], seed)
                cotangents = [x for pair in zip(*pairs, strict=True) for x in pair]
                operands = [t, *entries[ends[0] : ends[1]], *kept, *entries[ends[1] : ends[2]]]
                series, residuals, sums = transposed.retreat(order, operands, cotangents, totals)
                carry = [*series, *map(jnp.add, carry[copies:], residuals)]
                return carry, [*sums, *entries[: ends[0]]], [jnp.concatenate(series)] * follows

            orders = Orders(body, transposed.sums, transposed.rows, expanding.length)  # pyright: ignore[reportArgumentType]
            start = [*self._copies(row(seeds, expanding.stop)), *map(jnp.zeros_like, moving)]
            over_orders = system.problem.expander.for_sweeps.over_orders(expanding.form)
            downwards = [*expansion.series, *expansion.sums, seeds]
            carry, rows = over_orders(orders, expanding.stop, start, expansion.rows, downwards)
            first = self._copies(row(seeds, 0)) if follows else carry[:copies]
            first = [expanding.substep.scale * x for x in first]
            return through_heads((first, carry[copies:]))[0].flat(), rows

        return expansion.table, pull

    def _along_each_variable(self) -> tuple[Table, _Pull]:
        """`down_the_orders`, for a recurrence that JAX cannot transpose."""
        expanding = self.expanding
        system = self.system
        substep = self.expanding.substep
        table = expanding.expand(*self._heads(self._point)).table
        orders = jnp.arange(len(table), dtype=np.int32)[:, None]

        def pull(seeds: Table, weight: _Weight) -> tuple[Vector, Arrays]:
            seeds = jnp.where((orders > 0) & (orders <= substep.degree), weight(orders) * seeds, 0)

            def tangent(direction: Variables) -> Array:
                at = AugmentedState(
                    *map(jnp.concatenate, zip(substep.at, direction.at, strict=True))
                )
                doubled = dataclasses.replace(
                    expanding, system=system, substep=substep._replace(at=at)
                )
                both = doubled.expand(*doubled.heads(at, [*self.params, *direction.params])).table
                return inner_product(both[:, table.shape[1] :], seeds)

            return _by_columns(tangent, self._point), []

        return table, pull

    def of_start(self, cotangent: Vector) -> Vector:
        """The gradient that a cotangent of row 0 is."""
        zeros = jax.tree.map(jnp.zeros_like, self._point)
        return zeros._replace(at=zeros.at._replace(y=cotangent.reshape(zeros.at.y.shape))).flat()

    def _defect_seeds(self, table: Table, weights: Vector) -> tuple[Table, Vector]:
        """The weighted defect's cotangents in the table, and the rest of its gradient."""
        expanding = self.expanding
        substep = self.expanding.substep
        tau, at, _ = expanding.probe(table)
        weights = weights * expanding.defect_weight
        point = self._point._replace(at=at)
        pulled = pull_back(lambda x: self._heads(x)[0], point, self._copies(weights))
        value = point.layout.unflatten(pulled).at.y.ravel()
        cotangents: Sequence[Vector] = value, -weights / substep.scale
        return spread(jnp.zeros_like(table), substep.degree, tau, cotangents), pulled

    def __call__(self, seeds: Table) -> Pulled:
        substep = self.expanding.substep
        system = self.system
        if self.expanding.recurrence.reverses(system.marks, system.series_marks):
            table, pull = self.down_the_orders()
        else:
            table, pull = self._along_each_variable()
        nothing = jnp.zeros(self._point.layout.size, table.dtype)
        if not system.controls_error:
            gradient = pull(seeds, lambda _: jnp.ones((), table.dtype))[0]
            return Pulled(
                table=table,
                gradient=gradient + self.of_start(row(seeds, 0)),
                last_terms=nothing,
                defect=nothing,
            )
        probing = functools.partial(self._defect_seeds, table, row(seeds, 0))
        of_defect, direct = if_needed(substep.probed, probing, (table, nothing))

        # A singular point behind the substep makes its terms alternate. The last two are then
        # subtracted, since their sum can vanish however large they are.
        top, below = (row(table, substep.degree - k) for k in (0, 1))
        sign = jnp.where(jnp.sum(top * below) < 0, -1, 1).astype(table.dtype)

        def last_two(k: Array) -> Array:
            return jnp.where(k == substep.degree - 1, sign, k >= substep.degree)

        def one(carry: tuple[Count, Array]) -> tuple[Count, Array]:
            which = uniform(carry[0])
            given = choose(which == 2, of_defect, seeds)
            gradient, _ = pull(given, lambda k: jnp.where(which == 1, last_two(k), 1))
            return which + 1, set_row(carry[1], which, jnp.where(substep.rigid, 0, gradient))

        tested = (substep.length > 0) & ~substep.as_taken
        passes = highest(
            jnp.where(substep.probed, jnp.int32(3), jnp.where(tested, jnp.int32(2), 1))
        )
        start = jnp.int32(0), jnp.stack([nothing] * 3)
        _, (gradient, last, defect) = lax.while_loop(lambda x: uniform(x[0]) < passes, one, start)
        return Pulled(
            table=table,
            gradient=gradient + self.of_start(row(seeds, 0)),
            last_terms=jnp.where(substep.length > 0, last, 0),
            defect=jnp.where(substep.probed, defect + direct, 0),
        )
