"""AN-ADMM for larger models: the structured plan while it does well, and then the dense one."""

import math

import numpy as np

from cvxpsdp.composite.certificate import Certificate, Point
from cvxpsdp.composite.maps import Weighted
from cvxpsdp.composite.systems import suits_dense
from cvxpsdp.numerics.memory import machine_memory
from cvxpsdp.solvers.composite.plans import DensePlan, Plan, StructuredPlan
from cvxpsdp.solvers.composite.solver import CompositeJob, CompositeSolver
from cvxpsdp.solvers.composite.splitting import Splitting
from cvxpsdp.solvers.monitor import Monitor

# The most unknowns that the dense plan takes on.
_MOST_UNKNOWNS = 6000
# Iterations without progress after which a plan is given up.
_PATIENCE = {StructuredPlan: 300, DensePlan: 100}


class ANADMM(CompositeSolver):
    """The built-in solver."""

    name = "AN-ADMM"

    def default_iters(self, job: CompositeJob) -> int:
        return 5000

    def iterate(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        if not monitor.report(start):
            admm(job.certificate, start, monitor, job.options.tol)


def admm(certificate: Certificate, start: Point, monitor: Monitor[Point], tol: float) -> None:
    """Iterate from `start` until the monitor says stop or progress ends."""
    reduced, size = certificate.reduced, len(start.x)
    maps = [M for squares in reduced.all_squares for M in squares.maps]
    can_factorise = size <= _MOST_UNKNOWNS and 64 * size**2 < machine_memory()
    parts = [Weighted(M, 1.0) for M in maps]
    if not (can_factorise and suits_dense(parts, certificate.bases, size)):
        # About as much work as the dense plan would take.
        budget = max(100, size**3 / 2e6) if can_factorise else math.inf
        if _follow(StructuredPlan, certificate, start, monitor, tol, budget) or not can_factorise:
            return
        start = monitor.best()
    _follow(DensePlan, certificate, start, monitor, tol, math.inf)


def _follow(
    kind: type[Plan],
    certificate: Certificate,
    start: Point,
    monitor: Monitor[Point],
    tol: float,
    budget: float,
) -> bool:
    """Whether the monitor said stop, before progress or the budget of iterations ran out."""
    record, since, count, work = math.inf, 0, 0, 0.0
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            splitting = Splitting(certificate, kind(certificate), start, tol)
        while True:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                point, count = splitting.advance(), count + 1
            if count % 10 == 0 and point.error < 0.8 * record:
                record, since = point.error, count
            if monitor.report(point):
                return True
            work += 1 + splitting.products / 3
            is_stuck = count - since > _PATIENCE[kind] or (work > budget and record > 100 * tol)
            if is_stuck and monitor.goal is not None:
                return False
    except (FloatingPointError, np.linalg.LinAlgError):
        return False
