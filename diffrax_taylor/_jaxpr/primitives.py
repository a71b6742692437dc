"""The primitives that the package knows: the parameters that it understands, and their algebra.

Every layer looks an equation up by its `operation`. That is a key of these tables only if the
primitive is the one that is meant and all of its parameters are understood. Any other equation is
left to JAX itself, or refused. So a change in JAX can cause a refusal, but no wrong number.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive, primitives

from . import folding
from .folding import Fold
from .indexing import MOVES, Params, Shape

Test = Callable[[Any], bool]

UNKNOWN = "?"  # Ends the operation of an equation that is not understood.


@dataclasses.dataclass(frozen=True)
class Meaning:
    params: Mapping[str, Test]
    elementwise: bool = False
    # The operands in which it is jointly linear. The others are indices or predicates.
    linear: slice | Callable[[Params], slice] | None = None
    bilinear: bool = False
    identity: bool = False
    solves: bool = False  # It inverts a linear operator.
    fold: Fold | None = None
    own: bool = False  # It is the package's, and no primitive of anyone else's.


def _any(_: object) -> bool:
    return True


def _unset(value: Any) -> bool:
    return not value


def _is_plain(precision: Any) -> bool:
    """A named algorithm rounds the operands, where a mere precision only allows that."""
    return precision is None or isinstance(precision, (tuple, lax.Precision))


def _is_mode(mode: Any) -> bool:
    return mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


def _entries(
    names: str, params: str = "", tests: Mapping[str, Test] | None = None, **kinds: Any
) -> dict[str, Meaning]:
    """Primitives that understand any value of `params`, and those values that pass the `tests`."""
    # These say where a result lies and how accurate it may be, and nothing of what it is.
    understood = [*params.split(), "sharding", "out_sharding", "accuracy"]
    return dict.fromkeys(
        names.split(), Meaning(dict.fromkeys(understood, _any) | dict(tests or {}), **kinds)
    )


def _elementwise(names: str, params: str = "", **kinds: Any) -> dict[str, Meaning]:
    return _entries(names, params, elementwise=True, **kinds)


def _folded(linear: slice | None = None, **functions: Callable[..., Any]) -> dict[str, Meaning]:
    """Elementwise primitives that NumPy can compute."""
    entries = (
        _elementwise(name.rstrip("_"), linear=linear, fold=folding.elementwise(function))
        for name, function in functions.items()
    )
    return functools.reduce(dict.__or__, entries)


def _move(name: str, params: str = "", own: bool = False) -> dict[str, Meaning]:
    return _entries(name, params, linear=_ALL, fold=folding.moving(MOVES[name]), own=own)


def _lookup(name: str, params: str, linear: slice | None, **tests: Test) -> dict[str, Meaning]:
    fold = folding.summing(name) if linear and name != "scatter-sub" else None
    return _entries(name, params, tests, linear=linear, fold=fold)


_ALL, _FIRST, _SCATTERED = slice(None), slice(1), slice(0, 3, 2)
_INDEXED = "dimension_numbers indices_are_sorted unique_indices"
_UPDATE = f"{_INDEXED} update_consts update_jaxpr"
_SCAN = "ft_in ft_out jaxpr length linear num_carry num_consts reverse unroll _split_transpose"
_CONVOLUTION = """batch_group_count dimension_numbers feature_group_count lhs_dilation padding
    preferred_element_type rhs_dilation window_strides"""
_WINDOW = "base_dilation padding window_dilation window_dimensions window_strides"

COMPARISONS = frozenset("eq ge gt le lt ne".split())

PRIMITIVES: dict[str, Meaning] = {
    **_folded(eq=np.equal, ge=np.greater_equal, gt=np.greater, le=np.less_equal, lt=np.less),
    **_folded(ne=np.not_equal, and_=np.bitwise_and, or_=np.bitwise_or, not_=np.invert),
    **_folded(abs=np.abs, exp=np.exp, max=np.maximum, min=np.minimum, sqrt=np.sqrt),
    **_folded(div=folding.divide, rem=folding.remainder, sign=folding.sign, square=np.square),
    **_folded(_ALL, add=np.add, neg=np.negative, sub=np.subtract),
    **_folded(slice(1, None), select_n=folding.select),
    **_elementwise(
        "mul", tests={"out_dtype": _unset}, bilinear=True, fold=folding.elementwise(np.multiply)
    ),
    **_elementwise(
        "convert_element_type", "new_dtype weak_type", linear=_ALL, fold=folding.convert
    ),
    **_elementwise("integer_pow", "y", fold=folding.integer_power),
    **_elementwise("stop_gradient", linear=_ALL, identity=True, fold=folding.elementwise(np.copy)),
    **_elementwise("complex conj imag real", "input_dtype", linear=_ALL),
    **_elementwise("round", "rounding_method"),
    **_elementwise(
        """acos acosh asin asinh atan atan2 atanh cbrt ceil clamp cos cosh erf erfc exp2 expm1 floor
        is_finite log log1p log2 logistic pow rsqrt sin sinh tan tanh xor"""
    ),
    **_elementwise("anchor freeze power rate", own=True),
    # These are elementwise too, but are restated or compiled whole, and never split into scalars.
    **_entries(
        """acospi asinpi atan2pi atanpi bessel_i0e bessel_i1e cospi digamma eq_to erf_inv exp2m1 fma
        fmuladd igamma igammac le_to lgamma log2p1 lt_to nextafter one_minus_square polygamma
        regularized_incomplete_beta shift_left shift_right_arithmetic shift_right_logical sinpi
        tanpi zeta"""
    ),
    **_entries("polynomial", "unroll"),
    **_entries("bitcast_convert_type", "new_dtype"),
    # Identities.
    **_entries("copy", linear=_ALL, identity=True),
    **_entries("device_put", "copy_semantics devices srcs", linear=_ALL, identity=True),
    **_entries("name", "name", linear=_ALL, identity=True),
    **_entries(
        "pvary reshard",
        "axes concrete_mesh dst_sharding reduction_order",
        linear=_ALL,
        identity=True,
    ),
    **_entries(
        "sharding_constraint", "context_mesh layout unconstrained_dims", linear=_ALL, identity=True
    ),
    **_entries("optimization_barrier", linear=_ALL),
    # New arrays, and rearranged ones.
    **_entries("iota", "dimension dtype shape", fold=folding.iota),
    **_entries("epsilon", "dtype", own=True),
    **_entries("empty empty2", "dtype memory_space shape"),
    **_move("broadcast_in_dim", "broadcast_dimensions shape"),
    **_move("concatenate", "dimension"),
    **_move("pad", "padding_config"),
    **_move("reshape", "dimensions new_sizes"),
    **_move("rev", "dimensions"),
    **_move("slice", "limit_indices start_indices strides"),
    **_move("split", "axis sizes"),
    **_move("squeeze", "dimensions"),
    **_move("stack", "axis"),
    **_move("tile", "reps"),
    **_move("transpose", "permutation"),
    **_move("unstack", "axis"),
    **_move("element", own=True),
    **_move("join", own=True),
    **_move("take", own=True),
    # Look-ups. A scatter with a function of its own is `scatter-apply`.
    **_lookup("dynamic_slice", "slice_sizes", _FIRST),
    **_lookup("dynamic_update_slice", "", slice(2)),
    **_lookup("gather", f"{_INDEXED} fill_value slice_sizes", _FIRST, mode=_is_mode),
    **_lookup("scatter", _UPDATE, _SCATTERED, mode=_is_mode),
    **_lookup("scatter-add", _UPDATE, _SCATTERED, mode=_is_mode),
    **_lookup("scatter-sub", _UPDATE, _SCATTERED, mode=_is_mode),
    **_lookup("scatter-apply scatter-max scatter-min scatter-mul", _UPDATE, None, mode=_is_mode),
    # Reductions.
    **_entries("reduce_sum", "axes", linear=_ALL, fold=folding.summing("reduce_sum")),
    **_entries("reduce_and reduce_max reduce_min reduce_or reduce_prod", "axes"),
    **_entries("argmax argmin", "axes index_dtype"),
    **_entries("cumsum", "axis reverse", linear=_ALL, fold=folding.running_sum),
    **_entries("cumlogsumexp cummax cummin cumprod", "axis reverse"),
    **_entries("reduce_window_sum", _WINDOW, linear=_ALL),
    **_entries("sort", "dimension is_stable num_keys"),
    **_entries("top_k", "axis is_stable k"),
    # Linear algebra.
    **_entries(
        "dot_general",
        "dimension_numbers preferred_element_type",
        {"precision": _is_plain},
        bilinear=True,
    ),
    **_entries("sparse_product", "pattern transposed", bilinear=True, own=True),
    **_entries("conv_general_dilated", _CONVOLUTION, {"precision": _is_plain}, bilinear=True),
    **_entries("fft", "fft_lengths fft_type", linear=_ALL),
    **_entries("cholesky lu"),
    **_entries("lu_pivots_to_permutation", "permutation_size"),
    **_entries(
        "triangular_solve",
        "conjugate_a left_side lower transpose_a unit_diagonal",
        linear=slice(1, None),
        solves=True,
    ),
    **_entries(
        "tridiagonal_solve", tests={"perturb_singular": _unset}, linear=slice(3, None), solves=True
    ),
    **_entries(
        "custom_linear_solve",
        "const_lengths jaxprs",
        linear=lambda params: slice(sum(params["const_lengths"]), None),
        solves=True,
    ),
    # A primitive that a JVP rule applies to tangents, with its fixed operands first.
    **_entries("linear", linear=lambda params: slice(params["fixed"], None), own=True),
    # Control flow. `interpreter.callee` has the primitives that only call a jaxpr.
    **_entries("cond", "branches branches_platforms"),
    **_entries("scan", _SCAN),
    **_entries("while", "body_jaxpr body_nconsts cond_jaxpr cond_nconsts"),
    **_entries("platform_index", "platforms"),
    **_entries("call_hi_primitive", "_prim"),
    # Equinox's and Lineax's.
    **_entries(
        "nonbatchable nondifferentiable_backward nontraceable",
        "allow_constant_across_batch msg name symbolic",
    ),
    **_entries("select_if_vmap unvmap_all unvmap_any unvmap_max"),
    **_entries("maybe_set", "i_static i_treedef kwargs makes_false_steps"),
    **_entries("linear_solve", "flatten static treedef"),
}

ELEMENTWISE = frozenset(name for name, x in PRIMITIVES.items() if x.elementwise)
ARITHMETIC = frozenset(name for name in ELEMENTWISE if PRIMITIVES[name].fold)
IDENTITIES = frozenset(name for name, x in PRIMITIVES.items() if x.identity)
BILINEAR = frozenset(name for name, x in PRIMITIVES.items() if x.bilinear)
SOLVES = frozenset(name for name, x in PRIMITIVES.items() if x.solves)
# Equinox's identities that only forbid a transformation.
ANNOTATIONS = frozenset({"nonbatchable", "nondifferentiable_backward", "nontraceable"})

# The primitive that each name stands for, where that can be told. Anyone may give one any name.
_MEANT: dict[str, Primitive] = {
    x.name: x
    for module in (primitives, lax, lax.linalg)
    for x in vars(module).values()
    if isinstance(x, Primitive)
}


def own_primitive(name: str) -> Primitive:
    """The primitive for one of the package's own entries."""
    return _MEANT.setdefault(name, Primitive(name))


