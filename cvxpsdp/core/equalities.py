"""Linear equalities on the kernel's variable S."""

import math
from typing import Any

import numpy as np

from cvxpsdp.core.linalg import EPS, Array, adjoint, as_real, hermitian_part, norm, svd
from cvxpsdp.core.model import UnsupportedModelError

# k equalities are held as a dense k×r² matrix, and factorising it takes k²r² operations. Past
# these sizes a conic solver, which keeps them sparse, is the faster choice.
_MAX_ENTRIES = 5e7
_MAX_OPERATIONS = 1e10


def check_count(k: int, n: int) -> None:
    """Raise if k equalities on an n×n matrix are too many to handle densely."""
    if k * n**2 > _MAX_ENTRIES or (k * n) ** 2 > _MAX_OPERATIONS:
        raise UnsupportedModelError(
            f"It has {k:,} equalities on a {n}×{n} matrix, so many that a conic solver is faster."
        )


class Equalities:
    """The constraints Re⟨Eᵢ, A⟩ = bᵢ, where A = UΣ^(-1/2) S Σ^(-1/2)Uᴴ.

    Attributes
    ----------
    consistent
        False if no Hermitian matrix at all satisfies them.
    rows, rhs
        An equivalent independent set, rows @ S = rhs, orthonormal in the metric of the weights W.
    """

    def __init__(self, E: Any, b: Array, U: Array, sigma: Array, W: Array, size: float) -> None:
        (n, r), k = U.shape, len(b)
        lengths = np.sqrt(np.asarray(abs(E).power(2).sum(axis=1)).ravel())
        lengths[lengths == 0] = 1.0
        stacked = (E.reshape((k * n, n)).tocsr() @ U).reshape(k, n, r)
        rotated = hermitian_part(adjoint(U) @ stacked) / lengths[:, None, None]
        self._dtype = rotated.dtype
        self._stated, self._target = self._flat(rotated), b / lengths
        self._to_A = np.outer(sigma, sigma) ** -0.5
        self._natural_size = size / sigma[0] if r else 0.0

        # Redundancy is judged here, before Σ makes independent rows look nearly parallel.
        right, values, left = svd(self._stated.T)
        rank = int(np.count_nonzero(values > 8 * max(k, n) * EPS))
        coordinates = left[:rank] @ self._target
        leftover = norm(self._target - coordinates @ left[:rank])
        self.consistent = leftover <= math.sqrt(EPS) * norm(self._target)

        self._root = np.sqrt(W)
        independent = self._matrices(right[:, :rank].T) * (self._to_A / self._root)
        Q, R = np.linalg.qr(self._flat(independent).T)
        self._basis = self._flat(hermitian_part(self._matrices(Q.T)))
        self.rows = self._flat(self._matrices(self._basis) * self._root)
        self.rhs = np.linalg.solve(R.T, coordinates / values[:rank])

    def _flat(self, stack: Array) -> Array:
        real = as_real(stack)
        return real.reshape(len(stack), real.shape[1] * real.shape[2])

    def _matrices(self, flat: Array) -> Array:
        return np.ascontiguousarray(flat).view(self._dtype).reshape(len(flat), *self._to_A.shape)

    def violation(self, S: Array) -> float:
        """How far S is from the constraints as stated, relative, and beyond rounding."""
        A = S * self._to_A
        size = norm(A)
        error = norm(self._stated @ as_real(A).ravel() - self._target) - 8 * len(A) * EPS * size
        reference = norm(self._target) or max(size, self._natural_size)
        return error / reference if error > 0 else 0.0

    def duality_gap(self, S: Array, residual: Array) -> tuple[float, float]:
        """The gap with the best multipliers for the equalities, as two terms.

        The first is a sum of squares. The second, of either sign, is what S gains or loses by not
        being feasible. `residual` is √W∘(S − G − Z/W).
        """
        flat = as_real(residual).ravel()
        along = self._basis @ flat
        across = flat - along @ self._basis
        miss = self.rows @ as_real(S).ravel() - self.rhs
        return float(across @ across + miss @ miss), float(2 * miss @ (along - miss))

    def inverse_gram(self, weights: Array) -> Array:
        """The k×k matrix that `correction` needs for these weights."""
        scaled = self._flat(self._matrices(self.rows) / np.sqrt(weights))
        return np.linalg.inv(scaled @ scaled.T)

    def correction(self, stack: Array, weights: Array, inverse_gram: Array) -> Array:
        """For each matrix of the stack, the least weighted change that makes it feasible."""
        miss = self.rhs - self._flat(stack) @ self.rows.T
        return self._matrices(miss @ inverse_gram @ self.rows) / weights
