"""A CVXPY problem in, a model out."""
