"""One implicit step, which gives a polynomial over its whole length.

All of v₀ … v_Q are unknowns, tied by the field's own recurrence and by the formula. So no power of
hJ is ever formed, which rounding would ruin. The error is judged by the polynomial's defect inside
the step. That bounds the error at the end, and that of saved times and dense output as well.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.engine import Arrays, Orders, OverOrders, Scalar, Table, Vector
from .._backends.shifted import Shifted
from .._compiler.kernel import Form
from .._compiler.uniform import highest
from .._graph.linearised import Recurrence
from .._graph.program import Order
from .._jaxpr.interpreter import subroutine
from .control import choose, row, set_row, until
from .obreschkoff import MAX_TERMS, PASCAL, POLES, PROBES, ROWS, Formula, stacked
from .plan import Count, Flag

_CONVERGED = 0.02  # The share of the tolerance that Newton's method may leave.
_MAX_PASSES = 16
_NOISE_ULPS = 8  # A correction or a defect this small may be rounding error.

# Of an error and the state at the step's end. An error that is just allowed gives 1.
Norm = Callable[[Vector, Vector], Scalar]


def with_terms(terms: Count, dtype: np.dtype) -> Formula:
    """The formula of the highest order with so many terms."""
    every = stacked(range(1, 2 * MAX_TERMS, 2))
    return Formula(terms, *(row(jnp.asarray(x, dtype), terms - 1) for x in every[1:]))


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


def continued(table: Table, tau: Scalar) -> Table:
    """An implicit step's polynomial about τ, with the way there as its scale."""
    return jnp.asarray(PASCAL, table.dtype) @ rescaled(table, tau)


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """y′ = f(t, y) on one branch, for a state that may be followed by copies with its tangents.

    A recurrence has two outputs for each copy, of which the first is the slope.
    """

    form: Form
    recurrence: Recurrence
    inputs: Callable[[Scalar, Vector], Sequence[Array]]  # Those of the recurrence.
    base: Recurrence  # Of the first copy alone. It takes the first of those inputs.
    over_orders: OverOrders
    shifted: Shifted

    @functools.cached_property
    def _start(self) -> Callable[..., tuple[Arrays, Arrays]]:
        return subroutine(self.recurrence.start)

    def slope(self, t: Scalar, y: Vector) -> Vector:
        return jnp.concatenate(self._start(self.inputs(t, y))[0][::2])

    def response(self, t: Scalar, table: Table, length: Scalar, terms: Count) -> Table:
        """Rows 1 to `terms` as the field gives them, each from the rows before it in `table`."""
        (outputs, kept), recurrence = self._start(self.inputs(t, table[0])), self.recurrence

        def body(k: Array, _: Arrays, entries: Arrays, totals: Arrays) -> tuple[Arrays, ...]:
            number = k.astype(length.dtype)
            order = Order(number, length / (number + 1), jnp.zeros_like(length))
            series = [jnp.where(k == 1, length, 0), *jnp.split(entries[0], recurrence.series - 1)]
            new, rows = recurrence.advance(order, series, kept, totals)
            return [], rows, [jnp.where(k < terms, jnp.concatenate(new[::2]), 0)]

        orders = Orders(body, recurrence.sums, recurrence.rows, MAX_TERMS)  # pyright: ignore[reportArgumentType]
        stop = highest(terms)
        (rows,) = self.over_orders(orders, stop, [], [table], [])[1]
        rows = set_row(rows, 0, length * jnp.concatenate(outputs[::2]))
        return jnp.where(np.arange(MAX_TERMS, dtype=np.int32)[:, None] < stop, rows, 0)

    def jacobian(self, t: Scalar, y: Vector) -> Array:
        """Its entries. Order 1 of the recurrence is the product with it."""
        base, one = self.base, jnp.ones_like(t)
        start = self._start if base is self.recurrence else base.start
        kept = start(self.inputs(t, y)[: len(base.inputs)])[1]
        sums = [jnp.zeros(s.type.shape, s.type.dtype) for s in base.sums]

        def product(seed: Vector) -> Vector:
            return base.advance(Order(one, one, 0 * one), [0 * one, seed], kept, sums)[0][0]

        return self.shifted.entries(lax.map(product, self.shifted.seeds.astype(y.dtype)))

    def solve(self, factors: Array, sides: Array) -> Array:
        """Each copy has the first one's matrix."""
        systems = sides.reshape(-1, len(self.shifted.pattern), 2, POLES)
        return self.shifted.solve(self.form, factors, systems).reshape(sides.shape)


