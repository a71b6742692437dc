"""Turns LLVM IR into machine code for this CPU and registers it with XLA."""

import ctypes
import functools
import hashlib
import sys
import threading
from typing import Any, NamedTuple

import jax

from . import cache, symbols
from .llvm.ir import COLD, NotNativeError

ENTRY = "kernel"

_lock = threading.RLock()  # LLVM's engines and symbol table are not thread-safe.
_registered: set[str] = set()


class Target(NamedTuple):
    """A machine to generate code for."""

    triple: str
    cpu: str
    features: str
    system: str  # As `sys.platform`.

    @property
    def vector_bytes(self) -> int:
        """The width of its SIMD registers."""
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    with _lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def host() -> Target:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features, sys.platform)


@functools.cache
def has_symbol(name: str) -> bool:
    """Whether a kernel can call this function. Asking makes it known to the linker."""
    if address := symbols.address(name):
        with _lock:
            _llvm().add_symbol(name, address)
    return bool(address)


def require(name: str) -> str:
    """`name`, once it is sure to link. LLVM would end the process over a missing symbol."""
    if not has_symbol(name):
        raise NotNativeError(f"the function `{name}` was not found in this system's libraries")
    return name


def vector_function(name: str, count: int, width: int) -> str | None:
    """The C library's version of a function of `count` whole SIMD registers, if it has one."""
    features = host().features.split(",")
    isa = "e" if "+avx512f" in features else "d" if "+avx2" in features else None
    symbol = f"_ZGV{isa}N{width}{'v' * count}_{name}"
    return symbol if isa and has_symbol(symbol) else None


def _new_machine(target: Target, optimises: bool = True) -> Any:
    found = _llvm().Target.from_triple(target.triple)
    return found.create_target_machine(target.cpu, target.features, opt=2 * optimises, jit=True)


@functools.cache
def _machine(target: Target, optimises: bool) -> Any:
    return _new_machine(target, optimises)


@functools.cache
def _engine() -> Any:
    """Holds all machine code for good, since it must outlive every executable that calls it."""
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), _new_machine(host()))


def _cold_functions(source: str) -> list[str]:
    first_line = source.partition("\n")[0]
    return first_line.removeprefix(COLD).replace("@", "").split() if COLD in first_line else []


def _keep_one_part(module: Any, source: str, names: list[str], cold: bool) -> None:
    """Leave the functions of the other part to the linker, under names that no other module has."""
    suffix = hashlib.sha256(source.encode()).hexdigest()[:32]
    for function in [x for x in module.functions if not x.is_declaration]:
        is_own = (function.name in names) == cold
        if function.linkage == _llvm().Linkage.internal:
            function.name = f"{function.name}_{suffix}"
        function.linkage = "external" if is_own else "available_externally"


def object_code(source: str, target: Target, cold: bool = False) -> bytes:
    """Compile `source`, and free all that LLVM made on the way.

    Its `cold` functions make an object of their own. Without optimisation, LLVM takes a seventh of
    the time for them.
    """
    llvm, machine = _llvm(), _machine(target, not cold)
    with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        if names := _cold_functions(source):
            _keep_one_part(module, source, names, cold)
        # The code arrives vectorised and in registers, so a short pipeline is enough.
        # A `PassBuilder` keeps hooks into the run that it served, so each module has its own.
        with (
            llvm.create_pipeline_tuning_options(2) as tuning,
            llvm.create_pass_builder(machine, tuning) as builder,
            llvm.create_new_module_pass_manager() as passes,
        ):
            passes.add_global_dead_code_eliminate_pass()
            passes.add_simplify_cfg_pass()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_aggressive_dce_pass()
            passes.run(module, builder)
        return machine.emit_object(module)


def register(source: str) -> str:
    """Compile `source`, once for each content, and return the name of its FFI target."""
    name = "diffrax_taylor_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    with _lock:
        if name not in _registered:
            own = source.replace(f"@{ENTRY}(", f"@{name}(")
            version = _llvm().llvm_version_info
            engine = _engine()
            for cold in (False, True) if _cold_functions(source) else (False,):
                compiled = functools.partial(object_code, own, host(), cold)
                code = cache.stored((name, host(), version, cold), compiled)
                engine.add_object_file(_llvm().ObjectFileRef.from_data(code))
            engine.finalize_object()
            address = ctypes.c_void_p(engine.get_function_address(name))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(address), platform="cpu")
            _registered.add(name)
    return name
