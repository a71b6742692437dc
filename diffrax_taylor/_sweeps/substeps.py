"""A *substep* of a step on the tape: its table of coefficients, and what is read from that."""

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
from .._driver.tape import AugmentedState, Entry, Kind
from .._graph.lowering.linearised import Recurrence
from .._graph.program import Order
from .._jaxpr.interpreter import rarely
from .._methods.explicit.advance import BEFORE_END
from .._methods.implicit.obreschkoff import MAX_IMPLICIT_ORDER
from .._stepping.control import choose, if_needed, set_row
from .._stepping.plan import Count, Flag, is_always_implicit
from .._stepping.polynomial import shifted
from .grid import on_grid
from .system import System

T = TypeVar("T")

# An implicit substep has at least this order, since a derivative may be held to near rounding error
# under `ImplicitTaylor` of a low one.
_LOWEST_ORDER = 7


class Substep(NamedTuple):
    """A substep goes from `at` to the time `end`, on the branch of the tape's entry."""

    at: AugmentedState
    end: Scalar
    scale: Scalar
    degree: Count
    branch: tuple[Array, Array]
    # It starts where there is no series. It is then held rigid: it carries derivatives along
    # unchanged, those of t too, and is made so short that this is right.
    rigid: Flag
    probed: Flag  # It starts at a discontinuity, where terms of any order may vanish.
    implicit: Flag
    # Its end moves in time as its start does. Any other substep takes a nearby solution back to a
    # fixed time, which inside a fast transient would multiply errors by its rate.
    keeps_delay: Flag
    cancellation: Scalar | None  # The `cancellation` of the substep's entry.
    as_taken: Flag  # It is the step's own polynomial, and stands whatever its error.

    @property
    def length(self) -> Scalar:
        return self.end - self.at.t[0]

    def tau(self, t: Scalar) -> Scalar:
        return (t - self.at.t[0]) / self.scale


def substep_of(
    system: System,
    entry: Entry,
    at: AugmentedState,
    end: Scalar,
    split: Flag,
    orders: Count,
    stiffens: ArrayLike = False,
) -> Substep:
    """It has so many more `orders` than the entry's own polynomial, as far as there is room.

    If a derivative `stiffens` where the solution does not, it has implicit substeps of any step.
    """
    first = at.t[0] == entry.at.t[0]
    length = end - at.t[0]
    singular = (entry.kind == Kind.SINGULAR.value) & system.controls_error
    rigid = first & singular
    as_taken = ~singular & (not system.problem.refines)
    degree = jnp.minimum(entry.degree + orders, system.max_degree)
    degree = jnp.where(split | (entry.degree == 1), jnp.maximum(degree, MIN_SWEEP_DEGREE), degree)
    degree = jnp.where(as_taken, entry.degree, degree)
    degree = jnp.where(rigid, 1, jnp.where(length > 0, degree, system.order + 1))
    branch = jnp.where(first, entry.signs, entry.after), entry.surface
    probed = first & (entry.special | rigid) & (length > 0) & ~as_taken
    scale = jnp.where(length > 0, length, entry.scale)
    implicit = jnp.array(False)
    if system.problem.policy.stiff:
        implicit = (entry.kind == Kind.IMPLICIT.value) | (stiffens & ~rigid)
        implicit &= ~jnp.any(entry.surface != 0)
        order = jnp.clip(entry.degree + 2, _LOWEST_ORDER, MAX_IMPLICIT_ORDER)
        degree = jnp.where(implicit & (length > 0), order, degree)
    return Substep(
        at=at,
        end=end,
        scale=scale,
        degree=degree,
        branch=branch,
        rigid=rigid,
        probed=probed & ~implicit,
        implicit=implicit,
        keeps_delay=rigid | implicit | (length == 0),
        cancellation=entry.cancellation,
        as_taken=as_taken,
    )


class SubstepSeries(NamedTuple):
    """A substep's table, with its copies side by side, and what its transpose needs by order."""

    table: Table
    series: Arrays
    sums: Arrays
    rows: Arrays


