"""The constants of the Hermite–Obreschkoff formulas.

Let uₖ and vₖ be the solution's coefficients in τ at the start and at the end of a step. A formula
with the Padé degrees M and Q, of the numerator and the denominator, is of order M + Q. It says that

    Σ (−1)ᵏ·w(Q, M, k)·vₖ = Σ w(M, Q, k)·uₖ,   w(a, b, k) = a!·(a + b − k)! / ((a − k)!·(a + b)!).

Its stability function is the (M, Q) Padé approximant of exp, which is L-stable for M = Q − 1 and
M = Q − 2. With M = 0 it needs nothing but the state, so a solve can start with it anywhere. That
one damps every mode within 83° of the negative axis, up to Q = 4. The formula says that one
polynomial of degree Q + M has all those coefficients, and that is the step's own.

In a DAE of index 2 or 3 the top rows of v are not the solution's. The formula then has two spare
terms, and the polynomial takes only the *trusted* rows under them.

All arrays are padded with zeros, so that Q and M can change from step to step.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._stepping.control import choose, row
from ..._stepping.plan import Count, Flag, PadeDegrees

# At this degree Q, the poles fill a vector of four, as one of each conjugate pair is enough.
MAX_DENOMINATOR = 8
MAX_IMPLICIT_ORDER = 2 * MAX_DENOMINATOR - 1
# This is the highest Q with M = 0. Above it, some poles lie among the decaying modes.
MAX_SELF_STARTING = 4
SPARE = 2
MAX_TRUSTED = MAX_DENOMINATOR - SPARE
POLES, ROWS = MAX_DENOMINATOR // 2, 2 * MAX_DENOMINATOR
_REAL = 1e-9  # A pole whose imaginary part is under this is real.
PROBES = (3 - 5**0.5) / 2, (5**0.5 - 1) / 2  # Where the defect is taken, at no simple fraction.

# It takes a table to that of the same polynomial about τ = 1.
PASCAL = np.array([[math.comb(j, k) for j in range(ROWS)] for k in range(ROWS)], float)


class Formula(NamedTuple):
    degrees: PadeDegrees
    trusted: Array  # The number of rows of v that the step's polynomial is fitted to.
    start: Array  # The weights of u₀, u₁, …, divided by that of v_Q.
    weights: Array  # The sizes of those of v₀, v₁, …
    # This takes the rows under v_Q to v₀ … v_Q, but for the part of v_Q that `start` gives.
    completion: Array
    # This is `completion`, applied to the series that a table at the start has at the end.
    guess: Array
    # Newton's matrix splits into one system z − hJ for each pole z of the stability function.
    poles: Array
    # This takes the residuals of v₁ … v_Q to the right sides of the poles' systems.
    to_poles: Array
    # This takes the solutions of the poles' systems to the corrections of v₀ … v_Q.
    from_poles: Array
    carried: Array  # This takes a table at the start to its own trusted rows of v.
    # This takes what the carried rows lack to the higher coefficients that make up for it.
    hermite: Array

    def is_steady(self, iterations: Count) -> Flag:
        """Whether Newton's next correction can be foreseen from the last two.

        An error moves up one order in each iteration, so they may grow at first. With spare terms
        they shrink by fits and starts.
        """
        degree = self.degrees.denominator
        return (2 * iterations > degree + 2) & (self.trusted == degree)


def _weight(a: int, b: int, k: int) -> float:
    return math.perm(a, k) / math.perm(a + b, k)


_count: Any = np.int32


def _padded(x: Any, *shape: int) -> Any:
    return np.pad(
        np.asarray(x, float), [(0, n - m) for n, m in zip(shape, np.shape(x), strict=True)]
    )


def _hermite(at_start: int, at_end: int) -> np.ndarray:
    """The Hermite basis for the coefficients at the end, if so many are given at each end.

    With n at the start, column k is τⁿ·(τ − 1)ᵏ times the start of the series of τ⁻ⁿ about 1.
    """
    basis = np.polynomial.Polynomial
    about_one = np.polynomial.Polynomial([-1, 1])
    columns = []
    for k in range(at_end):
        series = basis([(-1) ** j * math.comb(at_start - 1 + j, j) for j in range(at_end - k)])
        column = basis.basis(at_start) * about_one**k * series(about_one)
        columns.append(_padded(column.coef, ROWS))
    return np.transpose(columns)


def _built(end: np.ndarray, start: list[float], shift: np.ndarray, hermite: np.ndarray) -> Formula:
    """The formula Σ endₖ·vₖ = Σ startₖ·uₖ. `shift` takes a table at the start to where v is."""
    degree = len(end) - 1
    trusted = hermite.shape[1]
    orders = np.arange(degree + 1)
    # The eigenvector of the pole z is zᵏ/k!, for the coefficients of exp(z·τ).
    factorials = np.array([math.factorial(k) for k in orders], float)
    roots = np.roots((end / factorials)[::-1]).astype(complex)
    vectors = roots ** orders[:, None] / factorials[:, None]
    own = np.flatnonzero(np.imag(roots) > -_REAL)
    into = (np.linalg.inv(vectors[:-1]) * orders[1:])[own]
    back = vectors[:, own] * np.where(np.imag(roots[own]) > _REAL, 2, 1)
    # v_Q is what the formula leaves for it, so that the formula holds at every iteration.
    completed = np.vstack([np.eye(degree), -end[:-1] / end[-1]])
    poles = np.resize(roots[own], POLES)

    def parts(x: np.ndarray) -> np.ndarray:
        return np.hstack([_padded(np.real(x), len(x), POLES), _padded(np.imag(x), len(x), POLES)])

    return Formula(
        degrees=PadeDegrees(numerator=_count(len(start) - 1), denominator=_count(degree)),
        trusted=_count(trusted),
        start=_padded(np.divide(start, end[-1]), ROWS),
        weights=_padded(np.abs(end[: trusted + (trusted == degree)]), MAX_DENOMINATOR + 1),
        completion=_padded(completed, MAX_DENOMINATOR + 1, MAX_DENOMINATOR),
        guess=_padded(completed @ shift[:degree], MAX_DENOMINATOR + 1, ROWS),
        poles=_padded([np.real(poles), np.imag(poles)], 2, POLES),
        to_poles=_padded(parts(into.T), MAX_DENOMINATOR, 2 * POLES),
        from_poles=_padded(completed @ parts(back[:-1].conj()), MAX_DENOMINATOR + 1, 2 * POLES),
        carried=_padded(shift[:trusted], MAX_DENOMINATOR, ROWS),
        hermite=_padded(hermite, ROWS, MAX_DENOMINATOR),
    )


@functools.cache
def formula(numerator: int, denominator: int, spare: int = 0) -> Formula:
    """The formula of these degrees. Its `spare` terms raise the denominator's further."""
    full = denominator + spare
    end = np.array([(-1) ** k * _weight(full, numerator, k) for k in range(full + 1)])
    start = [_weight(numerator, full, k) for k in range(numerator + 1)]
    return _built(end, start, PASCAL, _hermite(numerator + 1, denominator))


