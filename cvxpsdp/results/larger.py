"""The result of a larger model: its values in the user's units, and its caveats."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvxpsdp.attainment.freedom import Freedom
from cvxpsdp.attainment.outcome import Outcome
from cvxpsdp.certificate.feasibility import Factors, Feasibility
from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.space import Block
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.numerics.linalg import Array, is_psd, norm, split
from cvxpsdp.results.result import Bracket, Details, PSDPResult, shortfall
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED
from cvxpsdp.results.summary import Note
from cvxpsdp.results.warnings import ConvergenceWarning, NotAttainedWarning

_FAULTS = {
    INFEASIBLE: "The model is infeasible: no point satisfies all of its constraints.",
    UNBOUNDED: "The model is unbounded: its objective falls without end.",
}
_UNDETERMINED = "; or, as the infimum may not be attained, add a ridge or bound the variables"
# Free directions are known only to rounding, which thin cones make this part of the objective.
_FACE_ROUNDING = 2e-10
_NOT_ATTAINED = "The infimum is not attained: only ever larger points approach it."
_UNDECIDED = "This accuracy cannot tell whether the infimum is attained."
_PINNING = "More measurements, a bound on the trace or a ridge would pin them."
REFUTED = "The answer to the reduced model failed its check on the model as written."
_BY_RESIDUALS = (
    'The answer is not certified: "optimal" means only that the optimality conditions hold to '
    "tol. A lower bound needs data that determines the variables, or a constraint that bounds them."
)


class Ending(NamedTuple):
    """How a run ended. `raw_eigenvalue` is that of a conic solver's matrix before projection."""

    status: str
    solver: str
    history: list[tuple[int, float, float, float]]
    tol: float
    raw_eigenvalue: float | None
    freedom: Freedom | None = None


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
    principal = _principal(reduced, point.factors, answer, is_unique)
    return dataclasses.replace(
        result,
        objective=report(point.value),
        infimum=report(point.value),
        lower_bound=report(min(point.bound, point.value)),
        gap=point.gap,
        certified=bool(point.is_certified(ending.tol)),
        violation=point.violation,
        attained=(is_feasible and (curvature.is_coercive or point.fall.is_coercive)) or None,
        unique=is_unique or None,
        epsilon=epsilon or 1e-6 * abs(point.value),
        _details=CompositeDetails(ending, answer, principal, bracket, point.is_refuted(ending.tol)),
    )


def assemble_relaxed(outcome: Outcome, ending: Ending) -> PSDPResult:
    """The figures and multipliers of the relaxed model, with a point of the model as read."""
    result = assemble(outcome.certificate, outcome.point, ending, None)
    point, report = outcome.point, outcome.certificate.reduced.report
    bound = max(point.bound - _FACE_ROUNDING * point.tally.size, point.floor)
    result = dataclasses.replace(result, lower_bound=min(result.lower_bound, report(bound)))
    is_free = bool(outcome.certificate.recession.steps)
    unique = False if is_free and outcome.attained is not None else None
    return _moved(dataclasses.replace(result, attained=outcome.attained, unique=unique), outcome)


def _moved(result: PSDPResult, outcome: Outcome) -> PSDPResult:
    """To the point that the outcome has reached."""
    details, reduced, (x, value, violation) = (
        result._details,
        outcome.certificate.reduced,
        outcome.reached,
    )
    assert isinstance(details, CompositeDetails) and details.answer is not None
    answer, principal = details.answer._replace(x=reduced.restored(x)), details.principal
    if x is not outcome.point.x:
        principal = _principal(outcome.certificate.recession.reduced, {}, answer, False)
    infimum = value if outcome.attained else min(value, outcome.point.value)
    status = details.ending.status
    return dataclasses.replace(
        result,
        status=OPTIMAL_INACCURATE if status == OPTIMAL and not outcome.is_near else status,
        objective=reduced.report(value),
        infimum=reduced.report(infimum),
        lower_bound=min(result.lower_bound, reduced.report(infimum)),
        violation=violation,
        epsilon=outcome.epsilon,
        _details=dataclasses.replace(
            details, answer=answer, principal=principal, excess=value - infimum, outcome=outcome
        ),
    )


