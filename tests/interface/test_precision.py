"""Double-double, against mpmath."""

import diffrax
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import optimistix as optx
import pytest
from jax import lax

from diffrax_taylor import Trigger, UnsupportedPrimitiveError, low_part, solve, trigger_history
from diffrax_taylor._compiler import kernel

from ..solving import assert_close, promoting

A = jnp.array
WIDE = {"rtol": 1e-29, "atol": 1e-29, "precision": "double-double"}


@pytest.fixture(autouse=True)
def _enough_digits():
    with mp.workdps(400):  # The sine of 1e300 needs them.
        yield


def agree(high, low, answers, allowed=1e-26):
    for a, b, answer in zip(np.ravel(high), np.ravel(low), answers, strict=True):
        assert abs(mp.mpmathify(a.item()) + b.item() - answer) < allowed * max(1, abs(answer))


def _spread(low, high, signed=False):
    """Two parts for each of 48 numbers, whose decimal exponents are even over this range."""
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(low, high, 48) * (rng.choice([-1, 1], 48) if signed else 1)
    return np.stack([x, x * rng.uniform(-1, 1, 48) * 2.0**-55], -1)


ANY, POSITIVE, UNIT, MODEST = (
    _spread(-30, 300, True),
    _spread(-250, 250),
    _spread(-3, 0, True),
    _spread(-9, 2.7, True),
)
FUNCTIONS = {
    **dict.fromkeys(["sin", "cos", "tan"], [ANY, MODEST]),
    **dict.fromkeys(["atan", "asinh", "tanh", "floor", "ceil"], [ANY, MODEST]),
    **dict.fromkeys(["exp", "expm1", "sinh", "cosh"], [MODEST]),
    **dict.fromkeys(["asin", "acos", "atanh"], [UNIT]),
    **dict.fromkeys(["log", "sqrt", "cbrt"], [POSITIVE, _spread(-0.3, 0.3)]),
    "log1p": [POSITIVE, UNIT],
    "acosh": [_spread(0, 250), _spread(0, 0.5)],
}


def _in_double_double(function, *args):
    options = kernel.Options(small=True, required=True, double_double=True)
    return np.asarray(kernel.run(lambda _, *xs: function(*xs), args, options))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_over_its_range(name):
    xs = np.concatenate(FUNCTIONS[name])
    for x, (high, low) in zip(xs, _in_double_double(getattr(lax, name), xs), strict=True):
        point = mp.mpf(x[0]) + x[1]
        exact, slope = (
            getattr(mp, name)(point),
            mp.diff(getattr(mp, name), point, h=mp.mpf(10) ** -150 * min(abs(point), 1)),
        )
        # An angle is reduced to within a rounding error of 1, and an exponent to within its own.
        spread = abs(slope) * min(abs(point), 1) if name in ("sin", "cos", "tan") else 0
        assert abs(mp.mpf(high) + low - exact) <= 5e-31 * (abs(exact) + spread), x


def test_functions_of_two_numbers_and_special_values():
    a, b = abs(MODEST), UNIT
    for function, exact in ((lax.pow, mp.power), (lax.atan2, mp.atan2), (lax.div, mp.fdiv)):
        answers = [
            exact(mp.mpf(x[0]) + x[1], mp.mpf(y[0]) + y[1]) for x, y in zip(a, b, strict=True)
        ]
        agree(*_in_double_double(function, a, b).T, answers, 2e-30)

    def every(x):
        return jnp.stack(
            [
                *(getattr(lax, name)(x) for name in FUNCTIONS),
                x + 1,
                3 * x,
                1 / x,
                x**2.5,
                lax.atan2(x, -1.0),
            ]
        )

    special = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1, 1e308, -800])
    found = _in_double_double(every, np.stack([special, np.zeros(9)], -1))
    np.testing.assert_allclose(found[..., 0], every(special), rtol=1e-14, atol=1e-300)


