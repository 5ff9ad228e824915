"""Cross-validation: one problem, every solver, and a verdict from their bounds."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp

from cvxpsdp.arrays import array_model
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.modeling.recognition import Recogniser
from cvxpsdp.modeling.routing import check_parameters
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.procrustes.reduction import reduce_model
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, UNBOUNDED
from cvxpsdp.results.tables import html_table, text_table
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.options import AUTO, Options
from cvxpsdp.solvers.registry import choose, family_of

_HEADER = ("solver", "status", "objective", "min eig", "gap", "iterations", "time (s)")


class Row(NamedTuple):
    """One solver's line in a report.

    Attributes
    ----------
    status
        As in `PSDPResult`, or ``"solver_error"``, or ``"refused"`` for lack of memory.
    min_eigenvalue
        Of the matrix as the solver returned it, before any projection onto the cone. For a conic
        solver on the reduced problem, that matrix is the block of A on the range of X.
    result
        None if the solver failed or was refused, and then `message` says why.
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


@dataclass(frozen=True)
class Report:
    """The outcome of `cross_validate`. It prints as a table.

    Attributes
    ----------
    rows : tuple of Row
    agree : bool
        Whether the answers bear one another out: at least two solvers gave one, at least one is
        certified, and no value lies below another solver's lower bound. Or all found the model
        infeasible, or all unbounded.
    """

    rows: tuple[Row, ...]
    agree: bool
    _verdict: str

    def _cells(self) -> list[tuple[str, ...]]:
        cells = []
        for solver, status, objective, eigenvalue, gap, iterations, seconds, result, _ in self.rows:
            figures = f"{objective:.10g} {eigenvalue:.1e} {gap:.1e} {iterations} {seconds:.3f}"
            cells.append((solver, status, *(figures.split() if result else "-----")))
        return cells

    def _notes(self) -> list[str]:
        return [f"{row.solver}: {row.message}" for row in self.rows if row.message] + [
            self._verdict
        ]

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

    Each row is the solver's own answer, with no closed form to help it, judged by the same
    certificate. A solver that fails, or would not fit in memory, is a row and not an exception.

    Parameters
    ----------
    X : array_like or cvxpy.Problem
        As in `solve`; or a problem that the built-in solvers take, which is left as it is.
    B : array_like, optional
        As in `solve`.
    solvers : sequence of str, optional
        By default the built-in solvers that apply, SCS and Clarabel. Where size allows, Clarabel
        runs a second time on the model as written, so that one row does not share our reduction.
    tol, max_iters, time_limit, rcond : optional
        As in `solve`, for each solver.
    **model
        ``ridge``, ``min_eig``, ``weights`` and ``symmetric``, as in `solve`; for arrays only.

    Returns
    -------
    Report
        With ``agree`` and ``rows``.
    """
    if isinstance(solvers, str):
        raise TypeError(f"solvers must be a list of names, but is the one string {solvers!r}.")
    shared: dict[str, Any] = {"tol": tol, "max_iters": max_iters, "time_limit": time_limit}
    shared |= {"rcond": rcond, "unaided": True}
    is_problem = isinstance(X, cp.Problem)
    shapes = [each.shape for each in X.variables()] if is_problem else [getattr(X, "shape", ())]
    with threads_for(*shapes):
        problem, reduced = _as_model(X, B, model, Options(**shared).rcond)
    family = family_of(problem)
    if solvers is None:
        chosen = [
            each
            for each in family.solvers
            if each.refusal(reduced) is None and each.is_affordable(reduced) and each.name != AUTO
        ]
    else:
        chosen = [choose(family, Options(solver=name)) for name in solvers]
    if not chosen:
        raise ValueError("solvers is empty.")
    runs = [Options(solver=each.name, **shared) for each in chosen]
    written = {each.name for each in chosen if each.suits_as_written(problem, reduced)}
    runs += [Options(solver=name, reduce=False, **shared) for name in written]
    with threads_for(*shapes):
        rows = tuple(_row(problem, reduced, options) for options in runs)
    return Report(rows, *_verdict(rows))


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
    try:
        match, reduced = Recogniser().recognise(X, rcond)
        return match.model, reduced
    except UnsupportedModelError as reason:
        raise ValueError(f"This model has no certificate to compare by. {reason}") from None


def _row(model: Any, reduced: Any, options: Options) -> Row:
    label = options.solver + ("" if options.reduce else " (as written)")
    started = time.perf_counter()
    try:
        result = run(model, options, reduced)
    except MemoryError as error:
        return Row(label, "refused", message=str(error))
    except Exception as error:
        return Row(label, "solver_error", time=time.perf_counter() - started, message=str(error))
    eigenvalue = result._details.smallest_eigenvalue()
    figures = (result.objective, eigenvalue, result.gap, result.iterations, result.solve_time)
    return Row(label, result.status, *figures, result)


def _verdict(rows: tuple[Row, ...]) -> tuple[bool, str]:
    results = [row.result for row in rows if row.result is not None]
    if len(results) < 2:
        return False, "No verdict: fewer than two solvers gave an answer."
    statuses = {result.status for result in results}
    if statuses in ({INFEASIBLE}, {UNBOUNDED}):
        return True, f"The solvers agree that the model is {statuses.pop()}."
    if OPTIMAL not in statuses:
        return False, "No verdict: no solver certified its answer."
    if statuses & {INFEASIBLE, UNBOUNDED}:
        return False, "The solvers DISAGREE on whether the model is feasible and bounded."

    brackets = [each for result in results if (each := result._details.bracket()) is not None]
    lower = max(each.lower for each in brackets)
    _, upper, ceiling = min(brackets, key=lambda each: each.upper)
    if lower > ceiling:
        return False, f"The solvers DISAGREE: a value of {upper:.10g} beats the bound {lower:.10g}."
    verdict = f"The solvers agree: the infimum lies in [{min(lower, upper):.10g}, {upper:.10g}]."
    short = [row.solver for row in rows if row.result is not None and row.status != OPTIMAL]
    return True, verdict + (f" Short of a certificate: {', '.join(short)}." if short else "")
