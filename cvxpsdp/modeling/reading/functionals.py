"""Linear functionals of an expression, pulled back through its linear atoms.

A stack of functionals is a matrix M, dense or sparse, that stands for Re(M @ expr.ravel()). One
row reads an objective as a weighted sum of its terms; the identity reads the rows of a constraint.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.modeling.internals import kind
from cvxpsdp.numerics.linalg import Array

_ALWAYS_LINEAR = frozenset(
    (
        "add",
        "negate",
        "sum",
        "trace",
        "conj",
        "real",
        "imag",
        "pad",
        "diagonal",
        "permute",
        "select",
        "stack",
    )
)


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


def is_linear(expr: cp.Expression) -> bool:
    """Whether the top node is one that `pull_back` passes through."""
    what = kind(expr)
    if what in ("multiply", "divide", "matmul"):
        return constant_side(expr) is not None and max(arg.ndim for arg in expr.args) <= 2
    return what in _ALWAYS_LINEAR and (what != "trace" or expr.args[0].ndim == 2)


def pull_back(expr: cp.Expression, M: Any) -> tuple[list[tuple[cp.Expression, Any]], Array]:
    """Write functionals of `expr` as functionals of its variables and other atoms, plus offsets."""
    leaves, offset = [], np.zeros(M.shape[0])
    pending = [(expr, M)]
    while pending:
        expr, M = pending.pop()
        if expr.is_constant():
            offset += (M @ constant(expr).ravel()).real
        elif is_linear(expr):
            pending += reversed(list(_adjoint(expr, M)))
        else:
            leaves.append((expr, M))
    return leaves, offset


def _adjoint(expr: cp.Expression, M: Any) -> Iterator[tuple[cp.Expression, Any]]:
    what, args = kind(expr), expr.args
    if what == "add":
        yield from ((arg, _unbroadcast(M, arg, expr)) for arg in args)
    elif what == "negate":
        yield args[0], -M
    elif what == "conj":
        yield args[0], M.conj()
    elif what in ("real", "imag"):
        yield args[0], M.real if what == "real" else -1j * M.real
    elif what in ("multiply", "divide", "matmul"):
        side = constant_side(expr)
        assert side is not None
        other = args[1 - side]
        if what == "matmul":
            yield other, _through_product(M, constant(args[side]), other.shape, side)
            return
        factor = entrywise_factor(expr, side)
        if factor.ndim == 0:
            scaled = M * factor.item()
        else:
            scaled = M @ scipy.sparse.diags_array(np.broadcast_to(factor, expr.shape).ravel())
        yield other, _unbroadcast(scaled, other, expr)
    elif what == "sum":
        yield args[0], M[:, spread(np.arange(expr.size), expr).ravel()]
    elif what == "trace":
        n = args[0].shape[0]
        yield args[0], _scatter(M[:, np.zeros(n, int)], np.arange(n) * (n + 1), n * n)
    else:
        # The atom only moves entries about, so running it on their numbers shows where they go.
        ends = np.cumsum([arg.size for arg in args])
        labels = [
            np.arange(end - arg.size + 1.0, end + 1).reshape(arg.shape)
            for arg, end in zip(args, ends, strict=True)
        ]
        source = np.reshape(expr.numeric(labels), expr.shape).astype(int).ravel() - 1
        for arg, end in zip(args, ends, strict=True):
            yield arg, _scatter(M, source - (end - arg.size), arg.size)


def spread(values: Array, atom: cp.Expression) -> Array:
    """One value for each entry of an atom that reduces an axis, repeated along that axis."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    kept = np.array(shape, dtype=int)
    kept[slice(None) if axis is None else np.array(axis)] = 1
    return np.broadcast_to(values.reshape(kept), shape)


def _scatter(M: Any, target: Array, size: int) -> Any:
    """Add column j of M into column target[j]; targets out of range are dropped."""
    columns = np.flatnonzero((target >= 0) & (target < size))
    entries = (np.ones(len(columns)), (columns, target[columns]))
    return M @ scipy.sparse.csr_array(entries, shape=(len(target), size))


def _unbroadcast(M: Any, arg: cp.Expression, expr: cp.Expression) -> Any:
    if arg.size == expr.size:
        return M
    source = np.broadcast_to(np.arange(arg.size).reshape(arg.shape), expr.shape)
    return _scatter(M, source.ravel(), arg.size)


def _through_product(M: Any, D: Array, shape: tuple[int, ...], side: int) -> Any:
    """Pull M back through E @ D (side 1) or D @ E (side 0), without a Kronecker product."""
    k = M.shape[0]
    if side == 0:
        rows, columns = shape[0], int(np.prod(shape[1:]))
        D = D.reshape(-1, rows)
        flipped = _through_product(_transposed(M, len(D), columns), D.T, (columns, rows), 1)
        return _transposed(flipped, columns, rows)
    D = D.reshape(shape[-1], -1)
    if not scipy.sparse.issparse(M):
        return (M.reshape(-1, D.shape[1]) @ D.T).reshape(k, -1)
    product = M.reshape((-1, D.shape[1])).tocsr() @ scipy.sparse.csr_array(D.T)
    return product.reshape((k, -1)).tocsr()


def _transposed(M: Any, rows: int, columns: int) -> Any:
    """Functionals of a rows×columns matrix, as functionals of its transpose."""
    return M[:, np.arange(rows * columns).reshape(rows, columns).T.ravel()]


def constraint_rows(constraint: cp.Constraint, variable: cp.Variable) -> tuple[Any, Array] | None:
    """Sparse E and b such that an equality reads Re(conj(E) @ variable.ravel()) = b.

    A complex equality has its real parts first, then its imaginary parts. None if the equality is
    not made of the linear atoms that we know.
    """
    expr = constraint.expr
    M = scipy.sparse.eye_array(expr.size, format="csr")
    if expr.is_complex():
        M = scipy.sparse.vstack([M, -1j * M], format="csr")
    leaves, offset = pull_back(expr, M)
    if not leaves or any(leaf is not variable for leaf, _ in leaves):
        return None
    E = scipy.sparse.csr_array(sum(rows for _, rows in leaves)).conj()
    return E if variable.is_complex() else E.real, -offset
