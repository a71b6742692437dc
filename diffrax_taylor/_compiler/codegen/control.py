"""LLVM code for `cond`, `while` and `scan`.

Where a test differs between lanes, every lane goes through the code, and a mask says which lanes
are *active*. The others keep what they had.
"""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from ..._jaxpr.indexing import Params
from ..._jaxpr.interpreter import (
    AnyJaxpr,
    Interpreter,
    callee,
    opened,
    scan_operands,
    while_operands,
)
from ..._jaxpr.primitives import IDENTITIES, operation
from ..llvm.ir import Slot
from .arrays import BOOL, Arrays, Value
from .lookups import UPDATES

_updated: weakref.WeakKeyDictionary[Jaxpr, set[int]] = weakref.WeakKeyDictionary()


def updated_operands(closed: AnyJaxpr) -> set[int]:
    """The places of the operands that a jaxpr writes into a part of."""
    jaxpr = opened(closed)
    if jaxpr in _updated:
        return _updated[jaxpr]
    places, found = {id(var): i for i, var in enumerate(jaxpr.invars)}, set()
    for eqn in jaxpr.eqns:
        own = {i: places[id(atom)] for i, atom in enumerate(eqn.invars) if id(atom) in places}
        if own and operation(eqn) in IDENTITIES:
            places.update({id(eqn.outvars[i]): place for i, place in own.items()})
        elif own:
            found.update(own[i] for i in _written_by(eqn) if i in own)
    return _updated.setdefault(jaxpr, found)


def _written_by(eqn: JaxprEqn) -> set[int]:
    op, params = operation(eqn), eqn.params
    if op == "cond":
        return {i + 1 for branch in params["branches"] for i in updated_operands(branch)}
    if op == "while":
        return {i + params["cond_nconsts"] for i in updated_operands(params["body_jaxpr"])}
    if body := callee(eqn):
        return updated_operands(body)
    return {0} if op in UPDATES else {1} if op == "maybe_set" else set()


