"""Emits a jaxpr as LLVM code."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..._graph.indexing import COMBINES, sources
from ..._graph.kinds import CALLS, IDENTITIES, fold, needed
from . import arithmetic
from .arrays import Arrays, Value
from .ir import NotNativeError, type_of
from .products import dot

# Primitives that bring their own code: `emitter(arrays, args, output types, **params)`.
EMITTERS: dict[str, Callable[..., list[Value]]] = {}


class Compiler(Arrays):
    def run(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = [self.known(np.asarray(x), x.dtype) for x in getattr(closed, "consts", ())]
        equations, values = needed(jaxpr), {}
        uses = collections.Counter(map(id, jaxpr.outvars))
        uses.update(id(atom) for eqn in equations for atom in eqn.invars)

        def define(variables: Sequence[Any], results: Sequence[Value]) -> None:
            for var, x in zip(variables, results, strict=True):
                values[var] = self.computed(x) if uses[id(var)] > 1 else x

        def read(atom: Any) -> Value:
            aval = atom.aval
            return self.known(atom.val, aval.dtype) if isinstance(atom, Literal) else values[atom]

        define([*jaxpr.constvars, *jaxpr.invars], [*consts, *args])
        for eqn in equations:
            define(eqn.outvars, self._equation(eqn, [read(atom) for atom in eqn.invars]))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        op, params = eqn.primitive.name, eqn.params
        avals: list[Any] = [var.aval for var in eqn.outvars]
        if op in CALLS or op == "custom_jvp_call":
            return self.run(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args)
        if op not in arithmetic.SUPPORTED:
            args = [self.computed(x) for x in args]
        if op == "empty":
            return [dataclasses.replace(self.fresh(avals[0].shape, avals[0].dtype), unset=True)]
        if op in EMITTERS:
            return EMITTERS[op](self, args, avals, **params)
        if op in IDENTITIES:
            return args
        if op == "while":
            return self._while(params, args)
        if op == "cond":
            return self._cond(params["branches"], args[0], args[1:], avals)
        shape, dtype = avals[0].shape, avals[0].dtype
        type_of(dtype)
        known: Any = [arg.known for arg in args]
        if len(avals) == 1 and all(value is not None for value in known):
            if (value := fold(op, params, known, shape)) is not None:
                return [self.known(np.broadcast_to(value, shape), dtype)]
        if op in ("unvmap_any", "unvmap_max"):
            combine = "or" if op == "unvmap_any" else "max"
            x = self.combine(combine, args, np.arange(args[0].size))
            across = self.math(dtype).across(combine, self.item(x, 0))
            return [Value((), dtype, [self.builder.splat(across, dtype, self.lanes)], uniform=True)]
        if op in arithmetic.SUPPORTED:
            return [self.map(self._elementwise(op, params, args, dtype), args, shape, dtype)]
        if op == "dot_general" and {arg.dtype for arg in args} == {dtype}:
            return [dot(self, params, args[0], args[1], shape)]
        if (maps := sources(op, params, [arg.shape for arg in args], shape, known)) is not None:
            if op in COMBINES:
                return [self.combine(COMBINES[op], args, maps[0])]
            return [self.take(args, rows[..., 0]) for rows in maps]
        if op in ("gather", "dynamic_slice"):
            return [self.look_up(op, params, args, shape)]
        raise NotNativeError(f"it uses `{op}`")

    def _elementwise(
        self, op: str, params: Any, args: Sequence[Value], dtype: Any
    ) -> Callable[..., str]:
        def function(width: int, *items: str) -> str:
            first = self.math(args[0].dtype, width)
            if op == "convert_element_type":
                return first.cast(items[0], dtype)
            if op == "bitcast_convert_type":
                return first.reinterpret(items[0], dtype)
            if op == "select_n":
                result = items[1]
                for number, case in enumerate(items[2:], 1):
                    chosen = first("eq", items[0], first.number(number))
                    result = self.math(dtype, width).select(chosen, case, result)
                return result
            pairs = zip(args, items, strict=True)
            items = tuple(self.math(x.dtype, width).cast(item, first.dtype) for x, item in pairs)
            return first(op, *items, params=params)

        return function

    def _test(self, x: Value) -> str:
        """Whether a scalar is not zero. Control flow cannot differ between lanes."""
        if self.lanes > 1 and not x.uniform:
            raise NotNativeError("its control flow differs between trajectories")
        test = self.math(x.dtype).cast(self.item(x, 0), np.dtype(bool))
        return self.builder.extract(test, np.dtype(bool), self.lanes, 0)

    def _kinds(self, likes: Sequence[Any]) -> list[str]:
        """Across blocks, a small array travels as its items and a large one as a pointer."""
        return [
            kind
            for x in likes
            for kind in (
                [type_of(x.dtype, self.lanes)] * x.size if x.size <= self.small else ["ptr"]
            )
        ]

    def _registers(self, values: Sequence[Value]) -> list[str]:
        return [
            r for x in values for r in (self.items(x) if x.size <= self.small else [self.memory(x)])
        ]

    def _values(self, likes: Sequence[Any], registers: Sequence[str]) -> list[Value]:
        given = iter(registers)
        return [
            Value(x.shape, x.dtype, [next(given) for _ in range(x.size)])
            if x.size <= self.small
            else Value(x.shape, x.dtype, pointer=next(given))
            for x in likes
        ]

    def _cond(
        self, branches: Sequence[Any], index: Value, args: Sequence[Value], avals: Sequence[Any]
    ) -> list[Value]:
        if len(branches) != 2:
            raise NotNativeError("it has a `switch` inside a custom derivative")
        arms: dict[int, list[Value]] = {}

        def arm(number: int) -> list[str]:
            arms[number] = self.run(branches[number], args)
            return self._registers(arms[number])

        test, kinds = self._test(index), self._kinds(avals)
        merged = self._values(
            avals, self.builder.branch(test, kinds, lambda: arm(1), lambda: arm(0))
        )
        # What only one arm sets stays where that arm put it, so that it can still be redirected.
        return [
            taken if other.unset and self.builder.owns(taken.pointer) else x
            for x, taken, other in zip(merged, arms[1], arms[0], strict=True)
        ]

    def _while(self, params: Any, args: Sequence[Value]) -> list[Value]:
        tests, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        initial = args[end:]
        # A large result is copied out of the body's working memory, which the next pass reuses.
        # Two homes take turns, so that no copy overwrites what another has yet to read.
        large = [i for i, x in enumerate(initial) if x.size > self.small]
        homes = [
            [self.memory(self.fresh(initial[i].shape, initial[i].dtype)) for i in large]
            for _ in "ab"
        ]

        def going(registers: list[str]) -> str:
            carry = self._values(initial, registers)
            return self._test(self.run(params["cond_jaxpr"], [*args[:tests], *carry])[0])

        def body(registers: list[str]) -> list[str]:
            carry = self._values(initial, registers)
            results = self.run(params["body_jaxpr"], [*args[tests:end], *carry])
            turn = registers[len(registers) - 2 * len(large) :]
            for i, home in zip(large, turn, strict=False):
                target = dataclasses.replace(carry[i], pointer=home)
                self.write(target, results[i])
                results[i] = target
            return [*self._registers(results), *turn[len(large) :], *turn[: len(large)]]

        kinds = [*self._kinds(initial), *["ptr"] * (2 * len(large))]
        start = [*self._registers(initial), *homes[0], *homes[1]]
        return self._values(initial, self.builder.repeat(kinds, start, going, body))
