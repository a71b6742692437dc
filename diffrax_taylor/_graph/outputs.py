"""What a field's recurrence gives."""

from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Outputs(NamedTuple, Generic[T]):
    """Each is a vector. The first `SERIES` are series, and the others are values at order 0."""

    y: T
    switches: T  # The switching functions, with those of events last.
    triggers: T
    operands: T  # Of nonlinear nodes. `validity/limits.py` explains these and the quotients.
    quotients: T
    noise: T  # The rounding error of each switching function.
    trigger_noise: T
    rise: T  # How far each operand may go up in one step.
    fall: T
    floor: T  # The size under which each quotient is negligible.
    cancellation: T  # The condition numbers that `validity/cancellation.py` explains.


SERIES = 5
