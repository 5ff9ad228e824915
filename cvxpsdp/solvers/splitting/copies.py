"""The copies that the splitting keeps of each term's argument, each in a metric of its own.

A copy lives in scaled coordinates, in which its penalty is 1. Its state v splits into z, the
proximal point, and u = v − z, the scaled multiplier.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from cvxpsdp.certificate.feasibility import Factors
from cvxpsdp.linear.maps import Congruence, Map, Squares, Weighted
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.model.terms import Cones, Lengths
from cvxpsdp.numerics.linalg import Array, adjoint, complement, eigh, norm, row_norms


class Copy(ABC):
    """root·(linear(x) + offset), for some of the argument of the term with this number."""

    number: int
    size: int
    root: Any
    linear: Map | Squares
    offset: Array | float

    @property
    def parts(self) -> list[Weighted]:
        """What it adds to the matrix of the linear step."""
        maps = self.linear.maps if isinstance(self.linear, Squares) else [self.linear]
        return [Weighted(each, self.root**2) for each in maps]

    @abstractmethod
    def prox(self, v: Array) -> Array:
        """z."""

    def store(self, u: Array, multipliers: list[Array]) -> None:
        """Put the multiplier in its term's place."""
        multipliers[self.number] = self.root * u

    def load(self, multipliers: list[Array]) -> Array:
        """The reverse of `store`."""
        return multipliers[self.number] / self.root

    def stiffen(self, factor: Any, z: Array, u: Array) -> None:
        """Multiply the root by a factor, and rewrite z and u for it."""
        self.root = self.root * factor
        z *= factor
        u /= factor

    def imbalance(self, move: Array, push: Array) -> Any:
        """A factor on the penalty that goes half way to making these changes of z and u equal."""
        return math.sqrt(_ratio(norm(push), norm(move)))

    @abstractmethod
    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        """Soften where the term is slack and stiffen where it binds, as far as that is clear.

        Margins beyond `level` shrink towards it, by at most the factor `most`. That is the metric
        which an interior-point method would have at this accuracy.
        """


class RowCopy(Copy):
    """The scalar terms with these numbers. A number of −1 pads the copy with a free entry."""

    linear: Map

    def __init__(self, scalars: Scalars, numbers: Array, linear: Map, root: Any) -> None:
        self.number, self.size, self.linear, self.offset = 0, len(numbers), linear, 0.0
        is_real = numbers >= 0
        self._own: Any = slice(None) if is_real.all() else np.flatnonzero(is_real)
        self._numbers: Any = slice(None) if len(scalars) == is_real.sum() else numbers[is_real]
        self.root = root
        self.lower = np.where(is_real, scalars.lower[numbers], -np.inf)
        self.upper = np.where(is_real, scalars.upper[numbers], np.inf)
        self.weight, self.center = scalars.weight[numbers] * is_real, scalars.center[numbers]
        self._has_cost = bool(self.weight.any())

    def prox(self, v: Array) -> Array:
        return self.nearest(v / self.root, self.root**2) * self.root

    def nearest(self, t: Array, stiffness: Any) -> Array:
        """The proximal point in the term's own coordinates."""
        if self._has_cost:
            reach = self.weight / stiffness
            t = t - np.minimum(np.maximum(t - self.center, -reach), reach)
        return np.minimum(np.maximum(t, self.lower), self.upper)

    def store(self, u: Array, multipliers: list[Array]) -> None:
        multipliers[0][self._numbers] = (self.root * u)[self._own]

    def load(self, multipliers: list[Array]) -> Array:
        y = np.zeros(self.size)
        y[self._own] = multipliers[0][self._numbers]
        return y / self.root

    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        t, y = z / self.root, u * self.root
        to_kink = np.where(self.weight > 0, np.abs(t - self.center), np.inf)
        room = np.minimum(np.minimum(t - self.lower, self.upper - t), to_kink) * self.root
        push = np.where(
            self.lower == self.upper, np.inf, np.abs(np.abs(y) - self.weight) / self.root
        )
        self.stiffen((push / level).clip(1, most) / (room / level).clip(1, most), z, u)


class NormCopy(Copy):
    """Norms."""

    def __init__(self, number: int, term: Lengths, root: float) -> None:
        self.number, self.size, self.root, self._term = number, term.size, root, term
        self.linear, self.offset = term.squares, -term.squares.target
        self._run = term.size // len(term.weight)
        self._marks = np.zeros(term.size), np.zeros(term.size)

    def prox(self, v: Array) -> Array:
        term = self._term
        root = self.root if np.ndim(self.root) == 0 else self.root[:: self._run]
        lengths = np.maximum(term.lengths(v) - term.weight / root, 0)
        return term.resized(v, np.minimum(lengths, term.radius * root))

    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        """By the changes since the last time, as a sphere is stiff across and soft along."""
        move, push = z - self._marks[0] * self.root, u - self._marks[1] / self.root
        self._marks = z / self.root, u * self.root
        moves, pushes = (self._term.lengths(each) + 0.1 * level for each in (move, push))
        factors = (_ratio(pushes, moves) ** 0.25).clip(1 / most, most)
        self.stiffen(factors.item() if len(factors) == 1 else factors.repeat(self._run), z, u)


