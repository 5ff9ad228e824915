"""Bounds and l1 costs on each entry: linear equalities and inequalities."""

from typing import Any

import numpy as np

from cvxpsdp.numerics.linalg import TINY, Array
from cvxpsdp.terms.conic_form import Form
from cvxpsdp.terms.interface import Sizes, Term, counted

# A row that is broken by this part of its own scale is one whose entries are all tending to zero.
_HOPELESS = 1e-4


class Intervals(Term):
    """lower ≤ t ≤ upper, at a cost of weight·|t − center|."""

    def __init__(self, lower: Array, upper: Array, weight: Any = 0.0, center: Any = 0.0) -> None:
        self.size, self.lower, self.upper = len(lower), lower, upper
        self.weight, self.center = weight + np.zeros(self.size), center + np.zeros(self.size)
        has_lower, has_upper = lower > -np.inf, upper < np.inf
        self.has_cost, self.is_firm = bool(self.weight.any()), self.weight > 0
        self.has_constraint = bool(has_lower.any() or has_upper.any())
        self._least = np.where(has_lower, -np.inf, -self.weight)
        self._most = np.where(has_upper, np.inf, self.weight)
        self._kink = kink = self._inside(self.center)
        self._ends = np.where(has_lower, lower, kink), np.where(has_upper, upper, kink)

    def only(self, numbers: Array) -> "Intervals":
        """Some of the entries. The number −1 stands for a free one."""
        is_real = numbers >= 0
        lower = np.where(is_real, self.lower[numbers], -np.inf)
        upper = np.where(is_real, self.upper[numbers], np.inf)
        return Intervals(lower, upper, self.weight[numbers] * is_real, self.center[numbers])

    def cost(self, t: Array) -> float:
        return float(self.weight @ np.abs(t - self.center)) if self.has_cost else 0.0

    def conjugate(self, y: Array) -> float:
        if not self.has_cost:
            return float(y @ np.where(y > 0, self._ends[1], self._ends[0]))
        if not self.has_constraint:
            return float(y @ self.center)
        below = np.where(y < -self.weight, self._ends[0], self._kink)
        best = np.where(y > self.weight, self._ends[1], below)
        return float(y @ best) - self.cost(best)

    def admissible(self, y: Array) -> Array:
        return np.minimum(np.maximum(y, self._least), self._most)

    def prox(self, v: Array, step: Any) -> Array:
        if self.has_cost:
            reach = self.weight * step
            v = v - np.minimum(np.maximum(v - self.center, -reach), reach)
        return self._inside(v) if self.has_constraint else v

    def margins(self, t: Array, y: Array) -> tuple[Array, Array]:
        """How far t is from the next bound or kink, and y from letting go of it."""
        to_kink = np.where(self.weight > 0, np.abs(t - self.center), np.inf)
        room = np.minimum(np.minimum(t - self.lower, self.upper - t), to_kink)
        return room, np.where(self.lower == self.upper, np.inf, np.abs(np.abs(y) - self.weight))

    def violation(self, t: Array, sizes: Sizes) -> float:
        return float(self._misses(t, sizes).max(initial=0))

    def blamed(self, t: Array, sizes: Sizes, length: float) -> Array:
        return self._misses(t, sizes) > _HOPELESS

    def without_cost(self) -> "Intervals":
        return Intervals(self.lower, self.upper)

    def as_intervals(self) -> "Intervals":
        return self

    def leeway(self, y: Array) -> tuple[Any, bool] | None:
        return np.maximum(self.weight, np.abs(y)) ** 2, False

    def state(self, form: Form) -> None:
        t, is_fixed = form.t, self.lower == self.upper
        form.zero(t[is_fixed] - self.lower[is_fixed])
        for sign, bound in ((1, self.lower), (-1, self.upper)):
            is_bounded = np.isfinite(bound) & ~is_fixed
            form.nonnegative(sign * (t[is_bounded] - bound[is_bounded]))
        if self.has_cost:
            distance = (t - self.center)[self.weight > 0]
            size = form.new(form.size_of(distance))
            form.nonnegative(size - distance)
            form.nonnegative(size + distance)
            form.pay(self.weight[self.weight > 0], size)

    def recede(self, form: Form, is_traded: bool) -> None:
        is_held = np.isfinite(self.upper - self.lower) | (self.is_firm & (not is_traded))
        lower, upper = np.where(is_held, 0, self.lower), np.where(is_held, 0, self.upper)
        Intervals(lower, upper, self.weight * ~is_held).state(form)

    def relaxed(self, direction: Array) -> "Intervals | None":
        ahead = np.where(direction > 0, self.upper, self.lower)
        if direction[self.is_firm | np.isfinite(ahead)].any():
            return None
        lower, upper = (
            np.where(direction, -np.inf, self.lower),
            np.where(direction, np.inf, self.upper),
        )
        return Intervals(lower, upper, self.weight, self.center)

    def words(self) -> tuple[list[str], list[str]]:
        fixed = np.count_nonzero(self.lower == self.upper)
        bounded = np.count_nonzero(np.isfinite(self.lower) | np.isfinite(self.upper)) - fixed
        constraints = counted(fixed, "linear equality") + counted(bounded, "linear inequality")
        return [f"abs of {n}" for n in counted(np.count_nonzero(self.weight), "entry")], constraints

    def _inside(self, t: Array) -> Array:
        return np.minimum(np.maximum(t, self.lower), self.upper)

    def _misses(self, t: Array, sizes: Sizes) -> Array:
        bound = self._inside(t)
        return (np.abs(t - bound) - sizes.rounding) / (np.abs(bound) + sizes.scale + TINY)
