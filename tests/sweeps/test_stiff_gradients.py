"""Gradients and small components that are easy to get wrong without a sign of it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import diffrax_taylor as dt
from diffrax_taylor import CAUSES, MassMatrixTerm, Schedule, solve

from ..solving import assert_close, both_modes, drawn, final, promoting

A = jnp.array
TIGHT = {"rtol": 1e-9, "atol": 1e-9}


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [True, "auto"])
def test_the_gradient_in_a_parameter_that_is_small_beside_the_others(stiff):
    def end(p):
        def field(t, y, p):
            return A([p[0] - y[0] + p[1] * jnp.sin(20 * t), 1e5 * (y[0] - y[1])])

        return solve(field, 0, 10.0, A([1.0, 1]), p, stiff=stiff, **TIGHT).ys[0, 0]

    gradient = jax.jit(jax.grad(end))
    exact = 1 - np.exp(-10), (np.sin(200) - 20 * np.cos(200) + 20 * np.exp(-10)) / 401
    for p in drawn([(1e-3, 1e6), (1e-15, 1e-3)], 30):
        assert_close(gradient(p), exact, 1e-7 * max(p[0], 1))  # The solution is of that size.


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [True, "auto"])
def test_the_gradient_at_a_saved_time_inside_a_long_step_at_rest(stiff):
    def level(amounts, k):
        def field(t, y, k):
            return A([-k[0] * y[0], k[0] * y[0] - k[1] * y[1] + y[2], 0.0])

        dose = Schedule(A([1.0]), lambda t, y, k, i: y + A([amounts[0], 0, amounts[1]]))
        options = {"stiff": stiff, "triggers": [dose], "saveat": diffrax.SaveAt(ts=A([9.0, 12]))}
        return (
            solve(field, 0, 48.0, jnp.zeros(3), k, rtol=1e-5, atol=1e-5, **options).ys[:, 1].sum()
        )

    gradient = jax.jit(jax.grad(level))
    for k in drawn([(1e2, 1e5), (3e2, 3e3)]):
        assert_close(gradient(A([100.0, 0]), k), [0, 2 / k[1]], 1e-4)


def test_the_gradient_in_a_floating_capacitor():
    def out(logs):
        r1, r2, c = jnp.exp(logs)
        term = MassMatrixTerm(
            lambda t, v, _: A([(1 - v[0]) / r1, -v[1] / r2]), c * A([[1.0, -1], [-1, 1]])
        )
        return solve(term, 0, 0.05, jnp.zeros(2), **TIGHT).ys[0, 1]

    def exact(logs):
        r1, r2, c = jnp.exp(logs)
        return r2 / (r1 + r2) * jnp.exp(-0.05 / ((r1 + r2) * c))

    found, expected = jax.jit(jax.grad(out)), jax.jit(jax.grad(exact))
    for p in drawn([(1, 1e4), (1e5, 1e7), (1e-8, 1e-6)]):
        assert_close(found(np.log(p)), expected(np.log(p)), 1e-6)


@pytest.mark.slow
def test_a_search_for_entries_in_which_the_two_modes_differ():
    """Driven chains with a traced mass, a constraint and parameters over twelve decades."""

    def loss(p, tol):
        masses, rates, drives, frequencies = p.reshape(4, 3)
        masses = jnp.exp(masses)

        def field(t, y, _):
            inflow = A([1.0, rates[0] * y[0], rates[1] * y[3]]) + drives * jnp.sin(frequencies * t)
            return jnp.append(inflow - rates * y[:3], y[1] - y[3] - 0.1 * y[3] ** 3)

        term, saveat = MassMatrixTerm(field, jnp.append(masses, 0)), diffrax.SaveAt(ts=A([0.7, 3]))
        ys = solve(term, 0, 3.0, jnp.zeros(4), rtol=tol, atol=tol, saveat=saveat, max_steps=500).ys
        return jnp.sum(jnp.tanh(ys))

    forward, reverse = jax.jit(jax.jacfwd(loss)), jax.jit(jax.grad(loss))
    ranges = [(1e-9, 1e3)] * 3 + [(1e-1, 1e3)] * 3 + [(1e-12, 1)] * 3 + [(1, 30)] * 3
    for *p, tol in drawn([*ranges, (1e-7, 1e-5)], 60):
        p[:3] = np.log(p[:3])
        expected = forward(np.array(p), tol)
        allowed = 1e3 * tol * (np.abs(expected) + 1 / np.maximum(np.abs(p), 1))
        assert np.all(np.abs(reverse(np.array(p), tol) - expected) <= allowed), (p, tol)


@jax.custom_vjp
def root(a):
    """Of x³ + x = a, by bisection, whose own derivative is zero."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        over = middle**3 + middle > a
        return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

    return sum(jax.lax.fori_loop(0, 60, halve, (0 * a - 10.0, 0 * a + 10.0))) / 2


