"""Runs of a back end under a monitor.

Each answer is judged by the same certificate as the built-in solvers', and the tolerances are
tightened until it passes. Their own stopping tests decide only where the user has set them.
"""

import time
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from cvxpsdp.linear.conic import ConicProgram
from cvxpsdp.solvers.backends.calls import ConicSolution, solve_program
from cvxpsdp.solvers.backends.catalogue import BACKENDS, limits
from cvxpsdp.solvers.monitor import Monitor, PointT

# A solver that breaks down on the way to a tight tolerance may still reach a loose one.
_LAST_RESORT = 1e3


def solve_until_certified(
    solver: str,
    program: ConicProgram,
    judge: Callable[[ConicSolution], PointT],
    monitor: Monitor[PointT],
    tol: float,
    options: Mapping[str, Any],
    start: Mapping[str, Any] | None = None,
) -> str | None:
    """Run a back end at ever tighter tolerances, and report each judged solution to the monitor.

    Returns None if it gave a point or met a limit, and otherwise the status that it failed with.
    SCS begins at `start`, as in `solve_program`, and each later attempt where the last one ended.
    """
    backend, has_point = BACKENDS[solver], False
    monitor.max_iters = options.get(backend.max_iters, monitor.max_iters)
    if options.get(backend.time_limit):
        monitor.deadline = min(monitor.deadline, time.perf_counter() + options[backend.time_limit])
    is_tuned = any(name in options for name in (*backend.tolerances, "eps"))
    for factor in (None,) if is_tuned else (*backend.attempts, _LAST_RESORT):
        if factor == _LAST_RESORT and has_point:
            break
        budget = monitor.max_iters - monitor.iterations
        settings = limits(solver, budget, _remaining(monitor))
        if factor is not None:
            settings |= {name: max(factor * tol, low) for name, low in backend.tolerances.items()}
        solution = solve_program(solver, program, {**options, **settings}, start)
        if solution.status in cp.settings.SOLUTION_PRESENT:
            has_point, start = True, solution.statistics
            point = judge(solution)
            monitor.statistics |= solution.statistics
            is_over = monitor.report(point, solution.iterations)
            if is_tuned and solution.status == cp.OPTIMAL:
                monitor.accept(point)
            if is_over:
                break
        elif _remaining(monitor) <= 0 or solution.iterations >= budget:
            # Cut short before it had a point to give. Its iterations tell whose limit that was.
            monitor.report(monitor.best(), solution.iterations)
            monitor.limited = True
            break
    return None if has_point or monitor.limited else solution.status


def solve_once(solver: str, program: ConicProgram, monitor: Monitor[Any]) -> ConicSolution:
    """The solution at the back end's own tolerances, within the time that is left."""
    return solve_program(solver, program, limits(solver, None, _remaining(monitor)))


def _remaining(monitor: Monitor[Any]) -> float:
    return monitor.deadline - time.perf_counter()
