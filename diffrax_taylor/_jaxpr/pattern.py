"""Where a sparse matrix has its entries."""

import dataclasses
import functools
import hashlib

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The entries go row by row. Two patterns that are alike are equal.

    Within a row they go from left to right, unless the pattern serves products alone.
    """

    shape: tuple[int, int]
    starts: np.ndarray  # The first entry of each row, and then the number of them all.
    columns: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> "Pattern":
        """From places in any order, which may repeat."""
        places = np.unique(np.asarray(rows, np.int64) * shape[1] + np.asarray(columns, np.int64))
        rows, columns = np.divmod(places, max(shape[1], 1))
        return cls(shape, np.searchsorted(rows, np.arange(shape[0] + 1)), columns)

    @classmethod
    def diagonal(cls, size: int) -> "Pattern":
        return cls((size, size), np.arange(size + 1), np.arange(size))

    def __len__(self) -> int:
        return len(self.columns)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.starts))

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return self.rows * self.shape[1] + self.columns

    @functools.cached_property
    def transposed(self) -> "Pattern":
        return Pattern.of((self.shape[1], self.shape[0]), self.columns, self.rows)

    def __or__(self, other: "Pattern") -> "Pattern":
        rows, columns = np.r_[self.rows, other.rows], np.r_[self.columns, other.columns]
        return Pattern.of(self.shape, rows, columns)

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The number of the entry at each place. Where there is none, the number of entries."""
        wanted = rows * self.shape[1] + columns
        found = np.searchsorted(self._places, wanted)
        return np.where(np.append(self._places, -1)[found] == wanted, found, len(self))

    def by_rows(self) -> list[list[int]]:
        columns, starts = self.columns.tolist(), self.starts.tolist()
        return [columns[a:b] for a, b in zip(starts, starts[1:], strict=False)]

    @functools.cached_property
    def _key(self) -> tuple[tuple[int, int], bytes]:
        return self.shape, self._places.astype(np.int64).tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        """A jaxpr's digest is made of this."""
        return f"Pattern{self.shape, hashlib.sha256(self._key[1]).hexdigest()}"
