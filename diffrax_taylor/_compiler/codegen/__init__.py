"""LLVM code for arithmetic, arrays, control flow and each primitive."""
