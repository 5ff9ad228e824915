"""The scalar terms of a model, with all that concern one coordinate merged into one."""

import numpy as np

from cvxpsdp.linear.argument import Argument, Strip, end_to_end
from cvxpsdp.linear.maps import Entrywise, Explicit, Map, single_entries
from cvxpsdp.numerics.linalg import EPS, TINY, Array
from cvxpsdp.terms.kinds.intervals import Intervals


class Scalars:
    """Bounds and l1 costs on the coordinates `index`, followed by those on the rows `general`.

    Attributes
    ----------
    term, argument
        All of that as one term. Its `lower`, `upper`, `weight` and `center` are repeated here.
    crossing
        For each coordinate, by how much its bounds crossed before they were set to their middle.
    constant
        The cost of the rows that hold no variable.
    is_contradictory
        Whether one of those is out of its bounds.
    """

    def __init__(self, terms: list[tuple[Intervals, Argument]], size: int) -> None:
        strips = [Explicit(each.matrix()) for _, each in terms] or [Explicit(np.zeros((0, size)))]
        matrix, shift = Explicit.stacked(strips).rows, end_to_end([t.target for _, t in terms])
        lower, upper, center = (
            end_to_end([getattr(each, name) for each, _ in terms]) + shift
            for name in ("lower", "upper", "center")
        )
        self._size, self._costs = size, end_to_end([each.weight for each, _ in terms])
        (count, column, value), weight = single_entries(matrix), self._costs
        is_empty, is_used = count == 0, (weight > 0) | (lower > -np.inf) | (upper < np.inf)
        self.constant = float(weight[is_empty] @ np.abs(center[is_empty]))
        self._idle = -is_empty.astype(float) * weight * np.sign(center)
        # The imaginary part of a diagonal entry is such a row, and its constant may be rounding.
        noise = 1e-13 * np.abs(center).max(initial=0)
        self._conflict = is_empty * ((upper < -noise).astype(float) - (lower > noise))
        self.is_contradictory = bool(self._conflict.any())

        is_single = is_used & (count == 1)
        centers = np.zeros(size)
        if (costly := np.flatnonzero(is_single & (weight > 0))).size:
            # A coordinate has one kink, so a cost about another centre stays a general row.
            own = center[costly] / value[costly]
            centers[column[costly]] = own
            is_single[costly] = np.abs(centers[column[costly]] - own) <= 4 * EPS * np.abs(own)
        self._single = single = np.flatnonzero(is_single)
        self._general = general = np.flatnonzero(is_used & ~is_empty & ~is_single)
        self.general = matrix if len(general) == len(count) else matrix[general]

        self._value, is_bounded = value[single], np.zeros(size, bool)
        is_bounded[column[single]] = True
        self.index = np.flatnonzero(is_bounded)
        self._slot = slot = (np.cumsum(is_bounded) - 1)[column[single]]
        ends = lower[single] / self._value, upper[single] / self._value
        self._ends = np.minimum(*ends), np.maximum(*ends)
        low, high = np.full(len(self.index), -np.inf), np.full(len(self.index), np.inf)
        np.maximum.at(low, slot, self._ends[0])
        np.minimum.at(high, slot, self._ends[1])
        self._tightest = low.copy(), high.copy()
        self.crossing = np.maximum(low - high, 0)
        is_crossed = self.crossing > 0
        low[is_crossed] = high[is_crossed] = (low[is_crossed] + high[is_crossed]) / 2

        cost = np.bincount(slot, weight[single] * np.abs(self._value), len(self.index))
        self.lower, self.upper = np.append(low, lower[general]), np.append(high, upper[general])
        self.weight = np.append(cost, weight[general])
        self.center = np.append(centers[self.index], center[general])
        self.term = Intervals(self.lower, self.upper, self.weight, self.center)
        maps = Entrywise(self.index, np.ones(len(self.index)), size), Explicit(self.general)
        self.argument = Argument([Strip(M, np.zeros(M.shape[0])) for M in maps if M.shape[0]], size)

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def is_fixed(self) -> Array:
        """Which are equalities."""
        return self.lower == self.upper

    @property
    def typical(self) -> Argument:
        """The rows, less a value of the size that their bounds and centres suggest."""
        ends = np.where(np.isfinite(self.lower), self.lower, np.nan_to_num(self.upper, posinf=0))
        return self.argument.shifted(-np.where(self.weight > 0, self.center, ends))

    def map_of(self, chosen: Array) -> Map:
        """The rows with these numbers, in increasing order."""
        k = len(self.index)
        index, rows = self.index[chosen[chosen < k]], chosen[chosen >= k] - k
        entries = Entrywise(index, np.ones(len(index)), self._size)
        if not rows.size:
            return entries
        general = self.general if len(rows) == len(self._general) else self.general[rows]
        return Explicit.stacked([entries, Explicit(general)]) if index.size else Explicit(general)

    def touched(self, is_chosen: Array) -> Array:
        """Whether each coordinate occurs in one of the chosen rows."""
        is_touched = abs(self.general).T @ is_chosen[len(self.index) :].astype(float) > 0
        is_touched[self.index] |= is_chosen[: len(self.index)]
        return is_touched

    def conflict(self) -> Array:
        """Multipliers of the model's rows that show the plainest contradiction among them."""
        if self.is_contradictory:
            return self._conflict
        worst = np.zeros(len(self))
        worst[
            (
                self.crossing / (np.abs(self.lower[: len(self.index)]) + self.crossing + TINY)
            ).argmax()
        ] = 1
        return self.split(worst, has_costs=False) + self.split(-worst, has_costs=False)

    def split(self, y: Array, has_costs: bool = True) -> Array:
        """From our multipliers to those of the model's rows, which share one evenly if alike."""
        k, slot, rows = len(self.index), self._slot, self._idle * has_costs
        rows[self._general] = y[k:]
        lower, upper, weight, center = (
            each[:k] for each in (self.lower, self.upper, self.weight, self.center)
        )
        slope = np.where(center < lower, weight, np.where(center > upper, -weight, y[:k]))
        slope = np.clip(slope, -weight, weight) * has_costs
        push = y[:k] - slope
        end = np.where(push[slot] > 0, self._ends[1], self._ends[0])
        tightest = np.where(push > 0, self._tightest[1], self._tightest[0])[slot]
        is_tight = np.isfinite(end) & np.isclose(end, tightest, rtol=8 * EPS, atol=0)
        shares = is_tight * (push / np.maximum(np.bincount(slot, is_tight, k), 1))[slot]
        costs = self._costs[self._single] * np.abs(self._value)
        shares += costs * (slope / np.where(weight > 0, weight, 1))[slot]
        rows[self._single] = shares / self._value
        return rows
