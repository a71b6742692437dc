"""Other jaxlibs, systems and CPUs, and other processes."""

import math
import pickle
import re
import shutil
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
import sympy
from jax.experimental import serialize_executable

import diffrax_taylor as dt
from diffrax_taylor._compiler import abi, machine, symbols
from diffrax_taylor._compiler.llvm import ir

from ..solving import assert_close, final

pytestmark = pytest.mark.cpu_only


def decay(**options):
    return final(lambda t, y, _: -y, 1.0, 1.0, "native", throw=False, **options)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_layouts_match_the_header(tmp_path):
    header = abi.installed()
    checks = [f"XLA_FFI_Extension_Metadata == {header.metadata_extension}"]
    for path in abi._USED:
        struct, members = path.split(".", 1)
        checks.append(f"offsetof(XLA_FFI_{struct}, {members}) == {header.offset(path)}")
        checks.append(f"sizeof(XLA_FFI_{struct}) == {header.size(struct)}")
    lines = [f'#include "{abi.header()}"', *(f'_Static_assert({c}, "{c}");' for c in checks)]
    (tmp_path / "check.c").write_text("\n".join(lines))
    result = subprocess.run(["cc", "-fsyntax-only", tmp_path / "check.c"], capture_output=True)
    assert len(checks) > 30 and result.returncode == 0, result.stderr.decode()


@pytest.mark.slow
@pytest.mark.parametrize(
    "old, new, complaint",
    [
        (r"API_MINOR \d+", "API_MINOR 99", None),
        (r"API_MAJOR \d+", "API_MAJOR 1", "unknown FFI version"),
        (r"int64_t\* dims;", "int64_t* extents;", "has changed `XLA_FFI_Buffer.dims`"),
    ],
)
def test_another_ffi(old, new, complaint, monkeypatch, tmp_path):
    text, count = re.subn(old, new, abi.header().read_text("utf-8"))
    assert count
    (tmp_path / "c_api.h").write_text(text, "utf-8")
    monkeypatch.setattr(abi, "header", lambda: tmp_path / "c_api.h")
    if complaint is None:
        assert abi.installed().version == (0, 99)
        return
    with pytest.raises(NotImplementedError, match=complaint):
        decay(backend="llvm")
    if "version" in complaint:
        with pytest.warns(dt.NotNativeWarning, match=complaint):
            lowered = jax.jit(decay).lower()
        assert "diffrax_taylor_" not in lowered.as_text()
        assert_close(lowered.compile()(), math.exp(-1))


def test_a_missing_function_gives_a_warning(monkeypatch):
    found = machine.has_symbol
    monkeypatch.setattr(machine, "has_symbol", lambda name: name != "asinh" and found(name))
    term = diffrax.ODETerm(lambda t, y, _: jnp.arcsinh(t))
    with pytest.warns(dt.NotNativeWarning, match="`asinh` was not found"):
        assert_close(dt.taylor_coefficients(term, 0.0, 0.0, order=2), [0, 0, 0.5])


def test_a_library_that_will_not_load_is_passed_over(monkeypatch):
    names = ["libabsent.so.1", *symbols.library_names(sys.platform)]
    monkeypatch.setattr(symbols, "library_names", lambda system: names)
    assert any(hasattr(library, "sin") for library in symbols._libraries.__wrapped__())


def ensemble():
    """Threads, lanes, rounding, functions of the C library, and a large stack frame."""

    def field(t, y, _):
        return jnp.cos(t) * y * jnp.exp(jnp.round(t / 9) + jnp.floor(t / 9) + t % 9 - t)

    def end(y0):
        return dt.solve(field, 0.5, 4.0, y0, rtol=1e-12, atol=1e-12, throw=False).ys[0]

    return jax.jit(jax.vmap(end)), jnp.arange(1.0, 6)


@pytest.mark.slow
def test_sse2_alone(monkeypatch):
    if "x86_64" not in machine.host().triple:
        pytest.skip("needs an x86-64 CPU")
    machine._engine()
    plain = machine.host()._replace(cpu="x86-64", features="+sse2")
    monkeypatch.setattr(machine, "host", lambda: plain)
    run, y0s = ensemble()
    assert_close(run(y0s), y0s * math.exp(math.sin(4) - math.sin(0.5)))


# What each system's C runtime is documented to export, of all that a kernel might call.
C99 = "ceil cos exp floor fma fmod log pow rint round sin sqrt trunc".split()
C99 += "free malloc memcpy memset".split()
POSIX = ["sched_yield", "usleep"]
TARGETS = {
    machine.Target("aarch64-unknown-linux-gnu", "generic", "+neon", "linux"): POSIX,
    machine.Target("x86_64-unknown-linux-musl", "x86-64", "+sse2", "linux"): POSIX,
    machine.Target("arm64-apple-darwin", "apple-m1", "+neon", "darwin"): ["bzero", *POSIX],
    machine.Target("x86_64-pc-windows-msvc", "x86-64", "", "win32"): [
        "__chkstk",
        "Sleep",
        "SwitchToThread",
    ],
}


