"""The duality gap of a point of a larger model.

For multipliers y, the Lagrangian f(x) + Σ ⟨y, t(x)⟩ − g*(y) lies below the objective at every
feasible x. Its value at our point falls short of the objective by each term's *slack*, and it can
fall further only by what its gradient and its curvature allow.
"""

import math
import time
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cvxpsdp.certificate.audit import Audit
from cvxpsdp.certificate.correction import Correction
from cvxpsdp.certificate.curvature import Curvature
from cvxpsdp.certificate.feasibility import Factors, Feasibility
from cvxpsdp.certificate.point import Point, Tally
from cvxpsdp.linear.bases import Bases
from cvxpsdp.model.guess import first_guess
from cvxpsdp.model.reduction import Reduction, is_semidefinite
from cvxpsdp.numerics.linalg import EPS, EXACT_FIT, TINY, Array, norm

# Where the data leaves directions free, an exact fit is approached slowly, and this must do.
_LOOSE_FIT = 3e-9
# Beyond this violation, entries that tend to zero are tried at exactly zero.
_SNAP_FROM = 1e-4
# Proving a wider gap than this is not worth running past the deadline.
_WORTH_PROVING = 1e-4
# More than it can cost to move the origin a hair into a domain, even under a root.
_HAIR = 1e-60


