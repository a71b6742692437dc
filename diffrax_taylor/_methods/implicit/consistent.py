"""The consistent state of a DAE at one instant, and the solution's series there.

It comes from the same recurrence and the same Newton iteration as a step does, with a formula that
stays at the start. That keeps M·y and replaces the rest, as long as its scale h is short beside
every true mode. So h is shortened until M·y has stopped moving. Where the iteration does not
converge, `homotopy.py` brings the guess nearer.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.along import Linearisation
from ..._backends.engine import Scalar, Table, Vector
from ..._backends.linear.shifted import Factors
from ..._stepping.collapse import Status
from ..._stepping.control import choose, repeat, set_row, when
from ..._stepping.plan import Count, Effort, Flag
from ..._stepping.tolerance import NOISE_ULPS
from .homotopy import STAGES, Blend, Guess, Homotopy
from .newton import Equations, Iterate, Norm, across, fitted, iterated, truncated
from .obreschkoff import MAX_DENOMINATOR, POLES, ROWS, Formula, starting_formula

# The first h is at most this share of the fastest rate's time, which saves Akzo Nobel's problem
# some rounds.
_OF_RATE = 1e-2
_SHRINK = 1 / 16  # The factor on h after a round that fails.
_MAX_SHRINKS = 12  # So many take h from the length of a step to its rounding error.
# A series that is not found after so many is done without. The root of t has none at t = 0.
_SHRINKS_WITH_SERIES = 6
_MAX_ROUNDS = 1000  # Newton's method comes down an exponential by one factor of e in each.
_KEPT = 0.01  # M·y counts as kept if it moves by less than this share of the tolerance.
# M·y may move by so many tolerances if that brings it on to a constraint. A pendulum at index 3 is
# that far off its circle after a trigger.
_ON_CONSTRAINT = 10.0


class Consistent(NamedTuple):
    table: Table
    scale: Scalar
    rows: Count  # How many of the table's rows hold. It is 1 where the field has no series.
    index_above_one: Flag  # The index is over 1.
    status: Count
    effort: Effort

    @classmethod
    def of(cls, table: Table, scale: Scalar) -> "Consistent":
        zero = jnp.int32(0)
        return cls(
            table=table,
            scale=scale,
            rows=zero + 1,
            index_above_one=jnp.array(False),
            status=zero,
            effort=Effort(zero, zero),
        )


class _Round(NamedTuple):
    found: Consistent
    guess: Guess
    # The stage of the `Blend`. It is 0 while the new equations are tried by themselves.
    stage: Count
    shrinks: Count
    has_series: Flag
    converged: Flag  # The table is that of an iteration which did.
    done: Flag


class _Try(NamedTuple):
    """One run of Newton's method, with the matrix that it used."""

    equations: Equations
    formula: Formula
    scale: Scalar
    jacobian: Linearisation
    factors: Factors
    solved: Iterate


def in_mass(equations: Equations, a: Vector, b: Vector) -> Vector:
    """The difference of each variable between two states, as far as the mass sees that."""
    assert equations.mass is not None
    magnitudes = equations.mass.magnitudes
    (change,) = equations.left_side((a - b)[None])
    sizes, weights = magnitudes(jnp.stack([jnp.abs(a) + jnp.abs(b), 1 + 0 * a]))
    change = jnp.maximum(jnp.abs(change) - NOISE_ULPS * jnp.finfo(a.dtype).eps * sizes, 0)
    shares = jnp.where(weights > 0, change / weights / weights, 0)
    return magnitudes(shares, transposed=True)


def _rate(equations: Equations, jacobian: Linearisation) -> Scalar:
    """An estimate of the fastest rate among the differential equations."""
    assert equations.mass is not None
    ones = jnp.ones_like(jacobian.in_time)
    left, right = equations.mass.magnitudes(ones), equations.magnitudes(jacobian.entries)(ones)
    return jnp.max(jnp.where(left > 0, right / left, 0))


