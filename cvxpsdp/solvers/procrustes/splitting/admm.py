"""AN-ADMM: Douglas–Rachford splitting on the kernel, with Anderson acceleration.

Each iteration splits one matrix M into S = M₊ and Z = ρ(−M)₊, and then moves towards the entrywise
minimiser of the weighted distance:

    M ← S − Z/ρ + relaxation·step,    step = −(W∘(S − G) − Z) / (W + ρ).

The right-hand side is affine in (S, Z) whatever ρ is. So the acceleration remembers pairs, not
values of M, and its memory survives a change of ρ. That lets ρ follow the residual closely, which
is what makes clustered spectra easy.
"""

import math

import numpy as np

from cvxpsdp.numerics.anderson import Anderson
from cvxpsdp.numerics.linalg import Array, positive_part_near, split, square_norm, to_single
from cvxpsdp.procrustes.kernel import Iterate, Kernel
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob, ReducedSolver
from cvxpsdp.solvers.procrustes.splitting.penalty import Penalty

RELAXATION = 1.4
# From this order on, so many cheap steps reuse each eigenbasis before the next is computed.
_REUSE_FROM, _REUSES = 48, 2
# Once the error falls by this factor in one iteration, the pairs before it can only mislead.
_LEAP = 300
# From this order on, single precision saves more than changing BLAS library twice costs.
_SINGLE_FROM = 600
# The pairs remembered, and the iterations without progress after which a phase ends. Single
# precision is for the easy stretch, where a long memory only adds passes over large arrays.
MEMORY, _PATIENCE = 8, 300
_SINGLE_MEMORY, _SINGLE_PATIENCE = 4, 5


class KernelADMM(ReducedSolver):
    """The default solver, which conditioning barely slows."""

    name = "AN-ADMM"

    def default_iters(self, job: ProcrustesJob) -> int:
        return 5000

    def cold_start(self, job: ProcrustesJob) -> Iterate:
        return _projection(job.reduced.kernel)

    def iterate(self, job: ProcrustesJob, start: Iterate, monitor: Monitor[Iterate]) -> None:
        admm(job.reduced.kernel, start, monitor)


def _projection(kernel: Kernel) -> Iterate:
    """The projection of the unconstrained minimiser, in single precision where that pays."""
    is_far = kernel.target.diagonal().real.min(initial=0) < -1e-4 * kernel.size / len(kernel.W)
    return (kernel.single if _suits_single(kernel) and is_far else kernel).projection


def admm(kernel: Kernel, start: Iterate, monitor: Monitor[Iterate]) -> None:
    """Iterate from `start` until the monitor says stop or progress ends."""
    point = _in_single_precision(kernel, start, monitor) if _suits_single(kernel) else start
    if point is None or monitor.report(point):
        return
    splitting = _Splitting(kernel, point, MEMORY)
    while not monitor.report(splitting.advance()):
        if monitor.goal is not None and splitting.idle > _PATIENCE:
            return


def _suits_single(kernel: Kernel) -> bool:
    return len(kernel.W) >= _SINGLE_FROM


def _in_single_precision(
    kernel: Kernel, point: Iterate, monitor: Monitor[Iterate]
) -> Iterate | None:
    """Get as far as single precision can. Returns the point to report next, or None to stop."""
    splitting = None
    while not (monitor.goal is not None and monitor.goal(point)):
        # The trace of S over the root of its rank stands in for its norm.
        size = square_norm(point.primal) / math.sqrt(point.primal.shape[1] or 1)
        is_rounding = point.excess <= (1e-7 * (kernel.size + size * kernel.spread)) ** 2
        if is_rounding or (splitting is not None and splitting.idle > _SINGLE_PATIENCE):
            break
        if monitor.report(point):
            return None
        if splitting is None:
            rough = point._replace(primal=to_single(point.primal), dual=to_single(point.dual))
            splitting = _Splitting(kernel.single, rough, _SINGLE_MEMORY)
        point = splitting.advance()
    # Whatever their origin, the factors are exact data for a certificate in double precision.
    return kernel.certify(point.primal, point.dual)._replace(penalty=point.penalty)


class _Splitting:
    """The state of the iteration, in the precision of the kernel.

    Attributes
    ----------
    idle
        Iterations since the error last fell noticeably.
    """

    def __init__(self, kernel: Kernel, start: Iterate, memory: int) -> None:
        self._kernel, self._memory = kernel, Anderson(memory)
        self._penalty = Penalty(kernel.W, start.penalty)
        self._remember(*kernel.assess(start.primal, start.dual)[1:])
        self._record, self.idle = math.inf, 0
        self._last = (start, start.primal, start.dual) if start.is_split else None

    def advance(self) -> Iterate:
        """One iteration, which is one eigendecomposition."""
        kernel, penalty = self._kernel, self._penalty
        before = 0.0
        if self._last is not None and self._may_reuse(*self._last[1:]):
            before = self._last[0].excess
            self._reuse(*self._last[1:])

        primal, dual = penalty.unscale(*split(self._extrapolate()))
        point, S, residual = kernel.assess(primal, dual)
        # The pairs from reuse are estimates, and their short steps must not displace a true gain.
        error = point.excess
        if _LEAP * error < before or (not self._remember(S, residual) and error < before):
            self._memory.forget()
            self._remember(S, residual)
        self.idle += 1
        if error < 0.9 * self._record:
            self._record, self.idle = error, 0
        self._last = point, primal, dual
        return point._replace(penalty=penalty.rho, is_split=True)

    def _may_reuse(self, primal: Array, dual: Array) -> bool:
        """Reuse needs a whole basis, and has no guarantee: it must keep paying its way."""
        is_basis = primal.shape[1] + dual.shape[1] == len(primal) >= _REUSE_FROM
        return is_basis and self.idle == 0

    def _reuse(self, primal: Array, dual: Array) -> None:
        """Take the cheap steps, with the projection linearised in the basis of these factors."""
        kernel, penalty = self._kernel, self._penalty
        for _ in range(_REUSES):
            M = self._extrapolate()
            S = positive_part_near(M, primal, dual / math.sqrt(penalty.rho))
            M -= S
            M *= penalty.rho  # now −Z
            M += kernel.W * (S - kernel.target)
            self._remember(S, M)

    def _extrapolate(self) -> Array:
        """The next M, from the affine combination of the remembered pairs with the least step."""
        step, S, residual = self._memory.mixed()
        Z = S - self._kernel.target
        Z *= self._kernel.W
        Z -= residual
        M = self._penalty.merge(S, Z)
        step *= RELAXATION
        M += step
        return M

    def _remember(self, S: Array, residual: Array) -> bool:
        step = np.empty(S.shape, dtype := self._kernel.G.dtype)
        S, residual = S.astype(dtype, copy=False), residual.astype(dtype, copy=False)
        self._penalty.steps(S[None], residual[None], out=step[None])
        is_kept = self._memory.remember(step, S, residual)
        if is_kept and self._penalty.adapt(step):
            self._memory.restep(self._penalty.steps)
        return is_kept
