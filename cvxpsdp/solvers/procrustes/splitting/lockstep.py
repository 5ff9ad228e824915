"""AN-ADMM on a stack of small kernels, with one call to LAPACK for all of them at each step.

Each member takes the steps that `admm` would take on it alone, and leaves when it is done.
"""

import numpy as np

from cvxpsdp.numerics.anderson import StackedAnderson
from cvxpsdp.numerics.linalg import Array, split
from cvxpsdp.numerics.stacks import put, take
from cvxpsdp.procrustes.kernel import Iterate, Kernel
from cvxpsdp.solvers.procrustes.splitting.admm import MEMORY, RELAXATION
from cvxpsdp.solvers.procrustes.splitting.penalty import StackedPenalty


def lockstep(kernel: Kernel, tol: float, max_iters: int) -> Iterate:
    """For each member, the first iterate that is settled, or else the one of least error."""
    best = kernel.projection
    if max_iters == 0:
        return best
    _use_closed_forms(kernel, best)
    members = np.flatnonzero(~best.is_settled(tol))
    if not members.size:
        return best
    splitting = _StackedSplitting(kernel[members], take(best, members))
    for _ in range(max_iters):
        point = splitting.advance()
        is_done = point.is_settled(tol)
        is_better = is_done | (point.excess < best.excess[members])
        put(best, members[is_better], take(point, is_better))
        if is_done.all():
            break
        if is_done.any():
            members = members[~is_done]
            splitting.keep(~is_done)
    return best


def _use_closed_forms(kernel: Kernel, best: Iterate) -> None:
    """Put the other minimisers of `Kernel.closed_form` in the place of the projection."""
    members = np.flatnonzero((kernel.G.diagonal(0, 1, 2).real <= 0).all(axis=1))
    part = kernel[members]
    zero = part.certify(np.zeros_like(part.G))
    is_exact = part.is_exact(zero)
    put(best, members[is_exact], take(zero, is_exact))
    if kernel.grain is not None:
        is_psd = kernel.in_grain[0][:, -1] >= -1
        for point in reversed(list(kernel.fitted())):
            is_exact = is_psd & kernel.is_exact(point)
            put(best, is_exact, take(point, is_exact))


class _StackedSplitting:
    """The state of the iteration, for the members that are still in it."""

    def __init__(self, kernel: Kernel, start: Iterate) -> None:
        self._kernel, self._penalty = kernel, StackedPenalty(kernel.W)
        self._memory = StackedAnderson(MEMORY, len(kernel.W))
        _, self._S, self._residual = kernel.assess(start.primal, start.dual)

    def keep(self, members: Array) -> None:
        """Go on with these members only."""
        self._kernel = self._kernel[members]
        self._S, self._residual = self._S[members], self._residual[members]
        self._penalty.keep(members)
        self._memory.keep(members)

    def advance(self) -> Iterate:
        """One iteration."""
        kernel, penalty, memory = self._kernel, self._penalty, self._memory
        step = np.empty_like(self._S)
        penalty.steps(self._S, self._residual, out=step)
        if penalty.adapt(step, memory.remember(step, self._S, self._residual)):
            memory.restep(penalty.steps)

        step, S, residual = memory.mixed()
        Z = kernel.W * (S - kernel.G) - residual
        primal, dual = split(S - Z / penalty.rho + RELAXATION * step)
        point, self._S, self._residual = kernel.assess(primal, dual * np.sqrt(penalty.rho))
        return point
