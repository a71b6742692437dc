"""The exact adjoint of an implicit substep, whose cost does not grow with the parameters.

The substep's equations G(v; u, p) = 0 tie the coefficients v at its end to those at its start. The
multipliers μ of Gᵥᵀ·μ = v̄ are found by the transpose of the substep's own Newton iteration, and
give the cotangents of u and p. Nothing here can tell whether a substep is short enough. That is
left to the forward sweep of `pilot.py`, whose tape this reads.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.along import Listed
from ..._backends.engine import Scalar, Table, Vector
from ..._compiler.kernel import Form
from ..._driver.problem import Accuracy, Params
from ..._driver.tape import AugmentedState, Solution
from ..._methods.implicit.convergence import LAST_CHANCE_ITERATIONS, Convergence
from ..._methods.implicit.newton import across, fitted, rescaled, with_start, without_noise
from ..._methods.implicit.obreschkoff import (
    MAX_DENOMINATOR,
    PASCAL,
    ROWS,
    Formula,
    chosen_formula,
    starting_formula,
)
from ..._stepping.control import choose, row, set_row, until
from ..._stepping.plan import Count, Flag
from ..errors import SweepTolerance, error_ratio
from ..substeps import Expanding, Substep
from ..system import System
from ..transpose import Transposing, Variables
from .solving import equations_of, mass_times

_CONVERGED = 0.1  # The share of the tolerance that the iteration may leave.
# It starts from nothing, so what it leaves has the same sign in every substep, and adds up. That is
# why its effect on the gradient along the pilot counts so many times. A gradient through Van der
# Pol's relaxation jumps needs that.
_BIAS = 300
# A parameter's gradient is held to this many tolerances of the largest. The rates of a fast
# equilibrium need a test of their own.
_OF_GRADIENT = 10
# Corrections that have not shrunk for so many iterations are put down to rounding, up to this
# relative size. That saves a stiff gradient a tenth of its iterations near the tightest tolerances.
_IDLE, _ROUNDING = 3, 1e-7


class Carried(NamedTuple):
    """The cotangents of a `Memory`."""

    table: Table  # The cotangents of its polynomial's rows, but at the scale below.
    scale: Scalar
    offsets: jax.Array

    @classmethod
    def blank(cls, at: AugmentedState, order: int) -> "Carried":
        copies, size = at.y.shape
        dtype = at.y.dtype
        shapes = (ROWS, at.y.size), (copies, order, size)
        table, offsets = (jnp.zeros(shape, dtype) for shape in shapes)
        return cls(table, jnp.ones((), dtype), offsets)

    def of_end(self, substep: Substep) -> Table:
        """The polynomial's cotangents, at the scale of the substep that left the memory."""
        return rescaled(self.table, self.scale / substep.scale)

    def seeds(self, substep: Substep) -> Table:
        """The cotangents of the table of the substep that left the memory."""
        of_end = self.of_end(substep)
        return choose(substep.length > 0, jnp.asarray(PASCAL.T, of_end.dtype) @ of_end, of_end)


class Adjoint(NamedTuple):
    start: Table  # The cotangents of the coefficients that the substep starts from.
    gradient: Vector  # In the time and the parameters, as `Variables.flat` has it.
    converged: Flag


class _Iterate(NamedTuple):
    multipliers: Table
    residuals: Table  # What they leave of the cotangents of v.
    gradient: Vector
    least: Scalar  # The size of the smallest correction so far.
    idle: Count  # How many iterations ago that correction was made.
    convergence: Convergence


def _through_hermite(formula: Formula, seeds: Table) -> tuple[Table, Table]:
    """The cotangents of u and of v, from those of the polynomial."""
    of_end = jnp.zeros((MAX_DENOMINATOR, seeds.shape[1]), seeds.dtype)
    for _ in range(2):  # The second round mends the rounding of the first.
        more = formula.hermite.T @ seeds
        seeds = seeds - formula.carried.T @ more
        of_end = of_end + more
    used = np.arange(ROWS, dtype=np.int32)[:, None] <= formula.degrees.numerator
    return jnp.where(used, seeds, 0), fitted(of_end, MAX_DENOMINATOR + 1)


