"""The package's warnings."""

import sys
import warnings
from types import FrameType


class NotAttainedWarning(UserWarning):
    """There is no best matrix: ever larger ones fit ever better, and the returned A is large.

    The data misses some directions. Measure more, add a ridge or a bound, or raise ``epsilon``.
    """


class ConvergenceWarning(UserWarning):
    """The solve did not end with the status "optimal". The message says how far it got."""


class RankWarning(UserWarning):
    """X has singular values so small that they may be rounding errors.

    The answer depends on whether they count as zero. Set ``rcond`` to choose, or add a ridge.
    """


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line that is the user's own."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("cvxpsdp", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
