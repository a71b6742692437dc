"""The code lists of one field, each built when it is first asked for."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from .._graph.listing import derivatives
from .._graph.listing.codelist import CodeList, Ref, UnlistedError
from .._graph.listing.reading import Reader
from .._graph.listing.schedule import Schedule, scheduled
from .._graph.reading.field import Field
from .._jaxpr.interpreter import subroutine
from .._jaxpr.pattern import Pattern

Constants = Callable[[Sequence[Array]], Array]  # From the field's parameters.
# The places of y among the operands of a list, and of the first after t, y and the signs.
_STATE, _FURTHER = 1, 3


@dataclasses.dataclass(frozen=True, eq=False)
class Watching:
    """The lists for the functions that a field watches."""

    constants: Constants
    variables: np.ndarray  # The elements of y that they read. They are given those alone.
    # One vector of the switching functions, the operands and the quotients. Where a quotient has a
    # denominator, that stands in its place.
    series: Schedule
    is_denominator: np.ndarray
    # The same at points, and then their `noise`, `rise`, `fall`, `floor` and `cancellation`.
    values: Schedule


@dataclasses.dataclass(frozen=True, eq=False)
class Listing:
    """Each list takes t, y and the signs, and gives the slope unless it says otherwise."""

    field: Field
    code: CodeList
    slope: list[Ref]
    constants: Constants
    count: int  # Of those constants.
    # The entries of the Jacobian, the derivative in t, and for a DAE `Field.magnitudes`.
    linearisation: Schedule

    @classmethod
    def of(cls, field: Field, pattern: Pattern) -> "Listing | None":
        """None if the field has an operation that no instruction stands for."""
        with contextlib.suppress(UnlistedError):
            reader = Reader(field.graph, field.inputs)
            code, slope = reader.code, reader.read(field.outputs.y).tolist()
            sizes = [] if field.mass is None else reader.read(field.magnitudes).tolist()
            own = code.copy()
            rows, (t, *y) = derivatives.jacobian(own, slope), _variables(field, code)
            places = zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True)
            entries = [rows[i].get(y[j], code.zero) for i, j in places]
            in_time = [row.get(t, code.zero) for row in rows]
            linearisation = scheduled(own, [entries, in_time, sizes], of_series=False)
            constants = subroutine(reader.constants_function())
            return cls(field, code, slope, constants, reader.constants, linearisation)

    @functools.cached_property
    def series(self) -> Schedule:
        return scheduled(self.code, [self.slope], of_series=True)

    @functools.cached_property
    def values(self) -> Schedule:
        return scheduled(self.code, [self.slope], of_series=False)

    @functools.cached_property
    def with_tangent(self) -> tuple[Schedule, Schedule] | None:
        """`series` and `values`, with the slope's tangent after it.

        The tangents of t and y are two further operands, and those of the constants follow the
        constants themselves.
        """
        code = self.code.copy()
        t, *y = _variables(self.field, code)
        seeds = {t: code.input(_FURTHER, 0)}
        seeds |= {x: code.input(_FURTHER + 1, i) for i, x in enumerate(y)}
        seeds |= {code.given(i): code.given(self.count + i) for i in range(self.count)}
        with contextlib.suppress(UnlistedError):
            both = [self.slope + derivatives.tangents(code, self.slope, seeds)]
            return scheduled(code, both, of_series=True), scheduled(code, both, of_series=False)

    @functools.cached_property
    def transposed(self) -> Schedule | None:
        """From the slope's cotangents, as a further operand, to those of t, y and the constants."""
        code = self.code.copy()
        seeds = [code.input(_FURTHER, i) for i in range(len(self.slope))]
        wanted = _variables(self.field, code) + list(map(code.given, range(self.count)))
        with contextlib.suppress(UnlistedError):
            t, *others = derivatives.cotangents(code, self.slope, seeds, wanted)
            parts = [t], others[: len(seeds)], others[len(seeds) :]
            return scheduled(code, parts, of_series=True)

    @functools.cached_property
    def watching(self) -> Watching | None:
        reader, outputs = Reader(self.field.graph, self.field.inputs), self.field.outputs
        limits = outputs.noise, outputs.rise, outputs.fall, outputs.floor, outputs.cancellation
        with contextlib.suppress(UnlistedError):
            nodes = outputs.switches, outputs.operands, outputs.quotients
            switches, operands, quotients = (reader.read(node).tolist() for node in nodes)
            denominators = list(map(reader.code.denominator, quotients))
            pairs = zip(quotients, denominators, strict=True)
            watched = [*switches, *operands, *(x if y is None else y for x, y in pairs)]
            others = [reader.read(node).tolist() for node in limits]
            series = scheduled(reader.code, [watched], of_series=True)
            values = scheduled(reader.code, [watched, *others], of_series=False)
            # The first is always among them, so that no array is empty.
            variables = np.unique(np.r_[0, *(x.loads.get(_STATE, 0) for x in (series, values))])
            return Watching(
                constants=subroutine(reader.constants_function()),
                variables=variables,
                series=series.reading_only(_STATE, variables),
                is_denominator=np.array([x is not None for x in denominators], bool),
                values=values.reading_only(_STATE, variables),
            )


def _variables(field: Field, code: CodeList) -> list[Ref]:
    """The instructions that are t and the elements of y."""
    return list(code.inputs)[: 1 + field.inputs[1].size]
