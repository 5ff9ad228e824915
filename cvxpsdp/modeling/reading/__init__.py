"""CVXPY expressions in, plain data out."""
