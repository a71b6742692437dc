"""Compares the Taylor solvers with Runge–Kutta and heyoka. Run `python -m benchmarks`."""
