"""A substep of an implicit step, taken implicitly by a sweep too, so that the sweep is stable."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.along import Along, Listed, Recurring
from ..._backends.engine import Scalar, Table, Vector
from ..._compiler.kernel import Form
from ..._driver.problem import Accuracy, Params
from ..._driver.tape import AugmentedState, Entry, Kind, Solution
from ..._jaxpr.sparse import multiplier
from ..._methods.implicit.consistent import Consistent, consistent_series
from ..._methods.implicit.newton import (
    INITIAL_LAYER,
    Equations,
    Mass,
    completed,
    continued,
    predictor,
    rescaled,
    solve_step,
    truncated,
)
from ..._methods.implicit.obreschkoff import (
    MAX_DENOMINATOR,
    MAX_SELF_STARTING,
    ROWS,
    Formula,
    chosen_formula,
    for_index,
)
from ..._stepping.control import choose, set_row
from ..._stepping.plan import Count, Flag, PadeDegrees
from ..._stepping.tolerance import allowed_error, tightened_share
from ..errors import SweepTolerance, error_ratio, shortest_substep
from ..substeps import Substep
from ..system import System
from .time_shift import runs_dry

# The solution has met its tolerance on the whole step already, in a norm that may be milder than
# that of the worst component. A pilot's tangents are no result, and are given the same room. That
# saves a quarter of the time of a repressilator's gradient.
_OF_SOLUTION = 10
# The solution's own error disturbs a derivative in the parameters. So that is held no closer than
# this share of what the tolerance allows the solution, for a change of them by their own size. A
# gradient through a steep relay stalls without this.
_DISTURBANCE = 0.1
# The solution jumps where it changes this many times faster than in its longest substep. Van der
# Pol's relaxation jumps do.
_JUMP = 30


def is_unresolved(substep: Substep) -> Flag:
    """Whether it is so short that it may pass over a transient."""
    return substep.length <= INITIAL_LAYER * shortest_substep(substep.at.t[0], substep.end)


def released(system: System, substep: Substep, broken: Flag) -> Substep:
    """The substep, with its kinks left to their comparisons if the step has proved `broken`.

    A component that hovers about zero may be a rounding error on the wrong side of its clamp inside
    a step, where the solve never looked.
    """
    jumps = system.problem.expander.field.jumps
    signs, surface = substep.branch
    jumps = np.append(np.tile(jumps, 2), [True] * 2) if system.problem.slides else jumps
    return substep._replace(
        branch=(jnp.where(broken & substep.implicit & ~jumps, 0, signs), surface)
    )


def by_copies(rows: Table, like: Array) -> Array:
    """The first rows of a table, with the axes of the copies, the orders and the state."""
    copies, order, size = like.shape
    return rows[:order].reshape(order, copies, size).swapaxes(0, 1)


def as_rows(terms: Array) -> Table:
    """The inverse of `by_copies`."""
    return terms.swapaxes(0, 1).reshape(terms.shape[1], -1)


class Memory(NamedTuple):
    """What an implicit substep leaves for what comes after it."""

    table: Table  # The substep's polynomial, about its end.
    scale: Scalar
    holds: Flag  # No discontinuity or explicit substep has come since.
    offsets: Array  # What `Saltation.apply` needs at the discontinuity that follows.
    longest: Scalar  # The length of the longest substep so far.
    fast: Flag  # The last one ended inside a fast jump, or as a component runs dry.
    rows: Count  # How many rows of the table hold.
    index_above_one: Flag  # The index of a DAE is over 1.

    @classmethod
    def blank(cls, at: AugmentedState, order: int) -> "Memory":
        copies, size = at.y.shape
        dtype = at.y.dtype
        table = jnp.zeros((ROWS, at.y.size), dtype)
        offsets = jnp.zeros((copies, order, size), dtype)
        one = jnp.ones((), dtype)
        no = jnp.array(False)
        return cls(
            table=table,
            scale=one,
            holds=no,
            offsets=offsets,
            longest=0 * one,
            fast=no,
            rows=jnp.int32(ROWS),
            index_above_one=no,
        )

    def started(self, found: Consistent) -> "Memory":
        """The memory after a DAE's start."""
        series = {
            name: getattr(found, name) for name in ("table", "scale", "rows", "index_above_one")
        }
        return self._replace(holds=jnp.array(True), **series)

    def after(self, substep: Substep, table: Table, units: Vector) -> "Memory":
        ended = continued(table, jnp.ones_like(self.scale))
        longest = jnp.maximum(self.longest, substep.length)
        slope = ended[1, : len(units)]
        fast = jnp.max(jnp.abs(slope) / units) * longest > _JUMP * substep.scale
        fast |= jnp.any(runs_dry(ended, units))
        fast &= _JUMP * substep.length < longest
        holds = ~is_unresolved(substep)
        new = Memory(
            table=ended,
            scale=substep.scale,
            holds=holds,
            offsets=0 * self.offsets,
            longest=longest,
            fast=fast,
            rows=jnp.int32(ROWS),
            index_above_one=self.index_above_one,
        )
        new = choose(substep.length > 0, new, self)
        return new._replace(holds=new.holds & substep.implicit)

    def terms(self) -> Array:
        """The coefficients in t from order 1 on, laid out as the offsets are."""
        return by_copies(rescaled(self.table, 1 / self.scale)[1:], self.offsets)


