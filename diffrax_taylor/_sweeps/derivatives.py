"""Gives a system's results their derivatives, in any mode of JAX's.

The derivative is a linear map, `_push`, which sweeps the tape forwards. Its transpose, `_pull`,
sweeps it backwards. The derivatives of both are the same two maps for the system of one more level,
so every order comes by recursion.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._compiler.kernel import Form
from .._driver.problem import Accuracy
from .._driver.running import Origin
from .._driver.tape import Tape
from .._graph.lowering.linearised import marked
from .._jaxpr.interpreter import merge, partial_jvp
from .._jaxpr.precision import own_arithmetic
from .._stepping.layout import Layout
from .linear import Arrays, LinearMap, Marks, deferred, moving
from .stiff.pilot import PilotedPull
from .sweeping import Sweep, checked, results_type, sweep_backwards, sweep_forwards
from .system import Results, Start, System, Variation
from .transpose import inner_product

_COLUMNS = 32  # Forward sweeps that run side by side, where they make a gradient.


class Known(NamedTuple):
    """What a finished solve or sweep leaves for its derivatives. None of it has a derivative."""

    origin: Origin | None
    accuracy: Accuracy
    wanted: Results
    results: Results
    tapes: list[Tape]


class _Linearisation(NamedTuple):
    start: Start
    known: Known

    @property
    def sweep(self) -> Sweep:
        known = self.known
        return Sweep(
            origin=known.origin,
            accuracy=known.accuracy,
            start=self.start,
            wanted=known.wanted,
            tapes=known.tapes,
        )


def _push(system: System, at: _Linearisation, tangents: Arrays) -> list[Array]:
    """The tangents of the results of the parent of `system`."""
    point, tree = jax.tree.flatten(at)
    level = system.levels[-1]

    def sweep(at: _Linearisation, tangents: Arrays) -> Sweep:
        return at.sweep._replace(start=at.start.doubled(level, tangents))

    def apply(point: Arrays, tangents: Arrays) -> Arrays:
        at = tree.unflatten(point)
        return sweep_forwards(system, False, sweep(at, tangents))[0].new_half()

    def transpose(point: Arrays, cotangents: Arrays) -> Arrays:
        return _pull(system, tree.unflatten(point), cotangents)

    def derivative(point: Arrays, tangents: Arrays, marks: Marks, d_point: Arrays) -> Arrays:
        def pushed(point: Arrays) -> Arrays:
            at = tree.unflatten(point)
            doubled = sweep(at, tangents)
            known = at.known
            like = results_type(system, known.wanted), system.format.type
            found, tape = deferred(functools.partial(sweep_forwards, system, True), [doubled], like)
            known = known._replace(results=found, tapes=[*known.tapes, tape])
            return results(system, doubled.start, known).new_half()

        return partial_jvp(pushed, point, marks, d_point)[1]

    return LinearMap(apply, transpose, derivative)(
        point, tangents, jax.tree.leaves(at.known.results)
    )


def _pull_by_columns(
    system: System, at: _Linearisation, like: Arrays, cotangents: Arrays
) -> Arrays:
    """`_pull` by one forward sweep for each number that varies.

    Implicit steps need this where JAX cannot transpose the field, as with a `while_loop` in it.
    """
    level = system.levels[-1]
    zeros = [jnp.zeros(x.shape, x.dtype) for x in like]
    varies = [level.state or i != level.start for i in range(len(like))]
    layout = Layout.of(marked(zeros, varies), system.problem.layout.dtype)
    places = np.arange(layout.size, dtype=np.int32)
    # The cotangents of the padding may be NaN, and count for nothing.
    pairs = zip(jax.tree.leaves(at.known.wanted), cotangents, strict=True)
    cotangents = [jnp.where(marks[:, None, None], x, 0) for marks, x in pairs]

    def column(place: Array) -> Array:
        direction = layout.unflatten((places == place).astype(layout.dtype))
        pushed = _push(system, at, merge(zeros, varies, direction))
        return sum(map(inner_product, pushed, cotangents), jnp.zeros((), layout.dtype)).astype(
            layout.dtype
        )

    if not layout.size:
        return zeros
    groups = np.resize(places, (-(-layout.size // _COLUMNS), min(layout.size, _COLUMNS)))
    columns = lax.map(jax.vmap(column), groups).ravel()[: layout.size]
    return merge(zeros, varies, [jnp.conj(x) for x in layout.unflatten(columns)])


def _pull(system: System, at: _Linearisation, cotangents: Arrays) -> list[Array]:
    """The transpose of `_push`."""
    point, tree = jax.tree.flatten(at)
    level = system.levels[-1]
    # The places in `point` of what the level varies.
    own = tuple(
        jax.tree.leaves(
            _Linearisation(at.start.varied(level), jax.tree.map(lambda _: False, at.known))
        )
    )
    like = marked(point, own)

    def apply(point: Arrays, cotangents: Arrays) -> Arrays:
        at: _Linearisation = tree.unflatten(point)
        given = jax.tree.structure(at.known.results).unflatten(cotangents)
        if not system.source.is_pilot:
            return checked(system, *sweep_backwards(system, at.sweep, given))
        form = Form.NATIVE if system.problem.expander.wants_native else Form.PORTABLE
        if system.parent.recurrence(form, False).reverses(system.marks, system.series_marks):
            return PilotedPull(system, at.sweep, marked(point, own), at.known.results, given)()
        return _pull_by_columns(system, at, like, cotangents)

    def transpose(point: Arrays, tangents: Arrays) -> Arrays:
        return _push(system, tree.unflatten(point), tangents)

    def curvature(outer: Marks, inner: Marks, operands: Arrays, tangents: Arrays) -> Arrays:
        """The gradient in `outer` of the cotangents times the derivative along `inner`."""
        point = operands[: len(own)]
        cotangents = operands[len(own) :]

        def values(point: Arrays) -> list[Array]:
            return jax.tree.leaves(results(system.parent, *tree.unflatten(point)))

        def derivative(*xs: Array) -> list[Array]:
            return partial_jvp(values, merge(point, outer, xs), inner, tangents)[1]

        return jax.vjp(derivative, *marked(point, outer))[1](list(cotangents))

    def derivative(point: Arrays, cotangents: Arrays, marks: Marks, d_point: Arrays) -> Arrays:
        """Second derivatives are symmetric, so the transpose only swaps the two directions."""
        pair = functools.partial(curvature, own, marks), functools.partial(curvature, marks, own)
        return LinearMap(*pair)([*point, *cotangents], d_point, like)

    return LinearMap(apply, transpose, derivative)(point, cotangents, like)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def results(system: System, start: Start, known: Known) -> Results:
    """The results that are `known`, as a function of the start."""
    return known.results


@functools.partial(results.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _results_jvp(system: System, primals: PyTree, tangents: PyTree) -> tuple[Results, Results]:
    start, known = primals
    d = tangents[0]
    level = Variation(
        params=moving(d.params)[0],
        start=moving([d.at.t])[0][0],
        stops=any(moving(d.stops)[0]),
        state=moving([d.at.y])[0][0],
    )
    marks = jax.tree.leaves(start.varied(level))
    pairs = marked(list(zip(jax.tree.leaves(start), jax.tree.leaves(d), strict=True)), marks)
    operands = [dx if moving([dx])[0][0] else jnp.zeros_like(x) for x, dx in pairs]
    pushed = _push(system.tangent(level), _Linearisation(start, known), operands)
    return results(system, start, known), jax.tree.structure(known.results).unflatten(pushed)
