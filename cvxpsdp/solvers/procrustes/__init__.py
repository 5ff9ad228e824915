"""The solvers for the pure problem, one algorithm a file."""
