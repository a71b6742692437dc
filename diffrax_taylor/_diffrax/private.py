"""Every import from a dependency's private modules. `test_dependencies.py` checks each."""

from diffrax._integrate import State as LoopState
from diffrax._saveat import save_y
from diffrax._term import AdjointTerm, WrapTerm

__all__ = ["AdjointTerm", "LoopState", "WrapTerm", "save_y"]
