"""Affine CVXPY expressions in, linear maps out."""
