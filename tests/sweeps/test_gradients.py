"""Derivatives of solves, against closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor

from ..solving import assert_close, both_solvers, final, promoting, solve

POINT = jnp.array([0.4, 0.7, 1.3, 0.2, 2.5])  # y0, an argument, a closed-over value, t0, t1


def solved(x, kind, **options):
    y0, rate, frequency, t0, t1 = x

    def field(t, y, rate):
        return rate * jnp.cos(frequency * t) * y * (1 - y)

    return final(field, y0, t1, kind, t0=t0, args=rate, max_steps=256, **options)[0]


def exact(x):
    y0, rate, frequency, t0, t1 = x
    phase = rate / frequency * (jnp.sin(frequency * t1) - jnp.sin(frequency * t0))
    return 1 / (1 + (1 / y0 - 1) * jnp.exp(-phase))


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize(
    "adjoint, transform",
    [
        (diffrax.RecursiveCheckpointAdjoint(), jax.grad),
        (diffrax.ForwardMode(), jax.jacfwd),
        (diffrax.DirectAdjoint(), jax.grad),
    ],
    ids=["checkpoint", "forward", "direct"],
)
def test_first_derivatives(kind, adjoint, transform):
    points = jnp.stack([POINT, POINT.at[4].set(-3.0)])
    got = jax.jit(jax.vmap(transform(lambda x: solved(x, kind, adjoint=adjoint))))(points)
    assert_close(got, jax.vmap(jax.grad(exact))(points), 1e-8)


@pytest.mark.slow
def test_the_portable_backend():
    got = jax.jit(jax.grad(lambda x: solved(x, "adaptive", backend="xla")))(POINT)
    assert_close(got, jax.grad(exact)(POINT), 1e-8)


@pytest.mark.slow
@both_solvers
def test_backsolve(kind):
    def run(x):
        def field(t, y, args):
            return args[0] * jnp.cos(args[1] * t) * y * (1 - y)

        adjoint = diffrax.BacksolveAdjoint()
        return final(field, x[0], 2.5, kind, t0=0.2, args=x[1:], adjoint=adjoint)[0]

    # diffrax itself has no derivative in t0 or t1 under this adjoint.
    assert_close(jax.jit(jax.grad(run))(POINT[:3]), jax.grad(exact)(POINT)[:3], 1e-8)


@pytest.mark.slow
@both_solvers
def test_implicit_adjoint(kind):
    def steady(a):
        event = diffrax.Event(diffrax.steady_state_event(rtol=1e-10, atol=1e-10))
        options = {"args": a, "event": event, "adjoint": diffrax.ImplicitAdjoint()}
        return final(lambda t, y, a: a - y**2, 1.0, jnp.inf, kind, tol=1e-12, **options)[0]

    # diffrax's `ImplicitAdjoint` itself multiplies the time by an integer.
    assert_close(promoting(jax.jit(jax.value_and_grad(steady)))(4.0), [2.0, 0.25], 1e-8)


@pytest.mark.parametrize(
    "kind, adjoint, transform",
    [
        ("adaptive", diffrax.ForwardMode(), lambda f: jax.jacfwd(jax.jacfwd(f))),
        ("fixed", diffrax.RecursiveCheckpointAdjoint(), jax.hessian),
        ("adaptive", diffrax.DirectAdjoint(), jax.hessian),
    ],
    ids=["forward", "checkpoint", "direct"],
)
def test_second_derivatives(kind, adjoint, transform):
    got = jax.jit(transform(lambda x: solved(x, kind, adjoint=adjoint)))(POINT)
    assert_close(got, jax.hessian(exact)(POINT), 1e-7)


@pytest.mark.slow
@both_solvers
def test_saved_times(kind):
    def run(x):
        saveat = diffrax.SaveAt(ts=x[1:])
        return final(lambda t, y, a: a * y, 1.0, 3.0, kind, args=x[0], saveat=saveat).sum()

    x = jnp.array([-0.7, 0.3, 1.1, 2.9])
    assert_close(jax.jit(jax.grad(run))(x), jax.grad(lambda x: jnp.exp(x[0] * x[1:]).sum())(x))


@pytest.mark.slow
@both_solvers
def test_no_nan_from_a_rejected_step(kind):
    def run(x):
        solution = solve(lambda t, y, _: -(y**1.5), x[0], 60.0, kind, t0=x[1], dt0=60.0)
        return solution.ys[0], solution.stats["num_rejected_steps"]

    x = jnp.array([4.0, 0.0])
    gradient, rejected = jax.jit(jax.grad(run, has_aux=True))(x)
    assert rejected > 0
    assert_close(gradient, jax.grad(lambda x: (x[0] ** -0.5 + 30 - x[1] / 2) ** -2)(x))


def test_dtmax_resolves_a_derivative_that_moves_while_the_solution_rests():
    controller = AdaptiveDegreeController(1e-11, 1e-11, min_order=12, dtmax=0.5)
    kind = AdaptiveTaylor(controller), controller

    def run(y0):
        return final(lambda t, y, _: jnp.stack([y[1], -jnp.sin(y[0])]), y0, 30.0, kind)[0]

    assert_close(jax.jit(jax.grad(run))(jnp.zeros(2)), [jnp.cos(30.0), jnp.sin(30.0)], 1e-6)


@pytest.mark.slow
def test_a_network_with_many_weights():
    net = eqx.nn.MLP(2, 2, 16, 1, activation=jnp.tanh, key=jax.random.key(0))

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(net, kind):
        return final(lambda t, y, net: net(y), [1.0, -1], 2.0, kind, args=net, max_steps=64).sum()

    assert_close(*(ravel_pytree(gradient(net, kind))[0] for kind in ("adaptive", "dopri8")), 1e-8)


@pytest.mark.slow
def test_a_branch_not_taken_leaks_no_nan():
    def run(y0):
        def field(t, y, _):
            return lax.cond(y > 0, lambda: -y, lambda: jnp.sqrt(-y))

        return final(field, y0, 1.0)[0]

    assert_close(jax.jit(jax.grad(run))(1.0), jnp.exp(-1.0))


@pytest.mark.slow
@pytest.mark.optimised
@both_solvers
def test_switch_times(kind):
    def run(x):
        def field(t, y, _):
            return jnp.stack([jnp.where(t < x[0], 1.0, -t), jnp.where(y[1] < x[1], y[1], 0.5)])

        return final(field, jnp.stack([0.0, x[2]]), 3.0, kind, max_steps=512)

    def closed(x):
        return jnp.stack([x[0] - (9 - x[0] ** 2) / 2, x[1] + (3 - jnp.log(x[1] / x[2])) / 2])

    x = jnp.array([1.2, 2.0, 0.7])
    assert_close(jax.jit(jax.jacrev(run))(x), jax.jacrev(closed)(x), 1e-8)


@pytest.mark.slow
@both_solvers
def test_event_time(kind):
    event = diffrax.Event(lambda t, y, args, **_: y[0], optx.Newton(1e-12, 1e-12))

    def landing(x):
        def field(t, y, gravity):
            return jnp.stack([y[1], -gravity])

        solution = solve(field, jnp.stack([x[0], 0.0]), 9.0, kind, args=x[1], event=event)
        return solution.ts[0] + solution.ys[0, 1]

    def closed(x):
        return jnp.sqrt(2 * x[0] / x[1]) * (1 - x[1])

    x = jnp.array([10.0, 9.81])
    assert_close(jax.jit(jax.value_and_grad(landing))(x), jax.value_and_grad(closed)(x), 1e-8)


@pytest.mark.slow
def test_a_hessian_in_one_number_and_a_batch_of_one_gradient():
    def end(rate):
        return final(lambda t, y, rate: -rate[0] * y * y, 1.0, 2.0, args=rate)[0]

    def both(rate):
        return jax.hessian(end)(rate), jax.vmap(jax.grad(end))(rate[None])

    assert_close(jax.jit(both)(jnp.array([1.5])), [8 / 4**3, -2 / 4**2])
