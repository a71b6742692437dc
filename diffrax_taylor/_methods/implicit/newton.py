"""One implicit step, which gives a polynomial over its whole length.

All of v₀ … v_Q are unknowns, tied by the field's own recurrence and by the formula. So no power of
hJ is ever formed, which rounding would ruin. The error is judged by the polynomial's defect inside
the step. That bounds the error at the end, and that of saved times and dense output as well.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from ..._backends.along import Along, Linearisation
from ..._backends.engine import Scalar, Table, Vector
from ..._backends.linear.shifted import Factors, Shifted
from ..._compiler.kernel import Form
from ..._jaxpr.pattern import Pattern
from ..._jaxpr.sparse import Product, multiplier
from ..._stepping.control import choose, repeat, row, set_row, until, when
from ..._stepping.plan import Count, Effort, Flag
from ..._stepping.tolerance import NOISE_ULPS
from .convergence import Convergence
from .obreschkoff import MAX_DENOMINATOR, PASCAL, POLES, PROBES, ROWS, Formula

# Newton's method may leave this share of the tolerance. Hairer and Wanner II, IV.8, advise 0.01 to
# 0.1.
_CONVERGED = 0.02
# A defect under so many times the noise is ignored, since it has the rounding errors of a slope and
# a sum. A transient at a late start needs that.
_SMALLEST_DEFECT = 4
# A step that starts by itself may pass over a transient if it is this many resolutions of time.
# Transients that time cannot resolve would end the solve otherwise.
INITIAL_LAYER = 2.0**14
# The defect of a step over an initial layer is filtered by so many solves, which leave nothing of a
# transient of some hundred resolutions of time.
_LAYER_FILTERS = 8
# A step over an initial layer has no guess, so it may form the Jacobian so many times, as acidity
# after a dose of base needs.
_LAYER_JACOBIANS = 8
# An equation of a DAE is met if its terms cancel to within so many rounding errors. Drag that
# starts from rest stalls without this.
_MET_ULPS = 4
# After so many solves, nothing is left of the part of a defect that has index 3. A bouncing
# pendulum needs them.
_FILTERS = 4

# A norm takes an error and the state at the step's end. An error that is just allowed gives 1.
Norm = Callable[[Vector, Vector], Scalar]


def rescaled(table: Table, ratio: Scalar) -> Table:
    """The first rows of a table, for a scale that is `ratio` times its own."""
    powers = [jnp.ones_like(ratio), ratio]
    for k in range(2, ROWS):
        powers.append(powers[k // 2] * powers[k - k // 2])
    rows = fitted(table, ROWS)
    return jnp.where(rows == 0, 0, rows * jnp.stack(powers)[:, None])


def fitted(table: Table, rows: int) -> Table:
    if len(table) >= rows:
        return table[:rows]
    return jnp.concatenate([table, jnp.zeros((rows - len(table), table.shape[1]), table.dtype)])


def truncated(table: Table, rows: Count) -> Table:
    """The first rows of a table, as far as they are finite."""
    kept = np.arange(len(table), dtype=np.int32)[:, None] < rows
    return jnp.where(kept & jnp.isfinite(table), table, 0)


def across(rows: Table, weights: ArrayLike) -> Array:
    """`rows.T @ weights`, with no transpose to be made first."""
    return lax.dot_general(rows, weights, (((0,), (0,)), ((), ())))


def continued(table: Table, tau: Scalar) -> Table:
    """An implicit step's polynomial about τ, with the way there as its scale."""
    return jnp.asarray(PASCAL, table.dtype) @ rescaled(table, tau)


def about(table: Table, tau: Scalar) -> Table:
    """A polynomial's first `MAX_DENOMINATOR` coefficients about τ, at its own scale."""
    return rescaled(continued(table, tau), 1 / tau)[:MAX_DENOMINATOR]


def _magnitudes(pattern: Pattern, entries: Array) -> Product:
    product = multiplier(pattern, jnp.abs(entries))

    def of_copies(rows: Table, transposed: bool = False) -> Table:
        return product(jnp.abs(rows).reshape(-1, pattern.shape[0]), transposed).reshape(rows.shape)

    return of_copies