class Certificate:
    """Judges the points of one model.

    Attributes
    ----------
    unit
        A typical value of the objective.
    floor, floor_multipliers
        A lower bound that holds whatever the data is, and the multipliers that show it.
    """

    def __init__(self, reduced: Reduction, deadline: float = math.inf) -> None:
        self._deadline, self._largest = deadline, 0.0
        self.reduced, self.terms, self._linear = reduced, reduced.terms, reduced.model.linear
        self.feasibility = Feasibility(reduced)
        self.bases = Bases.suiting(reduced.data_maps, reduced.model.space.size)
        self._is_linear, self._data = bool(self._linear.any()), norm(reduced.misfit.target)
        paid = (each for each in self.terms if each.term.has_cost and each.term.floor == 0)
        costs = sum(each.term.cost(-each.argument.target) for each in paid)
        costs = costs if math.isfinite(costs) else 0.0
        self.unit = self._data**2 + costs + reduced.constant or 1.0
        self._exact_fit = EXACT_FIT * costs
        self._exact_fit += float(self._linear.clip(0) @ self.feasibility.epigraphs.rounding)
        self.floor, self.floor_multipliers = self._floor()
        self.curvature = Curvature(reduced, self.bases, self.unit)
        self.correction = Correction(reduced, self.bases, self.feasibility)
        self.audit = Audit(reduced, self.feasibility, self.curvature)

    @cached_property
    def guess(self) -> Array:
        """See `first_guess`."""
        return first_guess(self.reduced)

    @property
    def may_be_corrected(self) -> bool:
        """Whether more accurate multipliers might yet give a proof."""
        is_wanted = self.curvature.form.is_singular and not self.curvature.is_hurried
        return is_wanted and self.correction.is_possible

    def quadratic(self, x: Array) -> tuple[float, Array]:
        """The squared norm of the misfit, and the gradient of the quadratic."""
        residual = self.reduced.misfit.at(x)
        gradient = self.reduced.misfit.adjoint(2 * residual)
        return float(residual @ residual), gradient + self._linear if self._is_linear else gradient

    def judge(
        self,
        x: Array,
        factors: Factors,
        multipliers: list[Array],
        tol: float,
        quadratic: tuple[float, Array] | None = None,
    ) -> Point:
        """The point, for admissible multipliers. What may meet `tol` is proven."""
        point = self._point(x, factors, multipliers, tol, quadratic)
        if math.isfinite(size := point.tally.size):
            self._largest = max(self._largest, size)
        if self._is_linear and 0 < size <= EXACT_FIT * self._largest and not point.meets(tol):
            # On the way to the origin, no point has a size to measure its errors by.
            origin = self._point(*self.feasibility.projected(0 * x), multipliers, tol)
            point = origin if origin.meets(tol) else point
        if point.gap <= tol < point.violation:
            repairs = (self.feasibility.mended, self.feasibility.snapped)
            for repair in repairs[: 1 + (point.violation > _SNAP_FROM)]:
                other, others = repair(x, factors)
                if self.feasibility.violation(other) <= tol:
                    better = self._point(other, others, multipliers, tol)
                    if better.gap <= tol:
                        return self.proven(better, tol)
        return self.proven(point, tol) if point.meets(tol) else point

    def proven(self, point: Point, tol: float) -> Point:
        """The point with no estimate in its gap, and with the figures of the model as read."""
        if point.reduced_error is not None or not math.isfinite(point.value):
            return point
        is_wide = point.gap > max(tol, _WORTH_PROVING)
        self.curvature.is_hurried = is_wide and time.perf_counter() >= self._deadline
        if not point.fall.is_corrected:
            if point.fall.is_estimate or self.curvature.is_thorough or not point.has_proof:
                fall = self.curvature.fall(point.tally, point.x, exactly=True)
                point = replace(point, fall=fall)
            if self.may_be_corrected and not (point.fall.is_proven and point.gap <= tol):
                point = self._corrected(point, max(tol, 10 * point.gap * (point.gap > tol)), tol)
        return self.audit.checked(self._inside(point), self._noise)

    def _inside(self, point: Point) -> Point:
        """A hair off the edge of a cost's domain, where CVXPY would make 0·log t a NaN."""
        pieces = (p for t in self.terms for p in zip(t.pieces, t.term.least(), strict=False))
        is_bare = any(each.term.is_bare_domain for each in self.reduced.model.terms)
        if not is_bare and all(
            piece.at(point.x).min() > 0 for piece, least in pieces if least == 0
        ):
            return point
        x = point.x.copy()
        for block in self.feasibility.owners.values():
            own = x[index := block.start + block.diagonal]
            x[index] += 16 * len(own) * EPS * np.maximum(own, EPS * own.max() + math.sqrt(TINY))
        if point.tally.size:
            return replace(point, x=x)
        # At the origin, a hair is all the size that a constraint has to be measured by.
        is_harmless = self.feasibility.violation(x) <= point.violation
        return replace(point, x=x, noise=max(point.noise, _HAIR)) if is_harmless else point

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
        is_sharp = self.may_be_corrected and self.correction.is_sharp
        fall = self.curvature.fall(tally, x, exactly=False, has_balls=not is_sharp)
        figures = tally, fall, self.floor, self._noise(x, tally, squares, self._data)
        measure = partial(self.feasibility.violation, x)
        point = Point(x, factors, multipliers, *figures, self.feasibility, measure)
        if self.may_be_corrected and self.correction.is_due(point, tol):
            return self._corrected(point, tol, tol)
        return point

    def _tally(self, x: Array, multipliers: list[Array], squares: float, gradient: Array) -> Tally:
        if not math.isfinite(squares + gradient.sum()):
            raise FloatingPointError("The iteration has left the range of double precision.")
        linear = float(self._linear @ x) if self._is_linear else 0.0
        return Tally.of(
            squares + self.reduced.constant, linear, gradient, self.terms, x, multipliers
        )

    def _corrected(self, point: Point, shrinkage: float, tol: float) -> Point:
        """With stationary multipliers, if they prove more. They may cost this share of it."""
        squares, gradient = self.quadratic(point.x)
        found = self.correction.corrected(point, gradient, shrinkage)
        if found is None:
            return point
        tally = self._tally(point.x, found[0], squares, gradient)
        better = replace(point, multipliers=found[0], tally=tally, fall=found[1])
        is_better = better.bound > point.bound and not point.gap <= tol < better.gap
        return better if is_better else point

    def _noise(self, x: Array, tally: Tally, squares: float, data: float) -> float:
        """For a misfit of this squared norm, with a target of this norm."""
        size = math.sqrt(squares) * data + tally.size
        if self._is_linear:  # at the origin there is no value to be relative to
            size += float(np.abs(self._linear) @ np.abs(x if x.any() else self.guess))
        residual = (_LOOSE_FIT if self.curvature.form.is_singular else EXACT_FIT) * data
        return 8 * EPS * size + residual**2 + self._exact_fit

    def _floor(self) -> tuple[float, list[Array]]:
        """A linear cost has one where it is PSD on a PSD block, or pushes on a loss or a bound."""
        reduced, slope = self.reduced, self._linear.copy()
        multipliers = [np.zeros(each.term.size) for each in self.terms]
        floor = reduced.constant + sum(each.term.floor for each in self.terms)
        if not self._is_linear or floor == -math.inf:
            return floor, multipliers
        for (numbers, _), y in zip(reduced.sources, multipliers, strict=True):
            for k, own in zip(numbers, np.array_split(y, len(numbers)), strict=True):
                cone = reduced.cones.get(k)
                if (
                    cone
                    and cone.block
                    and is_semidefinite(cone.frame, slope[cone.block.span] / cone.sign)
                ):
                    own[:], slope[cone.block.span] = -slope[cone.block.span] / cone.sign, 0
                    floor += float(own @ cone.offset)
        floor += self.feasibility.epigraphs.take_up(slope, multipliers)
        if slope.any() and len(index := reduced.scalars.index):
            multipliers[0][: len(index)], term = -slope[index], reduced.scalars.term
            if np.array_equal(multipliers[0], term.admissible(multipliers[0])):
                slope[index], floor = 0, floor - term.conjugate(multipliers[0])
        return -math.inf if slope.any() else floor, multipliers
