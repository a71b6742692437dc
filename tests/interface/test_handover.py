"""A plain `diffeqsolve`, which diffrax's default adjoint hands over to the native loop."""

import re
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from diffrax import ConstantStepSize, ODETerm, PIDController, SaveAt, StepTo, diffeqsolve

import diffrax_taylor as dt
from diffrax_taylor import AdaptiveTaylor, ImplicitTaylor, NotNativeWarning, Taylor
from diffrax_taylor._jaxpr.checks import equations

from ..solving import assert_close, both_modes, final, promoting, solve

DECAY = ODETerm(lambda t, y, k: -k * y)
PID = PIDController(1e-10, 1e-10)
ADJOINTS = [
    diffrax.RecursiveCheckpointAdjoint,
    diffrax.ForwardMode,
    diffrax.DirectAdjoint,
    diffrax.BacksolveAdjoint,
    diffrax.ImplicitAdjoint,
]


def swing(t, y, _):
    return jnp.stack([y[1], -jnp.sin(y[0])])


def traced(solver, **options):
    term = ODETerm(lambda t, y, _: -y)  # A new function, so that no earlier trace is reused.
    options = {"stepsize_controller": PID, "throw": False} | options
    return jax.make_jaxpr(lambda y: diffeqsolve(term, solver, 0, 1, None, y, **options).ys)(1.0)


def is_one_call(jaxpr):
    names = [eqn.primitive.name for eqn in equations(jaxpr)]
    return "linear_map" in names and not {"while", "scan"} & set(names)


@pytest.mark.parametrize("adjoint", ADJOINTS)
def test_other_solvers_have_the_same_jaxpr_as_without_the_wrapper(adjoint, monkeypatch):
    solver = diffrax.Heun()
    wrapped = str(promoting(traced)(solver, adjoint=adjoint(), max_steps=16))
    monkeypatch.setattr(adjoint, "loop", adjoint.loop.diffrax_loop)
    own = str(promoting(traced)(solver, adjoint=adjoint(), max_steps=16))
    addresses = re.compile("0x[0-9a-f]+")
    assert addresses.sub("", wrapped) == addresses.sub("", own)


@pytest.mark.parametrize("solver", [Taylor(8), AdaptiveTaylor(), ImplicitTaylor()], ids=type)
def test_two_adjoints_hand_over_and_the_direct_one_does_not(solver):
    assert is_one_call(traced(solver))
    assert is_one_call(traced(solver, adjoint=diffrax.ForwardMode()))
    assert not is_one_call(traced(solver, adjoint=diffrax.DirectAdjoint(), max_steps=16))


RELOAD = """
import importlib, sys, diffrax
own = diffrax.ForwardMode.loop
import diffrax_taylor
importlib.reload(diffrax_taylor)
for name in [x for x in sys.modules if x.startswith("diffrax_taylor._diffrax.handover")]:
    importlib.reload(sys.modules[name]).install()
assert diffrax.ForwardMode.loop is not own and diffrax.ForwardMode.loop.diffrax_loop is own
"""


def test_reloading_wraps_nothing_twice():
    assert subprocess.run([sys.executable, "-c", RELOAD]).returncode == 0


def test_arguments_that_are_not_known_stay_in_diffraxs_loop(monkeypatch):
    monkeypatch.setattr("diffrax_taylor._diffrax.handover._KNOWN_ARGUMENTS", {"solver"})
    with pytest.warns(NotNativeWarning, match="Upgrade diffrax-taylor"):
        assert not is_one_call(traced(Taylor(8)))


def test_a_wrapper_and_a_subclass_with_its_own_step_stay_in_diffraxs_loop():
    class Named(Taylor):
        pass

    class Clipped(Taylor):
        def step(self, *args):
            y, *rest = super().step(*args)
            return jnp.maximum(y, 0.5), *rest

    assert is_one_call(traced(Named(8)))
    assert not is_one_call(traced(diffrax.HalfSolver(Taylor(8))))
    assert_close(final(DECAY, 1.0, 3.0, (Clipped(8), ConstantStepSize()), dt0=0.1, args=1.0), 0.5)


@pytest.mark.parametrize("solver", [Taylor(8), AdaptiveTaylor(), ImplicitTaylor()], ids=type)
def test_the_statistics_have_diffraxs_keys(solver):
    def stats(solver):
        return eqx.filter_eval_shape(lambda: solve(DECAY, 1.0, 1.0, (solver, PID), args=1.0).stats)

    assert jax.tree.structure(stats(solver)) == jax.tree.structure(stats(diffrax.Tsit5()))


