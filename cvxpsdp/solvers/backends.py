"""SCS and Clarabel as back ends, through CVXPY's public interface.

Each answer is judged by the same certificate as the built-in solvers', and their tolerances are
tightened until it passes. Their own stopping tests decide only where the user has set them.
"""

import math
import re
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np

from cvxpsdp.numerics.memory import require_memory
from cvxpsdp.solvers.monitor import Monitor, PointT


class Backend(NamedTuple):
    """A conic solver's names for our options, and what to ask of it."""

    max_iters: str
    default_iters: int
    time_limit: str
    #: The least value worth asking for, by name.
    tolerances: dict[str, float]
    #: Its tolerances for successive attempts, as multiples of ours.
    attempts: tuple[float, ...]
    #: The names of all its options, as a pattern.
    options: str


BACKENDS = {
    "SCS": Backend(
        max_iters="max_iters",
        default_iters=100_000,
        time_limit="time_limit_secs",
        tolerances={"eps_abs": 1e-14, "eps_rel": 1e-14},
        attempts=(1, 1e-2, 1e-4),
        options=r"(eps|acceleration|adaptive)(_\w+)?|alpha|rho_x|scale|normalize|time_limit_secs"
        r"|linear_solver|use_indirect|mkl|gpu|cudss|(write_data|log_csv)_filename",
    ),
    "CLARABEL": Backend(
        max_iters="max_iter",
        default_iters=200,
        time_limit="time_limit",
        # With a tighter tol_feas it mistakes rounding for divergence, and stops early.
        tolerances={"tol_gap_abs": 1e-15, "tol_gap_rel": 1e-15, "tol_feas": 1e-8},
        attempts=(1e-2, 1e-6),
        options="|".join([*dir(clarabel.DefaultSettings()), "accept_unknown"]),
    ),
}


# A solver that breaks down on the way to a tight tolerance may still reach a loose one.
_LAST_RESORT = 1e3
_STATISTICS = (cp.settings.SETUP_TIME, cp.settings.EXTRA_STATS)


class SolverMemoryError(MemoryError, cp.SolverError):
    """A back end would not fit in memory. The next of a ``solver_path`` may."""


def owner(options: Collection[str]) -> str | None:
    """The back end that these are options of, if there is one."""
    for name, backend in BACKENDS.items():
        if any(re.fullmatch(backend.options, option) for option in options):
            return name
    return None


def check_memory(
    solver: str,
    orders: int | Sequence[int],
    is_complex: bool = False,
    columns: int = 0,
    *,
    nonzeros: float = 0,
    advice: str = 'The built-in solver="AN-ADMM" needs a small fraction of that.',
) -> None:
    """Refuse a model that a back end could not hold: it would abort the interpreter.

    Parameters
    ----------
    orders
        Of its dense semidefinite cones.
    columns
        Of dense data that each of them multiplies.
    nonzeros
        Any others that its rows have.
    """
    cones = [int(order) * (1 + is_complex) for order in np.atleast_1d(orders)]
    # Measured: the bytes for each nonzero of the model, and for each entry of Clarabel's Hessian.
    size = 350.0 * (nonzeros + sum(order**2 for order in cones) * (columns + 8))
    if solver == "CLARABEL":
        size += 56.0 * sum((order * (order + 1) / 2) ** 2 for order in cones)
    largest = max(cones, default=0)
    what = f"{solver} on a cone of order {largest:,}" if largest else f"{solver} on this model"
    require_memory(size, what, advice, SolverMemoryError)


def for_order(order: int, is_complex: bool) -> str:
    """Clarabel, whose time grows as n⁶, if it needs only seconds for such a cone; else SCS."""
    return "CLARABEL" if order * (1 + is_complex) <= 60 else "SCS"


def solve_until_certified(
    solver: str,
    problem: cp.Problem,
    judge: Callable[[Any], PointT],
    monitor: Monitor[PointT],
    tol: float,
    options: Mapping[str, Any],
) -> str | None:
    """Run a back end at ever tighter tolerances, and report each judged solution to the monitor.

    Returns None if it gave a point or met a limit, and otherwise the status that it failed with.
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
        solution = _call(problem, solver, {**options, **settings})
        if solution.status in cp.settings.SOLUTION_PRESENT:
            has_point = True
            point = judge(solution)
            monitor.statistics |= {k: solution.attr[k] for k in solution.attr.keys() & _STATISTICS}
            is_over = monitor.report(point, solution.attr["num_iters"])
            if is_tuned and solution.status == cp.OPTIMAL:
                monitor.accept(point)
            if is_over:
                break
        elif _remaining(monitor) <= 0 or (solution.attr.get("num_iters") or 0) >= budget:
            monitor.limited = True  # cut short before it had a point to give
            break
    return None if has_point or monitor.limited else solution.status


def solve_once(solver: str, problem: cp.Problem, monitor: Monitor[Any]) -> Any:
    """The solution at the back end's own tolerances, within the time that is left."""
    return _call(problem, solver, limits(solver, None, _remaining(monitor)))


def limits(solver: str, max_iters: int | None, time_limit: float | None) -> dict[str, Any]:
    """Our limits under the back end's names."""
    backend = BACKENDS[solver]
    settings: dict[str, Any] = {} if max_iters is None else {backend.max_iters: max_iters}
    if time_limit is not None and math.isfinite(time_limit):
        settings[backend.time_limit] = max(time_limit, 1e-6)  # SCS reads 0 as no limit
    return settings


def _remaining(monitor: Monitor[Any]) -> float:
    return monitor.deadline - time.perf_counter()


def _call(problem: cp.Problem, solver: str, settings: dict[str, Any]) -> Any:
    """Solve in steps, since Problem.solve would warn of inaccuracies that we judge ourselves."""
    verbose = settings.pop("verbose", False)
    # Clarabel has no use for a start, and would keep the limits and tolerances of its last run.
    warm = settings.pop("warm_start", False) and solver == "SCS"
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
    try:
        raw = chain.solve_via_data(problem, data, warm, verbose, settings)
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is not an Exception
            raise
        return SimpleNamespace(status=cp.SOLVER_ERROR, attr={})
    return chain.invert(raw, inverse)
