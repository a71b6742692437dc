"""SymPy in and out. The modules that import SymPy are loaded on first use."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from ..._graph.reading.field import FieldFunction
from ..._stepping.layout import Layout
from ..terms import as_state, check_order, flat_field


def from_sympy(
    rhs: Any, state: Any, *, time: Any = None, params: Sequence[Any] = ()
) -> diffrax.ODETerm:
    """The system state′ = rhs as an `ODETerm`, for any diffrax solver.

    **Arguments:**

    - `rhs`: a list or one-column matrix of SymPy expressions or numbers. Strings are refused.
    - `state`: as many symbols, or functions of time such as `x(t)`.
    - `time`: the symbol for time. It is inferred when `state` holds functions.
    - `params`: the symbols whose values come from `args`.

    **Returns:**

    A term whose `y` and `args` are 1-D arrays, ordered as `state` and `params`.
    """
    from ..._symbolic.reading import read_field

    return diffrax.ODETerm(read_field(rhs, state, time, params))


@dataclasses.dataclass(frozen=True)
class SymbolicCoefficients:
    """The result of [`diffrax_taylor.to_sympy`][].

    **Attributes:**

    - `time`: the symbol `t`.
    - `state`: the symbols `y0`, `y1`, … for the elements of the state, leaf by leaf.
    - `params`: the symbols `p0`, `p1`, … for the elements of the float arrays in `args`.
    - `definitions`: pairs (name, expression) as from `sympy.cse`. Each uses earlier names only.
    - `coefficients`: a matrix whose row k is y⁽ᵏ⁾(t)/k!, in terms of all the above.
    """

    time: Any
    state: tuple[Any, ...]
    params: tuple[Any, ...]
    definitions: list[tuple[Any, Any]]
    coefficients: Any

    def inlined(self) -> Any:
        """The coefficients with every definition put in. They grow fast with the order."""
        values = {}
        for name, expression in self.definitions:
            values[name] = expression.xreplace(values)
        return self.coefficients.xreplace(values)

    def __str__(self) -> str:
        lines = [f"{name} = {expression}" for name, expression in self.definitions]
        lines += [f"order {k}: {row}" for k, row in enumerate(self.coefficients.tolist())]
        return "\n".join(lines)


def to_sympy(
    term: diffrax.AbstractTerm, y0: PyTree, args: PyTree = None, *, order: int
) -> SymbolicCoefficients:
    """The recurrence that the solvers run for this field, written out in SymPy.

    The expressions hold at a generic point: the guards for exact zeros and infinities are left
    out. A field of n scalar operations is refused when n·order² is over 50 000.

    **Arguments:**

    - `term`: an `ODETerm`, or a `MultiTerm` of them.
    - `y0`, `args`: as for `diffeqsolve`. The state and the float arrays in `args` give only
        their shapes. Anything else in `args`, Python floats too, is taken at its value.
    - `order`: the highest order.
    """
    from ..._symbolic.writing import write

    order = check_order(order)
    t0, y0 = as_state(0.0, y0)
    arrays, static = eqx.partition(args, eqx.is_inexact_array)
    layout = Layout.of(y0, t0.dtype)
    packing = Layout.of(arrays, t0.dtype)

    def function_of(flat: Array) -> FieldFunction:
        return flat_field(term, eqx.combine(packing.unflatten(flat), static), layout, t0.dtype)

    return SymbolicCoefficients(*write(function_of, layout.size, packing.size, layout.dtype, order))
