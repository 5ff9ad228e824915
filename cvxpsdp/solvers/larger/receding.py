"""Run a solver on a larger model, or on its relaxed model if variables can grow at no cost."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from cvxpsdp.attainment.approach import Approach
from cvxpsdp.attainment.bound import RelaxedCertificate
from cvxpsdp.attainment.outcome import Inquiry, Outcome
from cvxpsdp.attainment.recession import Recession
from cvxpsdp.attainment.search import Means
from cvxpsdp.certificate.coercion import is_coercive, sees_everything
from cvxpsdp.certificate.point import Point
from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.numerics.linalg import EPS, TINY, Array
from cvxpsdp.solvers import backends
from cvxpsdp.solvers.interface import Solver
from cvxpsdp.solvers.larger.solver import CompositeJob, Sampling
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.options import AUTO
from cvxpsdp.solvers.splitting.admm import admm

# A run with no lower bound may be unbounded if so many points have not halved a gap this large,
# or if the first so many have not brought it to the root of that.
_PATIENCE, _FAR = 25, 1e-3
# A solve for the sake of a verdict takes at most so many iterations, or so many that gain nothing.
_MOST_EXTRA, _FRUITLESS = 200, 20
# However loose or tight tol is, the points along an unbounded direction are held to this.
_RAY_TOLERANCE = 1e-8
_CLARABEL = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def run(
    solver: Solver[CompositeJob, Point], job: CompositeJob, start: Point, monitor: Monitor[Point]
) -> None:
    """Leaves an `outcome` with the job, unless the model is plainly attained or a search fails."""
    options = job.options
    is_as_written = not (options.tol and options.reduce)
    if is_as_written or job.certificate.curvature.is_bounded(start) or job.has_crossed_bounds(None):
        solver.run(job, start, monitor)
    else:
        _Run(solver, job, start, monitor).run()


class _UnboundedError(Exception):
    """Ends a solver's run."""


class _Run:
    """Of a solver on a model that may have receding directions."""

    def __init__(
        self,
        solver: Solver[CompositeJob, Point],
        job: CompositeJob,
        start: Point,
        monitor: Monitor[Point],
    ) -> None:
        self._solver, self._job, self._start, self._monitor = solver, job, start, monitor
        self._means, self._tol = Means(job.deadline, _by_clarabel), job.options.tol

    def run(self) -> None:
        job, monitor, kept = self._job, self._monitor, None
        # A barrier keeps its matrix from the edge of the cone, where an infimum goes unattained.
        has_barrier = any(each.term.barrier for each in job.reduced.terms)
        if (has_barrier and not job.reduced.misfit.maps) or sees_everything(job.certificate):
            if self._is_settled_as_written():
                return
            kept = monitor.best()
        if self._is_unbounded:
            assert self._approach is not None
            job.outcome = self._approach.recession
            if not monitor.history:
                monitor.report(self._start)
            return
        point, outcome, name = self._solve_relaxed()
        if point is not None:
            is_limited = job.was_cut_short(monitor)
            # A back end's own word counts only if the user has named it.
            is_asked_for = is_limited or (monitor.accepted and self._solver.name != AUTO)
            if outcome and (is_asked_for or point.is_certified(self._tol)):
                job.outcome, job.solver_name = outcome, name
                return
            if kept is None and is_limited:
                x, factors = job.certificate.feasibility.projected(point.x)
                kept = job.certificate.judge(x, factors, self._start.multipliers, self._tol)
            monitor.restart(job.keeper())
            if kept is not None:
                monitor.report(kept, 0)
                monitor.limited = is_limited
        if kept is None:
            self._solver.run(job, self._solver.start(job), monitor)
        if outcome and self._is_beaten(monitor.best(), outcome.reached.value):
            job.outcome, job.solver_name = outcome, name
            monitor.limited = monitor.accepted = False

    def _is_beaten(self, point: Point, value: float) -> bool:
        """Whether a feasible point of this value is better, although nothing has certified it."""
        return point.violation > self._tol or value < point.value - self._tol * point.tally.size

    def _is_settled_as_written(self) -> bool:
        """It is searched on the way if it stalls with no bound, in case it is unbounded."""
        job, monitor = self._job, self._monitor

        def look() -> None:
            if self._is_unbounded:
                raise _UnboundedError

        with contextlib.suppress(_UnboundedError):
            monitor.restart(_Watch(look))
            self._solver.run(job, self._start, monitor)
            point = job.certificate.proven(monitor.best(), self._tol)
            is_over = job.was_cut_short(monitor) or monitor.accepted or point.is_refuted(self._tol)
            if is_over or not point.is_certified(self._tol):
                return is_over
            job.is_attained = is_coercive(job.certificate, point)
            self._means = self._means._replace(expects_none=True)
            if not job.is_attained and self._approach is not None:
                job.is_attained = not self._approach.recession.steps
            return job.is_attained or self._approach is None
        return False

    @cached_property
    def _approach(self) -> Approach | None:
        recession, feasibility = Recession(self._job.reduced), self._job.certificate.feasibility
        is_explored = recession.explore(self._means)
        return Approach(recession, feasibility, self._means) if is_explored else None

    @cached_property
    def _is_unbounded(self) -> bool:
        found = self._approach
        return found is not None and found.recession.is_unbounded and found.falls(_RAY_TOLERANCE)

    def _solve_relaxed(self) -> tuple[Point | None, Outcome | None, str]:
        """The last point, if there is a relaxed model; what came of it; and who gave it."""
        job, monitor, approach = self._job, self._monitor, self._approach
        if approach is None or (relaxed := approach.recession.relaxed()) is None:
            return None, None, job.solver_name
        inner = replace(job, reduced=relaxed, has_had_turn=False)
        inner.certificate = certificate = RelaxedCertificate(relaxed, approach.recession)
        monitor.restart(job.keeper())
        self._solver.run(inner, self._solver.start(inner), monitor)
        point, is_free = (
            certificate.proven(monitor.best(), self._tol),
            not job.was_cut_short(monitor),
        )

        def refined(x: Array, multipliers: list[Array]) -> Point | None:
            return _refined(inner, certificate, x, multipliers) if is_free else None

        def direct() -> Array | None:
            return self._direct() if is_free else None

        inquiry = Inquiry(certificate, approach, max(self._tol, 1e-12), refined, direct)
        return point, inquiry.outcome(point, job.options.epsilon), inner.solver_name

    def _direct(self) -> Array | None:
        job, tol = self._job, self._tol
        monitor = Monitor(job.keeper(), lambda p: p.meets(tol), _MOST_EXTRA, deadline=job.deadline)
        if not monitor.report(self._start):
            admm(job, self._start, monitor, bool)
        return monitor.best().x if monitor.best().meets(tol) else None


