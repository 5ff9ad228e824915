"""Recognise one problem again and again, keeping what its Parameters do not change."""

from typing import Any

import cvxpy as cp

from cvxpsdp.modeling.detection import Match, detect
from cvxpsdp.numerics.spectrum import SVDCache
from cvxpsdp.procrustes.reduction import reduce_model


class Recogniser:
    """The way from a CVXPY problem to the built-in solvers."""

    def __init__(self) -> None:
        self._svds = SVDCache()

    def recognise(self, problem: cp.Problem, rcond: float | None = None) -> tuple[Match, Any]:
        """The problem as data, and its reduction. Raises UnsupportedModelError."""
        match = detect(problem)
        return match, reduce_model(match.model, rcond, self._svds)
