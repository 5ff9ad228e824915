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
from cvxpsdp.core.linalg import Array, as_real, combine, gram, is_single, norm, split, to_single
from cvxpsdp.solvers.monitor import Monitor

MAX_ITERS = 5000

_RELAXATION = 1.4
_MEMORY = 8
# ρ moves every other iteration, by this power of the imbalance and by at most this factor.
_PENALTY_POWER, _PENALTY_STRIDE = 0.7, 16.0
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
        self._kernel, W = kernel, kernel.W
        self._range = math.sqrt(W.min()), math.sqrt(W.max())
        self._inverse_grams: dict[float, Array] = {}
        self._set_penalty(start.penalty or math.exp(np.log(W).mean() / 2))
        self._imbalance: list[float] = []

        # A ring of the latest pairs, each as S and its residual, with the step from each.
        self._S, self._residuals, self._steps = np.empty((3, _MEMORY, *W.shape), kernel.G.dtype)
        self._count = 0
        self._regulariser = np.eye(_MEMORY) * (1e-5 if is_single(W) else 1e-10)
        self._remember(*kernel.assess(start.primal, start.dual)[1:])
        self._record, self.idle = math.inf, 0

    def advance(self) -> Point:
        """One iteration."""
        primal, dual = split(self._extrapolate())
        dual *= math.sqrt(self._rho)
        point, S, residual = self._kernel.assess(primal, dual)
        point = point._replace(penalty=self._rho)
        self._remember(S, residual)
        self.idle += 1
        if point.error < 0.9 * self._record:
            self._record, self.idle = point.error, 0
        return point

    def _set_penalty(self, rho: float) -> None:
        rho = min(max(rho, self._range[0]), self._range[1])
        equalities = self._kernel.equalities
        if equalities is not None:
            rho = 2 ** (round(2 * math.log2(rho)) / 2)  # few values, so few factorisations
        self._rho, self._weights = rho, self._kernel.W + rho
        self._descent = -1 / self._weights
        if equalities is not None and rho not in self._inverse_grams:
            self._inverse_grams[rho] = equalities.inverse_gram(self._weights)

    def _update_steps(self, slots: slice) -> None:
        steps = np.multiply(self._residuals[slots], self._descent, out=self._steps[slots])
        if self._kernel.equalities is not None:
            inverse = self._inverse_grams[self._rho]
            steps += self._kernel.equalities.correction(
                self._S[slots] + steps, self._weights, inverse
            )

    def _remember(self, S: Array, residual: Array) -> None:
        slot, last = self._count % _MEMORY, (self._count - 1) % _MEMORY
        self._S[slot], self._residuals[slot] = S, residual
        self._update_steps(slice(slot, slot + 1))
        step = self._steps[slot]
        length = norm(step)
        if self._count > 1 and length > norm(self._steps[last]):
            # The safeguard. A plain step never lengthens the next, so take one from the last pair.
            for ring in (self._S, self._residuals, self._steps):
                ring[0] = ring[last]
            self._count = 1
            return
        self._count += 1

        # Entries with W ≫ ρ converge slowly if ρ is too small, and those with W ≪ ρ if it is too
        # large. Give the two kinds equal shares of the step.
        light = step * self._descent
        heavy, light = norm(light * self._kernel.W), norm(light) * self._rho
        if heavy and light:
            self._imbalance.append(heavy / light)
        if len(self._imbalance) == 2:
            change = math.prod(self._imbalance) ** (_PENALTY_POWER / 2)
            self._set_penalty(self._rho * min(max(change, 1 / _PENALTY_STRIDE), _PENALTY_STRIDE))
            self._imbalance.clear()
            self._update_steps(slice(min(self._count, _MEMORY)))

    def _extrapolate(self) -> Array:
        """The next M, from the affine combination of the remembered pairs with the least step."""
        k = min(self._count, _MEMORY)
        products = gram(as_real(self._steps[:k]).reshape(k, -1))
        lengths = np.sqrt(products.diagonal(), dtype=float) + 1e-150
        cosines = products / lengths / lengths[:, None] + self._regulariser[:k, :k]
        mix = np.linalg.solve(cosines, lengths.min() / lengths) / lengths
        mix /= mix.sum()

        S = combine(mix, self._S[:k])
        M = self._kernel.target - S
        M *= self._kernel.W
        M += combine(mix, self._residuals[:k])  # now −Z
        M /= self._rho
        M += S
        M += combine(_RELAXATION * mix, self._steps[:k])
        return M