def _at_the_start(degree: int) -> Formula:
    """v₀ ± v_Q = u₀, where v is the series at the start itself, and Q is this degree.

    A mode of rate λ keeps 1/(1 ± (hλ)^Q/Q!) of its size. For a short h that is all of it, and for
    an algebraic variable, whose rate is infinite, none. So v₀ is the consistent state beside u₀.
    """
    end = np.r_[1, np.zeros(degree - 1), (-1) ** degree]
    same = np.eye(ROWS)
    return _built(end, [1.0], same, same[:, : max(degree - SPARE, 1)])


def of_order(order: int) -> tuple[int, int]:
    """The degrees M and Q of the L-stable formula of this order."""
    return (order - 1) // 2, order // 2 + 1


@functools.cache
def _every_formula(with_mass: bool) -> Formula:
    formulas = [formula(*of_order(order)) for order in range(1, MAX_IMPLICIT_ORDER + 1)]
    formulas += [formula(0, degree) for degree in range(1, MAX_SELF_STARTING + 1)]
    if with_mass:
        formulas += [formula(degree, max(degree + 1, 2), SPARE) for degree in range(MAX_TRUSTED)]
        formulas += [_at_the_start(1), _at_the_start(MAX_DENOMINATOR)]
    return jax.tree.map(lambda *parts: np.stack(parts), *formulas)


def _at_place(place: Count, with_mass: bool, dtype: np.dtype) -> Formula:
    def chosen(table: np.ndarray) -> Array:
        return row(jnp.asarray(table, dtype if table.dtype.kind == "f" else None), place)

    return jax.tree.map(chosen, _every_formula(with_mass))


def for_index(degrees: PadeDegrees, index_above_one: Flag | None) -> PadeDegrees:
    """The nearest degrees that there are, without the spare terms, if the index is above 1."""
    if index_above_one is None:
        return degrees
    trusted = jnp.where(degrees.is_self_starting, 1, jnp.minimum(degrees.denominator, MAX_TRUSTED))
    nearest = PadeDegrees(numerator=trusted - 1, denominator=jnp.maximum(trusted, 2))
    return choose(index_above_one, nearest, degrees)


def chosen_formula(degrees: PadeDegrees, index_above_one: Flag | None, dtype: np.dtype) -> Formula:
    """`formula` at run time, for what `for_index` gave. Without a mass the flag is None."""
    self_starting = MAX_IMPLICIT_ORDER + degrees.denominator - 1
    place = jnp.where(degrees.is_self_starting, self_starting, degrees.order - 1)
    if index_above_one is not None:
        with_spare_terms = MAX_IMPLICIT_ORDER + MAX_SELF_STARTING + degrees.numerator
        place = jnp.where(index_above_one, with_spare_terms, place)
    return _at_place(place, index_above_one is not None, dtype)


def starting_formula(has_series: Flag, dtype: np.dtype) -> Formula:
    """The one that finds a consistent state, and its series where the field has one."""
    return _at_place(
        jnp.int32(MAX_IMPLICIT_ORDER + MAX_SELF_STARTING + MAX_TRUSTED) + has_series, True, dtype
    )
