"""The first stages of a step: follow a polynomial, and estimate its error.

The estimate is the larger of the first term left out and the *defect*: the mismatch between the
polynomial's slope and the field's. The defect exposes errors that the term hides.
"""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..._backends.engine import Scalar, Table, Vector
from ..._compiler.kernel import Form
from ..._stepping.control import row, when
from ..._stepping.plan import Plan, StepContext
from ..._stepping.polynomial import evaluate
from ..._switches.sliding import slope_in_motion
from ..method import Endpoint

# A step is probed at this share of its length. The golden section is far from any simple fraction.
INSIDE = (5**0.5 - 1) / 2
# A step is probed at this share of its length if its end may be on another branch. A forcing such
# as t¹² that is then switched off shows only there.
BEFORE_END = 63 / 64
# A probe stays this many uncertainties from a switch, to be on its known side. A solution that
# creeps up to a switch stalls without this.
CLEARANCE = 1024


def two_sum(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """a + b, and what rounding left out of it."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def follow(form: Form, plan: Plan, table: Table, length: Scalar) -> Endpoint:
    tau = length / plan.scale
    tau = tau if plan.switches is None else jnp.minimum(tau, plan.switches.landing)
    increment, slope, power = evaluate(form, table, plan.used, tau)
    term = jnp.where(plan.singular, 0, jnp.abs(row(table, plan.degree + 1)) * (power * tau))
    return Endpoint(increment, slope * (1 / plan.scale), term)


def defect(
    context: StepContext, plan: Plan, y: Vector, end: Endpoint, slope: Vector, length: Scalar
) -> Vector:
    """The error of a step of this length, implied by the field's true `slope` at `end`."""
    mismatch = jnp.abs(slope - end.slope) * (length / (plan.used + 1).astype(length.dtype))
    rounding = jnp.abs(y) + jnp.abs(end.increment) + jnp.abs(slope) * length
    return mismatch - context.layout.rounding * rounding


def probe(
    context: StepContext, plan: Plan, table: Table, length: Scalar, share: ArrayLike
) -> Vector:
    """The defect at a share of the way along a polynomial, from one more value of the field."""
    t = context.representable(plan.t + share * length)
    end = follow(context.form, plan, table, t - plan.t)
    y = row(table, 0) + end.increment
    point = context.point(t, y)
    switches = plan.switches
    point = point._replace(signs=switches.resting) if switches else point
    slope = slope_in_motion(context, plan, point)
    return defect(context, plan, y, end, slope, length)


def advance(
    context: StepContext, plan: Plan, table: Table, t1: Scalar, imposed: ArrayLike
) -> Endpoint:
    """Follow a polynomial to t1 or to its switch. `imposed`: its coefficients did not choose t1."""
    hits = plan.hits_switch(t1)
    length = plan.split(t1) - plan.t
    eps = context.layout.rounding
    end = follow(context.form, plan, table, length)
    # The defect at the end can be small by chance, if the series has no last term or if the user
    # chose a t1 at which a periodic forcing vanishes. The defect is then taken inside the step too.
    vanishes = end.error <= eps * eps * (1 + jnp.abs(row(table, 0)))
    doubtful = jnp.any(vanishes & ~context.field.steady_slopes) | imposed
    share = jnp.where(hits, BEFORE_END, jnp.full_like(t1, INSIDE))
    error = when(
        (doubtful | hits) & (length > CLEARANCE * plan.window_at(t1)),
        lambda: jnp.maximum(end.error, probe(context, plan, table, length, share)),
        end.error,
    )
    return end._replace(error=error)


def estimate_error(
    context: StepContext, start: Plan, y0: Vector, end: Endpoint, slope: Vector, t1: Scalar
) -> Vector:
    """The error up to t1 or to the switch, where the field's slope is `slope`."""
    error = defect(context, start, y0, end, slope, start.split(t1) - start.t)
    if start.switches is not None:
        # At a switch the field's slope is that of the next branch, so it gives no defect. What
        # counts there is the jump in the slope, times the error in the switch's time.
        late = start.switches.root_error
        jump = jnp.where(late > 0, jnp.abs(slope - end.slope) * late, 0)
        error = jnp.where(start.hits_switch(t1), jump, error)
    return jnp.maximum(end.error, error)
