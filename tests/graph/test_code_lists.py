"""A field's code lists give its series, its Jacobian and their derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_taylor._backends.along import ORDERS, Listed
from diffrax_taylor._backends.expander import prepare
from diffrax_taylor._compiler import kernel
from diffrax_taylor._compiler.kernel import Form
from diffrax_taylor._graph.reading.field import Values

from ..solving import assert_close

A = jnp.array
SIZE, T, LENGTH = 4, 0.7, 0.1
MIXING = np.array([[1.0, 0, 2, 0], [0, 0, -1, 0], [0, 3, 0, 0], [0.5, 0, 0, 1]])


def kinetics(t, y, p):
    rate = p[0] * y[0] * y[1] - p[1] * y[2] / (p[2] + y[2])
    return A([t - rate, -rate, rate + y[3] ** 3, p[0] / y[0] - y[3] / p[1]])


def functions(t, y, p):
    first = jnp.exp(-p[0] * y[0]) + jnp.log(y[1]) * jnp.sin(p[1] * t) + jnp.tanh(y[2])
    second = jnp.cosh(y[0]) * jnp.arctan(y[3]) + jnp.tan(y[1] / 2) + jnp.expm1(y[2])
    return A([first, second, y[0] ** p[2] + jnp.sqrt(y[1]), 10 ** y[2] + jax.nn.sigmoid(y[3])])


def branches(t, y, p):
    undefined = jnp.where(y[0] > 9, jnp.log(jnp.where(y[0] > 9, y[0] - 9, 1)), y[0] * y[1])
    dose = jnp.select([t < 0.2, t % 2 < 1], [p[0], p[1]], p[2])
    return A(
        [
            undefined,
            jnp.maximum(y[1], 0.1) * dose,
            jnp.abs(y[2] - 3),
            y[3] * jnp.asarray(t > 0, y.dtype),
        ]
    )


def arrays(t, y, p):
    density = p[0] / jnp.sum(y * np.arange(1.0, 5))
    flows = jnp.zeros(SIZE).at[np.array([0, 2, 2])].add(y[np.array([3, 1, 1])] * p)
    return MIXING @ (density * y) + flows + jnp.cumsum(y) * (y @ y)


FIELDS = [kinetics, functions, branches, arrays]


def drawn_path(seed=0, dtype=float):
    generator = np.random.default_rng(seed)
    table = generator.uniform(0.5, 1.5, (ORDERS, SIZE)) * 0.2 ** np.arange(ORDERS)[:, None]
    return A(table, dtype), A(generator.uniform(0.5, 2, 3), dtype)


def prepared(field, p):
    def function(t, y):
        return Values(field(t, y, p))

    return prepare(function, SIZE, p.dtype, ORDERS, "llvm", stiff=True)


def natively(field, work, p, *arrays):
    """`work(along, shifted, *arrays)` in a kernel."""
    expander, params = prepared(field, p)
    assert expander.listing(Form.NATIVE) is not None

    def run(form, params, *arrays):
        along = expander.along(form, jnp.zeros(expander.field.switches, p.dtype), params)
        return work(along, expander.shifted, *arrays)

    return kernel.run(run, [params, *arrays], kernel.Options(True, True))


def exact_integral(field, t, table, p, orders):
    """By derivatives of the field along the polynomial, one inside the other."""

    def derivative(function):
        return lambda tau: jax.jvp(function, [tau], [jnp.ones_like(tau)])[1]

    def along(tau):
        return field(t + LENGTH * tau, sum(x * tau**k for k, x in enumerate(table)), p)

    rows, function = [], along
    for k in range(orders):
        rows.append(LENGTH * function(jnp.zeros(())) / math.factorial(k + 1))
        function = derivative(function)
    return jnp.stack(rows)


def integral(along, _, table):
    t, length = (jnp.asarray(x, table.dtype) for x in (T, LENGTH))
    return along.integral(t, table, length, jnp.int32(ORDERS))


@pytest.mark.parametrize("field", FIELDS)
def test_the_series_sums_to_the_field_along_the_path(field):
    """With all orders right, the error falls as the eighth power of the way."""
    table, p = drawn_path()
    rows = np.asarray(jax.jit(lambda p: natively(field, integral, p, table))(p))
    slopes = rows * np.arange(1, ORDERS + 1)[:, None] / LENGTH

    def error(tau):
        powers = tau ** np.arange(ORDERS)
        return np.max(np.abs(powers @ slopes - field(T + LENGTH * tau, powers @ table, p)))

    assert error(0.02) < 1e-12
    assert 200 < error(0.4) / error(0.2) < 330


@pytest.mark.parametrize("field", FIELDS)
def test_the_jacobian_and_the_values_at_points(field):
    def work(along, shifted, states):
        near, pattern = along.linearised(jnp.asarray(T), states[0]), shifted.pattern
        full = jnp.zeros((SIZE, SIZE)).at[pattern.rows, pattern.columns].set(near.entries)
        return full, near.in_time, along.slopes(A([T, 0.1]), states)

    run = jax.jit(lambda states, p: natively(field, work, p, states))
    for seed in range(20):
        table, p = drawn_path(seed)
        states = jnp.stack([table[0], table[0] + table[1]])
        jacobian, in_time, slopes = run(states, p)
        assert_close(jacobian, jax.jacfwd(field, 1)(T, states[0], p), 1e-13)
        assert_close(in_time, jax.jacfwd(field, 0)(T, states[0], p), 1e-13)
        assert_close(slopes, A([field(T, states[0], p), field(0.1, states[1], p)]), 1e-13)


@pytest.mark.parametrize("field", FIELDS)
def test_the_tangent_is_the_derivative_and_the_adjoint_is_its_transpose(field):
    (table, p), (d_table, dp), (seeds, _), dt = drawn_path(), drawn_path(1), drawn_path(2), 0.3

    @jax.jit
    def both(p, dp):
        def constants(p):
            expander, params = prepared(field, p)
            return expander.listing(Form.NATIVE).constants(params)

        values, tangents = jax.jvp(constants, [p], [dp])
        expander, _ = prepared(field, p)
        listing, signs = expander.listing(Form.NATIVE), np.zeros(expander.field.switches)

        def run(_, values, tangents):
            t, length = jnp.asarray(T), jnp.asarray(LENGTH)
            doubled = Listed(listing, signs, jnp.append(values, tangents), jnp.asarray(dt))
            pushed = doubled.integral(t, jnp.hstack([table, d_table]), length, ORDERS)[:, SIZE:]
            of_t, of_table, of_values = Listed(listing, signs, values).pulled(
                t, table, length, seeds
            )
            return pushed, of_t * dt + jnp.sum(of_table * d_table) + of_values @ tangents

        return kernel.run(run, [values, tangents], kernel.Options(True, True))

    pushed, pulled = both(p, dp)
    exact = jax.jvp(lambda *x: exact_integral(field, *x, 2), [T, table, p], [dt, d_table, dp])[1]
    assert_close(pushed[:2], exact, 1e-12)
    assert_close(pulled, np.sum(pushed * seeds), 1e-12)


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_each_member_of_a_batch_has_its_own_series(dtype, tolerance):
    tables, ps = map(jnp.stack, zip(*(drawn_path(seed) for seed in range(5)), strict=True))
    batch = jax.jit(jax.vmap(lambda table, p: natively(kinetics, integral, p, table)))
    exact = jax.jit(jax.vmap(lambda table, p: exact_integral(kinetics, T, table, p, 3)))
    assert_close(batch(tables.astype(dtype), ps.astype(dtype))[:, :3], exact(tables, ps), tolerance)


def test_an_overflow_or_a_root_at_zero_leaves_the_series_finite():
    def field(t, y, p):
        gate = 1 / (1 + jnp.exp(2000 * y[0]))
        return A([gate + y[1], jnp.sqrt(y[2]), jnp.tanh(1e3 * y[1]), y[2] ** p[0] + y[3]])

    def work(along, shifted, table):
        return integral(along, shifted, table), along.linearised(jnp.asarray(T), table[0]).entries

    table, p = drawn_path()
    table = table.at[:, 2].set(0)
    rows, entries = jax.jit(lambda p: natively(field, work, p, table))(p)
    slopes = np.stack([table[:, 1], 0 * table[:, 0], np.eye(ORDERS)[0], table[:, 3]], 1)
    assert_close(rows, LENGTH * slopes / np.arange(1, ORDERS + 1)[:, None], 1e-14)
    assert sorted(entries[entries != 0]) == [1, 1]


def test_a_scalar_that_reaches_every_row_costs_one_outer_product():
    size = 60

    def field(t, y):
        mixed = y / jnp.sum(y * y)
        for _ in range(10):
            mixed = jnp.sin(mixed)
        return Values(mixed)

    expander, _ = prepare(field, size, np.dtype(float), ORDERS, "llvm", stiff=True)
    assert expander.listing(Form.NATIVE).linearisation.rows < 2 * size**2


def test_what_has_no_instruction_is_left_to_the_recurrence():
    def field(t, y, p):
        return jnp.linalg.solve(jnp.diag(y) + MIXING, y)

    def wrapped(t, y, p):
        return y * (t % p[0])

    def lists(p):
        assert prepared(field, p)[0].listing(Form.NATIVE) is None
        # The remainder's head moves with the period, so only its derivatives are left.
        listing = prepared(wrapped, p)[0].listing(Form.NATIVE)
        assert listing.with_tangent is None and listing.transposed is None

    jax.eval_shape(lists, drawn_path()[1])
