"""Residuals Σₖ Eₖ·Xₖ + C, and arrays whose entries are drawn from one.

Indexing, reshaping and entrywise factors are tracked entry by entry, so whether the entries still
make up whole columns is a check on arrays, and never a guess from the spelling.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.functionals import as_2d
from cvxpsdp.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Operand:
    """An expression as a matrix (a vector is a column), perhaps transposed or conjugated."""

    expr: cp.Expression
    transposed: bool = False
    conjugated: bool = False

    # CVXPY's == builds a constraint, so compare by identity.
    def __hash__(self) -> int:
        return hash((id(self.expr), self.transposed, self.conjugated))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Operand)
            and other.expr is self.expr
            and (other.transposed, other.conjugated) == (self.transposed, self.conjugated)
        )

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = as_2d(self.expr.shape)
        return (columns, rows) if self.transposed else (rows, columns)

    def of(self, matrix: Any) -> Any:
        """Transpose and conjugate an array or an expression, as this operand is."""
        matrix = matrix.T if self.transposed else matrix
        if not self.conjugated:
            return matrix
        return cp.conj(matrix) if isinstance(matrix, cp.Expression) else matrix.conj()


class Residual(NamedTuple):
    """Σ operand @ X + C, over the pairs of operand and X in `blocks`."""

    blocks: dict[Operand, Array]
    C: Array


def side_by_side(residuals: list[Residual]) -> Residual:
    """The columns of several residuals of equal height, as one."""
    if len(residuals) == 1:
        return residuals[0]
    blocks = {}
    for operand in dict.fromkeys(operand for each in residuals for operand in each.blocks):
        blocks[operand] = np.hstack(
            [
                each.blocks[operand]
                if operand in each.blocks
                else np.zeros((operand.shape[1], each.C.shape[1]))
                for each in residuals
            ]
        )
    return Residual(blocks, np.hstack([each.C for each in residuals]))


@dataclass(frozen=True)
class Drawn:
    """An array of the given shape, with entries scale·P.ravel()[index] + shift.

    P is Σ operand @ X over `blocks`, of shape `base`. An X of None is the identity, and an index of
    None is P itself. The scale and the shift are 0-D or of the full shape.
    """

    blocks: dict[Operand, Any]
    base: tuple[int, int]
    shape: tuple[int, ...]
    index: Array | None = None
    scale: Array = field(default_factory=lambda: np.ones(()))
    shift: Array = field(default_factory=lambda: np.zeros(()))

    @cached_property
    def positions(self) -> Array:
        if self.index is not None:
            return self.index
        return np.arange(self.base[0] * self.base[1]).reshape(self.shape)

    def moved(self, move: Any, shape: tuple[int, ...]) -> "Drawn":
        """The form after a function that rearranges the entries of an array."""
        index = np.reshape(move(self.positions), shape).astype(int, copy=False)
        scale, shift = (a if a.ndim == 0 else np.reshape(move(a), shape) for a in self.parts)
        return Drawn(self.blocks, self.base, shape, index, scale, shift)

    @property
    def parts(self) -> tuple[Array, Array]:
        return self.scale, self.shift

    def transposed(self) -> "Drawn":
        """The transpose, with a vector taken as a column."""
        rows, columns = as_2d(self.shape)
        return self.moved(lambda a: a.reshape(rows, columns).T, (columns, rows))

    def scaled(self, factor: Array) -> "Drawn":
        if factor.ndim:
            factor = np.broadcast_to(factor, self.shape)
        scale, shift = (np.asarray(a * factor) for a in self.parts)
        return replace(self, scale=scale, shift=shift)

    def readings(self) -> list["Drawn"]:
        """This form and, if P is a bare operand, the same in terms of its transpose."""
        (operand, X), *others = self.blocks.items()
        if others or X is not None:
            return [self]
        rows, columns = self.base
        row, column = np.divmod(self.positions, columns)
        blocks = {replace(operand, transposed=not operand.transposed): None}
        return [self, replace(self, blocks=blocks, base=(columns, rows), index=column * rows + row)]

    def sorted(self) -> "Drawn | None":
        """The same entries in whole columns, if their number allows."""
        rows, columns = self.base
        size = self.positions.size
        if size % rows:
            return None
        row, column = np.divmod(self.positions.ravel(), columns)
        order = np.argsort(column * rows + row, kind="stable")
        return self.moved(lambda a: a.ravel()[order].reshape(-1, rows).T, (rows, size // rows))

    def residual(self) -> Residual | None:
        """The form as a residual, if each of its columns is a multiple of a column of P."""
        (rows, width), shape = self.base, as_2d(self.shape)
        if len(self.shape) > 2 or shape[0] != rows:
            return None
        columns: Any = slice(None)
        if self.index is not None:
            index = self.index.reshape(shape)
            columns = index[0]
            if (
                columns.max() >= width
                or (index != columns + width * np.arange(rows)[:, None]).any()
            ):
                return None
        scale = self.scale
        if scale.ndim:
            scale = scale.reshape(shape)[0]
            if (self.scale.reshape(shape) != scale).any():
                return None
        blocks = {}
        for operand, X in self.blocks.items():
            if X is None:
                if width * shape[1] > max(16 * operand.expr.size, 2**20):
                    return None  # an identity matrix that would dwarf the model
                X = (np.arange(width)[:, None] == np.arange(width)[columns]).astype(float)
            else:
                X = X[:, columns]
            blocks[operand] = X if scale.ndim == 0 and scale == 1 else X * scale
        return Residual(blocks, np.broadcast_to(self.shift, self.shape).reshape(shape))
