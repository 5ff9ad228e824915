"""Read affine expressions, however they are spelled, as rows on the coordinates of a model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.constants import constant
from cvxpsdp.expressions.functionals import Constants, Piece, as_2d, is_linear, pull_back
from cvxpsdp.expressions.jacobians import jacobians
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.maps import Part, dense
from cvxpsdp.linear.space import Block
from cvxpsdp.numerics.linalg import Array, as_real, without_rounding
from cvxpsdp.numerics.memory import machine_memory

# Rows are dense if they have at most so many entries in all, or this share of them is not zero.
_FEW_ENTRIES, _FILLED = 20_000, 0.2
# A product is held back only if an entry of it depends on more unknowns than this, on average.
_SHORT = 16
# If this share of a product's entries is used, one matrix product gives them all, and so holding it
# back pays at a size that is smaller by about this factor.
_LEAST_USED, _WHOLE_GAIN = 0.1, 5
# An expression with so many entries for each unknown is cheap to read before its product is.
_TALL = 4


class Coordinates(NamedTuple):
    """The columns of a matrix of `size` columns.

    Attributes
    ----------
    blocks
        Of each variable, by its id.
    definitions
        What each variable that has no block stands for, by its id.
    atoms
        The first column of each atom whose entries count as unknowns, by Python's id.
    """

    blocks: Mapping[int, Block]
    size: int
    definitions: Mapping[int, cp.Expression] | None = None
    atoms: Mapping[int, int] | None = None


class Affine(NamedTuple):
    """Real rows: the sum of the pieces' functionals, plus `offset`.

    `sizes` are those of the constants that make up the offset, if they are known.
    """

    pieces: list[Piece]
    offset: Array
    sizes: Array | None = None

    @classmethod
    def of(
        cls,
        expressions: Sequence[cp.Expression],
        weights: Sequence[Array] | None = None,
        definitions: Mapping[int, cp.Expression] | None = None,
    ) -> "Affine":
        """A row for each slot of each expression in turn, times its entry's weight if given."""
        counts = [slot_count(expr) for expr in expressions]
        constants, start = Constants(sum(counts)), 0
        pieces: list[Piece] = []
        for k, (expr, count) in enumerate(zip(expressions, counts, strict=True)):
            entry, value = np.arange(expr.size), np.ones(expr.size)
            row = np.arange(start, start + count) if start or count > expr.size else entry
            if weights is not None:
                value *= np.ravel(weights[k])
            if count > expr.size:
                entry, value = entry.repeat(2), np.outer(value, [1, -1j]).ravel()
            pieces += pull_back(Piece(expr, row, entry, value), constants, definitions)
            start += count
        return cls(pieces, *constants.totals())

    def explicit(self, coordinates: Coordinates) -> tuple[Any, Array]:
        """The rows as a dense or sparse matrix, and their constants.

        A coefficient whose summands cancel to rounding is exactly 0. Otherwise a row that says
        nothing would pass for a constraint in small units.
        """
        return self.split(coordinates, math.inf)[1:]

    def split(self, coordinates: Coordinates, most: float) -> tuple[list[Piece], Any, Array]:
        """As `explicit`, less the products of matrix variables with dense data, which come first.

        Those are left out only if they would add more than `most` entries.
        """
        rows = _Assembly(coordinates, len(self.offset), holds_back=most < math.inf)
        for piece in self.pieces:
            rows.add(piece)
        held = rows.release(most)
        return held, rows.matrix(), self.offset + rows.constants.totals()[0]


def slot_count(expr: cp.Expression) -> int:
    """How many real numbers an expression has."""
    return int(expr.size * (1 + expr.is_complex()))


def from_slots(slots: Array, expr: Any) -> Any:
    """Real numbers as a value in the shape and the field of an expression."""
    entries = np.ascontiguousarray(slots).view(complex) if len(slots) > expr.size else slots
    return entries.reshape(expr.shape) if expr.shape else entries.item()


