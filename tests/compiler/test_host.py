"""What a solve does to the process around it: memory, callbacks, signals, files and threads."""

import ctypes
import math
import os
import pickle
import signal
import stat
import subprocess
import sys
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import diffrax_taylor as dt
from diffrax_taylor._compiler import cache, machine, symbols

from ..solving import assert_close

pytestmark = pytest.mark.cpu_only

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
X64 = os.environ | {"JAX_ENABLE_X64": "1"}


def dense(k, **options):
    def field(t, y, k):
        return jnp.where(t < 0.5, k, 2 * k) * y

    saveat = diffrax.SaveAt(dense=True)
    return dt.solve(field, 0.0, 1.0, jnp.ones(2), k, saveat=saveat, **TIGHT | options)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("options", [{}, {"stiff": True}, {"precision": "double-double"}], ids=str)
def test_no_unwritten_memory_leaves_a_solve(options):
    """Fresh memory is full of NaN in these tests."""
    solutions = jax.vmap(lambda k: dense(k, **options))(jnp.array([1.0, 9, 30]))
    value, back = jax.vjp(lambda k: dense(k, **options).evaluate(0.75)[0], 1.0)
    for x in jax.tree.leaves((solutions, back)):
        assert not np.isnan(x).any()
    assert_close([value, *back(1.0)], [math.e, math.e])


@pytest.mark.slow
def test_debug_nans_passes_a_healthy_solve_and_its_gradient():
    def end(k):
        return dt.solve(lambda t, y, k: k * y, 0.0, 1.0, 1.0, k, **TIGHT).ys[0]

    with jax.debug_nans(True):
        assert_close([dense(jnp.array(1.0)).evaluate(1.0)[0], jax.grad(end)(1.0)], np.exp([1.5, 1]))


@pytest.mark.slow
def test_a_double_double_pickle_needs_float64():
    program = "import pickle, sys; pickle.load(sys.stdin.buffer).evaluate(0.5)"
    data = pickle.dumps(dense(1.0, precision="double-double", max_steps=16))
    done = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True)
    assert done.returncode and b"jax_enable_x64" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_under_a_mesh_with_explicit_axes(backend):
    def field(t, y, k):
        return -k * lax.dynamic_update_slice(jnp.zeros(2), y * y, (1,))[1:]

    def end(k):
        return dt.solve(field, 0.0, 1.0, jnp.ones(1), k, backend=backend, **TIGHT).ys[0, 0]

    with jax.set_mesh(jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Explicit,))):
        got = jax.value_and_grad(end)(1.0)
    assert_close(np.array(got), [0.5, -0.25])


UNBLOCKED = """
import jax, jax.numpy as jnp, diffrax_taylor
from diffrax_taylor._driver import resumable
resumable._SECONDS_PER_CALL = 1e-4
def swing(t, y, k):
    return jnp.stack([k * y[1], -k * y[0]])
@jax.jit
def step(k):
    ys = diffrax_taylor.solve(swing, 0.0, 1e4, jnp.array([1.0, 0]), k, rtol=1e-12, atol=1e-12).ys
    return k * jnp.sum(ys**2)
start, large = jax.jit(lambda a: 1 + 0 * jnp.sum(a @ a)), jnp.ones((600, 600))
step(start(large)).block_until_ready()
k = start(large)
for _ in range(50):
    k = step(k)
print(k)
"""


@pytest.mark.slow
def test_a_loop_of_solves_that_never_blocks():
    printed = subprocess.check_output([sys.executable, "-c", UNBLOCKED], env=X64, timeout=240)
    assert_close(float(printed), 1.0, 1e-6)


