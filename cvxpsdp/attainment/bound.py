"""The lower bound of a model that has no receding direction left, but whose Hessian is singular.

Least squares moves the multipliers until the Lagrangian's gradient is one that the misfit can
take up. That may push them a little out of their cones. The proof that no direction is left is a
set of multipliers deep inside, with no gradient of its own, and a little of it brings them back.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cvxpsdp.attainment.recession import Recession
from cvxpsdp.certificate.feasibility import Factors
from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Fall, Point
from cvxpsdp.linear.bases import Bases
from cvxpsdp.linear.least_squares import LeastSquares
from cvxpsdp.linear.maps import Part, Products, Weighted
from cvxpsdp.linear.systems import System, spectral_system
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import EPS, Array, norm, square_norm

# Faces are known to rounding, magnified by their margins. Singular values below this come of that.
_CUT = 1e-9
# What is left of the gradient is rounding below this part of the sum of its summands.
_STATIONARY = 1e-11
# The shares by which multipliers are shrunk, in turn, until they are admissible.
_SHRINKAGES = (0.0, *np.logspace(-14, -1, 27))
# A product this much smaller than the data settles only what the data leaves open of a basis.
_HINT = 1e-5
# Newton's step only shortens a proof, so it is taken to this accuracy, in so many products at most.
_NEWTON, _NEWTON_PRODUCTS = 1e-6, 30


class RelaxedCertificate(Certificate):
    """For the relaxed model of a recession. Its bound also holds for the model as read.

    Attributes
    ----------
    is_hasty
        If set, only `proven` itself gives proofs, and the judging of iterates does not.
    """

    def __init__(self, relaxed: Reduction, recession: Recession) -> None:
        super().__init__(relaxed)
        self.recession, self._system, self.is_hasty = recession, recession.system, False
        self._first_bases, self.bases = self.bases, _aligned(relaxed, self.bases)
        self._optimism = 1.0
        self.misfit_rows = LeastSquares(self._system.misfit.ties, self._system.size)

    @property
    def may_be_corrected(self) -> bool:
        return True

    def judge(
        self,
        x: Array,
        factors: Factors,
        multipliers: list[Array],
        tol: float,
        quadratic: tuple[float, Array] | None = None,
    ) -> Point:
        if self.is_hasty:
            return self._point(x, factors, multipliers, tol, quadratic)
        return super().judge(x, factors, multipliers, tol, quadratic)

    def proven(self, point: Point, tol: float) -> Point:
        """The bound is checked on the model as read. Value and violation stay as relaxed."""
        if point.reduced_error is not None or not math.isfinite(point.value):
            return point
        better = self._stationary(point)
        if better is None:
            better = replace(point, fall=point.fall._replace(is_estimate=False))
        elif better.gap > tol >= point.gap and (guess := point.tally.slack + point.fall.amount):
            self._optimism *= min((better.tally.slack + better.fall.amount) / guess, 1e3)
        checked = self.audit.checked(better := self._inside(better), self._noise)
        fall = better.fall
        if fall.is_proven and math.isfinite(better.tally.slack):
            lower = checked.value - checked.tally.slack - checked.fall.amount
            fall = fall._replace(amount=max(better.value - better.tally.slack - lower, fall.amount))
        noise = max(better.noise, checked.noise)
        return replace(
            better, fall=fall, floor=checked.floor, noise=noise, reduced_error=better.error
        )

    def _point(
        self,
        x: Array,
        factors: Factors,
        multipliers: list[Array],
        tol: float,
        quadratic: tuple[float, Array] | None = None,
    ) -> Point:
        squares, gradient = quadratic or self.quadratic(x)
        tally = self._tally(x, multipliers, squares, gradient)
        guess = self.curvature.fall(tally, x, exactly=False, has_balls=False).amount
        fall = Fall(self._optimism * (tally.slack + guess) - tally.slack, False, True)
        fall = fall if math.isfinite(tally.slack) else fall._replace(amount=guess)
        figures = tally, fall, self.floor, self._noise(x, tally, squares, self._data)
        measure = partial(self.feasibility.violation, x)
        return Point(x, factors, multipliers, *figures, self.feasibility, measure)

    @cached_property
    def _rows(self) -> LeastSquares:
        system = self._system
        return LeastSquares(
            [*system.rows.maps, *self.recession.cones.span(system.size)], system.size, _CUT
        )

    @cached_property
    def _deep(self) -> tuple[list[Array], float, float]:
        """Multipliers of least eigenvalue 1, the objective's share in them, and their largest."""
        assert self.recession.proof is not None
        v, cones = self.recession.proof
        z = cones.parts(v)[1]
        z /= -self.recession.cones.lack(z)
        multipliers = self._system.multipliers(self._system.rows.multipliers(z)[0], -z)
        return multipliers, self._share(z), float(np.abs(z).max()) or 1.0

    def _share(self, z: Array) -> float:
        return float(z[-1]) / self._system.fall if self.recession.is_traded else 0.0

    def _balanced(self, gradient: Array) -> Array:
        return np.pad(gradient * self.recession.units.scale, (0, self._system.size - len(gradient)))

    def _stationary(self, point: Point) -> Point | None:
        """With multipliers that prove a bound, if those are found."""
        system, rows, x = self._system, self._rows, point.x
        squares, gradient = self.quadratic(x)
        slopes = [t.argument.adjoint(y) for t, y in zip(self.terms, point.multipliers, strict=True)]
        length = max(norm(x / self.recession.units.scale), 1.0)
        size = sum(norm(self._balanced(each)) for each in (gradient, self._linear, *slopes))
        size += max(point.tally.size, EPS * self.unit) / length
        accuracy = 10 * EPS * size

        left = self.misfit_rows.multipliers(self._balanced(point.tally.gradient), None, accuracy)[1]
        found, count = rows.multipliers(-left, None, accuracy)[0], len(system.rows.maps)
        end = rows.spans[count].start
        z = -rows.adjoint(np.concatenate([np.zeros(end), found[end:]]))
        inside, share, _ = self._deep
        lack = 1.01 * max(self.recession.cones.lack(z), 0)
        changes = zip(point.multipliers, system.multipliers(found[:end], -z), inside, strict=True)
        moved = [y + change + lack * deep for y, change, deep in changes]
        multipliers = self._admissible(moved, 1 + self._share(z) + lack * share, point.tally.size)
        if multipliers is None:
            return None

        tally = self._tally(x, multipliers, squares, gradient)
        found, left = self.misfit_rows.multipliers(self._balanced(tally.gradient), None, accuracy)
        if norm(left) > _STATIONARY * size:
            return None
        amount = square_norm(system.misfit.back(found)) / 4
        if amount > max(tally.slack, EPS * tally.size):
            amount = min(amount, self._least_fall(tally.gradient, accuracy))
        amount += norm(left) * length
        return replace(
            point, multipliers=multipliers, tally=tally, fall=Fall(amount, True, False, True)
        )

    @cached_property
    def _hessian(self) -> System:
        parts = [Weighted(each, 1.0) for each in self.reduced.misfit.maps]
        return spectral_system(
            parts, self._first_bases, self.recession.units.scale**-2 * self.unit
        )[0]

    def _least_fall(self, gradient: Array, accuracy: float) -> float:
        """Any w with Lᵀw = gradient gives ‖w‖²/4. That of Newton's step is about the shortest."""
        misfit, base = self.reduced.misfit, self._hessian.base
        w = misfit(
            base.push(self._hessian.solve(base.pull(gradient), _NEWTON, _NEWTON_PRODUCTS)[0])
        )
        rest = self._balanced(gradient - misfit.adjoint(w))
        found = self.misfit_rows.multipliers(rest, None, accuracy)[0]
        return square_norm(w + self._system.misfit.back(found)) / 4

    def _admissible(
        self, multipliers: list[Array], total: float, size: float
    ) -> list[Array] | None:
        """Those of a cost are shrunk into their bounded set, and that of a constant level grows."""
        inside, _, largest = self._deep
        levels = [
            y * (own == 0) * (size / largest)
            for y, own in zip(inside, self.recession.lengths, strict=True)
        ]
        for share in _SHRINKAGES if total > 0 else ():
            divisor, found = total + share * (not self.recession.is_traded), []
            for each, y, level, lengths in zip(
                self.terms, multipliers, levels, self.recession.lengths, strict=True
            ):
                y = (y + share * level) / divisor
                # That of a cone is admissible already, and projecting it would only add rounding.
                found.append(y if each.term.frame else each.term.admissible(y))
                if norm((found[-1] - y) * lengths) > 100 * EPS * (norm(y * lengths) + size):
                    break
            else:
                return found
        return None


def _aligned(relaxed: Reduction, bases: Bases) -> Bases:
    """Bases that keep the free directions apart, so that a solver can give them little penalty."""
    size, hints = relaxed.model.space.size, []
    for each in relaxed.terms:
        block = each.cone.block if each.cone else None
        is_turned = block in bases.of and bases.of[block].is_unitary
        if each.term.kept is not None and each.term.kept.size and block and is_turned:
            data = max(M.column_squares()[block.span].max() for M in relaxed.data_maps)
            P = np.linalg.qr(each.term.kept[0])[0] * (_HINT * math.sqrt(data))
            hints.append(Products([Part(block, None, P)], None, P.shape, block.is_complex, size))
    return Bases([*relaxed.data_maps, *hints], size) if hints else bases