def test_an_event_with_a_callback_stays_in_diffraxs_loop():
    def half(t, y, args, **_):
        return jax.pure_callback(lambda y: y - 0.5, y, y, vmap_method="sequential")

    event = diffrax.Event(half, optx.Bisection(1e-10, 1e-10))
    with pytest.warns(NotNativeWarning, match="pure_callback.*DirectAdjoint"):
        solution = solve(DECAY, 1.0, 3.0, (Taylor(8), PID), args=1.0, event=event)
    assert_close(solution.ts, np.log(2), 1e-8)


def test_a_saved_function_calls_python_once_for_each_time():
    seen = []
    saveat = SaveAt(ts=[0.5, 1.0], fn=lambda t, y, _: (jax.debug.callback(seen.append, t), y)[1])

    def total(k):
        return final(DECAY, 1.0, 1.0, (Taylor(8), PID), args=k, saveat=saveat, max_steps=64).sum()

    with pytest.warns(NotNativeWarning, match="calls Python"):
        assert_close(total(1.0), np.exp(-0.5) + np.exp(-1))
    assert seen == [0.5, 1.0]


@pytest.mark.slow
@both_modes
def test_infusions_end_to_end_with_drawn_rates(mode):
    """Each infusion ends as the next begins, so two switches coincide and then move apart."""
    starts = 12.0 * np.arange(4)

    def field(t, y, p):
        running = (t >= starts) & (t < starts + p[0])
        return jnp.sum(jnp.where(running, 3.7, 0.0)) - p[1] * y

    def exact(p):
        ends = starts + p[0]
        return 3.7 / p[1] * jnp.sum(jnp.exp(p[1] * (ends - 60)) - jnp.exp(p[1] * (starts - 60)))

    slope = jax.jit(mode(lambda p: final(field, 0.0, 60.0, (Taylor(10), PID), args=p)[0]))
    for rate in np.random.default_rng(0).uniform(0.01, 0.3, 50):
        assert_close(slope(np.array([12, rate])), jax.grad(exact)(np.array([12, rate])), 1e-7)


@both_modes
def test_the_derivative_at_rest_and_near_it(mode):
    slope = jax.jit(mode(lambda x: final(swing, jnp.stack([x, 0]), 30.0, (Taylor(8), PID))[0]))
    for start in 0.0, 1e-300, 1e-14, 1e-12, 1e-9:
        assert_close(slope(start), np.cos(30), 1e-8)


def in_steps(ts, k, y0):
    """What `Taylor(2)` gives at these times for y′ = −k·y² + t."""
    ys = [y0]
    for t, h in zip(ts[:-1], jnp.diff(ts), strict=True):
        slope = t - k * ys[-1] ** 2
        ys.append(ys[-1] + h * slope + h**2 / 2 * (1 - 2 * k * ys[-1] * slope))
    return jnp.stack(ys[1:])


def on_grid(controller, t0, t1, dt0, k, y0, **options):
    saveat, term = SaveAt(steps=True), ODETerm(lambda t, y, k: t - k * y**2)
    options |= {"stepsize_controller": controller, "saveat": saveat, "max_steps": 4}
    solution = diffeqsolve(term, Taylor(2), t0, t1, dt0, y0, k, **options)
    return jnp.stack([solution.ts, solution.ys])


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode, adjoint",
    [
        (jax.jacrev, diffrax.RecursiveCheckpointAdjoint()),
        (jax.jacfwd, diffrax.ForwardMode()),
        (jax.jacrev, diffrax.DirectAdjoint()),
        (jax.hessian, diffrax.RecursiveCheckpointAdjoint()),
    ],
    ids=["reverse", "forward", "direct", "hessian"],
)
def test_constant_steps_keep_their_own_derivative_in_every_argument(mode, adjoint):
    def exact(x):
        t0, t1, dt0, k, y0 = x
        ts = jnp.stack([t0, t0 + dt0, *(t0 + (t1 - t0) * i / 4 for i in (2, 3, 4))])
        return jnp.stack([ts[1:], in_steps(ts, k, y0)])

    x = jnp.array([0.1, 1.9, 0.5, 1.3, 0.7])
    got = jax.jit(mode(lambda x: on_grid(ConstantStepSize(), *x, adjoint=adjoint)))(x)
    assert_close(got, mode(exact)(x), 1e-12)


@pytest.mark.slow
@both_modes
def test_step_to_keeps_its_own_derivative_in_its_times(mode):
    ts = jnp.array([0.1, 0.5, 0.6, 1.4, 1.9])
    got = jax.jit(mode(lambda ts: on_grid(StepTo(ts), ts[0], ts[-1], None, 1.3, 0.7)[1]))(ts)
    assert_close(got, mode(in_steps)(ts, 1.3, 0.7), 1e-12)


