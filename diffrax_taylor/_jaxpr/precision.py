"""What differs when a function's float64 numbers are computed in double-double."""

import contextlib
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import mlir
from jax.typing import DTypeLike

from .indexing import MOVES
from .primitives import IDENTITIES, own_primitive

WIDE_EPSILON = 2.0**-104

epsilon_p = own_primitive("epsilon")
epsilon_p.def_abstract_eval(lambda *, dtype: jax.core.ShapedArray((), dtype))
epsilon_p.def_impl(lambda *, dtype: jnp.asarray(jnp.finfo(dtype).eps, dtype))
mlir.register_lowering(epsilon_p, mlir.lower_fun(epsilon_p.impl, multiple_results=False))


def epsilon(dtype: DTypeLike) -> Array:
    """The rounding error of this dtype, in whichever precision the code comes to be compiled."""
    return epsilon_p.bind(dtype=np.dtype(dtype))


_CHOOSING = "abs convert_element_type dynamic_slice gather iota max min neg select_n sign".split()
_NEVER_ROUNDING = frozenset({*_CHOOSING, *MOVES, *IDENTITIES})
_RATIONAL = {"add": operator.add, "div": operator.truediv, "mul": operator.mul, "sub": operator.sub}
_MAX_CHECKED = 1024  # Elements.


def is_exact(op: str, operands: Sequence[Any], result: Any) -> bool:
    """Whether a result that NumPy gave is known to be free of rounding error."""
    if op in _NEVER_ROUNDING or np.asarray(result).dtype.kind != "f":
        return True
    if op not in _RATIONAL or np.size(result) > _MAX_CHECKED:
        return False

    def holds(a: float, b: float, c: float) -> bool:
        if not np.isfinite([a, b, c]).all():
            return True
        return _RATIONAL[op](Fraction(float(a)), Fraction(float(b))) == float(c)

    return all(holds(*numbers) for numbers in np.broadcast(*operands, result))


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """The settings that the library's own code is traced with, whatever the user's are.

    By default a GPU multiplies float32 matrices to three digits.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield
