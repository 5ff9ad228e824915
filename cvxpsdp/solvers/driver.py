"""From a model to a certified result: reduce, pick a start, run a solver, diagnose."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from cvxpsdp.core.answer import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT, Answer
from cvxpsdp.core.attainment import is_attained
from cvxpsdp.core.kernel import Point
from cvxpsdp.core.linalg import gram
from cvxpsdp.core.memory import require_memory
from cvxpsdp.core.model import Model
from cvxpsdp.core.reduction import Reduced, reduce_model
from cvxpsdp.core.result import PSDPResult, assemble
from cvxpsdp.solvers import admm, conic, gradient, log, starts
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.options import CONIC, UNREDUCED, Iteration, Options

_TIGHTENING_ITERS = 400


class Outcome(NamedTuple):
    """A result, and the smallest eigenvalue of a conic solver's matrix before its projection."""

    result: PSDPResult
    raw_eigenvalue: float | None


def run(
    model: Model, options: Options, reduced: Reduced | None = None, started: float | None = None
) -> Outcome:
    """Solve a model, without warnings. `started` is when work on a given reduction began."""
    started = time.perf_counter() if started is None else started
    if reduced is None:
        reduced = reduce_model(model, options.rcond)
    kernel = reduced.kernel
    if not (model.symmetric and options.is_reduced):
        n = len(reduced.U)
        advice = "The default solver, on a symmetric A, works with a thin factor instead."
        require_memory(8 * n * n * reduced.C.itemsize, f"A dense {n:,}×{n:,} iterate", advice)

    exact = _closed_form(reduced, options)
    solver = options.solver
    if solver == "auto":
        solver = "AN-ADMM" if exact is None else "closed-form"
    if options.verbose:
        log.header(reduced, solver, options.tol)
    monitor = Monitor(
        (lambda point: point.meets(options.tol)) if options.tol else None,
        _default_iters(reduced, options) if options.max_iters is None else options.max_iters,
        started=started,
        deadline=started + (math.inf if options.time_limit is None else options.time_limit),
        observer=_observer(reduced, options),
    )

    point, eigenvalue = None, None
    if kernel.equalities is None or kernel.equalities.consistent:
        eigenvalue = _iterate(model, reduced, options, exact, monitor)
        point = monitor.best(kernel)
        if exact is not None and options.is_reduced and not monitor.limited:
            # The solver's own answer stands only if it needs no allowance for rounding.
            point = point if point.excess <= options.tol * abs(point.value) else exact
        if kernel.equalities is not None and not point.meets(options.tol):
            point, solver = _second_opinion(reduced, options, monitor, point, solver)

    answer = _diagnose(reduced, options, monitor, point, exact, solver)
    result = assemble(answer, options.epsilon, 0.0)
    # Frozen for users; the clock can only stop once the result exists.
    object.__setattr__(result, "solve_time", time.perf_counter() - started)
    if options.verbose:
        log.footer(Iteration(*result.history[-1]) if monitor.history else None, str(result))
    return Outcome(result, eigenvalue)


def _closed_form(reduced: Reduced, options: Options) -> Point | None:
    """The closed form, if there is one and the user has not asked to watch a solver work."""
    if reduced.sigma.size == 0:
        return reduced.kernel.projection
    is_watching = options.tol == 0 or options.max_iters == 0
    return None if is_watching or options.unaided else reduced.kernel.closed_form()


def _default_iters(reduced: Reduced, options: Options) -> int:
    if options.solver in CONIC:
        return conic.BACKENDS[options.solver].default_iters
    if options.solver == "AN-FGM" and options.tol and reduced.sigma.size:
        # The rate is 1 − 1/κ. Allow what that calls for, unless it is hopeless.
        kappa = reduced.sigma[0] / reduced.sigma[-1]
        needed = 20 * (math.sqrt(kappa) if options.precondition else kappa)
        if needed <= 1e6:
            return max(math.ceil(needed), gradient.MAX_ITERS)
    return admm.MAX_ITERS if options.solver in ("auto", "AN-ADMM") else gradient.MAX_ITERS


def _observer(reduced: Reduced, options: Options) -> Callable[[Iteration], None] | None:
    if not options.verbose and options.callback is None:
        return None

    def observe(state: Iteration) -> None:
        state = state._replace(objective=reduced.report(state.objective))
        if options.verbose:
            log.row(state)
        if options.callback is not None and state.iteration:
            options.callback(state)

    return observe


def _start(reduced: Reduced, options: Options, exact: Point | None, deadline: float) -> Point:
    init, previous = options.init, options.previous
    if previous is not None and not starts.fits(reduced, previous):
        previous = None
    if not options.is_reduced:
        default = "zero" if options.solver in CONIC else previous or "diagonal"
        return starts.unreduced_start(reduced, default if init is None else init, deadline)
    if options.solver in CONIC:
        return starts.reduced_start(reduced, "zero", deadline)
    if init is not None:
        given = starts.reduced_start(reduced, init, deadline)
        return exact if exact is not None and options.solver == "auto" else given
    if exact is not None:
        return exact
    warm = None if previous is None else starts.reduced_start(reduced, previous, deadline)
    if warm is not None and warm.gap < 0.1:
        return warm
    if options.solver == "AN-FGM":
        cold = starts.reduced_start(reduced, "recursive", deadline)
    else:
        cold = admm.cold_start(reduced.kernel)
    return cold if warm is None or cold.error < warm.error else warm


