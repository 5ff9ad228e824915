"""What the plans share: a copy of each term's argument, with a first metric for each."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.linear.maps import Entrywise, Explicit, Map, Weighted
from cvxpsdp.linear.systems import System
from cvxpsdp.model.terms import Cones, Lengths
from cvxpsdp.numerics.linalg import Array, norm
from cvxpsdp.solvers.splitting.copies import ConeCopy, Copy, NormCopy, RowCopy

# The curvature that a coordinate with none is given, as a part of the typical one.
_BARE = 1e-2
#: The metric is reviewed after so many iterations, and changes by at most this factor.
PERIOD, MOST_CHANGE = 5, 10.0


class Plan(ABC):
    """The copies, laid end to end, and the system that goes with them.

    Attributes
    ----------
    held
        The copy of the equalities that the linear step meets itself. It is the last.
    folded
        Bounds and l1 costs that need no copy, as the linear step acts entry by entry. It leaves
        their `folded_multipliers`.
    """

    system: System
    folded_multipliers: Array

    def __init__(self, certificate: Certificate) -> None:
        self._certificate, self._bases = certificate, certificate.bases
        self._scalars, self._size = (
            certificate.reduced.scalars,
            certificate.reduced.model.space.size,
        )
        self._misfit = [Weighted(each, 2.0) for each in certificate.reduced.misfit.maps]
        self.held: RowCopy | None = None
        self.folded: RowCopy | None = None
        terms = list(enumerate(certificate.terms))
        self.copies: list[Copy] = [
            NormCopy(k, term, self._first_root(term))
            for k, term in terms
            if isinstance(term, Lengths)
        ]
        parts = self._parts()
        plain = sum((w * each.column_squares() for each, w in parts), np.zeros(self._size))
        self._plain = _filled(plain)
        self._ratio = typical(self._diagonal(parts)) / typical(plain)
        self._add_rows()
        diagonal = self._diagonal(self._parts())
        self.cones = [self._cone(k, term, diagonal) for k, term in terms if isinstance(term, Cones)]
        self.copies += self.cones + ([self.held] if self.held else [])
        ends = np.cumsum([each.size for each in self.copies]).tolist()
        self.spans = [slice(end - c.size, end) for c, end in zip(self.copies, ends, strict=True)]
        self.size = ends[-1]

    @abstractmethod
    def _add_rows(self) -> None:
        """Share the scalar terms out among copies."""

    @abstractmethod
    def _factorise(self) -> None:
        """Make the system for the present metric."""

    @abstractmethod
    def adapt(self, z: Array, u: Array, step: float, slack: float) -> bool:
        """Learn from the last step's length and the last point's slack; say if anything changes."""

    def image(self, x: Array) -> Array:
        """The linear part of every copy."""
        return np.concatenate([each.root * each.linear(x) for each in self.copies])

    @abstractmethod
    def respond(self, x: Array, gradient: Array, w: Array) -> tuple[Array, Array]:
        """The linear step from x, where the copies pull with w: minus its image, and its end.

        The end may be left at x if each block is rebuilt from its cone anyway.
        """

    def _refresh(self, u: Array | None = None) -> None:
        """After a change of metric. The held equalities' part of u is rewritten for it."""
        self._factorise()
        if self.held is not None:
            before, self.held.root = self.held.root, np.sqrt(self.system.held_weight)
            if u is not None:
                u[self.spans[-1]] *= before / self.held.root
        self.shift = np.concatenate(
            [np.broadcast_to(c.root * c.offset, c.size) for c in self.copies]
        )

    def _parts(self) -> list[Weighted]:
        return self._misfit + [
            p for each in self.copies if each is not self.held for p in each.parts
        ]

    def _diagonal(self, parts: list[Weighted]) -> Array:
        """The curvature of each coordinate of the blocks' bases."""
        return sum((self._bases.diagonal(*part)[0] for part in parts), np.zeros(self._size))

    def _first_root(self, term: Lengths) -> float:
        """A norm curves by its multiplier over its length, both of which are guessed here."""
        reduced, x = self._certificate.reduced, self._certificate.guess
        length = max(norm(term.squares.target), norm(term.squares(x))) or 1.0
        costs = np.abs(reduced.model.linear) @ np.abs(x) + norm(reduced.misfit.target) ** 2
        for each in self._certificate.terms:
            costs += each.cost(each.argument(x))
        push = norm(term.weight) or (costs or 1.0) / length
        return math.sqrt(push / min(0.3 * length, norm(term.radius)))

    def _rows(self, numbers: Array, linear: Map | None = None) -> RowCopy:
        """A copy in which each row is as stiff as the quadratic is along it."""
        linear = linear or self._scalars.map_of(numbers)
        root = np.sqrt(self._ratio / _flexibility(linear, self._plain))
        return RowCopy(self._scalars, numbers, linear, root)

    def _hold(self, numbers: Array) -> None:
        """With the constants as an offset, so that z is zero."""
        self.held = held = self._rows(numbers)
        held.offset, held.lower, held.upper = -held.lower, 0 * held.lower, 0 * held.lower

    def _cone(self, number: int, term: Cones, diagonal: Array) -> ConeCopy:
        basis = self._basis_of(term)
        turns = () if basis is None else (basis.inverse, basis.left[None])
        return ConeCopy(number, term, self._cone_diagonal(term, diagonal), *turns)

    def _basis_of(self, term: Cones) -> Any:
        blocks = [cone.block for cone in term.members.values()]
        return self._bases.of.get(blocks[0]) if len(blocks) == 1 and blocks[0] else None

    def _cone_diagonal(self, term: Cones, diagonal: Array) -> Array:
        """t, such that the diagonal entries of each cone are as stiff as all else makes them."""
        if self._basis_of(term) is not None or not self._bases.of:
            flexibility = _flexibility(term.map, _filled(diagonal))
        else:
            flexibility = _flexibility(term.map, self._plain) / self._ratio
        flexibility = flexibility.reshape(len(term.members), -1)
        own = flexibility[:, term.frame.diagonal]
        for k in np.flatnonzero(~own.all(axis=1)):  # constant entries take after their rows
            known = np.where(own[k] > 0, own[k], typical(flexibility[k]))
            rows = (term.frame.gather(flexibility[k]) ** 2 / known).max(axis=1)
            own[k] = np.where((own[k] == 0) & (rows > 0), rows, known)
        return own**-0.25


def _flexibility(rows: Map, curvature: Array) -> Array:
    """How far a unit force moves each row, if the coordinates were independent."""
    if isinstance(rows, Entrywise):
        return rows.weights**2 / curvature[rows.index]
    assert isinstance(rows, Explicit)
    return rows.rows**2 @ (1 / curvature)


def typical(values: Array) -> float:
    """The geometric mean of the positive ones."""
    positive = values[values > 0]
    return math.exp(np.log(positive).mean()) if positive.size else 1.0


def _filled(curvature: Array) -> Array:
    """With a little where there is none."""
    return (
        curvature
        if curvature.all()
        else np.where(curvature > 0, curvature, _BARE * typical(curvature))
    )
