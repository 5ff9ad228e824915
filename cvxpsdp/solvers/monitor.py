"""What all solvers share: the history, the limits, the log, and the decision to stop."""

import math
import time
from collections.abc import Callable

from cvxpsdp.core.kernel import Kernel, Point
from cvxpsdp.core.linalg import is_single
from cvxpsdp.solvers.options import Iteration


class Monitor:
    """Follows a solver, which reports each of its points and stops when told to.

    Parameters
    ----------
    goal
        Whether a point is good enough to stop at. None runs to the limits.
    observer
        Is told of every point, and may raise StopIteration.
    started
        When the clock began, by `time.perf_counter`.

    Attributes
    ----------
    limited
        Whether a limit or the observer ended the run.
    """

    def __init__(
        self,
        goal: Callable[[Point], bool] | None,
        max_iters: int,
        *,
        started: float | None = None,
        deadline: float = math.inf,
        observer: Callable[[Iteration], None] | None = None,
    ) -> None:
        self.goal, self.max_iters, self.deadline = goal, max_iters, deadline
        self.history: list[tuple[int, float, float, float]] = []
        self.limited = False
        self._started = time.perf_counter() if started is None else started
        self._observer = observer
        self._reached: Point | None = None
        self._tightest: Point | None = None
        self._lowest: Point | None = None
        self._highest: Point | None = None

    @property
    def iterations(self) -> int:
        """The number of the last point reported; the start is number 0."""
        return self.history[-1][0] if self.history else -1

    def report(self, point: Point, iterations: int = 1) -> bool:
        """Take a point, `iterations` after the last, and say whether to stop."""
        now = time.perf_counter()
        row = (self.iterations + iterations, point.value, point.gap, now - self._started)
        self.history.append(row)
        if self._lowest is None or point.value < self._lowest.value:
            self._lowest = point
        if self._highest is None or point.bound > self._highest.bound:
            self._highest = point
        if not is_single(point.primal):
            if self._tightest is None or point.error < self._tightest.error:
                self._tightest = point
            if self.goal is not None and self.goal(point):
                self._reached = point
        if self._observer is not None:
            try:
                self._observer(Iteration(*row))
            except StopIteration:
                self.limited = True
        self.limited |= row[0] >= self.max_iters or now >= self.deadline
        return self.limited or self._reached is not None

    def best(self, kernel: Kernel) -> Point:
        """The point that met the goal, or else the best that the run has to offer."""
        if self._reached is not None:
            return self._reached
        lowest, highest, tightest = self._lowest, self._highest, self._tightest
        assert lowest is not None and highest is not None
        if tightest is not None and (kernel.equalities is not None or tightest.gap == 0):
            return tightest
        # The lowest value and the highest bound need not come from the same iteration.
        paired = kernel.certify(lowest.primal, highest.dual)
        if lowest.matrix is not None:
            paired = paired.of_matrix(lowest.matrix, lowest.value)
        return min(paired, tightest or paired, key=lambda point: point.excess)
