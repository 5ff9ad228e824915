"""The default for larger models: AN-ADMM, and a conic solver if that gets stuck."""

import contextlib
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from cvxpsdp.certificate.point import Point
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interior import solver as interior
from cvxpsdp.solvers.interior.method import MAX_ITERS
from cvxpsdp.solvers.larger.conic import solve_conic
from cvxpsdp.solvers.larger.formulations import Formulation
from cvxpsdp.solvers.larger.solver import CompositeJob, better
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.options import AUTO
from cvxpsdp.solvers.splitting.admm import ANADMM

# SCS might never reach our tolerance, so it gets CVXPY's, and is tried only from this error on.
_SCS_TOLERANCE, _SCS_FROM = 1e-5, 1e-4
# Clarabel's tolerances in turn, as multiples of ours. It may break down short of the first.
_FACTORS = (1e-2, 1.0)
_MOST_ROUNDS = 5
# With no proof, Clarabel's "solved" stands if its point is feasible to so many tolerances, no other
# is better by as many, and our own residuals, which go as a root of its, are below the last figure.
_ROOM, _PLAUSIBLE = 100.0, 1e-3
# The iterations of splitting that cost as much as an interior-point method: so many, and size²
# over the second. Beyond the third size, that method takes minutes.
_EARLY, _PER_SQUARE, _MOST_FOR_INTERIOR = 120, 500, 2500


class Auto(ANADMM):
    """Names in the result whichever gave the answer."""

    name = AUTO

    def start(self, job: CompositeJob) -> Point:
        job.solver_name = ANADMM.name
        return super().start(job)

    def iterate(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        super().iterate(job, start, monitor)
        best, tol = monitor.best(), job.options.tol
        is_over = best.meets(tol) or best.is_refuted(tol) or job.was_cut_short(monitor)
        if not (is_over or job.fault(monitor) or _interior_turn(job, monitor)):
            _rescue(job, monitor)

    def relieve(self, job: CompositeJob, monitor: Monitor[Point]) -> bool:
        """An interior-point method gets a turn once splitting has taken as long as that will."""
        if monitor.iterations != _EARLY + job.model.space.size**2 // _PER_SQUARE:
            return False
        is_far = monitor.goal is not None and monitor.best().error > _ROOM * job.options.tol
        return is_far and _interior_turn(job, monitor)


def _interior_turn(job: CompositeJob, monitor: Monitor[Point]) -> bool:
    """Whether it has certified a point: AN-IPM if that can take the model, and else Clarabel.

    With a definite misfit and linear constraints, splitting is left to find its metric.
    """
    is_flat = job.certificate.curvature.form.is_singular or job.reduced.others
    if job.has_had_turn or not is_flat or job.model.space.size > _MOST_FOR_INTERIOR:
        return False
    job.has_had_turn, name, start = True, interior.NAME, monitor.best()
    second = Monitor(job.keeper(), monitor.goal, MAX_ITERS, deadline=job.deadline)
    with contextlib.suppress(cp.SolverError, ArithmeticError, np.linalg.LinAlgError):
        if interior.LargerInterior().refusal(job.reduced) is None:
            interior.solve_interior(job, start, second)
        elif (name := job.backend) == "CLARABEL":
            second = next(_runs(job, start, is_scaled=True), second)
    if not (second.history and second.best().is_certified(job.options.tol)):
        return False
    job.solver_name = name
    return monitor.report(second.best(), second.iterations)


def _rescue(job: CompositeJob, monitor: Monitor[Point]) -> None:
    """By the back end: in the units of the best point while that improves, then in the user's."""
    best, tol, solver = monitor.best(), job.options.tol, job.backend
    if solver == "SCS" and best.error < _SCS_FROM:
        return
    points, is_scaled = [best], True
    for count in range(1, _MOST_ROUNDS + 1 if solver == "CLARABEL" else 2):
        start = best
        for second in _runs(job, start, is_scaled):
            points.append(point := second.best())
            is_solved = second.accepted and solver == "CLARABEL" and _stands(point, points, tol)
            if is_solved or better(best, point) is not best:
                best, job.solver_name = point, solver
                monitor.report(best, second.iterations)
            if best.meets(tol):
                return
            if is_solved:
                monitor.accept(best)
                return
        if not is_scaled:
            return
        is_scaled = best is not start and count + 1 < _MOST_ROUNDS


def _runs(job: CompositeJob, start: Point, is_scaled: bool) -> Iterator[Monitor[Point]]:
    """Of the back end on one formulation. The best point of a run that has failed is `start`."""
    solver, size = job.backend, start.tally.size
    backend, scale = backends.BACKENDS[solver], _scale(job, start) if is_scaled else None
    tolerances = (
        [f * job.options.tol for f in _FACTORS] if solver == "CLARABEL" else [_SCS_TOLERANCE]
    )
    with contextlib.suppress(cp.SolverError):
        unit = size if is_scaled and 0 < size < np.inf else 1.0
        formulation = Formulation(job.reduced, solver, scale, unit=unit)
        for tol in tolerances:
            second = Monitor(job.keeper(), None, backend.default_iters, deadline=job.deadline)
            second.report(start)
            settings = {name: max(tol, least) for name, least in backend.tolerances.items()}
            failure = solve_conic(solver, formulation, job, second, settings)
            yield second
            if second.accepted or failure in cp.settings.INF_OR_UNB:
                return


def _stands(point: Point, others: list[Point], tol: float) -> bool:
    """Whether nothing that we know speaks against a point that the back end calls optimal."""
    room = _ROOM * tol
    lowest = min((each.value for each in others if each.violation <= tol), default=np.inf)
    is_best = point.value <= lowest + room * point.tally.size
    return is_best and point.violation <= room and point.gap <= _PLAUSIBLE


def _scale(job: CompositeJob, point: Point) -> Array:
    """The point's own sizes, with a floor that keeps its zeros free to move."""
    scale = job.certificate.feasibility.sizes(point.x).scale
    return np.maximum(scale, 1e-6 * np.median(scale[scale > 0])) if scale.any() else scale + 1
