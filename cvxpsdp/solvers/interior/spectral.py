"""Functions of a vector through its eigenvalues in a cone, and their derivatives.

Vectors have a row for each member, and so have the eigenvalues of all the cones together.
"""

import copy
import functools
from typing import Self

import numpy as np

from cvxpsdp.linear.conic import NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, ConeRows
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.stacked_systems import eigh_each


class OnOrthant:
    """The eigenvalues are the entries."""

    def __init__(self, rows: ConeRows, v: Array) -> None:
        self.values = v

    def rebuilt(self, values: Array) -> Array:
        """The vector that has these eigenvalues instead."""
        return values

    def chained(self, M: Array, above: Array, below: Array) -> Array:
        """M times the derivative of a function of the eigenvalues.

        Its divided difference between eigenvalues i and j is (aboveᵢ + aboveⱼ)/(belowᵢ + belowⱼ).
        """
        return np.asarray(M * (above / below)[:, None])

    def only(self, members: Array) -> Self:
        """For some members."""
        part = copy.copy(self)
        vars(part).update(
            {k: v[members] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        )
        return part


class OnLorentz(OnOrthant):
    """Each cone has the two eigenvalues v₀ ∓ ‖(v₁, …)‖."""

    def __init__(self, rows: ConeRows, v: Array) -> None:
        v = v.reshape(len(v), rows.repeats, rows.length)
        tail = np.sqrt(np.vecdot(v[..., 1:], v[..., 1:]))[..., None]
        self.values = (v[..., :1] + tail * [-1, 1]).reshape(len(v), -1)
        self._axes = (v / np.where(tail > 0, tail, 1))[:, :, None] * [[-0.5], [0.5]]
        self._axes[..., 0] = 0.5

    def rebuilt(self, values: Array) -> Array:
        return np.asarray(values.reshape(len(values), -1, 1, 2) @ self._axes).reshape(
            len(values), -1
        )

    def chained(self, M: Array, above: Array, below: Array) -> Array:
        count, repeats, _, length = self._axes.shape
        above, below = above.reshape(count, repeats, 2, 1), below.reshape(count, repeats, 2, 1)
        across = above.sum(axis=2, keepdims=True) / below.sum(axis=2, keepdims=True)
        along = 2 * (above / below - across) * self._axes
        M = M.reshape(*M.shape[:-1], repeats, length).swapaxes(-2, -3)
        return _side_by_side(M * across + M @ self._axes.mT @ along)


class OnMatrices(OnOrthant):
    """Those of Hermitian matrices."""

    def __init__(self, rows: ConeRows, v: Array) -> None:
        assert rows.frame is not None
        self._frame = rows.frame
        values, self._V = eigh_each(rows.frame.unpack(v.reshape(len(v), rows.repeats, -1)))
        self.values = values.reshape(len(v), -1)

    def rebuilt(self, values: Array) -> Array:
        V = self._V
        M = (V * values.reshape(len(V), -1, 1, V.shape[-1])) @ V.conj().mT
        return self._frame.pack_own(M).reshape(len(V), -1)

    def chained(self, M: Array, above: Array, below: Array) -> Array:
        V, (i, j, sums, real, imaginary) = self._V, _pairs(self._frame)
        count, repeats, order, _ = V.shape
        # Column (i, j) of Q has the coordinates of the Hermitian part of vᵢvⱼᴴ, or of 1j times it.
        outer = V.take(i, axis=-1)[:, :, :, None] * V.conj().take(j, axis=-1)[:, :, None]
        outer = outer.reshape(count, repeats, order * order, -1)
        if self._frame.is_complex:
            outer *= imaginary
            outer = np.concatenate([outer.real, outer.imag], axis=2)
        Q = real @ outer
        slopes = (above.reshape(-1, order) @ sums[0]) / (below.reshape(-1, order) @ sums[1])
        J = (Q * slopes.reshape(count, repeats, 1, -1)) @ Q.mT
        if repeats == 1:
            return np.asarray(M @ J[:, 0])
        return _side_by_side(M.reshape(*M.shape[:-1], repeats, -1).swapaxes(-2, -3) @ J)


DECOMPOSITIONS = {NONNEGATIVE: OnOrthant, SECOND_ORDER: OnLorentz, SEMIDEFINITE: OnMatrices}


@functools.lru_cache(64)
def _pairs(frame: Block) -> tuple[Array, ...]:
    """For each coordinate i, j and a phase; matrices that add numbers i and j; and `pack`."""
    (i, j), identity, pack = frame.entries, np.eye(frame.shape[0]), frame.basis().toarray().T
    sums = identity[:, i] + identity[:, j]
    if frame.is_complex:
        pack = np.hstack([pack[:, ::2], pack[:, 1::2]])
    phases = np.where(frame.layout.first % 2, 1j, 1)
    return i, j, np.array([sums * np.where(i == j, 1, 2), sums]), pack, phases


def _side_by_side(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2).reshape(len(blocks), blocks.shape[2], -1)
