"""Every import from a dependency's private modules."""

from diffrax._term import AdjointTerm, WrapTerm

__all__ = ["AdjointTerm", "WrapTerm"]
