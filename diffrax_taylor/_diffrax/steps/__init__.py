"""One step at a time, for diffrax's own loop and its adjoints."""
