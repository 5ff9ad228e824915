"""From the kernel's S back to a matrix A, when X does not span the whole space.

The off-diagonal block of A must match the coupling, and the last block is then the smallest that
keeps A PSD. That is the minimal-rank, minimal-norm choice (Corollary 3.4). Where the coupling
meets the null space of S, no PSD matrix matches it, and S is lifted off the boundary first.
"""

import math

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


class Completion:
    """The eigendecomposition of a point's S, and the PSD matrices A that extend it.

    Attributes
    ----------
    values, vectors
        Of S, in descending order.
    noise
        The change in B that is worth as much as the rounding in X and B.
    zero
        Eigenvalues of S up to this cannot be told from zero, however well the kernel is solved.
    is_sharp
        Whether the solver's error is of that order too.
    kept
        Which eigenvalues count as positive.
    """

    def __init__(self, reduced: Reduced, point: Iterate) -> None:
        assert reduced.coupling is not None
        self._reduced, self._coupling = reduced, reduced.coupling
        kernel, sigma = reduced.kernel, reduced.sigma
        self._root = np.sqrt(sigma)[:, None]
        self._S = gram(point.primal)
        self.vectors, roots, _ = svd(point.primal, full=True)
        self.values = np.pad(roots**2, (0, len(sigma) - len(roots)))

        # A change dX acts as a change A·dX in B, and also turns U and V, which moves the residual.
        A11 = gram(point.primal / self._root)
        turned = (A11 * sigma - reduced.C) / sigma[:, None]
        moved = norm(turned) + math.sqrt(abs(kernel.constant)) / sigma[-1]
        leverage = norm(sigma) * (norm(A11) + norm(self._coupling / sigma) + moved)
        eps_X, eps_B = reduced.model.precision
        self.noise = 4 * (eps_B * kernel.size + eps_X * leverage)
        self.zero = self.noise + kernel.rounding(norm(self._S))
        self.is_sharp = math.sqrt(point.excess) <= 10 * self.zero
        self.kept = self.values > 2 * (self.zero + self.is_sharp * math.sqrt(point.excess))

    def extend(self, primal: Array) -> tuple[Array, Array]:
        """For a factor of S, the rows that best match the coupling, and what they leave over."""
        Q, R = np.linalg.qr(self._root * primal)
        matched = self._coupling @ Q
        return matched @ adjoint(np.linalg.inv(R)), self._coupling - matched @ adjoint(Q)

    def factor(self, budget: float) -> Array:
        """A factor of an A whose objective exceeds that of S by at most `budget`."""
        kernel, kept = self._reduced.kernel, self.kept
        primal = self.vectors[:, kept] * np.sqrt(self.values[kept])
        rows, leak = self.extend(primal)
        slope = kernel.W * (self._S - kernel.target)
        change = gram(primal) - self._S
        cost = inner(change, 2 * slope + kernel.W * change) + square_norm(leak)
        if cost > budget and not kept.all():
            lift = 0.0
            # The second pass takes in the eigenvalues that the first shows to be as good as zero.
            for _ in range(2):
                small = ~kept | (self.values <= lift)
                P = gram(self.vectors[:, small])
                a, b = inner(P, kernel.W * P), max(inner(P, slope), 0.0)
                lift = budget / (b + math.sqrt(b * b + a * budget))  # a·t² + 2b·t = budget
            primal = self.vectors * np.sqrt(self.values + lift * small)
            rows = self.extend(primal)[0]
        return self._reduced.expand(primal, -0.5) + rows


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
        rows += 2 * reduced.coupling / sigma
    skew = rows @ adjoint(U)
    return gram(reduced.expand(point.primal, -0.5)) + (skew - adjoint(skew)) / 2
