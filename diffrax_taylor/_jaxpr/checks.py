"""Equations that do more than compute: prints, run-time checks, and loops that may not end."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .interpreter import AnyJaxpr, opened


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """At any depth. Those of a jaxpr that is called many times come once."""
    waiting, seen = [opened(jaxpr)], set()
    while waiting:
        for eqn in waiting.pop().eqns:
            yield eqn
            for inner in map(opened, jaxprs_in_params(eqn.params)) if eqn.params else ():
                if inner not in seen:
                    seen.add(inner)
                    waiting.append(inner)


def within(eqn: JaxprEqn, test: Callable[[JaxprEqn], bool]) -> bool:
    """Whether the equation passes the test, or any that it holds does."""
    return test(eqn) or any(contains(inner, test) for inner in jaxprs_in_params(eqn.params))


def contains(jaxpr: AnyJaxpr, test: Callable[[JaxprEqn], bool]) -> bool:
    """Whether any equation passes the test, at any depth."""
    return any(map(test, equations(jaxpr)))


def is_print(eqn: JaxprEqn) -> bool:
    """Whether it has a side effect that no result need depend on."""
    return eqn.primitive.name.startswith(("debug_", "io_callback"))


def prints(jaxpr: AnyJaxpr) -> bool:
    return contains(jaxpr, is_print)


def leaves_jax(eqn: JaxprEqn) -> bool:
    return "callback" in eqn.primitive.name or eqn.primitive.name == "ffi_call"


def may_hang_or_raise(eqn: JaxprEqn) -> bool:
    return within(eqn, lambda inner: inner.primitive.name == "while" or leaves_jax(inner))


def _callback_code(eqn: JaxprEqn) -> Any:
    function = getattr(eqn.params.get("callback"), "callback_func", None)
    return getattr(function, "__code__", None)


@functools.cache
def _raising_code() -> Any:
    """That of the function which Equinox calls to raise an error, found by tracing one check."""
    traced = jax.make_jaxpr(lambda x: eqx.error_if(x, x > 0, "", on_error="raise"))(np.float32(0))
    return next(filter(None, map(_callback_code, equations(traced))), None)


def calls_python(jaxpr: AnyJaxpr) -> bool:
    """Whether it prints or has a callback, apart from the one by which a failed check raises."""
    checks = [eqn for eqn in equations(jaxpr) if is_error_check(eqn)]
    raising = {id(x) for eqn in checks for x in equations(eqn.params["branches"][-1])}
    return contains(jaxpr, lambda x: (is_print(x) or leaves_jax(x)) and id(x) not in raising)


def is_error_check(eqn: JaxprEqn) -> bool:
    """Whether `eqn` is the core of `equinox.error_if`. Its first branch passes the operands on."""
    if eqn.primitive.name != "cond":
        return False
    codes = filter(None, map(_callback_code, opened(eqn.params["branches"][-1]).eqns))
    return any(code is _raising_code() for code in codes)
