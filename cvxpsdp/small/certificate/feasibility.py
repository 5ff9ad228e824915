"""The linear and semidefinite constraints of a stack: what is mended, and how far they are off."""

from typing import NamedTuple

import numpy as np

from cvxpsdp.linear.conic import ConeRows
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import EPS, TINY, Array, adjoint
from cvxpsdp.small.fits import Fits
from cvxpsdp.solvers.interior.stacked_systems import each, eigh_each, is_definite, times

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
        self._leeway = np.ones(len(K))
        for frame, rows in self._frames:
            self._leeway[rows[:, frame.diagonal]] += 8 * EPS * frame.shape[0]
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

    def mended(self, fits: Fits, given: Array) -> tuple[Array, Array]:
        """The point on its equalities, in its bounds, with PSD matrices; and its violation."""
        program, x = fits.matrices.program, given.copy()
        if program.equalities is not None:
            x += program.equalities.repair(times(program.E, x) + fits.e)
            rows, columns, factors = self._pins
            x[:, columns] = 0 - fits.e[:, rows] / factors
        if len(self._bounds.rows):
            rows, columns, factors = self._bounds
            member, k = np.nonzero(x[:, columns] * factors + fits.d[:, rows] < 0)
            x[member, columns[k]] = 0 - fits.d[member, rows[k]] / factors[k]
        if self.is_mendable and program.equalities is not None:
            x = self._rescaled(fits.d, given, x, projects=False)
        violation = self._violation(fits, x)
        if self._matrices and (is_off := violation > 0).any():
            x[is_off] = self._rescaled(fits.d[is_off], x[is_off], x[is_off], projects=True)
            violation[is_off] = self._violation(fits.only(is_off), x[is_off])
        return x, violation

    def _rescaled(self, d: Array, given: Array, x: Array, *, projects: bool) -> Array:
        """x, with the matrices of `given` scaled to its diagonals, which keeps their ranks."""
        for frame, (rows, columns, factors) in self._matrices:
            t, target = (point.take(columns, 1) * factors + d.take(rows, 1) for point in (given, x))
            C = frame.unpack(t) / _roots(np.abs(t[:, frame.diagonal]))
            if projects:
                values, V = eigh_each(C)
                C = (V * np.maximum(values, 0)[:, None]) @ adjoint(V)
            own, diagonal = C.diagonal(0, 1, 2).real, np.maximum(target[:, frame.diagonal], 0)
            own = np.sqrt(diagonal / np.where(own > EPS, own, np.inf))
            t = frame.pack(C * (own[:, None] * own[..., None]))
            t[:, frame.diagonal] = diagonal
            x[:, columns] = (t - d[:, rows]) / factors
            given = x if projects else given
        return x

    def is_inside(self, slack: Array) -> Array:
        """Who is within the cones."""
        found = (slack.take(self._linear, 1) >= 0).all(axis=1) if len(self._linear) else True
        for frame, rows in self._frames:
            own = is_definite(frame.unpack(slack.take(rows, 1)))
            found = found & (own[:, 0] if len(rows) == 1 else own.all(axis=1))
        return np.full(len(slack), found)

    def scale(self, x: Array) -> Array:
        """Entry (i, j) of a PSD matrix has the scale √(AᵢᵢAⱼⱼ), and any other its own modulus."""
        scale = np.abs(x)
        for frame, (_, columns, factors) in self._matrices:
            own, (i, j) = scale[:, columns] * np.abs(factors), frame.entries
            root = np.sqrt(own[:, frame.diagonal])
            scale[:, columns] = np.maximum(own, root[:, i] * root[:, j]) / np.abs(factors)
        return scale

    def _violation(self, fits: Fits, x: Array) -> Array:
        """The worst relative violation, beyond rounding."""
        program = fits.matrices.program
        t, off = times(program.K, x) + fits.d, np.abs(times(program.E, x) + fits.e)
        # Most points are feasible even on the scale of their own entries, which is quick to see.
        sizes = times(np.abs(program.E), np.abs(x)) + np.abs(fits.e)
        if (off <= 8 * EPS * sizes).all() and self.is_inside(t * self._leeway).all():
            return np.zeros(len(x))
        scale = self.scale(x)
        sizes = times(np.abs(program.K), scale) + np.abs(fits.d)
        misses = [np.zeros((len(x), 1)), -t[:, self._linear] / (sizes[:, self._linear] + TINY)]
        misses.append(off / (times(np.abs(program.E), scale) + np.abs(fits.e) + TINY))
        for frame, rows in self._frames:
            C = frame.unpack(t[:, rows]) / _roots(sizes[:, rows[:, frame.diagonal]])
            misses.append(_indefiniteness(C))
        return np.maximum(np.hstack(misses).max(axis=1) - 8 * EPS, 0)


def _indefiniteness(C: Array) -> Array:
    """Minus the least eigenvalue beyond rounding, for matrices whose diagonals are at most 1."""
    C, least = C + 8 * EPS * C.shape[-1] * np.eye(C.shape[-1]), np.zeros(C.shape[:-2])
    if not (is_clear := is_definite(C)).all():
        least[~is_clear] = each(np.linalg.eigvalsh, C[~is_clear])[:, 0]
    return -least


def _roots(diagonal: Array) -> Array:
    """√(dᵢdⱼ)."""
    root = np.sqrt(diagonal + _LEAST_SCALE * diagonal.max(axis=-1, keepdims=True) + TINY)
    return np.asarray(root[..., None] * root[..., None, :])
