"""Components that are too small for the tolerance to see.

A long implicit step damps any mode that it does not resolve, even one that grows. So growth is
followed at any size. A component that decays is followed to far under `atol`, and is then set to
zero if it has begun to cost steps. `lost.py` follows it from there.
"""

import jax.numpy as jnp
from jax import Array

from ..._backends.engine import Scalar, Table, Vector
from ..._stepping.control import when
from ..._stepping.layout import Layout
from ..._stepping.plan import Flag
from ..._stepping.tolerance import Tolerance

# The h·λ up to which a step may follow a growing mode. An infection that starts far under `atol`
# would be damped by a longer one.
_MAX_EXPONENT = 3.0
# Rates that agree to within this share are those of one mode, and no accident. Without this test,
# reaction networks see growth everywhere and crawl.
_ALIKE = 0.1
# A mode under so many rounding errors of its component may be noise, as between two saturated
# enzymes.
_FAINTEST_MODE = 1024
# A component with a larger relative error is no longer being followed. A power of a dose that
# washes out would cost thousands of steps otherwise.
_RESOLVED = 0.1
# A vanishing component that grows is held to this relative error, so that its rate still shows. A
# blow-up from far under `atol` is missed otherwise.
_GROWING = 1e-3
# A component that falls by this factor in a step that was cut short may be the cause, as a power of
# a dose that washes out is.
_FALLS = 0.7


def derivative_ratios(table: Table, count: int) -> list[Vector]:
    """y′/y, y″/y′ and so on, in τ."""
    return [(k + 1) * table[k + 1] / table[k] for k in range(count)]


def _is_steady(first: Vector, second: Vector, third: Vector) -> Array:
    """Whether these ratios of successive derivatives are those of an exponential or of a pole."""
    return (jnp.abs(third - 2 * second + first) < _ALIKE * second) & (third > (1 - _ALIKE) * first)


def _growth_rates(table: Table) -> Vector:
    """The rates in τ of the components that grow as an exponential, a cosh or a pole, or 0."""
    own, first, second, third = derivative_ratios(table, 4)
    # The shortest formulas leave no exact fourth derivative. A mode that is the whole component
    # shows without it.
    whole = (own > 0) & _is_steady(own, first, second)
    third = jnp.where(whole, 2 * second - first, third)
    steady = _is_steady(first, second, third)
    # Among many components, the rounding errors of some will look like such a mode.
    amplitude = 2 * jnp.abs(table[2]) / jnp.square(second)
    steady &= amplitude > _FAINTEST_MODE * jnp.finfo(table.dtype).eps * jnp.abs(table[0])
    squared = 2 * table[2] / table[0]
    even = (jnp.abs(second * third - squared) < _ALIKE * squared) & (own >= 0)
    at_rest = (table[1] == 0) & (jnp.abs(12 * table[4] / table[2] - squared) < _ALIKE * squared)
    return jnp.where(steady, third, jnp.where(even | at_rest, jnp.sqrt(squared), 0))


def longest_step(table: Table) -> Scalar:
    return _MAX_EXPONENT / jnp.max(_growth_rates(table), initial=0)


def is_vanishing(tolerance: Tolerance, layout: Layout, y: Vector) -> Array:
    """Marks the components that are not zero, and that no norm of the tolerance can see."""
    return (y != 0) & (jnp.abs(y) < tolerance.flush_threshold(layout))


def magnifications(tolerance: Tolerance, layout: Layout, table: Table) -> Vector:
    """Factors on the errors, with which one that is vanishing but grows keeps its digits too."""
    y = table[0]
    ones = jnp.ones_like(table[0])
    vanishing = is_vanishing(tolerance, layout, y)

    def factors() -> Vector:
        grows = vanishing & (_growth_rates(table) > 0)
        return jnp.where(grows, tolerance.flush_threshold(layout) / (_GROWING * jnp.abs(y)), 1)

    return when(jnp.any(vanishing), factors, ones)


def without_underflow(table: Table) -> Table:
    """The table with zeros for the components whose higher terms underflow, and so are noise."""
    limits = jnp.finfo(table.dtype)
    return jnp.where(jnp.max(jnp.abs(table), 0) < limits.tiny / limits.eps**2, 0, table)


def given_up(
    tolerance: Tolerance,
    layout: Layout,
    states: tuple[Vector, Vector],
    error: Vector,
    cut: Flag,
    sudden: Flag,
) -> Array:
    """Marks the components that are set to zero after a step. One that passes through is not.

    After a `sudden` step, near the resolution of time, a fall cannot be followed much further.
    """
    y0, y1 = states
    flat_atol = tolerance.flat_atol(layout)
    before, after = jnp.abs(y0), jnp.abs(y1)
    small = (sudden | (after < tolerance.flush_threshold(layout))) & (before < flat_atol)
    unresolved = (error > _RESOLVED * after) | (jnp.sign(y0) != jnp.sign(y1))
    return small & (after < before) & (unresolved | ((cut | sudden) & (after < _FALLS * before)))
