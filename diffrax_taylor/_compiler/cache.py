"""Keeps machine code in the folder of JAX's persistent compilation cache, if it has one."""

import contextlib
import hashlib
import os
import pathlib
import tempfile
from collections.abc import Callable, Hashable

import jax


def _folder() -> pathlib.Path | None:
    """None for a cache that is off, or that is not on the local file system."""
    root = jax.config.values["jax_compilation_cache_dir"]
    if not root or "://" in str(root) or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return pathlib.Path(root, "diffrax_taylor")


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def stored(key: Hashable, make: Callable[[], bytes]) -> bytes:
    """What `make` gave for this key in any process. A file that is damaged is made again."""
    if (folder := _folder()) is None:
        return make()
    path = folder / _digest(repr(key).encode()).hex()
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if data[:32] == _digest(data[32:]):
            return data[32:]
    code = make()
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(_digest(code) + code)
        os.replace(file.name, path)
    return code
