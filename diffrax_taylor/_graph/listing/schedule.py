"""Turns a code list into the tables that the native interpreter runs.

Instructions of one kind go together in *stages*, so that the interpreter chooses its code once for
many of them. Each one's result has the next row of the workspace.
"""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from .codelist import FREEZE, CodeList, Instruction, Ref

_MODERATE = 1e15  # The product of two known weights within this factor of 1 fits even a float32.
# Where only heads are wanted, each of these is its first operand.
_HEAD_FIRST = frozenset(["anchor", "chain", "circle", "exp", "hyperbola", FREEZE])


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    of_series: bool  # Otherwise it finds heads alone, at several points at once.
    loads: dict[int, np.ndarray]  # For each operand, the elements that fill the first rows.
    ops: list[str]
    stages: np.ndarray  # For each, the place of its kind in `ops` and its number of instructions.
    # The operands of each instruction in turn. A sum has its number of terms, the constant that it
    # starts from, and then a weight and a row for each term. A `dot` has its number of pairs first.
    stream: np.ndarray
    rows: int
    known: np.ndarray  # The constants. They come before those that are given at run time.
    outputs: list[np.ndarray]  # The rows of each result.

    def reading_only(self, operand: int, elements: np.ndarray) -> "Schedule":
        """The same for an operand that has only these of its elements, in their order."""
        loads = {
            i: np.searchsorted(elements, x) if i == operand else x for i, x in self.loads.items()
        }
        return dataclasses.replace(self, loads=loads)


def _simplified(code: CodeList, roots: Sequence[Ref], of_series: bool) -> tuple[dict, list[Ref]]:
    """The instructions that the roots need in their order, and the roots, with no mere copies."""

    def source(x: Ref) -> Ref:
        while (op := code.instructions[x].op) == "stop" or (op in _HEAD_FIRST and not of_series):
            x = code.instructions[x].args[0]
        return x

    roots = [source(code.series(x)) for x in roots]
    needed, found = set(roots), {}
    for number in range(max(roots, default=-1), -1, -1):
        if number in needed:
            op, args, weights = code.instructions[number]
            found[number] = Instruction(op, tuple(map(source, args)), weights)
            needed.update(found[number].args)
    return dict(reversed(found.items())), roots


def _merge_sums(code: CodeList, instructions: dict[Ref, Instruction], roots: Sequence[Ref]) -> None:
    """Write sums out inside the sums that use them, where that adds the terms in the same order."""
    uses = collections.Counter([*roots, *(x for i in instructions.values() for x in i.args)])
    signs = code.one, code.minus_one

    def product(a: Ref, b: Ref) -> Ref | None:
        values = code.value(a), code.value(b)
        is_moderate = all(x is not None and 1 / _MODERATE < abs(x) < _MODERATE for x in values)
        return code.mul(a, b) if is_moderate or code.one in (a, b) else None

    def opened(weight: Ref, x: Ref) -> tuple[Ref, list[tuple[Ref, Ref]]] | None:
        """The offset and the terms of a multiple of a sum."""
        op, args, weights = instructions[x]
        is_single = len(args) == 1 and weights[:1] == (code.zero,)
        if op != "sum" or not (is_single or (uses[x] == 1 and weight in signs)):
            return None
        scaled = [w if w == code.zero else product(weight, w) for w in weights]
        if None in scaled:
            return None
        return scaled[0], list(zip(scaled[1:], args, strict=True))  # pyright: ignore[reportReturnType]

    for number, (op, args, weights) in instructions.items():
        if op != "sum":
            continue
        offset, pairs = weights[0], list(zip(weights[1:], args, strict=True))
        if len(pairs) == 2 and len(instructions[args[1]].args) > len(instructions[args[0]].args):
            pairs.reverse()
        terms = []
        for weight, x in pairs:
            start, inner = opened(weight, x) or (code.zero, [(weight, x)])
            is_first = not terms and offset == code.zero
            if is_first or (start == code.zero and len(inner) == 1):
                offset = start if is_first else offset
                terms += inner
            else:
                terms.append((weight, x))
        merged = tuple(x for _, x in terms), (offset, *(weight for weight, _ in terms))
        instructions[number] = Instruction(op, *merged)


def _stages(instructions: dict[Ref, Instruction], roots: Sequence[Ref]) -> list[list[Ref]]:
    """The inputs, and then at each turn all that are ready of the kind that has the most."""
    needed, users, waiting = set(roots), collections.defaultdict(list), {}
    ready: dict[str, list[Ref]] = collections.defaultdict(list)
    for number, (op, args, _) in reversed(instructions.items()):
        if number in needed:
            needed.update(args)
            waiting[number] = len(args)
            for x in args:
                users[x].append(number)
            if not args:
                ready[op].append(number)
    stages, stage = [], ready.pop("input", [])
    while True:
        # Sums of one length go together, so that their loops end predictably.
        stages.append(sorted(stage, key=lambda x: (len(instructions[x].args), x)))
        for user in (user for x in stage for user in users[x]):
            waiting[user] -= 1
            if not waiting[user]:
                ready[instructions[user].op].append(user)
        if not ready:
            return stages
        stage = ready.pop(max(ready, key=lambda op: len(ready[op])))


def scheduled(code: CodeList, outputs: Sequence[Sequence[Ref]], of_series: bool) -> Schedule:
    """For a list of results, each of which is a vector."""
    instructions, roots = _simplified(code, [x for result in outputs for x in result], of_series)
    _merge_sums(code, instructions, roots)
    inputs, *stages = _stages(instructions, roots)
    inputs.sort(key=code.inputs.__getitem__)
    order = [x for stage in stages for x in stage]
    row = {x: i for i, x in enumerate([*inputs, *order])}
    constants = dict.fromkeys(x for number in order for x in instructions[number].weights)
    known = [x for x in constants if code.value(x) is not None]
    place = {x: len(known) + code.pool[~x] for x in constants}
    place |= {x: i for i, x in enumerate(known)}

    stream = []
    for op, args, weights in map(instructions.__getitem__, order):
        if op == "sum":
            stream += len(args), place[weights[0]]
            for weight, x in zip(weights[1:], args, strict=True):
                stream += place[weight], row[x]
        else:
            stream += [len(args) // 2] * (op == "dot") + [row[x] for x in args]
    loads = collections.defaultdict(list)
    for operand, element in map(code.inputs.__getitem__, inputs):
        loads[operand].append(element)
    kinds = [instructions[stage[0]].op for stage in stages]
    ops = sorted(set(kinds))
    counts = [(ops.index(kind), len(stage)) for kind, stage in zip(kinds, stages, strict=True)]
    ends = np.cumsum([len(result) for result in outputs])[:-1]
    return Schedule(
        of_series=of_series,
        loads={operand: np.array(elements) for operand, elements in loads.items()},
        ops=ops,
        stages=np.array(counts, int).reshape(-1, 2),
        stream=np.array(stream, int),
        rows=len(row),
        known=np.array([code.value(x) for x in known], float),
        outputs=np.split(np.array([row[x] for x in roots], int), ends),
    )
