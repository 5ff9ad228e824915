"""Recognise rows as the weighted entries of a sum of matrix products, in whatever order."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Coordinates
from cvxpsdp.expressions.functionals import Piece, as_2d
from cvxpsdp.linear.argument import Strip
from cvxpsdp.linear.maps import Part, Products, dense
from cvxpsdp.linear.space import GENERAL, Block
from cvxpsdp.numerics.linalg import EPS, Array, added

# Forming a whole product pays while at least this share of its entries is used.
_LEAST_SHARE = 0.02


class PlacedStrip(NamedTuple):
    """A strip, and the sparse matrix that takes its rows to those that were read, as triplets."""

    strip: Strip
    row: Array
    column: Array
    value: Array


def as_products(
    pieces: list[Piece], offset: Array, is_complex: bool, coordinates: Coordinates
) -> PlacedStrip | None:
    """The rows as a product, for pieces that have one summand in each of the same rows."""
    if not all(isinstance(piece.expr, cp.Variable) for piece in pieces):
        return None
    blocks = [coordinates.blocks[piece.expr.id] for piece in pieces]
    if is_complex:
        entries = [each for each in map(_by_entry, pieces, blocks) if each is not None]
        if len(entries) < len(pieces):
            return None
        pieces, offset = entries, offset[::2] + 1j * offset[1::2]
    lead = max(pieces, key=lambda piece: (not piece.is_plain, piece.expr.size))
    i, j = np.divmod(lead.entry, lead.grid[1])
    grid = _Grid(j, i) if lead.right is None else _Grid(i, j)  # data goes on the right
    if not grid.is_usable:
        return None

    # Weights that are a row's times a column's go into the products, and others stay entrywise.
    weights, factors = None, [grid.factors(piece.value) for piece in pieces]
    phase = np.ones(len(offset))
    if not grid.is_full or None in factors:
        unit = lead.value if is_complex or not lead.value.imag.any() else np.abs(lead.value)
        unit, is_live = unit if is_complex else unit.real, unit != 0
        if not is_live.any() or any(piece.value[~is_live].any() for piece in pieces):
            return None
        factors = [grid.factors(piece.value[is_live] / unit[is_live], is_live) for piece in pieces]
        weights = grid.filled(np.abs(unit))
        phase = np.sign(np.where(is_live, unit, 1))
        offset = offset * phase.conj()
    parts = []
    for piece, block, factor in zip(pieces, blocks, factors, strict=True):
        if factor is None or (part := grid.part(piece, block, *factor)) is None:
            return None
        parts.append(part)
    if all(map(_only_selects, parts)):
        return None
    product = Products(_merged(parts), weights, grid.shape, is_complex, coordinates.size)
    strip, row = Strip(product, product.flat(grid.filled(-offset))), np.arange(len(offset))
    if not is_complex:
        return PlacedStrip(strip, row, grid.flat, phase)
    turn = np.stack([phase.real, -phase.imag, phase.imag, phase.real], axis=1)
    slot, column = np.add.outer(2 * row, [0, 0, 1, 1]), np.add.outer(2 * grid.flat, [0, 1, 0, 1])
    return PlacedStrip(strip, slot[turn != 0], column[turn != 0], turn[turn != 0])


class _Grid:
    """Rows as entries (i, j) of a matrix, without its unused rows and columns."""

    def __init__(self, i: Array, j: Array) -> None:
        self.i, self.j = ((np.cumsum(np.bincount(each) > 0) - 1)[each] for each in (i, j))
        self.shape = (int(self.i.max()) + 1, int(self.j.max()) + 1)
        size = self.shape[0] * self.shape[1]
        self.is_full = len(i) == size
        self.is_usable = len(i) >= _LEAST_SHARE * size
        if self.is_usable:
            self.flat = self.i * self.shape[1] + self.j
            self.is_usable = np.bincount(self.flat).max() == 1

    def filled(self, values: Array) -> Array:
        """The matrix with these entries, and zeros where it has none."""
        M = np.zeros(self.shape, values.dtype)
        M.flat[self.flat] = values
        return M

    def factors(
        self, values: Array, kept: Array | slice = slice(None)
    ) -> tuple[Array, Array] | None:
        """u and v with values = uᵢvⱼ, for the rows that are kept."""
        values = values if values.imag.any() else values.real
        i, j, u, v = self.i[kept], self.j[kept], *map(np.ones, self.shape)
        if (values == values[0]).all():
            return u, v * values[0]
        if len(values) == len(u) * len(v):
            M, pivot = self.filled(values), np.abs(values).argmax()
            u, v = M[:, j[pivot]] / values[pivot], M[i[pivot]]
            if (np.abs(u - 1) <= 4 * EPS).all():
                u = np.ones(len(u))
            return (u, v) if _is_close(u[i] * v[j], values) else None
        if _is_close((by_column := _tabulated(values, j, len(v)))[j], values):
            return u, by_column
        by_row = _tabulated(values, i, len(u))
        return (by_row, v) if _is_close(by_row[i], values) else None

    def part(self, piece: Piece, block: Block, u: Array, v: Array) -> Part | None:
        """The product whose entries are the piece's, if its rows and columns go with ours."""
        for is_transposed in (False, True):
            i, j = np.divmod(piece.entry, piece.grid[1])
            left, right = None if piece.left is None else dense(piece.left), piece.right
            height, width = as_2d(piece.expr.shape)
            if is_transposed:
                i, j, height, width = j, i, width, height
                left, right = (None if side is None else side.T for side in (right, left))
            rows, columns = _tabulated(i, self.i, len(u)), _tabulated(j, self.j, len(v))
            if (rows[self.i] == i).all() and (columns[self.j] == j).all():
                if is_transposed and block.kind != GENERAL and not block.is_complex:
                    is_transposed, v = False, v * block.kind
                right = _side(None if right is None else right.T, width, columns, v)
                right = None if right is None else right.T
                return Part(block, _side(left, height, rows, u), right, is_transposed)
        return None


