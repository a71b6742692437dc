"""Brings a guess to the root of a DAE's algebraic equations that it belongs to.

The way there is the path on which every residual shrinks in proportion, which is Newton's homotopy.
A damped Newton step follows it if the residuals do nearly that along the step. A weak pole shows in
no residual, so no denominator of the field may change its sign either. The path cannot pass a fold,
where the steps collapse.

After a switch, the old root may lie beyond a fold of the new equations, and yet be joined to a root
of theirs. So the equations are changed from the old to the new in stages, with that path in each.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.along import Linearisation
from ..._backends.engine import Scalar, Table, Vector
from ..._stepping.control import choose, repeat, when
from ..._stepping.plan import Count, Flag
from ..._stepping.tolerance import NOISE_ULPS
from .newton import Equations, Norm

T = TypeVar("T")

# The share of a step by which the path may bend away from it. A boost converter needs this test at
# loose tolerances.
_BEND = 0.5
# One Jacobian holds while no denominator changes by this share. Acidity after a dose of base would
# turn negative otherwise.
_OF_DIVISOR = 0.1
# Newton's step grows without bound towards a fold. Growth by this factor counts as a fold, so that
# the path does not jump to another root.
_AT_FOLD = 1e3
# The first relative move of a guess that has no Newton step, and the number of tries. A flow that
# is guessed as zero needs them.
_FIRST_NUDGE, _MAX_NUDGES = 2.0**-20, 64
# The equations change in so many stages at a switch. A grid's voltage needs them to recover after a
# fault.
STAGES = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Blend(Equations):
    """The field on its way from the branch `before` a switch. Only the last stage has a series."""

    before: Equations
    stage: Count

    def _mixed(self, old: Callable[[], T], new: T) -> T:
        def mix(a: Vector, b: Vector) -> Vector:
            return a + (b - a) * (self.stage.astype(a.dtype) / STAGES)

        return when(self.stage < STAGES, lambda: jax.tree.map(mix, old(), new), new)

    def slopes(self, times: Array, states: Table) -> Table:
        old = functools.partial(self.before.slopes, times, states)
        return self._mixed(old, super().slopes(times, states))

    def linearised(self, t: Scalar, y: Vector) -> Linearisation:
        return self._mixed(lambda: self.before.linearised(t, y), super().linearised(t, y))


class Guess(NamedTuple):
    y: Vector
    least: Scalar  # The size of the smallest Newton step so far.
    nudges: Count
    # The path has met a kink or a denominator that makes no pole. From there on, any step will do
    # that makes the residuals smaller.
    free: Flag

    @classmethod
    def of(cls, y: Vector) -> "Guess":
        return cls(y, jnp.full((), np.inf, y.dtype), jnp.int32(0), jnp.array(False))


@dataclasses.dataclass(frozen=True)
class Homotopy:
    first: Vector  # The guess that it starts from.
    algebraic: Vector  # 1 for the variables that have no mass, and 0 for the others.
    divisors: Callable[[Vector], Vector]
    norm: Norm
    follows: Flag  # The first guess is the root that a solve was on, and no other will do.

    def crosses_pole(self, guess: Guess, y: Vector) -> Flag:
        before, after = (jnp.sign(self.divisors(x)) for x in (guess.y, y))
        return jnp.any(before * after < 0) & ~guess.free

    def feels_pole(self, guess: Guess, y: Vector) -> Flag:
        """Whether a denominator differs much between the two states, however near those are."""
        before, after = (self.divisors(x) for x in (guess.y, y))
        return jnp.any(jnp.abs(after - before) > _OF_DIVISOR * jnp.abs(before)) & ~guess.free

    def nudged(self, guess: Guess) -> tuple[Guess, Flag]:
        """Another guess for one with no Newton step, and whether there are any left.

        That is one where an equation has no slope or an exponential overflows. The tries go ever
        further from the first guess, up and down in turn.
        """
        count = guess.nudges
        dtype = guess.y.dtype
        distance = _FIRST_NUDGE * jnp.exp(np.log(2).astype(dtype) * (count // 2).astype(dtype))
        uneven = np.random.default_rng(0).uniform(1, 2, len(self.first)).astype(dtype)
        shift = self.algebraic * uneven * jnp.maximum(jnp.abs(self.first), 1) * distance
        left = count < _MAX_NUDGES
        y = self.first + jnp.where(left, jnp.where(count % 2 == 0, shift, -shift), 0)
        return guess._replace(y=y, nudges=count + 1), count <= _MAX_NUDGES

    def advanced(
        self, guess: Guess, step: Vector, correction: Callable[[Vector], Vector], active: Flag
    ) -> tuple[Guess, Flag]:
        """The guess after as much of Newton's `step` as follows the path, and whether any does.

        `correction` gives the step from any state, with the Jacobian of this one.
        """
        y = guess.y
        size = self.norm(step, guess.y)
        rounding = NOISE_ULPS * jnp.finfo(y.dtype).eps

        def strays(share: Scalar) -> Flag:
            there = y + share * step
            left = correction(there)
            on_path = self.norm(left - (1 - share) * step, y) <= (_BEND * share + rounding) * size
            shrinks = self.norm(left, y) <= (1 - share / 4) * size
            return ~jnp.where(guess.free, shrinks, on_path) | self.crosses_pole(guess, there)

        def halved(state: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
            share = state[0] / 2
            return share, strays(share) & (share > rounding)

        share = repeat(lambda state: state[1], halved, (jnp.full_like(size, 2), active))[0]
        there = y + share * step
        moves = (share > rounding) & jnp.any(there != y)
        at_fold = self.follows & (size > _AT_FOLD * guess.least)
        negligible = size < jnp.finfo(y.dtype).eps ** 0.75
        frees = (~moves | negligible) & ~guess.free & ~at_fold
        new = guess._replace(
            y=choose(moves, there, y), least=jnp.minimum(size, guess.least), free=guess.free | frees
        )
        arrived = guess._replace(least=jnp.full_like(size, np.inf))
        return choose(active, new, arrived), active & (moves | frees)