def _pencil(
    equations: Equations, entries: jax.Array, poles: jax.Array, y: Vector
) -> tuple[Flag, Flag]:
    """Whether z·M − hJ is regular, and whether its index is over 1.

    z·(z·M − hJ)⁻¹·M is bounded as z grows if the index is at most 1, and else it is not.
    """
    assert equations.mass is not None
    size = len(y)
    far = float(jnp.finfo(y.dtype).eps) ** -0.4
    factors = np.repeat([1, far], POLES // 2).astype(y.dtype)
    largest = jnp.max(jnp.abs(y))
    generic = np.random.default_rng(0).uniform(0.5, 1.5, size)
    x = (jnp.abs(y) + jnp.where(largest > 0, largest / far, 1)) * generic.astype(y.dtype)
    side = equations.shifted.times(equations.mass.entries, x)
    sides = across(side[None], np.r_[factors, 0 * factors][None])
    solved = equations.solve(equations.factor(poles * factors, entries), sides)
    jacobian, distant = jnp.sum(jnp.abs(solved).reshape(size, 2, 2, -1), (1, 3)).T
    return jnp.all(jacobian < np.inf), jnp.any(distant > far**0.5 * (jacobian + x))


def _unknowns(formula: Formula, anchor: Vector, guess: Vector) -> Table:
    unknowns = set_row(jnp.zeros((MAX_DENOMINATOR + 1, len(guess)), guess.dtype), 0, guess)
    return set_row(unknowns, formula.degrees.denominator, formula.start[0] * (anchor - guess))


@dataclasses.dataclass(frozen=True)
class _Start:
    """The search for one consistent state. Each round of it forms one Jacobian."""

    equations: Equations
    t: Scalar
    anchor: Vector  # The state whose M·y is kept.
    homotopy: Homotopy
    active: Flag
    projects: bool
    switch: tuple[Equations, Flag] | None

    @property
    def _is_state(self) -> np.ndarray:
        """Marks the first copy. The others are tangents, whose equations are linear."""
        return np.arange(len(self.anchor)) < self.equations.shifted.size

    def _newton(self, last: _Round) -> _Try:
        equations = self.equations
        t = self.t
        guess = last.guess.y
        stage = jnp.where(last.stage == 0, STAGES, last.stage)
        blend = equations
        if self.switch is not None:
            blend = Blend(**equations.parts, before=self.switch[0], stage=stage)
        jacobian = blend.linearised(t, guess)
        scale = jnp.minimum(last.found.scale, _OF_RATE / _rate(equations, jacobian))
        still = fitted(guess[None], MAX_DENOMINATOR + 1)
        has_series = jnp.all(jnp.isfinite(equations.right_side(t, still, scale, jnp.int32(2))[1]))
        has_series &= last.has_series
        formula = starting_formula(has_series, guess.dtype)
        factors = equations.factor(formula.poles, scale * jacobian.entries)

        def beside_guess(error: Vector, y: Vector) -> Scalar:
            """An iterate that has been thrown far away must not loosen its own tolerance."""
            return self.homotopy.norm(error, jnp.where(self._is_state, guess, y))

        solved = iterated(
            equations,
            formula,
            times=(t, scale),
            matrix=(jacobian, factors),
            guess=_unknowns(formula, self.anchor, guess),
            noise=NOISE_ULPS * jnp.finfo(guess.dtype).eps * jnp.abs(guess),
            norm=beside_guess,
            active=self.active & (stage == STAGES),
            # The tolerance cannot see the higher rows at so short a scale, and each needs an
            # iteration.
            fewest=formula.degrees.denominator + 2 * has_series,
        )
        return _Try(
            equations=blend,
            formula=formula,
            scale=scale,
            jacobian=jacobian,
            factors=factors,
            solved=solved,
        )

    def _keeps_mass(self, last: _Round, y: Vector, index_above_one: Flag) -> Flag:
        """Whether M·y has stayed, or has come to rest on a constraint that it may be brought to."""
        moved, drift = (
            self.homotopy.norm(in_mass(self.equations, y, x), y)
            for x in (self.anchor, last.found.table[0])
        )
        settled = last.converged & (drift <= _KEPT * _ON_CONSTRAINT)
        may_move = (moved <= _ON_CONSTRAINT) | (index_above_one & self.projects)
        return (moved <= _KEPT) | (settled & may_move)

    def _along_homotopy(self, tried: _Try, guess: Guess) -> tuple[Guess, Flag]:
        """One step of the homotopy on the state alone, and whether that is of any use."""
        equations = tried.equations
        homotopy = self.homotopy

        def correction(y: Vector) -> Vector:
            residuals = -equations.left_side(_unknowns(tried.formula, self.anchor, y)[1:])
            residuals = residuals.at[:1].add(tried.scale * equations.slopes(self.t[None], y[None]))
            change = equations.correction(tried.formula, tried.factors, residuals)[0]
            return jnp.where(self._is_state, change, 0)

        step = correction(guess.y)
        there = guess.y + step
        exists = jnp.all(jnp.isfinite(step))
        size = homotopy.norm(step, there)
        # A step that moves M·y is of a scale that is too long, or of a start that cannot be mended.
        useful = homotopy.norm(in_mass(equations, there, guess.y), there) < size / 8
        useful &= exists & ((size > 1) | homotopy.feels_pole(guess, there))
        advanced = homotopy.advanced(guess, step, correction, useful)
        return choose(exists, advanced, homotopy.nudged(guess))

    def _through_stages(
        self, last: _Round, reached: Flag, better: Guess, improved: Flag
    ) -> tuple[Count, Guess, Flag]:
        """The next stage of the blend, with its guess and whether anything has been gained.

        The stages begin if the new equations have no root within reach. Each ends when the
        homotopy has no more to do in it.
        """
        if self.switch is None:
            return last.stage, better, improved
        begins = self.switch[1] & (last.stage == 0) & ~reached
        advances = begins | ((last.stage > 0) & (last.stage < STAGES) & ~improved)
        return last.stage + advances, choose(begins, last.guess, better), improved | advances

    def round(self, first: _Round, last: _Round) -> _Round:
        homotopy = self.homotopy
        tried = self._newton(last)
        formula = tried.formula
        solved = tried.solved
        # A root that is much nearer to a pole than the guess, or further, needs a new Jacobian.
        reached = solved.convergence.converged & ~homotopy.crosses_pole(
            last.guess, solved.unknowns[0]
        )
        y = jnp.where(reached, solved.unknowns[0], last.guess.y)
        converged = reached & ~homotopy.feels_pole(last.guess, y)
        entries = tried.scale * tried.jacobian.entries
        state = y[: self.equations.shifted.size]
        regular, index_above_one = _pencil(self.equations, entries, formula.poles, state)
        fine = converged & self._keeps_mass(last, y, index_above_one)

        # The homotopy works on the state alone, and so cannot find a multiplier.
        moves_on = reached & ~converged & index_above_one
        otherwise = last.guess._replace(y=jnp.where(moves_on, y, last.guess.y)), moves_on
        search = functools.partial(self._along_homotopy, tried, last.guess)
        better, improved = when(self.active & ~converged & ~moves_on, search, otherwise)
        stage, better, improved = self._through_stages(last, reached, better, improved)

        effort = last.found.effort
        failure = jnp.where(
            index_above_one, jnp.int32(Status.OFF_CONSTRAINT), Status.NO_START.value
        )
        found = Consistent(
            table=set_row(truncated(fitted(solved.unknowns, ROWS), formula.trusted), 0, y),
            scale=jnp.where(fine | improved, tried.scale, _SHRINK * tried.scale),
            rows=formula.trusted,
            index_above_one=index_above_one,
            status=jnp.where(fine, 0, jnp.where(regular, failure, Status.SINGULAR_PENCIL.value)),
            effort=Effort(
                effort.iterations + solved.convergence.iterations, effort.factorisations + 1
            ),
        )
        shrinks = last.shrinks + ~improved
        spent = (shrinks > _MAX_SHRINKS) | (effort.factorisations >= _MAX_ROUNDS)
        has_series = last.has_series & (converged | (shrinks != _SHRINKS_WITH_SERIES))
        new = _Round(
            found=found,
            guess=better,
            stage=stage,
            shrinks=shrinks,
            has_series=has_series,
            converged=converged,
            done=fine | spent,
        )

        # An equation with no slope at the guess looks like a constraint of higher index there.
        retries = (
            spent & ~fine & index_above_one & (better.nudges == 0) & jnp.any(homotopy.algebraic > 0)
        )
        again = first._replace(
            found=first.found._replace(effort=found.effort), guess=homotopy.nudged(first.guess)[0]
        )
        return choose(retries, again, new)


def consistent_series(
    equations: Equations,
    times: tuple[Scalar, Scalar],
    states: tuple[Vector, Vector],
    norm: Norm,
    active: Flag,
    *,
    projects: bool,
    follows: Flag,
    divisors: Callable[[Vector], Vector] = lambda y: y[:0],
    switch: tuple[Equations, Flag] | None = None,
) -> Consistent:
    """`times` are t and the length of a step. `states` are the one whose M·y is kept, and a guess.

    If it `projects`, a start that is off a constraint of higher index is brought on to it.
    `follows` and `divisors` are those of the `Homotopy`. A `switch` has the equations before this
    instant, and whether they differ.
    """
    t, length = times
    anchor, guess = states
    assert equations.mass is not None
    algebraic = (equations.mass.inertia == 0).astype(guess.dtype)
    algebraic = jnp.pad(algebraic, (0, len(guess) - len(algebraic)))
    homotopy = Homotopy(guess, algebraic, divisors, norm, follows)
    start = _Start(equations, t, anchor, homotopy, active, projects, switch)
    first = _Round(
        found=Consistent.of(fitted(guess[None], ROWS), _SHRINK**2 * length),
        guess=Guess.of(guess),
        stage=jnp.int32(0),
        shrinks=jnp.int32(0),
        has_series=jnp.array(True),
        converged=jnp.array(False),
        done=~active,
    )
    return repeat(lambda x: ~x.done, functools.partial(start.round, first), first).found
