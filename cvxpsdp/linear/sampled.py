"""Rows that mix a few entries of matrix products, as quadratic forms and squared distances do.

Written out, each such row has an entry for every unknown of a matrix.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvxpsdp.linear.maps import Explicit, Map, Part, dense, distinct_rows
from cvxpsdp.numerics.linalg import Array, adjoint

# Dense rows are formed about this many entries at a time.
_CHUNK = 2**22


class Samples(NamedTuple):
    """Re(mixing @ entries), for all the entries of a product in C order, or just its diagonal."""

    part: Part
    mixing: Any
    is_diagonal: bool

    @classmethod
    def of(cls, part: Part, row: Array, i: Array, j: Array, value: Array, count: int) -> "Samples":
        """Of `count` rows, each `row` gains value·entry (i, j). In the form that is less work."""
        (left, right), (row, i, j, value) = (
            part.sides(),
            (M[value != 0] for M in (row, i, j, value)),
        )
        (used_i, i), (used_j, j) = (np.unique(each, return_inverse=True) for each in (i, j))
        entries, column = np.unique(i * len(used_j) + j, return_inverse=True)
        is_diagonal = len(entries) * len(right) <= len(used_i) * (len(right) + len(used_j))
        if is_diagonal:
            width, (i, j) = len(entries), np.divmod(entries, len(used_j) or 1)
            used_i, used_j = used_i[i], used_j[j]
        else:
            width, column = len(used_i) * len(used_j), entries[column]
        mixing = scipy.sparse.csr_array((value, (row, column)), (count, width))
        return cls(part._replace(left=left[used_i], right=right[:, used_j]), mixing, is_diagonal)

    def __call__(self, V: Array) -> Array:
        """The rows, where the block has this value."""
        left, right = self.part.sides()
        half = left @ V
        entries = np.einsum("ki,ik->k", half, right) if self.is_diagonal else (half @ right).ravel()
        return np.asarray((self.mixing @ entries).real)

    def pulled_back(self, y: Array) -> Array:
        """The gradient of ⟨y, rows⟩, as a matrix."""
        (left, right), weights = self.part.sides(), (self.mixing.T @ y).conj()
        if self.is_diagonal:
            return adjoint(left) @ (weights[:, None] * adjoint(right))
        return adjoint(left) @ (weights.reshape(len(left), -1) @ adjoint(right))

    def written_out(self, rows: slice) -> Array:
        """Some of the rows, dense, in the block's own coordinates."""
        M, width = self.mixing[rows], self.part.sides()[1].shape[1]
        i, j = (M.indices, M.indices) if self.is_diagonal else np.divmod(M.indices, width)
        parts = np.ones(M.nnz), np.arange(M.nnz), M.indptr
        return scipy.sparse.csr_array(parts, (M.shape[0], M.nnz)) @ self.part.rows(i, j, M.data)

    def absolute(self, power: int) -> "Samples":
        """With every coefficient replaced by this power of its size."""
        left, right = (np.abs(side) ** power for side in self.part.sides())
        part = self.part._replace(left=left, right=right)
        return Samples(part, abs(self.mixing) ** power, self.is_diagonal)


class Sampled(Map):
    """The sum of some samples and of other rows."""

    def __init__(self, samples: list[Samples], others: Explicit) -> None:
        self.samples, self.others, self.shape = samples, others, others.shape

    def with_parts(self, parts: list[Part]) -> "Sampled":
        """The same rows of other products."""
        pairs = zip(self.samples, parts, strict=True)
        return Sampled([each._replace(part=part) for each, part in pairs], self.others)

    def __call__(self, x: Array) -> Array:
        return sum((each(_value(each, x)) for each in self.samples), self.others(x))

    def adjoint(self, y: Array) -> Array:
        x = self.others.adjoint(y)
        for each in self.samples:
            x[each.part.block.span] += each.part.block.pack(each.pulled_back(y))
        return x

    def matrix(self) -> Array:
        matrix = np.array(dense(self.others.rows))
        for each in self.samples:
            block = each.part.block
            step = max(1, _CHUNK * len(matrix) // (block.size * each.mixing.nnz + 1))
            for rows in (slice(start, start + step) for start in range(0, len(matrix), step)):
                matrix[rows, block.span] += each.written_out(rows)
        return matrix

    def columns(self, index: Array) -> Any:
        spans = (each.part.block.span for each in self.samples)
        is_inside = any(((index >= span.start) & (index < span.stop)).any() for span in spans)
        return super().columns(index) if is_inside else self.others.columns(index)

    def column_squares(self) -> Array:
        return self.own_squares() + self.others.column_squares()

    def own_squares(self) -> Array:
        """The share of the samples in `column_squares`."""
        total, ones = np.zeros(self.shape[1]), np.ones(self.shape[0])
        for each in self.samples:
            total[each.part.block.span] += each.part.spread(each.absolute(2).pulled_back(ones))
        return total

    def magnitudes(self, scale: Array) -> Array:
        sizes = (each.absolute(1)(np.abs(_value(each, scale))) for each in self.samples)
        return sum(sizes, self.others.magnitudes(scale))

    @cached_property
    def most_rank(self) -> int:
        return distinct_rows(self)

    def nonzeros(self) -> int:
        return math.prod(self.shape)


def joined(samples: list[Samples]) -> list[Samples]:
    """With one diagonal for each block: a Python sum over measurements has one for each."""
    out = [each for each in samples if not each.is_diagonal]
    diagonals = [each for each in samples if each.is_diagonal and each.mixing.nnz]
    for block in dict.fromkeys(each.part.block for each in diagonals):
        own = [each for each in diagonals if each.part.block == block]
        lefts, rights = zip(*(each.part.sides() for each in own), strict=True)
        mixing = scipy.sparse.hstack([each.mixing for each in own], format="csr")
        out.append(Samples(Part(block, np.vstack(lefts), np.hstack(rights)), mixing, True))
    return out


def _value(samples: Samples, x: Array) -> Array:
    block = samples.part.block
    return block.unpack(x[block.span])
