"""A lower bound where the quadratic has too little curvature, or where there is none.

The multipliers that have room to move take up the Lagrangian's gradient, by least squares. If they
are still admissible after that, the Lagrangian is stationary, and its value is the bound. For the
graphical lasso that is log det(S + Y) + n. Those at the edge of a bounded set are shrunk first.
"""

import itertools
from typing import Any

import numpy as np

from cvxpsdp.certificate.curvature import InverseForm
from cvxpsdp.certificate.feasibility import Feasibility
from cvxpsdp.certificate.point import Fall, Point
from cvxpsdp.linear.bases import Bases
from cvxpsdp.linear.maps import Weighted
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, square_norm

# A multiplier that had to be shrunk moves this much less readily than the others, and that of a
# cone, which takes all of its block's gradient, this much more.
_RELUCTANCE, _READINESS = 1e-3, 1e8
# The weights are renewed when one is off by this factor.
_STALE = 10.0
# What is left of the gradient is rounding below this part of the sum of its summands.
_STATIONARY = 1e-11
# An attempt is made once the square of the gap is this multiple of the tolerance; or, if it needs
# shrinking, the gap itself.
_FROM_SQUARE, _FROM_MULTIPLE = 1e4, 30.0
# A solve that leaves more than this part of the gradient has run into the edge of a domain.
_PROGRESS = 1e-2
_REFINEMENTS, _LONGEST_PAUSE = 3, 4


class Correction:
    """For one reduced model.

    Attributes
    ----------
    is_possible
        False once no choice of terms has proved able to take up every gradient.
    """

    def __init__(self, reduced: Reduction, bases: Bases, feasibility: Feasibility) -> None:
        self._reduced, self._bases, self._feasibility = reduced, bases, feasibility
        self._terms, self._size = reduced.terms, reduced.model.space.size
        self._cones = [
            k
            for k, (each, source) in enumerate(zip(self._terms, reduced.sources, strict=True))
            if not each.term.has_cost and set(source.numbers) <= feasibility.owners.keys()
        ]
        self.is_possible = any(each.term.has_cost for each in self._terms)
        #: Whether bounded multipliers take part, and whether cones do: the best choice first.
        self._choices = list(
            itertools.product((False, True), (False, True)[: 1 + bool(self._cones)])
        )
        self._has_barrier = any(each.term.barrier for each in self._terms)
        self._form: InverseForm | None = None
        self._weights: dict[int, Any] = {}
        self._pause = self._failures = 0
        self._failed: tuple[Array, float] | None = None

    @property
    def is_sharp(self) -> bool:
        """Whether it may do with no shrinking. Its gap is then of second order."""
        return self.is_possible and not any(self._choices[0]) and self._has_barrier

    def is_due(self, point: Point, tol: float) -> bool:
        """Whether an attempt at this point is likely to pay."""
        self._pause -= 1
        if not np.isfinite(point.value) or (self._pause > 0 and point.gap > tol):
            return False
        slack, size = point.tally.slack, point.tally.size
        if slack > _FROM_MULTIPLE * tol * size or (point.has_proof and point.gap <= tol):
            return False
        # A measure of the gradient that, unlike that of a round ball, suits any units.
        push = float(np.abs(point.tally.gradient) @ self._feasibility.sizes(point.x).scale)
        if any(self._choices[0]):
            return min(push, point.gap * size) <= _FROM_MULTIPLE * tol * size
        return slack <= 2 * tol * size and push**2 <= _FROM_SQUARE * tol * size**2

    def corrected(
        self, point: Point, gradient: Array, shrinkage: float
    ) -> tuple[list[Array], Fall] | None:
        """Stationary multipliers, given the gradient of the quadratic; None if they are not had."""
        if self._failed and self._failed[0] is point.x and self._failed[1] == shrinkage:
            return None
        found = self._attempt(point, gradient, shrinkage) if self._prepare(point) else None
        self._failed = None if found else (point.x, shrinkage)
        self._failures = 0 if found else self._failures + 1
        self._pause = min(self._failures, _LONGEST_PAUSE)
        return found

    def _attempt(
        self, point: Point, quadratic: Array, shrinkage: float
    ) -> tuple[list[Array], Fall] | None:
        assert self._form is not None
        misfit, y, step = self._reduced.misfit, list(point.multipliers), np.zeros(self._size)
        if any(self._choices[0]):
            share = 1 - min(max(shrinkage / 2, 1e-13), 0.5)
            # Only a cost with no floor, such as a maximum, may not allow a smaller multiplier.
            pairs = zip(self._terms, y, strict=True)
            y = [
                t.term.admissible(share * own) if t.term.floor < 0 else share * own
                for t, own in pairs
            ]
        scale, left = self._feasibility.sizes(point.x).scale, np.inf
        for count in range(_REFINEMENTS + 1):
            slopes = [t.argument.adjoint(own) for t, own in zip(self._terms, y, strict=True)]
            slopes += [quadratic, -misfit.adjoint(2 * misfit(step))]
            gradient, before = sum(slopes[1:], slopes[0]), left
            left = float(np.abs(gradient) @ scale)
            rounding = _STATIONARY * (point.tally.size + sum(float(abs(s) @ scale) for s in slopes))
            if count and left <= rounding:
                return y, Fall(square_norm(misfit(step)) + left, True, False, True)
            if count == _REFINEMENTS or (count and left > _PROGRESS * before):
                break
            if (change := self._form.solve(gradient)) is None:
                break
            step = step + change
            for k, weights in self._weights.items():
                each = self._terms[k]
                y[k] = each.term.admissible(y[k] - weights * each.argument(change))
        return None

    def _prepare(self, point: Point) -> bool:
        """Have a definite form for weights that suit this point."""
        leeways = {
            k: found
            for k, each in enumerate(self._terms)
            if (found := each.term.leeway(point.multipliers[k]))
        }
        while self._choices:
            takes_bounded, takes_cones = self._choices[0]
            weights = {
                k: room if is_open else room * (_RELUCTANCE / (point.tally.size or 1))
                for k, (room, is_open) in leeways.items()
                if is_open or takes_bounded
            }
            if not all(np.isfinite(own).all() and own.any() for own in weights.values()):
                return False  # multipliers that are still zero
            if self._form is None or self._is_stale(weights):
                self._build(weights, takes_cones)
            if self._form is not None and not self._form.is_singular:
                return True
            if (
                any(is_open and not own.all() for own, is_open in leeways.values())
                and point.gap > 1e-4
            ):
                self._form = None  # some have no room yet
                return False
            self._form, self._choices = None, self._choices[1:]
        self.is_possible, self._choices = False, [(True, True)]
        return False

    def _is_stale(self, weights: dict[int, Any]) -> bool:
        pairs = ((new, self._weights[k]) for k, new in weights.items())
        return any((new > _STALE * old).any() or (old > _STALE * new).any() for new, old in pairs)

    def _build(self, weights: dict[int, Any], takes_cones: bool) -> None:
        parts = [
            part for k, own in weights.items() for part in self._terms[k].argument.weighted(own)
        ]
        if not parts:
            self._form = None
            return
        parts += [Weighted(each, 2.0) for each in self._reduced.misfit.maps]
        stiffest = max(np.max(weight) * each.column_squares().max() for each, weight in parts)
        weights = dict(weights)
        for k in self._cones * takes_cones:
            argument = self._terms[k].argument
            weights[k] = _READINESS * stiffest / argument.column_squares().max()
            parts += argument.weighted(weights[k])
        self._form, self._weights = InverseForm(parts, self._bases, self._size), weights
