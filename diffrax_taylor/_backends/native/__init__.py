"""The recurrence as LLVM code."""
