"""The package's warnings."""

import sys
import warnings
from types import FrameType


class NotAttainedWarning(UserWarning):
    """No matrix attains the infimum, so the returned A only comes close, and may be large."""


class ConvergenceWarning(UserWarning):
    """The status is not "optimal"."""


class RankWarning(UserWarning):
    """X has singular values close to the rank cut-off, so the answer depends on `rcond`."""


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line that is the user's own."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("cvxpsdp", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
