"""The recurrence of Filippov's sliding motion, made from that of the field's two branches.

On the surface g = 0 the field is f = f⁻ + α·(f⁺ − f⁻), with α the series that keeps g still.
Coefficient k − 1 of α first shows in coefficient k of g. So order k starts by completing
coefficient k of y, which the order before left without it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._jaxpr.precision import epsilon
from ..outputs import Outputs
from ..program import Order, Program, Sum
from ..reading.field import Columns
from ..switches import firm
from .following import Path


class Surface(NamedTuple):
    """The last parameters of a sliding recurrence, each with one entry for each switch."""

    sides: Array  # Of the branch f⁺, at the switches that change sign across the surface; else 0.
    chosen: Array  # One of those switches, which stands for the surface.


class BothBranches(NamedTuple):
    """One value for each switching function of sliding motion."""

    minus: Array
    plus: Array
    shares: Array  # Of α and 1 − α.

    @classmethod
    def of(cls, flat: Array) -> "BothBranches":
        count = len(flat) // 2 - 1
        return cls(flat[:count], flat[count : 2 * count], flat[2 * count :])

    @property
    def flat(self) -> Array:
        """As `sliding_columns` has them."""
        return jnp.concatenate(self)


def on_both_branches(values: Array) -> Array:
    """One value for each of the field's own switches. The two shares get zeros."""
    return BothBranches(values, values, jnp.zeros(2, values.dtype)).flat


def sliding_columns(columns: Columns) -> Columns:
    """Those of f⁻, those of f⁺, then α and 1 − α. The last two end the motion, as events do."""
    inner = columns.crossing & ~columns.is_event
    return Columns(np.concatenate([inner, columns.crossing, [True, True]]), columns.events + 2)


def sliding(program: Program, size: int, dtype: np.dtype, follows: bool = False) -> Program:
    """Its table of triggers has the completed rows of y appended. Its last switching function is
    α at order 0, and at order k is coefficient k − 1 of α times the scale. The triggers' noise is
    followed by how much the rate of each one's function differs between the two branches.

    If it `follows`, a `Path` comes after the surface. Where that is given, each completed row is
    what the path's earlier rows lead to.
    """
    sums, rows = len(program.sums), len(program.rows)

    def merged(minus: Outputs[Array], plus: Outputs[Array]) -> Outputs[Array]:
        return Outputs(*map(jnp.append, minus, plus))

    def start(inputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        path = Path(*inputs[-3:]) if follows else None
        t, y, signs, *params, sides, chosen = inputs[:-3] if follows else inputs
        (minus, kept_minus), (plus, kept_plus) = (
            program.start([t, y, jnp.where(sides == 0, given, firm(side * sides)), *params])
            for given, side in zip(BothBranches.of(signs), (-1, 1), strict=False)
        )
        minus, plus = Outputs(*minus), Outputs(*plus)
        gap, one = plus.y - minus.y, jnp.ones_like(t)
        nothing = [jnp.zeros(s.type.shape, s.type.dtype) for s in program.sums]

        def rates(dt: Array, dy: Array) -> Outputs[Array]:
            return Outputs(
                *program.advance(Order(one, one, 0 * one), [dt, dy], kept_plus, nothing)[0]
            )

        across = rates(0 * one, gap)
        drifts, normals = rates(one, minus.y).switches, across.switches
        drift, normal = (jnp.sum(jnp.where(chosen, x, 0)) for x in (drifts, normals))
        share = -drift / normal
        # Both branches must lead in, and the switches that change sign must be one surface.
        apart = jnp.abs(drifts + share * normals) > jnp.finfo(dtype).eps ** 0.5 * jnp.abs(normals)
        valid = (jnp.sum(jnp.where(chosen, sides, 0)) * normal < 0) & ~jnp.any(apart & (sides != 0))
        out = merged(minus, plus)
        spread = jnp.where(chosen, rates(0 * one, jnp.abs(minus.y) + jnp.abs(plus.y)).switches, 0)
        noise = 8 * epsilon(dtype) * (1 + jnp.abs(jnp.sum(spread) / normal))
        return list(
            out._replace(
                y=minus.y + share * gap,
                switches=jnp.append(out.switches, jnp.where(valid, share, -1)),
                triggers=jnp.append(plus.triggers, y),
                trigger_noise=jnp.append(plus.trigger_noise, across.triggers),
                noise=jnp.append(out.noise, jnp.full(2, noise)),
            )
        ), [kept_minus, kept_plus, gap, normal, share, chosen, path]

    def advance(
        order: Order, inputs: Sequence[Any], kept: Sequence[Any], totals: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        (dt, y), (kept_minus, kept_plus, gap, normal, share, chosen, path) = inputs, kept
        plain = order._replace(gain=jnp.ones_like(order.gain))

        def branch(y: Array, kept: PyTree, first: int) -> tuple[Outputs[Array], list[Array]]:
            out, new = program.advance(plain, [dt, y], kept, totals[first : first + sums])
            return Outputs(*out), new

        y = y + totals[-1] / order.k
        correction = -jnp.sum(jnp.where(chosen, branch(y, kept_plus, sums)[0].switches, 0)) / normal
        y = y + correction * gap
        used = y if path is None else jnp.where(path.given, path.term(order.k), y)
        minus, rows_minus = branch(used, kept_minus, 0)
        plus, rows_plus = branch(used, kept_plus, sums)
        coefficient = jnp.where(order.k > 1, correction * order.k, 0)
        out, difference = merged(minus, plus), plus.y - minus.y
        out = out._replace(
            y=order.gain * (minus.y + share * difference),
            switches=jnp.append(out.switches, coefficient),
            triggers=jnp.append(plus.triggers, y),
        )
        return list(out), [*rows_minus, *rows_plus, jnp.full(size, coefficient), difference]

    vector = jax.ShapeDtypeStruct((size,), dtype)
    second = (s._replace(left=s.left + rows, right=s.right + rows) for s in program.sums)
    all_sums = (*program.sums, *second, Sum(2 * rows, 2 * rows + 1, None, vector))
    return Program(start, advance, all_sums, (*program.rows * 2, vector, vector))