root.defvjp(lambda a: (root(a), root(a)), lambda x, cotangent: (cotangent / (3 * x * x + 1),))


def squaring(rule):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (rule(x, cotangent),))
    return square


@pytest.mark.slow
@both_modes
def test_the_rule_of_a_custom_vjp_function_of_the_parameters_and_in_a_reset(mode):
    def end(a):
        dose = Schedule(A([0.5]), lambda t, y, a, i: y * root(a))
        return solve(lambda t, y, a: -root(a) * y, 0, 1, 1.0, a, triggers=[dose], **TIGHT).ys[0]

    slope = jax.jit(mode(end))
    for x in 0.3, 1.0, 1.7:
        assert_close(slope(x**3 + x), (1 - x) * np.exp(-x) / (3 * x * x + 1), 1e-8)


def test_such_a_rule_inside_a_loop_and_a_branch_of_a_reset():
    def reset(t, y, a, i):
        scaled = jax.lax.cond(t > 0, lambda: y * root(a), lambda: y)
        return jax.lax.fori_loop(0, 2, lambda _, y: y * root(a), scaled)

    def end(a):
        dose = Schedule(A([0.5]), reset)
        return solve(lambda t, y, a: 0 * y, 0, 1, 1.0, a, triggers=[dose], **TIGHT).ys[0]

    assert_close(jax.grad(end)(2.0), 3 / 4, 1e-8)


@pytest.mark.slow
def test_a_second_derivative_through_such_a_rule():
    def end(a):
        return solve(lambda t, y, a: root(a) + 0 * y, 0, 1, 0.0, a, **TIGHT).ys[0]

    assert_close(jax.jit(jax.hessian(end))(2.0), -6 / 4**3, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.DirectAdjoint])
def test_a_rule_for_a_function_of_y_must_agree_with_its_body(adjoint):
    def end(square, y0):
        options = {"adjoint": adjoint(), "max_steps": 16, "tol": 1e-9}
        return final(lambda t, y, _: -square(y), y0, 1.0, **options)[0]

    true, false = squaring(lambda x, c: 2 * x * c), squaring(lambda x, c: c)
    assert_close(jax.grad(end, 1)(true, 1.0), 0.25, 1e-8)
    assert_close(end(false, 1.0), 0.5, 1e-8)
    if adjoint is diffrax.DirectAdjoint:  # No derivative of a step in diffrax's loop raises.
        assert np.isnan(jax.grad(end, 1)(false, 1.0))
        return
    with pytest.raises(RuntimeError, match="custom_vjp"):
        jax.block_until_ready(jax.grad(end, 1)(false, 1.0))


def test_a_rule_that_is_not_linear_is_refused():
    square = squaring(lambda x, c: jnp.clip(2 * x * c, -1, 1))
    with pytest.raises(NotImplementedError, match="custom_vjp.*not linear"):
        jax.grad(lambda a: solve(lambda t, y, a: -square(a) * y, 0, 1, 1.0, a, **TIGHT).ys[0])(1.0)


def at_rest(field, y0, args, **options):
    event = diffrax.Event(diffrax.steady_state_event())
    return solve(field, 0, jnp.inf, y0, args, event=event, **(TIGHT | options)).ys[0]


@pytest.mark.slow
def test_a_steady_state_in_float32_with_rates_far_apart():
    def rest(p):
        def field(t, y, p):
            return jnp.stack([1e5 * (y[1] - y[0]), p - y[1]])

        return at_rest(field, jnp.ones(2), p, rtol=1e-4, atol=1e-6, stiff=True)

    with jax.enable_x64(False):
        assert_close(jax.jacfwd(rest)(1.0), [1.0, 1.0], 1e-3)


@pytest.mark.slow
def test_a_steady_state_with_a_rate_matrix_in_args():
    @promoting
    def rates(k):
        moves = jnp.diag(k[:2], -1) + jnp.diag(k[2:], 1)
        return moves - jnp.diag(moves.sum(0))

    def rest(logs):
        return at_rest(lambda t, y, q: q @ y, A([1.0, 0, 0]), rates(jnp.exp(logs)), stiff=True)[0]

    def exact(logs):
        return jax.nn.softmax(jnp.cumsum(jnp.append(0.0, logs[:2] - logs[2:])))[0]

    found = jax.jit(jax.grad(rest))
    for k in drawn([(1e-1, 1e3)] * 4, 50):
        assert_close(found(np.log(k)), jax.grad(exact)(np.log(k)), 1e-6)


def cube_in_a_loop(y):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * y), (0, y))[1]


@pytest.mark.parametrize(
    "function, power",
    [(cube_in_a_loop, 3), (squaring(lambda x, c: 2 * x * c), 2)],
    ids=["while", "rule"],
)
def test_a_steady_state_of_a_field_that_has_one_mode_of_derivatives_alone(function, power):
    found = jax.grad(lambda p: at_rest(lambda t, y, p: p - function(y), 0.5, p))(1.0)
    assert_close(found, 1 / power, 1e-6)


def test_the_derivative_of_a_steady_state_lowers_for_a_tpu():
    def rest(p):
        return at_rest(lambda t, y, p: p - y * y, jnp.ones(3), p, throw=False).sum()

    assert jax.jit(jax.grad(rest)).trace(1.0).lower(lowering_platforms=("tpu",)).as_text()


def test_a_lost_component_that_feeds_another_is_not_forgotten():
    @jax.jit
    def run(decay, t1):
        def field(t, y, _):
            growth = jnp.where(t > 60, 1.0, -10.0) * y[1] * (1 - y[1])
            return A([-decay * y[0], y[0] + growth, -1e4 * (y[2] - jnp.cos(t / 20))])

        solution = solve(field, 0, t1, A([0.1, 0.1, 0]), stiff=True, throw=False, **TIGHT)
        return solution.stats["cause"], solution.result, solution.ys[0, 1]

    for (decay,) in drawn([(1.3, 3)], 30):
        assert run(decay, 60 + 80 * decay)[0] == CAUSES.under_atol
        _, result, y = run(decay, 60 + 30 * decay)  # It is still far under `atol` then.
        assert result == diffrax.RESULTS.successful and abs(y) < 1e-9


def test_a_lost_component_that_a_reset_moves_is_not_forgotten():
    @jax.jit
    def run(share):
        def field(t, y, _):
            return A([-1.2 * y[0], y[1] * (1 - y[1]), -1e4 * (y[2] - jnp.cos(t / 20))])

        passage = Schedule(A([50.0]), lambda t, y, _, i: y.at[1].add(share * y[0]))
        options = {"rtol": 1e-6, "atol": 1e-6, "stiff": True, "throw": False}
        return solve(field, 0, 150.0, A([1.0, 0, 0]), triggers=[passage], **options)

    for share in 1.0, 1e-3, 1e-6:
        assert run(share).stats["cause"] == CAUSES.under_atol
    assert run(0.0).result == diffrax.RESULTS.successful


def test_a_chain_that_decays_far_under_atol_is_no_failure():
    rates = np.diag([-1.0, -3, -1e4, -2]) + np.diag([1.0, 3, 1e4], -1) + np.diag([0, 0, 1.0], 1)
    solution = dt.solve(
        lambda t, y, _: rates @ y,
        0,
        500.0,
        jnp.ones(4),
        stiff=True,
        saveat=diffrax.SaveAt(ts=A([5.0, 500])),
        **TIGHT,
    )
    assert_close(solution.ys, [scipy.linalg.expm(t * rates) @ np.ones(4) for t in (5, 500)], 1e-7)
