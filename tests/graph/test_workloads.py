"""Loops, equations, complex numbers and large sums, all in the native kernel."""

import math
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.workloads import WORKLOADS, spherical_harmonics
from diffrax_taylor import NotNativeWarning, explain, solve, taylor_coefficients

from ..solving import assert_close, final, promoting

TIGHT = {"rtol": 1e-12, "atol": 1e-12}


@pytest.mark.slow
@pytest.mark.parametrize("workload", WORKLOADS, ids=lambda workload: workload.name)
def test_the_series_matches_the_field_along_it(workload):
    """Under `vmap`, the polynomial's slope a short way along is the field's value there."""
    y0s, h = np.array([workload.y0, 1.01 * workload.y0]), 0.01
    term = diffrax.ODETerm(promoting(workload.problem.term.vector_field))

    def defect(y0):
        table = taylor_coefficients(term, 0.3, y0, order=12, backend="llvm")
        y, slope = jax.jvp(lambda h: promoting(jnp.polyval)(table[::-1], h), [h], [1.0])
        return jnp.abs(slope - term.vf(0.3 + h, y, None)).max()

    assert jax.jit(jax.vmap(defect))(y0s).max() < 1e-12


def test_the_code_does_not_grow_with_a_loops_length():
    def size(degree):
        workload = spherical_harmonics(degree)
        term = workload.problem.term
        jaxpr = jax.make_jaxpr(lambda y: taylor_coefficients(term, 0.0, y, order=4, backend="xla"))
        return str(jaxpr(workload.y0)).count(" = ")

    assert size(40) <= 1.1 * size(20)


def test_while_loops_that_are_long_start_at_their_answer_or_change_length():
    def field(t, y, _):
        def newton(x):
            return x - (x * x - 1 - t) / (2 * x)

        # At t = 0 this takes no pass at all.
        root = lax.while_loop(lambda x: jnp.abs(x * x - 1 - t) > 1e-14, newton, 1.0 + 0 * t)
        total = lax.while_loop(
            lambda c: c[0] < 1000 + t, lambda c: (c[0] + 1, c[1] + t), (0.5, 0.0)
        )
        return jnp.stack([root, total[1] / 1000])

    solution = solve(field, 0.0, 1.0, jnp.zeros(2), backend="llvm", **TIGHT)
    assert_close(solution.ys, [(2 * math.sqrt(8) - 2) / 3, 0.5 + 0.375 / 1000])


def _halved_and_counted(y):
    x, count = lax.while_loop(
        lambda c: jnp.abs(c[0]) > 1e-9, lambda c: (c[0] / 2, c[1] + 1), (y, 0)
    )
    return x * 2.0 ** count.astype(float)


def _halved_beside_a_root(y):
    """The first number converges. The second is small, and is divided by 2³⁰."""
    halve = jnp.array([0.5, 0])
    x = lax.while_loop(
        lambda x: jnp.abs(x[0] - 1) > 1e-9, lambda x: x / 2 + halve, jnp.stack([2.0, 1e-12 * y])
    )
    return x[1] * 2.0**30 * 1e12


def _a_root_and_its_count(y):
    """The root is 1, and its start is so far off that it takes some passes more as y grows."""
    loop = lambda c: ((c[0] + 1) / 2, c[1] + 1.0)  # noqa: E731
    x, count = lax.while_loop(lambda c: jnp.abs(c[0] - 1) > 2.0**-30, loop, (1 + y, 0.0))
    return (x - 1) * 2.0**count


@pytest.mark.slow
@pytest.mark.parametrize(
    "same", [_halved_and_counted, _halved_beside_a_root, _a_root_and_its_count]
)
def test_a_loop_that_only_looks_like_a_fixed_point(same):
    def end(y0):
        return solve(lambda t, y, _: -same(y), 0.0, 1.0, y0, rtol=1e-6, atol=1e-6).ys[0]

    starts = np.random.default_rng(0).uniform(0.3, 3, 16)
    assert_close(
        jax.vmap(jax.value_and_grad(end))(starts), [starts / math.e, np.full(16, 1 / math.e)], 1e-5
    )


def spectral(t, y, args):
    return -jnp.fft.irfft(jnp.fft.rfft(y))


def test_explain():
    report = explain(lambda t, y, _: jnp.abs(y) * y[::-1], jnp.ones(3))
    assert (report.backend, report.obstacle, report.sums, report.switches) == ("llvm", None, 3, 3)
    line = spectral.__code__.co_firstlineno + 1
    assert "backend: xla" in (text := str(explain(spectral, jnp.ones(4))))
    assert "`fft`" in text and f"test_workloads.py:{line}" in text


def test_leaving_the_native_kernel_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        assert_close(final(spectral, np.ones(4), 1.0, "native"), np.full(4, math.exp(-1)))
        taylor_coefficients(diffrax.ODETerm(spectral), 0.0, np.ones(4), order=2, backend="xla")
    (warning,) = [x for x in caught if x.category is NotNativeWarning]
    assert "`fft`" in str(warning.message) and "test_workloads.py" in str(warning.message)
