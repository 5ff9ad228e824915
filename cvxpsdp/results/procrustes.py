"""The result of a pure problem: its matrices in the user's units, and its caveats."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpsdp.numerics.linalg import (
    Array,
    adjoint,
    complement,
    eigh,
    hermitian_gram,
    hermitian_part,
    is_psd,
    norm,
    split,
)
from cvxpsdp.numerics.memory import require_memory
from cvxpsdp.procrustes.diagnosis import Diagnosis, Matrix
from cvxpsdp.results.result import Bracket, Details, PSDPResult, shortfall
from cvxpsdp.results.status import OPTIMAL, OPTIMAL_INACCURATE
from cvxpsdp.results.summary import Note
from cvxpsdp.results.warnings import ConvergenceWarning, NotAttainedWarning, RankWarning


def assemble(diagnosis: Diagnosis, epsilon: float | None, solve_time: float = 0.0) -> PSDPResult:
    """Build the matrix for a diagnosis, check it on the data, and put all in the user's units."""
    reduced, point, status = diagnosis.reduced, diagnosis.point, diagnosis.status
    aim, acceptable = diagnosis.allowance(epsilon)
    matrix = diagnosis.matrix(aim)
    objective = matrix.objective
    # Far below the infimum is as telling as far above: rounding has taken over.
    slack = 0 if objective > point.value else point.excess + point.floor
    if status == OPTIMAL and not abs(objective - point.value) <= acceptable + slack:
        status = OPTIMAL_INACCURATE
    infimum = min(diagnosis.infimum, objective)
    return PSDPResult(
        status=status,
        objective=reduced.report(objective),
        infimum=reduced.report(infimum),
        lower_bound=reduced.report(min(reduced.proven(diagnosis.bound), infimum)),
        gap=point.gap,
        certified=point.meets(diagnosis.tol),
        violation=0.0,
        attained=diagnosis.attained,
        unique=reduced.coupling is None,
        rank_X=reduced.spectrum.rank,
        epsilon=aim * reduced.unit_f,
        solver=diagnosis.solver,
        iterations=diagnosis.history[-1][0],
        solve_time=solve_time,
        _details=ProcrustesDetails(diagnosis, matrix),
    )


