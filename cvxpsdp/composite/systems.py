"""Solve with a sum of weighted Gram matrices: the linear step, and the certificate's one solve.

A *base* takes what it can exactly: everything if it is dense, and otherwise what acts entry by
entry in the blocks' bases. A few more rows join it through a Schur complement. If anything is left
after that, the two are the preconditioner of conjugate gradients.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from cvxpsdp.composite.bases import Bases
from cvxpsdp.composite.maps import Entrywise, Explicit, Map, Weighted, dense, scale_rows
from cvxpsdp.numerics.linalg import Array

# An equality is a row that is this much stiffer than the rest, which redundant ones cannot upset.
_HOLD = 1e7
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 150, 2500
_trsv = scipy.linalg.blas.dtrsv


class Base(ABC):
    """A positive definite matrix FFᵀ. `diagonal` holds its pivots."""

    diagonal: Array

    @abstractmethod
    def whiten(self, r: Array) -> Array:
        """F⁻¹r."""

    @abstractmethod
    def unwhiten(self, y: Array) -> Array:
        """F⁻ᵀy, for which y may be overwritten."""

    @abstractmethod
    def whiten_rows(self, rows: Map) -> Any:
        """rows·F⁻ᵀ, dense or sparse."""


class Triangular(Base):
    """RᵀR, for an upper triangle R."""

    def __init__(self, R: Array) -> None:
        self._R, self.diagonal = np.asfortranarray(R), R.diagonal() ** 2

    @classmethod
    def of(cls, matrix: Array) -> "Triangular":
        """By Cholesky's method, with as little added to the diagonal as it takes. Overwrites."""
        for damping in (1e-14, 1e-12, 1e-9, 1e-6, 1e-3, 1):
            matrix.flat[:: len(matrix) + 1] *= 1 + damping
            R, failure = scipy.linalg.lapack.dpotrf(matrix.T, clean=False)
            if not failure:
                return cls(R)
        raise FloatingPointError("The linear step has left the range of double precision.")

    def whiten(self, r: Array) -> Array:
        return _trsv(self._R, r, trans=1)

    def unwhiten(self, y: Array) -> Array:
        return _trsv(self._R, y, overwrite_x=True)

    def whiten_rows(self, rows: Map) -> Array:
        return scipy.linalg.blas.dtrsm(1.0, self._R, dense(rows.matrix()).T, trans_a=1).T


class Spectral(Base):
    """A diagonal matrix in the blocks' bases."""

    def __init__(self, bases: Bases, diagonal: Array) -> None:
        self._bases, self.diagonal, self._scale = bases, diagonal, diagonal**-0.5

    def whiten(self, r: Array) -> Array:
        return (self._bases.pull(r) if self._bases.of else r) * self._scale

    def unwhiten(self, y: Array) -> Array:
        y *= self._scale
        return self._bases.push(y)

    def whiten_rows(self, rows: Map) -> Any:
        M = self._bases.rows(rows)
        return M * self._scale if isinstance(M, np.ndarray) else M.multiply(self._scale).tocsr()


