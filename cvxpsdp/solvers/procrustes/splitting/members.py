"""Solve each member of a stack: together where that is safe, and the rest one by one."""

import contextlib
from dataclasses import replace

import numpy as np

from cvxpsdp.inputs.chunks import MemberError
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.procrustes.diagnosis import default_epsilon
from cvxpsdp.procrustes.model import Model
from cvxpsdp.procrustes.stack import ReducedStack, reduce_stack
from cvxpsdp.results.batch import as_record, record_type
from cvxpsdp.results.status import OPTIMAL, USER_LIMIT
from cvxpsdp.solvers.driver import run
from cvxpsdp.solvers.options import Options
from cvxpsdp.solvers.procrustes.splitting.lockstep import lockstep

# From this order on, the arithmetic outweighs the overhead that a stack saves.
_ALONE_FROM = 32
# A member that needs more iterations is stuck at rounding, or rare enough to be solved alone.
_LOCKSTEP_ITERS = 200


def solve_members(model: Model, options: Options) -> Array:
    """A record for each member of a model whose X, B and weights are stacks."""
    records = np.zeros(len(model.X), record_type(model.X, model.B))
    if model.X.shape[1] < _ALONE_FROM:
        # LAPACK fails for a whole stack if it does for one member. Alone, there are other drivers.
        with contextlib.suppress(np.linalg.LinAlgError):
            for reduced in reduce_stack(model):
                records[reduced.data.members] = _together(reduced, model, options)
    for k in np.flatnonzero(records["status"] == "").tolist():
        weights = None if model.weights is None else model.weights[k]
        try:
            result = run(replace(model, X=model.X[k], B=model.B[k], weights=weights), options)
        except ValueError as error:
            raise MemberError(k, str(error)) from error
        records[k] = as_record(result)
    return records


def _together(reduced: ReducedStack, model: Model, options: Options) -> Array:
    """The records of a group. A member whose verdict is in any doubt is left with no status."""
    is_limited = options.max_iters is not None and options.max_iters <= _LOCKSTEP_ITERS
    limit = (options.max_iters or 0) if is_limited else _LOCKSTEP_ITERS
    data, point = reduced.data, lockstep(reduced.kernel, options.tol, limit)
    A, objective = reduced.matrix(point.primal)
    A *= data.unit_A[:, None, None]
    infimum, gap = np.minimum(point.value, objective), point.gap

    records = np.zeros(len(A), record_type(model.X, model.B))
    records["A"] = A if model.lower is None else A + model.lower * np.eye(A.shape[-1])
    records["objective"], records["infimum"] = objective * data.unit_f, infimum * data.unit_f
    records["lower_bound"] = np.minimum(reduced.proven(point.bound), infimum) * data.unit_f
    records["gap"], records["attained"] = gap, True
    is_solved = gap <= options.tol
    is_held = abs(objective - point.value) <= default_epsilon(infimum, data.size, point.floor)
    records["status"][is_solved & is_held] = OPTIMAL
    records["status"][~is_solved & is_limited] = USER_LIMIT
    return records
