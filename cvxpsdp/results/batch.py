"""The result of a batch: an array for each figure, and the counts of its verdicts."""

import collections
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from cvxpsdp.inputs.chunks import member_name
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.results.procrustes import ProcrustesDetails
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT
from cvxpsdp.results.summary import Note, Summary
from cvxpsdp.results.warnings import (
    ConvergenceWarning,
    NotAttainedWarning,
    RankWarning,
    warn_caller,
)

_FIGURES = ("objective", "infimum", "lower_bound", "gap")
_FLAGS = ("attained", "undecided", "_borderline")
_STATUSES = (OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT)
_LONGEST_STATUS = "infeasible_or_unbounded"


@dataclass(frozen=True, eq=False, repr=False)
class PSDPBatchResult:
    """The answers to a stack of problems, each with its certificate.

    It comes from `solve_batch` and `PSDPProblem.solve_batch`. Each attribute is a read-only array
    over the members, whose entries mean what they do in `PSDPResult`: for Maximize, the figures are
    those of the negated objective. A member with no solution has NaNs for its values.

    Attributes
    ----------
    A : (..., n, n) ndarray
        The solutions; where an infimum is not attained, a matrix close to it. For a CVXPY problem,
        those of its first PSD variable, or None if it has none.
    values : dict
        For each Variable of a CVXPY problem, its values, of shape ``(..., *variable.shape)``.
    objective : (...) ndarray
        The objective at `A`, measured on the data.
    infimum, lower_bound : (...) ndarray
        The best value found for the infimum, and a proven bound below it.
    gap : (...) ndarray
        The relative duality gap, beyond rounding.
    status : (...) ndarray of str
        ``"optimal"``, ``"optimal_inaccurate"`` or ``"user_limit"``. For a CVXPY problem, any of
        CVXPY's, such as ``"infeasible"``, ``"unbounded"`` and ``"solver_error"``.
    certified : (...) ndarray of bool
        Where `lower_bound` is proven, and `gap` and `violation` are within ``tol``.
    violation : (...) ndarray
        The worst relative violation of a constraint. It and `gap` are NaN where CVXPY solved.
    attained : (...) ndarray of bool
        Where some matrix is known to attain the infimum.
    undecided : (...) ndarray of bool
        Where the accuracy reached cannot tell, so that `solve` would say None. The infimum is known
        not to be attained where neither this nor `attained` is true.
    """

    A: Array
    objective: Array
    infimum: Array
    lower_bound: Array
    gap: Array
    status: Array
    attained: Array
    undecided: Array
    _borderline: Array = field(repr=False)
    values: Mapping[Any, Array]
    certified: Array
    violation: Array

    def _counts(self) -> dict[str, int]:
        counts = {status: int(np.count_nonzero(self.status == status)) for status in _STATUSES}
        if sum(counts.values()) < self.status.size:
            others = self.status[~np.isin(self.status, _STATUSES)]
            counts |= collections.Counter(others.tolist())
        return {status: count for status, count in counts.items() if count}

    def _notes(self) -> list[Note]:
        """The gravest first."""
        failures = [status for status in self._counts() if status not in _STATUSES]
        caveats = (
            *(
                (
                    self.status == each,
                    f'the status is "{each}"',
                    "Their values are NaN.",
                    ConvergenceWarning,
                )
                for each in failures
            ),
            (
                self.status == USER_LIMIT,
                "max_iters was reached before tol",
                "Raise max_iters.",
                ConvergenceWarning,
            ),
            (
                self.status == OPTIMAL_INACCURATE,
                "rounding kept the solver or the returned A short of tol",
                "Loosen tol, or add a ridge.",
                ConvergenceWarning,
            ),
            (
                self._borderline,
                "X has singular values near the rank cut-off",
                "Add a ridge, or give those to solve with an rcond.",
                RankWarning,
            ),
            (
                ~(self.attained | self.undecided) & np.isfinite(self.infimum),
                "the infimum is not attained, so that A only comes close and may be large",
                "Add a ridge, or take more measurements.",
                NotAttainedWarning,
            ),
        )
        return [
            (
                f"In {np.count_nonzero(where):,} of {where.size:,} problems {what}; the first is "
                f"{member_name(int(where.argmax()), where.shape)}. {advice}",
                category,
            )
            for where, what, advice, category in caveats
            if where.any()
        ]

    def _summary(self) -> Summary:
        count, order = self.status.size, "" if self.A is None else f" of order {self.A.shape[-1]}"
        headline = f"PSD fits: {count:,} problem{'s' * (count != 1)}{order}"
        if not count:
            return Summary(headline, [], [])
        yes, undecided = np.count_nonzero(self.attained), np.count_nonzero(self.undecided)
        verdicts = {"yes": yes, "no": count - yes - undecided, "undecided": undecided}
        infima, gaps = (figures[np.isfinite(figures)] for figures in (self.infimum, self.gap))
        rows = [
            ("status", ", ".join(f"{k:,} {status}" for status, k in self._counts().items())),
            (
                "infimum",
                f"from {infima.min():.6g} to {infima.max():.6g}" if infima.size else "none",
            ),
            ("largest gap", f"{gaps.max():.1e}" if gaps.size else "none"),
            ("attained", ", ".join(f"{k:,} {verdict}" for verdict, k in verdicts.items() if k)),
        ]
        if self.values:
            rows.insert(1, ("certified", f"{np.count_nonzero(self.certified):,}"))
        return Summary(headline, rows, self._notes())

    def __str__(self) -> str:
        return self._summary().as_text()

    def __repr__(self) -> str:
        return f"PSDPBatchResult(shape={self.status.shape}, status={self._counts()})"

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def record_type(X: Array, B: Array) -> np.dtype[Any]:
    """What is kept of one member. Dask maps a block to one array, so all of it is one record."""
    n, is_complex = X.shape[-2], "c" in (X.dtype.kind, B.dtype.kind)
    fields = [
        ("A", complex if is_complex else float, (n, n)),
        *((name, float) for name in _FIGURES),
        ("status", f"U{max(map(len, _STATUSES))}"),
        *((name, bool) for name in _FLAGS),
    ]
    return np.dtype(fields, align=True)


