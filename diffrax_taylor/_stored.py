"""The format of pickles. This module must never move, since they name it.

A record inside a solution or a term is pickled as a version, a name and its plain contents. Version
1, of release 0.3.0, named each class by its module instead, so those modules live on as aliases.
"""

import collections
import copyreg
import dataclasses
import functools
import sys
import types
from typing import Any

from ._diffrax.dense.interpolation import Polynomial, TaylorInterpolation, WidePolynomial
from ._diffrax.dense.sources import CrowdedStep, ImplicitStep, Model, Parameters, TapedStep
from ._diffrax.precision import LowInterpolation, LowPart
from ._diffrax.solver import ImplicitTaylor
from ._diffrax.steps.stepper import SolverState
from ._diffrax.tools.maps import TaylorMap
from ._diffrax.triggers import TriggerHistory
from ._diffrax.whole.adjoint import TaylorAdjoint
from ._diffrax.whole.failures import CAUSES
from ._driver.problem import Accuracy

VERSION = 3

_RECORDS: dict[str, type] = {
    "polynomial": Polynomial,
    "wide polynomial": WidePolynomial,
    "taped step": TapedStep,
    "crowded step": CrowdedStep,
    "implicit step": ImplicitStep,
    "accuracy": Accuracy,
    "trigger history": TriggerHistory,
    "low part": LowPart,
    "solver state": SolverState,
}
# The vector field is left behind, and with it any use for its parameters.
_LEFT_BEHIND: dict[str, tuple[type, Any]] = {
    "model": (Model, Model()),
    "parameters": (Parameters, None),
}

ImplicitState = collections.namedtuple("ImplicitState", "table scale t signature")  # Of version 1.


class _SolverState1:
    """Up to version 2 a solver's state had a third field, which was None outside of a solve."""

    def __new__(cls, packed: Any, table: Any, policy: None) -> Any:
        return SolverState(packed, table)


_VERSION_1: dict[str, dict[str, type]] = {
    "_diffrax.adjoint": {"TaylorAdjoint": TaylorAdjoint},
    "_diffrax.implicit": {"ImplicitTaylor": ImplicitTaylor, "ImplicitState": ImplicitState},
    "_diffrax.interpolation": {
        x.__name__: x for x in (Polynomial, WidePolynomial, TaylorInterpolation)
    },
    "_diffrax.maps": {"TaylorMap": TaylorMap},
    "_diffrax.results": {"CAUSES": CAUSES},
    "_diffrax.sources": {x.__name__: x for x in (Model, TapedStep, CrowdedStep, ImplicitStep)},
    "_diffrax.stepper": {"SolverState": _SolverState1},
    "_diffrax.precision": {"_LowInterpolation": LowInterpolation},
    "_flow": {},
    "_flow.problem": {"Accuracy": Accuracy},
}


def load(version: int, name: str, contents: dict[str, Any]) -> Any:
    if version > VERSION:
        raise ValueError(
            f"This pickle is of format {version}, from a later release. Upgrade to open it."
        )
    if name == "symbolic field":  # SymPy takes long to import, so this class names itself.
        from ._symbolic.reading import SymbolicField

        return SymbolicField(**contents)
    if name == "solver state" and version < 3:
        return _SolverState1(**contents)
    return _LEFT_BEHIND[name][1] if name in _LEFT_BEHIND else _RECORDS[name](**contents)


def reduced(name: str, record: Any) -> tuple[Any, ...]:
    if name in _LEFT_BEHIND:
        return load, (VERSION, name, {})
    names = getattr(record, "_fields", None) or [x.name for x in dataclasses.fields(record)]
    return load, (VERSION, name, {x: getattr(record, x) for x in names})


def register() -> None:
    for name, kind in (_RECORDS | {name: x[0] for name, x in _LEFT_BEHIND.items()}).items():
        copyreg.pickle(kind, functools.partial(reduced, name))
    # A solution also holds these classes themselves, which pickle finds by their modules.
    TaylorInterpolation.__module__ = LowInterpolation.__module__ = __name__
    CAUSES.__module__ = "diffrax_taylor"
    for name, classes in _VERSION_1.items():
        name = f"diffrax_taylor.{name}"
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(classes)
