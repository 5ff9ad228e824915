"""Replace a residual of many measurements by a short one of the same norm."""

import numpy as np
import scipy.linalg

from cvxpsdp.linear.maps import Explicit, Products, Residual, Squares, dense
from cvxpsdp.numerics.linalg import Array, square_norm, svd, triangle

# Beyond this many unknowns a dense triangle costs more than the products that it would save.
_MOST_COLUMNS = 4000


def shortened(squares: Squares, rcond: float | None, log: list[tuple[str, int, int]]) -> Squares:
    """The same sum of squares. The columns or rows before and after are added to `log`."""
    residuals, rest = [], squares.rest
    for residual in squares.residuals:
        each, extra = residual.map, 0.0
        if isinstance(each, Products):
            residual, extra = _narrow(_real(each, residual.target), rcond)
            assert isinstance(residual.map, Products)
            if (after := residual.map.grid[1]) < each.grid[1]:
                log.append(("columns", each.grid[1], after))
        elif isinstance(each, Explicit) and _is_tall(each):
            residual, extra = _short(each, residual.target)
            log.append(("rows", each.shape[0], residual.map.shape[0]))
        residuals.append(residual)
        rest += extra
    return Squares(residuals, squares.size, rest)


def _real(product: Products, target: Array) -> Residual:
    """Real matrices fit the real and the imaginary part of their data separately."""
    if any(part.block.is_complex or np.iscomplexobj(part.sides()[0]) for part in product.parts):
        return Residual(product, target)
    B, weights, parts = product.as_grid(target), product.weights, product.parts
    if product.is_complex:
        B, *rights = (np.hstack([M.real, M.imag]) for M in (B, *(p.sides()[1] for p in parts)))
        parts = [part._replace(right=right) for part, right in zip(parts, rights, strict=True)]
        weights = None if weights is None else np.hstack([weights, weights])
    else:
        parts = [p if p.right is None else p._replace(right=p.right.real) for p in parts]
    return Residual(Products(parts, weights, B.shape, False, product.shape[1]), B.ravel())


def _narrow(residual: Residual, rcond: float | None) -> tuple[Residual, float]:
    """With the QR decomposition of the stacked data, whose Q every term shares."""
    product, target = residual
    assert isinstance(product, Products)
    rights, B = [part.sides()[1] for part in product.parts], product.as_grid(target)
    if rcond is not None and len(rights) == 1:
        U, sigma, Vh = svd(rights[0])
        rights = [(U * (sigma * (sigma >= rcond * sigma[0]))) @ Vh]
    rest, inner = 0.0, sum(map(len, rights))
    is_mixed = not product.is_complex and any(map(np.iscomplexobj, rights))
    if product.weights is None and inner < product.grid[1] and not is_mixed:
        R = triangle(np.vstack([*rights, B]).T).T
        rights = np.split(R[:inner, :inner], np.cumsum([len(each) for each in rights[:-1]]))
        B, rest = R[inner:, :inner], square_norm(R[inner:, inner:])
    elif rcond is None:
        return residual, 0.0
    parts = [part._replace(right=right) for part, right in zip(product.parts, rights, strict=True)]
    smaller = Products(parts, product.weights, B.shape, product.is_complex, product.shape[1])
    return Residual(smaller, smaller.flat(B)), rest


def _is_tall(rows: Explicit) -> bool:
    count, size = rows.shape
    entries = rows.rows.size  # of a sparse matrix, those that are stored
    return size <= _MOST_COLUMNS and count > 1.5 * size and entries > size**2


def _short(rows: Explicit, target: Array) -> tuple[Residual, float]:
    """By Cholesky's factor of the Gram matrix where that is well conditioned, and else by QR."""
    size = rows.shape[1]
    if size > 100:
        used = np.flatnonzero(rows.gram.diagonal())
        if (R := well_conditioned_factor(rows.gram[np.ix_(used, used)])) is not None:
            short = scipy.linalg.solve_triangular(R, rows.adjoint(target)[used], trans="T")
            best, wide = np.zeros(size), np.zeros((len(used), size))
            best[used], wide[:, used] = scipy.linalg.solve_triangular(R, short), R
            smaller = Explicit(wide)
            smaller.gram = rows.gram
            return Residual(smaller, short), square_norm(rows(best) - target)
    R, step = np.zeros((0, size + 1)), max(8 * size, 2**22 // size)
    for start in range(0, len(target), step):
        block = dense(rows.rows[start : start + step]), target[start : start + step]
        R = triangle(np.vstack([R, np.column_stack(block)]))
    return Residual(Explicit(R[:size, :size]), R[:size, size]), float(R[size, size] ** 2)


def well_conditioned_factor(gram: Array, limit: float = 1e6) -> Array | None:
    """R with RᵀR = gram, if with a unit diagonal the norm of the inverse is below the limit."""
    root = np.sqrt(gram.diagonal())
    if not root.all():
        return None
    R, failure = scipy.linalg.lapack.dpotrf((gram / root / root[:, None]).T, overwrite_a=True)
    return R * root if not failure and scipy.linalg.lapack.dpocon(R, 1.0)[0] * limit > 1 else None
