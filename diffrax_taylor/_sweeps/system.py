"""The equations that a sweep follows: the solution's, differentiated some number of times.

Each *level* doubles the copies in a `AugmentedState`, to the last level's and then their tangents.
A higher derivative is the first derivative of a system with more levels, over the same tape.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.expander import MIN_SWEEP_DEGREE
from .._compiler.kernel import Form
from .._driver.problem import Inputs, Params, Problem
from .._driver.tape import AugmentedState, Format
from .._graph.lowering.linearised import Recurrence, marked, motion
from .._graph.lowering.sliding import Surface, sliding
from .._graph.nodes import struct
from .._graph.program import Program
from .._jaxpr.interpreter import merge, partial_jvp
from .._stepping.layout import Layout

T = TypeVar("T")


class Variation(NamedTuple):
    """What one derivative is taken in, besides the start's y."""

    params: tuple[bool, ...]
    start: bool  # The time t0.
    stops: bool  # The saved times.
    state: bool = True  # A sweep always carries the start's y, but it may be known not to vary.


class Start(NamedTuple):
    """What a system's results depend on."""

    at: AugmentedState
    params: Params  # Each level appends the tangents of those that it marks.
    stops: list[Array]  # The times at which the state is wanted: a row of copies for each.

    @classmethod
    def of(cls, problem: Problem, inputs: Inputs, stops: list[Array]) -> "Start":
        """The start of the system that is the solution's own equations."""
        at = Format(problem).blank().at._replace(t=inputs.t0[None], y=inputs.y0[None])
        return cls(at, list(inputs.params), [x[:, None] for x in stops])

    def varied(self, level: Variation) -> "Start":
        """Marks the parts that have tangents at this level."""
        at: Any = level.start, True, False
        return Start(AugmentedState(*at), list(level.params), [level.stops] * len(self.stops))  # pyright: ignore[reportArgumentType]

    def doubled(self, level: Variation, tangents: Sequence[Array]) -> "Start":
        """The start of the system with this level added."""
        leaves, tree = jax.tree.flatten(self)
        marks = jax.tree.leaves(self.varied(level))
        d: Start = tree.unflatten(merge(list(map(jnp.zeros_like, leaves)), marks, tangents))
        at = AugmentedState(*map(jnp.concatenate, zip(self.at, d.at, strict=True)))
        stops = [jnp.concatenate(pair, 1) for pair in zip(self.stops, d.stops, strict=True)]
        return Start(at, [*self.params, *marked(d.params, level.params)], stops)


