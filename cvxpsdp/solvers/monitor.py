"""What all solvers share: the history, the limits, the log, and the decision to stop."""

import math
import time
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from cvxpsdp.solvers.options import Iteration


class Judged(Protocol):
    """An iterate with its certificate."""

    @property
    def value(self) -> float:
        """The objective."""

    @property
    def gap(self) -> float:
        """The relative duality gap."""

    def meets(self, tol: float) -> bool:
        """Whether it is good enough to stop at."""


PointT = TypeVar("PointT", bound=Judged)


class Keeper(Protocol[PointT]):
    """Keeps the best of the iterates of a run."""

    def offer(self, point: PointT) -> bool:
        """Take an iterate, and say whether its certificate can be trusted."""

    def best(self) -> PointT:
        """The best that the iterates so far have to offer."""


class Monitor(Generic[PointT]):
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
    accepted
        Whether a back end met the tolerance that the user gave it. The status is then "optimal",
        and `best` is its point, certified or not.
    statistics
        What a back end adds to CVXPY's `solver_stats`.
    """

    def __init__(
        self,
        keeper: Keeper[PointT],
        goal: Callable[[PointT], bool] | None,
        max_iters: int,
        *,
        started: float | None = None,
        deadline: float = math.inf,
        observer: Callable[[Iteration], None] | None = None,
    ) -> None:
        self.goal, self.max_iters, self.deadline = goal, max_iters, deadline
        self.history: list[tuple[int, float, float, float]] = []
        self.limited = self.accepted = False
        self.statistics: dict[str, Any] = {}
        self._started = time.perf_counter() if started is None else started
        self._keeper, self._observer, self._first_goal = keeper, observer, goal
        self._reached: PointT | None = None

    @property
    def iterations(self) -> int:
        """The number of the last point reported; the start is number 0."""
        return self.history[-1][0] if self.history else -1

    def report(self, point: PointT, iterations: int = 1) -> bool:
        """Take a point, `iterations` after the last, and say whether to stop."""
        now = time.perf_counter()
        row = (self.iterations + iterations, point.value, point.gap, now - self._started)
        self.history.append(row)
        if self._keeper.offer(point) and self.goal is not None and self.goal(point):
            self._reached = point
        if self._observer is not None:
            try:
                self._observer(Iteration(*row))
            except StopIteration:
                self.limited = True
        self.limited |= row[0] >= self.max_iters or now >= self.deadline
        return self.limited or self._reached is not None

    def restart(self, keeper: Keeper[PointT]) -> None:
        """Forget the points so far, but not the history, and go on with those of another model."""
        self._keeper, self._reached, self.goal = keeper, None, self._first_goal
        self.limited = self.accepted = False

    def accept(self, point: PointT) -> None:
        """Let a point that has been reported stand as the answer, whatever the goal says."""
        self._reached, self.accepted, self.limited = point, True, False

    def best(self) -> PointT:
        """The point that met the goal, or else the best that the run has to offer."""
        return self._keeper.best() if self._reached is None else self._reached
