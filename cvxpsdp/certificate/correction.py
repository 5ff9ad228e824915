"""A lower bound where the quadratic has too little curvature, or where there is none.

The multipliers that have room to move take up the Lagrangian's gradient, by least squares. If they
are still admissible after that, the Lagrangian is stationary, and its value is the bound. For the
graphical lasso that is log det(S + Y) + n. Those at the edge of a bounded set are shrunk first.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.certificate.curvature import InverseForm
from cvxpsdp.certificate.feasibility import Feasibility
from cvxpsdp.certificate.point import Fall, Point
from cvxpsdp.linear.bases import Bases
from cvxpsdp.linear.maps import Entrywise, Weighted
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, norm, square_norm

# A multiplier that had to be shrunk moves this much less readily than the others, and that of a
# cone, which takes all of its block's gradient, this much more.
_RELUCTANCE, _READINESS = 1e-3, 1e8
# The weights are renewed when one is off by this factor.
_STALE = 10.0
# What is left of the gradient is rounding below this part of the sum of its summands.
_STATIONARY = 1e-11
# The same for each entry. A map with no sums to cancel adds only its multiplier's rounding.
_ENTRY, _UNSUMMED = 1e-9, 1e-5
# An attempt is made once the square of the gap is this multiple of the tolerance; or, if it needs
# shrinking, the gap itself.
_FROM_SQUARE, _FROM_MULTIPLE = 1e4, 30.0
# A solve that leaves more than this part of the gradient has run into the edge of a domain.
_PROGRESS = 1e-2
_REFINEMENTS, _LONGEST_PAUSE = 3, 4
# A choice is given up if it is singular once the slack is this small, or fails so many times.
_SETTLED, _MOST_FAILURES = 1e-4, 12
# Damping is this part of the diagonal, and needs a factorisation, of at most the second order.
_DAMPING, _MOST_DAMPED = 1e-14, 300


class _Choice(NamedTuple):
    """Which take part, besides the multipliers that never meet an edge.

    If `is_damped`, they need not reach every direction, so long as the gradient has no part there.
    """

    bounded: bool = False
    cones: bool = False
    is_damped: bool = False


class Correction:
    """For one reduced model."""

    def __init__(self, reduced: Reduction, bases: Bases, feasibility: Feasibility) -> None:
        self._reduced, self._bases, self._feasibility = reduced, bases, feasibility
        self._terms, self._size = reduced.terms, reduced.model.space.size
        self._cones = [
            k
            for k, (each, source) in enumerate(zip(self._terms, reduced.sources, strict=True))
            if not each.term.has_cost and set(source.numbers) <= feasibility.owners.keys()
        ]
        #: Those that are not known to fail, the best first.
        self._choices: list[_Choice] = []
        if reduced.others or any(each.term.has_cost for each in self._terms):
            with_cones = (False, True) if self._cones else (False,)
            self._choices += itertools.starmap(
                _Choice, itertools.product((False, True), with_cones)
            )
            self._choices += [_Choice(True, each, True) for each in with_cones] * (
                self._size <= _MOST_DAMPED
            )
        self._has_barrier = any(each.term.barrier for each in self._terms)
        self._form: InverseForm | None = None
        self._weights: dict[int, Any] = {}
        self._pause = self._failures = 0
        self._failed: tuple[Array, float] | None = None

    @property
    def is_possible(self) -> bool:
        """False once no choice of terms has proved able to take up the gradient."""
        return bool(self._choices)

    @property
    def is_sharp(self) -> bool:
        """Whether a barrier may do it with no shrinking. The gap is then of second order."""
        return self._has_barrier and self._choices[:1] == [_Choice()]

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
        if self._failures >= _MOST_FAILURES and self._choices[1:] and self._form is not None:
            self._form, self._choices, self._failures = None, self._choices[1:], 0
        self._pause = min(self._failures, _LONGEST_PAUSE)
        return found

    def _attempt(
        self, point: Point, quadratic: Array, shrinkage: float
    ) -> tuple[list[Array], Fall] | None:
        assert self._form is not None
        misfit, y, step = self._reduced.misfit, list(point.multipliers), np.zeros(self._size)
        if any(self._choices[0]):
            share = 1 - min(max(shrinkage / 2, 1e-13), 0.5)
            y = [each.term.shrunk(own, share) for each, own in zip(self._terms, y, strict=True)]
        scale, left = self._feasibility.sizes(point.x).scale, np.inf
        for count in range(_REFINEMENTS + 1):
            slopes = [t.argument.adjoint(own) for t, own in zip(self._terms, y, strict=True)]
            slopes += [quadratic, -misfit.adjoint(2 * misfit(step))]
            gradient, before = sum(slopes[1:], slopes[0]), left
            left = float(np.abs(gradient) @ scale)
            rounding = _STATIONARY * (point.tally.size + sum(float(abs(s) @ scale) for s in slopes))
            if count and left <= rounding and self._vanishes(gradient, slopes, y, point.x):
                # The conjugate of a logarithm or a root is finite only strictly inside its domain.
                is_inside = all(self._terms[k].term.floor == -np.inf for k in self._weights)
                is_coercive = is_inside and self._choices[0] == _Choice()
                return y, Fall(square_norm(misfit(step)) + left, True, False, True, is_coercive)
            if count == _REFINEMENTS or (count and left > _PROGRESS * before):
                break
            if (change := self._form.solve(gradient)) is None:
                break
            step = step + change
            for k, weights in self._weights.items():
                each = self._terms[k]
                y[k] = each.term.admissible(y[k] - weights * each.argument(change))
        return None

    def _vanishes(self, gradient: Array, slopes: list[Array], y: list[Array], x: Array) -> bool:
        """Whether each entry is rounding. Weighing them by x misses those where x is 0."""
        sizes = sum(map(np.abs, slopes), np.zeros(len(gradient)))
        if (np.abs(gradient) <= _ENTRY * sizes).all():
            return True
        misfit = self._reduced.misfit
        pairs = [(misfit, 2 * (np.abs(misfit(x)) + np.abs(misfit.target)))]
        for argument, own in [*pairs, *zip((t.argument for t in self._terms), y, strict=True)]:
            for each in argument.maps:
                share = _UNSUMMED if isinstance(each, Entrywise) else 1
                sizes = sizes + share * np.sqrt(each.column_squares()) * norm(own)
        return bool((np.abs(gradient) <= _ENTRY * sizes).all())

    def _prepare(self, point: Point) -> bool:
        """Have a definite form for weights that suit this point."""
        found = ((k, t.term.leeway(point.multipliers[k])) for k, t in enumerate(self._terms))
        leeways = {k: own for k, own in found if own and own[0].any()}
        if not (leeways and all(np.isfinite(room).all() for room, _ in leeways.values())):
            return False
        reluctance = _RELUCTANCE / (point.tally.size or 1)
        while self._choices:
            weights = {
                k: room if is_open else room * reluctance
                for k, (room, is_open) in leeways.items()
                if is_open or self._choices[0].bounded
            }
            if self._form is None or self._is_stale(weights):
                self._form = self._built(weights, self._choices[0]) if weights else None
            if self._form is not None and not self._form.is_singular:
                return True
            self._form = None
            if point.tally.slack > _SETTLED * point.tally.size or not point.x.any():
                return False  # some multipliers may have no room yet
            self._choices = self._choices[1:]
        return False

    def _is_stale(self, weights: dict[int, Any]) -> bool:
        if weights.keys() != self._weights.keys() - self._cones:
            return True
        pairs = ((new, self._weights[k]) for k, new in weights.items())
        return any((new > _STALE * old).any() or (old > _STALE * new).any() for new, old in pairs)

    def _built(self, weights: dict[int, Any], choice: _Choice) -> InverseForm:
        parts = [p for k, own in weights.items() for p in self._terms[k].argument.weighted(own)]
        parts += [Weighted(each, 2.0) for each in self._reduced.misfit.maps]
        diagonal = sum(np.max(weight) * each.column_squares() for each, weight in parts)
        self._weights = dict(weights)
        for k in self._cones * choice.cones:
            argument = self._terms[k].argument
            self._weights[k] = _READINESS * np.max(diagonal) / argument.column_squares().max()
            parts += argument.weighted(self._weights[k])
        if choice.is_damped:
            own = _DAMPING * np.where(diagonal, diagonal, np.max(diagonal))
            parts.append(Weighted(Entrywise(slice(None), np.sqrt(own), self._size), 1.0))
        return InverseForm(parts, self._bases, self._size)