def _by_entry(piece: Piece, block: Block) -> Piece | None:
    """Rows for the real and the imaginary part of each entry, as one complex row."""
    real, imaginary = piece.only(slice(0, None, 2)), piece.only(slice(1, None, 2))
    if not np.array_equal(real.entry, imaginary.entry) or (real.row % 2).any():
        return None
    if np.array_equal(imaginary.value, -1j * real.value):
        return real
    if not np.array_equal(imaginary.value, 1j * real.value):
        return None
    left, right = (None if side is None else side.conj() for side in (real.left, real.right))
    real = real._replace(value=real.value.conj(), left=left, right=right)
    if not block.is_complex:
        return real
    if block.kind == GENERAL:
        return None
    return real._replace(value=real.value * block.kind).transposed(real.expr)


def _tabulated(values: Array, index: Array, count: int) -> Array:
    table = np.zeros(count, values.dtype)
    table[index] = values
    return table


def _is_close(values: Array, expected: Array) -> bool:
    return bool((np.abs(values - expected) <= 8 * EPS * np.abs(expected)).all())


def _side(M: Array | None, order: int, rows: Array, scale: Array) -> Array | None:
    """Some rows of a matrix, or of the identity, each scaled."""
    if len(rows) == (order if M is None else len(M)) and (rows == np.arange(len(rows))).all():
        return M if (scale == 1).all() else scale[:, None] * (np.eye(order) if M is None else M)
    return scale[:, None] * (np.arange(order) == rows[:, None] if M is None else M[rows])


def _only_selects(part: Part) -> bool:
    sides = ((part.left, 1), (part.right, 0))
    return all(M is None or np.count_nonzero(M, axis=axis).max() <= 1 for M, axis in sides)


def _merged(parts: list[Part]) -> list[Part]:
    """LVX + LVY as LV(X + Y), and likewise on the left, so that what cancels is exactly 0."""
    for is_left_shared in (True, False) if len(parts) > 1 else ():
        merged: dict[object, Part] = {}
        for part in parts:
            side = part.left if is_left_shared else part.right
            key = part.block, part.transposed, None if side is None else side.tobytes()
            if key in merged:
                (L, R), (left, right) = merged[key].sides(), part.sides()
                if is_left_shared:
                    part = part._replace(right=added(R, right))
                else:
                    part = part._replace(left=added(L, left))
            merged[key] = part
        parts = list(merged.values())
    return parts
