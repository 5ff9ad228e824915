"""What the plans share: a copy of each term's argument, with a first metric for each."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.linear.argument import end_to_end
from cvxpsdp.linear.maps import Entrywise, Explicit, Map, Weighted
from cvxpsdp.linear.systems import System
from cvxpsdp.numerics.linalg import Array, norm
from cvxpsdp.solvers.splitting.copies import ConeCopy, Copy, GroupCopy, PartialConeCopy, RowCopy
from cvxpsdp.terms.interface import Applied, Cone
from cvxpsdp.terms.kinds.intervals import Intervals

# The curvature that a coordinate with none is given, as a part of the typical one.
_BARE = 1e-2
# At the solution an l1 cost is guessed to be this part of what it is at zero.
_KINK = 0.3
#: The metric is reviewed after so many iterations, and changes by at most this factor.
PERIOD, MOST_CHANGE = 5, 10.0
#: It is not sharpened while a period shortens the step to this part.
GOOD_DROP = 0.1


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
        self.copies: list[Copy] = [
            GroupCopy(k, each, self._first_root(each)) for k, each in certificate.reduced.others
        ]
        cones = [(k, each) for k, each in enumerate(certificate.terms) if each.cone]
        # A barrier has a curvature of its own, which may be all that there is to go by.
        diagonal = self._measure(self._parts())
        barriers = [self._cone(k, each, diagonal) for k, each in cones if each.term.barrier]
        bare = [Weighted(c.cone.map, c.root**2) for c in barriers if not diagonal.all()]
        if not diagonal.any() and not bare:
            bare = self._kinks()
        #: What stands in for curvature where there is none.
        self._bare = bare
        if bare:
            self._measure(self._parts() + bare)
        self._add_rows()
        diagonal = self._diagonal(self._parts() + bare)
        self.cones = barriers + [self._cone(k, t, diagonal) for k, t in cones if not t.term.barrier]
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

    def _measure(self, parts: list[Weighted]) -> Array:
        """Note the curvature of each coordinate of x, and return that in the blocks' bases."""
        plain, diagonal = np.zeros(self._size), self._diagonal(parts)
        for each, weight in parts:
            is_listed = np.ndim(weight) and isinstance(each, Entrywise | Explicit)
            plain += (
                weight @ each.matrix() ** 2
                if is_listed
                else np.mean(weight) * each.column_squares()
            )
        self._plain, self._ratio = _filled(plain), typical(diagonal) / typical(plain)
        is_rescaled = not all(basis.is_unitary for basis in self._bases.of.values())
        if is_rescaled and self._certificate.curvature.form.is_singular:
            self._ratio = 1.0  # the two are in different units
        return diagonal

    def _kinks(self) -> list[Weighted]:
        """The l1 costs, as the squares that cost as much at arguments of typical size."""
        scalars = self._scalars
        size = np.abs(scalars.center) * scalars.weight
        if not size.any():
            return []
        return scalars.argument.weighted(scalars.weight**2 / (_KINK * size[size > 0].mean()))

    def _first_root(self, applied: Applied) -> Any:
        """From guesses at the size of the argument and of the objective."""
        reduced, x = self._certificate.reduced, self._certificate.guess
        costs = np.abs(reduced.model.linear) @ np.abs(x) + norm(reduced.misfit.target) ** 2
        for each in self._certificate.terms:
            term = each.term
            costs += term.cost(each.argument.at(x)) if term.floor == 0 else 0.0
            costs += term.barrier * each.cone.frame.shape[0] if each.cone else 0.0
        t = end_to_end([max(-piece.target, piece(x), key=norm) for piece in applied.pieces])
        return np.sqrt(applied.term.stiffness(t, costs if 0 < costs < math.inf else 1.0))

    def _rows(self, numbers: Array, linear: Map | None = None) -> RowCopy:
        """A copy in which each row is as stiff as the quadratic is along it."""
        linear = linear or self._scalars.map_of(numbers)
        root = np.sqrt(self._ratio / _flexibility(linear, self._plain))
        return RowCopy(self._scalars.term, numbers, linear, root)

    def _hold(self, numbers: Array) -> None:
        """With the constants as an offset, so that z is zero."""
        self.held = held = self._rows(numbers)
        held.offset, zero = -held.term.lower, np.zeros(held.size)
        held.term = Intervals(zero, zero)

    def _cone(self, number: int, applied: Applied, diagonal: Array) -> ConeCopy:
        assert applied.cone is not None
        basis, members = self._basis_of(applied.cone), self._certificate.reduced.sources[number][0]
        turns = () if basis is None else (basis.inverse, basis.left[None])
        kind = ConeCopy if applied.term.kept is None else PartialConeCopy
        return kind(number, applied, members, self._cone_diagonal(applied, diagonal), *turns)

    def _basis_of(self, cone: Cone) -> Any:
        return self._bases.of.get(cone.block) if cone.block else None

    def _cone_diagonal(self, applied: Applied, diagonal: Array) -> Array:
        """t, such that the diagonal entries of each cone are as stiff as all else makes them."""
        cone = applied.cone
        assert cone is not None
        if self._basis_of(cone) is not None or not self._bases.of:
            flexibility = _flexibility(cone.map, _filled(diagonal))
        else:
            flexibility = _flexibility(cone.map, self._plain) / self._ratio
        flexibility = flexibility.reshape(-1, cone.frame.size)
        own = flexibility[:, cone.frame.diagonal]
        for k in np.flatnonzero(~own.all(axis=1)):  # constant entries take after their rows
            known = np.where(own[k] > 0, own[k], typical(flexibility[k]))
            rows = (cone.frame.gather(flexibility[k]) ** 2 / known).max(axis=1)
            own[k] = np.where((own[k] == 0) & (rows > 0), rows, known)
        if applied.term.barrier and (push := self._push(cone)).any():
            # Against a linear cost c, the barrier comes to rest at w/c, where it curves by c²/w.
            stiffness = _filled(push**2) / applied.term.barrier
            return (stiffness + diagonal.all() / own) ** 0.25
        return own**-0.25

    def _push(self, cone: Cone) -> Array:
        """The linear cost of each entry on a cone's diagonal, in its basis, if it is positive."""
        linear = self._certificate.reduced.model.linear
        linear = linear if self._basis_of(cone) is None else self._bases.pull(linear)
        lengths = _flexibility(cone.map, np.ones(self._size))[cone.frame.diagonal]
        return cone.map(linear)[cone.frame.diagonal].clip(0) / np.where(lengths > 0, lengths, 1)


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
