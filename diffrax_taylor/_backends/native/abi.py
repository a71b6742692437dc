"""The part of XLA's foreign function interface that a kernel needs.

The layouts restate `xla/ffi/api/c_api.h`. They are used only with the API versions that they
have been checked against.
"""

import ctypes
import functools
import pathlib
import re
from ctypes import c_int, c_int64, c_size_t, c_uint32, c_void_p

import jax

KNOWN_VERSIONS = ((0, 3), (0, 5))
METADATA_EXTENSION = 1

_HEAD = [("struct_size", c_size_t), ("extension_start", c_void_p)]


class Args(ctypes.Structure):
    _fields_ = [*_HEAD, ("size", c_int64), ("types", c_void_p), ("args", c_void_p)]


class Rets(ctypes.Structure):
    _fields_ = [*_HEAD, ("size", c_int64), ("types", c_void_p), ("rets", c_void_p)]


class CallFrame(ctypes.Structure):
    _fields_ = [
        *_HEAD,
        ("api", c_void_p),
        ("ctx", c_void_p),
        ("stage", c_int),
        ("args", Args),
        ("rets", Rets),
    ]


class Buffer(ctypes.Structure):
    _fields_ = [*_HEAD, ("dtype", c_int), ("data", c_void_p), ("rank", c_int64), ("dims", c_void_p)]


class Extension(ctypes.Structure):
    _fields_ = [("struct_size", c_size_t), ("type", c_int), ("next", c_void_p)]


class MetadataExtension(ctypes.Structure):
    _fields_ = [("extension_base", Extension), ("metadata", c_void_p)]


class ApiVersion(ctypes.Structure):
    _fields_ = [*_HEAD, ("major_version", c_int), ("minor_version", c_int)]


class Metadata(ctypes.Structure):
    _fields_ = [
        ("struct_size", c_size_t),
        ("api_version", ApiVersion),
        ("traits", c_uint32),
        ("state_type_id", c_int64),
    ]


def header() -> pathlib.Path:
    return pathlib.Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")


@functools.cache
def version() -> tuple[int, ...]:
    """The installed jaxlib's (major, minor) API version; empty if it cannot be read."""
    try:
        text = header().read_text(encoding="utf-8")
    except OSError:
        return ()
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", text)))
