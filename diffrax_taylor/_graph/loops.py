"""The tracer that also reads loops."""

from collections.abc import Sequence
from typing import Any

from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from .._jaxpr.indexing import Params
from .._jaxpr.interpreter import while_operands
from .nodes import Level, Node
from .scans import read_scan
from .trace import Tracer
from .whiles import read_while

_MAX_COUNTED = 2000  # Passes. Counting them takes time, and a longer loop does without.


class LoopTracer(Tracer):
    def rewrite(self, eqn: JaxprEqn, args: list[Node]) -> list[Node] | None:
        params = eqn.params
        if eqn.primitive.name == "scan":
            return read_scan(self, params, args)
        if eqn.primitive.name != "while":
            return super().rewrite(eqn, args)
        if (count := self._count(params, args)) is None:
            return read_while(self, eqn, args)

        def as_scan(*flat: Any) -> Any:
            _, consts, carry = while_operands(params, flat)
            body = jaxpr_as_fun(params["body_jaxpr"])
            return lax.scan(lambda carry, _: (body(*consts, *carry), None), carry, length=count)[0]

        return self.inline(as_scan, *args)

    def _count(self, params: Params, args: Sequence[Node]) -> int | None:
        """The length of a `while_loop`, when known values alone decide it."""
        scratch = self.child()
        blanks = [scratch.graph.leaf(x.shape, x.dtype, Level.CONSTANT) for x in args]

        def forget(nodes: Sequence[Node]) -> list[Node]:
            pairs = zip(nodes, blanks[len(blanks) - len(nodes) :], strict=True)
            return [
                blank if x.value is None else scratch.graph.known(x.value) for x, blank in pairs
            ]

        tested, consts, carry = while_operands(params, forget(args))
        for count in range(_MAX_COUNTED):
            (going,) = scratch.run(params["cond_jaxpr"], [*tested, *carry])
            if not going.scalar:
                return None if going.scalar is None else count
            carry = forget(scratch.run(params["body_jaxpr"], [*consts, *carry]))
        return None
