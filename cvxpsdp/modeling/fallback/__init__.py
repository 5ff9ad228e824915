"""What goes to CVXPY, and the shrinking of its data."""
