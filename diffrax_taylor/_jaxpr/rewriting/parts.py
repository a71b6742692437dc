"""Rewrites a function so that some of its arrays are held as several smaller ones."""

import abc
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..checks import contains
from ..closures import Evaluator
from ..interpreter import AnyJaxpr


class Splitter(Evaluator, abc.ABC):
    """A value is an array, or a tuple of its parts."""

    @abc.abstractmethod
    def concerns(self, eqn: JaxprEqn) -> bool:
        """Whether an equation has an array that is to be split."""

    def concerns_any(self, jaxpr: AnyJaxpr) -> bool:
        return contains(jaxpr, self.concerns)

    @abc.abstractmethod
    def whole(self, x: Any) -> Array: ...

    @abc.abstractmethod
    def on_parts(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any] | None:
        """The results of an equation of concern, or None if it needs its operands whole."""

    def opens(self, eqn: JaxprEqn) -> bool:
        return eqn.primitive.name != "custom_jvp_call" and self.concerns(eqn)

    def primitive(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        with self.located(eqn):
            results = self.on_parts(eqn, args) if self.concerns(eqn) else None
        return super().primitive(eqn, list(map(self.whole, args))) if results is None else results

    def rewritten(self, jaxpr: ClosedJaxpr) -> ClosedJaxpr:
        """`jaxpr`, with the same operands and results."""
        if not self.concerns_any(jaxpr):
            return jaxpr
        types: Any = jaxpr.in_avals
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return jax.make_jaxpr(lambda *xs: list(map(self.whole, self.run(jaxpr, xs))))(*types)
