"""The flow as a polynomial."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

from diffrax_taylor import taylor_map

from ..solving import assert_close

TIGHT = {"rtol": 1e-13, "atol": 1e-13}


@pytest.mark.slow
def test_against_the_series_of_a_closed_form():
    def field(t, y, _):
        return {"x": -(y["x"] ** 2), "z": y["x"] * y["z"] * jnp.log(y["z"])}

    flow = taylor_map(field, 0.0, 0.5, {"x": 1.0, "z": 2.0}, order=4, **TIGHT)
    x, z = sp.symbols("x z")
    for name, exact in {"x": x / (1 + x / 2), "z": z ** (1 + x / 2)}.items():
        expected = [
            float(exact.diff(x, i, z, j).subs({x: 1, z: 2}) / sp.factorial(i) / sp.factorial(j))
            for i, j in flow.exponents.tolist()
        ]
        assert len(expected) == 15
        assert_close(flow.coefficients[name], expected, 1e-11)
    assert_close(flow({"x": 0.01, "z": -0.02})["z"], 1.98**1.505)


def test_in_args_backwards_under_vmap():
    def end(k):
        options = {"order": 5, "wrt": "args", **TIGHT}
        return taylor_map(lambda t, y, k: k * y, 1.0, 0.0, 1.0, k, **options).coefficients

    ks = np.array([0.0, 2.0])
    assert_close(jax.vmap(end)(ks), np.exp(-ks)[:, None] / [1, -1, 2, -6, 24, -120], 1e-11)


@pytest.mark.slow
def test_refusals():
    with pytest.raises(ValueError, match="has 9440350920 monomials"):
        taylor_map(lambda t, y, _: y, 0.0, 1.0, jnp.ones(62), order=8, **TIGHT)
    with pytest.raises(ValueError, match="holds no floats"):
        taylor_map(lambda t, y, _: y, 0.0, 1.0, 1.0, order=2, wrt="args", **TIGHT)
    with pytest.raises(RuntimeError, match="meets a kink"):
        taylor_map(lambda t, y, _: jnp.abs(y) - 2, 0.0, 3.0, 1.0, order=2, **TIGHT)


def test_a_while_loop_that_is_no_fixed_point_is_refused():
    def field(t, y, count):
        return jax.lax.fori_loop(0, count, lambda _, x: x * y, -y)

    with pytest.raises(ValueError, match="only where it converges"):
        taylor_map(field, 0.0, 1.0, 1.0, jnp.array(2), order=2, **TIGHT)


@pytest.mark.slow
def test_a_stiff_map_sees_a_jump_and_the_failure_of_its_search():
    def flow(t1, **options):
        def field(t, y, _):
            return jnp.stack([jnp.where(y[0] < 1, 1.0, 2.0), -1e10 * (y[1] - jnp.cos(t))])

        options |= {"order": 1, "stiff": True, "rtol": 1e-9, "atol": 1e-9}
        return taylor_map(field, 0.0, jnp.array(t1), jnp.array([0.0, 1]), **options)

    assert_close(flow(0.5).coefficients[:, 0], [0.5, 1, 0])
    with pytest.raises(RuntimeError, match="meets a kink"):
        flow(2.0)
    assert flow(2.0, max_steps=1, throw=False).result == diffrax.RESULTS.max_steps_reached
