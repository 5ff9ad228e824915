"""Constraints that no positive definite matrix meets, such as A[0, 0] = 0 or a correlation of 1.

An iteration only creeps towards such a face of the cone, so the cone is replaced by the face.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from cvxpsdp.linear.maps import dense
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.numerics.linalg import (
    EPS,
    Array,
    adjoint,
    complement,
    eigh,
    gram,
    norm,
    null_and_range,
)
from cvxpsdp.terms.interface import Cone

# A null vector is a new one if this much of it lies off the others.
_INDEPENDENT = 1e-7
# The rounding of an eigenvalue of the room between two bounds, for each row, on their own scale.
_TOUCHING = 8 * EPS


class Face(NamedTuple):
    """The matrices C of a cone with C·null = 0.

    Attributes
    ----------
    rows, partners, exposing
        The proof: multipliers of the scalar terms, and of other cones by their numbers, that add up
        to a PSD matrix with the range of `null`; and that matrix.
    """

    null: Array
    rows: Array
    partners: dict[int, Array]
    exposing: Array


def find_face(cone: Cone, scalars: Scalars, others: Mapping[int, Cone]) -> Face | None:
    """The face that the scalar terms and other cones confine a cone on a block to, if evident."""
    if cone.block is None:
        return None
    found = [*_from_rows(cone, scalars), *_from_fixed_blocks(cone, scalars)] if len(scalars) else []
    nulls, partners = [vectors for vectors, _, _ in found], {}
    for k, other in others.items():
        if (null := _between(cone, other)) is not None:
            nulls.append(null)
            partners[k] = cone.frame.pack(gram(null)) * (cone.sign / other.sign)
    if not nulls:
        return None
    null = np.hstack(nulls)
    rows = np.zeros(len(scalars))
    for _, numbers, multipliers in found:
        rows[numbers] += multipliers
    lengths = np.linalg.norm(null, axis=1, keepdims=True)
    even = null / np.where(lengths > 0, lengths, 1)
    R, order = scipy.linalg.qr(even / np.linalg.norm(even, axis=0), mode="r", pivoting=True)
    rank = int((np.abs(R.diagonal()) > _INDEPENDENT).sum())
    return Face(null[:, order[:rank]], rows, partners, gram(null))


def _between(cone: Cone, other: Cone) -> Array | None:
    """Where a floor and a cap on one block touch, both cones are singular."""
    if other.block != cone.block or other.sign * cone.sign > 0:
        return None
    frame, ends = cone.frame, [each.offset / abs(each.sign) for each in (cone, other)]
    room, sizes = ends[0] + ends[1], (np.abs(ends[0]) + np.abs(ends[1]))[frame.diagonal]
    if np.count_nonzero(room) == len(sizes) and (room[frame.diagonal] > 0).all():
        return None
    root = np.sqrt(np.where(sizes > 0, sizes, sizes.max() * EPS**2 or 1))[:, None]
    values, vectors = eigh(frame.unpack(room) / root / root.T)
    if abs(values[0]) > (noise := _TOUCHING * len(values)):
        return None
    null = vectors[:, values <= noise] / root
    return null / np.linalg.norm(null, axis=0)


def _from_rows(cone: Cone, scalars: Scalars) -> Iterator[tuple[Array, Array, Array]]:
    """Rows that say ⟨E, C⟩ ≤ 0 for a PSD matrix E."""
    block, size = cone.block, cone.map.shape[1]
    assert block is not None
    apex, identity, outside = np.zeros(size), np.zeros(size), np.ones(size)
    apex[block.span], outside[block.span] = -cone.offset / cone.sign, 0
    identity[block.start + block.diagonal] = 1 / cone.sign
    trace = scalars.argument(identity)
    bound = np.where(trace > 0, scalars.upper, scalars.lower)
    is_tight = np.abs(bound - scalars.argument(apex)) <= 8 * EPS * scalars.argument.magnitudes(
        np.abs(apex)
    )
    for number in np.flatnonzero(
        is_tight & (trace != 0) & (scalars.argument.magnitudes(outside) == 0)
    ):
        row = dense(scalars.map_of(np.array([number])).matrix())[0, block.span] / cone.sign
        if row @ row <= (1 + 1e-12) * trace[number] ** 2:  # or it is not semidefinite
            found = null_and_range(block.unpack(row / trace[number]))
            if found is not None:
                yield found[1], np.array([number]), np.array([1 / trace[number]])


def _from_fixed_blocks(cone: Cone, scalars: Scalars) -> Iterator[tuple[Array, Array, Array]]:
    """Principal blocks that are fixed at a singular matrix."""
    block, k = cone.block, len(scalars.index)
    assert block is not None
    local = scalars.index - block.start
    numbers = np.flatnonzero(
        (scalars.lower[:k] == scalars.upper[:k]) & (local >= 0) & (local < block.size)
    )
    number = np.full(block.size, -1)
    number[local[numbers]] = numbers
    pinned = np.flatnonzero(number[block.diagonal] >= 0)
    if len(pinned) < 2 or len(numbers) == len(pinned):
        return
    values = np.where(number >= 0, cone.sign * scalars.lower[number] + cone.offset, 0)
    C, is_fixed = block.unpack(values), block.gather(number) >= 0
    is_fixed &= is_fixed.diagonal() & is_fixed.diagonal()[:, None]
    for clique in _cliques(is_fixed, is_fixed & (C != 0)):
        found = null_and_range(C[np.ix_(clique, clique)])
        if found is not None and found[0].size:
            null = np.zeros((len(C), found[0].shape[1]), C.dtype)
            null[clique] = found[0] / np.linalg.norm(found[0], axis=0)
            row = block.pack(gram(null)) * cone.sign
            yield null, number[row != 0], row[row != 0]


def _cliques(is_edge: Array, is_wanted: Array) -> Iterator[list[int]]:
    """Maximal cliques, grown greedily, until the wanted edges are covered or 2n are tried."""
    is_wanted, budget = np.triu(is_wanted, 1), 2 * len(is_edge)
    for first in np.flatnonzero(is_wanted.any(axis=1)).tolist():
        while is_wanted[first].any() and (budget := budget - 1) >= 0:
            clique, is_open = [first], is_edge[first].copy()
            is_open[first], member = False, int(is_wanted[first].argmax())
            while is_open[member]:
                clique.append(member)
                is_open &= is_edge[member]
                is_open[member] = False
                member = int(is_open.argmax())
            is_wanted[np.ix_(clique, clique)] = False
            yield clique


def complete(
    cone: Cone, face: Face, scalars: Scalars, y: Array, Z: Array
) -> tuple[Array, Array, float]:
    """From multipliers that suit the face, ones that suit the whole cone, or come near to it.

    The equalities first take over what they can of the part of Z that lies off the face. The rest
    is made up by a multiple of the face's proof, which is returned too.
    """
    block, frame = cone.block, cone.frame
    assert block is not None
    Q = np.linalg.qr(face.null)[0]
    M = frame.unpack(Z)
    half = M - Q @ (adjoint(Q) @ M)
    target = np.zeros(cone.map.shape[1])
    target[block.span] = cone.sign * frame.pack(half - (half @ Q) @ adjoint(Q) - M)
    chosen = np.flatnonzero(scalars.is_fixed)
    K = scipy.sparse.csr_array(scalars.map_of(chosen).matrix())
    outside = np.ones(K.shape[1])
    outside[block.span] = 0
    # Only rows that vanish on the face may move, or the multiplier on the face would too.
    probe = np.random.default_rng(0).standard_normal((len(Q), 2))
    probe = probe - Q @ (adjoint(Q) @ probe)
    outside[block.span] = frame.pack(gram(probe))
    is_idle = np.abs(K @ outside) <= 1e-12 * (abs(K) @ np.abs(outside).clip(EPS))
    y = y.copy()
    if is_idle.any():
        K = K[np.flatnonzero(is_idle)]
        change = scipy.sparse.linalg.lsqr(K.T, target, atol=1e-14, btol=1e-14, conlim=0)[0]
        y[chosen[is_idle]] += change
        Z = Z + (K.T @ change)[block.span] / cone.sign
    lift = lift_to_psd(frame.unpack(Z), face.exposing, Q)
    return y + lift * face.rows, Z + lift * frame.pack(face.exposing), lift


def lift_to_psd(Z: Array, exposing: Array, Q: Array) -> float:
    """The least t ≥ 0 with Z + t·exposing ⪰ 0, where orthonormal Q spans the range of `exposing`.

    Z is PSD across that range. Where no t is enough, this is the one that suits the rest of Z.
    """
    P = complement(Q)
    values, vectors = eigh(adjoint(P) @ Z @ P)
    is_kept = values > 1e-6 * norm(Z)
    coupling = adjoint(P @ vectors[:, is_kept]) @ Z @ Q / np.sqrt(values[is_kept])[:, None]
    root = np.linalg.inv(np.linalg.cholesky(adjoint(Q) @ exposing @ Q))
    lack = adjoint(coupling) @ coupling - adjoint(Q) @ Z @ Q
    return max(float(eigh(root @ lack @ adjoint(root))[0][-1]), 0.0)
