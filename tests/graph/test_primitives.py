"""Every entry of every table, against `jax.jit` for values and nested `jvp` for coefficients.

For a long search among random compositions, set `RANDOM_COMPOSITIONS` to some hundreds.
"""

import functools
import math
import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

import diffrax_taylor as dt
from diffrax_taylor._compiler import kernel
from diffrax_taylor._compiler.codegen.compiler import EMITTERS
from diffrax_taylor._graph.reading.readers import RULES
from diffrax_taylor._graph.reading.trace import Tracer
from diffrax_taylor._jaxpr.checks import contains
from diffrax_taylor._jaxpr.primitives import PRIMITIVES, operation
from diffrax_taylor._jaxpr.rewriting import complexes

from ..solving import promoting
from .primitives import COMPILED_ONLY, GROUPS, INDICES, NOT_COMPILED

ORDINARY = np.array([[0.31, 0.62, 0.47], [0.83, 0.14, 0.55]])
VELOCITY = np.array([[0.5, -0.3, 0.2], [-0.1, 0.4, 0.7]])
INF, NAN, LOWEST = np.inf, np.nan, np.iinfo(np.int64).min
VALUES = {
    "f": np.array(
        [
            ORDINARY,
            [[NAN, -0.0, 2.5], [0.0, -INF, INF]],
            [[-1.5, 300.7, 1e19], [3.0, -1.0, 1.0]],
            [[INF, 0.5, -0.5], [NAN, 0.5, -7.25]],
        ]
    ),
    "i": np.array(
        [
            [[3, 1, 2], [7, 5, 4]],
            [[-7, 7, 2**53 + 1], [2**53 + 2, -2, 2]],
            [[LOWEST, 0, 5], [0, 64, -1]],
            [[300, -300, -1], [63, 1, LOWEST]],
        ]
    ),
    "b": np.random.default_rng(0).random((4, 2, 3)) < 0.5,
    "c": np.array([ORDINARY, -ORDINARY, VELOCITY, 3 * ORDINARY]) + 1j * VELOCITY[::-1],
}
KINDS = {"f": "real", "i": "integer", "b": "boolean", "c": "complex"}
# These are tried at ordinary values alone. SciPy, LAPACK and XLA differ at their poles.
WITH_POLES = "special", "algebra", "portable"


def chosen(group, kind, cases=GROUPS):
    return [case for case in cases[group] if kind in case.kinds]


def every(groups=GROUPS, kinds="fibc", cases=GROUPS):
    pairs = [(g, k) for g in groups for k in kinds if chosen(g, k, cases)]
    return pytest.mark.parametrize("group, kind", pairs, ids=[f"{g}-{KINDS[k]}" for g, k in pairs])


def together(cases):
    return promoting(
        lambda x, i: {f"{n} {case.name}": case.function(x, i) for n, case in enumerate(cases)}
    )


def assert_same(got, expected, signed=False, tol=1e-12):
    wrong = []
    for (path, a), b in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert a.shape == b.shape, path
        same = np.isclose(a, b, tol, tol, equal_nan=True) if b.dtype.kind in "fc" else a == b
        if signed and b.dtype.kind == "f":
            same &= (np.signbit(a) == np.signbit(b)) | (b != 0)
        if not np.all(same):
            wrong.append(f"{jax.tree_util.keystr(path)}: {a[~same][:4]}, not {b[~same][:4]}")
    assert not wrong, "\n".join(wrong)


def inputs(group, kind):
    xs = VALUES[kind]
    return (
        np.array([xs[0] * k for k in (1, 0.7, 1.1, 0.2)]) if group in WITH_POLES else xs
    ), INDICES


@functools.cache
def under_jit(group, kind):
    function = jax.jit(together(chosen(group, kind, GROUPS | COMPILED_ONLY)))
    return jax.tree.map(lambda *x: np.stack(x), *map(function, *inputs(group, kind)))


def test_every_entry_has_a_case():
    seen = set()
    for case in (case for cases in (GROUPS | COMPILED_ONLY).values() for case in cases):
        for kind in case.kinds:
            jaxpr = jax.make_jaxpr(promoting(case.function))(VALUES[kind][0], INDICES[0])
            contains(jaxpr, lambda eqn: seen.add(operation(eqn)))
    named = {x for x in (*PRIMITIVES, *RULES, *EMITTERS, *complexes.RULES) if isinstance(x, str)}
    in_this_jax = {x.name for x in mlir._lowerings} | {"scatter-apply"}
    # test_fields.py has the refusals, and test_sharding.py what needs a mesh.
    others = {x for x in named if RULES.get(x) and RULES[x].refusal} | {"pvary", "reshard"}
    assert not (named & in_this_jax) - seen - others - {"empty2"}
    assert all(x in PRIMITIVES or x.endswith("()") for x in named - others)


@pytest.mark.slow
@every([g for g in GROUPS | COMPILED_ONLY if g != "portable"], cases=GROUPS | COMPILED_ONLY)
def test_native_code(group, kind):
    cases, (xs, indices) = chosen(group, kind, GROUPS | COMPILED_ONLY), inputs(group, kind)
    kept = [
        f"{n} {case.name}" for n, case in enumerate(cases) if not case.name.startswith(NOT_COMPILED)
    ]

    def native(x, i):
        def function(_, x, i):
            results = together(cases)(x, i)
            return {name: results[name] for name in kept}

        return kernel.run(function, (x, i), kernel.Options(small=True, required=True))

    expected = {name: under_jit(group, kind)[name] for name in kept}
    signed = group in ("moves", "lookups")
    assert_same(jax.jit(jax.vmap(native))(xs, indices), expected, signed)
    assert_same(
        jax.jit(lambda *x: jax.lax.map(lambda x: native(*x), x))(xs, indices), expected, signed
    )


