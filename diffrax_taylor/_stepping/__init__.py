"""One Taylor step on a flat state, as JAX code that any backend can run."""
