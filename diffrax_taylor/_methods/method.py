"""What the driver asks of a step method, and what it gets back.

A method knows nothing of saving, triggers or diffrax. It tests a step's error and proposes the next
length, and the driver acts on that test.
"""

from typing import NamedTuple, Protocol

from .._backends.engine import Scalar, Table, Tables, Vector
from .._stepping.collapse import Progress
from .._stepping.plan import Count, ErrorTest, Flag, Plan
from .._switches.triggers import Series


class Expansion(NamedTuple):
    """A polynomial about the time of its plan, and the triggers' series along it."""

    plan: Plan
    table: Table
    series: Series

    @classmethod
    def of(cls, plan: Plan, tables: Tables) -> "Expansion":
        return cls(plan, tables.y, Series.of(tables))


class Endpoint(NamedTuple):
    """The end of a stretch along one polynomial."""

    increment: Vector
    slope: Vector
    error: Vector  # The error, as far as it is known without the field's slope there.


class Position(NamedTuple):
    """Where a solve has got to."""

    expansion: Expansion
    y: Vector
    compensation: Vector  # What rounding has left out of y.
    progress: Progress

    @property
    def plan(self) -> Plan:
        return self.expansion.plan

    def with_plan(self, plan: Plan) -> "Position":
        return self._replace(expansion=self.expansion._replace(plan=plan))


class StepRequest(NamedTuple):
    """The step to attempt."""

    # It has no length, and only gives the position a polynomial to go on from. A start is asked
    # for in this way so that the code of an expansion stands once.
    starts: Flag
    t1: Scalar
    imposed: Flag  # Something other than its own error chose t1.
    controlled: Flag  # The controller judges it. Otherwise it is a substep of a step that was kept.
    scale: Scalar  # The scale of the expansion at the step's end.
    end: Scalar  # The end of the solve.


class Attempt(NamedTuple):
    """A step that has been taken and judged. Whether it is kept is the driver's decision."""

    along: Expansion  # The polynomial that it follows.
    t1: Scalar  # An implicit step may end before the requested time.
    y1: Vector
    compensation: Vector
    # Where that polynomial ends, on the branch ahead. That is t1, unless the step holds a switch.
    end: Expansion
    test: ErrorTest
    divides: Flag  # No single polynomial covers the step, so it is taken in substeps if it is kept.
    progress: Progress
    status: Count
    retry: Plan  # The position's plan, if the step is not taken.
    outdated: Flag  # The plan that the solve goes on with may be for another branch.

    @classmethod
    def like(cls, at: Position) -> "Attempt":
        """A stand-in of the right types, made of the position's own arrays."""
        flag = at.plan.singular
        return cls(
            along=at.expansion,
            t1=at.plan.t,
            y1=at.y,
            compensation=at.y,
            end=at.expansion,
            test=ErrorTest(error=at.y, keep=flag, next_t1=at.plan.t, collapsed=flag),
            divides=flag,
            progress=at.progress,
            status=at.plan.degree,
            retry=at.plan,
            outdated=flag,
        )


class Method(Protocol):
    def attempt(self, at: Position, request: StepRequest, active: Flag) -> Attempt:
        """The result holds anything in a trajectory for which it is not `active`."""
        ...
