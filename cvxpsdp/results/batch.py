"""The result of a batch: an array for each figure, and the counts of its verdicts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxpsdp.inputs.chunks import member_name
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.results.procrustes import ProcrustesDetails
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT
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


@dataclass(frozen=True, eq=False, repr=False)
class PSDPBatchResult:
    """The answers to a stack of PSD Procrustes problems, each with its certificate.

    It comes from `solve_batch`. Each attribute is a read-only array over the members, whose entries
    mean what they do in `PSDPResult`.

    Attributes
    ----------
    A : (..., n, n) ndarray
        The solutions; where an infimum is not attained, a matrix close to it.
    objective : (...) ndarray
        The objective at `A`, measured on the data.
    infimum, lower_bound : (...) ndarray
        The best value found for the infimum, and a proven bound below it.
    gap : (...) ndarray
        The relative duality gap, beyond rounding.
    status : (...) ndarray of str
        ``"optimal"``, which means certified; ``"optimal_inaccurate"``; or ``"user_limit"``.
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

    def _counts(self) -> dict[str, int]:
        counts = {status: int(np.count_nonzero(self.status == status)) for status in _STATUSES}
        return {status: count for status, count in counts.items() if count}

    def _notes(self) -> list[Note]:
        """The gravest first."""
        caveats = (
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
                ~(self.attained | self.undecided),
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
        count, n = self.status.size, self.A.shape[-1]
        headline = f"PSD Procrustes: {count:,} problem{'s' * (count != 1)} of order {n}"
        if not count:
            return Summary(headline, [], [])
        yes, undecided = np.count_nonzero(self.attained), np.count_nonzero(self.undecided)
        verdicts = {"yes": yes, "no": count - yes - undecided, "undecided": undecided}
        rows = [
            ("status", ", ".join(f"{k:,} {status}" for status, k in self._counts().items())),
            ("infimum", f"from {self.infimum.min():.6g} to {self.infimum.max():.6g}"),
            ("largest gap", f"{self.gap.max():.1e}"),
            ("attained", ", ".join(f"{k:,} {verdict}" for verdict, k in verdicts.items() if k)),
        ]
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
    return PSDPBatchResult(**{name: records[name] for name in records.dtype.names or ()})


def warn_once(result: PSDPBatchResult) -> None:
    """Raise all of a batch's caveats as one warning, of the gravest category among them."""
    if notes := result._notes():
        warn_caller(" ".join(note for note, _ in notes), notes[0][1] or UserWarning)
