"""A piece of an implicit step, taken implicitly by a sweep too, so that the sweep is stable."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.engine import Scalar, Table, Vector
from .._compiler.kernel import Form
from .._stepping.control import choose, set_row
from .._stepping.implicit import Equations, continued, fitted, rescaled, solve_step, with_terms
from .._stepping.obreschkoff import ROWS
from .._stepping.plan import Flag
from .errors import SweepTolerance, excess
from .pieces import Piece
from .problem import Accuracy, Params
from .system import System
from .tape import Phase

# The solution has met its tolerance on the whole step already, in a norm that may be milder.
_OF_SOLUTION = 10
# The solution's own error disturbs a derivative in the parameters. So that is held no closer than
# this share of what the tolerance allows the solution, for a change of them by their own size.
_DISTURBANCE = 0.1


class Memory(NamedTuple):
    """What an implicit piece leaves for what comes after it."""

    table: Table  # Its polynomial, about its end.
    scale: Scalar
    holds: Flag  # No boundary or explicit piece has come since.
    offsets: Array  # For `Causes.apply`, at the boundary that follows.

    @classmethod
    def blank(cls, at: Phase, order: int) -> "Memory":
        (copies, size), dtype = at.y.shape, at.y.dtype
        table, offsets = (
            jnp.zeros((ROWS, at.y.size), dtype),
            jnp.zeros((copies, order, size), dtype),
        )
        return cls(table, jnp.ones((), dtype), jnp.array(False), offsets)

    def after(self, piece: Piece, table: Table) -> "Memory":
        ended = continued(table, jnp.ones_like(self.scale))
        new = choose(
            piece.length > 0, Memory(ended, piece.scale, piece.implicit, 0 * self.offsets), self
        )
        return new._replace(holds=new.holds & piece.implicit)

    def terms(self) -> Array:
        """The coefficients in t from order 1 on, laid out as the offsets are."""
        copies, order, size = self.offsets.shape
        rows = rescaled(self.table, 1 / self.scale)[1 : order + 1]
        return rows.reshape(order, copies, size).swapaxes(0, 1)


@dataclasses.dataclass(frozen=True)
class ImplicitPiece:
    system: System
    form: Form
    piece: Piece
    params: Params
    accuracy: Accuracy
    direction: Scalar  # How far the parameters move, each beside its own size or 1.

    def _equations(self) -> Equations:
        system, piece, expander = self.system, self.piece, self.system.problem.expander

        def inputs(t: Scalar, y: Vector) -> list[Array]:
            at = piece.at._replace(t=set_row(piece.at.t, 0, t), y=y.reshape(piece.at.y.shape))
            return system.inputs(at, piece.branch, self.params)

        base = dataclasses.replace(system, levels=()).recurrence(self.form, False)
        recurrence, over_orders = (
            system.recurrence(self.form, False),
            expander.for_sweeps.over_orders,
        )
        return Equations(
            self.form, recurrence, inputs, base, over_orders(self.form), expander.shifted
        )

    def _excess(self, error: Vector, end: Vector) -> Scalar:
        at = self.piece.at
        tolerance = SweepTolerance.at(self.accuracy, at.y[0])
        sizes = jnp.maximum(jnp.abs(at.y), jnp.abs(end).reshape(at.y.shape))
        of_solution = tolerance.relative * jnp.maximum(tolerance.units, sizes[0])
        allowed = tolerance.allowed(sizes, tolerance.units)[0]
        allowed += _DISTURBANCE * self.direction * of_solution
        lower = (np.arange(len(sizes)) < len(sizes) // 2)[:, None]
        allowed = set_row(
            jnp.where(lower, _OF_SOLUTION * allowed, allowed), 0, _OF_SOLUTION * of_solution
        )
        return excess(error.reshape(at.y.shape), allowed)

    def solved(self, memory: Memory, explicit: Table) -> tuple[Table, Scalar]:
        """Its table, and its error over what is allowed. Without a memory it starts `explicit`."""
        piece = self.piece
        # The rows past the degree were never written, and may hold anything.
        own = jnp.where(
            np.arange(ROWS, dtype=np.int32)[:, None] <= piece.degree, explicit[:ROWS], 0
        )
        start = choose(memory.holds, rescaled(memory.table, piece.scale / memory.scale), own)
        formula = with_terms((piece.degree + 1) // 2, start.dtype)
        start = set_row(start, 0, piece.at.y.ravel())
        solved = solve_step(
            self._equations(), formula, piece.at.t[0], piece.scale, start, self._excess
        )
        return fitted(solved.table, len(explicit)), self._excess(solved.error, solved.end)
