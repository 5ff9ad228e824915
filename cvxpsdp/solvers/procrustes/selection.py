"""Which iterate stands for a run: the one that reaches its goal, or else the best."""

import math

from cvxpsdp.numerics.linalg import is_single
from cvxpsdp.procrustes.kernel import Iterate, Kernel

_PATIENCE = 20


class Settling:
    """The goal of a run: a gap within `tol`, and the digits of S that go with it.

    S goes on gaining digits long after the value has all of its own. So rounding in the value,
    which the certificate forgives, ends the run only once progress has ended too.
    """

    def __init__(self, tol: float) -> None:
        self._tol, self._record, self._calls, self._idle = tol, math.inf, 0, 0

    def __call__(self, point: Iterate) -> bool:
        self._calls, self._idle = self._calls + 1, self._idle + 1
        if point.excess < 0.9 * self._record:
            self._record, self._idle = point.excess, 0
        if point.is_settled(self._tol):
            return True
        return self._idle > _PATIENCE + self._calls // 10 and point.meets(self._tol)


class Selection:
    """Keeps the iterates of lowest value, of highest bound, and of least gap."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._tightest: Iterate | None = None
        self._lowest: Iterate | None = None
        self._highest: Iterate | None = None

    def offer(self, point: Iterate) -> bool:
        """Take an iterate. A certificate in single precision is only an estimate."""
        if self._lowest is None or point.value < self._lowest.value:
            self._lowest = point
        if self._highest is None or point.bound > self._highest.bound:
            self._highest = point
        if is_single(point.primal):
            return False
        if self._tightest is None or point.excess < self._tightest.excess:
            self._tightest = point
        return True

    def best(self) -> Iterate:
        """The best certificate that can be made of them."""
        lowest, highest, tightest = self._lowest, self._highest, self._tightest
        assert lowest is not None and highest is not None
        if tightest is not None and tightest.gap == 0:
            return tightest
        # The lowest value and the highest bound need not come from the same iteration.
        paired = self._kernel.certify(lowest.primal, highest.dual)
        if lowest.matrix is not None:
            paired = paired.of_matrix(lowest.matrix, lowest.value)
        return min(paired, tightest or paired, key=lambda point: point.excess)