class Mass(NamedTuple):
    entries: Array  # The entries, laid out as `Shifted` has them.
    times: Callable[[Table], Table]  # Applies it to each row, with all of its copies.
    magnitudes: Product  # Gives the sum of the sizes of the terms in its product with each row.
    inertia: (
        Vector  # The sum of the sizes in each of its columns. It is 0 for an algebraic variable.
    )

    @classmethod
    def of(
        cls, shifted: Shifted, own: Array, times: Callable[[Table], Table] | None = None
    ) -> "Mass":
        """The mass with the entries that its own pattern lists."""
        assert shifted.mass is not None
        times = times or multiplier(shifted.mass, own)
        magnitudes = _magnitudes(shifted.mass, own)
        inertia = magnitudes(jnp.ones(shifted.size, own.dtype), transposed=True)
        return cls(shifted.mass_entries(own), times, magnitudes, inertia)


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """y′ = f(t, y) on one branch, for a state that may be followed by copies with its tangents."""

    form: Form
    field: Along
    shifted: Shifted
    mass: Mass | None  # With one, they are M·y′ = f(t, y).

    @property
    def parts(self) -> dict[str, Any]:
        """The arguments that make these equations, for a subclass that is built on them."""
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(Equations)}

    def slopes(self, times: Array, states: Table) -> Table:
        return self.field.slopes(times, states)

    def right_side(self, t: Scalar, table: Table, length: Scalar, degree: Count) -> Table:
        """Rows 1 to `degree` as the field gives them, each from the rows before it in `table`."""
        rows = self.field.integral(t, table, length, degree)
        return jnp.where(np.arange(MAX_DENOMINATOR, dtype=np.int32)[:, None] < degree, rows, 0)

    def linearised(self, t: Scalar, y: Vector) -> Linearisation:
        return self.field.linearised(t, y)

    def noise(self, jacobian: Linearisation, t: Scalar, y: Vector, length: Scalar) -> Vector:
        """How much rounding in the field's operands moves each component over a step."""
        sizes = jnp.abs(y).reshape(-1, len(jacobian.in_time))
        shifted = self.shifted
        fluxes = shifted.times(jnp.abs(jacobian.entries), sizes)
        fluxes += set_row(jnp.zeros_like(sizes), 0, jnp.abs(t * jacobian.in_time))
        lasts = length / (1 + length * jnp.abs(shifted.diagonal(jacobian.entries)))
        return (NOISE_ULPS * jnp.finfo(y.dtype).eps * (sizes + lasts * fluxes)).ravel()

    def left_side(self, slopes: Table) -> Table:
        return slopes if self.mass is None else self.mass.times(slopes)

    def magnitudes(self, entries: Array) -> Product:
        """Gives the sum of the sizes of the terms in a matrix's product with each row."""
        return _magnitudes(self.shifted.pattern, entries)

    def operands(
        self, jacobian: Linearisation, times: tuple[Scalar, Scalar]
    ) -> Callable[[Table], Table]:
        """Gives the sizes of what each order of a DAE's recurrence adds up, for rows of v."""
        length = times[1]
        mass = self.mass
        of_field = self.magnitudes(jacobian.entries)
        assert mass is not None and jacobian.magnitudes is not None

        def sizes(table: Table) -> Table:
            orders = np.arange(1, len(table), dtype=table.dtype)[:, None]
            assert jacobian.magnitudes is not None
            values = jnp.pad(jacobian.magnitudes, (0, table.shape[1] - len(jacobian.in_time)))
            right = jnp.maximum(of_field(table[:-1]), jnp.where(orders == 1, values, 0))
            return right * (length / orders) + mass.magnitudes(table[1:])

        return sizes

    def factor(self, shifts: Array, entries: Array) -> Factors:
        """`entries` are those of hJ."""
        return self.shifted.factor(self.form, shifts, entries, self.mass and self.mass.entries)

    def correction(self, formula: Formula, factors: Factors, residuals: Table) -> Table:
        """Newton's correction of v₀ … v_Q."""
        return formula.from_poles @ self.solve(factors, across(residuals, formula.to_poles)).T

    def solve(self, factors: Factors, sides: Array, transposed: bool = False) -> Array:
        """Each copy has the first one's matrix."""
        systems = sides.reshape(-1, self.shifted.size, 2, POLES)
        return self.shifted.solve(self.form, factors, systems, transposed).reshape(sides.shape)


class Solved(NamedTuple):
    table: Table  # The step's polynomial, in τ from 0 to 1.
    end: Vector
    error: Vector  # Infinite if Newton's method failed.
    converged: Flag
    effort: Effort
    jacobian: Array  # The Jacobian's entries.
    floor: Vector  # The error that rounding alone may cause.


class Iterate(NamedTuple):
    unknowns: Table
    convergence: Convergence


def with_start(formula: Formula, unknowns: Table, start: Table) -> Table:
    """Add to v_Q the part that the formula takes from the coefficients at the start."""
    last = formula.degrees.denominator
    return set_row(unknowns, last, row(unknowns, last) + formula.start @ start)


