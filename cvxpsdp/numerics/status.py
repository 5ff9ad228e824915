"""How a solve can end, in CVXPY's words, and the refusal to begin one."""

OPTIMAL = "optimal"
OPTIMAL_INACCURATE = "optimal_inaccurate"
USER_LIMIT = "user_limit"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"


class UnsupportedModelError(ValueError):
    """The model is not one that the built-in solvers take. The message is one sentence on why."""


class UnsupportedValueError(UnsupportedModelError):
    """A refusal that rests on the values of constants, and so may lift when a Parameter changes."""
