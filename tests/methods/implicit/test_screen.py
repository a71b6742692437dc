"""The screen passes an implicit step only where nothing can hide in it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_taylor._backends.expander import prepare
from diffrax_taylor._compiler import kernel
from diffrax_taylor._graph.reading.field import Values
from diffrax_taylor._methods.implicit.obreschkoff import ROWS
from diffrax_taylor._methods.implicit.screen import screened
from diffrax_taylor._stepping.adaptive import AdaptiveDegree
from diffrax_taylor._stepping.layout import Layout
from diffrax_taylor._stepping.plan import StepContext, blank_plan
from diffrax_taylor._stepping.tolerance import Tolerance

FEATURES = {
    "pulse": lambda x, width: jnp.exp(-((x / width) ** 2)),
    "pole": lambda x, width: 1 / (x * x + width**2),
    "weak pole": lambda x, width: (x * x + 2 * width**2) / (x * x + width**2),
    "window": lambda x, width: jnp.where(x * x > width**2, 0, 1.0),
    "root": lambda x, width: jnp.sqrt(x * x + width**2),
}


def screen_of(function):
    """Whether a step that takes y from 0 to 1 is passed, for the field `function(y, *numbers)`."""
    policy, dtype = AdaptiveDegree(Tolerance(1e-8, 1e-8), stiff=True), np.dtype(float)

    @jax.jit
    def is_clear(*numbers):
        def field(t, y):
            return Values(function(y, *numbers))

        expander, params = prepare(field, 1, dtype, 20, "llvm", stiff=True)

        def screen(form, params):
            context = StepContext(
                expander, form, Layout.of(jnp.zeros(1), dtype), dtype, policy, params
            )
            plan = blank_plan(policy, expander.field, 15, jnp.ones(())).without_end(jnp.zeros(()))
            if (switches := plan.switches) is not None:
                sides = switches.sides._replace(sign=jnp.ones_like(switches.sides.sign))
                plan = plan._replace(switches=switches._replace(sides=sides, consistent=True))
            table = jnp.zeros((ROWS, 1)).at[1].set(1)
            return screened(context, expander.listing(form).watching, plan, table, 0.02)[0]

        return kernel.run(screen, [params], kernel.Options(True, True))

    return is_clear


@pytest.mark.parametrize("feature", FEATURES)
def test_a_narrow_feature_is_never_passed_and_a_far_one_is(feature):
    is_clear = screen_of(lambda y, place, width: FEATURES[feature](y - place, width))
    generator = np.random.default_rng(0)
    for _ in range(200):
        width = 10 ** generator.uniform(-8, -1.3)
        assert not is_clear(generator.uniform(0, 1), width)
        assert is_clear(generator.choice([-1, 1]) * generator.uniform(6, 100), width)


def test_a_window_that_the_series_at_the_ends_do_not_show():
    is_clear = screen_of(lambda y, height: jnp.where(1 - height * (4 * y * (1 - y)) ** 8 > 0, 0, y))
    assert not is_clear(1.1)
    assert is_clear(0.01)


def test_a_pulse_made_by_a_polynomial_of_high_degree():
    def pulse(y, place, zero):
        return jax.lax.fori_loop(0, 9, lambda _, x: x * x + zero, 1 - (y - place) ** 2)

    assert not screen_of(pulse)(0.5, 0.0)
