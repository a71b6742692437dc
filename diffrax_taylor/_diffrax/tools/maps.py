"""The flow as a polynomial in a deviation."""

import math
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._backends.engine import Real
from ..._backends.expander import Backend, prepare
from ..._graph.reading.field import Values
from ..._jaxpr.precision import own_arithmetic
from ..._stepping.adaptive import DEFAULT_MAX_ORDER
from ..._stepping.layout import Layout
from ..solve import solve
from ..terms import as_state, as_term, check_order, flat_field
from .jets import count_monomials, monomials, propagate

_MAX_BYTES = 4 << 30
# The options that speak of the polynomial's coefficients, or of the solve that gives those.
_OF_THE_EXPANSION = "adjoint controller_state norm progress_meter solver_state y0_low".split()
_SWITCHES = (
    "The solution meets a kink or a jump in the vector field, and `taylor_map` does not expand "
    "across one. Smooth it, or take `jax.jacfwd` and `jax.hessian` of `solve`."
)


class TaylorMap(eqx.Module):
    """The result of [`diffrax_taylor.taylor_map`][]. Call it on a deviation for the final state.

    The variables are the numbers in the deviation, leaf by leaf.

    **Attributes:**

    - `coefficients`: a pytree like `y0`, with one entry for each monomial on a new first axis of
        each leaf. Entry 0 is the final state itself, and the next ones are its Jacobian.
    - `exponents`: the power of each variable in each monomial.
    - `order`: the total degree.
    - `result`: the `diffrax.RESULTS` of the solve.
    """

    coefficients: PyTree
    result: diffrax.RESULTS
    order: int = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    variables: int = eqx.field(static=True)

    def _factors(self) -> np.ndarray:
        """Each monomial's variables, padded with the number of variables."""
        rows = [monomials(self.variables, k) for k in range(self.order + 1)]
        pads = [np.full((len(x), self.order - x.shape[1]), self.variables) for x in rows]
        return np.concatenate([np.hstack(pair) for pair in zip(rows, pads, strict=True)])

    @property
    def exponents(self) -> np.ndarray:
        return np.sum(self._factors()[..., None] == np.arange(self.variables), 1)

    def __call__(self, deviation: PyTree) -> PyTree:
        """`deviation` is like `y0`, or like the floats of `args`. Use `jax.vmap` for several."""
        leaves = [jnp.asarray(x) for x in jax.tree.leaves(eqx.filter(deviation, _is_inexact))]
        if tuple(x.shape for x in leaves) != self.shapes:
            raise ValueError(
                f"This map takes a deviation of floats whose leaves have the shapes {self.shapes}. "
                f"Got {tuple(x.shape for x in leaves)}. Use `jax.vmap` for a batch."
            )
        flat = Layout.of(leaves, np.float32).flatten(leaves)
        if flat.size != self.variables:
            raise ValueError(
                "The deviation must be complex in the leaves that are, and only there."
            )
        terms = jnp.prod(jnp.append(flat, 1)[self._factors()], 1)
        return jax.tree.map(lambda c: jnp.tensordot(terms.astype(c.dtype), c, 1), self.coefficients)


def _is_inexact(x: Any) -> bool:
    return eqx.is_inexact_array(x) or isinstance(x, (float, complex))


