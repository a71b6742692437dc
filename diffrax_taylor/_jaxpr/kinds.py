"""The kinds of primitive: elementwise, linear, bilinear, and their NumPy equivalents."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .indexing import COMBINES, MOVES, Params, Shape, sources

COMPARISONS = {
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "ne": np.not_equal,
}

IDENTITIES = frozenset(
    "copy device_put name pvary reshard sharding_constraint stop_gradient".split()
)

# Equinox's identities that only forbid a transformation.
ANNOTATIONS = frozenset({"nonbatchable", "nondifferentiable_backward", "nontraceable"})

_FOLDS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "convert_element_type": lambda x: x,
    "div": lambda x, y: np.trunc(x / y) if x.dtype.kind in "iu" else x / y,
    "exp": np.exp,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "sign": np.sign,
    "sqrt": np.sqrt,
    "stop_gradient": lambda x: x,
    "sub": np.subtract,
}

ARITHMETIC = frozenset(_FOLDS) | {"integer_pow", "square"}

ELEMENTWISE = ARITHMETIC | frozenset(
    """acos acosh anchor asin asinh atan atan2 atanh cbrt ceil clamp complex conj cos cosh erf
    erfc exp exp2 expm1 floor freeze imag is_finite log log1p log2 logistic pow power rate real
    round rsqrt sin sinh tan tanh xor""".split()
)

BILINEAR = frozenset({"conv_general_dilated", "dot_general", "mul"})
SOLVES = frozenset({"custom_linear_solve", "triangular_solve", "tridiagonal_solve"})

# The operands in which each primitive is jointly linear. The others are indices or predicates.
_ALL, _FIRST, _SCATTERED = slice(None), slice(1), slice(0, 3, 2)
LINEAR: dict[str, slice] = {
    **dict.fromkeys([*MOVES, *IDENTITIES], _ALL),
    **dict.fromkeys(
        """add complex conj convert_element_type cumsum fft imag neg optimization_barrier real
        reduce_sum reduce_window_sum sub""".split(),
        _ALL,
    ),
    "dynamic_slice": _FIRST,
    "dynamic_update_slice": slice(2),
    "gather": _FIRST,
    "scatter": _SCATTERED,
    "scatter-add": _SCATTERED,
    "scatter-sub": _SCATTERED,
    "select_n": slice(1, None),
    "triangular_solve": slice(1, None),
    "tridiagonal_solve": slice(3, None),
}


def linear_operands(op: str, params: Params) -> slice | None:
    """The operands in which `op` is linear while the others are held fixed."""
    if op == "custom_linear_solve":
        return slice(sum(params["const_lengths"]), None)
    if op == "linear":
        return slice(params["fixed"], None)
    return LINEAR.get(op)


def fold(op: str, params: Params, values: Sequence[np.ndarray], shape: Shape) -> Any:
    """The primitive's value by NumPy, or None when NumPy has no statement of it."""
    if op == "iota":
        return np.broadcast_to(np.indices(shape, sparse=True)[params["dimension"]], shape)
    if op in MOVES:
        return MOVES[op](params, *values)
    with np.errstate(all="ignore"):
        if op == "integer_pow" and params["y"] >= 0:
            return values[0] ** params["y"]
        if op in _FOLDS:
            return _FOLDS[op](*values)
    if op == "cumsum" and not params["reverse"]:
        return np.cumsum(values[0], params["axis"])
    if COMBINES.get(op, "add") == "add":
        if rows := sources(op, params, [*map(np.shape, values)], shape, values):
            flat = np.concatenate([np.ravel(value).astype(values[0].dtype) for value in values])
            return np.sum(flat[rows[0]], -1, where=rows[0] >= 0)
    return None
