"""A DAE finds the root that it belongs to and keeps it. Each test compiles once for many draws."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import wrightomega

from diffrax_taylor import CAUSES, ImplicitTaylor, MassMatrixTerm, Schedule, Trigger, solve

from ...solving import assert_close, drawn

A = jnp.array


@pytest.mark.slow
def test_acidity_stays_positive_after_a_dose_of_base():
    """Some doses pass the equivalence point, where the pole at zero is too weak to show."""

    def balance(h, base, acid, constant):
        return h + base - 1e-14 / h - acid * constant / (constant + h)

    @jax.jit
    def acidity(dose, constant, atol):
        def field(t, y, _):
            return A([-0.05 * y[0], -0.05 * y[1], balance(y[2], y[0], y[1], constant)])

        added = Schedule(A([1.0]), lambda t, y, _, i: y.at[0].add(dose))
        term, options = MassMatrixTerm(field, A([1.0, 1, 0])), {"rtol": 1e-8, "atol": atol}
        return solve(term, 0, 3.0, A([0, 0.1, 1e-3]), triggers=[added], **options).ys[0, 2]

    for dose, constant in drawn([(1e-3, 0.3), (1e-7, 1e-2)]):
        amounts = dose * np.exp(-0.1), 0.1 * np.exp(-0.15), constant
        exact = brentq(balance, 1e-16, 1, amounts, xtol=1e-28)
        assert acidity(dose, constant, 1e-18) == pytest.approx(exact, rel=1e-5, abs=0)
        assert acidity(dose, constant, 1e-8) == pytest.approx(exact, rel=1e-2, abs=0)


@pytest.mark.slow
def test_free_drug_keeps_its_root_after_a_washout_and_so_does_its_derivative():
    def free(p):
        def field(t, y, _):
            return A([-0.04 * y[0], y[1] + 5 * y[1] / (p[0] + y[1]) - y[0]])

        wash = Schedule(A([1.0]), lambda t, y, _, i: y.at[0].multiply(p[1]))
        term = MassMatrixTerm(field, A([1.0, 0]))
        return solve(term, 0, 2.0, A([8.0, 3]), rtol=1e-9, atol=1e-13, triggers=[wash]).ys[0, 1]

    def exact(p):
        total = 8 * p[1] * np.exp(-0.08)
        rest = 5 + p[0] - total
        return 2 * p[0] * total / (rest + jnp.sqrt(rest**2 + 4 * p[0] * total))

    found, expected = (jax.jit(jax.value_and_grad(f)) for f in (free, exact))
    for p in drawn([(1e-4, 0.1), (0.01, 0.6)]):
        np.testing.assert_allclose(np.hstack(found(p)), np.hstack(expected(p)), 1e-5)


def test_a_fold_is_an_impasse():
    @jax.jit
    def run(b, t1, tol):
        term = MassMatrixTerm(
            lambda t, y, _: A([1.0, y[0] - y[1] - b * jnp.sin(y[1])]), A([1.0, 0])
        )
        solution = solve(term, 0, t1, jnp.zeros(2), rtol=tol, atol=tol, throw=False)
        return solution.stats["cause"], solution.ts[0]

    for b, tol in drawn([(1.2, 20), (1e-10, 1e-4)], 200):
        fold = np.arccos(-1 / b) + np.sqrt(b * b - 1)
        cause, t = run(b, fold + 0.5, tol)
        assert cause == CAUSES.impasse or cause == CAUSES.out_of_reach, (b, tol)
        assert t == pytest.approx(fold, abs=1e-3)


@pytest.mark.slow
def test_a_diode_starts_at_any_voltage_and_after_an_edge():
    """The exponential overflows at the guess from 19 V on."""

    @jax.jit
    def currents(volts):
        def field(t, y, _):
            source = jnp.where(t < 1, volts, 2 * volts)
            return A([0.0, 1e-12 * jnp.expm1((source - y[1]) / 0.026) - y[1] / 100])

        saveat, term = diffrax.SaveAt(t0=True, t1=True), MassMatrixTerm(field, A([1.0, 0]))
        return solve(term, 0, 2.0, jnp.zeros(2), rtol=1e-9, atol=1e-9, saveat=saveat).ys[:, 1]

    for (volts,) in drawn([(0.5, 100)], 30):
        sources = np.array([volts, 2 * volts]) + 1e-10
        exact = 0.026 * wrightomega(np.log(1e-10 / 0.026) + sources / 0.026) - 1e-10
        assert_close(currents(volts), exact, 1e-7)


@pytest.mark.slow
def test_a_flow_that_is_guessed_as_zero():
    @jax.jit
    def run(head, loss):
        term = MassMatrixTerm(
            lambda t, y, _: A([-y[1], y[0] - loss * y[1] * abs(y[1])]), A([1.0, 0])
        )
        return solve(term, 0, 0.1, A([head, 0]), rtol=1e-9, atol=1e-9).ys[0, 1]

    for head, loss in drawn([(0.1, 100), (0.1, 100)], 30):
        for sign in 1, -1:
            exact = sign * (np.sqrt(head / loss) - 0.05 / loss)
            assert_close(run(sign * head, loss), exact, 1e-7)


@pytest.mark.slow
def test_a_voltage_recovers_after_a_fault():
    """During the fault it is nearer to the other root of the sound equations, which is zero."""

    @jax.jit
    def voltages(short):
        def field(t, y, _):
            load = 5 + jnp.where((t > 1) & (t < 1.1), short, 0.0)
            return A([-0.1 * y[0], y[0] * y[1] - load * y[1] ** 2])

        saveat, term = diffrax.SaveAt(ts=A([1.05, 2])), MassMatrixTerm(field, A([1.0, 0]))
        return solve(term, 0, 2.0, A([5.5, 1]), rtol=1e-9, atol=1e-9, saveat=saveat).ys[:, 1]

    for (short,) in drawn([(1, 25)], 30):
        assert_close(voltages(short), 5.5 * np.exp([-0.105, -0.2]) / [5 + short, 5], 1e-7)


@pytest.mark.slow
def test_a_guarded_root_of_time_in_a_constraint():
    @jax.jit
    def run(guard):
        def field(t, y, _):
            return A([-0.8 * y[1], y[1] - y[0] + 0.4 * jnp.sqrt(t + guard) * y[1]])

        term = MassMatrixTerm(field, A([1.0, 0]))
        return solve(term, 0, 2.0, jnp.ones(2), rtol=1e-7, atol=1e-7).ys[0, 0]

    for guard in 0.0, 1e-200, 1e-100, 1e-50, 1e-30, 1e-20, 1e-16:
        assert_close(run(guard), np.exp(10 * np.log1p(0.4 * np.sqrt(2)) - 4 * np.sqrt(2)), 1e-5)


@pytest.mark.slow
def test_a_trigger_fires_once_at_a_crossing_at_index_3():
    def rod(t, y, _):
        x, z, u, w, tension = y
        return A([u, w, -tension * x, -tension * z - 9.81, x * x + z * z - 1])

    @jax.jit
    def run(angle, tol):
        brake = Trigger(lambda t, y, _: y[0], False, lambda t, y, _: y.at[2:4].multiply(0.8))
        y0, term = (
            A([jnp.sin(angle), -jnp.cos(angle), 0, 0, 0]),
            MassMatrixTerm(rod, A([1.0] * 4 + [0])),
        )
        _, z, u, w, _ = solve(term, 0, 3.5, y0, rtol=tol, atol=tol, triggers=[brake]).ys[0]
        return (u * u + w * w) / 2 + 9.81 * (1 + z)

    for angle, tol in drawn([(0.1, 1.9), (1e-9, 1e-6)]):
        assert_close(run(angle, tol), 0.8**4 * 9.81 * (1 - np.cos(angle)), 1e-4)


SLAVED = MassMatrixTerm(lambda t, y, _: A([-y[0], y[1] - 8 * y[0]]), A([1.0, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["boolean", "real"])
@pytest.mark.parametrize("adjoint", ["RecursiveCheckpointAdjoint", "DirectAdjoint"])
def test_an_event_reads_the_consistent_start_and_not_the_guess(adjoint, kind):
    def condition(t, y, level, **_):
        return y[1] < level if kind == "boolean" else y[1] - level

    @jax.jit
    def run(guess, level):
        options = {"event": diffrax.Event(condition), "adjoint": getattr(diffrax, adjoint)()}
        options["stepsize_controller"] = diffrax.PIDController(1e-9, 1e-9, dtmax=0.1)
        problem = SLAVED, ImplicitTaylor(), 0, 5, None, A([1.0, guess]), level
        solution = diffrax.diffeqsolve(*problem, **options)
        return solution.ts[0], solution.ys[0, 1], solution.event_mask

    for guess in 0.0, 8.0, 20.0:
        t, y, occurred = run(guess, 1.0)
        assert occurred and np.log(8) <= t <= np.log(8) + 0.11
        assert_close(y, 8 * np.exp(-t), 1e-8)
    if kind == "boolean":
        assert_close(run(20.0, 9.0)[:2], [0.0, 8.0])


@pytest.mark.slow
def test_a_steady_state_is_one_of_little_slope_whatever_the_mass():
    @jax.jit
    @jax.value_and_grad
    def charged(volts, capacity):
        term = MassMatrixTerm(lambda t, v, _: (volts - v) / 1e8, capacity)
        event = diffrax.Event(diffrax.steady_state_event())
        return solve(term, 0, jnp.inf, 0.0, rtol=1e-8, atol=1e-8, event=event).ys[0]

    for volts, capacity in drawn([(0.1, 10), (1e-12, 1e-8)], 30):
        assert_close(charged(volts, capacity), [volts, 1.0], 1e-6)


def test_diffraxs_own_loop_refuses_a_steady_state_of_a_dae():
    options = {"event": diffrax.Event(diffrax.steady_state_event())}
    options["stepsize_controller"] = diffrax.PIDController(1e-8, 1e-8)
    problem = SLAVED, ImplicitTaylor(), 0, 5, None, A([1.0, 8])
    with pytest.raises(ValueError, match="would test M·y′"):
        diffrax.diffeqsolve(*problem, adjoint=diffrax.DirectAdjoint(), **options)
