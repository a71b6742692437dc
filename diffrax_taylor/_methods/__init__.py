"""The explicit and the implicit step method, behind one interface."""
