"""The constants of the Hermite–Obreschkoff formulas.

Let uₖ and vₖ be the solution's coefficients in τ at the start and at the end of a step. A formula
with the Padé degrees Q and M is of order Q + M. The code calls Q its `terms`, and M + 1 the number
of coefficients that are `known` at the start. It says that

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

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._stepping.control import row
from ..._stepping.plan import Count, Flag

# With so many terms, the poles fill a vector of four, as one of each conjugate pair is enough.
MAX_TERMS = 8
MAX_IMPLICIT_ORDER = 2 * MAX_TERMS - 1
STARTING_TERMS = 4  # The most with M = 0. With more, some poles lie among the decaying modes.
SPARE = 2
MAX_TRUSTED = MAX_TERMS - SPARE
POLES, ROWS = MAX_TERMS // 2, 2 * MAX_TERMS
_REAL = 1e-9  # A pole whose imaginary part is under this is real.
PROBES = (3 - 5**0.5) / 2, (5**0.5 - 1) / 2  # Where the defect is taken, at no simple fraction.

# It takes a table to that of the same polynomial about τ = 1.
PASCAL = np.array([[math.comb(j, k) for j in range(ROWS)] for k in range(ROWS)], float)


class Formula(NamedTuple):
    terms: Array
    known: Array  # M + 1, the number of coefficients that it takes at the start.
    trusted: Array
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
        return (2 * iterations > self.terms + 2) & (self.trusted == self.terms)


def _weight(a: int, b: int, k: int) -> float:
    return math.perm(a, k) / math.perm(a + b, k)


_count: Any = np.int32


def _padded(x: Any, *shape: int) -> Any:
    return np.pad(
        np.asarray(x, float), [(0, n - m) for n, m in zip(shape, np.shape(x), strict=True)]
    )


def _hermite(terms: int, known: int) -> np.ndarray:
    """Column k is τ^known·(τ − 1)ᵏ times the start of the series of τ^−known about 1."""
    basis = np.polynomial.Polynomial
    about_one = np.polynomial.Polynomial([-1, 1])
    columns = []
    for k in range(terms):
        series = basis([(-1) ** j * math.comb(known - 1 + j, j) for j in range(terms - k)])
        columns.append(_padded((basis.basis(known) * about_one**k * series(about_one)).coef, ROWS))
    return np.transpose(columns)


def _built(end: np.ndarray, start: list[float], shift: np.ndarray, hermite: np.ndarray) -> Formula:
    """The formula Σ endₖ·vₖ = Σ startₖ·uₖ. `shift` takes a table at the start to where v is."""
    terms = len(end) - 1
    trusted = hermite.shape[1]
    orders = np.arange(terms + 1)
    # The eigenvector of the pole z is zᵏ/k!, for the coefficients of exp(z·τ).
    factorials = np.array([math.factorial(k) for k in orders], float)
    roots = np.roots((end / factorials)[::-1]).astype(complex)
    vectors = roots ** orders[:, None] / factorials[:, None]
    own = np.flatnonzero(np.imag(roots) > -_REAL)
    into = (np.linalg.inv(vectors[:-1]) * orders[1:])[own]
    back = vectors[:, own] * np.where(np.imag(roots[own]) > _REAL, 2, 1)
    # v_Q is what the formula leaves for it, so that the formula holds at every iteration.
    completed = np.vstack([np.eye(terms), -end[:-1] / end[-1]])
    poles = np.resize(roots[own], POLES)

    def parts(x: np.ndarray) -> np.ndarray:
        return np.hstack([_padded(np.real(x), len(x), POLES), _padded(np.imag(x), len(x), POLES)])

    return Formula(
        terms=_count(terms),
        known=_count(len(start)),
        trusted=_count(trusted),
        start=_padded(np.divide(start, end[-1]), ROWS),
        weights=_padded(np.abs(end[: trusted + (trusted == terms)]), MAX_TERMS + 1),
        completion=_padded(completed, MAX_TERMS + 1, MAX_TERMS),
        guess=_padded(completed @ shift[:terms], MAX_TERMS + 1, ROWS),
        poles=_padded([np.real(poles), np.imag(poles)], 2, POLES),
        to_poles=_padded(parts(into.T), MAX_TERMS, 2 * POLES),
        from_poles=_padded(completed @ parts(back[:-1].conj()), MAX_TERMS + 1, 2 * POLES),
        carried=_padded(shift[:trusted], MAX_TERMS, ROWS),
        hermite=_padded(hermite, ROWS, MAX_TERMS),
    )


@functools.cache
def formula(trusted: int, known: int, spare: int = 0) -> Formula:
    terms = trusted + spare
    degree = known - 1
    end = np.array([(-1) ** k * _weight(terms, degree, k) for k in range(terms + 1)])
    start = [_weight(degree, terms, k) for k in range(known)]
    return _built(end, start, PASCAL, _hermite(trusted, known))


def _at_the_start(terms: int) -> Formula:
    """v₀ ± v_Q = u₀, where v is the series at the start itself.

    A mode of rate λ keeps 1/(1 ± (hλ)^Q/Q!) of its size. For a short h that is all of it, and for
    an algebraic variable, whose rate is infinite, none. So v₀ is the consistent state beside u₀.
    """
    end = np.r_[1, np.zeros(terms - 1), (-1) ** terms]
    same = np.eye(ROWS)
    return _built(end, [1.0], same, same[:, : max(terms - SPARE, 1)])


def is_self_starting(known: Count) -> Flag:
    """Whether a formula that takes so many coefficients at the start needs the state alone."""
    return known == 1


def of_order(order: int) -> tuple[int, int]:
    """The `terms` and the `known` of the L-stable formula of this order."""
    return order // 2 + 1, (order + 1) // 2


def _stacked(formulas: list[Formula]) -> Formula:
    return Formula._make(map(np.stack, zip(*formulas, strict=True)))


@functools.cache
def _every_formula(with_mass: bool) -> Formula:
    formulas = [formula(*of_order(order)) for order in range(1, MAX_IMPLICIT_ORDER + 1)]
    formulas += [formula(terms, 1) for terms in range(1, STARTING_TERMS + 1)]
    if with_mass:
        formulas += [formula(max(known, 2), known, SPARE) for known in range(1, MAX_TRUSTED + 1)]
        formulas += [_at_the_start(1), _at_the_start(MAX_TERMS)]
    return _stacked(formulas)


def _at_place(place: Count, with_mass: bool, dtype: np.dtype) -> Formula:
    tables = _every_formula(with_mass)
    return Formula._make(
        row(jnp.asarray(x, dtype if x.dtype.kind == "f" else None), place) for x in tables
    )


def for_index(terms: Count, known: Count, index_above_one: Flag | None) -> tuple[Count, Count]:
    """The nearest trusted terms and `known` that there are, if the index is above 1."""
    if index_above_one is None:
        return terms, known
    own = jnp.where(is_self_starting(known), 1, jnp.minimum(terms, MAX_TRUSTED))
    return jnp.where(index_above_one, jnp.maximum(own, 2), terms), jnp.where(
        index_above_one, own, known
    )


def chosen_formula(
    terms: Count, known: Count, index_above_one: Flag | None, dtype: np.dtype
) -> Formula:
    """`formula` at run time, for what `for_index` gave. Without a mass the flag is None."""
    place = jnp.where(is_self_starting(known), MAX_IMPLICIT_ORDER + terms - 1, terms + known - 2)
    if index_above_one is not None:
        place = jnp.where(index_above_one, MAX_IMPLICIT_ORDER + STARTING_TERMS + known - 1, place)
    return _at_place(place, index_above_one is not None, dtype)


def starting_formula(has_series: Flag, dtype: np.dtype) -> Formula:
    """The one that finds a consistent state, and its series where the field has one."""
    return _at_place(
        jnp.int32(MAX_IMPLICIT_ORDER + STARTING_TERMS + MAX_TRUSTED) + has_series, True, dtype
    )