def mass_times(system: System, params: Params, rows: Table) -> Table:
    """The mass's product with each row, whose tangents have those of the mass in them too."""
    expander = system.problem.expander
    pattern = system.problem.expander.field.mass
    assert pattern is not None
    product = system.lift(lambda x, ps: multiplier(pattern, ps[expander.parameters - 1])(x))
    return as_rows(product(rows.reshape(len(rows), system.copies, -1).swapaxes(0, 1), params))


def _signs(system: System, substep: Substep) -> Vector:
    """The substep's signs for the field's own switches."""
    count = system.problem.expander.field.switches
    return substep.branch[0][count * system.problem.slides :][:count]


def _field_of(system: System, form: Form, substep: Substep, params: Params) -> Along:
    expander = system.problem.expander
    signs = _signs(system, substep)
    if listing := expander.listing(form):
        if system.order == 0:
            return Listed(listing, signs, listing.constants(params))
        if system.order == 1 and listing.with_tangent:
            constants = system.lift(lambda _, x: listing.constants(x))((), params)
            return Listed(listing, signs, constants.ravel(), substep.at.t[1])

    def inputs(t: Scalar, y: Vector) -> list[Array]:
        at = substep.at._replace(t=set_row(substep.at.t, 0, t), y=y.reshape(substep.at.y.shape))
        return system.inputs(at, substep.branch, params)

    return Recurring(
        form=form,
        recurrence=system.recurrence(form, False),
        inputs=inputs,
        base=dataclasses.replace(system, levels=()).recurrence(form, False),
        over_orders=expander.for_sweeps.over_orders(form),
        shifted=expander.shifted,
        magnitudes=expander.magnitudes(form, signs, params),
    )


def _mass_of(system: System, params: Params) -> Mass:
    expander = system.problem.expander
    times = functools.partial(mass_times, system, params)
    return Mass.of(expander.shifted, params[expander.parameters - 1], times)


def equations_of(system: System, form: Form, substep: Substep, params: Params) -> Equations:
    expander = system.problem.expander
    mass = _mass_of(system, params) if system.problem.has_mass else None
    return Equations(form, _field_of(system, form, substep, params), expander.shifted, mass)


