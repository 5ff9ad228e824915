"""Solve a problem by any of CVXPY's solvers, for its value alone. No Variable is touched."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import scipy.sparse

from cvxpsdp.expressions.internals import with_safe_squares
from cvxpsdp.modeling.fallback.footprint import footprint
from cvxpsdp.modeling.fallback.shrinking import shrink
from cvxpsdp.numerics.spectrum import SVDCache
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.backends.calls import solve_form
from cvxpsdp.solvers.backends.standard_form import StandardForm


class Claim(NamedTuple):
    """A solver's own word. The value is that of the objective that was minimised."""

    status: str
    value: float
    iterations: int


class Candidate:
    """A problem to try solvers on, shrunk as `PSDPProblem` would, or as written."""

    def __init__(self, problem: cp.Problem) -> None:
        self.problem = problem

    @cached_property
    def smaller(self) -> cp.Problem:
        """The problem itself, if nothing shrinks."""
        return shrink(self.problem, SVDCache(capacity=8))[0]

    def compile(self, solver: str, shrinks: bool) -> Callable[[dict[str, Any]], Claim]:
        """The way from settings to a solve. Raises SolverError if the solver does not apply."""
        source = with_safe_squares(self.smaller if shrinks else self.problem)
        # A new one shares no compilation, neither with the user's nor with another solver's.
        problem = cp.Problem(source.objective, source.constraints)
        if solver in backends.BACKENDS:
            orders, nonzeros = footprint(problem)
            backends.check_memory(solver, orders, nonzeros=nonzeros, advice="")
        data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts={})
        if chain.solver.name() in backends.BACKENDS and len(data["b"]):
            return partial(_directly, solver, _form(data), inverse[-1][cp.settings.OFFSET])
        return partial(_through_cvxpy, problem, data, chain, inverse)


def _form(data: dict[str, Any]) -> StandardForm:
    dims, n = data["dims"], len(data["c"])
    cones = {"z": dims.zero, "l": dims.nonneg, "q": dims.soc, "s": dims.psd, "ep": dims.exp}
    cones |= {"p": dims.p3d} | ({"pnd": dims.pnd} if getattr(dims, "pnd", None) else {})
    P = scipy.sparse.triu(data.get("P", scipy.sparse.csc_array((n, n))), format="csc")
    return StandardForm(P, data["c"], data["A"].tocsc(), data["b"], cones)


def _directly(solver: str, form: StandardForm, offset: float, settings: dict[str, Any]) -> Claim:
    """CVXPY's own call has no place for an observer."""
    status, x, _, iterations, _ = solve_form(solver, form, settings)
    if status not in cp.settings.SOLUTION_PRESENT:
        return Claim(status, math.nan, iterations)
    value = x @ (form.P @ x - form.P.diagonal() * x / 2 + form.q) + offset
    return Claim(status, float(value), iterations)


def _through_cvxpy(
    problem: cp.Problem, data: Any, chain: Any, inverse: Any, settings: dict[str, Any]
) -> Claim:
    settings = {name: value for name, value in settings.items() if name != backends.OBSERVER}
    found = chain.invert(chain.solve_via_data(problem, data, solver_opts=settings), inverse)
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    value = sign * found.opt_val if found.status in cp.settings.SOLUTION_PRESENT else math.nan
    return Claim(found.status, float(value), max(int(found.attr.get("num_iters") or 0), 0))
