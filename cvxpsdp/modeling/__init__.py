"""The CVXPY side: recognising models, rewriting them, and handing answers back."""
