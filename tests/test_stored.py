"""Pickles, of this version and of those before it."""

import io
import pathlib
import pickle
import runpy

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_taylor as dt
from diffrax_taylor import _stored

STORED = pathlib.Path(__file__).with_name("stored")


def check(stored):
    for name in ("solve", "stiff", "wide", "taylor", "implicit"):
        solution, kinked = stored[name], name != "implicit"
        assert_allclose(solution.evaluate(0.3), np.exp(-0.3), rtol=1e-7)
        assert_allclose(solution.evaluate(0.8), np.exp(-1.1 if kinked else -0.8), rtol=1e-7)
        assert_allclose(solution.derivative(0.3), -np.exp(-0.3), rtol=1e-6)
        history = dt.step_history(solution)
        assert history.step_sizes.sum() == pytest.approx(1)
        assert history.implicit.any() == (name in ("stiff", "implicit"))
    assert_allclose(dt.trigger_history(stored["solve"]).ts[0], (np.log(2) + 0.5) / 2, rtol=1e-8)
    assert stored["solve"].stats["cause"] == dt.CAUSES.none
    assert 0 < abs(dt.low_part(stored["wide"]).evaluate(0.3)[0]) < 1e-16
    assert_allclose(stored["term"].vf(0.0, jnp.array([2.0]), jnp.array([3.0])), [-6])


class Strict(pickle.Unpickler):
    """It knows nothing of the package's layout."""

    def find_class(self, module, name):
        if module.startswith("diffrax_taylor"):
            assert module in ("diffrax_taylor", "diffrax_taylor._stored"), (module, name)
        return super().find_class(module, name)


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0", "0.5.0"])
def test_pickles_of_a_release_open_and_can_be_stored_again(release):
    stored = pickle.loads((STORED / f"{release}.pickle").read_bytes())
    check(stored)
    check(Strict(io.BytesIO(pickle.dumps(stored))).load())


def test_pickles_do_not_depend_on_the_layout():
    stored = runpy.run_path(str(STORED / "write.py"))["everything"]()
    check(Strict(io.BytesIO(pickle.dumps(stored))).load())


def test_a_solver_state_of_an_earlier_format_opens():
    contents = {"packed": np.ones(3), "table": np.ones((2, 1)), "policy": None}
    assert _stored.load(2, "solver state", contents).table.shape == (2, 1)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        _stored.load(_stored.VERSION + 1, "polynomial", {})