@pytest.mark.slow
def test_constant_steps_leave_a_singular_point_and_cross_moving_switches():
    def field(t, y, p):
        return jnp.stack([jnp.sqrt(t) * p[0], jnp.where(t < p[1], p[0], 0.0)])

    def last(p):
        return final(field, [0.0, 0], 1.0, (Taylor(12), ConstantStepSize()), dt0=0.05, args=p)

    got = jax.jit(jax.jacrev(last))(jnp.array([2.0, 0.52]))
    assert_close(last(jnp.array([2.0, 0.52])), [4 / 3, 1.04], 1e-4)
    assert_close(got, [2 / 3, 0.0, 0.52, 2.0], 1e-4)
    assert_close(got[1], [0.52, 2.0], 1e-12)


@pytest.mark.parametrize(
    "slope, exact",
    [(jnp.sqrt, 2 / 3), (lambda t: jnp.sqrt(abs(t - 0.505)), (0.505**1.5 + 0.495**1.5) / 1.5)],
    ids=["root", "cusp"],
)
def test_the_pieces_of_a_constant_step_converge_beside_a_singular_point(slope, exact):
    setup = Taylor(12), ConstantStepSize()
    assert_close(final(lambda t, y, _: slope(t), 0.0, 1.0, setup, dt0=0.05), exact, 1e-4)


def test_an_event_does_not_divide_the_steps_of_eulers_method():
    event = diffrax.Event(lambda t, y, args, **_: t - 3.5, optx.Newton(1e-9, 1e-9))
    options = {"event": event, "saveat": SaveAt(steps=True), "max_steps": 4}
    solution = diffeqsolve(DECAY, Taylor(1), 0, 5, 1, 1.0, 0.5, **options)
    assert_close(solution.ys, [0.5, 0.25, 0.125, 0.09375], 1e-14)


def test_taylor_adjoint_still_refines_the_derivative_of_constant_steps():
    def angle(x):
        setup, options = (Taylor(8), ConstantStepSize()), {"adjoint": dt.TaylorAdjoint()}
        return final(swing, jnp.stack([x, 0]), 30.0, setup, dt0=10.0, **options)[0]

    assert_close(jax.jit(jax.grad(angle))(0.0), np.cos(30))


def test_adaptive_taylor_takes_the_steps_of_solve_from_a_pid_controller():
    term, options = ODETerm(swing), {"rtol": 1e-12, "atol": 1e-9, "dtmax": 0.75}
    saveat = SaveAt(steps=True, controller_state=True)
    start = jnp.array([1.0, 0])
    ours = dt.solve(term, 0, 30, start, saveat=saveat, **options)
    setup = AdaptiveTaylor(), PIDController(**options)
    swapped = solve(term, start, 30.0, setup, saveat=saveat, max_steps=4096)
    assert np.array_equal(swapped.ts, ours.ts) and np.array_equal(swapped.ys, ours.ys)
    assert len(swapped.controller_state) == 3  # It is still that of a `PIDController`.


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.DirectAdjoint])
def test_adaptive_taylor_with_jump_ts_a_traced_tolerance_and_dense_output(adjoint):
    @jax.jit
    def run(tol):
        controller = PIDController(tol, tol, step_ts=[0.3], jump_ts=[1.0])
        options = {"saveat": SaveAt(steps=True, dense=True), "adjoint": adjoint(), "max_steps": 16}
        field = lambda t, y, _: y * jnp.floor(t)  # noqa: E731
        solution = solve(field, 1.0, 1.9, (AdaptiveTaylor(), controller), **options)
        return solution.ts, solution.evaluate(1.7)

    ts, inside = run(1e-11)
    assert 0.3 in ts
    assert_close(inside, np.exp(0.7))


def test_adaptive_taylor_says_what_to_write_where_it_has_no_tolerances():
    with pytest.raises(ValueError, match=r"(?s)ConstantStepSize.*Taylor\(order=.*PIDController\("):
        solve(DECAY, 1.0, 1.0, (AdaptiveTaylor(), ConstantStepSize()), dt0=0.1, args=1.0)
    with pytest.raises(ValueError, match="cannot be wrapped"):
        solve(DECAY, 1.0, 1.0, (diffrax.HalfSolver(AdaptiveTaylor()), PID), args=1.0)
    with pytest.raises(ValueError, match=r"Write `AdaptiveTaylor\(AdaptiveDegreeController\("):
        AdaptiveTaylor().init(DECAY, 0.0, 0.1, 1.0, 1.0)


@pytest.mark.slow
def test_a_solve_that_resumes_on_a_moving_jump_keeps_its_derivative():
    term, setup = ODETerm(lambda t, y, p: jnp.where(t < p, 1.0, 0.0)), (Taylor(8), PID)

    def last(p):
        first = solve(term, 0.0, 1.0, setup, args=p, saveat=SaveAt(t1=True, solver_state=True))
        return final(term, first.ys[0], 2.0, setup, t0=1.0, args=p, solver_state=first.solver_state)

    assert_close(jax.jit(jax.jacrev(last))(1.0), 1.0)