ENDLESS = """
import signal, sys, time, jax, jax.numpy as jnp, diffrax_taylor
jax.config.update("jax_num_cpu_devices", 2)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
def end(start, t1, dtmax):
    return diffrax_taylor.solve(
        lambda t, y, _: (y[1], -y[0]), 0.0, t1, (start, 0.0),
        rtol=1e-5, atol=1e-5, max_steps=None, dtmax=dtmax,
    ).ys[0][0]
run = jax.vmap(lambda t1: end(1.0, t1, 1e-2))
if sys.argv[1] == "sweep":  # The solution rests, and only its derivative has far to go.
    run = jax.vmap(lambda t1: jax.grad(end)(0.0, t1, None))
if sys.argv[1] == "shards":
    mesh = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    run = jax.shard_map(run, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"), check_vma=False)
run = jax.jit(run)
jax.block_until_ready(run(jnp.ones(2)))
print(flush=True)
try:
    try:
        jax.block_until_ready(run(1e11 * jnp.ones(2)))
    except (RuntimeError, ValueError) as error:  # JAX may wrap what a callback has raised.
        print(error)
        time.sleep(0.1)
except KeyboardInterrupt:
    print("KeyboardInterrupt")
if sys.argv[2] == "stays":
    time.sleep(2)
    before = time.process_time()
    time.sleep(1)
    print("idle" if time.process_time() - before < 0.1 else "busy")
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "work, then", [("solve", "exits"), ("sweep", "exits"), ("shards", "exits"), ("shards", "stays")]
)
def test_one_ctrl_c_stops_all_the_work(work, then):
    command, pipes = (
        [sys.executable, "-c", ENDLESS, work, then],
        (subprocess.PIPE, subprocess.STDOUT),
    )
    with subprocess.Popen(command, stdout=pipes[0], stderr=pipes[1], env=X64) as child:
        try:
            child.stdout.readline()
            time.sleep(2)
            child.send_signal(signal.SIGINT)
            printed = child.communicate(timeout=60)[0]
        finally:
            child.kill()
    assert b"KeyboardInterrupt" in printed and child.returncode == 0
    assert then == "exits" or b"idle" in printed


@pytest.fixture
def cache_of_size(tmp_path):
    names = "jax_compilation_cache_dir", "jax_compilation_cache_max_size"
    before = [jax.config.values[name] for name in names]
    jax.config.update(names[0], str(tmp_path))
    yield lambda size: jax.config.update(names[1], size)
    for name, value in zip(names, before, strict=True):
        jax.config.update(name, value)


def test_the_kernel_cache_keeps_to_its_size(cache_of_size, tmp_path):
    cache_of_size(0)
    assert cache.stored("a", lambda: b"a") == b"a" and not any(tmp_path.iterdir())
    cache_of_size(3500)
    (tmp_path / "of_jax-cache").write_bytes(bytes(1000))
    for key in "abac":
        cache.stored(key, lambda key=key: key.encode() * 1000)
        time.sleep(0.02)  # File times are coarse.
    cache.stored("too large", lambda: bytes(2600))
    assert sum(x.stat().st_size for x in tmp_path.glob("*-cache")) == 1000 + 2 * 1032
    assert [cache.stored(key, lambda: b"?")[:1] for key in "acb"] == [b"a", b"c", b"?"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_the_kernel_cache_obeys_the_umask_and_leaves_no_draft(cache_of_size, tmp_path, monkeypatch):
    before = os.umask(0o007)
    try:
        cache.stored("a", lambda: b"a")
    finally:
        os.umask(before)
    files = set(tmp_path.iterdir())
    assert {stat.S_IMODE(x.stat().st_mode) for x in files} == {0o660}

    def full_disk(*_):
        raise OSError

    monkeypatch.setattr(os, "replace", full_disk)
    assert cache.stored("b", lambda: b"b") == b"b" and set(tmp_path.iterdir()) == files


@pytest.mark.slow
def test_an_ensemble_gives_openblas_one_thread_while_it_runs(monkeypatch):
    read, write = (symbols.address(f"openblas_{x}_num_threads") for x in ("get", "set"))
    if not read:
        pytest.skip("needs SciPy with OpenBLAS")
    read, write = ctypes.CFUNCTYPE(ctypes.c_int)(read), ctypes.CFUNCTYPE(None, ctypes.c_int)(write)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)
    factor, seen, before = routine(symbols.address("lapack_zgetrf")), set(), read()
    spy = routine(lambda *args: (seen.add(read()), factor(*args))[1])
    _KEPT.append(spy)
    machine.require("lapack_zgetrf")
    machine._llvm().add_symbol("lapack_spy", ctypes.cast(spy, ctypes.c_void_p).value)
    register = machine.register
    monkeypatch.setattr(machine, "register", lambda x: register(x.replace("_zgetrf", "_spy")))
    monkeypatch.setattr("diffrax_taylor._backends.linear.shifted._LAPACK_FROM", 0)
    monkeypatch.setattr("diffrax_taylor._compiler.threads.available", lambda: 2)
    vectors = np.eye(5) + 0.3 * np.random.default_rng(0).normal(size=(5, 5))
    rates, y0, ks = np.geomspace(1, 1e6, 5), np.ones(5), np.linspace(0.5, 3, 19)
    matrix = -vectors @ np.diag(rates) @ np.linalg.inv(vectors)

    def end(k):
        options = {"rtol": 1e-8, "atol": 1e-8, "stiff": True, "max_steps": 200}
        return dt.solve(lambda t, y, k: k * (matrix @ y), 0.0, 1.0, y0, k, **options).ys[0]

    write(2)
    try:
        got = np.asarray(jax.vmap(end)(ks))
        assert seen == {1} and read() == 2
    finally:
        write(before)
    assert_close(
        got, [vectors @ (np.exp(-k * rates) * np.linalg.solve(vectors, y0)) for k in ks], 1e-7
    )


_KEPT = []  # Machine code keeps the address of a spy for good.
