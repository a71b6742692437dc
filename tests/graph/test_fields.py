"""What vector fields may use. The docs' list is checked against the tables here."""

import pathlib
import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
import pytest
from jax import lax
from jax.experimental import sparse
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import mlir
from jax.scipy import special
from jax.scipy.sparse.linalg import cg

from diffrax_taylor import UnsupportedPrimitiveError, explain, register_rule, taylor_coefficients

from ..solving import assert_close, both_backends, final

START, VELOCITY = np.array([0.31, 0.62, 0.47]), np.array([0.5, -0.3, 0.2])
INDEX = np.array([2, 0, 0])
NETWORK = eqx.nn.MLP(3, 3, 8, 2, activation=jax.nn.gelu, key=jax.random.key(0))


def matrix(x):
    return jnp.outer(x, x) + jnp.diag(1 + x)


def energy(x):
    return jnp.sum(jnp.sin(x) * x[::-1] ** 2)


def cubic(z, x):
    return z**3 + z - x


def cube_root(residual, z):
    return lax.fori_loop(0, 30, lambda _, z: z - residual(z) / (3 * z * z), z)


def by_slope(linear, b):
    return b / linear(1.0)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))


def each(module, names, *others):
    """Those of `names` that this version of JAX has, applied to x and then `others` of x."""
    functions = [getattr(module, name) for name in names.split() if hasattr(module, name)]
    return lambda x: [f(x, *(other(x) for other in others)) for f in functions]


def flipped(x):
    return 1.3 * x[::-1]


SUPPORTED = {
    "jax.numpy": lambda x: [
        each(
            jnp,
            """abs acos asin asinh atan atanh cbrt ceil cos cosh deg2rad exp exp2 expm1 fabs floor
            i0 log log10 log1p log2 nan_to_num reciprocal rint sign sin sinc sinh sqrt square tan
            tanh trunc""",
        )(x),
        each(
            jnp,
            """atan2 copysign float_power floor_divide fmax fmod heaviside hypot logaddexp
            logaddexp2 minimum polyval power remainder""",
            flipped,
        )(x),
        x ** jnp.array([2.0, 0.5, -3.0]),
        each(lax, "acospi asinpi atanpi cospi sinpi tanpi")(x / 2),
        each(lax, "cospi sinpi")(7 * x - 4),
    ],
    "jax.nn": each(
        jax.nn,
        """celu elu gelu hard_sigmoid hard_silu hard_tanh leaky_relu log_sigmoid log_softmax mish
        relu relu6 selu sigmoid silu soft_sign softmax softplus sparse_plus squareplus""",
    ),
    "jax.scipy.special": lambda x: [
        each(
            special,
            """digamma entr erf erfc erfcx erfinv expit gamma gammaln i0e i1e log_ndtr logit
            logsumexp ndtr ndtri""",
        )(x),
        each(special, "beta betaln rel_entr xlog1py xlogy", flipped)(x),
    ],
    "gather": lambda x: x[INDEX] * jnp.take(x, jnp.argmin(x)),
    "scatter": lambda x: [x.at[INDEX].add(x * x), x.at[1].set(x[0] ** 2), x.at[INDEX].max(x * 2)],
    "cumsum": lambda x: jnp.cumsum(x * x),
    "cumprod": jnp.cumprod,
    "prod": jnp.prod,
    "sort": lambda x: jnp.sort(x * x),
    "einsum": lambda x: jnp.einsum("i,ij,jk->k", x, matrix(x), matrix(x)),
    "convolve": lambda x: jnp.convolve(x, x * x),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
    "solve": lambda x: jnp.linalg.solve(matrix(x), x),
    "inv": lambda x: jnp.linalg.inv(matrix(x)),
    "det": lambda x: [jnp.linalg.det(matrix(x)), jnp.linalg.det(matrix(jnp.tile(x, 2)))],
    "cholesky": lambda x: jnp.linalg.cholesky(matrix(x)),
    "eigh": lambda x: jax.tree.map(jnp.square, jnp.linalg.eigh(matrix(x))),
    "qr": lambda x: jnp.linalg.qr(matrix(x)),
    "tridiagonal_solve": lambda x: lax.linalg.tridiagonal_solve(
        x.at[0].set(0), 2 + x, (x * x).at[2].set(0), x[:, None]
    ),
    "BCOO": lambda x: sparse.BCOO((jnp.ones(2), jnp.array([[0, 1], [2, 2]])), shape=(3, 3)) @ x**2,
    "scan": lambda x: lax.scan(lambda c, a: (jnp.sin(c + a * x), c), x, jnp.linspace(0, 1, 5000))[
        0
    ],
    "fori_loop": lambda x: lax.fori_loop(0, 4, lambda i, c: c * x + i, x),
    "while_loop": lambda x: lax.while_loop(lambda c: c[0] < 3, lambda c: c * (1 + x), x),
    "lineax": lambda x: lineax.linear_solve(lineax.MatrixLinearOperator(matrix(x)), x).value,
    "optimistix": lambda x: optx.root_find(cubic, optx.Newton(1e-14, 1e-14), x, x).value,
    "custom_root": lambda x: lax.custom_root(lambda z: z**3 - x[0], x[0], cube_root, by_slope),
    "custom_linear_solve": lambda x: cg(lambda v: matrix(x) @ v, x, tol=1e-15)[0],
    "cond": lambda x: lax.cond(x[0] > 0, jnp.log, lambda x: jnp.log(-x), x),
    "where": lambda x: jnp.where(x > 0.4, jnp.sqrt(x - 0.4), 1 / x),
    "custom_jvp": jax.nn.softplus,
    "custom_vjp": lambda x: jax.grad(lambda x: reverse_only(x).sum())(x),
    "checkpoint": jax.checkpoint(jnp.tan),
    "grad": jax.grad(energy),
    "jacfwd": jax.jacfwd(jnp.cumprod),
    "hessian": jax.hessian(energy),
    "vmap": jax.vmap(lambda a: a * jnp.exp(a)),
    "equinox.nn": NETWORK,
    "jax.debug.print": lambda x: (jax.debug.print("{}", x), x * x)[1],
    "equinox.error_if": lambda x: eqx.error_if(x, x[0] < 0, "negative") ** 2,
}
ALONE = ["jax.numpy", "jax.nn", "jax.scipy.special", "scan", "while_loop"]
IMPLICIT = ["lineax", "optimistix", "custom_root", "custom_linear_solve"]
IN_XLA = ["fft", "convolve", "eigh", "qr", "tridiagonal_solve", "BCOO"]
REST = [name for name in SUPPORTED if name not in ALONE + IMPLICIT + IN_XLA]
GROUPS = [*([name] for name in ALONE), IMPLICIT, IN_XLA, REST[:11], REST[11:]]

