"""Differential-algebraic equations, against closed forms and the same systems as ODEs."""

import os

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from diffrax import RESULTS, SaveAt
from jax.experimental.sparse import BCOO

from diffrax_taylor import (
    CAUSES,
    AdaptiveDegreeController,
    AdaptiveTaylor,
    ImplicitTaylor,
    MassMatrixTerm,
    Schedule,
    Taylor,
    TaylorAdjoint,
    Trigger,
    solve,
    taylor_coefficients,
    trigger_history,
)

from ...solving import assert_close, both_backends, both_modes, one_of

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
FIRST, ROD, LEVEL = np.array([1.0, 0]), np.array([1.0, 1, 1, 1, 0]), np.array([1.0, 0, 0, 0, 0])


def run(field, mass, t1, y0, args=None, t0=0.0, ts=None, **options):
    options = TIGHT | {"saveat": SaveAt(t1=True) if ts is None else SaveAt(ts=ts)} | options
    return solve(
        MassMatrixTerm(field, mass), t0, t1, jax.tree.map(jnp.asarray, y0), args, **options
    )


def charging(t, y, source):
    """A capacitor's voltage, and the current through a resistance of 2."""
    return jnp.stack([y[1], source - y[0] - 2 * y[1]])


def rod(t, y, gravity):
    x, z, u, w, tension = y
    return jnp.stack([u, w, -tension * x, -tension * z - gravity, x**2 + z**2 - 1])


def swinging(angle, speed, gravity, t):
    """The rod's state from the angle's own ODE, by explicit steps at a far tighter tolerance."""

    def field(t, y, gravity):
        return jnp.stack([y[1], -gravity * jnp.sin(y[0])])

    options = {"rtol": 1e-14, "atol": 1e-14, "saveat": SaveAt(ts=t)}
    ys = solve(field, 0.0, t[-1], jnp.stack([angle, speed]), gravity, **options).ys
    return on_rod(*ys.T, gravity).T


def on_rod(angle, speed, gravity):
    x, z = jnp.sin(angle), -jnp.cos(angle)
    return jnp.stack([x, z, -z * speed, x * speed, speed**2 - gravity * z])


@pytest.mark.slow
@both_backends
def test_index_one_from_a_wrong_guess(backend):
    ts = jnp.linspace(0, 5, 11)
    saveat = SaveAt(t0=True, ts=ts, dense=True)
    solution = run(charging, FIRST, 5.0, np.array([1.0, 40]), 3.0, saveat=saveat, backend=backend)
    current = np.exp(-np.r_[0, ts] / 2)
    assert_close(solution.ys, np.c_[3 - 2 * current, current])
    assert_close(solution.evaluate(1.23)[1], np.exp(-0.615))


@pytest.mark.slow
def test_drawn_guesses_at_a_diode():
    """Newton's method must be damped from below, and comes down slowly from above."""

    def field(t, y, _):
        return jnp.stack([-y[0], y[0] - y[1] - 1e-9 * jnp.exp(y[1] / 0.025)])

    generator = np.random.default_rng(0)
    y0 = np.c_[generator.uniform(0.1, 30, 200), generator.uniform(-5, 3, 200)]
    ts = np.array([0.0, 1.0])
    source, voltage = jax.vmap(lambda y0: run(field, FIRST, 1.0, y0, ts=ts).ys)(y0).T
    expected = y0[:, 0] * np.exp(-ts)[:, None]
    assert_close(source, expected)
    assert_close(voltage, expected - scipy.special.wrightomega(40 * expected + np.log(4e-8)) / 40)


@pytest.mark.slow
def test_index_two_in_both_directions():
    def field(t, y, _):
        return jnp.stack([y[1] - y[0], y[0] - jnp.sin(t)])

    ts = np.linspace(0, [10, -10], 41).T
    got = jax.vmap(lambda ts: run(field, FIRST, ts[-1], np.array([0.0, 7]), ts=ts).ys)(ts)
    assert_close(got, np.stack([np.sin(ts), np.cos(ts) + np.sin(ts)], -1))


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
def test_drawn_pendulums_meet_the_tolerance_in_the_tension_too(tol):
    generator, ts = np.random.default_rng(1), jnp.linspace(0, 3, 50)
    draws = generator.uniform([-2, -1, 0.5], [2, 1, 3], (100, 3))

    def both(x):
        y0 = on_rod(*x).at[4].set(5.0)
        return run(rod, ROD, 3.0, y0, x[2], ts=ts, rtol=tol, atol=tol).ys, swinging(*x, ts)

    assert_close(*jax.vmap(both)(draws), 30 * tol)


