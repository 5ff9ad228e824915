"""From the kernel's S back to a matrix A, when X does not span the whole space.

The off-diagonal block of A must match the coupling, and the last block is then the smallest that
keeps A PSD. That is the minimal-rank, minimal-norm choice (Corollary 3.4). Where the coupling
meets the null space of S, no PSD matrix matches it, and S is lifted off the boundary first.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxpsdp.numerics.linalg import (
    Array,
    adjoint,
    gram,
    hermitian_part,
    inner,
    norm,
    square_norm,
    svd,
)
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced


class Eigensystem(NamedTuple):
    """S = (unit·vectors)·diag(values)·(unit·vectors)ᴴ, with the values in descending order.

    Attributes
    ----------
    error
        How far the values may be from those of the minimiser.
    kept
        Which count as positive.
    """

    values: Array
    vectors: Array
    unit: Array | float
    error: float
    kept: Array

    @property
    def factor(self) -> Array:
        """Of S, without the values that count as zero."""
        return self.unit * self.vectors[:, self.kept] * np.sqrt(self.values[self.kept])


class Completion:
    """The eigendecomposition of a point's S, and the PSD matrices A that extend it.

    Attributes
    ----------
    noise
        The change in B that is worth as much as the rounding in X and B.
    zero
        Eigenvalues of S up to this cannot be told from zero, however well the kernel is solved.
    is_sharp
        Whether the solver's error is of that order too.
    plain, finest
        S as it is; and in units of the kernel's grain, where its `fit` is the solution.
    """

    def __init__(self, reduced: Reduced, point: Iterate) -> None:
        assert reduced.coupling is not None
        self._reduced, self._coupling = reduced, reduced.coupling
        kernel, sigma, blur = reduced.kernel, reduced.sigma, reduced.blur
        self._root = np.sqrt(sigma)[:, None]
        self._S = gram(point.primal)

        # A change dX acts as a change A·dX in B, and also turns U and V, which moves the residual.
        A11, leverage = gram(point.primal / self._root), blur / sigma
        turned = norm((A11 * sigma - reduced.C) * leverage[:, None])
        turned += math.sqrt(abs(kernel.constant)) * leverage.max()
        turned += reduced.grading.tilt if reduced.grading else 0.0
        changed = norm(A11 * blur) + norm(self._coupling.core * leverage)
        self.noise = 4 * (reduced.model.precision[1] * kernel.size + changed + turned)
        self.zero = self.noise + kernel.rounding(norm(self._S))
        error = self.zero + math.sqrt(point.excess)
        self.is_sharp = error <= 11 * self.zero

        vectors, roots, _ = svd(point.primal, full=True)
        values = np.pad(roots**2, (0, len(sigma) - len(roots)))
        kept = values > 2 * (error if self.is_sharp else self.zero)
        self.plain = self.finest = Eigensystem(values, vectors, 1.0, error, kept)
        if self.is_sharp and kernel.grain is not None and kernel.fit is not None:
            unit = np.sqrt(kernel.grain)[:, None]
            self.finest = Eigensystem(*kernel.fit, unit, 1.0, kernel.fit[0] > 1)

    def extend(self, primal: Array, coupling: Array) -> tuple[Array, Array]:
        """For a factor of S, the M for which coupling·M matches best, and what that leaves over."""
        Q, R = np.linalg.qr(self._root * primal)
        return Q @ adjoint(np.linalg.inv(R)), coupling - coupling @ Q @ adjoint(Q)

    def factor(self, budget: float) -> Array:
        """A factor of an A whose objective exceeds that of S by at most `budget`."""
        kernel, core, primal = self._reduced.kernel, self._coupling.core, self.finest.factor
        match, leak = self.extend(primal, core)
        slope = kernel.W * (self._S - kernel.target)
        change = gram(primal) - self._S
        cost = inner(change, 2 * slope + kernel.W * change) + square_norm(leak)
        values, vectors, _, _, kept = self.plain
        if cost > budget:
            lift, small = 0.0, ~kept
            # The second pass takes in the eigenvalues that the first shows to be as good as zero.
            for _ in range(2 if small.any() else 0):
                small = ~kept | (values <= lift)
                P = gram(vectors[:, small])
                a, b = inner(P, kernel.W * P), max(inner(P, slope), 0.0)
                lift = budget / (b + math.sqrt(b * b + a * budget))  # a·t² + 2b·t = budget
            primal = vectors * np.sqrt(values + lift * small)
            match = self.extend(primal, core[:0])[0]
        return self._coupling.add_product(match, self._reduced.expand(primal, -0.5))


def nonsymmetric_matrix(reduced: Reduced, point: Iterate) -> Array:
    """The A whose Hermitian part is given by S alone, with the best skew part.

    The off-diagonal blocks cancel in A + Aᴴ, so the coupling never stands in the way.
    """
    U, sigma = reduced.U, reduced.sigma
    square = sigma[:, None] ** 2
    free = reduced.C / sigma
    H = gram(point.primal / np.sqrt(sigma)[:, None])
    best = free + 2 * square / (square + sigma**2) * (H - hermitian_part(free))
    rows = U @ (best - hermitian_part(best))
    if reduced.coupling is not None:
        rows += 2 * np.asarray(reduced.coupling) / sigma
    skew = rows @ adjoint(U)
    return gram(reduced.expand(point.primal, -0.5)) + (skew - adjoint(skew)) / 2
