"""The problem class, and the solve method "psdp" for plain CVXPY problems."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxpsdp.expressions.internals import Problem, without_solver_handles
from cvxpsdp.inputs.refusals import UnsupportedModelError
from cvxpsdp.modeling.batch import solve_batch
from cvxpsdp.modeling.explanation import explain
from cvxpsdp.modeling.routing import Router
from cvxpsdp.numerics.threads import threads_for
from cvxpsdp.results.batch import PSDPBatchResult
from cvxpsdp.results.result import PSDPResult


def _routed(operator: Callable[..., cp.Problem]) -> Callable[..., "PSDPProblem"]:
    """One of CVXPY's operators on problems, made to give one of ours."""

    def apply(*operands: Any) -> "PSDPProblem":
        result = operator(*operands)
        if isinstance(result, PSDPProblem):
            return result
        return PSDPProblem(result.objective, result.constraints)

    return apply


def _reflected(name: str) -> Callable[..., "PSDPProblem"]:
    """The same for a problem on the right, which CVXPY's own allow only after a zero."""
    direct, reflected = getattr(Problem, f"__{name}__"), getattr(Problem, f"__r{name}__")
    return _routed(
        lambda right, left: (
            direct(left, right) if isinstance(left, Problem) else reflected(right, left)
        )
    )