@pytest.mark.slow
@pytest.mark.optimised
@both_modes
def test_derivatives_at_index_three(mode):
    """In the start, a parameter, the saved times and the mass, which rescales gravity."""
    point = jnp.array([1.2, 0.3, 2.0, 1.7, 1.5])

    def times(x):
        return jnp.stack([0.0, 1.0, x[3], 3.0])

    def ours(x):
        mass = jnp.stack([1.0, 1.0, x[4], x[4], 0.0])
        return run(rod, mass, 3.0, on_rod(*x[:3]), x[2], ts=times(x)).ys

    def expected(x):
        return swinging(x[0], x[1], x[2] / x[4], times(x)).at[:, 4].multiply(x[4])

    assert_close(mode(ours)(point), jax.jacfwd(expected)(point), 3e-8)


@pytest.mark.slow
@both_modes
def test_derivatives_in_a_full_singular_mass(mode):
    """What M·y keeps is y₀ + p·y₁, and so the guess itself counts."""

    def ours(x):
        mass = jnp.outer(jnp.array([1.0, 2]), jnp.stack([1.0, x[0]]))

        def field(t, y, _):
            return jnp.stack([-y[0], -2 * y[0] + y[1] - x[1] * y[0]])

        return run(field, mass, 1.0, x[2:], ts=jnp.array([0.0, 1])).ys

    def expected(x):
        inertia = 1 + x[0] * x[1]
        first = (x[2] + x[0] * x[3]) / inertia * jnp.exp(-jnp.array([0.0, 1]) / inertia)
        return jnp.outer(first, jnp.stack([1.0, x[1]]))

    point = jnp.array([0.5, 3.0, 1.0, -4.0])
    assert_close(ours(point), expected(point))
    assert_close(mode(ours)(point), jax.jacfwd(expected)(point), 1e-8)


def two_sources(x, **options):
    """They come on at x[0] and x[1], and a dose of x[3] is added to the voltage at x[2]."""

    def field(t, y, _):
        return charging(t, y, jnp.where(t > x[0], 3.0, 0) + jnp.where(t > x[1], 5.0, 0))

    dose = Schedule(x[2:3], lambda t, y, args, i: y.at[0].add(x[3]))
    return run(field, FIRST, 2.0, np.zeros(2), triggers=[dose], **options).ys[0, 1]


def current_of_two_sources(x):
    return jnp.stack([1.5, 2.5, -x[3] / 2]) @ jnp.exp((x[:3] - 2) / 2)


@pytest.mark.slow
@both_modes
def test_jumps_and_doses_apart_and_at_one_instant(mode):
    points = jnp.array([[0.5, 0.9, 1.3, 2], [0.5, 0.5, 1.3, 2], [0.7, 0.7, 0.7, 2], [1, 0.2, 0, 2]])
    assert_close(*(jax.vmap(f)(points) for f in (two_sources, current_of_two_sources)))
    assert_close(*(jax.vmap(mode(f))(points) for f in (two_sources, current_of_two_sources)), 1e-8)


def test_second_derivatives():
    point = jnp.array([0.5, 0.9, 1.3, 2])
    assert_close(*(jax.hessian(f)(point) for f in (two_sources, current_of_two_sources)), 1e-7)


@pytest.mark.slow
def test_saved_times_see_the_side_of_a_jump_that_they_ask_for():
    def field(t, y, _):
        return charging(t, y, jnp.where(t >= 1, 4.0, 0))

    dose = Schedule([0.0, 2.0], lambda t, y, args, i: y.at[0].set(t), before_saving=True)
    jump = Trigger(lambda t, y, _: y[1] - 1.9, direction=True)
    ts = jnp.array([0.0, 1, 2])
    solution = run(field, FIRST, 2.0, np.ones(2), ts=ts, triggers=[dose, jump])
    assert_close(solution.ys, [0, 0, 0, 0, 2, 1])
    assert_close(trigger_history(solution).ts[:2], [1, np.inf])


