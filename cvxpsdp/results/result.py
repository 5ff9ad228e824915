"""The result of a solve, in the user's units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxpsdp.inputs.validation import as_number, as_square
from cvxpsdp.numerics.linalg import Array, adjoint, hermitian_part, is_psd, norm, to_double
from cvxpsdp.results import summary
from cvxpsdp.results.status import OPTIMAL, USER_LIMIT

_HISTORY = np.dtype(
    (np.record, [("iteration", int), ("objective", float), ("gap", float), ("time", float)])
)
_UNCERTIFIED = (
    'The answer is not certified: "optimal" means only that the solver passed its own stopping '
    "test. No lower bound within tol of the objective was found."
)


class Bracket(NamedTuple):
    """What one solver's own iterate proves about the infimum, in the user's units.

    Attributes
    ----------
    upper
        Infinite if the iterate breaks the constraints, since it may then lie anywhere.
    ceiling
        `upper`, with room for the tolerance and for rounding.
    """

    lower: float
    upper: float
    ceiling: float


class Details(ABC):
    """What a result holds beyond its figures. Each family of models has its own kind."""

    #: Whether the answer to a reduced model has failed its check on the model as read.
    is_refuted = False

    @abstractmethod
    def matrix(self) -> Array | None:
        """See `PSDPResult.A`."""

    @abstractmethod
    def factor(self) -> Array | None:
        """See `PSDPResult.factor`."""

    @abstractmethod
    def dual(self) -> Array | None:
        """See `PSDPResult.dual`."""

    @abstractmethod
    def history(self) -> list[tuple[int, float, float, float]]:
        """See `PSDPResult.history`."""

    @abstractmethod
    def free_basis(self) -> Array:
        """See `PSDPResult.free_basis`."""

    @abstractmethod
    def check_minimizers(self) -> None:
        """Raise ValueError unless `free_basis` describes all the minimisers."""

    @abstractmethod
    def with_epsilon(self, result: "PSDPResult", epsilon: float) -> "PSDPResult":
        """See `PSDPResult.with_epsilon`."""

    @abstractmethod
    def norm_of_A(self) -> float | None:
        """‖A‖_F, without forming A where that can be done; None if there is no A."""

    @abstractmethod
    def smallest_eigenvalue(self) -> float:
        """Of the matrix as the solver returned it, before any projection onto the cone."""

    @abstractmethod
    def bracket(self) -> Bracket | None:
        """For cross-validation; None if there is no iterate."""

    @abstractmethod
    def rows(self, result: "PSDPResult") -> list[tuple[str, str]]:
        """The printed figures."""

    @abstractmethod
    def notes(self, result: "PSDPResult") -> list[summary.Note]:
        """What the user must know."""


@dataclass(frozen=True, eq=False, repr=False)
class PSDPResult:
    """A fitted matrix, with the figures that say how good it is.

    Results come from `solve` and from `PSDPProblem.diagnostics`. They are immutable, and their
    arrays are read-only.

    Attributes
    ----------
    A : ndarray
        The solution; where the infimum is not attained, a matrix within `epsilon` of it. Formed on
        first use. In a larger model the first PSD variable, or None if it has none.
    factor : ndarray or None
        F with A = FFᴴ. None where A need not be Hermitian PSD.
    dual : ndarray
        The multiplier of A ⪰ 0. In a plain fit it is (AX − B)Xᴴ + X(AX − B)ᴴ at the optimum.
        Formed on first use.
    objective : float
        The objective at `A`, measured on the data.
    infimum, lower_bound : float
        The best value found, and a value that no matrix can beat, which may be −inf. The first
        differs from `objective` where matrices only approach it, and none attains it.
    gap : float
        The relative distance from the solver's answer down to its lower bound, less what rounding
        explains.
    certified : bool
        Whether a lower bound was found, and `gap` and `violation` are within ``tol``. This is
        checked in double precision.
    violation : float
        The worst violation of a constraint, relative to that constraint's own scale.
    attained : bool or None
        Whether some matrix attains the infimum. None where the accuracy reached cannot tell.
    unique : bool or None
        Whether exactly one does. None where that is not known, in a larger model.
    rank_X : int or None
        In how many independent directions X has data. None for a model that has no such matrix.
    epsilon : float
        How far above an unattained infimum `A` was asked to lie, as a squared residual.
    status : str
        ``"optimal"``, ``"optimal_inaccurate"``, ``"user_limit"``, ``"infeasible"`` or
        ``"unbounded"``. With the last two, `A`, `factor` and `dual` are None.
    solver : str
        What ran; ``"closed-form"`` if no solver had to.
    iterations : int
        How many the solver took.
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
    certified: bool
    violation: float
    attained: bool | None
    unique: bool | None
    rank_X: int | None
    epsilon: float
    solver: str
    iterations: int
    solve_time: float
    _details: Details = field(repr=False)
    #: For CVXPY's `solver_stats`, under its names.
    _statistics: dict[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def A(self) -> Array:
        """The solution."""
        return _frozen(self._details.matrix())

    @cached_property
    def factor(self) -> Array | None:
        """F with A = FFᴴ."""
        return _frozen(self._details.factor())

    @cached_property
    def dual(self) -> Array:
        """The multiplier of the cone constraint."""
        return _frozen(self._details.dual())

    @cached_property
    def history(self) -> np.recarray[Any, Any]:
        """The progress of the solver."""
        return _frozen(np.array(self._details.history(), dtype=_HISTORY)).view(np.recarray)

    @cached_property
    def free_basis(self) -> Array:
        """Orthonormal columns U₂ for the directions that the data leaves free; see `minimizer`."""
        return _frozen(self._details.free_basis())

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
        self._details.check_minimizers()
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
        result = self._details.with_epsilon(self, as_number("epsilon", epsilon, strict=True))
        warn(result, expected=True)
        return result

    def _summary(self) -> summary.Summary:
        headline = (
            f"PSD fit: {self.status} ({self.solver}, {self.iterations} iterations, "
            f"{1000 * self.solve_time:,.1f} ms)"
        )
        notes = self._details.notes(self)
        # Unless the family has said so already, in words that give its own reason.
        is_said = any("not certified" in note for note, _ in notes)
        if self.status == OPTIMAL and not self.certified and not is_said:
            notes = [(_UNCERTIFIED, None), *notes]
        return summary.Summary(headline, self._details.rows(self), notes)

    def __str__(self) -> str:
        return self._summary().as_text()

    def __repr__(self) -> str:
        return (
            f"PSDPResult(status={self.status!r}, infimum={self.infimum:.10g}, gap={self.gap:.1e}, "
            f"attained={self.attained}, solver={self.solver!r})"
        )

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def warn(result: PSDPResult, *, expected: bool = False) -> None:
    """Raise a result's warnings; if its caveats are `expected`, only that of its status."""
    summary.warn(result._details.notes(result), expected=expected)


def shortfall(result: PSDPResult, tol: float, advice: str = "") -> str:
    """The note on a solver that stopped short of `tol`."""
    reached = f"a relative gap of {result.gap:.1e}"
    if result.violation:
        reached += f" and a constraint violation of {result.violation:.1e}"
    if result.status == USER_LIMIT:
        how, remedy = "reached its limit", "To go further, raise max_iters or time_limit"
    else:
        how, remedy = "could get no further", "If that is accurate enough, raise tol"
    return (
        f"{result.solver} {how} after {result.iterations} iterations, with {reached} "
        f"(tol = {tol:g}). {remedy}{advice}."
    )


# Typed loosely, so that users of type checkers need not guard against a None that only side
# constraints can cause.
def _frozen(array: Array | None) -> Any:
    if array is not None:
        array.flags.writeable = False
    return array
