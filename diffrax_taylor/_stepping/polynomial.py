"""Evaluates a table of Taylor coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backends.engine import Scalar, Table, Vector
from .._backends.native.horner import horner_p
from .._compiler.kernel import Form
from .._compiler.uniform import highest, uniform
from .control import down_rows, row, set_row


class Motion(NamedTuple):
    increment: Vector  # P(τ) − P(0), kept apart from P(0) for compensated summation.
    slope: Vector  # The polynomial's derivative in τ.
    power: Scalar  # τ to the degree.


def horner(table: Table, degree: Array, tau: Scalar, reversible: bool = False) -> Motion:
    """The polynomial in rows 0 to `degree` of `table`, at τ."""

    def step(k: Array, coefficient: Array, carry: Motion) -> Motion:
        value, slope, power = carry
        used = k <= degree
        coefficient = lax.select(used, coefficient, jnp.zeros_like(coefficient))
        return Motion(
            value * tau + coefficient, slope * tau + value, power * lax.select(used, tau, one)
        )

    one = jnp.ones_like(tau)
    zero = jnp.zeros(table.shape[1:], table.dtype)
    carry = Motion(zero, zero, one)
    if reversible:
        rows = (jnp.arange(1, len(table), dtype=jnp.int32), table[1:])
        carry, _ = lax.scan(lambda carry, row: (step(*row, carry), None), carry, rows, reverse=True)
    else:
        carry = down_rows(table, degree, step, carry)
    value, slope, power = carry
    return Motion(value * tau, slope * tau + value, power)


def evaluate(form: Form, table: Table, degree: Array, tau: Scalar) -> Motion:
    """`horner` where no derivative is taken, by the quickest means."""
    if form is Form.NATIVE:
        return Motion(*horner_p.bind(table, degree, tau))
    return horner(table, degree, tau)


def shifted(form: Form, table: Table, degree: Array, tau: Scalar, count: int) -> list[Vector]:
    """The polynomial's first coefficients about τ: its value, its slope, and so on."""
    if count <= 2:
        motion = evaluate(form, table, degree, tau)
        return [row(table, 0) + motion.increment, motion.slope][:count]

    def divide(term: Vector, sums: list[Vector]) -> list[Vector]:
        return [total * tau + new for total, new in zip(sums, [term, *sums], strict=False)]

    def step(k: Array, coefficient: Vector, sums: list[Vector]) -> list[Vector]:
        return divide(jnp.where(k <= degree, coefficient, 0), sums)

    zeros = [jnp.zeros(table.shape[1:], table.dtype)] * count
    return divide(row(table, 0), down_rows(table, degree, step, zeros))


def spread(seeds: Table, degree: Array, tau: Scalar, cotangents: Sequence[Vector]) -> Table:
    """The transpose of `shifted`, added to a table of cotangents."""

    def step(carry: tuple[Array, Table, list[Vector]]) -> tuple[Array, Table, list[Vector]]:
        k = uniform(carry[0])
        seeds = carry[1]
        terms = carry[2]
        seeds = set_row(seeds, k, row(seeds, k) + jnp.where(k <= degree, terms[0], 0))
        later = [a * tau + b for a, b in zip(terms, terms[1:], strict=False)]
        return k + 1, seeds, [*later, terms[-1] * tau]

    top = highest(degree)
    start = (jnp.int32(0), seeds, list(cotangents))
    return lax.while_loop(lambda carry: uniform(carry[0]) <= top, step, start)[1]
