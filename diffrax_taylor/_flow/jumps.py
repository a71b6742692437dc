"""What a switch or a reset does to derivatives.

A nearby solution meets the surface a time δ later. Seen at the nominal time, it goes on along the
old branch for δ, is reset, and comes back along the new branch. That map is the identity or the
reset, but its derivatives hold the saltation terms, to any order.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.engine import Point, Scalar, Vector
from .._backends.reuse import Prepared
from .._compiler.kernel import Form
from .._graph.field import Values
from .._graph.outputs import Outputs
from .._stepping.plan import Count, Flag
from .._stepping.ties import Signs, settle
from .system import Model, Params, StateMap

Local = Callable[[Scalar, Vector], Array]

_TIE_ROWS = 4  # Orders that say which way a switching function is going.


def _local_flow(slope: Local, t: Scalar, y: Vector, order: int) -> Callable[[Scalar], Vector]:
    """The state a time δ later, right to this order in δ."""
    derivatives = [slope]
    for _ in range(order - 1):

        def along(t: Scalar, y: Vector, inner: Local = derivatives[-1]) -> Vector:
            return jax.jvp(inner, (t, y), (jnp.ones_like(t), slope(t, y)))[1]

        derivatives.append(along)
    # The last term's own derivatives do not matter, and may not exist.
    terms = [f(t, y) for f in derivatives[:-1]] + [derivatives[-1](*lax.stop_gradient((t, y)))]
    terms[-1] = lax.stop_gradient(terms[-1])
    terms = [jnp.where(jnp.isfinite(x), x, 0) / math.factorial(k) for k, x in enumerate(terms, 1)]
    return lambda delay: y + functools.reduce(lambda a, b: (a + b) * delay, terms[::-1], 0)


def _delay(condition: Local, slope: Local, t: Scalar, y: Vector, order: int) -> Scalar:
    """δ, which is zero but has the derivatives of the time at which `condition` vanishes."""
    flow, delay = _local_flow(slope, t, y, order), jnp.zeros_like(t)
    rate = jax.jvp(lambda delay: condition(t + delay, flow(delay)), (delay,), (delay + 1,))[1]
    rate = lax.stop_gradient(rate)
    inverse = jnp.where(jnp.abs(rate) > 0, 1 / rate, 0)
    for _ in range(order):  # Each pass gets one more order right.
        value = condition(t + delay, flow(delay))
        delay -= (value - lax.stop_gradient(value)) * inverse
    return delay


def _across(
    before: Local, reset: Local, after: Local, t: Scalar, y: Vector, delay: Scalar, order: int
) -> Vector:
    y = reset(t + delay, _local_flow(before, t, y, order)(delay))
    return _local_flow(after, t + delay, y, order)(-delay)


def reset_map(model: Model, index: Count, order: int) -> StateMap:
    """The reset that follows this condition, for derivatives up to `order`."""

    def one(place: int, t: Scalar, y: Vector, params: Params) -> Vector:
        slope, condition, reset = (
            functools.partial(lambda f, t, y: f(t, y, params), f)
            for f in (model.slope, model.conditions[place], model.resets[place])
        )
        if order == 0:
            return reset(t, y)
        return _across(slope, reset, slope, t, y, _delay(condition, slope, t, y, order), order)

    number = jnp.sum(np.array(list(model.resets), np.int32) < index, dtype=jnp.int32)
    return lambda *x: lax.switch(number, [functools.partial(one, i) for i in model.resets], *x)


class Tie(NamedTuple):
    """The switching functions that change sign at a point, with their signs after it."""

    signs: Signs

    def next_after(self, column: Count) -> Count:
        """The next of them, or the number of columns."""
        numbers = np.arange(len(self.signs), dtype=np.int32)
        return jnp.min(jnp.where((self.signs != 0) & (numbers > column), numbers, len(numbers)))


class Switching:
    """The switches of a model's own field."""

    def __init__(self, model: Model, params: Params) -> None:
        self._prepared = Prepared.of(
            lambda params, t, y: Values(model.slope(t, y, params)),
            params[: model.count],
            *(model.size, model.dtype, _TIE_ROWS, model.options.backend, model.options.simplify),
        )
        self._model, self.expander = model, self._prepared.expander

    def _params(self, params: Params) -> list[Array]:
        return self._prepared.values(params[: self._model.count])

    def tie(
        self, form: Form, t: Scalar, z: Vector, params: Params, scale: Scalar, window: Scalar
    ) -> Tie:
        expander, columns = self.expander, self.expander.field.columns
        zeros = jnp.zeros(expander.field.switches, z.dtype)
        point = Point(t, z[: self._model.size], zeros, self._params(params))
        top = jnp.int32(expander.rows)
        branch = settle(expander.engine(form), columns, point, scale, top, window)
        return Tie(jnp.where(columns.crossing, branch.signs, 0))

    def _branch(
        self, form: Form, tie: Tie, crossed: Count | int, params: Params
    ) -> Callable[..., Outputs]:
        """The field once the switching functions before column `crossed` have changed sign."""
        numbers, start = (
            np.arange(len(tie.signs), dtype=np.int32),
            self.expander.program(form).start,
        )
        signs, values = jnp.where(numbers < crossed, tie.signs, -tie.signs), self._params(params)
        return lambda t, y: Outputs(*map(jnp.asarray, start([t, y, signs, *values])[0]))

    def is_jump(
        self, form: Form, tie: Tie, column: Count, t: Scalar, z: Vector, params: Params
    ) -> Flag:
        y = z[: self._model.size]
        before, after = (self._branch(form, tie, column + i, params)(t, y).y for i in (0, 1))
        return jnp.any(
            jnp.abs(after - before) > jnp.finfo(y.dtype).eps ** 0.5 * (1 + jnp.abs(before))
        )

    def increment(self, form: Form, tie: Tie, column: Count, order: int) -> StateMap:
        """What one switching function adds to the state: nothing, but with its own saltation."""

        def added(t: Scalar, y: Vector, params: Params) -> Vector:
            first, before, after = (
                self._branch(form, tie, i, params) for i in (0, column, column + 1)
            )
            chosen = np.arange(len(tie.signs), dtype=np.int32) == column

            def condition(t: Scalar, y: Vector) -> Scalar:
                return jnp.sum(jnp.where(chosen, first(t, y).switches, 0))

            delay = _delay(condition, lambda *x: first(*x).y, t, y, order)
            slopes = (lambda *x: before(*x).y), (lambda t, y: y), (lambda *x: after(*x).y)
            return _across(*slopes, t, y, delay, order) - y

        return added