def _iterate(
    model: Model, reduced: Reduced, options: Options, exact: Point | None, monitor: Monitor
) -> float | None:
    """Run the solver. A conic one returns the smallest eigenvalue of its matrix."""
    solver, kernel = options.solver, reduced.kernel
    if model.has_side_constraints and (
        solver in UNREDUCED or (solver == "AN-FGM" and model.equalities is not None)
    ):
        raise ValueError(f'solver {solver!r} cannot take equality constraints; "AN-ADMM" can.')
    start = _start(reduced, options, exact, monitor.deadline)
    if reduced.sigma.size == 0:
        monitor.report(start)
    elif solver in CONIC:
        # The start is only there to fall back on: the back end runs even if it is the answer.
        monitor.report(start)
        if not monitor.limited:
            written = None if options.reduce else model
            settings = {"verbose": options.verbose, **options.backend}
            return conic.solve_conic(solver, reduced, written, monitor, options.tol, settings)
    elif solver == "AN-FGM":
        scaled = gradient.ScaledKernel(kernel, reduced.sigma ** (0 if options.precondition else 1))
        momentum = gradient.nesterov(scaled, restart=options.precondition)
        gradient.descend(scaled, momentum, start, monitor)
    elif solver in UNREDUCED:
        whole = gradient.Unreduced(reduced)
        momentum = gradient.RULES[solver](whole)
        gradient.descend(whole, momentum, start, monitor, monotone=solver == "PARTAN")
    else:
        admm.admm(kernel, start, monitor)
    return None


def _second_opinion(
    reduced: Reduced, options: Options, monitor: Monitor, point: Point, solver: str
) -> tuple[Point | None, str]:
    """Ask a conic solver about equalities that were not met, unless the user's limit was why."""
    is_users_limit = options.max_iters is not None or monitor.iterations < monitor.max_iters
    if options.tol == 0 or (monitor.limited and is_users_limit):
        return point, solver
    if point.violation > options.tol and conic.is_infeasible(reduced, monitor):
        return None, solver
    if options.solver == "auto" and conic.is_small(reduced):
        second = Monitor(
            monitor.goal, conic.BACKENDS["CLARABEL"].default_iters, deadline=monitor.deadline
        )
        second.report(point)
        conic.solve_conic("CLARABEL", reduced, None, second, options.tol, {})
        if (better := second.best(reduced.kernel)).meets(options.tol):
            monitor.report(better, second.iterations)
            return better, "CLARABEL"
    return point, solver


def _diagnose(
    reduced: Reduced,
    options: Options,
    monitor: Monitor,
    point: Point | None,
    exact: Point | None,
    solver: str,
) -> Answer:
    history, tol = monitor.history, options.tol
    if point is None:
        return Answer(reduced, None, INFEASIBLE, solver, history, tol, False, math.inf, math.inf)
    is_certified = point.meets(tol)
    known = exact or point
    attained = is_attained(reduced, known)
    if is_certified and not options.unaided and not attained:
        known, attained = _tighten(reduced, known, attained, options.epsilon, monitor.deadline)
    if is_certified and options.is_reduced and reduced.coupling is not None:
        point = known  # A is built on the null space of S, which this one knows best
    infimum = min(point.value, known.value)
    if point.matrix is not None:
        infimum = min(infimum, reduced.kernel.value(gram(point.primal)))
    status = OPTIMAL if is_certified else USER_LIMIT if monitor.limited else OPTIMAL_INACCURATE
    bound = max(point.bound, known.bound)
    return Answer(reduced, point, status, solver, history, tol, attained, infimum, bound)


def _tighten(
    reduced: Reduced, point: Point, attained: bool | None, epsilon: float | None, deadline: float
) -> tuple[Point, bool | None]:
    """Go on with AN-ADMM until attainment is decided and the gap is well within `epsilon`."""
    kernel = reduced.kernel
    wanted = math.inf if epsilon is None else max(0.4 * epsilon / reduced.unit_f, point.floor)
    while (attained is None or point.excess > wanted) and not kernel.is_exact(point):
        target = 1e-6 * point.excess

        def goal(new: Point, target: float = target) -> bool:
            return new.excess <= target or kernel.is_exact(new)

        monitor = Monitor(goal, _TIGHTENING_ITERS, deadline=deadline)
        admm.admm(kernel, point._replace(matrix=None), monitor)
        point = monitor.best(kernel)
        if attained is None:
            attained = is_attained(reduced, point)
        if not goal(point):
            break
    return point, attained
