"""Least squares with a matrix that may have any rank, and that is formed only if that pays."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from cvxpsdp.linear.argument import end_to_end, spans_of
from cvxpsdp.linear.maps import dense
from cvxpsdp.numerics.linalg import Array, complement, norm, svd
from cvxpsdp.numerics.memory import machine_memory

#: In balanced units, singular values and remainders below this are rounding.
ROUNDING = 1e-12
# What a product costs beyond its entries, and what an SVD costs for each, in the same unit.
_OVERHEAD, _SVD = 3000, 0.06
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 30, 2000


class Operator(Protocol):
    """What is needed here of a linear map."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __call__(self, x: Array, /) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...

    def matrix(self) -> Any: ...


class LeastSquares:
    """With M, these maps one below the other. Its rows should have about unit length.

    Conjugate gradients are used until they have cost as much as an SVD would. Singular values below
    `cut` count as zero.
    """

    def __init__(self, maps: Sequence[Operator], size: int, cut: float = ROUNDING) -> None:
        self.maps, self.size, self._cut = maps, size, cut
        self.spans = spans_of([each.shape[0] for each in maps])
        rows = sum(each.shape[0] for each in maps)
        self.products = 0
        self._factors: tuple[Array, Array, Array] | None = None
        self._credit = _SVD * rows * size * min(rows, size) / (_OVERHEAD + rows + size)
        if self.is_iterative and 100 * rows * size > machine_memory():
            self._credit = math.inf

    @property
    def is_iterative(self) -> bool:
        return self._credit >= _FEWEST_PRODUCTS

    def __call__(self, x: Array) -> Array:
        return end_to_end([each(x) for each in self.maps])

    def adjoint(self, y: Array) -> Array:
        pairs = zip(self.maps, self.spans, strict=True)
        return sum((each.adjoint(y[span]) for each, span in pairs), np.zeros(self.size))

    def multipliers(
        self, gradient: Array, start: Array | None = None, accuracy: float = 0.0
    ) -> tuple[Array, Array]:
        """The y for which Mᵀy is nearest to the gradient, and what remains of that."""
        if found := self._iterate(self.adjoint, self, gradient, start, accuracy):
            return found
        U, sigma, Vh = self._decomposed()
        along = Vh @ gradient
        return U @ (along / sigma), gradient - along @ Vh

    def solution(self, target: Array) -> tuple[Array, Array]:
        """The shortest x for which Mx is nearest to the target, and what remains of that."""
        if found := self._iterate(self, self.adjoint, target, None, 0.0):
            return found
        U, sigma, Vh = self._decomposed()
        along = target @ U
        return (along / sigma) @ Vh, target - U @ along

    def null_space(self) -> Array:
        """Orthonormal columns."""
        return complement(self._decomposed()[2].T)

    def _decomposed(self) -> tuple[Array, Array, Array]:
        if self._factors is None:
            M = np.vstack([np.zeros((0, self.size)), *(dense(each.matrix()) for each in self.maps)])
            U, sigma, Vh = svd(M) if M.size else (M[:, :0], np.zeros(0), M[:0])
            rank = int((sigma > self._cut).sum())
            self._factors = U[:, :rank], sigma[:rank], Vh[:rank]
        return self._factors

    def _iterate(
        self,
        apply: Callable[[Array], Array],
        back: Callable[[Array], Array],
        target: Array,
        start: Array | None,
        accuracy: float,
    ) -> tuple[Array, Array] | None:
        """None once the credit is spent."""
        if not self.is_iterative:
            return None
        rest = target.copy() if start is None else target - apply(start)
        direction = slope = back(rest)
        x = np.zeros(len(slope)) if start is None else start.copy()
        square, enough = float(slope @ slope), max(accuracy, 1e-15 * norm(target))
        for _ in range(_MOST_PRODUCTS):
            if math.sqrt(square) <= max(enough, 0.01 * self._cut * norm(rest)):
                break
            self._credit, self.products = self._credit - 1, self.products + 1
            if not self.is_iterative:
                return None
            image = apply(direction)
            length = square / float(image @ image)
            x += length * direction
            rest -= length * image
            slope, before = back(rest), square
            square = float(slope @ slope)
            direction = slope + (square / before) * direction
        return x, rest