# This takes the cotangents of the residual's right side along a path to those of the path's rows
# and to the gradient in the time and the parameters. The path is about the start of a substep that
# has as many orders as that right side.
_Pull = Callable[[Table], tuple[Table, Vector]]


def _by_code_list(
    system: System, field: Listed, substep: Substep, params: Params, path: Table
) -> _Pull:
    def constants(x: Variables) -> jax.Array:
        return field.listing.constants(x.all_params(system, params))

    _, through_constants = jax.vjp(constants, Variables.of(system, substep.at, params))

    def pull(change: Table) -> tuple[Table, Vector]:
        used = np.arange(MAX_DENOMINATOR, dtype=np.int32)[:, None] < substep.degree
        seeds = jnp.where(used, change, 0)
        t = substep.at.t[0]
        of_t, rows, of_constants = field.pulled(t, path, substep.scale, seeds)
        (gradient,) = through_constants(of_constants)
        gradient = gradient._replace(at=gradient.at._replace(t=of_t[None]))
        return fitted(rows, MAX_DENOMINATOR + 1), gradient.flat()

    return pull


def _by_recurrence(
    system: System, form: Form, substep: Substep, params: Params, path: Table
) -> _Pull:
    following = Expanding(system.parent, form, False, substep, path)
    _, down = Transposing(system, following, params).down_the_orders()
    orders = np.arange(MAX_DENOMINATOR + 1, dtype=np.int32)
    first = substep.at.t.size
    state = slice(first, first + substep.at.y.size)

    def pull(change: Table) -> tuple[Table, Vector]:
        one = jnp.ones((), change.dtype)
        gradient, (falling,) = down(fitted(change, MAX_DENOMINATOR + 1), lambda _: one)
        written = (orders > 0) & (orders < following.stop)
        reversal = (orders[:, None] + orders == following.stop).astype(change.dtype)
        rows = reversal @ jnp.where(written[:, None], falling, 0)
        return set_row(rows, 0, gradient[state]), gradient.at[state].set(0)

    return pull


