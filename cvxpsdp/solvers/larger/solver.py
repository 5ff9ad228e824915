"""What the solvers of larger models have in common."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxpsdp.attainment.outcome import Outcome
from cvxpsdp.attainment.recession import Recession
from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Point
from cvxpsdp.inputs.validation import as_square
from cvxpsdp.model.model import Composite
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.model.units import balanced_scale
from cvxpsdp.numerics.linalg import Array, to_double
from cvxpsdp.results.larger import CompositeDetails
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, UNBOUNDED
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interface import Job, Solver
from cvxpsdp.solvers.larger.formulations import Formulation
from cvxpsdp.solvers.monitor import Monitor

# Bounds on one entry that cross by more than this part of its scale contradict each other.
_CROSSING = 1e-10
# A violation may cost a decomposition, so only every so many points are measured unasked.
_SAMPLING = 10
# In a choice between points: a violation that is none, and a share of the value that is a gain.
_FEASIBLE, _PLAINLY = 1e-8, 1e-6


class Sampling:
    """Keeps the last point, and the best of a sample of the others.

    If the last solves the reduced model to `tol` and is refuted, the others cannot be trusted.
    """

    def __init__(self, tol: float = _FEASIBLE) -> None:
        self._tol, self._count = tol, 0
        self._best: Point | None = None

    def offer(self, point: Point) -> bool:
        self._last, self._count, best = point, self._count + 1, self._best
        if self._count % _SAMPLING == 0 or point.is_measured:
            self._best = better(point, best or point)
        return True

    def best(self) -> Point:
        is_final = self._best is None or self._last.is_refuted(self._tol)
        return self._last if is_final else better(self._last, self._best or self._last)


def better(first: Point, second: Point) -> Point:
    """The one with less error, unless both are feasible and the other's value is plainly lower.

    Without a proof, a gap can be small on a plateau far above the optimum.
    """
    best, other = sorted((first, second), key=_rank)
    is_lower = other.value < best.value - _PLAINLY * best.tally.size - best.noise
    return (
        other if is_lower and other.violation <= _FEASIBLE and other.value >= best.bound else best
    )


def _rank(point: Point) -> tuple[bool, float]:
    """A proof counts for more than a smaller residual."""
    return not point.is_certified(_FEASIBLE), point.error


@dataclass
class CompositeJob(Job[Point]):
    """A solve of a larger model. A conic solver leaves its `raw_eigenvalue` here.

    A search for receding directions leaves an `outcome`: the recession itself, if it is unbounded.
    If it finds none, the model `is_attained` once it has a feasible point.
    """

    model: Composite
    reduced: Reduction
    raw_eigenvalue: float | None = None
    #: Whether "auto" has tried an interior-point method, which it does once.
    has_had_turn: bool = False
    outcome: Outcome | Recession | None = None
    is_attained: bool = False
    _faults: dict[str, bool] = field(default_factory=dict, init=False)

    @cached_property
    def certificate(self) -> Certificate:
        return Certificate(self.reduced, self.deadline)

    @property
    def backend(self) -> str:
        """The conic solver that suits the model's size."""
        return backends.for_order(max(each.term.order for each in self.model.terms), False)

    def describe(self) -> str:
        terms = "one term" if len(self.reduced.terms) == 1 else f"{len(self.reduced.terms)} terms"
        order = max(each.term.order for each in self.model.terms)
        return f"{self.model.space.size:,} unknowns and {terms}, with cones of real order {order}."

    def keeper(self) -> Sampling:
        return Sampling(self.options.tol)

    def fault(self, monitor: Monitor[Point]) -> str | None:
        """After a run that has failed: "infeasible" or "unbounded", if a conic solver proves it."""
        point = self.certificate.proven(monitor.best(), self.options.tol)
        is_outside = point.violation > min(self.options.tol, 1e-8) or point.value == np.inf
        if is_outside and self.is_infeasible(monitor):
            return INFEASIBLE
        return UNBOUNDED if point.bound == -np.inf and self.is_unbounded(monitor) else None

    def has_crossed_bounds(self, x: Array | None) -> bool:
        """Whether rows plainly contradict each other: at the scale of x, or else at any."""
        scalars, certificate = self.reduced.scalars, self.certificate
        if not (scalars.is_contradictory or certificate.feasibility.crossing(x) > _CROSSING):
            return False
        ray = self.reduced.spread(self.reduced.scalar_numbers, scalars.conflict())
        return certificate.audit.is_ray(ray, balanced_scale(self.reduced))

    def is_infeasible(self, monitor: Monitor[Point]) -> bool:
        """The data has no part in this question, so its conditioning cannot spoil the answer."""
        return self._has_fault(INFEASIBLE, self._finds_ray, monitor)

    def is_unbounded(self, monitor: Monitor[Point]) -> bool:
        """This takes a whole solve by the conic solver."""
        return self._has_fault(UNBOUNDED, self._falls, monitor)

    def _has_fault(self, fault: str, test: Callable[[Any], bool], monitor: Monitor[Point]) -> bool:
        if fault not in self._faults:
            self._faults[fault] = False
            with contextlib.suppress(backends.SolverMemoryError):
                self._faults[fault] = test(monitor)
        return self._faults[fault]

    def _finds_ray(self, monitor: Monitor[Point]) -> bool:
        """A ray is checked, so it may be sought in the user's units too, and need not be exact."""
        balanced, feasibility = balanced_scale(self.reduced), self.certificate.feasibility
        for scale in (balanced, None)[: 1 + (self.backend == "CLARABEL")]:
            stated = Formulation(self.reduced, self.backend, scale, has_objective=False)
            found = backends.solve_once(self.backend, stated.program, monitor)
            if found.status == OPTIMAL:
                if (
                    feasibility.violation(feasibility.projected(stated.point(found.x))[0])
                    <= _FEASIBLE
                ):
                    return False
            elif np.isfinite(found.z).all():
                ray = self.reduced.lifted(stated.multipliers(found.z), has_costs=False)
                if self.certificate.audit.is_ray(ray, balanced):
                    return True
        return False

    def _falls(self, monitor: Monitor[Point]) -> bool:
        stated = Formulation(self.reduced, self.backend, balanced_scale(self.reduced))
        return backends.solve_once(self.backend, stated.program, monitor).status == UNBOUNDED


