"""Have CVXPY solve a problem, smaller where it can be, and compiled only once."""

import time
from typing import Any

import cvxpy as cp

from cvxpsdp.expressions.internals import (
    Problem,
    Solution,
    default_solver,
    deliver,
    with_safe_squares,
)
from cvxpsdp.modeling.fallback.footprint import Footprint, footprint
from cvxpsdp.modeling.fallback.shrinking import shrink
from cvxpsdp.modeling.request import Request
from cvxpsdp.numerics.spectrum import SVDCache
from cvxpsdp.results.warnings import warn_caller
from cvxpsdp.solvers import backends

_LIMITS = ("max_iters", "time_limit")


class _StandIn:
    """What CVXPY is given for a problem. It keeps CVXPY's compilation and warm start alive."""

    def __init__(self, problem: cp.Problem, svds: SVDCache, shrinks: bool) -> None:
        smaller, _, self.terms = shrink(problem, svds, True) if shrinks else (problem, None, [])
        smaller = with_safe_squares(smaller)
        # The problem itself is not held, since a plain one holds its router only weakly.
        self.smaller = None if smaller is problem else smaller
        self.footprint: Footprint = footprint(smaller)
        self._default: str | None = None

    def default_solver(self, problem: cp.Problem) -> str:
        """The one that CVXPY picks."""
        self._default = self._default or default_solver(self.smaller or problem)
        return self._default


class Delegate:
    """The way to CVXPY for one problem."""

    def __init__(self) -> None:
        self._svds = SVDCache(capacity=8)
        #: By whether they are shrunk.
        self._stand_ins: dict[bool, _StandIn] = {}

    def solve(self, problem: cp.Problem, request: Request, started: float) -> None:
        """Fill in the problem's values. `started` is when work on it began."""
        if request.mode or not problem.is_dcp():
            Problem.solve(problem, solver=request.solver, **_keywords(request, request.solver))
            return
        stand_in = self._stand_in(problem, bool(request.ours.get("reduce", True)))
        solver = runs = request.solver
        if solver is None and stand_in.footprint.is_semidefinite:
            solver = runs = backends.owner(request.backend)
        if runs is None and (stand_in.footprint.is_large or request.ours.keys() & _LIMITS):
            runs = stand_in.default_solver(problem)
        if stand_in.footprint.is_large and str(runs).upper() in backends.BACKENDS:
            orders, nonzeros = stand_in.footprint
            advice = 'solver="SCS" may fit.' if runs.upper() != "SCS" else "See explain()."
            backends.check_memory(runs.upper(), orders, nonzeros=nonzeros, advice=advice)

        smaller, preparation = stand_in.smaller, time.perf_counter() - started
        Problem.solve(smaller or problem, solver=solver, **_keywords(request, runs))
        if smaller is not None:
            # Both problems have the same variables, constraint ids and value.
            found = smaller.solution
            solution = Solution(
                found.status, smaller.value, found.primal_vars, found.dual_vars, found.attr
            )
            name = smaller.solver_stats.solver_name
            deliver(problem, solution, name, preparation + smaller.compilation_time)

    def _stand_in(self, problem: cp.Problem, shrinks: bool) -> _StandIn:
        # Out of the store meanwhile, so that an interrupt cannot leave one that is half refilled.
        kept = self._stand_ins.pop(shrinks, None)
        if kept is None or not all(term.refill(self._svds) for term in kept.terms):
            kept = _StandIn(problem, self._svds, shrinks)
        self._stand_ins[shrinks] = kept
        return kept


def _keywords(request: Request, solver: Any) -> dict[str, Any]:
    """CVXPY's keywords, with our limits under the names of the solver that will run."""
    given = {key: value for key, value in request.ours.items() if value is not None}
    limits = {key: given[key] for key in _LIMITS if key in given}
    if ignored := sorted(given.keys() - {"reduce", *_LIMITS}):
        warn_caller(f"Ignoring {', '.join(ignored)}: this model goes to CVXPY; explain() says why.")
    if limits and str(solver).upper() in backends.BACKENDS:
        limits = backends.limits(solver.upper(), limits.get("max_iters"), limits.get("time_limit"))
    return limits | request.keywords