def pull_substep(
    system: System,
    form: Form,
    substep: Substep,
    params: Params,
    accuracy: Accuracy,
    solution: Solution,
    seeds: Table,
    active: Flag,
) -> Adjoint:
    """The substep is of the parent of `system`, and `seeds` are the cotangents of its table."""
    parent = system.parent
    dtype = seeds.dtype
    shape = substep.at.y.shape
    has_mass = system.problem.has_mass
    index_above_one = solution.index_above_one if has_mass else None
    formula = chosen_formula(solution.degrees, index_above_one, dtype)
    fewest = 0
    if has_mass:
        has_series = solution.degrees.denominator > 1
        formula = choose(substep.length > 0, formula, starting_formula(has_series, dtype))
        # The cotangents of a start's higher rows dwarf the others, and hide their corrections.
        fewest = jnp.where(substep.length > 0, 0, formula.degrees.denominator + 2)
    degree = formula.degrees.denominator
    of_start, of_end = _through_hermite(formula, seeds)

    path = formula.guess @ solution.table
    if has_mass:
        start = set_row(solution.table, 0, substep.at.y.ravel())
        path = with_start(formula, path, start)
    end = substep.at._replace(t=set_row(substep.at.t, 0, substep.end), y=path[0].reshape(shape))
    equations = equations_of(parent, form, substep, params)
    at_end = substep._replace(at=end, degree=degree)
    if (
        isinstance(field := equations.field, Listed)
        and system.order == 1
        and field.listing.transposed
    ):
        pull = _by_code_list(system, field, at_end, params, path)
    else:
        pull = _by_recurrence(system, form, at_end, params, path)
    point = Variables.of(system, end, params)
    layout = point.layout
    below = ((1, 0), (0, 0))

    def effects(change: Table) -> tuple[Table, Vector]:
        """What a change of the multipliers adds to the residuals and to the gradient."""
        rows, gradient = pull(change)
        if equations.mass is None:
            return rows - jnp.pad(change, below), gradient
        of_params, of_slopes = jax.vjp(left_side, point, path[1:])[1](change)
        return rows - jnp.pad(of_slopes, below), gradient - of_params.flat()

    def denoised(residuals: Table, multipliers: Table) -> Table:
        if equations.mass is None:
            return residuals
        left, right = (f(multipliers, True) for f in (equations.mass.magnitudes, of_field))
        operands = jnp.abs(of_end) + jnp.pad(left, below) + fitted(right, MAX_DENOMINATOR + 1)
        return without_noise(residuals, operands)

    def left_side(x: Variables, slopes: Table) -> Table:
        return mass_times(parent, x.all_params(system, params), slopes)

    shifted = equations.shifted
    jacobian = equations.linearised(substep.end, path[0])
    of_field = equations.magnitudes(substep.scale * jacobian.entries)
    conjugates = formula.poles * np.array([[1], [-1]], dtype)
    factors = equations.factor(conjugates, substep.scale * jacobian.entries)
    tolerance = SweepTolerance.at(accuracy, substep.at.y[0])

    def largest(rows: Table) -> jax.Array:
        return jnp.max(jnp.abs(rows), 0).reshape(shape)

    # A component that no variable moves adds nothing to the gradient, however its multipliers fare.
    damping = jnp.tile(1 + substep.scale * jnp.abs(shifted.diagonal(jacobian.entries)), len(end.t))
    # With a mass, the multipliers belong to equations and not to components.
    weights = jnp.ones_like(damping) if has_mass else solution.tangents * damping

    sizes = jnp.abs(point._replace(at=jax.tree.map(jnp.zeros_like, end)).flat())
    sizes = jnp.where(sizes < np.inf, sizes, 0)

    def iterate(last: _Iterate) -> _Iterate:
        solved = equations.solve(
            factors, across(last.residuals, formula.from_poles), transposed=True
        )
        change = jnp.where(weights > 0, formula.to_poles @ solved.T, 0)
        iterations = last.convergence.iterations + 1
        # The gradient in the rates of a fast equilibrium is a small difference of multipliers, and
        # rounding their sum would lose it. So the effects of each change are added up instead.
        multipliers = last.multipliers + change
        of_residuals, added = effects(change)
        left_over = denoised(last.residuals + of_residuals, multipliers)
        gradient = last.gradient + added
        allowed, norm = tolerance.allowed(largest(multipliers), 1 / tolerance.units)
        effect = jnp.maximum(jnp.max(jnp.abs(gradient) * sizes), jnp.max(norm))
        of_gradient = error_ratio(added * sizes, _OF_GRADIENT * tolerance.relative * effect)
        size = jnp.maximum(error_ratio(largest(change), allowed), of_gradient)
        in_effect = error_ratio(
            change * weights, tolerance.relative * jnp.max(jnp.abs(multipliers) * weights)
        )
        # A component that the variables barely move was not resolved by the pilot. If it keeps the
        # iteration from ending, it counts as little.
        size = jnp.where(
            iterations > LAST_CHANCE_ITERATIONS // 2,
            jnp.minimum(size, in_effect),
            jnp.maximum(size, _BIAS * in_effect),
        )
        least = jnp.minimum(size, last.least)
        idle = jnp.where(size < last.least, 0, last.idle + 1)
        stalls = (iterations > degree) & (idle >= _IDLE) & (size * tolerance.relative <= _ROUNDING)
        size = jnp.where(stalls, 0, size)
        new = _Iterate(
            multipliers=multipliers,
            residuals=left_over,
            gradient=gradient,
            least=least,
            idle=idle,
            convergence=last.convergence.after(size / _CONVERGED, formula, fewest, can_retry=False),
        )
        return choose(last.convergence.done, last, new)

    first = _Iterate(
        multipliers=jnp.zeros_like(of_end[1:]),
        residuals=of_end,
        gradient=jnp.zeros(layout.size, dtype),
        least=jnp.full((), np.inf, dtype),
        idle=jnp.int32(0),
        convergence=Convergence.start(dtype, active),
    )
    found = until(lambda x: x.convergence.done, iterate, first)
    # The formula gives v_Q its share of u.
    of_start += formula.start[:, None] * row(found.residuals, degree)
    # An iteration that has run out is still of use if it has come within the tolerance.
    usable = found.convergence.converged | (_CONVERGED * found.convergence.size <= 1)
    return Adjoint(start=of_start, gradient=found.gradient, converged=usable)
