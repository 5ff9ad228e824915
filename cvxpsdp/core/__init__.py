"""Validation, reduction, certificate and result: the mathematics, free of CVXPY."""
