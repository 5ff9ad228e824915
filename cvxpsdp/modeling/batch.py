"""Solve one CVXPY problem for stacks of values of its Parameters."""

import contextlib
import math
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsdp.expressions.internals import reserve_ids
from cvxpsdp.inputs.chunks import MemberError, map_members
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.inputs.validation import as_flag
from cvxpsdp.modeling.batch_values import as_parameter_stacks, as_value, check_values, faults
from cvxpsdp.numerics.compression import is_dask
from cvxpsdp.numerics.linalg import Array
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.results.batch import (
    PSDPBatchResult,
    as_problem_record,
    from_problem_records,
    problem_record_type,
    warn_once,
)
from cvxpsdp.small.routes import LEAST_TOL
from cvxpsdp.small.stack import StackedModel
from cvxpsdp.solvers.options import Options

# Members that are solved one by one come in short chunks, so that the progress shows.
_LOOPED_CHUNK = 16
# A loop borrows the user's Parameters and Variables, which Dask's threads share.
_BORROWING = threading.RLock()


def solve_batch(
    problem: cp.Problem, values: Any, tol: float | None, max_iters: int | None, verbose: bool
) -> PSDPBatchResult:
    """See `PSDPProblem.solve_batch`."""
    given = {key: v for key, v in {"tol": tol, "max_iters": max_iters}.items() if v is not None}
    Options(**given)  # type: ignore[arg-type]
    verbose = as_flag("verbose", verbose)
    parameters, stacks, shape = as_parameter_stacks(problem, values)
    # Dask data may be dear to compute, so it is searched for its first fault only if it has one.
    is_lazy = any(map(is_dask, stacks))
    if not is_lazy:
        check_values(parameters, stacks, len(shape))
    members, axes = _Members(problem, parameters, given, is_lazy), [p.ndim for p in parameters]
    try:
        records = map_members(
            members, stacks, members.dtype, verbose, axes=axes, length=members.chunk_length
        )
    except _FaultyValuesError:
        check_values(parameters, stacks, len(shape))
        raise
    result = from_problem_records(records, problem.variables(), _principal(problem))
    if verbose:
        print(result)
    warn_once(result)
    return result


class _FaultyValuesError(ValueError):
    """Some member does not suit its Parameter, though not necessarily the first that does not."""


class _Members:
    """The function from a chunk of each stack to the members' records. Dask may pickle it."""

    def __init__(
        self, problem: Any, parameters: list[cp.Parameter], options: dict[str, Any], checks: bool
    ) -> None:
        # A problem of our own takes the statuses, and whatever is compiled.
        self._problem = type(problem)(problem.objective, problem.constraints)
        self._parameters, self._options, self._checks = parameters, options, checks
        self.dtype = problem_record_type(problem.variables())
        self._tol, self._stacked = float(options.get("tol", Options.tol)), None
        if self._tol >= LEAST_TOL:
            with contextlib.suppress(UnsupportedModelError), _BORROWING:
                self._stacked = StackedModel(self._problem, parameters)
        self.chunk_length = self._stacked.chunk_length if self._stacked else _LOOPED_CHUNK

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._problem, self._parameters, self._options, self._checks)

    def __call__(self, *chunks: Array) -> Array:
        pairs = list(zip(self._parameters, chunks, strict=True))
        if self._checks and any(faults(*pair).any() for pair in pairs):
            raise _FaultyValuesError("A value does not suit its Parameter.")
        values = [as_value(*pair) for pair in pairs]
        records = np.zeros(max(map(len, values), default=1), self.dtype)
        with threads_for(*(each.shape for each in self._problem.variables())):
            if self._stacked is not None:
                self._stacked.solve(values, records, self._tol, self._options.get("max_iters"))
            if alone := np.flatnonzero(records["status"] == "").tolist():
                with self._borrowed():
                    for k in alone:
                        records[k] = self._alone(k, values)
        return records

    def _alone(self, member: int, values: list[Array]) -> tuple[Any, ...]:
        problem = self._problem
        for parameter, stack in zip(self._parameters, values, strict=True):
            parameter.save_value(np.array(stack[member % len(stack)]))
        try:
            problem.solve(**self._options)
        except cp.SolverError:
            return as_problem_record(
                cp.SOLVER_ERROR, math.nan, None, [None] * len(problem.variables())
            )
        except ValueError as error:
            raise MemberError(member, str(error)) from error
        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        value = math.nan if problem.value is None else sign * problem.value
        found = [variable.value for variable in problem.variables()]
        return as_problem_record(problem.status, value, problem.diagnostics, found)

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[None]:
        """Within this, solves are silent, and afterwards all values are as they were."""
        with _BORROWING, warnings.catch_warnings(action="ignore"):
            leaves = _leaves(self._problem, self._parameters)
            before = [leaf.value for leaf in leaves]
            try:
                yield
            finally:
                for leaf, value in zip(leaves, before, strict=True):
                    leaf.save_value(value)


def _restored(problem: cp.Problem, *others: Any) -> _Members:
    nodes = [*_leaves(problem, problem.parameters()), *problem.constraints]
    reserve_ids(max((node.id for node in nodes), default=0))
    return _Members(problem, *others)


def _leaves(problem: cp.Problem, parameters: list[cp.Parameter]) -> list[Any]:
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return [*parameters, *problem.variables(), *duals]


def _principal(problem: cp.Problem) -> cp.Variable | None:
    """The first PSD variable."""
    return next((each for each in problem.variables() if each.is_psd()), None)
