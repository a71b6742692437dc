"""A field along a polynomial that is known beforehand, as an implicit step needs it.

The state may be followed by copies with its tangents. A code list serves where the field has one,
and the recurrence serves any field on any device.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.kernel import Form
from .._compiler.uniform import highest
from .._graph.lowering.linearised import Recurrence
from .._graph.program import Order, derivative
from .._jaxpr.meshes import put_row
from .engine import Arrays, Orders, OverOrders, Scalar, Table, Vector
from .linear.shifted import Shifted
from .listing import Listing
from .native.interpreter import interpret
from .native.lanes import for_each

ORDERS = 8  # Of the slope's series. They fill one SIMD vector.


class Linearisation(NamedTuple):
    """The derivatives of the first copy's field at a point. None is infinite or NaN."""

    entries: Array  # Of the Jacobian, as `Shifted` has them.
    in_time: Vector
    magnitudes: Vector | None  # Of what each equation of a DAE adds up.

    def finite(self) -> "Linearisation":
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), self)


class Along(Protocol):
    def slopes(self, times: Array, states: Table) -> Table:
        """At a few points."""
        ...

    def integral(self, t: Scalar, table: Table, length: Scalar, degree: Array) -> Table:
        """Rows 1 to `ORDERS` of the slope's integral along `table`, a polynomial about t.

        Its scale is this `length`. The rows past `degree` hold anything.
        """
        ...

    def linearised(self, t: Scalar, y: Vector) -> Linearisation: ...


def time_series(t: Scalar, length: Scalar) -> Table:
    return jnp.concatenate([t[None], length[None], jnp.zeros(ORDERS - 2, t.dtype)])[:, None]


def _gains(length: Scalar) -> Table:
    """What takes each order of a slope to the next order of its integral."""
    return (length / np.arange(1, ORDERS + 1, dtype=length.dtype))[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Listed:
    listing: Listing
    signs: Vector
    constants: Array  # With a second copy, their tangents follow them.
    time_tangent: Scalar | None = None  # There is a second copy if there is one.

    def _run(self, of_series: bool, times: Table, states: Table) -> Table:
        if self.time_tangent is None:
            schedule = self.listing.series if of_series else self.listing.values
            return interpret(schedule, self.constants, [times, states, self.signs])[0]
        assert self.listing.with_tangent is not None
        y, tangent = jnp.split(states, 2, 1)
        operands = [times, y, self.signs, self.time_tangent[None], tangent]
        return interpret(self.listing.with_tangent[not of_series], self.constants, operands)[0]

    def slopes(self, times: Array, states: Table) -> Table:
        return self._run(False, times[:, None], states)

    def integral(self, t: Scalar, table: Table, length: Scalar, degree: Array) -> Table:
        return _gains(length) * self._run(True, time_series(t, length), table[:ORDERS])

    def linearised(self, t: Scalar, y: Vector) -> Linearisation:
        listing = self.listing
        operands = [t[None], y[None, : len(listing.slope)], self.signs]
        found = interpret(listing.linearisation, self.constants[: listing.count], operands)
        entries, in_time, sizes = (x[0] for x in found)
        return Linearisation(entries, in_time, sizes if len(sizes) else None).finite()

    def pulled(
        self, t: Scalar, table: Table, length: Scalar, cotangents: Table
    ) -> tuple[Scalar, Table, Array]:
        """From the cotangents of `integral` to those of t, of the table and of the constants."""
        assert self.listing.transposed is not None
        seeds = (_gains(length) * cotangents)[::-1]
        operands = [time_series(t, length), table[:ORDERS], self.signs, seeds]
        of_t, of_table, of_constants = interpret(self.listing.transposed, self.constants, operands)
        return of_t[-1, 0], of_table[::-1], of_constants[-1]


@dataclasses.dataclass(frozen=True, eq=False)
class Recurring:
    """A recurrence has two outputs for each copy, of which the first is the slope."""

    form: Form
    recurrence: Recurrence
    inputs: Callable[[Scalar, Vector], Sequence[Array]]  # Those of the recurrence.
    base: Recurrence  # Of the first copy alone. It takes the first of those inputs.
    over_orders: OverOrders
    shifted: Shifted
    magnitudes: Callable[[Scalar, Vector], Vector] | None  # `Field.magnitudes`, for a DAE.

    def slopes(self, times: Array, states: Table) -> Table:
        def slope(point: tuple[Scalar, Vector]) -> Vector:
            return jnp.concatenate(self.recurrence.shared_start(self.inputs(*point))[0][::2])

        return lax.map(slope, (times, states))

    def integral(self, t: Scalar, table: Table, length: Scalar, degree: Array) -> Table:
        recurrence = self.recurrence
        outputs, kept = recurrence.shared_start(self.inputs(t, table[0]))

        def body(k: Array, _: Arrays, entries: Arrays, totals: Arrays) -> tuple[Arrays, ...]:
            number = k.astype(length.dtype)
            order = Order(number, length / (number + 1), jnp.zeros_like(length))
            series = [jnp.where(k == 1, length, 0), *jnp.split(entries[0], recurrence.series - 1)]
            new, rows = recurrence.advance(order, series, kept, totals)
            return [], rows, [jnp.concatenate(new[::2])]

        orders = Orders(body, recurrence.sums, recurrence.rows, ORDERS)  # pyright: ignore[reportArgumentType]
        (rows,) = self.over_orders(orders, highest(degree), [], [table], [])[1]
        return put_row(rows, length * jnp.concatenate(outputs[::2]), 0)

    def linearised(self, t: Scalar, y: Vector) -> Linearisation:
        """By one product with the Jacobian for each colour of its columns."""
        base, colours = self.base, self.shifted.colours
        kept = base.shared_start(self.inputs(t, y)[: len(base.inputs)])[1]
        count = int(colours.max(initial=0)) + 1

        def product(colour: Array) -> Vector:
            """One more colour stands for t."""
            direction = [x.astype(y.dtype) for x in (colour == count, colour == colours)]
            return derivative(base.advance, base.sums, kept, *direction)[0]

        products = for_each(self.form, product, count + 1)
        sizes = self.magnitudes and self.magnitudes(t, y[: self.shifted.size])
        return Linearisation(self.shifted.entries(products), products[-1], sizes).finite()
