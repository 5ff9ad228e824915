"""Solve with a sum of weighted Gram matrices: the linear step, and the certificate's one solve.

A *base* takes what it can exactly: everything if it is dense, and otherwise what acts entry by
entry in the blocks' bases. A few more rows join it through a Schur complement. If anything is left
after that, the two are the preconditioner of conjugate gradients.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from cvxpsdp.linear.bases import Bases
from cvxpsdp.linear.flat_directions import FlatDirections
from cvxpsdp.linear.maps import Entrywise, Explicit, Map, Weighted, dense, scale_rows
from cvxpsdp.numerics.linalg import Array

# An equality is a row that is this much stiffer than the rest, which redundant ones cannot upset.
_HOLD = 1e7
# Rows of unit length are damped by this much, which one refinement makes up for.
_REDUNDANT = 1e-11
#: Up to so many unknowns a dense factor is always the quickest; up to the next, if rows have no
#: structure.
FEW_UNKNOWNS, _MOST_UNKNOWNS = 150, 2500
# So many rows of any kind are cheap to take through a Schur complement.
_FEW_ROWS = 300
_trsv = scipy.linalg.blas.dtrsv


class Base(ABC):
    """A positive definite matrix FFᵀ. `diagonal` holds its pivots."""

    diagonal: Array

    def pull(self, r: Array) -> Array:
        """A gradient in the coordinates of F."""
        return r

    def push(self, x: Array) -> Array:
        """A point, from the coordinates of F. It may be overwritten."""
        return x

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


class Diagonal(Base):
    """A diagonal matrix in the blocks' bases."""

    def __init__(self, bases: Bases, diagonal: Array) -> None:
        self._bases, self.diagonal, self._scale = bases, diagonal, diagonal**-0.5

    def pull(self, r: Array) -> Array:
        return self._bases.pull(r) if self._bases.of else r

    def push(self, x: Array) -> Array:
        return self._bases.push(x)

    def whiten(self, r: Array) -> Array:
        return r * self._scale

    def unwhiten(self, y: Array) -> Array:
        y *= self._scale
        return y

    def whiten_rows(self, rows: Map) -> Any:
        M = self._bases.rows(rows)
        return M * self._scale if isinstance(M, np.ndarray) else M.multiply(self._scale).tocsr()


class Remainder(NamedTuple):
    """What a matrix has in place of its base, where that is only an approximation.

    Attributes
    ----------
    diagonal, turned
        A diagonal and matrix products, in the base's coordinates.
    others
        All else, in the coordinates of x.
    flat_directions
        Of the products, each with its curvature.
    """

    diagonal: Array
    turned: list[Weighted]
    others: list[Weighted]
    flat_directions: list[tuple[FlatDirections, Array]]


class System:
    """base + Σ rows + held equalities; with a `remainder`, only a preconditioner.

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
        remainder: Remainder | None = None,
    ) -> None:
        self.base, self._remainder, self.products = base, remainder, 0
        strips = [
            scale_rows(base.whiten_rows(each), np.sqrt(np.broadcast_to(weight, each.shape[0])))
            for each, weight in rows or ()
        ]
        self.held_weight = np.zeros(0)
        if held is not None:
            B = base.whiten_rows(held)
            self.held_weight = _HOLD / (B**2 @ np.ones(B.shape[1]))
            strips.append(scale_rows(B, np.sqrt(self.held_weight)))
        self._rows = Explicit.stacked(list(map(Explicit, strips))) if strips else None
        if self._rows is not None:
            self._schur = _solver(self._rows.rows @ self._rows.rows.T)

    @property
    def is_direct(self) -> bool:
        """Whether it is solved with no iteration."""
        return self._remainder is None

    @property
    def row_count(self) -> int:
        """The order of its Schur complement."""
        return 0 if self._rows is None else self._rows.shape[0]

    @property
    def spread(self) -> float:
        """A rough condition number of the base."""
        return float(self.base.diagonal.max() / self.base.diagonal.min())

    @property
    def diagonal(self) -> Array | None:
        """The matrix, if it is diagonal in the blocks' bases."""
        is_plain = self.is_direct and self._rows is None and isinstance(self.base, Diagonal)
        return self.base.diagonal if is_plain else None

    def estimate(self, r: Array) -> float:
        """rᵀM⁻¹r by the preconditioner alone, in a form that cannot cancel."""
        y = self.base.whiten(self.base.pull(r))
        if self._rows is None:
            return float(y @ self._relax(y))
        along = self._schur(self._rows(y))
        y -= self._rows.adjoint(along)
        return float(y @ y + along @ along)

    def solve(self, r: Array, accuracy: float, limit: int) -> tuple[Array, bool]:
        """The solution, and whether it reached the relative `accuracy` in `limit` products.

        Both it and r are in the base's coordinates.
        """
        r = self.base.whiten(r)
        y, is_solved = (self._relax(r), True) if self.is_direct else self._cg(r, accuracy, limit)
        return self.base.unwhiten(y), is_solved

    def _relax(self, r: Array) -> Array:
        """The preconditioner, in whitened coordinates."""
        if self._rows is not None:
            return r - self._rows.adjoint(self._schur(self._rows(r)))
        if self._remainder is None or not self._remainder.flat_directions:
            return r
        root, step = np.sqrt(self.base.diagonal), np.zeros(len(r))
        for flat, curvature in self._remainder.flat_directions:
            flat.add_step(root * r, curvature, step)
        return r + root * step

    def _apply(self, y: Array) -> Array:
        """The matrix, in whitened coordinates."""
        assert self._remainder is not None
        base, (diagonal, turned, others, _) = self.base, self._remainder
        self.products += 1
        x = base.unwhiten(y.copy())
        total = _gram_product(turned, x, diagonal * x)
        if others:
            total += base.pull(_gram_product(others, base.push(x), np.zeros(len(x))))
        total = base.whiten(total)
        return total if self._rows is None else total + self._rows.adjoint(self._rows(y))

    def _cg(self, r: Array, accuracy: float, limit: int) -> tuple[Array, bool]:
        y, z = np.zeros(len(r)), self._relax(r)
        if self.held_weight.size:
            # Meet the equalities first, or their weight would be all that the residual shows.
            y, r = z, r - self._apply(z)
            z = self._relax(r)
        direction, square = z, float(r @ z)
        goal, is_solved = accuracy**2 * square, not square > 0
        for count in range(1, 1 + limit * (not is_solved)):
            image = self._apply(direction)
            if not (curvature := float(direction @ image)) > 0:
                break
            y += (square / curvature) * direction
            r = r - (square / curvature) * image
            z, before = self._relax(r), square
            square = float(r @ z)
            # Where it takes many products the matrix is ill conditioned, and the error is larger
            # than the residual shows.
            if is_solved := square * count <= goal:
                break
            direction = z + (square / before) * direction
        # The last residual holds what the equalities' multipliers still lack.
        return y + z if self.held_weight.size else y, is_solved


