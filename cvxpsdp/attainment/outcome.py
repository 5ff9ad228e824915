"""What is found of a model that was searched for receding directions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from cvxpsdp.attainment.approach import Approach, Approximant
from cvxpsdp.attainment.bound import RelaxedCertificate
from cvxpsdp.attainment.decision import Decision
from cvxpsdp.certificate.point import Point
from cvxpsdp.numerics.linalg import Array, norm
from cvxpsdp.procrustes.diagnosis import WIDEST_DEFAULT, default_epsilon

# For a close fit, the default epsilon may also widen to this part of the data's squared norm.
_WIDEST_FIT = 1e-8
# The gap should be at most this part of epsilon.
_GAP_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Outcome:
    """A point of the relaxed model, with its bound, and one of the model as read for the user.

    Attributes
    ----------
    is_final
        Whether the second is within tol of the bound, so that epsilon has no say in it.
    epsilon, allowance
        How far above the first the second was asked to lie, and how far it may.
    """

    certificate: RelaxedCertificate
    approach: Approach
    point: Point
    tol: float
    attained: bool | None
    reached: Approximant
    is_final: bool
    epsilon: float
    allowance: float

    @property
    def is_near(self) -> bool:
        return self.is_final or self.reached.value - self.point.value <= self.allowance

    def with_epsilon(self, epsilon: float) -> "Outcome":
        """With the point that is nearest to that, or the same if no other can be had."""
        if self.is_final:
            return replace(self, epsilon=epsilon)
        reached = self.approach.within(self.point, self.certificate.reduced, epsilon, self.tol)
        return replace(self, reached=reached or self.reached, epsilon=epsilon, allowance=epsilon)


@dataclass(frozen=True)
class Inquiry:
    """Leads from a point of the relaxed model to an outcome.

    Attributes
    ----------
    refined
        Gives a more accurate point, from x and multipliers; None if it cannot.
    direct
        Gives the x of a short solve of the model as it is, if that meets tol.
    """

    certificate: RelaxedCertificate
    approach: Approach
    tol: float
    refined: Callable[[Array, list[Array]], Point | None]
    direct: Callable[[], Array | None]

    def outcome(self, point: Point, epsilon: float | None) -> Outcome | None:
        """None if no feasible point comes near. The relaxed model may then have a lower infimum."""
        if not math.isfinite(point.value):
            return None
        attained, reached = None, None
        if point.is_certified(self.tol):
            point, attained, reached = self._pursued(point, epsilon)
        size, data = point.tally.size, norm(self.certificate.reduced.model.misfit.target)
        default = float(default_epsilon(size, data or self.certificate.unit**0.5, point.noise))
        if not (is_final := reached is not None):
            default = max(default, min(point.error, 1.0) * size / _GAP_SHARE)
            reached = self.approach.within(point, self.certificate.reduced, default, self.tol)
        if reached is None:
            return None
        allowance = max(default, WIDEST_DEFAULT * size, _WIDEST_FIT * data**2)
        found = self.certificate, self.approach, point, self.tol, attained, reached
        outcome = Outcome(*found, is_final, default, allowance)
        if attained is None and not outcome.is_near:
            return None
        return outcome if epsilon is None else outcome.with_epsilon(epsilon)

    def _pursued(
        self, point: Point, epsilon: float | None
    ) -> tuple[Point, bool | None, Approximant | None]:
        """With more digits, and then from another minimiser, for as long as there is no verdict."""
        attained, reached = self._decided(point)
        is_coarse = epsilon and point.value - point.bound > _GAP_SHARE * epsilon
        if attained is None or (is_coarse and not attained):
            point = self.refined(point.x, point.multipliers) or point
            attained, reached = self._decided(point) if attained is None else (False, None)
        if attained is None and (x := self.direct()) is not None:
            other = self.refined(x, point.multipliers)
            if other is not None and (found := self._decided(other))[0] is not None:
                return other, *found
            reached = self._confirmed(point, x)
        return point, attained, reached

    def _decided(self, point: Point) -> tuple[bool | None, Approximant | None]:
        """The verdict, and a minimiser if there is one."""
        recession = self.certificate.recession
        if recession.fades:
            return False, None
        if not recession.steps:
            reached = self.approach.checked(point.x)
            return (True, reached) if reached.violation <= self.tol else (None, None)
        decision = Decision(self.certificate, self.approach, point)
        minimiser = self._confirmed(point, decision.minimiser(point.x))
        if minimiser is None and decision.is_refuted():
            return False, None
        if minimiser is None and decision.is_sharp:
            minimiser = self._confirmed(point, decision.minimiser(decision.mended()))
        return (None, None) if minimiser is None else (True, minimiser)

    def _confirmed(self, point: Point, x: Array | None) -> Approximant | None:
        """x, if it is feasible and within tol of the point's bound."""
        if x is None:
            return None
        ceiling = point.bound + self.tol * point.tally.size + point.noise
        reached = self.approach.settled(x, point.x, ceiling, self.tol)
        return reached if reached.violation <= self.tol and reached.value <= ceiling else None