def evaluate(expr: cp.Expression, values: Mapping[int, Any]) -> Array:
    """As `expr.value` for these values of the variables, but with no large intermediate."""
    if isinstance(expr, cp.Variable):
        return np.asarray(values[expr.id])
    if expr.is_constant():
        return constant(expr)
    if not is_linear(expr):
        return np.reshape(expr.numeric([evaluate(arg, values) for arg in expr.args]), expr.shape)
    pieces, slots, _ = Affine.of([expr])
    for piece in pieces:
        slots += np.bincount(piece.row, piece.of(evaluate(piece.expr, values)), len(slots))
    return np.asarray(from_slots(slots, expr))


def is_matrix_product(piece: Piece) -> bool:
    """Whether the functionals are of a matrix variable times dense data."""
    expr = piece.expr
    is_matrix = isinstance(expr, cp.Variable) and min((*expr.shape, 2)) > 1 < expr.ndim
    return is_matrix and not (piece.is_plain or piece.is_sparse)


def _paired(piece: Piece) -> tuple[Array, Array, Array] | None:
    """Rows, and a vector u and w for each, if the piece's functionals are Re(uᵀ·expr·w)."""
    i, j = np.divmod(piece.entry, piece.grid[1])
    rows, first, position = np.unique(piece.row, return_index=True, return_inverse=True)
    (height, width), sides = as_2d(piece.expr.shape), []
    if not any((index[first][position] == index).all() for index in (i, j)):
        return None
    is_by_row = (i[first][position] == i).all()
    right = None if piece.right is None else piece.right.T
    for side, order, index, is_summed in (
        (piece.left, height, i, not is_by_row),
        (right, width, j, is_by_row),
    ):
        side = np.eye(order) if side is None else side
        if is_summed:
            shape = (len(rows), len(side))
            sides.append(scipy.sparse.csr_array((piece.value, (position, index)), shape) @ side)
        else:
            sides.append(side[index[first]])
    return rows, sides[0], sides[1]


