"""The duality gap of a point of a larger model.

For multipliers y, the Lagrangian f(x) + Σ ⟨y, t(x)⟩ − g*(y) lies below the objective at every
feasible x. Its value at our point falls short of the objective by each term's *slack*, and it can
fall further only by what its gradient and its curvature allow.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpsdp.certificate.curvature import Curvature, Fall
from cvxpsdp.certificate.feasibility import Factors, Feasibility
from cvxpsdp.linear.bases import Bases
from cvxpsdp.model.reduction import Reduced
from cvxpsdp.model.terms import Lengths, Piecewise, terms_of
from cvxpsdp.numerics.linalg import EPS, Array, norm

# A residual this small beside its data is an exact fit, which no relative gap can describe.
_EXACT_FIT = 1e-12


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, with a multiplier for each term.

    Attributes
    ----------
    gradient
        Of the Lagrangian.
    slack
        The sum of the terms', each without its sign.
    floor
        A lower bound that needs no multipliers.
    noise
        The rounding error in the value.
    """

    x: Array
    factors: Factors
    multipliers: list[Array]
    value: float
    gradient: Array
    slack: float
    fall: Fall
    floor: float
    noise: float
    feasibility: Feasibility

    @cached_property
    def gap(self) -> float:
        """Relative, and beyond rounding. If the point is not proven, only an indication."""
        return self._relative(min(self.slack + self.fall.amount, self.value - self.floor))

    @cached_property
    def violation(self) -> float:
        return self.feasibility.violation(self.x)

    @property
    def is_measured(self) -> bool:
        """Whether `violation` is known already."""
        return "violation" in self.__dict__

    @property
    def error(self) -> float:
        return max(self.gap, self.violation)

    @property
    def bound(self) -> float:
        """A proven lower bound."""
        if not self.fall.is_proven:
            return self.floor
        return max(self.value - self.slack - self.fall.amount, self.floor)

    @property
    def has_proof(self) -> bool:
        """Whether its gap is a duality gap or the estimate of one, and not just a residual."""
        return self.fall.is_proven or self.fall.is_estimate

    @property
    def dual_point(self) -> list[Array]:
        """The multipliers that show the gap: none at all, if the value is at its floor."""
        is_floor = self.value - self.floor <= min(self.noise, self.slack + self.fall.amount)
        return [np.zeros_like(y) for y in self.multipliers] if is_floor else self.multipliers

    def meets(self, tol: float) -> bool:
        """Whether it is good enough to stop at."""
        return self.gap <= tol and self.violation <= tol

    def is_certified(self, tol: float) -> bool:
        """Whether that is proven."""
        return self.meets(tol) and self._relative(self.value - self.bound) <= max(tol, 4 * EPS)

    def _relative(self, excess: float) -> float:
        excess -= self.noise
        return 0.0 if excess <= 0 else excess / abs(self.value) if self.value else math.inf


class Certificate:
    """Judges the points of one model.

    Attributes
    ----------
    unit
        A typical value of the objective.
    """

    def __init__(self, reduced: Reduced) -> None:
        self.reduced, self.terms = reduced, terms_of(reduced)
        self.feasibility = Feasibility(reduced, self.terms)
        misfit, self._linear = reduced.misfit, reduced.model.linear
        norms = [term for term in self.terms if isinstance(term, Lengths)]
        self.bases = Bases(reduced.all_maps, reduced.model.space.size)
        self._constant = misfit.rest + reduced.scalars.constant
        self._is_linear, self._data = bool(self._linear.any()), norm(misfit.target)
        self._costs = sum(each.cost(each.squares.target) for each in norms)
        self.unit = self._data**2 + self._costs + self._constant or 1.0
        self.curvature = Curvature(reduced, self.terms, self.bases, self.unit)

    @cached_property
    def guess(self) -> Array:
        """A point of about the size that the data suggests: one step of steepest descent."""
        for squares in self.reduced.all_squares:
            if (slope := squares.adjoint(squares.target)).any():
                return slope * (norm(slope) / norm(squares(slope))) ** 2
        return np.ones(len(self._linear))

    def quadratic(self, x: Array) -> tuple[float, Array]:
        """The squared norm of the misfit, and the gradient of the quadratic."""
        misfit = self.reduced.misfit
        residual = misfit(x) - misfit.target
        gradient = misfit.adjoint(2 * residual)
        return float(residual @ residual), gradient + self._linear if self._is_linear else gradient

    def judge(
        self,
        x: Array,
        factors: Factors,
        multipliers: list[Array],
        tol: float,
        quadratic: tuple[float, Array] | None = None,
    ) -> Point:
        """The point. The cones' multipliers must be admissible. What may meet `tol` is proven."""
        point = self._point(x, factors, multipliers, quadratic or self.quadratic(x))
        if point.gap <= tol < point.violation:
            repairs = (self.feasibility.mended, self.feasibility.snapped)
            for repair in repairs[: 1 + (point.violation > 1e-4)]:
                other, others = repair(x, factors)
                if self.feasibility.violation(other) <= tol:
                    better = self._point(other, others, multipliers, self.quadratic(other))
                    if better.gap <= tol:
                        return self.proven(better)
        return self.proven(point) if point.meets(tol) else point

    def proven(self, point: Point) -> Point:
        """The point with no estimate in its gap."""
        if not (point.fall.is_estimate or self.curvature.is_thorough):
            return point
        fall = self.curvature.fall(point.gradient, point.x, point.value, exactly=True)
        return replace(point, fall=fall)

    def _point(
        self, x: Array, factors: Factors, multipliers: list[Array], quadratic: tuple[float, Array]
    ) -> Point:
        squares, gradient = quadratic
        value, slack, size = squares + self._constant, 0.0, math.sqrt(squares) * self._data
        if self._is_linear:
            value += float(self._linear @ x)
            # At the origin there is no value to be relative to.
            size += float(np.abs(self._linear) @ np.abs(x if x.any() else self.guess))
        multipliers = list(multipliers)
        for k, term in enumerate(self.terms):
            if isinstance(term, Piecewise | Lengths):
                multipliers[k] = term.admissible(multipliers[k])
            y, t = multipliers[k], term.argument(x)
            cost = term.cost(t)
            value += cost
            slack += abs(cost - float(y @ t) + term.conjugate(y))
            gradient = gradient + term.adjoint(y)
        if not math.isfinite(value + slack):
            raise FloatingPointError("The iteration has left the range of double precision.")
        fall = self.curvature.fall(gradient, x, value, exactly=False)
        noise = 8 * EPS * (size + abs(value)) + (_EXACT_FIT * self._data) ** 2
        noise += (
            _EXACT_FIT * self._costs + 8 * EPS * self._data**2 * self.curvature.form.is_singular
        )
        floor = -math.inf if self._is_linear else self._constant
        figures = (value, gradient, slack, fall, floor, noise)
        return Point(x, factors, multipliers, *figures, self.feasibility)
