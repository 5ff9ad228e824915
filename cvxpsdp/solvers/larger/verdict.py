"""From the end of a run on a larger model to its status and its result."""

from dataclasses import replace

from cvxpsdp.attainment.freedom import Freedom
from cvxpsdp.attainment.recession import Recession
from cvxpsdp.certificate.point import Point
from cvxpsdp.results.larger import Ending, assemble, assemble_relaxed
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT
from cvxpsdp.solvers.larger.solver import CompositeJob
from cvxpsdp.solvers.monitor import Monitor

# Beyond this, a back end's word that the constraints can be met is checked, whatever its tolerance.
_SUSPECT_VIOLATION = 1e-3


def diagnose(job: CompositeJob, monitor: Monitor[Point]) -> PSDPResult:
    """The result of a run that has ended."""
    certificate, tol = job.certificate, job.options.tol
    ending = Ending(UNBOUNDED, job.solver_name, monitor.history, tol, job.raw_eigenvalue)
    if isinstance(outcome := job.outcome, Recession):
        return assemble(certificate, None, ending._replace(freedom=Freedom.of(outcome)), None)
    if outcome is not None:
        is_solved = outcome.point.meets(tol) or monitor.accepted
        freedom = Freedom.of(outcome.certificate.recession)
        return assemble_relaxed(
            outcome, ending._replace(status=_ended(is_solved, monitor), freedom=freedom)
        )
    point = certificate.proven(monitor.best(), tol) if monitor.history else None
    status = INFEASIBLE if point is None else _status(job, monitor, point)
    result = assemble(certificate, point, ending._replace(status=status), job.options.epsilon)
    return replace(result, attained=True) if job.is_attained and status == OPTIMAL else result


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
    return _ended(is_solved, monitor)


def _ended(is_solved: bool, monitor: Monitor[Point]) -> str:
    return OPTIMAL if is_solved else USER_LIMIT if monitor.limited else OPTIMAL_INACCURATE
