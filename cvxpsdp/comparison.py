"""Cross-validation: one problem, every solver, and a verdict from their bounds."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp

from cvxpsdp.arrays import array_model
from cvxpsdp.curves import Curve, Step, Watch, by_reruns
from cvxpsdp.expressions.internals import installed_solvers
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.inputs.validation import as_choice
from cvxpsdp.modeling.fallback.footprint import footprint
from cvxpsdp.modeling.fallback.trials import Outcome, Trials
from cvxpsdp.modeling.recognition import Recogniser
from cvxpsdp.modeling.routing import check_parameters
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.plots import plot_curves
from cvxpsdp.procrustes.reduction import reduce_model
from cvxpsdp.results.result import Bracket, PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, UNBOUNDED
from cvxpsdp.results.tables import html_table, text_table
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.options import AUTO, Options
from cvxpsdp.solvers.registry import NAMES, choose, family_of

_HEADER = ("solver", "status", "objective", "min eig", "gap", "iterations", "time (s)")
_FORMATS = (".10g", ".1e", ".1e", "d", ".3f")
_AS_WRITTEN = " (as written)"
_FAILURES = ("refused", cp.SOLVER_ERROR)
# A value with no certificate is taken to be right to this many times its solver's tolerance,
# which bounds the residuals and not the objective.
_SLACK = 100
# The tolerance of a solver that we cannot set: the loosest of CVXPY's defaults.
_FOREIGN_TOL = 1e-5


class Row(NamedTuple):
    """One solver's line in a report.

    Attributes
    ----------
    status
        As in `PSDPResult`, or ``"solver_error"``, or ``"refused"`` by a solver that does not
        apply or would not fit in memory.
    objective
        The one that was minimised: for Maximize, the negative.
    min_eigenvalue
        Of the matrix as the solver returned it, before any projection onto the cone. For a conic
        solver on the reduced problem, that matrix is the block of A on the range of X.
    result
        None where there is no certificate, and then `gap` and `min_eigenvalue` are NaN. If the
        solver failed or was refused, `message` says why.
    """

    solver: str
    status: str
    objective: float = math.nan
    min_eigenvalue: float = math.nan
    gap: float = math.nan
    iterations: int = 0
    time: float = math.nan
    result: PSDPResult | None = None
    message: str = ""


class _Trial(NamedTuple):
    """A row, with what the verdict and the plot need.

    Attributes
    ----------
    rerun
        If the steps are only the last, runs the solver again with a limit on its iterations.
    """

    row: Row
    bracket: Bracket | None = None
    steps: Sequence[Step] = ()
    error: str = ""
    rerun: "Callable[[int], _Trial] | None" = None

    def curve(self, reference: float) -> Curve:
        row, steps, rerun = self.row, list(self.steps), self.rerun
        if steps and rerun is not None:
            steps = by_reruns(steps[-1], lambda limit: list(rerun(limit).steps))
            return Curve.of(steps, f"{self.error}; each point is a new run, cut short there")
        if steps:
            return Curve.of(steps, f"{self.error}, at each iteration")
        error = abs(row.objective - reference) / max(abs(reference), 1)
        method = "only the last point, by its distance from the first solver's optimal value"
        return Curve.of([(row.iterations, row.time, error)], method)


@dataclass(frozen=True)
class Report:
    """The outcome of `cross_validate`. It prints as a table, and `plot` draws it.

    Attributes
    ----------
    rows : tuple of Row
    agree : bool
        Whether the answers bear one another out: at least two solvers gave one, at least one is
        certified, and no value lies below another solver's lower bound. Or all found the model
        infeasible, or all unbounded. With no certificate, two must say "optimal", and all that do
        must have the same value, to 100 times their tolerances.
    curves : dict
        For each solver that found a point, its `Curve`. Formed on first use, which takes about
        twice the time that SCS took, since SCS has to be run again.
    """

    rows: tuple[Row, ...]
    agree: bool
    _verdict: str
    _trials: tuple[_Trial, ...] = field(default=(), compare=False)

    @cached_property
    def curves(self) -> dict[str, Curve]:
        """The error of each solver against iterations and time."""
        reference = next((row.objective for row in self.rows if row.status == OPTIMAL), math.nan)
        answered = [each for each in self._trials if math.isfinite(each.row.objective)]
        curves = {each.row.solver: each.curve(reference) for each in answered}
        return {label: curve for label, curve in curves.items() if len(curve.error)}

    def plot(self, axes: Any = None) -> Any:
        """Draw the error of every solver against time, and against iterations.

        The error is the certified relative gap wherever a solver's iterates can be had. Otherwise
        it is the solver's own measure. A note at the foot of the figure says which.

        Parameters
        ----------
        axes : pair of matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        ndarray of two matplotlib.axes.Axes

        Raises
        ------
        ValueError
            If no solver found a point.
        """
        if not self.curves:
            raise ValueError(f"There is nothing to plot: no solver found a point. {self._verdict}")
        return plot_curves(self.curves, axes)

    def _cells(self) -> list[tuple[str, ...]]:
        cells = []
        for row in self.rows:
            figures = [
                "-" if row.status in _FAILURES or math.isnan(value) else format(value, form)
                for value, form in zip(row[2:7], _FORMATS, strict=True)
            ]
            cells.append((row.solver, row.status, *figures))
        return cells

    def _notes(self) -> list[str]:
        messages = [f"{row.solver}: {row.message}" for row in self.rows if row.message]
        return [*messages, self._verdict]

    def __str__(self) -> str:
        return "\n".join([text_table([_HEADER, *self._cells()]), *self._notes()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table("Cross-validation", self._cells(), self._notes(), _HEADER)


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
            trials += _cvxpy_trials(Trials(X), others, names is not None, options, reason)
    agree, verdict = _verdict(trials)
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
) -> list[_Trial]:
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


def _certified(model: Any, reduced: Any, options: Options, limit: int | None = None) -> _Trial:
    label, watch = options.solver + ("" if options.reduce else _AS_WRITTEN), Watch()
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
        return _Trial(row, bracket, watch.steps, "its own residuals and gap")
    steps = [(iteration, seconds, gap) for iteration, _, gap, seconds in result.history.tolist()]
    is_opaque = options.solver in backends.BACKENDS
    rerun = partial(_certified, model, reduced, options) if is_opaque else None
    return _Trial(row, bracket, steps, "the certified gap", rerun)


def _cvxpy_trials(
    source: Trials, names: list[str], are_named: bool, options: Options, reason: str
) -> list[_Trial]:
    """`reason` is why the model is not built in, if it is not."""
    runs, trials = [(name, True) for name in names], []
    started = time.perf_counter()
    is_shrunk = bool(reason) and source.smaller is not source.problem
    shrinking = time.perf_counter() - started
    if is_shrunk and "CLARABEL" in names and not footprint(source.problem).is_large:
        runs.append(("CLARABEL", False))
    for name, shrinks in runs:
        label, watch = name + ("" if shrinks else _AS_WRITTEN), Watch()
        if name in NAMES and name not in backends.BACKENDS:
            trials.append(_Trial(Row(label, "refused", message=reason)))
            continue
        try:
            solve = source.compile(name, shrinks)
        except cp.error.DCPError:
            raise
        except Exception as error:
            is_unfit = isinstance(error, cp.SolverError) and not isinstance(error, MemoryError)
            if is_unfit and are_named:
                trials.append(_Trial(Row(label, "refused", message=str(error))))
            elif not is_unfit:
                trials.append(_failed(label, error, watch))
        else:
            setup = time.perf_counter() - watch.started + shrinking * shrinks
            trials.append(_uncertified(label, solve, setup, replace(options, solver=name)))
    return trials


def _uncertified(
    label: str,
    solve: Callable[[dict[str, Any]], Outcome],
    setup: float,
    options: Options,
    limit: int | None = None,
) -> _Trial:
    name, tol, watch = options.solver, _FOREIGN_TOL, Watch()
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
    return _Trial(row, bracket, watch.steps, "its own residuals and gap", rerun)


def _failed(label: str, error: Exception, watch: Watch) -> _Trial:
    if isinstance(error, MemoryError):
        return _Trial(Row(label, "refused", message=str(error)))
    seconds = time.perf_counter() - watch.started
    return _Trial(Row(label, cp.SOLVER_ERROR, time=seconds, message=str(error)))


def _verdict(trials: list[_Trial]) -> tuple[bool, str]:
    rows = [each.row for each in trials if each.row.status not in _FAILURES]
    if len(rows) < 2:
        return False, "No verdict: fewer than two solvers gave an answer."
    statuses = {row.status for row in rows}
    if statuses in ({INFEASIBLE}, {UNBOUNDED}):
        return True, f"The solvers agree that the model is {statuses.pop()}."
    optimal = [row for row in rows if row.status == OPTIMAL]
    if optimal and statuses & {INFEASIBLE, UNBOUNDED}:
        return False, "The solvers DISAGREE on whether the model is feasible and bounded."
    is_certified = any(row.result is not None for row in optimal)
    if not is_certified and any(row.result is not None for row in rows):
        return False, "No verdict: no solver certified its answer."
    if not is_certified and len(optimal) < 2:
        return False, "No verdict: fewer than two solvers reached their tolerance."

    brackets = [each.bracket for each in trials if each.bracket is not None]
    lower = max(each.lower for each in brackets)
    _, upper, ceiling = min(brackets, key=lambda each: each.upper)
    if lower > ceiling:
        return False, f"The solvers DISAGREE: a value of {upper:.10g} beats the bound {lower:.10g}."
    short = ", ".join(row.solver for row in rows if row.status != OPTIMAL)
    if not is_certified:
        spread = max(each.upper for each in brackets) - upper
        verdict = f"The solvers agree on {upper:.10g}, within {spread:.1g}. None is certified."
        return True, verdict + (f" Short of their tolerance: {short}." if short else "")
    proven = [each.bracket for each in trials if each.bracket and each.row.result is not None]
    lower, upper = max(each.lower for each in proven), min(each.upper for each in proven)
    verdict = f"The solvers agree: the infimum lies in [{min(lower, upper):.10g}, {upper:.10g}]."
    return True, verdict + (f" Short of a certificate: {short}." if short else "")