@pytest.mark.slow
@both_modes
def test_a_trigger_and_an_event_on_an_algebraic_variable(mode):
    def times(source):
        low = Trigger(lambda t, y, _: y[1] - 0.75, False, lambda t, y, _: y.at[0].set(0.0))
        event = diffrax.Event(lambda t, y, args, **_: y[1] - 4 + t, optx.Newton(1e-12, 1e-12))
        solution = run(charging, FIRST, 9.0, np.zeros(2), source, triggers=[low], event=event)
        return jnp.stack([trigger_history(solution).ts[0], solution.ts[0], solution.ys[0, 1]])

    def expected(source):
        period = 2 * jnp.log(source / 1.5)
        return jnp.stack([period, 2 * period, source / 2])  # The second reset sets off the event.

    assert_close(times(3.0), expected(3.0))
    assert_close(mode(times)(3.0), jax.jacfwd(expected)(3.0), 1e-8)


@pytest.mark.slow
@both_modes
def test_a_rectifier_with_an_ideal_diode(mode):
    """The diode's kink is in an algebraic variable. Solved for by hand, it makes an ODE."""

    def field(t, y, x):
        current = jnp.where(y[1] > 0, y[1] / x[0], 0)
        return jnp.stack([current - y[0] / x[1], jnp.sin(t) - y[0] - y[1] - current])

    def by_hand(t, y, x):
        return jnp.maximum(jnp.sin(t) - y, 0) / (1 + x[0]) - y / x[1]

    def ours(x):
        return run(field, FIRST, 20.0, np.zeros(2), x).ys[0, 0]

    def expected(x):
        return solve(by_hand, 0.0, 20.0, jnp.zeros(()), x, rtol=1e-13, atol=1e-13).ys[0]

    point = jnp.array([1e-3, 5.0])
    assert_close(ours(point), expected(point))
    assert_close(mode(ours)(point), jax.jacfwd(expected)(point), 1e-8)


@pytest.mark.slow
def test_a_pendulum_that_bounces_and_takes_steps_of_one_ulp():
    """Each restart is from a polynomial, which is off the constraint by its own error."""
    wall = Trigger(lambda t, y, _: y[0], False, lambda t, y, _: y * jnp.array([1.0, 1, -1, -1, 0]))
    stops = Schedule([1.0, np.nextafter(1, 2), 1 + 1e-12, 1 + 1e-8, 1 + 1e-4])
    ts = jnp.linspace(0, 20, 30)

    def both(x):
        options = {"rtol": x[1], "atol": x[1], "triggers": [wall, stops]}
        got = run(rod, ROD, 20.0, on_rod(x[0], 0.0, 1.0), 1.0, ts=ts, **options).ys
        return (got - swinging(x[0], 0.0, 1.0, ts))[:, jnp.array([1, 4])] / x[1]

    draws = np.c_[np.linspace(0.3, 2, 64), np.geomspace(1e-12, 1e-5, 64)]
    assert np.abs(jax.vmap(both)(draws)).max() < 300


@pytest.mark.slow
def test_every_form_of_mass():
    size = 6
    ones = np.eye(size, k=1) + np.eye(size, k=-1)
    matrix, y0 = 4 * np.eye(size) + ones + np.eye(size, k=1), np.linspace(1, 2, size)
    bands = (jnp.asarray(np.diag(matrix, k)) for k in (0, -1, 1))
    forms = [
        matrix,
        scipy.sparse.csr_array(matrix),
        BCOO.fromdense(jnp.asarray(matrix), nse=20),
        lx.MatrixLinearOperator(jnp.asarray(matrix)),
        lx.TridiagonalLinearOperator(*bands),
        lx.FunctionLinearOperator(lambda y: matrix @ y, jax.ShapeDtypeStruct((size,), float)),
    ]

    def decay(t, y, _):
        return jax.tree.map(jnp.negative, y)

    expected = scipy.linalg.expm(-np.linalg.inv(matrix)) @ y0
    for mass in forms:
        assert_close(run(decay, mass, 1.0, y0).ys, expected)
    traced = eqx.filter_jit(lambda mass: run(decay, mass, 1.0, y0).ys)
    for mass in forms[2:5:2]:
        assert_close(traced(mass), expected)
    tree = {"a": np.ones((2, 2)), "b": np.ones(())}
    got = run(decay, {"a": 2.0, "b": 0}, 1.0, tree).ys
    assert_close(got, [*4 * [np.exp(-0.5)], 0])