@pytest.mark.slow
def test_fields_with_constants_solves_loops_and_complex_numbers():
    matrix = np.array([[0.3, 0.1], [0.7, 0.9]])

    def field(t, state, k):
        y, z = state
        series = lax.fori_loop(0, 120, lambda i, total: 1 + total * t / (120 - i), 1.0 + 0 * t)
        scalars = [jnp.log10(1 + t), jnp.log2(1 + t), jnp.exp2(t), 0.1**t, jnp.cbrt(1 + t), series]
        scalars += [y[6] / 3 * 0.1 * k + y[6] * 0.7 / k, t * (k * 0.1), jnp.hypot(t, 1.0)]
        return jnp.concatenate([jnp.stack(scalars), jnp.linalg.solve(matrix, A([t, 1]))]), 0.1j * z

    start = jnp.zeros(11).at[6].set(1), A(1 + 0j)
    solution = solve(promoting(field), 0.0, 1.0, start, A(7.0), backend="llvm", **WIDE)
    tenth, area = mp.mpf(0.1), 2 * mp.log(2) - 1
    answers = [area / mp.log(10), area / mp.log(2), 1 / mp.log(2), (tenth - 1) / mp.log(tenth)]
    answers += [(2 * mp.cbrt(2) - 1) * 3 / 4, mp.e - 1, mp.exp(tenth * 7 / 3 + mp.mpf(0.7) / 7)]
    answers += [mp.mpf(7 * 0.1) / 2, (mp.sqrt(2) + mp.asinh(1)) / 2]
    answers += list(mp.lu_solve(mp.matrix(matrix.tolist()), [0.5, 1]))
    agree(solution.ys[0], low_part(solution).ys[0], answers)
    agree(solution.ys[1], low_part(solution).ys[1], [mp.expj(tenth)])


@pytest.mark.optimised
def test_a_bounce_a_kink_an_event_and_dense_output_in_lanes_with_a_gradient():
    """A ball is dropped from 1 + 1e-20. The event ends the solve on its way up."""
    ground = Trigger(lambda t, y, g: y[0], False, lambda t, y, g: y * A([1, -0.5, 1]))
    event = diffrax.Event(lambda t, y, g, **_: t * t * g - 3, optx.Newton(1e-9, 1e-9))
    saveat = diffrax.SaveAt(t0=True, ts=[0.3], t1=True, dense=True)

    def drop(g):
        options = {"triggers": [ground], "event": event, "saveat": saveat, "max_steps": 64}
        field = lambda t, y, g: jnp.stack([y[1], -g, jnp.abs(y[0] - 0.5)])  # noqa: E731
        return solve(field, 0.0, 9.0, A([1.0, 0, 0]), g, y0_low=A([1e-20, 0, 0]), **options, **WIDE)

    def read(g):
        def parts(x):
            return jnp.stack(
                [
                    x.ys[0, 0],
                    x.ys[1, 0],
                    trigger_history(x).ts[0],
                    x.ts[2],
                    x.ys[2, 1],
                    x.evaluate(0.2)[0],
                ]
            )

        solution = drop(g)
        return parts(solution), parts(low_part(solution))

    def exact(g):
        height = 1 + mp.mpf(1e-20)
        fall, end = mp.sqrt(2 * height / g), mp.sqrt(3 / g)
        first, second = (height - g * mp.mpf(t) ** 2 / 2 for t in (0.3, 0.2))
        return [height, first, fall, end, g * fall / 2 - g * (end - fall), second]

    gravities = np.array([2.0, 3, 5])
    (high, low), (slopes, _) = jax.jit(jax.vmap(lambda g: jax.jvp(read, [g], [1.0])))(gravities)
    for i, g in enumerate(map(mp.mpf, gravities)):
        agree(high[i], low[i], exact(g))
        assert_close(
            slopes[i],
            [float((a - b) * 1e50) for a, b in zip(exact(g + 1e-50), exact(g), strict=True)],
            1e-13,
        )


def test_what_cannot_work_is_refused_by_name():
    def run(field=lambda t, y, _: -y, y0=1.0, **options):
        return solve(field, 0.0, 1.0, y0, **WIDE | options)

    for error, words, options in [
        (ValueError, "32 digits", {"rtol": 1e-35, "atol": 1e-35}),
        (TypeError, "float32", {"y0": np.float32(1)}),
        (ValueError, "exact", {"backend": "xla"}),
        (ValueError, "y0_low", {"y0_low": np.zeros(2)}),
        (ValueError, "y0_low", {"y0_low": 0.0, "precision": None}),
        (ValueError, "double-double", {"precision": "quad"}),
        (UnsupportedPrimitiveError, "`erf`.*test_precision", {"field": lambda t, y, _: lax.erf(y)}),
        (
            UnsupportedPrimitiveError,
            "float32",
            {"field": lambda t, y, _: y.astype("f4").astype("f8")},
        ),
    ]:
        with pytest.raises(error, match=words):
            run(**options)


