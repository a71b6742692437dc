"""A solver with its traced problem, and single steps for diffrax's own loop."""
