"""Writes LLVM IR as text: types, memory and loops.

A kernel may run several trajectories at once, one to a SIMD *lane*. Every scalar is then a
vector of lanes, and element e of an array in memory starts at offset e·lanes.
"""

import contextlib
import itertools
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .scratch import AFTER_LOOP, ANNOUNCE, LOOP_HEAD, laid_out

Index = int | str  # A number, or the name of an i64.

_CALLED = re.compile(r"call void (@\w+)\(ptr %scratch")
COLD = "; Not to be optimised: "  # A module's first line is this, with the names of functions.
_MIN_COLD = 12_000  # Lines. LLVM optimises fewer within a second.
_IN_SCRATCH = "getelementptr inbounds i8, ptr %scratch, i64"


class Slot(NamedTuple):
    pointer: str
    line: int
    earlier: set[str | None]


class NotNativeError(Exception):
    """The compiler has no code for something. The message says what."""

    def __init__(
        self, reason: str, primitive: str | None = None, dtype: np.dtype | None = None
    ) -> None:
        super().__init__(reason)
        self.primitive, self.dtype = primitive, dtype  # What is at fault, if it is one of these.
        self.tracebacks: list[Any] = []  # Of the equation at fault, then of those around it.


def vector(scalar: str, width: int) -> str:
    return scalar if width == 1 else f"<{width} x {scalar}>"


def type_of(dtype: Any, width: int = 1) -> str:
    if dtype in (np.float32, np.float64):
        return vector("float" if dtype == np.float32 else "double", width)
    if isinstance(dtype, np.dtype) and dtype.kind in "biu":
        return vector("i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}", width)
    raise NotNativeError(f"it has values of dtype {dtype}", dtype=dtype)


def _constant(value: Any, dtype: np.dtype, width: int = 1) -> str:
    scalar = type_of(dtype)
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", float(dtype.type(value))).hex().upper()
    else:
        text = str(bool(value)).lower() if dtype.kind == "b" else str(int(value))
    return text if width == 1 else f"splat ({scalar} {text})"


