"""A system's state at given times, as a function that JAX can differentiate in any mode.

Its derivative is a linear map, `_push`, which solves the variational equations forwards. The
transpose of that, `_pull`, solves the adjoint equations backwards. The derivatives of both are
the same two maps for the variational system, so every order comes by recursion.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.engine import Scalar, Vector
from .._compiler.kernel import Form
from .._jaxpr.interpreter import merge, partial_jvp
from .._stepping.collapse import Status
from .._stepping.control import repeat
from .._stepping.plan import Count, Flag
from .forward import Cursor, Move, Problem, Solver, States, Sweep, count_stops, sweep_forwards
from .jumps import Switching
from .linear import Arrays, LinearMap, Marks, moving
from .reverse import sweep_backwards
from .system import Model, System, pull_back, varied_layout

_FAILED = "The derivative of this solve could not be found: "
_CAUSES = {
    Status.NOT_FINITE: "it became NaN or infinite. Look for a point where the vector field has no "
    "derivative, or for a branch of `jnp.where` that is NaN where it is not taken.",
    Status.COLLAPSED: "its step size collapsed. Look for a point where the vector field has no "
    "derivative, or for a branch of `jnp.where` that is NaN where it is not taken.",
    Status.CHATTERING: "the solution slides along a switch, and derivatives are not taken through "
    "sliding motion. Smooth the switch, or write the sliding equations yourself.",
    Status.TOO_MANY_STEPS: "it took too many steps. Raise `max_steps`.",
    Status.JUMPS_COINCIDE: "two jumps in the vector field fall at one instant, where a second "
    "derivative depends on their order. Move them apart, or write them as one `jnp.where`.",
}


def _checked(system: System, x: Array, status: Count) -> Array:
    x = jnp.where(status == Status.FINE.value, x, np.nan)
    if not system.model.options.throw:
        return x
    messages = [_FAILED + _CAUSES.get(cause, "") for cause in Status]
    return eqx.branched_error_if(x, status != Status.FINE.value, status, messages)


def _sweeper(
    system: System, problem: Problem, order: int
) -> tuple[Solver, Any, Callable[..., Sweep]]:
    """The forward solver, the operands of its kernel, and what makes a `Sweep` of them there."""
    model = system.model
    blocks = (model.size,) * (1 << len(system.levels))
    solver, values = Solver.of(model, lambda t, z: system.slope(t, z, problem.params), blocks)
    switching = (
        Switching(model, problem.params) if order and solver.expander.field.switches else None
    )
    if switching and not switching.expander.field.columns.crossing.any():
        switching = None

    def sweep(form: Form, problem: Problem, values: Arrays) -> Sweep:
        setting = solver.setting(form, problem.accuracy, values, slides=order == 0)
        return Sweep(system, setting, problem, switching, order)

    needs_params = switching or model.resets
    return solver, (problem if needs_params else problem._replace(params=[]), values), sweep


def _solve(system: System, problem: Problem, count: Count) -> States:
    solver, operands, sweep = _sweeper(system, problem, len(system.levels))

    def kernel(form: Form, operands: Any, count: Count) -> tuple[States, Count]:
        return sweep_forwards(sweep(form, *operands), count)

    return _checked(system, *solver.expander.run(kernel, operands, count, long=True))


def meets_switch(model: Model, problem: Problem) -> Flag:
    """Whether the solution crosses a switch before its last stop."""
    solver, operands, make_sweep = _sweeper(System(model), problem, 1)

    def kernel(form: Form, operands: Any) -> Flag:
        sweep = make_sweep(form, *operands)
        count, never = count_stops(sweep.problem.times), jnp.full_like(sweep.problem.t0, np.inf)

        def going(carry: tuple[Cursor, Count]) -> Flag:
            return carry[0].before(count) & (carry[1] != Move.SWITCH.value)

        start = sweep.start(), jnp.int32(Move.NONE)
        return (
            repeat(going, lambda carry: sweep.move(carry[0], never), start)[1] == Move.SWITCH.value
        )

    return solver.expander.run(kernel, operands, long=True)


def _solve_adjoint(system: System, varied: Marks, problem: Problem, cotangents: States) -> Vector:
    model, size = system.model, system.size

    def slope(s: Scalar, w: Vector) -> Vector:
        z, adjoint = w[:size], w[size : 2 * size]
        value, pulled = pull_back(system.slope, -s, z, problem.params, varied, adjoint)
        return jnp.concatenate([-value, pulled])

    forward, operands, sweep = _sweeper(system, problem, len(system.levels) + 1)
    gradient = varied_layout(problem.params, varied, model.dtype).size
    solver, values = Solver.of(model, slope, forward.blocks * 2 + (gradient,) * bool(gradient))

    def kernel(form: Form, operands: Any, values: Arrays, cotangents: States) -> Any:
        setting = solver.setting(form, operands[0].accuracy, values, slides=False)
        return sweep_backwards(sweep(form, *operands), setting, varied, cotangents)

    return _checked(system, *solver.expander.run(kernel, operands, values, cotangents, long=True))


def _largest(xs: Arrays, dtype: np.dtype) -> Scalar:
    return jnp.max(jnp.stack([jnp.max(jnp.abs(x), initial=0).astype(dtype) for x in xs]))


def _doubled(problem: Problem, tangents: Arrays) -> Problem:
    """The problem of the variational system."""
    z0 = jnp.concatenate([problem.z0, tangents[0]])
    return problem._replace(z0=z0, params=[*problem.params, *tangents[1:]])


def _push(system: System, varied: Marks, problem: Problem, tangents: Arrays) -> States:
    """The tangents of the states at fixed times, from those of z₀ and of the varied parameters."""
    point, tree = jax.tree.flatten(problem)

    def apply(point: Arrays, tangents: Arrays) -> list[States]:
        problem, size = tree.unflatten(point), _largest(tangents, system.model.dtype)
        unit = [(x / jnp.where(size > 0, size, 1)).astype(x.dtype) for x in tangents]
        count = jnp.where(size == 0, 0, count_stops(problem.times))
        return [
            _solve(system.tangent(varied), _doubled(problem, unit), count)[:, system.size :] * size
        ]

    def transpose(point: Arrays, cotangents: Arrays) -> Arrays:
        return _pull(system, varied, tree.unflatten(point), cotangents[0])

    def derivative(point: Arrays, tangents: Arrays, marks: Marks, d_point: Arrays) -> Arrays:
        def pushed(point: Arrays) -> list[States]:
            doubled = _doubled(tree.unflatten(point), tangents)
            return [states(system.tangent(varied), doubled)[1][:, system.size :]]

        return partial_jvp(pushed, point, marks, d_point)[1]

    return LinearMap(apply, transpose, derivative)(point, tangents, [_states_type(problem)])[0]


def _pull(system: System, varied: Marks, problem: Problem, cotangents: States) -> list[Array]:
    """The transpose of `_push`."""
    point, tree = jax.tree.flatten(problem)
    like = [problem.z0, *(x for x, moves in zip(problem.params, varied, strict=True) if moves)]
    layout = varied_layout(like, [True] * len(like), system.model.dtype)

    def apply(point: Arrays, cotangents: Arrays) -> Arrays:
        size = _largest(cotangents, system.model.dtype)
        unit = cotangents[0] / jnp.where(size > 0, size, 1)
        return layout.unflatten(_solve_adjoint(system, varied, tree.unflatten(point), unit) * size)

    def transpose(point: Arrays, tangents: Arrays) -> Arrays:
        return [_push(system, varied, tree.unflatten(point), tangents)]

    # The places in `point` of z₀ and of the varied parameters.
    others = jax.tree.map(lambda _: False, problem)
    own = tuple(jax.tree.leaves(others._replace(z0=True, params=list(varied))))

    def curvature(outer: Marks, inner: Marks, operands: Arrays, tangents: Arrays) -> Arrays:
        """The gradient in `outer` of the cotangents times the derivative along `inner`."""
        *point, cotangents = operands

        def derivative(*xs: Array) -> States:
            at = merge(point, outer, xs)
            return partial_jvp(lambda x: states(system, tree.unflatten(x))[1], at, inner, tangents)[
                1
            ]

        return jax.vjp(derivative, *(x for x, m in zip(point, outer, strict=True) if m))[1](
            cotangents
        )

    def derivative(point: Arrays, cotangents: Arrays, marks: Marks, d_point: Arrays) -> Arrays:
        """Second derivatives are symmetric, so the transpose only swaps the two directions."""
        pair = functools.partial(curvature, own, marks), functools.partial(curvature, marks, own)
        return LinearMap(*pair)([*point, *cotangents], d_point, layout.leaves)

    return LinearMap(apply, transpose, derivative)(point, [cotangents], like)


def _states_type(problem: Problem) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((len(problem.times), problem.z0.size), problem.z0.dtype)


def states(system: System, problem: Problem, roots: Array | None = None) -> tuple[Array, States]:
    """The times of the stops, and the states there.

    Where `roots` is not −1, the stop is at a zero of that condition, and its time moves with it.
    """
    problem = problem._replace(
        accuracy=lax.stop_gradient(problem.accuracy), params=[*problem.params]
    )
    return _states(system, problem, roots)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _states(system: System, problem: Problem, roots: Array | None) -> tuple[Array, States]:
    point, tree = jax.tree.flatten(problem)

    def apply(point: Arrays, _: Arrays) -> list[States]:
        problem = tree.unflatten(point)
        return [_solve(system, problem, count_stops(problem.times))]

    return problem.times, LinearMap(apply, None)(point, [], [_states_type(problem)])[0]


def _root_shifts(
    system: System, problem: Problem, varied: Marks, d_params: Arrays, *rows: Array
) -> Array:
    """How far each stop that is a root moves. `rows` are its index, t, z, z′ and δz at fixed t."""
    conditions = system.model.conditions

    def shift(index: Array, t: Scalar, z: Vector, slope: Vector, dz: Vector) -> Scalar:
        def condition(xs: Sequence[Array]) -> Scalar:
            branches = [lambda *x, f=f: f(*x).astype(t.dtype) for f in conditions]
            return lax.switch(index, branches, xs[0], xs[1], list(xs[2:]))

        point, still = [t, z, *problem.params], [False] * len(varied)
        rate = partial_jvp(condition, point, [True, True, *still], [jnp.ones_like(t), slope])[1]
        change = partial_jvp(condition, point, [False, True, *varied], [dz, *d_params])[1]
        return -change / jnp.where(index >= 0, rate, 1)

    return jax.vmap(shift)(*rows)


@functools.partial(_states.defjvp, symbolic_zeros=True)
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def _states_jvp(system: System, primals: Any, tangents: Any) -> Any:
    (problem, roots), d = primals, tangents[0]
    times, zs = _states(system, problem, roots)
    (starts, has_z0, has_times), _ = moving([d.t0, d.z0, d.times])
    varied, d_params = moving(d.params)
    dz0, slope = d.z0 if has_z0 else jnp.zeros_like(problem.z0), system.slope
    if starts:
        dz0 -= slope(problem.t0, problem.z0, problem.params) * d.t0
    if has_z0 or starts or d_params:
        d_zs = _push(system, varied, problem._replace(times=times), [dz0, *d_params])
    else:
        d_zs = jnp.zeros_like(zs)
    d_times = d.times if has_times else jnp.zeros_like(times)
    if has_times or roots is not None:
        # The padding is moved to a real stop, where the field is known to be defined.
        real = times < np.inf
        ts = jnp.where(real, times, jnp.where(real[0], times[0], problem.t0))
        points = jnp.where(real[:, None], zs, jnp.where(real[0], zs[0], problem.z0))
        slopes = jax.vmap(slope, (0, 0, None))(ts, points, problem.params)
        if roots is not None:
            shifts = _root_shifts(
                system, problem, varied, d_params, roots, ts, points, slopes, d_zs
            )
            d_times = jnp.where(roots >= 0, shifts, d_times)
        d_times = jnp.where(real, d_times, 0)
        d_zs += slopes * d_times[:, None]
    return (times, zs), (d_times, d_zs)
