"""The backends agree, and the native one stays inside what it knows."""

import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import problems
from diffrax_taylor import Taylor, taylor_coefficients
from diffrax_taylor._compiler.codegen import control

from ..solving import assert_close, both_backends, final, pair

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: 0.7 * a - b,
    lambda a, b: a * b,
    lambda a, b: (a - 0.3) * a,
    lambda a, b: a * b - 2 * a * jnp.roll(a, 1),
    lambda a, b: a / (2 + b * b),
    lambda a, b: a / jnp.sqrt(1 + b * b) ** 3 - b / jnp.sqrt(1 + b * b) ** 3,
    lambda a, b: jnp.sin(a) * jnp.cos(b),
    lambda a, b: jnp.exp(-a * a),
    lambda a, b: jnp.log(2 + jnp.tanh(a)),
    lambda a, b: jnp.mean(a) * b[::-1],
    lambda a, b: jnp.outer(a, b) @ b / len(b),
]


def random_field(seed, count=14):
    choices = np.random.default_rng(seed).integers(10**6, size=(count, 3))

    def field(t, y, args):
        values = [y, args * jnp.ones_like(y), t + jnp.zeros_like(y)]
        for op, a, b in choices:
            operands = values[-1 - a % 3], values[b % len(values)]
            values.append(OPERATIONS[op % len(OPERATIONS)](*operands))
        return values[-1] + values[-2] * y

    return diffrax.ODETerm(field)


@pytest.mark.slow
@pytest.mark.parametrize("seed, size", [(0, 1), (1, 2), (2, 3), (3, 3), (4, 5), (5, 37), (6, 203)])
def test_backends_agree_on_random_graphs(seed, size):
    y0s = np.random.default_rng(seed).uniform(-1, 1, (11, size))

    def expand(backend, order):
        term, args = random_field(seed), jnp.array(0.4)
        return lambda y0: taylor_coefficients(term, 0.2, y0, args, order=order, backend=backend)

    portable = jax.vmap(expand("xla", 12))(y0s)
    assert_close(jax.vmap(expand("llvm", 12))(y0s), portable, 1e-11)
    assert_close(expand("llvm", 12)(y0s[0]), portable[0], 1e-11)
    assert_close(expand("jet", 4)(y0s[0]), portable[0, :5], 1e-11)


@both_backends
def test_coefficients_are_differentiable(backend):
    def expand(y0):
        term = diffrax.ODETerm(lambda t, y, _: y * y)
        return taylor_coefficients(term, 0.0, y0, order=6, backend=backend)

    assert_close(jax.jacrev(expand)(0.5), np.arange(1, 8) * 0.5 ** np.arange(7), 1e-14)


@pytest.mark.slow
def test_simplifying_changes_rounding_only():
    problem = problems.PCR3BP
    runs = [pair("adaptive", 1e-14, simplify=simplify) for simplify in (True, False)]
    assert_close(*(final(problem.term, problem.y0, 5.0, kind) for kind in runs), 1e-11)


def test_simplifying_keeps_the_domain():
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack([jnp.sqrt(y[0]) ** 2, jnp.sqrt(y[1] ** 2)]))
    got = taylor_coefficients(term, 0.0, jnp.array([-1.0, -1.0]), order=2)
    np.testing.assert_array_equal(got[1], [np.nan, 1.0])


def test_indices_built_inside_the_field_stay_native():
    def potential(q):
        i, j = jnp.triu_indices(len(q), 1)
        return jnp.sum((q[i] - q[j]) ** 2) / 2

    got = final(lambda t, q, _: -jax.grad(potential)(q), [1.0, 0, -1], 1.0, backend="llvm")
    assert_close(got, np.exp(-3) * np.array([1, 0, -1]))


@pytest.mark.slow
def test_a_large_system():
    problem = problems.lorenz96(1003, 0.5)
    got, expected = (
        final(problem.term, problem.y0, 0.5, k, tol=1e-12) for k in ("adaptive", "dopri8")
    )
    assert_close(got, expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fixed", "adaptive", "native"])
def test_only_the_cpu_gets_a_native_call(kind):
    def run(y0):
        return final(problems.PCR3BP.term, y0, 1.0, kind, throw=False)

    traced = jax.jit(run).trace(jnp.ones(4))
    for platform in ("cpu", "cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("@diffrax_taylor_" in text) == (platform == "cpu")
        assert platform == "cpu" or "callback" not in text


def test_jet_names_what_it_lacks():
    setup = Taylor(3, backend="jet"), diffrax.PIDController(1e-3, 1e-3)
    with pytest.raises(NotImplementedError, match="jet` has no rule for `cholesky`"):
        final(lambda t, y, _: jnp.linalg.cholesky(y), jnp.eye(2), 1.0, setup)


CACHED = """
import jax, diffrax, diffrax_taylor
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
term, controller = diffrax.ODETerm(lambda t, y, _: -y), diffrax.PIDController(1e-6, 1e-6)
solve = jax.jit(lambda: diffrax.diffeqsolve(
    term, diffrax_taylor.Taylor(), 0, 1, None, 1.0, stepsize_controller=controller, throw=False
).ys[0])
lowered = solve.lower()
hits.clear()
print(float(lowered.compile()()), sum(hits))
"""


@pytest.mark.slow
def test_the_persistent_cache_serves_another_process(tmp_path):
    env = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for hits in (0, 1):
        output = subprocess.check_output([sys.executable, "-c", CACHED], env=env).split()
        assert_close([float(x) for x in output], [np.exp(-1), float(hits)], 1e-6)


def test_a_buffer_that_an_inner_loop_fills_is_not_copied_at_every_step():
    def outer_pass(buffer):
        return jax.lax.while_loop(lambda x: x[0] < 1, lambda x: x.at[0].add(1), jnp.array(buffer))

    assert control.updated_operands(jax.make_jaxpr(outer_pass)(jnp.zeros(100))) == {0}
    assert not control.updated_operands(jax.make_jaxpr(lambda x: 2 * jnp.array(x))(jnp.zeros(100)))
