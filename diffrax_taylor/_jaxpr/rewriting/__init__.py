"""Rewrites of a jaxpr: complex numbers as real ones, arrays as components, batches as rows."""
