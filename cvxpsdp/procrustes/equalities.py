"""Linear equalities on the kernel's variable S."""

import contextlib
import math
from typing import Any

import numpy as np

from cvxpsdp.numerics.linalg import (
    EPS,
    Array,
    adjoint,
    as_real,
    eigh,
    gram,
    hermitian_part,
    norm,
    svd,
    triangle,
)
from cvxpsdp.numerics.status import UnsupportedModelError

# k equalities are held as a dense k×r² matrix, and factorising it takes k²r² operations.
_MAX_ENTRIES = 5e7
_MAX_OPERATIONS = 1e10


def check_count(k: int, n: int, condition: float) -> None:
    """Raise if a conic solver, which keeps k equalities sparse, is the better choice.

    It is faster once the equalities cost far more than the eigendecomposition, but is only to be
    trusted on well-conditioned data. On other data we go on for as long as it is affordable.
    """
    is_slower = k > max(10 * n, 300) and condition < 100
    if is_slower or k * n**2 > _MAX_ENTRIES or (k * n) ** 2 > _MAX_OPERATIONS:
        raise UnsupportedModelError(
            f"It has {k:,} equalities on a {n} x {n} matrix, so many that a conic solver is faster."
        )


def hermitian_rows(E: Any, n: int) -> Any:
    """The Hermitian part of each sparse row, read as an n×n matrix."""
    return (E + E[:, np.arange(n * n).reshape(n, n).T.ravel()].conj()) / 2


def distinct(E: Any, b: Array, n: int) -> tuple[Any, Array]:
    """The equalities without those that repeat another or say 0 = 0, as masks of entries do."""
    E = hermitian_rows(E, n)
    # Rows that agree on two random matrices are equal.
    keys = np.column_stack([as_real(E @ np.random.default_rng(0).random((n * n, 2))), b])
    first = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    kept = first[keys[first].any(axis=1)]
    return E[kept], b[kept]


def row_lengths(E: Any) -> Array:
    """The norms of the rows of a sparse matrix, to divide by: a zero row counts as 1."""
    lengths = np.sqrt(abs(E).power(2) @ np.ones(E.shape[1]))
    return np.where(lengths > 0, lengths, 1.0)


def hidden_null_vectors(E: Any, b: Array, n: int) -> dict[int, Array]:
    """V for each Hermitian row i that says AV = 0 of a PSD matrix A, as A[0, 0] = 0 does.

    No positive definite matrix meets such a row, so iterations would only creep towards it.
    """
    found = {}
    traces = (E @ np.eye(n).ravel()).real
    for i in np.flatnonzero((b == 0) & (traces != 0)).tolist():
        values, vectors = eigh(E[[i]].toarray().reshape(n, n) / traces[i])
        if values[0] >= -8 * n * EPS:
            found[i] = vectors[:, values > 8 * n * EPS]
    return found


class Equalities:
    """The constraints Re⟨Eᵢ, A⟩ = bᵢ, where A = UΣ^(-1/2) S Σ^(-1/2)Uᴴ.

    Attributes
    ----------
    consistent
        False if no Hermitian matrix at all satisfies them.
    to_A
        The entrywise factor that takes S to UᴴAU.
    matrices, rhs
        An equivalent independent set: Re⟨matrices[i], S⟩ = rhs[i].
    """

    def __init__(self, E: Any, b: Array, U: Array, sigma: Array, size: float) -> None:
        (n, r), k = U.shape, len(b)
        lengths = row_lengths(E)
        stacked = (E.reshape((k * n, n)).tocsr() @ U).reshape(k, n, r)
        stated = hermitian_part(adjoint(U) @ stacked) / lengths[:, None, None]
        self._stated, self._target = _flat(stated), b / lengths
        self._natural_size = size / sigma[0] if r else 0.0
        self.to_A = np.outer(sigma, sigma) ** -0.5

        # Redundancy is judged here, before Σ makes independent rows look nearly parallel.
        mix, self.consistent = _cholesky_mix(gram(self._stated), 1.0), True
        if mix is None:
            left, values, _ = svd(triangle(self._stated.T).T)
            kept = values > 8 * max(k, n) * EPS
            left = left[:, kept]
            leftover = norm(self._target - left @ (self._target @ left))
            self.consistent = leftover <= math.sqrt(EPS) * norm(self._target)
            mix = (left / values[kept]).T
        self.matrices = hermitian_part(np.tensordot(mix, stated, 1)) * self.to_A
        self.rhs = mix @ self._target

    def violation(self, S: Array) -> float:
        """How far S is from the constraints as stated, relative, and beyond rounding."""
        A = S * self.to_A
        size = norm(A)
        error = norm(self._stated @ as_real(A).ravel() - self._target) - 8 * len(A) * EPS * size
        reference = norm(self._target) or max(size, self._natural_size)
        return error / reference if error > 0 else 0.0


class Projector:
    """Projects onto the equalities in the metric Σ weights·|S|².

    Attributes
    ----------
    basis, rhs
        The equalities once more, as orthonormal rows in the variable √weights∘S.
    """

    def __init__(self, equalities: Equalities, weights: Array) -> None:
        self._equalities, self._root = equalities, np.sqrt(weights)
        rows = _flat(equalities.matrices / self._root)
        products = gram(rows)
        mix = _cholesky_mix(products, products.diagonal())
        if mix is None:
            mix = np.linalg.inv(triangle(rows.T)).T
        self._mix, self.basis, self.rhs = mix, mix @ rows, mix @ equalities.rhs

    def _miss(self, stack: Array) -> Array:
        equalities = self._equalities
        return (_flat(stack) @ _flat(equalities.matrices).T - equalities.rhs) @ self._mix.T

    def correction(self, stack: Array) -> Array:
        """For each matrix of the stack, the least change that makes it feasible."""
        change = -self._miss(stack) @ self.basis
        return change.view(stack.dtype).reshape(stack.shape) / self._root

    def duality_gap(self, S: Array, residual: Array) -> tuple[float, float]:
        """The gap with the best multipliers for the equalities, if the weights are the kernel's.

        It comes as two terms. The first is a sum of squares. The second, of either sign, is what S
        gains or loses by not being feasible. `residual` is W∘(S − G) − Z.
        """
        flat = as_real(residual / self._root).ravel()
        along = self.basis @ flat
        across = flat - along @ self.basis
        miss = self._miss(S[None])[0]
        return float(across @ across + miss @ miss), float(2 * miss @ (along - miss))


def _flat(stack: Array) -> Array:
    """Each matrix of a stack as a real row."""
    real = as_real(stack)
    return real.reshape(len(stack), real.shape[1] * real.shape[2])


def _cholesky_mix(products: Array, scale: Array | float) -> Array | None:
    """The matrix that makes rows with these inner products orthonormal, if that can be trusted.

    This is many times faster than QR, but squares the condition number. `scale` is the squared
    length that each row is expected to have.
    """
    with contextlib.suppress(np.linalg.LinAlgError):
        mix = np.linalg.inv(np.linalg.cholesky(products))
        if (mix**2 * scale).sum(axis=0).max(initial=0) < 1e5:
            return mix
    return None