def _gram_product(parts: list[Weighted], x: Array, total: Array) -> Array:
    for each, weight in parts:
        total += each.normal(x, weight)
    return total


def _solver(products: Any) -> Any:
    """The solve with I + products."""
    k = products.shape[0]
    if scipy.sparse.issparse(products) and k > 300 and products.nnz <= 20 * k:
        matrix = scipy.sparse.csc_array(products + scipy.sparse.eye_array(k))
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        return scipy.sparse.linalg.splu(matrix, **options).solve
    factor = Triangular.of(dense(products) + np.eye(k))
    return lambda r: factor.unwhiten(factor.whiten(r))


def row_solver(rows: Map) -> Callable[[Array], Array]:
    """The solve with rows·rowsᵀ, for sides in its range. Rows may be redundant."""
    M = rows.matrix()
    scale = np.sqrt(_REDUNDANT**-1 / (M**2 @ np.ones(M.shape[1])))
    stiff = Explicit(scale_rows(M, scale))
    damped = _solver(stiff.rows @ stiff.rows.T)

    def solve(r: Array) -> Array:
        y = damped(r := scale * r)
        return scale * (y + damped(r - stiff(stiff.adjoint(y))))

    return solve


def are_sparse(rows: Map) -> bool:
    """Whether each row shares coordinates with few others, so that rows·rowsᵀ is sparse too."""
    if isinstance(M := rows.matrix(), np.ndarray):
        return False
    sharing = np.bincount(M.indices).astype(float)
    return bool(sharing @ sharing <= 20 * rows.shape[0])


def are_few(rows: Map, bases: Bases) -> bool:
    """Whether a Schur complement of these rows is cheap beside the rest of an iteration."""
    if not isinstance(rows, Entrywise | Explicit):
        return False
    (k, size), M = rows.shape, rows.matrix()
    if isinstance(M, np.ndarray) or bases.turns(rows):
        return k * size <= 3e7 and k <= max(_FEW_ROWS, 3 * math.isqrt(2 * size))
    return k <= 1500 or are_sparse(rows)


def suits_dense(maps: list[Map], bases: Bases, size: int) -> bool:
    """Whether the unknowns are very few, or a few thousand under many rows of no structure."""
    if size <= FEW_UNKNOWNS or size > _MOST_UNKNOWNS:
        return size <= FEW_UNKNOWNS
    return any(
        isinstance(each, Explicit)
        and not bases.diagonal(each, 1.0)[1]
        and (each.shape[0] > size or not are_few(each, bases))
        for each in maps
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
) -> tuple[System, int]:
    """The sum in the blocks' bases, and how many coordinates needed their `damping`."""
    exact, rough = np.zeros((2, len(damping)))
    rows, turned, others = [], [], []
    for each, weight in parts:
        own, is_exact = bases.diagonal(each, weight)
        if is_exact:
            exact += own
        elif are_few(each, bases):
            rows.append(Weighted(each, weight))
        else:
            rough += own
            if each in bases.products:
                turned.append(Weighted(bases.products[each], weight))
            else:
                others.append(Weighted(each, weight))
    is_bare = exact + rough == 0
    base = Diagonal(bases, exact + rough + damping * is_bare)
    flat_directions = []
    for each, weight in parts:
        for flat in bases.flat_directions(each):
            rest = base.diagonal - (1 - 1e-10) * bases.diagonal(each, weight)[0]
            flat_directions.append((flat, flat.curvature(weight, rest)))
    remainder = Remainder(exact, turned, others, flat_directions) if turned or others else None
    return System(base, rows, held, remainder), int(is_bare.sum())
