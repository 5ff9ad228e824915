"""The result of a larger model: its values in the user's units, and its caveats."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.space import Block
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, is_psd, norm, split
from cvxpsdp.results.result import Bracket, Details, PSDPResult, shortfall
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, UNBOUNDED
from cvxpsdp.results.summary import Note
from cvxpsdp.results.warnings import ConvergenceWarning

_FAULTS = {
    INFEASIBLE: "The model is infeasible: no point satisfies all of its constraints.",
    UNBOUNDED: "The model is unbounded: its objective falls without end.",
}
_UNDETERMINED = "; or, as the infimum may not be attained, add a ridge or bound the variables"
REFUTED = "The answer to the reduced model failed its check on the model as written."
_BY_RESIDUALS = (
    'The answer is not certified: "optimal" rests on KKT residuals within tol. A lower bound needs '
    "a misfit that determines the variables, or a constraint that bounds them."
)


class Ending(NamedTuple):
    """How a run ended. `raw_eigenvalue` is that of a conic solver's matrix before projection."""

    status: str
    solver: str
    history: list[tuple[int, float, float, float]]
    tol: float
    raw_eigenvalue: float | None


class Answer(NamedTuple):
    """A point of the model, with a multiplier for each of its terms.

    Attributes
    ----------
    slope
        Of the user's objective in ours. The multipliers include it.
    reduced_x, by_term
        The same as the solver has them, for a warm start.
    """

    blocks: list[Block]
    x: Array
    multipliers: list[Array]
    slope: float
    reduced_x: Array
    by_term: list[Array]

    @classmethod
    def of(cls, reduced: Reduction, x: Array, multipliers: list[Array], value: float) -> "Answer":
        """From a point of the reduced model, of this value."""
        model, whole, slope = reduced.model, reduced.restored(x), reduced.model.outer.slope(value)
        lifted = [slope * y for y in reduced.lifted(multipliers, completes=True)]
        if model.squared is not None:
            lifted[model.squared] = 2 * slope * model.misfit.at(whole)
        return cls(model.space.blocks, whole, lifted, slope, x, multipliers)


class Principal(NamedTuple):
    """The block that is called A, a factor of it if one is at hand, and its cone's multiplier."""

    block: Block
    factor: Array | None
    dual: Array
    is_unique: bool


def assemble(
    certificate: Certificate, point: Point | None, ending: Ending, epsilon: float | None
) -> PSDPResult:
    """Put a point in the user's units. It is ignored if the model has no solution."""
    reduced, report = certificate.reduced, certificate.reduced.report
    history = [(k, report(value), gap, time) for k, value, gap, time in ending.history]
    ending = ending._replace(history=history)
    worst = math.inf if ending.status == INFEASIBLE else -math.inf
    result = PSDPResult(
        status=ending.status,
        objective=worst,
        infimum=worst,
        lower_bound=worst,
        gap=math.nan,
        certified=False,
        violation=max(worst, 0.0),
        attained=False,
        unique=False,
        rank_X=reduced.rank,
        epsilon=math.nan,
        solver=ending.solver,
        iterations=ending.history[-1][0] if ending.history else 0,
        solve_time=0.0,
        _details=CompositeDetails(ending, None, None, None),
    )
    if point is None or ending.status in _FAULTS:
        return result

    dual = (
        certificate.floor_multipliers if point.is_at_floor and not point.gap else point.multipliers
    )
    # The direction of a residual that is all rounding would be a false subgradient of its norm.
    value = point.value if abs(point.value) > 2 * point.noise else 0.0
    answer = Answer.of(reduced, point.x, dual, value)._replace(by_term=point.multipliers)
    tol, curvature = max(ending.tol, 1e-12), certificate.curvature
    upper = point.value if point.violation <= tol else math.inf
    ceiling = upper + 10 * (tol * point.tally.size + point.noise)
    bracket = Bracket(report(point.bound), report(upper), report(ceiling))
    is_feasible = upper < math.inf or ending.status == OPTIMAL
    is_unique = is_feasible and curvature.form.is_exact and reduced.is_determined
    principal = _principal(certificate, point, answer, is_unique)
    return dataclasses.replace(
        result,
        objective=report(point.value),
        infimum=report(point.value),
        lower_bound=report(min(point.bound, point.value)),
        gap=point.gap,
        certified=point.is_certified(ending.tol),
        violation=point.violation,
        attained=(is_feasible and (curvature.is_coercive or point.fall.is_coercive)) or None,
        unique=is_unique or None,
        epsilon=epsilon or 1e-6 * abs(point.value),
        _details=CompositeDetails(ending, answer, principal, bracket, point.is_refuted(ending.tol)),
    )


