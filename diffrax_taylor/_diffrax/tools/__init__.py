"""What is offered beside the solvers: coefficients, maps, SymPy and `explain`."""
