"""Sliding motion as an engine, so that it is planned like any other."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from .._backends.engine import Engine, Point, Scalar, Tables, Vector
from .._graph.lowering.sliding import Surface
from .._graph.reading.field import Columns
from .._stepping.control import when
from .._stepping.plan import Plan, StepContext
from .ties import Branch


def surface_between(columns: Columns, branch: Branch, before: Array) -> Surface:
    """The surface between two branches that lead into each other. None is chosen otherwise.

    Conditions are evaluated on its branch f⁺. That is the far one from the sides `before`, so that
    reaching the surface counts as crossing it.
    """
    sides = jnp.where(branch.consistent | ~columns.crossing, 0, branch.flips)
    numbers = np.arange(len(columns.crossing), dtype=np.int32)
    chosen = numbers == jnp.min(jnp.where(sides != 0, numbers, len(numbers)))
    near = jnp.any(chosen & (sides == jnp.where(before == 0, -1, jnp.sign(before))))
    return Surface(jnp.where(near, -sides, sides), chosen)


def sliding_engine(context: StepContext, surface: Surface) -> Engine:
    """The engine of sliding motion, whose switching functions are `sliding_columns`."""
    inner = context.expander.engine(context.form, context.path, slides=True)
    triggers = context.field.triggers
    held = jnp.tile(surface.sides != 0, 2)

    def on_surface(point: Point) -> Point:
        return point._replace(params=[*point.params, *surface])

    def expand(point: Point, scale: Scalar, top: ArrayLike, missing: float) -> Tables:
        raw = inner.expand(on_surface(point), scale, top + 1, missing)
        one = (np.arange(len(raw.switches) - 1) == 0)[:, None].astype(scale.dtype)
        share = jnp.concatenate([raw.switches[:1, -1:], raw.switches[2:, -1:] * (1 / scale)])
        # The surface's own functions rest at zero. They are put out of the way, at 1.
        others = jnp.where(held, one, raw.switches[:-1, :-1])
        noise, across = jnp.split(raw.trigger_noise, 2)
        swing = jnp.sum(jnp.abs(raw.triggers[:4, :triggers]), 0)
        rests = swing < jnp.finfo(scale.dtype).eps ** 0.5 * jnp.abs(across) * scale
        return raw._replace(
            trigger_noise=jnp.where(rests, np.inf, noise),
            y=raw.triggers[:, triggers:],
            switches=jnp.concatenate([others, share, one - share], 1),
            triggers=raw.triggers[:-1, :triggers],
            operands=raw.operands[:-1],
            quotients=raw.quotients[:-1],
        )

    def slope(point: Point) -> Vector:
        signs = jnp.zeros(held.size + 2, point.y.dtype)
        return inner.slope(on_surface(point._replace(signs=signs)))

    return inner._replace(expand=expand, slope=slope)


def slope_in_motion(context: StepContext, plan: Plan, point: Point) -> Vector:
    """The field's at this point, or that along the surface if the plan slides."""
    slope = context.engine.slope(point)
    switches = plan.switches
    if switches is None or switches.surface is None:
        return slope
    engine = sliding_engine(context, switches.surface)
    return when(switches.sliding, lambda: engine.slope(point), slope)
