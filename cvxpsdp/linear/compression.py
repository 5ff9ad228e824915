"""Replace many measurements by a few that have the same norm for every x.

With map = Q·short and QᵀQ = I, ‖map(x) − b‖² is ‖short(x) − Qᵀb‖² plus a constant. Q does not
depend on b, so a map keeps it for the next b.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cvxpsdp.linear.argument import Argument, Strip, end_to_end, spans_of
from cvxpsdp.linear.maps import Entrywise, Explicit, Map, Products, dense, single_entries
from cvxpsdp.numerics.linalg import Array, adjoint, square_norm, svd

# Beyond this many unknowns a dense triangle costs more than the products that it would save.
_MOST_COLUMNS = 4000
# From this many, Cholesky's factor of the Gram matrix is tried before the slower QR decomposition.
_GRAM_FROM = 100
# Rows are compressed if they outnumber the unknowns by this factor.
_TALL = 1.5
# A sparse matrix is not made dense for the sake of a Q with more entries than this.
_MOST_DENSE = 1e7


class _Isometry(NamedTuple):
    """Q, by its products with vectors, and the short maps. For `counts`, see `Compressed`."""

    maps: list[Map]
    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    counts: tuple[str, int, int] | None = None


class Compressed:
    """‖argument‖² as ‖short‖² + rest. Singular values below `rcond` times the largest are dropped.

    Attributes
    ----------
    counts
        "columns" or "rows", and their number before and after, for each strip that became shorter.
    """

    def __init__(self, argument: Argument, rcond: float | None) -> None:
        self._argument, strips, self._left = argument, [], []
        self._each = [M.remember(_isometry, rcond) for M in argument.maps]
        for each, strip in zip(self._each, argument.strips, strict=True):
            target = each.back(strip.target)
            self._left.append(strip.target - each.forward(target))
            spans = spans_of([M.shape[0] for M in each.maps])
            strips += [Strip(M, target[span]) for M, span in zip(each.maps, spans, strict=True)]
        self.short = Argument(strips, argument.size)
        self.rest = sum(map(square_norm, self._left), 0.0)
        self.counts = [each.counts for each in self._each if each.counts]

    def lift(self, y: Array, on_rest: float) -> Array:
        """From a multiplier of `short`, and one of the entry √rest, to one of the argument."""
        share = on_rest / math.sqrt(self.rest) if self.rest else 0.0
        spans = spans_of([sum(M.shape[0] for M in each.maps) for each in self._each])
        triples = zip(self._each, spans, self._left, strict=True)
        y = end_to_end([each.forward(y[span]) - share * left for each, span, left in triples])
        return y if self._argument.placement is None else self._argument.placement @ y


def _isometry(each: Map, rcond: float | None) -> _Isometry:
    found = None
    if isinstance(each, Products):
        found = _fewer_columns(each, rcond)
    elif isinstance(each, Explicit):
        found = _fewer_rows(each) if _is_tall(each) else _merged(each)
    return found or _Isometry([each], np.asarray, np.asarray)


def _fewer_columns(product: Products, rcond: float | None) -> _Isometry | None:
    """With the QR decomposition of the stacked data, whose Q every part shares."""
    rights, weights = [part.sides()[1] for part in product.parts], product.weights
    is_real = not any(p.block.is_complex or np.iscomplexobj(p.sides()[0]) for p in product.parts)
    # Real matrices fit the real and the imaginary part of their data separately.
    is_split, is_complex = is_real and product.is_complex, product.is_complex and not is_real
    if is_split:
        rights = [np.ascontiguousarray(R, complex).view(float) for R in rights]
        weights = None if weights is None else weights.repeat(2, axis=1)
    elif is_real:
        rights = [R.real for R in rights]
    if rcond is not None and len(rights) == 1:
        U, sigma, Vh = svd(rights[0])
        rights = [(U * (sigma * (sigma >= rcond * sigma[0]))) @ Vh]

    def with_rights(sides: list[Array]) -> Products:
        parts = [p._replace(right=R) for p, R in zip(product.parts, sides, strict=True)]
        grid = product.grid[0], sides[0].shape[1]
        return Products(parts, weights, grid, is_complex, product.shape[1])

    long, inner = with_rights(rights), sum(map(len, rights))
    is_mixed = not is_complex and any(map(np.iscomplexobj, rights))
    if weights is not None or inner >= long.grid[1] or is_mixed:
        return _Isometry([long], np.asarray, np.asarray) if is_split or rcond is not None else None
    Q, R = np.linalg.qr(adjoint(np.vstack(rights)))
    short = with_rights([adjoint(R)[span] for span in spans_of([len(each) for each in rights])])
    return _Isometry(
        [short],
        lambda y: long.flat(short.as_grid(y) @ adjoint(Q)),
        lambda y: short.flat(long.as_grid(y) @ Q),
        ("columns", product.grid[1], inner) if inner < product.grid[1] else None,
    )


def _is_tall(rows: Explicit) -> bool:
    count, size = rows.shape
    if size > _MOST_COLUMNS or rows.rows.size <= size**2:  # of a sparse matrix, what is stored
        return False
    return count > _TALL * size and int((single_entries(rows.rows)[0] > 1).sum()) > size


def _fewer_rows(rows: Explicit) -> _Isometry | None:
    count, size = rows.shape
    if size > _GRAM_FROM or rows.rows.size < count * size:
        used = np.flatnonzero(rows.gram.diagonal())
        if (R := well_conditioned_factor(rows.gram[np.ix_(used, used)])) is not None:
            return _by_gram(rows, used, R)
    if count * size > max(_MOST_DENSE, 8 * rows.rows.size):
        return None
    Q, R = np.linalg.qr(dense(rows.rows))
    return _Isometry([Explicit(R)], Q.dot, Q.T.dot, ("rows", count, size))


def _by_gram(rows: Explicit, used: Array, R: Array) -> _Isometry:
    """Q is rows·R⁻¹, and is not formed."""
    matrix, wide = rows.rows, np.zeros((len(used), rows.shape[1]))
    wide[:, used] = R
    short = Explicit(wide)
    short.gram = rows.gram

    def forward(y: Array) -> Array:
        x = np.zeros(wide.shape[1])
        x[used] = scipy.linalg.solve_triangular(R, y, check_finite=False)
        return np.asarray(matrix @ x)

    def back(y: Array) -> Array:
        return scipy.linalg.solve_triangular(R, (y @ matrix)[used], trans="T", check_finite=False)

    return _Isometry([short], forward, back, ("rows", rows.shape[0], len(used)))


def _merged(rows: Explicit) -> _Isometry | None:
    """All rows on one coordinate become one row, and those with no coordinate go."""
    (length, size), (count, column, value) = rows.shape, single_entries(rows.rows)
    single, general = np.flatnonzero(count == 1), np.flatnonzero(count > 1)
    if len(general) == length:
        return None
    column, value = column[single], value[single]
    root = np.sqrt(np.bincount(column, value**2, size))
    index, share = np.flatnonzero(root), value / root[column]
    slot = (np.cumsum(root > 0) - 1)[column]
    maps: list[Map] = [Entrywise(index, root[index], size)] if index.size else []
    maps += [Explicit(rows.rows[general])] if general.size else []

    def forward(y: Array) -> Array:
        long = np.zeros(length)
        long[single], long[general] = share * y[slot], y[len(index) :]
        return long

    return _Isometry(
        maps, forward, lambda y: np.append(np.bincount(slot, share * y[single]), y[general])
    )


def well_conditioned_factor(gram: Array, limit: float = 1e6) -> Array | None:
    """R with RᵀR = gram, if with a unit diagonal the norm of the inverse is below the limit."""
    root = np.sqrt(gram.diagonal())
    if not (root.size and root.all()):
        return None
    R, failure = scipy.linalg.lapack.dpotrf((gram / root / root[:, None]).T, overwrite_a=True)
    return R * root if not failure and scipy.linalg.lapack.dpocon(R, 1.0)[0] * limit > 1 else None
