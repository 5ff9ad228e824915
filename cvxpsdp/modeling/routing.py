"""Send a CVXPY problem to a built-in solver, or on to CVXPY."""

import contextlib
import functools
import time
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.constants import is_unset
from cvxpsdp.expressions.internals import deliver, enforce_dpp
from cvxpsdp.inputs.refusals import UnsupportedModelError, UnsupportedValueError
from cvxpsdp.model.model import Composite
from cvxpsdp.model.reduction import reduce_composite
from cvxpsdp.modeling.fallback.delegation import Delegate
from cvxpsdp.modeling.fallback.second_opinion import has_failed, is_improved
from cvxpsdp.modeling.fallback.shrinking import PSDPReduction
from cvxpsdp.modeling.recognition import Recogniser
from cvxpsdp.modeling.request import Request
from cvxpsdp.modeling.shortcut import Shortcut
from cvxpsdp.results.larger import REFUTED
from cvxpsdp.results.result import PSDPResult, warn
from cvxpsdp.results.warnings import warn_caller
from cvxpsdp.solvers.backends import BACKENDS
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.interface import SolverChoiceError
from cvxpsdp.solvers.options import AUTO, Options


@dataclass
class Router:
    """Solves one problem, and keeps what makes solving it again faster."""

    diagnostics: PSDPResult | None = None
    _previous: dict[str, PSDPResult] = field(default_factory=dict)
    reduction: PSDPReduction = field(default_factory=PSDPReduction)
    recogniser: Recogniser = field(default_factory=Recogniser)
    _delegate: Delegate = field(default_factory=Delegate)
    _shortcut: Shortcut = field(default_factory=Shortcut)
    _store: dict[Any, Any] = field(default_factory=dict)
    #: The refusals that no Parameter can lift, by rcond.
    _refusals: dict[float | None, str] = field(default_factory=dict)
    _certifies_conic: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        # All else refers to the problem's own nodes, and a copy of the problem has others.
        return Router, (self.diagnostics, self._previous)

    def solve(self, problem: cp.Problem, /, *args: Any, **keywords: Any) -> Any:
        """See `PSDPProblem.solve`."""
        started = time.perf_counter()
        self.diagnostics = None
        check_parameters(problem)
        request = Request.of(args, keywords)
        if request.keywords.get("enforce_dpp") and not request.mode:
            solver = request.solver if request.name in (None, *BACKENDS) else None
            enforce_dpp(problem, solver, request.keywords.get("ignore_dpp", False))

        recognise = functools.cache(functools.partial(self._recognise, problem, request))
        if short := self._shortcut.attempt(problem, request, recognise, started):
            self._deliver(problem, *short, AUTO, 0.0)
        elif not isinstance(found := recognise(), str):
            try:
                self._solve_built_in(problem, request, found, started)
            except (ArithmeticError, np.linalg.LinAlgError) as error:
                if request.name != AUTO:
                    raise
                warn_caller(
                    f"The built-in solver broke down ({error}), so CVXPY solves, unchecked."
                )
                self._delegate.solve(problem, replace(request, ours={}), started)
        elif request.name in (None, AUTO, *BACKENDS):
            self._delegate.solve(problem, request, started)
        else:
            raise SolverChoiceError(f"{request.name} cannot solve this model. {found}")
        return problem.value

    def _recognise(self, problem: cp.Problem, request: Request) -> tuple[Any, Any] | str:
        """The match and its reduction, or else why this solve is one for CVXPY."""
        rcond = request.ours.get("rcond")
        if request.name is None:
            return f"It is to be solved by {request.solver}."
        if request.mode:
            return f"{request.mode}=True asks for a solve by CVXPY itself."
        if rcond in self._refusals and request.name in (AUTO, *BACKENDS):
            return self._refusals[rcond]
        is_conic = request.choice in BACKENDS
        is_conic |= request.name == AUTO and not request.ours.get("reduce", True)
        is_uncertified = is_conic and "tol" not in request.ours
        if self._certifies_conic or not is_uncertified:
            try:
                match, reduced = self.recogniser.recognise(problem, rcond)
            except UnsupportedModelError as reason:
                if not (isinstance(reason, UnsupportedValueError) and problem.parameters()):
                    self._refusals[rcond] = str(reason)
                return str(reason)
            self._certifies_conic = match.certifies_conic
            if self._certifies_conic or not is_uncertified:
                return match, reduced
        return "A conic solver is asked for, and no certificate."

    def _solve_built_in(
        self, problem: cp.Problem, request: Request, found: tuple[Any, Any], started: float
    ) -> None:
        (match, reduced), name, keywords = found, request.choice, request.keywords
        assert name is not None
        options = Options(
            solver=name,
            verbose=bool(keywords.get("verbose") or keywords.get("solver_verbose")),
            backend=request.backend,
            previous=self._previous.get(name) if keywords.get("warm_start", True) else None,
            store=self._store if self._previous or problem.parameters() else None,
            **request.ours,
        )
        compilation_time = time.perf_counter() - started
        result = run(match.model, options, reduced, started)
        if name == AUTO and result._details.is_refuted:
            warn_caller(f"{REFUTED} Solving the model as written, with no reduction.")
            reduced = reduce_composite(match.model, is_plain=True)
            result = run(match.model, options, reduced, started)
        if name == AUTO and isinstance(match.model, Composite) and has_failed(result, options):
            with contextlib.suppress(cp.SolverError):
                self._delegate.solve(problem, replace(request, ours={}), started)
                if is_improved(problem, result, match.structure, reduced):
                    warn_caller(
                        f"{result.solver} fell short, so this answer is CVXPY's, unchecked."
                    )
                    return
        self._deliver(problem, match, result, name, compilation_time)

    def _deliver(
        self,
        problem: cp.Problem,
        match: Any,
        result: PSDPResult,
        name: str,
        compilation_time: float,
    ) -> None:
        solution = match.solution(problem, result)
        solution.attr = {**solution.attr, **result._statistics, "diagnostics": result}
        deliver(problem, solution, result.solver, compilation_time)
        self.diagnostics, self._previous = result, {name: result}
        warn(result)


def check_parameters(problem: cp.Problem) -> None:
    """Raise CVXPY's ParameterError, in its words, if a Parameter has no value."""
    if unset := [each.name() for each in problem.parameters() if is_unset(each)]:
        error = cp.error.ParameterError(
            f"A Parameter (whose name is '{unset[0]}') does not have a value associated with it; "
            "all Parameter objects must have values before solving a problem."
        )
        error.add_note(f"Each of these has no value: {', '.join(unset)}.")
        raise error