def _principal(
    reduced: Reduction, factors: Factors, answer: Answer, is_unique: bool
) -> Principal | None:
    for k, block in Feasibility.owners_of(reduced).items():
        if block == reduced.model.principal:
            cone, F, factor = reduced.cones[k], factors.get(k), None
            if F is not None and not cone.offset.any():
                factor = F[:, F.any(axis=0)] / math.sqrt(cone.sign)
            return Principal(block, factor, -cone.sign * answer.multipliers[k], is_unique)
    return None


@dataclass(frozen=True, eq=False)
class CompositeDetails(Details):
    """The answer and what goes with it are None if the model has no solution.

    Attributes
    ----------
    excess
        How far the answer lies above the infimum.
    outcome
        Where it came from, if the model was relaxed. It holds the whole model, and is not pickled.
    """

    ending: Ending
    answer: Answer | None
    principal: Principal | None
    _bracket: Bracket | None
    is_refuted: bool = False
    excess: float = 0.0
    outcome: Outcome | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "outcome": None}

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
        if self.ending.freedom is not None:
            return self.ending.freedom.basis
        self.check_minimizers()
        assert self.principal is not None
        return np.zeros((self.principal.block.shape[0], 0))

    def check_minimizers(self) -> None:
        if self.principal is None or not self.principal.is_unique:
            raise ValueError("The minimisers of a larger model are known only where A is unique.")

    def with_epsilon(self, result: PSDPResult, epsilon: float) -> PSDPResult:
        if self.outcome is not None:
            return _moved(result, self.outcome.with_epsilon(epsilon))
        if self.excess:
            raise ValueError(
                "with_epsilon needs the model, which a copied result has lost; solve again."
            )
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
            how = {True: ", by exactly one point", False: ", by many points", None: ""}[
                result.unique
            ]
            attained = {True: f"yes{how}", False: "no", None: "not known"}[result.attained]
            rows = [
                ("objective", f"{result.objective:.10g}"),
                *[("infimum", f"{result.infimum:.10g}")] * bool(self.excess),
                ("lower bound", f"{bound} ({measure} {result.gap:.1e})"),
                ("violation", f"{result.violation:.1e}"),
                ("attained", attained),
            ]
        if result.rank_X is not None:
            rows.append(("rank of X", str(result.rank_X)))
        return rows

    def notes(self, result: PSDPResult) -> list[Note]:
        freedom = self.ending.freedom
        if result.status in _FAULTS:
            where = (
                f" It does along a direction that was checked, which moves {freedom}."
                if freedom
                else ""
            )
            return [(_FAULTS[result.status] + where, ConvergenceWarning)]
        if self.is_refuted:
            return [(REFUTED, ConvergenceWarning)]
        notes = self._status_notes(result)
        if freedom is None or not freedom.phrases:
            return notes
        where = " result.free_basis holds those directions." * bool(freedom.basis.size)
        free = f"The model lets {freedom} grow at no cost.{where} {_PINNING}"
        if result.attained is None:
            return [*notes, (f"{_UNDECIDED} {self._distance(result)} {free}", None)]
        if result.attained:
            return [*notes, (free, None)]
        return [*notes, (f"{_NOT_ATTAINED} {self._distance(result)} {free}", NotAttainedWarning)]

    def _distance(self, result: PSDPResult) -> str:
        assert self.answer is not None
        is_missed = result.status == OPTIMAL and self.excess > result.epsilon
        missed = f" (rounding puts the default epsilon, {result.epsilon:.1e}, out of reach)"
        return (
            f"The returned point lies {self.excess:.1e} above it{missed * is_missed}, and has a "
            f"norm of {norm(self.answer.x):.1e}; a larger epsilon makes it smaller."
        )

    def _status_notes(self, result: PSDPResult) -> list[Note]:
        if self.ending.status == OPTIMAL != result.status:
            note = (
                f"The infimum is certified, but the returned point lies {self.excess:.1e} above "
                f"it, which misses epsilon = {result.epsilon:.1e}. Rounding allows no better."
            )
            return [(note, ConvergenceWarning)]
        if result.status != OPTIMAL:
            advice = _UNDETERMINED * (
                result.attained is None and result.violation <= self.ending.tol
            )
            return [(shortfall(result, self.ending.tol, advice), ConvergenceWarning)]
        is_by_residuals = (
            not result.certified and max(result.gap, result.violation) <= self.ending.tol
        )
        return [(_BY_RESIDUALS, None)] * is_by_residuals