@pytest.mark.slow
def test_other_targets_need_only_symbols_that_are_provided(monkeypatch):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    run, y0s = ensemble()
    for target, extras in TARGETS.items():
        sources, provided = [], set()
        monkeypatch.setattr(machine, "host", lambda target=target: target)
        monkeypatch.setattr(machine, "has_symbol", lambda name, to=provided: not to.add(name))
        monkeypatch.setattr(machine, "register", lambda text, to=sources: to.append(text) or "x")
        run, y0s = ensemble()
        run.lower(y0s)
        needed = set().union(*(undefined_symbols(source, target) for source in sources))
        assert {"malloc", "exp"} <= needed <= provided & {*C99, *extras}, target


def undefined_symbols(source, target):
    """The functions that the generated assembly calls and does not define."""
    text = machine._new_machine(target).emit_assembly(llvm.parse_assembly(source))
    names = set(
        re.findall(r"(?:\$|:abs_g0_nc:|adrp\s+\w+, |\s(?:bl|callq?)\s+)([A-Za-z_]\w*)", text)
    )
    names -= set(re.findall(r"^(\w+)(?:@\w+)?:", text, re.MULTILINE))
    return {name.removeprefix("_") if target.system == "darwin" else name for name in names}


@pytest.mark.slow
def test_exporting_names_the_way_out():
    with pytest.raises(NotImplementedError, match='backend="xla"'):
        jax.export.export(jax.jit(lambda: decay()))()
    starts = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), float)
    with pytest.raises(NotImplementedError, match='backend="xla"'):
        jax.export.export(ensemble()[0])(starts)
    for backend in ("auto", "xla"):
        compiled = jax.jit(lambda b=backend: decay(backend=b)).lower().compile()
        with pytest.raises(NotImplementedError, match="jax.export"):
            serialize_executable.serialize(compiled)


ELSEWHERE = """
import pickle, sys, jax
jax.config.update("jax_enable_x64", True)
exported, term, solver, controller, flow, dense = pickle.load(sys.stdin.buffer)
print(*jax.export.deserialize(exported).call(jax.numpy.array([1.0, 3.0])))
print(*term.vf(0.0, jax.numpy.array([3.0]), None), solver.controller.rtol, controller.max_order)
print(*flow(jax.numpy.array([0.1])), *dense.evaluate(0.25), *dense.derivative(0.25))
"""


@pytest.mark.slow
def test_an_exported_solve_and_pickles_work_in_a_fresh_process():
    y = sympy.Symbol("y")
    term, tolerances = dt.from_sympy([-(y**2)], [y]), {"rtol": 1e-12, "atol": 1e-12}

    def end(y0):
        return dt.solve(term, 0.0, 1.0, y0[None], backend="xla", throw=False, **tolerances).ys[0, 0]

    starts = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), float)
    exported = jax.export.export(jax.jit(jax.vmap(end)))(starts).serialize()
    controller = dt.AdaptiveDegreeController(1e-3, 1e-3, max_order=9)
    flow = dt.taylor_map(term, 0.0, 1.0, jnp.ones(1), order=1, **tolerances)
    saveat = diffrax.SaveAt(dense=True)
    dense = dt.solve(lambda t, y, _: -(y**2), 0.0, 1.0, jnp.ones(1), saveat=saveat, **tolerances)
    data = pickle.dumps((exported, term, dt.AdaptiveTaylor(controller), controller, flow, dense))
    printed = subprocess.check_output([sys.executable, "-c", ELSEWHERE], input=data).split()
    assert_close(np.array(printed, float), [0.5, 0.75, -9, 1e-3, 9, 0.525, 0.8, -0.64])
    assert pickle.loads(pickle.dumps(dt.Taylor(5))).degree == 5


@pytest.mark.slow
def test_code_that_is_left_unoptimised_links_with_the_rest(monkeypatch):
    """A block sticks from t = 1/push on, beside a fast lag. Sliding is among the rare paths."""
    monkeypatch.setattr(ir, "_MIN_COLD", 0)
    parts, compiled = [], machine.object_code
    monkeypatch.setattr(machine.cache, "stored", lambda _, make: make())
    monkeypatch.setattr(machine, "object_code", lambda *x: parts.append(x[2]) or compiled(*x))

    def distance(push):
        def field(t, y, _):
            return jnp.stack([y[1], -push * jnp.sign(y[1]), 1e6 * (y[0] - y[2])])

        y0 = jnp.array([0.0, 1, 0])
        return dt.solve(field, 0, 2.0, y0, rtol=1e-9, atol=1e-9, stiff=True, max_steps=500).ys[0, 2]

    pushes = jnp.array([1.0, 2, 4])
    assert_close(jax.jit(jax.vmap(distance))(pushes), 0.5 / pushes, 1e-8)
    assert True in parts
