"""A *piece* of a step on the tape: its table of coefficients, and what is read from that."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from .._backends.engine import Arrays, Orders, Scalar, Table, Vector
from .._backends.expander import MIN_SWEEP_DEGREE
from .._compiler.kernel import Form
from .._compiler.uniform import highest
from .._driver.problem import Params
from .._driver.tape import Entry, Kind, Phase
from .._graph.lowering.linearised import Recurrence
from .._graph.program import Order
from .._jaxpr.interpreter import rarely
from .._methods.explicit.advance import BEFORE_END
from .._methods.implicit.obreschkoff import MAX_ORDER
from .._stepping.control import choose, if_needed, set_row
from .._stepping.plan import Count, Flag
from .._stepping.polynomial import shifted
from .grid import on_grid
from .system import System

T = TypeVar("T")

_LOWEST_ORDER = 7  # Of an implicit piece.


class Piece(NamedTuple):
    """From `at` to the time `end`, on the branch of the tape's entry."""

    at: Phase
    end: Scalar
    scale: Scalar
    degree: Count
    branch: tuple[Array, Array]
    # It starts where there is no series. It is then held rigid: it carries derivatives along
    # unchanged, those of t too, and is made so short that this is right.
    rigid: Flag
    probed: Flag  # It starts at a boundary, where terms of any order may vanish.
    implicit: Flag
    # Its end moves in time as its start does. Any other piece takes a nearby solution back to a
    # fixed time, which inside a fast transient would multiply errors by its rate.
    keeps_delay: Flag
    cancellation: Scalar | None  # That of its entry.
    as_taken: Flag  # It is the step's own polynomial, and stands whatever its error.

    @property
    def length(self) -> Scalar:
        return self.end - self.at.t[0]

    def tau(self, t: Scalar) -> Scalar:
        return (t - self.at.t[0]) / self.scale


def piece_of(
    system: System,
    entry: Entry,
    at: Phase,
    end: Scalar,
    split: Flag,
    orders: Count,
    stiffens: ArrayLike = False,
) -> Piece:
    """It has so many more `orders` than the entry's own polynomial, as far as there is room.

    If a derivative `stiffens` where the solution does not, it has implicit pieces of any step.
    """
    first, length = at.t[0] == entry.at.t[0], end - at.t[0]
    singular = (entry.kind == Kind.SINGULAR.value) & system.controls_error
    rigid, as_taken = first & singular, ~singular & (not system.problem.refines)
    degree = jnp.minimum(entry.degree + orders, system.max_degree)
    degree = jnp.where(split | (entry.degree == 1), jnp.maximum(degree, MIN_SWEEP_DEGREE), degree)
    degree = jnp.where(as_taken, entry.degree, degree)
    degree = jnp.where(rigid, 1, jnp.where(length > 0, degree, system.order + 1))
    branch = jnp.where(first, entry.signs, entry.after), entry.surface
    probed = first & (entry.special | rigid) & (length > 0) & ~as_taken
    scale, implicit = jnp.where(length > 0, length, entry.scale), jnp.array(False)
    if system.problem.policy.stiff:
        implicit = (entry.kind == Kind.IMPLICIT.value) | (stiffens & ~rigid)
        implicit &= ~jnp.any(entry.surface != 0)
        order = jnp.clip(entry.degree + 2, _LOWEST_ORDER, MAX_ORDER)
        degree = jnp.where(implicit & (length > 0), order, degree)
    keeps_delay = rigid | implicit | (length == 0)
    manner = rigid, probed & ~implicit, implicit, keeps_delay
    return Piece(at, end, scale, degree, branch, *manner, entry.cancellation, as_taken)


class Expansion(NamedTuple):
    """A piece's table, with the copies side by side, and what its transpose needs of each order."""

    table: Table
    series: Arrays
    sums: Arrays
    rows: Arrays


