"""A field means what it means under `jax.jit`, or is refused by name."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

import diffrax_taylor as dt

from ..solving import assert_close, final

START = np.array([0.3, 0.8, 1.4])
HOLES = np.array([0, np.nan, 0])


def doubled_up(x):
    """It never ends for a negative x."""
    return lax.while_loop(lambda x: x < 1, lambda x: 2 * x, x)


def wrapped(y):
    numerators, denominators = jnp.array([-7, 7, 2**53 + 1]), jnp.array([2, -2, 2**53 + 2])
    saturated = jnp.array([300.0, -300, 1]).astype("int8")
    return y * (lax.div(numerators, denominators).astype(float) + saturated.astype(float) / 100)


# Each function, and the same one in plain arithmetic for states near `START`.
SAME = {
    "apply": (lambda y: y.at[0].apply(jnp.cos), lambda y: jnp.stack([jnp.cos(y[0]), y[1], y[2]])),
    "padded neighbours": (
        jax.grad(lambda q: jnp.sum(jnp.sin(q[np.array([1, 2, 3])]))),
        lambda y: jnp.cos(y) * np.array([0.0, 1, 1]),
    ),
    "nanmedian": (
        lambda y: jnp.full(3, jnp.nanmedian(y + HOLES)),
        lambda y: jnp.full(3, (y[0] + y[2]) / 2),
    ),
    "NaN sorts last": (
        lambda y: jnp.full(3, jnp.sort(y + HOLES)[:2].sum()),
        lambda y: jnp.full(3, y[0] + y[2]),
    ),
    "integer constants": (wrapped, lambda y: y * np.array([-3 + 1.27, -3 - 1.28, 0.01])),
    "remainder by infinity": (lambda y: jnp.fmod(y, np.array([np.inf, 9, np.inf])), lambda y: y),
    "endless loop not taken": (
        lambda y: jnp.full(3, lax.cond(y[0] < 0, lambda: doubled_up(-y[0]), lambda: y[1])),
        lambda y: jnp.full(3, y[1]),
    ),
    "check not taken": (
        lambda y: lax.cond(y[0] < 0, lambda: eqx.error_if(y, y[0] > 0, "raised"), lambda: -y),
        lambda y: -y,
    ),
}


@pytest.mark.slow
def test_functions_that_are_easily_misread():
    def end(side, kind):
        def field(t, ys, _):
            return {name: SAME[name][side](y) - y for name, y in ys.items()}

        return final(field, dict.fromkeys(SAME, jnp.asarray(START)), 0.5, kind, tol=1e-13)

    assert_close(end(0, "native"), end(1, "dopri8"))


def test_a_mutable_array_is_refused():
    def field(t, y, _):
        ref = jax.new_ref(jnp.zeros(3))
        ref[1] = y[0] ** 2
        return ref[...]

    with pytest.raises(dt.UnsupportedPrimitiveError, match="test_meaning.py"):
        final(field, jnp.asarray(START), 1.0)


def test_a_primitive_that_borrows_a_known_name():
    impostor = Primitive("sin")
    impostor.def_abstract_eval(lambda x: x)
    impostor.def_impl(jnp.exp)
    mlir.register_lowering(impostor, mlir.lower_fun(jnp.exp, multiple_results=False))
    ad.defjvp(impostor, lambda dx, x: dx * impostor.bind(x))
    end = final(lambda t, y, _: impostor.bind(-y), 0.0, 1.0, backend="xla")
    assert_close(end, np.log(2))


def test_a_parameter_that_is_not_understood():
    def field(t, y, _):
        return lax.dot(jnp.outer(y, y), y, precision=lax.DotAlgorithmPreset.F32_F32_F32)

    with pytest.raises(dt.UnsupportedPrimitiveError, match="dot_general.*precision"):
        final(field, jnp.asarray(START), 0.1)


@pytest.mark.slow
def test_a_complex_field_with_a_look_up_and_a_check():
    def field(t, y, k):
        swapped = jnp.take(eqx.error_if(y, jnp.abs(y) > 9, "too large"), jnp.array([1, 0]))
        return lax.complex(0.0, k) * swapped

    def population(k):
        return jnp.abs(final(field, [1 + 0j, 0j], 1.0, "native", args=k)[0]) ** 2

    with warnings.catch_warnings():
        warnings.simplefilter("error", dt.NotNativeWarning)
        assert_close(jax.value_and_grad(population)(0.7), [np.cos(0.7) ** 2, -np.sin(1.4)])
