"""Balls that hold every good point. They stand in for curvature where the quadratic has none."""

import math
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.linear.argument import Argument
from cvxpsdp.linear.maps import Entrywise, Explicit, dense, scale_rows, single_entries
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, eigh, norm
from cvxpsdp.terms.interface import Applied, Cone

# Only so many rows are decomposed to see whether they are weighted traces.
_MOST_TRACES = 8
# A row of at most so many entries passes bounds on from some of them to the others.
_SHORT = 4
# With a unit diagonal, a matrix of a lesser condition number than 1 over this is inverted to 1%.
_DEFINITE = 1e-12


class Ball(NamedTuple):
    """‖argument‖ ≤ radius."""

    argument: Argument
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


def proven_balls(reduced: Reduction, ceiling: float, length: float, is_round: bool) -> list[Ball]:
    """Balls that hold all feasible points whose objective is at most `ceiling`.

    `length` is a typical one of x, for where any radius would do. Unless `is_round`, each
    coordinate is weighted by its own range.
    """
    scalars, linear, size = reduced.scalars, reduced.model.linear[None], reduced.model.space.size
    box, k = _Box(size), len(scalars.index)
    cones = [each.cone for each in reduced.terms if each.cone]
    diagonals = [_diagonal_rows(cone) for cone in cones]
    box.cut(scalars.index, scalars.lower[:k], scalars.upper[:k])
    for M, offset in diagonals:
        box.tighten(-M, offset)
    for _, each in reduced.others:
        for piece, least in zip(each.pieces, each.term.least(), strict=False):
            if least > -math.inf and _is_short(piece):
                box.tighten(-piece.matrix(), -least - piece.target)
    # With the other terms at their floors, this is what is left for the linear one.
    ceiling -= sum(each.term.floor for each in reduced.terms)
    rows = [(scalars.general, scalars.upper[k:]), (-scalars.general, -scalars.lower[k:])]
    rows += [(linear, np.full(1, ceiling))] if ceiling < math.inf else []
    strips = (Argument([each], size) for each in reduced.misfit.strips)
    short = [each for each in strips if _is_short(each) and isinstance(each.maps[0], Explicit)]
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
        for cone, (M, offset) in zip(cones, diagonals, strict=True):
            _cut_by_diagonal(box, cone, offset - box.least(-M))
        reaches = [(piece, math.sqrt(max(budget, 0))) for piece in short]
        for _, each in reduced.others:
            pairs = zip(each.pieces, _radii(each, box, budget), strict=False)
            reaches += [(piece, entry) for piece, (_, entry) in pairs if _is_short(piece)]
        for piece, most in reaches:
            if most < math.inf:
                box.tighten(M := piece.matrix(), most + piece.target)
                box.tighten(-M, most - piece.target)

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
        equalities = Argument.of(
            Explicit(scale_rows(M, factors)), -factors * scalars.lower[numbers]
        )
        balls.append(Ball(equalities, length))
    if (costly := k + np.flatnonzero(scalars.weight[k:])).size:
        weights = scalars.weight[costly]
        M = Explicit(scale_rows(scalars.map_of(costly).matrix(), weights))
        balls.append(Ball(Argument.of(M, -weights * scalars.center[costly]), budget))
    for _, each in reduced.others:
        pairs = zip(each.pieces, _radii(each, box, budget), strict=False)
        balls += [Ball(piece, radius) for piece, (radius, _) in pairs]
    return [ball for ball in balls if 0 < ball.radius < math.inf]


def _is_short(piece: Argument) -> bool:
    is_listed = all(isinstance(each, Entrywise | Explicit) for each in piece.maps)
    return is_listed and single_entries(piece.matrix())[0].max() <= _SHORT


def _radii(each: Applied, box: _Box, budget: float) -> list[tuple[float, float]]:
    def highest(number: int) -> Array:
        return -box.least(-each.pieces[number].matrix()) - each.pieces[number].target

    return each.term.radii(max(budget, 0), highest)


def assumed_balls(reduced: Reduction, x: Array) -> list[Ball]:
    """For each block a ball of its present size, or of the size that its data suggests."""
    misfit, balls = reduced.misfit, []
    curvature = misfit.column_squares()
    for block in reduced.model.space.blocks:
        if block.size:
            stiffest = math.sqrt(curvature[block.span].max()) or math.inf
            radius = norm(x[block.span]) + norm(misfit.target) / stiffest or norm(x) or 1.0
            balls.append(_about_zero(block.span, np.ones(block.size), len(x), radius))
    return balls


def _about_zero(index: Array | slice, weights: Array, size: int, radius: float) -> Ball:
    return Ball(Argument.of(Entrywise(index, weights, size), np.zeros(len(weights))), radius)


def _diagonal_rows(cone: Cone) -> tuple[Any, Array]:
    rows = np.arange(len(cone.offset)).reshape(-1, cone.frame.size)[:, cone.frame.diagonal].ravel()
    return cone.map.matrix()[rows], cone.offset[rows]


def _cut_by_diagonal(box: _Box, cone: Cone, largest: Array) -> None:
    """An entry of a PSD matrix is at most the geometric mean of two on the diagonal."""
    root, (i, j) = (
        np.sqrt(largest.clip(1e-300)).reshape(-1, cone.frame.shape[0]),
        cone.frame.entries,
    )
    reach = math.sqrt(2) * (root[:, i] * root[:, j]).ravel()
    if isinstance(cone.map, Entrywise):
        center, reach = -cone.offset / cone.map.weights, reach / np.abs(cone.map.weights)
        box.cut(cone.map.index, center - reach, center + reach)
    else:
        box.tighten(cone.map.matrix(), reach - cone.offset)
        box.tighten(-cone.map.matrix(), reach + cone.offset)


def _cut_by_traces(box: _Box, reduced: Reduction, M: Any, upper: Array) -> None:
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
            if not (diagonal := own[block.diagonal]).min() > 0:
                continue
            values, vectors = eigh(block.unpack(own) / np.sqrt(np.outer(diagonal, diagonal)))
            if values[0] > _DEFINITE * values[-1]:
                apex, inverse = -cone.offset / cone.sign, np.abs(vectors) ** 2 @ (1 / values)
                reach = 1.01 * (upper[number] - own @ apex) * inverse / diagonal
                box.cut(index, -np.inf, apex[block.diagonal] + reach)