def completed(formula: Formula, start: Table, end: Table) -> Table:
    """The unknowns that have these coefficients at the step's end, and that meet the formula."""
    return with_start(formula, formula.completion @ end, start)


def predictor(formula: Formula, start: Table) -> Table:
    """The old polynomial at the step's end, cut at its smallest term as an asymptotic series is."""
    orders = np.arange(ROWS, dtype=np.int32)
    weights = 1 / (jnp.abs(start[0]) + jnp.abs(start[1]))
    sizes = jnp.abs(start) @ jnp.where(weights < np.inf, weights, 0)
    may_be_last = (orders > 0) & (orders < 2 * formula.degrees.denominator - 1)
    pairs = jnp.where(may_be_last, sizes + jnp.roll(sizes, -1), np.inf)
    last = jnp.min(jnp.where(pairs > jnp.min(pairs), ROWS, orders))
    unknowns = formula.guess @ jnp.where((orders <= last)[:, None], start, 0)
    return with_start(formula, unknowns, start)


def without_noise(residuals: Table, operands: Table) -> Table:
    """A DAE's matrix can magnify rounding errors without bound, so it must not be given them."""
    met = jnp.abs(residuals) <= _MET_ULPS * jnp.finfo(operands.dtype).eps * operands
    return jnp.where(met & (operands < np.inf), 0, residuals)


def iterated(
    equations: Equations,
    formula: Formula,
    times: tuple[Scalar, Scalar],
    matrix: tuple[Linearisation, Factors],
    guess: Table,
    noise: Vector,
    norm: Norm,
    active: Flag,
    fewest: ArrayLike = 0,
) -> Iterate:
    """Simplified Newton, for at least the `fewest` iterations. v is about `times[0]`."""
    t, length = times
    degree = formula.degrees.denominator
    jacobian, factors = matrix
    rounding = NOISE_ULPS * jnp.finfo(guess.dtype).eps
    operands = equations.mass and equations.operands(jacobian, times)

    def iterate(last: Iterate) -> Iterate:
        old = last.unknowns
        residuals = equations.right_side(t, old, length, degree) - equations.left_side(old[1:])
        residuals = without_noise(residuals, operands(old)) if operands else residuals
        change = equations.correction(formula, factors, residuals)
        new = old + change
        beyond = formula.weights @ (jnp.abs(change) - rounding * jnp.abs(new)) - noise
        size = norm(jnp.maximum(beyond, 0), new[0])
        convergence = last.convergence.after(size / _CONVERGED, formula, fewest, can_retry=True)
        return choose(last.convergence.done, last, Iterate(new, convergence))

    first = Iterate(guess, Convergence.start(guess.dtype, active))
    return until(lambda x: x.convergence.done, iterate, first)


def _defect(
    equations: Equations,
    formula: Formula,
    matrix: tuple[Linearisation, Factors],
    times: tuple[Scalar, Scalar],
    table: Table,
    filters: Count,
) -> tuple[Vector, Vector]:
    """The error that the defects inside imply. In a stiff component, that is the defect over hλ.

    More `filters` leave only the error in the slow components. With a mass, the second result is
    the error that rounding implies in the same way.
    """
    t, length = times
    orders = np.arange(ROWS)
    places = np.array(PROBES)[:, None]
    jacobian, factors = matrix
    count = len(PROBES)
    values, slopes = (
        jnp.asarray(x, table.dtype) @ table
        for x in (places**orders, orders * places ** (orders - 1.0))
    )
    inside = t + length * np.array(PROBES, table.dtype)
    defects = length * equations.slopes(inside, values)
    defects -= equations.left_side(slopes)
    if equations.mass is not None:
        signs = np.random.default_rng(0).choice([-1, 1], (POLES - count, table.shape[1]))
        sizes = equations.operands(jacobian, times)(jnp.stack([values[0], slopes[0]]))
        ulps = NOISE_ULPS * jnp.finfo(table.dtype).eps * signs.astype(table.dtype)
        # The state's own rounding reaches every variable that shares a mass with it.
        noise = ulps * sizes + equations.left_side(jnp.abs(values[:1]) * ulps)
        defects = jnp.concatenate([defects, noise])
    sides = across(defects, np.eye(len(defects), 2 * POLES, dtype=table.dtype))
    moduli = jnp.tile(jnp.sqrt(jnp.sum(jnp.square(formula.poles), 0)), 2)

    def filtered(state: tuple[Count, Array]) -> tuple[Count, Array]:
        done, sides = state
        if equations.mass is not None:
            sides = when(done > 0, lambda: equations.left_side(state[1].T).T, sides)
        return done + 1, equations.solve(factors, sides) * moduli

    sides = repeat(lambda state: state[0] < filters, filtered, (jnp.int32(0), sides))[1]
    of_defects = np.arange(2 * POLES) % POLES < count
    parts = (jnp.square(sides) @ x.astype(table.dtype) for x in (of_defects, ~of_defects))
    return tuple(jnp.sqrt(x) / 2 for x in parts)  # pyright: ignore[reportReturnType]


