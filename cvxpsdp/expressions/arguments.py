"""Read sums of squares as linear maps, each in the cheapest form that its structure allows."""

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions import sums
from cvxpsdp.expressions.affine import Affine, Coordinates, paired
from cvxpsdp.expressions.functionals import Piece
from cvxpsdp.expressions.grids import as_products
from cvxpsdp.linear.maps import (
    Bilinear,
    Entrywise,
    Explicit,
    Part,
    Products,
    Residual,
    Squares,
    single_entries,
)
from cvxpsdp.numerics.linalg import Array, square_norm

# Rows of the form uᴴVw are written out unless they would have more entries than this.
_MOST_WRITTEN_OUT = 3e7


def read_squares(terms: list[sums.Squares], coordinates: Coordinates) -> Squares:
    """The terms as residuals: matrix products, single coordinates, and other rows."""
    products: list[Residual] = []
    loose: list[Affine] = []
    for expr, weights in terms:
        is_uniform = weights.ndim == 0 and weights == 1
        affine = Affine.of([expr], None if is_uniform else [np.sqrt(weights)])
        found, others = _take_products(affine, expr.is_complex(), coordinates)
        products += found
        loose.append(others)
    residuals, rest = _joined(products), 0.0
    if (affine := _end_to_end(loose)).offset.size:
        rows, rest = _rows(affine, coordinates)
        residuals += rows
    return Squares(residuals, coordinates.size, rest)


def _is_matrix_product(piece: Piece) -> bool:
    expr = piece.expr
    return (
        not piece.is_plain
        and isinstance(expr, cp.Variable)
        and min((*expr.shape, 2)) > 1 < expr.ndim
    )


def _take_products(
    affine: Affine, is_complex: bool, coordinates: Coordinates
) -> tuple[list[Residual], Affine]:
    """The sets of rows that are entries of a sum of matrix products, and all other rows."""
    if affine.offset.size < 2 or not any(map(_is_matrix_product, affine.pieces)):
        return [], affine
    groups: dict[bytes, list[Piece]] = defaultdict(list)
    for piece in affine.pieces:
        if (np.diff(piece.row) < 0).any():
            piece = piece.only(np.argsort(piece.row, kind="stable"))
        groups[piece.row.tobytes()].append(piece)
    uses = np.bincount(np.concatenate([group[0].row for group in groups.values()]))
    found, pieces, is_left = [], [], np.ones(len(affine.offset), bool)
    for group in groups.values():
        rows, residual = group[0].row, None
        if len(rows) > 1 and uses[rows].max() == 1 and any(map(_is_matrix_product, group)):
            residual = as_products(group, affine.offset[rows], is_complex, coordinates)
        if residual is None:
            pieces += group
        else:
            found.append(residual)
            is_left[rows] = False
    number = np.cumsum(is_left) - 1
    pieces = [piece._replace(row=number[piece.row]) for piece in pieces]
    return found, Affine(pieces, affine.offset[is_left])


def _joined(residuals: list[Residual]) -> list[Residual]:
    """Products that differ only on the right, side by side: a term for each column becomes one."""
    groups: dict[Any, list[tuple[Products, Array]]] = defaultdict(list)
    for product, target in residuals:
        assert isinstance(product, Products)
        lefts = [
            (part.block, part.transposed, None if part.left is None else part.left.tobytes())
            for part in product.parts
        ]
        groups[product.grid[0], product.is_complex, *lefts].append((product, target))
    joined = []
    for group in groups.values():
        first, target = group[0]
        if len(group) > 1:
            maps = [product for product, _ in group]
            parts = [
                part._replace(right=np.hstack([each.parts[k].sides()[1] for each in maps]))
                for k, part in enumerate(first.parts)
            ]
            B = np.hstack([product.as_grid(target) for product, target in group])
            weights = None
            if any(each.weights is not None for each in maps):
                weights = np.hstack(
                    [np.ones(each.grid) if each.weights is None else each.weights for each in maps]
                )
            first = Products(parts, weights, B.shape, first.is_complex, first.shape[1])
            target = first.flat(B)
        joined.append(Residual(first, target))
    return joined


def _end_to_end(affines: list[Affine]) -> Affine:
    pieces, start = [], 0
    for affine in affines:
        pieces += [each._replace(row=each.row + start) if start else each for each in affine.pieces]
        start += len(affine.offset)
    return Affine(pieces, np.concatenate([np.zeros(0), *(each.offset for each in affines)]))


def _rows(affine: Affine, coordinates: Coordinates) -> tuple[list[Residual], float]:
    """Residuals for rows of no product form, and the constant that is left."""
    size = coordinates.size
    if len(affine.offset) * size > _MOST_WRITTEN_OUT and (found := _bilinear(affine, coordinates)):
        return [found], 0.0
    M, offset = affine.explicit(coordinates)
    count, column, value = single_entries(M)
    if isinstance(M, np.ndarray) and np.count_nonzero(count > 1) > 1.5 * size:
        return [Residual(Explicit(M), -offset)], 0.0  # to be compressed as a whole
    residuals, rest = [], square_norm(offset[count == 0])
    if (is_single := count == 1).any():
        # All rows on one coordinate are one row, and their spread about its best value.
        column, value, b = column[is_single], value[is_single], -offset[is_single]
        curvature = np.bincount(column, value**2, size)
        best = np.bincount(column, value * b, size) / np.where(curvature > 0, curvature, 1)
        rest += square_norm(value * best[column] - b)
        index = np.flatnonzero(curvature)
        root = np.sqrt(curvature[index])
        residuals.append(Residual(Entrywise(index, root, size), root * best[index]))
    if (is_general := count > 1).any():
        M = M if is_general.all() else M[is_general]
        residuals.append(Residual(Explicit(M), -offset[is_general]))
    return residuals, rest


def _bilinear(affine: Affine, coordinates: Coordinates) -> Residual | None:
    """The rows with their quadratic forms kept as vectors, if they have any."""
    forms: dict[int, list[tuple[Array, Array, Array]]] = defaultdict(list)
    others = []
    for piece in affine.pieces:
        if _is_matrix_product(piece) and (vectors := paired(piece)):
            forms[piece.expr.id].append(vectors)
        else:
            others.append(piece)
    if not forms:
        return None
    parts = []
    for key, triples in forms.items():
        row, left, right = map(np.concatenate, zip(*triples, strict=True))
        parts.append((row, Part(coordinates.blocks[key], left, right.T)))
    M, offset = Affine(others, affine.offset).explicit(coordinates)
    return Residual(Bilinear(parts, Explicit(M)), -offset)