class ConeCopy(Copy):
    """diag(t)·TᴴCT·diag(t) for each matrix C of a stack. `back` is T⁻ᴴ; None stands for I.

    Attributes
    ----------
    factors
        Of each C at the last proximal point.
    """

    def __init__(
        self, number: int, term: Cones, t: Array, T: Array | None = None, back: Array | None = None
    ) -> None:
        self.number, self.size, self.term = number, term.size, term
        self._place(t, T, back)

    def _place(self, t: Array, T: Array | None, back: Array | None) -> None:
        term, (i, j) = self.term, self.term.frame.entries
        self.t, self._T, self._back = t, T, back
        self.root = 1.0 if (t == 1).all() else (t[:, i] * t[:, j]).ravel()
        self.linear, self.offset = term.map, term.offset
        if T is not None:
            self.linear = turned = Congruence(term.map, term.frame, T)
            self.offset = turned.image(term.offset) if term.offset.any() else term.offset
        self._face = None
        if term.null is not None:
            null = (term.null if back is None else adjoint(back[0]) @ term.null) / t[0][:, None]
            self._face = complement(np.linalg.qr(null / np.linalg.norm(null, axis=0))[0])

    def prox(self, v: Array) -> Array:
        M, P = self.term.matrices(v), self._face
        M = M if P is None else adjoint(P) @ M @ P
        values, vectors = eigh(M) if len(M) == 1 else np.linalg.eigh(M)
        self._values, self._vectors = values, vectors = (
            values,
            vectors if P is None else P @ vectors,
        )
        start = int(values.max(axis=0).searchsorted(0, side="right"))
        self._positive = F = vectors[..., start:] * np.sqrt(np.maximum(values[:, None, start:], 0))
        return self.term.frame.pack_own(
            F @ adjoint(F) if len(F) > 1 else F[0] @ adjoint(F[0])
        ).ravel()

    @property
    def factors(self) -> Factors:
        F = self._positive if isinstance(self.root, float) else self._positive / self.t[..., None]
        return dict(
            zip(self.term.members, F if self._back is None else self._back @ F, strict=True)
        )

    def store(self, u: Array, multipliers: list[Array]) -> None:
        y, turned = self.root * u, self.linear
        multipliers[self.number] = turned.pulled_back(y) if isinstance(turned, Congruence) else y

    def load(self, multipliers: list[Array]) -> Array:
        y = multipliers[self.number]
        if self._back is not None:
            y = Congruence(self.term.map, self.term.frame, self._back).image(y)
        return y / self.root

    def imbalance(self, move: Array, push: Array) -> Array:
        """One for each row. Where the data says little, only this finds a direction's scale."""
        pushes, moves = (row_norms(self.term.matrices(each)) for each in (push, move))
        floor = 0.01 * math.hypot(norm(pushes), norm(moves)) / math.sqrt(moves.size)
        return _ratio(pushes + floor, moves + floor) / super().imbalance(move, push)

    def set_diagonal(self, t: Array, z: Array, u: Array) -> None:
        """Change t, and rewrite z and u for it."""
        before = self.root
        self._place(t, self._T, self._back)
        z *= self.root / before
        u *= before / self.root

    def raise_metric(self, diagonal: Array) -> None:
        """Add a diagonal to each TTᴴ."""
        assert self._T is not None
        extra = np.sqrt(diagonal)[:, None] * np.eye(diagonal.shape[1])
        T = adjoint(np.linalg.qr(np.concatenate([adjoint(self._T), extra], axis=1)).R)
        self._place(self.t, T, adjoint(np.linalg.inv(T)))

    def absorb_diagonal(self) -> None:
        """Move t into T, which leaves the metric as it is."""
        t, identity = self.t[:, None], np.eye(self.t.shape[1])
        T, back = (identity if M is None else M for M in (self._T, self._back))
        self._place(np.ones_like(self.t), T * t, back / t)

    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        assert self._T is not None and self._back is not None
        values, Q, frame = self._values, self._vectors, self.term.frame
        g = (np.abs(values) / level).clip(1, most) ** (-np.sign(values) / 2)
        if self._face is not None:  # off the face the cone always binds, so leave that stiff
            Q = np.concatenate([Q, complement(Q[0])[None]], axis=2)
            g = np.concatenate([g, np.full((1, Q.shape[2] - g.shape[1]), g.max(initial=1))], axis=1)
        grow, shrink = Q * g[:, None], Q / g[:, None]
        z[:] = frame.pack(adjoint(grow) @ self.term.matrices(z) @ grow).ravel()
        u[:] = frame.pack(adjoint(shrink) @ self.term.matrices(u) @ shrink).ravel()
        self._place(self.t, self._T @ grow, self._back @ shrink)


def _ratio(a: Any, b: Any) -> Any:
    """a/b, kept within a thousand of 1."""
    return (a + 1e-3 * b + 1e-300) / (b + 1e-3 * a + 1e-300)
