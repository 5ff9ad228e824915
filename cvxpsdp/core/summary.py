"""A result in words: its printed form and its warnings.

All of it is ASCII, so that it prints on any console.
"""

import textwrap
from typing import TYPE_CHECKING

from cvxpsdp.core.answer import INFEASIBLE, OPTIMAL, USER_LIMIT
from cvxpsdp.core.exceptions import (
    ConvergenceWarning,
    NotAttainedWarning,
    RankWarning,
    warn_caller,
)
from cvxpsdp.core.linalg import adjoint, norm
from cvxpsdp.core.tables import html_table, text_table

if TYPE_CHECKING:
    from cvxpsdp.core.result import PSDPResult


def as_text(result: "PSDPResult") -> str:
    """A few plain lines."""
    lines = [_headline(result), textwrap.indent(text_table(_rows(result)), "  ")]
    return "\n".join(lines + [textwrap.fill(note, 96) for note, _ in _notes(result)])


def as_html(result: "PSDPResult") -> str:
    """The same as a table."""
    return html_table(_headline(result), _rows(result), [note for note, _ in _notes(result)])


def warn(result: "PSDPResult", *, expected: bool = False) -> None:
    """Warn of all that the user must know; if the caveats are `expected`, of the status alone."""
    for note, category in _notes(result):
        if category is ConvergenceWarning or not expected:
            warn_caller(note, category)


def _headline(result: "PSDPResult") -> str:
    return (
        f"PSD Procrustes: {result.status} ({result.solver}, {result.iterations} iterations, "
        f"{1000 * result.solve_time:,.1f} ms)"
    )


def _rows(result: "PSDPResult") -> list[tuple[str, str]]:
    reduced = result._answer.reduced
    rank = ("rank of X", f"{result.rank_X} of {len(reduced.U)}")
    if result.status == INFEASIBLE:
        return [rank]
    if result.attained is None:
        attained = "undecided at this accuracy"
    elif not result.attained:
        attained = "no"
    elif result.unique:
        attained = "yes, by exactly one matrix"
    else:
        which = "least rank and norm" if reduced.model.symmetric else "modest norm"
        attained = f"yes, by many matrices; A is the one of {which}"
    rows = [
        ("objective", f"{result.objective:.10g}"),
        ("infimum", f"{result.infimum:.10g}"),
        ("lower bound", f"{result.lower_bound:.10g} (relative gap {result.gap:.1e})"),
    ]
    if reduced.model.equalities is not None:
        rows.append(("violation", f"{result.violation:.1e}"))
    return [*rows, ("attained", attained), rank]


def _notes(result: "PSDPResult") -> list[tuple[str, type[Warning]]]:
    notes: list[tuple[str, type[Warning]]] = []
    if result.status != OPTIMAL:
        notes.append((_status_note(result), ConvergenceWarning))
    if result.attained is False and result.status != INFEASIBLE:
        notes.append((_attainment_note(result), NotAttainedWarning))
    reduced = result._answer.reduced
    if reduced.spectrum.borderline and not reduced.model.ridge:
        values = reduced.spectrum.borderline
        listed = ", ".join(f"{value:.1e}" for value in values[:3]) + ", ..." * (len(values) > 3)
        note = (
            f"X has singular values close to the rank cut-off: {listed} against "
            f"{reduced.spectrum.cutoff:.1e}, relative to the largest. The answer depends on which "
            f"count as zero (the rank was taken as {result.rank_X}); set rcond to choose."
        )
        notes.append((note, RankWarning))
    return notes


def _status_note(result: "PSDPResult") -> str:
    if result.status == INFEASIBLE:
        return "The model is infeasible: no matrix in the cone satisfies its equalities."
    if result._answer.status == OPTIMAL:
        aim = "" if result.attained else f", which misses epsilon = {result.epsilon:.1e}"
        return (
            f"The infimum is certified, but the returned A lies {_excess(result):.1e} from it"
            f"{aim}. With ||A|| = {norm_of_A(result):.1e}, rounding and any singular values "
            "dropped from X allow no better. A larger epsilon, or a ridge, keeps A smaller."
        )
    reached = f"a relative gap of {result.gap:.1e}"
    if result.violation:
        reached += f" and a constraint violation of {result.violation:.1e}"
    if result.status == USER_LIMIT:
        how, advice = "reached its limit", "Raise max_iters or time_limit"
    else:
        how, advice = "could get no further", "Loosen tol"
    if result.solver != "AN-ADMM":
        advice += ', or use solver="AN-ADMM", which conditioning barely slows'
    return (
        f"{result.solver} {how} after {result.iterations} iterations, with {reached} "
        f"(tol = {result._answer.tol:g}). {advice}."
    )


def _attainment_note(result: "PSDPResult") -> str:
    excess = _excess(result)
    missed = ""
    if result.status == OPTIMAL and excess > result.epsilon:
        missed = f" (rounding puts the default epsilon, {result.epsilon:.1e}, out of reach)"
    return (
        "The infimum is not attained: only ever larger matrices approach it. The returned A lies "
        f"{excess:.1e} above it{missed}, with ||A|| = {norm_of_A(result):.1e}. For a smaller A, "
        "raise epsilon, add a ridge, or take more measurements, so that X has full row rank."
    )


def _excess(result: "PSDPResult") -> float:
    assert result._matrix is not None
    return abs(result._matrix.objective - result._answer.infimum) * result._answer.reduced.unit_f


def norm_of_A(result: "PSDPResult") -> float:
    """‖A‖_F, from the factor alone where that can be done."""
    assert result._matrix is not None
    if result._answer.reduced.lower is not None and result._matrix.dense is not None:
        return norm(result.A)
    factor, dense, _ = result._matrix
    if dense is None:
        assert factor is not None
        dense = adjoint(factor) @ factor
    return norm(dense) * result._answer.reduced.unit_A
