"""The symbolic factorisation: an order of elimination, and where the factors have their entries.

It is worked out once, while tracing, and holds for any values. A set of places after k is kept as a
Python integer, whose lowest bit is the place k + 1. So the factors are counted long before they
would have been listed, and a matrix whose factors would not fit is refused at once.
"""

import collections
import dataclasses
import functools
import math
import os
import pathlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._jaxpr.pattern import Pattern

ENTRY_BYTES = 64  # A complex number for each of four poles.
_MEMORY = 8 << 30  # What is assumed where the system does not tell.
# Where the two versions of Linux's control groups state a container's limit.
_LIMITS = (
    pathlib.Path("/sys/fs/cgroup/memory.max"),
    pathlib.Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
_DENSE = 10  # A row with more than this many times √n entries is left until last.
_BORDER = 8  # Dense rows may be exchanged with so many of the last sparse ones.
PANEL = 4
_MIN_PANEL, _PANEL_FILLED = 8, 0.6  # Entries of its first row, and the share that is no padding.


class SingularPatternError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "This system has a singular pencil: no values of the mass and the Jacobian could "
            "determine all of its variables. Look for a variable that no equation holds, or for "
            "an equation that holds no variable."
        )


def _memory() -> int:
    """The bytes that the machine has, or that its container may use."""
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else _MEMORY
    limits = (path.read_text().strip() for path in _LIMITS if os.access(path, os.R_OK))
    return min([memory, *(int(limit) for limit in limits if limit.isdigit())])


def check_fits(entries: int, size: int) -> None:
    """An implicit step may keep this many entries in half of the memory."""
    memory = _memory()
    if entries * ENTRY_BYTES > memory / 2:
        raise ValueError(
            f"Implicit steps on these {size} variables need {entries * ENTRY_BYTES / 1e9:.3g} GB "
            f"or more for the Jacobian and its factors, and this machine has {memory / 1e9:.3g} "
            "GB. Use `diffrax.Kvaerno5` with an iterative linear solver. If the state is a batch, "
            "solve one member under `jax.vmap`."
        )


class Panels(NamedTuple):
    """Runs of `PANEL` rows that meet nearly the same earlier rows of U, and do so together.

    Large factors do not fit the cache, so reading a row of U costs more than using it.
    """

    firsts: np.ndarray  # The first row of each panel, and of each row that is in none.
    shared: Pattern  # For each of those, the rows of U that it meets together.
    entries: np.ndarray  # Where each such multiple goes in L, or just past its end.
    rest: np.ndarray  # For each row, its first entry of L that is left to do alone.


def _panels(lower: Pattern) -> Panels:
    size, starts, firsts, shared, first = lower.shape[0], lower.starts, [], [], 0
    rest, lengths = starts[:-1].copy(), np.diff(starts).tolist()
    while first < size:
        met = lower.columns[:0]
        if first + PANEL <= size and lengths[first] >= _MIN_PANEL:
            own = lower.columns[starts[first] : starts[first + PANEL]]
            union = np.unique(own := own[own < first])
            met = union if len(own) >= _PANEL_FILLED * PANEL * len(union) else met
        firsts.append(first)
        shared.append(met)
        for i in range(first, first + PANEL) if len(met) else ():
            rest[i] += np.searchsorted(lower.columns[starts[i] : starts[i + 1]], first)
        first += PANEL if len(met) else 1
    pattern = Pattern(
        (len(firsts), size), np.cumsum([0, *map(len, shared)]), np.concatenate(shared)
    )
    rows = np.array(firsts)[pattern.rows][:, None] + np.arange(PANEL)
    entries = lower.find(rows, pattern.columns[:, None])
    return Panels(np.array([*firsts, size]), pattern, entries.ravel(), rest)


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Row i is eliminated against the rows of U that `lower` lists, and becomes row i of U.

    With pivoting it may change places with each of those as it meets them. Every row of U has room
    for any that may come to stand in it, so the structure does not depend on those exchanges.
    """

    pattern: Pattern
    rows: np.ndarray  # The matrix's row in each place,
    columns: np.ndarray  # and its column.
    lower: Pattern
    upper: Pattern  # Without the diagonal.
    exchanges_from: np.ndarray | None  # The first place for each row. None is for no pivoting.

    @property
    def size(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def panels(self) -> "Panels":
        return _panels(self.lower)

    @property
    def work(self) -> int:
        """How many products it takes to factor."""
        return int(np.sum(1 + np.diff(self.upper.starts)[self.lower.columns]))


def _is_dense(counts: np.ndarray) -> np.ndarray:
    return counts > _DENSE * math.sqrt(len(counts))


def _ordered(pattern: Pattern, last: np.ndarray, method: str) -> np.ndarray:
    """SuperLU's order for little fill, which SciPy gives only along with some factors."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    size, kept = len(last), np.flatnonzero(~last)
    matrix = sparse.csr_array(
        (np.ones(len(pattern)), pattern.columns, pattern.starts), pattern.shape
    )
    matrix = sparse.csc_array(matrix + 4 * size * sparse.eye_array(size))[kept][:, kept]
    if len(kept) > 1:
        options = {"SymmetricMode": method != "COLAMD"}
        kept = kept[np.argsort(spilu(matrix, 1, 1, None, method, 0, options=options).perm_c)]
    return np.r_[kept, np.flatnonzero(last)]


