"""An iterate of a larger model, with the figures of its certificate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpsdp.certificate.feasibility import Factors, Feasibility
from cvxpsdp.numerics.linalg import EPS, Array
from cvxpsdp.terms.interface import Applied


class Fall(NamedTuple):
    """How far the Lagrangian can fall.

    It is proven, or rests on an estimate, or else on an assumed size of x. `is_corrected` says that
    the multipliers were made stationary for the proof, and `is_coercive` that they also show the
    good points to form a bounded set.
    """

    amount: float
    is_proven: bool
    is_estimate: bool
    is_corrected: bool = False
    is_coercive: bool = False


class Tally(NamedTuple):
    """The Lagrangian at a point.

    Attributes
    ----------
    value, size
        The objective, and the sum of the sizes of its terms.
    slack
        How far the Lagrangian is below the objective: the sum of the terms', each without its sign.
    """

    value: float
    size: float
    slack: float
    gradient: Array

    @classmethod
    def of(
        cls,
        squares: float,
        linear: float,
        gradient: Array,
        terms: Sequence[Applied],
        x: Array,
        multipliers: Sequence[Array],
    ) -> "Tally":
        """From the two parts of the quadratic, and its gradient."""
        value, size, slack = squares + linear, squares + abs(linear), 0.0
        for each, y in zip(terms, multipliers, strict=True):
            if not each.is_idle:
                t = each.argument.at(x)
                cost, work = each.term.cost(t), float(y @ t)
                value, slack = value + cost, slack + abs(cost - work + each.term.conjugate(y))
                # A logarithm passes through 0, but a relative change in t always costs ⟨y, t⟩.
                size += max(abs(cost), abs(work)) if each.term.floor < 0 else cost
                gradient = gradient + each.argument.adjoint(y)
        return cls(value, size, math.inf if math.isnan(slack) else slack, gradient)


@dataclass(frozen=True, eq=False)
class Point:
    """x, and a multiplier for each term of the reduced model.

    Attributes
    ----------
    floor
        A lower bound that does not need these multipliers.
    noise
        The rounding error in the value.
    measure
        Gives the violation, which may cost a decomposition.
    reduced_error
        If the figures are those of the model as read, the error that the reduced model showed.
    """

    x: Array
    factors: Factors
    multipliers: list[Array]
    tally: Tally
    fall: Fall
    floor: float
    noise: float
    feasibility: Feasibility
    measure: Callable[[], float]
    reduced_error: float | None = None

    @property
    def value(self) -> float:
        return self.tally.value

    @cached_property
    def gap(self) -> float:
        """Relative, and beyond rounding. If the point is not proven, only an indication."""
        return self._relative(min(self.tally.slack + self.fall.amount, self.value - self.floor))

    @cached_property
    def violation(self) -> float:
        return self.measure()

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
        if not (self.fall.is_proven and np.isfinite(self.value)):
            return self.floor
        return max(self.value - self.tally.slack - self.fall.amount, self.floor)

    @property
    def excess(self) -> float:
        """The gap itself, with nothing forgiven for rounding."""
        to_floor = abs(self.value - self.floor) + EPS * abs(self.value)
        return min(self.tally.slack + self.fall.amount, to_floor)

    @property
    def has_proof(self) -> bool:
        """Whether its gap is a duality gap or the estimate of one, and not just a residual."""
        return self.fall.is_proven or self.fall.is_estimate

    @property
    def is_at_floor(self) -> bool:
        """Whether it is the floor that shows the gap, and not the multipliers."""
        return self.value - self.floor < self.tally.slack + self.fall.amount

    def is_refuted(self, tol: float) -> bool:
        """Whether it solves the reduced model, and plainly not the model as read."""
        tol = max(tol, 1e-12)
        return self.reduced_error is not None and self.reduced_error <= tol < self.error / 100

    def meets(self, tol: float) -> bool:
        """Whether it is good enough to stop at."""
        return self.gap <= tol and self.violation <= tol

    def is_certified(self, tol: float) -> bool:
        """Whether that is proven, and on the model as read."""
        is_proven = self._relative(self.value - self.bound) <= max(tol, 4 * EPS)
        return self.reduced_error is not None and is_proven and self.meets(tol)

    def _relative(self, excess: float) -> float:
        if not math.isfinite(self.value + excess):
            return math.inf
        excess -= self.noise
        return 0.0 if excess <= 0 else excess / self.tally.size if self.tally.size else math.inf