@dataclasses.dataclass(frozen=True)
class Expanding:
    """Runs a system's recurrence over a substep, as free motion or as sliding motion."""

    system: System
    form: Form
    slides: bool
    substep: Substep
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
        return highest(self.substep.degree) + self.slides

    def order(self, k: Array) -> tuple[Order, Scalar]:
        """The scalars of order k, and coefficient k of t."""
        scale = self.substep.scale
        number = k.astype(self.substep.scale.dtype)
        gain = jnp.where(k < self.substep.degree + self.slides, scale / (number + 1), 0)
        return Order(number, gain, jnp.zeros_like(scale)), jnp.where(k == 1, scale, 0)

    def heads(self, at: AugmentedState, params: Params) -> tuple[Arrays, Arrays]:
        """The slope of each copy, and the recurrence's residuals."""
        recurrence = self.recurrence
        shares = self.system.problem.policy.stiff or self.slides
        start = recurrence.shared_start if shares else recurrence.start
        outputs, kept = start(self.system.inputs(at, self.substep.branch, params))
        return outputs[::2], kept

    def expand(self, slopes: Arrays, kept: Arrays, transposed: bool = False) -> SubstepSeries:
        recurrence = self.recurrence
        substep = self.substep

        def body(k: Array, carry: Arrays, given: Arrays, totals: Arrays) -> tuple[Arrays, ...]:
            order, t = self.order(k)
            carry = list(given[0].reshape(substep.at.y.shape)) if given else carry
            outputs, rows = recurrence.advance(order, [t, *carry], kept, totals)
            stashed = [*carry, *totals, *rows] if transposed else []
            return outputs[::2], rows, [jnp.concatenate(outputs[1::2]), *stashed]

        first = [substep.scale * x for x in slopes]
        first[1:] = [jnp.where(substep.rigid, 0, x) for x in first[1:]]
        orders = Orders(body, recurrence.sums, recurrence.rows, self.length)  # pyright: ignore[reportArgumentType]
        over_orders = self.system.problem.expander.for_sweeps.over_orders(self.form)
        path = [] if self.path is None else [self.path]
        last, (table, *stash) = over_orders(orders, self.stop, first, path, [])
        table = set_row(set_row(table, self.stop, jnp.concatenate(last)), 0, substep.at.y.ravel())
        if self.slides:  # Its first row needs no completing, and a rigid substep has no other.
            table = set_row(table, 1, jnp.concatenate(first), substep.rigid)
        end = len(first) + len(recurrence.sums)
        return SubstepSeries(
            table=table, series=stash[: len(first)], sums=stash[len(first) : end], rows=stash[end:]
        )

    def probe(self, table: Table) -> tuple[Scalar, AugmentedState, Vector]:
        """Where the defect is taken: τ, the point, and the polynomial's slope in t there."""
        substep = self.substep
        t = substep.at.t.at[0].add(BEFORE_END * substep.length)
        value, slope = shifted(self.form, table, substep.degree, substep.tau(t[0]), 2)
        at = substep.at._replace(t=t, y=value.reshape(substep.at.y.shape))
        return substep.tau(t[0]), at, slope / substep.scale

    @property
    def defect_weight(self) -> Scalar:
        """The error of a substep over its defect."""
        substep = self.substep
        return substep.length / jnp.where(substep.rigid, 1, substep.degree + 1).astype(
            substep.scale.dtype
        )


def on_its_branch(
    system: System,
    form: Form,
    substep: Substep,
    active: Flag,
    work: Callable[[Expanding], T],
    like: PyTree,
) -> T:
    """`work` with the substep's own recurrence. The results are valid only if `active`."""
    slides = jnp.any(substep.branch[1] != 0)

    def on_branch(sliding: bool) -> Callable[[], T]:
        expanded = functools.partial(work, Expanding(system, form, sliding, substep))
        return rarely(expanded) if is_always_implicit(system.problem.policy) else expanded

    free = if_needed(active & ~slides, on_branch(False), like)
    if not system.problem.slides:
        return free
    sliding = if_needed(active & slides, on_branch(True), like)
    return choose(slides, sliding, free)


def table_type(system: System) -> jax.ShapeDtypeStruct:
    layout = system.problem.layout
    return jax.ShapeDtypeStruct((system.max_degree + 2, system.copies * layout.size), layout.dtype)


@dataclasses.dataclass(frozen=True)
class Reading:
    """Reads states from the table of a system's substep. Times have derivatives of this `order`."""

    system: System
    form: Form
    substep: Substep
    order: int
    moves_grid: bool = False  # The substep's end has the derivatives of the prescribed steps.

    def jets(self, table: Table, t: Scalar) -> Array:
        """The coefficients of each copy's polynomial about the time t, up to the order."""
        substep = self.substep
        rows = shifted(self.form, table, substep.degree, substep.tau(t), self.order + 1)
        return jnp.stack([x.reshape(substep.at.y.shape) for x in rows], 1)

    def state(self, jets: Array, start: Array, stop: Array, params: Params) -> Array:
        """The copies of the state at `stop`. Both times may have derivatives of their own."""

        def at_stop(x: tuple[Array, Array, Array], _: Params) -> Vector:
            jets = x[0]
            elapsed = x[2] - x[1]
            shift = (elapsed - lax.stop_gradient(elapsed)) / self.substep.scale
            return polynomial(list(jets), shift)

        return self.system.lift(at_stop)((jets, start, stop), params) if self.order else jets[:, 0]

    def end_time(self, start: Array, params: Params) -> Array:
        """The copies of the time at which the substep ends."""
        system = self.system
        is_value = np.arange(len(start)) == 0
        end = jnp.where(is_value, self.substep.end, 0)
        if self.moves_grid and (place := system.problem.grid) is not None:

            def moving(t: Array, params: Params) -> Array:
                return on_grid(params[place], t)

            end = system.lift(moving)(end, params)
        return jnp.where(self.substep.keeps_delay & ~is_value, start, end)


def polynomial(terms: Sequence[Array], shift: Scalar) -> Array:
    """Σ termsₖ·shiftᵏ for a shift that is zero, but has derivatives up to the last k.

    The last term's own derivatives do not matter then, and may not exist.
    """
    total = lax.stop_gradient(terms[-1])
    for term in reversed(terms[:-1]):
        total = total * shift + term
    return total