class _Assembly:
    """Collects rows, as triplets and as dense strips, and joins them once."""

    def __init__(self, coordinates: Coordinates, count: int, holds_back: bool = False) -> None:
        self._holds_back = holds_back
        self._held: list[tuple[Piece, float]] = []
        self._coordinates, self._count, self.constants = coordinates, count, Constants(count)
        self._triplets: list[tuple[Array, Array, Array]] = []
        self._entries = 0.0
        self._strips: list[tuple[Array, slice, Array]] = []

    def add(self, piece: Piece) -> None:
        expr = piece.expr
        if not piece.is_plain:
            self._add_product(piece)
        elif (first := (self._coordinates.atoms or {}).get(id(expr))) is not None:
            self._triplets.append((piece.row, piece.entry + first, piece.value.real))
        elif isinstance(expr, cp.Variable):
            block = self._coordinates.blocks[expr.id]
            layout, slot = block.layout, piece.entry << block.is_complex
            if not block.size:
                return
            parts = [(slot, piece.value.real)]
            if block.is_complex and np.iscomplexobj(piece.value):
                parts.append((slot + 1, -piece.value.imag))
            for slot, value in parts:
                column = layout.source[slot] + block.start
                self._triplets.append((piece.row, column, value * layout.factor[slot]))
        else:
            rows, functionals = _compact(piece, piece.entry, expr.size)
            for arg, jacobian in jacobians(expr):
                self._add_sparse(arg, rows, functionals @ jacobian)

    def _add_sparse(self, expr: cp.Expression, rows: Array, functionals: Any) -> None:
        M = functionals.tocoo()
        self.add_inside(Piece(expr, rows[M.row], M.col.astype(int), M.data))

    def add_inside(self, piece: Piece) -> None:
        for each in pull_back(piece, self.constants, self._coordinates.definitions):
            self.add(each)

    def release(self, most: float) -> list[Piece]:
        """The pieces that were held back, unless they have few enough entries to be added."""
        held, self._holds_back = [piece for piece, _ in self._held], False
        if sum(entries for _, entries in self._held) > most:
            return held
        for piece in held:
            self._add_summands(piece)
        return []

    def _add_product(self, piece: Piece) -> None:
        if len(piece.row) > 1 < as_2d(piece.expr.shape)[1] and (np.diff(piece.row) == 0).any():
            piece = _contracted(piece)
        if piece.is_plain:
            self.add_inside(piece)
        else:
            self._add_summands(piece)

    def _add_summands(self, piece: Piece) -> None:
        expr, (height, width) = piece.expr, as_2d(piece.expr.shape)
        i, j = np.divmod(piece.entry, piece.grid[1])
        right = None if piece.right is None else piece.right.T
        entries = float(_row_counts(piece.left, height)[i] @ _row_counts(right, width)[j])
        if self._holds_back and is_matrix_product(piece) and entries > _SHORT * len(i):
            share = self._coordinates.blocks[expr.id].size / expr.size
            is_whole = math.prod(piece.grid) * _LEAST_USED <= len(i)
            self._held.append((piece, entries * share * (_WHOLE_GAIN if is_whole else 1)))
            return
        self._entries += entries
        if self._entries > _FEW_ENTRIES and 64 * self._entries > machine_memory():
            raise UnsupportedModelError("Written out, its rows would not fit in memory.")
        is_small = len(i) * expr.size <= _FEW_ENTRIES and not piece.is_sparse
        if entries < _FILLED * len(i) * expr.size and not is_small:
            if not self._add_by_unknowns(piece, entries):
                self._add_sparse(expr, *_expanded(piece, i, j))
            return
        rows, strip, constants = piece.row, *self._written_out(piece, i, j)
        if not (np.diff(rows) > 0).all():
            ones = piece._replace(value=np.ones(len(i)))
            rows, summing = _compact(ones, np.arange(len(i)), len(i))
            strip = without_rounding(summing @ strip, summing @ np.abs(strip))
            constants = summing @ constants
        is_variable = isinstance(expr, cp.Variable)
        span = self._coordinates.blocks[expr.id].span if is_variable else slice(0, strip.shape[1])
        self._strips.append((rows, span, strip))
        self.constants.add(rows, constants)

    def _read(self, expr: cp.Expression) -> tuple[Any, Array]:
        """The rows and the constants of an expression by itself."""
        return Affine.of([expr], None, self._coordinates.definitions).explicit(self._coordinates)

    def _add_by_unknowns(self, piece: Piece, entries: float) -> bool:
        """One product for each unknown, as of xᵢ·Kᵢ·X, if that gives fewer than these entries."""
        expr, unknowns = piece.expr, sum(each.size for each in piece.expr.variables())
        if expr.is_complex() or not _TALL * unknowns <= expr.size < entries:
            return False
        inner, offset = self._read(expr)
        columns = np.unique(inner.nonzero()[1])
        if len(columns) * len(piece.row) > entries:
            return False
        for column, K in zip(columns, dense(inner[:, columns]).T, strict=True):
            values = without_rounding(piece.of(K := K.reshape(expr.shape)), piece.sizes(K))
            kept = np.flatnonzero(values)
            self._triplets.append((piece.row[kept], np.full(len(kept), column), values[kept]))
        self.constants.add(piece.row, piece.of(K := offset.reshape(expr.shape)), piece.sizes(K))
        return True

    def _written_out(self, piece: Piece, i: Array, j: Array) -> tuple[Array, Array]:
        """A dense row and a constant for each summand: on a variable's block, or else on all x."""
        expr = piece.expr
        left, right = (side if side is None else dense(side) for side in (piece.left, piece.right))
        if isinstance(expr, cp.Variable):
            part = Part(self._coordinates.blocks[expr.id], left, right)
            return part.rows(i, j, piece.value), np.zeros(len(i))
        block = Block(as_2d(expr.shape), is_complex=expr.is_complex())
        inner, offset = self._read(expr)
        strip, constants = np.empty((len(i), inner.shape[1])), np.empty(len(i))
        # A sparse product transposes its other factor, which is slow unless that is in cache.
        step = max(1, 2**16 // block.size) if scipy.sparse.issparse(inner) else len(i)
        for some in (slice(start, start + step) for start in range(0, len(i), step)):
            if left is None or right is not None or block.shape[1] > 1:
                rows = Part(block, left, right).rows(i[some], j[some], piece.value[some])
            else:
                rows = piece.value[some, None] * left[i[some]]
                rows = (
                    as_real(rows.conj().astype(complex, copy=False))
                    if block.is_complex
                    else rows.real
                )
            strip[some], constants[some] = rows @ inner, rows @ offset
        return strip, constants

    def matrix(self) -> Any:
        count, size = self._count, self._coordinates.size
        empty = (np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        triplets = self._triplets or [empty]
        filled = sum(len(row) for row, _, _ in triplets) + sum(s.size for _, _, s in self._strips)
        is_dense = count * size <= max(4 * filled, _FEW_ENTRIES)
        if not is_dense:
            for rows, span, strip in self._strips:
                i, j = np.nonzero(strip)
                triplets.append((rows[i], j + span.start, strip[i, j]))
        elif not self._triplets and [s.shape for _, _, s in self._strips] == [(count, size)]:
            return self._strips[0][2]
        row, column, value = (
            triplets[0] if len(triplets) == 1 else map(np.concatenate, zip(*triplets, strict=True))
        )

        def total(of: Callable[[Array], Array]) -> Any:
            if not is_dense:
                return scipy.sparse.csr_array((of(value), (row, column)), shape=(count, size))
            M = np.bincount(row * size + column, of(value), count * size)
            M = M.astype(float, copy=False).reshape(count, size)
            for rows, span, strip in self._strips:
                M[slice(None) if len(rows) == count else rows, span] += of(strip)
            return M

        M = total(np.asarray)
        is_summed = (np.count_nonzero(M) < filled) if is_dense else (M.nnz < len(value))
        if is_summed:
            M = without_rounding(M, total(np.abs))
        if not is_dense:
            M.eliminate_zeros()
        return M


def _contracted(piece: Piece) -> Piece:
    """The same functionals with fewer summands, where the products can be summed first."""
    if piece.row[0] == piece.row[-1] and (piece.row == piece.row[0]).all():
        weights = piece.weights().ravel()
        entry = np.flatnonzero(weights)
        return Piece(piece.expr, np.full(len(entry), piece.row[0]), entry, weights[entry])
    if piece.is_sparse or (vectors := _paired(piece)) is None:
        return piece
    rows, left, right = vectors
    diagonal = np.arange(len(rows)) * (len(rows) + 1)
    return Piece(piece.expr, rows, diagonal, np.ones(len(rows)), left, right.T)


def _compact(piece: Piece, columns: Array, width: int) -> tuple[Array, Any]:
    """The rows that a piece touches, and its values as a sparse matrix with just those rows."""
    rows, position = np.unique(piece.row, return_inverse=True)
    return rows, scipy.sparse.csr_array((piece.value, (position, columns)), (len(rows), width))


def _row_counts(side: Any, order: int) -> Array:
    """The number of nonzeros in each row of one side of a product."""
    return np.ones(order) if side is None else (side != 0).sum(axis=1).astype(float)


def _expanded(piece: Piece, i: Array, j: Array) -> tuple[Array, Any]:
    """The rows of a piece, and its functionals as a sparse matrix on the expression itself."""
    (height, width), row, value = as_2d(piece.expr.shape), piece.row, piece.value
    if piece.left is not None:
        M = scipy.sparse.csr_array(piece.left)[i].tocoo()
        row, i, j, value = row[M.row], M.col.astype(int), j[M.row], value[M.row] * M.data
    if piece.right is not None:
        M = scipy.sparse.csr_array(piece.right.T)[j].tocoo()
        row, i, j, value = row[M.row], i[M.row], M.col.astype(int), value[M.row] * M.data
    return _compact(piece._replace(row=row, value=value), i * width + j, height * width)


def gradient(functionals: Sequence[tuple[cp.Expression, Array]], coordinates: Coordinates) -> Array:
    """Of Σ Re⟨weights, expr⟩, for pairs of an expression and weights in its shape."""
    row = _Assembly(coordinates, 1)
    for expr, weights in functionals:
        entry = np.flatnonzero(weights)
        row.add_inside(Piece(expr, 0 * entry, entry, np.ravel(weights)[entry].conj()))
    return np.asarray(dense(row.matrix())[0])
