"""The result of a solve, in the user's units."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpsdp.core import summary
from cvxpsdp.core.answer import OPTIMAL, OPTIMAL_INACCURATE, Answer, Matrix, hermitian_gram
from cvxpsdp.core.linalg import (
    Array,
    adjoint,
    complement,
    hermitian_part,
    is_psd,
    norm,
    split,
    to_double,
)
from cvxpsdp.core.memory import require_memory
from cvxpsdp.core.validation import as_number, as_square

_HISTORY = np.dtype(
    (np.record, [("iteration", int), ("objective", float), ("gap", float), ("time", float)])
)


@dataclass(frozen=True, eq=False, repr=False)
class PSDPResult:
    """The answer to a PSD Procrustes problem, with its certificate.

    Results come from `solve` and from `PSDPProblem.diagnostics`. They are immutable, and their
    arrays are read-only.

    Attributes
    ----------
    A : ndarray
        The solution; where the infimum is not attained, a matrix within `epsilon` of it. Formed on
        first use.
    factor : ndarray or None
        F with A = FFᴴ. None where A need not be Hermitian PSD.
    dual : ndarray
        The multiplier of A ⪰ 0: (AX − B)Xᴴ + X(AX − B)ᴴ at the optimum. Formed on first use.
    objective : float
        The objective at `A`, measured on the data.
    infimum, lower_bound : float
        The best value found for the infimum, and a proven bound below it.
    gap : float
        The relative distance from the solver's answer down to its lower bound, beyond rounding.
    violation : float
        The relative violation of the linear equalities; 0 where there are none.
    attained : bool or None
        Whether some matrix attains the infimum. None where the accuracy reached cannot tell.
    unique : bool
        Whether exactly one does.
    rank_X : int
        The numerical rank of X.
    epsilon : float
        How far above an unattained infimum `A` was asked to lie, as a squared residual.
    status : str
        ``"optimal"`` (certified), ``"optimal_inaccurate"``, ``"user_limit"`` or ``"infeasible"``.
        An infeasible result has no `A`, `factor` or `dual`: they are None.
    solver : str
        What ran; ``"closed-form"`` if no solver had to.
    iterations : int
    solve_time : float
        In seconds.
    history : numpy.recarray
        ``iteration``, ``objective``, ``gap`` and ``time`` of the start and of each iteration.
    """

    status: str
    objective: float
    infimum: float
    lower_bound: float
    gap: float
    violation: float
    attained: bool | None
    unique: bool
    rank_X: int
    epsilon: float
    solver: str
    iterations: int
    solve_time: float
    _answer: Answer = field(repr=False)
    _matrix: Matrix | None = field(repr=False)

    @cached_property
    def A(self) -> Array:
        """The solution."""
        if self._matrix is None:
            return _ABSENT
        factor, dense, _ = self._matrix
        if dense is None:
            assert factor is not None
            advice = "Use result.factor, which is F in A = F @ F.conj().T"
            is_shifted = self._answer.reduced.lower is not None
            self._require_square("A", advice + ", and is thin without min_eig" * is_shifted + ".")
            dense = hermitian_gram(factor)
            dense *= self._answer.reduced.unit_A
        else:
            dense = dense * self._answer.reduced.unit_A
        if self._answer.reduced.model.flipped:
            dense = adjoint(dense)
        return _frozen(self._answer.reduced.shift(dense, 1))

    @cached_property
    def factor(self) -> Array | None:
        """F with A = FFᴴ."""
        if self._matrix is None or self._matrix.factor is None:
            return None
        reduced = self._answer.reduced
        if reduced.lower is None:
            return _frozen(self._matrix.factor * math.sqrt(reduced.unit_A))
        return _frozen(split(self.A)[0]) if is_psd(self.A) else None

    @cached_property
    def dual(self) -> Array:
        """The multiplier of the cone constraint."""
        reduced, point = self._answer.reduced, self._answer.point
        if point is None:
            return _ABSENT
        self._require_square("dual", "Work with result.factor and the residual instead.")
        slope = reduced.model.outer.slope(point.value * reduced.unit_f)
        scale = 2 * slope * reduced.unit_f / reduced.unit_A
        return _frozen(scale * hermitian_gram(reduced.expand(point.dual, 0.5)))

    @cached_property
    def history(self) -> np.recarray[Any, Any]:
        """The progress of the solver."""
        report = self._answer.reduced.report
        rows = [(k, report(value), gap, time) for k, value, gap, time in self._answer.history]
        return _frozen(np.array(rows, dtype=_HISTORY)).view(np.recarray)

    @cached_property
    def free_basis(self) -> Array:
        """Orthonormal columns U₂ for the directions that the data leaves free; see `minimizer`."""
        reduced = self._answer.reduced
        if reduced.coupling is None:
            return _frozen(reduced.U[:, :0])
        self._require_square("free_basis", "It is the complement of the range of X.")
        fixed = reduced.U
        if reduced.basis is not None:
            fixed = np.hstack([fixed, complement(reduced.basis)])
        return _frozen(complement(fixed))

    def minimizer(self, increment: ArrayLike) -> Array:
        """Another matrix that attains the infimum.

        The minimisers are exactly A + U₂·increment·U₂ᴴ, where U₂ is `free_basis` and the increment
        is PSD. In Theorem 3.1 of Gillis and Sharma, the free block is K = U₂ᴴAU₂ + increment.

        Parameters
        ----------
        increment : (k, k) array_like
            Hermitian PSD, where `free_basis` has k columns.

        Returns
        -------
        ndarray
            The minimiser. A zero increment gives `A`, the one of least rank and norm.

        Raises
        ------
        ValueError
            If no minimiser is known to exist, or the increment is not PSD.
        """
        if not self.attained:
            raise ValueError(
                f"No minimiser is known to exist (attained is {self.attained}); with_epsilon "
                "gives matrices that come close to the infimum."
            )
        if not self._answer.reduced.model.symmetric:
            raise ValueError("minimizer describes the symmetric problem, but symmetric is False.")
        basis = self.free_basis
        if self.unique:
            if np.size(increment):
                raise ValueError("increment must have shape (0, 0): the minimiser is unique.")
            return self.A.copy()
        block = to_double(as_square("increment", increment, basis.shape[1]))
        if norm(block - adjoint(block)) > 1e-12 * norm(block) or not is_psd(block):
            raise ValueError("increment must be Hermitian and positive semidefinite.")
        return self.A + hermitian_part(basis @ block @ adjoint(basis))

    def with_epsilon(self, epsilon: float) -> "PSDPResult":
        """The result for another `epsilon`, without solving again.

        Parameters
        ----------
        epsilon : float
            How far above an unattained infimum A may lie.

        Returns
        -------
        PSDPResult
            Its status is ``"optimal_inaccurate"`` if double precision cannot hold such an A. If the
            infimum is attained, A is as before.
        """
        result = assemble(self._answer, as_number("epsilon", epsilon, strict=True), self.solve_time)
        summary.warn(result, expected=True)
        return result

    def _require_square(self, name: str, advice: str) -> None:
        n = len(self._answer.reduced.U)
        size = n * n * self._answer.reduced.C.itemsize
        require_memory(size, f"The dense {n:,} x {n:,} result.{name}", advice)

    def __str__(self) -> str:
        return summary.as_text(self)

    def __repr__(self) -> str:
        return (
            f"PSDPResult(status={self.status!r}, infimum={self.infimum:.10g}, gap={self.gap:.1e}, "
            f"attained={self.attained}, solver={self.solver!r})"
        )

    def _repr_html_(self) -> str:
        return summary.as_html(self)


# What an infeasible result holds for A and dual. Typed loosely, so that users of type checkers need
# not guard against a None that only equalities can cause.
_ABSENT: Any = None


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def assemble(answer: Answer, epsilon: float | None, solve_time: float) -> PSDPResult:
    """Build the matrix for an answer, check it on the data, and put all in the user's units."""
    reduced, point, status = answer.reduced, answer.point, answer.status
    matrix, aim, objective = None, math.nan, math.inf
    if point is not None:
        aim, acceptable = answer.allowance(epsilon)
        matrix = answer.matrix(aim)
        objective = matrix.objective
        # Far below the infimum is as telling as far above: rounding has taken over.
        slack = 0 if objective > point.value else point.excess + point.floor
        if status == OPTIMAL and not abs(objective - point.value) <= acceptable + slack:
            status = OPTIMAL_INACCURATE
    infimum = min(answer.infimum, objective)
    return PSDPResult(
        status=status,
        objective=reduced.report(objective),
        infimum=reduced.report(infimum),
        lower_bound=reduced.report(min(answer.bound, infimum)),
        gap=math.nan if point is None else point.gap,
        violation=math.inf if point is None else point.violation,
        attained=answer.attained,
        unique=point is not None and reduced.coupling is None,
        rank_X=reduced.spectrum.rank,
        epsilon=aim * reduced.unit_f,
        solver=answer.solver,
        iterations=answer.history[-1][0] if answer.history else 0,
        solve_time=solve_time,
        _answer=answer,
        _matrix=matrix,
    )
