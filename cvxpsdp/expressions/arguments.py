"""Read affine expressions as an argument, in the cheapest maps that their structure allows."""

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvxpsdp.expressions.affine import (
    Affine,
    Coordinates,
    from_slots,
    is_matrix_product,
    slot_count,
)
from cvxpsdp.expressions.functionals import Piece
from cvxpsdp.expressions.products.grids import PlacedStrip, as_products
from cvxpsdp.linear.argument import Argument, Strip, end_to_end, spans_of
from cvxpsdp.linear.maps import Entrywise, Explicit, Part, Products, dense, single_entries
from cvxpsdp.linear.sampled import Sampled, Samples, joined
from cvxpsdp.linear.space import HERMITIAN, Block
from cvxpsdp.numerics.linalg import Array, multiplied

# Rows that mix the entries of matrix products are written out up to this many coefficients.
_MOST_WRITTEN_OUT = 3e7
# A row with no unknown holds if its constant is this small beside the constants that made it, as
# in R == R.T for data that an inversion has left not quite symmetric.
_HOLDS = 1e-9
# In complex arithmetic, one part is rounding if it is this small beside the other.
_BESIDE = 1e-13


def read_argument(
    expressions: list[cp.Expression], weights: list[Array] | None, coordinates: Coordinates
) -> Argument:
    """The slots of the expressions, each entry times its weight: as matrix products if they are."""
    alike: dict[Any, list[tuple[Array, Affine]]] = defaultdict(list)
    start = 0
    for k, expr in enumerate(expressions):
        affine = Affine.of([expr], weights and weights[k : k + 1], coordinates.definitions)
        rows = np.arange(start, start := start + slot_count(expr))
        alike[expr.is_complex(), len(expressions) > 1 and _pattern(affine)].append((rows, affine))
    placed: list[PlacedStrip] = []
    loose: list[tuple[Array, Affine]] = []
    for (is_complex, _), group in alike.items():
        # A term for each sample is read as one product, unless that would leave rows out of it.
        taken = [_take_products(*_as_one(group), is_complex, coordinates)] if group[1:] else []
        if not taken or taken[0][1].size:
            taken = [_take_products(*each, is_complex, coordinates) for each in group]
        placed += [each for found, _, _ in taken for each in found]
        loose += [(rows, others) for _, rows, others in taken]
    placed = _joined(placed)
    if (rows := np.concatenate([each for each, _ in loose])).size:
        strip = _rows(_end_to_end([each for _, each in loose]), coordinates)
        placed.append(PlacedStrip(strip, rows, np.arange(len(rows)), np.ones(len(rows))))
    return Argument([each.strip for each in placed], coordinates.size, _placement(placed, start))


def read_rows(expressions: list[cp.Expression], coordinates: Coordinates) -> Argument:
    """The slots of the expressions as explicit rows, for constraints on each."""
    affine = Affine.of(expressions, None, coordinates.definitions)
    M, offset = affine.explicit(coordinates)
    assert affine.sizes is not None
    rounding, is_noise = _HOLDS * affine.sizes, np.zeros(len(offset), bool)
    spans = spans_of(list(map(slot_count, expressions)))
    # Where an entry can only be real, the row of its imaginary part is all rounding.
    for span in (span for expr, span in zip(expressions, spans, strict=True) if expr.is_complex()):
        own = rounding[span].reshape(-1, 2)
        own[:] = own.sum(axis=1, keepdims=True) + _BESIDE / _HOLDS * own.max(initial=0)
        lengths = (abs(M[span]) @ np.ones(M.shape[1])).reshape(-1, 2)
        is_noise[span] = ((lengths > 0) & (lengths < _BESIDE * lengths[:, ::-1])).ravel()
    twins = list(map(_with_other_parts, expressions))
    if any(twin is not expr for twin, expr in zip(twins, expressions, strict=True)):
        other = Affine.of(twins, None, coordinates.definitions)
        ones = np.ones(M.shape[1])
        own, beside = abs(M) @ ones, abs(other.explicit(coordinates)[0]) @ ones
        is_noise |= (own > 0) & (own < _BESIDE * beside)
        rounding = rounding + _BESIDE * np.asarray(other.sizes)
    if is_noise.any():
        M = multiplied(scipy.sparse.diags_array(1.0 - is_noise, format="csr"), M)
    offset[(single_entries(M)[0] == 0) & (np.abs(offset) < rounding)] = 0
    return Argument.of(Explicit(M), offset)


