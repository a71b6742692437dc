"""`from_sympy` and `to_sympy`."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import diffrax_taylor
from benchmarks import problems
from diffrax_taylor import from_sympy, to_sympy
from diffrax_taylor._symbolic.reading import _FUNCTIONS

from ..solving import assert_close, final

t, x, v, k = sp.symbols("t x v k")


@pytest.mark.parametrize("kind", ["adaptive", "dopri8"])
def test_a_matrix_of_functions_of_time_with_piecewise(kind):
    q, p, w = (sp.Function(name)(t) for name in "qpw")
    rhs = sp.Matrix([p, -k * q, sp.Piecewise((sp.Rational(1, 3), t < 1), (sp.sqrt(t - 0.5), True))])
    term = from_sympy(rhs, sp.Matrix([q, p, w]), params=[k])
    got = final(term, [0.0, 2, 0], 3.0, kind, args=jnp.array([4]), tol=1e-12)
    assert_close(got, [math.sin(6), 2 * math.cos(6), (1 + 2 * 2.5**1.5 - 2 * 0.5**1.5) / 3])


def test_every_function_against_sympys_own_value():
    special = [sp.polygamma(1, x), sp.Heaviside(x), sp.acosh(1 / x), sp.acoth(1 / x)]
    special += [sp.asec(1 / x), sp.acsc(1 / x), x**v + sp.pi * x / v + 10**30 / v**90, sp.S(2)]
    special += [f(x, v) for f in (sp.Max, sp.Min, sp.Mod, sp.atan2, sp.beta)]
    tests = [sp.Eq(x, v), sp.Ne(x, v), (x < v) & (x >= 1), (x > v) | (x <= 1), (x < 1) ^ (v < 1)]
    special += [sp.Piecewise((x, test), (v, True)) for test in tests]
    used = {type(e) for e in special}
    unary = [f for f in _FUNCTIONS if issubclass(f, sp.Function) and f not in used]
    rhs = special + [f(x) for f in unary]
    term = from_sympy(rhs, sp.symbols(f"y:{len(rhs)}"), params=[x, v])
    got = term.vf(0.0, jnp.zeros(len(rhs)), jnp.array([0.375, 2.25]))
    assert_close(got, [float(e.subs({x: 0.375, v: 2.25})) for e in rhs], 1e-13)


def test_a_branch_not_taken_leaks_no_nan():
    term = from_sympy([sp.Piecewise((sp.sqrt(x), x > 0), (2 * x, True))], [x])
    assert jax.grad(lambda y: term.vf(0.0, y, None)[0])(jnp.array([-1.0])) == 2


def test_a_name_is_only_a_name(tmp_path):
    marker = tmp_path / "ran"
    names = ["lambda", r"\dot{\theta}", 'it\'s "x"', f"open({str(marker)!r}, 'w')", "sin", "t"]
    symbols = [*map(sp.Symbol, names), sp.Dummy("sin")]
    term = from_sympy([sp.sin(s) for s in symbols[::-1]], symbols)
    assert_close(term.vf(0.0, jnp.arange(7.0), None), np.sin(np.arange(7.0))[::-1], 1e-15)
    with pytest.raises(TypeError, match="not parsed"):
        from_sympy([names[3]], [x])
    assert not marker.exists()


@pytest.mark.parametrize(
    "rhs, state, message",
    [
        ([k * x], [x], "`k` is not declared"),
        ([t * x], [x], "`t` is not declared"),
        ([v, -x], [x], "length 2.*length 1"),
        ([sp.Function("drag")(x)], [x], r"`drag\(x\)` is undefined"),
        ([sp.besselj(0, x)], [x], "`besselj`"),
        ([x, x], [x, x], "`x` is declared twice"),
        ([x], [2 * x], r"`2\*x` cannot be declared"),
    ],
)
def test_errors_name_their_cause(rhs, state, message):
    with pytest.raises(ValueError, match=message):
        from_sympy(rhs, state)


def test_missing_args_are_named():
    with pytest.raises(ValueError, match=r"`args`.*\[k\]"):
        from_sympy([k * x], [x], params=[k]).vf(0.0, jnp.ones(1), None)


def _mixed(t, y, p, xp):
    return [
        p[0] * xp.sin(y[1]) * xp.exp(p[1] * t),
        xp.tanh(y[0]) / y[1] + xp.sqrt(y[0]) * xp.log(p[1]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "field, size",
    [(_mixed, 2), (lambda t, y, p, xp: problems.PCR3BP.field(t, y, xp), 4)],
    ids=["mixed", "PCR3BP"],
)
def test_coefficients_against_sympys_differentiation(field, size):
    term = diffrax.ODETerm(lambda t, y, p: jnp.stack(field(t, y, p, jnp)))
    result = to_sympy(term, jnp.zeros(size), jnp.zeros(2), order=4)
    variables = [result.time, *result.state, *result.params]
    point = dict(zip(variables, map(sp.Float, np.linspace(0.3, 1.4, size + 3)), strict=True))
    slope, row = sp.Matrix(field(result.time, result.state, result.params, sp)), result.state
    rows = [sp.Matrix(row)]
    for order in range(1, 5):
        rows.append((rows[-1].diff(result.time) + rows[-1].jacobian(result.state) @ slope) / order)
    expected = [row.xreplace(point).T.tolist()[0] for row in rows]
    for name, expression in result.definitions:
        point[name] = expression.xreplace(point)
    got = result.coefficients.xreplace(point).tolist()
    np.testing.assert_allclose(np.array(got, float), np.array(expected, float), rtol=1e-12)


def test_inlined_coefficients_of_arrays_and_kinks():
    term = diffrax.ODETerm(lambda t, y, a: (a @ y) * jnp.maximum(t, 0.0))
    result = to_sympy(term, jnp.zeros(1), jnp.zeros((1, 1)), order=2)
    (y,), (a,) = result.state, result.params
    assert sp.expand(result.inlined()[2].subs(result.time, 2)) == a * y / 2 + 2 * a**2 * y
    assert result.inlined()[2].subs(result.time, -2) == 0


def test_a_large_field_is_refused():
    with pytest.raises(ValueError, match="Lower `order`"):
        to_sympy(problems.lorenz96(10**5).term, jnp.zeros(10**5), order=3)


def test_a_quotient_with_a_removable_singularity_costs_no_steps():
    """The integral of x/(exp(x) − 1) over [−a, b], by its series in Bernoulli's numbers."""
    t, y = sp.symbols("t y")
    term = from_sympy([t / (sp.exp(t) - 1)], [y], time=t)
    solution = diffrax_taylor.solve(term, -1.0, 1.5, jnp.zeros(1), rtol=1e-9, atol=1e-9, stiff=True)
    series = sp.series(t / (sp.exp(t) - 1), t, 0, 20).removeO()
    assert_close(solution.ys[0, 0], float(sp.integrate(series, (t, -1, 1.5))), 1e-8)
    assert solution.stats["num_steps"] < 20
