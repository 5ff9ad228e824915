"""Two ways to arrange the copies of a model and to take its linear step, with their metrics.

The structured plan never forms a matrix on x, and tunes a few penalties. The dense plan factors
one, which lets every row and every direction of a cone have a penalty of its own.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from cvxpsdp.composite.certificate import Certificate
from cvxpsdp.composite.maps import Congruence, Entrywise, Explicit, Map, Weighted, dense
from cvxpsdp.composite.systems import System, are_few, dense_system, spectral_system
from cvxpsdp.composite.terms import Cones, Lengths
from cvxpsdp.numerics.linalg import Array, norm
from cvxpsdp.solvers.composite.copies import ConeCopy, Copy, NormCopy, RowCopy

# The curvature that a coordinate with none is given, as a part of the typical one.
_BARE = 1e-2
# The metric is reviewed after so many iterations, and changes by at most this factor.
_PERIOD, _MOST_CHANGE = 5, 10.0
# The structured plan changes penalties that are off by this factor, and then waits longer.
_BAND, _BACK_OFF = 2.0, 1.1
_GAINS = (1e-8, 1e14)
# Conjugate gradients reach this relative accuracy, in at most so many products.
_ACCURACY, _MOST_PRODUCTS = 0.05, 100
# The dense plan leaves its metric while a period shortens the step to this part.
_GOOD_DROP = 0.1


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
            NormCopy(k, term, root)
            for k, term in terms
            if isinstance(term, Lengths) and (root := self._first_root(term))
        ]
        parts = self._parts()
        plain = sum((w * each.column_squares() for each, w in parts), np.zeros(self._size))
        self._plain = _filled(plain)
        self._ratio = _typical(self._diagonal(parts)) / _typical(plain)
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
            known = np.where(own[k] > 0, own[k], _typical(flexibility[k]))
            rows = (term.frame.gather(flexibility[k]) ** 2 / known).max(axis=1)
            own[k] = np.where((own[k] == 0) & (rows > 0), rows, known)
        return own**-0.25


class StructuredPlan(Plan):
    """Keeps the changes in z and in u equally large, in each copy and in each row of a cone."""

    def __init__(self, certificate: Certificate) -> None:
        super().__init__(certificate)
        # Each penalty, as a multiple of what the curvature suggests.
        self._gains: list[Any] = [1.0] * len(self.copies)
        self._marks: tuple[Array, Array] | None = None
        self._count, self._period = 0, float(_PERIOD)
        # Copies whose maps are at hand in the bases, which saves changing coordinates twice.
        self._native: dict[Copy, Map] = {
            each: each.term.map for each in self.cones if isinstance(each.linear, Congruence)
        }
        if self.held is not None:
            self._native[self.held] = Explicit(self._bases.rows(self.held.linear))
        self._is_foreign = certificate.feasibility.has_loose or len(self._native) < len(self.copies)
        self._refresh()

    def respond(self, x: Array, gradient: Array, w: Array) -> tuple[Array, Array]:
        base, native, inside = self.system.base, self._native, np.zeros(self._size)
        for each, span in zip(self.copies, self.spans, strict=True):
            if each in native:
                inside += native[each].adjoint(each.root * w[span])
            else:
                gradient = gradient + each.linear.adjoint(each.root * w[span])
        inside = self.system.solve(inside + base.pull(gradient), _ACCURACY, _MOST_PRODUCTS)[0]
        change = base.push(inside.copy()) if self._is_foreign else inside
        if self.folded is not None:
            self._fold(self.folded, x, change)
        images = [
            each.root * (native[each](inside) if each in native else each.linear(change))
            for each in self.copies
        ]
        return np.concatenate(images), x - change if self._is_foreign else x

    def _fold(self, folded: RowCopy, x: Array, change: Array) -> None:
        """Keep x − change within the bounds, at the l1 costs. There are no bases then."""
        index, diagonal = self._scalars.index, self.system.diagonal
        assert diagonal is not None
        free, stiffness = x[index] - change[index], diagonal[index]
        nearest = folded.nearest(free, stiffness)
        change[index], self.folded_multipliers = x[index] - nearest, stiffness * (free - nearest)

    def _add_rows(self) -> None:
        scalars, bases, k = self._scalars, self._bases, len(self._scalars.index)
        if not len(scalars):
            return
        numbers, is_equality = np.arange(len(scalars)), scalars.lower == scalars.upper
        maps = [each for each, _ in self._parts()]
        maps += [term.map for term in self._certificate.terms if isinstance(term, Cones)]
        if k == len(scalars) and not bases.of and all(bases.diagonal(M, 1.0)[1] for M in maps):
            self.folded = RowCopy(scalars, numbers, scalars.map_of(numbers), 1.0)
            return
        is_left = np.ones(len(scalars), bool)
        for is_held in (is_equality, is_equality & (numbers >= k)):
            if is_held.any() and are_few(scalars.map_of(numbers[is_held]), bases):
                self._hold(numbers[is_held])
                is_left = ~is_held
                break
        for block in bases.of:
            is_own = (
                is_left[:k] & (scalars.index >= block.start) & (scalars.index < block.span.stop)
            )
            if is_own.any() and not are_few(scalars.map_of(own := np.flatnonzero(is_own)), bases):
                # One penalty on the whole block is the same in every basis.
                padded = np.full(block.size, -1)
                padded[scalars.index[own] - block.start], is_left[own] = own, False
                copy = self._rows(padded, Entrywise(block.span, np.ones(block.size), self._size))
                copy.root = _typical(copy.root)
                self.copies.append(copy)
        is_turned = np.zeros(self._size, bool)
        for block in bases.of:
            is_turned[block.span] = True
        kinds = np.append(is_turned[scalars.index], np.full(len(scalars) - k, 2))
        for kind in np.unique(kinds[is_left]):
            self.copies.append(self._rows(numbers[is_left & (kinds == kind)]))

    def _factorise(self) -> None:
        held = None if self.held is None else self.held.linear
        self.system = spectral_system(self._parts(), self._bases, 1e-4 * self._plain, held)[0]

    def adapt(self, z: Array, u: Array, step: float, slack: float) -> bool:
        self._count += 1
        if self._marks is None:
            self._marks, self._count = (z.copy(), u.copy()), 0
        if self._count < self._period:
            return False
        moves, pushes = z - self._marks[0], u - self._marks[1]
        gains = []
        for each, span, gain in zip(self.copies, self.spans, self._gains, strict=True):
            factor = 1.0 if each is self.held else each.imbalance(moves[span], pushes[span])
            factor = np.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE)
            gains.append(np.clip(gain * factor, *_GAINS))
        pairs = zip(gains, self._gains, strict=True)
        is_changed = any(np.abs(np.log(new / old)).max() > math.log(_BAND) for new, old in pairs)
        if is_changed:
            self._period *= _BACK_OFF
            self._rescale(gains, z, u)
        self._marks, self._count = (z.copy(), u.copy()), 0
        return is_changed

    def _rescale(self, gains: list[Any], z: Array, u: Array) -> None:
        """The cones go last, as they are measured against all else."""
        others = self._misfit.copy()
        for each, span, new, old in zip(self.copies, self.spans, gains, self._gains, strict=True):
            if not isinstance(each, ConeCopy) and each is not self.held:
                each.stiffen(math.sqrt(new / old), z[span], u[span])
                others += each.parts
        diagonal, self._gains = self._diagonal(others), gains
        for each, span, gain in zip(self.copies, self.spans, gains, strict=True):
            if isinstance(each, ConeCopy):
                t = self._cone_diagonal(each.term, diagonal) * gain**0.25
                each.set_diagonal(t, z[span], u[span])
        self._refresh(u)


class DensePlan(Plan):
    """Sharpens the metric whenever the steps have stopped shrinking fast.

    Given a `reach` for each coordinate, it begins so stiff that a move by that costs about 1.
    """

    def __init__(self, certificate: Certificate, reach: Array | None = None) -> None:
        super().__init__(certificate)
        for each in self.cones:
            each.absorb_diagonal()
        if reach is not None:
            self._equilibrate(reach)
        self._soft = self.held.parts if self.held else []
        self._matrix: Array | None = None
        self._count, self._mark = 0, math.inf
        self._period = _PERIOD * (1 + (self._size > 300))
        self._refresh()

    def _equilibrate(self, reach: Array) -> None:
        for each in self.copies:
            if isinstance(each, ConeCopy):
                rows = abs(each.term.map.matrix()) @ reach
                own = rows.reshape(len(each.t), -1)[:, each.term.frame.diagonal]
                each.raise_metric(1 / np.where(own > 0, own, np.inf))
            elif isinstance(each, RowCopy):
                each.root = np.hypot(each.root, 1 / (abs(each.linear.matrix()) @ reach))

    def image(self, x: Array) -> Array:
        return super().image(x) if self._matrix is None else self._matrix @ x

    def respond(self, x: Array, gradient: Array, w: Array) -> tuple[Array, Array]:
        if self._matrix is not None:
            gradient = gradient + w @ self._matrix
        else:
            for each, span in zip(self.copies, self.spans, strict=True):
                gradient = gradient + each.linear.adjoint(each.root * w[span])
        change = self.system.solve(gradient, 0, 0)[0]
        return self.image(change), x - change

    def _add_rows(self) -> None:
        numbers, is_held = np.arange(len(self._scalars)), self._scalars.lower == self._scalars.upper
        is_held &= is_held.sum() <= 2 * self._size
        if is_held.any():
            self._hold(numbers[is_held])
        if not is_held.all():
            self.copies.append(self._rows(numbers[~is_held]))

    def _factorise(self) -> None:
        held = None if self.held is None else self.held.linear
        # The equalities are in the factor too, as they may be all that fixes some direction.
        self.system = dense_system(self._parts() + self._soft, 1e-4 * self._plain, held)
        for _, weight in self._soft:
            self.system.held_weight += weight

    def _refresh(self, u: Array | None = None) -> None:
        super()._refresh(u)
        if self.size * self._size <= 30_000:
            strips = [
                np.sqrt(weight)[..., None] * dense(each.matrix())
                for copy in self.copies
                for each, weight in copy.parts
            ]
            self._matrix = np.vstack(strips)

    def adapt(self, z: Array, u: Array, step: float, slack: float) -> bool:
        self._count += 1
        if self._count == 1:
            self._mark = step
        if self._count <= self._period:
            return False
        self._count = 0
        if not step > _GOOD_DROP * self._mark:
            return False
        # Softening shortens the step by itself, so the slack has a say too.
        level = max(step, math.sqrt(slack / self.size))
        for each, span in zip(self.copies, self.spans, strict=True):
            if each is not self.held:
                each.sharpen(z[span], u[span], level, _MOST_CHANGE)
        self._refresh(u)
        return True


def _flexibility(rows: Map, curvature: Array) -> Array:
    """How far a unit force moves each row, if the coordinates were independent."""
    if isinstance(rows, Entrywise):
        return rows.weights**2 / curvature[rows.index]
    assert isinstance(rows, Explicit)
    return rows.rows**2 @ (1 / curvature)


def _typical(values: Array) -> float:
    """The geometric mean of the positive ones."""
    positive = values[values > 0]
    return math.exp(np.log(positive).mean()) if positive.size else 1.0


def _filled(curvature: Array) -> Array:
    """With a little where there is none."""
    return (
        curvature
        if curvature.all()
        else np.where(curvature > 0, curvature, _BARE * _typical(curvature))
    )