REFUSED = {
    "pure_callback": lambda x: jax.pure_callback(np.sin, x, x),
    "ffi_call": lambda x: jax.ffi.ffi_call("absent", jax.ShapeDtypeStruct(x.shape, x.dtype))(x),
    "nextafter": lambda x: jnp.nextafter(x, 2.0),
    "bitcast_convert_type": lambda x: lax.bitcast_convert_type(x, jnp.int64).astype(float),
    "reduce_window_max": lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (1,), (1,), "SAME"),
    "igamma_grad_a": lambda x: special.gammainc(x, 2.0),
}


def along_a_line(function, order, backend="auto"):
    """The coefficients of function(START + t·VELOCITY)."""

    def field(t, y, start):
        return ravel_pytree(function(start + t * VELOCITY))[0]

    y0 = jnp.zeros_like(jax.eval_shape(field, 0.0, None, START))
    term, start = diffrax.ODETerm(field), jnp.asarray(START)
    table = taylor_coefficients(term, 0.0, y0, start, order=order + 1, backend=backend)
    return np.asarray(table)[1:] * np.arange(1, order + 2)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("names", GROUPS, ids=lambda names: names[0])
def test_supported(names):
    """The series, summed a short way along the line, gives the function's own values."""

    def function(x):
        return [SUPPORTED[name](x) for name in names]

    table = along_a_line(function, 9, "xla" if names is IN_XLA else "llvm")
    values = jax.jit(lambda x: ravel_pytree(function(x))[0])
    for t in (-0.02, 0.01):
        assert_close(np.polyval(table[::-1], t), values(START + t * VELOCITY), 1e-12)


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name_and_line(name):
    line = REFUSED[name].__code__.co_firstlineno
    with pytest.raises(UnsupportedPrimitiveError, match=f"`{name}`.*test_fields.py:{line}"):
        along_a_line(REFUSED[name], 4)


def test_the_docs_list_these():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "fields.md").read_text("utf-8")
    sections = {part.split("\n")[0]: part for part in page.split("\n## ")}
    for title, table in (("Supported", SUPPORTED), ("Refused", REFUSED)):
        cells = re.findall(r"^\| ([^|]*) \|", sections[title], re.MULTILINE)
        assert set(re.findall(r"`([^`]+)`", " ".join(cells))) == set(table)


def test_a_callback_on_constants_is_allowed():
    def field(t, y, a):
        return jax.pure_callback(np.negative, a, a) * y

    assert_close(final(field, 1.0, 1.0, args=jnp.array(2.0)), np.exp(-2))


def test_error_if_still_raises():
    with pytest.raises(RuntimeError, match="went negative"):
        final(lambda t, y, _: eqx.error_if(y, y < 0, "went negative") * 0 - 1, 1.0, 3.0, "fixed")


def test_a_masked_self_interaction():
    def pulls(x):
        d = x[:, None] - x[None]
        return jnp.where(np.eye(3, dtype=bool), 0, d / (d * d) ** 1.5).sum(1)

    expected = pulls(jnp.array(START + 0.002 * VELOCITY))
    assert_close(np.polyval(along_a_line(pulls, 9)[::-1], 0.002), expected, 1e-12)


@both_backends
def test_a_custom_jvp_rule_is_honoured(backend):
    function = jax.custom_jvp(lambda x: jnp.exp(x))
    function.defjvps(lambda dx, value, x: 2 * value * dx)
    expected = [np.exp(START) * (2 * VELOCITY) ** k / f for k, f in enumerate([1, 1, 2, 6])]
    assert_close(along_a_line(function, 3, backend), expected, 1e-14)


@pytest.mark.parametrize("rule", ["derivative", "rewrite"])
def test_a_registered_rule(rule):
    primitive = Primitive("doubling")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(jnp.exp2, multiple_results=False))
    with pytest.raises(UnsupportedPrimitiveError, match="`doubling`.*register_rule"):
        along_a_line(primitive.bind, 6)
    rules = {"derivative": lambda x: np.log(2) * primitive.bind(x), "rewrite": jnp.exp2}
    register_rule(primitive, **{rule: rules[rule]})
    assert_close(along_a_line(primitive.bind, 6, "xla"), along_a_line(jnp.exp2, 6), 1e-14)
    obstacle = explain(lambda t, y, _: primitive.bind(y), 1.0).obstacle
    assert obstacle is None if rule == "rewrite" else "test_fields.py" in obstacle


def test_llvm_says_why_it_cannot():
    with pytest.raises(NotImplementedError, match='backend="llvm" cannot.*`fft`.*test_fields'):
        along_a_line(SUPPORTED["fft"], 3, "llvm")
