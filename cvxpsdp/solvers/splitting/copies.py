"""The copies that the splitting keeps of each term's argument, each in a metric of its own.

A copy lives in scaled coordinates, in which its penalty is 1. Its state v splits into z, the
proximal point, and u = v − z, the scaled multiplier. There is a class for each scaling that a
proximal step may allow: any for each entry, one for each group of entries, or a congruence.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from cvxpsdp.certificate.feasibility import Factors
from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.maps import Congruence, Entrywise, Explicit, Map, Weighted
from cvxpsdp.linear.systems import row_solver
from cvxpsdp.model.scalars import Scalars
from cvxpsdp.numerics.linalg import TINY, Array, adjoint, complement, eigh, gram, norm, row_norms
from cvxpsdp.terms.interface import Applied
from cvxpsdp.terms.kinds.intervals import Intervals

# The slope of a proximal step is taken over this many times the length of the last step.
_PROBE = 3.0
# A group is not softened once its scaled multiplier is this much longer than its copy.
_SOFTEST = 1e4
# The root of the penalty on a cone's free entries, as a part of the first. It only damps them.
_FREE = 1e-2
# A row with less than this share in what is kept of a cone is free.
_APART = 1e-9


class Copy(ABC):
    """root·(linear(x) + offset), for some of the argument of the term with this number."""

    number: int
    size: int
    root: Any
    linear: Any
    offset: Array | float

    @property
    def parts(self) -> list[Weighted]:
        """What it adds to the matrix of the linear step."""
        return [Weighted(self.linear, self.root**2)]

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

    def __init__(self, whole: Intervals, numbers: Array, linear: Map, root: Any) -> None:
        self.number, self.size, self.linear, self.offset = 0, len(numbers), linear, 0.0
        is_real = numbers >= 0
        self._own: Any = slice(None) if is_real.all() else np.flatnonzero(is_real)
        self._numbers: Any = slice(None) if whole.size == is_real.sum() else numbers[is_real]
        self.root, self.term = root, whole.only(numbers)

    def prox(self, v: Array) -> Array:
        return self.term.prox(v / self.root, self.root**-2) * self.root

    def store(self, u: Array, multipliers: list[Array]) -> None:
        multipliers[0][self._numbers] = (self.root * u)[self._own]

    def load(self, multipliers: list[Array]) -> Array:
        y = np.zeros(self.size)
        y[self._own] = multipliers[0][self._numbers]
        return y / self.root

    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        room, push = self.term.margins(z / self.root, u * self.root)
        room, push = room * self.root / level, push / self.root / level
        self.stiffen(push.clip(1, most) / room.clip(1, most), z, u)


class SubspaceCopy(Copy):
    """Whole blocks, projected onto sparse equalities: the scalar terms with these numbers.

    One penalty on a whole block is the same in every basis, as a penalty on the rows is not.
    """

    linear: Entrywise

    def __init__(self, scalars: Scalars, numbers: Array, linear: Entrywise, root: float) -> None:
        self.number, self.size, self.linear, self.offset = 0, linear.shape[0], linear, 0.0
        self.root, self._numbers, self._levels = root, numbers, scalars.lower[numbers]
        self._rows = Explicit(scalars.map_of(numbers).matrix()[:, linear.index])
        self._least_squares = row_solver(self._rows)

    def prox(self, v: Array) -> Array:
        excess = self._rows(v) - self.root * self._levels
        return v - self._rows.adjoint(self._least_squares(excess))

    def store(self, u: Array, multipliers: list[Array]) -> None:
        multipliers[0][self._numbers] = self._least_squares(self._rows(self.root * u))

    def load(self, multipliers: list[Array]) -> Array:
        return self._rows.adjoint(multipliers[0][self._numbers]) / self.root

    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        """Equalities are never slack."""


class GroupCopy(Copy):
    """Any term, with one penalty for each of its groups."""

    linear: Argument

    def __init__(self, number: int, applied: Applied, root: Any) -> None:
        self.number, self.size, self.root, self.term = number, applied.term.size, root, applied.term
        self.linear, self.offset = applied.argument, -applied.argument.target
        self._marks = np.zeros(self.size), np.zeros(self.size)

    @property
    def parts(self) -> list[Weighted]:
        return self.linear.weighted(self.root**2)

    def prox(self, v: Array) -> Array:
        return self.term.prox(v / self.root, self.root**-2) * self.root

    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        """By the changes since the last time, as a sphere is stiff across and soft along.

        Where each entry has a penalty of its own, the slope of the proximal step tells better.
        """
        groups = self.term.groups + 1  # those of group 0 stay as they are
        if groups.max() == np.count_nonzero(groups):
            reach = _PROBE * level * np.sign(z + u + TINY) * np.resize([1, -1], self.size)
            reach *= groups > 0
            change = self.prox(z + u + reach) - self.prox(z + u - reach)
            slope = (np.bincount(groups, change * reach) / (2 * (_PROBE * level) ** 2)).clip(0, 1)
            factors = np.sqrt(_ratio(1 - slope, slope))
        else:
            changes = z - self._marks[0] * self.root, u - self._marks[1] / self.root
            self._marks = z / self.root, u * self.root
            moves, pushes = (np.sqrt(np.bincount(groups, d**2)) + 0.1 * level for d in changes)
            factors = _ratio(pushes, moves) ** 0.25
        # What is too soft no longer feels the other groups, and loses the digits of z.
        lengths, pulls = (np.sqrt(np.bincount(groups, d**2)) for d in (z, u))
        factors = np.maximum(factors, np.sqrt(pulls / (_SOFTEST * lengths + TINY)).clip(0, 1))
        factors[0] = 1
        self.stiffen(factors.clip(1 / most, most)[groups], z, u)


class ConeCopy(Copy):
    """diag(t)·TᴴCT·diag(t) for each matrix C of a stack. `back` is T⁻ᴴ; None stands for I.

    Attributes
    ----------
    factors
        Of each C at the last proximal point.
    """

    def __init__(
        self,
        number: int,
        applied: Applied,
        members: tuple[int, ...],
        t: Array,
        T: Array | None = None,
        back: Array | None = None,
    ) -> None:
        assert applied.cone is not None
        self.number, self.size, self._members = number, applied.term.size, members
        self.term, self.cone, self.frame = applied.term, applied.cone, applied.cone.frame
        self._place(t, T, back)

    def _matrices(self, t: Array) -> Array:
        return self.frame.unpack(t.reshape(-1, self.frame.size))

    def _place(self, t: Array, T: Array | None, back: Array | None) -> None:
        term, (i, j) = self.term, self.frame.entries
        self.t, self._T, self._back = t, T, back
        self.root = 1.0 if (t == 1).all() else (t[:, i] * t[:, j]).ravel()
        self.linear, self.offset = self.cone.map, self.cone.offset
        if T is not None:
            self.linear = turned = Congruence(self.cone.map, self.cone.frame, T)
            self.offset = (
                turned.image(self.cone.offset) if self.cone.offset.any() else self.cone.offset
            )
        self._face = None
        if term.null is not None:
            null = (term.null if back is None else adjoint(back[0]) @ term.null) / t[0][:, None]
            self._face = complement(np.linalg.qr(null / np.linalg.norm(null, axis=0))[0])

    def prox(self, v: Array) -> Array:
        M, P = self._matrices(v), self._face
        M = M if P is None else adjoint(P) @ M @ P
        values, vectors = eigh(M) if len(M) == 1 else np.linalg.eigh(M)
        self._values, self._vectors = values, vectors = (
            values,
            vectors if P is None else P @ vectors,
        )
        self._kept = kept = self.term.on_eigenvalues(values)
        start = int(kept.max(axis=0).searchsorted(0, side="right"))
        self._positive = F = vectors[..., start:] * np.sqrt(kept[:, None, start:])
        return self.frame.pack_own(F @ adjoint(F) if len(F) > 1 else F[0] @ adjoint(F[0])).ravel()

    @property
    def factors(self) -> Factors:
        F = self._positive if isinstance(self.root, float) else self._positive / self.t[..., None]
        return dict(zip(self._members, F if self._back is None else self._back @ F, strict=True))

    def store(self, u: Array, multipliers: list[Array]) -> None:
        y, turned = self.root * u, self.linear
        multipliers[self.number] = turned.pulled_back(y) if isinstance(turned, Congruence) else y

    def load(self, multipliers: list[Array]) -> Array:
        y = multipliers[self.number]
        if self._back is not None:
            y = Congruence(self.cone.map, self.frame, self._back).image(y)
        return y / self.root

    def imbalance(self, move: Array, push: Array) -> Array:
        """One for each row. Where the data says little, only this finds a direction's scale."""
        pushes, moves = (row_norms(self._matrices(each)) for each in (push, move))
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
        values, Q, frame = self._values, self._vectors, self.frame
        g = (np.abs(values) / level).clip(1, most) ** (-np.sign(values) / 2)
        if self.term.barrier:  # whose Hessian is the best metric
            g = np.sqrt(math.sqrt(self.term.barrier) / (self._kept + TINY)).clip(1 / most, most)
        if self._face is not None:  # off the face the cone always binds, so leave that stiff
            Q = np.concatenate([Q, complement(Q[0])[None]], axis=2)
            g = np.concatenate([g, np.full((1, Q.shape[2] - g.shape[1]), g.max(initial=1))], axis=1)
        grow, shrink = Q * g[:, None], Q / g[:, None]
        z[:] = frame.pack(adjoint(grow) @ self._matrices(z) @ grow).ravel()
        u[:] = frame.pack(adjoint(shrink) @ self._matrices(u) @ shrink).ravel()
        self._place(self.t, self._T @ grow, self._back @ shrink)