class Control(Arrays, Interpreter[Value]):
    active: str | None = None  # The mask of lanes; None for all of them.

    @contextlib.contextmanager
    def _only(self, lanes: str | None) -> Iterator[None]:
        outer, self.active = self.active, lanes or self.active
        yield
        self.active = outer

    def _among_active(self, test: str) -> str:
        return test if self.active is None else self.math(BOOL)("and", test, self.active)

    def in_any_lane(self, test: str) -> str:
        return self.math(BOOL).across("or", self._among_active(test))

    def _is_uniform(self, x: Value) -> bool:
        return self.lanes == 1 or x.uniform

    def _kinds(self, likes: Sequence[Any]) -> list[str]:
        """Across blocks, a small array travels in registers and a large one as a pointer."""

        def kinds(x: Any) -> list[str]:
            if self.packs(x.size):
                return [self.builder.kind(x.dtype, x.size)]
            return (
                [self.builder.kind(x.dtype, self.lanes)] * x.size
                if x.size <= self.small
                else ["ptr"]
            )

        return [kind for x in likes for kind in kinds(x)]

    def _registers(self, values: Sequence[Value]) -> list[str]:
        def registers(x: Value) -> list[str]:
            if self.packs(x.size):
                return [self.vector(x)]
            return self.items(x) if x.size <= self.small else [self.memory(x)]

        return [register for x in values for register in registers(x)]

    def _values(self, likes: Sequence[Any], registers: Sequence[str]) -> list[Value]:
        given = iter(registers)

        def value(x: Any) -> Value:
            if self.packs(x.size):
                return self.packed(x.shape, x.dtype, next(given))
            if x.size <= self.small:
                return Value(x.shape, x.dtype, [next(given) for _ in range(x.size)])
            return Value(x.shape, x.dtype, pointer=next(given))

        return list(map(value, likes))

    def cond(
        self, branches: Sequence[ClosedJaxpr], index: Value, args: Sequence[Value], first: int = 0
    ) -> list[Value]:
        """Take branch `index`, which is known to be `first` or later."""
        if first == len(branches) - 1:
            return self.run(branches[first], args)
        math, avals = self.math(index.dtype), branches[0].out_avals
        later = math("gt", self.item(index, 0), math.number(first))
        if not self._is_uniform(index):
            args = [dataclasses.replace(x, mutable=False) for x in args]
            with self._only(self._among_active(later)):
                others = [self.computed(x) for x in self.cond(branches, index, args, first + 1)]
            with self._only(self._among_active(self.math(BOOL)("not", later))):
                these = self.run(branches[first], args)
            return [self.choose(later, a, b) for a, b in zip(others, these, strict=True)]
        arms: list[list[Value]] = []

        def arm(results: list[Value]) -> list[str]:
            arms.append(results)
            return self._registers(results)

        registers = self.builder.branch(
            self.builder.extract(later, BOOL, self.lanes, 0),
            self._kinds(avals),
            lambda: arm(self.cond(branches, index, args, first + 1)),
            lambda: arm(self.run(branches[first], args)),
        )
        # What only one arm sets stays where that arm put it, so that it can still be redirected.
        return [
            taken
            if other.unset and self.builder.owns(taken.pointer)
            else dataclasses.replace(x, mutable=taken.mutable and other.mutable and not x.items)
            for x, taken, other in zip(self._values(avals, registers), *arms, strict=True)
        ]

    def iterate(
        self,
        initial: Sequence[Value],
        updated: Sequence[bool],
        going: Callable[[str, list[Value]], tuple[str, str | None]],
        body: Callable[[str, list[Value]], list[Value]],
    ) -> list[Value]:
        """A loop. `going(count, carry)` gives the test, and the mask if lanes may stop apart.

        A large array that the body updates in part has one home, and is changed there. Any other
        has two homes that take turns, so that no pass overwrites what it has yet to read.
        """
        homes = {
            i: dataclasses.replace(x if x.mutable else self.copy(x), mutable=True)
            for i, x in enumerate(initial)
            if updated[i] and x.size > self.small
        }
        moving = [x for i, x in enumerate(initial) if i not in homes]
        large = [x for x in moving if x.size > self.small]
        turns = [self.memory(self.fresh(x.shape, x.dtype)) for x in large * 2]
        masks: list[str | None] = []

        def carried(registers: Sequence[str]) -> list[Value]:
            values = iter(self._values(moving, registers))
            return [homes.get(i) or next(values) for i in range(len(initial))]

        def test(registers: list[str]) -> str:
            carry = [dataclasses.replace(x, mutable=False) for x in carried(registers[1:])]
            result, mask = going(registers[0], carry)
            masks.append(mask)
            return result

        def advance(registers: list[str]) -> list[str]:
            count, carry, turn = registers[0], carried(registers[1:]), registers[-len(turns) :]
            slots = iter([self.builder.slot(x) for x in turn[: len(large)]])
            with self._only(masks[0]):
                results = body(count, carry)
            kept, late, leaving = [], [], []
            for i, (new, old) in enumerate(zip(results, carry, strict=True)):
                if i in homes and new.shares_memory(old):
                    continue
                new = self.choose(masks[0], new, old) if masks[0] else new
                if i in homes:
                    late.append((old, self.copy(new)))
                elif new.size > self.small:
                    leaving.append((new, next(slots)))
                    kept.append(Value(new.shape, new.dtype, pointer=leaving[-1][1].pointer))
                else:
                    kept.append(self.in_registers(new))
            self._hand_on(leaving, {x.pointer for x in carry})
            for home, new in late:
                self.write(home, new)
            swapped = [*turn[len(large) :], *turn[: len(large)]] if large else []
            return [str(self.builder.index("add", count, 1)), *self._registers(kept), *swapped]

        kinds = ["i64", *self._kinds(moving), *["ptr"] * len(turns)]
        start = ["0", *self._registers(moving), *turns]
        ended = carried(self.builder.repeat(kinds, start, test, advance)[1:])
        results = (x for i, x in enumerate(ended) if i not in homes and x.size > self.small)
        firsts = (x for kind, x in zip(kinds, start, strict=True) if kind == "ptr")
        for x, *places in zip(results, turns, turns[len(large) :], firsts, strict=False):
            self.builder.chosen(self.memory(x), *places)
        return ended

    def _hand_on(self, arrays: Sequence[tuple[Value, Slot]], carried: set[str | None]) -> None:
        """Put each array in its slot, by having it made there where that can be.

        One that may be any of several arrays is still copied if it turns out to be another. That
        overwrites the one that was made in the slot, so it comes after all else that may read it.
        """
        builder, seen, last = self.builder, set(), []
        for x, slot in arrays:
            target = Value(x.shape, x.dtype, pointer=slot.pointer)
            choices = builder.choices(x.pointer) if x.pointer else []
            whole = all(builder.owns(p) or p in carried for p in choices)
            if whole and any(p not in seen and builder.redirect(p, x.size, slot) for p in choices):
                seen.update(choices)
                last += [(target, x)] * (len(choices) > 1)
            else:
                self.write(target, x, overlap=True)
        for target, x in last:
            elsewhere = builder.emit(f"icmp ne ptr {x.pointer}, {target.pointer}")
            builder.when(elsewhere, functools.partial(self.write, target, x))

    def _read_only(self, values: Sequence[Value]) -> list[Value]:
        return [dataclasses.replace(x, mutable=False) for x in values]

    def while_loop(self, params: Params, args: Sequence[Value]) -> list[Value]:
        tested, consts, initial = while_operands(params, args)
        tested, consts, body = (
            self._read_only(tested),
            self._read_only(consts),
            params["body_jaxpr"],
        )

        def going(count: str, carry: list[Value]) -> tuple[str, str | None]:
            (result,) = self.run(params["cond_jaxpr"], [*tested, *carry])
            test = self.item(result, 0)
            if self._is_uniform(result):
                return self.builder.extract(test, BOOL, self.lanes, 0), None
            return self.in_any_lane(test), self._among_active(test)

        updated = [len(consts) + i in updated_operands(body) for i in range(len(initial))]
        return self.iterate(
            initial, updated, going, lambda _, carry: self.run(body, [*consts, *carry])
        )

    def scan(self, params: Params, args: Sequence[Value]) -> list[Value]:
        consts, initial, xs = scan_operands(params, args)
        body, length, builder = params["jaxpr"], params["length"], self.builder
        consts, xs = self._read_only(consts), [x if x.is_splat else self.stored(x) for x in xs]
        ys = [self.fresh((length, *x.shape), x.dtype) for x in body.out_avals[len(initial) :]]

        def step(count: str, carry: list[Value]) -> list[Value]:
            i = builder.index("sub", length - 1, count) if params["reverse"] else count

            def row(x: Value) -> Value:
                if x.is_splat:
                    return Value(x.shape[1:], x.dtype, x.items, uniform=x.uniform)
                view = self.view(x, i, x.shape[1:], x.size // max(length, 1))
                return dataclasses.replace(view, uniform=x.uniform)

            results = self.run(body, [*consts, *carry, *map(row, xs)])
            for y, result in zip(ys, results[len(carry) :], strict=True):
                self.write(row(y), result)
            return results[: len(carry)]

        def going(count: str, carry: list[Value]) -> tuple[str, None]:
            return builder.emit(f"icmp slt i64 {count}, {length}"), None

        updated = [len(consts) + i in updated_operands(body) for i in range(len(initial))]
        return [*self.iterate(initial, updated, going, step), *ys]
