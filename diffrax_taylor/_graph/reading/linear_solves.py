"""Lineax's `linear_solve`, restated as JAX's own. Optimistix differentiates its roots with it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree

from .rules import freeze


def lineax_solve(primitive: Primitive, *arrays: Array, **params: Any) -> list[Array]:
    """The factorisation that was made at the step's start serves every order."""
    given = iter(arrays)
    leaves = [next(given) if type(x) is object else x for x in params["static"]]
    operator, state, vector, options, solver, _ = params["treedef"].unflatten(leaves)
    results = primitive.impl(*map(freeze, arrays), **params)

    def solve(_: object, b: Any) -> Any:
        return solver.compute(state, b, options)[0]

    def solve_transposed(_: object, b: Any) -> Any:
        transposed, own = solver.transpose(state, options)
        return solver.compute(transposed, b, own)[0]

    if eqx.tree_equal(operator.in_structure(), operator.out_structure()) is True:
        solution = jax.tree.leaves(
            lax.custom_linear_solve(operator.mv, vector, solve, solve_transposed)
        )
        return [*solution, *results[len(solution) :]]
    # A least-squares or least-norm solution, by the normal equations.
    a, b = operator.as_matrix(), ravel_pytree(vector)[0]
    if a.shape[0] >= a.shape[1]:
        x = jnp.linalg.solve(a.conj().T @ a, a.conj().T @ b)
    else:
        x = a.conj().T @ jnp.linalg.solve(a @ a.conj().T, b)
    count = len(jax.tree.leaves(operator.in_structure()))
    return [*ravel_pytree(results[:count])[1](x), *results[count:]]
