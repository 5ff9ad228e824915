"""The part of B that the off-diagonal block of A must match, where X does not span the space."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from cvxpsdp.numerics.linalg import Array, adjoint, row_blocks, triangle


class Coupling:
    """D = (I − UUᴴ)BV, given C = UᴴBV.

    For tall data D would be as large as B, so it is made a block of rows at a time, when needed.
    """

    def __init__(self, B: Array, V: Array, U: Array, C: Array) -> None:
        self._B, self._V, self._U, self._C = B, V, U, C
        self._rows = row_blocks(B)
        self.shape, self.size = U.shape, U.size
        # A second pass, because what the first leaves in range(U) is magnified by Σ⁻¹ later.
        self._left_over = sum(adjoint(U[rows]) @ self._first_pass(rows) for rows in self._rows)

    @cached_property
    def core(self) -> Array:
        """A matrix of few rows, R, with ‖RM‖ = ‖DM‖ for every M."""
        if len(self._rows) == 1:
            return next(self._blocks())[1]
        R = self._C[:0]
        for _, block in self._blocks():
            R = triangle(np.vstack([R, block]))
        return R

    def add_product(self, M: Array, out: Array) -> Array:
        """Add DM to `out`, and return that."""
        for rows, block in self._blocks() if self._rows[1:] else [(slice(None), self.core)]:
            out[rows] += block @ M
        return out

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.concatenate([block for _, block in self._blocks()], dtype=dtype)

    def _first_pass(self, rows: slice) -> Array:
        return self._B[rows] @ self._V - self._U[rows] @ self._C

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for rows in self._rows:
            yield rows, self._first_pass(rows) - self._U[rows] @ self._left_over
