"""Verner's 6(5) and 8(7) pairs, which diffrax lacks."""

import json
import pathlib
from typing import Any, ClassVar

import diffrax
import numpy as np

_PAIRS = json.loads(pathlib.Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))


def _tableau(name: str) -> diffrax.ButcherTableau:
    pair = _PAIRS[name]
    vectors = {key: np.array(pair[key]) for key in ("c", "b_sol", "b_error")}
    return diffrax.ButcherTableau(a_lower=tuple(map(np.array, pair["a_lower"])), **vectors)


class Vern6(diffrax.AbstractERK):
    tableau: ClassVar = _tableau("Vern6")
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 6


class Vern8(diffrax.AbstractERK):
    tableau: ClassVar = _tableau("Vern8")
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 8
