"""Any jaxpr to LLVM code and an XLA call. It knows nothing of Taylor series."""
