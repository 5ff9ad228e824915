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
from cvxpsdp.core.linalg import Array, as_real, combine, gram, is_single, norm, to_single
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.penalty import ConstrainedPenalty, Penalty

MAX_ITERS = 5000

_RELAXATION = 1.4
_MEMORY = 8
# Iterations without progress, after which rounding or infeasibility is to blame.
_PATIENCE = 300
# From this order on, single precision saves more than changing BLAS library twice costs.
_SINGLE_FROM = 600
_SINGLE_PATIENCE = 8


def admm(kernel: Kernel, start: Point, monitor: Monitor) -> None:
    """Iterate from `start` until the monitor says stop or progress ends."""
    point: Point | None = start
    if monitor.report(start):
        return
    if len(kernel.W) >= _SINGLE_FROM and kernel.equalities is None:
        point = _in_single_precision(kernel, start, monitor)
    if point is None:
        return
    splitting = _Splitting(kernel, point)
    while not monitor.report(splitting.advance()):
        if monitor.goal is not None and splitting.idle > _PATIENCE:
            return


def _in_single_precision(kernel: Kernel, start: Point, monitor: Monitor) -> Point | None:
    """Get as far as single precision can. Returns the point to go on from, or None to stop."""
    reach = 1e-7 / 2.2e-16 / (8 + math.sqrt(len(kernel.W)))
    limit = (reach * kernel.rounding(norm(gram(start.primal)))) ** 2
    if start.excess <= 100 * limit:
        return start
    rough = start._replace(primal=to_single(start.primal), dual=to_single(start.dual))
    splitting = _Splitting(kernel.single(), rough)
    while True:
        point = splitting.advance()
        looks_done = monitor.goal is not None and monitor.goal(point)
        if looks_done or point.excess <= limit or splitting.idle > _SINGLE_PATIENCE:
            # The factors are exact data for a certificate in double precision.
            point = kernel.certify(point.primal, point.dual)._replace(penalty=point.penalty)
            return None if monitor.report(point) else point
        if monitor.report(point):
            return None


class _Splitting:
    """The state of the iteration, in the precision of the kernel.

    Attributes
    ----------
    idle
        Iterations since the error last fell noticeably.
    """

    def __init__(self, kernel: Kernel, start: Point) -> None:
        self._kernel = kernel
        kind = Penalty if kernel.equalities is None else ConstrainedPenalty
        self._penalty = kind(kernel, start.penalty)
        # A ring of the latest pairs, each as S and its residual, with the step from each.
        shape, dtype = (3, _MEMORY, *kernel.W.shape), kernel.G.dtype
        self._S, self._residuals, self._steps = np.empty(shape, dtype)
        self._count = 0
        self._regulariser = np.eye(_MEMORY) * (1e-5 if is_single(kernel.W) else 1e-10)
        self._remember(*kernel.assess(start.primal, start.dual))
        self._record, self.idle = math.inf, 0

    def advance(self) -> Point:
        """One iteration."""
        k = min(self._count, _MEMORY)
        mix = _least_combination(self._steps[:k], self._regulariser[:k, :k])
        S = combine(mix, self._S[:k])
        Z = S - self._kernel.target
        Z *= self._kernel.W
        Z -= combine(mix, self._residuals[:k])
        primal, dual = self._penalty.split(S, Z, combine(_RELAXATION * mix, self._steps[:k]))

        point, S, residual = self._kernel.assess(primal, dual)
        self._remember(point, S, residual)
        self.idle += 1
        if point.error < 0.9 * self._record:
            self._record, self.idle = point.error, 0
        return point._replace(penalty=self._penalty.state)

    def _update_steps(self, slots: slice) -> None:
        self._penalty.steps(self._S[slots], self._residuals[slots], out=self._steps[slots])

    def _remember(self, point: Point, S: Array, residual: Array) -> None:
        slot, last = self._count % _MEMORY, (self._count - 1) % _MEMORY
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
            self._update_steps(slice(min(self._count, _MEMORY)))


def _least_combination(steps: Array, regulariser: Array) -> Array:
    """Anderson's coefficients: they sum to 1, and make the combined step as short as can be."""
    if len(steps) == 1:
        return np.ones(1)
    products = gram(as_real(steps).reshape(len(steps), -1))
    inverse = 1 / (np.sqrt(products.diagonal(), dtype=float) + 1e-100)
    mix = np.linalg.solve(products * inverse * inverse[:, None] + regulariser, inverse) * inverse
    return mix / mix.sum()
