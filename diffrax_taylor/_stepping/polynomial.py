"""Evaluates a table of Taylor coefficients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backends.engine import Scalar, Table, Vector
from .._backends.native.horner import horner_p
from .._compiler.kernel import Form
from .control import down_rows


class Motion(NamedTuple):
    increment: Vector  # P(τ) − P(0), kept apart from P(0) for compensated summation.
    slope: Vector  # dP/dτ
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

    one, zero = jnp.ones_like(tau), jnp.zeros(table.shape[1:], table.dtype)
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
