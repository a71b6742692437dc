"""The constants of the Hermite–Obreschkoff formulas.

Let uₖ and vₖ be the solution's coefficients in τ at the start and at the end of a step. A formula
with Q *terms* and of order Q + M says that

    Σ (−1)ᵏ·w(Q, M, k)·vₖ = Σ w(M, Q, k)·uₖ,   w(a, b, k) = a!·(a + b − k)! / ((a − k)!·(a + b)!).

Its stability function is the (M, Q) Padé approximant of exp, which is L-stable for M = Q − 1 and
M = Q − 2. All arrays are padded with zeros, so that Q can change from step to step.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

MAX_TERMS = 8  # Their poles, one of each conjugate pair, fill a vector of four.
MAX_ORDER = 2 * MAX_TERMS - 1
POLES, ROWS = MAX_TERMS // 2, 2 * MAX_TERMS
PROBES = (3 - 5**0.5) / 2, (5**0.5 - 1) / 2  # Where the defect is taken, at no simple fraction.

# It takes a table to that of the same polynomial about τ = 1.
PASCAL = np.array([[math.comb(j, k) for j in range(ROWS)] for k in range(ROWS)], float)


class Formula(NamedTuple):
    terms: Any
    start: Any  # The weights of u₀, u₁, …, divided by that of v_Q.
    weights: Any  # The sizes of those of v₀, v₁, …
    guess: Any  # From a table at the start to v₀ … v_Q, but for the part of v_Q that `start` gives.
    # Newton's matrix splits into one system z − hJ for each pole z of the stability function.
    poles: Any
    to_poles: Any  # From the residuals of v₁ … v_Q to those systems' right sides,
    from_poles: Any  # and from their solutions to the corrections of v₀ … v_Q.
    carried: Any  # From a table at the start to its own v₀ … v_{Q−1},
    hermite: Any  # and from what those lack to the higher coefficients that make up for it.


def _weight(a: int, b: int, k: int) -> float:
    return math.perm(a, k) / math.perm(a + b, k)


def _padded(x: Any, *shape: int) -> np.ndarray:
    return np.pad(
        np.asarray(x, float), [(0, n - m) for n, m in zip(shape, np.shape(x), strict=True)]
    )


def _hermite(terms: int) -> np.ndarray:
    """Column k is τ^Q·(τ − 1)ᵏ times the start of the series of τ^−Q about 1."""
    basis, about_one = np.polynomial.Polynomial, np.polynomial.Polynomial([-1, 1])
    columns = []
    for k in range(terms):
        series = basis([(-1) ** j * math.comb(terms - 1 + j, j) for j in range(terms - k)])
        columns.append(_padded((basis.basis(terms) * about_one**k * series(about_one)).coef, ROWS))
    return np.transpose(columns)


@functools.cache
def formula(order: int) -> Formula:
    terms = order // 2 + 1
    orders, known = np.arange(terms + 1), order - terms
    end = np.array([(-1) ** k * _weight(terms, known, k) for k in range(terms + 1)])
    # The eigenvector of the pole z is zᵏ/k!, for the coefficients of exp(z·τ).
    factorials = np.array([math.factorial(k) for k in orders], float)
    roots = np.roots((end / factorials)[::-1]).astype(complex)
    vectors = roots ** orders[:, None] / factorials[:, None]
    own = np.flatnonzero(np.imag(roots) > -1e-9)
    into = (np.linalg.inv(vectors[:-1]) * orders[1:])[own]
    back = vectors[:, own] * np.where(np.imag(roots[own]) > 1e-9, 2, 1)
    # v_Q is what the formula leaves for it, so that the formula holds at every iteration.
    completed = np.vstack([np.eye(terms), -end[:-1] / end[-1]])
    poles = np.resize(roots[own], POLES)

    def parts(x: np.ndarray) -> np.ndarray:
        return np.hstack([_padded(np.real(x), len(x), POLES), _padded(np.imag(x), len(x), POLES)])

    return Formula(
        terms=np.int32(terms),
        start=_padded([_weight(known, terms, k) / end[-1] for k in range(known + 1)], ROWS),
        weights=_padded(np.abs(end), MAX_TERMS + 1),
        guess=_padded(completed @ PASCAL[:terms], MAX_TERMS + 1, ROWS),
        poles=np.array([np.real(poles), np.imag(poles)]),
        to_poles=_padded(parts(into.T), MAX_TERMS, 2 * POLES),
        from_poles=_padded(completed @ parts(back[:-1].conj()), MAX_TERMS + 1, 2 * POLES),
        carried=_padded(PASCAL[:terms], MAX_TERMS, ROWS),
        hermite=_padded(_hermite(terms), ROWS, MAX_TERMS),
    )


def stacked(orders: Sequence[int]) -> Formula:
    return Formula(*map(np.stack, zip(*map(formula, orders), strict=True)))