def as_record(result: PSDPResult) -> tuple[Any, ...]:
    """The record of a member that was solved alone."""
    assert isinstance(result._details, ProcrustesDetails)
    flags = bool(result.attained), result.attained is None, result._details.is_borderline
    return (result.A, *(getattr(result, name) for name in _FIGURES), result.status, *flags)


def from_records(records: Array) -> PSDPBatchResult:
    """The result that holds these records, with no copy."""
    records.flags.writeable = False
    fields = {name: records[name] for name in records.dtype.names or ()}
    certified = np.broadcast_to(records["status"] == OPTIMAL, records.shape)
    violation = np.broadcast_to(0.0, records.shape)
    return PSDPBatchResult(**fields, values={}, certified=certified, violation=violation)


def problem_record_type(variables: Sequence[Any]) -> np.dtype[Any]:
    """What is kept of one member of a CVXPY problem. The values are named by their numbers."""
    fields = [
        *((str(k), complex if v.is_complex() else float, v.shape) for k, v in enumerate(variables)),
        *((name, float) for name in (*_FIGURES, "violation")),
        ("status", f"U{len(_LONGEST_STATUS)}"),
        *((name, bool) for name in (*_FLAGS, "certified")),
    ]
    return np.dtype(fields, align=True)


def as_problem_record(
    status: str, value: float, result: PSDPResult | None, values: Sequence[Any]
) -> tuple[Any, ...]:
    """The record of a member that was solved alone; by CVXPY, if there is no result."""
    values = [
        math.nan if each is None else each.toarray() if scipy.sparse.issparse(each) else each
        for each in values
    ]
    if result is None:
        is_open = status not in (INFEASIBLE, UNBOUNDED)
        figures = (value, value, -math.inf if is_open else value, math.nan, math.nan)
        return (*values, *figures, status, False, is_open, False, False)
    is_borderline = isinstance(result._details, ProcrustesDetails) and result._details.is_borderline
    flags = bool(result.attained), result.attained is None, is_borderline, result.certified
    own = (getattr(result, name) for name in (*_FIGURES, "violation"))
    return (*values, *own, status, *flags)


def from_problem_records(
    records: Array, variables: Sequence[Any], principal: Any
) -> PSDPBatchResult:
    """The result that holds these records, with no copy. `principal` is the variable called A."""
    records.flags.writeable = False
    fields: dict[str, Any] = {name: records[name] for name in records.dtype.names or ()}
    values = {variable: fields.pop(str(k)) for k, variable in enumerate(variables)}
    fields["A"] = None if principal is None else values[principal]
    return PSDPBatchResult(**fields, values=values)


def warn_once(result: PSDPBatchResult) -> None:
    """Raise all of a batch's caveats as one warning, of the gravest category among them."""
    if notes := result._notes():
        warn_caller(" ".join(note for note, _ in notes), notes[0][1] or UserWarning)