@every(["elementwise", "moves", "lookups", "reductions"])
def test_folding(group, kind):
    expected, function = under_jit(group, kind), together(chosen(group, kind))
    jaxpr, folded = jax.make_jaxpr(function)(VALUES[kind][0], INDICES[0]), 0
    for n, given in enumerate(zip(*inputs(group, kind), strict=True)):
        tracer, answers = Tracer(3, RULES), jax.tree.map(lambda x, n=n: x[n], expected)
        nodes = tracer.run(jaxpr, list(map(tracer.constant, given)))
        pairs = zip(nodes, jax.tree.leaves(answers), strict=True)
        values = [answer if node.value is None else node.value for node, answer in pairs]
        assert_same(jax.tree.structure(answers).unflatten(values), answers, group == "moves")
        folded += sum(node.value is not None for node in nodes)
    assert folded or (group, kind) == ("reductions", "b")


def as_floats(results):
    return jax.tree.map(lambda x: x if jnp.iscomplexobj(x) else x.astype(float), results)


def coefficients(function, x, i, backend):
    """Those of function(x + t·VELOCITY, i), from the solution of y′ = that."""

    @promoting
    def field(t, y, args):
        return as_floats(function(args[0] + t * VELOCITY, args[1]))

    y0 = jax.tree.map(jnp.zeros_like, jax.eval_shape(field, 0.0, None, (x, i)))
    table = dt.taylor_coefficients(
        diffrax.ODETerm(field), 0.0, y0, (x, i), order=4, backend=backend
    )
    return jax.tree.map(lambda c: jnp.stack([c[1], 2 * c[2], 3 * c[3], 4 * c[4]]), table)


@promoting
def by_nested_jvp(function, x, i):
    derivatives = [lambda t: as_floats(function(x + t * VELOCITY, i))]
    for _ in range(3):
        derivatives.append(lambda t, f=derivatives[-1]: jax.jvp(f, [t], [1.0])[1])
    rows = [
        jax.tree.map(lambda d, k=k: d / math.factorial(k), f(0.0))
        for k, f in enumerate(derivatives)
    ]
    return jax.tree.map(lambda *x: jnp.stack(x), *rows)


def differentiable(cases):
    return together([case._replace(function=case.smooth or case.function) for case in cases])


def without_infinite_products(values):
    """A matrix product may be regrouped, which can turn an infinite result into NaN."""

    def merged(x):
        return np.where(np.isfinite(x), x, np.nan)

    return {name: jax.tree.map(merged, x) if "dots" in name else x for name, x in values.items()}


@pytest.mark.slow
@every(kinds="fc")
def test_series(group, kind):
    """The last members hold NaN and infinities, and are judged by their values alone."""
    cases, ordinary = chosen(group, kind), inputs("special", kind)[0]
    xs, indices = (
        np.concatenate([ordinary, inputs(group, kind)[0][1:]]),
        np.concatenate([INDICES, INDICES[1:]]),
    )
    expected = jax.jit(
        lambda *x: jax.lax.map(lambda x: by_nested_jvp(differentiable(cases), *x), x)
    )(ordinary, INDICES)
    values = jax.tree.map(lambda x: x[1:], as_floats(under_jit(group, kind)))
    for backend in ["xla"] if group == "portable" else ["llvm", "xla"]:
        got = jax.vmap(functools.partial(coefficients, together(cases), backend=backend))(
            xs, indices
        )
        assert_same(jax.tree.map(lambda x: x[:4], got), expected, tol=1e-9)
        assert_same(
            *map(without_infinite_products, (jax.tree.map(lambda x: x[4:, 0], got), values))
        )


def composition(rng, length):
    """Each step applies a case to an earlier value, and brings a result back to a 2×3 array."""
    cases = [c for group in GROUPS if group not in WITH_POLES for c in chosen(group, "f")]
    steps = [(cases[rng.integers(len(cases))], *rng.integers(10**6, size=3)) for _ in range(length)]

    @promoting
    def function(x, i, smooth=False):
        values = [x]
        for case, operand, result, other in steps:
            apply = case.smooth if smooth and case.smooth else case.function
            results = [
                y
                for y in jax.tree.leaves(apply(values[-1 - operand % len(values) // 2], i))
                if y.size
            ]
            y = jnp.resize(as_floats(results[result % len(results)]).real, (2, 3))
            y = jnp.where(jnp.isfinite(y), y, 0.3)
            values.append(0.5 + 0.4 * jnp.sin(y + 1.3 * values[other % len(values)] + x[::-1]))
        return values[-1]

    return function


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("RANDOM_COMPOSITIONS", 2))))
def test_random_compositions(seed):
    rng = np.random.default_rng(seed)
    function, xs = composition(rng, 6), rng.uniform(0.1, 0.9, (4, 2, 3))
    reference = functools.partial(by_nested_jvp, functools.partial(function, smooth=True))
    expected = jax.jit(lambda *x: jax.lax.map(lambda x: reference(*x), x))(xs, INDICES)
    if not np.isfinite(expected).all():
        # XLA may compute a maximum's operand twice with different rounding. The derivative then
        # finds no element equal to the maximum, and divides by zero. Op by op, that cannot happen.
        expected = np.stack(
            [reference(*map(jnp.asarray, x)) for x in zip(xs, INDICES, strict=True)]
        )
    # Known indices take other routes than those that are given at run time.
    assert_same(
        coefficients(lambda x, _: function(x, jnp.asarray(INDICES[1])), xs[1], 0, "auto"),
        expected[1],
        tol=1e-7,
    )
    got = jax.vmap(
        functools.partial(coefficients, function, backend="xla" if seed % 4 == 3 else "llvm")
    )(xs, INDICES)
    assert_same(got, expected, tol=1e-7)
