"""What a solver is told of the step size controller, which diffrax itself never shows it."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._driver.problem import Accuracy
from .._stepping.layout import Layout

_TIGHT_ULPS = 64  # Tight enough to pass for exact, and clear of the field's own rounding.
# Newton's method needs more room, or the derivative of a DAE in constant steps fails. In float32 so
# many rounding errors would leave three digits, so the tolerance is capped.
_IMPLICIT_ULPS, _LOOSEST = 1 << 13, 3e-5
# A component under this share of the largest is held as if it were that large. The derivative of a
# trace species would lose three digits if all were held like the largest.
_SMALL = 1e-6
# An algebraic variable has the rounding errors of larger ones, as a small difference of two does.
_SMALL_WITH_MASS = 1e-3


def unclipped(controller: Any) -> Any:
    """The controller inside any `ClipStepSizeController`."""
    while isinstance(controller, diffrax.ClipStepSizeController):
        controller = controller.controller
    return controller


def _near_rounding(layout: Layout, y: PyTree, implicit: bool, has_mass: bool) -> Accuracy:
    if not implicit:
        tolerance = jnp.asarray(_TIGHT_ULPS * layout.eps, layout.dtype)
        return Accuracy(tolerance, tolerance)
    size = lax.stop_gradient(jnp.max(jnp.abs(layout.flatten(y)), initial=0))
    relative = jnp.asarray(min(_IMPLICIT_ULPS * layout.eps, _LOOSEST), layout.dtype)
    small = _SMALL_WITH_MASS if has_mass else _SMALL
    return Accuracy(relative, relative * small * jnp.where(size > 0, size, 1))


class Control(eqx.Module):
    """The defaults are for a solver that has been told nothing, as when it is stepped by hand."""

    rtol: Any = None
    atol: Any = None
    # The controller may read a step's error estimate, so there has to be one.
    reads_error: bool = eqx.field(static=True, default=True)
    refines: bool = eqx.field(static=True, default=True)  # `Problem.refines` explains this.

    @classmethod
    def of(cls, controller: diffrax.AbstractStepSizeController, always_refines: bool) -> "Control":
        """Steps that no tolerance has chosen keep their own derivative, as in diffrax."""
        inner = unclipped(controller)
        rtol = getattr(inner, "rtol", None)
        return cls(
            rtol=rtol,
            atol=getattr(inner, "atol", None),
            reads_error=type(inner) not in (diffrax.ConstantStepSize, diffrax.StepTo),
            refines=always_refines or rtol is not None,
        )

    def accuracy(self, layout: Layout, y: PyTree, implicit: bool, has_mass: bool) -> Accuracy:
        """The tolerances. Without any, a solve from y is held to near rounding error."""
        if self.rtol is None or self.atol is None:
            return _near_rounding(layout, y, implicit, has_mass)
        return Accuracy(*(jnp.min(jnp.asarray(x, layout.dtype)) for x in (self.rtol, self.atol)))