def _by_clarabel(program: ConicProgram) -> tuple[Array, Array]:
    solution = backends.solve_program("CLARABEL", program, _CLARABEL)
    return solution.x, solution.z


class _Watch(Sampling):
    """Calls back if the gap stays large, with no lower bound."""

    def __init__(self, alarm: Callable[[], None]) -> None:
        super().__init__()
        self._alarm, self._record, self._since = alarm, math.inf, 0

    def offer(self, point: Point) -> bool:
        is_trusted, self._since = super().offer(point), self._since + 1
        if point.bound > -math.inf or point.gap < self._record / 2:
            self._record, self._since = point.gap if point.bound == -math.inf else 0.0, 0
        is_slow = self._count == _PATIENCE and self._record > math.sqrt(_FAR)
        if is_slow or (self._since == _PATIENCE and self._record > _FAR):
            self._alarm()
        return is_trusted


class _Sharpest:
    """Keeps the point with the least error, rounding and all, and knows when that stops falling."""

    def __init__(self) -> None:
        self._least, self._record, self._since = math.inf, math.inf, 0

    def offer(self, point: Point) -> bool:
        error = max(point.excess / (point.tally.size + point.noise + TINY), point.violation)
        if not error > self._least:
            self._least, self._best = error, point
        self._since += 1
        if error < self._record / 2:
            self._record, self._since = error, 0
        return True

    def best(self) -> Point:
        return self._best

    def is_done(self, point: Point) -> bool:
        return self._least <= 4 * EPS or self._since > _FRUITLESS


def _refined(
    job: CompositeJob, certificate: RelaxedCertificate, x: Array, multipliers: list[Array]
) -> Point | None:
    """As accurate as AN-ADMM can make it, whichever solver ran; None unless that is certified."""
    keeper, certificate.is_hasty = _Sharpest(), True
    monitor = Monitor(keeper, keeper.is_done, _MOST_EXTRA, deadline=job.deadline)
    start = certificate.judge(*certificate.feasibility.projected(x), multipliers, 0.0)
    monitor.report(start)
    admm(job, start, monitor, bool)
    point = certificate.proven(keeper.best(), job.options.tol)
    return point if point.is_certified(job.options.tol) else None
