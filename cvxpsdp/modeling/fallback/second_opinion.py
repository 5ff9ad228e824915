"""After "auto" has failed, whether to ask CVXPY, and whether its answer is the better one."""

import math

import cvxpy as cp
import numpy as np

from cvxpsdp.certificate.feasibility import Feasibility
from cvxpsdp.model.reduction import Reduction
from cvxpsdp.reading.structure import Structure
from cvxpsdp.results.result import PSDPResult
from cvxpsdp.results.status import INFEASIBLE, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT
from cvxpsdp.solvers.options import Options

# About the accuracy of CVXPY's default solver: from a smaller error there is nothing to gain.
_ROUGH = 1e-4


def has_failed(result: PSDPResult, options: Options) -> bool:
    """Whether it is far from an answer, and not because the user has stopped it."""
    is_limited = any(each is not None for each in (options.max_iters, options.time_limit))
    is_stopped = result.status == USER_LIMIT and (is_limited or options.callback is not None)
    is_short = result.status in (OPTIMAL_INACCURATE, USER_LIMIT) and options.tol > 0
    is_near = result.gap <= _ROUGH and result.violation <= _ROUGH
    return is_short and not (is_stopped or is_near or result.solver == "SCS")


def is_improved(
    problem: cp.Problem, ours: PSDPResult, structure: Structure, reduced: Reduction
) -> bool:
    """Whether the problem now holds an answer that beats ours, and that ours does not refute."""
    is_feasible = ours.violation <= _ROUGH and math.isfinite(ours.objective)
    if problem.status == INFEASIBLE:
        return not is_feasible
    if problem.status == UNBOUNDED:
        return ours.lower_bound == -math.inf
    if problem.status not in cp.settings.SOLUTION_PRESENT or not math.isfinite(problem.value):
        return False
    x = np.zeros(structure.space.size)
    for variable in structure.written.variables:
        block = structure.coordinates.blocks[variable.id]
        x[block.span] = block.pack(np.reshape(variable.value, block.shape))
    if Feasibility(reduced).violation(x, reduced.model.terms) > max(ours.violation / 2, _ROUGH):
        return False
    value = problem.value * (-1 if isinstance(problem.objective, cp.Maximize) else 1)
    return not is_feasible or value < ours.objective - _ROUGH * abs(ours.objective)