@dataclasses.dataclass(frozen=True)
class ImplicitSubstep:
    system: System
    form: Form
    substep: Substep
    params: Params
    accuracy: Accuracy
    direction: Scalar  # How far the parameters move, each beside its own size or 1.

    def _error_ratio(self, change: Vector | None, error: Vector, end: Vector) -> Scalar:
        """Given its slope's `change`, the solution keeps its small components, as in a solve."""
        at = self.substep.at
        tolerance = SweepTolerance.at(self.accuracy, at.y[0])
        sizes = jnp.maximum(jnp.abs(at.y), jnp.abs(end).reshape(at.y.shape))
        of_solution = tolerance.relative * jnp.maximum(tolerance.units, sizes[0])
        allowed, norm = tolerance.allowed(sizes, tolerance.units)
        disturbance = self.direction * of_solution
        allowed += _DISTURBANCE * disturbance
        if self.system.problem.has_mass:
            # An algebraic variable's tangent may be small because large terms cancel. It then has
            # the solution's whole error in those terms at once, however short the substep is.
            of_terms = tolerance.relative * norm * tolerance.units + disturbance
            allowed = jnp.where(_mass_of(self.system, self.params).inertia == 0, of_terms, allowed)
        lower = (np.arange(len(sizes)) < len(sizes) // 2)[:, None] | self.system.is_pilot
        if change is not None:
            y0, y1 = at.y[0], end[: at.y.shape[1]]
            own = self.accuracy.tolerance.effective_atol(y0, change[: len(y0)], y1)
            of_solution = jnp.minimum(of_solution, allowed_error(tolerance.relative, own, sizes[0]))
        if (cancellation := self.substep.cancellation) is not None:
            share = tightened_share(_OF_SOLUTION * cancellation)
            of_solution = jnp.minimum(of_solution, share * (sizes[0] + of_solution))
        allowed = set_row(
            jnp.where(lower, _OF_SOLUTION * allowed, allowed), 0, _OF_SOLUTION * of_solution
        )
        return error_ratio(error.reshape(at.y.shape), allowed)

    def consistent(self, guess: Array, active: Flag) -> Consistent:
        """A DAE's series from the start of a substep that has no length."""
        substep = self.substep
        equations = equations_of(self.system, self.form, self.substep, self.params)
        times = (substep.at.t[0], substep.scale)
        states = (substep.at.y.ravel(), guess.ravel())
        norm = functools.partial(self._error_ratio, None)
        return consistent_series(
            equations, times, states, norm, active, projects=True, follows=~active
        )

    def _guess(self, entry: Entry, formula: Formula, start: Table) -> Table:
        """Newton's first guess. Where the integrator solved for the same end, it is that result."""
        predicted = predictor(formula, start)
        if entry.converged is None:
            return predicted
        size = entry.converged.shape[1]
        end = rescaled(entry.converged, self.substep.scale / entry.scale)[:MAX_DENOMINATOR]
        taped = completed(formula, start[:, :size], end)
        serves = (entry.kind == Kind.IMPLICIT.value) & (self.substep.end == entry.end)
        return jnp.hstack([choose(serves, taped, predicted[:, :size]), predicted[:, size:]])

    def solved(
        self, entry: Entry, memory: Memory, explicit: Table, active: Flag
    ) -> tuple[Solution, Scalar]:
        """The solution, and its error over what is allowed. With no memory it starts `explicit`."""
        substep = self.substep
        # The rows past the degree were never written, and may hold anything.
        own = jnp.where(
            np.arange(ROWS, dtype=np.int32)[:, None] <= substep.degree, explicit[:ROWS], 0
        )
        start = choose(memory.holds, rescaled(memory.table, substep.scale / memory.scale), own)
        start = set_row(start, 0, substep.at.y.ravel())
        skips_layer = is_unresolved(substep)
        degree = jnp.minimum((substep.degree + 1) // 2, memory.rows)
        alone = skips_layer | ~jnp.all(jnp.isfinite(start)) | (degree == 1)
        start = choose(alone, truncated(start, jnp.int32(1)), start)
        degrees = PadeDegrees(
            numerator=jnp.where(alone, 0, degree - 1),
            denominator=jnp.where(alone, MAX_SELF_STARTING, degree),
        )
        index_above_one = memory.index_above_one if self.system.problem.has_mass else None
        degrees = for_index(degrees, index_above_one)
        formula = chosen_formula(degrees, index_above_one, start.dtype)
        equations = equations_of(self.system, self.form, substep, self.params)
        times = substep.at.t[0], substep.scale
        norm = functools.partial(self._error_ratio, start[1] if index_above_one is None else None)
        guess = self._guess(entry, formula, start)
        solved = solve_step(equations, formula, times, start, guess, norm, skips_layer, active)
        solution = Solution.of(solved.table, memory.holds & ~alone)
        solution = solution._replace(degrees=degrees, index_above_one=memory.index_above_one)
        return solution, norm(solved.error, solved.end)
