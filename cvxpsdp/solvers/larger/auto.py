"""The default for larger models: AN-ADMM, and a conic solver if that gets stuck."""

import contextlib

import cvxpy as cp
import numpy as np

from cvxpsdp.certificate.point import Point
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.larger.conic import solve_conic
from cvxpsdp.solvers.larger.formulations import Formulation
from cvxpsdp.solvers.larger.solver import CompositeJob
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.options import AUTO
from cvxpsdp.solvers.splitting.admm import ANADMM


class Auto(ANADMM):
    """Names in the result whichever gave the answer."""

    name = AUTO

    def start(self, job: CompositeJob) -> Point:
        job.solver_name = ANADMM.name
        return super().start(job)

    def iterate(self, job: CompositeJob, start: Point, monitor: Monitor[Point]) -> None:
        super().iterate(job, start, monitor)
        best, tol, solver = monitor.best(), job.options.tol, job.backend
        if (
            best.meets(tol)
            or best.is_refuted(tol)
            or job.was_cut_short(monitor)
            or job.fault(monitor)
        ):
            return
        # SCS might never reach our tolerance, so it gets CVXPY's, if that is any gain.
        settings = {"eps_abs": 1e-5, "eps_rel": 1e-5} if solver == "SCS" else {}
        if settings and best.error < 1e-4:
            return
        for scale in (_scale(job, best), None):
            limit = backends.BACKENDS[solver].default_iters
            second = Monitor(job.keeper(), monitor.goal, limit, deadline=monitor.deadline)
            second.report(best)
            with contextlib.suppress(cp.SolverError):
                unit = (
                    1.0
                    if scale is None
                    else best.tally.size
                    if 0 < best.tally.size < np.inf
                    else 1.0
                )
                formulation = Formulation(job.reduced, solver, scale, unit=unit)
                solve_conic(solver, formulation, job, second, settings)
            if second.best().error < best.error:
                best, job.solver_name = second.best(), solver
                monitor.report(best, second.iterations)
            if best.meets(tol) or solver == "SCS":
                return


def _scale(job: CompositeJob, point: Point) -> Array:
    """The point's own sizes, with a floor that keeps its zeros free to move."""
    scale = job.certificate.feasibility.sizes(point.x).scale
    return np.maximum(scale, 1e-6 * np.median(scale[scale > 0])) if scale.any() else scale + 1
