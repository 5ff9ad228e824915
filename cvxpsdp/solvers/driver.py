"""From a model to a certified result: reduce, start, iterate, diagnose."""

import math
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxpsdp.results.result import PSDPResult
from cvxpsdp.solvers import log
from cvxpsdp.solvers.interface import Job, SolverChoiceError
from cvxpsdp.solvers.monitor import Monitor
from cvxpsdp.solvers.options import Iteration, Options
from cvxpsdp.solvers.registry import choose, family_of

_EXTRA_STATS = ("lower_bound", "gap", "violation", "certified", "attained")


def run(
    model: Any, options: Options, reduced: Any = None, started: float | None = None
) -> PSDPResult:
    """Solve a model, without warnings. `started` is when work on a given reduction began."""
    started = time.perf_counter() if started is None else started
    deadline = started + (math.inf if options.time_limit is None else options.time_limit)
    family = family_of(model)
    solver = choose(family, options)
    begun = time.perf_counter()

    if reduced is None:
        reduced = family.reduce(model, options.rcond)
    if refusal := solver.refusal(reduced):
        raise SolverChoiceError(refusal)
    job = family.job(model, reduced, options, deadline, solver.name)

    start = solver.start(job)
    setup_time = time.perf_counter() - begun
    if options.verbose:
        log.header(job.describe(), job.solver_name, options.tol)

    monitor = Monitor(
        job.keeper(),
        (lambda point: point.meets(options.tol)) if options.tol else None,
        solver.default_iters(job) if options.max_iters is None else options.max_iters,
        started=started,
        deadline=deadline,
        observer=_observer(job),
    )
    family.run(solver, job, start, monitor)

    result = family.diagnose(job, monitor)
    # Frozen for users; the clock can only stop once the result exists.
    object.__setattr__(result, "solve_time", time.perf_counter() - started)
    add_statistics(result, setup_time)
    result._statistics.update(monitor.statistics)
    if options.verbose:
        log.footer(Iteration(*result.history[-1]) if monitor.history else None, str(result))
    return result


def add_statistics(result: PSDPResult, setup_time: float) -> None:
    """Give a result what CVXPY's `solver_stats` shows of it."""
    figures = {name: getattr(result, name) for name in _EXTRA_STATS}
    result._statistics.update(
        {cp.settings.SETUP_TIME: setup_time, cp.settings.EXTRA_STATS: figures}
    )


def _observer(job: Job[Any]) -> Callable[[Iteration], None] | None:
    options = job.options
    if not options.verbose and options.callback is None:
        return None

    def observe(state: Iteration) -> None:
        state = state._replace(objective=job.reduced.report(state.objective))
        if options.verbose:
            log.row(state)
        if options.callback is not None and state.iteration:
            options.callback(state)

    return observe
