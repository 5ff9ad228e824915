"""Functions of a vector through its eigenvalues in a cone, and their derivatives.

Vectors have a row for each member, and so have the eigenvalues of all the cones together.
"""

import copy
import functools
from typing import Self

import numpy as np

from cvxpsdp.linear.argument import spans_of
from cvxpsdp.linear.conic import NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, ConeRows
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers.interior.stacked_systems import eigh_each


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
        V, (i, j, sums, pack, phases) = self._V, _pairs(self._frame)
        count, repeats, order, _ = V.shape
        # Column (i, j) of Q has the coordinates of the Hermitian part of vᵢvⱼᴴ, or of 1j times it.
        outer = V.take(i, axis=-1)[:, :, :, None] * V.conj().take(j, axis=-1)[:, :, None]
        outer = outer.reshape(count, repeats, order * order, -1)
        Q = pack @ (_parts(outer * phases) if self._frame.is_complex else outer)
        slopes = (above.reshape(-1, order) @ sums[0]) / (below.reshape(-1, order) @ sums[1])
        J = (Q * slopes.reshape(count, repeats, 1, -1)) @ Q.mT
        if repeats == 1:
            return np.asarray(M @ J[:, 0])
        return _side_by_side(M.reshape(*M.shape[:-1], repeats, -1).swapaxes(-2, -3) @ J)


class OnOneMatrix(OnOrthant):
    """For a lone member: all cones as the diagonal blocks of one matrix, which saves NumPy calls.

    The eigenvalues come in ascending order, whichever cone they belong to.
    """

    #: Beyond this order the arithmetic outweighs the calls.
    MOST = 12

    def __init__(self, cones: tuple[ConeRows, ...], v: Array) -> None:
        self._frame, self._basis, self._pairs = _joint(cones)
        slots = v[0].dot(self._basis)
        M = (slots.view(complex) if self._frame.is_complex else slots).reshape(self._frame.shape)
        values, self._V = eigh_each(M)
        self.values = values[None]

    @classmethod
    def suits(cls, cones: tuple[ConeRows, ...]) -> bool:
        """Whether it can stand for these cones."""
        order = sum(each.repeats * (each.frame.shape[0] if each.frame else 1) for each in cones)
        return order <= cls.MOST and all(each.kind != SECOND_ORDER for each in cones)

    def rebuilt(self, values: Array) -> Array:
        M = (self._V * values).dot(self._V.conj().T)
        return np.asarray(self._basis.dot(M.ravel().view(float))[None])

    def chained(self, M: Array, above: Array, below: Array) -> Array:
        V, (i, j, sums, pack, phases) = self._V, self._pairs
        outer = (V.take(i, 1)[:, None] * V.conj().take(j, 1)).reshape(-1, len(i))
        Q = pack.dot(_parts(outer * phases) if self._frame.is_complex else outer)
        return np.asarray(M.dot((Q * (above.dot(sums[0]) / below.dot(sums[1]))).dot(Q.T))[None])


DECOMPOSITIONS = {NONNEGATIVE: OnOrthant, SECOND_ORDER: OnLorentz, SEMIDEFINITE: OnMatrices}


def eigenvalue_rows(groups: list[tuple[ConeRows, slice]]) -> Array:
    """For each eigenvalue, a row where the identity of its cone is 1."""
    parts = []
    for rows, span in groups:
        own = [0] * (1 + (rows.kind == SECOND_ORDER)) if rows.frame is None else rows.frame.diagonal
        parts.append((np.arange(span.start, span.stop, rows.length)[:, None] + own).ravel())
    return np.concatenate(parts)


@functools.lru_cache(64)
def _pairs(frame: Block) -> tuple[Array, ...]:
    """For each coordinate i, j and a phase; matrices that add numbers i and j; and `pack`."""
    (i, j), identity, pack = frame.entries, np.eye(frame.shape[0]), frame.basis().toarray().T
    sums = identity[:, i] + identity[:, j]
    if frame.is_complex:
        pack = np.hstack([pack[:, ::2], pack[:, 1::2]])
    phases = np.where(frame.layout.first % 2, 1j, 1)
    return i, j, np.array([sums * np.where(i == j, 1, 2), sums]), pack, phases


@functools.lru_cache(64)
def _joint(cones: tuple[ConeRows, ...]) -> tuple[Block, Array, tuple[Array, ...]]:
    """The frame of the joint matrix, its slots for each row, and its `_pairs` for those rows."""
    frames = [c.frame or Block((1, 1), HERMITIAN) for c in cones for _ in range(c.repeats)]
    spans = spans_of([frame.shape[0] for frame in frames])
    joint = Block((spans[-1].stop,) * 2, HERMITIAN, any(frame.is_complex for frame in frames))
    matrices = []
    for frame, span in zip(frames, spans, strict=True):
        matrices.append(
            np.zeros((frame.size, *joint.shape), complex if joint.is_complex else float)
        )
        matrices[-1][:, span, span] = frame.unpack(np.eye(frame.size))
    basis, (i, j, sums, pack, phases) = np.concatenate(matrices), _pairs(joint)
    return (
        joint,
        basis.reshape(len(basis), -1).view(float),
        (i, j, sums, joint.pack(basis) @ pack, phases),
    )


def _parts(M: Array) -> Array:
    return np.concatenate([M.real, M.imag], axis=-2)


def _side_by_side(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2).reshape(len(blocks), blocks.shape[2], -1)