class System:
    """base + Σ rows + held equalities; if `parts` are given, only a preconditioner for their sum.

    Attributes
    ----------
    held_weight
        What the equalities were given.
    products
        How many products with the matrix have been taken.
    """

    def __init__(
        self,
        base: Base,
        rows: list[Weighted] | None = None,
        held: Map | None = None,
        parts: list[Weighted] | None = None,
    ) -> None:
        self.base, self._parts, self.products = base, parts, 0
        strips = [
            scale_rows(base.whiten_rows(each), np.sqrt(np.broadcast_to(weight, each.shape[0])))
            for each, weight in rows or ()
        ]
        self.held_weight = np.zeros(0)
        if held is not None:
            B = base.whiten_rows(held)
            self.held_weight = _HOLD / (B**2 @ np.ones(B.shape[1]))
            strips.append(scale_rows(B, np.sqrt(self.held_weight)))
            self._parts = parts and [*parts, Weighted(held, self.held_weight)]
        self._rows = Explicit.stacked(list(map(Explicit, strips))) if strips else None
        if self._rows is not None:
            self._schur = _solver(self._rows.rows @ self._rows.rows.T)

    @property
    def is_direct(self) -> bool:
        """Whether `precondition` solves it."""
        return self._parts is None

    @property
    def has_rows(self) -> bool:
        """Whether it has a Schur complement."""
        return self._rows is not None

    @property
    def spread(self) -> float:
        """A rough condition number of the base."""
        return float(self.base.diagonal.max() / self.base.diagonal.min())

    @property
    def diagonal(self) -> Array | None:
        """The matrix, if it is diagonal in the blocks' bases."""
        is_plain = self.is_direct and self._rows is None and isinstance(self.base, Spectral)
        return self.base.diagonal if is_plain else None

    def precondition(self, r: Array) -> Array:
        """The solution with the base and the rows alone."""
        y = self.base.whiten(r)
        if self._rows is not None:
            y -= self._rows.adjoint(self._schur(self._rows(y)))
        return self.base.unwhiten(y)

    def estimate(self, r: Array) -> float:
        """rᵀ·precondition(r), as a sum of squares."""
        y, along = self.base.whiten(r), np.zeros(0)
        if self._rows is not None:
            along = self._schur(self._rows(y))
            y -= self._rows.adjoint(along)
        return float(y @ y + along @ along)

    def apply(self, x: Array) -> Array:
        """The product with the matrix."""
        assert self._parts
        self.products += 1
        return sum(
            (each.adjoint(weight * each(x)) for each, weight in self._parts), np.zeros(len(x))
        )

    def solve(self, r: Array, accuracy: float, limit: int) -> tuple[Array, bool]:
        """The solution, and whether the preconditioned residual fell by `accuracy` in time."""
        z = self.precondition(r)
        if self.is_direct:
            return z, True
        x = np.zeros(len(r))
        if self.held_weight.size:
            # Meet the equalities first, or their weight would be all that the residual shows.
            x, r = z, r - self.apply(z)
            z = self.precondition(r)
        direction, square = z, float(r @ z)
        goal = accuracy**2 * square
        for _ in range(limit):
            if square <= goal:
                break
            image = self.apply(direction)
            if not (curvature := float(direction @ image)) > 0:
                break
            x += (square / curvature) * direction
            r = r - (square / curvature) * image
            z, before = self.precondition(r), square
            square = float(r @ z)
            direction = z + (square / before) * direction
        # The last residual holds what the equalities' multipliers still lack.
        return x + z if self.held_weight.size else x, square <= goal


def _solver(products: Any) -> Any:
    """The solve with I + products."""
    k = products.shape[0]
    if scipy.sparse.issparse(products) and k > 300 and products.nnz <= 20 * k:
        matrix = scipy.sparse.csc_array(products + scipy.sparse.eye_array(k))
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        return scipy.sparse.linalg.splu(matrix, **options).solve
    factor = Triangular.of(dense(products) + np.eye(k))
    return lambda r: factor.unwhiten(factor.whiten(r))


def are_few(rows: Map, bases: Bases, most: int = 300) -> bool:
    """Whether a Schur complement of these rows is cheap beside the rest of an iteration."""
    if not isinstance(rows, Entrywise | Explicit):
        return False
    (k, size), M = rows.shape, rows.matrix()
    if isinstance(M, np.ndarray) or bases.turns(rows):
        return k * size <= 3e7 and k <= max(most, 3 * math.isqrt(2 * size))
    sharing = np.bincount(M.indices).astype(float)
    return k <= 1500 or sharing @ sharing <= 20 * k


def suits_dense(parts: list[Weighted], bases: Bases, size: int) -> bool:
    """Whether the unknowns are very few, or a few thousand under many rows of no structure."""
    if size <= _FEW_UNKNOWNS or size > _MOST_UNKNOWNS:
        return size <= _FEW_UNKNOWNS
    return any(
        isinstance(each, Explicit) and not bases.diagonal(each, 1.0)[1] and not are_few(each, bases)
        for each, _ in parts
    )


def gram_sum(parts: list[Weighted], size: int) -> Array:
    """The sum as a dense matrix."""
    matrix = np.zeros((size, size))
    for each, weight in parts:
        each.add_gram(weight, matrix)
    return matrix


def dense_system(parts: list[Weighted], damping: Array, held: Map | None = None) -> System:
    """The sum by its Cholesky factor. `damping` is added where a coordinate has nothing else."""
    matrix = gram_sum(parts, len(damping))
    matrix.flat[:: len(matrix) + 1] += damping * (matrix.diagonal() == 0)
    return System(Triangular.of(matrix), held=held)


def spectral_system(
    parts: list[Weighted], bases: Bases, damping: Array, held: Map | None = None
) -> tuple[System, bool]:
    """The sum in the blocks' bases, and whether it needed none of the `damping`."""
    diagonal, rows, is_direct = np.zeros(len(damping)), [], True
    for each, weight in parts:
        own, is_exact = bases.diagonal(each, weight)
        if not is_exact and are_few(each, bases):
            rows.append(Weighted(each, weight))
        else:
            diagonal += own
            is_direct &= is_exact
    is_bare = diagonal == 0
    base = Spectral(bases, diagonal + damping * is_bare)
    return System(base, rows, held, None if is_direct else parts), not is_bare.any()