def _principal(
    certificate: Certificate, point: Point, answer: Answer, is_unique: bool
) -> Principal | None:
    for k, block in certificate.feasibility.owners.items():
        if block == certificate.reduced.model.principal:
            cone, F, factor = certificate.reduced.cones[k], point.factors.get(k), None
            if F is not None and not cone.offset.any():
                factor = F[:, F.any(axis=0)] / math.sqrt(cone.sign)
            return Principal(block, factor, -cone.sign * answer.multipliers[k], is_unique)
    return None


@dataclass(frozen=True, eq=False)
class CompositeDetails(Details):
    """All but the first are None if the model has no solution."""

    ending: Ending
    answer: Answer | None
    principal: Principal | None
    _bracket: Bracket | None
    is_refuted: bool = False

    def matrix(self) -> Array | None:
        if self.answer is None or self.principal is None:
            return None
        return self.principal.block.unpack(self.answer.x[self.principal.block.span])

    def factor(self) -> Array | None:
        if self.principal is not None and self.principal.factor is not None:
            return self.principal.factor
        A = self.matrix()
        return split(A)[0] if A is not None and is_psd(A) else None

    def dual(self) -> Array | None:
        return self.principal and self.principal.block.unpack(self.principal.dual)

    def history(self) -> list[tuple[int, float, float, float]]:
        return self.ending.history

    def free_basis(self) -> Array:
        self.check_minimizers()
        assert self.principal is not None
        return np.zeros((self.principal.block.shape[0], 0))

    def check_minimizers(self) -> None:
        if self.principal is None or not self.principal.is_unique:
            raise ValueError("The minimisers of a larger model are known only where A is unique.")

    def with_epsilon(self, result: PSDPResult, epsilon: float) -> PSDPResult:
        return dataclasses.replace(result, epsilon=epsilon)

    def norm_of_A(self) -> float | None:
        return None if (A := self.matrix()) is None else norm(A)

    def smallest_eigenvalue(self) -> float:
        if (A := self.matrix()) is None:
            return math.nan
        raw = self.ending.raw_eigenvalue
        return float(np.linalg.eigvalsh(A)[0]) if raw is None else raw

    def bracket(self) -> Bracket | None:
        return self._bracket

    def rows(self, result: PSDPResult) -> list[tuple[str, str]]:
        rows = []
        if self.answer is not None:
            is_proven = result.lower_bound > -math.inf
            bound = f"{result.lower_bound:.10g}" if is_proven else "none"
            measure = (
                "relative gap" if result.certified or result.status != OPTIMAL else "residuals"
            )
            attained = "yes, by exactly one point" if result.unique else "yes"
            rows = [
                ("objective", f"{result.objective:.10g}"),
                ("lower bound", f"{bound} ({measure} {result.gap:.1e})"),
                ("violation", f"{result.violation:.1e}"),
                ("attained", attained if result.attained else "not known"),
            ]
        if result.rank_X is not None:
            rows.append(("rank of X", str(result.rank_X)))
        return rows

    def notes(self, result: PSDPResult) -> list[Note]:
        if result.status in _FAULTS:
            return [(_FAULTS[result.status], ConvergenceWarning)]
        if self.is_refuted:
            return [(REFUTED, ConvergenceWarning)]
        if result.status != OPTIMAL:
            advice = _UNDETERMINED * (
                result.attained is None and result.violation <= self.ending.tol
            )
            return [(shortfall(result, self.ending.tol, advice), ConvergenceWarning)]
        is_by_residuals = (
            not result.certified and max(result.gap, result.violation) <= self.ending.tol
        )
        return [(_BY_RESIDUALS, None)] * is_by_residuals
