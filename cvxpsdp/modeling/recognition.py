"""Recognise one problem again and again, keeping what its Parameters do not change."""

import contextlib
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.model.model import Composite
from cvxpsdp.model.pure_problem import short_pure_problem
from cvxpsdp.model.reduction import reduce_composite
from cvxpsdp.modeling.detection import Match, detect
from cvxpsdp.numerics.spectrum import SVDCache
from cvxpsdp.procrustes.reduction import reduce_model
from cvxpsdp.reading.larger import LargerMatch


class Recogniser:
    """The way from a CVXPY problem to the built-in solvers."""

    def __init__(self) -> None:
        self._svds = SVDCache()
        #: What was last found in a problem with no Parameters, by rcond.
        self._kept: dict[float | None, tuple[Match | LargerMatch, Any]] = {}

    def recognise(
        self, problem: cp.Problem, rcond: float | None = None
    ) -> tuple[Match | LargerMatch, Any]:
        """The problem as data, and its reduction. Raises UnsupportedModelError."""
        found = self._kept.get(rcond) or self._read(problem, rcond)
        self._kept = {} if problem.parameters() else {rcond: found}
        return found

    def _read(self, problem: cp.Problem, rcond: float | None) -> tuple[Match | LargerMatch, Any]:
        match = detect(problem)
        if isinstance(match, Match):
            with contextlib.suppress(UnsupportedModelError):
                return match, reduce_model(match.model, rcond, self._svds)
            match = detect(problem, may_be_pure=False)
        assert isinstance(match, LargerMatch) and isinstance(match.model, Composite)
        reduced = reduce_composite(match.model, rcond)
        if (pure := short_pure_problem(reduced)) is None:
            return match, reduced
        return replace(match, model=pure, behind=reduced), reduce_model(pure, rcond)