@pytest.mark.optimised
def test_the_low_part_of_a_start_that_is_a_constant():
    saveat = diffrax.SaveAt(t0=True, t1=True)
    solution = solve(lambda t, y, _: y, 0.0, 1.0, 1.0, y0_low=1e-17, saveat=saveat, **WIDE)
    agree(solution.ys, low_part(solution).ys, [(1 + mp.mpf(1e-17)) * x for x in (1, mp.e)])


def _square(t, width):
    return jnp.where((t - 2 > -width) & (t - 2 < width), 0.5, 0.0)


def _smooth(t, width):
    return jnp.exp(-(((t - 2) / width) ** 2)) / np.sqrt(np.pi)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape, mode", [(_square, jax.jacrev), (_square, jax.jacfwd), (_smooth, jax.jacfwd)]
)
def test_derivatives_in_the_area_of_a_pulse_that_float64_times_cannot_hold(shape, mode):
    """Dense output is read in the middle of it."""

    def logs(area, width):
        def field(t, y, area):
            return area * shape(t, width) / width * y

        saveat = diffrax.SaveAt(t1=True, dense=True)
        solution = solve(field, 0.0, 4.0, 1.0, area, saveat=saveat, max_steps=1024, **WIDE)
        return jnp.log(jnp.stack([solution.ys[0], solution.evaluate(2.0)]))

    for area, width in (1.0, 1e-14), (0.0, 3e-13), (0.3, 1e-11):
        assert_close(jax.jit(mode(logs))(A(area), A(width)), [1, 0.5], 1e-9)


def test_saved_functions_keep_both_parts_under_a_derivative():
    def squares(k):
        saveat = diffrax.SaveAt(ts=[0.5, 1.0], fn=lambda t, y, _: y * y)
        solution = solve(lambda t, y, k: k * y, 0.0, 1.0, 1.0, k, saveat=saveat, **WIDE)
        return solution.ys, low_part(solution).ys

    (high, low), (slopes, _) = jax.jvp(squares, [1.0], [1.0])
    agree(high, low, [mp.e, mp.e**2])
    assert_close(slopes, [np.e, 2 * np.e**2], 1e-14)


APPROXIMATIONS = {
    "expm": lambda x: (
        jax.scipy.linalg.expm(x.astype(complex) * jnp.eye(2, dtype=complex))[0, 0].real
    ),
    "sinc": jnp.sinc,
    "spence": jax.scipy.special.spence,
    "ndtri": jax.scipy.special.ndtri,
    "gelu": jax.nn.gelu,
    "exp1": jax.scipy.special.exp1,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", APPROXIMATIONS)
def test_a_function_of_sixteen_digits_is_refused_by_name(name):
    function = promoting(APPROXIMATIONS[name])
    with pytest.raises(UnsupportedPrimitiveError, match=f"`{name}`.*16 digits"):
        solve(lambda t, y, _: function(t), 0.2, 0.3, 0.0, **WIDE)
    with pytest.raises(UnsupportedPrimitiveError, match=f"`{name}`.*16 digits"):
        saveat = diffrax.SaveAt(t1=True, fn=lambda t, y, _: function(y))
        solve(lambda t, y, _: y, 0.2, 0.3, 0.1, saveat=saveat, **WIDE)


def test_exact_functions_of_jax_scipy_and_approximations_of_constants_pass():
    special = jax.scipy.special

    def field(t, y, k):
        logs = special.logsumexp(jnp.stack([t, t])), special.logit(special.expit(t))
        return jnp.stack([*logs, special.xlogy(t, 1 + t), t * jnp.sinc(k)])

    solution = solve(promoting(field), 0.0, 1.0, jnp.zeros(4), A(0.0), **WIDE)
    agree(solution.ys, low_part(solution).ys, [0.5 + mp.log(2), 0.5, 0.25, 0.5])