class Solved(NamedTuple):
    table: Table  # In τ from 0 to 1.
    end: Vector
    error: Vector  # Infinite if Newton's method failed.
    converged: Flag
    passes: Count
    rate: Scalar  # About the largest eigenvalue's size.


class _Newton(NamedTuple):
    unknowns: Table
    size: Scalar  # Of the last correction.
    passes: Count
    converged: Flag
    done: Flag


def _guess(formula: Formula, start: Table) -> Table:
    """The old polynomial at the step's end, cut at its smallest term as an asymptotic series is."""
    orders, weights = np.arange(ROWS, dtype=np.int32), 1 / (jnp.abs(start[0]) + jnp.abs(start[1]))
    sizes = jnp.abs(start) @ jnp.where(weights < np.inf, weights, 0)
    pairs = jnp.where(
        (orders > 0) & (orders < 2 * formula.terms - 1), sizes + jnp.roll(sizes, -1), np.inf
    )
    last = jnp.min(jnp.where(pairs > jnp.min(pairs), ROWS, orders))
    unknowns = formula.guess @ jnp.where((orders <= last)[:, None], start, 0)
    return set_row(unknowns, formula.terms, row(unknowns, formula.terms) + formula.start @ start)


def _defect(
    equations: Equations, formula: Formula, factors: Array, t: Scalar, length: Scalar, table: Table
) -> Vector:
    """The error that the defects inside imply. In a stiff component, that is the defect over hλ."""
    orders, places = np.arange(ROWS), np.array(PROBES)[:, None]
    values, slopes = (
        x.astype(table.dtype) @ table for x in (places**orders, orders * places ** (orders - 1.0))
    )
    times = t + length * np.array(PROBES, table.dtype)
    defects = length * lax.map(lambda x: equations.slope(*x), (times, values)) - slopes
    sides = defects.T @ np.eye(len(PROBES), 2 * POLES, dtype=table.dtype)
    sizes = jnp.square(equations.solve(factors, sides))
    weights = jnp.sum(jnp.square(formula.poles), 0) / 4
    return jnp.sqrt(sizes @ jnp.tile(weights, 2))


def solve_step(
    equations: Equations, formula: Formula, t: Scalar, length: Scalar, start: Table, norm: Norm
) -> Solved:
    """`start` is a polynomial about t at the scale `length`, which is right in its first terms."""
    end, terms, noise = t + length, formula.terms, _NOISE_ULPS * jnp.finfo(start.dtype).eps
    guess = _guess(formula, start)
    entries = equations.jacobian(end, guess[0])
    factors = equations.shifted.factor(equations.form, length * entries, formula.poles)

    def iterate(last: _Newton) -> _Newton:
        old = last.unknowns
        residuals = equations.response(end, old, length, terms) - old[1:]
        change = formula.from_poles @ equations.solve(factors, residuals.T @ formula.to_poles).T
        new, passes = old + change, last.passes + 1
        beyond = formula.weights @ (jnp.abs(change) - noise * jnp.abs(new))
        size = norm(jnp.maximum(beyond, 0), new[0])
        # An error moves up one order a pass, so the corrections may grow at first and still end.
        ratio, settled = size / last.size, 2 * passes > terms + 2
        converged = (size <= _CONVERGED) | (settled & (ratio * size <= _CONVERGED / 4))
        done = converged | ~(size < np.inf) | (settled & (ratio > 0.8)) | (passes >= _MAX_PASSES)
        return choose(last.done, last, _Newton(new, size, passes, converged, done))

    no = jnp.array(False)
    first = _Newton(guess, jnp.full_like(t, np.inf), jnp.int32(0), no, no)
    found = until(lambda x: x.done, iterate, first)
    table = jnp.where(np.arange(ROWS, dtype=np.int32)[:, None] < terms, start, 0)
    for _ in range(2):  # The product cancels heavily, and the second round mends its rounding.
        table += formula.hermite @ (found.unknowns[:-1] - formula.carried @ table)
    y1, error = found.unknowns[0], _defect(equations, formula, factors, t, length, table)
    error = jnp.maximum(error - 4 * noise * jnp.maximum(jnp.abs(y1), jnp.abs(start[0])), 0)
    error = jnp.where(found.converged, error, np.inf)
    return Solved(table, y1, error, found.converged, found.passes, equations.shifted.rate(entries))