def _with_other_parts(expr: cp.Expression) -> cp.Expression:
    """With `real` and `imag` exchanged. The part that was dropped shows what is rounding."""
    if not expr.args or expr.is_constant():
        return expr
    if type(expr) in (cp.real, cp.imag) and expr.args[0].is_complex():
        return (cp.imag if type(expr) is cp.real else cp.real)(expr.args[0])
    args = list(map(_with_other_parts, expr.args))
    is_same = all(new is old for new, old in zip(args, expr.args, strict=True))
    return expr if is_same else expr.copy(args)


def read_hermitian(expr: cp.Expression, coordinates: Coordinates) -> Argument:
    """The coordinates of the Hermitian part. Those of a multiple of a block are entrywise."""
    frame = Block(expr.shape, HERMITIAN, expr.is_complex())
    if isinstance(expr, cp.Variable) and _has_frame(coordinates.blocks.get(expr.id), frame):
        own = Entrywise(coordinates.blocks[expr.id].span, np.ones(frame.size), coordinates.size)
        return Argument.of(own, np.zeros(frame.size))
    M, slots = Affine.of([expr], None, coordinates.definitions).explicit(coordinates)
    basis, offset = frame.basis().T, frame.pack(from_slots(slots, expr))
    rows = Explicit(multiplied(dense(basis) if basis.shape[0] <= 64 else basis.tocsr(), M))
    count, column, value = single_entries(rows.rows)
    for block in coordinates.blocks.values():
        if block.start == column[0] and _has_frame(block, frame) and (count == 1).all():
            is_even = np.abs(value - value[0]).max() <= 1e-15 * abs(value[0])
            if is_even and (column == np.arange(block.start, block.span.stop)).all():
                own = Entrywise(block.span, np.full(frame.size, value[0]), coordinates.size)
                return Argument.of(own, offset)
    return Argument.of(rows, offset)


def _has_frame(block: Block | None, frame: Block) -> bool:
    return block is not None and frame == Block(block.shape, block.kind, block.is_complex)


def _pattern(affine: Affine) -> Any:
    """Equal for rows whose products differ only in their weights and on the right."""
    if not any(p.right is not None and is_matrix_product(p) for p in affine.pieces):
        return id(affine)
    return tuple(
        id(p)
        if p.is_sparse
        else (id(p.expr), p.grid, p.right is None, *map(_key, (p.left, p.row, p.entry)))
        for p in affine.pieces
    )


def _key(array: Array | None) -> bytes | None:
    return None if array is None else array.tobytes()


def _as_one(group: list[tuple[Array, Affine]]) -> tuple[Array, Affine]:
    """Rows of one pattern, with their right sides side by side."""
    numbers, affines = zip(*group, strict=True)
    place, pieces = np.arange(len(group))[:, None], []
    starts = np.cumsum([0, *map(len, numbers[:-1])])[:, None]
    for same in zip(*(each.pieces for each in affines), strict=True):
        first = same[0]
        entry, right = np.tile(first.entry, len(same)), None
        if first.right is not None:
            right, (i, j) = (
                np.hstack([p.right for p in same]),
                np.divmod(first.entry, first.grid[1]),
            )
            entry = (i * right.shape[1] + place * first.grid[1] + j).ravel()
        row, value = (first.row + starts).ravel(), np.concatenate([p.value for p in same])
        pieces.append(Piece(first.expr, row, entry, value, first.left, right))
    return np.concatenate(numbers), Affine(pieces, end_to_end([each.offset for each in affines]))


