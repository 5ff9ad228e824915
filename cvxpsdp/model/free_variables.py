"""Variables that no constraint and no linear cost holds: offsets, and redundant ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cvxpsdp.linear.argument import Strip, spans_of
from cvxpsdp.linear.maps import Map, Part, Products, dense
from cvxpsdp.linear.space import GENERAL
from cvxpsdp.numerics.linalg import EPS, Array, adjoint, norm, row_norms, svd
from cvxpsdp.numerics.spectrum import numerical_rank

# Columns are searched for dependence while their QR decomposition takes this many products.
_MOST_WORK = 1e9


class Offsets(NamedTuple):
    """Blocks V that a product holds only as VZ. At their best they undo all that Z can.

    Attributes
    ----------
    inverse, basis
        A right inverse of the stacked Z, and orthonormal rows that span it.
    rest
        The product without them, off that span.
    """

    parts: list[Part]
    inverse: Array
    basis: Array
    rest: Products

    @property
    def is_unique(self) -> bool:
        return len(self.basis) == self.inverse.shape[1]

    def across(self, y: Array) -> Array:
        """Rows of the product, without what the offsets can change."""
        return self.rest.flat(_across(self.rest.as_grid(y), self.basis))

    def restore(self, strip: Strip, x: Array) -> None:
        """Put the best values in x, for the strip that they were taken from."""
        x[np.r_[tuple(part.block.span for part in self.parts)]] = 0
        V = self.rest.as_grid(strip.target - strip.map(x)) @ self.inverse
        spans = spans_of([len(part.sides()[1]) for part in self.parts])
        for part, span in zip(self.parts, spans, strict=True):
            x[part.block.span] = part.block.pack(V[:, span].T if part.transposed else V[:, span])


def find_offsets(each: Map, is_own: Array) -> Offsets | None:
    """Those of a map, among the coordinates that occur nowhere else."""
    if not isinstance(each, Products) or each.weights is not None:
        return None
    blocks = [part.block for part in each.parts]
    numbers = tuple(
        k
        for k, (block, left, right, _) in enumerate(each.parts)
        if is_own[block.span].all() and block.kind == GENERAL and blocks.count(block) == 1
        if left is None and block.is_complex == each.is_complex
        if block.is_complex or right is None or not np.iscomplexobj(right)
    )
    return each.remember(_projected, numbers) if 0 < len(numbers) < len(blocks) else None


def _projected(product: Products, numbers: tuple[int, ...]) -> Offsets:
    """All together, since two offsets may span the same directions."""
    own = [product.parts[k] for k in numbers]
    Z = np.vstack([part.sides()[1] for part in own])
    lengths = np.where(Z.any(axis=1), row_norms(Z), 1)[:, None]
    U, sigma, Vh = svd(Z / lengths)
    rank = numerical_rank(sigma, Z.shape)
    inverse = adjoint(Vh[:rank]) @ (adjoint(U[:, :rank]) / sigma[:rank, None] / lengths.T)
    parts = [
        part._replace(right=_across(part.sides()[1], Vh[:rank]))
        for k, part in enumerate(product.parts)
        if k not in numbers
    ]
    rest = Products(parts, None, product.grid, product.is_complex, product.shape[1])
    return Offsets(own, inverse, Vh[:rank], rest)


def _across(M: Array, basis: Array) -> Array:
    """A row that lies in the span must become 0, and not rounding that passes for data."""
    rest = M - (M @ adjoint(basis)) @ basis
    return rest * (row_norms(rest) > 8 * (M.shape[1] + 8) * EPS * row_norms(M))[:, None]


def redundant(maps: Sequence[Map], squares: Sequence[Array], is_free: Array) -> Array:
    """Free coordinates that change nothing, or nothing that the other free ones cannot undo.

    `squares` are the maps' column squares.
    """
    is_used = sum(squares, np.zeros(len(is_free))) > 0
    is_redundant, columns = is_free & ~is_used, np.flatnonzero(is_free & is_used)
    maps = [each for each, own in zip(maps, squares, strict=True) if own[columns].any()]
    if len(columns) < 2 or sum(each.shape[0] for each in maps) * len(columns) ** 2 > _MOST_WORK:
        return is_redundant
    strips = [each.columns(columns) for each in maps]
    M = np.vstack([dense(strip) / (norm(dense(strip)) or 1) for strip in strips])
    M /= np.where(M.any(axis=0), row_norms(M.T), 1)
    R, order = scipy.linalg.qr(M, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > 8 * max(M.shape) * EPS).sum())
    is_redundant[columns[order[rank:]]] = True
    return is_redundant
