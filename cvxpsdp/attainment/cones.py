"""A product of cones, each on coordinates of its own, and of the faces that a search leads to."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxpsdp.linear.conic import NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, ZERO, ConeRows
from cvxpsdp.linear.maps import Entrywise, Map, Part, Products
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import Array, adjoint, complement, eigh, row_norms

# s and z are brought to one size if they differ by more than this factor.
_UNEVEN = 4.0


class Corner(NamedTuple):
    """Matrices C of a block with FᴴCF ⪰ 0 and FᴴC·null = 0. F = [kept, null] is orthonormal."""

    block: Block
    kept: Array
    null: Array

    def of(self, w: Array) -> Array:
        """C."""
        return self.block.unpack(w[self.block.span])

    def spectrum(self, w: Array) -> tuple[Array, Array]:
        """The eigenvalues of the kept part, and their vectors."""
        C, P = self.of(w), self.kept
        if P.shape[1] == len(P):
            return eigh(C)
        values, vectors = eigh(adjoint(P) @ C @ P)
        return values, P @ vectors

    def without(self, null: Array) -> "Corner":
        """The face that annihilates these orthonormal vectors, which lie in the kept space."""
        rest = complement(adjoint(self.kept) @ null)
        return Corner(self.block, self.kept @ rest, np.hstack([self.null, null]))

    def times(self, left: Array | None, right: Array, size: int) -> Products:
        """left·C·right, as a map."""
        grid = len(right if left is None else left), right.shape[1]
        return Products([Part(self.block, left, right)], None, grid, self.block.is_complex, size)


@dataclass(frozen=True)
class Cones:
    """Every other coordinate of a vector w is free.

    Attributes
    ----------
    signed, held
        The coordinates that are nonnegative, and those that are zero.
    balls
        Arrays with a row of coordinates for each second-order cone.
    strict
        If given, a search keeps only these coordinates, and the corners, away from the boundary.
    """

    signed: Array
    held: Array
    balls: list[Array]
    corners: list[Corner]
    strict: Array | None = None

    def reflected(self, v: Array, floor: float) -> tuple[Array, float]:
        """s + z for v = s − z, where s is in the cones, z in their duals, and s ⟂ z.

        Its eigenvalues are raised to the floor. The least of them before that is returned too.
        """
        out, gentle = v.copy(), floor * (self.strict is None)
        out[self.held] *= -1
        out[self.signed] = np.maximum(np.abs(v[self.signed]), gentle)
        strict = self.signed if self.strict is None else self.strict
        out[strict] = np.maximum(out[strict], floor)
        least = np.abs(v[strict]).min(initial=math.inf)
        for index in self.balls:
            values, unit = _ball_spectrum(v[index])
            low, high = np.maximum(np.abs(values), gentle)
            out[index] = np.hstack([high + low, (high - low) * unit]) / 2
            least = min(least, np.abs(values).min()) if self.strict is None else least
        for corner in self.corners:
            values, vectors = corner.spectrum(v)
            change = (vectors * (np.maximum(np.abs(values), floor) - values)) @ adjoint(vectors)
            if (Q := corner.null).size:
                rows, P = adjoint(Q) @ corner.of(v), corner.kept
                half = Q @ (rows @ P @ adjoint(P) + rows @ Q @ adjoint(Q) / 2)
                change -= 2 * (half + adjoint(half))
            out[corner.block.span] += corner.block.pack(change)
            least = min(least, np.abs(values).min(initial=math.inf))
        return out, float(least)

    def identity(self, size: int) -> Array:
        """The vector whose eigenvalues are 1."""
        w = np.zeros(size)
        w[self.signed if self.strict is None else self.strict] = 1
        for index in self.balls:
            w[index[:, 0]] = self.strict is None
        for block, kept, _ in self.corners:
            w[block.span] = block.pack_own(kept @ adjoint(kept))
        return w

    def parts(self, v: Array) -> tuple[Array, Array]:
        """s and z."""
        total = self.reflected(v, 0)[0]
        return (total + v) / 2, (total - v) / 2

    def levelled(self, v: Array) -> Array:
        """With s or z grown, until their eigenvalues are alike. Their ranges then turn fastest."""
        values = np.concatenate([np.zeros(0), *(each.spectrum(v)[0] for each in self.corners)])
        if not (values > 0).any() or not (values < 0).any():
            return v
        ratio = math.exp(np.log(values[values > 0]).mean() - np.log(-values[values < 0]).mean())
        if 1 / _UNEVEN < ratio < _UNEVEN:
            return v
        s, z = self.parts(v)
        return s * max(1 / ratio, 1) - z * max(ratio, 1)

    def written_out(self, size: int) -> tuple[Array, list[ConeRows]]:
        """A dense matrix that takes these cones to standard ones."""
        identity = np.eye(size)
        strips = [identity[self.held], identity[self.signed]]
        kinds = [ConeRows(ZERO, len(self.held)), ConeRows(NONNEGATIVE, len(self.signed))]
        for index in self.balls:
            strips.append(identity[index.ravel()])
            kinds.append(ConeRows(SECOND_ORDER, *index.shape))
        for block, kept, null in self.corners:
            if not (F := np.hstack([kept, null])).size:
                continue
            both, face = (
                Block((k, k), HERMITIAN, block.is_complex) for k in (F.shape[1], kept.shape[1])
            )
            rows = both.pack(adjoint(F) @ block.unpack(identity[:, block.span]) @ F).T
            is_kept = np.maximum(*both.entries) < kept.shape[1]
            strips += [rows[~is_kept], rows[is_kept]]
            kinds += [
                ConeRows(ZERO, both.size - face.size),
                ConeRows(SEMIDEFINITE, 1, face.size, face),
            ]
        return np.vstack(strips), [each for each in kinds if each.size]

    def relaxed(self, v: Array, like: "Cones") -> "Cones":
        """These cones, less all that s enters. v was found in `like`, a face of them."""
        corners = []
        for corner, other in zip(self.corners, like.corners, strict=True):
            values, vectors = other.spectrum(v)
            exposed = other.null[:, corner.null.shape[1] :]
            corners.append(corner._replace(kept=np.hstack([vectors[:, values < 0], exposed])))
        entered = like.signed[v[like.signed] > 0]
        balls = [index[_ball_spectrum(v[index])[0][1, :, 0] < 0] for index in self.balls]
        balls = [index for index in balls if index.size]
        return Cones(np.setdiff1d(self.signed, entered), self.held, balls, corners)

    def exposed(self, v: Array, like: "Cones") -> "Cones":
        """The face of these cones on which z vanishes. v was found in the wider cones `like`."""
        corners = []
        for corner, other in zip(self.corners, like.corners, strict=True):
            values, vectors = other.spectrum(v)
            corners.append(corner.without(vectors[:, values < 0]))
        zeros = like.signed[v[like.signed] < 0]
        signed, held = np.setdiff1d(self.signed, zeros), np.union1d(self.held, zeros)
        return replace(self, signed=signed, held=held, corners=corners)

    def within(self, index: Array) -> "Cones":
        """Those on these consecutive coordinates."""
        low, high = (index[0], index[-1]) if index.size else (1, 0)
        signed = self.signed[(self.signed >= low) & (self.signed <= high)]
        balls = [each for each in self.balls if low <= each[0, 0] <= high]
        return Cones(
            signed, self.held, balls, [c for c in self.corners if low <= c.block.start <= high]
        )

    def is_entered(self, v: Array) -> bool:
        """Whether s has a positive eigenvalue."""
        return self.relaxed(v, self).degree < self.degree

    def lack(self, w: Array) -> float:
        """Minus the least eigenvalue of w."""
        least = [w[self.signed], *(_ball_spectrum(w[index])[0] for index in self.balls)]
        least += [corner.spectrum(w)[0] for corner in self.corners]
        return -min(float(each.min(initial=math.inf)) for each in least)

    @property
    def degree(self) -> int:
        """The number of eigenvalues."""
        kept = sum(corner.kept.shape[1] for corner in self.corners)
        return len(self.signed) + 2 * sum(map(len, self.balls)) + kept

    def span(self, size: int) -> list[Map]:
        """Maps whose transposes reach all that the dual cones span."""
        index = [self.signed, *(each.ravel() for each in self.balls)]
        maps: list[Map] = []
        for corner in self.corners:
            block, P = corner.block, corner.kept
            if P.shape[1] == len(P):
                index.append(np.arange(block.start, block.span.stop))
            elif P.size:
                maps.append(corner.times(adjoint(P), P, size))
        whole = np.concatenate(index)
        return [*maps, Entrywise(whole, np.ones(len(whole)), size)]


def _ball_spectrum(points: Array) -> tuple[Array, Array]:
    """Both eigenvalues of each row, as columns, and the direction of its tail."""
    head, lengths = points[:, :1], row_norms(points[:, 1:])[:, None]
    return np.array([head - lengths, head + lengths]), points[:, 1:] / (lengths + (lengths == 0))
