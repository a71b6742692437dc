"""The equations of an implicit step that may slide along a surface.

The sliding field's Jacobian is about that of one branch, less what would leave the surface. That
differs by rank one, so the same factors serve.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backends.engine import Scalar, Table, Vector
from ..._graph.lowering.following import Path
from ..._graph.outputs import Outputs
from ..._graph.program import derivative
from ..._graph.switches import firm
from ..._jaxpr.interpreter import rarely
from ..._stepping.control import if_needed, when
from ..._stepping.plan import Count, Plan, StepContext, Switches
from ..._switches.sliding import sliding_engine
from .newton import Equations, fitted
from .obreschkoff import MAX_DENOMINATOR, POLES


def _product(a: Array, b: Array) -> Array:
    """The product of complex numbers, whose two parts are on the last axis but one."""
    (p, q), (r, s) = (jnp.moveaxis(x, -2, 0) for x in (a, b))
    return jnp.stack([p * r - q * s, p * s + q * r], -2)


def _inverse(z: Array) -> Array:
    return z * np.array([[1], [-1]], z.dtype) / jnp.sum(z * z, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class SlidingEquations(Equations):
    """Where the plan does not slide, they are those of its branch."""

    context: StepContext
    switches: Switches
    gap: Vector  # The jump f⁺ − f⁻ at the step's start.
    normal: Vector  # The gradient of the surface's function at the step's start.

    @classmethod
    def of(cls, own: Equations, context: StepContext, plan: Plan, y: Vector) -> "SlidingEquations":
        """`own` are the equations of the branch f⁺."""
        assert plan.switches is not None and (surface := plan.switches.surface) is not None
        t = plan.t
        program = context.expander.subroutines(context.form)

        def vectors() -> tuple[Vector, Vector]:
            (minus, _), (plus, kept) = (
                program.start([t, y, firm(context.held(plan) + x), *context.params])
                for x in (-surface.sides, surface.sides)
            )

            def component(i: Count) -> Scalar:
                unit = (np.arange(len(y), dtype=np.int32) == i).astype(y.dtype)
                rates = derivative(program.advance, program.sums, kept, jnp.zeros_like(t), unit)
                return jnp.sum(jnp.where(surface.chosen, Outputs(*rates).switches, 0))

            return plus[0] - minus[0], lax.map(component, jnp.arange(len(y), dtype=np.int32))

        gap, normal = if_needed(plan.switches.sliding, rarely(vectors), (y, y))
        return cls(**own.parts, context=context, switches=plan.switches, gap=gap, normal=normal)

    def _along(self, t: Scalar, table: Table, length: Scalar, degree: Count) -> Table:
        assert self.switches.surface is not None
        path = Path(jnp.array(True), table[0], fitted(table, self.context.expander.rows + 1))
        engine = sliding_engine(dataclasses.replace(self.context, path=path), self.switches.surface)
        point = self.context.point(t, table[0])._replace(signs=firm(self.switches.sides.sign))
        rows = fitted(engine.expand(point, length, degree, np.nan).y[1:], MAX_DENOMINATOR)
        return jnp.where(np.arange(MAX_DENOMINATOR, dtype=np.int32)[:, None] < degree, rows, 0)

    def slopes(self, times: Array, states: Table) -> Table:
        def slope(point: tuple[Scalar, Vector]) -> Vector:
            t, y = point
            return self._along(t, y[None], jnp.ones_like(t), jnp.int32(1))[0]

        sliding = functools.partial(lax.map, slope, (times, states))
        return when(self.switches.sliding, rarely(sliding), super().slopes(times, states))

    def right_side(self, t: Scalar, table: Table, length: Scalar, degree: Count) -> Table:
        sliding = functools.partial(self._along, t, table, length, degree)
        return when(
            self.switches.sliding, rarely(sliding), super().right_side(t, table, length, degree)
        )

    def factor(self, shifts: Array, entries: Array) -> Any:
        return super().factor(shifts, entries), shifts

    def solve(self, factors: Any, sides: Array, transposed: bool = False) -> Array:
        """The field cannot move the surface's function, so z times its change is the side's."""
        own, shifts = factors
        shape = (-1, 2, POLES)
        solve = functools.partial(super().solve, own)
        plain = solve(sides)

        def across(x: Array) -> Array:
            return (self.normal @ x).reshape(shape[1:])

        def on_surface() -> Array:
            pushed = solve(self.gap[:, None] * (np.arange(2 * POLES) < POLES).astype(sides.dtype))
            lacking = _product(across(sides), _inverse(shifts)) - across(plain)
            share = _product(lacking, _inverse(across(pushed)))
            return plain + _product(pushed.reshape(shape), share).reshape(sides.shape)

        return when(self.switches.sliding, on_surface, plain)
