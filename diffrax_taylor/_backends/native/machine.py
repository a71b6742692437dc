"""Turns LLVM IR into machine code for this CPU and registers it with XLA."""

import ctypes
import ctypes.util
import functools
import hashlib
import threading
from typing import Any

import jax

ENTRY = "kernel"

_lock = threading.RLock()  # LLVM's global context is not thread-safe.
_engines: dict[str, Any] = {}  # Compiled code must outlive every executable that calls it.


@functools.cache
def _host() -> tuple[Any, str, str]:
    import llvmlite.binding as llvm

    with _lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        for name in ("m", "mvec"):  # The second is glibc's, with the same functions on vectors.
            if library := ctypes.util.find_library(name):
                llvm.load_library_permanently(library)
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        return llvm, llvm.get_host_cpu_name(), features


def vector_bytes() -> int:
    """The width of this CPU's SIMD registers."""
    features = _host()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def vector_function(name: str, count: int, width: int) -> str | None:
    """The C library's version of a function of `count` whole SIMD registers, if it has one."""
    features = _host()[2].split(",")
    isa = "e" if "+avx512f" in features else "d" if "+avx2" in features else None
    symbol = f"_ZGV{isa}N{width}{'v' * count}_{name}"
    return symbol if isa and has_symbol(symbol) else None


def has_symbol(name: str) -> bool:
    with _lock:
        return bool(_host()[0].address_of_symbol(name))


def register(source: str) -> str:
    """Compile `source`, once for each content, and return the name of its FFI target."""
    llvm, cpu, features = _host()
    name = "diffrax_taylor_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    with _lock:
        if name not in _engines:
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(cpu, features, opt=2, jit=True)
            module = llvm.parse_assembly(source)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
            # The code arrives vectorised and in registers, so a short pipeline is enough.
            passes = llvm.create_new_module_pass_manager()
            passes.add_simplify_cfg_pass()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_aggressive_dce_pass()
            passes.run(module, builder)
            engine = llvm.create_mcjit_compiler(module, machine)
            engine.finalize_object()
            address = ctypes.c_void_p(engine.get_function_address(ENTRY))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(address), platform="cpu")
            _engines[name] = engine
    return name
