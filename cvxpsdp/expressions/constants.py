"""The values of constant expressions."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.internals import Hstack, Vstack, index, kind
from cvxpsdp.numerics.linalg import Array

# SciPy's overhead on a sparse matrix outweighs this many entries.
_MOST_DENSE = 20_000
# A nonzero takes the time and the memory of about this many dense entries.
_SPARSE_COST = 4


def constant(expr: cp.Expression) -> Array:
    """The dense value of a constant expression.

    A Parameter with no value gets a generic one, so that a model can be explained before it is
    filled in. Solving checks for those first.
    """
    value = stored(expr.args[0]) @ stored(expr.args[1]) if _is_large_product(expr) else expr.value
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


def product_factor(expr: cp.Expression, side: int) -> Any:
    """The constant factor of a matrix product, sparse if the product's rows are then the smaller.

    Those have an entry for each nonzero and each column, or row, of the other factor.
    """
    M, other = stored(expr.args[side]), expr.args[1 - side]
    if isinstance(M, np.ndarray):
        return M
    repeats = other.shape[1 - side] if other.ndim == 2 else 1
    return M if _SPARSE_COST * M.nnz * repeats < math.prod(M.shape) else M.toarray()


def stored(expr: cp.Expression) -> Any:
    """As `constant`, but a large matrix that is made from sparse ones stays sparse.

    CVXPY would spread the w of w·M over a dense matrix. Here that is a view, which takes no memory.
    """
    what, args = kind(expr), expr.args
    if expr.ndim != 2 or expr.size <= _MOST_DENSE:
        return constant(expr)
    if not args:
        value = expr.value if expr.sparse_idx is None else expr.value_sparse
        return _compressed(value) if scipy.sparse.issparse(value) else constant(expr)
    if what == "pad":
        return _compressed(scipy.sparse.diags_array(constant(args[0]).ravel(), offsets=expr.k))
    if isinstance(expr, cp.broadcast_to) or (what == "select" and args[0].size == 1):
        return np.broadcast_to(constant(args[0]), expr.shape)
    rule = _SPARSE_RULES.get(type(expr)) or _SPARSE_RULES.get(what)
    if rule is None or any(arg.ndim != 2 for arg in args):
        return constant(expr)
    # The factors of a product may be small where it is not.
    values = [_compressed(arg.value) if _is_sparse(arg) else stored(arg) for arg in args]
    if any(map(scipy.sparse.issparse, values)):
        M = rule(expr, *values)
        return M if isinstance(M, np.ndarray) else _compressed(M)
    if what == "matmul" and args[0].shape[1] == 1:  # how CVXPY repeats a row or a column
        for ones, repeated in (values, values[::-1]):
            if (ones == 1).all():
                return np.broadcast_to(repeated, expr.shape)
    return np.reshape(expr.numeric(values), expr.shape)


def snapshot(parameter: cp.Parameter) -> Array:
    """A new array that is the same for two values of a Parameter only if they are."""
    M = stored(parameter)
    return M.copy() if isinstance(M, np.ndarray) else np.concatenate([M.data, M.indices, M.indptr])


def is_unset(parameter: cp.Parameter) -> bool:
    """Whether it has no value. Asking a sparse one for `value` would make that dense."""
    return (parameter.value if parameter.sparse_idx is None else parameter.value_sparse) is None


def _is_large_product(expr: cp.Expression) -> bool:
    is_product = kind(expr) == "matmul" and max(arg.ndim for arg in expr.args) == 2
    return is_product and max(arg.size for arg in expr.args) > _MOST_DENSE


def _is_sparse(expr: cp.Expression) -> bool:
    return isinstance(expr, cp.Constant) and scipy.sparse.issparse(expr.value)


def _compressed(M: Any) -> Any:
    return scipy.sparse.csr_array(M, dtype=complex if M.dtype.kind == "c" else float)


def _entrywise(expr: cp.Expression, first: Any, second: Any) -> Any:
    if kind(expr) == "divide" and scipy.sparse.issparse(second):
        return constant(expr)
    M, other = (first, second) if scipy.sparse.issparse(first) else (second, first)
    if scipy.sparse.issparse(other):
        return M.multiply(other)
    M = M.tocoo()
    factors = other[M.row, M.col]
    data = M.data / factors if kind(expr) == "divide" else M.data * factors
    return scipy.sparse.coo_array((data, (M.row, M.col)), M.shape)


#: By the type or the kind of an atom, its value where an argument is sparse.
_SPARSE_RULES: dict[Any, Callable[..., Any]] = {
    "negate": lambda _, M: -M,
    "conj": lambda _, M: M.conj(),
    "add": lambda _, *parts: sum(parts[1:], parts[0]),
    "matmul": lambda _, left, right: left @ right,
    "multiply": _entrywise,
    "divide": _entrywise,
    cp.transpose: lambda expr, M: M if expr.axes in ((0, 1), [0, 1]) else M.T,
    index: lambda expr, M: M[expr.key],
    Vstack: lambda _, *parts: scipy.sparse.vstack([*map(_compressed, parts)]),
    Hstack: lambda _, *parts: scipy.sparse.hstack([*map(_compressed, parts)]),
    cp.kron: lambda _, left, right: scipy.sparse.kron(left, right),
}
