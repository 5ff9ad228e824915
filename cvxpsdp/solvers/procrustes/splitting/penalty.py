"""The penalty of AN-ADMM: the metric of its two half steps, and the rules that adapt it."""

import math

import numpy as np

from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.stacks import Figure, figure, greater, lesser, norms, quotient

# ρ moves every other iteration, by this power of the imbalance and by at most this factor.
_POWER, _STRIDE = 0.7, 16.0


def first_rho(W: Array) -> Figure:
    """The root of the geometric mean of the weights: a good ρ before anything else is known."""
    return figure(np.exp(np.log(W).mean(axis=(-2, -1)) / 2))


def _imbalance(step: Array, descent: Array, W: Array) -> Figure:
    """The share of the entries with W ≫ ρ in a step, over that of those with W ≪ ρ.

    The first converge slowly if ρ is too small, and the second if it is too large.
    """
    heavy = step * descent
    heavy *= W
    return quotient(norms(heavy), norms(step + heavy))


def _rebalanced(rho: Figure, first: Figure, second: Figure) -> Figure:
    """ρ, moved towards equal shares after two steps with these imbalances."""
    return rho * lesser(greater((first * second) ** (_POWER / 2), 1 / _STRIDE), _STRIDE)


class Penalty:
    """One number ρ for all entries."""

    def __init__(self, W: Array, rho: float | None) -> None:
        self._W = W
        self._range = math.sqrt(W.min()), math.sqrt(W.max())
        self._imbalances: list[float] = []
        self.rho = math.nan
        self._set(rho or first_rho(W))

    def steps(self, S: Array, residuals: Array, out: Array) -> None:
        """For a stack of pairs, the step from S to the minimiser of the penalised distance."""
        np.multiply(residuals, self._descent, out=out)

    def merge(self, S: Array, Z: Array) -> Array:
        """S − Z/ρ. The arguments are overwritten."""
        Z /= self.rho
        S -= Z
        return S

    def unscale(self, positive: Array, negative: Array) -> tuple[Array, Array]:
        """Factors of S and Z, from those of the two parts of a merged matrix."""
        negative *= math.sqrt(self.rho)
        return positive, negative

    def adapt(self, step: Array) -> bool:
        """Learn from the latest step, and say whether the metric has changed."""
        if 0 < (imbalance := _imbalance(step, self._descent, self._W)) < math.inf:
            self._imbalances.append(imbalance)
        if len(self._imbalances) < 2:
            return False
        return self._set(_rebalanced(self.rho, self._imbalances.pop(), self._imbalances.pop()))

    def _set(self, rho: float) -> bool:
        rho, before = min(max(rho, self._range[0]), self._range[1]), self.rho
        if rho != before:
            self.rho, self._descent = rho, -1 / (self._W + rho)
        return rho != before


class StackedPenalty:
    """`Penalty` for a stack of kernels, with a ρ for each."""

    def __init__(self, W: Array) -> None:
        self._W, self._most = W, np.sqrt(W.max(axis=(1, 2)))
        self._pending = np.zeros(len(W))  # the first imbalance of a pair, or 0
        self._set(first_rho(W))

    def keep(self, members: Array) -> None:
        """Go on with these members only."""
        self._W, self._most = self._W[members], self._most[members]
        self._pending = self._pending[members]
        self._set(self.rho[members, 0, 0])

    def steps(self, S: Array, residuals: Array, out: Array) -> None:
        """See `Penalty.steps`."""
        np.multiply(residuals, self._descent, out=out)

    def adapt(self, step: Array, is_kept: Array) -> bool:
        """See `Penalty.adapt`. Only the members whose step was kept learn from it."""
        new, rho = _imbalance(step, self._descent, self._W), self.rho[:, 0, 0].copy()
        learns = is_kept & (new > 0) & (new < math.inf)
        moves = learns & (self._pending > 0)
        rho[moves] = _rebalanced(rho[moves], self._pending[moves], new[moves])
        self._pending = np.where(moves, 0, np.where(learns, new, self._pending))
        self._set(rho)
        return bool(moves.any())

    def _set(self, rho: Array) -> None:
        self.rho = rho.clip(1, self._most)[:, None, None]
        self._descent = -1 / (self._W + self.rho)