@dataclass(frozen=True, eq=False)
class ProcrustesDetails(Details):
    """A diagnosis and the matrix built for it, both in the units of the reduced model."""

    diagnosis: Diagnosis
    built: Matrix

    def matrix(self) -> Array:
        return self._A

    @cached_property
    def _A(self) -> Array:
        reduced, (factor, dense, _) = self.diagnosis.reduced, self.built
        if dense is None:
            assert factor is not None
            advice = "Use result.factor, which is F in A = F @ F.conj().T"
            is_shifted = reduced.lower is not None
            self._require_square("A", advice + ", and is thin without min_eig" * is_shifted + ".")
            dense = hermitian_gram(factor)
        else:
            dense = dense * reduced.unit_A
        return reduced.shift(adjoint(dense) if reduced.model.flipped else dense, 1)

    def factor(self) -> Array | None:
        if self.built.factor is None:
            return None
        reduced = self.diagnosis.reduced
        if reduced.lower is None:
            return self.built.factor
        return split(self._A)[0] if is_psd(self._A) else None

    def dual(self) -> Array:
        reduced, point = self.diagnosis.reduced, self.diagnosis.point
        self._require_square("dual", "Work with result.factor and the residual instead.")
        # The direction of a residual that is all rounding would be a false subgradient of its norm.
        slope = reduced.model.outer.slope(
            (point.value > point.noise) * point.value * reduced.unit_f
        )
        scale = 2 * slope * reduced.unit_f / reduced.unit_A
        return scale * hermitian_gram(reduced.expand(point.dual, 0.5))

    def history(self) -> list[tuple[int, float, float, float]]:
        report = self.diagnosis.reduced.report
        return [(k, report(value), gap, time) for k, value, gap, time in self.diagnosis.history]

    def free_basis(self) -> Array:
        reduced = self.diagnosis.reduced
        if reduced.coupling is None:
            return reduced.U[:, :0]
        self._require_square("free_basis", "It is the complement of the range of X.")
        fixed = reduced.U
        if reduced.basis is not None:
            fixed = np.hstack([fixed, complement(reduced.basis)])
        return complement(fixed)

    def check_minimizers(self) -> None:
        if not self.diagnosis.reduced.model.symmetric:
            raise ValueError("minimizer describes the symmetric problem, but symmetric is False.")

    def with_epsilon(self, result: PSDPResult, epsilon: float) -> PSDPResult:
        return assemble(self.diagnosis, epsilon, result.solve_time)

    def norm_of_A(self) -> float:
        reduced, (factor, dense, _) = self.diagnosis.reduced, self.built
        if reduced.lower is not None and dense is not None:
            return norm(reduced.shift(dense * reduced.unit_A, 1))
        if dense is None:
            assert factor is not None
            return norm(adjoint(factor) @ factor / reduced.unit_A) * reduced.unit_A
        return norm(dense) * reduced.unit_A

    def smallest_eigenvalue(self) -> float:
        if self.diagnosis.raw_eigenvalue is not None:
            return self.diagnosis.raw_eigenvalue
        if len(self.diagnosis.reduced.U) > 2000 and self.built.dense is None:
            return 0.0  # a thin factor
        return float(eigh(hermitian_part(self._A))[0][0])

    def bracket(self) -> Bracket:
        point, report = self.diagnosis.point, self.diagnosis.reduced.report
        tol = max(self.diagnosis.tol, 1e-12)
        room = 10 * (tol * abs(point.value) + point.floor)
        lower = self.diagnosis.reduced.proven(point.bound)
        return Bracket(report(lower), report(point.value), report(point.value + room))

    def rows(self, result: PSDPResult) -> list[tuple[str, str]]:
        reduced = self.diagnosis.reduced
        if result.attained is None:
            attained = "undecided at this accuracy"
        elif not result.attained:
            attained = "no"
        elif result.unique:
            attained = "yes, by exactly one matrix"
        else:
            which = "least rank and norm" if reduced.model.symmetric else "modest norm"
            attained = f"yes, by many matrices; A is the one of {which}"
        return [
            ("objective", f"{result.objective:.10g}"),
            ("infimum", f"{result.infimum:.10g}"),
            ("lower bound", f"{result.lower_bound:.10g} (relative gap {result.gap:.1e})"),
            ("attained", attained),
            ("rank of X", f"{result.rank_X} of {len(reduced.U)}"),
        ]

    @property
    def is_borderline(self) -> bool:
        """Whether the answer depends on where the singular values of X were cut."""
        reduced = self.diagnosis.reduced
        return bool(reduced.spectrum.borderline) and not reduced.model.ridge

    def notes(self, result: PSDPResult) -> list[Note]:
        notes: list[Note] = []
        if result.status != OPTIMAL:
            notes.append((self._status_note(result), ConvergenceWarning))
        if result.attained is False:
            notes.append((self._attainment_note(result), NotAttainedWarning))
        reduced = self.diagnosis.reduced
        if self.is_borderline:
            values = reduced.spectrum.borderline
            listed = ", ".join(f"{value:.1e}" for value in values[:3]) + ", ..." * (len(values) > 3)
            note = (
                f"The rank of X is unclear. Relative to its largest singular value, it has {listed}"
                f", and the cut-off for zero is {reduced.spectrum.cutoff:.1e}. The answer depends "
                f"on which count as zero (the rank was taken as {result.rank_X}); set rcond to "
                "choose the cut-off."
            )
            notes.append((note, RankWarning))
        return notes

    def _status_note(self, result: PSDPResult) -> str:
        if self.diagnosis.status == OPTIMAL:
            aim = "" if result.attained else f", which misses epsilon = {result.epsilon:.1e}"
            return (
                "The infimum is certified, but the objective at the returned A lies "
                f"{self._excess():.1e} from it{aim}. With ||A|| = {self.norm_of_A():.1e}, "
                "rounding and any singular values dropped from X allow no better. A larger "
                "epsilon, or a ridge (a penalty on ||A||^2), keeps A smaller."
            )
        advice = ', or use solver="AN-ADMM", which an ill-conditioned X barely slows'
        return shortfall(result, self.diagnosis.tol, advice * (result.solver != "AN-ADMM"))

    def _attainment_note(self, result: PSDPResult) -> str:
        excess, missed = self._excess(), ""
        if result.status == OPTIMAL and excess > result.epsilon:
            missed = f" (rounding puts the default epsilon, {result.epsilon:.1e}, out of reach)"
        return (
            "The infimum is not attained: there is no best A, because ever larger matrices fit "
            f"ever better. The returned A has ||A|| = {self.norm_of_A():.1e}, and its objective "
            f"lies {excess:.1e} above the infimum{missed}. For a smaller A, raise epsilon, add a "
            "ridge (a penalty on ||A||^2), or take measurements in more directions, until X has "
            "full row rank."
        )

    def _excess(self) -> float:
        return abs(self.built.objective - self.diagnosis.infimum) * self.diagnosis.reduced.unit_f

    def _require_square(self, name: str, advice: str) -> None:
        n = len(self.diagnosis.reduced.U)
        size = n * n * self.diagnosis.reduced.C.itemsize
        require_memory(size, f"The dense {n:,} x {n:,} result.{name}", advice)
