"""Balls that hold every good point. They stand in for curvature where the quadratic has none."""

import math
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.linear.maps import (
    Entrywise,
    Explicit,
    Residual,
    Squares,
    dense,
    scale_rows,
    single_entries,
)
from cvxpsdp.model.reduction import Reduced
from cvxpsdp.model.terms import Cones, Lengths, Term
from cvxpsdp.numerics.linalg import Array, eigh, norm

# Only so many rows are decomposed to see whether they are weighted traces.
_MOST_TRACES = 8
_SHORT = 4


class Ball(NamedTuple):
    """‖squares(x) − target‖ ≤ radius."""

    squares: Squares
    radius: float


class _Box:
    """Bounds on each coordinate, which rows tighten by interval arithmetic."""

    def __init__(self, size: int) -> None:
        self.low, self.high = np.full(size, -np.inf), np.full(size, np.inf)

    def cut(self, index: Any, low: Any, high: Any) -> None:
        index = np.arange(len(self.low))[index] if isinstance(index, slice) else index
        np.maximum.at(self.low, index, low)
        np.minimum.at(self.high, index, high)

    def least(self, M: Any) -> Array:
        """The least value of each row."""
        row, _, _, least = self._summands(M)
        return np.bincount(row, least, M.shape[0])

    def tighten(self, M: Any, upper: Array) -> None:
        """With the knowledge that M @ x ≤ upper."""
        row, column, value, least = self._summands(M)
        is_open = np.isinf(least)
        least[is_open] = 0
        rounding = 1e-12 * (np.abs(upper) + np.bincount(row, np.abs(least), len(upper)))
        room = (upper + rounding - np.bincount(row, least, len(upper)))[row] + least
        room[np.bincount(row, is_open, len(upper))[row] > is_open] = np.inf
        bound = room / value
        self.cut(column, np.where(value < 0, bound, -np.inf), np.where(value > 0, bound, np.inf))

    def _summands(self, M: Any) -> tuple[Array, Array, Array, Array]:
        if isinstance(M, np.ndarray):
            row, column = np.nonzero(M)
            value = M[row, column]
        else:
            is_kept = M.data != 0
            row = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))[is_kept]
            column, value = M.indices[is_kept], M.data[is_kept]
        return row, column, value, value * np.where(value > 0, self.low[column], self.high[column])


def proven_balls(
    reduced: Reduced, terms: list[Term], ceiling: float, length: float, is_round: bool
) -> list[Ball]:
    """Balls that hold all feasible points whose objective is at most `ceiling`.

    `length` is a typical one of x, for where any radius would do. Unless `is_round`, each
    coordinate is weighted by its own range.
    """
    scalars, linear, size = reduced.scalars, reduced.model.linear[None], reduced.model.space.size
    box, k = _Box(size), len(scalars.index)
    cones = [term for term in terms if isinstance(term, Cones)]
    diagonals = [_diagonal_rows(term) for term in cones]
    box.cut(scalars.index, scalars.lower[:k], scalars.upper[:k])
    for M, offset in diagonals:
        box.tighten(-M, offset)
    # The linear term is bounded above, as all other terms are nonnegative.
    rows = [(scalars.general, scalars.upper[k:]), (-scalars.general, -scalars.lower[k:])]
    rows.append((linear, np.full(1, ceiling)))
    # Short rows of the misfit, such as those of A + diag(d) − S, pass bounds on.
    short = [
        (each.rows, target)
        for each, target in reduced.misfit.residuals
        if isinstance(each, Explicit) and single_entries(each.rows)[0].max() <= _SHORT
    ]
    budget = math.inf
    for _ in range(2):
        if budget < math.inf and np.isfinite(box.high - box.low).all():
            break
        for M, upper in rows:
            if M.shape[0]:
                box.tighten(M, upper)
                _cut_by_traces(box, reduced, M, upper)
        budget = min(budget, ceiling - float(box.least(linear)[0]))
        if (costly := np.flatnonzero(scalars.weight[:k])).size:
            reach, center = max(budget, 0) / scalars.weight[costly], scalars.center[costly]
            box.cut(scalars.index[costly], center - reach, center + reach)
        for term, (M, offset) in zip(cones, diagonals, strict=True):
            _cut_by_diagonal(box, term, offset - box.least(-M))
        for M, target in short * (budget < math.inf):
            box.tighten(M, math.sqrt(max(budget, 0)) + target)
            box.tighten(-M, math.sqrt(max(budget, 0)) - target)

    balls = []
    for block in reduced.model.space.blocks:
        low, high = box.low[block.span], box.high[block.span]
        if (index := np.flatnonzero(np.isfinite(high - low))).size:
            reach = np.maximum(np.abs(low[index]), np.abs(high[index]))
            # A coordinate that is held at zero has no range to be weighted by.
            reach[reach < 1e-100] = reach[reach >= 1e-100].min(initial=length)
            weights = np.ones(len(index)) if is_round else 1 / reach
            balls.append(_about_zero(index + block.start, weights, size, norm(weights * reach)))
    is_fixed = scalars.is_fixed
    if is_fixed[k:].any() and not np.isfinite(box.high - box.low).all():
        # Equalities hold within any radius. This one makes them about as stiff as the rest.
        numbers = np.flatnonzero(is_fixed & (np.arange(len(scalars)) >= k))
        M = scalars.map_of(numbers).matrix()
        factors = (M**2 @ np.ones(size)) ** -0.5
        equalities = Residual(Explicit(scale_rows(M, factors)), factors * scalars.lower[numbers])
        balls.append(Ball(Squares([equalities], size), length))
    for norms in terms:
        if isinstance(norms, Lengths):
            cheap = np.divide(budget, norms.weight, norms.radius.copy(), where=norms.weight > 0)
            balls.append(Ball(norms.squares, norm(np.minimum(norms.radius, cheap))))
    return [ball for ball in balls if 0 < ball.radius < math.inf]