def _take_products(
    numbers: Array, affine: Affine, is_complex: bool, coordinates: Coordinates
) -> tuple[list[PlacedStrip], Array, Affine]:
    """The sets of rows that are entries of a sum of matrix products; the others, with numbers."""
    if affine.offset.size < 2 or not any(map(is_matrix_product, affine.pieces)):
        return [], numbers, affine
    groups: dict[bytes, list[Piece]] = defaultdict(list)
    for piece in affine.pieces:
        if (np.diff(piece.row) < 0).any():
            piece = piece.only(np.argsort(piece.row, kind="stable"))
        groups[piece.row.tobytes()].append(piece)
    uses = np.bincount(np.concatenate([group[0].row for group in groups.values()]))
    found, pieces, is_left = [], [], np.ones(len(affine.offset), bool)
    for group in groups.values():
        rows, product = group[0].row, None
        is_dense = any(map(is_matrix_product, group)) and not any(p.is_sparse for p in group)
        if len(rows) > 1 and uses[rows].max() == 1 and is_dense:
            product = as_products(group, affine.offset[rows], is_complex, coordinates)
        if product is None:
            pieces += group
        else:
            found.append(product._replace(row=numbers[rows[product.row]]))
            is_left[rows] = False
    number = np.cumsum(is_left) - 1
    pieces = [piece._replace(row=number[piece.row]) for piece in pieces]
    return found, numbers[is_left], Affine(pieces, affine.offset[is_left])


def _joined(placed: list[PlacedStrip]) -> list[PlacedStrip]:
    """Products that differ only on the right, side by side: a term for each column becomes one."""
    groups: dict[Any, list[tuple[Products, PlacedStrip]]] = defaultdict(list)
    for each in placed:
        product = each.strip.map
        assert isinstance(product, Products)
        lefts = [(part.block, part.transposed, _key(part.left)) for part in product.parts]
        groups[product.grid[0], product.is_complex, *lefts].append((product, each))
    return [_side_by_side(group) if group[1:] else group[0][1] for group in groups.values()]


def _side_by_side(group: list[tuple[Products, PlacedStrip]]) -> PlacedStrip:
    maps, first = [product for product, _ in group], group[0][0]
    parts = [
        part._replace(right=np.hstack([each.parts[k].sides()[1] for each in maps]))
        for k, part in enumerate(first.parts)
    ]
    B = np.hstack([product.as_grid(each.strip.target) for product, each in group])
    weights = None
    if any(each.weights is not None for each in maps):
        weights = np.hstack([np.ones(M.grid) if M.weights is None else M.weights for M in maps])
    whole = Products(parts, weights, B.shape, first.is_complex, first.shape[1])
    columns, start = [], 0
    for product, each in group:
        i, j = np.divmod(each.column, width := product.grid[1] << first.is_complex)
        columns.append(i * (B.shape[1] << first.is_complex) + start + j)
        start += width
    rows, values = ([getattr(each, name) for _, each in group] for name in ("row", "value"))
    return PlacedStrip(Strip(whole, whole.flat(B)), *map(np.concatenate, (rows, columns, values)))


def _placement(placed: list[PlacedStrip], count: int) -> Any:
    starts = np.cumsum([0, *(len(each.strip.target) for each in placed)])
    row, value = end_to_end([p.row for p in placed]), end_to_end([p.value for p in placed])
    column = end_to_end([p.column + start for p, start in zip(placed, starts, strict=False)])
    if starts[-1] == count and (row == column).all() and (value == 1).all():
        return None
    return scipy.sparse.csr_array((value, (row, column)), (count, starts[-1]))


def _end_to_end(affines: list[Affine]) -> Affine:
    pieces, start = [], 0
    for affine in affines:
        pieces += [each._replace(row=each.row + start) if start else each for each in affine.pieces]
        start += len(affine.offset)
    return Affine(pieces, end_to_end([each.offset for each in affines]))


def _rows(affine: Affine, coordinates: Coordinates) -> Strip:
    """Rows of no product form. Those that would be very large keep their products as factors."""
    held, M, offset = affine.split(coordinates, _MOST_WRITTEN_OUT)
    groups: dict[Any, list[Piece]] = defaultdict(list)
    for piece in held:
        groups[piece.expr.id, piece.grid, _key(piece.left), _key(piece.right)].append(piece)
    samples = []
    for first, *others in groups.values():
        row, entry, value = map(
            np.concatenate, zip(*(p[1:4] for p in (first, *others)), strict=True)
        )
        part = Part(coordinates.blocks[first.expr.id], first.left, first.right)
        samples.append(Samples.of(part, row, *np.divmod(entry, first.grid[1]), value, len(offset)))
    return Strip(Sampled(joined(samples), Explicit(M)) if samples else Explicit(M), -offset)