@pytest.mark.slow
def test_a_large_sparse_system_and_its_gradient():
    """Heat flow on a ring with the flux as an algebraic variable. A sine is an eigenvector."""
    cells = 3000
    y0 = {"heat": np.sin(2 * np.pi * np.arange(cells) / cells), "flux": np.zeros(cells)}

    def field(t, y, conductivity):
        heat, flux = y["heat"], y["flux"]
        drive = conductivity * cells * (heat - jnp.roll(heat, -1))
        return {"heat": cells * (jnp.roll(flux, 1) - flux), "flux": drive - flux}

    def peak(conductivity):
        options = {"rtol": 1e-8, "atol": 1e-8}
        solution = run(field, {"heat": 1, "flux": 0}, 0.02, y0, conductivity, **options)
        return solution.ys["heat"][0, cells // 4]

    rate = 0.02 * (2 * cells * np.sin(np.pi / cells)) ** 2
    assert_close(jax.value_and_grad(peak)(1.0), np.exp(-rate) * np.array([1, -rate]), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), TaylorAdjoint()])
def test_under_diffeqsolve(adjoint):
    ts, controller = jnp.linspace(0, 3, 7), diffrax.PIDController(1e-9, 1e-9)

    def ours(gravity):
        term, y0 = MassMatrixTerm(rod, ROD), on_rod(1.0, 0.0, 0.0)
        options = {"saveat": SaveAt(ts=ts), "stepsize_controller": controller, "adjoint": adjoint}
        return diffrax.diffeqsolve(term, ImplicitTaylor(), 0, 3, None, y0, gravity, **options).ys

    def expected(gravity):
        return swinging(1.0, 0.0, gravity, ts)

    assert_close(ours(2.0), expected(2.0), 1e-7)
    assert_close(*(jax.grad(lambda x, f=f: f(x).sum())(2.0) for f in (ours, expected)), 1e-6)


def test_a_bad_start_fails_under_diffeqsolve_too():
    given = MassMatrixTerm(rod, ROD), ImplicitTaylor(), 0, 1, None, jnp.asarray(1.2 * LEVEL), 1.0
    pid = diffrax.PIDController(1e-6, 1e-6)
    solution = diffrax.diffeqsolve(*given, stepsize_controller=pid, throw=False)
    assert solution.result != RESULTS.successful


@pytest.mark.slow
def test_derivatives_of_dense_output_and_of_a_steady_state():
    def inside(source):
        return run(charging, FIRST, 3.0, np.zeros(2), source, saveat=SaveAt(dense=True)).evaluate(
            1.0
        )

    def rested(source):
        event = diffrax.Event(diffrax.steady_state_event(1e-4, 1e-4))
        return run(charging, FIRST, np.inf, np.zeros(2), source, event=event).ys[0]

    assert_close(jax.jacrev(inside)(3.0), [1 - np.exp(-0.5), np.exp(-0.5) / 2])
    assert_close(jax.jacrev(rested)(3.0), [1, 0], 1e-8)


@pytest.mark.slow
def test_a_start_with_no_series():
    solution = run(lambda t, y, _: jnp.stack([y[1], jnp.sqrt(t) - y[1]]), FIRST, 4.0, np.ones(2))
    assert_close(solution.ys, [1 + 16 / 3, 2], 1e-8)


@pytest.mark.slow
def test_each_failure_names_its_cause():
    def pair(*parts):
        return jnp.stack([jnp.asarray(x, float) for x in parts])

    cases = [
        (CAUSES.impasse, lambda t, y, _: pair(-1, y[1] ** 2 - y[0])),
        (CAUSES.no_consistent_state, lambda t, y, _: pair(-1, jnp.exp(y[1]) + y[1] ** 2 + y[0])),
        (CAUSES.off_constraint, lambda t, y, _: pair(y[1], y[0] - 1.001)),
        (CAUSES.singular_pencil, lambda t, y, _: pair(-y[0], y[0] - 1)),
        (CAUSES.out_of_reach, lambda t, y, _: pair(0, 1e-9 * y[1] + y[0] - 1 - 1e-9 * jnp.cos(t))),
        (CAUSES.chattering, lambda t, y, _: pair(y[1], y[1] + jnp.where(y[0] > 0, 1, -1))),
    ]
    field = one_of(*(x for _, x in cases))
    for i, (cause, _) in enumerate(cases):
        solution = run(field, FIRST, 2.0, np.ones(2), (jnp.array(i), None), throw=False)
        assert solution.result != RESULTS.successful
        assert solution.stats["cause"] == cause, (i, solution.stats["cause"])
    with pytest.raises(ValueError, match="singular pencil"):
        run(lambda t, y, _: pair(-y[0], 0), FIRST, 1.0, np.ones(2))
    with pytest.raises(eqx.EquinoxRuntimeError, match="off a constraint"):
        run(rod, ROD, 1.0, LEVEL + np.array([0, 0, 0.1, 0, 0]), 1.0)


