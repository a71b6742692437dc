"""Primitives on known values, in NumPy. Where NumPy's rule differs from XLA's, XLA's is stated."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .indexing import Params, Shape, sources

Fold = Callable[..., Any]  # Of the parameters, the shape of the result, and the operands.


def elementwise(function: Callable[..., Any]) -> Fold:
    return lambda _, __, *values: function(*values)


def moving(move: Callable[..., Any]) -> Fold:
    return lambda params, _, *values: move(params, *values)


def summing(op: str) -> Fold:
    """For a primitive whose results are sums of its operands' elements."""

    def fold(params: Params, shape: Shape, *values: np.ndarray) -> Any:
        if not (rows := sources(op, params, [*map(np.shape, values)], shape, values)):
            return None
        flat = np.concatenate([np.ravel(value).astype(values[0].dtype) for value in values])
        if rows[0].shape[-1] == 1 and op != "reduce_sum":  # A sum would lose the sign of a zero.
            return flat[rows[0][..., 0]]
        return np.sum(flat[rows[0]], -1, flat.dtype, where=rows[0] >= 0)

    return fold


def remainder(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(y == 0, x, np.fmod(x, y)) if x.dtype.kind in "iu" else np.fmod(x, y)


def divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Integers are rounded towards zero, and division by zero sets every bit."""
    if x.dtype.kind not in "iu":
        return x / y
    return np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


def sign(x: np.ndarray) -> np.ndarray | None:
    return None if x.dtype.kind == "c" else np.where(x == 0, x, np.sign(x))


def select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(which.astype(int), cases, mode="clip")


def convert(params: Params, _: Shape, x: np.ndarray) -> np.ndarray:
    """A float that is out of an integer's range goes to the nearest end of it, and NaN to zero."""
    dtype = np.dtype(params["new_dtype"])
    x = np.real(x) if dtype.kind not in "bc" else x
    if dtype.kind not in "iu" or x.dtype.kind in "biu":
        return x.astype(dtype)
    low, high = (np.array(end, dtype) for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
    x = x.astype(np.float64)
    inside = np.where((x > low) & (x < high), x, 0).astype(dtype)
    return np.where(x <= low, low, np.where(x >= high, high, inside))


def integer_power(params: Params, _: Shape, x: np.ndarray) -> np.ndarray | None:
    if params["y"] < 0:
        return None
    result, square = np.ones_like(x), x
    for bit in reversed(f"{params['y']:b}"):
        result, square = result * square if bit == "1" else result, square * square
    return result


def iota(params: Params, shape: Shape) -> np.ndarray:
    return np.broadcast_to(np.indices(shape, sparse=True)[params["dimension"]], shape)


def running_sum(params: Params, _: Shape, x: np.ndarray) -> np.ndarray:
    turned = (params["axis"],) * params["reverse"]
    return np.flip(np.cumsum(np.flip(x, turned), params["axis"], x.dtype), turned)