class Builder:
    """One LLVM module. Every function takes a pointer `%scratch` to shared working memory."""

    def __init__(self, lanes: int, vector_bytes: int, double_double: bool = False) -> None:
        self.lanes, self.vector_bytes = lanes, vector_bytes
        # Each float64 is a double-double: its high part, then its low part.
        self.double_double = double_double
        self._scratch: dict[str, int] = {}  # The bytes that each function needs, with its callees.
        self.functions: dict[Any, str] = {}
        self.rare: set[str] = set()  # The functions that few runs spend time in.
        self._callees: dict[str, list[str]] = {}
        self._lengths: dict[str, int] = {}
        self._globals: dict[str, None] = {}
        self._tables: dict[Any, str] = {}
        self._lines: list[str] = []
        # The function's pieces of working memory by their bytes, and of stack by their code.
        self._entry: dict[str, int | str] = {}
        self._sizes: dict[str | None, int] = {}
        self._choices: dict[str, list[str]] = {}
        self._block = ""
        self._counter = itertools.count()

    @contextlib.contextmanager
    def having(self, **flags: int) -> Iterator[None]:
        before = {name: getattr(self, name) for name in flags}
        vars(self).update(flags)
        yield
        vars(self).update(before)

    def is_double_double(self, dtype: np.dtype) -> bool:
        return self.double_double and dtype == np.float64

    def kind(self, dtype: np.dtype, width: int = 1) -> str:
        return type_of(dtype, width * (1 + self.is_double_double(dtype)))

    def _stored(self, dtype: np.dtype, width: int = 1) -> str:
        return vector("i8", width) if dtype == np.bool_ else self.kind(dtype, width)

    def size_of(self, dtype: np.dtype) -> int:
        """Of one element, in all its lanes."""
        return self.lanes * dtype.itemsize * (1 + self.is_double_double(dtype))

    def constant(self, value: Any, dtype: np.dtype, width: int = 1, low: float = 0) -> str:
        if not self.is_double_double(dtype):
            return _constant(value, dtype, width)
        pair = ", ".join(f"double {_constant(x, dtype)}" for x in (value, low))
        return f"<{', '.join([pair] * width)}>"

    def _cold_functions(self) -> list[str]:
        """The rare functions and what they alone call, if that is enough code to matter."""
        called = {x for callees in self._callees.values() for x in callees}
        hot = [name for name in self._callees if name not in called]
        for name in hot:
            hot += [x for x in dict.fromkeys(self._callees[name]) if x not in (*self.rare, *hot)]
        cold = [name for name in self._callees if name not in hot]
        return cold if sum(map(self._lengths.__getitem__, cold)) >= _MIN_COLD else []

    def source(self) -> str:
        bits = 8 * self.vector_bytes
        attributes = f'nounwind "prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'
        # Scheduling for one core's pipelines only takes time.
        attributes += ' "tune-cpu"="generic"'
        cold = f"{COLD}{' '.join(self._cold_functions())}"
        return "\n".join([cold, *self._globals, f"attributes #0 = {{ {attributes} }}"])

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._counter)}"

    def declare(self, text: str) -> None:
        self._globals[text] = None

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def emit(self, instruction: str) -> str:
        name = self.name()
        self._lines.append(f"{name} = {instruction}")
        return name

    def label(self, name: str) -> None:
        self._lines.append(f"{name}:")
        self._block = name

    @contextlib.contextmanager
    def function(self, signature: str) -> Iterator[None]:
        outer = self._lines, self._entry, self._block
        self._lines, self._entry, self._block = [], {}, "entry"
        yield
        body = "\n".join(self._lines)
        name = signature[signature.index("@") : signature.index("(")]
        self._callees[name], self._lengths[name] = _CALLED.findall(body), len(self._lines)
        start = max((self._scratch[x] for x in self._callees[name]), default=0)
        sizes = {name: x for name, x in self._entry.items() if isinstance(x, int)}
        offsets = laid_out(self._lines, sizes, start)
        ends = (offsets[name] + size for name, size in sizes.items())
        self._scratch[name] = max([start, *ends])
        code = self._entry | {name: f"{_IN_SCRATCH} {x}" for name, x in offsets.items()}
        places = "".join(f"{name} = {x}\n" for name, x in code.items())
        self.declare(f"define {signature} #0 {{\nentry:\n{places}{body}\n}}")
        self._lines, self._entry, self._block = outer

    @property
    def scratch(self) -> int:
        """Bytes of working memory."""
        return max(self._scratch.values(), default=0)

    def call(self, name: str, result: str, *args: tuple[str, str]) -> str:
        # `nobuiltin` keeps LLVM from trading a call for one to a function that may be missing.
        kinds, plain = ", ".join(kind for kind, _ in args), name.startswith("llvm.")
        self.declare(f"declare {result} @{name}({kinds}){'' if plain else ' nobuiltin nounwind'}")
        return self.emit(f"call {result} @{name}({', '.join(map(' '.join, args))})")

    def procedure(self, name: str, *pointers: str) -> None:
        """Call a function outside the module that takes pointers and gives nothing."""
        self.declare(f"declare void @{name}({', '.join(['ptr'] * len(pointers))})")
        self.do(f"call void @{name}({', '.join(f'ptr {p}' for p in pointers)})")

    def calls(self, prefix: str) -> bool:
        """Whether the module calls a `procedure` whose name starts so."""
        return any(text.startswith(f"declare void @{prefix}") for text in self._globals)

    def table(self, values: np.ndarray) -> str:
        """A pointer to constant data."""
        if self.is_double_double(values.dtype):
            values = np.stack([values, np.zeros_like(values)], -1)
        data = np.ascontiguousarray(values).tobytes()
        if data not in self._tables:
            name = self._tables[data] = self.name("@table")
            text = "\\" + data.hex("\\") if data else ""
            self.declare(f'{name} = private constant [{len(data)} x i8] c"{text}", align 64')
        return self._tables[data]

    def allocate(self, size: int, dtype: np.dtype) -> str:
        """Working memory for `size` elements."""
        name = self.name()
        self._entry[name], self._sizes[name] = -(-size * self.size_of(dtype) // 64) * 64, size
        self.do(ANNOUNCE + name)
        return name

    def stack(self, size: int) -> str:
        """This many bytes of the current function's stack."""
        name = self.name()
        self._entry[name] = f"alloca [{size} x i8], align 64"
        return name

    def owns(self, pointer: str | None) -> bool:
        return pointer in self._sizes

    def choices(self, pointer: str) -> list[str]:
        """The addresses that a pointer may hold at run time, the likeliest first."""
        return self._choices.get(pointer, [pointer])

    def chosen(self, pointer: str, *among: str) -> str:
        """`pointer`, now known to be one of these."""
        self._choices[pointer] = [*dict.fromkeys(x for p in among for x in self.choices(p))]
        return pointer

    def slot(self, pointer: str) -> Slot:
        """Offer the memory at `pointer` to one array that is allocated from here on."""
        self.do("")
        return Slot(pointer, len(self._lines) - 1, set(self._sizes))

    def redirect(self, pointer: str | None, size: int, slot: Slot) -> bool:
        """Move working memory of this size into the slot, if it can be, to save a copy."""
        if pointer is None or pointer in slot.earlier or self._sizes.get(pointer) != size:
            return False
        del self._sizes[pointer], self._entry[pointer]
        self._lines[slot.line] = f"{pointer} = getelementptr inbounds i8, ptr {slot.pointer}, i64 0"
        return True

    def index(self, op: str, a: Index, b: Index) -> Index:
        if isinstance(a, int) and isinstance(b, int):
            return {"add": a + b, "sub": a - b, "mul": a * b}[op]
        return self.emit(f"{op} i64 {a}, {b}")

    def offset(self, pointer: str, dtype: np.dtype, count: Index) -> str:
        if count == 0:
            return pointer
        return self.emit(
            f"getelementptr inbounds {self._stored(dtype)}, ptr {pointer}, i64 {count}"
        )

    def element(self, pointer: str, dtype: np.dtype, index: Index, stride: int = 1) -> str:
        """The address of element `index`·`stride` of an array with lanes."""
        return self.offset(pointer, dtype, self.index("mul", index, stride * self.lanes))

    def load(self, pointer: str, dtype: np.dtype, width: int) -> str:
        stored = self._stored(dtype, width)
        value = self.emit(f"load {stored}, ptr {pointer}, align {dtype.itemsize}")
        return (
            self.emit(f"icmp ne {stored} {value}, zeroinitializer") if dtype.kind == "b" else value
        )

    def store(self, value: str, pointer: str, dtype: np.dtype, width: int) -> None:
        stored = self._stored(dtype, width)
        if dtype.kind == "b":
            value = self.emit(f"zext {type_of(dtype, width)} {value} to {stored}")
        self.do(f"store {stored} {value}, ptr {pointer}, align {dtype.itemsize}")

    def copy(self, target: str, source: str, size: int) -> None:
        """Copy `size` bytes."""
        if size and target != source:
            self.declare("declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)")
            self.do(
                f"call void @llvm.memcpy.p0.p0.i64(ptr {target}, ptr {source}, i64 {size}, i1 0)"
            )

    def clear(self, target: str, size: Index) -> None:
        self.declare("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
        self.do(f"call void @llvm.memset.p0.i64(ptr {target}, i8 0, i64 {size}, i1 0)")

    def extract(self, value: str, dtype: np.dtype, width: int, lane: int) -> str:
        if width == 1:
            return value
        if self.is_double_double(dtype):
            return self.shuffle(value, "poison", dtype, width, [lane])
        return self.emit(f"extractelement {type_of(dtype, width)} {value}, i32 {lane}")

    def pack(self, values: Sequence[str], dtype: np.dtype, width: int) -> str:
        """A vector of these scalars, padded with zeros."""
        if width == 1:
            return values[0]
        if self.is_double_double(dtype):
            with self.having(double_double=False):
                parts = [self.extract(x, dtype, 2, part) for x in values for part in (0, 1)]
                return self.pack(parts, dtype, 2 * width)
        packed, kind = "zeroinitializer", type_of(dtype, width)
        for lane, value in enumerate(values):
            packed = self.emit(
                f"insertelement {kind} {packed}, {type_of(dtype)} {value}, i32 {lane}"
            )
        return packed

    def shuffle(self, a: str, b: str, dtype: np.dtype, width: int, picks: Sequence[int]) -> str:
        if self.is_double_double(dtype):
            picks = [2 * pick + part for pick in picks for part in (0, 1)]
        kind, mask = self.kind(dtype, width), ", ".join(f"i32 {pick}" for pick in picks)
        return self.emit(f"shufflevector {kind} {a}, {kind} {b}, <{len(picks)} x i32> <{mask}>")

    def splat(self, value: str, dtype: np.dtype, width: int) -> str:
        if width == 1:
            return value
        return self.shuffle(self.pack([value], dtype, width), "poison", dtype, width, [0] * width)

    def repeat(
        self,
        kinds: Sequence[str],
        initial: Sequence[str],
        going: Callable[[list[str]], str],
        body: Callable[[list[str]], Sequence[str]],
    ) -> list[str]:
        """A while loop over values of these types."""
        head, inside, after = (self.name(part) for part in (LOOP_HEAD, "body", AFTER_LOOP))
        before, carried = self._block, [self.name() for _ in kinds]
        self.do(f"br label %{head}")
        self.label(head)
        place = len(self._lines)
        self.do(f"br i1 {going(carried)}, label %{inside}, label %{after}")
        self.label(inside)
        results = body(carried)
        self._lines[place:place] = [
            f"{name} = phi {kind} [{first}, %{before}], [{later}, %{self._block}]"
            for name, kind, first, later in zip(carried, kinds, initial, results, strict=True)
        ]
        self.do(f"br label %{head}")
        self.label(after)
        return carried

    def loop(
        self,
        start: Index,
        stop: Index,
        body: Callable[..., Sequence[str] | None],
        carry: Sequence[tuple[str, str]] = (),
        step: int = 1,
    ) -> list[str]:
        """Run `body(i, *carry)` for i in a range. `carry` holds (type, initial value) pairs."""

        def advance(values: list[str]) -> list[str]:
            results = body(*values) or ()
            return [self.emit(f"add nsw i64 {values[0]}, {step}"), *results]

        return self.repeat(
            ["i64", *(kind for kind, _ in carry)],
            [str(start), *(value for _, value in carry)],
            lambda values: self.emit(f"icmp slt i64 {values[0]}, {stop}"),
            advance,
        )[1:]

    def branch(
        self,
        test: str,
        kinds: Sequence[str],
        then: Callable[[], Sequence[str]],
        otherwise: Callable[[], Sequence[str]],
    ) -> list[str]:
        labels, join = (self.name("then"), self.name("else")), self.name("join")
        self.do(f"br i1 {test}, label %{labels[0]}, label %{labels[1]}")
        incoming = []
        for label, arm in zip(labels, (then, otherwise), strict=True):
            self.label(label)
            incoming.append([(value, self._block) for value in arm()])
            self.do(f"br label %{join}")
        self.label(join)

        def joined(kind: str, a: tuple[str, str], b: tuple[str, str]) -> str:
            if a[0] == b[0]:
                return a[0]
            phi = self.emit(f"phi {kind} [{a[0]}, %{a[1]}], [{b[0]}, %{b[1]}]")
            return self.chosen(phi, b[0], a[0]) if kind == "ptr" else phi

        return [joined(*x) for x in zip(kinds, *incoming, strict=True)]

    def when(self, test: str, action: Callable[[], object]) -> None:
        def then() -> list[str]:
            action()
            return []

        self.branch(test, [], then, list)

    def width(self, dtype: np.dtype) -> int:
        """How many numbers one vector instruction takes."""
        return self.lanes if self.lanes > 1 else self.vector_bytes // max(dtype.itemsize, 4)

    def chunks(
        self, size: int, width: int, body: Callable[[Index, int], None], overlap: bool = False
    ) -> None:
        """Call `body(offset, width)` to cover an array of `size` elements with vectors.

        LLVM does badly by a width that is no power of two. With `overlap`, which is for a body
        that may be run twice on an element, what is left over takes one vector and not several.
        """
        total = size * self.lanes
        done = total - total % width
        if done > width:
            self.loop(0, done, lambda offset: body(offset, width), step=width)
        elif done:
            body(0, width)
        while done < total:
            above = 1 << (total - done - 1).bit_length()
            width = above if above <= (total if overlap else total - done) else above // 2
            body(min(done, total - width), width)
            done += width
