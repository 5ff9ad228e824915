"""The linear system of a step: (P + KᵀTᵀTK)·dx = b, within the equalities."""

from typing import Any

import numpy as np
import scipy.sparse

from cvxpsdp.linear.conic import NONNEGATIVE
from cvxpsdp.linear.maps import dense
from cvxpsdp.numerics.linalg import EPS, Array
from cvxpsdp.solvers.interior.cones import Scaling
from cvxpsdp.solvers.interior.program import Arranged, Equalities, for_products, rows_of
from cvxpsdp.solvers.interior.stacked_systems import (
    cholesky,
    gram_solve,
    of_members,
    times,
    transposed_times,
    weighted_gram,
)

# What is added to the diagonal, as a part of it: always, and then where rounding has made the
# matrix indefinite. The next step starts from fresh residuals, and so makes up for the error.
_SHIFTS = (4 * EPS, 1e-13, 1e-10, 1e-7)


class Newton:
    """Factors and solves it.

    An absolute value or a hinge brings an unknown that is in two inequalities and nowhere else.
    It is eliminated, which leaves one row for the *pair*, so that only the model's own unknowns
    count towards the order of the matrix.
    """

    def __init__(self, program: Arranged) -> None:
        K = program.K
        self._bounds, self._first, self._second = _pairs(program)
        self._kept = np.setdiff1d(np.arange(K.shape[-1]), self._bounds)
        self._slopes = [_entries(K, rows, self._bounds) for rows in (self._first, self._second)]
        self._blocks = [self._columns(rows_of(K, span)) for _, span in program.groups]
        if len(self._bounds):
            rows, (a, b) = self._blocks[0], (slope.mT for slope in self._slopes)
            self._single = np.setdiff1d(np.arange(rows.shape[-2]), [self._first, self._second])
            first, second = rows_of(rows, self._first), rows_of(rows, self._second)
            if scipy.sparse.issparse(rows):
                parts = [rows[self._single], first.multiply(b) - second.multiply(a)]
                self._blocks[0] = scipy.sparse.vstack(parts, "csr")
            else:
                parts = [rows_of(rows, self._single), first * b - second * a]
                self._blocks[0] = np.concatenate(parts, axis=-2)
        self._blocks = [for_products(block) for block in self._blocks]
        self._P = dense(self._columns(rows_of(program.P, self._kept)))
        self._K, self._equalities = K, program.equalities
        if self._equalities is not None:
            along, across, mixing = self._equalities
            self._equalities = Equalities(self._columns(along), self._columns(across), mixing)

    def _columns(self, M: Any) -> Any:
        if not len(self._bounds):
            return M
        return M[..., self._kept] if isinstance(M, np.ndarray) else M[:, self._kept]

    def keep(self, members: Array) -> None:
        """Go on with these members only."""
        self._P, self._K = of_members(self._P, members), of_members(self._K, members)
        self._slopes = [of_members(M, members) for M in self._slopes]
        self._blocks = [of_members(M, members) for M in self._blocks]
        if self._equalities is not None:
            self._equalities = Equalities(*(of_members(M, members) for M in self._equalities))

    def factor(self, scalings: list[Scaling], count: int) -> None:
        """For this many members, with these scalings."""
        M = np.broadcast_to(self._P, (count, *self._P.shape[-2:])).copy()
        for k, (scaling, block) in enumerate(zip(scalings, self._blocks, strict=True)):
            if k or not len(self._bounds):
                M += scaling.gram(block)
                continue
            weights = scaling.scale(scaling.scale(np.ones(1)))
            (a, b), ends = (slope[..., 0, :] for slope in self._slopes), (self._first, self._second)
            first, second = (weights[:, rows] for rows in ends)
            self._pivots = first * a * a + second * b * b
            self._shares = first * a / self._pivots, second * b / self._pivots
            paired = first * second / self._pivots
            M += weighted_gram(block, np.hstack([weights[:, self._single], paired]))
        if self._equalities is not None:
            M = self._equalities.regularised(M)
        self._R = _triangle(M)

    def solve(self, b: Array) -> Array:
        """dx."""
        if not len(self._bounds):
            return self._solve_kept(b)
        own, spread, dx = b[:, self._bounds], np.zeros((len(b), self._K.shape[-2])), 0 * b
        spread[:, self._first], spread[:, self._second] = (share * own for share in self._shares)
        dx[:, self._kept] = self._solve_kept((b - transposed_times(self._K, spread))[:, self._kept])
        t, (first, second) = times(self._K, dx), self._shares
        coupled = first * t[:, self._first] + second * t[:, self._second]
        dx[:, self._bounds] = own / self._pivots - coupled
        return dx

    def _solve_kept(self, b: Array) -> Array:
        if self._equalities is None:
            return gram_solve(self._R, b)
        return self._equalities.projected(gram_solve(self._R, self._equalities.reduced(b)))


def _triangle(M: Array, shifts: tuple[float, ...] = _SHIFTS) -> Array:
    """R with RᵀR = M, which is overwritten. An unknown that nothing holds stays where it is."""
    diagonal = np.einsum("kii->ki", M)
    diagonal += np.where(diagonal == 0, 1, shifts[0] * diagonal)
    R = cholesky(M)
    failed = np.isnan(R[:, -1:, -1:]).any(axis=(1, 2)) & np.isfinite(diagonal).all(axis=1)
    if shifts[1:] and failed.any():
        R[failed] = _triangle(M[failed], shifts[1:])
    return R


def _pairs(program: Arranged) -> tuple[Array, Array, Array]:
    """The unknowns to eliminate, and the first and the second row of each."""
    K, groups = program.K, program.groups
    if not groups or groups[0][0].kind != NONNEGATIVE or program.curvature.all():
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, int)
    pattern = scipy.sparse.csc_array(K != 0 if K.ndim == 2 else K.any(axis=0))
    pattern.sort_indices()
    is_held = program.curvature.any(axis=0) | program.E.any(axis=tuple(range(program.E.ndim - 1)))
    columns = np.flatnonzero((np.diff(pattern.indptr) == 2) & ~is_held)
    first, second = (pattern.indices[pattern.indptr[columns] + k] for k in (0, 1))
    uses = np.bincount(np.concatenate([first, second]), minlength=K.shape[-2])
    is_pair = (second < groups[0][1].stop) & (uses[first] == 1) & (uses[second] == 1)
    return columns[is_pair], first[is_pair], second[is_pair]


def _entries(K: Any, rows: Array, columns: Array) -> Array:
    """As a matrix of one row."""
    if isinstance(K, np.ndarray):
        return K[..., None, rows, columns]
    return np.reshape(dense(K[rows, columns]), (1, -1)) if len(rows) else np.zeros((1, 0))
