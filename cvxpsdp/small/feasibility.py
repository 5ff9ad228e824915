"""The linear and semidefinite constraints of a stack: what is mended, and how far they are off."""

from typing import NamedTuple

import numpy as np

from cvxpsdp.linear.conic import ConeRows
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import EPS, TINY, Array, adjoint
from cvxpsdp.numerics.stacked_systems import each, eigh_each, times
from cvxpsdp.small.fits import Fits
from cvxpsdp.solvers.interior.program import Arranged

# A diagonal entry is measured against at least this part of the largest.
_LEAST_SCALE = 1e-14


class _Lone(NamedTuple):
    """Rows that each are one multiple of one unknown."""

    rows: Array
    columns: Array
    factors: Array

    @classmethod
    def of(cls, M: Array, rows: Array) -> "_Lone":
        rows = rows[np.count_nonzero(M[rows], axis=1) == 1]
        columns = np.abs(M[rows]).argmax(axis=1)
        return cls(rows, columns, M[rows, columns])


class Constraints:
    """Each is judged on its own scale, as in the certificate of larger models.

    Parameters
    ----------
    groups
        The cones among the rows of K that are constraints of the model, with their rows.
    K, E
        With zeros in the rows that depend on Parameters.
    """

    def __init__(self, groups: list[tuple[ConeRows, Array]], K: Array, E: Array) -> None:
        self._frames = [(c.frame, rows.reshape(-1, c.length)) for c, rows in groups if c.frame]
        self._linear = next((rows for cone, rows in groups if not cone.frame), np.zeros(0, int))
        self._bounds, self._pins = _Lone.of(K, self._linear), _Lone.of(E, np.arange(len(E)))
        #: The cones whose entries are unknowns, each a different one.
        self._matrices: list[tuple[Block, _Lone]] = [
            (frame, lone)
            for frame, rows in reversed(self._frames)
            for lone in (_Lone.of(K, own) for own in rows)
            if len(set(lone.columns.tolist())) == frame.size
        ]
        is_diagonal = np.zeros(K.shape[1], bool)
        for frame, lone in self._matrices:
            is_diagonal[lone.columns[frame.diagonal]] = True
        picked = {column for _, lone in self._matrices for column in lone.columns.tolist()}
        #: Whether those are all the cones, and the equalities concern their diagonals alone.
        self.is_mendable = bool(
            len(picked) == len(K) and E.any(axis=1).all() and not E[:, ~is_diagonal].any()
        )

    def mended(self, fits: Fits, given: Array) -> Array:
        """The point on its equalities, within its bounds, and with matrices that are PSD."""
        program, x = fits.matrices.program, given.copy()
        if program.equalities is not None:
            x += program.equalities.repair(times(program.E, x) + fits.e)
            rows, columns, factors = self._pins
            x[:, columns] = 0 - fits.e[:, rows] / factors
        if len(self._bounds.rows):
            rows, columns, factors = self._bounds
            member, k = np.nonzero(x[:, columns] * factors + fits.d[:, rows] < 0)
            x[member, columns[k]] = 0 - fits.d[member, rows[k]] / factors[k]
        for frame, (rows, columns, factors) in self._matrices:
            # A congruence gives each matrix the diagonal that it now has, and keeps its rank.
            d = fits.d[:, rows]
            t = x[:, columns] * factors + d
            diagonal = np.maximum(t[:, frame.diagonal], 0)
            if self.is_mendable and program.equalities is not None:
                t = given[:, columns] * factors + d
            C = frame.unpack(t) / _roots(np.abs(t[:, frame.diagonal]))
            is_outside = _indefiniteness(C[:, None])[:, 0] > 0
            if is_outside.any():
                values, V = eigh_each(C[is_outside])
                C[is_outside] = (V * np.maximum(values, 0)[:, None]) @ adjoint(V)
            elif not (self.is_mendable and program.equalities is not None):
                continue
            own = C.diagonal(0, 1, 2).real
            own = np.sqrt(diagonal / np.where(own > EPS, own, np.inf))
            t = frame.pack(C * (own[:, None] * own[..., None]))
            t[:, frame.diagonal] = diagonal
            x[:, columns] = (t - d) / factors
        return x

    def is_inside(self, program: Arranged) -> Array:
        """Whose slack d is within the cones."""
        least = [program.d[:, self._linear]]
        for frame, rows in self._frames:
            C = frame.unpack(program.d[:, rows])
            least.append(each(np.linalg.eigvalsh, C)[..., 0])
        return np.asarray((np.concatenate(least, axis=1) >= 0).all(axis=1))

    def scale(self, x: Array) -> Array:
        """Entry (i, j) of a PSD matrix has the scale √(AᵢᵢAⱼⱼ), and any other its own modulus."""
        scale = np.abs(x)
        for frame, (_, columns, factors) in self._matrices:
            own, (i, j) = scale[:, columns] * np.abs(factors), frame.entries
            root = np.sqrt(own[:, frame.diagonal])
            scale[:, columns] = np.maximum(own, root[:, i] * root[:, j]) / np.abs(factors)
        return scale

    def violation(self, fits: Fits, x: Array) -> Array:
        """The worst relative violation, beyond rounding."""
        program, scale = fits.matrices.program, self.scale(x)
        t, sizes = times(program.K, x) + fits.d, times(np.abs(program.K), scale) + np.abs(fits.d)
        misses = [np.zeros((len(x), 1)), -t[:, self._linear] / (sizes[:, self._linear] + TINY)]
        if fits.e.size:
            own = times(np.abs(program.E), scale) + np.abs(fits.e) + TINY
            misses.append(np.abs(times(program.E, x) + fits.e) / own)
        for frame, rows in self._frames:
            C = frame.unpack(t[:, rows]) / _roots(sizes[:, rows[:, frame.diagonal]])
            misses.append(_indefiniteness(C))
        return np.maximum(np.hstack(misses).max(axis=1) - 8 * EPS, 0)


def _indefiniteness(C: Array) -> Array:
    """Minus the least eigenvalue beyond rounding, for matrices whose diagonals are at most 1."""
    return np.asarray(-each(np.linalg.eigvalsh, C)[..., 0] - 8 * EPS * C.shape[-1])


def _roots(diagonal: Array) -> Array:
    """√(dᵢdⱼ)."""
    root = np.sqrt(diagonal + _LEAST_SCALE * diagonal.max(axis=-1, keepdims=True) + TINY)
    return np.asarray(root[..., None] * root[..., None, :])
