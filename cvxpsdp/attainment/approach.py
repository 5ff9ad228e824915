"""From a minimiser of the relaxed model to feasible points of the model as read.

A small step towards a point inside the cones costs a little. After it, a long enough step along
each receding direction meets the constraints that were dropped, and costs nothing.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpsdp.attainment.cones import Corner
from cvxpsdp.attainment.lifted import Lifted
from cvxpsdp.attainment.recession import Recession, Step
from cvxpsdp.attainment.search import Means, Search
from cvxpsdp.certificate.feasibility import Feasibility
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.conic import EXPONENTIAL, POWER
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import EPS, Array, adjoint, complement, eigh, gram, norm, square_norm
from cvxpsdp.terms.interface import Sizes

# A step is this much longer than it need be. Before another, it must leave that one real room.
_LAST_STRETCH, _EARLIER_STRETCH = 1.1, 2.0
# If a point within epsilon cannot be held in double precision, one this much further is tried.
_WIDENING, _MOST_WIDENINGS = 4.0, 20
# A cost that only fades along a direction is followed for at most so many doublings.
_MOST_DOUBLINGS = 30
# The relative error of a direction, as a search leaves it.
_STEP_ROUNDING = 1e-13
# An eigenvalue of the point inside is not zero if it is this large, relatively.
_INTERIOR = 1e-9
# An entry is rounded by about this part of its last place.
_LEAST_ROOM = 0.25
# The lengths, in balanced units, at which a direction must show the objective falling.
_TRIAL_LENGTHS = (1e2, 1e4, 1e6)


class Completed(NamedTuple):
    """A point after its steps.

    Attributes
    ----------
    leak
        The largest entry that a matrix has off a row that was taken to be zero.
    room
        The least eigenvalue that had to stay positive, over the rounding that the steps add to it.
    """

    x: Array
    leak: float
    room: float


class Approximant(NamedTuple):
    """A point of the reduced model, with its value and violation on the model as read."""

    x: Array
    value: float
    violation: float


class Approach:
    """Builds and checks the points of one model."""

    def __init__(self, recession: Recession, feasibility: Feasibility, means: Means) -> None:
        self.recession, self._feasibility, self._means = recession, feasibility, means
        self._reduced = recession.reduced

    @cached_property
    def inside(self) -> Array | None:
        """A feasible point, with each matrix as far from singular as its constraints allow."""
        recession, terms, forms = self.recession, [], []
        for each, lengths in zip(self._reduced.terms, recession.lengths, strict=True):
            form = each.term.without_cost().conic_form(lengths + np.abs(each.argument.target))
            # What cannot be searched is left to the check of the finished point.
            if form.cones and all(cone.kind not in (EXPONENTIAL, POWER) for cone in form.cones):
                terms.append(each)
                forms.append(form)
        nothing = Argument([], len(recession.units.scale))
        system = Lifted(recession.units, nothing, terms, forms, is_affine=True)
        domains = [m.place for m, t in zip(system.members, terms, strict=True) if t.term.floor]
        strict = np.intersect1d(system.cones.signed, np.concatenate([*domains, [system.size - 1]]))
        w = Search(system.rows, self._means).point(replace(system.cones, strict=strict))
        return None if w is None else recession.direction(w) / w[-1]

    def slacks(self, x: Array) -> Array:
        """Those of the cones at x, as a vector of the system."""
        return self.recession.system.slacks([each.argument.at(x) for each in self._reduced.terms])

    def checked(self, x: Array, start: Array | None = None) -> Approximant:
        """The point, measured on the model as read. Its steps began at `start`."""
        model, whole = self._reduced.model, self._reduced.restored(x)
        value = square_norm(model.misfit.at(whole)) + float(model.linear @ whole)
        value += sum(t.term.cost(t.argument.at(whole)) for t in model.terms if t.term.has_cost)
        if start is None:
            return Approximant(x, value, self._feasibility.violation(whole, model.terms))
        # A step does not widen a row's scale, or it would hide much. It only adds rounding.
        (scale, rounding), units = self._feasibility.sizes(whole), self.recession.units.scale
        scale = np.minimum(self._feasibility.sizes(self._reduced.restored(start)).scale, scale)
        sizes = Sizes(scale, rounding + _STEP_ROUNDING * np.abs((x - start) / units).max() * units)
        rows = [each for each in model.terms if not each.term.frame]
        violation = self._feasibility.violation(whole, rows, sizes)
        cones = [each for each in model.terms if each.term.frame]
        return Approximant(x, value, max(violation, self._feasibility.violation(whole, cones)))

    def completed(self, x: Array, zero: float = 0.0, steps: list[Step] | None = None) -> Completed:
        """Take the steps, the last first. Eigenvalues up to `zero` count as that."""
        steps = self.recession.steps if steps is None else steps
        leak, least, most = 0.0, math.inf, EPS
        for step in reversed(steps):
            slacks, entered = self.slacks(x), np.setdiff1d(step.before.signed, step.after.signed)
            length = np.max(-slacks[entered] / step.w[entered], initial=0)
            for k in self.recession.matrices:
                before, after = step.before.corners[k], step.after.corners[k]
                if after.kept.size < before.kept.size:
                    own = _length(before, after, slacks, step.w, zero)
                    length, leak, least = max(length, own[0]), max(leak, own[1]), min(least, own[2])
            length *= _LAST_STRETCH if step is steps[0] else _EARLIER_STRETCH
            length += 0 if zero or step is steps[0] else 1 / np.abs(step.w).max()
            x = x + length * self.recession.direction(step.w)
            most = max(most, length * np.abs(step.w).max())
        return Completed(x, leak, least / (EPS * most))

    def within(
        self, point: Point, relaxed: Reduction, aim: float, tol: float
    ) -> Approximant | None:
        """A point at most `aim` above one of the relaxed model, or else as near as can be had."""
        if self.inside is None or not self._has_interior(self.inside):
            return None
        way, excess = self.inside - point.x, max(point.value - point.bound, 0) + point.noise

        def rise(share: float) -> float:
            return _value(relaxed, point.x + share * way) - point.value

        budget = 0.9 * aim - min(excess, 0.4 * aim)
        for _ in range(_MOST_WIDENINGS):
            # The rise is convex, and at most quadratic, so these shares never overshoot by much.
            share = min(budget / min(max(rise(1.0), budget), 1e30), 1.0)
            for _ in range(3):
                share = min(share * math.sqrt(budget / max(rise(share), 1e-6 * budget)), 1.0)
            x, _, room = self.completed(point.x + share * way)
            if room > _LEAST_ROOM:
                ceiling = point.value + max(aim, budget / 0.9)
                reached = self._faded(x, point.x + share * way, ceiling, tol)
                # Below the bound is no success: it shows that rounding has taken over.
                lowest = point.value - excess + self._wobble(reached.x)
                if reached.violation <= tol and lowest <= reached.value <= ceiling:
                    return reached
            if share == 1:
                break
            budget *= _WIDENING
        return None

    def settled(self, x: Array, start: Array, ceiling: float, tol: float) -> Approximant:
        """A completed point, put exactly in its cones if that does no harm."""
        reached = self._faded(x, start, ceiling, tol)
        inside = self.checked(self._feasibility.projected(reached.x)[0], start)
        return inside if inside.violation <= tol and inside.value <= ceiling else reached

    def falls(self, tol: float) -> bool:
        """Whether feasible points, ever further along the last step, have ever lower values."""
        *steps, last = self.recession.steps
        if self.inside is None:
            return False
        direction = self.recession.direction(last.w) / np.abs(last.w).max()
        # Each earlier step squares the size of the point.
        lengths = np.array(_TRIAL_LENGTHS) ** 0.5 ** len(steps)
        lengths *= max(1, norm(self.inside / self.recession.units.scale))
        points = [
            self.checked(self.completed(self.inside + t * direction, 0, steps).x, self.inside)
            for t in lengths
        ]
        values = [each.value for each in points]
        return all(each.violation <= tol for each in points) and values[0] > values[1] > values[2]

    def _wobble(self, x: Array) -> float:
        """About how much the value changes if the entries of x are rounded another way."""
        shaken = x * (1 + EPS * np.random.default_rng(0).choice([-1, 1], (3, len(x))))
        return float(np.ptp([_value(self._reduced, each) for each in shaken]))

    def _has_interior(self, x: Array) -> bool:
        """If a relaxed cone has none, its zero rows hold entries that relaxing has set free."""
        slacks, corners = self.slacks(x), self.recession.cones.corners
        spectra = (corners[k].spectrum(slacks)[0] for k in self.recession.matrices)
        return all((values > _INTERIOR * values.max(initial=1)).all() for values in spectra)

    def _faded(self, x: Array, start: Array, ceiling: float, tol: float) -> Approximant:
        """Further along the steps, while that brings down costs and violations with no formula."""
        reached = self.checked(x, start)
        way = sum(self.recession.direction(s.w) / np.abs(s.w).max() for s in self.recession.steps)
        for count in range(_MOST_DOUBLINGS * self.recession.has_curved_limits):
            if reached.value <= ceiling and reached.violation <= tol:
                break
            reached = self.checked(reached.x + 2.0**count * way, start)
        return reached


def _value(reduced: Reduction, x: Array) -> float:
    costs = (t.term.cost(t.argument.at(x)) for t in reduced.terms if t.term.has_cost)
    return (
        square_norm(reduced.misfit.at(x))
        + reduced.constant
        + float(reduced.model.linear @ x)
        + sum(costs)
    )


def _length(
    before: Corner, after: Corner, slacks: Array, w: Array, zero: float
) -> tuple[float, float, float]:
    """The least step that makes a Schur complement PSD; and the leak and least eigenvalue."""
    values, vectors = after.spectrum(slacks)
    free = after._replace(kept=before.kept @ complement(adjoint(before.kept) @ after.kept))
    growth, N = free.spectrum(w)
    rows, is_kept = adjoint(N) @ after.of(slacks), values > zero
    cross = rows @ vectors
    lack = gram(cross[:, is_kept] / np.sqrt(values[is_kept])) - rows @ N
    length = eigh(lack / np.sqrt(growth) / np.sqrt(growth)[:, None])[0][-1]
    return length, np.abs(cross[:, ~is_kept]).max(initial=0), values.min(initial=math.inf)