def assumed_balls(reduced: Reduced, x: Array) -> list[Ball]:
    """For each block a ball of its present size, or of the size that its data suggests."""
    misfit, balls = reduced.misfit, []
    curvature = sum((each.column_squares() for each in misfit.maps), np.zeros(len(x)))
    for block in reduced.model.space.blocks:
        if block.size:
            stiffest = math.sqrt(curvature[block.span].max()) or math.inf
            radius = norm(x[block.span]) + norm(misfit.target) / stiffest or norm(x) or 1.0
            balls.append(_about_zero(block.span, np.ones(block.size), len(x), radius))
    return balls


def _about_zero(index: Array | slice, weights: Array, size: int, radius: float) -> Ball:
    entries = Residual(Entrywise(index, weights, size), np.zeros(len(weights)))
    return Ball(Squares([entries], size), radius)


def _diagonal_rows(term: Cones) -> tuple[Any, Array]:
    rows = (term.frame.size * np.arange(len(term.members))[:, None] + term.frame.diagonal).ravel()
    return term.map.matrix()[rows], term.offset[rows]


def _cut_by_diagonal(box: _Box, term: Cones, largest: Array) -> None:
    """An entry of a PSD matrix is at most the geometric mean of two on the diagonal."""
    root, (i, j) = np.sqrt(largest.clip(1e-300)).reshape(len(term.members), -1), term.frame.entries
    reach = math.sqrt(2) * (root[:, i] * root[:, j]).ravel()
    if isinstance(term.map, Entrywise):
        center, reach = -term.offset / term.map.weights, reach / np.abs(term.map.weights)
        box.cut(term.map.index, center - reach, center + reach)
    else:
        box.tighten(term.map.matrix(), reach - term.offset)
        box.tighten(-term.map.matrix(), reach + term.offset)


def _cut_by_traces(box: _Box, reduced: Reduced, M: Any, upper: Array) -> None:
    """A row ⟨E, C⟩ ≤ b with E ≻ 0 bounds the diagonal of a PSD matrix C by b·diag(E⁻¹)."""
    for number in np.flatnonzero(np.isfinite(upper))[:_MOST_TRACES]:
        row = dense(M[[number]])[0]
        for cone in reduced.cones.values():
            block = cone.block
            if block is None or cone.sign < 0:
                continue
            own, index = row[block.span], block.start + block.diagonal
            if np.isfinite(box.high[index]).all() or np.count_nonzero(own) < np.count_nonzero(row):
                continue
            values, vectors = eigh(block.unpack(own))
            if values[0] > 1e-12 * values[-1]:
                apex = -cone.offset / cone.sign
                reach = 1.01 * (upper[number] - own @ apex) * (np.abs(vectors) ** 2 @ (1 / values))
                box.cut(index, -np.inf, apex[block.diagonal] + reach)