class CompositeSolver(Solver[CompositeJob, Point]):
    """A solver that is spared the models whose constraints plainly contradict each other."""

    def start(self, job: CompositeJob) -> Point:
        init, previous = job.options.init, job.options.previous
        if init is None or isinstance(init, str):
            return (init is None and _carried_over(job, previous)) or _from(job, None)
        return _carried_over(job, init) or _from(job, _given(job.model, init))

    def run(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        if not job.has_crossed_bounds(None):
            self.iterate(job, start, monitor)

    @abstractmethod
    def iterate(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        """As `run`, on a model that may be feasible."""


def _from(job: CompositeJob, x: Array | None, multipliers: list[Array] | None = None) -> Point:
    certificate, feasibility = job.certificate, job.certificate.feasibility
    if x is None:
        factors = {k: np.zeros((block.shape[0], 0)) for k, block in feasibility.owners.items()}
        x, factors = feasibility.assembled(np.zeros(job.model.space.size), factors)
    else:
        x, factors = feasibility.projected(x)
    multipliers = multipliers or [np.zeros(each.term.size) for each in certificate.terms]
    return certificate.judge(x, factors, multipliers, job.options.tol)


def _carried_over(job: CompositeJob, result: Any) -> Point | None:
    """From the result of a model with the same unknowns; with its multipliers, if they fit."""
    details = result._details if isinstance(result, PSDPResult) else None
    if not isinstance(details, CompositeDetails) or details.answer is None:
        return None
    answer, terms = details.answer, job.certificate.terms
    if answer.blocks != job.model.space.blocks:
        return None
    if [len(y) for y in answer.by_term] != [each.term.size for each in terms]:
        return _from(job, answer.reduced_x)
    multipliers = [each.term.admissible(y) for each, y in zip(terms, answer.by_term, strict=True)]
    return _from(job, answer.reduced_x, multipliers)


def _given(model: Composite, init: Any) -> Array:
    block, x = model.principal, np.zeros(model.space.size)
    if block is None:
        raise ValueError("init must be a result of this model, which has no PSD variable.")
    if isinstance(init, PSDPResult) and (init := init.A) is None:
        raise ValueError("init must be the result of a feasible problem.")
    A = to_double(as_square("init", init, block.shape[0]))
    if np.iscomplexobj(A) and not block.is_complex:
        raise TypeError("init must be real, as the variable is, but is complex.")
    x[block.span] = block.pack(A)
    return x
