"""The scalar terms of a model, with all that concern one coordinate merged into one."""

from functools import cached_property
from typing import Any

import numpy as np

from cvxpsdp.linear.maps import Entrywise, Explicit, Map, single_entries
from cvxpsdp.model.model import Rows
from cvxpsdp.numerics.linalg import EPS, Array


class Scalars:
    """Bounds and l1 costs on the coordinates `index`, followed by those on the rows `general`.

    Attributes
    ----------
    lower, upper, weight, center
        As in `Rows`, for the coordinates and then for the rows.
    crossing
        For each coordinate, by how much its bounds crossed before they were set to their middle.
    constant
        The cost of the rows that hold no variable.
    is_contradictory
        Whether one of those is out of its bounds, or a row's own bounds cross.
    """

    def __init__(self, rows: Rows, size: int) -> None:
        self._rows, self._size = rows, size
        count, column, value = single_entries(rows.matrix)
        _, lower, upper, weight, center = rows
        is_empty, is_used = count == 0, (weight > 0) | (lower > -np.inf) | (upper < np.inf)
        self.constant = float(weight[is_empty] @ np.abs(center[is_empty]))
        # The imaginary part of a diagonal entry is such a row, and its constant may be rounding.
        noise = 1e-13 * np.abs(center).max(initial=0)
        is_out = (lower[is_empty] > noise) | (upper[is_empty] < -noise)
        self.is_contradictory = bool(is_out.any() or (lower > upper).any())

        is_single = is_used & (count == 1)
        centers = np.zeros(size)
        if (costly := np.flatnonzero(is_single & (weight > 0))).size:
            # A coordinate has one kink, so a cost about another centre stays a general row.
            own = center[costly] / value[costly]
            centers[column[costly]] = own
            is_single[costly] = np.abs(centers[column[costly]] - own) <= 4 * EPS * np.abs(own)
        self._single = single = np.flatnonzero(is_single)
        self._general = general = np.flatnonzero(is_used & ~is_empty & ~is_single)
        self.general = rows.matrix if len(general) == len(count) else rows.matrix[general]
        self._transposed = self.general.T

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

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def is_fixed(self) -> Array:
        """Which are equalities."""
        return self.lower == self.upper

    def matrix(self) -> Any:
        """All the rows, dense or sparse."""
        return self.map_of(np.arange(len(self))).matrix()

    def map_of(self, chosen: Array) -> Map:
        """The rows with these numbers, in increasing order."""
        k = len(self.index)
        index, rows = self.index[chosen[chosen < k]], chosen[chosen >= k] - k
        entries = Entrywise(index, np.ones(len(index)), self._size)
        if not rows.size:
            return entries
        general = self.general if len(rows) == len(self._general) else self.general[rows]
        return Explicit.stacked([entries, Explicit(general)]) if index.size else Explicit(general)

    def __call__(self, x: Array) -> Array:
        if not self._general.size:
            return x[self.index]
        return np.concatenate([x[self.index], self.general @ x])

    def adjoint(self, y: Array) -> Array:
        """The transpose of calling."""
        x = self._transposed @ y[len(self.index) :]
        x[self.index] += y[: len(self.index)]
        return x

    def magnitudes(self, scale: Array) -> Array:
        """Σ|a|·scale for each row a."""
        return np.append(scale[self.index], self._absolute @ scale)

    def touched(self, is_chosen: Array) -> Array:
        """Whether each coordinate occurs in one of the chosen rows."""
        k = len(self.index)
        is_touched = self._absolute.T @ is_chosen[k:].astype(float) > 0
        is_touched[self.index] |= is_chosen[:k]
        return is_touched

    @cached_property
    def _absolute(self) -> Array:
        return abs(self.general)

    def split(self, y: Array) -> Array:
        """From our multipliers to those of the model's rows, which share one evenly if alike."""
        k, slot, rows = len(self.index), self._slot, np.zeros(len(self._rows.lower))
        rows[self._general] = y[k:]
        lower, upper, weight, center = (
            each[:k] for each in (self.lower, self.upper, self.weight, self.center)
        )
        slope = np.where(center < lower, weight, np.where(center > upper, -weight, y[:k]))
        slope = np.clip(slope, -weight, weight)
        push = y[:k] - slope
        end = np.where(push[slot] > 0, self._ends[1], self._ends[0])
        tightest = np.where(push > 0, self._tightest[1], self._tightest[0])[slot]
        is_tight = np.isfinite(end) & np.isclose(end, tightest, rtol=8 * EPS, atol=0)
        shares = is_tight * (push / np.maximum(np.bincount(slot, is_tight, k), 1))[slot]
        costs = self._rows.weight[self._single] * np.abs(self._value)
        shares += costs * (slope / np.where(weight > 0, weight, 1))[slot]
        rows[self._single] = shares / self._value
        return rows
