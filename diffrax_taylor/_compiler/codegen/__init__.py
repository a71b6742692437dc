"""From a jaxpr to LLVM code: arrays, control flow and each primitive."""
