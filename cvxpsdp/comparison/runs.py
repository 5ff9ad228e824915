"""Cross-validation: one problem, solved by every solver that applies."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp

from cvxpsdp.arrays import array_model
from cvxpsdp.comparison.report import Report, Row, Trial, verdict_on
from cvxpsdp.curves import Tracer
from cvxpsdp.expressions.internals import installed_solvers
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.inputs.validation import as_choice
from cvxpsdp.modeling.fallback.footprint import footprint
from cvxpsdp.modeling.fallback.trials import Candidate, Claim
from cvxpsdp.modeling.recognition import Recogniser
from cvxpsdp.modeling.routing import check_parameters
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.procrustes.reduction import reduce_model
from cvxpsdp.results.result import Bracket
from cvxpsdp.results.status import OPTIMAL
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.options import AUTO, Options
from cvxpsdp.solvers.registry import NAMES, choose, family_of

_AS_WRITTEN = " (as written)"
# A value with no certificate is taken to be right to this many times its solver's tolerance,
# which bounds the residuals and not the objective.
_SLACK = 100
# The tolerance of a solver that we cannot set: the loosest of CVXPY's defaults.
_FOREIGN_TOL = 1e-5


def cross_validate(
    X: Any,
    B: Any = None,
    *,
    solvers: Sequence[str] | None = None,
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = 60.0,
    rcond: float | None = None,
    **model: Any,
) -> Report:
    """Solve one problem with several solvers, and check their answers against one another.

    Each row is the solver's own answer, with no closed form to help it. If the model is built in,
    the same certificate judges them all. A solver that fails, or would not fit in memory, is a row
    and not an exception.

    Parameters
    ----------
    X : array_like or cvxpy.Problem
        As in `solve`; or any problem that follows CVXPY's DCP rules, which is left as it is.
    B : array_like, optional
        As in `solve`.
    solvers : sequence of str, optional
        By default all that apply: the built-in ones, SCS, Clarabel and, unless the problem is
        large, any other that CVXPY has installed. Where size allows, Clarabel runs a second time on
        the model as written, so that one row does not share our reduction.
    tol, max_iters, time_limit, rcond : optional
        As in `solve`, for each solver. CVXPY's other solvers keep their own defaults.
    **model
        ``ridge``, ``min_eig``, ``weights`` and ``symmetric``, as in `solve`; for arrays only.

    Returns
    -------
    Report
        With ``agree``, ``rows`` and ``plot()``.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, cvxpsdp
    >>> A = cp.Variable((3, 3), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.tr_inv(A) + cp.trace(A)))
    >>> cvxpsdp.cross_validate(problem, solvers=["SCS", "CLARABEL"]).agree
    True
    """
    if isinstance(solvers, str):
        raise TypeError(f"solvers must be a list of names, but is the one string {solvers!r}.")
    if solvers is not None and not (solvers := list(solvers)):
        raise ValueError("solvers is empty.")
    options = Options(tol=tol, max_iters=max_iters, time_limit=time_limit, rcond=rcond)
    is_problem = isinstance(X, cp.Problem)
    others = [name for name in installed_solvers() if is_problem and name not in NAMES]
    names = solvers and [as_choice("solver", name, (*NAMES, *others)) for name in solvers]
    shapes = [each.shape for each in X.variables()] if is_problem else [getattr(X, "shape", ())]
    with threads_for(*shapes):
        try:
            found, reason = _as_model(X, B, model, options.rcond), ""
        except UnsupportedModelError as error:
            if not is_problem:
                raise
            found, reason = None, str(error)
        if names is not None:
            others = [name for name in names if found is None or name in others]
        elif is_problem:
            others = [*backends.BACKENDS] * (found is None) + others * (not footprint(X).is_large)
        trials = []
        if found is not None:
            ours = names and [name for name in names if name not in others]
            trials += _built_in_trials(*found, ours, options)
        if others:
            trials += _cvxpy_trials(Candidate(X), others, names is not None, options, reason)
    agree, verdict = verdict_on(trials)
    if is_problem and isinstance(X.objective, cp.Maximize):
        verdict += " Values are those of the negated objective, which is minimised."
    return Report(tuple(each.row for each in trials), agree, verdict, tuple(trials))


def _as_model(X: Any, B: Any, model: dict[str, Any], rcond: float | None) -> tuple[Any, Any]:
    """The model, and its reduction."""
    if not isinstance(X, cp.Problem):
        if B is None:
            raise TypeError("B is missing: pass the arrays X and B, or one CVXPY problem.")
        pure = array_model(X, B, **model)
        return pure, reduce_model(pure, rcond)
    if B is not None or model:
        extra = "B" if B is not None else ", ".join(model)
        raise TypeError(f"{extra} cannot be given with a CVXPY problem, which states the model.")
    check_parameters(X)
    match, reduced = Recogniser().recognise(X, rcond)
    return match.model, reduced


def _built_in_trials(
    model: Any, reduced: Any, names: list[str] | None, options: Options
) -> list[Trial]:
    family = family_of(model)
    if names is None:
        chosen = [
            each
            for each in family.solvers
            if each.refusal(reduced) is None and each.is_affordable(reduced) and each.name != AUTO
        ]
    else:
        chosen = [choose(family, Options(solver=name)) for name in names]
    runs = [(each.name, True) for each in chosen]
    runs += {(each.name, False) for each in chosen if each.suits_as_written(model, reduced)}
    return [
        _certified(model, reduced, replace(options, solver=name, reduce=reduce, unaided=True))
        for name, reduce in runs
    ]


def _certified(model: Any, reduced: Any, options: Options, limit: int | None = None) -> Trial:
    label, watch = options.solver + ("" if options.reduce else _AS_WRITTEN), Tracer()
    is_watched = backends.shows_iterations(options.solver)
    backend = {backends.OBSERVER: watch} if is_watched else {}
    limit = options.max_iters if limit is None else limit
    try:
        result = run(model, replace(options, max_iters=limit, backend=backend), reduced)
    except Exception as error:
        return _failed(label, error, watch)
    eigenvalue, bracket = result._details.smallest_eigenvalue(), result._details.bracket()
    figures = (result.objective, eigenvalue, result.gap, result.iterations, result.solve_time)
    row = Row(label, result.status, *figures, result)
    if watch.steps:
        return Trial(row, bracket, watch.steps, "its own residuals and gap")
    steps = [(iteration, seconds, gap) for iteration, _, gap, seconds in result.history.tolist()]
    is_opaque = options.solver in backends.BACKENDS
    rerun = partial(_certified, model, reduced, options) if is_opaque else None
    return Trial(row, bracket, steps, "the duality gap", rerun)


def _cvxpy_trials(
    source: Candidate, names: list[str], are_named: bool, options: Options, reason: str
) -> list[Trial]:
    """`reason` is why the model is not built in, if it is not."""
    runs, trials = [(name, True) for name in names], []
    started = time.perf_counter()
    is_shrunk = bool(reason) and source.smaller is not source.problem
    shrinking = time.perf_counter() - started
    if is_shrunk and "CLARABEL" in names and not footprint(source.problem).is_large:
        runs.append(("CLARABEL", False))
    for name, shrinks in runs:
        label, watch = name + ("" if shrinks else _AS_WRITTEN), Tracer()
        if name in NAMES and name not in backends.BACKENDS:
            trials.append(Trial(Row(label, "refused", message=reason)))
            continue
        try:
            solve = source.compile(name, shrinks)
        except cp.error.DCPError:
            raise
        except Exception as error:
            is_unfit = isinstance(error, cp.SolverError) and not isinstance(error, MemoryError)
            if is_unfit and are_named:
                trials.append(Trial(Row(label, "refused", message=str(error))))
            elif not is_unfit:
                trials.append(_failed(label, error, watch))
        else:
            setup = time.perf_counter() - watch.started + shrinking * shrinks
            trials.append(_uncertified(label, solve, setup, replace(options, solver=name)))
    return trials


def _uncertified(
    label: str,
    solve: Callable[[dict[str, Any]], Claim],
    setup: float,
    options: Options,
    limit: int | None = None,
) -> Trial:
    name, tol, watch = options.solver, _FOREIGN_TOL, Tracer()
    watch.started -= setup
    settings: dict[str, Any] = {}
    if backend := backends.BACKENDS.get(name):
        settings = {key: max(options.tol, least) for key, least in backend.tolerances.items()}
        tol, limit = max(settings.values()), options.max_iters if limit is None else limit
        settings |= {**backends.limits(name, limit, options.time_limit), backends.OBSERVER: watch}
    try:
        status, value, iterations = solve(settings)
    except Exception as error:
        return _failed(label, error, watch)
    seconds, slack = time.perf_counter() - watch.started, _SLACK * tol * (1 + abs(value))
    row = Row(label, status, value, iterations=iterations, time=seconds)
    bracket = Bracket(value - slack, value, value + slack) if status == OPTIMAL else None
    is_opaque = watch.steps and not backends.shows_iterations(name)
    rerun = partial(_uncertified, label, solve, setup, options) if is_opaque else None
    return Trial(row, bracket, watch.steps, "its own residuals and gap", rerun)


def _failed(label: str, error: Exception, watch: Tracer) -> Trial:
    if isinstance(error, MemoryError):
        return Trial(Row(label, "refused", message=str(error)))
    seconds = time.perf_counter() - watch.started
    return Trial(Row(label, cp.SOLVER_ERROR, time=seconds, message=str(error)))
