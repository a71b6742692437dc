"""Any jaxpr to LLVM code and an XLA call. It knows nothing of Taylor series."""

from .codegen import emitters as emitters  # It fills the table that the compiler reads.
