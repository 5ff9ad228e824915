"""Two ways to read sums of squares as one residual of many columns, which can then be shrunk."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.affine import Affine, Coordinates, slot_count
from cvxpsdp.expressions.functionals import as_2d
from cvxpsdp.expressions.products.reader import ProductReader
from cvxpsdp.expressions.products.residual import Operand, Residual, side_by_side
from cvxpsdp.expressions.sums import Squares
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.linear.maps import dense, scale_rows
from cvxpsdp.linear.space import GENERAL, HERMITIAN, Block, Space
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.memory import machine_memory

# Fewer rows than this cost a solver less than it costs to read them.
_FEWEST_ROWS = 100
# Where the rows could have more entries than this, a sample of them is judged first.
_MANY_ENTRIES, _SAMPLE = 10**7, 64
# Sparse rows with more entries than this, zeros included, are compressed as they are.
_MOST_DENSE = 10**6


class Reader(ABC):
    """Reads terms at the current values of their Parameters. New values need a new reader."""

    @abstractmethod
    def unknowns(self, term: Squares) -> Hashable | None:
        """Equal for the terms that can be read together; None for one that cannot be read."""

    @abstractmethod
    def residual(self, terms: list[Squares]) -> Residual | None:
        """One whose squared norm is the sum of the terms."""


class WideReader(Reader):
    """Reads ‖A₁X₁ + A₂X₂ + … − B‖², by its structure."""

    def __init__(self) -> None:
        self._products = ProductReader()

    def unknowns(self, term: Squares) -> Hashable | None:
        residual = self._products.in_any_order(*term)
        return None if residual is None else frozenset(residual.blocks)

    def residual(self, terms: list[Squares]) -> Residual | None:
        found = [self._products.in_any_order(*term) for term in terms]
        residuals = [residual for residual in found if residual is not None]
        if len(residuals) < len(found) or len({len(residual.C) for residual in residuals}) > 1:
            return None
        return side_by_side(residuals)


class TallReader(Reader):
    """Reads any ‖Mx − b‖² as ‖xᵀMᵀ − bᵀ‖², if M is tall and dense enough to gain by it."""

    def unknowns(self, term: Squares) -> Hashable | None:
        return frozenset(variable.id for variable in term.affine.variables())

    def residual(self, terms: list[Squares]) -> Residual | None:
        expressions = [term.affine for term in terms]
        count = sum(map(slot_count, expressions))
        if count < _FEWEST_ROWS:
            return None
        variables = {each.id: each for expr in expressions for each in expr.variables()}
        space = Space([(as_2d(v.shape), _symmetry(v), v.is_complex()) for v in variables.values()])
        coordinates = Coordinates(dict(zip(variables, space.blocks, strict=True)), space.size)
        roots = [np.broadcast_to(np.sqrt(term.weights), term.affine.shape) for term in terms]
        try:
            rows = Affine.of(expressions, roots)
            is_large = count * space.size > _MANY_ENTRIES
            if is_large and not _pays(_sample(rows).explicit(coordinates)[0], count):
                return None
            M, offset = rows.explicit(coordinates)
        except UnsupportedModelError:
            return None
        if not _pays(M, count):
            return None

        is_used = _column_counts(M) > 0
        # A variable that dropped out of the problem would get no value.
        is_used[[block.start for block in space.blocks if not is_used[block.span].any()]] = True
        parts = [
            part
            for variable, block in zip(variables.values(), space.blocks, strict=True)
            for part in _entries(variable, block, np.flatnonzero(is_used[block.span]))
        ]
        entries, columns, factors = zip(*parts, strict=True)
        X = scale_rows(M[:, np.concatenate(columns)].T, np.concatenate(factors))
        X = dense(X) if X.shape[0] * count <= _MOST_DENSE else X
        return Residual({Operand(cp.hstack(entries), transposed=True): X}, offset[None])


def _symmetry(variable: cp.Variable) -> int:
    names = ["hermitian"] if variable.is_complex() else ["PSD", "NSD", "symmetric"]
    return HERMITIAN if variable.ndim == 2 and any(map(variable.attributes.get, names)) else GENERAL


def _entries(
    variable: cp.Variable, block: Block, used: Array
) -> list[tuple[cp.Expression, Array, Array]]:
    """Some coordinates of a variable as a vector of its entries, with their columns and factors."""
    slots, flat = block.layout.first[used], cp.vec(variable, order="C")
    entry, part = np.divmod(slots, 1 + block.is_complex)
    factors = 1 / block.layout.factor[slots]
    return [
        (values[entry[mask]], block.start + used[mask], factors[mask])
        for k, values in enumerate((cp.real(flat), cp.imag(flat)) if block.is_complex else (flat,))
        if (mask := part == k).any()
    ]


def _sample(rows: Affine) -> Affine:
    count = len(rows.offset)
    picked = np.random.default_rng(0).choice(count, _SAMPLE, replace=False)
    place = np.full(count, -1)
    place[picked] = np.arange(_SAMPLE)
    pieces = [piece._replace(row=place[piece.row]) for piece in rows.pieces]
    kept = [piece.only(mask) for piece in pieces if (mask := piece.row >= 0).any()]
    return Affine(kept, rows.offset[picked])


def _column_counts(M: Array) -> Array:
    return np.asarray((M != 0).sum(axis=0))


def _pays(M: Array, count: int) -> bool:
    """Whether `count` rows like those of M are worth replacing by a dense triangle."""
    counts = _column_counts(M)
    width, per_row = int(np.count_nonzero(counts)), counts.sum() / M.shape[0]
    is_smaller = 0 < 2 * width <= count and width**2 <= count * per_row
    # A QR takes width² products a row. CVXPY takes the time of thousands for each nonzero, and a
    # sparse factorisation that of some tens for each pair of them.
    # Rows that stay sparse need no QR, and the SVD of their triangle is most of the work.
    is_dense = 4 * per_row >= width or count * width <= _MOST_DENSE
    is_quick = width**2 * (1 if is_dense else 10 * width / count) <= per_row * (3000 + 20 * per_row)
    is_too_large = is_dense and 32 * count * width > machine_memory()
    return bool(is_smaller and is_quick and not is_too_large)
