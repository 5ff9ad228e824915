"""Functions as constraints: for each row, a weighted sum of their values is at most a level."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxpsdp.linear.argument import Argument, end_to_end, spans_of
from cvxpsdp.numerics.linalg import EPS, TINY, Array
from cvxpsdp.terms.conic_form import Form, Linear
from cvxpsdp.terms.interface import NO_RADIUS, Applied, Shortened, Sizes, Term, counted
from cvxpsdp.terms.kinds.cost import Cost

# A constant level is this much stiffer than one that may move, so that it does not.
_RIGID = 1e18
# The search for a multiplier takes at most so many steps, each of which may grow it by this factor.
_MOST_STEPS, _STRIDE = 100, 1e3


class Sublevel(Term):
    """Σ (the costs of the runs that a row owns) ≤ level + s, for each row.

    t is the argument of each cost in turn, and then s. The row's multiplier μ is minus that of s.
    The others are then multipliers of μ times the costs, which gives every method below.
    `is_fixed` says in which rows s does not depend on x.
    """

    has_constraint = True

    def __init__(
        self, costs: list[Cost], owners: list[Array], level: Array, is_fixed: Any = False
    ) -> None:
        self.is_fixed = np.broadcast_to(is_fixed, len(level))
        self.costs, self.owners, self.level = costs, owners, level
        *self._spans, self._last = spans_of([*(each.size for each in costs), len(level)])
        self._parts = list(zip(costs, owners, self._spans, strict=True))
        self.size, self.order = self._last.stop, max(each.order for each in costs)
        self.lowest = None if any(each.floor for each in costs) else -level

    def cost(self, t: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        total = -float(y[self._last] @ self.level)
        return total + sum(each.conjugate(y[span]) for each, span in self._times(-y[self._last]))

    def admissible(self, y: Array) -> Array:
        mu = np.maximum(-y[self._last], 0)
        return end_to_end([*(each.admissible(y[span]) for each, span in self._times(mu)), -mu])

    def prox(self, v: Array, step: Any) -> Array:
        """Each cost takes its proximal step, μ times as long, for the least μ that is enough."""
        step = np.broadcast_to(step, self.size)
        room, give = self.level + v[self._last], step[self._last]
        units, splits, steps = [], [], []
        for each, owner, span in self._parts:
            unit, own = 1.0, each.runs(step[span])[:, 0]
            if each.frame:  # its steps may be a congruence, which only shifts the value
                unit, own = np.sqrt(step[span]), np.ones(1)
                room[owner] += each.barrier * np.log(unit[each.frame.diagonal]).sum()
            splits.append(each.function.spectrum.split(each.runs(v[span] / unit)))
            steps.append(own * each.weight)
            units.append(unit)

        def moved(mu: Array) -> list[Array]:
            return [
                each.function.shrink(sigma, (mu[owner] * own)[:, None])
                for (each, owner, _), (sigma, _), own in zip(
                    self._parts, splits, steps, strict=True
                )
            ]

        def excess(mu: Array) -> Array:
            pairs = zip(self.costs, moved(mu), strict=True)
            return (
                self._sums([each.function.measure(new) for each, new in pairs]) - room - mu * give
            )

        mu = _least_root(excess, self._sums(steps) + give, 8 * EPS * np.abs(room))
        triples = zip(splits, moved(mu), units, strict=True)
        runs = (rebuild(new).ravel() * unit for (_, rebuild), new, unit in triples)
        return end_to_end([*runs, v[self._last] + mu * give])

    @property
    def groups(self) -> Array:
        lengths = [np.full(len(c.weight), c.function.spectrum.length) for c in self.costs]
        own = np.arange(sum(map(len, lengths))).repeat(end_to_end(lengths))
        return np.append(own, np.where(self.is_fixed, -1, own[-1] + np.cumsum(~self.is_fixed)))

    def stiffness(self, t: Array, unit: float) -> Array:
        """μ is guessed from the objective, and the size of the argument from a constant level."""
        growth = sum(each.growth(t[span]).sum() for each, _, span in self._parts) or 1.0
        is_small = self.is_fixed.all() and self.lowest is not None
        share = min(1.0, 3 * self.level.sum() / growth or 1.0) if is_small else 1.0
        mu, out = unit / growth, np.empty(self.size)
        for each, _, span in self._parts:
            out[span] = mu * each.stiffness(t[span], growth) / share
        out[self._last] = mu * len(self.level) / growth * np.where(self.is_fixed, _RIGID, 1)
        return out

    def heights(self, t: Array) -> Array:
        return self._sums(self._values(t))

    @np.errstate(over="ignore", invalid="ignore")
    def violation(self, t: Array, sizes: Sizes) -> float:
        worst = max(
            each.violation(t[span], Sizes(sizes.scale[span], sizes.rounding[span]))
            for each, _, span in self._parts
        )
        own = self._values(t)
        excess = self._sums(own) - self.level - t[self._last] - sizes.rounding[self._last]
        if not np.isfinite(excess).all():
            return math.inf
        if excess.max() <= 0:
            return worst
        pairs = zip(own, self._values(t + np.copysign(sizes.rounding, t)), strict=True)
        excess -= self._sums([np.nan_to_num(np.abs(b - a), posinf=0) for a, b in pairs])
        scale = np.abs(self.level) + sizes.scale[self._last]
        for (each, owner, span), value in zip(self._parts, own, strict=True):
            if each.floor < 0:  # where summands may cancel, their sum is no scale
                size = each.growth(t[span]) + _weighed(each.weight, np.abs(value))
                scale = scale + np.bincount(owner, size, len(scale))
        return max(worst, float((excess / (scale + TINY)).max()))

    def without_cost(self) -> "Sublevel":
        return self

    def shortened(self, pieces: list[Argument], rcond: float | None) -> Shortened:
        """The constant of s also moves into the level, which leaves a constant s at exactly 0."""
        found = [each.shortened([p], rcond) for each, p in zip(self.costs, pieces, strict=False)]
        costs: list[Any] = [each.applied.term for each in found]
        term = Sublevel(costs, self.owners, self.level - pieces[-1].target, self.is_fixed)
        pieces = [*(each.applied.argument for each in found), pieces[-1].shifted(0 * self.level)]

        def lift(y: Array) -> Array:
            own = (each.lift(y[span]) for each, span in zip(found, term._spans, strict=True))
            return end_to_end([*own, y[term._last]])

        counts = sum((each.counts for each in found), ())
        lengths = tuple(k for k, each in enumerate(found) if each.lengths)
        return Shortened(Applied(term, pieces), lift, counts, lengths)

    def least(self) -> list[float]:
        lowest = -math.inf if self.lowest is None else self.lowest.min()
        return [*(each.least()[0] for each in self.costs), lowest]

    def radii(self, budget: float, highest: Callable[[int], Array]) -> list[tuple[float, float]]:
        if self.lowest is None:
            return []
        room = np.maximum(self.level + highest(len(self.costs)), 0)
        return [*(each.radii(room[owner], highest)[0] for each, owner, _ in self._parts), NO_RADIUS]

    def leeway(self, y: Array) -> tuple[Any, bool] | None:
        """With μ held."""
        found = [each.leeway(y[span]) for each, span in self._times(-y[self._last])]
        pairs = zip(self.costs, found, strict=True)
        rooms = [own[0] if own else np.zeros(each.size) for each, own in pairs]
        return end_to_end([*rooms, 0 * self.level]), all(own[1] for own in found if own)

    def shrunk(self, y: Array, share: float) -> Array:
        own = (each.shrunk(y[span], share) for each, span in self._times(-y[self._last]))
        return end_to_end([*own, y[self._last]])

    def recede(self, form: Form, is_traded: bool) -> None:
        may_rise = not form.is_constant(form.t[self._last]) or self.lowest is None
        self.state(form, may_rise)

    def state(self, form: Form, is_traded: bool | None = None) -> None:
        costs, rows = [], []
        for each, owner, span in self._parts:
            paid, values = each.epigraph(form, form.t[span], is_traded)
            costs.append(values * -each.weight[paid])
            rows.append(owner[paid])
        form.nonnegative(form.t[self._last] + self.level, (Linear.join(costs, 0), end_to_end(rows)))

    def words(self) -> tuple[list[str], list[str]]:
        names = " and ".join(each.phrase for each in self.costs)
        return [], [f"{counted(len(self.level), 'bound')[0]} on {names}"]

    def _values(self, t: Array) -> list[Array]:
        return [each.function.values(each.runs(t[span])) for each, _, span in self._parts]

    def _times(self, mu: Array) -> list[tuple[Cost, slice]]:
        mu = np.maximum(mu, 0)  # which rounding may leave it short of
        return [(Cost(c.function, c.weight * mu[owner]), span) for c, owner, span in self._parts]

    def _sums(self, values: list[Array]) -> Array:
        """The weighted sum for each row."""
        total = np.zeros(len(self.level))
        for (each, owner, _), own in zip(self._parts, values, strict=True):
            total += np.bincount(owner, _weighed(each.weight, own), len(total))
        return total


def _weighed(weight: Array, values: Array) -> Array:
    """The product, where a weight of 0 cancels an infinite value."""
    return weight * np.where(weight > 0, values, 0)


@np.errstate(all="ignore")
def _least_root(excess: Callable[[Array], Array], slope: Array, rounding: Array) -> Array:
    """For each row, the least μ ≥ 0 at which a decreasing function, of about this slope, is ≤ 0.

    By secants, which are exact where it is linear. They are kept within a bracket, which is halved
    where they do not make headway.
    """
    before, last = np.zeros(len(slope)), excess(np.zeros(len(slope)))
    is_open, low, high = last > 0, before, np.full(len(slope), np.inf)
    first = np.where(np.isfinite(last), last, 0)
    mu, rounding = np.where(is_open, np.where(first, first, 1) / slope, 0), rounding + EPS * first
    for count in range(_MOST_STEPS * bool(is_open.any())):
        value = excess(mu)
        low, high = np.where(value > 0, mu, low), np.where(value > 0, high, mu)
        is_open &= (np.abs(value) > rounding) & (low < (1 - 4 * EPS) * high)
        if not is_open.any():
            break
        secant = mu - value * (mu - before) / (value - last)
        middle = np.sqrt(np.maximum(low, high / _STRIDE**2) * high)
        is_good = (low < secant) & (secant < np.minimum(high, _STRIDE * mu))
        if count % 4 == 3:
            is_good &= np.abs(value) < 0.3 * np.abs(last)
        trial = np.where(is_good, secant, np.where(high < np.inf, middle, _STRIDE * mu))
        before, last, mu = mu, value, np.where(is_open, trial, mu)
    return mu