class PSDPProblem(Problem):
    """A CVXPY problem that solves fits of positive semidefinite (PSD) matrices fast.

    Use it in the place of ``cvxpy.Problem``, of which it is a subclass. A fit of PSD matrices, by
    least squares or another common loss and with any usual constraints, goes to a built-in solver.
    Its answer is then checked against a lower bound; see `diagnostics`. Any other model goes to
    CVXPY, after `PSDPReduction` has shrunk its data. `explain` says which, and why.

    Parameters
    ----------
    objective : cvxpy.Minimize or cvxpy.Maximize
        What to minimise or maximise.
    constraints : list of cvxpy.Constraint, optional
        As in CVXPY.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, cvxpsdp
    >>> X, B = np.random.default_rng(0).standard_normal((2, 4, 10))
    >>> A = cp.Variable((4, 4), PSD=True)
    >>> problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(A @ X - B)))
    >>> value = problem.solve()
    >>> problem.status, problem.diagnostics.attained
    ('optimal', True)
    """

    def __init__(self, objective: Any, constraints: list[Any] | None = None) -> None:
        super().__init__(objective, constraints)
        self._router = Router()

    @property
    def diagnostics(self) -> PSDPResult | None:
        """The `PSDPResult` of the last solve, which says how good it is; None if CVXPY solved it.

        Its values are those of the objective that was minimised: for Maximize, the negative.
        """
        # Values that came by another way, such as `unpack_results`, have no certificate.
        result = self._router.diagnostics
        return result if getattr(self.solution, "attr", {}).get("diagnostics") is result else None

    def solve(self, *args: Any, **kwargs: Any) -> Any:
        """Solve the problem, and fill in its values as CVXPY does.

        Parameters
        ----------
        solver : str, optional
            One of `cvxpsdp.solve`, or any other that CVXPY has installed.
        warm_start : bool, default True
            Start from the last solution by the same solver.
        verbose : bool, default False
            Print the progress.
        tol, max_iters, time_limit, epsilon, rcond, init, precondition, reduce, callback : optional
            As in `cvxpsdp.solve`. With a conic solver, ``reduce=False`` also turns off shrinking.
        **kwargs
            CVXPY's own options, and those of the solver. The options of SCS or of Clarabel choose
            it as its name does, and a tolerance among them is the one that decides the status.

        Returns
        -------
        float
            The objective at the returned point.

        Raises
        ------
        cvxpy.SolverError
            If the solver is unknown, or is a built-in one that cannot take this model.
        cvxpy.error.ParameterError
            If a Parameter has no value.
        """
        self._router.diagnostics = None
        return super().solve(*args, **{**kwargs, "method": kwargs.get("method") or "psdp"})

    def solve_batch(
        self,
        values: Mapping[cp.Parameter, ArrayLike],
        *,
        tol: float | None = None,
        max_iters: int | None = None,
        verbose: bool = False,
    ) -> PSDPBatchResult:
        """Solve the problem for many values of its Parameters, each with its certificate.

        Small models are solved together, many times faster than by a loop over `solve`. Any other
        problem is solved by such a loop. The problem's own values stay as they were.

        Parameters
        ----------
        values : mapping from cvxpy.Parameter to array_like
            A stack of values for each, of shape ``(..., *parameter.shape)``.
            The leading axes are the batch, and broadcast. Other Parameters keep their value.
            Strided views, memory-mapped files and Dask arrays are read a chunk at a time.
        tol, max_iters : optional
            For each member, as in `solve`.
        verbose : bool, default False
            Print the progress, and a summary.

        Returns
        -------
        PSDPBatchResult
            Its `values` maps each Variable to its stack. An infeasible member has NaNs there.

        Raises
        ------
        ValueError
            If a stack has the wrong shape, is not finite, or breaks an attribute of its Parameter,
            such as its sign. The Parameter and the first bad member are named.
        cvxpy.error.ParameterError
            If a Parameter has no value, and is not in `values`.

        Warns
        -----
        ConvergenceWarning, RankWarning, NotAttainedWarning
            Once, with the count of each caveat.

        Examples
        --------
        >>> import cvxpy as cp, numpy as np, cvxpsdp
        >>> A, G = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2))
        >>> problem = cvxpsdp.PSDPProblem(cp.Minimize(cp.sum_squares(A - G)), [cp.diag(A) == 1])
        >>> result = problem.solve_batch({G: [[[1, 0.5], [0.5, 1]], [[1, 2], [2, 1]]]})
        >>> result.values[A][:, 0, 1].round(6).tolist(), result.certified.tolist()
        ([0.5, 1.0], [True, True])
        """
        return solve_batch(self, values, tol, max_iters, verbose)

    def is_built_in(self) -> bool:
        """Whether a built-in solver can take this model, at the current values of its Parameters.

        Returns
        -------
        bool
        """
        try:
            with _threads(self):
                self._router.recogniser.recognise(self)
        except UnsupportedModelError:
            return False
        return True

    def is_psdp(self) -> bool:
        """Whether it is built in, and a least-squares fit.

        That takes a squared or a Frobenius misfit, and no other loss such as ``log_det`` or
        ``huber``.

        Returns
        -------
        bool
        """
        return (
            self.is_built_in() and self._router.recogniser.structure(self).written.is_least_squares
        )

    def explain(self) -> str:
        """Say how the model was read, which solver `solve` will use by default, and why.

        Returns
        -------
        str
        """
        with _threads(self):
            return explain(self, self._router)

    __neg__ = _routed(Problem.__neg__)
    __add__, __radd__ = _routed(Problem.__add__), _reflected("add")
    __sub__, __rsub__ = _routed(Problem.__sub__), _reflected("sub")
    __mul__ = __rmul__ = _routed(Problem.__mul__)
    __truediv__ = _routed(Problem.__truediv__)

    def __getstate__(self) -> dict[str, Any]:
        return without_solver_handles(self.__dict__)


_ROUTERS: weakref.WeakKeyDictionary[cp.Problem, Router] = weakref.WeakKeyDictionary()


def _solve_psdp(problem: cp.Problem, /, *args: Any, **kwargs: Any) -> Any:
    with _threads(problem):
        if isinstance(problem, PSDPProblem):
            return problem._router.solve(problem, *args, **kwargs)
        if problem not in _ROUTERS:
            _ROUTERS[problem] = Router()
        return _ROUTERS[problem].solve(problem, *args, **kwargs)


def _threads(problem: cp.Problem) -> AbstractContextManager[None]:
    return threads_for(*(each.shape for each in problem.variables()))


cp.Problem.register_solve("psdp", _solve_psdp)