class PartialConeCopy(ConeCopy):
    """For a term that asks only for the `kept` part of each matrix to be PSD."""

    def _place(self, t: Array, T: Array | None, back: Array | None) -> None:
        assert self.term.kept is not None
        kept = self.term.kept if back is None else adjoint(back) @ self.term.kept
        lengths = row_norms(kept)
        is_free = lengths <= _APART * lengths.max(axis=1, keepdims=True)
        if back is not None and (t != 1).any() and not is_free.all():
            # In a basis, all that a free row has of curvature is rounding.
            t = np.where(is_free, math.sqrt(_FREE) * t[~is_free].min(), t)
        super()._place(t, T, back)
        kept = kept / t[..., None]
        kept = kept if self._face is None else adjoint(self._face) @ kept
        lengths = np.linalg.norm(kept, axis=1, keepdims=True)
        Q = np.linalg.qr(kept / np.where(lengths > 0, lengths, 1), mode="complete").Q
        self._turn, self._is_kept = Q if self._face is None else self._face @ Q, lengths > 0
        self._basis = self._turn[..., : kept.shape[2]] * self._is_kept
        self._padding = ~self._is_kept * np.eye(kept.shape[2])

    def prox(self, v: Array) -> Array:
        M, P = self._matrices(v), self._basis
        inner = adjoint(P) @ M @ P
        # A large diagonal keeps the padding apart from what is kept, and last.
        values, vectors = np.linalg.eigh(inner + (2 * norm(inner) + TINY) * self._padding)
        self._inner = values, vectors = values[:, None] * self._is_kept, vectors
        F = P @ vectors * np.sqrt(np.abs(values))
        self._positive, F = F * (values > 0), F * (values < 0)
        M = M if self._face is None else gram(self._face) @ M @ gram(self._face)
        return self.frame.pack_own(M + F @ adjoint(F)).ravel()

    def imbalance(self, move: Array, push: Array) -> Array:
        """A free row never pushes, and would grow ever softer."""
        return np.where(row_norms(self._basis) > _APART, super().imbalance(move, push), 1)

    def absorb_diagonal(self) -> None:
        super().absorb_diagonal()
        self._first_back = self._back

    def sharpen(self, z: Array, u: Array, level: float, most: float) -> None:
        """That puts the kept part first. Free entries can then have any penalty, and get little."""
        (values, vectors), Q, width = self._inner, self._turn, self._basis.shape[2]
        self._values = np.pad(values[:, 0], ((0, 0), (0, Q.shape[2] - width)))
        self._vectors = np.concatenate([Q[..., :width] @ vectors, Q[..., width:]], axis=2)
        z /= self.root
        u *= self.root
        super().sharpen(z, u, level, most)
        assert self._T is not None and self._first_back is not None
        gains, (i, j) = (
            np.linalg.norm(adjoint(self._first_back) @ self._T, axis=1).clip(1),
            self.frame.entries,
        )
        order, last = np.arange(gains.shape[1]), self._turn.shape[2]
        is_free = (order >= self._is_kept.sum(axis=2)) & (order < last)
        is_free = (is_free[:, i] | is_free[:, j]) & (np.maximum(i, j) < last)
        self.stiffen(np.where(is_free, _FREE / (gains[:, i] * gains[:, j]), 1).ravel(), z, u)


def _ratio(a: Any, b: Any) -> Any:
    """a/b, kept within a thousand of 1."""
    return (a + 1e-3 * b + TINY) / (b + 1e-3 * a + TINY)
