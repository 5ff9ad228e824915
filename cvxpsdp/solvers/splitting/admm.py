"""AN-ADMM for larger models: the structured plan while it does well, and then the dense one."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cvxpsdp.certificate.gap import Certificate
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.systems import suits_dense
from cvxpsdp.model.units import balanced_scale
from cvxpsdp.numerics.memory import machine_memory
from cvxpsdp.solvers.larger.solver import CompositeJob, CompositeSolver
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.splitting.dense_plan import DensePlan
from cvxpsdp.solvers.splitting.iteration import Splitting
from cvxpsdp.solvers.splitting.plan import Plan
from cvxpsdp.solvers.splitting.structured_plan import StructuredPlan

# The most unknowns that the dense plan takes on, and the most if the model allows no bound.
_MOST_UNKNOWNS, _MOST_ON_TRIAL = 6000, 1500
# Iterations without progress after which a plan is given up.
_STRUCTURED_PATIENCE, _DENSE_PATIENCE = 300, 100
# Every so many iterations, an error that has fallen to this part of its record is progress.
_REVIEW, _PROGRESS = 10, 0.8
# So many more points that meet the tolerance are tried for a proof.
_PROOF_PATIENCE = 50


class ANADMM(CompositeSolver):
    """The built-in solver."""

    name = "AN-ADMM"

    def default_iters(self, job: CompositeJob) -> int:
        return 5000

    def iterate(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        if monitor.goal is not None:
            monitor.goal = _Goal(job)
        if not monitor.report(start):
            admm(job, start, monitor, partial(self.relieve, job, monitor))

    def relieve(self, job: CompositeJob, monitor: Monitor[Point]) -> bool:
        """Asked after each iteration: whether something else has now reached the goal."""
        return False


class _Goal:
    """To meet `tol`, and to go on for a while if that may turn residuals into a proof."""

    def __init__(self, job: CompositeJob) -> None:
        self._certificate, self._tol, self._unproven = job.certificate, job.options.tol, 0

    def __call__(self, point: Point) -> bool:
        if not point.meets(self._tol):
            return False
        self._unproven += 1
        is_final = self._unproven > _PROOF_PATIENCE or not self._certificate.may_be_corrected
        return is_final or point.is_certified(self._tol)


def admm(
    job: CompositeJob, start: Point, monitor: Monitor[Point], is_relieved: Callable[[], bool]
) -> None:
    """Iterate from `start` until the monitor says stop, progress ends, or it is relieved."""
    certificate, reduced, size = job.certificate, job.reduced, len(start.x)
    can_factorise = size <= _MOST_UNKNOWNS and 64 * size**2 < machine_memory()
    follow = partial(_follow, certificate, monitor, job.options.tol, is_relieved)
    if not (can_factorise and suits_dense(reduced.data_maps, certificate.bases, size)):
        # About as much work as the dense plan would take.
        budget = max(150, size**3 / 2e6) if can_factorise else math.inf
        if follow(StructuredPlan, start, _STRUCTURED_PATIENCE, budget) or not can_factorise:
            return
        start = monitor.best()
        # With no proof in sight there may be no minimiser, and factoring would be wasted.
        if (size > _MOST_ON_TRIAL and not start.has_proof) or _is_hopeless(job, monitor):
            return
    if follow(DensePlan, start, _DENSE_PATIENCE) or _is_hopeless(job, monitor):
        return
    # Constraints on entries that are too small for the objective to feel need a metric of theirs.
    start, certificate.curvature.is_thorough = monitor.best(), True
    scale = np.maximum(certificate.feasibility.sizes(start.x).scale, balanced_scale(reduced))
    reach = scale / math.sqrt(
        1e-4 * (start.tally.size if 0 < start.tally.size < math.inf else certificate.unit)
    )
    start = replace(start, multipliers=[np.zeros_like(y) for y in start.multipliers])
    follow(partial(DensePlan, reach=reach), start, _DENSE_PATIENCE)


def _is_hopeless(job: CompositeJob, monitor: Monitor[Point]) -> bool:
    """Whether the model looks infeasible or unbounded, and a conic solver proves that it is."""
    best = monitor.best()
    if best.violation > 1e-3 and job.is_infeasible(monitor):
        return True
    return (
        best.gap > 1e-2
        and best.floor == -math.inf
        and not best.has_proof
        and job.is_unbounded(monitor)
    )


def _follow(
    certificate: Certificate,
    monitor: Monitor[Point],
    tol: float,
    is_relieved: Callable[[], bool],
    plan: Callable[[Certificate], Plan],
    start: Point,
    patience: int,
    budget: float = math.inf,
) -> bool:
    """Whether the monitor said stop, before progress or the budget of iterations ran out."""
    record, height, since, count, work = math.inf, math.inf, 0, 0, 0.0
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            splitting = Splitting(certificate, plan(certificate), start, tol)
        while True:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                point, count = splitting.advance(), count + 1
            if count % _REVIEW == 0 and point.error < _PROGRESS * record:
                record, since = point.error, count
            # On the way to an exact fit the relative gap stays at 1.
            if count % _REVIEW == 0 and point.value - point.floor < _PROGRESS**3 * height:
                height, since = point.value - point.floor, count
            if monitor.report(point) or point.is_refuted(tol) or is_relieved():
                return True
            work += 1 + splitting.products / 5
            is_stuck = count - since > patience or (work > budget and record > 100 * tol)
            if is_stuck and monitor.goal is not None:
                return False
    except (ArithmeticError, np.linalg.LinAlgError):
        return False
