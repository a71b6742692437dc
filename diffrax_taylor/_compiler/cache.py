"""Keeps machine code in the folder of JAX's persistent compilation cache, if it has one.

An entry is a pair of files named as JAX names its own, so that one limit on the size covers both.
"""

import contextlib
import hashlib
import os
import pathlib
import time
import uuid
from collections.abc import Callable, Hashable

import jax

_PREFIX, _ENTRY, _LAST_USE = "diffrax_taylor-", "-cache", "-atime"


def _folder() -> pathlib.Path | None:
    """None for a cache that is off, or that is not on the local file system."""
    root = jax.config.values["jax_compilation_cache_dir"]
    if not root or "://" in str(root) or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return pathlib.Path(root) if _limit() else None


def _limit() -> int:
    """In bytes. It is negative if there is none."""
    return jax.config.values["jax_compilation_cache_max_size"]


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _stamp(entry: pathlib.Path) -> pathlib.Path:
    return entry.with_name(entry.name.removesuffix(_ENTRY) + _LAST_USE)


def _write(path: pathlib.Path, data: bytes) -> None:
    """Another process sees the whole file or none of it."""
    draft = path.with_name(uuid.uuid4().hex)
    try:
        draft.write_bytes(data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _note_use(entry: pathlib.Path) -> None:
    _write(_stamp(entry), time.time_ns().to_bytes(8, "little"))


def _make_room(folder: pathlib.Path, size: int) -> bool:
    """Drop the kernels that were used longest ago, if that lets so many more bytes fit."""
    if _limit() < 0:
        return True
    sizes = {path: path.stat().st_size for path in folder.glob(f"*{_ENTRY}")}
    own = [path for path in sizes if path.name.startswith(_PREFIX)]
    excess = sum(sizes.values()) + size - _limit()
    if excess > sum(sizes[path] for path in own):
        return False
    for path in sorted(
        own, key=lambda x: _stamp(x).stat().st_mtime_ns if _stamp(x).exists() else 0
    ):
        if excess > 0:
            excess -= sizes[path]
            path.unlink(missing_ok=True)
            _stamp(path).unlink(missing_ok=True)
    return True


def stored(key: Hashable, make: Callable[[], bytes]) -> bytes:
    """What `make` gave for this key in any process. A file that is damaged is made again."""
    if (folder := _folder()) is None:
        return make()
    path, data = folder / f"{_PREFIX}{_digest(repr(key).encode()).hex()}{_ENTRY}", b""
    with contextlib.suppress(OSError):  # A cache that cannot be read or written only costs time.
        data = path.read_bytes()
        _note_use(path)
    if data[:32] == _digest(data[32:]):
        return data[32:]
    code = make()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if _make_room(folder, 32 + len(code)):
            _note_use(path)
            _write(path, _digest(code) + code)
    return code
