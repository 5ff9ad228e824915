"""The plan that never forms a matrix on x, and tunes a few penalties."""

import math
from typing import Any

import numpy as np

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.linear.maps import Congruence, Entrywise, Explicit, Map
from cvxpsdp.linear.systems import are_few, are_sparse, spectral_system
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers.splitting.copies import ConeCopy, Copy, RowCopy, SubspaceCopy
from cvxpsdp.solvers.splitting.plan import GOOD_DROP, MOST_CHANGE, PERIOD, Plan, typical

# Penalties are changed if one is off by this factor, and the next review then comes later.
_BAND, _BACK_OFF = 2.0, 1.1
_GAINS = (1e-8, 1e14)
# Conjugate gradients reach this relative accuracy, in at most so many products.
_ACCURACY, _MOST_PRODUCTS = 0.05, 100


class StructuredPlan(Plan):
    """Keeps the changes in z and in u equally large, in each copy and in each row of a cone."""

    def __init__(self, certificate: Certificate) -> None:
        super().__init__(certificate)
        # Each penalty, as a multiple of what the curvature suggests.
        self._gains: list[Any] = [1.0] * len(self.copies)
        self._marks: tuple[Array, Array] | None = None
        self._count, self._period = 0, float(PERIOD)
        # Copies whose maps are at hand in the bases, which saves changing coordinates twice.
        self._native: dict[Copy, Map] = {
            each: each.cone.map for each in self.cones if isinstance(each.linear, Congruence)
        }
        if self.held is not None:
            self._native[self.held] = Explicit(self._bases.rows(self.held.linear))
        self._is_foreign = certificate.feasibility.has_loose or len(self._native) < len(self.copies)
        self._last_step = math.inf
        # Rows on the free part of a cone are a linear program, which needs a penalty for each.
        is_partial = any(each.term.kept is not None for each in self.cones)
        rows = [
            c for c in self.copies if is_partial and isinstance(c, RowCopy) and c is not self.held
        ]
        self._sharp = [each for each in rows if are_few(each.linear, self._bases)]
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
        nearest = folded.term.prox(free, 1 / stiffness)
        change[index], self.folded_multipliers = x[index] - nearest, stiffness * (free - nearest)

    def _add_rows(self) -> None:
        scalars, bases, k = self._scalars, self._bases, len(self._scalars.index)
        if not len(scalars):
            return
        numbers, is_equality = np.arange(len(scalars)), scalars.is_fixed
        maps = [each for each, _ in self._parts()]
        maps += [each.cone.map for each in self._certificate.terms if each.cone]
        if k == len(scalars) and not bases.of and all(bases.diagonal(M, 1.0)[1] for M in maps):
            self.folded = RowCopy(scalars.term, numbers, scalars.map_of(numbers), 1.0)
            return
        is_left = np.ones(len(scalars), bool)
        for is_held in (is_equality, is_equality & (numbers >= k)):
            if is_held.any() and are_few(scalars.map_of(numbers[is_held]), bases):
                self._hold(numbers[is_held])
                is_left = ~is_held
                break
        if (is_tie := is_left & is_equality)[k:].any():
            is_left &= ~self._tie(is_tie)
        for block in bases.of:
            is_own = (
                is_left[:k] & (scalars.index >= block.start) & (scalars.index < block.span.stop)
            )
            if is_own.any() and not are_few(scalars.map_of(own := np.flatnonzero(is_own)), bases):
                # One penalty on the whole block is the same in every basis.
                padded = np.full(block.size, -1)
                padded[scalars.index[own] - block.start], is_left[own] = own, False
                copy = self._rows(padded, Entrywise(block.span, np.ones(block.size), self._size))
                copy.root = typical(copy.root)
                self.copies.append(copy)
        is_turned = np.zeros(self._size, bool)
        for block in bases.of:
            is_turned[block.span] = True
        kinds = np.append(is_turned[scalars.index], np.full(len(scalars) - k, 2))
        for kind in np.unique(kinds[is_left]):
            self.copies.append(self._rows(numbers[is_left & (kinds == kind)]))

    def _tie(self, is_chosen: Array) -> Array:
        """Project onto these equalities, as of a Toeplitz matrix. Returns which were taken."""
        scalars, numbers = self._scalars, np.flatnonzero(is_chosen)
        if not are_sparse(scalars.map_of(numbers)):
            return np.zeros_like(is_chosen)
        is_touched = scalars.touched(is_chosen)
        for block in self._bases.of:
            is_touched[block.span] = is_touched[block.span].any()
        index = np.flatnonzero(is_touched)
        whole = Entrywise(index, np.ones(len(index)), self._size)
        root = math.sqrt(self._ratio * typical(self._plain[index]))
        self.copies.append(SubspaceCopy(scalars, numbers, whole, root))
        return is_chosen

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
            factor = (
                1.0
                if each is self.held or each in self._sharp
                else each.imbalance(moves[span], pushes[span])
            )
            factor = np.clip(factor, 1 / MOST_CHANGE, MOST_CHANGE)
            gains.append(np.clip(gain * factor, *_GAINS))
        pairs = zip(gains, self._gains, strict=True)
        is_changed = any(np.abs(np.log(new / old)).max() > math.log(_BAND) for new, old in pairs)
        if is_slow := self._sharp and step > GOOD_DROP * self._last_step:
            for each, span in zip(self.copies, self.spans, strict=True):
                if each in self._sharp:
                    each.sharpen(
                        z[span], u[span], max(step, math.sqrt(slack / self.size)), MOST_CHANGE
                    )
        self._last_step, is_changed = step, is_changed or bool(is_slow)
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
        diagonal, bare = self._diagonal(others), self._diagonal(self._bare)
        self._gains = gains
        for each, span, gain in zip(self.copies, self.spans, gains, strict=True):
            if isinstance(each, ConeCopy):
                applied = self._certificate.terms[each.number]
                t = (
                    self._cone_diagonal(applied, diagonal if each.term.barrier else diagonal + bare)
                    * gain**0.25
                )
                each.set_diagonal(t, z[span], u[span])
        self._refresh(u)
