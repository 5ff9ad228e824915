"""Send a CVXPY problem to a built-in solver, or on to CVXPY, smaller where it can be."""

import time
from dataclasses import dataclass, field, fields, replace
from typing import Any

import cvxpy as cp

from cvxpsdp.modeling.duals import as_solution
from cvxpsdp.modeling.internals import deliver, with_safe_squares
from cvxpsdp.modeling.recognition import Recogniser
from cvxpsdp.modeling.shrinking import PSDPReduction, Shrinkage
from cvxpsdp.numerics.status import UnsupportedModelError
from cvxpsdp.results.result import PSDPResult, warn
from cvxpsdp.results.warnings import warn_caller
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.options import Options
from cvxpsdp.solvers.registry import NAMES

_OURS = {each.name for each in fields(Options)} - {"backend", "previous", "unaided"}
_OURS -= {"solver", "verbose"}
# CVXPY's own keywords: those that ask for another kind of solve, and those that only tune its
# compiler.
_OTHER_MODES = ("gp", "qcp", "nlp", "requires_grad")
_COMPILER = ("enforce_dpp", "ignore_dpp", "canon_backend", "bibtex", "solver_verbose")
_PART_OF_MODEL = ("ridge", "min_eig", "weights", "symmetric")


class SolverChoiceError(cp.SolverError, ValueError):
    """The solver that was asked for does not exist, or cannot take the model."""


@dataclass
class Router:
    """Solves one problem, and keeps what makes solving it again faster."""

    diagnostics: PSDPResult | None = None
    reduction: PSDPReduction = field(default_factory=PSDPReduction)
    recogniser: Recogniser = field(default_factory=Recogniser)
    _previous: dict[str, PSDPResult] = field(default_factory=dict)

    def solve(
        self,
        problem: cp.Problem,
        solver: Any = None,
        warm_start: bool = True,
        verbose: bool = False,
        **keywords: Any,
    ) -> Any:
        """See `PSDPProblem.solve`."""
        started = time.perf_counter()
        self.diagnostics = None
        check_parameters(problem)
        for key in _PART_OF_MODEL:
            if key in keywords:
                raise TypeError(f"{key} is part of the model: write it in the CVXPY problem.")
        if keywords.get("enforce_dpp") and not keywords.get("gp") and not problem.is_dpp():
            raise cp.error.DPPError("The problem is not DPP, and enforce_dpp is True.")
        name = _known_name(solver)
        ours = {key: keywords.pop(key) for key in _OURS & keywords.keys()}
        options = Options(solver=name or "SCS", verbose=verbose, **ours)

        try:
            if name is None:
                raise UnsupportedModelError(f"It is to be solved by {solver}.")
            for mode in _OTHER_MODES:
                if keywords.get(mode):
                    raise UnsupportedModelError(f"{mode}=True asks for a solve by CVXPY itself.")
            match, reduced = self.recogniser.recognise(problem, options.rcond)
        except UnsupportedModelError as reason:
            if name not in (None, "auto", *backends.BACKENDS):
                raise SolverChoiceError(f"{name} cannot solve this model. {reason}") from None
            keywords |= {"warm_start": warm_start, "verbose": verbose}
            return self._through_cvxpy(problem, None if name == "auto" else solver, ours, keywords)

        backend = {k: v for k, v in keywords.items() if k not in _OTHER_MODES + _COMPILER}
        previous = self._previous.get(name) if warm_start else None
        options = replace(options, backend=backend, previous=previous)
        result = run(match.model, options, reduced, started)
        deliver(problem, as_solution(problem, match, result), result.solver)
        self.diagnostics, self._previous = result, {name: result}
        warn(result)
        return problem.value

    def _through_cvxpy(
        self, problem: cp.Problem, solver: Any, ours: dict[str, Any], keywords: dict[str, Any]
    ) -> Any:
        smaller, inverse_data = problem, Shrinkage(())
        if not any(map(keywords.get, _OTHER_MODES)):
            if ours.get("reduce", True):
                smaller, inverse_data = self.reduction.apply(problem)
            smaller = with_safe_squares(smaller)
        keywords = _translated(ours, smaller, solver) | keywords
        cp.Problem.solve(smaller, solver=solver, **keywords)
        if smaller is not problem:
            solution = self.reduction.invert(smaller.solution, inverse_data)
            deliver(problem, solution, smaller.solver_stats.solver_name)
        return problem.value


def check_parameters(problem: cp.Problem) -> None:
    """Raise CVXPY's ParameterError if a Parameter has no value."""
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(
                f"Parameter {parameter.name()!r} has no value; set it before solving."
            )


def _known_name(solver: Any) -> str | None:
    """Our name for a solver, or None if it is another of CVXPY's."""
    if not isinstance(solver, str):
        return "auto" if solver is None else None
    for name in NAMES:
        if name.upper() == solver.upper():
            return name
    installed = cp.installed_solvers()
    if solver.upper() not in installed:
        known = ", ".join(map(repr, dict.fromkeys([*NAMES, *installed])))
        raise SolverChoiceError(f"solver must be one of {known}, but is {solver!r}.")
    return None


def _translated(ours: dict[str, Any], problem: cp.Problem, solver: Any) -> dict[str, Any]:
    """What becomes of our options when CVXPY runs the solver."""
    ours = {key: value for key, value in ours.items() if key != "reduce" and value is not None}
    limits: dict[str, Any] = {k: ours.pop(k) for k in ("max_iters", "time_limit") if k in ours}
    if ours:
        warn_caller(
            f"Ignoring {', '.join(sorted(ours))}: this model goes to CVXPY; explain() says why."
        )
    if limits and solver is None and problem.is_dcp():
        solver = problem.get_problem_data(None)[1].solver.name()
    if str(solver).upper() in backends.BACKENDS:
        return backends.limits(solver.upper(), limits.get("max_iters"), limits.get("time_limit"))
    return limits
