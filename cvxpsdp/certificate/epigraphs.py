"""Free variables that stand above losses, as t does in a minimax fit with several f(x) ≤ t.

At an exact fit such a variable tends to 0, and has no size of its own to judge an error by.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpsdp.linear.maps import single_entries
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import EPS, EXACT_FIT, Array
from cvxpsdp.terms.interface import Applied


class _Rows(NamedTuple):
    """Rows of the term with this number, which say: x[columns] ≥ lowest + heights/factors."""

    number: int
    applied: Applied
    rows: Array
    columns: Array
    factors: Array
    lowest: Array

    def rise(self, t: Array) -> Array:
        return self.applied.term.heights(t)[self.rows] / self.factors


class Epigraphs:
    """Those of a reduced model, among its `is_loose` coordinates, which are at least `low`.

    Attributes
    ----------
    rounding
        For each coordinate, how high its losses are at a fit that is exact to rounding.
    """

    def __init__(self, reduced: Reduction, is_loose: Array, low: Array) -> None:
        self._found, self._low = [], low
        for number, each in reduced.others:
            if (lowest := each.term.lowest) is not None:
                count, columns, factors = single_entries(each.pieces[-1].matrix())
                rows = np.flatnonzero((count == 1) & (factors > 0) & is_loose[columns])
                if rows.size:
                    lowest = (lowest + each.pieces[-1].target)[rows] / factors[rows]
                    self._found.append(
                        _Rows(number, each, rows, columns[rows], factors[rows], lowest)
                    )
        self.rounding = self._highest(np.zeros(len(is_loose)), _rounding)

    def raised(self, x: Array) -> Array:
        """x, with each of them at least as high as its losses."""

        def needed(each: _Rows) -> Array:
            own = each.rise(each.applied.argument.at(x)) + self.rounding[each.columns] / 4
            return each.lowest + own

        return self._highest(x, needed)

    def take_up(self, slope: Array, multipliers: list[Array]) -> float:
        """Move their linear costs from the slope to multipliers, and give the least they can be."""
        floors, total = self._highest(self._low, lambda each: each.lowest), 0.0
        for each in self._found:
            tight = np.flatnonzero(
                (each.lowest == floors[each.columns]) & (slope[each.columns] > 0)
            )
            tight = tight[np.unique(each.columns[tight], return_index=True)[1]]
            columns, y = each.columns[tight], multipliers[each.number]
            y[each.rows[tight] - len(each.applied.pieces[-1])] = (
                -slope[columns] / each.factors[tight]
            )
            total += float(slope[columns] @ floors[columns])
            slope[columns] = 0
        return total

    def _highest(self, start: Array, values: Callable[[_Rows], Array]) -> Array:
        out = start.copy()
        for each in self._found:
            np.maximum.at(
                out, each.columns, np.where(np.isfinite(own := values(each)), own, -np.inf)
            )
        return out


@np.errstate(all="ignore")
def _rounding(each: _Rows) -> Array:
    """Only a row that is 0 at an exact fit needs any."""
    data = -each.applied.argument.target
    may_vanish = (each.rise(0 * data) == 0) & (each.lowest == 0)
    return may_vanish * (each.rise(EXACT_FIT * data) + 8 * EPS * each.rise(data))
