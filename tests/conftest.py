import ctypes
import gc
import os
import platform

import jax
import pytest

from diffrax_taylor._compiler.llvm.ir import Builder

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

# Users may run under either setting, so the package must not lean on implicit promotion.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# The tests spend their time in tracing and compiling. The first setting spares XLA the polishing of
# its machine code, and leaves the native kernels as users get them. XLA's optimisations can change
# results too, so CI runs a sample with `OPTIMISE_XLA=1`.
jax.config.update("jax_disable_most_optimizations", not os.environ.get("OPTIMISE_XLA"))
gc.set_threshold(200_000, 20, 50)


def _fill_fresh_memory_with_nan():
    """Kernels leave memory unset where nothing should read it. This makes a read fail each time."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(-6, 256)  # M_PERTURB: new blocks get the low byte's complement.
    plain = Builder.stack

    def stack(self, size):
        pointer = plain(self, size)
        self.declare("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
        self.do(f"call void @llvm.memset.p0.i64(ptr {pointer}, i8 -1, i64 {size}, i1 0)")
        return pointer

    Builder.stack = stack


_fill_fresh_memory_with_nan()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--device", choices=["cpu", "gpu"], default="cpu", help="where solves run")


def pytest_configure(config):
    if config.getoption("device") == "cpu":
        jax.config.update("jax_platforms", "cpu")
        return
    # The workers share the GPU, so none may reserve its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if jax.default_backend() != "gpu":
        raise pytest.UsageError("JAX finds no GPU. Install it with CUDA, or leave --device out.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """On a GPU, a test is skipped once it asks for something that only the CPU has."""
    try:
        return (yield)
    except NotImplementedError as error:
        if item.config.getoption("device") == "gpu" and "runs on the CPU only" in str(error):
            pytest.skip(str(error))
        raise


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("slow"):
            item.add_marker(pytest.mark.skip(reason="slow: pass --slow to run it"))
        if item.get_closest_marker("cpu_only") and config.getoption("device") == "gpu":
            item.add_marker(pytest.mark.skip(reason="it tests the CPU itself"))


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    yield
    jax.clear_caches()
