"""From the end of a run on a larger model to its status and its result."""

from cvxpsdp.certificate.point import Point
from cvxpsdp.results.larger import Ending, assemble
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT
from cvxpsdp.solvers.larger.solver import CompositeJob
from cvxpsdp.solvers.monitor import Monitor

# Beyond this, a back end's word that the constraints can be met is checked, whatever its tolerance.
_SUSPECT_VIOLATION = 1e-3


def diagnose(job: CompositeJob, monitor: Monitor[Point]) -> PSDPResult:
    """The result of a run that has ended."""
    certificate, tol = job.certificate, job.options.tol
    point = certificate.proven(monitor.best(), tol) if monitor.history else None
    status = INFEASIBLE if point is None else _status(job, monitor, point)
    ending = Ending(status, job.solver_name, monitor.history, tol, job.raw_eigenvalue)
    return assemble(certificate, point, ending, job.options.epsilon)


def _status(job: CompositeJob, monitor: Monitor[Point], point: Point) -> str:
    is_near = min(point.error, point.reduced_error or 0.0) <= _SUSPECT_VIOLATION
    if is_near and job.has_crossed_bounds(point.x):
        return INFEASIBLE
    if point.is_refuted(job.options.tol):
        return OPTIMAL_INACCURATE
    is_solved = point.meets(job.options.tol) or monitor.accepted
    is_trusted = is_solved and point.violation <= max(job.options.tol, _SUSPECT_VIOLATION)
    if not (is_trusted or job.was_cut_short(monitor)) and (fault := job.fault(monitor)):
        return fault
    return OPTIMAL if is_solved else USER_LIMIT if monitor.limited else OPTIMAL_INACCURATE