def _name(eqn: JaxprEqn) -> str:
    name = eqn.primitive.name
    applies = name == "scatter" and eqn.params.get("update_jaxpr") is not None
    return "scatter-apply" if applies else "add" if name == "add_any" else name


def _entry(eqn: JaxprEqn) -> Meaning | None:
    entry, meant = PRIMITIVES.get(_name(eqn)), _MEANT.get(eqn.primitive.name)
    if entry is None or (entry.own if meant is None else meant is not eqn.primitive):
        return None
    return entry


def strange_parameters(eqn: JaxprEqn) -> list[str]:
    """Those that keep a known primitive from being understood."""
    if (entry := _entry(eqn)) is None:
        return []
    return [
        key for key, x in eqn.params.items() if not (key in entry.params and entry.params[key](x))
    ]


def operation(eqn: JaxprEqn) -> str:
    understood = _entry(eqn) is not None and not (eqn.params and strange_parameters(eqn))
    return _name(eqn) if understood else eqn.primitive.name + UNKNOWN


def linear_operands(op: str, params: Params) -> slice | None:
    """The operands in which `op` is linear while the others are held fixed."""
    linear = PRIMITIVES[op].linear if op in PRIMITIVES else None
    return linear(params) if callable(linear) else linear


def fold(op: str, params: Params, values: Sequence[np.ndarray], shape: Shape) -> Any:
    """The operation's value by NumPy, or None when NumPy has no statement of it."""
    function = PRIMITIVES[op].fold if op in PRIMITIVES else None
    with np.errstate(all="ignore"):
        return function and function(params, shape, *values)
