"""How the error of a solver falls, pieced together from whatever that solver shows."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpsdp.numerics.linalg import Array

#: The iteration, the time in seconds, and the relative error.
Step = tuple[int, float, float]

# Each rerun has this part of the iterations of the last, so all take about twice one whole run.
_SHORTENING, _MOST_RERUNS = 0.7, 30


class Curve(NamedTuple):
    """The progress of one solver.

    Attributes
    ----------
    iteration, time, error : ndarray
        With an entry for each point. Times are in seconds, and errors are relative.
    method : str
        What the error is, and how the points were had.
    """

    iteration: Array
    time: Array
    error: Array
    method: str

    @classmethod
    def of(cls, steps: list[Step], method: str) -> "Curve":
        """From points in order. Those with no finite error are left out."""
        kept = np.reshape([step for step in steps if math.isfinite(step[2])], (-1, 3))
        return cls(kept[:, 0].astype(int), kept[:, 1], kept[:, 2], method)


class Tracer:
    """An observer for a back end. If that starts again, the count of iterations goes on."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.started, self._before = time.perf_counter(), 0

    def __call__(self, iteration: int, error: float) -> None:
        if self.steps and self._before + iteration < self.steps[-1][0]:
            self._before = self.steps[-1][0]
        self.steps.append((self._before + iteration, time.perf_counter() - self.started, error))


def by_reruns(last: Step, rerun: Callable[[int], list[Step]]) -> list[Step]:
    """The way to `last`, from the ends of runs with ever lower limits on the iterations."""
    steps = [last]
    limits = {int(last[0] * _SHORTENING**k) for k in range(1, _MOST_RERUNS)}
    for limit in sorted(limits - {0}, reverse=True):
        for iteration, seconds, error in rerun(limit)[-1:]:
            if iteration < steps[-1][0]:
                # Only noise can make the shorter run take longer.
                steps.append((iteration, min(seconds, steps[-1][1]), error))
    return steps[::-1]
