"""Where a jaxpr or an equation was written."""

import os
import re
from collections.abc import Iterable
from typing import Any

import jax

from .interpreter import AnyJaxpr, opened

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LIBRARIES = (os.path.dirname(jax.__file__) + os.sep, _PACKAGE + os.sep)
_NOT_THE_USERS = re.compile(
    r"-packages.(diffrax|equinox|jaxtyping|lineax|optimistix)\b|\b(contextlib|functools)\.py$"
)


def origin(jaxpr: AnyJaxpr) -> str:
    """'name at file:line' of the function that `jaxpr` was traced from."""
    return opened(jaxpr).debug_info.func_src_info or ""


def from_library(jaxpr: AnyJaxpr) -> bool:
    return origin(jaxpr).partition(" at ")[2].startswith(_LIBRARIES)


def users_line(tracebacks: Iterable[Any]) -> str:
    """The innermost frame of these that is in no library."""
    for traceback in tracebacks:
        for frame in traceback.frames if traceback else ():
            name = frame.file_name
            if not (name.startswith(_LIBRARIES) or _NOT_THE_USERS.search(name)):
                return f"{name}:{frame.line_num} ({frame.function_name})"
    return "an unknown line"
