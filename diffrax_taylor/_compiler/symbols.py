"""Finds the functions outside a kernel that its code calls."""

import ctypes
import functools
import sys

# What LLVM itself may call in place of an instruction that the CPU lacks, and what a handler calls.
_ROUNDING = "ceil floor fma fmod rint round sqrt trunc".split()
_EVERYWHERE = [*_ROUNDING, *(f"{x}f" for x in _ROUNDING), *"free malloc memcpy memset".split()]
_BY_SYSTEM = {"win32": ["__chkstk"], "darwin": ["bzero"]}

SCIPY_PREFIX, LAPACK_PREFIX, OPENBLAS_PREFIX = "scipy_", "lapack_", "openblas_"


def waiting(system: str) -> tuple[str, str, int]:
    """The functions that yield the CPU and that sleep, and a short nap in the second one's unit."""
    return ("SwitchToThread", "Sleep", 1) if system == "win32" else ("sched_yield", "usleep", 50)


def runtime(system: str) -> list[str]:
    """The symbols that any kernel may need on this `sys.platform`."""
    return [*_EVERYWHERE, *_BY_SYSTEM.get(system, []), *waiting(system)[:2]]


def library_names(system: str) -> list[str | None]:
    """Where to look, in order. None is the process, which holds musl and macOS's libSystem."""
    if system == "win32":
        return ["ucrtbase", "vcruntime140", "ntdll", "kernel32"]
    # libmvec is glibc's, with the same functions on vectors.
    return [None] if system == "darwin" else ["libm.so.6", None, "libmvec.so.1"]


@functools.cache
def _libraries() -> list[ctypes.CDLL]:
    found = []
    for name in library_names(sys.platform):
        try:
            found.append(ctypes.CDLL(name))
        except OSError:
            continue
    return found


def _opened(capsule: object) -> tuple[str, int]:
    """The C signature and the address of a function that Cython exports."""
    api = ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    text = signature(capsule)
    return text.decode(), pointer(("PyCapsule_GetPointer", api))(capsule, text)


def _special(name: str) -> int | None:
    """The double-precision form of a function in SciPy's C interface."""
    from scipy.special import cython_special

    for key, capsule in vars(cython_special)["__pyx_capi__"].items():
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name:
            signature, found = _opened(capsule)
            words = signature.translate(str.maketrans("(),", "   ")).split()
            if set(words) == {"double", "int", "__pyx_skip_dispatch"}:
                return found
    return None


def _lapack(name: str) -> int | None:
    """A routine of SciPy's LAPACK, if that has the usual integers."""
    from scipy.linalg import cython_lapack  # pyright: ignore[reportAttributeAccessIssue]

    signature, found = _opened(vars(cython_lapack)["__pyx_capi__"][name])
    return found if signature.endswith(" int *)") else None


def _openblas(name: str) -> int | None:
    """A function of the OpenBLAS behind SciPy's LAPACK. SciPy's wheels give it a prefix."""
    from scipy.linalg import cython_lapack  # pyright: ignore[reportAttributeAccessIssue]

    libraries = [ctypes.CDLL(cython_lapack.__file__)]
    return _exported(libraries, SCIPY_PREFIX + name) or _exported(libraries, name)


def _exported(libraries: list[ctypes.CDLL], name: str) -> int | None:
    found = (library[name] for library in libraries if hasattr(library, name))
    return next((ctypes.cast(x, ctypes.c_void_p).value for x in found), None)


def address(name: str) -> int | None:
    if name.startswith(SCIPY_PREFIX):
        return _special(name.removeprefix(SCIPY_PREFIX))
    if name.startswith(LAPACK_PREFIX):
        return _lapack(name.removeprefix(LAPACK_PREFIX))
    return _openblas(name) if name.startswith(OPENBLAS_PREFIX) else _exported(_libraries(), name)
