"""Reference solutions: closed forms or double-double, and extrapolation to check them by."""

import functools
from typing import Any

import mpmath
import numpy as np

from diffrax_taylor import solve

from .problems import Problem, over_objects

TIGHTEST = 2e-15  # The tolerance at which `Dopri8` stands in, for a field that only JAX can run.
_SUBSTEPS = (2, 4, 6, 8, 12, 16, 24, 32)  # Bulirsch's sequence, which amplifies rounding least.
_TOLERANCE = 3e-19


def _extrapolate(slope: Any, t: Any, y: Any, h: Any) -> tuple[Any, float]:
    """The increment over one Gragg–Bulirsch–Stoer step, and its estimated error."""
    start, above = slope(t, y), []
    for i, count in enumerate(_SUBSTEPS):
        part = h / count
        before, now = 0 * y, part * start
        for k in range(1, count):
            before, now = now, before + 2 * part * slope(t + k * part, y + now)
        row = [now]
        for coarse, earlier in zip(above, _SUBSTEPS[:i][::-1], strict=True):
            row.append(row[-1] + (row[-1] - coarse) * earlier**2 / (count**2 - earlier**2))
        above = row
    return above[-1], float(np.max(np.abs(above[-1] - above[-2])))


@functools.cache
def reference(problem: Problem) -> np.ndarray:
    """The state at `problem.t1`, from a closed form or else in double-double."""
    if problem.exact is not None:
        return np.asarray(problem.exact(problem.t1), float)
    options = {"rtol": 1e-24, "atol": 1e-24, "precision": "double-double"}
    return np.asarray(
        solve(problem.term, 0.0, problem.t1, np.array(problem.y0, float), **options).ys[0]
    )


@mpmath.workdps(22)
def extrapolated(problem: Problem) -> np.ndarray:
    """The same state by a far slower way in which no Taylor method has a part, as a check."""
    # Where a long double is only a double, mpmath stands in, far more slowly.
    wide = np.finfo(np.longdouble).eps < 1e-18
    number, xp = (np.longdouble, np) if wide else (mpmath.mpf, over_objects(mpmath))

    def slope(t: Any, y: Any) -> Any:
        return np.asarray(problem.field(t, y, xp), y.dtype)

    t, y = number(0), np.array([number(x) for x in problem.y0])
    h, lost = problem.t1 / 2**16, 0 * y
    while t < problem.t1:
        end = min(number(float(t + h)), number(problem.t1))
        if end == t:
            raise ValueError(f"The reference solution of {problem.name} stalls at t = {t}.")
        increment, error = _extrapolate(slope, t, y, end - t)
        error /= _TOLERANCE * max(1.0, float(np.max(np.abs(y))))
        h = (end - t) * min(2.0, max(0.3, 0.85 * (error + 1e-9) ** (-1 / 15)))
        if error <= 1:
            increment = increment + lost
            t, y, lost = end, y + increment, increment - ((y + increment) - y)
    return y.astype(float)


def error(got: Any, expected: Any) -> float:
    """The largest difference, relative to the largest component where that is over 1."""
    return float(np.max(np.abs(got - expected)) / max(1.0, np.max(np.abs(expected))))
