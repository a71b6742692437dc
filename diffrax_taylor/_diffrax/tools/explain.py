"""Says how a vector field will be run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import PyTree

from ..._backends.diagnosis import diagnose
from ..._backends.expander import default_platform, prepare
from ..._stepping.adaptive import DEFAULT_MAX_ORDER
from ..._stepping.layout import Layout
from ..terms import as_state, as_term, flat_field


@dataclasses.dataclass(frozen=True)
class Explanation:
    """The result of [`diffrax_taylor.explain`][]. Print it.

    **Attributes:**

    - `backend`: what `backend="auto"` takes, `"llvm"` or `"xla"`.
    - `obstacle`: what kept it from `"llvm"`, and on which source line; else `None`.
    - `variables`: the real numbers in the state.
    - `sums`: the scalar inner sums of one order. Each costs p²/2 multiplications a step.
    - `switches`: the switching functions that are watched.
    - `notes`: what will make the field slow or slow to compile, each with its source line.
    """

    backend: str
    obstacle: str | None
    variables: int
    sums: int
    switches: int
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        *fields, (_, notes) = dataclasses.asdict(self).items()
        pairs = [*fields, *(("slow", note) for note in notes)]
        return "\n".join(f"{name}: {value}" for name, value in pairs if value is not None)


def explain(
    term: diffrax.AbstractTerm | Callable[[Any, PyTree, PyTree], PyTree],
    y0: PyTree,
    args: PyTree = None,
) -> Explanation:
    """Which backend a vector field gets and why, and how much work it is. Nothing is solved.

    **Arguments:**

    - `term`, `y0`, `args`: as for [`diffrax_taylor.solve`][].
    """
    t0, y0 = as_state(0.0, y0)
    layout = Layout.of(y0, t0.dtype)

    def examine(term: diffrax.AbstractTerm, args: PyTree) -> Explanation:
        function = flat_field(term, args, layout, t0.dtype)
        expander, _ = prepare(function, layout.size, layout.dtype, DEFAULT_MAX_ORDER + 1, "auto")
        device = default_platform()
        error = expander.error
        obstacle = (
            f"the device is a {device}, not a CPU"
            if device != "cpu"
            else error and expander.obstacle(error)
        )
        switches = expander.field.switches
        notes = tuple(diagnose(expander))
        return Explanation(
            "xla" if obstacle else "llvm", obstacle, layout.size, expander.sums, switches, notes
        )

    return eqx.filter_eval_shape(examine, as_term(term), args)