def _bits(places: Iterable[int], k: int) -> int:
    return sum(1 << (j - k - 1) for j in places if j > k)


def _listed(sets: Sequence[int]) -> Pattern:
    rows = []
    for k, bits in enumerate(sets):
        data = np.frombuffer(bits.to_bytes(-(-bits.bit_length() // 8), "little"), np.uint8)
        rows.append(k + 1 + np.flatnonzero(np.unpackbits(data, bitorder="little")))
    starts = np.cumsum([0, *map(len, rows)])
    return Pattern((len(sets), len(sets)), starts, np.concatenate(rows))


def _lowest(bits: int) -> int:
    """How far the first place in a set is from the set's own."""
    return (bits & -bits).bit_length()


def without_pivoting(pattern: Pattern) -> Structure:
    """The pivots are on the diagonal, in an order of minimum degree."""
    size, degrees = pattern.shape[0], np.diff((pattern | pattern.transposed).starts)
    order = _ordered(pattern, _is_dense(degrees), "MMD_AT_PLUS_A")
    place = np.argsort(order)
    moved = Pattern.of(pattern.shape, place[pattern.rows], place[pattern.columns])
    upper, lower, count = [0] * size, [0] * size, size  # Rows of U, and columns of L.
    for k, (row, column) in enumerate(
        zip(moved.by_rows(), moved.transposed.by_rows(), strict=True)
    ):
        upper[k] |= _bits(row, k)
        lower[k] |= _bits(column, k)
        count += upper[k].bit_count() + lower[k].bit_count()
        if k % 256 == 0:
            check_fits(count, size)
        # The first place that is in both hands the fill on to all the later ones, in its turn.
        both = upper[k] & lower[k]
        reach = (1 << _lowest(both)) - 1 if both else -1
        for targets, sets in ((lower[k] & reach, upper), (upper[k] & reach, lower)):
            while targets:
                distance, targets = _lowest(targets), targets & (targets - 1)
                sets[k + distance] |= sets[k] >> distance
    check_fits(count, size)
    return Structure(pattern, order, order, _listed(lower).transposed, _listed(upper), None)


def _merging_rows(pattern: Pattern, dense: np.ndarray) -> Structure:
    """George and Ng's structure. The `dense` rows would fill all of it, so they wait to the end."""
    size, sparse = pattern.shape[0], int(np.sum(~dense))
    columns, border = _ordered(pattern, dense, "COLAMD"), max(sparse - _BORDER, 0)
    moved = Pattern.of(pattern.shape, pattern.rows, np.argsort(columns)[pattern.columns]).by_rows()
    arriving, waiting = collections.defaultdict(list), collections.defaultdict(list)
    for row, places in enumerate(moved):
        arriving[sparse if dense[row] else places[0] if places else size].append(row)
    met = [list(range(sparse)) if x else [] for x in dense]
    upper, rows, count = [0] * size, [], size
    for k in range(size):
        candidates = waiting.pop(k, []) + arriving[k]
        for row in arriving[k]:
            upper[k] |= _bits(moved[row], k)
        if k >= border and sparse < size:
            upper[k] = (1 << (size - k - 1)) - 1
        if not candidates or (candidates[1:] and not upper[k]):
            raise SingularPatternError
        rows.append(candidates[0])
        for row in candidates[1:]:
            met[row].append(k)
        if candidates[1:]:
            distance = _lowest(upper[k])
            waiting[k + distance] += candidates[1:]
            upper[k + distance] |= upper[k] >> distance
        count += upper[k].bit_count() + 2 * len(candidates)
        if k % 256 == 0:
            check_fits(count, size)
    check_fits(count, size)
    starts = np.cumsum([0, *(len(met[row]) for row in rows)])
    lower = Pattern(pattern.shape, starts, np.array([k for row in rows for k in met[row]], int))
    first = np.where(dense[rows], border, 0)
    return Structure(pattern, np.array(rows), columns, lower, _listed(upper), first)


def with_pivoting(pattern: Pattern) -> Structure:
    """For a matrix that may have zeros on its diagonal."""
    dense = _is_dense(np.diff(pattern.starts))
    try:
        return _merging_rows(pattern, dense)
    except SingularPatternError:  # A dense row may be needed as an early pivot.
        return _merging_rows(pattern, np.zeros_like(dense))
