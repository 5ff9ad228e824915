"""The solvers for larger models, one algorithm a file."""