def _held(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def _check_size(variables: int, order: int, operations: float, sums: int) -> None:
    count = count_monomials(variables, order)
    numbers = count * math.ceil(operations) + 2 * sums * count_monomials(2 * variables, order)
    if 8 * DEFAULT_MAX_ORDER * numbers > _MAX_BYTES:
        raise ValueError(
            f"A map of order {order} in {variables} variables has {count} monomials, and would "
            f"need over {_MAX_BYTES >> 30} GiB. Lower `order`, or expand in fewer variables with "
            '`wrt="args"`.'
        )


def taylor_map(
    term: diffrax.AbstractTerm | Callable[[Any, PyTree, PyTree], PyTree],
    t0: Real,
    t1: Real,
    y0: PyTree,
    args: PyTree = None,
    *,
    order: int,
    wrt: Literal["y0", "args"] = "y0",
    rtol: Real,
    atol: Real,
    backend: Backend = "auto",
    **options: Any,
) -> TaylorMap:
    """The state at `t1` as a polynomial in a deviation of `y0`, or of `args`.

    The polynomial's coefficients are solved for as one system, so each meets the tolerance. The
    solution may not cross a kink or a jump of the vector field.

    **Arguments:**

    - `term`, `t0`, `t1`, `y0`, `args`, `rtol`, `atol`, `backend`: as for
        [`diffrax_taylor.solve`][].
    - `order`: the total degree.
    - `wrt`: `"y0"`, or `"args"` for all the floats in `args`.
    - `options`: those of `solve`, such as `max_steps` and `throw`, but no events or `saveat`.
    """
    if wrt not in ("y0", "args"):
        raise ValueError(f'`wrt` must be "y0" or "args". Got {wrt!r}.')
    if refused := options.keys() & {"event", "saveat", "triggers"}:
        raise TypeError(
            f"`taylor_map` gives the state at `t1` alone, and takes no `{min(refused)}`."
        )
    t0, y0 = as_state(t0, y0)
    times = (t0, jnp.asarray(t1, t0.dtype))
    order = check_order(order)
    return _taylor_map(
        as_term(term), *times, y0, args, order, wrt, backend, options | {"rtol": rtol, "atol": atol}
    )


@eqx.filter_jit
def _taylor_map(
    term: diffrax.AbstractTerm,
    t0: Array,
    t1: Array,
    y0: PyTree,
    args: PyTree,
    order: int,
    wrt: str,
    backend: Backend,
    options: dict[str, Any],
) -> TaylorMap:
    varied, fixed = eqx.partition(args, _is_inexact if wrt == "args" else False)
    layout = Layout.of(y0, t0.dtype)
    packing = Layout.of(varied, layout.dtype)
    size = layout.size
    dtype = layout.dtype
    deviation = packing if wrt == "args" else layout
    variables = deviation.size
    values = packing.flatten(varied).astype(dtype)
    if not variables:
        raise ValueError(f"`{wrt}` holds no floats to expand in.")
    _check_size(variables, order, size, 0)

    def function(t: Array, z: Array) -> Values:
        given = eqx.combine(packing.unflatten(z[size:]), fixed)
        slope = flat_field(term, given, layout, t0.dtype)(t, z[:size]).slope
        return Values(jnp.pad(slope, (0, packing.size)))

    expander, params = prepare(function, size + packing.size, dtype, order, "auto")
    _check_size(variables, order, expander.field.cost, expander.sums)
    counts = [len(monomials(variables, k)) for k in range(order + 1)]
    others = [values[None], np.eye(variables, packing.size, dtype=dtype)]
    others += [np.zeros((count, packing.size), dtype) for count in counts[2:]]

    def field(t: Array, state: list[Array], params: list[Array]) -> list[Array]:
        z = [jnp.concatenate([y.T, p], 1) for y, p in zip(state, others, strict=True)]
        inputs = [t.astype(dtype), z[0][0], jnp.zeros(expander.field.switches, dtype), *params]
        return [x[:, :size].T for x in propagate(expander.program(), inputs, z[1:], variables)]

    flat = layout.flatten(y0)
    result = diffrax.RESULTS.successful
    if expander.field.columns.crossing.any():
        # The expansion has comparisons of its own, so only the solution by itself can tell.
        own = {k: x for k, x in options.items() if k not in _OF_THE_EXPANSION}
        own |= {k: jnp.min(jnp.asarray(options[k])) for k in ("rtol", "atol")}
        plain = solve(term, *lax.stop_gradient((t0, t1, y0)), _held(args), backend=backend, **own)
        flat = eqx.error_if(flat, plain.stats["num_switches"] > 0, _SWITCHES)
        result = plain.result
    start = [flat[:, None], jnp.eye(size, variables, dtype=dtype) * float(wrt == "y0")]
    start += [jnp.zeros((size, count), dtype) for count in counts[2:]]
    with own_arithmetic():
        solution = solve(field, t0, t1, start, params, backend=backend, **options)
    assert solution.ys is not None
    coefficients = layout.unflatten(jnp.concatenate([x[0].T for x in solution.ys]))
    shapes = tuple(x.shape for x in deviation.leaves)
    result = diffrax.RESULTS.where(diffrax.is_okay(result), solution.result, result)
    return TaylorMap(coefficients, result, order, shapes, variables)
