"""What the solvers said of one problem, and whether they agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp

from cvxpsdp.curves import Curve, Step, by_reruns
from cvxpsdp.plots import plot_curves
from cvxpsdp.results.result import Bracket, PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, UNBOUNDED
from cvxpsdp.results.tables import html_table, text_table

_HEADER = ("solver", "status", "objective", "min eig", "gap", "iterations", "time (s)")
_FORMATS = (".10g", ".1e", ".1e", "d", ".3f")
_FAILURES = ("refused", cp.SOLVER_ERROR)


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


class Trial(NamedTuple):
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
    rerun: "Callable[[int], Trial] | None" = None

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
    _trials: tuple[Trial, ...] = field(default=(), compare=False)

    @cached_property
    def curves(self) -> dict[str, Curve]:
        """The error of each solver against iterations and time."""
        reference = next((row.objective for row in self.rows if row.status == OPTIMAL), math.nan)
        answered = [each for each in self._trials if math.isfinite(each.row.objective)]
        curves = {each.row.solver: each.curve(reference) for each in answered}
        return {label: curve for label, curve in curves.items() if len(curve.error)}

    def plot(self, axes: Any = None) -> Any:
        """Draw the error of every solver against time, and against iterations.

        The error is the relative duality gap wherever a solver's iterates can be had, and otherwise
        the solver's own measure. A note at the foot of the figure says which. The gap alone does
        not show how well side constraints hold, so a solver may go on after its gap is small.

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


def verdict_on(trials: list[Trial]) -> tuple[bool, str]:
    """Whether the answers bear one another out, and the same in words."""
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