class Results(NamedTuple):
    """`Buffers`, with the copies on the second axis."""

    saved: list[Array]
    records: Array
    starts: Array

    def new_half(self) -> list[Array]:
        """The tangents of the last level."""
        return [x[:, x.shape[1] // 2 :] for x in jax.tree.leaves(self)]


class _Source(NamedTuple):
    """Where an input of a recurrence comes from."""

    part: str  # "t" and "y" of a phase, "branch" of the tape, or "params".
    place: int


def surface_of(sides: Array) -> Surface:
    places = jnp.arange(len(sides), dtype=jnp.int32)
    return Surface(sides, places == jnp.min(jnp.where(sides != 0, places, len(sides))))


def branch_program(problem: Problem, form: Form, slides: bool) -> Program:
    """The program of the field or of its sliding motion, on a branch that the tape gives.

    It takes t, y, the tape's signs and surface, and the parameters.
    """
    expander = problem.expander
    program = expander.for_sweeps.program(form)
    count = expander.field.switches
    if slides:
        program = sliding(
            expander.for_sweeps.subroutines(form), problem.layout.size, expander.field.dtype
        )

    def start(inputs: Sequence[Array]) -> Any:
        t, y, signs, surface, *params = inputs
        if slides:
            return program.start([t, y, signs, *params, *surface_of(surface)])
        return program.start([t, y, signs[count * problem.slides :][:count], *params])

    return dataclasses.replace(program, start=start)


def _motion(problem: Problem, form: Form, slides: bool) -> Recurrence:
    field = problem.expander.field
    entry = jax.eval_shape(Format(problem).blank)
    t, y, _, *params = map(struct, field.inputs)
    inputs = [t, y, entry.signs, entry.surface, *params]
    return motion(branch_program(problem, form, slides), inputs, field.triggers if slides else None)


@dataclasses.dataclass(frozen=True)
class System:
    problem: Problem
    levels: tuple[Variation, ...] = ()
    one_polynomial: bool = False  # Its tape has no discontinuity.
    # It is swept forwards only to choose the substeps for a reverse sweep through implicit steps.
    is_pilot: bool = False

    def tangent(self, level: Variation) -> "System":
        return dataclasses.replace(self, levels=(*self.levels, level))

    @property
    def parent(self) -> "System":
        return dataclasses.replace(self, levels=self.levels[:-1], is_pilot=False)

    @property
    def order(self) -> int:
        """How many times the solution's equations have been differentiated."""
        return len(self.levels)

    @property
    def copies(self) -> int:
        return 1 << len(self.levels)

    @functools.cached_property
    def format(self) -> Format:
        return Format(self.problem, self.copies, self.is_pilot, of_dense=self.one_polynomial)

    @property
    def source(self) -> "System":
        """The one whose tape the reverse sweep of this one reads."""
        return (
            dataclasses.replace(self, is_pilot=True) if self.problem.policy.stiff else self.parent
        )

    @functools.cached_property
    def within_steps(self) -> "System":
        """It leaves out the parameters that only resets have, which may be a long table."""
        used = {x.place for x in self.parent.sources if x.part == "params"}
        level = self.levels[-1]
        params = tuple(x and i in used for i, x in enumerate(level.params))
        return self.parent.tangent(level._replace(params=params))

    @property
    def has_events(self) -> bool:
        problem = self.problem
        field = self.problem.expander.field
        events = field.switches or field.triggers or problem.records or problem.timetable
        return bool(events) and not self.one_polynomial

    @property
    def has_fixed_switches(self) -> bool:
        """Whether every nearby solution meets each switch at the same time, as a forcing's knots.

        An explicit step from a fixed time ends at one, so a switch then changes no derivative.
        """
        problem = self.problem
        field = self.problem.expander.field
        _, of_state, _, *of_params = field.in_switches
        delays = problem.policy.stiff or field.triggers or problem.records or problem.timetable
        moves = (x.start or any(marked(of_params, x.params)) for x in self.levels)
        return not (delays or of_state or any(moves) or self.moves_grid)

    @property
    def moves_grid(self) -> bool:
        """Whether the ends of prescribed steps have derivatives."""
        place = self.problem.grid
        if place is None or self.one_polynomial:
            return False
        return any(level.params[place] for level in self.levels)

    @property
    def controls_error(self) -> bool:
        """Whether any substep has an error test.

        The derivative of the steps that were taken needs one only at a point without a series,
        which a field with no roots or quotients does not have.
        """
        outputs = self.problem.expander.field.outputs
        return self.problem.refines or bool(outputs.operands.size or outputs.quotients.size)

    @property
    def timed(self) -> bool:
        """Whether any time may have a derivative."""
        moves = self.has_events or self.moves_grid or bool(self.problem.policy.stiff)
        return moves or any(level.start or level.stops for level in self.levels)

    @property
    def max_degree(self) -> int:
        return max(self.problem.policy.max_rows + 1, MIN_SWEEP_DEGREE)

    def parent_start(self, start: Start) -> Start:
        half = self.copies // 2
        at = AugmentedState(*(x[:half] for x in start.at))
        stops = [x[:, :half] for x in start.stops]
        return Start(at, start.params[: len(self.levels[-1].params)], stops)

    def varied(self, params: Params) -> Layout:
        """The layout of the parameters that the last level marks, as one vector."""
        return Layout.of(marked(params, self.levels[-1].params), self.problem.layout.dtype)

    def lift(self, function: Callable[[T, Params], Any]) -> Callable[[T, Params], Any]:
        """A function of the solution and the parameters, as one of arrays with all their copies."""
        if not self.levels:
            return lambda x, params: jax.tree.map(
                lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], x), params)
            )
        inner = self.parent.lift(function)
        marks = self.levels[-1].params
        half = self.copies // 2

        def lifted(x: T, params: Params) -> Any:
            value = jax.tree.map(lambda a: a[:half], x)
            tangent = jax.tree.map(lambda a: a[half:], x)
            primals = [value, *params[: len(marks)]]
            tangents = [tangent, *params[len(marks) :]]
            pair = partial_jvp(lambda xs: inner(xs[0], xs[1:]), primals, [True, *marks], tangents)
            return jax.tree.map(lambda *halves: jnp.concatenate(halves), *pair)

        return lifted

    @functools.cached_property
    def sources(self) -> list[_Source]:
        """Where each input of `recurrence` comes from."""
        if not self.levels:
            params = [
                _Source("params", i) for i in range(len(self.problem.expander.field.inputs) - 3)
            ]
            return [
                _Source("t", 0),
                _Source("y", 0),
                _Source("branch", 0),
                _Source("branch", 1),
                *params,
            ]
        marks = self.levels[-1].params
        half = self.copies // 2

        def tangent(x: _Source) -> _Source:
            step = len(marks) + sum(marks[: x.place]) if x.part == "params" else x.place + half
            return _Source(x.part, step)

        return [*self.parent.sources, *map(tangent, marked(self.parent.sources, self.marks))]

    @property
    def marks(self) -> list[bool]:
        """The inputs of the parent's recurrence that the last level varies."""
        varies = {"t": self.timed, "y": True, "branch": False}
        params = self.levels[-1].params
        return [
            params[x.place] if x.part == "params" else varies[x.part] for x in self.parent.sources
        ]

    @property
    def series_marks(self) -> list[bool]:
        """Past order 0, the series of t is the same for every nearby solution."""
        return [False] + [True] * (self.copies // 2)

    def inputs(self, at: AugmentedState, branch: Sequence[Array], params: Params) -> list[Array]:
        parts: dict[str, Any] = {"t": at.t, "y": at.y, "branch": branch, "params": params}
        return [parts[x.part][x.place] for x in self.sources]

    def recurrence(self, form: Form, slides: bool) -> Recurrence:
        key = (self.levels, self.one_polynomial, form, slides)
        known = self.problem.recurrences
        if key not in known and self.levels:
            known[key] = self.parent.recurrence(form, slides).tangent(self.marks, self.series_marks)
        elif key not in known:
            known[key] = _motion(self.problem, form, slides)
        return known[key]
