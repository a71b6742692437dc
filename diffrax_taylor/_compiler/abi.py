"""Where things lie in XLA's foreign function interface, read from the installed header.

XLA raises the major version when it changes what a field means, and the minor one when it adds or
renames a field. So any minor version will do whose header still has the fields in `_USED`.
"""

import ctypes
import functools
import pathlib
import re
from typing import Any

import jax

from .llvm.ir import NotNativeError

_MAJOR_VERSION = 0

_SCALARS = {
    "bool": ctypes.c_bool,
    "int": ctypes.c_int,
    "int32_t": ctypes.c_int32,
    "int64_t": ctypes.c_int64,
    "size_t": ctypes.c_size_t,
    "uint32_t": ctypes.c_uint32,
    "uint64_t": ctypes.c_uint64,
}

# Each field that a kernel reads or writes, with its size in bytes.
_USED = {
    "Api.XLA_FFI_Error_Destroy": 8,
    "Api.XLA_FFI_ThreadPool_NumThreads": 8,
    "Api.XLA_FFI_ThreadPool_Schedule": 8,
    "Buffer.data": 8,
    "Buffer.dims": 8,
    "CallFrame.api": 8,
    "CallFrame.args.args": 8,
    "CallFrame.ctx": 8,
    "CallFrame.extension_start": 8,
    "CallFrame.rets.rets": 8,
    "Error_Destroy_Args.error": 8,
    "Metadata.api_version.major_version": 4,
    "Metadata.api_version.minor_version": 4,
    "Metadata.state_type_id": 8,
    "Metadata.traits": 4,
    "Metadata_Extension.extension_base.type": 4,
    "Metadata_Extension.metadata": 8,
    "ThreadPool_NumThreads_Args.ctx": 8,
    "ThreadPool_NumThreads_Args.num_threads": 8,
    "ThreadPool_Schedule_Args.ctx": 8,
    "ThreadPool_Schedule_Args.data": 8,
    "ThreadPool_Schedule_Args.task": 8,
}


def header() -> pathlib.Path:
    return pathlib.Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")


class Header:
    """The structures of one `c_api.h`."""

    def __init__(self, text: str) -> None:
        self._text = re.sub(r"//[^\n]*|/\*.*?\*/", "", text, flags=re.DOTALL)
        self._types: dict[str, Any] = dict(_SCALARS)
        self.version = tuple(map(int, re.findall(r"#define XLA_FFI_API_M\w+OR (\d+)", self._text)))

    def _find(self, pattern: str) -> str:
        if match := re.search(pattern, self._text):
            return match[1]
        raise KeyError(pattern)

    def _member(self, declaration: str) -> tuple[str, Any]:
        if function := re.fullmatch(r"_XLA_FFI_API_STRUCT_FIELD\((\w+)\)", declaration):
            return function[1], ctypes.c_void_p
        if not re.fullmatch(r"[\w\s*]+", declaration):
            raise KeyError(declaration)
        *_, kind, name = declaration.replace("*", " * ").split()
        return name, ctypes.c_void_p if kind == "*" else self._type(kind)

    def _type(self, name: str) -> Any:
        if name not in self._types:
            if body := re.search(rf"struct {name} \{{([^}}]*)\}}", self._text):
                members = [self._member(x.strip()) for x in body[1].split(";")[:-1]]
                self._types[name] = type(name, (ctypes.Structure,), {"_fields_": members})
            elif re.search(rf"typedef enum \{{[^}}]*\}} {name};", self._text):
                self._types[name] = ctypes.c_int
            else:
                self._types[name] = self._type(self._find(rf"typedef (\w+) {name};"))
        return self._types[name]

    def size(self, struct: str) -> int:
        return ctypes.sizeof(self._type(f"XLA_FFI_{struct}"))

    def _locate(self, path: str) -> tuple[int, int]:
        struct, *members = path.split(".")
        kind, offset = self._type(f"XLA_FFI_{struct}"), 0
        for member in members:
            kind, offset = dict(kind._fields_)[member], offset + getattr(kind, member).offset
        return offset, ctypes.sizeof(kind)

    def offset(self, path: str) -> int:
        """Of a field such as "CallFrame.args.args", in bytes."""
        return self._locate(path)[0]

    @property
    def metadata_extension(self) -> int:
        return int(self._find(r"XLA_FFI_Extension_Metadata = (\d+)"))

    def check(self) -> None:
        if len(self.version) != 2 or self.version[0] != _MAJOR_VERSION:
            raise NotNativeError(f"this jaxlib has an unknown FFI version {self.version}")
        for path, size in _USED.items():
            try:
                matches = self._locate(path)[1] == size and self.metadata_extension >= 0
            except (AttributeError, KeyError, ValueError):
                matches = False
            if not matches:
                raise NotNativeError(f"this jaxlib's FFI has changed `XLA_FFI_{path}`")


@functools.cache
def _read(path: pathlib.Path) -> Header:
    try:
        found = Header(path.read_text(encoding="utf-8"))
    except OSError:
        raise NotNativeError(f"this jaxlib has no FFI header at {path}") from None
    found.check()
    return found


def installed() -> Header:
    """The installed jaxlib's interface. Raises `NotNativeError` if a kernel cannot use it."""
    return _read(header())