def _last_term(formula: Formula, table: Table) -> Vector:
    """What the highest coefficient that the polynomial was fitted to adds to it, at the most."""
    degree = formula.trusted + formula.degrees.numerator
    return jnp.abs(row(table, degree)) * row(
        jnp.asarray(0.5 ** np.arange(ROWS), table.dtype), degree
    )


def _hermite(formula: Formula, start: Table, unknowns: Table) -> Table:
    orders = np.arange(ROWS, dtype=np.int32)[:, None]
    table = jnp.where(orders <= formula.degrees.numerator, start, 0)
    for _ in range(2):  # The product cancels heavily, and the second round mends its rounding.
        table += formula.hermite @ (unknowns[:-1] - formula.carried @ table)
    return table


def solve_step(
    equations: Equations,
    formula: Formula,
    times: tuple[Scalar, Scalar],
    start: Table,
    guess: Table,
    norm: Norm,
    skips_layer: Flag,
    active: Flag,
) -> Solved:
    """`times` are t and the step's length, at which scale `start` is a polynomial about t.

    Newton's method starts from this `guess` of the unknowns.
    """
    t, length = times
    has_mass = equations.mass is not None
    end = t + length
    rounding = NOISE_ULPS * jnp.finfo(start.dtype).eps
    # A defect in a constraint of higher index says little of the error in its multiplier.
    spare = (formula.trusted < formula.degrees.denominator) & has_mass
    filters = jnp.where(skips_layer, jnp.int32(_LAYER_FILTERS), jnp.where(spare, _FILTERS, 1))

    def with_one_jacobian(state: tuple[Table, Solved]) -> tuple[Table, Solved]:
        guess = state[0]
        effort = state[1].effort
        jacobian = equations.linearised(end, guess[0])
        matrix = jacobian, equations.factor(formula.poles, length * jacobian.entries)
        # A guess may be wild, so the smaller of the two ends says how large the operands are.
        sizes = jnp.minimum(jnp.abs(start[0]), jnp.abs(guess[0]))
        noise = rounding * sizes if has_mass else equations.noise(jacobian, end, sizes, length)
        found = iterated(equations, formula, (end, length), matrix, guess, noise, norm, active)
        table = _hermite(formula, start, found.unknowns)
        y1 = found.unknowns[0]
        error, floor = _defect(equations, formula, matrix, times, table, filters)
        noise += rounding * jnp.maximum(jnp.abs(y1), jnp.abs(start[0]))
        if equations.mass is not None:
            inertia = jnp.resize(equations.mass.inertia, y1.shape)
            error, floor = (jnp.where(spare & (inertia == 0), 0, x) for x in (error, floor))
            last = jnp.where(spare & ~skips_layer, _last_term(formula, table), 0)
            error = jnp.maximum(error - floor, last)
        error = jnp.where(
            found.convergence.converged, jnp.maximum(error - _SMALLEST_DEFECT * noise, 0), np.inf
        )
        effort = Effort(effort.iterations + found.convergence.iterations, effort.factorisations + 1)
        floor = floor if has_mass else noise
        solved = Solved(
            table=table,
            end=y1,
            error=error,
            converged=found.convergence.converged,
            effort=effort,
            jacobian=jacobian.entries,
            floor=floor,
        )
        return found.unknowns, solved

    def unsolved(state: tuple[Table, Solved]) -> Flag:
        rounds = state[1].effort.factorisations
        again = skips_layer & (rounds < _LAYER_JACOBIANS) & jnp.all(jnp.isfinite(state[1].end))
        return active & ~state[1].converged & ((rounds == 0) | again)

    y = start[0]
    none = Effort(jnp.int32(0), jnp.int32(0))
    entries = jnp.zeros(len(equations.shifted.pattern), y.dtype)
    blank = Solved(
        table=start,
        end=y,
        error=y,
        converged=jnp.array(False),
        effort=none,
        jacobian=entries,
        floor=jnp.zeros_like(y),
    )
    return repeat(unsolved, with_one_jacobian, (guess, blank))[1]
