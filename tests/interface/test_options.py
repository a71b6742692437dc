"""Options, masses and settings of the host that must be obeyed or refused."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from diffrax_taylor import MassMatrixTerm, Taylor, solve
from diffrax_taylor._backends import expander
from diffrax_taylor._backends.linear import structure

from ..solving import assert_close

TIGHT = {"rtol": 1e-9, "atol": 1e-9}


def charged(mass, shape):
    return solve(MassMatrixTerm(lambda t, y, _: 1 - y, mass), 0, 1, jnp.zeros(shape), **TIGHT).ys[0]


@pytest.mark.parametrize("name", ["pcoeff", "icoeff"])
def test_implicit_steps_refuse_the_gains_of_a_controller(name):
    with pytest.raises(ValueError, match=f"`{name}` acts on explicit steps"):
        solve(lambda t, y, _: -y, 0, 1, 1.0, stiff=True, **TIGHT, **{name: 0.3})


def test_an_operator_that_is_shaped_like_y_is_no_diagonal():
    with pytest.raises(ValueError, match="4 × 4 array"):
        charged(lx.MatrixLinearOperator(jnp.array([[2.0, 1], [1, 2]])), (2, 2))


def test_a_sparse_diagonal_of_three_axes():
    masses = np.arange(1.0, 9).reshape(2, 2, 2)
    assert_close(charged(scipy.sparse.coo_array(masses), (2, 2, 2)), 1 - np.exp(-1 / masses), 1e-8)


def test_a_bcoo_with_negative_indices():
    mass = BCOO((jnp.array([1.0, 2]), jnp.array([[0, 0], [-1, -1]])), shape=(2, 2))
    assert_close(charged(mass, 2), 1 - np.exp([-1, -0.5]), 1e-8)


def test_a_bcoo_with_numpy_indices_stays_sparse_under_jit():
    indices = np.repeat(np.arange(5)[:, None], 2, 1)

    def entries(values):
        return MassMatrixTerm(
            lambda t, y, _: y, BCOO((values, indices), shape=(5, 5))
        ).parts.row.entries

    assert jax.eval_shape(entries, jnp.ones(5)).shape == (5,)


def test_a_polled_event_that_is_to_fall_does_not_fire_on_nan():
    event = diffrax.Event(lambda t, y, args, **_: jnp.sqrt(y) + 1, direction=False)
    term = diffrax.ODETerm(lambda t, y, _: -1 + 0 * y)
    assert diffrax.diffeqsolve(term, Taylor(4), 0, 2, 0.3, 1.0, event=event).ts[0] == 2


def test_factors_must_fit_the_limit_of_a_container(tmp_path, monkeypatch):
    limit = tmp_path / "memory.max"
    monkeypatch.setattr(structure, "_LIMITS", [limit, tmp_path / "absent"])
    limit.write_text("max\n")
    structure.check_fits(10**6, 1000)
    limit.write_text("100000000\n")
    with pytest.raises(ValueError, match="has 0.1 GB"):
        structure.check_fits(10**6, 1000)


@pytest.mark.slow
def test_our_own_products_ask_for_full_precision_on_a_gpu():
    def end(y):
        options = {"rtol": 1e-5, "atol": 1e-5, "stiff": True, "throw": False}
        return solve(lambda t, y, _: -y * y, 0, 1, y, **options).ys.sum()

    with jax.enable_x64(False):
        traced = jax.jit(jax.grad(end)).trace(jnp.ones(3))
        lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_the_default_device_counts_before_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert expander.default_platform() == "gpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert expander.default_platform() == "cpu"
