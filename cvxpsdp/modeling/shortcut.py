"""When a solve takes the short path, which is for small models that are solved again and again."""

import contextlib
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.model.model import Composite
from cvxpsdp.modeling.recognition import Match
from cvxpsdp.modeling.request import Request
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.small.routes import LEAST_TOL
from cvxpsdp.small.short_path import ShortPath
from cvxpsdp.solvers.options import AUTO, Options


class Shortcut:
    """For one problem. The pure problem keeps its own solver, and its own verdicts."""

    def __init__(self) -> None:
        self._found: tuple[Match, ShortPath] | None = None
        self._is_decided = False

    def attempt(
        self, problem: cp.Problem, request: Request, recognise: Callable[[], Any], started: float
    ) -> tuple[Match, PSDPResult] | None:
        """A certified result, unless the path fails, or the request is for what it does not do."""
        keywords, tol = request.keywords, request.ours.get("tol", Options.tol)
        is_watched = keywords.get("verbose") or keywords.get("solver_verbose")
        others = [value for key, value in request.ours.items() if key != "tol"]
        has_options = any(each is not None for each in others) or request.backend or request.mode
        if request.name != AUTO or is_watched or has_options or tol < LEAST_TOL:
            return None
        if not self._is_decided:
            self._is_decided = True
            found = recognise() if problem.parameters() else "It is not solved with other values."
            if not isinstance(found, str) and isinstance(found[0].model, Composite):
                with contextlib.suppress(UnsupportedModelError):
                    self._found = found[0], ShortPath(found[0].structure, found[1])
        if self._found is None:
            return None
        result = self._found[1].solve(float(tol), keywords.get("warm_start", True), started)
        return None if result is None else (self._found[0], result)
