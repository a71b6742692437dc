"""LLVM IR as text: its blocks, its memory, and arithmetic on single numbers and vectors."""
