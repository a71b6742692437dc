"""The rules that differ for a field in double-double, where no constant of ours may be rounded."""

import math

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from ..nodes import Node
from . import rules
from .readers import RULES, Read, rewrites
from .trace import Rule, Tracer


def _log10(tracer: Tracer, eqn: JaxprEqn, args: list[Node]) -> Read:
    """`jnp.log10` multiplies the natural logarithm by a rounded constant."""
    if args[0].op == "log" and args[1].scalar in (math.log10(math.e), 1 / math.log(10)):
        return tracer.inline(lambda x: x / jnp.log(jnp.full_like(x, 10)), args[0])
    read = RULES["mul"].read
    return read and read(tracer, eqn, args)


def _log2(tracer: Tracer, _: JaxprEqn, args: list[Node]) -> Read:
    """`jnp.log2` may divide it by the logarithm of 2, which float64 would round."""
    if args[0].op == args[1].op == "log" and args[1].args[0].scalar == 2 and not args[1].exact:
        return tracer.inline(lambda x: x / jnp.log(jnp.full_like(x, 2)), args[0])
    return None


DOUBLE_DOUBLE_RULES: dict[str, Rule] = {
    **RULES,
    **rewrites(
        {
            "atan2": lambda y, x: rules.atan2(y, x, jnp.arctan2(jnp.zeros((), x.dtype), -1)),
            "exp2": lambda x, **_: jnp.exp(x * jnp.log(jnp.full_like(x, 2))),
            "log2": lambda x, **_: jnp.log(x) / jnp.log(jnp.full_like(x, 2)),
        }
    ),
    # A wrap by a rounded 2π does change an angle at this precision.
    **dict.fromkeys(["cos", "sin", "tan"], Rule()),
    "atan2pi": Rule(refusal="It has no form in double-double."),
    "div": Rule(_log2),
    "mul": Rule(_log10),
}