@pytest.mark.slow
def test_a_start_on_a_double_root_fails_soon():
    def pump(t, y, _):
        return jnp.stack([y[1], jnp.clip(40 * (t - 5), 0, 400) - 100 * y[1] * jnp.abs(y[1])])

    options = {"rtol": 1e-6, "atol": 1e-6, "throw": False, "max_steps": 20_000}
    stats = run(pump, FIRST, 20.0, np.zeros(2), **options).stats
    assert stats["cause"] == CAUSES.impasse and stats["num_steps"] < 5000


@pytest.mark.slow
def test_nothing_ignores_the_mass():
    term, controller = MassMatrixTerm(charging, FIRST), AdaptiveDegreeController(1e-6, 1e-6)
    pid, y0 = diffrax.PIDController(1e-6, 1e-6), jnp.zeros(2)

    def by(solver, controller=pid, term=term, source=1.0, **options):
        options["stepsize_controller"] = controller
        return diffrax.diffeqsolve(term, solver, 0.0, 1.0, 0.1, y0, source, **options).ys[0, 0]

    backsolve = diffrax.BacksolveAdjoint()
    for call in (
        lambda: by(diffrax.Tsit5()),
        lambda: by(diffrax.Kvaerno5()),
        lambda: by(diffrax.Euler(), diffrax.ConstantStepSize()),
        lambda: by(Taylor()),
        lambda: by(AdaptiveTaylor(controller), controller),
        lambda: by(ImplicitTaylor(), term=diffrax.MultiTerm(term, diffrax.ODETerm(charging))),
        lambda: jax.grad(lambda x: by(ImplicitTaylor(), source=x, adjoint=backsolve))(1.0),
        lambda: taylor_coefficients(term, 0.0, y0, 1.0, order=3),
    ):
        with pytest.raises(ValueError, match="would ignore its mass"):
            call()
    with pytest.raises(ValueError, match="must be a 2 × 2 array,"):
        run(charging, np.ones(3), 1.0, y0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("index", [1, 2, 3])
def test_drawn_linear_systems_are_right_or_fail(index):
    """Two modes, of which one is fast, beside a chain N·z′ = z − sin(ω·t)·b, all mixed together.

    Mixing puts the fast mode's rounding errors into the constraints, and in every other draw the
    mass is singular only to rounding error. Either may put a higher index out of reach. A mode of
    rate λ asks for steps of about 0.1/λ, and index 3 divides its rounding error of ε·λ by their
    square, which comes to some tens of tolerances at λ = 300.
    """
    count, generator = (
        int(os.environ.get("LINEAR_DAES", 610 if index == 1 else 60)),
        np.random.default_rng(index),
    )
    ts, chain = np.linspace(0, 5, 21), np.eye(3, k=1) * (np.arange(3) < index)

    @jax.jit
    def solved(mass, matrix, forcing, omega, y0):
        def field(t, y, _):
            return matrix @ y - forcing * jnp.sin(omega * t)

        options = {"rtol": 1e-8, "atol": 1e-8, "throw": False, "max_steps": 5000}
        solution = run(field, mass, 5.0, y0, ts=ts, **options)
        return solution.ys, solution.result == RESULTS.successful

    unexpected = []
    for draw in range(count):
        left, right = (np.linalg.qr(generator.normal(size=(5, 5)))[0] for _ in range(2))
        right = right if draw % 2 else np.eye(5)
        rates, omega = -(10 ** generator.uniform([-1, 0], [0.5, 6])), generator.uniform(0.5, 3)
        b, first = generator.normal(size=3), generator.normal(size=2)
        powers = [np.linalg.matrix_power(1j * omega * chain, k) @ b for k in range(3)]
        z = np.outer(np.exp(1j * omega * ts), sum(powers)).imag
        expected = np.c_[first * np.exp(np.outer(ts, rates)), z] @ right
        guess = expected[0] + generator.normal() * right[2]  # The mass does not see this part.
        mass, matrix = (
            left @ scipy.linalg.block_diag(*x) @ right
            for x in ((np.eye(2), chain), (np.diag(rates), np.eye(3)))
        )
        # At index 1, draw 609 has an error estimate that is all rounding, just over the target.
        got, succeeded = solved(mass, matrix, left[:, 2:] @ b, omega, guess)
        if succeeded:
            assert np.abs(got - expected).max() < 1e-6 * np.abs(expected).max(), draw
        elif not ((index > 1 and rates[1] < -300) or (index == 3 and draw % 2)):
            unexpected.append((draw, round(rates[1])))
    assert not unexpected
