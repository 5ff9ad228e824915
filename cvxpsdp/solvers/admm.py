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

from cvxpsdp.core.kernel import Kernel, Point
from cvxpsdp.core.linalg import (
    Array,
    as_real,
    combine,
    gram,
    is_single,
    norm,
    positive_part_near,
    split,
    square_norm,
    to_single,
)
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.penalty import ConstrainedPenalty, Penalty

MAX_ITERS = 5000

_RELAXATION = 1.4
# From this order on, so many cheap steps reuse each eigenbasis before the next is computed.
_REUSE_FROM, _REUSES = 48, 2
# From this order on, single precision saves more than changing BLAS library twice costs.
_SINGLE_FROM = 600
# The pairs remembered, and the iterations without progress after which a phase ends. Single
# precision is for the easy stretch, where a long memory only adds passes over large arrays.
_MEMORY, _PATIENCE = 8, 300
_SINGLE_MEMORY, _SINGLE_PATIENCE = 4, 5


def cold_start(kernel: Kernel) -> Point:
    """The projection of the unconstrained minimiser, in single precision where that pays."""
    is_far = kernel.target.diagonal().real.min(initial=0) < -1e-4 * kernel.size / len(kernel.W)
    return (kernel.single if _suits_single(kernel) and is_far else kernel).projection


def admm(kernel: Kernel, start: Point, monitor: Monitor) -> None:
    """Iterate from `start` until the monitor says stop or progress ends."""
    point = _in_single_precision(kernel, start, monitor) if _suits_single(kernel) else start
    if point is None or monitor.report(point):
        return
    splitting = _Splitting(kernel, point, _MEMORY)
    while not monitor.report(splitting.advance()):
        if monitor.goal is not None and splitting.idle > _PATIENCE:
            return


def _suits_single(kernel: Kernel) -> bool:
    return len(kernel.W) >= _SINGLE_FROM and kernel.equalities is None


def _in_single_precision(kernel: Kernel, point: Point, monitor: Monitor) -> Point | None:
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

    def __init__(self, kernel: Kernel, start: Point, memory: int) -> None:
        self._kernel, self._memory = kernel, memory
        kind = Penalty if kernel.equalities is None else ConstrainedPenalty
        self._penalty = kind(kernel, start.penalty)
        # A ring of the latest pairs, each as S and its residual, with the step from each.
        shape, dtype = (3, memory, *kernel.W.shape), kernel.G.dtype
        self._S, self._residuals, self._steps = np.empty(shape, dtype)
        self._count = 0
        self._last: tuple[Point, Array, Array] | None = None
        self._regulariser = np.eye(memory) * (1e-5 if is_single(kernel.W) else 1e-10)
        self._remember(*kernel.assess(start.primal, start.dual))
        self._record, self.idle = math.inf, 0

    def advance(self) -> Point:
        """One iteration, which is one eigendecomposition."""
        kernel, penalty = self._kernel, self._penalty
        if self._last is not None:
            point, primal, dual = self._last
            for _ in range(_REUSES):
                M = self._extrapolate()
                S = positive_part_near(M, primal, dual / math.sqrt(penalty.rho))
                M -= S
                M *= penalty.rho  # now −Z
                M += kernel.W * (S - kernel.target)
                self._remember(point, S, M)

        primal, dual = penalty.unscale(*split(self._extrapolate()))
        point, S, residual = kernel.assess(primal, dual)
        self._remember(point, S, residual)
        self.idle += 1
        if point.error < 0.9 * self._record:
            self._record, self.idle = point.error, 0
        # Reuse needs a whole basis, and has no guarantee of its own: it must keep paying its way.
        is_basis = primal.shape[1] + dual.shape[1] == len(S) >= _REUSE_FROM
        may_reuse = is_basis and self.idle == 0 and kernel.equalities is None
        self._last = (point, primal, dual) if may_reuse else None
        return point._replace(penalty=penalty.state)

    def _extrapolate(self) -> Array:
        """The next M, from the affine combination of the remembered pairs with the least step."""
        k = min(self._count, self._memory)
        mix = _least_combination(self._steps[:k], self._regulariser[:k, :k])
        S = combine(mix, self._S[:k])
        Z = S - self._kernel.target
        Z *= self._kernel.W
        Z -= combine(mix, self._residuals[:k])
        M = self._penalty.merge(S, Z)
        M += combine(_RELAXATION * mix, self._steps[:k])
        return M

    def _update_steps(self, slots: slice) -> None:
        self._penalty.steps(self._S[slots], self._residuals[slots], out=self._steps[slots])

    def _remember(self, point: Point, S: Array, residual: Array) -> None:
        slot, last = self._count % self._memory, (self._count - 1) % self._memory
        self._S[slot], self._residuals[slot] = S, residual
        self._update_steps(slice(slot, slot + 1))
        if self._count > 1 and norm(self._steps[slot]) > norm(self._steps[last]):
            # The safeguard. A plain step never lengthens the next, so take one from the last pair.
            for ring in (self._S, self._residuals, self._steps):
                ring[0] = ring[last]
            self._count = 1
            return
        self._count += 1
        if self._penalty.adapt(point, S, residual, self._steps[slot]):
            self._update_steps(slice(min(self._count, self._memory)))


def _least_combination(steps: Array, regulariser: Array) -> Array:
    """Anderson's coefficients: they sum to 1, and make the combined step as short as can be."""
    if len(steps) == 1:
        return np.ones(1)
    products = gram(as_real(steps).reshape(len(steps), -1))
    inverse = 1 / (np.sqrt(products.diagonal(), dtype=float) + 1e-100)
    mix = np.linalg.solve(products * inverse * inverse[:, None] + regulariser, inverse) * inverse
    return mix / mix.sum()
