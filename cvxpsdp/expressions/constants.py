"""The values of constant expressions."""

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.internals import kind
from cvxpsdp.numerics.linalg import Array


def constant(expr: cp.Expression) -> Array:
    """The dense value of a constant expression.

    A Parameter with no value gets a generic one, so that a model can be explained before it is
    filled in. Solving checks for those first.
    """
    value = expr.value
    if value is None and isinstance(expr, cp.Parameter):
        value = expr.project(np.random.default_rng(expr.id).uniform(1, 2, expr.shape))
    elif value is None:
        value = expr.numeric([constant(arg) for arg in expr.args])
    value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    return (value if value.dtype.kind in "fc" else value.astype(float)).reshape(expr.shape)


def constant_side(expr: cp.Expression) -> int | None:
    """For a product or quotient that is linear, which argument is its constant factor."""
    if expr.args[1].is_constant():
        return 1
    return 0 if expr.args[0].is_constant() and kind(expr) != "divide" else None


def entrywise_factor(expr: cp.Expression, side: int) -> Array:
    """What a multiply or divide node scales its other argument by; 0-D if that is one number."""
    factor = expr.args[side]
    if kind(factor) == "select" and factor.args[0].size == 1:
        value = constant(factor.args[0]).reshape(())
    else:
        value = constant(factor)
    return np.asarray(1 / value) if kind(expr) == "divide" else value
