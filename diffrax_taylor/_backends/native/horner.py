"""Horner's rule as LLVM code.

The even and the odd terms are summed apart, in τ², which halves the chain of dependent operations.
For one trajectory, the components of the state share a vector.
"""

from collections.abc import Sequence

import jax.core
from jax.extend.core import JaxprEqn, Primitive

from ..._compiler.codegen.arrays import BOOL, INT64, Value
from ..._compiler.codegen.compiler import EMITTERS, Compiler
from ..._compiler.llvm.ir import Index

horner_p = Primitive("taylor_horner")
horner_p.multiple_results = True
horner_p.def_abstract_eval(
    lambda table, degree, tau: [jax.core.ShapedArray(table.shape[1:], table.dtype)] * 2 + [tau]
)


def _emit(compiler: Compiler, _: JaxprEqn, args: Sequence[Value]) -> list[Value]:
    """Rows 1 to `degree` as an increment and its slope, and τ to that degree."""
    builder, lanes, dtype = compiler.builder, compiler.lanes, args[0].dtype
    table, whole, scalars = (
        compiler.stored(args[0]),
        compiler.math(args[1].dtype),
        compiler.math(dtype),
    )
    degree = whole(
        "clamp", whole.number(1), compiler.item(args[1], 0), whole.number(table.shape[0] - 1)
    )
    top = compiler.math(whole.dtype, 1).cast(whole.across("max", degree), INT64)
    pairs, tau = (
        builder.emit(f"lshr i64 {builder.index('add', top, 1)}, 1"),
        compiler.item(args[2], 0),
    )
    increment, slope = (compiler.fresh(table.shape[1:], dtype) for _ in range(2))

    def reaches(k: Index) -> str:
        row = builder.splat(compiler.math(INT64, 1).cast(str(k), whole.dtype), whole.dtype, lanes)
        return whole("le", row, degree)

    def chunk(offset: Index, width: int) -> None:
        math = compiler.math(dtype, width)
        x = tau if lanes > 1 else builder.splat(tau, dtype, width)
        square, zero = math("mul", x, x), math.number(0)

        def term(k: Index, masked: bool) -> str:
            place = compiler.math(INT64, 1)("min", str(k), top) if masked else k
            value = compiler.read(
                compiler.view(table, place, table.shape[1:], table.shape[1]), offset, width
            )
            if not masked:
                return value
            mask = reaches(k)
            return math.select(mask if lanes > 1 else builder.splat(mask, BOOL, width), value, zero)

        def step(count: str, odd: str, even: str, d_odd: str, d_even: str) -> list[str]:
            k = builder.index("mul", builder.index("sub", pairs, count), 2)
            terms = term(builder.index("sub", k, 1), lanes > 1), term(k, lanes > 1)
            sums = zip((odd, even, d_odd, d_even), (*terms, odd, even), strict=True)
            return [math("fmuladd", total, square, new) for total, new in sums]

        last = builder.index("mul", pairs, 2)
        start = term(builder.index("sub", last, 1), lanes > 1), term(last, True), zero, zero
        odd, even, d_odd, d_even = builder.loop(1, pairs, step, [(math.kind, s) for s in start])
        # The increment is τ·Q(τ), where Q = odd(τ²) + τ·even(τ²).
        quotient = math("fmuladd", even, x, odd)
        d_quotient = math("fmuladd", math("fmuladd", d_even, x, d_odd), math("add", x, x), even)
        values = math("mul", quotient, x), math("fmuladd", d_quotient, x, quotient)
        for target, value in zip((increment, slope), values, strict=True):
            builder.store(
                value, builder.offset(compiler.memory(target), dtype, offset), dtype, width
            )

    builder.chunks(
        table.shape[1], builder.width(dtype) * (1 if lanes > 1 else 2), chunk, overlap=True
    )
    power, base = scalars.number(1), tau
    for bit in range(table.shape[0].bit_length()):
        used = whole("ne", whole("and", degree, whole.number(1 << bit)), whole.number(0))
        power, base = (
            scalars.select(used, scalars("mul", power, base), power),
            scalars("mul", base, base),
        )
    return [increment, slope, Value((), dtype, [power])]


EMITTERS[horner_p] = _emit