@dataclasses.dataclass(frozen=True)
class Expanding:
    """Runs a system's recurrence over a piece, as free motion or as sliding motion."""

    system: System
    form: Form
    slides: bool
    piece: Piece
    path: Table | None = None  # Coefficients to follow, in place of those that it gives itself.

    @property
    def recurrence(self) -> Recurrence:
        return self.system.recurrence(self.form, self.slides)

    @property
    def length(self) -> int:
        return self.system.max_degree + 2 if self.path is None else len(self.path)

    @property
    def stop(self) -> Count:
        """Sliding motion completes each coefficient one order late."""
        return highest(self.piece.degree) + self.slides

    def order(self, k: Array) -> tuple[Order, Scalar]:
        """The scalars of order k, and coefficient k of t."""
        scale, number = self.piece.scale, k.astype(self.piece.scale.dtype)
        gain = jnp.where(k < self.piece.degree + self.slides, scale / (number + 1), 0)
        return Order(number, gain, jnp.zeros_like(scale)), jnp.where(k == 1, scale, 0)

    def heads(self, at: Phase, params: Params) -> tuple[Arrays, Arrays]:
        """The slope of each copy, and the recurrence's residuals."""
        recurrence, shares = self.recurrence, self.system.problem.policy.stiff or self.slides
        start = recurrence.shared_start if shares else recurrence.start
        outputs, kept = start(self.system.inputs(at, self.piece.branch, params))
        return outputs[::2], kept

    def expand(self, slopes: Arrays, kept: Arrays, transposed: bool = False) -> Expansion:
        recurrence, piece = self.recurrence, self.piece

        def body(k: Array, carry: Arrays, given: Arrays, totals: Arrays) -> tuple[Arrays, ...]:
            order, t = self.order(k)
            carry = list(given[0].reshape(piece.at.y.shape)) if given else carry
            outputs, rows = recurrence.advance(order, [t, *carry], kept, totals)
            stashed = [*carry, *totals, *rows] if transposed else []
            return outputs[::2], rows, [jnp.concatenate(outputs[1::2]), *stashed]

        first = [piece.scale * x for x in slopes]
        first[1:] = [jnp.where(piece.rigid, 0, x) for x in first[1:]]
        orders = Orders(body, recurrence.sums, recurrence.rows, self.length)  # pyright: ignore[reportArgumentType]
        over_orders = self.system.problem.expander.for_sweeps.over_orders(self.form)
        path = [] if self.path is None else [self.path]
        last, (table, *stash) = over_orders(orders, self.stop, first, path, [])
        table = set_row(set_row(table, self.stop, jnp.concatenate(last)), 0, piece.at.y.ravel())
        if self.slides:  # Its first row needs no completing, and a rigid piece has no other.
            table = set_row(table, 1, jnp.concatenate(first), piece.rigid)
        end = len(first) + len(recurrence.sums)
        return Expansion(table, stash[: len(first)], stash[len(first) : end], stash[end:])

    def probe(self, table: Table) -> tuple[Scalar, Phase, Vector]:
        """Where the defect is taken: τ, the point, and the polynomial's slope in t there."""
        piece = self.piece
        t = piece.at.t.at[0].add(BEFORE_END * piece.length)
        value, slope = shifted(self.form, table, piece.degree, piece.tau(t[0]), 2)
        at = piece.at._replace(t=t, y=value.reshape(piece.at.y.shape))
        return piece.tau(t[0]), at, slope / piece.scale

    @property
    def defect_weight(self) -> Scalar:
        """The error of a piece over its defect."""
        piece = self.piece
        return piece.length / jnp.where(piece.rigid, 1, piece.degree + 1).astype(piece.scale.dtype)


def on_its_branch(
    system: System,
    form: Form,
    piece: Piece,
    due: Flag,
    work: Callable[[Expanding], T],
    like: PyTree,
) -> T:
    """`work` with the piece's own recurrence. Unless it is `due`, the results hold anything."""
    slides = jnp.any(piece.branch[1] != 0)

    def on_branch(sliding: bool) -> Callable[[], T]:
        """Among implicit steps, a series is needed only where a run of them starts."""
        expanded = functools.partial(work, Expanding(system, form, sliding, piece))
        return rarely(expanded) if system.problem.policy.stiff is True else expanded

    free = if_needed(due & ~slides, on_branch(False), like)
    if not system.problem.slides:
        return free
    sliding = if_needed(due & slides, on_branch(True), like)
    return choose(slides, sliding, free)


def table_type(system: System) -> jax.ShapeDtypeStruct:
    layout = system.problem.layout
    return jax.ShapeDtypeStruct((system.max_degree + 2, system.copies * layout.size), layout.dtype)


@dataclasses.dataclass(frozen=True)
class Reading:
    """Reads states from the table of a system's piece. Times have derivatives of this `order`."""

    system: System
    form: Form
    piece: Piece
    order: int
    moves_grid: bool = False  # The piece's end has the derivatives of the prescribed steps.

    def jets(self, table: Table, t: Scalar) -> Array:
        """For each copy, the polynomial's coefficients about the time t, up to the order."""
        piece = self.piece
        rows = shifted(self.form, table, piece.degree, piece.tau(t), self.order + 1)
        return jnp.stack([x.reshape(piece.at.y.shape) for x in rows], 1)

    def state(self, jets: Array, start: Array, stop: Array, params: Params) -> Array:
        """The copies of the state at `stop`. Both times may have derivatives of their own."""

        def at_stop(x: tuple[Array, Array, Array], _: Params) -> Vector:
            jets, elapsed = x[0], x[2] - x[1]
            shift = (elapsed - lax.stop_gradient(elapsed)) / self.piece.scale
            return polynomial(list(jets), shift)

        return self.system.lift(at_stop)((jets, start, stop), params) if self.order else jets[:, 0]

    def end_time(self, start: Array, params: Params) -> Array:
        """The copies of the time at which the piece ends."""
        system, is_value = self.system, np.arange(len(start)) == 0
        end = jnp.where(is_value, self.piece.end, 0)
        if self.moves_grid and (place := system.problem.grid) is not None:

            def moving(t: Array, params: Params) -> Array:
                return on_grid(params[place], t)

            end = system.lift(moving)(end, params)
        return jnp.where(self.piece.keeps_delay & ~is_value, start, end)


def polynomial(terms: Sequence[Array], shift: Scalar) -> Array:
    """Σ termsₖ·shiftᵏ for a shift that is zero, but has derivatives up to the last k.

    The last term's own derivatives do not matter then, and may not exist.
    """
    total = lax.stop_gradient(terms[-1])
    for term in reversed(terms[:-1]):
        total = total * shift + term
    return total
