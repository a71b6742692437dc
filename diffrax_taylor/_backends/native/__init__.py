"""The native backend: a small compiler from jaxprs to LLVM, called through `jax.ffi`."""
