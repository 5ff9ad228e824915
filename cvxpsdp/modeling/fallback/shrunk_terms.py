"""One term of few columns, and how it follows the Parameters of the term that it stands for."""

import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.constants import constant, snapshot
from cvxpsdp.expressions.products.residual import Operand, Residual
from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.compression import Compressed
from cvxpsdp.linear.maps import Explicit, dense
from cvxpsdp.numerics.compression import compress
from cvxpsdp.numerics.linalg import Array, adjoint, norm, square_norm
from cvxpsdp.numerics.spectrum import SVDCache, numerical_rank

# CVXPY compiles a dense table of Parameters by unknowns. Beyond this size, compiling afresh for
# each X takes less time and far less memory.
_MOST_HELD = 5e6

#: Arrays, each with a mask of the entries that can be other than zero.
_Masked = list[tuple[Array, Array]]


class Following(NamedTuple):
    """How a term depends on Parameters.

    Attributes
    ----------
    read
        Gives the term at their current values; None if it then cannot be shrunk.
    moves_X
        Whether they multiply the unknowns. If not, X stays a constant, which compiles far faster.
    """

    parameters: list[cp.Parameter]
    read: Callable[[], Residual | None]
    moves_X: bool


class Narrow(NamedTuple):
    """‖[operands]·X + C‖² + rest, with X lower triangular."""

    operands: tuple[Operand, ...]
    X: Array
    C: Array
    rest: float


def narrowed(residual: Residual, svds: SVDCache) -> Narrow | None:
    """The squared norm of a residual, in as many columns as its data has rank.

    None if the data is infinite, or is sparse and would have to be made dense.
    """
    first, *others = residual.blocks.values()
    X = np.vstack([first, *others]) if others else first
    shape = X.shape
    if (
        short := (compress if isinstance(X, np.ndarray) else _compress_sparse)(X, residual.C)
    ) is None:
        return None
    X, C = short
    lengths = np.linalg.norm(X, axis=1, keepdims=True)
    if not np.isfinite(norm(lengths) + norm(C)):
        return None  # which is for CVXPY to report
    # Unknowns come in any units, so no row may be too small to count towards the rank.
    _, sigma, Vh = svds.svd(X / np.where(lengths > 0, lengths, 1))
    V = adjoint(Vh[: max(numerical_rank(sigma, shape), 1)])
    # Any basis of the row space will do. This one leaves half of XV zero, and its signs let XV
    # change as little as X does, which keeps a warm start good.
    Q, R = np.linalg.qr(adjoint(X @ V))
    signs = np.where(R.diagonal().real < 0, -1, 1)
    V = V @ (Q * signs)
    CV = C @ V
    rest = square_norm(C - CV @ adjoint(V))
    return Narrow(tuple(residual.blocks), adjoint(R) * signs, CV, rest)


def _compress_sparse(X: Any, C: Array) -> tuple[Array, Array] | None:
    """As `compress`, for real data with one row."""
    found = Compressed(Argument.of(Explicit(X.T), C[0]), None)
    if not found.counts:
        return None
    rows, offset = dense(found.short.matrix()), np.append(-found.short.target, found.rest**0.5)
    return np.pad(rows.T, ((0, 0), (0, 1))), offset[None]


