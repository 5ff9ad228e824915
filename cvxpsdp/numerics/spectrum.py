"""The numerical rank of X, and a memory of its SVD."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.numerics.linalg import EPS, Array, norm, row_norms, svd
from cvxpsdp.numerics.stacks import Figure, greater

# From this order on LAPACK divides and conquers, and may give a zero as 32·EPS times the largest.
_BLURRED_FROM, _BLUR = 26, 40 * EPS
# Singular values within this factor of the default cut-off are worth a warning.
_MARGIN = 100

#: From X to U, σ, and anything else that does not change with the scale of X.
Factoriser = Callable[[Array], tuple[Any, ...]]


class Spectrum(NamedTuple):
    """Where the singular values of X were cut.

    Attributes
    ----------
    rank
        How many are kept.
    cutoff, borderline
        The cut-off, and the singular values near it, as fractions of the largest.
    """

    rank: int
    cutoff: float = 0.0
    borderline: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, sigma: Array, shape: tuple[int, ...], eps: float, rcond: float | None, size: float
    ) -> "Spectrum":
        """Cut the singular values of a matrix of this shape, precision and Frobenius norm."""
        if sigma.size == 0 or sigma[0] == 0:
            return cls(0)
        largest, noise = float(sigma[0]), eps * size
        blur = _BLUR * largest if len(sigma) >= _BLURRED_FROM else 0.0
        if rcond is None:
            cutoff, margin = _cutoff(largest, len(sigma), shape, eps, size), _MARGIN
        else:
            # Below the second bound the weights of the kernel would overflow.
            cutoff, margin = max(rcond, 1e-100) * largest, 10
        if sigma[-1] > margin * cutoff:
            return cls(len(sigma), cutoff / largest)
        kept = sigma >= cutoff
        # Dropped values that rounding explains are what any rank-deficient matrix has.
        near = (sigma <= margin * cutoff) & (kept | (sigma > max(cutoff / margin, 4 * noise, blur)))
        return cls(int(kept.sum()), cutoff / largest, tuple((sigma[near] / largest).tolist()))


def numerical_rank(sigma: Array, shape: tuple[int, ...]) -> int:
    """The rank at the default cut-off, for a double-precision matrix of this shape."""
    return Spectrum.of(sigma, shape, EPS, None, norm(sigma)).rank


def has_clear_rank(sigma: Array, shape: tuple[int, ...], eps: float) -> Array:
    """For a stack, whether all singular values count beyond doubt, in whatever units the rows are.

    Bringing n rows to one size raises the condition number by √n at most.
    """
    count = sigma.shape[-1]
    cutoff = _cutoff(sigma[..., 0], count, shape, eps, row_norms(sigma))
    return sigma[..., -1] > _MARGIN * count**0.5 * cutoff


def _cutoff(
    largest: Figure, count: int, shape: tuple[int, ...], eps: float, size: Figure
) -> Figure:
    # `size` exceeds the norm of sigma where X was projected, and then sets the rounding.
    rounding = max(shape) * EPS * greater(largest, size / count**0.5)
    return greater(greater(rounding, eps * size), _BLUR * largest * (count >= _BLURRED_FROM))


class SVDCache:
    """Remembers the SVDs of the last few matrices, for models that are solved again and again."""

    def __init__(self, capacity: int = 1) -> None:
        self._capacity = capacity
        self._entries: list[tuple[Array, Factoriser, tuple[Any, ...]]] = []

    def svd(self, X: Array, factorise: Factoriser = svd) -> tuple[Any, ...]:
        """The thin SVD of X. The caller must change neither X nor the factors afterwards."""
        for known, method, (U, sigma, *rest) in self._entries:
            is_alike = (known.shape, known.dtype, method) == (X.shape, X.dtype, factorise)
            if is_alike and known.any():
                # A new weight on the term scales X, and changes nothing else.
                scale = np.abs(X).max() / np.abs(known).max()
                if (np.abs(X - scale * known) <= 4 * EPS * np.abs(X)).all():
                    return U, scale * sigma, *rest
        factors = factorise(X)
        self._entries = [(X, factorise, factors), *self._entries][: self._capacity]
        return factors
