"""From the end of a run to the verdicts on it: status, infimum and attainment."""

import math

from cvxpsdp.numerics.linalg import gram
from cvxpsdp.procrustes.attainment import is_attained
from cvxpsdp.procrustes.diagnosis import Diagnosis
from cvxpsdp.procrustes.kernel import Iterate
from cvxpsdp.procrustes.reduction import Reduced
from cvxpsdp.results.procrustes import assemble
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.procrustes.selection import Selection
from cvxpsdp.solvers.procrustes.solver import ProcrustesJob
from cvxpsdp.solvers.procrustes.splitting.admm import admm

_TIGHTENING_ITERS = 400


def diagnose(job: ProcrustesJob, monitor: Monitor[Iterate]) -> PSDPResult:
    """The result of a run that has ended."""
    reduced, options, history, tol = job.reduced, job.options, monitor.history, job.options.tol
    point = monitor.best()
    if job.exact is not None and point.matrix is None and not monitor.limited:
        # The solver's own answer stands only if it needs no allowance for rounding.
        point = point if point.excess <= tol * abs(point.value) else job.exact

    is_solved = monitor.accepted or point.meets(tol)
    known = job.exact or point
    attained = is_attained(reduced, known)
    if is_solved and not options.unaided and not attained:
        known, attained = _tighten(reduced, known, attained, options.epsilon, monitor.deadline)
    if is_solved and point.matrix is None and reduced.coupling is not None:
        point = known  # A is built on the null space of S, which this one knows best
    infimum = min(point.value, known.value)
    if point.matrix is not None:
        infimum = min(infimum, reduced.kernel.value(gram(point.primal)))
    status = OPTIMAL if is_solved else USER_LIMIT if monitor.limited else OPTIMAL_INACCURATE
    figures = (attained, infimum, max(point.bound, known.bound), job.raw_eigenvalue)
    diagnosis = Diagnosis(reduced, point, status, job.solver_name, history, tol, *figures)
    return assemble(diagnosis, options.epsilon)


def _tighten(
    reduced: Reduced, point: Iterate, attained: bool | None, epsilon: float | None, deadline: float
) -> tuple[Iterate, bool | None]:
    """Go on with AN-ADMM until attainment is decided and the gap is well within `epsilon`."""
    kernel = reduced.kernel
    wanted = math.inf if epsilon is None else max(0.4 * epsilon / reduced.unit_f, point.floor)
    while (attained is None or point.excess > wanted) and not kernel.is_exact(point):
        target = 1e-6 * point.excess

        def goal(new: Iterate, target: float = target) -> bool:
            return new.excess <= target or kernel.is_exact(new)

        monitor = Monitor(Selection(kernel), goal, _TIGHTENING_ITERS, deadline=deadline)
        admm(kernel, point._replace(matrix=None), monitor)
        point = monitor.best()
        if attained is None:
            attained = is_attained(reduced, point)
        if not goal(point):
            break
    return point, attained