class ShrunkTerm:
    """A sum of squares, or its root, as `expr`.

    If it is `following` Parameters, it holds its data in Parameters of its own, so that CVXPY
    need not compile it again.
    """

    def __init__(self, narrow: Narrow, is_root: bool, following: Following | None) -> None:
        self._narrow, self._is_root, self._following = narrow, is_root, following
        X, C, rest = narrow.X, narrow.C, self._rest(narrow)
        if following is not None:
            # A product of Parameters would not be DPP.
            is_bare = not any(operand.expr.parameters() for operand in narrow.operands)
            self._holds_X = following.moves_X and is_bare and X.size * C.size <= _MOST_HELD
            self._values = list(map(snapshot, following.parameters))
            self._data = cp.Parameter(_packed(self._held(narrow)).size)
            self._remainder = rest = cp.Parameter(nonneg=True)
            self._fill(narrow)
            C, *others = _unpacked(self._data, self._held(narrow))
            X = others[0] if others else X
        residual = _residual(narrow.operands, X, C)
        if is_root:
            entries = [cp.vec(residual, order="F"), cp.reshape(rest, (1,), order="F")]
            self.expr = cp.norm(cp.hstack(entries))
        else:
            self.expr = cp.sum_squares(residual) + rest

    def refill(self, svds: SVDCache) -> bool:
        """Take up the values of the Parameters; False if the term has to be built anew for them."""
        if self._following is None:
            return True
        values = list(map(snapshot, self._following.parameters))
        if all(map(np.array_equal, values, self._values)):
            return True
        residual = self._following.read()
        new = None if residual is None else narrowed(residual, svds)
        if new is None or not self._fits(new):
            return False
        self._fill(new)
        self._values = values
        return True

    def _fits(self, new: Narrow) -> bool:
        old = self._narrow
        return (
            all(
                (a.shape, a.dtype) == (b.shape, b.dtype)
                for a, b in ((new.X, old.X), (new.C, old.C))
            )
            and len(new.operands) == len(old.operands)
            and all(map(_is_same_operand, new.operands, old.operands))
            and (self._holds_X or np.array_equal(new.X, old.X))
        )

    def _fill(self, narrow: Narrow) -> None:
        # The checks of setting `value` would be a twentieth of a small solve.
        self._data.save_value(_packed(self._held(narrow)))
        self._remainder.save_value(self._rest(narrow))

    def _held(self, narrow: Narrow) -> _Masked:
        """C, and X if it varies."""
        held = [(narrow.C, np.ones(narrow.C.shape, bool))]
        return [*held, (narrow.X, np.tri(*narrow.X.shape, dtype=bool))] if self._holds_X else held

    def _rest(self, narrow: Narrow) -> Any:
        return narrow.rest**0.5 if self._is_root else narrow.rest


def _residual(operands: tuple[Operand, ...], X: Any, C: Any) -> cp.Expression:
    start = 0
    for operand in operands:
        matrix = operand.expr
        if matrix.ndim != 2:
            matrix = cp.reshape(matrix, replace(operand, transposed=False).shape, order="C")
        rows = X if len(operands) == 1 else X[start : start + operand.shape[1]]
        C = operand.of(matrix) @ rows + C
        start += operand.shape[1]
    return C


def _packed(arrays: _Masked) -> Array:
    """In one real vector: complex Parameters are not DPP in every version of CVXPY."""
    return np.concatenate([array[mask].view(float) for array, mask in arrays])


def _unpacked(vector: cp.Parameter, like: _Masked) -> list[cp.Expression]:
    """The arrays, from a vector that holds them as `_packed` does."""
    matrices, start = [], 0
    for array, mask in like:
        places, step = np.flatnonzero(mask), 1 + np.iscomplexobj(array)
        parts = []
        for offset in range(step):
            sources = start + offset + step * np.arange(len(places))
            pick = scipy.sparse.csc_array(
                (np.ones(len(places)), (places, sources)), shape=(mask.size, vector.size)
            )
            parts.append(cp.reshape(pick @ vector, mask.shape, order="C"))
        matrices.append(parts[0] if step == 1 else parts[0] + 1j * parts[1])
        start += step * len(places)
    return matrices


def _is_same_operand(a: Operand, b: Operand) -> bool:
    return (a.transposed, a.conjugated) == (b.transposed, b.conjugated) and _is_same(a.expr, b.expr)


def _is_same(a: cp.Expression, b: cp.Expression) -> bool:
    """The reader makes some operands itself, afresh on each reading."""
    if a is b or (type(a), a.shape, len(a.args)) != (type(b), b.shape, len(b.args)):
        return a is b
    if isinstance(a, cp.Constant):
        return np.array_equal(constant(a), constant(b))
    is_alike = bool(a.args) and pickle.dumps(a.get_data()) == pickle.dumps(b.get_data())
    return is_alike and all(map(_is_same, a.args, b.args))
